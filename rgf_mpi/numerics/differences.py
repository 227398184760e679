"""Differences along the axes of a metric. No probe leaves the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import ROUNDING, SIGNIFICANT, TINY
from rgf_mpi.numerics.metric import inverse, radii
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request, answered, spread, values_at

# The multiples of a difference step that are tried in turn where the cost fails.
_RETRIES = (-1.0, 0.7, -0.7, 0.5, -0.5, 0.3, -0.3, 0.1, -0.1, 0.01, -0.01)
# A step moves some variable by at least this share of its size, so that rounding does not undo it.
_SHORTEST = 8 * ROUNDING


def probe(problem: Problem, x: Array, axes: Array, lengths: Array) -> Asking[Array]:
    """Return F(x + lengths[r, i] · axis i) for all r and i. A length of 0 gives NaN for free."""
    if axes.ndim == 1:
        request = Request(x[None], problem.clip(x + lengths * axes), tentative=True)
        return request.at_ends((yield request))
    asked = lengths != 0
    points = x + lengths[asked][:, None] * axes.T[np.nonzero(asked)[1]]
    return spread(asked, (yield from values_at(problem.clip(points), True)) if asked.any() else np.empty(0))


def room_along(problem: Problem, x: Array, axes: Array) -> Array:
    """Return the multiples of each axis that stay within the bounds: a row forward and a row backward."""
    above, below = problem.upper - x, x - problem.lower
    if axes.ndim == 1:
        room = np.where(axes > 0, [above, below], [below, above])
        return np.divide(room, np.abs(axes), out=np.zeros_like(room), where=axes != 0)
    room = np.where(axes > 0, np.array([above, below])[..., None], np.array([below, above])[..., None])
    return np.asarray(
        np.divide(room, np.abs(axes), out=np.full_like(room, np.inf), where=axes != 0).min(axis=1)
    )


def along_bounds(problem: Problem, x: Array, axes: Array, within: float = 1.0) -> Array:
    """Turn the axes so that one leaves each bound within that many radii, and the others run along."""
    sizes = radii(axes)
    near = np.flatnonzero(np.minimum(problem.upper - x, x - problem.lower) < within * sizes)
    if axes.ndim == 1 or not len(near):
        return axes
    left, values, right = np.linalg.svd(axes[near] / sizes[near, None])
    leaving = right[: len(near)].T @ (left / np.maximum(values, ROUNDING)).T
    turned = axes @ np.column_stack([leaving / np.linalg.norm(leaving, axis=0), right[len(near) :].T])
    turned[near] = np.eye(len(near), axes.shape[1]) * (sizes[near] / np.linalg.norm(leaving, axis=0))[:, None]
    return np.asarray(turned)


def resolved(problem: Problem, x: Array, axes: Array) -> Array:
    """Return the axes, thickened where rounding would flatten their ellipsoid around x.

    A direction that differences lose in that way would seem to have no slope and no error.
    """
    free = problem.lower < problem.upper
    least = _SHORTEST * np.maximum(np.abs(x), radii(axes))[free, None]
    least[least == 0] = _SHORTEST
    if not np.isfinite(scaled := axes[free] / least).all():
        return axes
    left, thicknesses, right = np.linalg.svd(scaled, full_matrices=False)
    thickened = axes.copy()
    thickened[free] += least * (left * np.maximum(1 - thicknesses, 0.0)) @ right
    return thickened


def stencil(problem: Problem, x: Array, steps: Array) -> Array:
    """Return the steps turned, reversed or shortened to fit the bounds and mu, and lengthened to change x."""
    if problem.mu is not None:
        longest = np.abs(steps) if steps.ndim == 1 else np.abs(steps).max(axis=0)
        steps = steps * (problem.mu / np.maximum(longest, problem.mu))
    shares = np.abs(steps).T / np.maximum(_SHORTEST * np.abs(x), TINY)
    shares = shares if steps.ndim == 1 else shares.max(axis=1)
    steps = steps / np.where(shares > 0, np.minimum(shares, 1.0), 1.0)
    steps = steps if steps.ndim == 1 else resolved(problem, x, steps)
    if not (np.minimum(problem.upper - x, x - problem.lower) < radii(steps)).any():
        return steps
    steps = along_bounds(problem, x, steps)
    ahead, behind = np.minimum(room_along(problem, x, steps), 1.0)
    return np.asarray(steps * np.where(ahead >= behind, ahead, -behind))


def displacements(x: Array, steps: Array) -> Array:
    """Return the steps as rounding lets x take them."""
    return np.asarray(((x + steps.T) - x).T)


def _probe_and_retry(problem: Problem, x: Array, steps: Array, lengths: Array) -> Asking[tuple[Array, Array]]:
    """The one rule for a failed difference: other lengths take its place, and what still fails stays NaN."""
    values = yield from probe(problem, x, steps, lengths)
    for length in _RETRIES:
        failed = np.isnan(values).reshape(*lengths.shape, -1).any(axis=2)
        failed &= steps != 0 if steps.ndim == 1 else True
        if not failed.any():
            break
        failed &= room_along(problem, x, steps)[int(length < 0)] >= abs(length)
        # The ends along one axis must differ.
        failed &= (lengths != length).all(axis=0) & (failed.cumsum(axis=0) == 1)
        if failed.any():
            values[failed] = (yield from probe(problem, x, steps, length * failed))[failed]
            lengths = np.where(failed, length, lengths)
    return lengths, values


def forward_values(problem: Problem, x: Array, steps: Array) -> Asking[tuple[Array, Array]]:
    """Return the steps taken and F at their ends."""
    (lengths,), (values,) = yield from _probe_and_retry(problem, x, steps, np.ones((1, steps.shape[-1])))
    return displacements(x, steps * lengths), values


def divided(changes: Array, steps: Array) -> Array:
    if steps.ndim == 2:
        return np.asarray(changes @ inverse(steps))
    return np.divide(changes, steps, out=np.zeros_like(changes), where=steps != 0)


def parabolas(near: Array, far: Array, other: Array | float = -1.0) -> tuple[Array, Array]:
    """Return slopes and second differences over a step, from the rises over 1 and over `other` steps."""
    curvatures = 2 * (near - far / other) / (1 - other)
    return near - curvatures / 2, curvatures


def central_lengths(room: Array) -> Array:
    """Return two rows of multiples of the steps. One that has no room behind is taken whole and half."""
    other = np.where(room[1] >= 1, -1.0, 0.5)
    return np.array([np.ones_like(other), other])


def central_differences(moves: Array, rises: Array, other: Array) -> tuple[Array, Array]:
    """Return the gradient and the second differences, from F's rises over two sets of moves.

    The second moves are `other` times the first, as far as rounding and bounds allow. What those have changed
    is taken out, so that a linear part cancels however large it is.
    """
    slopes, curvatures = parabolas(rises[0], rises[1], other)
    steps, bends = parabolas(moves[0], moves[1], other)
    gradient = divided(slopes, steps)
    # One failure spoils the gradient along a matrix of steps, but not the other second differences.
    known = np.nan_to_num(gradient)
    return gradient, curvatures - (known @ bends if steps.ndim == 2 else known * bends)


class Differences(NamedTuple):
    """Where F is a vector, gradient, curvatures and values have a row for each entry. NaN marks a failure."""

    gradient: Array
    # The steps as taken, and the second differences over them, which are 0 for forward differences.
    steps: Array
    curvatures: Array
    # F at x, and at all other points.
    values: Array
    # What an error of 1 in the values makes of a second difference.
    curvature_errors: Array
    # The share of each step that was taken, which is under 1 after a failure.
    shares: Array

    @property
    def gradient_errors(self) -> Array:
        """What an error of 1 in the values makes of the gradient."""
        if self.steps.ndim == 2:
            return radii(inverse(self.steps).T)
        return np.abs(divided(np.ones_like(self.steps), self.steps))

    def axes(self, noise: float) -> Array:
        """The steps scaled to a second difference of 1. Curvature that noise could hide counts as present."""
        least = self.curvature_errors * SIGNIFICANT * noise
        return np.asarray(self.steps / np.sqrt(np.fmax(np.abs(self.curvatures), least)))


def differentiate(
    problem: Problem, x: Array, value: float | Array, steps: Array, central: bool = False
) -> Asking[Differences]:
    """Differentiate F, a number or a vector, along the columns of steps; or along the variables, by a vector.

    For the axes A of a metric and noise σ, steps = 2 √σ A balances noise against curvature (Nocedal and
    Wright, section 8.1). Along the metric's own axes, a steep direction's error stays out of the gentle ones.
    No curvature biases central differences, so they can be long enough to rise above noise.
    """
    steps = displacements(x, stencil(problem, x, steps))
    lengths = central_lengths(room_along(problem, x, steps)) if central else np.ones((1, steps.shape[-1]))
    lengths, values = yield from _probe_and_retry(problem, x, steps, lengths)
    moves, other = np.array([displacements(x, steps * row) for row in lengths]), lengths[-1] / lengths[0]
    rises = np.moveaxis(values - value, 1, -1)
    gradient, curvatures = (
        central_differences(moves, rises, other)
        if central
        else (divided(rises[0], moves[0]), np.zeros_like(rises[0]))
    )
    values = np.concatenate([[value], *values]).T
    return Differences(gradient, moves[0], curvatures, values, other**-2, np.abs(lengths[0]))


def differentiated(
    function: Callable[[Array], Array], problem: Problem, x: Array, value: Array, steps: Array, central: bool
) -> Differences:
    """The same along the variables, for a function of rows that is at hand. value is its row at x."""

    def around(request: Request) -> Array:
        ends = np.vstack([*request.batches()])[1:]
        return np.vstack([value, *(function(ends) if len(ends) else [])])

    return answered(differentiate(problem, x, value, steps, central), around)
