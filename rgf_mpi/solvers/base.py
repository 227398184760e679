"""What a solver is: it asks for sums, is told them, and at last gives a termination."""

from collections.abc import Mapping
from copy import deepcopy
from math import nan
from typing import Any

import numpy as np

from rgf_mpi.core.digests import digest
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request

# What a resumed run may change about the problem.
_MAY_CHANGE = ("tol", "max_evals", "workers")


class Summand(Stored):
    """The part of a solver that stays with one term of the sum. Only the sums of its replies are seen."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.term, self.problem = term, problem

    @property
    def own(self) -> Own:
        """The term's part of the incumbent."""
        return Own()

    def start_from(self, own: Own) -> None:
        """Before the first request: take the term's part of problem.start."""

    def learned(self) -> dict[str, Array]:
        """Like Solver.learned, but it stays with its agent. Either may come back without the other."""
        return {}

    def evaluations(self, request: Request) -> int:
        """The most that reply will make. It must be the same for all terms."""
        return request.size

    def reply(self, request: Request) -> Array | None:
        """The term's value at each point, NaN for one that cannot be the answer. More may follow those.

        None means that the reply is not ready, and is asked for again in the next step.
        """
        return np.concatenate([[], *(self.term(batch, request.tentative) for batch in request.batches())])


def _digest(asked: Request | Termination | None) -> str:
    return digest(asked.encode()) if isinstance(asked, Request) else "the end"


class ReplayError(Exception):
    """A stored iteration asks for other things than it did: the code or the processor has changed."""


class Solver(Stored):
    """A subclass defines iterate, and lists in SCHEMA all that one iteration hands to the next.

    An iteration is a generator, which cannot be stored. So a checkpoint holds the state at its start, and
    since then the replies and a digest of each request. An iteration must depend on nothing else.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # The incumbent, the sum there, and by how much noise can make another point's value look lower.
        self.x, self.value, self.resolution = problem.start, nan, 0.0
        self._next: Request | Termination | None = None
        self._problem_from_now_on = problem
        self._before: dict[str, Any] = {}

    def iterate(self) -> Asking[Termination | None]:
        """One iteration. A termination ends the run."""
        raise NotImplementedError

    def ask(self) -> Request | Termination:
        while self._next is None:
            self._begin(self._problem_from_now_on)
        return self._next

    def _begin(self, problem: Problem) -> None:
        self.problem, self._before = problem, deepcopy(super().state())
        self._replies: list[Array] = []
        self._digests: list[str] = []
        self._iteration = self.iterate()
        self._advance(None)

    def tell(self, reply: Array) -> None:
        """Take the sum of all terms' replies to the request that ask has given."""
        self._replies.append(reply.copy())
        self._advance(reply)

    def _advance(self, reply: Any) -> None:
        try:
            with np.errstate(all="ignore"):
                self._next = self._iteration.send(reply)
        except StopIteration as end:
            self._next = end.value
        self._digests.append(_digest(self._next))

    def state(self) -> dict[str, Any]:
        if not self._before:
            self.ask()
        limits = {name: getattr(self.problem, name) for name in _MAY_CHANGE}
        return {"before": self._before, "replies": self._replies, "requests": self._digests, "limits": limits}

    def restore(self, state: Mapping[str, Any]) -> None:
        """The stored iteration is replayed under its own limits. Under new ones, an ended run goes on."""
        super().restore(deepcopy(state["before"]))
        self._begin(self.problem._replace(**state["limits"]))
        for index, request in enumerate(state["requests"]):
            if self._digests[index] != request:
                raise ReplayError
            for reply in state["replies"][index : index + 1]:
                self.tell(reply)
        now = self._problem_from_now_on
        has_room = now.max_evals > self.problem.max_evals
        if isinstance(self._next, Termination) and (
            now.tol != self.problem.tol or (has_room and self._next.status != Status.CONVERGED)
        ):
            self._next = None

    def restart(self, state: Mapping[str, Any]) -> None:
        """Where restore has failed: keep what still holds. problem.guess is the stored point."""

    def learned(self) -> dict[str, Array]:
        """What would speed up a run on a similar problem. It is public, and never evidence of a minimum.

        The run may have ended at any request.
        """
        return {}

    def close(self) -> None:
        """The run is over."""
