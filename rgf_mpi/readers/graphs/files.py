"""Reading a graph file of any format."""

import os
import re
from itertools import zip_longest
from pathlib import Path

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network
from rgf_mpi.readers.graphs.formats import FORMATS, TELLING_CHARACTERS, read_matrix_market, with_banner
from rgf_mpi.readers.graphs.options import GraphFile
from rgf_mpi.readers.graphs.tables import read_table
from rgf_mpi.readers.text import FileName, TextFile
from rgf_mpi.readers.workbooks import open_table

MAX_BYTES = 128 * 2**20

_RESAVE = "which is not read. Save it as GraphML or an edge list"
_UNSUPPORTED = {
    r"^[ \t]*<(number of \w+|end of metadata)>": f"a TNTP file, {_RESAVE}",
    r"^[ \t]*(strict +)?(di)?graph\b[^\n\[]{0,200}\s*\{": f"a Graphviz file, {_RESAVE}",
    r"\A\s*nodedef>": f"a GDF file, {_RESAVE}",
    r"\A\s*dl[\s,]+(n\s*=|format\b)": f"a UCINET DL file, {_RESAVE}",
    r"\A\s*\*node data": f"a VNA file, {_RESAVE}",
    r"^[ \t]*(function +[^=\n]{1,200}=|[\w.]+ *= *\[)": "MATLAB code, which is not run. Export the edges or "
    "the adjacency matrix as CSV: for a MATPOWER case, writematrix(mpc.branch(:, 1:2), 'edges.csv')",
}


def extension_of(path: Path) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def read_graph(file: FileName) -> Network:
    """The content decides the format; the extension settles what the content leaves open."""
    options = file if isinstance(file, GraphFile) else GraphFile(file)
    path = Path(os.fsdecode(file))
    sheet = None if options.sheet is None else str(options.sheet)
    decoding = {"encoding": options.encoding, "unicode_first": True}
    source = open_table(str(path), limit=MAX_BYTES, sheet=sheet, flag="--graph-sheet", **decoding)
    name, text, extension = path.name, "".join(source.blocks()), extension_of(path)
    if not text.strip():
        raise InputError(f"{name} is empty. Write an edge on each line, such as '0 1'.")
    if isinstance(source, TextFile):
        network = _read_text(name, text, extension, options)
        if not source.encoding.lower().startswith("utf"):
            _refuse_split_nodes(name, text, source, set(network.labels or ()))
    else:
        network = read_table(name, text, extension, options, source.separator)
    network.notes[:0] = [f"{name}: {note}" for note in source.notes]
    return network


def _read_text(name: str, text: str, extension: str, options: GraphFile) -> Network:
    # In GML, a string of several lines may hold anything.
    start = re.sub(r'(?<=\w )"[^"]*"', '""', text[:TELLING_CHARACTERS])

    def shows(pattern: str) -> bool:
        return re.search(pattern, start, re.IGNORECASE | re.MULTILINE) is not None

    for pattern, advice in _UNSUPPORTED.items():
        if shows(pattern):
            raise InputError(f"{name} is {advice}.")
    if extension == ".tgf":
        raise InputError(f"{name} is a TGF file, {_RESAVE}.")
    for kind, fits in (("METIS", _is_metis), ("GAL", _is_gal)):
        if options.layout in (None, "lists") and not options.columns and fits(text):
            raise InputError(
                f"{name} is a {kind} file, {_RESAVE}; or, if it is one, give --graph-layout edges."
            )
    reader = next((reader for reader, pattern, _ in FORMATS if shows(pattern)), None)
    if (options.layout, options.columns, options.header) != (None, None, None):
        if reader:
            raise InputError(
                f"{name} is not a plain table, so --graph-layout, --graph-columns and --graph-header "
                "do not apply. Leave them out."
            )
    elif reader := reader or next((reader for reader, _, known in FORMATS if extension in known), None):
        return reader(name, text)
    elif extension in (".mtx", ".mm") and (market := with_banner(text)):
        network = read_matrix_market(name, market)
        network.notes.append(f"{name} has no banner, so it is general; --undirected makes it symmetric")
        return network
    return read_table(name, text, extension, options)


def _is_metis(text: str) -> bool:
    """A line of counts and a format code, then each node's neighbours, who all name that node in turn."""
    first, *lines = [line for line in text.lstrip().split("\n") if not line.startswith("%")] or [""]
    if not (counts := re.fullmatch(r"\s*(\d{1,9})\s+(\d{1,9})(?:\s+([01]{1,3})(?:\s+(\d))?)?\s*", first)):
        return False
    nodes, edges = int(counts[1]), int(counts[2])
    has_sizes, has_node_weights, has_edge_weights = map(int, (counts[3] or "").zfill(3))
    if len(lines) < nodes or any(map(str.strip, lines[nodes:])):
        return False
    neighbours = slice(has_sizes + has_node_weights * int(counts[4] or 1), None, 1 + has_edge_weights)
    arcs = {(str(node), end) for node, line in enumerate(lines, 1) for end in line.split()[neighbours]}
    return 0 < len(arcs) == 2 * edges and all(one != other and (other, one) in arcs for one, other in arcs)


def _is_gal(text: str) -> bool:
    """A line with the number of nodes; then two for each node, with its degree and its neighbours."""
    first, *lines = text.strip().split("\n")
    pairs = zip_longest(map(str.split, lines[::2]), map(str.split, lines[1::2]), fillvalue=())
    if not all(node[1:] == [str(len(neighbours))] for node, neighbours in pairs):
        return False
    count = len({line.split()[0] for line in lines[::2]})
    return count == len(lines[::2]) > 1 and first.split()[:2] in ([str(count)], ["0", str(count)])


def _refuse_split_nodes(name: str, text: str, source: TextFile, labels: set[str]) -> None:
    """In a file in a code page, a line of UTF-8 or a stray byte would make two nodes of one name."""
    words = set(re.findall(r"[^\0-\x7f]+", text))
    as_utf8 = {word: word.encode(source.encoding, "replace").decode("utf-8", "replace") for word in words}
    odd = [min(twin, word, key=text.count) for word, twin in as_utf8.items() if twin in words]
    if source.is_guessed and not odd:
        not_utf8 = [word for word in words if "\ufffd" in as_utf8[word]]
        plain = {label: re.sub(r"[^\0-\x7f]|\\x..", "", label).strip() for label in labels}
        strays = [label for label in labels if label != plain[label] in labels and text.count(label) == 1]
        odd = strays + (not_utf8 if 2 * len(not_utf8) <= len(words) else [])
    if odd:
        line = text.count("\n", 0, min(map(text.index, odd))) + 1
        raise InputError(
            f"{name}, line {line} seems to be in another encoding than the rest, so one name could become "
            "two nodes. Type its accented letters again, or name the file's code page with --encoding."
        )
