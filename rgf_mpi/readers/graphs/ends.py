"""Which two columns of an edge list hold the sender and the receiver.

They are the two that draw on one set of nodes. A header's words can point them out, and give the direction.
"""

import re
from collections.abc import Hashable
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import column_name, is_number
from rgf_mpi.readers.graphs.labels import node_of
from rgf_mpi.readers.header import is_index, is_series
from rgf_mpi.readers.rows import Row

Pair = tuple[int, int]

_SENDER = "source|src|from|sender|tail|origin|parent"
_RECEIVER = "target|tgt|dst|dest|destination|to|receiver|head|child"
_NODE = "(node|vertex|id|v) ?"
_FIRST_SYMBOL, _SECOND_SYMBOL = f"{_NODE}[1a]|u|i", f"{_NODE}[2b]|v|j"
# Such a name can hardly mean anything but a node, unlike start, or from_year.
_PLAIN_NAME = rf"({_SENDER}|{_RECEIVER})( ?id)?|\w+ ?node( ?id)?|{_NODE}[12ab]"
# In a graph that can be used both columns hold every node, or most if each edge is listed only one way.
_MOST = 0.5
_FEW_LOOPS = 0.1
_MOST_SEARCHED_COLUMNS = 20
FEW_NODES = 3
_STEM = 3
EDGE_CELLS = 3  # sender, receiver and weight
WIDEST_PLAIN_EDGE = 4  # with a time too, as in KONECT


