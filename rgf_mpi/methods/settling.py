"""Tells whether an agent of the rgf method has come to rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.methods.base import Mailbox, State

# Checks are this factor apart, so the last four span more than half of the run.
_SPACING = 1.25
_SPAN = 4


class Settling:
    """Content when the squares of two distances are under tol times the squared distance travelled:

    from where the agent was over the last half of the run, and from its neighbours.
    A steady creep, however slow, is never taken for rest.
    """

    def __init__(self, tol: float, start: Array, scale: Array, diameter: int, gap: float) -> None:
        self._tol, self._start, self._scale, self._diameter = tol, start.copy(), scale, diameter
        # Before the graph has mixed, standing still proves nothing.
        self.next_check = int(min(20 + len(start) + 1 / max(gap, 1e-12), 1e12))
        self._past = np.empty((0, len(start)))

    def content(self, x: Array, mailbox: Mailbox) -> bool:
        self.next_check = max(int(self.next_check * _SPACING), self.next_check + self._diameter + 1)
        self._past = np.vstack([self._past, x])[-2 * _SPAN - 1 :]
        if len(self._past) <= 2 * _SPAN:
            return False

        def squares(differences: Array) -> Array:
            return np.asarray(((differences / self._scale) ** 2).sum(axis=-1))

        travelled = float(squares(x - self._start))
        earlier, recent = self._past[: _SPAN + 1], self._past[_SPAN:]
        wander = squares(recent - x).max()
        apart = squares(mailbox.inboxes[:, 0, : len(x)] - x).max(initial=0.0) * self._diameter
        path = np.sqrt(squares(np.diff(recent, axis=0))).sum()
        straight = squares(recent[0] - x) > (0.9 * path) ** 2
        slowing = squares(recent[0] - x) < 0.25 * squares(earlier[0] - earlier[-1])
        return bool(max(wander, apart) <= self._tol * travelled and (slowing or not straight))

    def state(self) -> State:
        return {"next_check": self.next_check, "past": self._past}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.next_check, self._past = state["next_check"], state["past"]
