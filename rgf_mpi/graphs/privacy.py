"""What the graph lets zero-sum masks hide.

Both ends of an edge know its mask, so direction does not matter. Colluding agents learn the summed cost of
each group that they cut off from the rest; an agent whose neighbours all collude is such a group.
"""

from rgf_mpi.core.graph import Network, shorten

# Exact vertex connectivity takes a maximum flow for each node: nodes x edges measures that work.
FLOW_BUDGET = 150_000


def exposed(network: Network, colluders: int) -> dict[int, tuple[int, ...]]:
    """The agents that have just so many neighbours, each with those: together they can take off its mask."""
    mutual = network.both_ways()
    return {rank: mutual.targets[rank] for rank in (mutual.out_degrees == colluders).nonzero()[0].tolist()}


def weak_mask_note(network: Network) -> str | None:
    to_one = exposed(network, 1)
    # Of three agents, any two learn the third's cost from the answer, whatever the graph.
    agents = to_one or (exposed(network, 2) if network.size > 3 else {})
    if not agents:
        return None
    who = "a single neighbour" if to_one else "a pair of colluding neighbours"
    return (
        f"warning: {network.name} is weak for masks: {who} can unmask agent{'s' * (len(agents) > 1)} "
        f"{shorten([str(rank) for rank in agents])}; 'rgf-mpi topology' says more"
    )


def tolerated_colluders(network: Network) -> tuple[int, int]:
    """Bounds on the vertex connectivity minus 1, equal unless the graph is too large to settle it."""
    least, most = _connectivity(network.both_ways())
    return max(least - 1, 0), max(most - 1, 0)


def _connectivity(mutual: Network) -> tuple[int, int]:
    degree = int(mutual.out_degrees.min())
    if degree <= 1 or degree == mutual.size - 1:
        return degree, degree
    # Watkins's bound for connected vertex-transitive graphs.
    least = -(-2 * (degree + 1) // 3) if mutual.offsets is not None else 2
    is_small = mutual.size * mutual.edge_count <= 2 * FLOW_BUDGET
    if mutual.offsets is not None and (least == degree or not is_small):
        return least, degree
    import networkx

    graph: networkx.Graph[int] = networkx.empty_graph(mutual.size)
    graph.add_edges_from(mutual.edges[mutual.edges[:, 0] < mutual.edges[:, 1]].tolist())
    if not networkx.is_biconnected(graph):
        least = degree = int(networkx.is_connected(graph))
    elif least < degree and is_small:
        least = degree = int(networkx.node_connectivity(graph))
    return least, degree