def words_of(title: str) -> list[str]:
    """From Bus, from_bus and fromBus are two words each."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())


def named_ends(header: list[str]) -> list[Pair]:
    """The pairs of columns whose names say sender and receiver; if any differ in nothing else, only those."""
    titles = [" ".join(words_of(cell)) for cell in header]

    def find(pattern: str) -> dict[int, str]:
        rests = (re.subn(rf"\b({pattern})(node)?(id)?\b", "", title) for title in titles)
        return {column: rest for column, (rest, found) in enumerate(rests) if found}

    senders, receivers = find(f"{_SENDER}|start"), find(f"{_RECEIVER}|end")
    pairs = sorted(product(senders.keys() - receivers.keys(), receivers.keys() - senders.keys()), key=sum)
    pairs = [(one, other) for one, other in pairs if senders[one] == receivers[other]] or pairs
    # Symbols, unless they go on: V1, V2, V3 are the columns of anything.
    first, second, third = (
        [column for column, title in enumerate(titles) if re.fullmatch(pattern, title)]
        for pattern in (_FIRST_SYMBOL, _SECOND_SYMBOL, rf"{_NODE}(c|[03-9]|\d\d+)|k")
    )
    return pairs + ([(first[0], second[0])] if first and second and not third else [])


def are_alike(header: list[str], column: int) -> bool:
    """Whether this name and the next, but not their neighbours, share an end: Bus A, Bus B or fbus, tbus."""

    def alike(one: str, other: str) -> bool:
        share_an_end = one[:_STEM] == other[:_STEM] or one[-_STEM:] == other[-_STEM:]
        return share_an_end and min(len(one), len(other)) > _STEM

    names = ["", *map(str.casefold, header), ""][column:]
    before, between, after, *_ = *map(alike, names, names[1:]), False, False, False
    return between and not (before or after)


class Overlap(NamedTuple):
    """How much two columns look like the ends of edges. Each figure is a share, from 0 to 1."""

    shared: float  # of their values, those that occur in both
    loops: float
    distinct: float

    @property
    def is_simple(self) -> bool:
        return self.loops <= _FEW_LOOPS and self.distinct > _MOST

    @property
    def is_graph(self) -> bool:
        return self.is_simple and self.shared >= _MOST


class NodeColumns:
    """The columns of a table, read as nodes."""

    def __init__(self, rows: list[Row]) -> None:
        self.width, node = max(len(cells) for _, cells in rows), cache(node_of)
        self.column = cache(lambda c: [node(cells[c]) if c < len(cells) else "" for _, cells in rows])
        self.overlap = cache(self._overlap)
        self.values = cache(lambda c: set(self.column(c)) - {""})

    def _overlap(self, pair: Pair) -> Overlap:
        one, other = map(self.values, pair)
        edges: list[tuple[Hashable, ...]] = list(zip(*map(self.column, pair), strict=True))
        loops = sum(sender == receiver for sender, receiver in edges)
        shared = len(one & other) / max(len(one | other), 1)
        return Overlap(shared, loops / len(edges), len(set(edges)) / len(edges))

    def holds_ids(self, column: int) -> bool:
        """Whole numbers or names, in every row."""
        values = self.values(column)
        return "" not in self.column(column) and not any(isinstance(v, str) and is_number(v) for v in values)

    def is_whole(self, *columns: int) -> bool:
        return all(isinstance(value, int) for column in columns for value in self.values(column))

    def is_distinct(self, column: int) -> bool:
        return len(self.values(column)) == len(self.column(column))

    def counts_rows(self, column: int) -> bool:
        return is_series(list(map(str, self.column(column))), "")

    def could_be_ends(self, pair: Pair) -> bool:
        one, other = map(self.is_whole, pair)
        return one == other and all(map(self.holds_ids, pair)) and self.overlap(pair).is_simple

    def overlapping(self, first: int) -> list[Pair]:
        """Possible ends that share nodes, from that column on: those that share many, then neighbours."""
        pairs = combinations(range(first, min(self.width, _MOST_SEARCHED_COLUMNS)), 2)
        found = [(a, b) for a, b in pairs if self.values(a) & self.values(b) and self.could_be_ends((a, b))]
        return sorted(found, key=lambda pair: (not self.overlap(pair).is_graph, pair[1] - pair[0]))


def find_ends(name: str, header: list[str], table: NodeColumns, *, is_edge_list: bool) -> Pair:
    """`is_edge_list` says that the user has called it one."""
    # A first column without a name is a data frame's index.
    first = int(table.width > 2 and bool(header) and is_index(header[0], 0))
    leading, named = (first, first + 1), named_ends(header)
    if table.width <= first + 2 or (is_edge_list and not header):
        return named[0] if named else leading
    if named:
        return _by_names(name, header, table, leading, named)
    nodes, rows = table.values(first) | table.values(first + 1), len(table.column(0))
    is_binary = nodes <= {0, 1} and rows > 2
    # Among two or three nodes, any columns of small numbers overlap by chance.
    is_tiny = len(nodes) <= FEW_NODES and not table.overlap(leading).loops and not (header and rows > 2)
    if is_tiny and table.is_whole(*leading) and not is_binary and not are_alike(header, first + 1):
        return leading
    if (header or not is_binary) and (ends := _by_values(name, header, table, leading)) != leading:
        return ends
    is_wide = table.width > first + WIDEST_PLAIN_EDGE and not table.could_be_ends(leading)
    if not is_edge_list and (is_binary or is_wide):
        raise InputError(
            f"{name} has {rows} rows of up to {table.width} entries: that is neither a square matrix nor a "
            "plain edge list. If it is a matrix, remove any totals and notes. If it is a list of edges, "
            "choose the columns of sender and receiver with --graph-columns."
        )
    return leading


def _by_names(name: str, header: list[str], table: NodeColumns, leading: Pair, named: list[Pair]) -> Pair:
    titles = [" ".join(words_of(cell)) for cell in header]
    plain = [pair for pair in named if all(re.fullmatch(_PLAIN_NAME, titles[column]) for column in pair)]

    def evidence(pair: Pair) -> tuple[bool, bool, bool]:
        return table.overlap(pair).shared > 0, pair in plain, table.overlap(pair).is_graph

    best, *others = sorted(named, key=evidence, reverse=True)
    if others and evidence(others[0]) == evidence(best):
        raise _unsure(name, header, best, others[0])
    graphs = [p for p in table.overlapping(leading[0]) if table.overlap(p).is_graph and not {*p} & {*best}]
    # The years from and to which a friendship lasted are not the ends of an edge.
    if leading in graphs and not table.overlap(best).is_graph:
        return leading
    if leading in graphs and table.overlap(leading).shared > table.overlap(best).shared:
        raise _unsure(name, header, leading, best)
    if best not in plain and "start" in titles[best[0]] and (rivals := plain + graphs):
        raise _unsure(name, header, rivals[0], best)
    return best


def _by_values(name: str, header: list[str], table: NodeColumns, leading: Pair) -> Pair:
    """The leading columns are the ends by custom. Others win only where these are plainly not."""
    first, own = leading[0], table.overlap(leading)
    following, is_key = (first + 1, first + 2), table.is_distinct(first)
    if are_alike(header, first) or (not is_key and (own.is_graph or (own.shared and not own.loops))):
        return leading
    if is_key and are_alike(header, first + 1) and table.could_be_ends(following):
        return following
    # Numbered rows overlap with numbered nodes by chance, so what follows them comes first.
    overlapping = table.overlapping(first + table.counts_rows(first)) or table.overlapping(first)
    rivals = [pair for pair in overlapping if pair != leading]
    # In a star, the two ends share no node.
    rivals += filter(table.could_be_ends, [following if is_key else (first, first + 2), following])
    if rivals:
        return _likelier(name, header, table, leading, rivals[0])
    # A log repeats its edges, and has a key for each entry.
    if is_key and table.overlap(following).shared > max(own.shared, _MOST) and (header or not own.shared):
        raise _unsure(name, header, leading, following)
    return leading


def _likelier(name: str, header: list[str], table: NodeColumns, leading: Pair, rival: Pair) -> Pair:
    first, own, other = leading[0], table.overlap(leading), table.overlap(rival)
    is_key = table.is_distinct(first)
    if not own.shared and not table.is_whole(*leading):
        rival_wins = bool(other.shared) or not table.could_be_ends(leading)
        is_doubtful = is_key and not table.is_whole(*rival)
    else:
        fits_better = other.is_graph and (own.loops > 0 or other.shared > own.shared)
        rival_wins = own.loops > _MOST or (bool(header) and is_key and fits_better)
        follows_row_numbers = table.counts_rows(first) and first not in rival
        fits_badly = bool(own.loops or (header and not own.is_graph))
        is_doubtful = (other.is_graph and other.shared >= own.shared) or (follows_row_numbers and fits_badly)
    if is_doubtful and not rival_wins:
        raise _unsure(name, header, leading, rival)
    return rival if rival_wins else leading


def _unsure(name: str, header: list[str], one: Pair, other: Pair) -> InputError:
    first, second = (" and ".join(column_name(header, column) for column in pair) for pair in (one, other))
    flags = " or ".join(f"--graph-columns {sender + 1},{receiver + 1}" for sender, receiver in (one, other))
    return InputError(
        f"{name}: the sender and the receiver could be columns {first}, or {second}. Say which with {flags}."
    )
