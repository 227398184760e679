"""Tables as other programs write them are read as the graph they were made from, or refused with a flag."""

import csv
import io
import random

import numpy as np
import pytest

from rgf_mpi import GraphFile, InputError

NAMES = ["Ann", "Bob", "Cy", "Dee", "Eve", "Fay", "Gus", "Hal", "Ida", "Jo", "Kim", "Lu"]


def table(*rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def from_r(*rows, **dialect):
    return table(*rows, quoting=csv.QUOTE_NONNUMERIC, **dialect)


def edge_lists(edges, generator):
    numbered = [[i + 1, *edge] for i, edge in enumerate(edges)]
    weighted = [[*edge, generator.randint(1, 5)] for edge in edges]
    with_names = [[str(i), *edge] for i, *edge in numbered]
    return {
        "header in another language": table(["von", "nach"], *edges, delimiter=";"),
        "and weights": table(["von", "nach", "Stärke"], *weighted, delimiter="\t"),
        "weights alone": table(*weighted),
        "titles": table(["Links of the plant", ""], ["Exported", 2024], ["", ""], ["eins", "zwei"], *edges),
        "title beside the table": table(["Links"], *(["", *row] for row in [["eins", "zwei"], *edges])),
        "line numbers": table(["Line", "From Bus", "To Bus"], *numbered),
        "line numbers, receiver first": table(
            ["Nr", "toNode", "fromNode"], *([i, b, a] for i, a, b in numbered)
        ),
        "line numbers, twin names": table(
            ["Nr", "fbus", "tbus", "r", "x"], *([*r, 0.5, 7] for r in numbered)
        ),
        "keys, unknown names": table(["ключ", "от", "до"], *([f"L{i}", a, b] for i, a, b in numbered)),
        "dates that start and end": table(
            ["who", "whom", "start", "end"], *([*e, 1990, 2001] for e in edges)
        ),
        "MATLAB writetable": table(["EndNodes_1", "EndNodes_2", "Weight"], *weighted),
        "MATLAB writematrix": table(*([*edge, 0.01, 0, 100] for edge in edges)),
        "Gephi": table(
            ["Source", "Target", "Type", "Id", "Label"], *([*e, "Directed", 0, ""] for e in edges)
        ),
        "Cytoscape": table(*([a, "pp", b] for a, b in edges), delimiter="\t"),
        "pandas": table(["", 0, 1], *([i - 1, a, b] for i, a, b in numbered)),
        "pandas without index": table([0, 1, 2], *([*edge, 2.5] for edge in edges)),
        "numpy.savetxt": "# id,target,source\n" + table(*([i, b, a] for i, a, b in numbered)),
        "R write.csv": from_r(["", "V1", "V2"], *with_names),
        "R write.table": from_r(["from", "to"], *with_names, delimiter=" "),
    }


def adjacency_lists(edges, nodes):
    lists = [[node, *(b for a, b in edges if a == node)] for node in nodes]
    width = max(map(len, lists))
    return {
        "lists": table(*lists),
        "lists with a header": table(["node", "neighbours"], *lists),
        "lists from pandas": table(
            ["", *range(width - 1)], *(row + [""] * (width - len(row)) for row in lists)
        ),
        "lists from R": table(*(row + ["NA"] * (width - len(row)) for row in lists)),
        "lists in a cell": table(["node", "neighbours"], *([node, rest] for node, *rest in lists)),
        "lists after a colon": "".join(f"{node}: {', '.join(map(str, rest))}\n" for node, *rest in lists),
    }


def matrices(pairs, nodes, weight):
    size = len(nodes)
    entries = np.zeros((size, size), type(weight))
    entries[tuple(np.transpose(pairs))] = weight
    rows = entries.tolist()
    named = [[node, *row] for node, row in zip(nodes, rows, strict=True)]
    counted = [[str(i + 1), *row] for i, row in enumerate(rows)]
    series = [f"V{i + 1}" for i in range(size)]
    forms = {
        "R without row names": from_r(series, *rows),
        "R write.csv": from_r(["", *series], *counted),
        "R write.table": from_r(series, *counted, delimiter=" "),
        "R with row names": from_r(["", *series], *named),
        "R make.names": table(
            ["", *(f"X{n}" if isinstance(n, int) else str(n).replace(" ", ".") for n in nodes)], *named
        ),
        "column names": table(nodes, *rows),
        "row names": table(*named),
        "both, under a title": table(["Who sends to whom"], ["id", *nodes], *named),
        "blank for 0": table(
            ["", *nodes], *([n, *(e or "" for e in row)] for n, *row in named), delimiter="\t"
        ),
        "its size first": table([size], *rows, delimiter=" "),
        "a sentence first": "Adjacency matrix of the plant\n" + table(*rows, delimiter=" "),
    }
    return {f"matrix of {weight}, {form}": text for form, text in forms.items()}


@pytest.mark.parametrize("size", [5, 7, 12])
@pytest.mark.parametrize("labels", [range(12), range(1, 13), NAMES, [f"Bus {i}" for i in range(12)]])
def test_each_form_gives_the_graph_it_was_made_from(read, size, labels):
    generator, nodes = random.Random(size), list(labels[:size])
    cycle = generator.sample(range(size), size)
    pairs = {(cycle[i - 1], cycle[i]) for i in range(size)} | {(1, 0), (1, 2), (1, 3)}
    pairs = sorted(pairs | {tuple(generator.sample(range(size), 2)) for _ in range(size)})
    edges = [[nodes[a], nodes[b]] for a, b in generator.sample(pairs, len(pairs))]
    forms = edge_lists(edges, generator) | adjacency_lists(edges, nodes)
    for weight in (1, 3, 0.25):
        forms |= matrices(pairs, nodes, weight)
    if isinstance(nodes[0], int):
        forms["counts first"] = table([size, len(edges)], *edges, delimiter=" ")
    for form, text in forms.items():
        network = read(text)
        assert (network.size, list(map(tuple, network.edges.tolist()))) == (size, pairs), form


RING = [[0, 1], [1, 2], [2, 3], [3, 0]]
BACK = sorted(edge[::-1] for edge in RING)


@pytest.mark.parametrize(
    ("text", "flag", "readings"),
    [
        (
            "1,2,3\n2,3,4\n3,4,1\n4,1,2\n",
            "--graph-layout",
            [({"layout": "edges"}, 4, 4), ({"layout": "lists"}, 4, 8), ({"columns": (2, 3)}, 4, 4)],
        ),
        (
            "V1,V2,V3\n1,2,5\n2,3,1\n3,1,2\n",
            "--graph-layout",
            [({"layout": "edges"}, 3, 3), ({"layout": "matrix"}, 3, 6)],
        ),
        (
            "1,2,3\n2,3,4\n3,4,5\n4,5,1\n5,1,2\n6,1,3\n",
            "--graph-columns 1,2 or --graph-columns 2,3",
            [({"columns": "1,2"}, 6, 6), ({"columns": "2,3"}, 5, 6)],
        ),
        (
            "id,who,whom\n" + "".join(f"{i},{i % 3},{(i + 1) % 3}\n" for i in range(10, 19)),
            "--graph-columns 2,3",
            [({"columns": "who,whom"}, 3, 3)],
        ),
        (
            "ego,alter,advice,trust\n1,1,0,0\n1,2,1,0\n1,3,0,1\n2,1,0,1\n2,3,1,1\n3,1,1,0\n3,2,0,1\n",
            r"3 \('advice'\), 4 \('trust'\).*--graph-columns 1,2,3",
            [({"columns": "1,2,3"}, 3, 3), ({"columns": "1,2,trust"}, 3, 4), ({"columns": "1,2"}, 3, 6)],
        ),
        ("Table 1\n0 1\n1 2\n2 0\n", "--graph-header", [({"header": True}, 3, 3), ({"header": False}, 4, 4)]),
    ],
)
def test_a_table_that_could_be_two_things_is_settled_by_the_flag_it_names(read, text, flag, readings):
    with pytest.raises(InputError, match=flag):
        read(text)
    for options, nodes, edges in readings:
        network = read(text, **options)
        assert (network.size, network.edge_count) == (nodes, edges)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        # Its first edge could be the counts of nodes and edges.
        ("4 3\n3 2\n2 1\n1 4\n", [[0, 3], [1, 0], [2, 1], [3, 2]]),
        # Its senders count the rows, and its weights are nodes.
        ("1 2 1\n2 3 3\n3 4 2\n4 1 1\n", RING),
        ("source target\n1 2 3\n2 3 4\n3 4 2\n4 1 7\n", RING),
        ("UID,Bus A,Bus B,R\nA,1,2,about 3\nB,2,3,1\nC,3,4,1\nD,4,1,1\nE,4,1,2\n", RING),
        ("Line To Bus From Bus\n1 2 1\n2 3 2\n3 4 3\n4 1 4\n", RING),
        ("Bus 1 -> Bus 2\nBus 2 -> Bus 3\nBus 3 -> Bus 4\nBus 4 -> Bus 1\n", RING),
        ("0 -> 1 2\n1 -> 2 7\n2 -> 3 1\n3 -> 0 1\n", RING),
        ("(0, 1),\n(1, 2),\n(2, 3),\n(3, 0)\n", RING),
        ("v2,v3\nv3,v4\nv4,v1\nv1,v2\n", RING),
        ("v0,v1,v2\n0,1,0\n0,0,1\n1,0,0\n", [[0, 1], [1, 2], [2, 0]]),
        ("Bay East,Bay West,Hill\n0.5,0.5,0\n0,0.5,0.5\n0.5,0,0.5\n", [[0, 1], [1, 2], [2, 0]]),
        ("0,1,3\n1,0,2\n2,1,3\n3,0,2\n", sorted(RING + [edge[::-1] for edge in RING])),
        ("i,j,k,l\n0,1,0,0\n0,0,1,0\n0,0,0,1\n1,0,0,0\n", RING),
        ("0,1,2,3,4\n1,0,1,0,0\n2,0,0,1,0\n3,0,0,0,1\n4,1,0,0,0\n", RING),
        (",a,b,c,d\na,-,1,0,0\nb,0,NA,1,0\nc,0,0,x,1\nd,1,0,0,x\n", RING),
        # As pandas prints a frame: whole, without its first blanks, and with some rows chosen.
        (
            "   source  target\n0       1       0\n1       2       1\n2       3       2\n3       0       3\n",
            BACK,
        ),
        ("source target\n0 1 0\n1 2 1\n2 3 2\n3 0 3\n", BACK),
        ("   from  to\n1     1   0\n2     2   1\n3     3   2\n0     0   3\n", BACK),
        ("-1 5 -1\n5 -1 2\n-1 2 -1\n", [[0, 1], [1, 0], [1, 2], [2, 1]]),
        # Its first edge could be the header that pandas gives to columns without names.
        ("0,1,2\n1,2,0.5\n2,3,0.5\n3,0,0.5\n", RING),
        ("1,2,1\n2,1,2\n", [[0, 1], [1, 0]]),
        ("1,2,2\n2,3,1\n", [[0, 1], [1, 2]]),
        ("von,nach,g\n2,1,1\n3,1,1\n", [[1, 0], [2, 0]]),
        ("a,b\nb\u200b,c\nc,d\nd,\ufeffa\n", RING),
    ],
)
def test_look_alikes(read, text, edges):
    assert read(text).edges.tolist() == edges


