"""The metric: axes along which the agents probe, and in whose units they step.

Each agent adapts its own copy, from numbers that all share. For many variables it is a diagonal.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.linalg import norm

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.leaderless.stencil import Stencil
from rgf_mpi.numerics.constants import DENSE_LIMIT, ORDER, TINY
from rgf_mpi.numerics.metric import Axes, radii
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.scaling import scales


class Metric(Stored):
    SCHEMA: ClassVar = {
        key: key for key in ("axes", "curvature", "calibrations", "newton", "convex", "drowned")
    }

    def __init__(self, problem: Problem) -> None:
        self._widths, sizes = problem.upper - problem.lower, c.FIRST_AXES * scales(problem, problem.x0)
        self.axes = self._first_axes = np.diag(sizes)[:, sizes > 0] if len(sizes) <= DENSE_LIMIT else sizes
        # The mean second difference along the axes.
        self.curvature = 0.0
        # The calibrations that may follow, and the length of Newton's step in the last one.
        self.calibrations, self.newton = c.CALIBRATIONS, 0.0
        # The largest second differences that a convex cost can have in the next calibration.
        self.convex: Array | float = np.inf
        # The recent rounds in which noise has drowned the gradient.
        self.drowned = 0.0

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore({"convex": np.inf, **state})

    @property
    def weight(self) -> float:
        """Of a new round, among those that noise has drowned."""
        return 1 / (1 + c.AVERAGING * self.drowned)

    def clear(self, noise: float) -> float:
        """The least second difference that the probes should have."""
        return float(c.CLEAR * noise * self.weight**c.NARROWING)

    def length(self, gradient: Array) -> float:
        return float(norm(Axes(self.axes).slopes(gradient)))

    def _squares(self, stencil: Stencil) -> Array:
        """The squared lengths of its axes, which bounds and mu can shorten."""
        return np.maximum(Axes(self.axes).squared_lengths(stencil), TINY)

    def calibrate(self, stencil: Stencil, gradient: Array, curvatures: Array, noise: float) -> None:
        """Give all axes one second difference, at which Newton's step would have the usual length."""
        squares, before, most = self._squares(stencil), radii(self.axes), c.MOST_RESCALING
        least = c.SIGNIFICANT * noise * np.sqrt(stencil.curvature_variances)
        downhill = np.where(stencil.slopes(gradient) < 0, *stencil.room) * np.sqrt(squares)
        slopes, curvatures = np.abs(stencil.slopes(gradient)), np.abs(curvatures)
        is_curved, is_flat = curvatures > least, np.maximum(slopes, curvatures) <= least
        # At a jump or a wall, only one end of an axis differs from x.
        is_wall = is_curved & (np.abs(curvatures / 2 - slopes) <= curvatures / ORDER)
        slopes, curvatures = slopes / np.sqrt(squares), np.maximum(curvatures, least) / squares
        newton = np.minimum(np.minimum(slopes / curvatures, downhill), most * c.STEP)
        # A wall's promise would lengthen the other axes until they meet walls too.
        promises = slopes * newton
        level = np.maximum(np.where(is_wall, promises.min(), promises).sum() / c.STEP**2, 2 * least)
        factors = np.where(is_flat, most, np.clip(np.sqrt(level / curvatures), most**-2, most))
        is_smooth = is_curved & (most * curvatures < self.convex) & (self.convex < np.inf)
        # On a kink, shorter probes bring Newton's step no nearer to their own length.
        if norm(newton) < min(2 * self.newton, 1.0) and not (is_flat | is_smooth).any():
            factors /= factors.max()
        # Probes that have shrunk and rise as before have stepped over all that their variable does.
        is_as_before = is_curved & (curvatures > 2 * self.convex)
        factors = np.where(is_as_before & ~is_wall, most**-2, factors)
        self.convex = np.where(factors < 1, factors * curvatures, np.inf)
        self.newton, self.calibrations = float(norm(newton)) + TINY, self.calibrations - 1
        # An axis that no length has made a difference to gets its first one back: it is flat, or at a jump.
        growth = np.sqrt(Axes(self._first_axes).squared_lengths(stencil))
        is_idle = is_flat & (2 * growth > most ** (c.CALIBRATIONS - 1))
        is_idle |= is_as_before & is_wall & (not self.calibrations)
        self._rescale(stencil, np.where(is_idle, 1 / growth, factors))
        self.scale(1.0)
        self.curvature, after = float(np.mean(is_curved * curvatures * factors**2)), radii(self.axes)
        if (np.maximum(after, before) <= c.CALIBRATED * np.minimum(after, before)).all():
            self.calibrations = 0

    def _trust(self, slope: float, variances: Array, noise: float) -> float:
        """1 for an exact gradient of that length, and 0 for one that noise could have made."""
        blur = noise * np.sqrt(c.SIGNIFICANT * variances.sum())
        trust = float(1 - (blur / max(slope, blur)) ** 2)
        self.drowned = self.drowned * (1 - trust**2 / 2) + 1 - trust
        return trust

    def adapt(
        self, stencil: Stencil, now: Array, last: Array, curvatures: Array, noise: float, has_gained: bool
    ) -> float:
        """To two successive gradients, and to the second differences. Return the trust in the newer one."""
        slope, squares = self.length(now), self._squares(stencil)
        curvatures, variances = curvatures / squares, stencil.curvature_variances / squares**2
        self.curvature += self.weight * (
            float(np.average(curvatures, weights=1 / variances)) - self.curvature
        )
        trust = self._trust(slope, stencil.slope_variances / squares, noise)
        u, w = (Axes(self.axes).slopes(g) / max(self.length(g), TINY) for g in (now, last))

        # Contract across a zigzag.
        if self.axes.ndim == 2:
            self.axes = self.axes - c.CONTRACTION * trust * np.outer(self.axes @ (u - w), u - w)

        # Shorten the axes that curve most. Under noise, lengthen the others as much.
        rises = np.log(np.maximum(curvatures, 0) + c.LEAST_CURVATURE * slope + TINY)
        ratios = np.clip(rises - np.median(rises), (trust - 1) * c.MOST_LOG_RATIO, c.MOST_LOG_RATIO)
        self._rescale(stencil, np.exp(-c.EQUILIBRATION * (ratios - (1 - trust) * ratios.mean())))

        # Grow on a straight run and shrink otherwise. But keep near Newton's step, and clear of noise.
        cosine, newton = float(u @ w), slope / max(c.STEP * self.curvature, TINY)
        rate = c.GROWTH + has_gained * c.STRAIGHT_GROWTH * max(cosine, 0) ** 2
        most = max(2 * newton, min(c.OVERSHOOT * newton, 1), 1 / 2)
        least = np.sqrt(self.clear(noise) / max(self.curvature + c.LEAST_CURVATURE * slope, TINY))
        self.scale(max(min(np.exp(trust * rate * cosine), most), min(least, 2)))
        return trust

    def _rescale(self, stencil: Stencil, factors: Array) -> None:
        if self.axes.ndim == 2:
            self.axes = stencil.scaled(factors) @ stencil.coordinates(self.axes)
        else:
            self.axes = Axes(self.axes).scaled(factors)

    def scale(self, factor: float) -> None:
        """No variable's range grows beyond its bounds."""
        self.axes = (self.axes.T * np.fmin(self._widths / 2 / radii(self.axes), factor)).T
        self.curvature *= factor**2
