"""An agent's side of the constrained solver. Its own variables, constraints and multipliers stay here."""

from math import nan
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.status import Status
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DIVERGED, FAR, ORDER
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import Symmetric, answer, query
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.lagrangian import Lagrangian, shortened
from rgf_mpi.solvers.constrained.model import Model, any_direction, convex
from rgf_mpi.solvers.constrained.scaling import Steepness, rescaled
from rgf_mpi.solvers.constrained.subproblem import Subproblem, Values


class Survey(NamedTuple):
    """What the scales of x depend on: the cost's size, the priced distances to limits, and the slopes."""

    cost: float
    penalty: float
    steepness: Steepness


class Description(NamedTuple):
    values: Values
    # How much the cost changes over a large move, and the error of its value.
    size: float
    error: float
    share_sizes: Array
    share_magnitudes: Array
    # Of the agents that have not made theirs convex.
    hessian: Symmetric
    # The number of local variables, and its NORM-th power.
    local: Array
    # Each is NaN unless it holds for all agents: the differences suit the new scales; there is no noise; the
    # models have no curvature; and no constraint curves away from the limit that matters.
    calibrated: float
    exact: float
    linear: float
    convex: float


class Merit(NamedTuple):
    """The augmented Lagrangian without the shares, and its Hessian in x as the local variables follow."""

    value: float
    hessian: Symmetric
    agents: int


class LocalTest(NamedTuple):
    # NaN if some agent has not confirmed its local variables; the next, if one has found better ones;
    error: float
    unmoved: float = 0.0
    # and this, if failures have kept one from doing either. Then none moves, which the sums would show.
    completed: float = 0.0


