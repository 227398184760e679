"""All that can be said of a graph without running on it."""

import math
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, Ranks
from rgf_mpi.graphs.epsilon import Stability, parse_epsilon, spectrum_of
from rgf_mpi.graphs.paths import diameter, largest_component_ranks, why_not_strongly_connected
from rgf_mpi.graphs.privacy import exposed, tolerated_colluders
from rgf_mpi.graphs.weights import Mixing

MIXED = 1e-3


def graph_figures(network: Network, epsilon: float | str = "auto") -> dict[str, Any]:
    """The figures, ready for JSON. "refusal" says why a run could not start; some are then left out."""
    given_epsilon = parse_epsilon(epsilon)
    refusal = why_not_strongly_connected(network)
    figures: dict[str, Any] = {
        "name": network.name,
        "nodes": network.size,
        "edges": network.edge_count,
        "labels": network.labels,
        "cycle": [{"name": phase.name, "edges": phase.edge_count} for phase in network.phases],
        "notes": network.notes,
        "in_degree": _spread(network.in_degrees),
        "out_degree": _spread(network.out_degrees),
        "strongly_connected": refusal is None,
        "largest_component": network.size if refusal is None else len(largest_component_ranks(network)),
        "refusal": refusal,
    }
    if refusal is not None:
        return figures
    figures["diameter"], figures["diameter_is_exact"] = diameter(network)
    figures["balanced"] = all(
        one.offsets is not None or Mixing.uniform(one).balanced for one in network.phases or [network]
    )
    figures["colluders_at_least"], figures["colluders_at_most"] = tolerated_colluders(network)
    for count, key in enumerate(("exposed_to_one", "exposed_to_pair"), 1):
        figures[key] = [
            {"agent": rank, "neighbours": [*near]} for rank, near in exposed(network, count).items()
        ]
    try:
        return figures | _spectral_figures(network, given_epsilon)
    except InputError as error:
        return figures | {"refusal": str(error)}


def _spread(degrees: Ranks) -> dict[str, float]:
    return {"min": int(degrees.min()), "mean": float(degrees.mean()), "max": int(degrees.max())}


def _spectral_figures(network: Network, given_epsilon: float | None) -> dict[str, Any]:
    stability = Stability(network.name, spectrum_of(network))
    automatic = stability.automatic
    epsilon = given_epsilon or automatic
    refusal = stability.why_unstable(epsilon)
    gap = None if refusal else stability.gap(epsilon)
    return {
        "mixing_gap": stability.mixing_gap,
        "largest_stable_epsilon": stability.largest_stable,
        "automatic_epsilon": automatic,
        "epsilon": epsilon,
        "gap": gap,
        "steps_to_mix": None if gap is None else _steps_to_mix(gap),
        # At ε = 0 the eigenvalues of W are those of W_r and W_c, so 1 − |λ₃| is the mixing gap.
        "log10_paper_epsilon": network.size * math.log10(stability.mixing_gap / (20 + 8 * network.size)),
        "refusal": refusal,
    }


def _steps_to_mix(gap: float) -> int:
    return 1 if gap >= 1 else math.ceil(math.log(MIXED) / math.log1p(-max(gap, 1e-300)))
