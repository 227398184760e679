"""Randomised gradient estimates from values of the cost."""

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.methods.base import Evaluate

ORACLES = ("one-sided", "two-sided")
_BLOCK_NUMBERS = 8192


class Oracle:
    """The mean, over a step's directions ζ ~ N(0, I), of

    one-sided (the paper's):  g = (f(x + μζ) − f(x)) / μ · ζ
    two-sided:                g = (f(x + μζ) − f(x − μζ)) / 2μ · ζ
    """

    def __init__(
        self, evaluate: Evaluate, key: list[int], dim: int, two_sided: bool, directions: int, mu: float
    ) -> None:
        self._evaluate = evaluate
        self._key = key
        self.mu = mu
        self._two_sided = two_sided
        self.directions = directions
        # The probes' offsets for each ζ: μ itself, a length for each variable, or a matrix of axes.
        self._reach: float | Array = mu
        self.evaluations = 2 * directions if two_sided else directions + 1
        self._block_steps = max(1, _BLOCK_NUMBERS // (dim * directions))
        self._block = -1
        self._zetas = np.empty((self._block_steps, directions, dim))
        self._offsets = np.zeros((self._block_steps, self.evaluations, dim))

    def probe_along(self, axes: Array) -> None:
        """Work in the variables u of x = axes · u. A vector stands for a diagonal matrix."""
        self._reach, self._block = self.mu * axes.T, -1

    def _draw(self, block: int) -> None:
        # A generator for each block makes step k's directions depend on the key and k alone.
        np.random.Generator(np.random.SFC64([*self._key, block])).standard_normal(out=self._zetas)
        ahead = self._offsets[:, -self.directions :]
        if np.ndim(self._reach) == 2:
            np.matmul(self._zetas, self._reach, out=ahead)
        else:
            np.multiply(self._zetas, self._reach, out=ahead)
        if self._two_sided:
            np.negative(ahead, out=self._offsets[:, : self.directions])
        self._block = block

    def slopes(self, k: int, x: Array) -> tuple[list[float], Array]:
        """Return step k's difference quotients, and their directions."""
        block, index = divmod(k, self._block_steps)
        if block != self._block:
            self._draw(block)
        values = self._evaluate(self._offsets[index] + x)
        if self.evaluations == 2 and not self._two_sided:
            return [(values[1] - values[0]) / self.mu], self._zetas[index]
        count = self.directions
        behind, span = (values[:count], 2 * self.mu) if self._two_sided else (values[:1] * count, self.mu)
        return [(b - a) / span for a, b in zip(behind, values[-count:], strict=True)], self._zetas[index]

    def estimate(self, k: int, x: Array, out: Array) -> float:
        """Write a vector to out, and return the factor that makes it g."""
        slopes, zetas = self.slopes(k, x)
        if self.directions == 1:
            out[...] = zetas
            return slopes[0]
        np.dot(slopes, zetas, out=out)
        return 1 / self.directions
