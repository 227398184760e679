"""coordinated: one solver at agent 0, fed by secure sums along trees."""

from collections.abc import Mapping
from math import inf
from typing import Any

from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.bridge import Bridge
from rgf_mpi.methods.steps import PlainSteps


class Coordinated(Method):
    """The agents send no vector of their own: all happens on the bridge."""

    def step(self, k: int, own: State, mixed: State, g: Array) -> State:
        return State()


class SolverSteps(PlainSteps):
    """Steps in which an agent only replies to the solver's requests, and holds its incumbent."""

    largest, project = inf, None

    def __init__(self, bridge: Bridge) -> None:
        self.bridge = bridge

    @property
    def evaluations(self) -> int:
        return self.bridge.evaluations

    def alpha(self, k: int) -> float:
        return 0.0

    def estimate(self, k: int, x: Array) -> Array:
        self.bridge.reply()
        return x

    def advance(self, weight: float, own: State) -> Termination | None:
        termination = self.bridge.advance()
        own.x = self.bridge.x
        return termination

    def state(self) -> dict[str, Any]:
        return self.bridge.state()

    def restore(self, state: Mapping[str, Any]) -> None:
        self.bridge.restore(state)
