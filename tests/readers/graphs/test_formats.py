import networkx as nx
import pytest

from rgf_mpi import InputError

NODES = '<node id="0"/><node id="1"/><node id="2"/>'
WEIGHT = '<key id="w" for="{}" attr.name="weight" attr.type="double"><default>0</default></key>'
MARKET = "%%MatrixMarket matrix coordinate real general\n"
RING = [[0, 1], [1, 2], [2, 0]]


def graphml(body, default="directed", keys=""):
    namespace = 'xmlns="http://graphml.graphdrawing.org/xmlns"'
    return f'<graphml {namespace}>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'


def edge(source, target, attributes="", inside=""):
    return f'<edge source="{source}" target="{target}" {attributes}>{inside}</edge>'


WEIGHED = NODES + edge(0, 1, inside='<data key="w">2</data>') + edge(1, 2)
INNER = f'<graph edgedefault="undirected"><node id="1"/><node id="2"/>{edge(1, 2)}</graph>'


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        (graphml(NODES + edge(0, 1) + edge(1, 2, 'directed="false"')), [[0, 1], [1, 2], [2, 1]]),
        (graphml(NODES + edge(0, 1, 'directed="1"') + edge(1, 2), "undirected"), [[0, 1], [1, 2], [2, 1]]),
        (graphml(WEIGHED, keys=WEIGHT.format("edge")), [[0, 1]]),
        (graphml(WEIGHED, keys=WEIGHT.format("all")), [[0, 1]]),
        (graphml(WEIGHED, keys=WEIGHT.format("node")), [[0, 1], [1, 2]]),
        (graphml(f'<node id="0">{INNER}</node>' + edge(0, 2)), [[0, 2], [1, 2], [2, 1]]),
        (f'<graphml><graph edgedefault="directed">{NODES}{edge(0, 1)}</graph></graphml>', [[0, 1]]),
        (MARKET + "3 3 4\n1 2 1.0D+00\n2 3 +.5d-3\n3 1 0.1E 01\n1 3 0.0D0\n", RING),
        (MARKET + "3 3 3\n1 2 1.5-100\n2 3 -2.5+100\n3 1 1.\n", RING),
        ("% no banner\n3 3 3\n1 2\n2 3\n3 1\n", RING),
        ('*Vertices 3\n*Arcs :1 "likes"\n1 2 [1-3]\n*Arcs:2\n2: 2 3 1\n*Arcslist\n2:3 1\n', RING),
    ],
)
def test_formats_as_their_specifications_have_them(read, text, edges):
    network = read(text)
    assert (network.size, network.edges.tolist()) == (3, edges)


@pytest.mark.parametrize(
    ("text", "size", "edges"),
    [
        ("4 4 2\n1 2\n2 3\n", 4, [[0, 1], [1, 2]]),
        ("3 3 3\n1 2 0.5\n2 3 1D0\n3 1 0\n", 3, [[0, 1], [1, 2]]),
        ("2 2\n0\n0\n1\n0\n", 2, [[0, 1]]),
        ("1 2\n2 3\n3 1\n", 3, RING),
    ],
)
def test_matrix_market_without_a_banner(read, text, size, edges):
    network = read(text, "graph.mtx")
    assert (network.size, network.edges.tolist()) == (size, edges)


def test_a_gml_string_may_have_several_lines(read):
    text = '# a 5" disk\ngraph [\ndirected 1\ncomment "one # \n\nx = [two]\n*Edges" node [ id 0 label "New\n'
    network = read(text + '  York" ]\nnode [ id 1 label "Oslo" ]\nedge [ source 0 target 1 ]\n]\n')
    assert (network.labels, network.edges.tolist()) == (["New York", "Oslo"], [[0, 1]])


@pytest.mark.parametrize("layout", [None, "lists"])
@pytest.mark.parametrize(
    "text",
    [
        "% edge weights\n4 3 1\n2 7\n1 7 3 9\n2 9 4 8\n3 8\n",
        "4 2\n2\n1 3\n2\n\n",
        "3 2 011 2\n5 5 2 7\n6 6 1 7 3 9\n1 1 2 9\n",
        "5 5\n2 5\n1 3\n2 4\n3 5\n4 1\n",
    ],
)
def test_metis_is_refused_by_name(read, text, layout):
    with pytest.raises(InputError, match="METIS"):
        read(text, layout=layout)


