"""The points of a round, and what one agent's values there say of its cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.numerics.constants import ROUNDING, TINY
from rgf_mpi.numerics.differences import central_differences, central_lengths, parabolas, room_along, stencil
from rgf_mpi.numerics.metric import Axes
from rgf_mpi.numerics.noise import last_digit
from rgf_mpi.numerics.poll import column
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request


class Probed(NamedTuple):
    value: float
    gradient: Array
    # The second difference along each axis.
    curvatures: Array
    # A sample of the variance of random noise, NaN for none; and the size of a value's rounding.
    variance: float
    rounding: float


def _share_near(problem: Problem, x: Array, axis: Array) -> float:
    """The share of an axis whose ends are hardly outside the feasible set, where a cost may be undefined."""
    ends = problem.clip(np.array([x + axis, x - axis]))
    outside = max(np.abs(problem.nearest(end) - end).max() for end in ends)
    return float(min(c.STRAY * np.abs(ends).max() / max(outside, TINY), 1.0))


class Stencil(Axes):
    """x twice, and both ends of each axis. Where a bound leaves room for one end, the other is half way."""

    def __init__(self, problem: Problem, x: Array, axes: Array, may_stray: bool) -> None:
        """may_stray lets probes leave a projection's set by their whole length, as noise needs."""
        super().__init__(stencil(problem, x, axes))
        if problem.project and not may_stray:
            moving = np.flatnonzero(self.moving).tolist()
            shares = [_share_near(problem, x, column(self.columns, i)) for i in moving]
            super().__init__(stencil(problem, x, self.scaled(np.array(shares))))
        self._problem = problem
        # The multiples of each axis that the bounds allow, ahead and behind.
        self.room = room_along(problem, x, self.columns)[:, self.moving]
        self._lengths = central_lengths(self.room)
        self._other, self.evaluations = self._lengths[1], 2 + self._lengths.size
        # Where a value has variance 1: the effects of the two ends, and of the two values at x.
        near, far = np.array([[1, 0, -0.5, -0.5], [0, 1, -0.5, -0.5]])[..., None]
        self.slope_variances, self.curvature_variances = np.square(parabolas(near, far, self._other)).sum(
            axis=1
        )

    def _ends(self, x: Array) -> Array:
        """The ahead and the other ends: as rows of points, or for a diagonal as one row each."""
        others = self.scaled(self._other)
        return self._problem.clip(x + np.array([self.columns.T, others.T]))

    def evaluate(self, cost: Callable[[Array, bool], Array], x: Array, is_start: bool) -> Array:
        """Only the start is known to be no overflow."""
        ends = self._ends(x)
        batches = Request(x[None], ends).batches() if ends.ndim == 2 else [np.vstack([x, *ends])]
        return np.concatenate([cost(x[None].copy(), not is_start), *(cost(batch, True) for batch in batches)])

    def size(self, values: Array) -> float:
        """Of the value at x, or of the change along the gentlest axis if that is more."""
        changes = np.abs(values[2:] - values[0]).reshape(2, -1).max(axis=0)
        gentlest = min(changes[changes > 0], default=0.0)
        return float(np.fmax(abs(values[0]), gentlest)) or np.inf

    def differences(
        self, x: Array, values: Array, last_gradient: Array, largest: float, fills: bool
    ) -> Probed | None:
        """Return None where too many points have failed.

        No rise counts as farther than largest from what the last gradient predicts. A failure counts as an
        overflow, unless fills asks for what is known to stand in.
        """
        centres, ends, other = values[:2], values[2:].reshape(2, -1), self._other
        # Where both ends of an axis work, so would x.
        known = centres if np.isfinite(centres).any() else (ends[1] - other * ends[0]) / (1 - other)
        if not np.isfinite(known).any() or len(values) != self.evaluations:
            return None
        value, expected = float(np.nanmean(known)), self._lengths * self.slopes(last_gradient)
        rises = ends - value
        if fills and np.isnan(rises).any():
            # An axis that has lost an end is taken to be straight. One that has lost both keeps its slope.
            slopes = np.fmax(*(rises / self._lengths))
            straight = np.where(np.isnan(slopes), expected, self._lengths * slopes)
            rises = np.where(np.isnan(rises), straight, rises)
        overflow = min(largest, c.SATURATION * np.fmax.reduce(np.abs(rises), None, initial=1.0))
        rises = np.clip(np.where(np.isnan(rises), overflow, rises), expected - largest, expected + largest)

        moves = np.moveaxis(self._ends(x) - x, 1, -1)
        if Axes(np.abs(moves).max(axis=0)).count != self.count:
            return None
        # A variable that does not move has no multiple, and gets no slope.
        gradient, curvatures = central_differences(
            moves, np.array([*map(self.spread, rises)]), self.spread(other)
        )
        rounding = np.spacing(abs(value)) + ROUNDING * np.abs(gradient) @ np.abs(x) + last_digit(values) / 3
        if not np.isfinite(gradient).all():
            return None
        return Probed(value, gradient, curvatures[self.moving], (centres[0] - centres[1]) ** 2 / 2, rounding)
