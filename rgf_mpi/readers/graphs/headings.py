"""What tells a graph's headings from its edges, in any language: a node of the graph occurs again."""

from itertools import zip_longest

from rgf_mpi.readers.cells import is_number, is_word
from rgf_mpi.readers.graphs.ends import EDGE_CELLS, named_ends
from rgf_mpi.readers.graphs.labels import node_of
from rgf_mpi.readers.graphs.matrix import is_header_of_matrix
from rgf_mpi.readers.header import Parts, TableKind, find_header
from rgf_mpi.readers.rows import MOST_TITLE_LINES, SAMPLE_ROWS, Row, below_titles

_MOST_COUNTS = 3  # of rows, columns and entries, as in Matrix Market


class _GraphTable(TableKind):
    flag, most_headings = "graph-header", MOST_TITLE_LINES + 1

    def __init__(self, layout: str | None) -> None:
        self._layout = layout

    def is_header(self, rows: list[Row], index: int) -> bool:
        cells, below = rows[index].cells, rows[index + 1 :]
        if self._layout in (None, "matrix") and is_header_of_matrix(cells, below, self._layout):
            return True
        alike_above = [row for row in rows[:index] if len(row.cells) == len(cells)]
        # Nodes may be called u and v, or Start and End; but then they come again.
        if ends := {cells[column] for pair in named_ends(cells)[:1] for column in pair}:
            return all(ends.isdisjoint(row.cells) for row in alike_above + below if row.cells != cells)
        # Under another header, 0 1 2 is an edge, unless the nodes have names.
        could_be_header = bool(below) and (not alike_above or is_word(below[0].cells[0]))
        return could_be_header and _numbers_the_columns(cells, below)

    def values(self, cells: list[str], below: list[Row]) -> list[int]:
        rows = [row.cells for row in below if row.cells != cells]
        nodes = [cell for row in rows for cell in row[:EDGE_CELLS] if cell]
        known = set(nodes)
        # An edge that touches no other stands out only where the others do touch.
        are_apart = len(known) == len(nodes) and all(map(is_word, known))
        is_lone_edge = not rows and (self._layout or not is_word(cells[-1]) or len(cells) < EDGE_CELLS)
        if is_lone_edge or (rows and are_apart and 1 < len(cells) <= len(rows[0])):
            return list(range(len(cells)))
        if len(cells) == 1:
            return [0] if any(cells[0] in row for row in rows) else []
        for column, cell in enumerate(cells):
            if is_word(cell) and any(cell in row[:2] or cell in row[column : column + 1] for row in rows):
                return [column]
        numbers = [
            column for column, cell in enumerate(cells[:EDGE_CELLS]) if is_number(cell) and cell in known
        ]
        # One number may be a weight, or part of a short title.
        return [] if numbers == [2] or (len(numbers) == 1 and len(cells) < len(rows[-1])) else numbers

    def fits(self, cells: list[str], below: list[Row]) -> bool:
        # R writes no name above its row names.
        shortest = min((len(row.cells) for row in below_titles(below[:SAMPLE_ROWS])), default=0)
        return len(cells) >= max(shortest - 1, 2)


def find_parts(name: str, rows: list[Row], has_header: bool | None, layout: str | None) -> Parts:
    if has_header is False:
        return Parts([], None, rows)
    kind = _GraphTable(layout)
    above, header, body = find_header(name, rows, kind, has_header)
    is_whole = layout == "lists" or (header and (has_header or len(header.cells) >= len(body)))
    counts = 0 if is_whole else _count_lines(name, body, kind)
    # Joined files repeat their header.
    repeated = header.cells if header and any(map(is_word, header.cells)) else None
    return Parts(above + body[:counts], header, [row for row in body[counts:] if row.cells != repeated])


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """pandas calls columns without names 0, 1, 2. That is no edge if a column holds no such numbers."""
    names = cells[not cells[0] :]
    if names != list(map(str, range(len(names)))):
        return False
    columns = [set(column) - {""} for column in zip_longest(*(row.cells for row in below), fillvalue="")]
    has_none = any(column and not any(map(str.isdecimal, column)) for column in columns)
    # Unless node 0 would have no other edge to send on.
    is_needed = "0" in columns[min(1, len(columns) - 1)] - columns[0]
    return not cells[0] or (has_none and len(cells) == len(columns) and not is_needed)


def _count_lines(name: str, rows: list[Row], kind: TableKind) -> int:
    """How many first rows say only how many nodes and edges follow."""
    lone = next((i for i, row in enumerate(rows[:_MOST_COUNTS]) if len(row.cells) > 1), 0)
    lines = lone or 1
    counts = [node_of(cell) for _, cells in rows[:lines] for cell in cells]
    below = [cells for _, cells in rows[lines:]]
    if (
        len(below) < 2
        or len(below[0]) < 2
        or len(counts) > _MOST_COUNTS
        or not all(isinstance(c, int) for c in counts)
    ):
        return 0
    if len(below) not in counts and not lone:
        return 0
    if set(counts) == {len(below)} and len(counts) < len(below[0]):
        return lines  # The size of a matrix.
    pairs = [tuple(map(node_of, cells[:2])) for cells in below]
    nodes = {node for pair in pairs for node in pair}
    n, m = len(nodes), len(below)
    if counts not in ([n], [m], [n, m], [n, n, m]):
        return 0
    senders, receivers = {pair[0] for pair in pairs}, {pair[-1] for pair in pairs}
    if counts == [n, m] and (nodes - senders, nodes - receivers) == ({n}, {m}):
        return 0  # It is the edge that the others lack to be a ring.
    if lone or len(counts) != len(below[0]) or counts[0] == counts[1] or pairs[0][0] != m:
        return lines
    raise kind.unsure(name, rows[0])
