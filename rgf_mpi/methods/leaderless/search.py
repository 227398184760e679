"""The step within the feasible set. Each agent works it out for itself, from numbers that all share."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.linalg import norm

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.leaderless.metric import Metric
from rgf_mpi.methods.leaderless.stencil import Stencil
from rgf_mpi.numerics.constants import PRECISION, TINY
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.metric import Axes, LimitedMemory
from rgf_mpi.numerics.problem import Problem


class Step(NamedTuple):
    """Minimise gradient · d + |A⁻¹d|² / 2α over the feasible set."""

    gradient: Array
    alpha: float
    # The share of this round's gradient in that one.
    weight: float = 0.0


class Search(Stored):
    """x is the centre of the stencil, which the agents' own iterates stay close to."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("feasible", "metric", "x", "normal", "promise", "is_noisy")},
        **{key: f"_{key}" for key in ("rounds", "reduced", "last", "steps", "changes")},
    }

    def __init__(self, problem: Problem, seed: int) -> None:
        self.feasible, self.x = FeasibleSet(problem), problem.x0
        self.metric = Metric(self.feasible.problem)
        self._seed, self._is_free, self._rounds = seed, problem.is_free, 0
        # The last gradient in two parts: what the step followed, and what the feasible set held back.
        self._reduced = self.normal = np.zeros_like(self.x)
        # The decrease that the last step predicted.
        self.promise = 0.0
        # Whether some cost has random noise.
        self.is_noisy = False
        # A diagonal metric cannot turn, so limited-memory BFGS turns its step. These are the last x and
        # gradient, and their latest changes.
        self._last, self._steps, self._changes = np.empty((3, 0, len(self.x)))

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(self.feasible.problem, self.x, self.metric.axes, self.is_noisy)

    @property
    def inverse_hessian(self) -> Array | None:
        """The axes in the solver's scale, in which the last step would have been Newton's."""
        metric = self.metric
        curvature = max(metric.curvature, metric.length(self._reduced) / c.STEP)
        return metric.axes / curvature**0.5 if curvature > TINY and not metric.calibrations else None

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        vars(self).pop("stencil", None)

    def follow(self, x: Array, gradient: Array, curvatures: Array, noise: float, has_gained: bool) -> Step:
        """Learn from a round's means, and return the step from their x."""
        metric, stencil, last = self.metric, self.stencil, self._reduced
        self.x, self._rounds = x, self._rounds + 1
        if not metric.calibrations:
            self._reduced = self._reduce(gradient)
            trust = metric.adapt(stencil, self._reduced, last, curvatures, noise, has_gained)
            if metric.axes.ndim == 1:
                self._remember(gradient, trust)
        else:
            metric.calibrate(stencil, gradient, curvatures, noise)
            if metric.calibrations:
                return Step(0 * x, 0.0)
            self._reduced = self._reduce(gradient)
        return self._step(gradient, self._reduced, metric.weight, metric.clear(noise))

    def retreat(self, x: Array, gradient: Array) -> Step:
        """Return a shorter step from an earlier point."""
        self.x, self.metric.curvature = x, 0.0
        self.metric.scale(1 / c.RETREAT)
        return self._step(gradient, self._reduce(gradient), 1.0, 0.0)

    def _remember(self, gradient: Array, trust: float) -> None:
        """Differences of gradients need more trust than a gradient does."""
        if len(self._last):
            self._steps = np.vstack([self._steps, self.x - self._last[0]])[-c.MEMORY :]
            self._changes = np.vstack([self._changes, gradient - self._last[1]])[-c.MEMORY :]
        self._last = np.array([self.x, gradient])
        if trust < 1 - c.NEGLIGIBLE:
            self._steps = self._changes = self._steps[:0]

    def _largest_alpha(self, gradient: Array) -> float:
        """Beyond this, rounding decides what the feasible set leaves of a step."""
        return 1 / max(PRECISION * self.metric.length(gradient), TINY)

    def _reduce(self, gradient: Array) -> Array:
        """The gradient less what the feasible set holds back, over a step of about the usual length."""
        if self._is_free:
            return gradient
        axes, largest = Axes(self.metric.axes), self._largest_alpha(gradient)
        alpha = c.STEP / max(self.metric.length(gradient - self.normal), c.STEP / largest)
        for _ in range(c.LENGTH_TRIES):
            move = axes.coordinates(self.feasible.step(self.x, alpha * gradient, axes.columns, c.PROJECTIONS))
            reduced, share = -move / alpha, float(norm(move)) / c.STEP
            if not share or 1 / 2 < share < 2:
                break
            alpha = min(alpha / share, largest)
        return axes.gradient(reduced)

    def _step(self, gradient: Array, reduced: Array, weight: float, clear: float) -> Step:
        """Of the usual length; or where noise sets the axes, Newton's for the mean of recent gradients."""
        slope, curvature = weight * self.metric.length(reduced), self.metric.curvature
        is_noisy = curvature + c.LEAST_CURVATURE * slope < c.NOISY * clear
        newton = curvature if is_noisy else curvature / c.OVERSHOOT
        gradient = self.normal + weight * (gradient - self.normal)
        return Step(gradient, 1 / max(slope / c.STEP, newton, 1 / self._largest_alpha(gradient)), weight)

    def _move(self, feasible: FeasibleSet, x: Array, gradient: Array, alpha: float) -> Array:
        axes = Axes(self.metric.axes)
        if len(self._steps):
            held = ((self.x == feasible.lower) | (self.x == feasible.upper)) & (self._reduced == 0)
            move = feasible.step(
                x, gradient, LimitedMemory(axes.columns * ~held, self._steps, self._changes), c.PROJECTIONS
            )
            return move / max(float(norm(axes.coordinates(move))) / c.STEP, 1.0)
        if self._is_free:
            return -alpha * axes.move(axes.slopes(gradient))
        return feasible.step(x, alpha * gradient, axes.columns, c.PROJECTIONS)

    def take(self, step: Step, x: Array, deviation: Array) -> Array:
        """Return where an agent at x goes, whose tracker deviates so from the agreed gradient.

        The centre of the stencil takes the step too, and its axes turn at random.
        """
        metric, axes, feasible = self.metric, Axes(self.metric.axes), self.feasible
        move = self._move(feasible, self.x, step.gradient, step.alpha)
        # A copy, since what one agent's own point reveals of the set must not set the agents apart.
        own = self._move(copy(feasible), x, step.gradient + step.weight * deviation, step.alpha)
        self.x, self.promise = feasible.nearest(self.x + move), float(-step.gradient @ move)
        if len(self._steps):
            self.normal = (step.gradient - self._reduced) * (not self._is_free)
            # BFGS sets the step's length, and the probes follow it.
            metric.scale(float(np.clip(2 * norm(axes.coordinates(move)) / c.STEP, 1 / 2, 1.0)))
        elif step.alpha and not self._is_free:
            self.normal = step.gradient + axes.gradient(axes.coordinates(move)) / step.alpha
        if metric.axes.ndim == 2 and not metric.calibrations:
            metric.axes = metric.axes @ np.linalg.qr(self._draw(axes.count, axes.count))[0]
        del self.stencil
        return feasible.problem.nearest(x + own)

    def wander(self, start: Array) -> Array:
        """Where the costs have never worked: return a point near the start, and probe ever farther."""
        self._rounds += 1
        self.x = self.feasible.nearest(start + self.stencil.move(self._draw(self.stencil.count)))
        self.metric.scale(c.RETREAT)
        del self.stencil
        return self.x

    def _draw(self, *shape: int) -> Array:
        """Normal numbers that are the same for all agents."""
        return np.random.default_rng([self._seed, self._rounds]).standard_normal(shape)
