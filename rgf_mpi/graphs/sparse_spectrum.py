"""Gaps of large graphs, without a dense matrix.

Power iteration measures whatever decays or grows quickly. It cannot tell apart the eigenvalues next to 1,
so those come from ARPACK: directly where they are few, and by shift and invert where they crowd.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from rgf_mpi.arrays import Array
from rgf_mpi.errors import InputError
from rgf_mpi.graphs.spectrum import Deficits, Spectrum, gap_of
from rgf_mpi.graphs.weights import Mixing, positions

HALF_RUN = 200
# Power iteration resolves a rate that is at least this far from 1.
CLEAR_RATE = 0.03
# A crowd of eigenvalues makes a measured rate too low, by up to about this much.
RATE_ALLOWANCE = math.log(2) / HALF_RUN
# A vector that one step changes by this share of its length consists of eigenvalues far from 1.
FAR = 0.1
SHIFT = 1e-10


class Deflated:
    """A matrix with 1ᵀM = 1ᵀ, restricted to the vectors that sum to 0, where it lacks the eigenvalue 1."""

    def __init__(self, matrix: Any, agents: int) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.size: int = matrix.shape[0]
        self._agents = agents

    def project(self, vector: Array) -> Array:
        vector[: self._agents] -= vector.sum() / self._agents
        return vector

    def apply(self, vector: Array) -> Array:
        return self.project(self.matrix @ vector)

    def start(self) -> Array:
        return self.project(np.random.default_rng(0).standard_normal(self.size))


class PowerRun(NamedTuple):
    # The spectral radius, where the run settles it.
    radius: float | None
    # Otherwise, the largest modulus seen far from 1, or 0.
    far_radius: float = 0.0


def _power_run(operator: Deflated) -> PowerRun:
    def length(vector: Array) -> float:
        return float(np.linalg.norm(vector))

    def change(vector: Array, times: int = 1) -> Array:
        for _ in range(times):
            vector = operator.apply(vector) - vector
        return vector

    vector, rates, far_parts = operator.start(), [], []
    for _ in range(2):
        log_growth = 0.0
        for _ in range(HALF_RUN // 5):
            for _ in range(4):
                vector = operator.matrix @ vector
            vector = operator.apply(vector)
            growth = length(vector)
            if growth < 1e-14:
                return PowerRun(0.0)
            vector /= growth
            log_growth += math.log(growth)
        rates.append(math.exp(log_growth / HALF_RUN))
        # Differences in time damp the eigenvalues next to 1, which may hide the others.
        far_parts.append(change(vector, times=4))
    rate, (earlier, later) = rates[1], far_parts
    if abs(rate - 1) > CLEAR_RATE:
        return PowerRun(rate)
    if length(change(vector)) > FAR:
        return PowerRun(rate + RATE_ALLOWANCE)
    if min(length(earlier), length(later)) < 1e-11 or length(change(later)) < FAR * length(later):
        return PowerRun(None)
    far_radius = rate * (length(later) / length(earlier)) ** (1 / HALF_RUN) + RATE_ALLOWANCE
    return PowerRun(far_radius if far_radius >= 1 else None, far_radius)


def _largest_eigenvalues(operator: Deflated, action: Any, count: int, **options: Any) -> Deficits:
    linear = LinearOperator((operator.size, operator.size), matvec=action, dtype=np.float64)
    found = eigs(linear, k=count, v0=operator.start(), return_eigenvectors=False, **options)
    return np.asarray(found, dtype=np.complex128)


def _deficits_nearest_one(operator: Deflated, count: int) -> Deficits:
    shifted = sparse.csc_array((1 + SHIFT) * sparse.eye_array(operator.size) - operator.matrix)
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    inverses = _largest_eigenvalues(
        operator,
        lambda vector: operator.project(factors.solve(operator.project(vector.copy()))),
        count,
        tol=1e-9,
        maxiter=100,
    )
    return 1 / inverses - SHIFT


class SparseSpectrum(Spectrum):
    def __init__(self, mixing: Mixing) -> None:
        size = mixing.network.size
        receivers, senders = positions(mixing.network)
        where = receivers.astype(np.int32), senders.astype(np.int32)
        self._name, self._agents = mixing.network.name, size
        self._row = sparse.csr_array((mixing.row, where), shape=(size, size))
        self._column = sparse.csr_array((mixing.column, where), shape=(size, size))
        self._reversible = mixing.is_uniform and mixing.network.is_symmetric
        self._crowded = False
        # On a reversible graph W_c is the transpose of W_r.
        matrices = [self._column] if self._reversible else [self._row.T, self._column]
        self.deficits = np.concatenate([self._slowest(Deflated(matrix, size)) for matrix in matrices])
        self.is_costly = self._crowded

    def gap(self, epsilon: float) -> float:
        return gap_of(self._slowest(self._iteration(epsilon)))

    def may_be_stable(self, epsilon: float) -> bool:
        return (_power_run(self._iteration(epsilon)).radius or 0) < 1

    def _iteration(self, epsilon: float) -> Deflated:
        eye = sparse.eye_array(self._agents)
        blocks: list[list[Any]] = [
            [self._row, epsilon * eye],
            [eye - self._row, self._column - epsilon * eye],
        ]
        return Deflated(sparse.block_array(blocks), self._agents)

    def _slowest(self, operator: Deflated) -> Deficits:
        run = _power_run(operator)
        if run.radius is not None:
            return np.array([1 - run.radius], dtype=np.complex128)
        return np.append(self._next_to_one(operator), 1 - run.far_radius)

    def _next_to_one(self, operator: Deflated) -> Deficits:
        if not self._crowded:
            try:
                return 1 - _largest_eigenvalues(operator, operator.apply, 1, ncv=40, tol=1e-13, maxiter=12)
            except ArpackError:
                self._crowded = True
        # Round a directed cycle the eigenvalues follow the unit circle, so the one nearest to 1 need not be
        # the largest. They leave the circle quadratically: about √n of them are candidates.
        count = 3 if self._reversible else min(math.isqrt(operator.size) + 8, 100)
        try:
            return _deficits_nearest_one(operator, count)
        except RuntimeError:
            raise InputError(
                f"the eigenvalues of {self._name} could not be computed, so no epsilon is known to be "
                "stable. Add edges between its distant parts."
            ) from None
