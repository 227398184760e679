"""The solver of `coordinated`: quasi-Newton steps while the cost looks smooth, and cutting planes where not.

docs/explanation/coordinated.md explains it.
"""

from typing import Any, ClassVar

import numpy as np

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import (
    CLEARANCE,
    DEFAULT_GOAL,
    DENSE_LIMIT,
    FAR,
    MOST_TRIES,
    ORDER,
    ROUNDING,
    SIGNIFICANT,
    TINY,
)
from rgf_mpi.numerics.diagnosis import check_divergence
from rgf_mpi.numerics.differences import differentiate
from rgf_mpi.numerics.line_search import line_search
from rgf_mpi.numerics.metric import LimitedMemory, bfgs_update, inverse, restricted
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, value_at, values_at
from rgf_mpi.numerics.scaling import scales
from rgf_mpi.numerics.termination import Outcome, TerminationTest
from rgf_mpi.numerics.typical import first_gradient
from rgf_mpi.solvers.base import Solver

# The first step moves no variable by more than this share of its size, so it changes no sign.
FIRST_STEP = 0.4
# The test is called when the predicted decrease is under this share of its goal, so that it usually passes.
AHEAD_OF_GOAL = 0.03
# Without tol, steps go on to this share of that, if the cost has the digits: x has only half as many as F.
FULL_PRECISION = 1e-4
# A step counts as having met at least this share of the curvature that the metric expected.
DAMPING = 0.05
# The trapezoid rule misses a step's decrease by 0 on a parabola, and by 1/4 on average across a kink. The
# cost counts as kinked once the miss is this large in the mean of so many steps.
KINKED, KINK_MEMORY = 0.15, 12
# The steps that limited-memory BFGS keeps.
MEMORY = 30
# Where the cost fails at the start: how far away the next tries lie, relative to the start's size.
DETOURS = (0.0, 1e-6, 1e-2, 0.1, 1.0)


