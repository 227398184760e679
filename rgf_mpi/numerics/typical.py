"""Each variable's typical magnitude. The start's is the first guess, and stands unless the cost denies it."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, GROWTH, MOST_TRIES, ORDER, SIGNIFICANT
from rgf_mpi.numerics.differences import divided, forward_values, probe, stencil
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.numerics.scaling import scales, sizes

# A move of one magnitude changes the cost by at least this part of the variable's share in it, and by at most
# this multiple of it.
_LEAST_EFFECT, MOST_EFFECT = 1e-3, 1e2
# The first steps, as shares of each variable's scale: the least and the most. Round steps would give
# round values, which pass for a cost of few digits.
_FIRST_STEPS = (np.pi / 3e7, np.pi / 100)
# A step that measures a magnitude is meant to change the cost by this share.
_CHANGE = 0.03


def misjudged(problem: Problem, value: float, slopes: Array) -> tuple["np.ndarray", "np.ndarray"]:
    """Return the variables whose scales at x0 are too short for those slopes, and those that are too long."""
    effects = np.abs(slopes / value) * scales(problem, problem.x0)
    return effects * len(effects) < _LEAST_EFFECT, ~(effects <= MOST_EFFECT)


def measured(
    problem: Problem, value: float, noise: Noise, steps: Array, changes: Array, doubted: "np.ndarray"
) -> Asking[Array]:
    """Return the magnitudes at x0, from where F changes so over those steps. NaN stands for no effect.

    The step of a doubted variable grows or shrinks until it changes the cost by a share of itself, or the
    cost curves. Its magnitude is then the move that changes the cost by its own size. One that is doubted
    only for a start at 0 gets the move that its parabola needs for the largest decrease in sight.
    """
    x, guess, blur = problem.x0, scales(problem, problem.x0), SIGNIFICANT * noise.at(value)
    if not (level := _CHANGE * abs(value)) > blur:
        return guess
    (is_short, is_long), effects = misjudged(problem, value, changes / steps), np.abs(changes / steps) * guess
    is_open = doubted = doubted & (guess > 0)
    linear, wanted = changes, np.abs(steps) * np.maximum(np.nan_to_num(level / np.abs(changes)), 1 / FAR)
    wanted = np.minimum(wanted, np.where(is_short, 1.0, _FIRST_STEPS[1]) * guess)
    for _ in range(MOST_TRIES):
        # Away from 0, since many costs fail where a sign changes.
        wanted = stencil(problem._replace(mu=None), x, np.copysign(wanted, x) * is_open)
        if not (is_open := is_open & (wanted != steps)).any():
            break
        (found,) = (yield from probe(problem, x, wanted, 1.0 * is_open[None])) - value
        extends = (np.abs(wanted) > np.abs(steps)) & (np.abs(changes) > blur)
        linear = np.where(is_open, np.where(extends, changes * wanted / steps, found), linear)
        steps, changes = np.where(is_open, wanted, steps), np.where(is_open, found, changes)
        shares = np.nan_to_num(np.abs(changes) / level, nan=np.inf)
        is_straight = np.abs(changes - linear) <= np.abs(linear) / 2
        is_open &= (shares > ORDER) | (shares < 1 / ORDER) & is_straight & is_short
        wanted = np.abs(steps) * np.clip(np.where(shares > 1, shares**-0.5, 1 / shares), 1 / FAR, FAR)
        wanted = np.where(np.abs(changes) <= blur, np.minimum(wanted, sizes(problem, x)), wanted)
    curvatures = 2 * np.abs(changes - linear)
    in_sight = np.fmax.reduce(np.where(doubted, linear**2 / curvatures, effects))
    typical = np.abs(steps) * np.sqrt((in_sight or np.inf) / curvatures)
    reach = np.abs(steps) * np.fmin(np.abs(value / linear), np.sqrt(abs(value) / curvatures))
    typical = np.where(is_short | is_long, reach, np.fmin(typical, guess))
    return np.where(doubted, np.where(np.abs(changes) > blur, typical, np.nan), guess)


def _short_differences(
    problem: Problem, value: float, noise: Noise, scale: Array
) -> Asking[tuple[Array, Array]]:
    """Return the steps, and the changes over them. A step that changes nothing grows, up to the scale."""
    x, share = problem.x0, float(np.clip((noise.at(value) / (abs(value) or 1.0)) ** 0.5, *_FIRST_STEPS))
    steps, changes, wanted = share * scale, np.full_like(x, np.nan), share * scale
    while wanted.any():
        taken, values = yield from forward_values(problem, x, stencil(problem, x, wanted))
        works = np.isfinite(values)
        steps[works], changes[works] = taken[works], values[works] - value
        noise.observe(np.append(value + changes, value))
        share *= GROWTH**2
        hidden = (np.abs(changes) < SIGNIFICANT * noise.at(value)) & (np.abs(steps) < share * scale / 2)
        wanted = np.where(hidden & (share < 1), share * scale, 0.0)
    return steps, changes


def first_gradient(problem: Problem, value: float, noise: Noise) -> Asking[tuple[Array, Array]]:
    """Return the gradient at x0, where no metric is known, and the typical magnitudes."""
    x, guess = problem.x0, scales(problem, problem.x0)
    steps, changes = yield from _short_differences(problem, value, noise, guess)
    slopes = divided(np.nan_to_num(changes), steps)
    # A start at 0 says nothing of the units.
    doubted = np.logical_or(*misjudged(problem, value, changes / steps)) | (not x.any())
    typical = yield from measured(problem, value, noise, steps, changes, doubted)
    if (again := (typical < guess / FAR) | (typical > guess * FAR)).any():
        steps, changes = yield from _short_differences(problem, value, noise, np.where(again, typical, 0.0))
        slopes = np.where(again, divided(np.nan_to_num(changes), steps), slopes)
    return slopes, typical
