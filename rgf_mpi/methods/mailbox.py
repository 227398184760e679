"""The array through which a method and the agent's loop pass messages."""

from collections.abc import Sequence

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.graphs.neighbourhood import Weights

# Words at the end of each half of a message. Those of the second half carry the agents' agreements.
CONTROL_WORDS = 4
# Above this many numbers, BLAS is faster at two matrix-vector products than at one flat matrix product.
_LARGE = 300_000


class Mailbox:
    """One agent's vectors and its sources' messages, as rows of one array, so that a step is one product.

    A message is two rows: the sender's x, and its y times the edge's weight in W_c.
    """

    def __init__(self, weights: Weights, payload: int, law: Sequence[Sequence[float]]) -> None:
        """law has the coefficients of x, y, Σ W_r x and Σ W_c y: in its first row for x⁺, then for y⁺."""
        sources, width = len(weights.of_sources), payload + CONTROL_WORDS
        self._rows = rows = np.zeros((2 * sources + 4, width))
        self.inboxes = rows[:-4].reshape(sources, 2, width)
        # The share is y times the own weight. With the paper's weights, x and the share are the message.
        self._own, self._next = rows[-4:-1], np.empty((3, width))
        self.x, self.share, self.y, self.direction = rows[-4:, :payload]
        others = {w: np.zeros((2, width)) for w in weights.for_targets if w != weights.own_column}
        self.outboxes = [others.get(weight, self._own[:2]) for weight in weights.for_targets]
        self._other_outboxes = list(others.items())
        self.needs_posting = bool(others)

        # Each of the law's four terms, as a combination of the rows.
        terms = np.zeros((4, len(rows)))
        terms[0, -4] = terms[1, -2] = 1.0
        terms[2, :-2:2] = (*weights.of_sources, weights.own_row)
        terms[3, 1:-4:2], terms[3, -2] = 1.0, weights.own_column
        for_x, for_y = np.array(law) @ terms
        self._matrix = np.array([for_x, weights.own_column * for_y, for_y])
        self._own_column = weights.own_column
        self._large = rows.size > _LARGE
        # After a step, this returns 0 unless some source sent control words.
        self.heard_control = self._own[2, -1:].item

    def post(self, control: Array | None) -> None:
        """Make the outboxes ready. Without control words, that is only needed if needs_posting."""
        self._own[1, -CONTROL_WORDS:] = 0.0 if control is None else control
        for weight, outbox in self._other_outboxes:
            outbox[0] = self._own[0]
            np.multiply(self._own[2], weight, out=outbox[1])
            outbox[1, -CONTROL_WORDS:] = self._own[1, -CONTROL_WORDS:]

    def apply_law(self, stride: float) -> None:
        """Replace x by x⁺ + stride · direction, and y by y⁺."""
        matrix, new = self._matrix, self._next
        matrix[0, -1] = stride
        if self._large:
            matrix[0].dot(self._rows, new[0])
            matrix[2].dot(self._rows, new[2])
            np.multiply(new[2], self._own_column, out=new[1])
        else:
            matrix.dot(self._rows, new)
        self._own[...] = new

    def take_control(self) -> Array:
        """Return each source's control words, which the law has also summed into y; clear them there."""
        self._own[1:, -CONTROL_WORDS:] = 0.0
        return self.inboxes[:, 1, -CONTROL_WORDS:]
