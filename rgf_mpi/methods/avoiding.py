"""Given steps, for a cost that fails at some points: by chance, or all over a region."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rgf_mpi.core.types import Array, Projection
from rgf_mpi.methods.oracles import CoordinateOracle, Oracle
from rgf_mpi.methods.steps import GivenSteps

# The share of its distance from the last feasible point by which a step draws x back. More is friction.
_PULL = 0.1
# Where half of all evaluations fail by chance, the oracle fails so often in a row once in 10⁶ times.
_BLOCKED = 50
# Sets these random numbers apart from the oracle's, whose keys end with a block's number.
_KEY = 2**31


class AvoidingSteps(GivenSteps):
    """Skipping a step would weigh an agent by how seldom it fails, so its latest estimate stands in.

    The last feasible point is the latest at which the oracle worked. While it fails at x, the agent seeks
    feasible points nearer to x, which settle on x's projection onto the hidden constraint, and g also draws x
    there. That pull is normal to the constraint's edge, so x can slide along it; after a chance failure it is
    0 in the mean.
    """

    SCHEMA: ClassVar = {
        "_foothold": "_last_feasible",
        "_latest": "_latest",
        "_seeking": "_seeking",
        "_misses": "_misses",
    }

    def __init__(
        self,
        oracle: Oracle | CoordinateOracle,
        alpha: Callable[[int], float],
        project: Projection | None,
        key: list[int],
    ) -> None:
        super().__init__(oracle, alpha, project)
        self.estimate, self._gradient, self._key = self._estimate, oracle.gradient, key
        # That short cut would go past _estimate.
        self.factored = None
        self._last_feasible: Array | None = None
        self._latest: Array | float = 0.0
        self._seeking = False
        # How often in a row the oracle has failed at x itself.
        self._misses = 0

    def _estimate(self, k: int, x: Array) -> Array:
        point = self._trial_point(k, x) if self._seeking else x
        fresh = self._gradient(k, point)
        missing = np.isnan(fresh)
        self._latest, worked = np.where(missing, self._latest, fresh), not missing.all()
        if worked:
            self._last_feasible = point.copy()
        if not self._seeking:
            self._misses = 0 if worked else self._misses + 1
        self._seeking = not worked and self._last_feasible is not None
        if self._last_feasible is None or not self._misses or not (alpha := self.alpha(k)):
            return self._latest.copy()
        return self._latest + (x - self._last_feasible) * (_PULL / alpha)

    def _trial_point(self, k: int, x: Array) -> Array:
        assert self._last_feasible is not None
        way = x - self._last_feasible
        chance = np.random.default_rng([*self._key, _KEY, k]).standard_normal(len(x))
        # A longer stride would scatter that point along the edge by more than its distance from x.
        stride = 1 / (len(x) + 2)
        point: Array = self._last_feasible + stride * (way + np.linalg.norm(way) * chance)
        return point if self.project is None else self.project(point)

    @property
    def is_blocked(self) -> bool:
        return self._misses >= (1 if self._last_feasible is None else _BLOCKED)

    def best(self, x: Array) -> Array:
        """x, unless the oracle has just failed there."""
        return x if self._last_feasible is None or not self._misses else self._last_feasible
