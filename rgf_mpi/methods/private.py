"""The oracles under differential privacy: each agent adds all of the noise to its own."""

from collections.abc import Callable

import numpy as np

from rgf_mpi.core.types import Array, Gate, Projection
from rgf_mpi.methods.oracles import CoordinateOracle, Mu, Oracle
from rgf_mpi.methods.steps import GivenSteps
from rgf_mpi.solvers.private import SPENT, PrivateGate


def _sum(parts: tuple[Array, Array]) -> Array:
    """A gradient that the budget no longer covers is zero."""
    return np.nan_to_num(parts[0] + parts[1])


class _Differences(Gate):
    """A cost for an Oracle, whose values mean nothing but in the differences that the oracle takes.

    Its points are x, or one behind x for each direction; and then one ahead for each.
    """

    def __init__(self, gate: PrivateGate, directions: int) -> None:
        self._gate, self._directions = gate, directions
        self.step = self.count = 0

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        behind, ahead = np.split(np.arange(len(points)), [-self._directions])
        spans = np.linalg.norm(points[ahead] - points[behind], axis=1)
        differences = spans * _sum(self._gate.quotients(self.step, [points], ahead, behind, spans))
        self.count += len(points)
        return [*[0.0] * len(behind), *differences.tolist()]

    def outputs(self, points: Array, tentative: bool = False) -> Array:
        return np.array(self(points))[:, None]


class _NoisedOracle(Oracle):
    _evaluator: _Differences

    def factored(self, k: int, x: Array) -> tuple[float, Array]:
        self._evaluator.step = k
        return super().factored(k, x)


class _NoisedCoordinates(CoordinateOracle):
    """All axes make one release, so that a record's whole gradient is clipped."""

    _evaluator: PrivateGate

    def gradient(self, k: int, x: Array) -> Array:
        mu, ahead = self._mu_at(k), np.arange(0, 2 * len(x), 2)
        pairs = (x + np.outer([mu, -mu], np.eye(1, len(x), axis)) for axis in range(len(x)))
        return _sum(self._evaluator.quotients(k, pairs, ahead, ahead + 1, np.full(len(x), 2 * mu)))


def private_oracle(
    gate: PrivateGate, key: list[int], dim: int, name: str, directions: int, mu: Mu
) -> Oracle | CoordinateOracle:
    if name == "coordinate":
        return _NoisedCoordinates(gate, dim, mu)
    return _NoisedOracle(_Differences(gate, directions), key, dim, name, directions, mu)


class PrivateSteps(GivenSteps):
    """Given steps, which end with the budget."""

    def __init__(
        self,
        gate: PrivateGate,
        oracle: Oracle | CoordinateOracle,
        alpha: Callable[[int], float],
        project: Projection | None,
    ) -> None:
        super().__init__(oracle, alpha, project)
        self.advance = lambda weight, own: SPENT if gate.exhausted else None
