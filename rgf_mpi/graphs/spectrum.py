"""How fast the iteration matrix W = [[W_r, εI], [I − W_r, W_c − εI]] forgets, as a function of ε.

A gap is 1 minus the largest modulus among the eigenvalues other than the one at 1. Above 0 is stable.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from rgf_mpi.core.graph import Network
from rgf_mpi.graphs.weights import Mixing, positions

# An eigenvalue z is kept as 1 − z, which holds its digits when z is within 1e-12 of 1.
Deficits: TypeAlias = "np.ndarray[tuple[Any, ...], np.dtype[np.complex128]]"
# Up to here, dense eigenvalues take no time to speak of.
MOST_CHEAP_NODES = 150
# Under delay, older values are too rare to matter.
_LEAST_CHANCE, _OLDEST = 1e-3, 40


def gap_of(deficits: Deficits) -> float:
    gaps = (2 * deficits.real - np.abs(deficits) ** 2) / (1 + np.abs(1 - deficits))
    return float(gaps.min(initial=1.0))


class Spectrum(ABC):
    # Of W_r and W_c, without their eigenvalue 1; on a large graph, only those that decay slowest.
    deficits: Deficits
    # Rounding hides the sign of a smaller gap.
    resolution = 1e-13
    is_costly = False

    @property
    def mixing_gap(self) -> float:
        return gap_of(self.deficits)

    @abstractmethod
    def gap(self, epsilon: float) -> float: ...

    def may_be_stable(self, epsilon: float) -> bool:
        """A guess at the sign of the gap, where that is cheaper than the gap itself."""
        return self.gap(epsilon) > 0


class CommutingSpectrum(Spectrum):
    """Where W_r = W_c has the eigenvalue 1 − d, W has 1 − d − ε/2 ± √(ε²/4 + εd)."""

    resolution = 0.0

    def __init__(self, deficits: Deficits) -> None:
        self.deficits = deficits

    def gap(self, epsilon: float) -> float:
        larger = self.deficits + epsilon / 2 + np.sqrt(epsilon**2 / 4 + epsilon * self.deficits)
        # The two roots multiply to d²; dividing avoids a cancellation.
        return gap_of(np.concatenate([larger, self.deficits**2 / larger, [epsilon]]))


def circulant_eigenvalues(network: Network) -> Any:
    """Of the uniform weights, by frequency. The first is 1."""
    reached, first_column = [0, *(network.offsets or ())], np.zeros(network.size)
    first_column[reached] = 1 / len(reached)
    return np.fft.rfft(first_column)


class DenseSpectrum(Spectrum):
    """Of the product of one period's matrices, per step. A fixed graph has the period 1."""

    def __init__(self, weights: Any, consensus: float) -> None:
        """weights is indexed by graph, W_r or W_c, diagonal block, row and column.

        Taking consensus from every entry of the first block moves the eigenvalue 1 to 0, and leaves the rest.
        """
        self._row, self._column, self._consensus = weights[:, 0], weights[:, 1], consensus
        self.is_costly = weights.shape[-1] > MOST_CHEAP_NODES
        self.deficits = 1 - np.concatenate([self._rates(self._row), self._rates(self._column)])

    @classmethod
    def of_mixings(cls, mixings: Sequence[Mixing]) -> "DenseSpectrum":
        size = mixings[0].network.size
        weights = np.zeros((len(mixings), 2, 1, size, size))
        for (row, column), mixing in zip(weights[:, :, 0], mixings, strict=True):
            row[positions(mixing.network)], column[positions(mixing.network)] = mixing.row, mixing.column
        return cls(weights, 1 / size)

    @classmethod
    def of_circulants(cls, graphs: Sequence[Network]) -> "DenseSpectrum":
        """Each frequency is a block of one number."""
        modes = np.array([circulant_eigenvalues(graph) for graph in graphs])
        return cls(modes[:, None, :, None, None].repeat(2, axis=1), 1.0)

    def _rates(self, matrices: Any) -> Any:
        """The eigenvalues of the product other than the one at 1, as factors per step."""
        product = np.array(reduce(lambda earlier, later: later @ earlier, matrices))
        product[0, : self._row.shape[-1]] -= self._consensus
        return np.linalg.eigvals(product).ravel().astype(np.complex128) ** (1 / len(matrices))

    def gap(self, epsilon: float) -> float:
        eye = np.broadcast_to(np.eye(self._row.shape[-1]), self._row.shape)
        matrices = np.block([[self._row, epsilon * eye], [eye - self._row, self._column - epsilon * eye]])
        return float(1 - np.abs(self._rates(matrices)).max())


class DelayedSpectrum(Spectrum):
    """The mean dynamics, with W_r = W_c. Where a neighbour's value is a steps old with the chance p_a, the
    eigenvalue λ of W_r becomes λ(z) = w + (λ − w) Σ p_a z^-a, with the own weight w. W's eigenvalues
    solve (z − λ(z))² + ε(z − 1) = 0.
    """

    def __init__(self, deficits: Deficits, own_weight: float, delay: int) -> None:
        self.deficits = deficits
        older = np.cumprod([1.0, *(1 - np.arange(1, min(delay, _OLDEST) + 1) / (delay + 1))])
        chances = -np.diff(older[older > _LEAST_CHANCE], append=0.0)
        self._squares = []
        for deficit in deficits:
            factor = np.concatenate([[1.0], -(1 - deficit - own_weight) * chances])
            factor[1] -= own_weight
            self._squares.append(np.convolve(factor, factor))

    def gap(self, epsilon: float) -> float:
        surplus = np.zeros(len(self._squares[0]))
        surplus[1:3] = epsilon, -epsilon
        largest = max(np.abs(np.roots(square + surplus)).max() for square in self._squares)
        return min(float(1 - largest), epsilon)
