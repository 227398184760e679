"""Finds conjugate axes of the error ellipsoid, and the directions in which it has no end.

Differences along the variables lose the long axes where estimates are correlated. So each line is made
conjugate to those before it, as in a pivoted Cholesky factorisation, and is probed again if that changes it
much. Every line is scaled to the same rise: a small part of a standard error where the cost is exact, and a
few standard errors where it is noisy.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import ORDER, ROUNDING
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.queries import ask
from rgf_mpi.numerics.requests import Asking, value_at
from rgf_mpi.solvers.covariance.curvature import Curvature, Lines, Prober
from rgf_mpi.solvers.covariance.stencil import FARTHER, Stencil, stretch

# In units of a variable's size: the first step, and the largest standard error.
_FIRST_STEP, _LARGEST_ERROR = 1e-4, 1e5
# The search for a length takes a rise that is within the first factor, and moves by at most the second.
_CLOSE, _MOST_FACTOR, _MOST_TRIES, _MOST_PASSES = 4.0, 100.0, 7, 5
# The rise is at least the first multiple of the noise, which is averaged over at most so many evaluations.
_CLEAR, _MOST_REPEATS = 6.0, 8
# Residuals are straight if their second difference is under this share of their first, and have no slope if
# the first is under this share of the second.
_STRAIGHT = 1e-3
# The cost is a parabola along a line if a longer difference agrees to within this share.
_TOLERANCE = 0.35


class Defect(StrEnum):
    """Why a variable has no standard error. The values are shown, and stored in result.json."""

    ON_BOUND = "on a bound"
    UNDETERMINED = "not determined by the data"
    INFINITE = "no finite estimate"
    NOT_A_MINIMUM = "not at a minimum"
    FAILS = "the cost fails nearby"


class Spread(NamedTuple):
    """Directions in rows. A variable that none of them moves is on a bound."""

    # Conjugate, and the cost rises by 1 over each.
    axes: Array
    # The cost is not known to rise by 1 over these, and each has a Defect that says why.
    loose: Array
    defects: list[str]
    # Which of those are not flat, but no parabola either.
    is_rough: "np.ndarray"
    # The share of an axis that suits a difference.
    length: float
    # From the answer to the least sum of squares, where noise in the residuals has hidden that.
    step: Array
    # How far from a parabola the cost is along the worst axis.
    error: float = 0.0


def _conjugated(matrix: Array, floors: Array) -> tuple["np.ndarray", Array, Array]:
    """The order of elimination, the combinations of lines that are conjugate, and their rises.

    Lines keep their order while they keep half their rise. One that falls under its floor is no pivot.
    """
    rises, matrix, mix = matrix.diagonal(), matrix.copy(), np.eye(len(matrix))
    order, is_left = [], np.ones(len(matrix), bool)
    while (usable := is_left & (matrix.diagonal() > floors)).any():
        pivot = np.where(usable, np.minimum(matrix.diagonal() / rises, 0.5), 0.0).argmax()
        is_left[pivot] = False
        order.append(pivot)
        weights = is_left * matrix[pivot] / matrix[pivot, pivot]
        mix -= np.outer(weights, mix[pivot])
        matrix -= np.outer(weights, weights * matrix[pivot, pivot])
    return np.array([*order, *np.flatnonzero(is_left)]), mix, matrix.diagonal()


def _defects(lines: Lines, is_curved: "np.ndarray") -> "np.ndarray":
    """What each line is blamed for, if it is no axis."""
    falls = is_curved & (lines.rise < 0) & (lines.error < _TOLERANCE)
    causes = [Defect.NOT_A_MINIMUM, Defect.INFINITE, Defect.FAILS]
    return np.select([falls, lines.is_level, lines.has_failed], causes, Defect.UNDETERMINED)


class Search:
    """Its Summand is a Prober. value is the sum at the answer, and unit its rise over a standard error."""

    def __init__(
        self, stencil: Stencil, curvature: Curvature, value: float, unit: float, repeats: int
    ) -> None:
        """The budget allows so many repeats of each evaluation."""
        self._stencil, self._curvature, self._value, self._unit = stencil, curvature, value, unit
        self._least, self._most_repeats = curvature.LEAST, min(repeats, _MOST_REPEATS)
        self._knows_noise = self._may_jump = False

    @property
    def _rise(self) -> float:
        return max(self._least * self._unit, self._clear_of_noise)

    @property
    def _clear_of_noise(self) -> float:
        return max(self._curvature.best_rise(self._unit), _CLEAR * self._curvature.noise)

    def spread(self, directions: Array) -> Asking[Spread]:
        """Within the span of the directions, each of which moves a variable by its size."""
        if not len(directions):
            return Spread(directions, directions, [], np.zeros(0, bool), 0.0, 0 * self._stencil.x)
        lines = yield from self._probe(_FIRST_STEP * directions)
        # A perfect fit has no errors to go by.
        change = lines.rise[lines.bend < _STRAIGHT * lines.rise].sum() / _FIRST_STEP**2
        self._unit = max(self._unit, ROUNDING * change) or 1.0
        found = yield from self._settle(lines)
        is_rough = found.error > max(_TOLERANCE / ORDER, np.sqrt(self._rise / self._unit))
        if (self._may_jump or is_rough) and self._rise < _CLOSE * self._unit:
            # A cost that jumps, as an adaptive solver's does, may be smooth over the length of its errors.
            self._least = _CLOSE
            again = yield from self._settle((yield from self._probe(_FIRST_STEP * directions)))
            found = max(found, again, key=lambda one: (len(one.axes), -one.error))
        return found

    def _settle(self, lines: Lines) -> Asking[Spread]:
        """Make the lines conjugate, and probe anew those that turn by much, until none does."""
        lines = yield from self._checked(lines, lines[:0])
        lines = lines[~self._is_blocked(lines)]
        unturned = lines.serial.copy()
        for passes_left in reversed(range(_MOST_PASSES)):
            matrix = (yield from self._curvature.matrix(lines)) if len(lines) else np.empty((0, 0))
            floors = self._floors(lines)
            is_good = (lines.error < _TOLERANCE) & (lines.rise > floors)
            has_failed = is_good & np.isnan(np.tril(matrix)[:, is_good]).any(axis=1)
            lines.has_failed |= has_failed
            is_good &= ~has_failed
            # Along a curved valley the cross terms mean nothing, and a second turn would leave it.
            stays = (lines.error > _TOLERANCE) & ~np.isin(lines.serial, unturned)
            matrix[(stays | stays[:, None]) & ~np.eye(len(lines), dtype=bool)] = 0
            order, mix, rises = _conjugated(np.nan_to_num(matrix), np.where(is_good, floors, np.inf))
            has_turned = lines.rise - rises > np.fmax(np.abs(lines.rise), floors) / 2
            # A line that is no parabola waits until the others have settled.
            again = has_turned & is_good if (has_turned & is_good).any() else has_turned
            if not (again.any() and passes_left):
                break
            factors = np.sqrt(self._rise / np.fmax(np.abs(rises), floors))
            new = yield from self._probe((mix @ lines.direction * factors[:, None])[order[again[order]]])
            lines = yield from self._checked(new, lines[order[~again[order]]])
        return self._spread(lines, mix, rises, is_good & ~has_turned, has_turned)

    def _spread(
        self, lines: Lines, mix: Array, rises: Array, is_axis: "np.ndarray", has_turned: "np.ndarray"
    ) -> Spread:
        """mix makes the lines conjugate, with those rises. Each that is no axis gets its defect."""
        floors, reach = self._floors(lines), self._stencil.reach(lines.direction)
        directions, most = mix @ lines.direction, np.fmax(np.abs(lines.rise), floors)
        # Far out, the cost may be another parabola, and so a line turns by as much as it is wrong.
        is_far = has_turned & (reach > 1)
        most = np.where(is_far, ORDER**2 * (most + np.abs(rises)), most)
        is_curved = np.abs(lines.rise) > floors
        defects = _defects(lines, is_curved)
        # A jump makes a line curve, look level, or shrink to nothing.
        is_odd = is_curved | lines.is_level | (reach < _FIRST_STEP)
        # One that rises only far out, or like a fourth power, has left a curved valley.
        is_odd &= (reach < 1) & ~(np.abs(lines.error - (FARTHER**2 - 1)) < _TOLERANCE)
        self._may_jump = (is_odd & ~is_axis & np.isin(defects, [Defect.UNDETERMINED, Defect.INFINITE])).any()
        is_noisy = int(self._curvature.noise > self._curvature.LEAST * self._unit)
        return Spread(
            directions[is_axis] / np.sqrt(rises[is_axis, None]),
            directions[~is_axis] / np.sqrt(most[~is_axis, None]),
            defects[~is_axis].tolist(),
            (is_curved & ~has_turned & (defects == Defect.UNDETERMINED))[~is_axis],
            self._rise**0.5,
            -is_noisy * (mix @ np.nan_to_num(lines.pull) / rises)[is_axis] @ directions[is_axis],
            lines.error[is_axis].max(initial=0.0),
        )

    def _is_blocked(self, lines: Lines) -> "np.ndarray":
        """Whether a bound stops the Newton step along each line, as far as the difference resolves that."""
        steps = np.diff(lines.sides)[:, 0] / 4 / np.fmax(np.abs(lines.rise), self._floors(lines))
        steps = np.nan_to_num(np.sign(steps) * np.maximum(np.abs(steps) - 1, 0.0))[:, None]
        return self._stencil.is_blocked(
            (lines.centre - self._stencil.x + steps * lines.direction) * (steps != 0)
        )

    def _floors(self, lines: Lines) -> Array:
        """A line is flat if its rise is under this."""
        longest = (self._stencil.reach(lines.direction) / _LARGEST_ERROR) ** 2 * self._unit / _CLOSE
        return np.asarray(np.maximum(longest, self._curvature.noise))

    def _is_straight(self, lines: Lines) -> "np.ndarray":
        """Then neither noise nor truncation matters, at any length up to a standard error."""
        suits = (lines.rise > self._rise / _CLOSE) & (lines.rise < self._unit)
        return np.asarray(suits & (lines.bend < _STRAIGHT**2 * lines.rise))

    def _placed(self, directions: Array) -> tuple[Array, Array]:
        """Feasible, and not absurdly long."""
        stencil, longest = self._stencil, _LARGEST_ERROR * np.sqrt(self._rise / (self._unit or np.inf)) or 1.0
        logs = np.abs(directions[:, stencil.problem.logs]).max(axis=1, initial=0.0)
        excess = np.maximum(stencil.reach(directions) / longest, logs / ORDER)
        least = max(np.sqrt(self._clear_of_noise / (self._rise or 1.0)), 1 / _MOST_FACTOR)
        return stencil.placed(directions / np.maximum(excess, 1.0)[:, None], least)

    def _probe(self, directions: Array) -> Asking[Lines]:
        return self._noted((yield from self._curvature.probe(*self._placed(directions))))

    def _noted(self, lines: Lines) -> Lines:
        """Note where the cost rises on one side only. A failure far away is no cause to name."""
        lines.has_failed &= self._stencil.reach(lines.direction) < 1
        low, high = np.sort(lines.sides).T
        lines.is_level = (high > self._rise) & (np.abs(low) < np.minimum(high, self._unit) / ORDER)
        return lines

    def _checked(self, new: Lines, old: Lines) -> Asking[Lines]:
        """The old lines, and then the new ones at their lengths and with their errors."""
        may_be_noisy = not (self._knows_noise or (new.bend < _STRAIGHT**2 * new.rise).all())
        if may_be_noisy and (yield from self._measure_noise(new[np.isfinite(new.rise)])):
            new = yield from self._probe(new.direction)
        yield from self._find_lengths(new)
        if (bent := ~self._is_straight(new)).any():
            far = self._noted(
                (yield from self._curvature.probe(new.centre[bent], FARTHER * new.direction[bent]))
            )
            new.error[bent] = yield from self._curvature.errors(new[bent], far)
            new.is_level[bent] |= far.is_level
            new.has_failed[bent] |= far.has_failed
        return np.concatenate([old, new]).view(np.recarray)

    def _measure_noise(self, lines: Lines) -> Asking[bool]:
        """Random noise that would take the lines beyond the errors is averaged. Return whether it is."""
        stencil, curvature, noise, self._knows_noise = self._stencil, self._curvature, Noise(), True
        noise.sensitivity = self._unit
        axes = lines.direction.T / np.sqrt(2 * np.fmax(np.abs(lines.rise), lines.bend).clip(self._rise))
        # A second line is longer. On the first, only a few of many rounded terms may have changed.
        for _ in range(2 * bool(len(lines))):
            yield from noise.measure(stencil.problem, stencil.x, self._value, axes)
            yield from curvature.take_noise(noise, self._value)
            if not noise.exceeds_rounding(self._value):
                return False
        times = int(min(np.ceil(self._rise / self._unit), self._most_repeats))
        if times < 2 or (yield from value_at(stencil.x, True)) == self._value:
            return False
        self._value = yield from ask(Prober.average, times)
        curvature.noise /= times**curvature.AVERAGING
        return True

    def _find_lengths(self, lines: Lines) -> Asking[None]:
        """Scale each line until it has about the chosen rise, or its residuals bend by far more."""
        # The lengths known to be too short and too long, in units of the present one.
        short, long = np.zeros(len(lines)), np.full(len(lines), np.inf)
        for _ in range(_MOST_TRIES):
            sizes = np.fmax(np.abs(lines.rise), lines.bend / _MOST_FACTOR**2)
            shortfall = self._rise / np.nan_to_num(sizes, nan=np.inf)
            short, long = np.where(shortfall > 1, 1.0, short), np.where(shortfall > 1, long, 1.0)
            factors = np.clip(np.sqrt(shortfall), 1 / _MOST_FACTOR, _MOST_FACTOR)
            # Where the cost is no parabola, bisect.
            is_wild = (factors < FARTHER * short) | (factors > long / FARTHER)
            factors = np.where(is_wild & (short > 0) & (long < np.inf), np.sqrt(short * long), factors)
            scaled = lines.direction * factors[:, None]
            factors = stretch(lines.direction, self._placed(scaled)[1])
            is_off = (shortfall > _CLOSE) | (shortfall < 1 / _CLOSE)
            is_off |= sizes < _CLEAR * self._curvature.noise / FARTHER
            if not (again := is_off & ~np.isclose(factors, 1.0, 1 / ORDER) & ~self._is_straight(lines)).any():
                break
            new = yield from self._probe(scaled[again])
            new.is_level |= lines.is_level[again]
            new.has_failed |= lines.has_failed[again]
            lines[again], short[again], long[again] = new, (short / factors)[again], (long / factors)[again]
