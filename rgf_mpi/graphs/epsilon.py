"""Choosing ε, and checking a user's choice."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from numbers import Real

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network
from rgf_mpi.graphs.spectrum import (
    MOST_CHEAP_NODES,
    CommutingSpectrum,
    DelayedSpectrum,
    DenseSpectrum,
    Spectrum,
    circulant_eigenvalues,
)
from rgf_mpi.graphs.weights import Mixing

# Candidates lie on a ladder of two-digit numbers, so rounding errors do not change the choice.
RUNGS_PER_DOUBLING = 8
LOWEST_RUNG = -60 * RUNGS_PER_DOUBLING
# The automatic ε can grow by this many rungs, about 40%, and still be stable.
MARGIN = 4
# A near tie of two gaps must not be left to rounding errors.
_CLEAR_GAIN = 1.001
# The edge of stability is bisected to this ratio. A cheap test finds it, and two real gaps beside it confirm.
_RESOLUTION, _JUST_BELOW, _JUST_ABOVE = 1.03, 0.94, 1.11
# From here on the trace of W alone shows that no graph is stable.
NEVER_STABLE = 4.0
# A period's matrix is dense unless every graph is circulant.
_MOST_NODES_OF_A_CYCLE = 1000
# Only the modes that decay slowest come near the edge of stability when messages are late.
_DELAYED_MODES = 8


def spectrum_of(network: Network, own_weights: Sequence[Mixing] = ()) -> Spectrum:
    """own_weights has those of each graph of the cycle, unless they are uniform."""
    # Metropolis weights, the only others that a cycle takes, are the uniform ones on a circulant graph.
    if network.phases and all(phase.offsets is not None for phase in network.phases):
        return DenseSpectrum.of_circulants(network.phases)
    if network.offsets is not None and not (own_weights or network.phases):
        return CommutingSpectrum(1 - circulant_eigenvalues(network)[1:])
    if network.phases and network.size > _MOST_NODES_OF_A_CYCLE:
        raise InputError(
            f"{network.name} has {network.size:,} nodes, too many to check epsilon for a whole period; the "
            f"limit is {_MOST_NODES_OF_A_CYCLE:,}. Use one-peer, or a single graph."
        )
    mixings = own_weights or [Mixing.uniform(graph) for graph in network.phases or [network]]
    if network.phases or network.size <= MOST_CHEAP_NODES:
        return DenseSpectrum.of_mixings(mixings)
    from rgf_mpi.graphs.sparse_spectrum import SparseSpectrum

    return SparseSpectrum(mixings[0])


def _two_digits(value: float) -> float:
    return float(f"{value:.1e}")


def _on_rung(rung: int) -> float:
    return _two_digits(2 ** (rung / RUNGS_PER_DOUBLING))


def _climb(gap: Callable[[float], float], rung: int, finest: int) -> int:
    """The rung of the largest gap, with strides that grow on a long slope and shrink at the top."""
    stride, direction, moves = MARGIN, -1, 0
    while stride >= finest:
        here = gap(_on_rung(rung))
        for way in (direction, -direction) if here > 0 else (-1,):
            other = min(max(rung + way * stride, LOWEST_RUNG), 0)
            if other != rung and (here <= 0 or gap(_on_rung(other)) > here * _CLEAR_GAIN):
                rung, direction, moves = other, way, moves + 1
                stride = min(2 * stride, 4 * MARGIN) if moves > 1 else stride
                break
        else:
            stride, moves = stride // 2, 0
    return rung


def _last_stable(is_stable: Callable[[float], bool], stable: float, unstable: float) -> float:
    while unstable > _RESOLUTION * stable:
        middle = _two_digits(math.sqrt(stable * unstable))
        if middle in (stable, unstable):
            break
        stable, unstable = (middle, unstable) if is_stable(middle) else (stable, middle)
    return stable


def parse_epsilon(epsilon: object) -> float | None:
    """A positive number, or None for "auto"."""
    if isinstance(epsilon, str) and epsilon == "auto":
        return None
    if not isinstance(epsilon, Real) or isinstance(epsilon, bool) or not 0 < float(epsilon) < math.inf:
        raise InputError(f"epsilon must be 'auto' or a finite number above 0, not {epsilon!r}.")
    return float(epsilon)


class Stability:
    """Which ε suit one graph."""

    def __init__(self, name: str, spectrum: Spectrum) -> None:
        self._name, self._spectrum = name, spectrum
        self._computed_gap = cache(spectrum.gap)
        self.mixing_gap = spectrum.mixing_gap

    @cached_property
    def automatic(self) -> float:
        spectrum, gap = self._spectrum, self._computed_gap
        if self.mixing_gap > spectrum.resolution:
            # Pretending that W_r = W_c costs nothing, and starts the real search near its end.
            guess = _climb(cache(CommutingSpectrum(spectrum.deficits).gap), -RUNGS_PER_DOUBLING, finest=1)
            finest = MARGIN if spectrum.is_costly else 1 if isinstance(spectrum, CommutingSpectrum) else 2
            rung = _climb(gap, guess, finest)
            while rung > LOWEST_RUNG and gap(_on_rung(rung + MARGIN)) <= 0:
                rung -= finest
            if gap(_on_rung(rung)) > spectrum.resolution:
                return _on_rung(rung)
        raise InputError(
            f"{self._name} mixes so slowly that no epsilon can be shown to be stable. "
            "Add edges between its distant parts, or pass --undirected if each edge works both ways."
        )

    @cached_property
    def largest_stable(self) -> float:
        """The edge of stability, from below and to two digits."""
        edge = _last_stable(self._spectrum.may_be_stable, self.automatic, NEVER_STABLE)

        def is_stable(epsilon: float) -> bool:
            return self.gap(epsilon) > 0

        if not is_stable(edge):
            below = max(_two_digits(_JUST_BELOW * edge), self.automatic)
            return below if is_stable(below) else _last_stable(is_stable, self.automatic, below)
        above = _two_digits(_JUST_ABOVE * edge)
        return _last_stable(is_stable, above, NEVER_STABLE) if is_stable(above) else edge

    def gap(self, epsilon: float) -> float:
        if epsilon >= NEVER_STABLE:
            return -math.inf
        gap = self._computed_gap(epsilon)
        if abs(gap) <= self._spectrum.resolution and epsilon < self.automatic:
            # Lost in rounding; but below the best ε, the gap is about proportional to ε.
            return self._computed_gap(self.automatic) * epsilon / self.automatic
        return gap

    def why_unstable(self, epsilon: float) -> str | None:
        if self.gap(epsilon) > self._spectrum.resolution or (
            self.gap(epsilon) > 0 and epsilon < self.automatic
        ):
            return None
        return (
            f"epsilon = {epsilon:g} is unstable on {self._name}: the agents would never agree. "
            f"Values up to {self.largest_stable:g} are stable; use {self.automatic:g}, which 'auto' chooses."
        )

    def share_under_delay(self, mixings: Sequence[Mixing], delay: int) -> float:
        """How much smaller ε must be where messages are late. On a long ring, the usual one is unstable."""
        deficits, size = self._spectrum.deficits, mixings[0].network.size
        slowest = deficits[np.argsort(-np.abs(1 - deficits))[:_DELAYED_MODES]]
        if not (delay and len(slowest)):
            return 1.0
        own_weight = sum(float(mixing.row[:size].mean()) for mixing in mixings) / len(mixings)
        late = Stability(self._name, DelayedSpectrum(slowest, own_weight, delay))
        punctual = Stability(self._name, CommutingSpectrum(slowest))
        return min(1.0, late.largest_stable / punctual.largest_stable)
