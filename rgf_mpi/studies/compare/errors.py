"""From the costs of runs to their errors, none of which is shown smaller than it can be known."""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.studies.compare.search import Step
from rgf_mpi.studies.compare.trial import COUNTS, Options, Trial

# Each error, and the cost that it is of.
ERRORS = {"error": "cost", "worst_error": "worst_cost"}
# Of curves.csv, before the metrics.
COLUMNS = ("network", "method", "seed", *COUNTS, "cost", *ERRORS, "worst_cost", "consensus_error", "value")
# The relative accuracy of a sum of costs, and of the reference solve.
_ROUNDING = 1e-13
# Noise alone seldom lifts one of a curve's values by so many standard deviations.
_DEVIATIONS = 4
# A doubt up to so many times the rounding of F is not worth a note.
_UNREMARKABLE = 1e4


class Optimum(NamedTuple):
    """F* of one problem."""

    value: float
    # Otherwise it is the lowest cost that was found.
    is_known: bool
    lowest: float
    rounding: float

    @classmethod
    def of(cls, known: float | None, start: Trial, trials: Sequence[Trial]) -> "Optimum":
        first, found = start.column("cost")[0], []
        for trial in (start, *trials):
            if trial.mean_cost is not None:
                # The lowest of many noisy values would be too low, and a mean is not.
                is_exact = trial.noise <= _ROUNDING * max(abs(trial.mean_cost), abs(first - trial.mean_cost))
                found.append(float(trial.column("cost").min()) if is_exact else trial.mean_cost)
        value = min(found) if known is None else known
        # Where F* is 0, rounding in x leaves its square.
        rounding = _ROUNDING * max(abs(value), _ROUNDING * abs(first - value)) or 1e-30
        return cls(value, known is not None, min(found), float(rounding))


class Scored(NamedTuple):
    trial: Trial
    optimum: Optimum

    @property
    def resolution(self) -> float:
        """The least error that can be told from 0. Costs below F* show how far that is in doubt."""
        optimum = self.optimum
        return max(optimum.rounding, _DEVIATIONS * self.trial.noise, optimum.value - optimum.lowest)

    @property
    def is_noisy(self) -> bool:
        scale = max(
            self.optimum.rounding,
            _ROUNDING * float(self.trial.column("cost").max(initial=-inf) - self.optimum.value),
        )
        return self.trial.noise > _UNREMARKABLE * scale

    @property
    def optimum_is_wrong(self) -> bool:
        doubt = max(_UNREMARKABLE * self.optimum.rounding, _DEVIATIONS * self.trial.noise)
        return self.trial.answered and self.optimum.lowest < self.optimum.value - doubt

    def curve(self, name: str) -> Array:
        if name not in ERRORS:
            return self.trial.column(name)
        errors = np.maximum(self.trial.column(ERRORS[name]) - self.optimum.value, self.resolution)
        # An agent at whose x a cost fails is as far off as can be.
        return np.asarray(np.where(np.isnan(errors), inf, errors))

    def last(self, name: str) -> float:
        return float(self.curve(name)[-1]) if self.trial.answered else inf


class Entry(NamedTuple):
    """One method on one network, at one value of the sweep."""

    method: str
    network: str
    options: Options
    seeds: Mapping[int, Scored]
    # The runs of the search for a step size, if there was one.
    searched: Mapping[Step, Scored]
    value: Any = None

    @property
    def answered(self) -> list[Scored]:
        return [one for one in self.seeds.values() if one.trial.answered]

    @property
    def failures(self) -> str:
        counts = Counter(str(one.trial.status) for one in self.seeds.values() if not one.trial.answered)
        every = len(self.seeds)
        return ", ".join(name if n == every else f"{n} of {every} {name}" for name, n in counts.items())

    @property
    def seeds_agree(self) -> bool:
        """To the bit."""
        first, *others = (one.trial for one in self.seeds.values())
        return first.answered and bool(others) and all(other.curves == first.curves for other in others)

    def last(self, name: str) -> Array:
        """For each seed. One without an answer counts as infinite, or the others would flatter a median."""
        return np.array([one.last(name) for one in self.seeds.values()])
