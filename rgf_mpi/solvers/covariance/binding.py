"""The covariance where agents have local variables, constraints or a coupling.

Each constraint that binds is linearised and solved for one variable, which then follows the others (Nocedal
and Wright, section 15.3). An agent solves for its own u where it can, and agent 0 for x from a sum of what is
left. A coupling that the u can meet keeps them from their best, and so adds curvature to x instead.
"""

from typing import Any

import numpy as np

from rgf_mpi.core.limits import NO_LIMITS, Limits
from rgf_mpi.core.term import Own, Term, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import answered
from rgf_mpi.solvers.covariance.axes import Defect, Spread
from rgf_mpi.solvers.covariance.curvature import Prober
from rgf_mpi.solvers.covariance.fit import Fit, Frame
from rgf_mpi.solvers.covariance.profile import Profile
from rgf_mpi.solvers.covariance.stencil import Stencil

# In units of size: about the cube root of the machine's precision, which suits a central difference.
_STEP = 1e-5
# Of a function's change over the variables' sizes: a slack or a slope under this share is none.
_NEGLIGIBLE = 1e-7


def _eliminated(stencil: Stencil, rows: Array, first: int = 0) -> Array:
    """Gauss-Jordan elimination of rows · move = 0, in units of size, for variables from the first on.

    Returns a row for each variable: the move of all that goes with its own, or zeros if it is solved for.
    """
    dim, problem = len(stencil.x), stencil.problem
    table = np.vstack([np.eye(dim), rows])
    room = np.minimum(stencil.x - problem.lower, problem.upper - stencil.x)
    preference = np.minimum(room / stencil.size, 1) * (np.arange(dim) >= first)
    while (pivots := np.abs(_cleaned(table[dim:])) * preference).max(initial=0.0) > 0:
        row, column = np.unravel_index(pivots.argmax(), pivots.shape)
        table -= np.outer(table[:, column], table[dim + row] / table[dim + row, column])
    return _cleaned(table[:dim].T)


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


def _free(stencil: Stencil, follow: Array, first: int = 0) -> Array:
    """The moves, in the variables' own units, of those from the first on that can move by themselves."""
    return np.asarray(follow[first:][(stencil.is_free & follow.any(axis=1))[first:]] * stencil.size)


