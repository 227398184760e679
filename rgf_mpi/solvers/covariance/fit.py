"""One agent's part in finding the covariance, from the answer to the errors of x and of its own u."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.term import Term, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import ORDER
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.solvers.covariance.axes import Defect, Search, Spread
from rgf_mpi.solvers.covariance.curvature import Curvature, GaussNewtonCurvature, Prober
from rgf_mpi.solvers.covariance.stencil import Stencil

# A variance under this share of the terms that cancel in it is none.
_CANCELLED = 1e-6


class Frame(NamedTuple):
    """Directions in z = (x, u), in rows. Half the Hessian has the inverse Σ sign · axis axisᵀ."""

    # Those that all agents move along together, and the sign of each.
    shared: Array
    signs: Array
    # Those of this agent alone, which leave x where it is.
    own: Array
    loose: Array
    defects: list[str]


class Errors(NamedTuple):
    """Of z. They are NaN for a variable that has a Defect; the others have ""."""

    # Of x alone, and the same on all agents.
    covariance: Array
    stderr: Array
    defects: list[str]


class Fit:
    """All agents use this together. Here the term has only x; Restricted adds the rest."""

    def __init__(
        self,
        term: Term,
        stencil: Stencil,
        outputs: Array,
        unit: float,
        of_residuals: bool,
        total: Callable[[Array], Array],
        repeats: int,
    ) -> None:
        """outputs are the term's at the answer, unit is about the rise over a standard error, and total is a
        secure sum. The term's last outputs are its records: residuals, or losses. repeats is as for Search.
        """
        self._term, self._shared, self._joint, self._outputs = term, stencil, stencil, outputs
        self._unit, self._of_residuals, self._total, self._repeats = unit, of_residuals, total, repeats
        # Without records that the curvature has no use for.
        self._width = None if of_residuals else 1
        narrow = Wrapped(term, lambda points, tentative: term.evaluate(points, tentative)[:, : self._width])
        self.summand = Prober(narrow, stencil.problem, stencil.x, outputs[: self._width])
        self._directions = np.diag(stencil.size)[stencil.is_free]
        # The degrees of freedom that a coupling takes from the u.
        self.regained = 0

    def _search(self, stencil: Stencil, value: float, directions: Array) -> Asking[Spread]:
        curvature = GaussNewtonCurvature() if self._of_residuals else Curvature()
        return Search(stencil, curvature, value, self._unit, self._repeats).spread(directions)

    def search(self, value: float) -> Asking[Spread]:
        """For agent 0 to run, on the sums of the summands' replies. value is that of their outputs."""
        return self._search(self._shared, value, self._directions)

    def frame(self, spread: Spread) -> Frame:
        return Frame(spread.axes, np.ones(len(spread.axes)), spread.axes[:0], spread.loose, spread.defects)

    def explained(self, spread: Spread) -> float:
        """The part of the sum of squares that only a penalty keeps the fit from removing."""
        first, axes = self._term.functions, spread.axes
        slopes = self._shared.slopes(self._term.evaluate, self._outputs, axes, spread.length)[:, first:]
        sums = np.nan_to_num(self._total(slopes @ np.vstack([self._outputs[first:], slopes]).T))
        return float(sums[:, 0] @ np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0])

    def sandwich(self, frame: Frame, spread: Spread, are_residuals: bool) -> tuple[Array, Array]:
        """Σ g gᵀ over the records' half gradients g, along the frame's shared and then its own directions.

        And for each entry of x, Welch and Satterthwaite's degrees of freedom: few if few records weigh most.
        """
        axes, first, count = np.vstack([frame.shared, frame.own]), self._term.functions, len(frame.shared)
        if not count:
            return np.full((len(axes), len(axes)), np.nan), np.nan * self._shared.x
        slopes = self._joint.slopes(self._term.evaluate, self._outputs, np.nan_to_num(axes), spread.length)
        # A failure must spoil the sum also where the term has no record.
        failed = 0 * (slopes[:, 0] + axes.sum(axis=1))
        scores = slopes[:, first:] * (self._outputs[first:] if are_residuals else 0.5)
        middle = scores @ scores.T + failed + failed[:, None]
        middle[:count, :count] = self._total(middle[:count, :count])
        along = frame.shared[:, : len(self._shared.x)]
        squares = ((along / np.abs(along).max(axis=0)).T @ scores[:count]) ** 2
        variances, fourth_powers = self._total(np.array([squares.sum(axis=1), np.vecdot(squares, squares)]))
        return middle, variances**2 / fourth_powers


def errors(frame: Frame, dim: int, middle: Array | float) -> Errors:
    """middle is that of the sandwich, or else the cost's rise over a standard error.

    Only a variable that is orthogonal to every loose direction has an error: as far as can be told, one that
    such a direction would add little to.
    """
    axes, count = np.vstack([frame.shared, frame.own]), len(frame.shared)
    signs = np.append(frame.signs, np.ones(len(frame.own)))
    middle = np.outer(signs, signs) * middle if isinstance(middle, np.ndarray) else np.diag(middle * signs)
    covariance = frame.shared[:, :dim].T @ middle[:count, :count] @ frame.shared[:, :dim]
    variances = np.append(covariance.diagonal(), np.vecdot(axes[:, dim:].T @ middle, axes[:, dim:].T))
    inverse = signs @ axes**2
    defects = np.where(inverse <= _CANCELLED * (axes**2).sum(axis=0), Defect.ON_BOUND, "").astype(object)
    defects[(defects == "") & np.isnan(variances)] = str(Defect.FAILS)
    for direction, defect in zip(frame.loose[::-1], frame.defects[::-1], strict=True):
        defects[~(direction**2 <= np.abs(inverse) / ORDER) & ~np.isnan(inverse)] = defect
    known = np.where(defects == "", 1.0, np.nan)
    stderr = known * np.sqrt(np.abs(variances))
    return Errors(covariance * np.outer(known[:dim], known[:dim]), stderr, defects.tolist())
