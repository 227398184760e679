"""The budget of differential privacy, the noise that it calls for, and how much of it has been spent.

R Gaussian mechanisms, each with noise of z times its sensitivity, are exactly one with μ = √R / z (Dong, Roth
and Su, Gaussian Differential Privacy, 2022). Its δ at each ε is that of Balle and Wang (ICML 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import erfc, exp, inf, log, sqrt
from numbers import Integral, Real
from typing import NamedTuple

from rgf_mpi.core.errors import InputError

# Beyond these, the formula for δ or the grid of the noise would be lost to rounding.
_RANGES = {"epsilon": (1e-4, inf), "delta": (1e-100, 1), "clip": (1e-100, 1e100)}


@dataclass(frozen=True)
class DifferentialPrivacy:
    """(ε, δ)-differential privacy for one record, added or removed, over the whole run.

    Attributes:
        clip: The longest gradient that one record may contribute. Longer ones are shortened.
        colluders: For coordinated, how many agents may pool what they know, their own noise included.
        rounds: The number of noised gradients that share the budget. With a given step size the default is
            the number of steps.
    """

    epsilon: float
    delta: float
    clip: float
    colluders: int = 1
    rounds: int | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
                limits = f"from {low:g} to below {high:g}" if high < inf else f"of {low:g} or more"
                raise InputError(f"privacy's {name} must be a finite number {limits}, not {value!r}.")
            object.__setattr__(self, name, float(value))
        for name in ("colluders",) if self.rounds is None else ("colluders", "rounds"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise InputError(f"privacy's {name} must be a whole number above 0, not {value!r}.")
            object.__setattr__(self, name, int(value))


class Spent(NamedTuple):
    """result.privacy: the guarantee that holds for what the run has released."""

    epsilon: float
    delta: float
    # The noised gradients released, and the noise's deviation in each, over the most that one record adds.
    rounds: int
    noise_multiplier: float


def _normal_cdf(x: float) -> float:
    return erfc(-x / sqrt(2)) / 2


def _delta(epsilon: float, mu: float) -> float:
    # The Gaussian mechanism's exact curve: δ = Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ).
    # Where the second term underflows, leaving it out errs on the safe side.
    tail = _normal_cdf(-mu / 2 - epsilon / mu)
    return _normal_cdf(mu / 2 - epsilon / mu) - (exp(epsilon + log(tail)) if tail > 1e-300 else 0.0)


def _least(suffices: Callable[[float], bool]) -> float:
    """Bisect for the least positive number that suffices, from above."""
    low, high = 0.0, 1.0
    while not suffices(high):
        low, high = high, 2 * high
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def noise_multiplier(epsilon: float, delta: float, rounds: int) -> float:
    return _least(lambda z: _delta(epsilon, sqrt(rounds) / z) <= delta)


def epsilon_of(multiplier: float, delta: float, rounds: int) -> float:
    if not rounds or _delta(0, mu := sqrt(rounds) / multiplier) <= delta:
        return 0.0
    return _least(lambda epsilon: _delta(epsilon, mu) <= delta)
