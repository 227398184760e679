"""Probes both ways along each axis of a metric, each as far as it takes the cost to rise to a given level."""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, GROWTH, MOST_TRIES, ORDER, PRECISION, SIGNIFICANT
from rgf_mpi.numerics.differences import along_bounds, probe, room_along
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.numerics.scaling import sizes

# A poll accepts a rise within these multiples of its level. The range is wide, since each try costs a round.
_RISES = (0.3, 10.0)
_SIDES = np.array([[1.0], [-1.0]])


def column(axes: Array, i: int) -> Array:
    return axes[:, i] if axes.ndim == 2 else np.where(np.arange(len(axes)) == i, axes, 0.0)


class Poll(NamedTuple):
    """Arrays have a row for the forward probes and one for the backward ones, and a column for each axis."""

    centre: Array
    centre_value: float
    level: float
    axes: Array
    # Of the last probes: their multiples of the axes, 0 if there was no room, and how far F rose, or NaN.
    lengths: Array
    rises: Array
    # Where the feasible set ended before F had risen, and where F had not risen as far out as probes go.
    blocked: "np.ndarray"
    flat: "np.ndarray"
    # For each axis, whether F is constant near x and then jumps, as if the cost rounded a variable.
    stepped: "np.ndarray"
    # Whether the cost failed along some axis before it had risen.
    walled: bool
    # The lowest point, which is x if none is significantly lower.
    x: Array
    value: float

    def scaled(self) -> Array:
        """Return the axes with the lengths at which F rises to the level, on the steeper side."""
        rose = self.rises > 0
        lengths = np.where(rose, self.lengths * np.sqrt(self.level / np.where(rose, self.rises, 1.0)), np.inf)
        # Never longer than what was probed, unless there was no room to probe.
        longest = 2 * self.lengths.max(axis=0)
        lengths = np.clip(lengths.min(axis=0), longest / (2 * FAR), longest)
        return np.asarray(self.axes * np.where(longest > 0, lengths, 1.0))


def _stepped(problem: Problem, x: Array, axes: Array, jumps: Array, room: Array) -> Asking["np.ndarray"]:
    """A convex cost that has begun to rise goes on rising, so a level stretch beyond a jump is a step."""
    lengths = np.array([jumps, jumps * (1 + 1 / ORDER / 2)])
    if not (fits := lengths[1] < room).any():
        return np.asarray(fits.any(axis=0))
    values = yield from probe(problem, x, axes, np.vstack([*np.where(fits, lengths * _SIDES, 0.0)]))
    return np.asarray(np.equal(*np.split(values, 2)).any(axis=0))


def poll(
    feasible: FeasibleSet, x: Array, value: float, axes: Array, level: float, noise: float, reach: Array
) -> Asking[Poll]:
    """The axes' own lengths are the first guess. No probe moves a variable by more than its reach."""
    problem = feasible.problem
    # A bound that is far closer than a probe's end counts as reached.
    axes = along_bounds(problem, x, axes, 1 / FAR)
    room = room_along(problem, x, axes)
    shortest, nearby, farthest = (
        room_along(problem._replace(lower=x - move, upper=x + move), x, axes)
        for move in (PRECISION * np.abs(x), sizes(problem, x) / 2, reach)
    )
    trials = np.where(room < 1 / FAR, 0.0, np.minimum(np.minimum(room, nearby), 1.0))
    lengths, rises = np.zeros_like(trials), np.full_like(trials, np.nan)
    # The longest probe that rose too little and the shortest that rose too much; the lowest value, and where.
    short, long, shortenings = np.zeros_like(trials), np.full_like(trials, np.inf), np.zeros_like(trials)
    lowest, lowest_at = np.full_like(trials, value), np.zeros_like(trials)
    blocked, failed, unchanged = trials == 0, np.zeros(trials.shape, bool), np.zeros(trials.shape, bool)
    while trials.any():
        if problem.project is not None:
            for side, i in np.argwhere(trials):
                if not feasible.contains(x + _SIDES[side] * trials[side, i] * column(axes, i)):
                    trials[side, i], blocked[side, i] = 0.0, True
        asked = trials > 0
        values = yield from probe(problem, x, axes, trials * _SIDES)
        found = values - value
        lengths[asked], rises[asked] = trials[asked], found[asked]
        lower = values < lowest - np.maximum(SIGNIFICANT * noise, (value - lowest) / FAR)
        lowest[lower], lowest_at[lower] = values[lower], trials[lower]
        # On the scale of x's own last digits, every cost changes in steps.
        unchanged |= (found == 0) & (trials > shortest)
        failed |= asked & np.isnan(found)
        too_short, too_long = found < _RISES[0] * level, asked & ~(found <= _RISES[1] * level)
        short[too_short], long[too_long] = trials[too_short], trials[too_long]
        shortenings += too_long
        blocked |= too_short & (trials >= room)
        factors = np.nan_to_num(
            np.clip(np.sqrt(level / np.maximum(found, 0.0)), 1 / FAR, GROWTH), nan=1 / GROWTH
        )
        guesses = np.minimum(trials * factors, np.minimum(room, farthest))
        guesses = np.where((short > 0) & (long < np.inf), np.sqrt(short * long), guesses)
        # At a jump or a hidden constraint no length is right.
        is_open = (too_short | too_long) & (shortenings < MOST_TRIES) & (long > 2**0.5 * short)
        # Past a lower point, it is enough to have seen the cost rise again.
        is_open &= (value - lowest < level) | lower
        trials = np.where(is_open & (guesses != trials), guesses, 0.0)
    flat, walled = (short >= farthest) & ~blocked, bool((failed & ~(rises >= _RISES[0] * level)).any())
    jumps = np.where(unchanged & (long < 2 * short), long, np.inf)
    stepped = yield from _stepped(problem, x, axes, jumps, room)
    side, i = np.unravel_index(lowest.argmin(), lowest.shape)
    best = problem.clip(x + _SIDES[side] * lowest_at[side, i] * column(axes, int(i)))
    return Poll(
        x, value, level, axes, lengths, rises, blocked, flat, stepped, walled, best, float(lowest.min())
    )
