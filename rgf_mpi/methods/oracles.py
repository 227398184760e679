"""Randomised gradient estimates from values of the cost."""

from collections.abc import Callable, Mapping
from math import sqrt
from typing import Any

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.methods.base import Evaluate, State

ORACLES = ("one-sided", "two-sided")
_BLOCK_NUMBERS = 8192


class Oracle:
    """The mean, over a step's directions ζ ~ N(0, I), of

    one-sided (the paper's):  g = (f(x + μζ) − f(x)) / μ · ζ
    two-sided:                g = (f(x + μζ) − f(x − μζ)) / 2μ · ζ
    """

    def __init__(
        self, evaluate: Evaluate, key: list[int], dim: int, mu: float, two_sided: bool, directions: int
    ) -> None:
        self._evaluate = evaluate
        self._key = key
        self._mu = mu
        self._two_sided = two_sided
        self._directions = directions
        self.reach: float | Array = mu
        self.evaluations = 2 * directions if two_sided else directions + 1
        self._block_steps = max(1, _BLOCK_NUMBERS // (dim * directions))
        self._block = -1
        self._zetas = np.empty((self._block_steps, directions, dim))
        self._offsets = np.zeros((self._block_steps, self.evaluations, dim))

    def _draw(self, block: int) -> None:
        # A generator for each block makes step k's directions depend on the key and k alone.
        np.random.Generator(np.random.SFC64([*self._key, block])).standard_normal(out=self._zetas)
        ahead = self._offsets[:, -self._directions :]
        np.multiply(self._zetas, self.reach, out=ahead)
        if self._two_sided:
            np.negative(ahead, out=self._offsets[:, : self._directions])
        self._block = block

    def _slopes(self, k: int, x: Array) -> tuple[list[float], Array]:
        block, index = divmod(k, self._block_steps)
        if block != self._block:
            self._draw(block)
        values = self._evaluate(self._offsets[index] + x)
        if self.evaluations == 2 and not self._two_sided:
            return [(values[1] - values[0]) / self._mu], self._zetas[index]
        count = self._directions
        behind, span = (values[:count], 2 * self._mu) if self._two_sided else (values[:1] * count, self._mu)
        return [(b - a) / span for a, b in zip(behind, values[-count:], strict=True)], self._zetas[index]

    def estimate(self, k: int, x: Array, out: Array) -> float:
        """Write a vector to out, and return the factor that makes it g."""
        slopes, zetas = self._slopes(k, x)
        if self._directions == 1:
            out[...] = zetas
            return slopes[0]
        np.dot(slopes, zetas, out=out)
        return 1 / self._directions

    def state(self) -> State:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        pass


class ScaledOracle(Oracle):
    """The same probes in the variables x / scale, for automatic steps.

    A running estimate h of the local gradient is the control variate, g = h + (slope − h·ζ) ζ.
    The mean of g is unchanged, but it no longer is noisy merely because the agents pull different ways.
    """

    def rescale(self, scale: Array, curvature: float, step_size: Callable[[int], float]) -> None:
        self.reach = self._mu * scale
        self._scale = scale
        self._curvature = curvature
        self._step_size = step_size
        self._gradient = np.zeros(len(scale))
        self._learning_rate = self._directions / (len(scale) + self._directions + 1)

    def estimate(self, k: int, x: Array, out: Array) -> float:
        slopes, zetas = self._slopes(k, x)
        surprise = ((slopes - zetas.dot(self._gradient)) / self._directions).dot(zetas)
        g = (self._gradient + surprise) / self._curvature
        self._gradient += self._learning_rate * surprise
        np.multiply(g, self._scale, out=out)
        # No step is longer than one unit of scale, which keeps steep costs from throwing x far away.
        return 1.0 / max(1.0, self._step_size(k) * sqrt(g.dot(g)))

    def state(self) -> State:
        return {"gradient": self._gradient}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._gradient[:] = state["gradient"]
