"""Plain tables: telling an edge list, a matrix and adjacency lists apart, and reading the lists."""

import re
from dataclasses import replace
from functools import cache

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import MAX_EDGES, Network
from rgf_mpi.readers.cells import as_number, is_missing, is_number, is_word, quoted
from rgf_mpi.readers.graphs.edge_list import Columns, read_edge_list, read_edge_table
from rgf_mpi.readers.graphs.ends import EDGE_CELLS, WIDEST_PLAIN_EDGE, NodeColumns, are_alike, named_ends
from rgf_mpi.readers.graphs.headings import find_parts
from rgf_mpi.readers.graphs.labels import node_of, rank_nodes
from rgf_mpi.readers.graphs.matrix import Square, find_square, read_matrix
from rgf_mpi.readers.graphs.options import GraphFile
from rgf_mpi.readers.header import commented_header, is_series
from rgf_mpi.readers.rows import BLANKS, SAMPLE_ROWS, Row, Rows, find_separator, is_comment, trimmed

_EXTENSIONS = {
    **dict.fromkeys((".edges", ".edgelist", ".el", ".ncol"), "edges"),
    **dict.fromkeys((".adj", ".matrix"), "matrix"),
    ".adjlist": "lists",
}
# KONECT and SNAP say in their first line what follows.
_DECLARED_KIND = re.compile(r"\s*(?:% *(sym|asym|bip)\b|# *(Undirected|Directed) graph\b)")
_COMMENT_MARKS = ("#", "%", "//", "```", "sep=")
_TRAILING_COMMENT = re.compile(r'\s#(\s.*|[^"\d,;\t][^",;\t]*)?$')
# networkx.write_edgelist ends each line with a dict of attributes.
_ATTRIBUTES = re.compile(r"\{(?:.*?'weight': (?:np\.\w+\()?([^,})]+))?(?:.*:.*|.*(?<=\{)|\)?)\}\s*$")
_SENDER_AND_COLON = re.compile(r"\s*([^:,;\t]+?)\s*:(?:\s+|$)(.*)")
_SENDER_AND_ARROW = re.compile(r"\s*([^,;\t]+?)\s*(?:->|→)\s*(.*)")


def read_table(
    name: str, text: str, extension: str, options: GraphFile, separator: str | None = None
) -> Network:
    if text.count("\n") > 2 * MAX_EDGES:
        raise InputError(f"{name} has too many lines: the limit is {MAX_EDGES:,} edges. Use a smaller graph.")
    declared = _DECLARED_KIND.match(text)
    kind = (declared[1] or declared[2]) if declared else None
    if kind == "bip":
        raise InputError(f"{name} is bipartite, and numbers both sides from 1. Give each node its own id.")
    layout = "edges" if options.columns else options.layout or _EXTENSIONS.get(extension, kind and "edges")
    network = _read_lines(name, text.split("\n"), replace(options, layout=layout), separator)
    if kind in ("sym", "Undirected"):
        network = network.both_ways()
        network.notes.append(f"the first line of {name} calls it undirected, so each edge works both ways")
    return network


def _read_lines(name: str, lines: list[str], options: GraphFile, separator: str | None) -> Network:
    rows, separator = _split(name, lines, separator)
    if options.layout in (None, "lists") and (lists := _unpacked(rows)):
        rows, options = lists, replace(options, layout="lists")
    above, names, body = find_parts(name, rows, options.header, options.layout)
    if not body:
        raise InputError(f"{name} holds no edges. Write one on each line, such as '0 1'.")
    header = names.cells if names else []
    if names and separator == BLANKS and _is_printed_frame(lines, names, body[0]):
        header = ["", *header]
    if not above and options.header is None:
        comment = commented_header(lines[: body[0].line - 1], separator, len(body[0].cells)) or []
        header = comment if named_ends(comment) or options.columns else []
    network = _read_body(name, header, body, options, separator == BLANKS)
    network.notes += [f"took line {line} of {name} for a heading: {quoted(' '.join(c))}" for line, c in above]
    # A name may start with a mark.
    inner = range(above[-1].line if above else body[0].line, body[-1].line)
    if skipped := [i + 1 for i in inner if lines[i][:1] in "#%" and lines[i][1:2].isalnum()]:
        network.notes.append(f"skipped {len(skipped)} of {name}'s rows as comments, from line {skipped[0]}")
    return network


