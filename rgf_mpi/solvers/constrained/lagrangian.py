"""An agent's term of the augmented Lagrangian, which is what the termination test is run on.

For any multipliers, its minimum is at most the constrained one. So a feasible point at which it equals the
cost, and which minimises it, solves the problem.
"""

from collections.abc import Callable

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.differences import differentiate
from rgf_mpi.numerics.metric import inverse
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request, answered
from rgf_mpi.numerics.termination import Outcome, TerminationTest
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.model import Model, any_direction, convex
from rgf_mpi.solvers.constrained.rows import Rows


def axes(hessian: Array, scales: Array, size: float) -> Array:
    """Columns along which a function of that Hessian rises by ½. Flat ones end where it might by size."""
    values, vectors = np.linalg.eigh(convex(hessian) * np.outer(scales, scales))
    return np.asarray(scales[:, None] * vectors / np.sqrt(np.maximum(values, c.FLAT * size)))


def shortened(problem: Problem, z: Array, lower: Array, scales: Array) -> Array:
    """A short way towards a point that the test has found, which may be far outside the constraints."""
    return problem.clip(z + (lower - z) / max(np.abs((lower - z) / scales).max() / c.SHORT_STEP, 1.0))


class Lagrangian:
    def __init__(
        self,
        term: Term,
        model: Model,
        rows: Rows,
        weights: Array,
        size: float,
        evaluate: Callable[[Array, bool], Array],
    ) -> None:
        """weights are 1, the multipliers and the prices; size is the global cost's."""
        self._term, self._model, self._rows, self._evaluate = term, model, rows, evaluate
        self._weights, self._size = weights, size
        own, shared = term.constraint_rows, term.shared
        stiffness = rows.stiffness(model.values[own], weights[own], size)
        self._hessian = hessian = (
            model.hessian(weights) + (model.jacobian[own].T * stiffness) @ model.jacobian[own]
        )
        # How the local variables that are off their bounds follow x, by the model.
        scales = model.scales
        free = np.minimum(model.z - term.bounds.low, term.bounds.high - model.z) > c.ON_BOUND * scales
        free[:shared] = False
        self._axes = np.eye(len(free))[:, free] @ axes(hessian[np.ix_(free, free)], scales[free], size)
        self.follow = np.eye(len(free), shared) - self._axes @ self._axes.T @ hessian[:, :shared]
        self.reduced_hessian = self.follow.T @ hessian @ self.follow

    def value(self, outputs: Array) -> Array:
        """Without the shares, which agent 0 prices once they are summed."""
        own = self._term.constraint_rows
        return np.asarray(
            outputs[..., 0] + self._rows.augmented(outputs[..., own], self._weights[own], self._size)
        )

    def following(self, points: Array, follow: Array) -> Array:
        """The shared points, each with the local variables that suit it."""
        z, shared = self._model.z, self._term.shared
        joint = z + (points - z[:shared]) @ follow.T
        joint[:, :shared] = points
        return self._term.bounds.nearest(joint)

    def _priced(self, outputs: Array) -> Array:
        shares = self._term.share_rows
        return np.asarray(
            self.value(outputs) + (outputs[..., shares] - self._model.values[shares]) @ self._weights[shares]
        )

    def corrected(self, follow: Array, moves: Array, level: float) -> tuple[Array, Array]:
        """Measure where u is best after each move of x. In a narrow valley, the model's follow climbs a wall.

        Return the new follow; and for each move, the rise along the old one and the part due to the wall.
        """
        model, steps = self._model, self._axes * (2 * level) ** 0.5
        points = self.following(model.z[: len(moves)] + moves.T, follow)
        values = self._priced(self._evaluate(points, True))
        noise = np.abs(self._weights) @ model.errors + ROUNDING * level
        newton, gains = np.zeros_like(points), np.full(len(points), noise)
        for j, point in enumerate(points if steps.size else []):
            asking = differentiate(model.problem, point, values[j], steps, central=True)
            found = answered(asking, lambda request: self._priced(self._evaluate(request.points, True)))
            slopes = found.gradient @ found.steps
            lengths = slopes / np.maximum(found.curvatures, np.abs(slopes) / FAR + noise)
            newton[j], gains[j] = -found.steps @ lengths, gains[j] + slopes @ lengths / 2
        follow = follow + np.nan_to_num(newton).T @ inverse(moves)
        return follow, np.array([values - self._priced(model.values), gains])

    def test_local(self, decrease: float, tol: float | None) -> Outcome:
        """Run the termination test on the local variables alone, at the given x and prices."""
        term, model = self._term, self._model
        own = slice(term.shared, None)
        x, u = np.split(model.z, [term.shared])

        def values(request: Request) -> Array:
            points = np.vstack([*request.batches()])
            return self._priced(self._evaluate(np.hstack([np.tile(x, (len(points), 1)), points]), True))

        problem = Problem(
            u, term.bounds.low[own], term.bounds.high[own], tol=tol, names=("a local variable",) * len(u)
        )
        problem = problem._replace(typical=model.scales[own])
        metric = axes(self._hessian[own, own], model.scales[own], self._size)
        value, error = float(self._priced(model.values)), float(np.abs(self._weights) @ model.errors)
        is_fit = len(model.values) > term.functions
        return answered(tested(problem, value, error, decrease, metric, is_fit), values)

    def is_smooth(self, goal: float) -> bool:
        """At a kink, a point can be best in x and best in u, and yet improve if both move together.

        A smooth function leaves its tangent with the square of the step, and a kinked one with the step.
        """
        long, short, weights = c.SMOOTH_STEP, c.SMOOTH_STEP**2, np.abs(self._weights)
        offsets = np.outer(
            [long, -long, short, -short], any_direction(len(self._model.z)) * self._model.scales
        )
        misses = np.abs(self._model.misses(offsets)) @ weights
        noise = max(goal, SIGNIFICANT * weights @ self._model.errors)
        return bool(misses[2:].sum() <= (short / long) ** (3 / 2) * misses[:2].sum() + noise)


def tested(
    problem: Problem, value: float, error: float, decrease: float, metric: Array, is_fit: bool
) -> Asking[Outcome]:
    """Run the termination test at x0. error is that of the value there, and tol is a part of decrease."""
    test = TerminationTest(problem._replace(learned={"axes": metric}))
    test.noise.floor, test.is_local = error / SIGNIFICANT, is_fit
    outcome = yield from test.run(problem.x0, value, value + decrease, metric, problem.tol, trusted=is_fit)
    # What the test says is true of the point at which it ends, and that need not be feasible.
    unmoved = max(test.goal(value, value + decrease, problem.tol), SIGNIFICANT * test.noise.at(value))
    if not (decrease := value - outcome.value) <= unmoved:
        return outcome._replace(termination=None)
    return outcome._replace(error=outcome.error + max(decrease, 0.0))
