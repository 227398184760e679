"""coordinated: one solver at agent 0, fed by secure sums along trees."""

from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.base import Method


class Coordinated(Method):
    """The agents send no vector of their own: all happens on the bridge."""

    def step(self, k: int, own: State, mixed: State, g: Array) -> State:
        return State()
