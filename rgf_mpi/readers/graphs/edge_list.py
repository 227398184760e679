"""Tables with an edge on each row."""

import re
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, shorten
from rgf_mpi.readers.cells import (
    as_number,
    column_name,
    find_column,
    is_infinite,
    is_missing,
    is_word,
    quoted,
)
from rgf_mpi.readers.graphs.ends import (
    EDGE_CELLS,
    FEW_NODES,
    WIDEST_PLAIN_EDGE,
    NodeColumns,
    find_ends,
    named_ends,
    words_of,
)
from rgf_mpi.readers.graphs.labels import LabelledEdge, node_of, rank_nodes
from rgf_mpi.readers.graphs.options import GraphFile
from rgf_mpi.readers.rows import Row


class Columns(NamedTuple):
    sender: int = 0
    receiver: int = 1
    weight: int | None = 2
    # Gephi marks each row as Directed or Undirected.
    kind: int | None = None


def read_edge_table(
    name: str, header: list[str], rows: list[Row], options: GraphFile, by_blanks: bool
) -> Network:
    table = NodeColumns(rows)
    header = _aligned(header, table, by_blanks)
    titles = ["".join(words_of(cell)) for cell in header]
    kind = titles.index("type") if "type" in titles else None
    if chosen := options.columns:
        places = [find_column(name, "--graph-columns", str(c), table.width, header or None) for c in chosen]
        if len(set(places)) < len(places):
            raise InputError(f"{name}: --graph-columns gives one column twice. Give different ones.")
        return read_edge_list(name, rows, Columns(places[0], places[1], [*places, None][2], kind))
    lengths = {len(cells): line for line, cells in reversed(rows)}
    # Between blanks no cell can be empty, so only a weight may be left out.
    if (
        by_blanks
        and len(lengths) > 1
        and table.width > EDGE_CELLS
        and not (options.layout or named_ends(header))
    ):
        raise InputError(
            f"{name}: line {lengths[table.width]} has {table.width} entries, but line "
            f"{lengths[min(lengths)]} has {min(lengths)}. If each line is an edge, choose its sender and "
            "receiver with --graph-columns."
        )
    ends = find_ends(name, header, table, is_edge_list=bool(options.layout))
    columns = Columns(*ends, _weight_column(header, titles, rows, ends, table.width, by_blanks), kind)
    network = read_edge_list(name, rows, columns)
    if columns.weight is None:
        _refuse_listed_non_edges(name, header, table, columns, network)
    if table.width > 2 or (header and not named_ends(header)):
        network.notes.insert(0, _what_was_taken(name, header, columns, table.width))
    return network


def _aligned(header: list[str], table: NodeColumns, by_blanks: bool) -> list[str]:
    """The header with a cell above each column, or nothing if it cannot be lined up."""
    if len(header) + 1 == table.width > 2 and table.is_distinct(0):
        # R writes no name above its row names; but neither do people above a last column of weights.
        own, following = table.overlap((0, 1)), table.overlap((1, 2))
        is_chain = table.is_distinct(1) and not own.loops and own.shared > following.shared
        # R counts rows from 1. pandas counts from 0, as nodes often do, so its ends must fit as well.
        fits = not is_chain if table.column(0)[0] == 1 else following.shared >= own.shared
        is_index = fits and table.counts_rows(0)
        if table.could_be_ends((1, 2)) and (is_index or own.loops or (following.shared and not own.shared)):
            return ["", *header]
    if not by_blanks or len(header) <= table.width:
        return header
    # Blanks have cut titles such as From Bus and To Bus in two.
    for pair in named_ends(header)[:1]:
        one, other = sorted(pair)
        if other == one + 2 and header[one + 1 : one + 2] == header[other + 1 : other + 2]:
            joined = [" ".join(header[column : column + 2]) for column in (one, other)]
            header = [*header[:one], *joined, *header[other + 2 :]]
    return header if len(header) == table.width or named_ends(header[:2]) else []


