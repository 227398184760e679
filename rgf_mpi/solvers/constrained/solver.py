"""Trust-region SQP with an exact ℓ1 penalty (Nocedal and Wright, section 18.5), run by agent 0 on sums."""

from math import inf, isnan
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.status import EVALUATIONS, Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DEFAULT_GOAL, PRECISION
from rgf_mpi.numerics.messages import Findings, conclude
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request
from rgf_mpi.numerics.termination import check_divergence
from rgf_mpi.solvers.base import Solver
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained import qp
from rgf_mpi.solvers.constrained.lagrangian import Subject, axes, tested
from rgf_mpi.solvers.constrained.model import any_direction, convex, lengths
from rgf_mpi.solvers.constrained.rows import Rows
from rgf_mpi.solvers.constrained.summand import Ask, trust_region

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


class Point(NamedTuple):
    """What the sums show at the incumbent."""

    cost: float
    violation: float
    shares: Array
    # How much the cost changes over a large move, and its rounding.
    size: float
    rounding: float
    coupling: Rows
    # What makes the sum of the agents' Hessians convex.
    mending: Array


class Step(NamedTuple):
    x: Array
    # By the models: the decrease of the cost, and of the violation.
    cheaper: float
    nearer: float
    # The largest multiplier as a part of the penalty, and the step as a part of the radius.
    strain: float
    reach: float