def _is_printed_frame(lines: list[str], header: Row, first: Row) -> bool:
    """When pandas or R print a table, they leave the place above its row names blank."""
    names, row = (lines[one.line - 1] for one in (header, first))
    end = len(row) - len(row.lstrip()) + len(first.cells[0])
    return len(header.cells) + 1 == len(first.cells) and names[:end].isspace()


def _split(name: str, lines: list[str], separator: str | None) -> tuple[list[Row], str]:
    """The rows that hold something, without empty columns at either side."""
    lines = ["" if is_comment(line, _COMMENT_MARKS) else line for line in lines]
    if separator is None:
        lines = list(map(_without_extras, lines))
        lines, separator = _cut_at_marks(name, lines)
    separator = separator or find_separator(list(filter(None, lines))[:SAMPLE_ROWS])
    if separator == BLANKS:
        lines = [line.replace("->", " ").replace("→", " ") for line in lines]
    cut = Rows(name, (f"{line}\n" for line in lines), separator)
    rows = [Row(line, trimmed(cells)) for line, cells in cut]
    # A title may stand to the left of its table.
    starts = (next(i for i, cell in enumerate(c) if cell) for _, c in rows if len(c) - c.count("") > 1)
    if all(cells[0] for _, cells in rows) or not (margin := min(starts, default=0)):
        return rows, separator
    return [Row(line, cells[min(margin, len(cells) - 1) :]) for line, cells in rows], separator


def _cut_at_marks(name: str, lines: list[str]) -> tuple[list[str], str | None]:
    """Lines such as "a: b, c" or "New York -> Oslo" get a tab for the mark after their sender."""
    filled = [line for line in lines if line.strip()]
    for pattern in (_SENDER_AND_COLON, _SENDER_AND_ARROW):
        if not all(map(pattern.fullmatch, filled)):
            continue
        cut = [pattern.sub(r"\1\t\2", line) for line in lines]
        if chain := next((i for i, line in enumerate(cut, 1) if "->" in line or "→" in line), None):
            raise InputError(f"{name}, line {chain} has several arrows. Write one edge on each line.")
        # Where all names are single words, a blank after the receiver comes before a weight.
        if pattern is _SENDER_AND_COLON or any(re.search(r" .*\t|, ", line) for line in cut):
            return cut, "\t"
    return lines, None


def _without_extras(line: str) -> str:
    line = re.sub(r"^\(([^()]*,[^()]*)\),?\s*$", r"\1", line) if line.startswith("(") else line
    line = _TRAILING_COMMENT.sub("", line) if "#" in line else line
    return _ATTRIBUTES.sub(lambda found: found[1] or "1", line) if "{" in line else line


def _read_body(name: str, header: list[str], rows: list[Row], options: GraphFile, by_blanks: bool) -> Network:
    layout = options.layout
    # A sentence is a title, even with as many words as the table has columns.
    is_sentence = by_blanks and header and header[0].istitle() and all(map(str.islower, header[1:]))
    if is_sentence and len(header) == len(rows) > EDGE_CELLS and not options.header and not options.columns:
        header = []
    square = find_square(header, rows) if layout in (None, "matrix") else None
    if square and (layout or _is_matrix(name, header, rows, square)):
        return read_matrix(name, square)
    if layout == "matrix":
        raise InputError(
            f"{name} has {len(rows)} rows of up to {max(len(cells) for _, cells in rows)} entries, "
            "but an adjacency matrix is square. Complete it, or choose another --graph-layout."
        )
    if layout == "lists" or (not layout and _are_lists(name, header, rows, by_blanks)):
        return _read_lists(name, rows)
    return read_edge_table(name, header, rows, options, by_blanks)


