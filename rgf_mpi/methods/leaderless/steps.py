"""The two ways to run the leaderless iteration: alone, or until the solver at agent 0 takes over."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

import numpy as np

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import Handover, Status, Termination
from rgf_mpi.core.types import Array, Gate, State
from rgf_mpi.methods.base import Totals
from rgf_mpi.methods.bridge import Bridge
from rgf_mpi.methods.leaderless.constants import FEWEST_ROUNDS
from rgf_mpi.methods.leaderless.rounds import Rounds
from rgf_mpi.numerics.problem import Problem

_MEAN = "the agents' mean"
_HALF_SPENT = "half of the budget was spent"


class Alone:
    """α g is in the rounds' own hands, so the law's g is 0."""

    largest, bridge, handover = inf, None, None

    def __init__(self, rounds: Rounds, problem: Problem) -> None:
        self.rounds, self.flood = rounds, rounds.tracking.flood
        self.project = None if problem.is_free else problem.nearest

    @property
    def evaluations(self) -> int:
        return self.rounds.evaluations

    def alpha(self, k: int) -> float:
        return 0.0

    def estimate(self, k: int, x: Array) -> Array:
        self.rounds.probe(x)
        return x

    def advance(self, weight: float, own: State) -> Termination | None:
        if not self.rounds.advance(own):
            return None
        # A run that is resumed with another tol goes on.
        reason, self.rounds.progress.reason = self.rounds.progress.reason, ""
        return Termination(
            Status.FINISHED,
            f"The leaderless iteration came to rest: {reason}. That is no evidence of a "
            "minimum. To have the answer confirmed, leave leaderless out.",
        )

    def best(self, x: Array) -> Array:
        return self.rounds.cost.best_x

    @property
    def agreed(self) -> Array | None:
        return self.rounds.progress.agreed

    def state(self) -> dict[str, Any]:
        return self.rounds.state()

    def restore(self, state: Mapping[str, Any]) -> None:
        self.rounds.restore(state)


class HandingOver:
    """The rounds; then a secure sum of the agents' best points; and then only replies to the solver."""

    largest = inf

    def __init__(
        self,
        rounds: Rounds | str,
        problem: Problem,
        gate: Gate,
        totals: Totals,
        make_bridge: Callable[[Problem], Bridge],
        most_steps: float,
    ) -> None:
        """In place of the rounds, a text says why there are none."""
        self._problem, self._gate, self._totals, self._make_bridge = problem, gate, totals, make_bridge
        self._last_step = most_steps / 2 - totals.up - totals.down
        self._rounds = None if isinstance(rounds, str) else rounds
        self._reason = rounds if isinstance(rounds, str) else ""
        self.flood = self._rounds.tracking.flood if self._rounds else Flood()
        self.project = None if problem.is_free else problem.nearest
        self.bridge: Bridge | None = None
        self.handover: Handover | None = None
        self._axes: Array | None = None
        self._k = 0
        if self._rounds is None or self._is_half_spent(
            FEWEST_ROUNDS * self._rounds.usual_steps, FEWEST_ROUNDS * self._rounds.evaluations
        ):
            self._take_over(
                Handover(
                    problem.x0,
                    0,
                    0,
                    self._reason or "half of the budget is too little for the leaderless iteration",
                )
            )

    def _is_half_spent(self, k: int, evaluations: int) -> bool:
        return k >= self._last_step or self._gate.count + evaluations > self._problem.max_evals / 2

    def _take_over(self, handover: Handover) -> None:
        guess = None if np.array_equal(handover.x, self._problem.x0) else handover.x
        self.handover = handover
        self.bridge = self._make_bridge(self._problem._replace(guess=guess, axes=self._axes))

    @property
    def evaluations(self) -> int:
        if self.bridge:
            return self.bridge.evaluations
        return self._rounds.evaluations if self._rounds and not self._reason else 0

    def alpha(self, k: int) -> float:
        return 0.0

    def estimate(self, k: int, x: Array) -> Array:
        self._k = k
        if self.bridge:
            self.bridge.reply()
        elif self._rounds and not self._reason:
            self._rounds.probe(x)
        return x

    def advance(self, weight: float, own: State) -> Termination | None:
        if self.bridge:
            termination = self.bridge.advance()
            own.x, own.y = self.bridge.x, 0 * self.bridge.x
            return termination
        rounds = self._rounds
        assert rounds is not None
        if not self._reason and (rounds.advance(own) or self._is_half_spent(self._k + 1, rounds.evaluations)):
            self._reason, self._axes = rounds.progress.reason or _HALF_SPENT, rounds.search.inverse_hessian
            self.flood.end()
            # As offsets, so that agents which have not moved have exactly their start for a mean.
            self._totals.total(_MEAN, np.append(1, rounds.cost.best_x - self._problem.x0), wide=True)
        if self._reason and (sums := self._totals.arrived(_MEAN)) is not None:
            x = self._problem.x0 + sums[1:] / sums[0]
            x = self._problem.nearest(x) if sums[1:].any() else x
            self._take_over(Handover(x, self._gate.count, self._k + 1, self._reason))
            own.x, own.y = x, 0 * x
        return None

    def best(self, x: Array) -> Array:
        return self._rounds.cost.best_x if self._rounds and not self.bridge else x

    @property
    def agreed(self) -> Array | None:
        return self._rounds.progress.agreed if self._rounds else None

    def state(self) -> dict[str, Any]:
        return {
            "rounds": self._rounds.state() if self._rounds and not self.bridge else None,
            "reason": self._reason,
            "flooded": self.flood.bytes_sent,
            "axes": self._axes,
            "handover": self.handover and tuple(self.handover),
            "bridge": self.bridge and self.bridge.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._reason, self._axes = state["reason"], state["axes"]
        self.flood.bytes_sent = state["flooded"]
        if state["handover"]:
            self._take_over(Handover(*state["handover"]))
            assert self.bridge is not None
            self.bridge.restore(state["bridge"])
        else:
            assert self._rounds is not None
            self.bridge = self.handover = None
            self._rounds.restore(state["rounds"])
