"""What the agents agree on while iterating, by flooding a few words along with their messages.

News reaches every agent within the graph's diameter, so each decision takes effect that many steps later.
"""

import struct
from math import inf

import numpy as np

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import CALLBACK, SIGNAL, TIME, Termination

# None is a halt: some agent has failed or finished, and the rest only pass the news on.
# The earliest stop wins, and of two at one step, the one listed first.
_REASONS = (None, CALLBACK, SIGNAL, TIME)
# The last word counts the numbers of a method's own flood, which follow.
_WORDS = struct.Struct("<4d")
SILENCE = bytes(_WORDS.size)


class Agreements:
    def __init__(self, diameter: int, flood: Flood) -> None:
        self._delay, self.flood = diameter, flood
        self._stop = inf
        self.checkpoint_at = 0
        # The run has converged at step vote_ends, unless some agent has objected to that step.
        self.vote_ends = 0
        self.objection_to = 0

    @property
    def stop_at(self) -> float:
        return self._stop if self._stop == inf else self._stop // len(_REASONS)

    @property
    def reason(self) -> Termination | None:
        return _REASONS[int(self._stop) % len(_REASONS)]

    @property
    def halting(self) -> bool:
        return self._stop < inf and self.reason is None

    def request_stop(self, k: int, reason: Termination | None) -> None:
        self._stop = min(self._stop, (k + self._delay) * len(_REASONS) + _REASONS.index(reason))

    def request_checkpoint(self, k: int) -> None:
        if self.checkpoint_at < k:
            self.checkpoint_at = k + self._delay

    def vote(self, k: int, content: bool) -> None:
        self.vote_ends = k + self._delay
        if not content:
            self.objection_to = self.vote_ends

    def converged(self, k: int) -> bool:
        return 0 < k == self.vote_ends != self.objection_to

    def words(self, k: int) -> bytes:
        """What to send with step k's messages; empty where there is nothing to tell."""
        values = self.flood.values
        if self._stop == inf and max(self.checkpoint_at, self.objection_to) <= k and not len(values):
            return b""
        stop = 0 if self._stop == inf else self._stop
        return _WORDS.pack(stop, self.checkpoint_at, self.objection_to, len(values)) + values.tobytes()

    def hear(self, message: bytes) -> bytes:
        """Take the words off the front of a piggybacked message, and return the rest."""
        stop, checkpoint_at, objection_to, count = _WORDS.unpack_from(message)
        self._stop = min(self._stop, stop or inf)
        self.checkpoint_at = max(self.checkpoint_at, int(checkpoint_at))
        self.objection_to = max(self.objection_to, int(objection_to))
        values = np.frombuffer(message, count=int(count), offset=_WORDS.size)
        self.flood.hear(values)
        return message[_WORDS.size + values.nbytes :]
