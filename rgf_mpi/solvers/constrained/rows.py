"""Constraints measured in their own sizes, so that their units do not matter."""

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.types import Array
from rgf_mpi.solvers.constrained import constants as c


class Rows:
    def __init__(self, limits: Limits, sizes: Array, magnitudes: Array) -> None:
        self.limits, self.are_flat = limits, ~(sizes > 0)
        self.sizes = np.where(sizes > 0, sizes, np.where(magnitudes > 0, magnitudes, 1.0))
        wanted = np.minimum(c.FEASIBLE, c.FEASIBLE_PART * self.sizes)
        self._tolerances = np.maximum(wanted, c.FEASIBLE_ROUNDING * magnitudes)

    def distances(self, values: Array) -> Array:
        """How far each is outside its limits."""
        return np.asarray(np.abs(self.limits.excess(values)) / self.sizes)

    def violation(self, values: Array) -> float:
        """It is 0 exactly where the constraints count as met."""
        distances = self.distances(values)
        return float(np.where(distances <= self._tolerances / self.sizes, 0, distances).sum())

    def room(self, values: Array) -> Limits:
        """The limits of a change."""
        return Limits((self.limits.low - values) / self.sizes, (self.limits.high - values) / self.sizes)

    def sides(self, values: Array, multipliers: Array, weight: float) -> Array:
        """1 where the high limit is the one that matters, −1 for the low one, and 0 if there is none."""
        middle = (self.limits.low + self.limits.high) / 2
        return np.asarray(np.nan_to_num(np.sign(values + multipliers * self.sizes**2 / weight - middle)))

    def augmented(self, values: Array, multipliers: Array, weight: float) -> Array:
        """What these rows add to the augmented Lagrangian (Nocedal and Wright, section 17.4)."""
        stiffness = weight / self.sizes**2
        excess = values - self.limits.nearest(values + multipliers / stiffness)
        return np.asarray(excess @ multipliers + excess**2 @ stiffness / 2)

    def stiffness(self, values: Array, multipliers: Array, weight: float) -> Array:
        """Its second derivative by each value."""
        stiffness = weight / self.sizes**2
        binding = self.limits.excess(values + multipliers / stiffness) != 0
        return np.asarray(stiffness * (binding | (self.limits.low == self.limits.high)))
