"""All that is public about a problem, and so all that a solver may know of it beforehand."""

from collections.abc import Callable, Mapping
from math import inf, nan
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array, Projection


class Problem(NamedTuple):
    # Feasible.
    x0: Array
    # No point beyond these is ever evaluated. An open side is infinite.
    lower: Array
    upper: Array
    # Onto the whole feasible set, bounds included; None where the bounds say it all. It costs no evaluation.
    project: Projection | None = None
    tol: float | None = None
    # The longest difference step that the user allows.
    mu: float | None = None
    max_evals: float = inf
    # How many points can be evaluated in the time of one.
    workers: int = 1
    # Of the variables, for messages.
    names: tuple[str, ...] = ()
    # The variables that are logarithms.
    logs: tuple[int, ...] = ()
    # The move of each variable that changes the cost by about its own size, or NaN until it is measured.
    typical: Array | float = nan
    # Where the agents have got to by themselves, and their metric. tol still refers to x0.
    guess: Array | None = None
    axes: Array | None = None
    # On a warm start, what Solver.learned gave in the earlier run, whose bounds may have been others.
    learned: Mapping[str, Array] = {}
    # A solver calls this between the parts of a long computation. It raises if the run is to stop.
    pause: Callable[[], object] = lambda: None

    @classmethod
    def unconstrained(cls, x0: Array) -> "Problem":
        return cls(x0, np.full(len(x0), -inf), np.full(len(x0), inf))

    @property
    def start(self) -> Array:
        return self.x0 if self.guess is None else self.guess

    @property
    def is_free(self) -> bool:
        return self.project is None and not np.isfinite([self.lower, self.upper]).any()

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def nearest(self, x: Array) -> Array:
        """The nearest feasible point."""
        return self.clip(x) if self.project is None else self.project(x)

    def magnitudes(self, x: Array) -> Array:
        """What a relative change of each variable refers to.

        A change of a logarithm is already one, and a far origin says nothing.
        """
        magnitudes = np.where(np.isin(np.arange(len(x)), self.logs), 1.0, np.abs(x))
        return np.fmin(magnitudes, self.typical + np.abs(x - self.x0))

    def name(self, variable: int) -> str:
        return self.names[variable] if self.names else f"x[{variable}]"
