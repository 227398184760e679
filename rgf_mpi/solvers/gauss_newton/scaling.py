"""The variables' scales, which follow x and the Jacobian as the run goes."""

from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, ORDER
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.scaling import scales

# A size falls by at most this factor in an iteration, so that a variable can pass through 0.
_FADES = 0.9


class Scaling(Stored):
    """The trust region is a ball in units of size. The model measures distance in units of its own."""

    SCHEMA: ClassVar = {"size": "size", "column norms": "column_norms"}

    def __init__(self, problem: Problem) -> None:
        self.size = scales(problem, problem.x0, fixed=1.0)
        # Of the last model's Jacobian.
        self.column_norms = np.zeros_like(self.size)

    def follow(self, problem: Problem, x: Array, value: float) -> None:
        """A size follows its variable's magnitude. Near 0, the variable's effect gives it a range instead."""
        magnitude = np.minimum(problem.magnitudes(x), problem.upper - problem.lower)
        largest_term = max(np.sqrt(value), (self.column_norms * magnitude).max())
        scale = scales(problem, x, largest_term / self.column_norms, fixed=1.0)
        least = np.maximum(magnitude, scale / ORDER**2)
        self.size = np.clip(_FADES * self.size, least, scale * ORDER**2)

    @property
    def units(self) -> Array:
        """A variable with a strong effect tends to be curved over a short distance."""
        effects = self.column_norms * self.size
        if not effects.any():
            return self.size
        logs = np.log(effects + effects.max() / FAR**2)
        factors: Array = np.exp((logs.mean() - logs) / 2)
        return self.size * np.clip(factors, 1 / ORDER, ORDER)
