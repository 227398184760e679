"""Tells whether an agent with given steps has come to rest. It makes no evaluation of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgf_mpi.core.types import Array

# Checks begin after this many steps and are this factor apart, so the last four span over half of the run.
_FIRST_CHECK, _SPACING, _SPAN = 20, 1.25, 4
# A path is straight if its ends are this share of its length apart. Seeded runs depend on all of these.
_STRAIGHT, _LEAST_GAP = 0.9, 1e-12


class RestTest:
    """At rest when two squared distances are under tol times that from the start: the distance from the
    neighbours, and from where the agent was over the last half of the run.

    Movement counts per unit of step size, so shrinking steps do not pass for rest. Nor does a steady creep,
    nor an x that has never left its start.
    """

    def __init__(
        self,
        tol: float,
        start: Array,
        diameter: int,
        gap: float,
        step_size: Callable[[int], float],
        name: str,
    ) -> None:
        """name is that under which the neighbours' x is pulled."""
        self.name = name
        self._tol, self._start = tol, start.copy()
        self._diameter, self._step_size = diameter, step_size
        # Before the graph has mixed, standing still proves nothing.
        self._last_check, self.next_check = 0, int(_FIRST_CHECK + len(start) + 1 / max(gap, _LEAST_GAP))
        # At each recent check: x, and the sum of all step sizes until then.
        self._past, self._efforts = np.empty((0, len(start))), np.zeros(1)

    def is_at_rest(self, x: Array, neighbours: Array) -> bool:
        k = self.next_check
        effort = self._efforts[-1] + sum(map(self._step_size, range(self._last_check, k)))
        self._last_check, self.next_check = k, max(int(k * _SPACING), k + self._diameter + 1)
        self._past = np.vstack([self._past, x])[-2 * _SPAN - 1 :]
        self._efforts = np.append(self._efforts, effort)[-_SPAN - 1 :]
        if len(self._past) <= 2 * _SPAN or effort == self._efforts[0]:
            return False

        def squares(differences: Array) -> Array:
            return np.asarray((differences**2).sum(axis=-1))

        earlier, recent = self._past[: _SPAN + 1], self._past[_SPAN:]
        wander = squares(recent - x).max() / (1 - self._efforts[0] / effort) ** 2
        apart = squares(neighbours - x).max(initial=0.0) * self._diameter
        path = np.sqrt(squares(np.diff(recent, axis=0))).sum()
        straight = squares(recent[0] - x) > (_STRAIGHT * path) ** 2
        slowing = squares(recent[0] - x) < squares((earlier[0] - earlier[-1]) / 2)
        return bool(max(wander, apart) < self._tol * squares(x - self._start) and (slowing or not straight))

    def state(self) -> dict[str, Any]:
        return {"checks": [self._last_check, self.next_check], "past": self._past, "efforts": self._efforts}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._last_check, self.next_check = state["checks"]
        self._past, self._efforts = state["past"], state["efforts"]
