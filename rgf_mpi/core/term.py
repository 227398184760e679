"""One agent's part of a problem, as methods and solvers see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.types import Array


class Own(NamedTuple):
    """One agent's part of an answer."""

    local: Array = np.empty(0)
    # Those of the Lagrangian: for the agent's own constraints, and for the coupling.
    multipliers: Array = np.empty(0)
    prices: Array = np.empty(0)
    # The x that these go with, where a solver's may be a step ahead.
    x: Array | None = None
    # The cost, the constraints and the shares there.
    outputs: Array = np.empty(0)
    # On a warm start, what Summand.learned gave in the earlier run.
    learned: Mapping[str, Array] = {}


class Term:
    """The cost, the constraints and the shares, as one function of z = (x, u). Any but the cost may be empty.

    Attributes:
        count: The evaluations so far.
        shared: How many entries of z are x. Only this and coupling are public.
        start, at_start, bounds: Of z. They are known only where some agent has more than a cost.
        matrix: The Jacobian of the cost, the constraints and the shares, with NaN where it is not given.
    """

    count: int
    shared: int
    start: Array
    at_start: Array
    bounds: Limits
    constraints: Limits
    coupling: Limits
    matrix: Array

    def evaluate(self, points: Array, tentative: bool = False) -> Array:
        """For each row z: the cost, the constraints, the shares, and any residuals.

        A failure that does not end the job makes the whole row NaN, and so all that is derived from it. At
        tentative points, which lie far from those known to work, an overflow is such a failure.
        """
        raise NotImplementedError

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        """The cost alone."""
        return list(self.evaluate(points, tentative)[:, 0].tolist())

    def pair(self, first: Array, second: Array, tentative: bool = False) -> Sequence[float]:
        """The cost at two points, which a term may find with less overhead."""
        return self(np.array((first, second)), tentative)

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


class Wrapped(Term):
    """A term with another evaluate, and perhaps other attributes. The rest, such as count, is shared."""

    def __init__(self, inner: Term, evaluate: Callable[[Array, bool], Array], **changes: Any) -> None:
        vars(self).update(changes)
        self._inner, self._evaluate = inner, evaluate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def evaluate(self, points: Array, tentative: bool = False) -> Array:
        return self._evaluate(points, tentative)
