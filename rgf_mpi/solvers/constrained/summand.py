"""An agent's side of the constrained solver. Its own variables, constraints and multipliers stay here."""

from collections.abc import Callable
from enum import IntEnum
from math import nan
from typing import ClassVar

import numpy as np

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.limits import Limits, Own, Term
from rgf_mpi.core.status import Status
from rgf_mpi.core.types import Array, Gate
from rgf_mpi.numerics.constants import DIVERGED
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.lagrangian import Lagrangian
from rgf_mpi.solvers.constrained.model import Model, any_direction, convex, lengths
from rgf_mpi.solvers.constrained.qp import Block, Quadratic, upper_half
from rgf_mpi.solvers.constrained.rows import Rows


class Ask(IntEnum):
    """A request's first parameter. Those from MEASURE on evaluate, and their answer is asked for by FETCH."""

    FETCH = 0
    DESCRIBE = 1
    LOAD = 2
    QP = 3
    ASSESS = 4
    ACCEPT = 5
    CURVATURE = 6
    GO_BACK = 7
    MEASURE = 10
    TRY = 11
    LAGRANGIAN = 12
    TEST_LOCAL = 13
    ESCAPE = 14


class _SpentError(Exception):
    """The agent's evaluations are used up."""


class ConstrainedSummand(Summand):
    SCHEMA: ClassVar = {
        "model": "model",
        "block": "_block",
        "multipliers": "multipliers",
        "prices": "prices",
        "trial": "_trial",
        "previous": "_previous",
        "subproblem": "_subproblem",
        "answer": "_answer",
    }

    def __init__(self, cost: Gate, problem: Problem, term: Term) -> None:
        super().__init__(cost, problem)
        self.term = term
        self.model = Model(term, self._evaluate, problem.mu)
        if problem.guess is not None:
            # The solver's first requests evaluate it.
            self.model.z, self.model.values = (
                np.append(problem.guess, term.start[term.shared :]),
                nan * term.at_start,
            )
        self._block = Block(term.shared)
        self.multipliers, self.prices = np.zeros(len(term.constraints.low)), np.zeros(len(term.coupling.low))
        # The point last tried, and the outputs there.
        self._trial = [term.start, term.at_start]
        # The Hessian, and the constraints and shares that the step starts from.
        self._subproblem: list[Array] = []
        self._answer, self._previous = np.empty(0), self.model.state()
        self._handlers: dict[Ask, Callable[[Array], Array]] = {
            Ask.FETCH: lambda _: self._answer,
            Ask.DESCRIBE: self._describe,
            Ask.LOAD: self._load,
            Ask.QP: self._block.reply,
            Ask.ASSESS: self._assess,
            Ask.ACCEPT: self._accept,
            Ask.GO_BACK: self._go_back,
            Ask.CURVATURE: self._curvature,
            Ask.MEASURE: self._measure,
            Ask.TRY: lambda x: self._try(self._end_of_step(x)),
            Ask.ESCAPE: self._escape,
            Ask.LAGRANGIAN: self._lagrangian,
            Ask.TEST_LOCAL: self._test_local,
        }

    @property
    def own(self) -> Own:
        return Own(self.model.z[self.term.shared :], self.multipliers, self.prices)

    def start_from(self, own: Own) -> None:
        local, self.multipliers, self.prices = own
        self.model.z = np.append(self.problem.start, local)

    def evaluations(self, request: Request) -> int:
        """Agents differ in this, and do not tell. Each keeps its own budget, and says when it is spent."""
        return 0

    def reply(self, request: Request) -> Array | None:
        ask, words = Ask(request.parameters[0]), request.parameters[1:]
        with np.errstate(all="ignore"):
            if ask < Ask.MEASURE:
                return self._handlers[ask](words)
            try:
                self._answer, spent = self._handlers[ask](words), 0.0
            except _SpentError:
                spent = nan
        return np.array([spent])

    def _afford(self, evaluations: float) -> None:
        if self.cost.count + evaluations > self.problem.max_evals:
            raise _SpentError

    def _evaluate(self, points: Array, tentative: bool = False) -> Array:
        self._afford(len(points))
        return self.term.evaluate(points, tentative)

    @property
    def rows(self) -> Rows:
        own = self.term.constraint_rows
        return Rows(self.term.constraints, self.model.sizes[own], self.model.magnitudes[own])

    @property
    def weights(self) -> Array:
        """Of the functions in the Lagrangian."""
        return np.concatenate([[1], self.multipliers, self.prices])

    def _standing(self, values: Array) -> Array:
        """The cost, the violation in the rows' own sizes, and the shares."""
        violation = self.rows.violation(values[self.term.constraint_rows])
        return np.concatenate([[values[0], violation], values[self.term.share_rows]])

    def _measure(self, words: Array) -> Array:
        """Reply with what the lengths of x depend on."""
        self.model.measure(int(words[0]))
        return np.append(self.model.magnitudes[0], self._curvatures[: self.term.shared])

    @property
    def _curvatures(self) -> Array:
        return np.abs(self.weights @ self.model.diagonal)

    def _describe(self, words: Array) -> Array:
        """The standing; all sizes; the cost's error and the shares' magnitudes; and a Hessian to mend."""
        model, term = self.model, self.term
        own = lengths(model.z, term.start, term.bounds, self._curvatures, words[0])
        model.lengths = np.concatenate([words[1:], own[term.shared :]])
        public = np.r_[0, term.share_rows]
        hessian, shared = model.hessian(self.weights), term.shared
        # A cost may be concave where the sum is convex. Only with local variables must it be mended alone.
        if len(hessian) > shared:
            hessian, unmended = convex(hessian), np.zeros((shared, shared))
        else:
            unmended = hessian
        self._subproblem = [hessian, model.values[: term.functions]]
        parts = (
            model.sizes[public],
            np.append(model.errors[0], model.magnitudes[term.share_rows]),
            upper_half(unmended),
        )
        return np.concatenate([self._standing(model.values), *parts])

    def _load(self, words: Array) -> Array:
        """Set up this block of the QP, in units in which its numbers are about 1. Reply with the shares."""
        (radius, penalty, correct), share_sizes = words[:3], words[3:]
        model, term, rows = self.model, self.term, self.rows
        values = model.values[: term.functions]
        if correct:
            # The second-order correction: aim from where the constraints were found to be.
            values = self._trial[1][: term.functions] - model.jacobian @ (self._trial[0] - model.z)
        self._subproblem[1] = values
        length, unit = model.lengths, penalty / c.PENALTY_MARGIN
        jacobian = model.jacobian * length
        own = slice(term.shared, None)
        room = rows.room(values[term.constraint_rows]).joined(
            trust_region(
                Limits(term.bounds.low[own], term.bounds.high[own]), model.z[own], length[own], radius
            )
        )
        matrix = np.vstack([jacobian[term.constraint_rows] / rows.sizes[:, None], np.eye(len(length))[own]])
        weights = np.where(np.arange(len(matrix)) < len(rows.sizes), c.PENALTY_MARGIN, c.BOUND_WEIGHT)
        hessian = self._subproblem[0] * np.outer(length, length) / unit
        shares = jacobian[term.share_rows] / share_sizes[:, None]
        self._block.load(Quadratic(hessian, jacobian[0] / unit, shares, matrix, *room, weights))
        return values[term.share_rows]

    def _moved(self, x: Array, step: Array) -> Array:
        """Agent 0 says where x goes, so that all agents have the same bits."""
        return np.concatenate([x, self.term.bounds.nearest(self.model.z + step)[len(x) :]])

    def _end_of_step(self, x: Array) -> Array:
        return self._moved(x, self._block.step * self.model.lengths)

    def _escape(self, words: Array) -> Array:
        return self._try(self._moved(words[1:], words[0] * any_direction(self.model.lengths)))

    def _assess(self, words: Array) -> Array:
        """Take the QP's multipliers. Reply with their size, the local step's, and the standing predicted."""
        model, term, rows = self.model, self.term, self.rows
        (radius, penalty), x, self.prices = np.split(words, [2, 2 + term.shared])
        multipliers = self._block.multipliers[: len(rows.sizes)]
        self.multipliers = multipliers * penalty / c.PENALTY_MARGIN / rows.sizes
        step = self._end_of_step(x) - model.z
        values = self._subproblem[1] + model.jacobian @ step
        values[0] = model.jacobian[0] @ step + step @ self._subproblem[0] @ step / 2
        local = (step / model.lengths / radius)[term.shared :]
        norms = [np.sum((multipliers / c.PENALTY_MARGIN) ** c.NORM), np.sum(local**c.NORM)]
        return np.concatenate([norms, self._standing(values)])

    def _try(self, z: Array) -> Array:
        self._trial = [z, self._evaluate(z[None], True)[0]]
        return self._standing(self._trial[1])

    def _accept(self, _: Array) -> Array:
        self._previous = self.model.state()
        self.model.z, self.model.values = self._trial
        own = slice(self.term.shared, None)
        if (np.abs(self.model.z) > DIVERGED * np.maximum(np.abs(self.term.start), 1))[own].any():
            raise DivergenceError(
                "a local variable is running away, and the sum of the costs falls without end. Give "
                "local_bounds, or check the cost's sign."
            )
        return np.zeros(1)

    def _go_back(self, _: Array) -> Array:
        """All agents forget the point, since the sums would show what only some have learnt there."""
        self.model.restore(self._previous)
        return np.zeros(1)

    def _merit(self, words: Array) -> Lagrangian:
        return Lagrangian(self.term, self.model, self.rows, self.weights, words[0], self._evaluate)

    def _curvature(self, words: Array) -> Array:
        merit = self._merit(words)
        upper = upper_half(merit.reduced_hessian)
        return np.concatenate([[merit.value(self.model.values), 1], upper])

    def _lagrangian(self, words: Array) -> Array:
        """At each of the shared points: the augmented Lagrangian, and the shares."""
        merit = self._merit(words)
        points = merit.following(words[1:].reshape(-1, self.term.shared))
        outputs = self._evaluate(points, True)
        self._trial = [points[-1], outputs[-1]]
        return np.column_stack([merit.value(outputs), outputs[:, self.term.share_rows]]).ravel()

    def _test_local(self, words: Array) -> Array:
        """The local variables' error, NaN if they fail the test; and NaN if it has found better ones."""
        model, shared, (_, scale, goal) = self.model, self.term.shared, words
        self._trial = [model.z, model.values]
        if len(model.z) == shared:
            return np.zeros(2)
        merit = self._merit(words)
        if shared and not merit.is_smooth(goal):
            return np.array([nan, 0])
        outcome = merit.test_local(scale, self.problem.tol)
        if outcome.termination is None:
            self._try(np.concatenate([model.z[:shared], outcome.x]))
            return np.full(2, nan)
        return np.array([outcome.error if outcome.termination.status == Status.CONVERGED else nan, 0])


def trust_region(bounds: Limits, z: Array, length: Array, radius: float) -> Limits:
    """The limits of a step, in lengths of the variables."""
    return Limits(
        np.maximum((bounds.low - z) / length, -radius), np.minimum((bounds.high - z) / length, radius)
    )
