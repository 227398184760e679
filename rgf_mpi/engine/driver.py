"""Holds a method and its state: hands it what it may use, and checks what it hands back."""

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rgf_mpi.core.errors import AgentError, DivergenceError, RgfError, user_failure
from rgf_mpi.core.status import Termination
from rgf_mpi.core.stored import pack, stores_itself, unpack
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array, Projection, State
from rgf_mpi.engine.plan import Plan
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.steps import Steps
from rgf_mpi.network.layout import misshapen
from rgf_mpi.network.totals import Totals

# Unlike dot, vdot gives no warning where it overflows. Its dispatcher would take a third of the time.
_square = getattr(np.vdot, "__wrapped__", np.vdot)
_COPY_OF_X = "x for tol"


def _fingerprint(value: object) -> bytes | int:
    if not callable(value):
        with suppress(Exception):
            return pickle.dumps(value)
    return id(value)


def identity(x: Array) -> Array:
    return x


class Driver:
    def __init__(
        self, plan: Plan, method: Method, steps: Steps, place: Neighbourhood, term: Term, totals: Totals
    ) -> None:
        self._plan, self.method, self.steps = plan, method, steps
        self._project: Projection | None = steps.project
        # The last point that the method has projected itself.
        self._projected = b""
        self._copies_x = False
        self.largest_square = min(steps.largest, 1e150) ** 2
        given: dict[str, Any] = {
            "agent": place.rank,
            "agents": place.size,
            "epsilon": place.epsilon,
            "doubly_stochastic": place.balanced,
            "constrained": self._project is not None,
            "alpha": steps.alpha,
            "project": identity if self._project is None else self._projection,
            "gradient": steps.estimate,
            "cost": lambda points: term(np.array(points, dtype=np.float64, ndmin=2)),
            "totals": totals,
            "_gradient_evaluations": lambda: steps.evaluations,
            "_termination": None,
        }
        # What a method has set for itself, such as its own epsilon, stands.
        self._given = {name for name in given if name[0] == "_" or not hasattr(method, name)}
        for name in self._given:
            setattr(method, name, given[name])
        self._epsilon = place.epsilon
        self.sends_g = type(method).send is not Method.send
        self.own = State()
        self._fingerprints: dict[str, bytes | int] = {}
        self._shape: tuple[int, ...] = ()

    def start(self, x0: Array, stored: bool) -> None:
        self._shape = x0.shape
        self.take(self.guarded(self.method.start, x0.copy()), "start")
        if not hasattr(self.own, "x"):
            raise AgentError("its method's start must return a State that holds x, the answer.")
        if stored:
            self._fingerprints = {name: _fingerprint(value) for name, value in self._attributes().items()}

    def scale_epsilon(self, share: float) -> None:
        if "epsilon" in self._given:
            self.method.epsilon = share * self._epsilon

    def guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (RgfError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise user_failure("its method", error) from error

    def _projection(self, x: Array) -> Array:
        assert self._project is not None
        nearest = self._project(x)
        self._projected = nearest.tobytes()
        return nearest

    def pulled_copy_of_x(self) -> str:
        """The name under which x can be pulled, also by a method that pushes it."""
        self._copies_x = "x" in self.method.pushes
        if self._copies_x:
            setattr(self.own, _COPY_OF_X, self.own.x)
        return _COPY_OF_X if self._copies_x else "x"

    def take(self, changes: State, source: str = "step") -> None:
        if type(changes) is not State:
            raise AgentError(f"its method's {source} must return a State, not {type(changes).__name__}.")
        values = changes.__dict__
        if "x" in values:
            x = values["x"]
            if getattr(x, "shape", None) != self._shape:
                raise misshapen("x", x, self._shape)
            if not _square(x, x) < self.largest_square:
                raise self.divergence(np.abs(x).max())
            # A method that ignores the constraint must not carry x out of it.
            if self._project is not None and source != "start" and x.tobytes() != self._projected:
                values["x"] = self._project(x)
            if self._copies_x:
                values[_COPY_OF_X] = values["x"]
        self.own.__dict__.update(values)

    def divergence(self, size: float) -> AgentError:
        automatic = " or leave it on 'auto'" * self._plan.allows(step_size="auto")
        bounds = "give bounds, " * self._plan.takes_bounds
        return DivergenceError(
            f"its iterate diverged: |x| reached {size:.3g}, where the oracle's probes are lost to rounding. "
            f"Lower step_size{automatic}, {bounds}or choose a mu that suits the size of x; "
            "and check that the sum has a minimum."
        )

    def vectors(self) -> tuple[Array, Array]:
        """Copies of x and y. The latter is 0 for a method that has no such vector."""
        x, y = np.array(self.own.x, dtype=np.float64), getattr(self.own, "y", None)
        return x, np.array(y, dtype=np.float64) if getattr(y, "shape", None) == x.shape else np.zeros_like(x)

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self.method).items() if name not in self._given}

    def state(self) -> dict[str, Any]:
        changed = {
            name: value
            for name, value in self._attributes().items()
            if stores_itself(value) or _fingerprint(value) != self._fingerprints.get(name)
        }
        return {
            "own": pack(self.own, "state"),
            "attributes": pack(State(**changed), "attributes"),
            "steps": pack(self.steps.state(), "steps"),
            "outcome": self.method._termination,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.own.__dict__.update(vars(unpack(state["own"], self.own)))
        vars(self.method).update(vars(unpack(state["attributes"], self.method)))
        # There is none from a solver of an earlier format, or from steps that did not yet avoid failures.
        if steps := unpack(state["steps"]):
            self.steps.restore(steps)
        if state["outcome"]:
            self.method._termination = Termination(*state["outcome"])
