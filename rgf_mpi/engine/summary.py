"""The report phase: the global cost and the consensus error along the trace, from secure sums."""

from collections.abc import Mapping
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.engine.plan import Plan
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator

NOT_REPORTED = dict.fromkeys(("x", "objective", "consensus_error", "curves"))
# Without tol: the share of the decrease that may be left at a point that counts as the optimum.
_CLOSE = 1e-6


class Answer(NamedTuple):
    x: Array
    # The global cost there, if it is known.
    cost: float | None
    # This agent's own there, which are NaN where they are not known; and whether some agent's have failed.
    outputs: Array
    has_failed: bool = False


def _spaced(points: int, wanted: int) -> "np.ndarray[Any, Any]":
    """Indices that end with the last."""
    return np.linspace(points - 1, 0, min(points, max(wanted, 1))).round().astype(int)[::-1]


def without_rounding(mean: Array, x: Array) -> Array:
    """Where the agents agree, rounding must not move their mean off the x that they have."""
    return np.where(np.abs(mean - x) <= 2 * np.spacing(np.abs(x)), x, mean)


def global_costs(
    sums: SecureSum, evaluator: Evaluator, points: Array, costs: dict[bytes, float | None]
) -> list[float | None]:
    """Return F at each point. costs has those that are known. A failed evaluation leaves a gap."""
    if others := {point.tobytes(): point for point in points if point.tobytes() not in costs}:
        own = evaluator.uncounted(np.array(list(others.values())), gaps=True)[:, 0]
        totals = sums.total(own).tolist()
        costs |= {key: None if isnan(total) else total for key, total in zip(others, totals, strict=True)}
    return [costs[point.tobytes()] for point in points]


def summarise(
    sums: SecureSum,
    agents: int,
    plan: Plan,
    evaluator: Evaluator,
    trace: Mapping[str, Any],
    most_points: int,
    answer: Answer,
) -> dict[str, Any]:
    """All agents call this together. Each evaluates only its own cost, at points that are means over all."""
    chosen = _spaced(len(trace["step"]), most_points)
    x, y = trace["x"][chosen], trace["y"][chosen]
    # Only rgf's y is a surplus that belongs in θ̄, and it starts at 0.
    has_surplus = (trace["step"][chosen] > 0) & plan.kind.surplus
    means = sums.total(np.vstack([x, (x + y)[has_surplus]])) / agents
    mean, theta = means[: len(x)], means[: len(x)].copy()
    theta[has_surplus] = means[len(x) :]
    # A run that began in format 1 has no count of its bytes.
    counted = not np.isnan(sent := trace["bytes"][chosen]).any()
    distances = np.linalg.norm(x - without_rounding(theta, x), axis=1)
    consensus, sent = sums.total(np.array([distances, np.nan_to_num(sent)]))
    if plan.project is not None:
        # θ̄ can lie outside the set, where a cost need not be defined; rounding can put the mean there.
        theta, mean = (np.array([plan.project(point) for point in points]) for points in (theta, mean))
    costs = global_costs(sums, evaluator, np.vstack([theta, mean]), {mean[-1].tobytes(): answer.cost})
    return {
        "x": plan.parameters.external(answer.x).tolist(),
        "objective": answer.cost,
        "consensus_error": float(consensus[-1]),
        "curves": {
            "step": trace["step"][chosen].tolist(),
            "evaluations": trace["evaluations"][chosen].tolist(),
            **({"bytes": (sent / agents).tolist()} if counted else {}),
            "consensus_error": consensus.tolist(),
            "cost_at_theta": costs[: len(chosen)],
            "cost_at_mean": costs[len(chosen) :],
        },
    }


def message_of(termination: Termination, summary: Mapping[str, Any], plan: Plan) -> str:
    """Return the termination's message, made to agree with what the report has found."""
    start = summary["curves"]["cost_at_mean"][0] if summary["curves"] else None
    end, optimum = summary["objective"], summary.get("optimum")
    if start is None or end is None:
        return termination.message
    # A Lipschitz cost keeps a far too long step from diverging, but not from doing harm.
    if not (plan.is_automatic or plan.has_own_parts) and end > start + 0.01 * abs(start):
        warning = "The cost is higher than at the start: unless that was near the optimum, lower step_size."
        return f"{termination.message} {warning}"
    if (
        termination.out_of_budget
        and optimum is not None
        and end - optimum <= (plan.tol or _CLOSE) * (start - optimum)
    ):
        spent = "steps" if termination.status == Status.MAX_STEPS else "budget of evaluations"
        return f"Used up the {spent}. By the reference solve, x has reached the optimum."
    return termination.message
