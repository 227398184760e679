"""The reference solve: F* of a smooth built-in problem, from secure sums of all agents' exact derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rgf_mpi.core.sets import Ball, Box
from rgf_mpi.core.types import Array, Projection
from rgf_mpi.engine import collective
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.requests import Request
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.problem import Derivatives

_MOST_VARIABLES, _MOST_IN_A_BALL, _MOST_FOR_NEWTON = 2000, 200, 60
_NEWTON_ROUNDS = 100
# At x: F, its gradient, and its Hessian or that matrix's diagonal.
Totals = Callable[[Array], tuple[float, Array, Array]]


def reference_optimum(
    team: Team,
    sums: SecureSum,
    evaluator: Evaluator,
    derivatives: Derivatives,
    start: Array,
    project: Projection | None,
) -> float | None:
    """All agents call this together. Return F*, or None where the solve cannot vouch for it."""
    dim = len(start)
    if not isinstance(project, Box | Ball | None) or dim > (
        _MOST_IN_A_BALL if isinstance(project, Ball) else _MOST_VARIABLES
    ):
        return None
    newton = project is None and dim <= _MOST_FOR_NEWTON

    def add_up(request: Request) -> Array:
        gradient, hessian = derivatives(request.point(0), newton)
        values = evaluator.uncounted(request.points)
        return sums.total(np.concatenate([values[:, 0], gradient, hessian.ravel()]))

    def solve(ask: collective.AddUp) -> float | None:
        def totals(x: Array) -> tuple[float, Array, Array]:
            (value,), gradient, hessian = np.split(ask(Request(x[None], x[None][:0])), [1, dim + 1])
            return float(value), gradient, hessian.reshape(dim, dim) if newton else hessian

        return _newton(totals, start) if newton else _with_scipy(totals, start, project)

    # Newton's method branches on sums alone, so all ranks can run it and spare the broadcasts.
    return solve(add_up) if newton else collective.run(team, solve, add_up)


def _scale(value: float, curvatures: Array) -> tuple[float, Array]:
    """Return a unit of cost, and the lengths over which each variable's curvature amounts to it."""
    unit = abs(value) or 1.0
    return unit, np.sqrt(unit / np.where(curvatures > 0, curvatures, unit))


def _newton(totals: Totals, x: Array) -> float | None:
    """Spares a short job SciPy's import."""
    value, gradient, hessian = totals(x)
    if value > (at_zero := totals(0 * x))[0]:
        x, (value, gradient, hessian) = 0 * x, at_zero
    noise, length = 1e-13 * max(abs(value), 1e-9 * abs(at_zero[0])), 1.0
    for _ in range(_NEWTON_ROUNDS):
        unit, scale = _scale(value, np.diag(hessian))
        # The small ridge keeps a singular Hessian solvable.
        ridged = hessian * np.outer(scale, scale) + 1e-13 * unit * np.eye(len(x))
        step = -scale * np.linalg.solve(ridged, gradient * scale)
        if abs(gradient @ step) <= noise:
            return value
        trial = totals(x + length * step)
        if length == 1 and abs(trial[0] - value) <= noise:
            # Where the Hessian is singular, a gradient can be left that no Newton step follows.
            return trial[0] if np.sum((trial[1] * scale) ** 2) <= 1e-10 * max(value**2, 1e-20) else None
        if trial[0] < value:
            x, (value, gradient, hessian), length = x + length * step, trial, 1.0
        else:
            length /= 4
    return None


def _with_scipy(totals: Totals, start: Array, project: Projection | None) -> float | None:
    from scipy import optimize

    first_value, _, curvatures = totals(start)
    unit, scale = _scale(first_value, curvatures)

    def scaled(u: Any) -> tuple[float, Array]:
        value, gradient, _ = totals(start + u * scale)
        return value / unit, gradient * scale / unit

    method: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": 1e-16, "gtol": 1e-9, "maxiter": 500}}
    if isinstance(project, Box):
        method["bounds"] = optimize.Bounds((project.lower - start) / scale, (project.upper - start) / scale)
    elif isinstance(project, Ball):
        offset, ratio = (start - project.center) / project.radius, scale / project.radius
        inside = {
            "type": "ineq",
            "fun": lambda u: 1 - np.sum((offset + u * ratio) ** 2),
            "jac": lambda u: -2 * (offset + u * ratio) * ratio,
        }
        method = {"method": "SLSQP", "constraints": inside, "options": {"ftol": 1e-14, "maxiter": 500}}
    solve: Callable[..., Any] = optimize.minimize
    found = solve(scaled, np.zeros(len(start)), jac=True, **method).x

    x, (value, gradient) = start + found * scale, scaled(found)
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
