"""A solver of the user's, which calls the sum as a plain function. A thread turns that into ask and tell."""

from collections.abc import Callable, Mapping
from contextvars import copy_context
from math import inf
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np

from rgf_mpi.core.errors import AgentError, InputError, user_failure
from rgf_mpi.core.sets import is_within
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Solver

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
            row, it returns an array. A point that is infeasible or has failed gives ``inf``.
    """

    def __init__(self, solve: Callable[[Callable[[Any], Any], Any], Any]) -> None:
        if not callable(solve):
            raise InputError(f"External takes a function solve(total, x0), not {type(solve).__name__}.")
        self.solve = solve


class _RunOver(BaseException):
    """Unwinds solve. It is no Exception, which a solver might catch and so go on."""


class ExternalSolver(Solver):
    """The state is every point and its sum. A resumed run calls solve again, and replays those."""

    def __init__(self, problem: Problem, external: External) -> None:
        super().__init__(problem)
        self._solve = external.solve
        self._points: list[Array] = []
        self._totals: list[float] = []
        # How many of those solve has been given.
        self._used = 0
        # The points that were with the agents when the checkpoint was taken.
        self._pending: Array | None = None
        self._asked: SimpleQueue[Request | Termination | Exception] = SimpleQueue()
        self._told: SimpleQueue[Array | None] = SimpleQueue()
        self._thread: Thread | None = None

    def ask(self) -> Request | Termination:
        if self._thread is None:
            # The context holds NumPy's error settings.
            self._thread = Thread(target=copy_context().run, args=(self._run,), name="solve", daemon=True)
            self._thread.start()
        if self._next is None:
            if isinstance(asked := self._asked.get(), Exception):
                raise asked
            self._next = asked
        return self._next

    def tell(self, reply: Array) -> None:
        self._next = None
        self._told.put(reply)

    def close(self) -> None:
        self._told.put(None)

    def _run(self) -> None:
        names, x0 = self.problem.names, self.problem.x0
        try:
            answer = self._solve(
                self._total, dict(zip(names, x0.tolist(), strict=True)) if names else x0.copy()
            )
            # SciPy's solvers return a result that holds the answer.
            if (answer := getattr(answer, "x", answer)) is not None:
                (x,) = self._rows(answer, "solve must return None or one point", many=False)
                if not any(np.array_equal(x, point) for point in self._points):
                    self._sums(x[None])
            self._asked.put(_FINISHED)
        except _RunOver:
            pass
        except InputError as error:
            self._asked.put(error)
        except BaseException as error:
            failure = user_failure("the external solver", error)
            failure.__cause__ = error
            self._asked.put(failure)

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
        for done, row in enumerate(rows):
            if self._used == len(self._points):
                self._evaluate(points[rows[done:]])
            if not np.array_equal(self._points[self._used], points[row]):
                raise self._other_points()
            totals[row] = self._totals[self._used]
            self._used += 1
        return totals

    def _evaluate(self, points: Array) -> None:
        """As many as the budget allows. A request beyond it ends the run."""
        points = points[: int(max(min(len(points), self.problem.max_evals - self._used), 1))]
        if self._pending is not None:
            if not np.array_equal(self._pending[0], points[0]):
                raise self._other_points()
            points, self._pending = self._pending, None
        self._asked.put(Request(points, points[:0], tentative=True))
        if (reply := self._told.get()) is None:
            self.close()
            raise _RunOver
        self._points += list(points)
        self._totals += np.where(np.isnan(reply), inf, reply).tolist()

    def _other_points(self) -> InputError:
        return InputError(
            f"cannot resume: the external solver asks for other points than before, from its point "
            f"{self._used + 1} on. Use the same solver with a fixed seed, or choose another folder."
        )

    def state(self) -> dict[str, Any]:
        asked = self.ask()
        pending = asked.points if isinstance(asked, Request) else None
        return {"points": np.array(self._points), "totals": np.array(self._totals), "pending": pending}

    def replay(self, state: Mapping[str, Any]) -> bool:
        """A solver that asks for other points is refused, since only it knows how to go on."""
        self.restart(state)
        return True

    def restart(self, state: Mapping[str, Any]) -> None:
        self._points, self._totals = list(state["points"]), state["totals"].tolist()
        self._pending = state["pending"]
        self.ask()
