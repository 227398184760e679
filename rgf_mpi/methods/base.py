"""What the agent's loop asks of a method, and the array through which they pass messages."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.graphs.neighbourhood import Weights
from rgf_mpi.outcomes import Outcome

Evaluate = Callable[[Array], list[float]]
State = dict[str, Any]

# Words at the end of each half of a message. Those of the second half carry the agents' agreements.
CONTROL_WORDS = 4


class Mailbox:
    """One agent's vectors, as rows of one array so that a single product mixes all neighbours.

    A message is two rows: the sender's x, and its y times the edge's weight in W_c.
    """

    def __init__(self, weights: Weights, payload: int) -> None:
        sources, width = len(weights.of_sources), payload + CONTROL_WORDS
        rows = np.zeros((2 * sources + 5, width))
        self.inboxes = rows[: 2 * sources].reshape(sources, 2, width)
        # The rows x, y, Σ W_r x, Σ W_c y, and one for the method's own use.
        self.table = rows[2 * sources :]
        self.own, self.mixed = self.table[:2], self.table[2:4]
        self._received_and_own = rows[: 2 * sources + 2]
        self._mixing = np.zeros((2, 2 * sources + 2))
        self._mixing[0, 0::2] = (*weights.of_sources, weights.own_row)
        self._mixing[1, 1::2] = (*[1.0] * sources, weights.own_column)
        # Edges of equal weight share a buffer: with the paper's weights, all of them.
        buffers = {weight: np.zeros((2, width)) for weight in weights.for_targets}
        self.outboxes = [buffers[weight] for weight in weights.for_targets]
        self._buffers = [(np.array(weight), buffer, buffer[1]) for weight, buffer in buffers.items()]

    def post(self, control: Array | None) -> None:
        for weight, buffer, y in self._buffers:
            buffer[...] = self.own
            y *= weight
            if control is not None:
                y[-CONTROL_WORDS:] = control

    def mix(self) -> float:
        """Fill the two mixed rows. Returns 0 unless some source sent control words."""
        self._mixing.dot(self._received_and_own, self.mixed)
        return self.mixed.item(-1)

    def take_control(self) -> Array:
        """Return each source's control words, and keep them out of the update."""
        self.mixed[1, -CONTROL_WORDS:] = 0.0
        return self.inboxes[:, 1, -CONTROL_WORDS:]


class Method(Protocol):
    mailbox: Mailbox
    x: Array
    y: Array
    # Set at the same step on all agents, when the method itself has finished.
    outcome: Outcome | None

    def evaluate(self, k: int) -> None:
        """Do step k's evaluations, while its messages travel."""

    def update(self, k: int) -> bool:
        """Finish step k from the mixed rows. True asks the loop to look at the outcome and the budget."""

    def affordable_steps(self, evaluations: int) -> float:
        """How many more steps that many evaluations pay for, as far as is known."""

    def state(self) -> State: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...
