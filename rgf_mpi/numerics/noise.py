"""The one estimate of how uncertain a value of the cost is."""

from sys import float_info
from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import CLEAR_OF_NOISE, GROWTH, MOST_TRIES, ORDER, ROUNDING
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, values_at
from rgf_mpi.numerics.scaling import sizes

# Uneven, so that the spacing cannot keep in step with a cost's rounding.
LINE = np.cumsum([0.0, 1.0, 0.73, 1.31, 0.89, 1.17, 0.61, 1.43, 0.97])
_TINY = 1e-290
# The standard deviation of rounding to whole numbers.
UNIFORM = 12**-0.5
# A bulge's variance, over that of a value.
BULGE = 1.5
# Values are searched for this many decimal digits.
_DECIMALS = 10
# A few values give a deviation only to within this factor.
_SPREAD = 4


def bulges(lengths: Array, values: Array) -> Array:
    """Return how far each inner value of a line lies above its neighbours' chord: never, if F is convex."""
    share = (lengths[1:-1] - lengths[:-2]) / (lengths[2:] - lengths[:-2])
    return np.asarray(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))


def last_digit(values: Array) -> float:
    """Return the largest power of 2 or 10 that divides all values, or 0 if they are too few to tell."""
    values = np.unique(values[np.isfinite(values)])
    size = float(np.abs(values).max(initial=0.0))
    if len(values) < 3 or not _TINY < size < 1 / _TINY:
        return 0.0
    fractions, exponents = np.frexp(values[values != 0])
    digits = np.ldexp(np.abs(fractions), float_info.mant_dig).astype(np.int64)
    binary = float(np.ldexp(digits & -digits, exponents - float_info.mant_dig).min())
    powers = 10.0 ** (np.floor(np.log10(size)) - np.arange(_DECIMALS))
    counts = values / powers[:, None]
    whole = (np.abs(counts - np.rint(counts)) <= ORDER**2 * ROUNDING * size / powers[:, None]).all(axis=1)
    digit = max(binary, float(powers[whole].max(initial=0.0)))
    # Two round values, such as those on either side of a jump, are no sign of rounding.
    return digit if len(np.unique(np.rint(values / digit))) > 2 else 0.0


def scatter(values: Array) -> float:
    """Return the standard deviation of values on a LINE that is too short to show curvature.

    This is Moré and Wild's idea (Estimating computational noise, 2011), but only values above their
    neighbours' chord count. A convex cost has none, so a kink is not taken for noise.
    """
    works = np.isfinite(values)
    above = bulges(LINE[works], values[works])
    # Noise makes them alike on both sides.
    squares = np.maximum(above, -2 * above.max(initial=0.0)) ** 2
    return float(np.sqrt(squares.sum() / max(len(above), 1) / BULGE))


class Noise(Stored):
    """Noise is taken to shrink with the cost, until a measurement shows that it has not."""

    SCHEMA: ClassVar = {key: key for key in ("size", "measured_at", "floor", "digit", "sensitivity")}

    def __init__(self) -> None:
        # The last measurement, |F| there, and the part of it that does not shrink with F.
        self.size, self.measured_at, self.floor = 0.0, np.inf, 0.0
        # The last digit of recent values, and Σ |∂F/∂x_i · x_i|, by which the rounding of x reaches F.
        self.digit, self.sensitivity = 0.0, 0.0

    def rounding(self, value: float) -> float:
        """The part that any cost computed in double precision has."""
        return max(ROUNDING * (abs(value) + self.sensitivity), _TINY)

    def at(self, value: float) -> float:
        """The standard deviation of one value near the incumbent, where the cost is `value`."""
        shrunk = self.size * min(1.0, abs(value) / self.measured_at)
        return max(shrunk, self.floor, UNIFORM * self.digit, self.rounding(value))

    def is_current(self, value: float) -> bool:
        """Whether noise was found where the cost was about this large."""
        return self.exceeds_rounding(value) and self.measured_at < 2 * abs(value)

    def exceeds_rounding(self, value: float) -> bool:
        return self.at(value) > CLEAR_OF_NOISE * self.rounding(value)

    def observe(self, values: Array) -> None:
        """Read the number of digits from values near the incumbent."""
        self.digit = last_digit(values) or self.digit

    def _record(self, size: float, value: float) -> None:
        expected = self.size * abs(value) / self.measured_at
        has_stayed = size > 3 * expected > 0
        # Measurements that agree are pooled.
        if self.at(value) / _SPREAD < size < _SPREAD * self.at(value):
            size = float(np.hypot(size, self.at(value)) / 2**0.5)
        self.floor = size if has_stayed or self.floor else 0.0
        self.size, self.measured_at = size, max(abs(value), _TINY)

    def replicate(self, x: Array, value: float) -> Asking[None]:
        """Find random noise by evaluating x again. An exact cost pays one evaluation."""
        (again,) = yield from values_at(x[None])
        if again != value and np.isfinite(again):
            values = np.append([value, again], (yield from values_at(np.array([x, x]))))
            self._record(float(np.nanstd(values, ddof=1)), value)

    def measure(self, problem: Problem, x: Array, value: float, axes: Array) -> Asking[None]:
        """Find a line from x, in that metric, just long enough for the values to differ."""
        weights = np.cos(1.0 + np.arange(axes.shape[-1])) * (self.at(value) / axes.shape[-1]) ** 0.5 / 2
        step = axes * weights if axes.ndim == 1 else axes @ weights
        step = np.where(problem.clip(x + LINE[-1] * step) == x + LINE[-1] * step, step, -step)
        size = 0.0
        for _ in range(MOST_TRIES):
            inside = problem.clip(x + LINE[-1] * step) == x + LINE[-1] * step
            points = x + LINE[1:, None] * np.where(inside, step, 0.0)
            values = np.append(value, (yield from values_at(points, tentative=True)))
            works = np.isfinite(values)
            is_short = (np.abs(step) * GROWTH**3 < sizes(problem, x)).all()
            if works.sum() <= len(LINE) / 2:
                step = -step
            elif len(np.unique(values[works])) <= works.sum() / 2 and is_short:
                step = step * GROWTH**2
            else:
                self.observe(values)
                size = scatter(values)
                break
        self._record(size, value)
