"""Descent on noised gradients, for differential privacy. It sees no value of the cost, and no count of rows.

The step size is DoG's: the furthest distance from the start, over the root of the sum of the gradients'
squares (Ivgi, Hinder and Carmon, ICML 2023). So it needs no scale of the costs. Where the gradients have
varied by more than their noise, a preconditioner corrects it. The answer is a polynomial-decay average of the
iterates (Shamir and Zhang, ICML 2013). All of this is post-processing, and spends no budget.
"""

from collections.abc import Iterable, Mapping
from math import hypot, nan, sqrt
from typing import Any, ClassVar

import numpy as np

from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array, Integers
from rgf_mpi.numerics.differences import stencil
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request
from rgf_mpi.solvers.base import Solver, Summand

# Averaging makes up for the noise that more rounds need, so they cost only evaluations. So many let the steps
# grow a thousandfold, and then settle.
ROUNDS = 100
# The first step, over 1 + ‖x0‖. Later steps can grow from it fast, but shrink only slowly.
_FIRST_STEP = 0.1
# Round t has a weight of about t to this power in the average, which so forgets the way from the start.
_DECAY = 3
# The difference step, over max(1, |x_j|). It suits losses in single precision; its bias is lost in the noise.
_DIFFERENCE = 1e-4
# The share of a Newton step. A whole one swings where clipping or a kink has levelled the gradient off.
_DAMPING = 0.5
# The ridge gains one variance of the noise in so many rounds. From 45 on, a random walk along a flat
# direction would lengthen its own steps without end.
_RIDGE_ROUNDS = 20
# Over the gradients' spread, for what no quadratic explains.
_LEAST_RIDGE = 1e-3
# Over the clip: the least noise that is assumed, since each record's gradient is rounded to about this.
_RESOLUTION = 1e-7
# A run has not arrived if its mean gradient is so many deviations longer than noise usually makes it. Noise
# counts as at least this share of the clip.
_DRIFT, _NEGLIGIBLE = 3, 0.5
# Nor if its gradients are so many times as long as the noise, and so many clips more. A good run swings by a
# few records' gradients across a kink or a narrow valley.
_SWING, _FEW_RECORDS = 2, 10

SPENT = Termination(
    Status.MAX_STEPS,
    "Spent the privacy budget. No value of the cost was seen, so convergence is not confirmed.",
)
_NOT_ARRIVED = (
    "The run has not arrived: its last gradients are larger than their noise explains, so x may be far from "
    "the minimum. Scale the variables or features to sizes near 1, start nearer, or give more rounds."
)


class PrivateTerm(Term):
    """A cost that shows nothing but noised sums of its records' clipped difference quotients."""

    # Whether the budget's last round has been given out.
    exhausted: bool
    # Of the noise that this term has added to each of its last quotients. It depends on no record.
    variance: float

    def quotients(
        self, step: int, batches: Iterable[Array], ahead: Integers, behind: Any, spans: Array
    ) -> tuple[Array, Array]:
        """Evaluate the batches of points, and return (f[ahead] − f[behind]) / spans in two parts.

        The first is the records', and NaN once the budget is spent. The second is that of terms which depend
        on no record. The spans are the distances between the points, and may have a sign.
        """
        raise NotImplementedError


class PrivateSummand(Summand):
    term: PrivateTerm

    def reply(self, request: Request) -> Array:
        """NaN for each value; the gradient's two parts, along the variables that move; and the variance."""
        spans = (request.ends - request.points)[request.moves]
        step, ahead = int(request.parameters[0]), np.arange(1, request.size)
        parts = self.term.quotients(step, request.batches(), ahead, [0], spans)
        return np.concatenate([np.full(request.size, nan), *parts, [self.term.variance]])


def _preconditioned(gradient: Array, moves: Array, changes: Array) -> Array:
    """P gradient, for the symmetric P with P G P = C, where C = movesᵀ moves and G = changesᵀ changes.

    Where the gradient changes linearly with the moves, P is the inverse Hessian. A ridge on C and G makes P 1
    along a direction in which both are below 1. No m × m matrix is formed for a large m.
    """
    basis = np.linalg.qr(np.vstack([moves, changes, gradient]).T).Q
    ridge = max(1.0, _LEAST_RIDGE * hypot(*changes.ravel())) * np.eye(basis.shape[1])
    # Square roots of C and G, which keep the digits that those would lose.
    c, g = (np.linalg.qr(np.vstack([rows @ basis, ridge])).R for rows in (moves, changes))
    left, singular, _ = np.linalg.svd(c @ g.T)
    factor = basis @ c.T @ left
    return np.asarray(factor @ (gradient @ factor / singular))


