"""Who reaches whom, and in how many steps."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, Ranks, shorten
from rgf_mpi.graphs.weights import positions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# An exact diameter costs nodes x edges; past these amounts of work a bound takes its place.
BITSET_WORD_BUDGET = 1_000_000_000
SEARCH_EDGE_BUDGET = 300_000_000
# Bitsets pass over all edges in each round, so they pay only where there are few.
_WORD, _MOST_ROUNDS = 64, 256
# Their distances are held in memory together.
_SEARCHES_AT_ONCE = 256


class Tree(NamedTuple):
    """Shortest paths between agent 0 and all that it is connected with."""

    parents: dict[int, int | None]
    depth: int


def shortest_path_tree(neighbours: list[tuple[int, ...]]) -> Tree:
    parents: dict[int, int | None] = {0: None}
    level, depth = [0], -1
    while level:
        previous, level, depth = level, [], depth + 1
        for parent in previous:
            children = [rank for rank in neighbours[parent] if rank not in parents]
            parents.update(dict.fromkeys(children, parent))
            level += children
    return Tree(parents, depth)


def why_not_strongly_connected(network: Network) -> str | None:
    if network.offsets is not None:
        return None
    for neighbours, outward in ((network.targets, True), (network.sources, False)):
        reached = shortest_path_tree(neighbours).parents
        missed = [network.label(rank) for rank in range(network.size) if rank not in reached]
        if missed:
            first, others = f"node {network.label(0)}", f"node{'s' * (len(missed) > 1)} {shorten(missed)}"
            who, whom = (first, others) if outward else (others, first)
            return (
                f"{network.name} is not strongly connected: {who} cannot reach {whom}. Add edges, pass "
                "--undirected if each edge works both ways, or pass --largest-component to keep the "
                f"{len(largest_component_ranks(network))} of {network.size} nodes that all reach each other."
            )
    return None


def _adjacency(network: Network) -> "csr_array[np.float64]":
    from scipy.sparse import csr_array

    senders, receivers = network.edges.T.astype(np.int32)
    return csr_array((np.ones(len(senders)), (senders, receivers)), shape=(network.size, network.size))


def largest_component_ranks(network: Network) -> Ranks:
    """Of several equally large strong components, the one that holds the lowest rank."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(_adjacency(network), connection="strong")
    return np.flatnonzero(component == component[np.bincount(component)[component].argmax()])


def keep_largest_component(network: Network) -> Network:
    if why_not_strongly_connected(network) is None:
        return network
    if network.phases:
        raise InputError(
            f"{network.name} is not strongly connected, and a cycle cannot be cut down. Add edges."
        )
    kept = largest_component_ranks(network)
    new_rank = np.full(network.size, -1)
    new_rank[kept] = np.arange(len(kept))
    edges = new_rank[network.edges]
    component = Network.from_edges(network.name, len(kept), edges[(edges >= 0).all(axis=1)])
    if network.labels is not None or kept[-1] >= len(kept):
        component.labels = [network.label(rank) for rank in kept.tolist()]
    dropped = [network.label(rank) for rank in np.flatnonzero(new_rank < 0).tolist()]
    component.notes = [
        *network.notes,
        f"kept the largest strong component, {len(kept)} of {network.size} nodes; dropped {shorten(dropped)}",
    ]
    return component


class Diameter(NamedTuple):
    steps: int
    # Otherwise an upper bound, at most twice the truth.
    is_exact: bool = True


def diameter(network: Network) -> Diameter:
    """The most steps that news takes in a strongly connected network, from any agent and in any phase."""
    graphs = network.phases or [network]
    if network.known_diameter is not None:
        return Diameter(network.known_diameter)
    rotations = [[*graphs[first:], *graphs[:first]] for first in range(len(graphs))]
    if all(graph.offsets is not None for graph in graphs):
        return Diameter(max(map(_circulant_diameter, rotations)))
    through_zero = shortest_path_tree(network.sources).depth + shortest_path_tree(network.targets).depth
    work = network.size * network.edge_count
    is_shallow = through_zero <= _MOST_ROUNDS and work * through_zero <= _WORD * BITSET_WORD_BUDGET
    if network.phases or is_shallow or network.size <= _MOST_ROUNDS:
        return Diameter(max(map(_diameter_by_bitsets, rotations)))
    if work <= SEARCH_EDGE_BUDGET:
        return Diameter(_diameter_by_searches(network))
    return Diameter(min(through_zero, network.size - 1), is_exact=False)


def _circulant_diameter(graphs: list[Network]) -> int:
    """All agents are alike, so one origin stands for all. Each bit is an agent."""
    size = graphs[0].size
    everyone, reached, steps = (1 << size) - 1, 1, 0
    while reached != everyone:
        shifted = reached
        for offset in graphs[steps % len(graphs)].offsets or ():
            shifted |= reached << offset
        reached, steps = (shifted | shifted >> size) & everyone, steps + 1
    return steps


def _diameter_by_bitsets(graphs: list[Network]) -> int:
    """Spread news from a word of origins at once, one bit each, until everyone has heard it all."""
    size, longest = graphs[0].size, 0
    # Each graph's sources, with every agent among its own, and where each agent's begin.
    sources = [
        (senders[np.argsort(receivers)], np.searchsorted(np.sort(receivers), range(size)))
        for receivers, senders in map(positions, graphs)
    ]
    for first in range(0, size, _WORD):
        count = min(_WORD, size - first)
        heard = np.zeros(size, dtype=np.uint64)
        heard[first : first + count] = [1 << bit for bit in range(count)]
        steps = 0
        while heard.min() != (1 << count) - 1:
            senders, starts = sources[steps % len(sources)]
            heard = np.bitwise_or.reduceat(heard.take(senders), starts)
            steps += 1
        longest = max(longest, steps)
    return longest


def _diameter_by_searches(network: Network) -> int:
    from scipy.sparse.csgraph import dijkstra

    adjacency = _adjacency(network)
    batches = np.array_split(np.arange(network.size), network.size // _SEARCHES_AT_ONCE + 1)
    return max(int(dijkstra(adjacency, indices=batch).max()) for batch in batches)
