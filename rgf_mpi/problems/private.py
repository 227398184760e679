"""A term under differential privacy: nothing about a record passes it but through clipped, noised sums."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from math import nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from rgf_mpi.core.errors import AgentError, InputError, NotFiniteError
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array, Integers
from rgf_mpi.privacy.differential import DifferentialPrivacy, Spent, epsilon_of, noise_multiplier
from rgf_mpi.privacy.ledger import Ledger
from rgf_mpi.privacy.noise import noised_sum
from rgf_mpi.problems.evaluator import Evaluator, Mask
from rgf_mpi.problems.failures import Failures, Fault
from rgf_mpi.problems.outputs import ShapeError, Vectors

# Stands for a loss that is not finite, which the evaluator would take for a failure.
_NOT_FINITE = np.finfo(np.float64).max


class _NotLossesError(InputError, ShapeError):
    """As an InputError, it is shown in the job's log: it tells nothing of a record."""


class _Fatal(Failures):
    """Going on without the records at some point would tell as much as stopping does."""

    def error(self, fault: Fault) -> AgentError:
        return AgentError(
            f"{self._account(fault)} With privacy, a cost must not raise: make it return NaN for a record "
            "that it cannot evaluate."
        )


def _finite(cost: Callable[[Array], Any], vectorized: bool) -> Callable[[Array], Array]:
    def losses(x: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                answer = np.ma.filled(np.ma.asarray(cost(x), np.float64), nan)
            except NotFiniteError as error:
                answer = error.numbers
        # A sum, or several numbers for a record, would let one record move more than one clipped term.
        if answer.ndim <= vectorized or answer.shape[1 + vectorized :] not in ((), (1,)):
            wanted = "a row for each point, with" if vectorized else "a 1-D array of"
            raise _NotLossesError(
                f"its cost returned an array of {answer.ndim} dimensions. With privacy, make it return "
                f"{wanted} one loss for each record, and not their sum."
            )
        return np.where(np.isfinite(answer), answer, _NOT_FINITE)

    return losses


class PrivateEvaluator(Evaluator):
    """It gives out no value of the cost, so whatever else asks it learns nothing."""

    # The time that a cost takes tells its number of records.
    hides_its_time = True

    def __init__(
        self,
        cost: Callable[[Array], Any],
        vectorized: bool,
        pulse: Callable[[], float],
        privacy: DifferentialPrivacy,
        *,
        shares: int = 1,
        penalty: Callable[[Array], Any] | None = None,
        workers: int = 1,
    ) -> None:
        """Args:
        shares: How many honest agents' noise is certain to be in any sum that someone sees.
        penalty: A term that depends on no record, and so needs no clipping. It takes points in rows.
        """
        finite = _finite(cost, vectorized)
        super().__init__(finite, vectorized, pulse, _Fatal(), workers=workers)
        self._vectors, self.keeps_vectors, self._is_plain = Vectors(lambda losses: 0.0), True, False
        assert privacy.rounds is not None
        self._privacy, self._rounds, self._shares = privacy, privacy.rounds, shares
        # Those that depend on no record.
        self._terms: list[Callable[[Array], Any]] = [penalty] if penalty else []
        self._multiplier = noise_multiplier(privacy.epsilon, privacy.delta, privacy.rounds)
        self._ledger = Ledger()
        self.exhausted, self.variance = False, nan

    @property
    def spent(self) -> Spent:
        rounds, privacy = len(self._ledger.entries), self._privacy
        # The two bisections may differ in their last bit.
        epsilon = min(epsilon_of(self._multiplier, privacy.delta, rounds), privacy.epsilon)
        return Spent(epsilon, privacy.delta, rounds, self._multiplier)

    def open_ledger(self, path: Path, stored: Mapping[str, Any] | None, resuming: bool) -> None:
        if stored:
            self._ledger.resume(path, stored["rounds spent"])
        else:
            self._ledger.begin(path, resuming)

    def quotients(
        self, step: int, batches: Iterable[Array], ahead: Integers, behind: Any, spans: Array
    ) -> tuple[Array, Array]:
        """See PrivateTerm. A question that was asked before gets the same answer, which spends nothing."""
        digest, losses, others = hashlib.sha256(str(step).encode()), [], []
        for points in batches:
            digest.update(points.tobytes())
            losses.append(self._losses(points))
            others.append(sum((np.array(term(points)) for term in self._terms), np.zeros(len(points))))
        # Along so many axes, or random directions, the quotients of a gradient of norm clip have this norm.
        bound = self._privacy.clip * sqrt(max(len(spans), 1) / points.shape[1])
        self.variance = (bound * self._multiplier) ** 2 / self._shares
        with np.errstate(all="ignore"):
            of_records, of_others = (
                (values[ahead] - values[behind]).T / spans for values in map(np.concatenate, (losses, others))
            )
        return self._release(digest.hexdigest(), of_records.T, bound), of_others

    def masked(self, mask: Mask) -> Term:
        self._terms.insert(0, mask)
        return self

    def _losses(self, points: Array) -> Array:
        # A warning could tell of a record.
        with warnings.catch_warnings(action="ignore"):
            losses = np.array(self._evaluate(points).vectors)
        self.count += len(points)
        return np.where(losses == _NOT_FINITE, nan, losses)

    def _release(self, question: str, contributions: Array, bound: float) -> Array:
        entries = self._ledger.entries
        if question not in entries and len(entries) < self._rounds:
            self._ledger.add(
                question, noised_sum(contributions, bound, self._multiplier / sqrt(self._shares))
            )
        place, answer = entries.get(question) or (self._rounds, np.full(len(contributions), nan))
        self.exhausted |= place >= self._rounds
        return answer.copy()

    def __call__(self, points: Array, *options: bool, **named: bool) -> Any:
        raise InputError(
            "its method asked for values of the cost, which privacy withholds. Use self.gradient in place of "
            "self.cost."
        )

    evaluate = __call__

    def uncounted(self, points: Array, gaps: bool = False) -> Array:
        return np.full((len(points), 1), nan)
