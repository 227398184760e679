"""Graph formats other than tables: GML, Matrix Market, node-link JSON, GraphML, GEXF and Pajek."""

import io
import json
import re
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import MAX_EDGES, Network, check_limits
from rgf_mpi.readers.cells import as_number, quoted
from rgf_mpi.readers.graphs.labels import ROWS_SEND, LabelledEdge, rank_named_nodes, rank_nodes, weight_of
from rgf_mpi.readers.text import parsing

TELLING_CHARACTERS = 100_000  # at the start of a file, which show its format
_IS_DIRECTED = {"directed": True, "true": True, "1": True}
_IS_DIRECTED |= {"undirected": False, "mutual": False, "false": False, "0": False}
_EDGE_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
# In a Pajek project, these follow the network and hold a value for each node.
_AFTER_NETWORK = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def _parsing(name: str, kind: str) -> AbstractContextManager[None]:
    return parsing(f"{name} is not valid {kind}", "Export it again, or write it as an edge list.")


def read_gml(name: str, text: str) -> Network:
    import networkx

    # networkx wants ASCII, and refuses a repeated edge unless the file declares a multigraph.
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    # It needs each string on one line, and takes a quote in a comment for the start of one.
    text = re.sub(r'#.*|("[^"]*")', lambda found: re.sub(r"\s*\n\s*", " ", found[1] or ""), text)
    text = re.sub(r"(?m)^[ \t]*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    # It also refuses keys that start with an underscore, which graph-tool writes.
    text = re.sub(r"(?m)^[ \t]*_(?=\w)", "x_", text)
    with _parsing(name, "GML"):
        graph = networkx.parse_gml([line.strip() or "#" for line in text.split("\n")], label="id")
    names = {node: str(data.get("label", node)) for node, data in graph.nodes(data=True)}
    edges = [(sender, receiver, weight_of(data)) for sender, receiver, data in graph.edges(data=True)]
    return rank_named_nodes(name, names, edges, directed=graph.is_directed())


def with_banner(text: str) -> str | None:
    """Matrix Market text for a file that has only the line of sizes and the entries."""
    lines = (line.split() for line in text.split("\n") if line.strip() and line.lstrip()[0] not in "%#")
    sizes, entry = next(lines, []), next(lines, [])
    if not all(map(str.isdecimal, sizes)) or len(sizes) < 2 or sizes[0] != sizes[1]:
        return None
    layouts = {(3, 2): "coordinate pattern", (3, 3): "coordinate real", (2, 1): "array real"}
    layout = layouts.get((len(sizes), len(entry)))
    return layout and f"%%MatrixMarket matrix {layout} general\n{text}"


def read_matrix_market(name: str, text: str) -> Network:
    from scipy import sparse
    from scipy.io import mminfo, mmread

    banner, *lines = (" ".join(line.split()) for line in text.strip().split("\n"))
    # SciPy reads a number up to its first odd character, so 0,5 or an "integer" 0.5 would become 0.
    banner = "%%MatrixMarket" + banner.lower().partition("matrixmarket")[2].replace("integer", "real")
    body = "\n".join(line for line in lines if line and line[0] not in "%#")
    body = body.replace(",", ".").replace("−", "-")
    # Fortran writes 1.5D+03 and 1.5E 03, and leaves the letter out of 1.5+100.
    body = re.sub(r"(?<=[\d.])(?:[dDqQ] ?|[eE] |(?=[-+]))(?=[-+]?\d)", "e", body).replace(" +", " ")
    with _parsing(name, "Matrix Market"):
        if odd := re.search(r"[^\d\s.eE+-]\S*|\.\d*\.\S*", body):
            raise ValueError(f"{quoted(odd[0])} is not part of a finite number")
        content = f"{banner}\n{body}\n".encode()
        rows, columns, entries, layout, *_ = mminfo(io.BytesIO(content))
        if rows != columns:
            raise InputError(f"{name} is a {rows} x {columns} matrix. An adjacency matrix must be square.")
        check_limits(name, rows, entries if layout == "coordinate" else 0)
        if entries > max(MAX_EDGES, len(body)):
            raise ValueError("it holds fewer entries than it declares")
        matrix = sparse.coo_array(mmread(io.BytesIO(content)))
    check_limits(name, rows, matrix.nnz)
    ends = (matrix.row + 1).tolist(), (matrix.col + 1).tolist()
    network = rank_nodes(name, range(1, rows + 1), list(zip(*ends, matrix.data.tolist(), strict=True)))
    network.notes.insert(0, ROWS_SEND.format(name))
    return network


def read_node_link(name: str, text: str) -> Network:
    with _parsing(name, "node-link JSON"):
        document = json.loads(text)
        if not isinstance(document, dict) or not isinstance(document.get("nodes"), list):
            raise ValueError('it must be an object with the lists "nodes" and "edges" (or "links")')
        directed = document.get("directed", False)
        if directed not in (True, False):
            raise ValueError(f'"directed" must be true or false, not {directed!r}')
        nodes = [_node_id(node, position) for position, node in enumerate(document["nodes"])]
        edges = _links(document["links" if "links" in document else "edges"], nodes)
    network = rank_nodes(name, nodes, edges, directed=directed)
    if "directed" not in document:
        network.notes.append(f'{name} does not say "directed": true, so each edge works both ways')
    return network


def _node_id(node: Any, position: int) -> str:
    return _as_id(node.get("id", node.get("name", position)) if isinstance(node, dict) else node)


def _as_id(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _links(links: list[dict[str, Any]], nodes: list[str]) -> list[LabelledEdge]:
    if not all(isinstance(link, dict) for link in links):
        raise ValueError('each edge must be an object with a "source" and a "target"')
    ends = [link[end] for link in links for end in ("source", "target")]
    known = set(nodes)
    if len(known) < len(nodes):
        raise ValueError("two nodes have the same id")
    are_positions = all(type(end) is int and 0 <= end < len(nodes) for end in ends)
    if are_positions and known.isdisjoint(map(_as_id, ends)):
        # D3 refers to nodes by their position in the list.
        ends = [nodes[end] for end in ends]
    ids = [_as_id(end) for end in ends]
    if strangers := [end for end in ids if end not in known]:
        raise ValueError(f"an edge ends at {strangers[0]!r}, which is not among the nodes")
    return list(zip(ids[::2], ids[1::2], map(weight_of, links), strict=True))


def read_xml(name: str, text: str) -> Network:
    """networkx's readers refuse a mix of directions, and skip defaults and nested graphs."""
    is_gexf = re.search(r"<gexf\b", text[:TELLING_CHARACTERS]) is not None
    with _parsing(name, "GEXF" if is_gexf else "GraphML"):
        # The text is decoded already, so the encoding that it declares no longer holds.
        root = fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
        graphs = root.findall("{*}graph")
        if not graphs:
            raise ValueError("it holds no <graph>")
        nodes, edges = _gexf(graphs[0]) if is_gexf else _graphml(root, graphs[0])
    network = rank_nodes(name, nodes, edges)
    if len(graphs) > 1:
        network.notes.append(f"warning: {name} holds {len(graphs)} graphs, and only the first is read")
    if graphs[0].find("{*}node/{*}graph") is not None:
        network.notes.append(f"{name} has nested graphs: their nodes count, as do those that hold them")
    return network


def _is_directed(element: Element, attribute: str, default: bool) -> bool:
    word = element.get(attribute)
    if word is not None and word.strip().lower() not in _IS_DIRECTED:
        raise ValueError(f'{attribute}="{word}" is not a direction')
    return default if word is None else _IS_DIRECTED[word.strip().lower()]


def _arcs(edge: Element, weight: float, directed: bool) -> list[LabelledEdge]:
    sender, receiver = edge.attrib["source"], edge.attrib["target"]
    return [(sender, receiver, weight), *([] if directed else [(receiver, sender, weight)])]


def _graphml(root: Element, top: Element) -> tuple[list[str], list[LabelledEdge]]:
    keys = [key for key in root.findall("{*}key") if key.get("for", "all") in ("edge", "all")]
    names = {key.get("id"): key.get("attr.name", key.get("id")) for key in keys}
    defaults = {names[key.get("id")]: text for key in keys if (text := key.findtext("{*}default"))}
    nodes, edges, graphs = [], [], [(top, False)]
    while graphs:
        graph, directed = graphs.pop()
        directed = _is_directed(graph, "edgedefault", directed)
        for element in graph:
            tag = element.tag.rpartition("}")[2]
            if tag == "node":
                nodes.append(element.attrib["id"])
            elif tag == "edge":
                data = {names.get(key := item.get("key"), key): item.text for item in element}
                is_directed = _is_directed(element, "directed", directed)
                edges += _arcs(element, weight_of(defaults | data), is_directed)
            elif tag in ("hyperedge", "locator"):
                raise ValueError(f"a <{tag}> cannot be read as edges between two nodes")
            graphs += [(inner, directed) for inner in element if inner.tag.rpartition("}")[2] == "graph"]
    return nodes, edges


def _gexf(graph: Element) -> tuple[list[str], list[LabelledEdge]]:
    directed, edges = _is_directed(graph, "defaultedgetype", False), []
    for edge in graph.iterfind(".//{*}edge"):
        edges += _arcs(edge, weight_of(edge.attrib), _is_directed(edge, "type", directed))
    return [node.attrib["id"] for node in graph.iterfind(".//{*}node")], edges


def read_pajek(name: str, text: str) -> Network:
    """networkx's reader gives one direction to a mix of arcs and edges, and skips their lists."""
    names: dict[Hashable, str] = {}
    edges: list[LabelledEdge] = []
    section, row = "", 0
    for number, line in enumerate(text.split("\n"), start=1):
        cells = [inner or bare for inner, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
        if not cells or cells[0].startswith(("%", "#")):
            continue
        if cells[0].lower() in _AFTER_NETWORK:
            break
        row += 1
        with parsing(f"{name}, line {number}", "Correct it, or export it again."):
            if cells[0].startswith("*"):
                section, row = cells[0].lower().partition(":")[0], 0
                if section == "*vertices":
                    names = _declared_vertices(name, cells, names)
                elif section not in (*_EDGE_SECTIONS, "*network"):
                    raise ValueError(f"{cells[0]} is not a known section")
            elif section == "*vertices":
                names[_vertex(cells[0], len(names))] = cells[:2][-1]
            elif section in _EDGE_SECTIONS:
                edges += (found := _edges_on_line(section, cells, len(names), row))
                if section.startswith("*edges"):
                    edges += [(receiver, sender, weight) for sender, receiver, weight in found]
                check_limits(name, len(names), len(edges))
            elif cells[0].isdecimal():
                raise ValueError("numbers must come under *Vertices, *Arcs or *Edges")
    return rank_named_nodes(name, names, edges)


def _declared_vertices(name: str, cells: list[str], earlier: dict[Hashable, str]) -> dict[Hashable, str]:
    if earlier or len(cells) < 2 or not cells[1].isdecimal():
        raise ValueError("*Vertices must come only once, and be followed by their number")
    check_limits(name, int(cells[1]))
    return {vertex: str(vertex) for vertex in range(1, int(cells[1]) + 1)}


def _vertex(cell: str, count: int) -> int:
    if not cell.isdecimal() or not 1 <= int(cell) <= count:
        raise ValueError(f"{cell!r} is not one of the {count} vertices of *Vertices, which count from 1")
    return int(cell)


def _weight(cell: str) -> float:
    if (weight := as_number(cell)) is None:
        raise ValueError(f"the weight {cell!r} is not a finite number")
    return weight


def _edges_on_line(section: str, cells: list[str], count: int, matrix_row: int) -> list[LabelledEdge]:
    # A line may start with its relation, as in "2: 1 3". Relations all count alike, and at all times.
    cells = re.sub(r"^\d+ ?: ?(?=\S)|\s\[[\d\s,*-]*\]", "", " ".join(cells)).split() or cells
    if section == "*matrix":
        if len(cells) != count or matrix_row > count:
            raise ValueError(f"the matrix must have {count} rows of {count} entries")
        weights = enumerate(map(_weight, cells), 1)
        return [(matrix_row, column, weight) for column, weight in weights if weight]
    sender = _vertex(cells[0], count)
    if section.endswith("list"):
        return [(sender, _vertex(cell, count), 1.0) for cell in cells[1:]]
    if len(cells) < 2:
        raise ValueError("an edge needs two vertices")
    # Drawing options such as "c Blue" may follow the ends directly.
    has_weight = len(cells) > 2 and not (cells[2][:1].isalpha() and len(cells) > 3)
    return [(sender, _vertex(cells[1], count), _weight(cells[2]) if has_weight else 1.0)]


# Each format's reader, the text that gives it away, and its extensions.
FORMATS: list[tuple[Callable[[str, str], Network], str, tuple[str, ...]]] = [
    (read_matrix_market, r"\A\s*%+ *MatrixMarket +matrix", ()),
    (read_xml, r"\A\s*<[?!a-z]", (".graphml", ".gexf", ".xml")),
    (read_node_link, r"\A\s*[{\[]", (".json",)),
    (read_pajek, r"^[ \t]*\*(vertices|arcs|edges)\b", (".paj", ".pajek")),
    (read_gml, r"^[ \t]*graph\s*\[", (".gml",)),
]