SPELLS = "\n1,2,1,2\n2,3,2,3\n3,4,3,1\n4,1,1,2\n"


@pytest.mark.parametrize(
    "header",
    [
        '"start_time","end_time","from","to"',
        "onset,terminus,tail,head",
        "start,end,node1,node2",
        "from_year,to_year,source_id,target_id",
    ],
)
def test_names_outrank_positions(read, header):
    assert read(header + SPELLS).edges.tolist() == [[0, 1], [1, 2], [2, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "start_time,end_time,who,whom" + SPELLS,
        "from_year,to_year,from_bus,to_bus" + SPELLS,
        "from,to,source,target" + SPELLS,
        "start,end,from,to\n1,2,0,1\n2,3,0,2\n3,4,0,3\n4,1,0,4\n5,1,0,5\n",
        "p max 4 4\nn 1 s\nn 4 t\na 1 2 5\na 2 3 5\na 3 4 7\na 4 1 2\n",
    ],
)
def test_without_evidence_for_two_columns_a_table_is_refused(read, text):
    with pytest.raises(InputError, match="--graph-columns"):
        read(text)


def test_the_list_of_a_hub_is_no_header_of_a_matrix(read):
    assert read("1,2,3,4\n2,1\n3,1\n4,1\n").edges.tolist() == [[0, 1], [0, 2], [0, 3], [1, 0], [2, 0], [3, 0]]


