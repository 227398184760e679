"""How far the iteration has come, and when it rests. Nothing here is evidence of a minimum."""

from typing import ClassVar

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.leaderless.tracking import Agreed
from rgf_mpi.numerics.diagnosis import check_divergence
from rgf_mpi.numerics.problem import Problem

ACCURATE, IDLE = "the agents' steps promised little more", "the agents had stopped gaining"


class Progress(Stored):
    SCHEMA: ClassVar = {
        **{key: key for key in ("best", "has_worked", "reason")},
        **{key: f"_{key}" for key in ("doubt", "noise", "decrease", "last_gain", "outlook", "idle")},
    }

    def __init__(self, problem: Problem, is_alone: bool) -> None:
        """is_alone says that no solver follows."""
        self._problem, self._is_alone = problem, is_alone
        self._accuracy = c.AHEAD * (
            (problem.tol or c.FULL_ACCURACY) if is_alone else max(problem.tol or 0.0, c.MODERATE)
        )
        patience = c.PATIENCE + c.PATIENCE_A_VARIABLE * min(len(problem.x0), c.PATIENCE)
        self._patience = patience * c.PATIENCE_ALONE if is_alone else patience
        # The best x and the mean gradient there, whether the costs work there, and what blurs its value.
        self.best, self.has_worked = [problem.x0, 0 * problem.x0], False
        self._doubt = self._noise = 0.0
        # Of the mean cost: the decrease since the start, and what that was at the last real gain.
        self._decrease = self._last_gain = 0.0
        # The fading largest of all gains, and of those that steps have predicted.
        self._outlook = 0.0
        # The rounds since the last real gain, and why the agents rest, once they do.
        self._idle, self.reason = 0, ""

    @property
    def agreed(self) -> Array | None:
        return self.best[0] if self.has_worked else None

    def note(self, x: Array, gradient: Array, agreed: Agreed, unit: float, is_unmoved: bool) -> bool:
        """Return whether x is the best point now, as far as noise lets one tell. unit is the trackers'."""
        change, doubt = (0.0, 0.0) if is_unmoved else (float(agreed.middle.change[0]), agreed.doubt)
        # The rounding of a far higher value excuses nothing.
        margin = 2**0.5 * c.SIGNIFICANT * min(agreed.noise, self._noise)
        if not (is_unmoved or change + doubt + c.RESOLUTION * unit <= self._doubt + margin):
            return False
        self.best, self.has_worked = [x, gradient], True
        self._doubt, self._noise = doubt, agreed.noise
        self._decrease, self._outlook = self._decrease - change, max(self._outlook, -change)
        check_divergence(self._problem, x, -self._decrease, 0.0)
        if self._decrease - self._last_gain > max(margin, self._accuracy * self._decrease):
            self._last_gain, self._idle = self._decrease, 0
        return True

    def is_setback(self, x: Array, gradient: Array, agreed: Agreed) -> bool:
        """Whether the cost has risen by far more than a convex one could, so that no slope leads back."""
        convex = 2 * max(float(gradient @ (x - self.best[0])), 0.0) + self._doubt
        return bool(
            agreed.middle.change[0] > convex + c.SETBACK * max(agreed.slope, *agreed.middle.curvatures)
        )

    def judge(self, promise: float, agreed: Agreed, goes_on: bool) -> None:
        """After a step that predicts that decrease."""
        self._outlook = max(c.FADING * self._outlook, promise)
        is_random = agreed.is_random
        if not goes_on and self._outlook <= max(
            self._accuracy * self._decrease, self._noise * (not is_random)
        ):
            self.reason = ACCURATE
        else:
            self.wait(is_random)

    def wait(self, is_random: bool) -> None:
        """Random noise goes on averaging out, so agents that are alone with it never stop gaining."""
        self._idle += 1
        if self._idle > self._patience and not (is_random and self._is_alone):
            self.reason = IDLE