class PrivateDescent(Solver):
    SCHEMA: ClassVar = {
        "x": "x",
        "iterate": "_iterate",
        "round": "_round",
        "distance": "_distance",
        "gradients": "_gradients",
        "noise": "_noise",
        "mean": "_mean",
        "spread": "_spread",
        "length": "_length",
    }

    def __init__(self, problem: Problem, rounds: int, clip: float) -> None:
        super().__init__(problem)
        self._iterate, self._round, self._rounds, self._clip = problem.x0, 0, rounds, clip
        self._distance = _FIRST_STEP * (1 + hypot(*problem.x0))
        # The root of the sum of their squares, and the deviation of the noise in each of their entries.
        self._gradients = self._noise = 0.0
        # Of the points with their gradients, weighted as in x: the mean, and a square root of the covariance.
        self._mean, self._spread = np.append(self.x, 0 * self.x), np.empty((0, 2 * len(self.x)))
        # The gradients' mean length.
        self._length = 0.0

    def iterate(self) -> Asking[Termination | None]:
        if self._round == self._rounds:
            return self._ending()
        problem, x = self.problem, self._iterate
        request = Request(x[None], self._ends(x)[None], parameters=np.array([float(self._round)]))
        reply = yield request
        gradient = np.zeros_like(x)
        gradient[request.moves[0]] = reply[request.size : -1].reshape(2, request.size - 1).sum(axis=0)
        if not np.isfinite(gradient).all():
            return self._ending()
        self._round += 1
        self._gradients = hypot(self._gradients, *gradient)
        self._noise = max(sqrt(reply[-1]), _RESOLUTION * self._clip)
        share = (1 + _DECAY) / (self._round + _DECAY)
        if self._gradients:
            self._iterate = x = problem.nearest(x - self._step(x, gradient, share))
        self._distance = max(self._distance, hypot(*(x - problem.x0)))
        self.x = problem.nearest(self.x + (x - self.x) * share)
        return None

    def _step(self, x: Array, gradient: Array, share: float) -> Array:
        """It is no longer than the furthest distance from the start, which so at most doubles."""
        size = self._distance / self._gradients
        # The projected gradient, which also vanishes at a minimum on the edge of the feasible set.
        gradient = (x - self.problem.nearest(x - size * gradient)) / size
        self._length += share * (hypot(*gradient) - self._length)
        # Welford's update.
        offset = np.append(x, gradient) - self._mean
        self._mean = self._mean + share * offset
        rows = np.vstack([self._spread, sqrt(share) * offset])
        self._spread = np.linalg.qr(sqrt(1 - share) * rows).R
        moves, changes = np.hsplit(self._spread / (self._noise * sqrt(self._round / _RIDGE_ROUNDS)), 2)
        step = _preconditioned(size * gradient, _DAMPING * moves / size, changes)
        return step * (self._distance / max(hypot(*step), self._distance))

    def _ending(self) -> Termination:
        """Iterates that still drift leave a mean gradient, and those that swing have long gradients."""
        dim, noise = len(self.x), max(self._noise, _NEGLIGIBLE * self._clip)
        # So many rounds of equal weight would average the noise as well.
        rounds = self._round * (1 + 2 * _DECAY) / (1 + _DECAY) ** 2
        drifts = hypot(*self._mean[dim:]) * sqrt(rounds) > (sqrt(dim) + _DRIFT) * noise
        swings = self._length > _SWING * sqrt(dim) * noise + _FEW_RECORDS * self._clip
        return SPENT.adding(_NOT_ARRIVED) if drifts or swings else SPENT

    def restart(self, state: Mapping[str, Any]) -> None:
        """The rounds that are spent stay spent. An earlier format has stored less."""
        Stored.restore(self, {**Stored.state(self), **state["before"]})

    def _ends(self, x: Array) -> Array:
        lengths = np.minimum(_DIFFERENCE * np.maximum(1, np.abs(x)), self.problem.mu or np.inf)
        return self.problem.clip(x + np.copysign(lengths, stencil(self.problem, x, lengths)))
