"""Rank 0's work before the first step: check the graph, choose ε, and cut out each agent's part."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network
from rgf_mpi.graphs.epsilon import Stability, parse_epsilon, spectrum_of
from rgf_mpi.graphs.load import load_network
from rgf_mpi.graphs.neighbourhood import Neighbourhood, Phase
from rgf_mpi.graphs.paths import diameter, shortest_path_tree, why_not_strongly_connected
from rgf_mpi.graphs.privacy import weak_mask_note
from rgf_mpi.graphs.weights import Mixing

MOST_DESCRIBED_EDGES = 200_000
# The bias of an unbalanced graph fades like exp(−gap · steps): this many time constants leave 5%.
TIME_CONSTANTS_NEEDED = 3


class NetworkPlan(NamedTuple):
    neighbourhoods: list[Neighbourhood]
    # One-line remarks and warnings for rank 0 to print.
    notes: list[str]
    # Ready for JSON; "edges" is None when there are too many to store.
    description: dict[str, Any]


def plan_network(
    topology: object,
    size: int,
    *,
    epsilon: float | str = "auto",
    weights: Any = None,
    undirected: bool = False,
    largest_component: bool = False,
    seed: int | None = None,
    steps: int | None = None,
    uses_epsilon: bool = True,
    has_surplus: bool = True,
    masked: bool = False,
    loss: float = 0.0,
    delay: int = 0,
    gain: float = 1.0,
) -> NetworkPlan:
    """Plan a run of `size` agents on a named graph, a graph file or a networkx graph, or raise InputError."""
    given_epsilon = parse_epsilon(epsilon)
    network = load_network(
        topology, size, undirected=undirected, largest_component=largest_component, seed=seed
    )
    if cause := why_not_strongly_connected(network) or _why_wrong_size(network, size):
        raise InputError(cause)
    if network.phases and not (weights is None or isinstance(weights, str)):
        raise InputError("weights are for one graph, and a cycle has several. Leave weights out.")
    graphs, notes = network.phases or [network], list(network.notes)
    mixings = [Mixing.of(one, weights) for one in graphs]
    balanced = all(mixing.balanced for mixing in mixings)

    chosen = gap = mixing_gap = 0.0
    if uses_epsilon:
        stability = Stability(network.name, spectrum_of(network, () if weights is None else mixings))
        # Mixing by a share γ of W − I is as stable at γε as full mixing is at ε.
        share = gain * stability.share_under_delay(mixings, delay)
        chosen = given_epsilon or stability.automatic * share
        if cause := stability.why_unstable(chosen):
            raise InputError(cause)
        # Mixing slows down about as the mean age of a neighbour's value grows.
        freshness = 1 / (1 / (1 - loss) + delay / 2)
        gap, mixing_gap = stability.gap(chosen) * freshness, stability.mixing_gap * gain * freshness
        if has_surplus:
            notes += _warnings(stability, given_epsilon, share, gap, None if balanced else steps)
    if masked and (note := weak_mask_note(network)):
        notes.append(note)

    neighbourhoods = _neighbourhoods(network, mixings, balanced, chosen, gap, mixing_gap)
    description = {
        "name": network.name,
        "nodes": network.size,
        "edges": network.edges.tolist() if network.edge_count <= MOST_DESCRIBED_EDGES else None,
        "labels": network.labels,
        "period": len(graphs),
        "diameter": neighbourhoods[0].diameter,
        "balanced": balanced,
        "gap": gap,
        "mixing_gap": mixing_gap,
    }
    return NetworkPlan(neighbourhoods, notes, description)


def _neighbourhoods(
    network: Network, mixings: list[Mixing], balanced: bool, epsilon: float, gap: float, mixing_gap: float
) -> list[Neighbourhood]:
    longest_path, digest = diameter(network).steps, " ".join(mixing.digest() for mixing in mixings)
    phases = [map(Phase, one.network.sources, one.network.targets, one.by_agent()) for one in mixings]
    pull, push = shortest_path_tree(network.targets), shortest_path_tree(network.sources)
    return [
        Neighbourhood(
            rank=rank,
            size=network.size,
            sources=network.sources[rank],
            targets=network.targets[rank],
            phases=own_phases,
            balanced=balanced,
            epsilon=epsilon,
            gap=gap,
            mixing_gap=mixing_gap,
            diameter=longest_path,
            pull_from=pull.parents[rank],
            push_to=push.parents[rank],
            pulled_by=tuple(child for child in network.targets[rank] if pull.parents[child] == rank),
            pushed_by=tuple(child for child in network.sources[rank] if push.parents[child] == rank),
            pull_depth=pull.depth,
            push_depth=push.depth,
            digest=digest,
        )
        for rank, own_phases in enumerate(zip(*phases, strict=True))
    ]


def _why_wrong_size(network: Network, size: int) -> str | None:
    if network.size == size:
        return None
    return (
        f"{network.name} has {network.size} node{'s' * (network.size != 1)}, but the job has {size} "
        f"rank{'s' * (size != 1)}. Run {network.size} agents (mpiexec -n {network.size}), "
        "or choose another graph."
    )


def _warnings(
    stability: Stability, given: float | None, share: float, gap: float, steps: int | None
) -> Iterator[str]:
    """share is that of the usual ε which the links allow. steps are those in which a bias must fade."""
    automatic = stability.automatic * share
    if given and share < 1 and given > share * stability.largest_stable:
        yield (
            f"warning: epsilon = {given:g} may be unstable where messages are late or thinned out; "
            f"'auto' chooses {automatic:.2g}."
        )
    if steps is not None and gap * steps < TIME_CONSTANTS_NEEDED:
        yield _bias_warning(given or automatic, gap, steps, automatic)


def _bias_warning(epsilon: float, gap: float, steps: int, automatic: float) -> str:
    needed = TIME_CONSTANTS_NEEDED / max(gap, 1e-300)
    if epsilon < automatic / 2:
        cause, cure = f"epsilon = {epsilon:g} is too small", f"use {automatic:g}"
    else:
        cause, cure = f"mixing at epsilon = {epsilon:g} is too slow", "add edges"
    return (
        f"warning: {cause} for {steps:,} steps on this unbalanced graph: the surplus returns too late, "
        "and given steps may settle on the minimiser of a wrongly weighted sum; "
        f"{cure}, or run about {needed:.2g} steps"
    )
