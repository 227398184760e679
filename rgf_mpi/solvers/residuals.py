"""A sum of squares whose residuals stay with their terms: a solver sees only their inner products."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import Symmetric, answer, ask, code, query
from rgf_mpi.numerics.requests import Asking, Request
from rgf_mpi.solvers.base import Summand


class Products(NamedTuple):
    gram: Symmetric
    residuals: int


class Residuals(Summand):
    """Keeps one term's residuals at some of the shared points, in a list that the solver mirrors."""

    SCHEMA: ClassVar = {"residuals": "_kept"}

    def __init__(self, term: Term, problem: Problem) -> None:
        super().__init__(term, problem)
        self._kept: list[Array] = []

    def reply(self, request: Request) -> Array | None:
        if not len(request.parameters):
            return super().reply(request)
        return self.keep(request) if request.size else answer(request, self)

    def keep(self, request: Request) -> Array:
        rows = self.term.evaluate(np.array(request.points), request.tentative)
        self._kept += [row[1:].copy() for row in rows]
        return rows[:, 0]

    @query
    def multiply(self, kept: Array, weights: Array) -> Products:
        self._kept = [self._kept[int(index)] for index in kept]
        rows = self.combine(weights)
        return Products(rows @ rows.T, self.count)

    @property
    def count(self) -> int:
        """Of the residuals."""
        return len(self._kept[0])

    def combine(self, weights: Array) -> Array:
        """The first vector that is kept, and then weighted sums of the others' differences from it."""
        first, *others = self._kept
        rows = np.empty((1 + len(weights), len(first)))
        rows[0] = first
        differences = np.reshape(others, (len(others), len(first)))
        differences -= first
        np.matmul(weights, differences, out=rows[1:])
        return rows


def evaluate_and_keep(points: Array, tentative: bool = True) -> Asking[Array]:
    """Add the residuals at each point to the list, and return the sums of squares: inf for a failure."""
    values = yield Request(points, points[:0], tentative, np.array([code(Residuals.keep)], float))
    return np.where(np.isfinite(values), values, np.inf)


def inner_products(kept: Sequence[int], weights: Array) -> Asking[tuple[Array, int]]:
    """Cut the list down to kept. Return the Gram matrix of Residuals.combine, and the number of residuals.

    Where the weights are those of derivatives, that matrix holds F, Jᵀr and JᵀJ. It costs no evaluation.
    """
    # In these units a product overflows no sooner than the cost does.
    units = np.abs(weights).max(axis=1, initial=np.finfo(float).tiny)
    gram, count = yield from ask(Residuals.multiply, np.array(kept), weights / units[:, None])
    units = np.append(1.0, units)
    return gram * units * units[:, None], int(count)
