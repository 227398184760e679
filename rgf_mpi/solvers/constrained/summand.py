"""An agent's side of the constrained solver. Its own variables, constraints and multipliers stay here."""

from math import nan
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.limits import Limits
from rgf_mpi.core.status import Status
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DIVERGED
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import Symmetric, answer, query
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.lagrangian import Lagrangian
from rgf_mpi.solvers.constrained.model import Model, any_direction, convex, curved_scales
from rgf_mpi.solvers.constrained.qp import Block, Quadratic
from rgf_mpi.solvers.constrained.rows import Rows


class Values(NamedTuple):
    cost: float
    # Of the agents' own constraints, each in its own size.
    violation: float
    shares: Array


class Curvatures(NamedTuple):
    """What the scales of x depend on: the cost's magnitude, and the Lagrangian's second derivatives."""

    magnitude: float
    diagonal: Array


class Description(NamedTuple):
    values: Values
    # How much the cost changes over a large move, and the error of its value.
    size: float
    error: float
    share_sizes: Array
    share_magnitudes: Array
    # Of the agents that have not made theirs convex.
    hessian: Symmetric


class Prediction(NamedTuple):
    # At the end of the step, with the cost's change in place of the cost.
    values: Values
    # Sums of NORM-th powers.
    multipliers: float
    local_step: float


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
        **{key: key for key in ("model", "multipliers", "prices")},
        **{key: f"_{key}" for key in ("block", "trial", "previous", "hessian", "origin")},
    }

    def __init__(self, term: Term, problem: Problem) -> None:
        super().__init__(term, problem)
        self.model = Model(term, self._evaluate, problem)
        if problem.guess is not None:
            # The solver's first requests evaluate it.
            self.model.z = np.append(problem.guess, term.start[term.shared :])
            self.model.values = nan * term.at_start
        self._block = Block(term.shared, len(term.coupling.low))
        self.multipliers, self.prices = np.zeros(len(term.constraints.low)), np.zeros(len(term.coupling.low))
        # The point last tried with the outputs there, and the model before the last step.
        self._trial, self._previous = [term.start, term.at_start], self.model.state()
        # The subproblem's Hessian, and its functions' values for a step of 0.
        self._hessian = self._origin = np.empty(0)

    @property
    def own(self) -> Own:
        x, local = np.split(self.model.z, [self.term.shared])
        return Own(local, self.multipliers, self.prices, x, self.model.values[: self.term.functions])

    def start_from(self, own: Own) -> None:
        local, self.multipliers, self.prices, *_ = own
        self.model.z = np.append(self.problem.start, local)

    def evaluations(self, request: Request) -> int:
        """Agents differ in this, and do not tell. Each keeps its own budget, and says when it is spent."""
        return 0

    def reply(self, request: Request) -> Array:
        """The last number is NaN if the budget is spent, and otherwise 0."""
        self._is_spent = self._has_failed = False
        reply = answer(request, self, self._block)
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
    def _rows(self) -> Rows:
        own = self.term.constraint_rows
        return Rows(self.term.constraints, self.model.sizes[own], self.model.magnitudes[own])

    @property
    def _weights(self) -> Array:
        """Of the functions in the Lagrangian."""
        return np.concatenate([[1], self.multipliers, self.prices])

    @property
    def _curvatures(self) -> Array:
        return np.abs(self._weights @ self.model.diagonal)

    def _values(self, outputs: Array) -> Values:
        violation = self._rows.violation(outputs[self.term.constraint_rows])
        return Values(outputs[0], violation, outputs[self.term.share_rows])

    @query
    def differentiate(self, level: int) -> Curvatures:
        before = self.model.state()
        self.model.measure(level)
        found = Curvatures(self.model.magnitudes[0], self._curvatures[: self.term.shared])
        if self._is_spent:
            # A run may be resumed with more evaluations.
            self.model.restore(before)
        return found

    @query
    def describe(self, cost: float, scales: Array) -> Description:
        """Take the scales of x, and choose those of the local variables for a global cost of that size."""
        model, shared, shares = self.model, self.term.shared, self.term.share_rows
        own = curved_scales(model.problem, model.z, self._curvatures, cost)
        model.scales = np.concatenate([scales, own[shared:]])
        self._hessian = public = model.hessian(self._weights)
        # A cost may be concave where the sum is convex. Only with local variables must it be modified alone.
        if len(model.z) > shared:
            self._hessian, public = convex(self._hessian), np.zeros((shared, shared))
        sizes, values = model.sizes, self._values(model.values)
        return Description(values, sizes[0], model.errors[0], sizes[shares], model.magnitudes[shares], public)

    @query
    def pose(self, radius: float, penalty: float, correct: bool, share_sizes: Array) -> Array:
        """Set up this block of the QP, in units in which its numbers are about 1. Return the shares."""
        model, term, rows = self.model, self.term, self._rows
        # The second-order correction aims from where the constraints were found to be.
        z, outputs = self._trial if correct else (model.z, model.values)
        self._origin = outputs[: term.functions] - model.jacobian @ (z - model.z)
        scales, unit, own = model.scales, penalty / c.PENALTY_MARGIN, slice(term.shared, None)
        jacobian, region = model.jacobian * scales, trust_region(term.bounds, model.z, scales, radius)
        room = rows.room(self._origin[term.constraint_rows]).joined(Limits(region.low[own], region.high[own]))
        matrix = np.vstack([jacobian[term.constraint_rows] / rows.sizes[:, None], np.eye(len(scales))[own]])
        weights = np.where(np.arange(len(matrix)) < len(rows.sizes), c.PENALTY_MARGIN, c.BOUND_WEIGHT)
        hessian = self._hessian * np.outer(scales, scales) / unit
        shares = jacobian[term.share_rows] / share_sizes[:, None]
        self._block.load(Quadratic(hessian, jacobian[0] / unit, shares, matrix, room, weights))
        return self._origin[term.share_rows]

    def _moved(self, x: Array, step: Array) -> Array:
        """The step is in scales. Agent 0 says where x goes, so that all agents have the same bits."""
        return np.append(x, self.term.bounds.nearest(self.model.z + step * self.model.scales)[len(x) :])

    @query
    def assess(self, x: Array, prices: Array, penalty: float) -> Prediction:
        """Take the QP's multipliers, and say what the model expects of its step."""
        model, sizes = self.model, self._rows.sizes
        multipliers = self._block.multipliers[: len(sizes)] / c.PENALTY_MARGIN
        self.multipliers, self.prices = multipliers * penalty / sizes, prices
        step = self._moved(x, self._block.step) - model.z
        outputs = self._origin + model.jacobian @ step
        outputs[0] = model.jacobian[0] @ step + step @ self._hessian @ step / 2
        local = (step / model.scales)[len(x) :]
        return Prediction(self._values(outputs), np.sum(multipliers**c.NORM), np.sum(local**c.NORM))

    def _try(self, z: Array) -> Values:
        self._trial = [z, self._evaluate(z[None], True)[0]]
        return self._values(self._trial[1])

    @query
    def try_step(self, x: Array) -> Values:
        return self._try(self._moved(x, self._block.step))

    @query
    def try_point(self, x: Array, offset: float) -> Values:
        """The local variables move by so many scales along any_direction."""
        return self._try(self._moved(x, offset * any_direction(len(self.model.z))))

    @query
    def accept(self) -> float:
        """Move to the point last tried, and return the cost there."""
        self._previous = self.model.state()
        self.model.z, self.model.values = self._trial
        own = slice(self.term.shared, None)
        if (np.abs(self.model.z) > DIVERGED * np.maximum(np.abs(self.term.start), 1))[own].any():
            raise DivergenceError(
                "a local variable is running away, and the sum of the costs falls without end. Give "
                "local_bounds, or check the cost's sign."
            )
        return float(self.model.values[0])

    @query
    def go_back(self) -> float:
        """Undo accept. All forget the point, since the sums would show what only some have learnt there."""
        self.model.restore(self._previous)
        return float(self.model.values[0])

    def _lagrangian(self, size: float) -> Lagrangian:
        return Lagrangian(self.term, self.model, self._rows, self._weights, size, self._evaluate)

    @query
    def merit(self, size: float) -> Merit:
        """size, here and below, is the global cost's."""
        lagrangian = self._lagrangian(size)
        return Merit(float(lagrangian.value(self.model.values)), lagrangian.reduced_hessian, 1)

    @query
    def merit_at(self, points: Array, size: float) -> Array:
        """A row for each shared point: the augmented Lagrangian, and the shares."""
        lagrangian = self._lagrangian(size)
        points = lagrangian.following(points)
        outputs = self._evaluate(points, True)
        self._trial = [points[-1], outputs[-1]]
        return np.column_stack([lagrangian.value(outputs), outputs[:, self.term.share_rows]])

    @query
    def test_local(self, size: float, decrease: float, goal: float) -> LocalTest:
        model, shared = self.model, self.term.shared
        self._trial = [model.z, model.values]
        if len(model.z) == shared:
            return LocalTest(0)
        lagrangian = self._lagrangian(size)
        if not shared or lagrangian.is_smooth(goal):
            outcome = lagrangian.test_local(decrease, self.problem.tol)
            if outcome.termination is None:
                self._try(np.concatenate([model.z[:shared], outcome.x]))
                return LocalTest(nan, unmoved=nan)
            if outcome.termination.status == Status.CONVERGED:
                return LocalTest(outcome.error)
        return LocalTest(nan, completed=nan if self._has_failed else 0)


def trust_region(bounds: Limits, z: Array, scales: Array, radius: float) -> Limits:
    """The limits of a step, in the variables' scales."""
    low, high = (np.array(bounds) - z) / scales
    return Limits(np.maximum(low, -radius), np.minimum(high, radius))
