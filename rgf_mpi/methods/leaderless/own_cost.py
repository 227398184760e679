"""One agent's own part: its cost with a penalty for its constraints, its noise, and its best point."""

from typing import Any, ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.leaderless.stencil import Probed, Stencil
from rgf_mpi.numerics.constants import TINY


class OwnCost(Stored):
    """f + Σ w · (how far a constraint is outside its limits): an exact penalty, once w is large enough."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("x", "best_x", "change")},
        **{key: f"_{key}" for key in ("probed", "gradient", "variance", "samples", "best_value", "offset")},
        **{key: f"_{key}" for key in ("penalties", "doublings", "violations", "reach")},
    }

    def __init__(self, term: Term, x0: Array, avoids: bool) -> None:
        limits = term.constraints
        self._term, self._limits, self._avoids = term, limits, avoids
        self.x = self.best_x = x0
        self._probed: list[Any] = []
        self._gradient = 0 * x0
        self._variance = self.change = 0.0
        self._samples = 0
        # At the best point: the value, and the own gradient less the mean one.
        self._best_value, self._offset = np.nan, 0 * x0
        # Of each constraint. The violations are those at the best point, a round ago, and now. The reach is
        # how much the constraint changes over the stencil.
        self._penalties, self._doublings, self._reach = np.zeros((3, len(limits.low)))
        self._violations = np.zeros((3, len(limits.low)))

    @property
    def probed(self) -> Probed | None:
        """The last round's findings, unless the cost has failed."""
        return Probed(*self._probed) if self._probed else None

    @property
    def noise(self) -> float:
        return float(self._variance**0.5)

    def _evaluate(self, points: Array, tentative: bool) -> Array:
        return self._term.evaluate(points, tentative)[:, : self._term.functions]

    def probe(self, stencil: Stencil, x: Array, slope: float, is_calibrating: bool) -> None:
        """slope is the last round's."""
        is_start = bool(np.isnan(self._best_value))
        outputs = stencil.evaluate(self._evaluate, x, is_start and np.array_equal(x, self.best_x))
        with np.errstate(all="ignore"):
            constraints = outputs[:, 1:]
            violations = np.abs(self._limits.excess(constraints))
            values = outputs[:, 0] + violations @ self._penalties
            # Until some probe has worked, they may all be too long.
            fills = self._avoids and bool(self._gradient.any() or np.isfinite(values[2:]).any())
            usual = 1 / (c.SATURATION * TINY) if is_start else slope
            # Probes that are far too long make the slope far too steep.
            usual = min(usual, stencil.size(values)) if is_calibrating else usual
            probed = stencil.differences(x, values, self._gradient, c.SATURATION * usual, fills)
            self.x, self._probed = x.copy(), list(probed or ())
            if probed is None:
                return
            if np.isfinite(probed.variance):
                self._samples = min(self._samples + 1, c.NOISE_MEMORY)
                self._variance += (probed.variance - self._variance) / self._samples
            self._gradient = probed.gradient
            # The offsets sum to 0. Taking them off leaves little to mix, and forgives agents for being apart.
            self.change = float(
                np.nan_to_num(probed.value - self._best_value - self._offset @ (x - self.best_x))
            )
            now = np.nan_to_num(np.fmax(*violations[:2]))
            self._violations = np.array([self._violations[0], self._violations[2], now])
            self._reach = np.sqrt(np.nansum((constraints[2:] - np.fmax(*constraints[:2])) ** 2, axis=0) / 2)

    def keep_as_best(self, mean_gradient: Array) -> None:
        self.best_x, self._best_value = self.x, self._probed[0]
        self._offset, self._violations = self._gradient - mean_gradient, self._violations[[2, 1, 2]]

    @property
    def _is_outside(self) -> "np.ndarray":
        """By more than the stencil spans, and with hope left."""
        return np.asarray((self._violations[2] > self._reach) & (self._doublings < c.MOST_DOUBLINGS))

    @property
    def is_violated(self) -> bool:
        return bool(self._is_outside.any())

    def weigh_constraints(self, slope: float) -> None:
        """Double the penalty of a constraint that x does not approach, to at least that slope.

        A step that overshoots is no sign of a weak one, and a needlessly steep kink stalls the iteration.
        """
        at_best, before, now = self._violations
        has_stayed = self._is_outside & (np.minimum(at_best, before) > self._reach)
        is_weak = has_stayed & (before - now < self._reach / 2) & (self._reach > 0)
        raised = np.where(is_weak, np.maximum(2 * self._penalties, slope / self._reach), self._penalties)
        self._best_value += float((raised - self._penalties) @ at_best)
        self._penalties, self._doublings = raised, self._doublings + is_weak
