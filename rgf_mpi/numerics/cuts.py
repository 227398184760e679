"""Cuts: planes below a convex cost, or bounding the region where it works, each with a bound on its error."""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, MOST_TRIES, ORDER, REFINEMENTS, ROUNDING
from rgf_mpi.numerics.differences import displacements, forward_values, stencil
from rgf_mpi.numerics.metric import inverse
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, values_at

# A cut's difference step, in radii of the region that is left. Short steps seldom straddle a kink; noise
# needs long ones.
STEPS = (1e-5, 0.3)
_CUTS_A_VARIABLE = 5
# The steepest tilt of a hidden constraint that is looked for, and the bisections that measure it.
_TILT, _HALVINGS = 30.0, 18


def most_cuts(variables: float) -> float:
    """So many are kept."""
    return _CUTS_A_VARIABLE * (variables + 2)


def have_stalled(idle: int, variables: float) -> bool:
    """Whether all that are kept have been replaced, and more, since the last progress."""
    return idle > most_cuts(variables) + MOST_TRIES


class Cuts(NamedTuple):
    """Each array has a row for each cut. At z, a cut may be too high by |error_maps · (z − points)|."""

    points: Array
    values: Array
    gradients: Array
    error_maps: Array
    # 1 for a plane below the cost. 0 for one that is positive only where the cost fails.
    of_cost: Array

    @classmethod
    def none(cls, variables: int, axes: int) -> "Cuts":
        rows = np.empty((0, variables))
        return cls(rows, np.empty(0), rows, np.empty((0, axes, variables)), np.empty(0))

    def joined(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, kept: "np.ndarray") -> "Cuts":
        return Cuts(*(rows[kept] for rows in self))

    def heights(self, x: Array, value: float) -> Array:
        """Return how far each cut lies above that value at x, or above 0 if it is a constraint's."""
        return np.asarray(self.values - value * self.of_cost + np.vecdot(self.gradients, x - self.points))

    def errors_at(self, x: Array) -> Array:
        return np.asarray(np.linalg.norm(self.error_maps @ (x - self.points)[..., None], axis=(1, 2)))


def simplex_gradient(
    point: Array, steps: Array, values: Array, noise: Array | float
) -> tuple[Array, Array, Array] | None:
    """Return the slopes of the plane through the values at the corners, their error, and the steps' inverse.

    values[-1] is at the centroid. A convex function lies under the plane there by some d ≥ 0, and then its
    tangent misses the k + 1 corners by (k + 1) d in all. This bounds the error even across a kink. values
    may have a column for each of several functions.
    """
    changes, to_steps = values[1:] - values[0], inverse(steps)
    # This trace is the steps' rank. If rounding has merged or undone some, they say nothing of one direction.
    if not (np.isfinite(values).all() and np.sum(to_steps * steps.T) > steps.shape[1] - 0.5):
        return None
    gradient = changes[:-1].T @ to_steps
    noise = np.maximum(noise, ROUNDING * (abs(values[0]) + np.abs(gradient) @ np.abs(point)))
    defect = abs(changes[:-1].sum(axis=0) / len(changes) - changes[-1])
    error = 2**0.5 * noise + len(changes) * np.maximum(defect - 2 * noise, 0.0)
    return (gradient, error, to_steps) if np.isfinite(error.max() * to_steps).all() else None


def _plane(point: Array, steps: Array, values: Array, noise: float, of_cost: bool) -> Cuts | None:
    if (found := simplex_gradient(point, steps, values, noise)) is None:
        return None
    gradient, error, to_steps = found
    return Cuts(point[None], values[:1], gradient[None], error * to_steps[None], np.array([float(of_cost)]))


def _corners(problem: Problem, point: Array, steps: Array) -> Array:
    return problem.clip(np.vstack([point, point + steps.T, point + steps.sum(axis=1) / (steps.shape[1] + 1)]))


def simplex(
    problem: Problem, point: Array, value: Array | float, steps: Array
) -> Asking[tuple[Array, Array]]:
    """Return the steps as taken, and the values for simplex_gradient."""
    steps = displacements(point, stencil(problem, point, steps))
    values = np.concatenate([[value], (yield from values_at(_corners(problem, point, steps)[1:], True))])
    for _ in range(REFINEMENTS):
        if not np.isnan(values).any():
            break
        steps, ends = yield from forward_values(problem, point, (1 - 1 / ORDER) * steps)
        centre = yield from values_at(_corners(problem, point, steps)[-1:], tentative=True)
        values = np.concatenate([[value], ends, centre])
    return steps, values


def cost_cut(problem: Problem, point: Array, value: float, steps: Array, noise: float) -> Asking[Cuts | None]:
    return _plane(point, *(yield from simplex(problem, point, value, steps)), noise, of_cost=True)


def _edges(problem: Problem, starts: Array, span: Array, halvings: int, ceiling: float) -> Asking[Array]:
    """Bisect from each start along the span. Return the share of it over which the cost works."""
    shares = np.zeros(len(starts))
    for width in 0.5 ** np.arange(1, halvings + 1):
        points = problem.clip(starts + np.outer(shares + width, span))
        shares += width * ((yield from values_at(points, tentative=True)) < ceiling)
    return shares


def constraint_cut(
    problem: Problem, inside: Array, failing: Array, axes: Array, ceiling: float
) -> Asking[Cuts | None]:
    """Return the tangent of a hidden constraint between two points, where F fails or jumps over the ceiling.

    Along parallel lines, the distance past the edge of a convex region is a convex function. Its values come
    from bisection, and its cut is then made like the cost's.
    """
    span = failing - inside
    distance = float(np.linalg.norm(inverse(axes) @ span))
    if not distance > 0:
        return None
    patch = min(distance, 1.0) / FAR
    (share,) = yield from _edges(problem, inside[None], span, int(np.log2(distance / patch)) + 1, ceiling)
    point, across = inside + share * span, span * (2 * _TILT * patch / distance)
    steps = displacements(point, stencil(problem._replace(mu=None), point, patch * axes))
    shares = yield from _edges(
        problem, _corners(problem, point, steps) - across / 2, across, _HALVINGS, ceiling
    )
    if not 0 < shares.min() <= shares.max() < 1 - 2.0**-_HALVINGS:
        return None
    return _plane(point, steps, 0.5 - shares, 2.0**-_HALVINGS, of_cost=False)
