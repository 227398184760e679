"""Pang and Hu's randomised gradient-free surplus method."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgf_mpi.arrays import Array, Projection
from rgf_mpi.errors import AgentError
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.base import Mailbox, State
from rgf_mpi.methods.oracles import Oracle
from rgf_mpi.outcomes import Outcome

# Beyond this many probe lengths from 0, x + μζ rounds to x and the oracle would return 0 for ever.
_LARGEST_IN_PROBES = 1e13


class Rgf:
    """x⁺ =     Σ W_r x + ε y − α_k g        (projected, where there is a constraint)
    y⁺ = x − Σ W_r x + Σ W_c y − ε y
    """

    outcome: Outcome | None = None

    def __init__(
        self,
        place: Neighbourhood,
        x0: Array,
        oracle: Oracle,
        step_size: Callable[[int], float],
        project: Projection | None,
        spare_words: int = 0,
    ) -> None:
        ε = place.epsilon
        # fmt: off
        self._law = np.array([
            # x     y   Σ W_r x  Σ W_c y   g
            [0.0,   ε,     1.0,     0.0,  0.0],  # x⁺; update() sets the last entry to −α_k
            [1.0,  -ε,    -1.0,     1.0,  0.0],  # y⁺
        ])
        # fmt: on
        self.mailbox = Mailbox(place.weights, len(x0) + spare_words)
        self.x, self.y, _, _, self._direction = self.mailbox.table[:, : len(x0)]
        self.x[:] = x0
        self._next = np.empty_like(self.mailbox.own)
        self._oracle = oracle
        self._slope = 0.0
        self.step_size = step_size
        self._project = project
        self._largest_square = (_LARGEST_IN_PROBES * oracle.mu) ** 2

    def evaluate(self, k: int) -> None:
        # g = slope · direction
        self._slope = self._oracle.estimate(k, self.x, self._direction)

    def update(self, k: int) -> bool:
        stride = self.step_size(k) * self._slope
        if not -1e140 < stride < 1e140:
            raise self._divergence(abs(stride))
        self._law[0, 4] = -stride
        self._law.dot(self.mailbox.table, self._next)
        self.mailbox.own[...] = self._next
        x = self.x
        if self._project is not None:
            x[:] = self._project(x)
        if not x.dot(x) < self._largest_square:
            raise self._divergence(float(np.abs(x).max()))
        return False

    def _divergence(self, size: float) -> AgentError:
        return AgentError(
            f"its iterate diverged: |x| reached {size:.3g}, where the oracle's probes are lost to "
            "rounding. Lower step_size or leave it on 'auto', "
            "choose a mu that suits the size of x, or give bounds; and check that the sum has a minimum."
        )

    def affordable_steps(self, evaluations: int) -> float:
        return evaluations // self._oracle.evaluations

    def state(self) -> State:
        return {"x": self.x, "y": self.y}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.x[:], self.y[:] = state["x"], state["y"]
