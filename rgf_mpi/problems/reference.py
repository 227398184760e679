"""F* of a smooth built-in problem: SciPy on rank 0, which sees only padded sums over all agents."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rgf_mpi.arrays import Array, Projection
from rgf_mpi.constraints import Ball, Box
from rgf_mpi.evaluator import Evaluator
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.pads import PaddedSums
from rgf_mpi.problems.problem import Derivatives

_MOST_VARIABLES = 2000
_MOST_NEWTON_VARIABLES = 60
Totals = Callable[[Array], tuple[float, Array, Array]]


def reference_optimum(
    team: Team,
    sums: PaddedSums,
    evaluator: Evaluator,
    derivatives: Derivatives,
    start: Array,
    project: Projection | None,
) -> float | None:
    """All agents call this together. Rank 0 gets F*, or None where the solve cannot vouch for it."""
    dim = len(start)
    newton = project is None and dim <= _MOST_NEWTON_VARIABLES
    if dim > (_MOST_VARIABLES // 10 if isinstance(project, Ball) else _MOST_VARIABLES):
        return None

    def totals(x: Array) -> tuple[float, Array, Array]:
        gradient, hessian = derivatives(x, newton)
        total = sums.exact(np.concatenate([evaluator.unmasked(np.array([x])), gradient, hessian.ravel()]))
        return float(total[0]), total[1 : dim + 1], total[dim + 1 :].reshape(hessian.shape)

    if team.rank != 0:
        point: Array | None = team.broadcast(None)
        while point is not None:
            totals(point)
            point = team.broadcast(None)
        return None
    optimum = _solve(lambda x: totals(team.broadcast(x)), start, project, newton)
    team.broadcast(None)
    return optimum


def _solve(totals: Totals, start: Array, project: Projection | None, newton: bool) -> float | None:
    from scipy import optimize

    answers = {start.tobytes(): totals(start)}
    first_value, _, hessian = answers[start.tobytes()]
    unit = abs(first_value) or 1.0
    diagonal = np.diag(hessian) if newton else hessian
    scale = np.sqrt(unit / np.where(diagonal > 0, diagonal, unit))

    def at(u: Array) -> tuple[float, Array, Array]:
        """In the variables u = (x − start) / scale. SciPy asks for each derivative on its own."""
        x = start + u * scale
        if x.tobytes() not in answers:
            answers.clear()
            answers[x.tobytes()] = totals(x)
        value, gradient, hessian = answers[x.tobytes()]
        return (
            value / unit,
            gradient * scale / unit,
            hessian * np.outer(scale, scale) / unit if newton else hessian,
        )

    method: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": 1e-16, "gtol": 1e-9, "maxiter": 500}}
    if newton:
        options = {"gtol": 1e-8, "maxiter": 100}
        method = {"method": "trust-exact", "hess": lambda u: at(u)[2], "options": options}
    elif isinstance(project, Box):
        method["bounds"] = optimize.Bounds((project.lower - start) / scale, (project.upper - start) / scale)
    elif isinstance(project, Ball):
        offset, stretch = (start - project.center) / project.radius, scale / project.radius
        inside = {
            "type": "ineq",
            "fun": lambda u: 1 - np.sum((offset + u * stretch) ** 2),
            "jac": lambda u: -2 * (offset + u * stretch) * stretch,
        }
        method = {"method": "SLSQP", "constraints": inside, "options": {"ftol": 1e-14, "maxiter": 500}}
    method["jac"] = lambda u: at(u)[1]

    def objective(u: Any) -> float:
        return at(u)[0]

    found = optimize.minimize(objective, np.zeros(len(start)), **method)

    x = start + found.x * scale
    value, gradient, _ = at(found.x)
    if isinstance(project, Box):
        gradient = (x - project(x - gradient * scale)) / scale
    elif isinstance(project, Ball):
        distance, normal = np.linalg.norm(x - project.center), (x - project.center) * scale
        if distance > project.radius * (1 + 1e-9):
            return None
        if distance > project.radius * (1 - 1e-9):
            gradient = gradient - min(0.0, float(gradient @ normal)) / (normal @ normal) * normal
    # The gradient's square is of the order of the error that is left.
    return value * unit if gradient @ gradient <= 1e-11 * max(abs(value), 1e-6) else None
