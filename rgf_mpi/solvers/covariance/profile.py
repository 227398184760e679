"""Summands for a term with variables u of its own. They reply as if u followed x at its best value.

To second order, that replaces the term's block of the Hessian by its Schur complement. Their gate takes
rows (x, u), and nothing about u shows in a reply.
"""

from collections.abc import Sequence

import numpy as np

from rgf_mpi.core.types import Array, Gate
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request, answered
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance.hessian import Hessian
from rgf_mpi.solvers.covariance.jacobian import Jacobian
from rgf_mpi.solvers.covariance.stencil import Stencil, stretch
from rgf_mpi.solvers.residuals import Residuals

# In standard errors: short enough for a parabola, and long enough to stand out of noise.
_STEP = 0.05
# A Newton step that gains more than this in the log-likelihood is too long to be accurate.
_MOST_GAIN, _MOST_STEPS = 1e-4, 10


class _Part(Gate):
    """A gate to some of the variables, with the others held."""

    def __init__(self, cost: Gate, before: Sequence[float] | Array, after: Sequence[float] | Array) -> None:
        self._cost, self._before, self._after = cost, before, after
        self.count = 0

    def _whole(self, points: Array) -> Array:
        self.count += len(points)
        return np.array([[*self._before, *point, *self._after] for point in points])

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        return self._cost(self._whole(points), tentative)

    def outputs(self, points: Array, tentative: bool = False) -> Array:
        return self._cost.outputs(self._whole(points), tentative)


class ProfiledResiduals(Residuals):
    """Takes out of the residuals all that a change of u could explain."""

    def __init__(self, cost: Gate, problem: Problem, x: Array, own: Stencil) -> None:
        super().__init__(_Part(cost, (), own.x), problem)
        residuals, jacobian = Residuals(_Part(cost, x, ()), own.problem), Jacobian(own)
        answered(jacobian.spread(), residuals.reply)
        self._basis = jacobian.axes.T @ residuals.combine(jacobian.weights)[1:]

    @property
    def count(self) -> int:
        return super().count - len(self._basis)

    def combine(self, weights: Array) -> Array:
        rows = super().combine(weights)
        return rows - rows @ self._basis.T @ self._basis if len(self._basis) else rows


class ProfiledValues(Summand):
    """Evaluates at the u that earlier points predict, and takes off what a Newton step in u would gain."""

    def __init__(self, cost: Gate, problem: Problem, x: Array, own: Stencil) -> None:
        super().__init__(cost, problem)
        self._x, self._own = x, own
        # In these coordinates the Hessian in u is the identity.
        self._axes = answered(Hessian(own).spread(), Summand(_Part(cost, x, ()), own.problem).reply).axes.T
        self._steps = own.shortened(_STEP * self._axes)
        self._lengths = stretch(self._axes, self._steps)
        # Moves of x, and those of the best u that go with them.
        self._moves, self._own_moves = np.empty((0, len(x))), np.empty((0, len(own.x)))

    def reply(self, request: Request) -> Array:
        points = np.vstack([*request.batches()])
        units = np.abs(self._moves).max(axis=0, initial=np.finfo(float).tiny)
        tangent = np.linalg.lstsq(self._moves / units, self._own_moves)[0] / units[:, None]
        moves, own_moves = points - self._x, (points - self._x) @ tangent
        values, gains = np.full((2, len(points)), np.inf)
        for _ in range(_MOST_STEPS):
            if (far := gains > _MOST_GAIN).any():
                values[far], gradients = self._measure(points[far], self._own.x + own_moves[far])
                gains[far] = np.vecdot(gradients, gradients) / 2
                own_moves[far] -= gradients @ self._axes
        is_near = gains <= _MOST_GAIN
        self._moves = np.vstack([self._moves, moves[is_near]])
        self._own_moves = np.vstack([self._own_moves, own_moves[is_near]])
        return np.where(is_near, values - gains, np.nan)

    def _measure(self, points: Array, own_points: Array) -> tuple[Array, Array]:
        """The values, and the gradients along the axes."""
        steps = [0 * self._own.x, *self._steps, *-self._steps]
        values = np.array(
            [self.cost(np.hstack([points, self._own.problem.clip(own_points + one)]), True) for one in steps]
        )
        return values[0], np.subtract(*np.split(values[1:], 2)).T / (2 * self._lengths)
