"""The only caller of an agent's functions: it checks, repeats, counts and times every evaluation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import inf, isfinite, nan
from operator import add
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import OutOfStepError
from rgf_mpi.core.limits import NO_LIMITS
from rgf_mpi.core.term import Term, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.problems.failures import Failures, Fault
from rgf_mpi.problems.outputs import RETURNS, ShapeError, Vectors, as_values

if TYPE_CHECKING:
    from pathlib import Path

    from rgf_mpi.privacy.differential import Spent

Mask = Callable[[Array], list[float]]


class _Call(NamedTuple):
    """What has come of some points, after any retries."""

    # NaN where the last try has failed too.
    values: list[float]
    # The outputs that follow each value, if there are any.
    vectors: Sequence[Array | None]
    faults: Sequence[Fault]


class Evaluator(Term):
    """However often a point is tried, it counts as one evaluation, so that all agents' counts stay alike."""

    hides_its_time = False

    def __init__(
        self,
        cost: Callable[[Array], Any],
        vectorized: bool,
        pulse: Callable[[], float],
        policy: Failures | None = None,
        *,
        returns: str = "value",
        functions: Callable[[Array], Array] | None = None,
        workers: int = 1,
        record: Callable[[Array, Sequence[float]], None] | None = None,
    ) -> None:
        """pulse is a sign of life between evaluations, and returns the seconds until the next is due.

        functions gives the constraints and the shares at one point. record is given all points and costs.
        """
        self._cost, self._vectorized, self._pulse, self._record = cost, vectorized, pulse, record
        self.policy = policy or Failures()
        self._vectors = Vectors(value_of) if (value_of := RETURNS[returns]) else None
        self._functions, self.keeps_vectors = functions, returns == "residuals"
        self.constraints = self.coupling = NO_LIMITS
        # What goes with a point that is x alone, as the report's are.
        self.local = np.empty(0)
        # Of a row of outputs, once an evaluation has shown it.
        self.width = 1
        self._workers = None
        if workers > 1 and not vectorized:
            from rgf_mpi.problems.workers import Workers

            self._workers = Workers(workers)
        self._is_plain = not (
            vectorized or value_of or functions or self._workers or record or self.policy.is_patient
        )
        self._next_pulse = 0.0
        self.count = 0
        self.seconds = 0.0
        # A recent point and the outputs there, by which a resumed run tells whether a function has changed.
        self.witness: tuple[Array, Array] | None = None
        self._next_witness = 0

    @property
    def failures(self) -> int:
        return self.policy.count

    @property
    def spent(self) -> "Spent | None":
        """Of the budget of differential privacy, which only a PrivateEvaluator has."""
        return None

    def open_ledger(self, path: "Path", stored: Mapping[str, Any] | None, resuming: bool) -> None:
        """Keep the account of that budget in this file. stored is the agent's state in a checkpoint."""

    def masked(self, mask: Mask) -> Term:
        return _Masked(self, mask)

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        return self._counted(points, tentative).values

    def evaluate(self, points: Array, tentative: bool = False, gaps: bool = False) -> Array:
        """With gaps, no failure ends the job."""
        return self._rows(self._counted(points, tentative, gaps))

    def _rows(self, call: _Call) -> Array:
        self.width = next((1 + len(vector) for vector in call.vectors if vector is not None), self.width)
        rows = np.full((len(call.values), self.width), nan)
        rows[:, 0] = call.values
        for row, vector in zip(rows, call.vectors, strict=True):
            row[1:] = nan if vector is None else vector
        return rows

    def pair(self, first: Array, second: Array, tentative: bool = False) -> Sequence[float]:
        """Two new arrays, with fewer steps of Python: this is what the oracles call in most steps."""
        if not self._is_plain or self.count >= self._next_witness:
            return self(np.array((first, second)), tentative)
        cost, values, started = self._cost, [], perf_counter()
        for point in (first, second):
            try:
                value = cost(point)
                value = float(value) if isinstance(value, float) else as_values(value, 1)[0]
            except (OutOfStepError, ShapeError):
                raise
            except (Exception, SystemExit) as error:
                value = self._failed(Fault(error, point[None]), tentative)
            else:
                if -inf < value < inf:
                    self.policy.in_a_row = 0
                else:
                    value = self._failed(Fault(value, point[None]), tentative)
            values.append(value)
        self.seconds += perf_counter() - started
        self.count += 2
        return values

    def _failed(self, fault: Fault, tentative: bool) -> float:
        self.policy.judge([nan], [fault], tentative, gaps=False)
        return nan

    def uncounted(self, points: Array, gaps: bool = False) -> Array:
        """Like evaluate, for the report and at points that are x alone. Only a secure sum may take these."""
        if len(self.local) and points.shape[1] == self.shared:
            points = np.hstack([points, np.tile(self.local, (len(points), 1))])
        return self._rows(self._evaluate(points, gaps=gaps))

    def close(self) -> None:
        if self._workers:
            self._workers.close()

    def _counted(self, points: Array, tentative: bool, gaps: bool = False) -> _Call:
        result = self._evaluate(points, tentative, gaps)
        if isfinite(value := result.values[-1]):
            rest = result.vectors[-1] if self._functions else None
            self.witness = (
                points[-1].copy(),
                np.array([value, *(() if rest is None else rest[: self.functions - 1])]),
            )
            self._next_witness = 2 * self.count
        self.count += len(points)
        return result

    def _evaluate(self, points: Array, tentative: bool = False, gaps: bool = False) -> _Call:
        """All that is counted or shown happens here, in the points' order, whichever worker ends first."""
        values: list[float] = []
        vectors: list[Array | None] = []
        policy, started = self.policy, perf_counter()
        calls = self._calls(points, survives=tentative or gaps or policy.avoids)
        try:
            for call in calls:
                if self._record:
                    self._record(points[len(values) : len(values) + len(call.values)], call.values)
                if call.faults:
                    policy.judge(call.values, call.faults, tentative, gaps)
                else:
                    policy.in_a_row, policy.has_worked = 0, True
                values += call.values
                vectors += call.vectors
                now = perf_counter()
                self.seconds, started = self.seconds + now - started, now
                if self.seconds > self._next_pulse:
                    self._next_pulse = self.seconds + self._pulse()
        finally:
            if self._workers:
                self._workers.cancel()
        return _Call(values, vectors, ())

    def _calls(self, points: Array, survives: bool) -> Iterator[_Call]:
        if not self._vectorized:
            return (self._workers.map if self._workers else map)(self._try, points[:, None])
        call = self._try(points)
        if not (survives and call.faults and len(call.faults[-1].points) > 1):
            return iter((call,))
        # An exception does not say which of the rows are to blame.
        return (
            _Call([value], call.vectors[row : row + 1], ()) if isfinite(value) else self._try(points[[row]])
            for row, value in enumerate(call.values)
        )

    def _try(self, points: Array) -> _Call:
        """One call of the cost, and its repeats for the rows that fail. This may run in a worker."""
        call = self._call(points)
        for _ in range(self.policy.retries if call.faults else 0):
            if not (left := [row for row, value in enumerate(call.values) if not isfinite(value)]):
                break
            again, values, vectors = self._call(points[left]), list(call.values), list(call.vectors)
            for index, row in enumerate(left):
                values[row], vectors[row] = again.values[index], again.vectors[index]
            call = _Call(values, vectors, [*call.faults, *again.faults])
        return call

    def _call(self, points: Array) -> _Call:
        count = len(points)
        vectors: Sequence[Array | None] = ()
        try:
            # A copy, which the cost may keep or change.
            answer = self._cost((points if self._vectorized else points[0]).copy())
            if self._vectors:
                values, read = map(list, zip(*self._vectors.read(answer, count), strict=True))
                vectors = read if self.keeps_vectors else ()
            else:
                values = (
                    [float(answer)] if isinstance(answer, float) and count == 1 else as_values(answer, count)
                )
            if self._functions:
                values, vectors = _joined(values, [*map(self._functions, points)], vectors)
        except (OutOfStepError, ShapeError):
            raise
        except (Exception, SystemExit) as error:
            return _Call([nan] * count, [None] * count, [Fault(error, points)])
        vectors = vectors or [None] * count
        if -inf < sum(values) < inf:
            return _Call(values, vectors, ())
        works = list(map(isfinite, values))
        return _Call(
            [value if ok else nan for value, ok in zip(values, works, strict=True)],
            [vector if ok else None for vector, ok in zip(vectors, works, strict=True)],
            [Fault(values[row], points[[row]]) for row in range(count) if not works[row]],
        )


def _joined(
    values: list[float], functions: list[Array], residuals: Sequence[Array | None]
) -> tuple[list[float], list[Array | None]]:
    """The outputs after the values. A function that is not finite takes its value's place, as the failure."""
    rests = [np.empty(0) if rest is None else rest for rest in residuals or [None] * len(values)]
    return (
        [
            next(iter(own[~np.isfinite(own)].tolist()), value)
            for value, own in zip(values, functions, strict=True)
        ],
        [np.concatenate(parts) for parts in zip(functions, rests, strict=True)],
    )


class _Masked(Wrapped):
    """With a function of x added to the cost."""

    def __init__(self, inner: Term, mask: Mask) -> None:
        def evaluate(points: Array, tentative: bool) -> Array:
            outputs = inner.evaluate(points, tentative)
            outputs[:, 0] += mask(points[:, : inner.shared])
            return outputs

        super().__init__(inner, evaluate)
        self._mask = mask

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        """For the oracles, where there is only x."""
        return list(map(add, self._inner(points, tentative), self._mask(points)))
