"""The covariance where agents have local variables, constraints or a coupling.

Each constraint that binds is linearised and solved for one variable, which then follows the others (Nocedal
and Wright, section 15.3). An agent solves for its own u where it can, and agent 0 for x from a sum of what is
left. A coupling that the u can meet keeps them from their best, and so adds curvature to x instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.limits import NO_LIMITS, Limits
from rgf_mpi.core.term import Own, Term, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.differences import differentiate
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request, answered, relayed
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance.profile import ProfiledResiduals, ProfiledValues
from rgf_mpi.solvers.covariance.stencil import FIRST_STEP, Defect, Spread, Stencil
from rgf_mpi.solvers.residuals import Residuals

# Of a function's change over the variables' sizes: a slack or a slope under this share is none.
_NEGLIGIBLE = 1e-7


class Elimination(NamedTuple):
    """Some variables as linear functions of the others, around the stencil's centre."""

    stencil: Stencil
    # Takes a move of the others to that of all, in units of their sizes.
    follow: Array

    @classmethod
    def of(cls, stencil: Stencil, rows: Array, first: int = 0) -> "Elimination":
        """Gauss-Jordan elimination of rows · move = 0, for variables from the first on that have room."""
        dim = len(stencil.x)
        table = np.vstack([np.eye(dim), rows])
        preference = np.minimum(stencil.room / stencil.unit, 1) * (np.arange(dim) >= first)
        while (pivots := np.abs(_cleaned(table[dim:])) * preference).max(initial=0.0) > 0:
            row, column = np.unravel_index(pivots.argmax(), pivots.shape)
            table -= np.outer(table[:, column], table[dim + row] / table[dim + row, column])
        return cls(stencil, table[:dim])

    @property
    def solved(self) -> "np.ndarray":
        return np.asarray(self.follow.diagonal() == 0)

    @property
    def problem(self) -> Problem:
        """With the variables that are solved for held."""
        problem, x = self.stencil.problem, self.stencil.x
        return problem._replace(
            lower=np.where(self.solved, x, problem.lower), upper=np.where(self.solved, x, problem.upper)
        )

    def completed(self, points: Array) -> tuple[Array, Array]:
        """The points within the bounds, and for each 0; or NaN, if it had to be moved there."""
        x, unit = self.stencil.x, self.stencil.unit
        points = np.where(self.solved, x + ((points - x) / unit) @ self.follow.T * unit, points)
        inside = self.stencil.problem.clip(points)
        return inside, np.where((inside == points).all(axis=1), 0.0, np.nan)

    def spread(self, of_the_others: Spread) -> Spread:
        """A variable that is solved for has the defects of those that it follows."""
        defects, unit = list(of_the_others.defects), self.stencil.unit[:, None]
        for variable in np.flatnonzero(self.solved):
            followed = {of_the_others.defects[j] for j in np.flatnonzero(_cleaned(self.follow[variable]))}
            defects[variable] = max(followed - {Defect.ON_BOUND}, default=str(Defect.ON_BOUND))
        return of_the_others._replace(axes=self.follow @ (of_the_others.axes / unit) * unit, defects=defects)


def _cleaned(slopes: Array) -> Array:
    return np.where(np.abs(slopes) <= _NEGLIGIBLE, 0.0, slopes)


def _gram(rows: Array) -> Array:
    """Of the directions in which the rows forbid a move."""
    rows = _cleaned(rows)
    rows = rows[rows.any(axis=1)]
    return np.asarray(rows.T @ (rows / np.vecdot(rows, rows)[:, None]))


def _binding(limits: Limits, values: Array, sizes: Array) -> "np.ndarray":
    """Where a function has failed, it may."""
    slack = np.minimum(values - limits.low, limits.high - values)
    return np.flatnonzero(~(slack > _NEGLIGIBLE * sizes) & (sizes != 0))


def _slopes(stencil: Stencil, function: Callable[[Array], Array], width: int) -> Array:
    """Central differences of a function of points, in units of the variables' sizes."""
    if not width:
        return np.empty((0, len(stencil.x)))
    steps = np.zeros_like(stencil.x)
    steps[stencil.free] = stencil.shortened(np.diag(FIRST_STEP * stencil.size)[stencil.free]).sum(axis=1)
    asking = differentiate(stencil.problem, stencil.x, function(stencil.x[None])[0], steps, central=True)
    return answered(asking, lambda request: function(np.vstack([*request.batches()]))).gradient * stencil.size