class ConstrainedSolver(Solver):
    SCHEMA: ClassVar = {
        "x": "x",
        "value": "value",
        "range": "_range",
        "prices": "prices",
        "radius": "_radius",
        "needed": "_needed",
        "level": "_level",
        "previous": "_previous",
        "failed tests": "_failed_tests",
    }

    def __init__(self, problem: Problem, coupling: Limits, is_fit: bool = False) -> None:
        """is_fit says that the costs are sums of squares, whose Hessian is Gauss-Newton's."""
        super().__init__(problem)
        self._is_fit = is_fit
        self._coupling, self._bounds = coupling, Limits(problem.lower, problem.upper)
        self.prices = np.zeros(len(coupling.low))
        # The least and the greatest cost of an incumbent.
        self._range = np.array([inf, -inf])
        self._radius, self._penalty, self._needed = c.FIRST_RADIUS, 0.0, 0.0
        # Of the differences: see DIFFERENCE_STEPS.
        self._level = self._failed_tests = 0
        # Until the end of a step has derivatives: x and the cost at its start, and its length.
        self._previous: tuple[Array, float, float] | tuple[()] = ()

    def iterate(self) -> Asking[Termination | None]:
        try:
            if self.problem.guess is not None and isnan(self.value):
                yield from self._take_over()
            if (point := (yield from self._survey())) is None:
                return (yield from self._go_back())
            step = yield from self._steered(point)
            if self._negligible(point, step):
                return (yield from self._conclude(point, step))
            return (yield from self._descend(point, step))
        except _SpentError:
            return EVALUATIONS

    def _take_over(self) -> Asking[None]:
        """Move to the agents' guess, unless a function fails there. The cost at x0 is for tol."""
        self._range = np.full(2, (yield from self._spend(Ask.ESCAPE, 0, self.problem.x0))[0])
        for x in (self.x, self.problem.x0):
            if not isnan(cost := float((yield from self._spend(Ask.ESCAPE, 0, x))[0])):
                yield from self._accept(x, cost)
                return

    def _descend(self, point: Point, step: Step) -> Asking[Termination | None]:
        """Shrink the trust region until a step lowers the cost plus the penalty."""
        while not self._negligible(point, step):
            ratio, cost, violation = yield from self._tried(point, step, step.x)
            x = step.x
            if ratio < c.ACCEPTED and violation > point.violation - step.nearer:
                x = (yield from self._subproblem(point, correct=True)).x
                ratio, cost, _ = yield from self._tried(point, step, x)
            if ratio >= c.ACCEPTED:
                change = max(c.GROW * step.reach, 1) if ratio >= c.GOOD else 1
                self._previous = self.x, self.value, self._radius * step.reach
                self._radius = min(self._radius * change, c.LARGEST_RADIUS)
                yield from self._accept(x, cost)
                return None
            self._radius *= c.SHRINK * step.reach
            if self._radius < c.SMALLEST_RADIUS:
                break
            step = yield from self._steered(point)
        return (yield from self._stuck(point))

    def _tried(self, point: Point, step: Step, x: Array) -> Asking[tuple[float, float, float]]:
        """The part of the step's predicted decrease that x achieves; and the cost and the violation there."""
        cost, violation = self._standing(point.coupling, (yield from self._spend(Ask.TRY, x)))
        decrease = point.cost - cost + self._penalty * (point.violation - violation)
        return decrease / (step.cheaper + self._penalty * step.nearer), cost, violation

    def _ask(self, ask: Ask, *words: Array | float) -> Asking[Array]:
        none = np.empty((0, len(self.x)))
        return (yield Request(none, none, parameters=np.hstack([float(ask), *words])))

    def _spend(self, ask: Ask, *words: Array | float) -> Asking[Array]:
        """Ask for what takes evaluations."""
        if np.isnan((yield from self._ask(ask, *words))[0]):
            raise _SpentError
        return (yield from self._ask(Ask.FETCH))

    @staticmethod
    def _standing(coupling: Rows, sums: Array) -> tuple[float, float]:
        """The cost and the whole violation."""
        return float(sums[0]), float(sums[1]) + coupling.violation(sums[2:])

    def _go_back(self) -> Asking[Termination | None]:
        """A point without derivatives has failed, and so has the step that led to it."""
        if not self._previous:
            return conclude(Findings(inf, 0.0, failures=True))
        self.x, self.value, radius = self._previous
        yield from self._ask(Ask.GO_BACK)
        self._radius = c.SHRINK * radius
        self._previous = ()
        return None

    def _survey(self) -> Asking[Point | None]:
        sums = yield from self._spend(Ask.MEASURE, self._level)
        if np.isnan(sums).any():
            return None
        self._previous = ()
        cost = max(sums[0], np.ptp(self._range) if self._range[0] < inf else 0.0)
        self._lengths = lengths(self.x, self.problem.x0, self._bounds, sums[1:], cost)
        public = 1 + len(self.prices)
        sums = yield from self._ask(Ask.DESCRIBE, cost, self._lengths)
        standing, sizes, magnitudes, upper = np.split(sums, 1 + public * np.arange(1, 4))
        coupling = Rows(self._coupling, sizes[1:], magnitudes[1:])
        self.value, violation = self._standing(coupling, standing)
        self._range = np.array([min(self._range[0], self.value), max(self._range[1], self.value)])
        hessian = qp.symmetric(np.nan_to_num(upper), len(self.x))
        rounding = magnitudes[0]
        return Point(
            self.value,
            violation,
            standing[2:],
            sizes[0] or 1.0,
            rounding,
            coupling,
            convex(hessian) - hessian,
        )

    def _accept(self, x: Array, cost: float) -> Asking[None]:
        self.x, self.value = x, cost
        yield from self._ask(Ask.ACCEPT)
        check_divergence(self.problem, x, cost, self._range[1])

    def _steered(self, point: Point) -> Asking[Step]:
        """Raise the penalty until the step does enough for feasibility (Byrd, Nocedal and Waltz, 2008)."""
        largest = c.LARGEST_PENALTY * point.size
        self._penalty = min(max(self._needed, point.size) * c.PENALTY_MARGIN, largest)
        while True:
            step = yield from self._subproblem(point)
            enough = step.nearer > c.PROGRESS * min(point.violation, self._radius)
            enough &= step.cheaper > -self._penalty * step.nearer / 2
            if step.strain < 1 / 2 or enough or self._penalty == largest:
                self._needed = self._penalty * min(step.strain, 1 / c.PENALTY_MARGIN)
                return step
            self._penalty = min(self._penalty * c.PENALTY_RISE, largest)

    def _subproblem(self, point: Point, correct: bool = False) -> Asking[Step]:
        """Agent 0's block has the bounds of x, and a variable for the change in each sum of shares."""
        shared, count, length = len(self.x), len(self.prices), self._lengths
        unit, coupling = self._penalty / c.PENALTY_MARGIN, point.coupling
        shares = yield from self._ask(Ask.LOAD, self._radius, self._penalty, correct, coupling.sizes)
        room = trust_region(self._bounds, self.x, length, self._radius).joined(coupling.room(shares))
        rows, own = np.eye(shared + count), qp.Block(shared)
        hessian = np.pad(point.mending * np.outer(length, length) / unit, (0, count))
        weights = np.repeat([c.BOUND_WEIGHT, c.PENALTY_MARGIN], [shared, count])
        own.load(qp.Quadratic(hessian, np.zeros(len(rows)), -rows[shared:], rows, *room, weights))

        def ask(words: Array) -> Asking[Array]:
            return own.reply(words) + (yield from self._ask(Ask.QP, words))

        yield from qp.solve(ask, shared + count, c.QP_GAP)
        x = self._bounds.nearest(self.x + own.step[:shared] * length)
        prices = own.multipliers[shared:]
        self.prices = prices * unit / coupling.sizes
        sums = yield from self._ask(Ask.ASSESS, self._radius, self._penalty, x, self.prices)
        change, violation = self._standing(coupling, sums[2:])
        moved = x - self.x
        strain = sums[0] + np.sum((prices / c.PENALTY_MARGIN) ** c.NORM)
        reach = sums[1] + np.sum((moved / length / self._radius) ** c.NORM)
        cheaper = float(-change - moved @ point.mending @ moved / 2)
        return Step(
            x, cheaper, point.violation - violation, strain ** (1 / c.NORM), min(reach ** (1 / c.NORM), 1)
        )

    def _scale(self, point: Point) -> float:
        """What tol is a part of. From an infeasible start the cost may rise, or stay as it is."""
        return float(min(np.ptp(self._range), point.size) or point.size)

    def _goal(self, point: Point) -> float:
        """The error that the termination test will try to prove."""
        return (self.problem.tol or DEFAULT_GOAL) * self._scale(point)

    def _negligible(self, point: Point, step: Step) -> bool:
        predicted = step.cheaper + self._penalty * step.nearer
        if point.violation:
            return not predicted > c.LEAST_VIOLATION * self._penalty * point.violation
        part = c.BEFORE_TEST_OF_A_FIT if self._is_fit else c.BEFORE_TEST
        return not predicted > max(part * self._goal(point), point.rounding)

    def _conclude(self, point: Point, step: Step) -> Asking[Termination | None]:
        """The models see no way on."""
        if point.violation and step.strain > 1 / 2 and self._level and self._radius >= c.FIRST_RADIUS:
            return (yield from self._unless_escaping(point))
        # The last step changes the cost by little more than rounding, but it doubles the digits of x.
        if not point.violation and step.reach * self._radius > c.SHORTEST_STEP:
            sums = yield from self._spend(Ask.TRY, step.x)
            cost, violation = self._standing(point.coupling, sums)
            if not violation and cost <= point.cost + max(point.rounding, -2 * step.cheaper):
                yield from self._accept(step.x, cost)
                point = point._replace(cost=cost, shares=sums[2:])
        return (yield from self._stuck(point))

    def _unless_escaping(self, point: Point) -> Asking[Termination | None]:
        """The gradients vanish at a violation's maximum too, as at the centre of a circle to be met."""
        for offset in (c.ESCAPE, -c.ESCAPE):
            x = self._bounds.nearest(self.x + offset * any_direction(self._lengths))
            cost, violation = self._standing(point.coupling, (yield from self._spend(Ask.ESCAPE, offset, x)))
            if violation < (1 - c.ESCAPED) * point.violation:
                self._needed = 0.0
                yield from self._accept(x, cost)
                return None
        return INFEASIBLE

    def _stuck(self, point: Point) -> Asking[Termination | None]:
        """Test the point. If it fails, go on from a better one, or with longer differences."""
        self._radius = c.FIRST_RADIUS
        # The test's points need not be feasible, so a run must not end on one.
        if self._failed_tests == c.FAILED_TESTS:
            return _STALLED
        end = _STALLED if point.violation else (yield from self._test(point))
        if end is None:
            self._failed_tests, self._level = self._failed_tests + 1, max(self._level, 1)
            return None
        if end.status != Status.STALLED or self._level + 1 == len(c.DIFFERENCE_STEPS):
            return end
        self._level += 1
        return None

    def _merit(self, point: Point, own: Array, shares: Array) -> Array:
        """The augmented Lagrangian, from the sums of the agents' terms and of their shares."""
        return np.asarray(own + point.coupling.augmented(shares, self.prices, point.size))

    def _test(self, point: Point) -> Asking[Termination | None]:
        """Test the augmented Lagrangian: every agent in its local variables, and then the sum in x."""
        scale, goal = self._scale(point), self._goal(point)
        (own, agents), upper = np.split((yield from self._ask(Ask.CURVATURE, point.size)), [2])
        value = float(self._merit(point, own, point.shares))
        if (slack := point.cost - value) > max(goal, PRECISION * abs(value), point.rounding):
            return _STALLED
        error, unmoved = yield from self._spend(Ask.TEST_LOCAL, point.size, scale / agents, goal)
        if isnan(unmoved):
            yield from self._accept(self.x, self.value)
            return None
        if isnan(error):
            return _STALLED

        def values(points: Array) -> Asking[Array]:
            sums = (yield from self._spend(Ask.LAGRANGIAN, point.size, points.ravel())).reshape(
                len(points), -1
            )
            return self._merit(point, sums[:, 0], sums[:, 1:])

        metric = axes(qp.symmetric(upper, len(self.x)), self._lengths, point.size)
        problem = self.problem._replace(x0=self.x)
        outcome = yield from tested(
            Subject(problem, values, value, point.rounding, scale, metric, self._is_fit)
        )
        if outcome.termination is None:
            yield from values(outcome.x[None])
            yield from self._accept(outcome.x, outcome.value)
        elif error and outcome.termination.status == Status.CONVERGED:
            # Each part has passed, and the message should have the error of them all.
            error += outcome.error + max(slack, 0)
            return conclude(Findings(error, error, meets_tol=self.problem.tol is not None and error <= goal))
        return outcome.termination


class FeasibilitySolver(ConstrainedSolver):
    """For terms whose cost is 0. It ends at the first point that meets the constraints."""

    def _test(self, point: Point) -> Asking[Termination | None]:
        yield from ()
        return Termination(Status.FINISHED, "The constraints can be met.")
