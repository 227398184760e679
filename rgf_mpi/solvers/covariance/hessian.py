"""The inverse Hessian of a negative log-likelihood, from central differences of its values.

Differences along the variables' axes lose the small eigenvalues where estimates are correlated. So they
are taken again along the eigenvectors, each over a length that gives the same rise, until they come out as
predicted.
"""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.requests import Asking, value_at, values_at
from rgf_mpi.solvers.covariance.stencil import Defect, Spread, Stencil, stretch

# A log-likelihood changes by 1/2 over one standard error. The least rise keeps truncation near 0.1%.
_LEAST_RISE, _MOST_RISE = 1e-3, 0.125
# Truncation grows like the rise and noise like its inverse, and truncation has the smaller constant.
_RISE_OVER_ROOT_OF_NOISE = 10.0
# In units of size.
_FIRST_STEP, _LONGEST_STEP = 1e-3, 1e4
# The search for a length takes a rise that is within the first factor, and moves by at most the second.
_CLOSE, _MOST_FACTOR, _MOST_TRIES = 4.0, 100.0, 7
# Over this many times the length, a parabola must hold to within the factor.
_FARTHER, _TOLERANCE = 2.0, 1.5
_ACCURACY, _MOST_PASSES = 5e-3, 3
# In units of a single variable's curvature: eigenvalues under this are only known to be small.
_LEAST_EIGENVALUE = 1e-6
# A cost is level on one side if it rises there by under this share of the other side's rise.
_LEVEL = 0.1


class _Lines(NamedTuple):
    """Lines through x, with a row for each."""

    directions: Array
    # F(x + d) − F(x) and F(x − d) − F(x).
    sides: Array
    # Whether a probe has seen the cost rise on one side only, and whether one has failed.
    is_level: "np.ndarray"
    has_failed: "np.ndarray"

    def only(self, rows: "np.ndarray") -> "_Lines":
        return _Lines(*(field[rows] for field in self))


