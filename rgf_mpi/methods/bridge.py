"""The bridge from a solver at agent 0 to the agents, and the keeper of the best point that they share."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf, nan
from time import monotonic
from typing import Any, ClassVar

import numpy as np

from rgf_mpi.core.errors import RgfError
from rgf_mpi.core.sets import is_within
from rgf_mpi.core.status import Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Own
from rgf_mpi.core.types import Array
from rgf_mpi.methods.base import Totals
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import ReplayError, Solver, Summand

# An announcement is one of these codes; 1 if the sum is known at the incumbent; the incumbent; and then a
# request's words or a termination's bytes.
_REQUEST, _TERMINATION, _FAILURE, _NEXT_PART = 0, 1, 2, 3
# A longer reply takes several rounds, so that memory stays small and the run can stop between them.
_MOST_NUMBERS = 100_000
# Far away, a summand that could overflow the sum counts as an overflow of its own.
_LARGEST_SUMMAND = 1e300
# Seconds of the solver's own work between two looks at whether the run is to stop.
_WORK_BETWEEN_LOOKS = 1.0
NEWS, _REPLIES = "solver's news", "replies"
# Makes an agent's summand and, on agent 0, the solver.
Parts = Callable[[Problem], tuple[Summand, Solver | None]]


class _StopDueError(Exception):
    """The solver gives up its work since the last reply. A resumed run does that again."""


class Bridge(Stored):
    """In a round, agent 0 announces a request, every agent replies, and agent 0 collects the secure sum.

    Attributes:
        x: The incumbent as last announced, which is the same on all agents.
        request: What this agent has yet to reply to.
        restart_at: On agent 0, the stored point of a checkpoint that the solver cannot replay.
    """

    SCHEMA: ClassVar = {
        "x": "x",
        "request": "_words",
        "begun": "has_begun",
        "owes news": "_owes_news",
        "unsent": "_unsent",
        "heard": "_heard",
        "has a point": "has_a_point",
        "best": "_best",
        "best value": "_best_value",
    }

    def __init__(
        self, totals: Totals, problem: Problem, parts: Parts, is_stop_due: Callable[[], bool]
    ) -> None:
        self._totals, self._problem, self._parts = totals, problem._replace(pause=self._pause), parts
        self._is_stop_due, self._next_look, self._has_given_up = is_stop_due, inf, False
        self._best, self._best_value = problem.start, inf
        self._failure: RgfError | None = None
        # Whether the sum is known at some point.
        self.has_a_point = False
        self.restart_at: Array | None = None
        self.is_solving = False
        self._start_at(problem.guess, problem.axes)

    def _start_at(self, guess: Array | None, axes: Array | None) -> None:
        self._problem = self._problem._replace(guess=guess, axes=axes)
        self.summand, self.solver = self._parts(self._problem)
        self.x, self.has_begun, self._owes_news = self._problem.start, False, True
        self._words: Array | None = None
        self.request: Request | None = None
        # Of the present reply: the own numbers that are still to be sent, and on agent 0 the sums so far.
        self._unsent, self._heard = np.empty(0), list[Array]()

    @property
    def evaluations(self) -> int:
        """Of the next call of reply."""
        return 0 if self.request is None else self.summand.evaluations(self.request)

    def reply(self) -> None:
        """All agents call this in each step, while its messages travel."""
        if self.request is not None and (reply := self.summand.reply(self.request)) is not None:
            if self.request.tentative:
                reply = np.where(np.abs(reply) < _LARGEST_SUMMAND, reply, nan)
            self._unsent = reply
            self._send_a_part()
            self.request = self._words = None

    def _send_a_part(self) -> None:
        part, self._unsent = np.split(self._unsent, [_MOST_NUMBERS])
        self._totals.collect(_REPLIES, part, wide=True)

    def advance(self) -> Termination | None:
        """All agents call this after each step. They get a termination at the same one."""
        if self.solver and (sums := self._totals.arrived(_REPLIES)) is not None:
            self._heard, self._owes_news = [*self._heard, sums], True
        if self.solver and self._owes_news and not self._has_given_up:
            self.is_solving = True
            self._announce(self.solver)
            self.is_solving = False
        if (news := self._totals.arrived(NEWS)) is None:
            return None
        self.has_a_point, self.x, rest = bool(news[1]), news[2 : 2 + len(self.x)], news[2 + len(self.x) :]
        if self._failure:
            raise self._failure
        if news[0] == _TERMINATION:
            return Termination.decode(rest.astype(np.uint8).tobytes())
        if news[0] == _NEXT_PART:
            self._send_a_part()
        if news[0] == _REQUEST:
            self._words, self.request = rest, Request.decode(rest)
            # A reply that the budget need not be checked for can leave a step sooner.
            if not self.evaluations:
                self.reply()
        return None

    def _announce(self, solver: Solver) -> None:
        self.has_begun, self._next_look = True, monotonic() + _WORK_BETWEEN_LOOKS
        try:
            code, rest = (_NEXT_PART, np.empty(0)) if len(self._unsent) else self._solve(solver)
        except _StopDueError:
            self._has_given_up = True
            return
        except RgfError as error:
            # It is raised once all agents have heard of the best point.
            self._failure, code, rest = error, _FAILURE, np.empty(0)
        (x, value), self._owes_news = self.answer(), False
        self._totals.announce(NEWS, np.concatenate([[code, self.has_a_point or value < inf], x, rest]))

    def _solve(self, solver: Solver) -> tuple[int, Array]:
        if self._heard:
            sums, self._heard = np.concatenate(self._heard), []
            self._note(solver.ask(), sums)
            solver.tell(sums)
        if isinstance(asked := solver.ask(), Request):
            return _REQUEST, asked.encode()
        return _TERMINATION, np.frombuffer(asked.encode(), np.uint8).astype(np.float64)

    def _pause(self) -> None:
        """A replay is never given up, so that each job gets further than the last."""
        if monotonic() > self._next_look:
            self._next_look = monotonic() + _WORK_BETWEEN_LOOKS
            if self._is_stop_due():
                raise _StopDueError

    def _note(self, request: Request | Termination, sums: Array) -> None:
        assert isinstance(request, Request)
        values = sums[: request.size]
        lower = np.flatnonzero(values < self._best_value)
        for index in lower[np.argsort(values[lower], kind="stable")]:
            # A difference may have left the set.
            if is_within(point := request.point(index), self._problem.project):
                self._best, self._best_value = point, float(values[index])
                break

    def answer(self) -> tuple[Array, float]:
        """The solver's incumbent, unless another point was lower by more than noise; and the sum there.

        On agents other than 0, this is the incumbent as last announced, and NaN.
        """
        if self.solver is None:
            return self.x, nan
        x, value = self.solver.x, self.solver.value
        if (own := self.summand.own.x) is not None and not np.array_equal(own, x):
            return own, nan
        if self._best_value < inf and not value - self.solver.resolution <= self._best_value:
            return self._best, self._best_value
        return x, value

    def reopen(self) -> bool:
        """On agent 0, for a resumed run that had ended: go on if the solver now asks for more."""
        self._owes_news = self.solver is not None and isinstance(self.solver.ask(), Request)
        return self._owes_news

    def close(self) -> None:
        if self.solver:
            self.solver.close()

    def state(self) -> dict[str, Any]:
        return {
            **super().state(),
            "start": (self._problem.guess, self._problem.axes),
            # These two hold for any solver.
            "answer": self.answer()[0],
            "own": tuple(self.summand.own),
            "summand": self.summand.state(),
            "solver": self.solver.state() if self.solver and self.has_begun else None,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """A solver of an earlier format has left no summand."""
        self._start_at(*state["start"])
        self.is_solving = True
        super().restore(state)
        self._stored, self.restart_at = state, state["answer"]
        if state["summand"] is not None:
            self.summand.restore(state["summand"])
            self.request = None if self._words is None else Request.decode(self._words)
            with suppress(ReplayError):
                if self.solver and state["solver"]:
                    self.solver.restore(state["solver"])
                self.restart_at = None
        self.is_solving = False

    def restart(self, x: Array) -> None:
        """All agents call this after restore, with agent 0's restart_at. No sum may be under way."""
        self._start_at(x, None)
        self.summand.start_from(Own(*self._stored["own"]))
        if self.solver and self._stored["solver"]:
            self.solver.restart(self._stored["solver"])
        if not np.array_equal(x, self._best):
            # Noise has made it look lower than x.
            self._best_value = inf
