"""Decides whether a failed evaluation ends the job, and describes it."""

from collections.abc import Callable, Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError, DivergenceError, user_failure
from rgf_mpi.core.types import Array, Projection

# So many points fail in a row once in 10⁹ times, where half of all evaluations fail at random.
_HOPELESS = 30
# Once the cost has worked, a method may spend a few gradients' worth of probes in a region that fails.
_PATIENCE, _PATIENCE_A_VARIABLE = 100, 10
_CURE = (
    "To repeat a failed evaluation, give retries (--retries K). To shun such points and go on, give "
    "on_failure='avoid' (--on-failure avoid)."
)


class Fault(NamedTuple):
    # An exception, or a value that is not finite.
    cause: BaseException | float
    points: Array

    @property
    def exception(self) -> BaseException | None:
        return self.cause if isinstance(self.cause, BaseException) else None

    @property
    def is_overflow(self) -> bool:
        """Python's math raises where NumPy gives inf, or a warning made an error. And inf − inf is NaN."""
        return isinstance(self.cause, float | OverflowError | FloatingPointError | RuntimeWarning)


def _show(point: Array) -> str:
    return np.array2string(point, threshold=6, precision=4)


class Failures:
    def __init__(
        self,
        retries: int = 0,
        avoids: bool = False,
        project: Projection | None = None,
        show: Callable[[Array], str] = _show,
        warn: Callable[[str], None] | None = None,
        advice: Callable[[], str] = str,
    ) -> None:
        """warn is given the first failure that the run survives by a retry or by avoiding.

        advice is for a value that is not finite.
        """
        self.retries, self.avoids = retries, avoids
        self.is_patient = bool(retries or avoids)
        self._project, self._show, self._warn, self._advice = project, show, warn, advice
        self.count = self.in_a_row = 0
        self.has_worked = False
        self._last: Fault | None = None

    def judge(self, values: Sequence[float], faults: Sequence[Fault], tentative: bool, gaps: bool) -> None:
        """Take the outcome of a call in which something has failed, and raise if the job cannot go on."""
        self._last = last = faults[-1]
        # The method has reached too far, which is no fault of the cost's.
        excused = tentative and all(fault.is_overflow for fault in faults)
        self.count += len(faults) * (self.is_patient or not excused)
        for value in () if gaps else values:
            if isfinite(value):
                self.in_a_row, self.has_worked = 0, True
            elif not (self.avoids or excused):
                raise self.error(last) from last.exception
            else:
                self.in_a_row += 1
                patience = _PATIENCE + _PATIENCE_A_VARIABLE * last.points.shape[-1]
                if self.in_a_row >= (patience if self.has_worked else _HOPELESS):
                    self._give_up(last)
        if self._warn and self.is_patient:
            self._warn(self._account(faults[0]))
            self._warn = None

    def require_a_value(self) -> None:
        """Called at the end, for a run that was too short to use up the patience."""
        if self._last and self.in_a_row and not self.has_worked:
            self._give_up(self._last)

    def error(self, fault: Fault) -> AgentError:
        tries = f"after {self.retries + 1} tries, " * bool(self.retries)
        kind = DivergenceError if fault.is_overflow and fault.cause == fault.cause else AgentError
        return kind(f"{tries}{self._account(fault)} {_CURE}")

    def _give_up(self, last: Fault) -> None:
        if self.has_worked:
            finding = f"has stopped working: it failed at the last {self.in_a_row} points"
            cure = "Mend it; with an output folder, resume then continues the run."
        else:
            finding = f"has never worked: it failed at all {self.in_a_row} points"
            cure = "Mend it, or give an x0 at which it works."
        despite = ", which on_failure='avoid' cannot get around" * self.avoids
        raise AgentError(
            f"its cost {finding}{despite}. {cure} The last time, {self._account(last)}"
        ) from last.exception

    def _is_outside(self, point: Array) -> bool:
        """By more than the projection's rounding."""
        if self._project is None or not np.isfinite(point).all():
            return False
        return bool((np.abs(self._project(point) - point) > 1e-12 * np.abs(point)).any())

    def _account(self, fault: Fault) -> str:
        """What went wrong and where."""
        rows = np.atleast_2d(fault.points)
        outside = [point for point in rows if self._is_outside(point)]
        shown = self._show((outside or rows)[0])
        where = f"at x = {shown}" if len(rows) == 1 else f"for {len(rows)} points, among them {shown}"
        if fault.exception:
            text = f"{user_failure('its cost', fault.exception)}\nThat was {where}."
        else:
            text = f"its cost returned {'NaN' if fault.cause != fault.cause else fault.cause} {where}."
        if outside:
            return (
                f"{text} This point is outside the bounds or the constraint set: probes reach a few times mu "
                "beyond x. Draw the set that much smaller; or give bounds to rgf with step_size 'auto' "
                "or to 'coordinated', whose probes never leave them."
            )
        if fault.exception:
            return text
        return text + self._advice()
