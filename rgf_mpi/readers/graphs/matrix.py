"""Adjacency matrices, with or without names for their rows and columns."""

import math
import re
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, check_limits, shorten
from rgf_mpi.readers.cells import as_number, is_number, is_word, quoted
from rgf_mpi.readers.graphs.ends import EDGE_CELLS
from rgf_mpi.readers.graphs.labels import ROWS_SEND, LabelledEdge, node_of, rank_nodes
from rgf_mpi.readers.header import is_series
from rgf_mpi.readers.rows import Row


class Square(NamedTuple):
    """n rows of at most n entries. Either list of names may be empty."""

    rows: list[Row]
    row_names: list[str]
    column_names: list[str]

    @property
    def is_binary(self) -> bool:
        return all(as_number(cell or 0) in (0, 1) for cell in self._entries)

    @property
    def has_empty_diagonal(self) -> bool:
        return not any(as_number(cell) for i, (_, cells) in enumerate(self.rows) for cell in cells[i : i + 1])

    @property
    def marks_gaps_with_minus_one(self) -> bool:
        """Tables of distances do so. Then it fills the diagonal, and no other entry is negative."""
        diagonal = [as_number("".join(cells[i : i + 1])) for i, (_, cells) in enumerate(self.rows)]
        if set(diagonal) != {-1}:
            return False
        return all(value == -1 or (value or 0) >= 0 for value in map(as_number, self._entries))

    @property
    def _entries(self) -> set[str]:
        return {cell for _, cells in self.rows for cell in cells}

    @property
    def is_numeric(self) -> bool:
        """A few words are bad entries, but a column of them is not part of a matrix."""
        word = cache(is_word)
        words = sum(word(c) for i, (_, cells) in enumerate(self.rows) for c in cells[:i] + cells[i + 1 :])
        return words < max(len(self.rows) - 1, 1) and any(map(is_number, self._entries))

    @property
    def names_agree(self) -> bool:
        senders, receivers = (set(map(_key, names)) for names in (self.row_names, self.column_names))
        return senders == receivers and len(senders) == len(self.rows) and any(c for _, c in self.rows)


def find_square(header: list[str], rows: list[Row]) -> Square | None:
    """The table as a matrix, if it has that shape. Empty cells at the end of a row are not counted."""
    size, width = len(rows), max(len(cells) for _, cells in rows)
    if size + 1 == max(width, len(header)):
        firsts = [cells[0] for _, cells in rows]
        if all(firsts) and len(set(firsts)) == size:
            names = header[-size:] if len(header) >= size else []
            return Square([Row(line, cells[1:]) for line, cells in rows], firsts, names)
    if (size == width or size == len(header) > width) and (len(header) != size or header[0]):
        return Square(rows, [], header if len(header) == size else [])
    return None


def is_header_of_matrix(cells: list[str], below: list[Row], layout: str | None) -> bool:
    """For headers that do not stand out as words: the rows repeat their names, or the names are numbers."""
    if len(below) < 2 or len(cells) - len(below) not in (0, 1) or not (square := find_square(cells, below)):
        return False
    size, corner = len(below), cells[: -len(below)]
    if square.row_names and corner == [""]:
        return True
    if square.names_agree:
        # With a number in the corner, the names could be the first row and column of a symmetric matrix.
        # With rows that stop short, they could be the hub's list of a star.
        is_full = max(len(row.cells) for row in square.rows) == size
        return size > 2 and square.is_binary and is_full if any(map(is_number, corner)) else square.is_numeric
    numbers = list(map(node_of, cells))
    if square.row_names or len(set(numbers)) != size or not all(isinstance(n, int) for n in numbers):
        return False
    if any(len(cells) < size and all(cells) for _, cells in below):
        return False
    if size > EDGE_CELLS:
        return square.is_binary or square.has_empty_diagonal or is_series(cells)
    is_evident = square.is_binary or (square.has_empty_diagonal and is_series(cells))
    return layout == "matrix" or (size == EDGE_CELLS and is_evident)


def _key(name: str) -> str:
    """R turns the column 'New York' into New.York, and 7 into X7."""
    return re.sub(r"\W", ".", re.sub(r"^X(?=\d)", "", str(node_of(name))))


def _nodes(name: str, square: Square) -> tuple[list[Hashable], list[Hashable]]:
    """The nodes of the rows, and those of the columns."""
    rows, columns, size = square.row_names, square.column_names, len(square.rows)
    senders, receivers = list(map(node_of, rows)), list(map(node_of, columns))
    if set(senders) == set(receivers) and len(set(senders)) == size:
        return senders, receivers
    if square.names_agree:
        node_by_key = dict(zip(map(_key, rows), senders, strict=True))
        return senders, [node_by_key[_key(column)] for column in columns]
    if rows and columns and not (is_series(rows) or is_series(columns)):
        raise InputError(
            f"{name} looks like an adjacency matrix, but its rows ({shorten(rows)}) and its columns "
            f"({shorten(columns)}) are named differently. Give both the same names. If it is a list of "
            "edges instead, choose its columns with --graph-columns."
        )
    nodes = receivers if not rows or (is_series(rows) and not is_series(columns)) else senders
    nodes = nodes if len(set(nodes) - {""}) == size else list(range(size))
    return nodes, nodes


def _has_totals(square: Square) -> bool:
    """Whether the last row and column are the sums of the others, as in a pivot table."""
    size = len(square.rows)
    if size <= 2 or not square.row_names or square.has_empty_diagonal:
        return False
    number = cache(as_number)
    rows = [[number(cell) or 0 for cell in cells] for _, cells in square.rows]
    totals = [row[-1] for row in rows if len(row) == size]
    if len(rows[-1]) < size or not totals[-1]:
        return False
    return all(math.isclose(sum(row), 2 * row[-1]) for row in (totals, *rows) if row)


def read_matrix(name: str, square: Square) -> Network:
    """An empty cell is a 0, as in a spreadsheet. The diagonal may hold anything."""
    if _has_totals(square):
        raise InputError(
            f"{name}: the last row and column, {square.row_names[-1]!r}, are the totals of the others. "
            "Remove them, or they would count as a node."
        )
    senders, receivers = _nodes(name, square)
    size, number = len(square.rows), cache(as_number)
    has_gaps = bool(square.row_names) or any("" in cells for _, cells in square.rows)
    absent = -1 if square.marks_gaps_with_minus_one else 0
    edges: list[LabelledEdge] = []
    for sender, (line, cells) in zip(senders, square.rows, strict=True):
        if len(cells) != size and not has_gaps:
            raise InputError(
                f"{name}, line {line} has {len(cells)} entries, but the matrix has {size} rows. "
                "Make it square."
            )
        for receiver, cell in zip(receivers, cells, strict=False):
            weight = number(cell or "0")
            if weight is None and sender != receiver:
                raise InputError(
                    f"{name}, line {line}: {quoted(cell)} is not a finite number. Write 0 for no edge."
                )
            if weight and weight != absent:
                edges.append((sender, receiver, weight))
        check_limits(name, size, len(edges))
    network = rank_nodes(name, receivers, edges)
    network.notes.insert(0, ROWS_SEND.format(name) + ("; -1 means no edge" if absent else ""))
    return network
