"""From whatever the user gave as a topology to a network."""

import os
from collections.abc import Sequence

from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.core.graph import Network, check_limits, shorten
from rgf_mpi.graphs.named import NAMES, build_named, is_name
from rgf_mpi.graphs.paths import keep_largest_component
from rgf_mpi.readers.graphs.labels import node_of, rank_nodes, weight_of


def load_network(
    topology: object,
    size: int | None = None,
    *,
    undirected: bool = False,
    largest_component: bool = False,
    seed: int | None = None,
) -> Network:
    """A name needs a size; a file or a networkx graph has its own."""
    if size is not None and size < 1:
        raise InputError(f"the number of agents must be at least 1, not {size}.")
    network = _as_given(topology, size, seed)
    if undirected:
        network = network.both_ways()
    if largest_component:
        network = keep_largest_component(network)
    if network.labels is not None:
        mapping = [f"{label} -> {rank}" for rank, label in enumerate(network.labels)]
        network.notes.append(f"node -> rank: {shorten(mapping, most=12)}")
    return network


def _cycle_of(graphs: Sequence[Network]) -> Network:
    """Their union, with them as its phases. Nodes are matched by label: a graph may leave idle ones out."""
    name = f"the cycle of {', '.join(graph.name for graph in graphs)}"
    nodes = [[node_of(graph.label(rank)) for rank in range(graph.size)] for graph in graphs]
    everyone = [node for own in nodes for node in own]
    edges = [
        [(own[i], own[j], 1.0) for i, j in one.edges.tolist()] for one, own in zip(graphs, nodes, strict=True)
    ]
    union = rank_nodes(name, everyone, [edge for own in edges for edge in own])
    union.phases = [rank_nodes(graph.name, everyone, own) for graph, own in zip(graphs, edges, strict=True)]
    union.notes += [note for graph in graphs for note in graph.notes]
    return union


def _as_given(topology: object, size: int | None, seed: int | None) -> Network:
    if isinstance(topology, list | tuple) and topology and not isinstance(topology[0], list | tuple | int):
        graphs = [_as_given(one, size, seed) for one in topology]
        phases = [phase for graph in graphs for phase in graph.phases or [graph]]
        return graphs[0] if len(graphs) == 1 else _cycle_of(phases)
    if isinstance(topology, str) and is_name(topology):
        if size is None and topology != "paper":
            raise InputError(f"the graph {topology!r} comes in any size. Give one, as in --agents 16.")
        check_limits(topology, size or 0)
        return build_named(topology, size or 0, seed)
    if isinstance(topology, str) and not os.path.lexists(topology) and not {".", os.sep} & set(topology):
        raise InputError(f"{unknown_name('topology', topology, NAMES)} Or give the path of a graph file.")
    if isinstance(topology, str | os.PathLike):
        from rgf_mpi.readers.graphs.files import read_graph

        return read_graph(topology)
    import networkx

    if not isinstance(topology, networkx.Graph):
        raise InputError(
            f"topology must be a name, a path, a networkx graph or a list of those, not "
            f"{type(topology).__name__}. "
            "networkx.DiGraph(edges) makes a graph from a list of (sender, receiver) pairs."
        )
    edges = [(sender, receiver, weight_of(data)) for sender, receiver, data in topology.edges(data=True)]
    return rank_nodes("the networkx graph", topology.nodes, edges, directed=topology.is_directed())
