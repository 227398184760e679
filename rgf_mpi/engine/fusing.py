"""Takes a linear method's step as one matrix product, where x is so short that each NumPy call is felt.

The coefficients are read off the method's own step, which so stays the one place that defines it.
"""

import copy

import numpy as np

from rgf_mpi.core.types import Array, State
from rgf_mpi.engine.driver import Driver, identity
from rgf_mpi.methods.base import Method
from rgf_mpi.network.links import LinearLinks

# Beyond this, x · x could overflow.
_LONGEST_STRIDE = 1e140


def _law_of(method: Method) -> Array:
    """For x⁺ and for y⁺, the coefficients of own.x, own.y, mixed.x, mixed.y and α g."""
    probe = copy.copy(method)
    probe.alpha, probe.project = lambda k: 1.0, identity
    x, y, mixed_x, mixed_y, g = np.eye(5)
    new = probe.step(0, State(x=x, y=y), State(x=mixed_x, y=mixed_y), g)
    return np.array([new.x, new.y])


class FusedStep:
    """For a method that pulls x and pushes y. Here g is a factor and a vector."""

    def __init__(self, driver: Driver, links: LinearLinks) -> None:
        self._driver, self._own, self._links, steps = driver, driver.own, links, driver.steps
        self._alpha, self._project = steps.alpha, steps.project
        matrix = _law_of(driver.method) @ links.terms()
        assert not matrix[1, -1], "g enters x alone"
        self._product, self._for_x, self._for_g = matrix.dot, matrix[0], float(matrix[0, -1])
        self._vector = links.rows[-1]
        self.estimate = steps.factored or (lambda k, x: (1.0, steps.estimate(k, x)))

    def update(self, k: int, g: tuple[float, Array]) -> None:
        stride, own, links = self._alpha(k) * g[0], self._own, self._links
        if not -_LONGEST_STRIDE < stride < _LONGEST_STRIDE:
            raise self._driver.divergence(abs(stride))
        self._for_x[-1], self._vector[...] = self._for_g * stride, g[1]
        self._product(links.rows, links.vectors)
        own.x = x = links.x
        own.y = links.y
        if self._project is not None:
            x[...] = self._project(x)
        if not x.dot(x) < self._driver.largest_square:
            raise self._driver.divergence(np.abs(x).max())
