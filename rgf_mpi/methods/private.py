"""The oracles under differential privacy: each agent adds all of the noise to its own."""

from collections.abc import Callable

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array, Projection
from rgf_mpi.methods.oracles import CoordinateOracle, Mu, Oracle
from rgf_mpi.methods.steps import GivenSteps
from rgf_mpi.solvers.private import SPENT, PrivateTerm


def _sum(parts: tuple[Array, Array]) -> Array:
    """A gradient that the budget no longer covers is zero."""
    return np.nan_to_num(parts[0] + parts[1])


class _Differences(Term):
    """A cost for an Oracle, whose values mean nothing but in the differences that the oracle takes.

    Its points are x, or one behind x for each direction; and then one ahead for each.
    """

    def __init__(self, term: PrivateTerm, directions: int) -> None:
        self._term, self._directions = term, directions
        self.step = 0

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        behind, ahead = np.split(np.arange(len(points)), [-self._directions])
        spans = np.linalg.norm(points[ahead] - points[behind], axis=1)
        differences = spans * _sum(self._term.quotients(self.step, [points], ahead, behind, spans))
        return [*[0.0] * len(behind), *differences.tolist()]


class _NoisedOracle(Oracle):
    _term: _Differences

    def factored(self, k: int, x: Array) -> tuple[float, Array]:
        self._term.step = k
        return super().factored(k, x)


class _NoisedCoordinates(CoordinateOracle):
    """All axes make one release, so that a record's whole gradient is clipped."""

    _term: PrivateTerm

    def gradient(self, k: int, x: Array) -> Array:
        mu, ahead = self._mu_at(k), np.arange(0, 2 * len(x), 2)
        pairs = (x + np.outer([mu, -mu], np.eye(1, len(x), axis)) for axis in range(len(x)))
        return _sum(self._term.quotients(k, pairs, ahead, ahead + 1, np.full(len(x), 2 * mu)))


def private_oracle(
    term: PrivateTerm, key: list[int], dim: int, name: str, directions: int, mu: Mu
) -> Oracle | CoordinateOracle:
    if name == "coordinate":
        return _NoisedCoordinates(term, dim, mu)
    return _NoisedOracle(_Differences(term, directions), key, dim, name, directions, mu)


class PrivateSteps(GivenSteps):
    """Given steps, which end with the budget."""

    def __init__(
        self,
        term: PrivateTerm,
        oracle: Oracle | CoordinateOracle,
        alpha: Callable[[int], float],
        project: Projection | None,
    ) -> None:
        super().__init__(oracle, alpha, project)
        self.advance = lambda weight, own: SPENT if term.exhausted else None
