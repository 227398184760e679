"""Trust-region SQP with an exact ℓ1 penalty (Nocedal and Wright, section 18.5), run by agent 0 on sums."""

from math import inf, isnan
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.status import EVALUATIONS, Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DEFAULT_GOAL, ORDER, PRECISION
from rgf_mpi.numerics.diagnosis import check_divergence
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.messages import Findings, conclude
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import answer, ask
from rgf_mpi.numerics.requests import Asking, Request, relayed
from rgf_mpi.solvers.base import Solver
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained import qp
from rgf_mpi.solvers.constrained.lagrangian import axes, tested
from rgf_mpi.solvers.constrained.model import any_direction, convex, curved_scales
from rgf_mpi.solvers.constrained.projection import curvature, half_spaces
from rgf_mpi.solvers.constrained.rows import Rows
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand as Agents
from rgf_mpi.solvers.constrained.summand import Values, trust_region

INFEASIBLE = Termination(
    Status.INFEASIBLE,
    "The constraints cannot all be met: no step from here lessens their violation. Loosen them; or, if some "
    "are not convex, try another start.",
)
_STALLED = Termination(
    Status.STALLED,
    "Stalled: no step improves on this point, but it is not confirmed as the minimum. With constraints or "
    "local variables, the functions should be smooth and free of noise.",
)


class _SpentError(Exception):
    """Some agent's evaluations are used up."""


def _within_budget(request: Request) -> Asking[Array]:
    sums = yield request
    if isnan(sums[-1]):
        raise _SpentError
    return sums[:-1]


class Step(NamedTuple):
    x: Array
    # As the models predict them.
    cost_reduction: float
    violation_reduction: float
    # The largest multiplier as a part of the penalty, and the largest move in the variables' scales.
    multiplier: float
    length: float


