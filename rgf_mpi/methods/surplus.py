"""rgf: Pang and Hu's randomised gradient-free surplus method."""

from typing import ClassVar

from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.base import Method


class Surplus(Method):
    """x⁺ =      Σ W_r x + ε y  − α_k g        (projected, where there is a constraint)
    y⁺ = x − (Σ W_r x + ε y) + Σ W_c y
    """

    pulls = ("x",)
    pushes: ClassVar[tuple[str, ...]] = ("y",)

    def step(self, k: int, own: State, mixed: State, g: Array) -> State:
        drawn = mixed.x + self.epsilon * own.y
        x = drawn - self.alpha(k) * g
        y = own.x - drawn + mixed.y
        return State(x=self.project(x), y=y)
