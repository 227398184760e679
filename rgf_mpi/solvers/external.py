"""A solver of the user's, which calls the sum as a plain function. A thread turns that into ask and tell."""

from collections.abc import Callable, Mapping
from contextvars import copy_context
from math import inf
from queue import Empty, SimpleQueue
from threading import Event, Thread, current_thread
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError, InputError, user_failure
from rgf_mpi.core.sets import is_within
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Solver

# Seconds that a call from one of the solver's own threads waits for others, to share a round with them.
_LINGER = 1e-3
_FINISHED = Termination(
    Status.FINISHED,
    "The external solver has finished, and x is the best point that was evaluated. Whether that is a "
    "minimum has not been checked.",
)


class External:
    """Any solver or sampler as the method: ``minimize(cost, x0, method=External(solve))``.

    Args:
        solve: ``solve(total, x0)`` runs on agent 0, and returns its answer, or None. ``total(x)`` is the sum
            of all costs at x, which has the form of x0. Given a list of points, or an array with one in each
            row, it returns an array. A point that is infeasible or has failed gives ``inf``. Several
            threads may call it at once.
    """

    def __init__(self, solve: Callable[[Callable[[Any], Any], Any], Any]) -> None:
        if not callable(solve):
            raise InputError(f"External takes a function solve(total, x0), not {type(solve).__name__}.")
        self.solve = solve


class _RunOver(BaseException):
    """Unwinds solve. It is no Exception, which a solver might catch and so go on."""


class _Call(NamedTuple):
    """A call of total that waits for its sums."""

    points: Array
    # Those found so far, in order.
    totals: list[float]
    done: Event


class ExternalSolver(Solver):
    """The state is every point and its sum. A resumed run calls solve again, and answers from those.

    Attributes:
        returned: What solve has given back, once it has.
        answer: The point in that, if there is one.
    """

    def __init__(self, problem: Problem, external: External) -> None:
        super().__init__(problem)
        self._solve = external.solve
        self.returned: Any = None
        self.answer: Array | None = None
        self._points: list[Array] = []
        self._totals: list[float] = []
        # By point: the sums that solve has not been given yet.
        self._unused: dict[bytes, list[float]] = {}
        # The points that were with the agents when the checkpoint was taken.
        self._pending: Array | None = None
        self._asked: SimpleQueue[_Call | Termination | Exception] = SimpleQueue()
        self._waiting: list[_Call] = []
        self._thread: Thread | None = None
        # Whether all calls come from solve's own thread, so that their order can be repeated.
        self._is_in_order, self._is_closed = True, False

    def ask(self) -> Request | Termination:
        if self._thread is None:
            # The context holds NumPy's error settings.
            self._thread = Thread(target=copy_context().run, args=(self._run,), name="solve", daemon=True)
            self._thread.start()
        while self._next is None:
            self._waiting = [call for call in self._waiting if not self._is_answered(call)]
            try:
                asked = self._asked.get(timeout=_LINGER * (not self._is_in_order) if self._waiting else None)
            except Empty:
                self._next = self._request()
                continue
            if isinstance(asked, Exception):
                raise asked
            if isinstance(asked, _Call):
                self._waiting.append(asked)
            else:
                self._next = asked
        return self._next

    def _is_answered(self, call: _Call) -> bool:
        for point in call.points[len(call.totals) :]:
            if not (known := self._unused.get(point.tobytes())):
                return False
            call.totals.append(known.pop(0))
            if not known:
                del self._unused[point.tobytes()]
        call.done.set()
        return True

    def _request(self) -> Request:
        """All that the calls wait for, as far as the budget allows. A request beyond it ends the run."""
        points = np.vstack([call.points[len(call.totals) :] for call in self._waiting])
        points = points[: int(max(min(len(points), self.problem.max_evals - len(self._points)), 1))]
        pending, self._pending = points if self._pending is None else self._pending, None
        if self._is_in_order and (self._unused or not np.array_equal(pending[0], points[0])):
            used = len(self._points) - sum(map(len, self._unused.values()))
            raise InputError(
                f"cannot resume: the external solver asks for other points than before, from its point "
                f"{used + 1} on. Use the same solver with a fixed seed, or choose another folder."
            )
        return Request(pending, pending[:0], tentative=True)

    def tell(self, reply: Array) -> None:
        assert isinstance(self._next, Request)
        self._record(self._next.points, np.where(np.isnan(reply), inf, reply))
        self._next = None

    def _record(self, points: Array, totals: Array) -> None:
        for point, total in zip(points, totals.tolist(), strict=True):
            self._points.append(point)
            self._totals.append(total)
            self._unused.setdefault(point.tobytes(), []).append(total)

    def close(self) -> None:
        self._is_closed = True
        while not self._asked.empty():
            self._waiting += [asked] if isinstance(asked := self._asked.get(), _Call) else []
        for call in self._waiting:
            call.done.set()

    def _run(self) -> None:
        names, x0 = self.problem.names, self.problem.x0
        try:
            self.returned = self._solve(
                self._total, dict(zip(names, x0.tolist(), strict=True)) if names else x0.copy()
            )
            # SciPy's solvers return a result that holds the answer.
            if (answer := getattr(self.returned, "x", self.returned)) is not None:
                (self.answer,) = rows = self._rows(answer, "solve must return None or one point", many=False)
                if not any(np.array_equal(rows[0], point) for point in self._points):
                    self._sums(rows)
            self._asked.put(_FINISHED)
        except _RunOver:
            pass
        except BaseException as error:
            failure = user_failure("the external solver", error)
            failure.__cause__ = error
            self._asked.put(error if isinstance(error, InputError) else failure)

    def _total(self, x: Any) -> Any:
        rows = self._rows(x, "total takes a point or a list of points", many=True)
        totals = self._sums(np.atleast_2d(rows))
        return totals if rows.ndim == 2 else float(totals[0])

    def _rows(self, x: Any, rule: str, many: bool) -> Array:
        names, dim = self.problem.names, len(self.problem.x0)

        def numbers(point: Any) -> Any:
            is_named = isinstance(point, Mapping) and point.keys() == set(names)
            return [point[name] for name in names] if is_named else point

        try:
            rows = np.array([*map(numbers, x)] if isinstance(x, list | tuple) else numbers(x), float, ndmin=1)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape[-1] != dim or rows.ndim > 1 + many:
            form = f"a dict with the keys {', '.join(names)}" if names else f"an array of {dim} numbers"
            raise AgentError(f"{rule}, each {form}; it was {repr(x)[:200]}.")
        return rows if many else rows[None]

    def _sums(self, points: Array) -> Array:
        problem, totals = self.problem, np.full(len(points), inf)
        feasible = np.isfinite(points).all(axis=1) & (problem.clip(points) == points).all(axis=1)
        rows = [row for row in np.flatnonzero(feasible) if is_within(points[row], problem.project)]
        if current_thread() is not self._thread:
            self._is_in_order = False
        self._asked.put(call := _Call(points[rows], [], Event()))
        if not self._is_closed:
            call.done.wait()
        if self._is_closed:
            raise _RunOver
        totals[rows] = call.totals
        return totals

    def state(self) -> dict[str, Any]:
        asked = self.ask()
        pending = asked.points if isinstance(asked, Request) else None
        return {"points": np.array(self._points), "totals": np.array(self._totals), "pending": pending}

    def restore(self, state: Mapping[str, Any]) -> None:
        """A solver that asks for other points is refused, since only it knows how to go on."""
        self._record(state["points"], state["totals"])
        self._pending = state["pending"]
        self.ask()

    restart = restore
