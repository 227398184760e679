"""From nodes with any labels to ranks."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, check_limits
from rgf_mpi.readers.cells import as_number, natural_order

LabelledEdge = tuple[Hashable, Hashable, float]

ROWS_SEND = "read {} as an adjacency matrix: an entry in row i, column j means that i sends to j"
# Soft hyphens, spaces without width and marks of writing direction come along with pasted names.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060"))
# Not 1.000 or 1,000, which may be a thousand.
_WHOLE_NUMBER = re.compile(r"([-+]?\d{1,100})([.,](?!000$)0*)?")


def node_of(cell: str) -> Hashable:
    """One node for 7, 07, 7.0 and 7.000e+00, and one for all the Unicode spellings of a name."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).translate(_INVISIBLE).split())
    if whole := _WHOLE_NUMBER.fullmatch(cell):
        return int(whole[1])
    number = as_number(cell) if re.fullmatch(r"-?\d([.,]\d+)?[eE][-+]\d+", cell) else None
    return int(number) if number is not None and number.is_integer() else cell


def _printable(label: str) -> str:
    return label if label.isprintable() else repr(label)[1:-1]


def _look_alikes(labels: list[str]) -> list[str]:
    first_spelling: dict[str, int] = {}
    for rank, label in enumerate(labels):
        if (first := first_spelling.setdefault(label.casefold().strip(" ."), rank)) != rank:
            return [f"warning: {labels[first]!r} and {label!r} are taken as two different nodes"]
    return []


def rank_nodes(
    name: str, nodes: Iterable[Hashable], edges: list[LabelledEdge], *, directed: bool = True
) -> Network:
    """The network of these nodes and of the edges' ends. A weight of 0 means no edge."""
    everyone = dict.fromkeys(nodes) | dict.fromkeys(node for edge in edges for node in edge[:2])
    if not everyone:
        raise InputError(f"{name} has no nodes. A graph needs a node for each agent.")
    check_limits(name, len(everyone), len(edges))
    rank_of = {node: rank for rank, node in enumerate(sorted(everyone, key=natural_order))}
    pairs = [(rank_of[sender], rank_of[receiver]) for sender, receiver, weight in edges if weight]
    network = Network.from_edges(name, len(rank_of), pairs)
    if any(str(node) != str(rank) for node, rank in rank_of.items()):
        network.labels = [_printable(str(node)) for node in rank_of]
        network.notes += _look_alikes(network.labels)
    if len(pairs) < len(edges):
        network.notes.append(f"a weight of 0 means no edge: left out {len(edges) - len(pairs)} of {name}")
    if negative := sum(weight < 0 and sender != receiver for sender, receiver, weight in edges):
        network.notes.append(f"only 0 means no edge, so {negative} negative weights of {name} are edges")
    if any(weight not in (0, 1) for _, _, weight in edges):
        network.notes.append(f"the weights in {name} only mark edges; they are not used as mixing weights")
    return network if directed else network.both_ways()


def rank_named_nodes(
    name: str, names: dict[Hashable, str], edges: list[LabelledEdge], *, directed: bool = True
) -> Network:
    """For formats that give each node a serial id and a name. The ids set the order, unless the names are
    distinct whole numbers: that is how networkx writes numbered nodes."""
    numbers = {node: node_of(text) for node, text in names.items()}
    if len(set(numbers.values())) == len(names) and all(isinstance(n, int) for n in numbers.values()):
        renamed = [(numbers[sender], numbers[receiver], weight) for sender, receiver, weight in edges]
        return rank_nodes(name, numbers.values(), renamed, directed=directed)
    network = rank_nodes(name, names, edges, directed=directed)
    network.labels = [_printable(names[node] or str(node)) for node in sorted(names, key=natural_order)]
    return network


def weight_of(attributes: Any) -> float:
    for key in ("weight", "Weight", "value"):
        if (number := as_number(attributes.get(key))) is not None:
            return number
    return 1.0