def test_the_columns_that_were_taken_are_said_and_can_be_chosen(read):
    text = "UID,From Bus,To Bus,R,open\nA,1,2,0.1,1\nB,2,3,0.1,0\nC,3,1,0.2,1\n"
    network = read(text)
    assert network.edges.tolist() == [[0, 1], [1, 2], [2, 0]]
    assert (
        "2 ('From Bus') as the sender, 3 ('To Bus') as the receiver, "
        "and left out 1 ('UID'), 4 ('R'), 5 ('open')"
    ) in network.notes[0]
    assert read(text, columns=("to bus", 2, -1)).edges.tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "a"}, "a sender, a receiver"),
        ({"columns": "a,x"}, "x is not a column"),
        ({"columns": "a,1"}, "one column twice"),
        ({"columns": "1,2", "layout": "matrix"}, "is for edges"),
        ({"layout": "matrix"}, "is square"),
        ({"layout": "matirx"}, "Did you mean 'matrix'"),
        ({"sheet": 1}, "not a workbook"),
        ({"encoding": 1251}, "must be a name"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read("a,b\n0,1\n1,2\n2,3\n3,0\n", **options)


def test_options_need_a_table(read):
    with pytest.raises(InputError, match="not a plain table"):
        read("*Vertices 2\n*Edges\n1 2\n", layout="edges")
    with pytest.raises(InputError, match="path of a file"):
        GraphFile(None)


def test_no_table_ends_in_a_traceback(read):
    generator = random.Random(0)
    cells = ["0", "1", "2", "3", "0.5", "", "", "a", "b", "from", "to", "NA", "V1", '"', "1 2", "#"]
    for _ in range(800):
        some = generator.sample(cells, generator.randint(2, 7))
        rows = [generator.choices(some, k=generator.randint(1, 5)) for _ in range(generator.randint(1, 5))]
        options = generator.choice([{}, {}, {"header": True}, {"layout": "matrix"}, {"layout": "lists"}])
        separator = generator.choice(", \t")
        try:
            size = read("\n".join(map(separator.join, rows)), **options).size
        except InputError:
            continue
        assert size >= 1
