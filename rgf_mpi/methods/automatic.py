"""A run without a step size: the leaderless iteration, a handover, and the solver at agent 0."""

from collections.abc import Callable, Mapping
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import Handover, Status, Termination
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.base import Totals
from rgf_mpi.methods.leaderless.constants import FEWEST_ROUNDS
from rgf_mpi.methods.steps import Steps
from rgf_mpi.numerics.problem import Problem

if TYPE_CHECKING:
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.methods.leaderless.rounds import Rounds

_MEAN = "the agents' mean"
_HALF_SPENT = "half of the budget was spent"
_TOO_LITTLE = "half of the budget is too little for the leaderless iteration"


class AutomaticSteps(Steps):
    """The rounds; then a secure sum of the agents' best points; and then only replies to the solver.

    α g is in the rounds' own hands, so the law's g is 0.
    """

    flood: Flood

    def __init__(
        self,
        problem: Problem,
        term: Term,
        totals: Totals,
        rounds: "Rounds | None",
        make_bridge: "Callable[[Problem], Bridge] | None",
        most_steps: float = inf,
        reason: str = "",
    ) -> None:
        """Either stage may be missing. A reason says why there are no rounds, where they were asked for."""
        self._problem, self._term, self._totals = problem, term, totals
        self._rounds, self._make_bridge, self._reason = rounds, make_bridge, reason
        self.estimate, self.alpha, self.advance = self._evaluate, lambda k: 0.0, self._advance
        self.project = None if problem.is_free else problem.nearest
        self.flood = rounds.tracking.flood if rounds else Flood()
        self._last_step = most_steps / 2 - totals.up - totals.down
        self._axes: Array | None = None
        self._k = 0
        if rounds is None:
            self._take_over(Handover(problem.x0, 0, 0, reason) if reason else None)
        elif self._is_half_spent(FEWEST_ROUNDS * rounds.usual_steps, FEWEST_ROUNDS * rounds.evaluations):
            self._take_over(Handover(problem.x0, 0, 0, _TOO_LITTLE))

    def _is_half_spent(self, k: int, evaluations: int) -> bool:
        is_spent = k >= self._last_step or self._term.count + evaluations > self._problem.max_evals / 2
        return is_spent and self._make_bridge is not None

    def _take_over(self, handover: Handover | None) -> None:
        assert self._make_bridge is not None
        guess = handover.x if handover and not np.array_equal(handover.x, self._problem.x0) else None
        self.bridge = self._make_bridge(self._problem._replace(guess=guess, axes=self._axes))
        self.handover, self._axes = handover, None

    @property
    def evaluations(self) -> int:
        if self.bridge:
            return self.bridge.evaluations
        return self._rounds.evaluations if self._rounds and not self._reason else 0

    def _evaluate(self, k: int, x: Array) -> Array:
        self._k = k
        if self.bridge:
            self.bridge.reply()
        elif self._rounds and not self._reason:
            self._rounds.probe(x)
        return x

    def _advance(self, weight: float, own: State) -> Termination | None:
        if self.bridge:
            termination = self.bridge.advance()
            own.x, own.y = self.bridge.x, 0 * self.bridge.x
            return termination
        rounds = self._rounds
        assert rounds is not None
        if not self._reason and (rounds.advance(own) or self._is_half_spent(self._k + 1, rounds.evaluations)):
            # A leaderless run that is resumed with another tol goes on.
            reason, rounds.progress.reason = rounds.progress.reason, ""
            if self._make_bridge is None:
                return Termination(
                    Status.FINISHED,
                    f"The leaderless iteration came to rest: {reason}. That is no evidence of a "
                    "minimum. To have the answer confirmed, leave leaderless out.",
                )
            self._reason, self._axes = reason or _HALF_SPENT, rounds.search.inverse_hessian
            self.flood.end()
            # As offsets, so that agents which have not moved have exactly their start for a mean.
            self._totals.total(_MEAN, np.append(1, rounds.cost.best_x - self._problem.x0), wide=True)
        if self._reason and (sums := self._totals.arrived(_MEAN)) is not None:
            x = self._problem.x0 + sums[1:] / sums[0]
            x = self._problem.nearest(x) if sums[1:].any() else x
            self._take_over(Handover(x, self._term.count, self._k + 1, self._reason))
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
        self._reason, self._axes, self.flood.bytes_sent = state["reason"], state["axes"], state["flooded"]
        self.bridge = self.handover = None
        if state["bridge"]:
            self._take_over(state["handover"] and Handover(*state["handover"]))
        stage = self.bridge or self._rounds
        assert stage is not None
        stage.restore(state["bridge"] or state["rounds"])
