"""A term with variables u of its own, as if they followed x at their best values.

To second order, that replaces the term's block of the Hessian by its Schur complement.
"""

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import MOST_TRIES, TINY
from rgf_mpi.solvers.covariance.axes import Spread
from rgf_mpi.solvers.covariance.stencil import Stencil

# A Newton step that is longer than this share of a difference is not accurate, and is followed by another.
_LONGEST_STEP = 0.3


class Profile:
    """Evaluates at the u that earlier points predict, and corrects the outputs by a Newton step in u."""

    def __init__(
        self, term: Term, joint: Stencil, follow: Array, own: Spread, outputs: Array, of_residuals: bool
    ) -> None:
        """term has only a cost and any residuals. follow makes a move of z keep its constraints."""
        self._term, self._joint, self._follow, self._outputs = term, joint, follow, outputs
        self._axes, self._length = np.vstack([own.axes, own.loose[own.is_rough]]), own.length
        self._inverse = np.linalg.pinv(self._axes / joint.size) / joint.size[:, None]
        self._margin = np.abs(joint.placed(own.length * self._axes)[1]).max(axis=0, initial=0.0)
        self._basis = None
        if of_residuals and len(self._axes):
            self._basis = joint.slopes(term.evaluate, outputs, self._axes, own.length)[:, 1:]
        # Moves of x, and those of the best z that go with them beyond what the constraints ask for.
        self._moves, self._own_moves = np.empty((0, term.shared)), np.empty((0, len(joint.x)))
        # The best z at the answer's x.
        self.best = joint.x
        (self.best,) = self(joint.x[None, : term.shared])[1]
        self._moves, self._own_moves = self._moves[:0], self._own_moves[:0]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """For each x, the outputs and the best z. That may lie beyond a bound, where nothing is evaluated."""
        joint, dim = self._joint, self._term.shared
        moves = points - joint.x[:dim]
        units = np.abs(self._moves).max(axis=0, initial=TINY)
        tangent = np.linalg.lstsq(self._moves / units, self._own_moves)[0] / units[:, None]
        start = self.best + moves @ self._follow[:dim]
        start[:, :dim] = points
        best, rows = start + moves @ tangent, np.full((len(points), len(self._outputs)), np.nan)
        is_far = np.isfinite(best.sum(axis=1))
        for _ in range(MOST_TRIES):
            if is_far.any():
                centres = self._inside(best[is_far])
                rows[is_far], steps = self._corrected(centres)
                best[is_far] = centres + steps @ self._axes
                left = np.abs((self._inside(best[is_far]) - centres) @ self._inverse)
                is_far[is_far] = left.max(axis=1, initial=0.0) > _LONGEST_STEP * self._length
        works = ~is_far & np.isfinite(rows[:, 0])
        rows[~works], best[~works] = np.nan, np.nan
        self._moves = np.vstack([self._moves, moves[works]])
        self._own_moves = np.vstack([self._own_moves, (best - start)[works]])
        return rows, best

    def _inside(self, points: Array) -> Array:
        """With room for the differences in u."""
        problem, margin = self._joint.problem, self._margin
        shifts = np.clip(points, problem.lower + margin, problem.upper - margin) - points
        return np.asarray(points + shifts[:, self._term.shared :] @ self._follow[self._term.shared :])

    def _evaluate(self, points: Array) -> Array:
        """A u that follows a constraint may have left its bounds. That is a failure."""
        inside = self._joint.problem.clip(points)
        has_left = np.abs(inside - points) > np.spacing(self._joint.size)
        return np.where(has_left.any(axis=1, keepdims=True), np.nan, self._term.evaluate(inside, True))

    def _corrected(self, centres: Array) -> tuple[Array, Array]:
        """The outputs after a Newton step, and that step along the axes."""
        rows = self._evaluate(centres)
        if self._basis is not None:
            steps = (self._outputs[1:] - rows[:, 1:]) @ self._basis.T
            rows[:, 1:] += steps @ self._basis
            rows[:, 0] = np.vecdot(rows[:, 1:], rows[:, 1:])
            return rows, steps
        steps = np.zeros((len(centres), len(self._axes)))
        for j in np.flatnonzero(np.isfinite(rows[:, 0])) if len(self._axes) else ():
            slopes = self._joint.at(centres[j]).slopes(self._evaluate, rows[j], self._axes, self._length)
            steps[j] = -slopes[:, 0] / 2
        rows[:, 0] -= np.vecdot(steps, steps)
        return rows, steps