class Restricted(Fit):
    def __init__(self, own: Own, term: Term, shared: Stencil, *more: Any) -> None:
        super().__init__(term, shared, *more)
        dim, outputs = term.shared, self._outputs
        self._joint = joint = shared.extended(
            Problem(term.start[dim:], term.bounds.low[dim:], term.bounds.high[dim:]), own.local
        )
        slopes = np.zeros((term.functions - 1, len(joint.x)))
        if len(slopes) and joint.is_free.any():
            found = joint.slopes(term.evaluate, outputs, np.diag(joint.size)[joint.is_free], _STEP)
            slopes[:, joint.is_free] = found[:, 1 : term.functions].T
        rows, shares = np.split(slopes, [len(term.constraints.low)])
        sizes = np.abs(rows).sum(axis=1)
        binding = _binding(term.constraints, outputs[term.constraint_rows], sizes)
        rows = rows[binding] / sizes[binding, None]
        follow = _eliminated(joint, rows, first=dim)
        forbidden = self._total(_gram(rows @ follow[:dim].T))
        self._follow_own(own, follow)

        values, sizes = self._total(np.array([outputs[term.share_rows], np.abs(shares).sum(axis=1)]))
        binding = _binding(term.coupling, values, sizes)
        self._restrict(forbidden, shares[binding] / sizes[binding, None], follow[:dim])
        if self._has_failed:
            return

        def evaluate(points: Array, _: bool) -> Array:
            rows, best = self._profile(points)
            return np.column_stack([rows[:, 0], (best - joint.x) @ self._shares.T, rows[:, 1:]])

        profiled = Wrapped(
            term, evaluate, constraints=NO_LIMITS, coupling=Limits(*(side[binding] for side in term.coupling))
        )
        self.summand = Prober(profiled, shared.problem, shared.x, evaluate(shared.x[None], True)[0])

    def _restrict(self, forbidden: Array, shares: Array, follow: Array) -> None:
        """Find the directions in which x may move. shares has the slopes of the coupling's binding rows."""
        shared, joint, total = self._shared, self._joint, self._total
        # How the coupling changes with x, and how far the u can cheaply make up for it.
        drift = total(_cleaned(shares @ follow.T))
        self._shares = shares / joint.size
        moves = np.vstack([self._own.axes, self._own.loose])
        by_u = _cleaned(self._shares @ moves.T / joint.reach(moves)) * joint.reach(moves)
        give = total(by_u @ by_u.T)
        self._has_failed = not all(np.isfinite(sums).all() for sums in (forbidden, drift, give))
        if self._has_failed:
            self._directions = self._directions[:0]
            return
        deviations = np.sqrt(np.where(give.diagonal(), give.diagonal(), 1.0))
        variances, vectors = np.linalg.eigh(give / deviations / deviations[:, None])
        combinations, gives = vectors.T / deviations, variances > _NEGLIGIBLE
        rigid = combinations[~gives] / np.abs(combinations[~gives]).sum(axis=1, keepdims=True)
        self._directions = _free(shared, _eliminated(shared, forbidden + _gram(rigid @ drift)))
        # A drift of 1 in these costs a rise of 1. Unlike the eigenvectors, they are the same on all agents.
        self._shares = vectors[:, gives] / np.sqrt(variances[gives]) @ combinations[gives] @ self._shares
        self.regained = int(gives.sum())

    def _follow_own(self, own: Own, follow: Array) -> None:
        """Find the axes of u, with the curvature of the binding constraints in the cost."""
        term, joint, functions = self._term, self._joint, slice(1, self._term.functions)
        weights = np.zeros(term.functions - 1)
        if len(weights) and not self._of_residuals:
            weights = np.append(own.multipliers, own.prices)

        def lagrangian(rows: Array) -> Array:
            cost = rows[:, 0] + (rows[:, functions] - self._outputs[functions]) @ weights
            return np.column_stack([cost, rows[:, functions.stop :]])[:, : self._width]

        term = Wrapped(
            term,
            lambda z, _: lagrangian(self._term.evaluate(z, True)),
            constraints=NO_LIMITS,
            coupling=NO_LIMITS,
        )
        (outputs,) = lagrangian(self._outputs[None])
        search = self._search(joint, outputs[0], _free(joint, follow, term.shared))
        self._own = answered(search, Prober(term, joint.problem, joint.x, outputs).reply)
        follow = follow * joint.size / joint.size[:, None]
        self._profile = Profile(term, joint, follow, self._own, outputs, self._of_residuals)

    def frame(self, spread: Spread) -> Frame:
        own, dim = self._own, self._term.shared
        if self._has_failed:
            everything = np.ones((1, len(self._joint.x)))
            return Frame(own.axes[:0], np.empty(0), own.axes[:0], everything, [str(Defect.FAILS)])
        moves = np.vstack([spread.axes, spread.loose])
        joint = np.pad(moves, ((0, 0), (0, len(self._joint.x) - dim)))
        if len(moves):
            profile = self._profile
            following = self._shared.slopes(lambda x: profile(x)[1], profile.best, moves, spread.length)
            joint[:, dim:] = following[:, dim:]
        # The moves by which the u make up for a drift of the coupling are no longer free.
        repairs = self._shares @ own.axes.T @ own.axes
        joint[:, dim:] -= self._total(joint @ self._shares.T) @ repairs[:, dim:]
        axes, loose = np.split(joint, [len(spread.axes)])
        signs = np.append(np.ones(len(axes)), -np.ones(len(repairs)))
        return Frame(
            np.vstack([axes, repairs]),
            signs,
            own.axes,
            np.vstack([own.loose, loose]),
            own.defects + spread.defects,
        )