class Restriction:
    """All agents make this together. total is a secure sum, and outputs are the term's at the answer."""

    def __init__(
        self,
        term: Term,
        shared: Stencil,
        own: Own,
        outputs: Array,
        of_residuals: bool,
        total: Callable[[Array], Array],
    ) -> None:
        self._shared, self._of_residuals, dim = shared, of_residuals, term.shared
        joint = shared.extended(
            Problem(term.start[dim:], term.bounds.low[dim:], term.bounds.high[dim:]), own.local
        )
        slopes = _slopes(joint, lambda z: term.evaluate(z, True)[:, 1 : term.functions], term.functions - 1)
        rows, shares = np.split(slopes, [len(term.constraints.low)])
        sizes = np.abs(rows).sum(axis=1)
        binding = _binding(term.constraints, outputs[term.constraint_rows], sizes)
        rows = rows[binding] / sizes[binding, None]
        local = Elimination.of(joint, rows, first=dim)
        self._forbidden = total(_gram((rows @ local.follow)[:, :dim]))

        weights = (
            np.zeros(len(slopes))
            if of_residuals or not len(slopes)
            else np.append(own.multipliers, own.prices)
        )
        lagrangian = _lagrangian(term, local, weights, outputs)
        self.summand: Summand = (Residuals if of_residuals else Summand)(lagrangian, shared.problem)
        axes, following = np.empty((0, 0)), np.empty((0, dim))
        values, sizes = total(np.array([outputs[term.share_rows], np.abs(shares).sum(axis=1)]))
        binding = _binding(term.coupling, values, sizes)
        if len(own.local):
            held = Problem(term.start[dim:], local.problem.lower[dim:], local.problem.upper[dim:])
            self.summand = profiled = (ProfiledResiduals if of_residuals else ProfiledValues)(
                lagrangian, shared.problem, shared.x, Stencil(held, own.local)
            )
            axes, following = profiled.axes / joint.unit[dim:], np.zeros((len(own.local), dim))
            if len(binding):
                following = _slopes(shared, profiled.own_moves, len(own.local)) / joint.unit[dim:, None]
        by_x, by_u = np.split(_cleaned(shares[binding] @ local.follow / sizes[binding, None]), [dim], axis=1)
        # How the coupling changes with x, and how far the u can cheaply make up for it.
        self._drift, self._give = total(by_x + by_u @ following), total(by_u @ axes.T @ axes @ by_u.T)

    def spread(self, of: Callable[[Stencil, int], Asking[Spread]]) -> Asking[Spread]:
        """On agent 0. of is given a stencil, and the number of residuals that the coupling adds."""
        shared = self._shared
        if not all(np.isfinite(sums).all() for sums in (self._forbidden, self._drift, self._give)):
            return shared.failed()
        deviations = np.sqrt(self._give.diagonal())
        deviations[deviations == 0] = 1
        variances, vectors = np.linalg.eigh(self._give / deviations / deviations[:, None])
        combinations, gives = vectors.T / deviations, variances > _NEGLIGIBLE
        rigid = combinations[~gives] / np.abs(combinations[~gives]).sum(axis=1, keepdims=True)
        elimination = Elimination.of(shared, self._forbidden + _gram(rigid @ self._drift))
        stiffness = combinations[gives] @ self._drift / np.sqrt(variances[gives, None]) / shared.unit

        def penalty(points: Array, tentative: bool) -> Array:
            residuals = (points - shared.x) @ stiffness.T
            return np.column_stack(
                [np.vecdot(residuals, residuals) / (1 if self._of_residuals else 2), residuals]
            )

        coupling = (Residuals if self._of_residuals else Summand)(
            Wrapped(self.summand.term, penalty), shared.problem
        )

        def relay(request: Request) -> Asking[Array]:
            outside = np.zeros(1)
            if request.size:
                points, outside = elimination.completed(request.points)
                request = request._replace(points=points)
            return np.asarray((yield request) + np.asarray(coupling.reply(request)) + outside)

        return elimination.spread(
            (yield from relayed(of(Stencil(elimination.problem, shared.x), len(stiffness)), relay))
        )


def _lagrangian(term: Term, local: Elimination, weights: Array, outputs: Array) -> Term:
    """The term along its own binding constraints, with their curvature in its cost."""

    def evaluate(points: Array, tentative: bool) -> Array:
        points, outside = local.completed(points)
        rows = term.evaluate(points, tentative) + outside[:, None]
        cost = rows[:, 0] + (rows[:, 1 : term.functions] - outputs[1 : term.functions]) @ weights
        return np.column_stack([cost, rows[:, term.functions :]])

    return Wrapped(term, evaluate, constraints=NO_LIMITS, coupling=NO_LIMITS)