class Descent(Solver):
    SCHEMA: ClassVar = {
        key: key
        for key in (
            *("x", "value", "resolution", "start_value", "stage", "gradient", "axes", "steps", "changes"),
            *("roughness", "decrease", "is_fresh", "is_central", "is_blind", "escapes", "kink", "test"),
        )
    }

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.test = TerminationTest(problem)
        self.stage, self.start_value = "start", np.nan
        # The metric: a matrix, or for many variables a diagonal and the latest steps and changes of gradient.
        self.gradient = self.axes = np.zeros_like(problem.x0)
        self.steps = self.changes = np.empty((0, len(problem.x0)))
        # Running means of the trapezoid rule's miss and of a step's decrease.
        self.roughness, self.decrease = 0.0, 0.0
        # Whether the metric is still the first guess, and whether differences are central.
        self.is_fresh, self.is_central = True, False
        # Whether some variable had no effect at the start, so that its scale is measured after a step.
        self.is_blind = False
        # The steps off a kink since the last test, and what was known at the lowest point that one began at.
        self.escapes = 0
        self.kink: dict[str, Any] = {}

    def iterate(self) -> Asking[Termination | None]:
        stages = {"start": self._start, "step": self._step, "test": self._test, "cuts": self._test}
        outcome = yield from stages[self.stage]()
        # However large the noise seems, it excuses no answer above the start.
        self.resolution = max(min(SIGNIFICANT * self._noise, self.start_value - self.value), 0.0)
        check_divergence(self._known, self.x, self.value, self.start_value)
        if outcome is None:
            return None
        self.resolution = max(self.resolution, outcome.resolution)
        return outcome.termination

    def learned(self) -> dict[str, Array]:
        axes = self.axes if self.axes.ndim == 2 else self._probe_axes()
        return {} if self.is_fresh else {"axes": axes, "typical": np.array(self.test.typical)}

    def _probe_axes(self) -> Array:
        """The metric's matrix, or its diagonal part."""
        metric = self._metric()
        return metric if isinstance(metric, np.ndarray) else self.axes * metric.size

    def _find_a_value(self) -> Asking[None]:
        """Evaluate the start, or a point near it if the cost fails there, and look for random noise."""
        self.value = yield from value_at(self.x)
        generator, sizes = np.random.default_rng(0), scales(self.problem, self.x)
        for detour in DETOURS:
            if np.isfinite(self.value):
                break
            offsets = detour * generator.standard_normal((MOST_TRIES, len(self.x))) * sizes
            points = np.array([self.problem.nearest(self.x + offset) for offset in offsets])
            values = np.nan_to_num((yield from values_at(points)), nan=np.inf, posinf=np.inf)
            if np.isfinite(values.min()):
                self.x, self.value = points[values.argmin()], float(values.min())
        if not np.isfinite(self.value):
            raise AgentError(
                "a cost fails at x0 and at every point tried around it, which on_failure='avoid' cannot get "
                "around. Mend the cost, or give an x0 at which all the costs work."
            )
        self.start_value = self.value
        yield from self.test.noise.replicate(self.x, self.value)

    @property
    def _noise(self) -> float:
        return self.test.noise.at(self.value)

    @property
    def _known(self) -> Problem:
        return self.test.feasible.problem

    def _metric(self) -> Array | LimitedMemory:
        if self.axes.ndim == 2:
            return self.axes
        # Variables that the projected gradient leaves on a bound stay there.
        known = self._known
        held = known.nearest(self.x - self.axes**2 * self.gradient) == self.x
        held &= (self.x == known.lower) | (self.x == known.upper)
        return LimitedMemory(self.axes * ~held, self.steps, self.changes, self.roughness > KINKED)

    def _start(self) -> Asking[None]:
        is_at_the_guess = False
        if not np.isfinite(self.value):
            yield from self._find_a_value()
            is_at_the_guess = self.problem.guess is not None and (yield from self._look_back())
        here = self._known._replace(
            x0=self.x, typical=self.problem.learned.get("typical", self._known.typical)
        )
        self.gradient, typical = yield from first_gradient(here, self.value, self.test.noise)
        self.test.noise.sensitivity = float(np.abs(self.gradient) @ np.abs(self.x))
        sizes = scales(here._replace(typical=typical), self.x)
        # The test judges what is far from x0, and the agents' guess may have run away already.
        if self.problem.guess is None:
            self.test.typical = typical
        earlier = restricted(self.problem.learned.get("axes"), self.problem.lower < self.problem.upper)
        if (axes := self.problem.axes if is_at_the_guess else earlier) is not None:
            self.axes, self.stage, self.is_fresh = axes, "step", not is_at_the_guess
            return
        self.is_blind = not self.is_blind and bool(np.isnan(typical).any())
        # Variables whose sizes are alike are taken to have the same unit.
        scale = np.minimum(ORDER * sizes, sizes.max(initial=0.0))
        longest = np.max(np.abs(self.gradient) * scale**2 / sizes, where=sizes > 0, initial=0.0)
        scale = scale * (FIRST_STEP / (longest or 1.0)) ** 0.5
        self.axes = np.diag(scale)[:, scale > 0] if len(scale) <= DENSE_LIMIT else scale
        self.stage, self.is_fresh = "step" if scale.any() else "test", True

    def _look_back(self) -> Asking[bool]:
        """x is the agents' guess, and tol refers to x0. Return whether the guess is the lower of the two."""
        if (value := (yield from value_at(self.problem.x0, tentative=True))) < np.inf:
            self.start_value = value
        if value < self.value:
            self.x, self.value = self.problem.x0, value
        return value > self.value

    def _step(self) -> Asking[None]:
        direction = self.test.feasible.step(self.x, self.gradient, self._metric())
        predicted, noise = float(-self.gradient @ direction), self._noise
        goal = AHEAD_OF_GOAL * self.test.goal(self.value, self.start_value, self.problem.tol)
        if self.problem.tol is None or self.axes.ndim == 1:
            goal *= FULL_PRECISION
        if self.problem.tol is None and self.roughness < KINKED:
            # A good fit has a small F, whose digits are worth having however high the start was.
            goal = min(goal, max(FULL_PRECISION * DEFAULT_GOAL * abs(self.value), FULL_PRECISION**2 * goal))
        if self.problem.tol is None and self.problem.learned and self.axes.ndim == 2:
            # A refit's decrease is small already, and the test ends with a Newton step.
            goal = self.test.goal(self.value, self.start_value, None)
        if not predicted > goal:
            self.stage = "test"
            return
        # The errors of forward differences alone predict a decrease of about m times the noise.
        if not (self.is_fresh or predicted > noise * (1 if self.is_central else ORDER * len(self.x))):
            yield from self._recover(is_blurred=True)
            return
        x, value, length = yield from line_search(
            self._known, self.x, self.value, direction, -predicted, noise
        )
        step, decrease, before = x - self.x, self.value - value, self.gradient
        self.x, self.value = x, value
        if not decrease > 0:
            yield from self._recover()
            return
        if self.is_blind:
            self.stage = "start"
            return
        self.axes = self.axes * (length**0.5 if self.is_fresh else 1.0)
        if (yield from self._differentiate()):
            self._update_metric(step, before)
            self._update_roughness(step, before, decrease)
        if self.roughness > KINKED and self.axes.ndim == 2:
            yield from self._switch_to_cuts()

    def _finds_more_noise(self) -> Asking[bool]:
        assumed = self._noise
        yield from self.test.noise.measure(self._known, self.x, self.value, self._probe_axes())
        return self._noise > ORDER * assumed

    def _switch_to_cuts(self) -> Asking[None]:
        """The steps have met kinks, unless it was noise or a curved valley."""
        self.roughness = 0.0
        if (yield from self._finds_more_noise()) and self.test.noise.exceeds_rounding(self.value):
            yield from self._differentiate()
        elif (yield from self.test.start_cuts(self.x, self.value, self.axes, self.decrease)):
            self.stage = "cuts"

    def _differentiate(self) -> Asking[bool]:
        """Take the gradient at x. Where the cost fails all around, the test takes over."""
        known, steps = self._known, self._probe_axes() * 2 * self._noise**0.5
        steps = SIGNIFICANT / 2 * steps if self.is_central else steps
        found = yield from differentiate(known, self.x, self.value, steps, self.is_central)
        if not np.isfinite(found.gradient).all():
            self.stage = "test"
            return False
        self.stage, self.gradient = "step", found.gradient
        if not self.is_central:
            self.test.noise.observe(found.values)
            self.test.noise.sensitivity = float(np.abs(found.gradient) @ np.abs(self.x))
        elif self.axes.ndim == 2:
            self.axes = found.axes(self._noise)
        return True

    def _update_metric(self, step: Array, before: Array) -> None:
        """BFGS with Powell's damping (Nocedal and Wright, procedure 18.2)."""
        change, slope = self.gradient - before, float(step @ before)
        if not slope < 0:
            return
        change = change - before * max(DAMPING + float(step @ change) / slope, 0.0)
        if self.axes.ndim == 2:
            # Oren and Luenberger's self-scaling, but only upward: BFGS soon corrects axes that are too long.
            growth = np.linalg.norm(inverse(self.axes) @ step) / np.sqrt(step @ change)
            self.axes = bfgs_update(self.axes * np.fmin(np.fmax(growth, 1.0), ORDER), step, change)
        else:
            self.steps = np.vstack([self.steps, step])[-MEMORY:]
            self.changes = np.vstack([self.changes, change])[-MEMORY:]
        self.is_fresh = False

    def _update_roughness(self, step: Array, before: Array, decrease: float) -> None:
        first, last = float(step @ before), float(step @ self.gradient)
        miss = abs(decrease + (first + last) / 2)
        miss /= max(abs(last - first), 2 * miss, TINY**2)
        # A line search ends on a straight piece only in front of a kink.
        is_straight = max(abs(last - first), abs(decrease + first)) < -first / ORDER**2
        self.roughness += ((0.5 if is_straight else miss) - self.roughness) / KINK_MEMORY
        self.decrease = (self.decrease + decrease) / 2

    def _recover(self, is_blurred: bool = False) -> Asking[None]:
        """No step lowers the cost. Noise may have spoilt the gradient; if not, the test decides."""
        noise = self.test.noise
        self.stage = "test"
        if self.is_central:
            # Central differences resolve more than one value does, so their last step needs no decrease.
            point = self.x + self.test.feasible.step(self.x, self.gradient, self._metric())
            point = self._known.nearest(point)
            highest = min(self.value + SIGNIFICANT / 2 * self._noise, self.start_value)
            if (value := (yield from value_at(point, tentative=True))) < highest:
                self.x, self.value = point, value
        elif not noise.is_current(self.value) and (yield from self._finds_more_noise()):
            yield from self._differentiate()
        elif noise.exceeds_rounding(self.value) or (
            is_blurred and self.axes.ndim == 1 and self.roughness < KINKED
        ):
            # With many variables even rounding adds up, and the test has no model to improve x with.
            self.is_central = True
            yield from self._differentiate()
        elif self.axes.ndim == 1:
            yield from self._step_off_the_kink()

    def _step_off_the_kink(self) -> Asking[None]:
        """Differences across a kink give no subgradient, so take them a little way uphill."""
        before = self.gradient
        step = self.test.feasible.step(self.x, before, self._metric())
        # The share of the step that a difference spans.
        span: float = 2 * (self._noise / max(float(-before @ step), self._noise)) ** 0.5
        if self.escapes == MOST_TRIES:
            return
        point = self._known.nearest(self.x + step * max(1 / FAR, CLEARANCE * span))
        self.escapes += 1
        # Any higher, the coarser rounding there would pass for noise.
        if ((value := (yield from value_at(point, tentative=True))) - self.value) * ROUNDING < self._noise:
            if not self.kink or self.value < self.kink["value"]:
                self.kink = {"x": self.x, "value": self.value, "noise": self.test.noise.state()}
            step, self.x, self.value = point - self.x, point, value
            if (yield from self._differentiate()) and not self.is_fresh:
                self._update_metric(step, before)

    def _test(self) -> Asking[Outcome]:
        if self.kink and self.kink["value"] < self.value:
            self.x, self.value = self.kink["x"], self.kink["value"]
            self.test.noise.restore(self.kink["noise"])
        planes = self.test.planes
        axes = None if self.stage == "cuts" or planes.are_under_way else self._probe_axes()
        outcome = yield from self.test.run(self.x, self.value, self.start_value, axes, self.problem.tol)
        self.x, self.value, self.axes = outcome.x, outcome.value, outcome.axes
        self.steps = self.changes = self.steps[:0]
        self.is_fresh, self.escapes, self.kink = False, 0, {}
        if outcome.termination is not None:
            # A run that is resumed with another tol gets a test of its own.
            self.stage = "test"
            planes.forget()
        elif planes.are_under_way:
            self.stage = "cuts"
        else:
            yield from self._differentiate()
        return outcome
