"""Gradient estimates from values of the cost."""

from collections.abc import Callable
from math import isnan
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array

# Part of what a seed means: changing it changes the directions, also of stored runs that are resumed.
_BLOCK_NUMBERS = 8192
_BATCH_NUMBERS = 65_536
# The probes' length: a number, or a function of k.
Mu = float | Callable[[int], float]


def _normal(generator: np.random.Generator, out: Array) -> None:
    generator.standard_normal(out=out)


def _on_the_sphere(generator: np.random.Generator, out: Array) -> None:
    generator.standard_normal(out=out)
    out /= np.linalg.norm(out, axis=-1, keepdims=True)


def _along_an_axis(generator: np.random.Generator, out: Array) -> None:
    dim = out.shape[-1]
    out[...] = generator.integers(dim, size=out.shape[:-1])[..., None] == np.arange(dim)


class _Rule(NamedTuple):
    draw: Callable[[np.random.Generator, Array], None]
    # Whether f is also taken at x, or at x − μζ.
    at_x: bool = False
    behind: bool = False


_RULES = {
    "one-sided": _Rule(_normal, at_x=True),
    "two-sided": _Rule(_normal, behind=True),
    "sphere": _Rule(_on_the_sphere, behind=True),
    "random-coordinate": _Rule(_along_an_axis, behind=True),
    "one-point": _Rule(_on_the_sphere),
}
ORACLES = (*_RULES, "coordinate")
# Those that a run without a step size accepts.
GAUSSIAN = tuple(name for name, rule in _RULES.items() if rule.draw is _normal)


def evaluations_of(oracle: str, directions: int, dim: int) -> int:
    """In one step."""
    if oracle == "coordinate":
        return 2 * dim
    return directions * (1 + _RULES[oracle].behind) + _RULES[oracle].at_x


def _schedule(mu: Mu) -> Callable[[int], float]:
    return mu if callable(mu) else lambda k: mu


class Oracle:
    """The mean, over a step's random directions, of the following. With ζ ~ N(0, I):

        one-sided (the paper's)      g = (f(x + μζ) − f(x)) / μ · ζ
        two-sided                    g = (f(x + μζ) − f(x − μζ)) / 2μ · ζ

    With m variables, and ζ uniform on the unit sphere or among the axes:

        sphere, random-coordinate    g = m (f(x + μζ) − f(x − μζ)) / 2μ · ζ
        one-point (on the sphere)    g = m f(x + μζ) / μ · ζ
    """

    def __init__(self, term: Term, key: list[int], dim: int, name: str, directions: int, mu: Mu) -> None:
        self._term, self._key, self._rule = term, key, _RULES[name]
        self._mu_at, self._mu_varies = _schedule(mu), callable(mu)
        # At the first step.
        self.mu = self._mu_at(0)
        self.directions, self.evaluations = directions, evaluations_of(name, directions, dim)
        # For a unit vector, the mean of ζζᵀ is I/m.
        self._factor = 1 if name in GAUSSIAN else dim
        self._block_steps = max(1, _BLOCK_NUMBERS // (dim * directions))
        # The steps whose directions are drawn.
        self._first = self._end = 0
        self._zetas = np.empty((self._block_steps, directions, dim))
        self._offsets = np.zeros((self._block_steps, self.evaluations, dim))
        # Views of each step's ζ and μζ, made once, for the oracle that most steps use.
        self._the_papers = name == "one-sided" and directions == 1 and not self._mu_varies
        self._pairs = list(zip(self._zetas[:, 0], self._offsets[:, -1], strict=True))

    def _fill(self, block: int, zetas: Array) -> None:
        # A generator for each block makes step k's directions depend on the key and k alone, also for k < 0.
        self._rule.draw(np.random.Generator(np.random.SFC64([*self._key, block % 2**64])), zetas)

    def _draw(self, k: int) -> None:
        block = k // self._block_steps
        self._fill(block, self._zetas)
        ahead = self._offsets[:, -self.directions :]
        # A μ that varies is applied in its own step.
        np.multiply(self._zetas, 1.0 if self._mu_varies else self.mu, out=ahead)
        if self._rule.behind:
            np.negative(ahead, out=self._offsets[:, : self.directions])
        self._first, self._end = block * self._block_steps, (block + 1) * self._block_steps

    def _quotients(self, k: int, x: Array) -> tuple[list[float], Array]:
        """Return step k's difference quotients, and their directions."""
        if not self._first <= k < self._end:
            self._draw(k)
        count, mu, offsets = self.directions, self._mu_at(k), self._offsets[k - self._first]
        points = (mu * offsets if self._mu_varies else offsets) + x
        values = self._term.pair(points[0], points[1]) if len(points) == 2 else self._term(points)
        if self._rule.behind:
            base, span = values[:count], 2 * mu / self._factor
        else:
            base, span = [values[0] if self._rule.at_x else 0.0] * count, mu / self._factor
        quotients = [(ahead - other) / span for other, ahead in zip(base, values[-count:], strict=True)]
        return quotients, self._zetas[k - self._first]

    def factored(self, k: int, x: Array) -> tuple[float, Array]:
        """Return a factor and a vector whose product is g. With one direction, that vector is ζ."""
        if not self._the_papers:
            quotients, zetas = self._quotients(k, x)
            if isnan(sum(quotients)) and (known := ~np.isnan(quotients)).any():
                # The mean of the directions whose probes have not failed.
                quotients, zetas = np.compress(known, quotients).tolist(), zetas[known]
            count = len(quotients)
            return (quotients[0], zetas[0]) if count == 1 else (1 / count, np.dot(quotients, zetas))
        if self._block_steps == 1:
            # So long a vector is drawn where it is needed: each copy would be felt.
            self._fill(k, zeta := self._pairs[0][0])
            probe = zeta * self.mu
            probe += x
        else:
            if not self._first <= k < self._end:
                self._draw(k)
            zeta, offset = self._pairs[k - self._first]
            probe = x + offset
        here, ahead = self._term.pair(x.copy(), probe)
        return (ahead - here) / self.mu, zeta

    def gradient(self, k: int, x: Array) -> Array:
        factor, vector = self.factored(k, x)
        return vector * factor


class CoordinateOracle:
    """g_j = (f(x + μe_j) − f(x − μe_j)) / 2μ"""

    def __init__(self, term: Term, dim: int, mu: Mu) -> None:
        self._term, self._mu_at = term, _schedule(mu)
        self.mu, self.evaluations = self._mu_at(0), evaluations_of("coordinate", 1, dim)

    def gradient(self, k: int, x: Array) -> Array:
        values: list[float] = []
        batch, mu = max(1, _BATCH_NUMBERS // len(x)), self._mu_at(k)
        for first in range(0, len(x), batch):
            offsets = mu * np.eye(min(batch, len(x) - first), len(x), first)
            values += self._term(np.stack([x + offsets, x - offsets], axis=1).reshape(-1, len(x)))
        return np.subtract(values[::2], values[1::2]) / (2 * mu)
