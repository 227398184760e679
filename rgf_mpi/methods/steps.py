"""What supplies a method's g, α and projection."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import Handover, Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array, Projection, State
from rgf_mpi.methods.oracles import CoordinateOracle, Oracle

if TYPE_CHECKING:
    from rgf_mpi.methods.bridge import Bridge

# Beyond this many probe lengths from 0, x + μζ rounds to x and the oracle would return 0 for ever.
LARGEST_IN_PROBES = 1e13


class Steps(Protocol):
    # An |x| beyond this has diverged.
    largest: float

    @property
    def evaluations(self) -> int:
        """Of the next estimate."""

    @property
    def estimate(self) -> Callable[[int, Array], Array]:
        """Gives step k's g at x, as a new array."""

    @property
    def alpha(self) -> Callable[[int], float]: ...

    @property
    def project(self) -> Projection | None: ...

    @property
    def advance(self) -> Callable[[float, State], Termination | None] | None:
        """Given a step's weight, 1 unless asynchronous, and the new state. A termination ends the run."""

    @property
    def bridge(self) -> "Bridge | None":
        """Where a solver steers the run. It has the answer."""

    @property
    def flood(self) -> Flood | None:
        """What the loop is to spread over the graph."""

    @property
    def handover(self) -> Handover | None: ...

    @property
    def agreed(self) -> Array | None:
        """The best point that all agents know of without a solver."""

    def best(self, x: Array) -> Array:
        """This agent's answer, where its last iterate is x and no solver has one."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


class PlainSteps(Stored):
    """Those that flood nothing, hand nothing over, and end where they are."""

    flood: Flood | None = None
    handover: Handover | None = None
    agreed: Array | None = None

    def best(self, x: Array) -> Array:
        return x


class GivenSteps(PlainSteps):
    """The paper's: the oracle as it is, and the user's α."""

    advance = bridge = None

    def __init__(
        self, oracle: Oracle | CoordinateOracle, alpha: Callable[[int], float], project: Projection | None
    ) -> None:
        self.estimate, self.evaluations = oracle.gradient, oracle.evaluations
        self.alpha, self.project = alpha, project
        # Gives g as a factor and a vector, which spares their product.
        self.factored = oracle.factored if isinstance(oracle, Oracle) else None
        self.largest = LARGEST_IN_PROBES * oracle.mu