class ConstrainedSolver(Solver):
    SCHEMA: ClassVar = {
        **{key: key for key in ("x", "value", "prices", "feasible")},
        **{
            key: f"_{key}"
            for key in ("range", "radius", "multiplier", "normal", "level", "previous", "failed_tests")
        },
    }

    def __init__(self, problem: Problem, coupling: Limits, is_fit: bool = False) -> None:
        """is_fit says that the costs are sums of squares, whose Hessian is Gauss-Newton's."""
        super().__init__(problem)
        self._is_fit, self._limits, self.feasible = is_fit, coupling, FeasibleSet(problem)
        self.prices = np.zeros(len(coupling.low))
        # The part of the Lagrangian's gradient that comes from a projection's set.
        self._normal = np.zeros_like(self.x)
        # The least and the greatest cost of an iterate.
        self._range = np.array([inf, -inf])
        # The trust region's radius in scales, and the largest multiplier, which the penalty must exceed.
        self._radius, self._multiplier = 1.0, 0.0
        # Of the differences: see LEVELS.
        self._level = self._failed_tests = 0
        # Until the end of a step has derivatives: x at its start, and its length.
        self._previous: tuple[Array, float] | None = None

    def iterate(self) -> Asking[Termination | None]:
        try:
            return (yield from relayed(self._iterate(), _within_budget))
        except _SpentError:
            return EVALUATIONS

    def _iterate(self) -> Asking[Termination | None]:
        """Shrink the trust region until a step lowers the merit function: the cost plus the penalty."""
        if self.problem.guess is not None and isnan(self.value):
            yield from self._take_over()
        if not (yield from self._linearise()):
            return (yield from self._go_back())
        step = yield from self._steered()
        if self._is_negligible(step):
            return (yield from self._at_rest(step))
        while not self._is_negligible(step):
            ratio, violation = yield from self._tried(step, x := step.x)
            if ratio < c.ACCEPTED and violation > self._violation - step.violation_reduction:
                x = (yield from self._subproblem(correct=True)).x
                ratio, _ = yield from self._tried(step, x)
            if ratio >= c.ACCEPTED:
                if ratio >= c.GOOD:
                    self._radius = min(max(c.GROW * step.length, self._radius), ORDER)
                yield from self._accept(x, step.length)
                return None
            self._radius = c.SHRINK * step.length
            if self._radius < c.SMALLEST_RADIUS:
                break
            step = yield from self._steered()
        return (yield from self._test_or_refine())

    def _take_over(self) -> Asking[None]:
        """Move to the agents' guess, unless a function fails there. The cost at x0 is for tol."""
        self._range = np.full(2, (yield from ask(Agents.try_point, self.problem.x0, 0)).cost)
        for x in (self.x, self.problem.x0):
            if not isnan((yield from ask(Agents.try_point, x, 0)).cost):
                yield from self._accept(x)
                break
        self._previous = None

    def _linearise(self) -> Asking[bool]:
        """Have the agents model their functions at x. Return whether all could."""
        magnitude, curvatures = yield from ask(Agents.differentiate, self._level)
        if isnan(magnitude):
            return False
        cost = max(magnitude, np.ptp(self._range) if self._range[0] < inf else 0.0)
        self._scales, self._previous = curved_scales(self.problem, self.x, curvatures, cost), None
        sums = yield from ask(Agents.describe, cost, self._scales)
        self._coupling = Rows(self._limits, sums.share_sizes, sums.share_magnitudes)
        self.value, self._violation = float(sums.values.cost), self._violation_of(sums.values)
        self._range = np.array([min(self._range[0], self.value), max(self._range[1], self.value)])
        self._shares, self._size, self._error = sums.values.shares, sums.size or 1.0, sums.error
        # What makes the sum of the agents' Hessians convex.
        self._modification = convex(sums.hessian) - sums.hessian
        return True

    def _violation_of(self, values: Values) -> float:
        return values.violation + self._coupling.violation(values.shares)

    def _predicted(self, step: Step) -> float:
        """The reduction of the merit function."""
        return step.cost_reduction + self._penalty * step.violation_reduction

    def _tried(self, step: Step, x: Array) -> Asking[tuple[float, float]]:
        """The ratio of the actual reduction at x to the step's predicted one, and the violation there."""
        values = yield from ask(Agents.try_step, x)
        violation = self._violation_of(values)
        actual = self.value - values.cost + self._penalty * (self._violation - violation)
        return actual / self._predicted(step), violation

    def _accept(self, x: Array, length: float = 1.0) -> Asking[None]:
        self._previous, self.x = (self.x, length), x
        self.value = float((yield from ask(Agents.accept)))
        check_divergence(self.problem, x, self.value, self._range[1])

    def _go_back(self) -> Asking[Termination | None]:
        """A point without derivatives has failed, and so has the step that led to it."""
        if self._previous is None:
            return conclude(Findings(inf, 0.0, failures=True))
        (self.x, length), self._previous = self._previous, None
        self.value, self._radius = float((yield from ask(Agents.go_back))), c.SHRINK * length
        return None

    def _steered(self) -> Asking[Step]:
        """Raise the penalty until the step does enough for feasibility (Byrd, Nocedal and Waltz, 2008)."""
        largest = c.LARGEST_PENALTY * self._size
        self._penalty: float = min(max(self._multiplier, self._size) * c.PENALTY_MARGIN, largest)
        while True:
            step = yield from self._subproblem()
            enough = step.violation_reduction > c.PROGRESS * min(self._violation, self._radius)
            if step.multiplier < c.UNMET or enough or self._penalty == largest:
                self._multiplier = self._penalty * min(step.multiplier, 1 / c.PENALTY_MARGIN)
                return step
            self._penalty = min(self._penalty * c.PENALTY_RISE, largest)

    def _subproblem(self, correct: bool = False) -> Asking[Step]:
        """Agent 0's block has the limits of x, and a variable for the change in each sum of shares."""
        shared, count, scales, coupling = len(self.x), len(self.prices), self._scales, self._coupling
        shares = yield from ask(Agents.pose, self._radius, self._penalty, correct, coupling.sizes)
        bounds, unit = Limits(self.feasible.lower, self.feasible.upper), self._penalty / c.PENALTY_MARGIN
        normals, room = half_spaces(self.feasible, self.x, scales, self._radius)
        room = coupling.room(shares).joined(trust_region(bounds, self.x, scales, self._radius)).joined(room)
        eye = np.eye(shared + count)
        rows = np.vstack([eye[shared:], eye[:shared], normals @ eye[:shared]])
        weights = np.where(np.arange(len(rows)) < count, c.PENALTY_MARGIN, c.BOUND_WEIGHT)
        hessian = self._modification + convex(curvature(self.feasible, self.x, self._normal, scales))
        scaled = np.pad(hessian * np.outer(scales, scales) / unit, (0, count))
        own = qp.Block(shared, count)
        own.load(qp.Quadratic(scaled, np.zeros(len(eye)), -eye[shared:], rows, room, weights))

        def with_own(request: Request) -> Asking[Array]:
            return answer(request, own) + (yield request)

        yield from relayed(qp.solve(), with_own)
        x = bounds.nearest(self.x + own.step[:shared] * scales)
        prices, moved = own.multipliers[:count] / c.PENALTY_MARGIN, x - self.x
        self.prices = prices * self._penalty / coupling.sizes
        self._normal = own.multipliers[count + shared :] @ normals * unit / scales
        sums = yield from ask(Agents.assess, x, self.prices, self._penalty)
        return Step(
            self.feasible.nearest(x),
            float(-sums.values.cost - moved @ hessian @ moved / 2),
            self._violation - self._violation_of(sums.values),
            (sums.multipliers + np.sum(prices**c.NORM)) ** (1 / c.NORM),
            min((sums.local_step + np.sum((moved / scales) ** c.NORM)) ** (1 / c.NORM), self._radius),
        )

    @property
    def _decrease(self) -> float:
        """What tol is a part of. From an infeasible start the cost may rise, or stay as it is."""
        return float(min(np.ptp(self._range), self._size) or self._size)

    @property
    def _goal(self) -> float:
        """The error that the termination test will try to prove."""
        return (self.problem.tol or DEFAULT_GOAL) * self._decrease

    def _is_negligible(self, step: Step) -> bool:
        if self._violation:
            return not self._predicted(step) > c.LEAST_VIOLATION * self._penalty * self._violation
        return not self._predicted(step) > max(c.BEFORE_TEST * self._goal, self._error)

    def _at_rest(self, step: Step) -> Asking[Termination | None]:
        """The models see no way on."""
        if self._violation and step.multiplier > c.UNMET and self._level and self._radius >= 1.0:
            return (yield from self._unless_escaping())
        # The last step changes the cost by little more than rounding, but it doubles the digits of x.
        if not self._violation and step.length > PRECISION / ORDER:
            values = yield from ask(Agents.try_step, step.x)
            highest = self.value + max(self._error, -2 * step.cost_reduction)
            if not self._violation_of(values) and values.cost <= highest:
                yield from self._accept(step.x)
                self._shares = values.shares
        return (yield from self._test_or_refine())

    def _unless_escaping(self) -> Asking[Termination | None]:
        """The gradients vanish at a violation's maximum too, as at the centre of a circle to be met."""
        for offset in (c.ESCAPE, -c.ESCAPE):
            x = self.problem.nearest(self.x + offset * any_direction(len(self.x)) * self._scales)
            values = yield from ask(Agents.try_point, x, offset)
            if self._violation_of(values) < (1 - c.ESCAPED) * self._violation:
                self._multiplier = 0.0
                yield from self._accept(x)
                return None
        return INFEASIBLE

    def _test_or_refine(self) -> Asking[Termination | None]:
        """Test the point. If it fails, go on from a better one, or with longer differences."""
        self._radius = 1.0
        # The test's points need not be feasible, so a run must not end on one.
        if self._failed_tests == c.FAILED_TESTS:
            return _STALLED
        end = _STALLED if self._violation else (yield from self._test())
        if end is None:
            self._failed_tests, self._level = self._failed_tests + 1, max(self._level, 1)
            return None
        if end.status != Status.STALLED or self._level + 1 == c.LEVELS:
            return end
        self._level += 1
        return None

    def _merit(self, own: Array | float, shares: Array) -> Array:
        """The augmented Lagrangian, from the sums of the agents' terms and of their shares."""
        return np.asarray(own + self._coupling.augmented(shares, self.prices, self._size))

    def _merit_at(self, request: Request) -> Asking[Array]:
        sums = yield from ask(Agents.merit_at, np.vstack([*request.batches()]), self._size)
        return self._merit(sums[:, 0], sums[:, 1:])

    def _test(self) -> Asking[Termination | None]:
        """Test the augmented Lagrangian: every agent in its local variables, and then the sum in x."""
        merit, goal = (yield from ask(Agents.merit, self._size)), self._goal
        value = float(self._merit(merit.value, self._shares))
        if (gap := self.value - value) > max(goal, PRECISION * abs(value), self._error):
            return _STALLED
        local = yield from ask(Agents.test_local, self._size, self._decrease / merit.agents, goal)
        if isnan(local.unmoved) and not isnan(local.completed):
            yield from self._accept(self.x)
            return None
        if isnan(error := local.error):
            return _STALLED
        problem, metric = self.problem._replace(x0=self.x), axes(merit.hessian, self._scales, self._size)
        asking = tested(problem, value, self._error, self._decrease, metric, self._is_fit)
        outcome = yield from relayed(asking, self._merit_at)
        if outcome.termination is None:
            yield from ask(Agents.merit_at, outcome.x[None], self._size)
            yield from self._accept(outcome.x)
        elif error and outcome.termination.status == Status.CONVERGED:
            # Each part has passed, and the message should have the error of them all.
            error += outcome.error + max(gap, 0)
            return conclude(Findings(error, error, meets_tol=self.problem.tol is not None and error <= goal))
        return outcome.termination


class FeasibilitySolver(ConstrainedSolver):
    """For terms whose cost is 0. It ends at the first point that meets the constraints."""

    def _test(self) -> Asking[Termination | None]:
        yield from ()
        return Termination(Status.FINISHED, "The constraints can be met.")
