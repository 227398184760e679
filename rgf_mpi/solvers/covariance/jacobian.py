"""s²(JᵀJ)⁻¹ for a sum of squares, with J from central differences. The Summand is Residuals."""

import numpy as np

from rgf_mpi.numerics.requests import Asking
from rgf_mpi.solvers.covariance.stencil import FIRST_STEP, Defect, Spread, Stencil
from rgf_mpi.solvers.residuals import evaluate_and_keep, inner_products

_MOST_PASSES = 5
# The factor from one step to the next that is tried.
_FACTOR = 30.0
# A column with this relative error is mostly noise, or mostly curvature.
_USELESS = 0.3
# Columns are good enough once their errors cannot change any singular value by more than this share.
_ACCURACY = 3e-3
# JᵀJ squares the singular values, so rounding hides those under about this.
_LEAST_ERROR = 1e-7
# A singular value counts if it is this many times its error.
_MARGIN = 2.0


class Jacobian:
    """The best central difference so far for each variable, as weights on the residuals that are kept.

    A column's relative error is taken to be its second difference over its first. That is about the noise
    where the step is short, and more than the truncation error where it is long.
    """

    def __init__(self, stencil: Stencil) -> None:
        self._stencil, dim = stencil, len(stencil.x)
        self.weights, self._errors = np.zeros((dim, 0)), np.full(dim, np.inf)
        self._steps = FIRST_STEP * stencil.size
        # By what each step is multiplied for the next try: 1 at first, and 0 once there is no better one.
        self._factors = np.ones(dim)
        self._may_turn = np.ones(dim, bool)
        # Once the spread is known, the columns of J @ axes are orthonormal.
        self.axes = np.zeros((dim, 0))

    def spread(self) -> Asking[Spread]:
        stencil = self._stencil
        (value,) = yield from evaluate_and_keep(stencil.x[None])
        if value == np.inf:
            return stencil.failed()
        variables = stencil.free
        for _ in range(_MOST_PASSES):
            if len(variables):
                yield from self._difference(variables)
            gram, count = yield from inner_products(range(1 + self.weights.shape[1]), self.weights)
            stencil.hold_at_bounds(-gram[0, 1:] / gram.diagonal()[1:])
            usable = stencil.free[self._errors[stencil.free] < _USELESS]
            norms = np.sqrt(gram.diagonal()[1:])
            squares, vectors = np.linalg.eigh((gram[1:, 1:] / norms / norms[:, None])[np.ix_(usable, usable)])
            singular = np.sqrt(np.maximum(squares, 0.0))
            wanted = max(_ACCURACY * singular.min(initial=1.0), _LEAST_ERROR)
            variables = stencil.free[((self._errors > wanted) & (self._factors > 0))[stencil.free]]
            if not len(variables):
                break

        for variable in np.setdiff1d(stencil.free, usable):
            has_failed = self._errors[variable] == np.inf
            stencil.defects[variable] = str(Defect.FAILS if has_failed else Defect.UNDETERMINED)
        errors = np.linalg.norm(vectors.T * np.maximum(self._errors[usable], _LEAST_ERROR), axis=1)
        is_determined = singular > _MARGIN * errors
        directions = vectors.T @ np.eye(len(norms))[usable]
        for direction in directions[~is_determined]:
            stencil.blame(direction, Defect.UNDETERMINED)
        self.axes = (directions / singular[:, None] / np.where(norms, norms, 1.0))[is_determined].T
        return Spread(self.axes, stencil.defects).with_variance(value, count)

    def _difference(self, variables: "np.ndarray") -> Asking[None]:
        stencil, known = self._stencil, self.weights.shape[1]
        directions = stencil.shortened(np.diag(self._steps * self._factors)[variables])
        points = stencil.points(directions)
        ahead, behind = np.split((yield from evaluate_and_keep(points)), 2)
        works = np.isfinite(ahead) & np.isfinite(behind)
        # A pair with a failure is dropped.
        kept = [*range(1 + known), *(1 + known + np.flatnonzero(np.tile(works, 2)))]
        pairs = np.eye(len(variables))[:, works]
        first, second = (np.hstack([np.zeros((len(pairs), known)), pairs, sign * pairs]) for sign in (-1, 1))
        gram, _ = yield from inner_products(kept, np.vstack([first, second]))
        residual, changes, curvatures = np.split(np.sqrt(gram.diagonal()), [1, 1 + len(variables)])
        errors = np.where(works, np.fmin(curvatures / changes, 1.0), np.inf)

        self.weights = np.hstack([self.weights, np.zeros((len(stencil.x), 2 * works.sum()))])
        spans = np.subtract(*np.split(points, 2))[np.arange(len(variables)), variables]
        for row, variable in enumerate(variables):
            is_long = not works[row] or changes[row] > _USELESS * residual[0]
            if self._judge(variable, errors[row], is_long):
                self._steps[variable], self._errors[variable] = spans[row] / 2, errors[row]
                self.weights[variable] = first[row] / spans[row]

    def _judge(self, variable: int, error: float, is_long: bool) -> bool:
        """Whether this step replaces the last. The search goes on the way that helps, and may turn once."""
        before, factor = self._errors[variable], self._factors[variable]
        if factor == 1:
            # A small error is most often truncation, and a large one noise, unless the residuals leap.
            shorten = is_long or error < _ACCURACY / 10
            self._factors[variable] = 1 / _FACTOR if shorten else _FACTOR
            return True
        if error < before or (before >= _USELESS and (error < np.inf or before == np.inf)):
            self._may_turn[variable] = False
            return True
        self._factors[variable] = self._may_turn[variable] / factor
        self._may_turn[variable] = False
        return False
