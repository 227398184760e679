"""Limits on values, from below and from above."""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array


class Limits(NamedTuple):
    """low ≤ values ≤ high. An open side is infinite, and an equality has both the same."""

    low: Array
    high: Array

    def nearest(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.low), self.high)

    def excess(self, values: Array) -> Array:
        """Positive above high, negative below low, and 0 between."""
        return values - self.nearest(values)

    def joined(self, other: "Limits") -> "Limits":
        return Limits(np.concatenate([self.low, other.low]), np.concatenate([self.high, other.high]))


NO_LIMITS = Limits(np.empty(0), np.empty(0))