class ConstrainedSummand(Summand):
    SCHEMA: ClassVar = {
        "model": "model",
        "subproblem": "subproblem",
        "previous": "_previous",
        "follow": "_follow",
    }

    def __init__(self, term: Term, problem: Problem) -> None:
        super().__init__(term, problem)
        self.model = Model(term, self._evaluate, problem)
        if problem.guess is not None:
            # The solver's first requests evaluate it.
            self.model.z = np.append(problem.guess, term.start[term.shared :])
            self.model.values = nan * term.at_start
        self.subproblem = Subproblem(term, self.model, self._evaluate)
        # The model before the last step.
        self._previous = self.model.state()
        # How the local variables follow x in the termination test.
        self._follow = np.eye(len(term.start), term.shared)

    @property
    def own(self) -> Own:
        x, local = np.split(self.model.z, [self.term.shared])
        term, weights = self.term, self.subproblem.priced
        outputs = self.model.values[: term.functions]
        return Own(local, weights[term.constraint_rows], weights[term.share_rows], x, outputs)

    def start_from(self, own: Own) -> None:
        self.model.z = np.append(self.problem.start, own.local)
        self.subproblem.weights = self.subproblem.priced = np.concatenate([[1], own.multipliers, own.prices])
        if own.learned:
            self.model.recall(own.learned)

    def learned(self) -> dict[str, Array]:
        return self.model.learned()

    def evaluations(self, request: Request) -> int:
        """Agents differ in this, and do not tell. Each keeps its own budget, and says when it is spent."""
        return 0

    def reply(self, request: Request) -> Array:
        """The last number is NaN if the budget is spent, and otherwise 0."""
        self._is_spent = self._has_failed = False
        reply = answer(request, self.subproblem.block, self.subproblem, self)
        return np.append(reply, nan if self._is_spent else 0)

    def _evaluate(self, points: Array, tentative: bool = False) -> Array:
        """Beyond the budget, all points fail."""
        self._is_spent |= self.term.count + len(points) > self.problem.max_evals
        if self._is_spent:
            return np.full((len(points), len(self.term.at_start)), nan)
        outputs = self.term.evaluate(points, tentative)
        self._has_failed |= bool(np.isnan(outputs).any())
        return outputs

    @property
    def _weights(self) -> Array:
        return self.subproblem.weights

    def _steepness(self, share_sizes: Array) -> Steepness:
        model, term, rows = self.model, self.term, self.subproblem.rows
        own = rows.sizes * (1 + rows.distances(model.values[term.constraint_rows]))
        sizes = np.concatenate([[np.inf], own, share_sizes])
        curvature = np.abs(self._weights @ model.diagonal)
        return Steepness(
            model.slopes[0], np.abs(self._weights) @ model.slopes, 1 / sizes @ model.slopes, curvature
        )

    @query
    def differentiate(self, level: int, share_sizes: Array, accepts: bool) -> Survey:
        if accepts:
            self.accept()
        model, term, before = self.model, self.term, self.model.state()
        model.measure(level)
        excess = np.abs(np.array(term.constraints) - model.values[term.constraint_rows]).min(axis=0)
        found = Survey(
            # A cost may be 0 by chance, and the size of the numbers in it may be that of a far origin. Scales
            # over which it changes by little more than its noise would shrink without end.
            abs(model.values[0]) + model.magnitudes[0] / FAR**2 + FAR * model.errors[0],
            float(np.abs(self._weights[term.constraint_rows]) @ np.nan_to_num(excess, posinf=0)),
            self._steepness(share_sizes).part(slice(term.shared)),
        )
        if self._is_spent:
            # A run may be resumed with more evaluations.
            model.restore(before)
        return found

    @query
    def describe(self, cost: float, merit: float, scales: Array, share_sizes: Array) -> Description:
        """Take the scales of x, and choose those of the local variables by the same rule."""
        model, shared, shares = self.model, self.term.shared, self.term.share_rows
        own = rescaled(model.problem, model.z, model.scales, self._steepness(share_sizes), cost, merit)
        model.scales = np.concatenate([scales, own[shared:]])
        self.subproblem.hessian = public = model.hessian(self._weights)
        limits, bends = self.term.constraints, model.diagonal[self.term.constraint_rows]
        sides = self.subproblem.rows.sides(model.values[self.term.constraint_rows], 0 * limits.low, 1.0)
        is_linear = not public.any()
        is_convex = not ((sides[:, None] * bends < 0).any() or bends[limits.low == limits.high].any())
        # A cost may be concave where the sum is convex. Only with local variables must it be modified alone.
        if local := len(model.z) - shared:
            self.subproblem.hessian, public = convex(public), np.zeros((shared, shared))
        return Description(
            self.subproblem.values(model.values),
            model.sizes[0],
            model.errors[0],
            model.sizes[shares],
            model.magnitudes[shares],
            public,
            float(local) ** np.array([1, c.NORM]),
            *np.where([model.is_calibrated, not model.is_noisy, is_linear, is_convex], 0, nan),
        )

    @query
    def try_point(self, x: Array, offset: float) -> Values:
        """The local variables move by so many scales along any_direction."""
        model = self.model
        z = model.problem.clip(model.z + offset * any_direction(len(model.z)) * model.scales)
        return self.subproblem.tried(np.append(x, z[len(x) :]))

    @query
    def roughness(self) -> Array:
        """The largest third and second difference along the step last tried. Only a kink makes them alike."""
        model, weights = self.model, np.abs(self._weights)
        z, outputs = self.subproblem.trial
        inner = self._evaluate(model.z + np.outer([1 / 3, 2 / 3], z - model.z), True)
        line = np.vstack([model.values, inner, outputs])[:, : len(weights)]
        third, second = (np.abs(np.diff(line, order, axis=0)).max(axis=0) for order in (3, 2))
        return np.asarray((np.array([third, second + ORDER * model.errors]) + model.errors) @ weights)

    @query
    def accept(self) -> Values:
        """Move to the point last tried."""
        self._previous = self.model.state()
        self.model.z, self.model.values = self.subproblem.trial
        own = slice(self.term.shared, None)
        if (np.abs(self.model.z) > DIVERGED * np.maximum(np.abs(self.term.start), 1))[own].any():
            raise DivergenceError(
                "a local variable is running away, and the sum of the costs falls without end. Give "
                "local_bounds, or check the cost's sign."
            )
        return self.subproblem.values(self.model.values)

    @query
    def go_back(self) -> float:
        """Undo accept. All forget the point, since the sums would show what only some have learnt there."""
        self.model.restore(self._previous)
        return float(self.model.values[0])

    @query
    def penalised_at(self, points: Array, penalty: float, x: Array) -> Array:
        """Move to x. Return the exact penalty function at each point, and then the cost at x."""
        model, rows = self.model, self.subproblem.rows
        outputs = self._evaluate(points, True)
        if not np.array_equal(x, model.z):
            model.z, model.values = x, self._evaluate(x[None], True)[0]
        distances = rows.distances(outputs[:, self.term.constraint_rows]).sum(axis=1)
        return np.append(outputs[:, 0] + penalty * distances, model.values[0])

    def _lagrangian(self, size: float) -> Lagrangian:
        return Lagrangian(self.term, self.model, self.subproblem.rows, self._weights, size, self._evaluate)

    @query
    def merit(self, size: float) -> Merit:
        """size, here and below, is the global cost's."""
        lagrangian = self._lagrangian(size)
        self._follow = lagrangian.follow
        return Merit(float(lagrangian.value(self.model.values)), lagrangian.reduced_hessian, 1)

    @query
    def merit_at(self, points: Array, size: float) -> Array:
        """A row for each shared point: the augmented Lagrangian, and the shares."""
        lagrangian = self._lagrangian(size)
        points = lagrangian.following(points, self._follow)
        outputs = self._evaluate(points, True)
        self.subproblem.trial = [points[-1], outputs[-1]]
        return np.column_stack([lagrangian.value(outputs), outputs[:, self.term.share_rows]])

    @query
    def follow_better(self, moves: Array, size: float, level: float) -> Array:
        """Return the rise over each column of moves, and what the correction has taken off it."""
        self._follow, rises = self._lagrangian(size).corrected(self._follow, moves, level)
        return rises

    @query
    def test_local(self, size: float, decrease: float, goal: float) -> LocalTest:
        model, shared = self.model, self.term.shared
        self.subproblem.trial = [model.z, model.values]
        if len(model.z) == shared:
            return LocalTest(0)
        lagrangian = self._lagrangian(size)
        if not shared or lagrangian.is_smooth(goal):
            outcome = lagrangian.test_local(decrease, self.problem.tol)
            if outcome.termination is None:
                self.subproblem.tried(
                    shortened(model.problem, model.z, np.append(model.z[:shared], outcome.x), model.scales)
                )
                return LocalTest(nan, unmoved=nan)
            if outcome.termination.status == Status.CONVERGED:
                return LocalTest(outcome.error)
        return LocalTest(nan, completed=nan if self._has_failed else 0)
