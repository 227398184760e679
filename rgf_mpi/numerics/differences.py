"""Differences along the axes of a metric. No probe leaves the bounds."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import GROWTH, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.metric import inverse, radii
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request, values_at

# The multiples of a difference step that are tried in turn where the cost fails.
_RETRIES = (-1.0, 0.7, -0.7, 0.5, -0.5, 0.3, -0.3, 0.1, -0.1, 0.01, -0.01)
# A step moves some variable by at least this share of its size, so that rounding does not undo it.
_SHORTEST = 8 * ROUNDING
# The first steps, as shares of each variable's size: the least and the most. Round steps would give
# round values, which pass for a cost of few digits.
_FIRST_STEPS = (np.pi / 3e7, np.pi / 100)
# A step that measures curvature is expected to change the cost by no more than this share.
_CURVED = 0.03


def sizes(problem: Problem, x: Array) -> Array:
    """Return a generous size for each variable, to judge what is far."""
    return np.maximum(np.maximum(np.abs(x), np.abs(problem.x0)), 1.0)


def probe(problem: Problem, x: Array, axes: Array, lengths: Array) -> Asking[Array]:
    """Return F(x + lengths[r, i] · axis i) for all r and i. A length of 0 gives NaN for free."""
    if axes.ndim == 1:
        request = Request(x[None], problem.clip(x + lengths * axes), tentative=True)
        return request.at_ends((yield request))
    values, asked = np.full(lengths.shape, np.nan), lengths != 0
    if asked.any():
        points = x + lengths[asked][:, None] * axes.T[np.nonzero(asked)[1]]
        values[asked] = yield from values_at(problem.clip(points), tentative=True)
    return values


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
    shares = np.abs(steps).T / np.maximum(_SHORTEST * np.abs(x), 1e-150)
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


def forward_values(problem: Problem, x: Array, steps: Array) -> Asking[tuple[Array, Array]]:
    """Return the steps taken and F at their ends. Where the cost fails, another step takes its place."""
    lengths = np.ones(steps.shape[-1])
    (values,) = yield from probe(problem, x, steps, lengths[None])
    for length in _RETRIES:
        failed = np.isnan(values) & ((steps != 0) if steps.ndim == 1 else True)
        if not failed.any():
            break
        failed &= room_along(problem, x, steps)[int(length < 0)] >= abs(length)
        (again,) = yield from probe(problem, x, steps, length * failed[None])
        values, lengths = np.where(failed, again, values), np.where(failed, length, lengths)
    return displacements(x, steps * lengths), values


def _divided(changes: Array, steps: Array) -> Array:
    if steps.ndim == 2:
        return np.asarray(changes @ inverse(steps))
    return np.divide(np.where(steps != 0, changes, 0.0), steps, out=np.zeros_like(steps), where=steps != 0)


def gradient(
    problem: Problem, x: Array, value: float, steps: Array, noise: Noise | None = None
) -> Asking[Array | None]:
    """Forward differences; None if the cost fails all around x.

    For the axes A of a metric and noise σ, steps = 2 √σ A balances noise against curvature (Nocedal and
    Wright, section 8.1). Along the metric's own axes, a steep direction's error stays out of the gentle ones.
    """
    steps, values = yield from forward_values(problem, x, stencil(problem, x, steps))
    result = _divided(values - value, steps)
    if not np.isfinite(result).all():
        return None
    if noise is not None:
        noise.observe(np.append(values, value))
        noise.sensitivity = float(np.abs(result) @ np.abs(x))
    return result


def central_gradient(
    problem: Problem, x: Array, value: float, steps: Array, noise: float
) -> Asking[tuple[Array, Array] | None]:
    """Return the gradient by central differences, and the steps scaled to a second difference of 1.

    No curvature biases these, so they can be long enough to rise above noise. A step that has room on one
    side only is taken whole and half. None if the cost fails.
    """
    steps = displacements(x, stencil(problem, x, steps))
    other = np.where(room_along(problem, x, steps)[1] >= 1, -1.0, 0.5)
    rises = (yield from probe(problem, x, steps, np.array([np.ones_like(other), other]))) - value
    curvatures = 2 * (rises[0] - rises[1] / other) / (1 - other)
    result = _divided(rises[0] - curvatures / 2, steps)
    if not np.isfinite(result).all():
        return None
    # Curvature that noise could hide counts as present.
    least = np.where(other < 0, 1.0, 4.0) * SIGNIFICANT * noise
    return result, steps / np.sqrt(np.fmax(np.abs(curvatures), least))


def first_gradient(problem: Problem, x: Array, value: float, noise: Noise) -> Asking[tuple[Array, Array]]:
    """Return a gradient where no metric is known, and a scale for each variable.

    The scale is the variable's size, or 1 where it is 0. A step that changes nothing grows, up to that scale.
    """
    scale = np.where(x == 0, 1.0, np.abs(x))
    scale = np.minimum(scale, problem.upper - problem.lower)
    share = float(np.clip((noise.at(value) / (abs(value) or 1.0)) ** 0.5, *_FIRST_STEPS))
    steps, changes, wanted = np.zeros_like(x), np.zeros_like(x), share * scale
    while wanted.any():
        taken, values = yield from forward_values(problem, x, stencil(problem, x, wanted))
        works = np.isfinite(values)
        steps[works], changes[works] = taken[works], values[works] - value
        noise.observe(value + changes)
        share *= GROWTH**2
        hidden = (np.abs(changes) < SIGNIFICANT * noise.at(value)) & (np.abs(steps) < share * scale / 2)
        wanted = np.where(hidden & (share < 1), share * scale, 0.0)
    slopes = _divided(changes, steps)
    noise.sensitivity = float(np.abs(slopes) @ np.abs(x))
    if x.any() or len(x) < 2:
        return slopes, scale
    # A start at 0 says nothing of the units, so one longer step each measures the curvatures.
    longer = np.minimum(_FIRST_STEPS[1] * scale, np.abs(_CURVED * value / slopes)) * (steps != 0)
    longer, values = yield from forward_values(problem, x, stencil(problem, x, np.nan_to_num(longer)))
    curvatures = values - value - slopes * longer
    if not (curvatures > SIGNIFICANT * noise.at(value) * (1 + np.abs(longer / steps)))[scale > 0].all():
        return slopes, scale
    units = np.where(scale > 0, np.abs(longer) / np.sqrt(2 * curvatures), 0.0)
    return slopes, np.minimum(units * min(np.abs(slopes * units).max() or np.inf, 1 / units.max()), scale)