def _is_matrix(name: str, header: list[str], rows: list[Row], square: Square) -> bool:
    size, has_gaps = len(rows), any("" in cells for _, cells in rows)
    # A data frame numbers the rows and columns of an edge list alike, too.
    if square.names_agree and (has_gaps or not (header[0].isdecimal() or header[-size] == "0")):
        return True
    if not square.is_numeric or (size == 1 and (header or square.row_names)):
        return False
    if size > 2 and _has_entries_of_a_matrix(header, size, square):
        return True
    if _has_headings_of_edges(header, rows, square):
        return False
    if any(len(cells) < size for _, cells in square.rows):
        return has_gaps or (size > WIDEST_PLAIN_EDGE and not _could_be_lists(rows))
    if not _could_be_edges(square):
        return True
    if _is_surely_edges(name, square):
        return False
    raise InputError(
        f"{name} could be a list of {size} edges or a {size} x {size} adjacency matrix. "
        "Say which with --graph-layout edges or --graph-layout matrix."
    )


def _has_entries_of_a_matrix(header: list[str], size: int, square: Square) -> bool:
    """As edges, these would have only two nodes, or a 0 in just the right row of each column."""
    is_long = size > EDGE_CELLS or bool(header or square.row_names)
    is_evident = square.is_binary or square.marks_gaps_with_minus_one
    is_evident = is_evident or (square.has_empty_diagonal and is_long)
    return is_evident and (size > EDGE_CELLS or not named_ends(header) or max(map(len, header)) == 1)


def _has_headings_of_edges(header: list[str], rows: list[Row], square: Square) -> bool:
    # Nodes can have such names too, but the ends of edges are not fractions.
    has_ends, size = named_ends(header) or are_alike(header, 0) or are_alike(header, 1), len(rows)
    has_ends = bool(has_ends) and sum(map(NodeColumns(rows).holds_ids, range(size))) > 1
    has_corner = len(header) == size or header[:1] == [""]
    return has_ends or (size == 2 and bool(header)) or not (has_corner or all(map(is_word, square.row_names)))


def _could_be_edges(square: Square) -> bool:
    table, size = NodeColumns(square.rows), len(square.rows)
    if size > WIDEST_PLAIN_EDGE:
        return any(table.is_whole(*pair) and table.could_be_ends(pair) for pair in ((0, 1), (1, 2)))
    return size > 1 and table.is_whole(0, 1) and (size <= EDGE_CELLS or table.overlap((0, 1)).distinct == 1)


def _is_surely_edges(name: str, square: Square) -> bool:
    """Whether both readings give one graph, or the header tells."""
    if len(square.rows) == 2:
        matrix, edges = read_matrix(name, square), read_edge_list(name, square.rows, Columns())
        if (matrix.size, matrix.edges.tolist()) == (edges.size, edges.edges.tolist()):
            return True
    # Words name the columns of an edge list, and a matrix without zeros past them would be nearly complete.
    names, is_full = square.column_names, all(as_number(c) for _, cells in square.rows for c in cells[2:])
    return is_full and not is_series(names) and max(map(len, names)) > 1 and all(map(is_word, names))


