"""Agent 0's side of a step: the iterate as the sums show it, and the subproblem with its own block."""

from math import inf, isnan, nan
from operator import add
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DEFAULT_GOAL, DEFAULT_TOL, FAR, MOST_TRIES, NOISY_TOL, ORDER, PRECISION
from rgf_mpi.numerics.diagnosis import check_divergence
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import answer, ask
from rgf_mpi.numerics.requests import Asking, Request, answered, relayed, spread
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained import qp
from rgf_mpi.solvers.constrained.model import convex
from rgf_mpi.solvers.constrained.projection import curvature, half_spaces
from rgf_mpi.solvers.constrained.rows import Rows
from rgf_mpi.solvers.constrained.scaling import first_guess, rescaled
from rgf_mpi.solvers.constrained.subproblem import Kind, Setting, Subproblem, Values, trust_region
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand as Agents


class Step(NamedTuple):
    x: Array
    # As the models predict them.
    cost_reduction: float
    violation_reduction: float
    shares: Array
    # The largest multiplier as a part of the penalty, and the largest move in the variables' scales.
    multiplier: float
    length: float
    # The least that the model of the merit function can be in the trust region.
    lowest: float


class Master(Stored):
    """The merit function is the cost plus the penalty times the violation."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("x", "value", "first", "shares", "violation", "distance", "feasible")},
        **{key: key for key in ("scales", "size", "error", "local", "is_noisy", "has_convex_constraints")},
        **{key: key for key in ("radius", "penalty", "multiplier", "prices", "pulls", "has_cut")},
        **{key: f"_{key}" for key in ("share_sizes", "share_magnitudes", "normal", "expected", "is_ahead")},
    }

    def __init__(self, problem: Problem, coupling: Limits) -> None:
        self.problem, self._limits, self.feasible = problem, coupling, FeasibleSet(problem)
        self.x, self.value, self.scales = problem.start, nan, first_guess(problem)
        self.shares = self.prices = self._share_magnitudes = np.zeros(len(coupling.low))
        self._share_sizes = self.shares + inf
        # The parts of the Lagrangian's gradient that come from a projection's set, and from limits on x.
        self._normal = self.pulls = np.zeros_like(self.x)
        # The cost at the start. For the others, see Values.
        self.first, self.violation, self.distance = nan, 0.0, 0.0
        # See Description.
        self.size, self.error, self.local = 1.0, 0.0, np.zeros(2)
        self.is_noisy = self.has_convex_constraints = False
        # The trust region's radius in scales, and the largest multiplier, which the penalty must exceed.
        self.radius, self.multiplier, self.penalty = c.FIRST_RADIUS, 0.0, 0.0
        # Whether all agents have taken their last cut.
        self.has_cut = False
        # Whether the agents have yet to move to x.
        self._is_ahead = False
        # The last predicted reduction, which says how near to start the next subproblem.
        self._expected = inf

    @property
    def coupling(self) -> Rows:
        return Rows(self._limits, self._share_sizes, self._share_magnitudes)

    @property
    def decrease(self) -> float:
        """What tol is a part of. From an infeasible start the cost may rise, and from the answer it stays."""
        return float(np.clip(abs(self.first - self.value), self.size / FAR, self.size))

    @property
    def goal(self) -> float:
        """The error that the termination test will try to prove."""
        return (self.problem.tol or DEFAULT_GOAL) * self.decrease

    @property
    def cuts_goal(self) -> float:
        """The same, as far as the digits of the cost allow."""
        return max(self.goal, PRECISION * abs(self.value), ORDER * self.error)

    @property
    def allowed(self) -> float:
        """The largest error of a success. Without tol, it may be what noise or rounding leaves."""
        blurred = min(FAR * self.error, NOISY_TOL * self.decrease)
        # A start near the answer must not make that much stricter than it is from afar.
        usual = DEFAULT_TOL * max(self.decrease, min(self.size, abs(self.value)) / ORDER)
        least = self.goal if self.problem.tol else max(usual, blurred)
        return max(least, PRECISION * abs(self.value))

    def note(self, cost: float) -> None:
        self.value, self.first = float(cost), float(cost if isnan(self.first) else self.first)
        check_divergence(self.problem, self.x, self.value, self.first)

    def linearise(self, level: int) -> Asking[bool]:
        """Have the agents model their functions at x, at scales that suit them. Return whether all could."""
        for _ in range(MOST_TRIES):
            sizes = self.coupling.sizes * (1 + self.coupling.distances(self.shares))
            accepts, self._is_ahead = self._is_ahead, False
            survey = yield from ask(Agents.differentiate, level, sizes, accepts)
            if isnan(survey.cost):
                return False
            cost = float(np.fmax(survey.cost, abs(self.first - self.value)))
            merit = cost + survey.penalty + np.abs(self.prices) @ np.abs(self._limits.excess(self.shares))
            self.scales = rescaled(self.problem, self.x, self.scales, survey.steepness, cost, merit)
            sums = yield from ask(Agents.describe, cost, merit, self.scales, sizes)
            self._share_sizes, self._share_magnitudes = sums.share_sizes, sums.share_magnitudes
            self._take(sums.values)
            if not isnan(sums.calibrated):
                break
        # Where the scales have grown with the way come, the radius need not also.
        self.radius = min(self.radius, max(ORDER, self.radius * self.size / (sums.size or 1.0)))
        self.size, self.error, self.local = sums.size or 1.0, sums.error, sums.local
        # What makes the sum of the agents' Hessians convex.
        self._modification, self.is_noisy = convex(sums.hessian) - sums.hessian, isnan(sums.exact)
        self.is_linear, self.has_convex_constraints = not isnan(sums.linear), not isnan(sums.convex)
        return True

    def violation_of(self, values: Values) -> float:
        return values.violation + self.coupling.violation(values.shares)

    def distance_of(self, values: Values) -> float:
        return float(values.distance + self.coupling.distances(values.shares).sum())

    def predicted(self, step: Step) -> float:
        """The reduction of the merit function."""
        return step.cost_reduction + self.penalty * step.violation_reduction

    def actual(self, values: Values) -> float:
        return self.value - values.cost + self.penalty * (self.violation - self.violation_of(values))

    def accept(self, x: Array) -> Asking[None]:
        """Move to the point last tried."""
        self.x = x
        self._take((yield from ask(Agents.accept)))

    def go_ahead(self, x: Array, values: Values) -> None:
        """The same, if linearise comes next. The agents then move in its first round."""
        self.x, self._is_ahead = x, True
        self._take(values)

    def _take(self, values: Values) -> None:
        self.note(values.cost)
        self.shares = values.shares
        self.violation, self.distance = self.violation_of(values), self.distance_of(values)

    def steered(self, kind: Kind) -> Asking[Step]:
        """Raise the penalty until the step does enough for feasibility (Byrd, Nocedal and Waltz, 2008)."""
        largest = c.LARGEST_PENALTY * self.size
        self.penalty = min(max(self.multiplier * c.PENALTY_MARGIN, self.size), largest)
        while True:
            step = yield from self.step(kind)
            enough = step.violation_reduction > c.PROGRESS * min(self.violation, self.radius)
            if step.multiplier < c.UNMET or enough or self.penalty == largest:
                self.multiplier = self.penalty * min(step.multiplier, 1 / c.PENALTY_MARGIN)
                return step
            self.penalty = min(self.penalty * c.PENALTY_MARGIN, largest)

    def corrected(self, step: Step, values: Values) -> Asking[Step]:
        """The second-order correction of a step, at whose end those values were found."""
        return (yield from self.step(Kind(is_correction=True), values.shares - step.shares))

    def step(self, kind: Kind, correction: Array | float = 0.0) -> Asking[Step]:
        """The sums grow with the square of the coupling's rows, so a row enters only if it may matter."""
        coupling, shares = self.coupling, self.shares + correction
        room, count = coupling.room(shares), int(2 * (len(self.x) + self.local[0]) + ORDER)
        is_in, nearness = np.zeros(len(shares), bool), np.maximum(room.low, -room.high)
        nearness[np.abs(self.prices) * coupling.sizes > self.size / FAR] = inf
        while True:
            nearest = np.argsort(np.where(is_in, inf, -nearness), kind="stable")
            is_in[nearest[: max(count, is_in.sum())]] = True
            step = yield from self._solved(kind, shares, is_in)
            nearness = coupling.distances(step.shares) * ~is_in
            if not nearness.any() or step.violation_reduction > c.PROGRESS * self.violation > 0:
                return step

    def _own_block(self, hessian: Array, normals: Array, limits: Limits) -> qp.Quadratic:
        """It has the limits of x, and a variable for the change in each sum of shares."""
        shared, count = len(self.x), len(limits.low) - len(self.x) - len(normals)
        eye, unit = np.eye(shared + count), self.penalty / c.PENALTY_MARGIN
        rows = np.vstack([eye[shared:], eye[:shared], normals @ eye[:shared]])
        weights = np.where(np.arange(len(rows)) < count, c.PENALTY_MARGIN, c.BOUND_WEIGHT)
        scaled = np.pad(hessian * np.outer(self.scales, self.scales) / unit, (0, count))
        return qp.Quadratic(scaled, np.zeros(len(eye)), -eye[shared:], rows, limits, weights)

    def _solution(self, own: qp.Block, quadratic: qp.Quadratic, setting: Setting) -> Asking[qp.Solution]:
        """own is loaded with the quadratic."""

        def with_own(request: Request) -> Asking[Array]:
            return answer(request, own) + (yield request)

        posed, kind = (yield from ask(Subproblem.pose, setting)), setting.kind
        if not (posed.products or len(quadratic.shares)):
            # The agents' blocks have no rows, so that sum says all, and no further round is needed.
            hessian = quadratic.hessian + posed.matrix / self.radius
            own.load(quadratic._replace(hessian=hessian, gradient=-posed.right), qp.Start(self.radius))
            return answered(qp.solve(own.advance(0.0)), lambda request: answer(request, own))
        accuracy = 0.0 if kind.is_proof else c.CUTS_ACCURACY if kind.by_cuts else c.QP_ACCURACY
        unit = self.penalty / c.PENALTY_MARGIN
        # A proof need not be sharper than its goal. Far beyond that, rounding can undo it.
        enough = kind.is_proof * kind.has_cost * self.cuts_goal / unit / max(self.radius, 1.0) / ORDER
        newton = qp.Newton(*map(add, own.advance(0.0), posed))
        return (yield from relayed(qp.solve(newton, accuracy, enough), with_own))

    def _solved(self, kind: Kind, origin: Array, is_in: "np.ndarray") -> Asking[Step]:
        """Start from the last multipliers; and if that fails, afresh."""
        shared, count, scales, coupling = len(self.x), int(is_in.sum()), self.scales, self.coupling
        bounds, unit = Limits(self.feasible.lower, self.feasible.upper), self.penalty / c.PENALTY_MARGIN
        normals, room = half_spaces(self.feasible, self.x, scales, self.radius)
        room = trust_region(bounds, self.x, scales, self.radius).joined(room)
        hessian = np.zeros((shared, shared))
        if not kind.by_cuts:
            hessian = self._modification + convex(curvature(self.feasible, self.x, self._normal, scales))
        quadratic = self._own_block(
            hessian, normals, Limits(*np.array(coupling.room(origin))[:, is_in]).joined(room)
        )
        prices, own = (self.prices * coupling.sizes)[is_in] / unit, qp.Block(shared)
        guesses = np.concatenate([prices, self.pulls * scales / unit, np.zeros(len(normals))])
        limits = coupling.sizes * is_in, coupling.sides(origin, self.prices * kind.has_cost, unit)
        near = max(self._expected, self.penalty * self.violation) / unit
        for gap in (near, inf) if 0 < near < inf and not kind.is_proof else (inf,):
            own.load(quadratic, qp.Start(self.radius, gap, guesses, prices))
            setting = Setting(kind, self.radius, self.penalty, gap, *limits, self.has_cut)
            if (end := (yield from self._solution(own, quadratic, setting))).gap < inf:
                break
        own.move(end.length)
        x = bounds.nearest(self.x + own.step[:shared] * scales)
        prices, pulls, pushes = np.split(own.multipliers * unit, [count, count + shared])
        self.prices, moved = np.nan_to_num(spread(is_in, prices)) / coupling.sizes, x - self.x
        self.pulls, self._normal = pulls / scales, pushes @ normals / scales
        sums = yield from ask(Subproblem.assess, end.length, x, self.prices, kind)
        left_out = coupling.distances(self.shares)[~is_in].sum()
        merit = kind.has_cost * self.value + self.penalty * (self.distance - left_out)
        step = Step(
            self.feasible.nearest(x),
            float(-sums.values.cost - moved @ hessian @ moved / 2),
            self.violation - self.violation_of(sums.values),
            sums.values.shares,
            (sums.multipliers + np.sum((prices / self.penalty) ** c.NORM)) ** (1 / c.NORM),
            min((sums.local_step + np.sum((moved / scales) ** c.NORM)) ** (1 / c.NORM), self.radius),
            merit - (end.reduction + end.gap) * self.radius * unit,
        )
        self._expected = merit - step.lowest
        return step