@pytest.mark.parametrize(
    "text",
    [
        "4\n1 2\n2 4\n2 2\n1 3\n3 2\n2 4\n4 2\n3 1\n",
        "0 4 shapes ID\n1 3\n2 3 4\n2 1\n1\n3 1\n1\n4 1\n1\n",
        "4\na 1\nb\nc 0\n\nb 1\na\nd 0\n",
    ],
)
def test_gal_is_refused_by_name(read, text):
    with pytest.raises(InputError, match="GAL"):
        read(text)


def test_gexf(read):
    graph = nx.DiGraph([(0, 1, {}), (1, 2, {"weight": 0}), (2, 0, {})])
    assert read("".join(nx.generate_gexf(graph))).edges.tolist() == [[0, 1], [2, 0]]
    assert read("".join(nx.generate_gexf(nx.path_graph(2)))).edges.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (graphml(NODES + edge(0, 1, 'directed="perhaps"')), "g", "not a direction"),
        (graphml(NODES + "<hyperedge/>"), "g", "hyperedge"),
        (graphml(NODES + '<edge source="0"/>'), "g", "'target' is missing"),
        ("4 4 5\n1 2\n2 3\n", "g.mtx", "not valid Matrix Market"),
        (MARKET + "2 2 1\n1,2,0.5\n", "g", "not valid Matrix Market"),
        ("function mpc = case2\nmpc.branch = [\n1 2 0.1;\n];\n", "g", "MATLAB code.*writematrix"),
        ("% a ring\nA = [0 1; 1 0];\n", "g", "MATLAB code"),
        ("nodedef> name VARCHAR\na\nedgedef> node1,node2\na,a\n", "g", "GDF"),
        ("dl n=2\nformat = fullmatrix\ndata:\n0 1\n1 0\n", "g", "UCINET"),
        ("<NUMBER OF NODES> 2\n<END OF METADATA>\n~ init_node term_node ;\n1 2 ;\n", "g", "TNTP"),
        ("1 a\n2 b\n#\n1 2\n", "g.tgf", "TGF"),
    ],
)
def test_refusals(read, text, name, message):
    with pytest.raises(InputError, match=message):
        read(text, name)


CITIES = "source,target\nМосква,Казань\nКазань,Омск\nОмск,Москва\n"


def test_a_code_page_is_given_or_its_guess_is_said(read):
    cities = ["Казань", "Москва", "Омск"]
    guessed, given = read(CITIES.encode("cp1251")), read(CITIES.encode("cp1251"), encoding="cp1251")
    assert (guessed.size, given.labels) == (3, cities)
    assert "Windows-1252, which is a guess; --encoding" in guessed.notes[0]
    assert "guess" not in str(given.notes)
    # In a run, --encoding may be meant for the data.
    for unicode in ("utf-8", "utf-16-le"):
        assert read(CITIES.encode(unicode), encoding="cp1251").labels == cities
    # In UTF-16, Л holds the byte of an escape.
    assert read("Ло,b\nb,Ло\n".encode("utf-16-le"), encoding="cp1251").labels == ["b", "Ло"]
    declared = '<?xml version="1.0" encoding="windows-1251"?>' + graphml('<node id="Омск"/>')
    assert read(declared.encode("cp1251")).labels == ["Омск"]
    # These letters differ only in bytes that Windows-1252 leaves undefined.
    assert read("xü,xì\nxì,xü\n".encode("cp850")).size == 2


@pytest.mark.parametrize(
    ("content", "options", "line"),
    [
        ("Zoë,Bob\nBob,Cy\nCy,Zoë\n".encode() + b"Cy,Zo\xeb\n", {}, 4),
        ("Zoë,Bob\nBob,Cy\nCy,Zoë\n".encode() + b"Cy,Zo\xeb\n", {"encoding": "cp1252"}, 4),
        ("Zoë,Bob\nBob,Cy\nCy,Zoë\n".encode("cp1252") + "Cy,Zoë\n".encode(), {}, 4),
        ("Zoë,Bob\r\n".encode() + b"Bob,Cy\xff\r\n" + "Cy,Zoë\r\n".encode(), {}, 2),
        (b"Al,Bob\nBob,Cy\nCy,A\xffl\n", {}, 3),
        (b"Al,Bob\nBob,Cy\nCy,A\x81l\n", {}, 3),
        ("Zoë,Bob\n".encode() + "Bob,Müller\n".encode("cp1252"), {}, 2),
        (b"0 1\n1 2\xb0\n2 0\n", {}, 2),
        (b"\xef\xbb\xbfAl,Bob\nBob,A\xffl\n", {}, 2),
    ],
)
def test_a_stray_byte_never_makes_a_second_node(read, content, options, line):
    with pytest.raises(InputError, match=rf"line {line}\b"):
        read(content, **options)
