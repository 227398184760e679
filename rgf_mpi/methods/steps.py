"""What supplies a method's g, α and projection."""

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import Handover, Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Own
from rgf_mpi.core.types import Array, Projection, State

if TYPE_CHECKING:
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.methods.oracles import CoordinateOracle, Oracle

# Beyond this many probe lengths from 0, x + μζ rounds to x and the oracle would return 0 for ever.
LARGEST_IN_PROBES = 1e13


class Steps(Stored):
    """By default they flood nothing, hand nothing over, and end where they are."""

    # Gives step k's g at x, as a new array; and as a factor and a vector, which spares their product.
    estimate: Callable[[int, Array], Array]
    factored: Callable[[int, Array], tuple[float, Array]] | None = None
    alpha: Callable[[int], float]
    project: Projection | None = None
    # An |x| beyond this has diverged.
    largest = inf
    # Given a step's weight, 1 unless asynchronous, and the new state. A termination ends the run.
    advance: Callable[[float, State], Termination | None] | None = None
    # Where a solver steers the run. It has the answer.
    bridge: "Bridge | None" = None
    # What the loop is to spread over the graph.
    flood: Flood | None = None
    handover: Handover | None = None

    @property
    def evaluations(self) -> int:
        """Of the next estimate."""
        raise NotImplementedError

    @property
    def agreed(self) -> Array | None:
        """The best point that all agents know of without a solver."""
        return None

    @property
    def own(self) -> Own:
        return self.bridge.summand.own if self.bridge else Own()

    @property
    def is_blocked(self) -> bool:
        """Whether x is held at the edge of a region in which the cost fails."""
        return False

    def best(self, x: Array) -> Array:
        """This agent's answer, where its last iterate is x and no solver has one."""
        return x


class GivenSteps(Steps):
    """The paper's: the oracle as it is, and the user's α."""

    def __init__(
        self, oracle: "Oracle | CoordinateOracle", alpha: Callable[[int], float], project: Projection | None
    ) -> None:
        self._oracle, self.estimate, self.alpha, self.project = oracle, oracle.gradient, alpha, project
        self.factored = getattr(oracle, "factored", None)
        self.largest = LARGEST_IN_PROBES * oracle.mu

    @property
    def evaluations(self) -> int:
        return self._oracle.evaluations
