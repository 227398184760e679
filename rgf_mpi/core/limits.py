"""What an agent's own constraints and variables look like to a solver."""

from collections.abc import Callable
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


class Own(NamedTuple):
    """What goes with x in one agent's answer."""

    local: Array = np.empty(0)
    # Those of the Lagrangian: for the agent's own constraints, and for the coupling.
    multipliers: Array = np.empty(0)
    prices: Array = np.empty(0)


class Term(NamedTuple):
    """One agent's part of a problem, in z = (x, u). Only shared and coupling are public."""

    # For each row z, and whether it is tentative: the cost, the constraints, the shares, and any residuals.
    evaluate: Callable[[Array, bool], Array]
    start: Array
    at_start: Array
    # How many entries of z are x.
    shared: int
    bounds: Limits
    constraints: Limits
    coupling: Limits

    @property
    def constraint_rows(self) -> slice:
        return slice(1, 1 + len(self.constraints.low))

    @property
    def share_rows(self) -> slice:
        return slice(self.constraint_rows.stop, self.constraint_rows.stop + len(self.coupling.low))

    @property
    def functions(self) -> int:
        """How many outputs come before the residuals."""
        return int(self.share_rows.stop)