class Hessian:
    def __init__(self, stencil: Stencil, count: int | None = None) -> None:
        """Where the sum is one of count squares, it stands for the likelihood of normal errors."""
        self._stencil, self._count = stencil, count
        # The change of the cost that is 1 in the log-likelihood.
        self._unit = 1.0
        self._value, self._rise = np.nan, _LEAST_RISE
        # Along each axis, the length that gives that rise.
        self._lengths = np.ones_like(stencil.x)

    def spread(self) -> Asking[Spread]:
        stencil = self._stencil
        self._value = yield from value_at(stencil.x, tentative=True)
        if self._value == np.inf:
            return stencil.failed()
        free, lines = stencil.free, (yield from self._along_the_axes())
        ahead, behind = lines.sides.T
        newton_steps = np.zeros_like(stencil.x)
        self._lengths[free] = lines.directions.sum(axis=1)
        newton_steps[free] = self._lengths[free] * (behind - ahead) / np.abs(2 * (ahead + behind))
        stencil.hold_at_bounds(newton_steps)
        directions, rises = yield from self._parabolas(lines.only(np.isin(free, stencil.free)))

        for _ in range(_MOST_PASSES):
            if len(rises) < 2:
                break
            directions, predicted = yield from self._conjugate(directions, rises)
            lines = yield from self._find_lengths(directions)
            predicted *= stretch(directions, lines.directions) ** 2
            directions, rises = yield from self._parabolas(lines)
            if (np.abs(lines.sides.mean(axis=1) / predicted - 1) < _ACCURACY).all():
                break
        if self._count is None:
            return Spread(directions.T / np.sqrt(2 * rises), stencil.defects)
        # The Hessian of a sum of squares is about 2 JᵀJ.
        return Spread(directions.T / np.sqrt(rises), stencil.defects).with_variance(self._value, self._count)

    def _along_the_axes(self) -> Asking[_Lines]:
        """This also chooses a rise that stands out of the noise."""
        stencil, noise = self._stencil, Noise()
        if self._count and self._value:
            self._unit = 2 * self._value / self._count
        self._rise = least = _LEAST_RISE * self._unit
        lines = yield from self._find_lengths(np.diag(_FIRST_STEP * stencil.size)[stencil.free])
        if len(axes := lines.directions[~lines.is_level]):
            yield from noise.measure(stencil.problem, stencil.x, self._value, axes.T / np.sqrt(2 * least))
        best = _RISE_OVER_ROOT_OF_NOISE * np.sqrt(noise.at(self._value) * self._unit)
        self._rise = float(np.clip(best, least, _MOST_RISE * self._unit))
        return lines if self._rise == least else (yield from self._find_lengths(lines.directions))

    def _probe(self, directions: Array) -> Asking[_Lines]:
        sides = np.empty((0, 2))
        if len(directions):
            values = yield from values_at(self._stencil.points(directions), tentative=True)
            sides = values.reshape(2, -1).T - self._value
        low, high = np.sort(sides).T
        is_level = (high > self._rise) & (np.abs(low) < _LEVEL * np.minimum(high, self._unit))
        return _Lines(directions, sides, is_level, np.isnan(high))

    def _fitted(self, directions: Array) -> Array:
        """Shorten directions, so that the farthest probe along each is feasible and not absurdly far."""
        reach = np.abs(directions / self._stencil.unit).max(axis=1)
        capped = directions / np.maximum(reach / _LONGEST_STEP, 1.0)[:, None]
        return self._stencil.shortened(_FARTHER * capped) / _FARTHER

    def _find_lengths(self, directions: Array) -> Asking[_Lines]:
        """Scale each direction until the mean of its sides is about the chosen rise."""
        lines = yield from self._probe(self._fitted(directions))
        # The lengths known to be too short and too long, in units of the present one.
        short, long = np.zeros(len(directions)), np.full(len(directions), np.inf)
        for _ in range(_MOST_TRIES):
            shortfall = self._rise / np.abs(np.nan_to_num(lines.sides.mean(axis=1), nan=np.inf))
            short, long = np.where(shortfall > 1, 1.0, short), np.where(shortfall > 1, long, 1.0)
            factors = np.clip(np.sqrt(shortfall), 1 / _MOST_FACTOR, _MOST_FACTOR)
            # Where the cost is no parabola, bisect.
            is_wild = (factors < _FARTHER * short) | (factors > long / _FARTHER)
            factors = np.where(is_wild & (short > 0) & (long < np.inf), np.sqrt(short * long), factors)
            scaled = self._fitted(lines.directions * factors[:, None])
            factors = stretch(lines.directions, scaled)
            again = ((shortfall > _CLOSE) | (shortfall < 1 / _CLOSE)) & ~np.isclose(factors, 1.0)
            if not again.any():
                break
            new = yield from self._probe(scaled[again])
            lines.directions[again], lines.sides[again] = new.directions, new.sides
            lines.is_level[again] |= new.is_level
            lines.has_failed[again] |= new.has_failed
            short[again], long[again] = (short / factors)[again], (long / factors)[again]
        return lines

    def _parabolas(self, lines: _Lines) -> Asking[tuple[Array, Array]]:
        """The directions along which the cost is a rising parabola, and their rises. Blame the others."""
        far = yield from self._probe(_FARTHER * lines.directions)
        rises = lines.sides.mean(axis=1)
        ratios = far.sides.mean(axis=1) / rises / _FARTHER**2
        is_curved = np.abs(rises) > _LEAST_EIGENVALUE * self._rise
        is_parabola = is_curved & (ratios < _TOLERANCE) & (ratios > 1 / _TOLERANCE)
        keep = is_parabola & (rises > 0)
        for row in np.flatnonzero(~keep):
            if is_parabola[row]:
                defect = Defect.NOT_A_MINIMUM
            elif lines.is_level[row] or far.is_level[row]:
                defect = Defect.INFINITE
            elif lines.has_failed[row] or far.has_failed[row]:
                defect = Defect.FAILS
            else:
                defect = Defect.UNDETERMINED
            self._stencil.blame(lines.directions[row] / self._lengths, defect)
        # Richardson's extrapolation takes out the quartic term.
        return lines.directions[keep], (rises * (_FARTHER**2 - ratios) / (_FARTHER**2 - 1))[keep]

    def _conjugate(self, directions: Array, rises: Array) -> Asking[tuple[Array, Array]]:
        """Directions that span the same space and make the Hessian diagonal, and their predicted rises."""
        roots, correlations = np.sqrt(rises), np.eye(len(rises))
        for row in range(1, len(rises)):
            # The mean of two feasible points is feasible.
            means = yield from self._probe((directions[row] + directions[:row]) / 2)
            for failed in means.directions[means.has_failed]:
                self._stencil.blame(failed / self._lengths, Defect.FAILS)
            cross = 2 * means.sides.mean(axis=1) - (rises[row] + rises[:row]) / 2
            correlations[row, :row] = np.nan_to_num(cross) / roots[row] / roots[:row]
        values, vectors = np.linalg.eigh(correlations)
        sizes = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
        combinations = vectors * np.sqrt(self._rise / sizes) / roots[:, None]
        return combinations.T @ directions, self._rise * values / sizes
