"""Summands for a term with variables u of its own. They reply as if u followed x at its best value.

To second order, that replaces the term's block of the Hessian by its Schur complement. Their term takes
rows (x, u), and nothing about u shows in a reply.
"""

from collections.abc import Sequence

import numpy as np

from rgf_mpi.core.term import Term, Wrapped
from rgf_mpi.core.types import Array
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


def _part(term: Term, before: Sequence[float] | Array, after: Sequence[float] | Array) -> Term:
    """In some of the variables, with the others held."""
    return Wrapped(
        term,
        lambda points, tentative: term.evaluate(
            np.array([[*before, *one, *after] for one in points]), tentative
        ),
    )


class ProfiledResiduals(Residuals):
    """Takes out of the residuals all that a change of u could explain."""

    def __init__(self, term: Term, problem: Problem, x: Array, own: Stencil) -> None:
        super().__init__(_part(term, (), own.x), problem)
        residuals, jacobian = Residuals(_part(term, x, ()), own.problem), Jacobian(own)
        answered(jacobian.spread(), residuals.reply)
        # In these coordinates JᵀJ in u is the identity.
        self.axes = jacobian.axes.T
        self._basis = self.axes @ residuals.combine(jacobian.weights)[1:]

    def own_moves(self, points: Array) -> Array:
        """Of the best u for each x, by a Gauss-Newton step."""
        return -self.term.evaluate(points, True)[:, 1:] @ self._basis.T @ self.axes

    @property
    def count(self) -> int:
        return super().count - len(self._basis)

    def combine(self, weights: Array) -> Array:
        rows = super().combine(weights)
        return rows - rows @ self._basis.T @ self._basis if len(self._basis) else rows


class ProfiledValues(Summand):
    """Evaluates at the u that earlier points predict, and takes off what a Newton step in u would gain."""

    def __init__(self, term: Term, problem: Problem, x: Array, own: Stencil) -> None:
        super().__init__(term, problem)
        self._x, self._own = x, own
        # In these coordinates the Hessian in u is the identity.
        self.axes = answered(Hessian(own).spread(), Summand(_part(term, x, ()), own.problem).reply).axes.T
        self._steps = own.shortened(_STEP * self.axes)
        self._lengths = stretch(self.axes, self._steps)
        # Moves of x, and those of the best u that go with them.
        self._moves, self._own_moves = np.empty((0, len(x))), np.empty((0, len(own.x)))

    def reply(self, request: Request) -> Array:
        return self._minimised(np.vstack([*request.batches()]))[0]

    def own_moves(self, points: Array) -> Array:
        """Of the best u for each x."""
        return self._minimised(points)[1]

    def _minimised(self, points: Array) -> tuple[Array, Array]:
        units = np.abs(self._moves).max(axis=0, initial=np.finfo(float).tiny)
        tangent = np.linalg.lstsq(self._moves / units, self._own_moves)[0] / units[:, None]
        moves, own_moves = points - self._x, (points - self._x) @ tangent
        values, gains = np.full((2, len(points)), np.inf)
        for _ in range(_MOST_STEPS):
            if (far := gains > _MOST_GAIN).any():
                values[far], gradients = self._measure(points[far], self._own.x + own_moves[far])
                gains[far] = np.vecdot(gradients, gradients) / 2
                own_moves[far] -= gradients @ self.axes
        is_near = gains <= _MOST_GAIN
        self._moves = np.vstack([self._moves, moves[is_near]])
        self._own_moves = np.vstack([self._own_moves, own_moves[is_near]])
        return np.where(is_near, values - gains, np.nan), np.where(is_near[:, None], own_moves, np.nan)

    def _measure(self, points: Array, own_points: Array) -> tuple[Array, Array]:
        """The values, and the gradients along the axes."""
        steps = [0 * self._own.x, *self._steps, *-self._steps]
        values = np.array(
            [self.term(np.hstack([points, self._own.problem.clip(own_points + one)]), True) for one in steps]
        )
        return values[0], np.subtract(*np.split(values[1:], 2)).T / (2 * self._lengths)
