"""A point under the termination test, with its metric and the tolerances that it is held to."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import (
    CLEAR_OF_NOISE,
    DEFAULT_GOAL,
    DEFAULT_TOL,
    DENSE_LIMIT,
    DIVERGED,
    FAR,
    NOISY_TOL,
    ORDER,
    PRECISION,
    ROUNDING,
    SIGNIFICANT,
)
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.metric import Axes, radii
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.poll import Poll, poll
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, values_at
from rgf_mpi.numerics.scaling import scales, sizes


class Candidate:
    """The test moves x to lower points as it finds them, and the tolerances follow."""

    def __init__(
        self,
        feasible: FeasibleSet,
        noise: Noise,
        x: Array,
        value: float,
        start_value: float,
        tol: float | None,
        share: float,
    ) -> None:
        """tol refers to that share of the decrease since the start."""
        self.feasible, self.noise = feasible, noise
        self.x, self.value, self.tested_value = x, value, value
        self.start_value, self.tol, self.share = start_value, tol, share
        self.free = self.problem.lower < self.problem.upper
        self.axes: Array = self.free.astype(float)
        # The share of the goal that probes are made for, and the least that they rise by.
        # A refit has so little decrease that its goal can be finer than any solver's last step.
        self.zoom, self.least_level = 1.0, PRECISION / ORDER**2 * abs(value)
        # The most by which a point that x did not move to was lower.
        self.forgone = 0.0
        self.all_have_an_effect = False

    @property
    def problem(self) -> Problem:
        return self.feasible.problem

    @property
    def deviation(self) -> float:
        return self.noise.at(self.value)

    @property
    def decrease(self) -> float:
        return self.start_value - self.value

    @property
    def scale(self) -> float:
        """What tolerances are shares of."""
        return self.share * max(self.decrease, 0.0)

    @property
    def goal(self) -> float:
        """The error that the test tries to prove."""
        return (self.tol or DEFAULT_GOAL) * self.scale

    @property
    def allowed(self) -> float:
        """The largest error of a success."""
        return max(self._accepted * self.scale, 0.0 if self.is_noisy else PRECISION * abs(self.value))

    @property
    def _accepted(self) -> float:
        return self.tol or (NOISY_TOL if self.is_noisy else DEFAULT_TOL)

    @property
    def resolution(self) -> float:
        """The least rise that probes measure. Heavy noise lowers it, so that they keep to the region seen."""
        clear = CLEAR_OF_NOISE * self.deviation
        if self.decrease > clear / ORDER:
            clear = min(max(self.decrease, clear) / ORDER, clear)
        return max(clear, self.least_level)

    @property
    def level(self) -> float:
        """How far probes rise."""
        return max(self.zoom * self.goal / 2, self.resolution)

    @property
    def margin(self) -> float:
        """What a far point must be lower by, since its rounding is coarser."""
        return max(self.goal / 2, self.resolution)

    @property
    def is_noisy(self) -> bool:
        """Whether the cost has more noise than double precision explains, and enough to matter."""
        rounding = self.noise.rounding(max(abs(self.value), abs(self.start_value) * self.share))
        matters = max(self.goal / 2, PRECISION * abs(self.value)) / CLEAR_OF_NOISE
        return self.deviation > max(CLEAR_OF_NOISE * rounding, matters)

    @property
    def reach(self) -> Array:
        """How far probes go: until the rounding of x would hide the level, or half of x's digits are lost."""
        clear = self.level / CLEAR_OF_NOISE / self.noise.rounding(self.value)
        reach = sizes(self.problem, self.x) * min(max(clear, FAR), float(ROUNDING**-0.5))
        # A logarithm would overflow. Only one that has no effect yet must be followed so far.
        reach[list(self.problem.logs) * self.all_have_an_effect] = np.log(DIVERGED)
        return reach

    @property
    def has_descended(self) -> bool:
        least = max(self.zoom * self.goal / 2, SIGNIFICANT * self.deviation, self.least_level)
        return self.tested_value - self.value > least

    def began_at_the_answer(self, error: float) -> bool:
        """Whether only noise is left, and the start was as near as a run from a magnitude away must come.

        There is then no decrease for tol to refer to.
        """
        x, tol = self.x, self._accepted
        distances = np.abs(x - self.problem.x0) + radii(self.axes) * error**0.5
        is_near = distances <= tol**0.5 * np.maximum(scales(self.problem, x), np.abs(x))
        return bool(error <= FAR * self.resolution and is_near.all())

    def set_metric(self, axes: Array) -> None:
        axes = axes if np.isfinite(axes).all() else sizes(self.problem, self.x)
        if len(self.x) > DENSE_LIMIT:
            self.axes = radii(axes) * self.free
        elif axes.ndim == 2 and axes.shape[1] == self.free.sum() and not axes[~self.free].any():
            self.axes = axes
        else:
            self.axes = np.diag(np.where(radii(axes) > 0, radii(axes), 1.0))[:, self.free]

    def move(self, x: Array, value: float) -> None:
        """A long move must gain the margin, or x would drift along a flat direction."""
        is_long = (np.abs(x - self.x) > sizes(self.problem, self.x)).any()
        if value < self.value - is_long * self.margin:
            self.x, self.value, self.forgone = x, value, 0.0
        elif value < self.value:
            self.forgone = max(self.forgone, self.value - value)

    def measure_noise(self) -> Asking[None]:
        yield from self.noise.measure(self.problem, self.x, self.value, self.axes)

    def clear_rounding(self) -> Asking[None]:
        """Probes must be far longer than the rounding of x, however little the decrease or far the origin."""
        nudge = CLEAR_OF_NOISE * ROUNDING * np.where(self.x.any(), self.x, 1.0) * self.free
        if np.sum(Axes(self.axes).coordinates(nudge) ** 2) > 2 * self.level:
            (nudged,) = yield from values_at(self.problem.clip(self.x + nudge)[None], tentative=True)
            self.least_level = float(np.fmax(abs(nudged - self.value), self.least_level))

    def poll(self) -> Asking[Poll]:
        """The poll corrects the length of each axis, and may move x."""
        level, axes = self.level, self.axes * (2 * self.level) ** 0.5
        found = yield from poll(self.feasible, self.x, self.value, axes, level, self.deviation, self.reach)
        self.axes = found.scaled() / (2 * level) ** 0.5
        self.move(found.x, found.value)
        return found
