"""Descent on noised gradients, for differential privacy. It sees no value of the cost, and no count of rows.

The step size is DoG's: the furthest distance from the start, over the root of the sum of the gradients'
squares (Ivgi, Hinder and Carmon, ICML 2023). So it needs neither the costs' scale nor the noise's. The answer
is a polynomial-decay average of the iterates (Shamir and Zhang, ICML 2013).
"""

from collections.abc import Iterable, Mapping
from math import hypot, nan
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

SPENT = Termination(
    Status.MAX_STEPS,
    "Spent the privacy budget. No value of the cost was seen, so convergence is not confirmed.",
)


class PrivateTerm(Term):
    """A cost that shows nothing but noised sums of its records' clipped difference quotients."""

    # Whether the budget's last round has been given out.
    exhausted: bool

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
        """NaN for each value; then the two parts of the gradient, along the variables that move."""
        spans = (request.ends - request.points)[request.moves]
        step, ahead = int(request.parameters[0]), np.arange(1, request.size)
        parts = self.term.quotients(step, request.batches(), ahead, [0], spans)
        return np.concatenate([np.full(request.size, nan), *parts])


class PrivateDescent(Solver):
    SCHEMA: ClassVar = {
        "x": "x",
        "iterate": "_iterate",
        "round": "_round",
        "distance": "_distance",
        "gradients": "_gradients",
    }

    def __init__(self, problem: Problem, rounds: int) -> None:
        super().__init__(problem)
        self._iterate, self._round, self._rounds = problem.x0, 0, rounds
        self._distance = _FIRST_STEP * (1 + hypot(*problem.x0))
        # The root of the sum of their squares.
        self._gradients = 0.0

    def iterate(self) -> Asking[Termination | None]:
        if self._round == self._rounds:
            return SPENT
        problem, x = self.problem, self._iterate
        request = Request(x[None], self._ends(x)[None], parameters=np.array([float(self._round)]))
        reply = yield request
        gradient = np.zeros_like(x)
        gradient[request.moves[0]] = reply[request.size :].reshape(2, request.size - 1).sum(axis=0)
        if not np.isfinite(gradient).all():
            return SPENT
        self._round += 1
        self._gradients = hypot(self._gradients, *gradient)
        if self._gradients:
            self._iterate = x = problem.nearest(x - self._distance * (gradient / self._gradients))
        self._distance = max(self._distance, hypot(*(x - problem.x0)))
        self.x = problem.nearest(self.x + (x - self.x) * (1 + _DECAY) / (self._round + _DECAY))
        return None

    def restart(self, state: Mapping[str, Any]) -> None:
        """The rounds that are spent stay spent."""
        Stored.restore(self, state["before"])

    def _ends(self, x: Array) -> Array:
        lengths = np.minimum(_DIFFERENCE * np.maximum(1, np.abs(x)), self.problem.mu or np.inf)
        return self.problem.clip(x + np.copysign(lengths, stencil(self.problem, x, lengths)))
