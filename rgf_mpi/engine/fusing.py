"""Takes a linear method's step as one matrix product, where x is so short that each NumPy call is felt.

The coefficients are read off the method's own step, which so stays the one place that defines it.
"""

import copy

import numpy as np

from rgf_mpi.core.types import Array, State
from rgf_mpi.engine.driver import Driver, identity
from rgf_mpi.methods.base import Method
from rgf_mpi.network.links import PerfectLinks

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

    def __init__(self, driver: Driver, links: PerfectLinks) -> None:
        self._driver, self._own, steps = driver, driver.own, driver.steps
        dim, share = len(driver.own.x), links.phase.weights.own_column
        # For each source and then this agent: x, the share of y, and padding. The last row takes g.
        self._rows = links.words.reshape(-1, dim)[:-2]
        self._message, self._vector = self._rows[-4:-2], self._rows[-1]
        # The own x and y. A step that leaves them here spares post its copies.
        self._vectors, self._factors = np.zeros((2, dim)), np.outer([1, share], np.ones(dim))
        self._x, self._y = self._vectors
        # The own x and y, the mixed x and y, and g, each as a combination of the rows.
        terms = np.zeros((5, len(self._rows)))
        terms[0, -4], terms[1, -3], terms[4, -1] = 1.0, 1 / share, 1.0
        terms[2, :-1:3], terms[3, 1::3] = links.weights
        self._alpha, self._project = steps.alpha, steps.project
        matrix = _law_of(driver.method) @ terms
        assert not matrix[1, -1], "g enters x alone"
        self._product, self._for_x, self._for_g = matrix.dot, matrix[0], float(matrix[0, -1])
        self.estimate = steps.factored or (lambda k, x: (1.0, steps.estimate(k, x)))

    def post(self, k: int, own: State) -> None:
        if own.x is not self._x or own.y is not self._y:
            self._vectors[...] = own.x, own.y
        np.multiply(self._vectors, self._factors, self._message)

    def update(self, k: int, g: tuple[float, Array]) -> None:
        stride, own = self._alpha(k) * g[0], self._own
        if not -_LONGEST_STRIDE < stride < _LONGEST_STRIDE:
            raise self._driver.divergence(abs(stride))
        self._for_x[-1], self._vector[...] = self._for_g * stride, g[1]
        self._product(self._rows, self._vectors)
        own.x = x = self._x
        own.y = self._y
        if self._project is not None:
            x[...] = self._project(x)
        if not x.dot(x) < self._driver.largest_square:
            raise self._driver.divergence(np.abs(x).max())
