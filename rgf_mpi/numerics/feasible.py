"""The feasible set as bounds and half-spaces, and the best step within it."""

from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DENSE_LIMIT, ORDER, PRECISION, ROUNDING, TINY
from rgf_mpi.numerics.metric import LimitedMemory, inverse
from rgf_mpi.numerics.problem import Problem

_MOST_HALF_SPACES = 150
# Lawson and Hanson's limit on their iterations.
_ENTRIES_A_COLUMN = 3
# A projection may move a feasible point by this share of its size.
_SLACK = 100 * ROUNDING


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """Lawson and Hanson's method (Solving Least Squares Problems, chapter 23), for unit columns."""
    weights, used = np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1], bool)
    for _ in range(_ENTRIES_A_COLUMN * len(weights)):
        pull = np.where(used, 0.0, (target - matrix @ weights) @ matrix)
        if not pull[entering := pull.argmax()] > ORDER * ROUNDING:
            break
        used[entering] = True
        while True:
            trial = np.zeros_like(weights)
            trial[used] = np.linalg.lstsq(matrix[:, used], target)[0]
            if not (leaving := used & (trial <= 0)).any():
                break
            shares = np.where(leaving, weights / np.maximum(weights - trial, TINY), np.inf)
            weights += shares.min() * (trial - weights)
            used[shares.argmin()] = False
        weights = trial
        if not used[entering]:
            break
    return weights


def nearest_within(point: Array, normals: Array, room: Array) -> Array:
    """Return the nearest z with normals · z ≤ room, where room ≥ 0: least-distance programming (ibid.)."""
    lengths, size = np.linalg.norm(normals, axis=1), float(np.linalg.norm(point))
    # The answer is no longer than the point, so farther planes cannot matter.
    near = room < lengths * size
    normals, room = normals[near] / lengths[near, None], room[near] / lengths[near]
    if not ((excess := normals @ point - room) > 0).any():
        return point
    matrix = np.vstack([-normals.T, excess / size])
    matrix /= np.linalg.norm(matrix, axis=0)
    target = np.eye(1, len(matrix), len(point))[0]
    active = nonnegative_least_squares(matrix, target) > 0
    # Projecting twice on the active planes leaves rounding of the answer's size, and not of the point's.
    for _ in range(2):
        point = point - np.linalg.lstsq(normals[active], normals[active] @ point - room[active])[0]
    return point


class FeasibleSet(Stored):
    """A projection's set is known by the half-spaces that projected points reveal, at no cost in evaluations.

    A half-space whose normal is a coordinate axis becomes a bound, so a box is the same however it is given.
    """

    SCHEMA: ClassVar = {key: key for key in ("lower", "upper", "normals", "touching")}

    def __init__(self, problem: Problem) -> None:
        self._given = problem
        self.lower, self.upper, self.typical = problem.lower, problem.upper, problem.typical
        self.normals = self.touching = np.empty((0, len(problem.x0)))
        if problem.project is not None:
            for sign in (-1, 1):
                self.nearest(problem.x0 + sign * (np.abs(problem.x0) + 1))

    @property
    def problem(self) -> Problem:
        """The problem, with the bounds and scales that are known by now."""
        return self._given._replace(lower=self.lower, upper=self.upper, typical=self.typical)

    def contains(self, x: Array) -> bool:
        return bool(np.abs(self._given.nearest(x) - x).max() <= _SLACK * np.abs(x).max())

    def nearest(self, x: Array) -> Array:
        """Project x, and learn from where it lands."""
        project = self._given.project
        x = self.problem.clip(x) if project is None else x
        point = self._given.nearest(x)
        if project is None or np.array_equal(point, self.problem.clip(x)):
            return point
        size = float(np.abs(point).max()) or 1.0
        outward = x - point
        # A bound holds its variable in place when the others move.
        held = project(point + outward * (2 + np.linspace(-0.5, 0.5, len(x)))) == point
        for i in np.flatnonzero(held & (outward != 0) & (self.lower < point) & (point < self.upper)):
            pushed = point.copy()
            pushed[i] += np.sign(outward[i]) * size
            if np.abs(project(pushed) - point).max() <= _SLACK * size:
                self.lower, self.upper = self.lower.copy(), self.upper.copy()
                (self.upper if outward[i] > 0 else self.lower)[i] = point[i]
        if (distance := np.abs(self.problem.clip(x) - point).max()) > _SLACK * size:
            # The normal is taken from farther out, where rounding does not tilt it.
            far = point + outward * max(1.0, size / distance)
            touching = project(far)
            self.normals = np.vstack([self.normals, far - touching])[-_MOST_HALF_SPACES:]
            self.touching = np.vstack([self.touching, touching])[-_MOST_HALF_SPACES:]
        return point

    def half_spaces(self, x: Array) -> tuple[Array, Array]:
        """Return normals and room with normals · d ≤ room for any feasible x + d.

        Bounds are among them only up to DENSE_LIMIT variables.
        """
        normals, room = self.normals, np.vecdot(self.normals, self.touching - x)
        if len(x) <= DENSE_LIMIT:
            normals = np.vstack([normals, np.eye(len(x)), -np.eye(len(x))])
            room = np.concatenate([room, self.upper - x, x - self.lower])
        return normals[np.isfinite(room)], np.maximum(room[np.isfinite(room)], 0.0)

    def step(
        self, x: Array, gradient: Array, axes: Array | LimitedMemory, tries: int = _MOST_HALF_SPACES
    ) -> Array:
        """Return the feasible step d that minimises gradient · d + |axes⁻¹ d|² / 2.

        Each try may learn a half-space.
        """
        if isinstance(axes, np.ndarray) and axes.ndim == 1:
            axes = LimitedMemory(np.abs(axes), self.normals[:0], self.normals[:0])

        def decrease(step: Array) -> float:
            curvature = np.sum((inverse(axes) @ step) ** 2) if isinstance(axes, np.ndarray) else 0.0
            return float(-gradient @ step - curvature / 2)

        best = np.zeros_like(x)
        for _ in range(tries):
            normals, room = self.half_spaces(x)
            wanted = axes @ nearest_within(-(gradient @ axes), normals @ axes, room)
            # A step that ends on a bound up to rounding ends on it exactly.
            end, slack = x + wanted, PRECISION * np.abs(wanted)
            end = np.where(end < self.lower + slack, np.minimum(end, self.lower), end)
            end = np.where(end > self.upper - slack, np.maximum(end, self.upper), end)
            known = self.normals, self.lower
            step = self.nearest(end) - x
            if known[0] is self.normals and known[1] is self.lower:
                return step
            best = max(best, step, key=decrease)
            # The projection must cost a negligible share of the decrease that the half-spaces allow.
            if decrease(best) >= (1 - 1 / ORDER) * decrease(wanted):
                break
        return best