def _are_lists(name: str, header: list[str], rows: list[Row], by_blanks: bool) -> bool:
    width = max(len(cells) for _, cells in rows)
    if width < EDGE_CELLS or (named_ends(header) and len(header) >= width - 1 and not _repeats(header[1:])):
        return False
    thirds = [cell for _, cells in rows for cell in cells[2:3]]
    if _could_be_lists(rows):
        # Programs give each row of an edge list a weight, or none; only people who type one mix them.
        if _are_ragged(rows):
            is_evident = (width > EDGE_CELLS or not by_blanks) and len(header) != width
        else:
            is_evident = width > EDGE_CELLS and len(header) < width - 1
        if is_evident or _are_mutual(rows) or _repeats(header[1:]) or not all(map(is_number, thirds)):
            return True
    elif header or all(len(cells) in (1, width) for _, cells in rows) or not all(map(str.isdecimal, thirds)):
        return False
    raise InputError(
        f"{name}: the numbers after the second column may be weights or further receivers. "
        "Say which with --graph-layout edges or --graph-layout lists."
    )


def _repeats(names: list[str]) -> bool:
    """Whether several columns have one name, but for a count."""
    return len(names) > 1 and (is_series(names) or len(set(names)) == 1)


def _unpacked(rows: list[Row]) -> list[Row] | None:
    """The rows with a cell for each receiver, if the second cells are lists, such as "1;2" or "[1, 2]"."""
    if any(len(cells) > 2 for _, cells in rows) or len(senders := {c[0] for _, c in rows}) < len(rows):
        return None
    result, found = [], []
    for line, (sender, *rest) in rows:
        parts = [text] if (text := "".join(rest).strip("[](){} ")) else []
        if text and text.strip("'") not in senders:
            parts = re.split(r"[,;|]" if re.search(r"[,;|]", text) else r"\s+", text)
        parts = [part.strip(" '\"") for part in parts]
        found += [part in senders for part in parts if parts != rest]
        result.append(Row(line, [sender, *parts]))
    return result if 2 * sum(found) > len(found) else None


def _as_nodes(rows: list[Row]) -> list[list[object]]:
    node = cache(node_of)
    senders = {cells[0] for _, cells in rows}
    # A data frame fills short lists with NA.
    is_gap = cache(lambda cell: is_missing(cell) and cell not in senders)
    return [[node(cell) for cell in cells if not is_gap(cell)] for _, cells in rows]


def _are_ragged(rows: list[Row]) -> bool:
    return len(set(map(len, _as_nodes(rows)))) > 1


def _are_mutual(rows: list[Row]) -> bool:
    """Whether each node is in the lists of all those in its own, as in an undirected graph."""
    edges = {(nodes[0], receiver) for nodes in _as_nodes(rows) for receiver in nodes[1:]}
    return all((receiver, sender) in edges for sender, receiver in edges)


def _could_be_lists(rows: list[Row]) -> bool:
    """Each node has one row, and the cells after the second hold nodes, where an edge has its weight."""
    if len({cells[0] for _, cells in rows}) < len(rows) or all(len(cells) < EDGE_CELLS for _, cells in rows):
        return False
    lists = _as_nodes(rows)
    if not _are_ragged(rows):
        received = {node for nodes in lists for node in nodes[1:]}
        return received == {nodes[0] for nodes in lists} and all(len(set(n)) == len(n) > 2 for n in lists)
    known = {node for nodes in lists for node in nodes[:2]}
    further = [node in known and nodes.count(node) == 1 for nodes in lists for node in nodes[2:]]
    # A node that sends to nobody may have no row.
    return (
        2 * sum(further) > len(further)
        if max(map(len, lists)) > EDGE_CELLS
        else bool(further) and all(further)
    )


def _read_lists(name: str, rows: list[Row]) -> Network:
    for line, cells in rows:
        if not cells[0] or "\n" in "".join(cells):
            raise InputError(f"{name}, line {line}: an edge needs a sender, on one line. Check its quotes.")
    lists = _as_nodes(rows)
    edges = [(nodes[0], receiver, 1.0) for nodes in lists for receiver in nodes[1:]]
    network = rank_nodes(name, [nodes[0] for nodes in lists], list(edges))
    network.notes.insert(0, f"read {name} as adjacency lists: a row's first node sends to the others")
    return network