def _weight_column(
    header: list[str], titles: list[str], rows: list[Row], ends: tuple[int, int], width: int, by_blanks: bool
) -> int | None:
    for pattern in ("(edge)?weights?", "w|value"):
        for column, title in enumerate(titles):
            if re.fullmatch(pattern, title) and column not in ends:
                return column
    third = max(ends) + 1
    if third != 2 + (header[:1] == [""]) or third >= width or titles[third : third + 1] in (["id"], ["key"]):
        return None
    words = [is_word(cells[third]) for _, cells in rows if third < len(cells) and cells[third]]
    if header:
        return third if third + 1 == len(header) == width and not any(words) else None
    # Between blanks, a third word may be the rest of a name, and is refused as a weight.
    return third if (by_blanks and any(words)) or (width <= WIDEST_PLAIN_EDGE and not all(words)) else None


def _refuse_listed_non_edges(
    name: str, header: list[str], table: NodeColumns, columns: Columns, network: Network
) -> None:
    """A table of all pairs of nodes has a column that says which of them are edges."""
    size = network.size
    # A triangle is all pairs of its nodes too, so only a larger table may list each pair one way.
    if (network if size <= FEW_NODES else network.both_ways()).edge_count < size * (size - 1):
        return
    senders, receivers = map(table.column, columns[:2])
    ties = []
    for column in range(table.width):
        cells = {str(c) for a, b, c in zip(senders, receivers, table.column(column), strict=True) if a != b}
        is_tie = {bool(as_number(cell)) for cell in cells} == {True, False} and not any(map(is_word, cells))
        if is_tie and column not in columns and not table.counts_rows(column):
            ties.append(column)
    if ties:
        raise InputError(
            f"{name} lists all pairs of nodes, and some have no tie in column "
            f"{shorten([column_name(header, column) for column in ties])}. Say which is the tie, as in "
            f"--graph-columns {columns.sender + 1},{columns.receiver + 1},{ties[0] + 1}."
        )


def _what_was_taken(name: str, header: list[str], columns: Columns, width: int) -> str:
    roles = zip(("sender", "receiver", "weight"), columns, strict=False)
    taken = ", ".join(f"{column_name(header, c)} as the {role}" for role, c in roles if c is not None)
    unused = [column_name(header, column) for column in range(width) if column not in columns]
    rest = f", and left out {shorten(unused)}" if unused else ""
    return f"{name}: took column {taken}{rest}; --graph-columns chooses others"


def read_edge_list(name: str, rows: list[Row], columns: Columns) -> Network:
    node, number = cache(node_of), cache(as_number)
    edges: list[LabelledEdge] = []
    for line, cells in rows:
        sender, receiver, written, kind = [
            cells[i] if i is not None and i < len(cells) else "" for i in columns
        ]
        if not sender or not receiver or "\n" in sender + receiver:
            raise InputError(
                f"{name}, line {line}: an edge needs a sender and a receiver, but the line holds "
                f"{quoted(' '.join(cells))}. Complete it, or start it with # to make it a comment."
            )
        weight = number(written) if written else 1.0
        if weight is None:
            raise InputError(
                f"{name}, line {line}: the weight {quoted(written)} is not a finite number. "
                "Correct it, put quotes round names with blanks, or choose columns with --graph-columns."
            )
        edges.append((node(sender), node(receiver), weight))
        if kind.lower() in ("undirected", "mutual"):
            edges.append((node(receiver), node(sender), weight))
    _refuse_missing_ids(name, rows, {end for edge in edges for end in edge[:2]})
    return rank_nodes(name, (), edges)


def _refuse_missing_ids(name: str, rows: list[Row], nodes: set[Hashable]) -> None:
    """Among numbered nodes, NA and its like are gaps. Among named ones they may be names."""
    words = {node for node in nodes if isinstance(node, str)}
    are_gaps = all(is_missing(word) or is_infinite(word) for word in words)
    if len(words) == len(nodes) or not words or not are_gaps:
        return
    for line, cells in rows:
        for word in words.intersection(cells):
            raise InputError(f"{name}, line {line}: {word!r} stands where a node should. Fill it in.")
