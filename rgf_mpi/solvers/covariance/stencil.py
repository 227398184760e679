"""What the covariances of residuals and of a likelihood share: their result, and pairs of feasible points."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.sets import is_within
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.scaling import scales

# In units of size: about the cube root of the machine's precision, which suits a central difference.
FIRST_STEP = 1e-5
# A variable that cannot move by this share of its size, both ways, is on a bound.
_LEAST_ROOM = 1e-9
# So is one that lies this near to it, and would go on.
_NEAR = 1e-3
# A variable takes part in a direction with this share, in units that give all variables the same effect.
_LEAST_PART = 1e-2


class Defect(StrEnum):
    """Why a variable has no standard error. The values are shown, and stored in result.json."""

    ON_BOUND = "on a bound"
    UNDETERMINED = "not determined by the data"
    INFINITE = "no finite estimate"
    NOT_A_MINIMUM = "not at a minimum"
    FAILS = "the cost fails nearby"


class Spread(NamedTuple):
    """axes @ axes.T is the covariance, in the rows and columns of the variables that have no defect."""

    axes: Array
    # A Defect or "" for each variable.
    defects: list[str]
    # Of the residuals' variance; None for a likelihood.
    degrees_of_freedom: int | None = None

    def with_variance(self, sum_of_squares: float, count: int) -> "Spread":
        """From (JᵀJ)⁻¹ to s²(JᵀJ)⁻¹, where s² is the sum of squares over the degrees of freedom."""
        freedom = count - self.axes.shape[1]
        deviation = np.sqrt(sum_of_squares / freedom) if freedom > 0 else np.nan
        return Spread(self.axes * deviation, self.defects, freedom)


class Stencil:
    """The points x ± d. Directions d are rows."""

    def __init__(self, problem: Problem, x: Array) -> None:
        """problem.x0 is where the search began, which gives a size to a variable that has ended near 0."""
        self.problem, self.x = problem, x
        # A fixed variable has no size, but still a unit to divide by.
        self.size, self.unit = scales(problem, x), scales(problem, x, fixed=1.0)
        self.room = np.minimum(x - problem.lower, problem.upper - x)
        least = np.diag(_LEAST_ROOM * self.unit)
        self.defects = ["" if self._share(one) == 1 else str(Defect.ON_BOUND) for one in least]

    def extended(self, own: Problem, u: Array) -> "Stencil":
        """With further variables, which have only bounds."""
        problem, dim, project = self.problem, len(self.x), self.problem.project
        problem = problem._replace(
            x0=np.append(problem.x0, own.x0),
            lower=np.append(problem.lower, own.lower),
            upper=np.append(problem.upper, own.upper),
            project=project and (lambda z: np.append(project(z[:dim]), z[dim:])),
        )
        return Stencil(problem, np.append(self.x, u))

    @property
    def free(self) -> "np.ndarray":
        return np.flatnonzero([not defect for defect in self.defects])

    def _share(self, direction: Array) -> float:
        moves, project = direction != 0, self.problem.project
        share = float((self.room[moves] / np.abs(direction[moves])).min(initial=1.0))
        while share > _LEAST_ROOM and not all(
            is_within(self.x + sign * share * direction, project) for sign in (1, -1)
        ):
            share /= 2
        return share

    def shortened(self, directions: Array) -> Array:
        """So that both points of each pair are feasible."""
        shares: Array = np.array([self._share(one) for one in directions])
        return directions * shares[:, None]

    def points(self, directions: Array) -> Array:
        """All x + d, and then all x − d."""
        return self.problem.clip(np.vstack([self.x + directions, self.x - directions]))

    def hold_at_bounds(self, newton_steps: Array) -> None:
        """An answer may stop just short of a bound. Its variable's own Newton step then goes beyond it."""
        steps = np.diag(np.clip(newton_steps, -_NEAR * self.size, _NEAR * self.size))
        for variable, end in zip(self.free, steps[self.free] + self.x, strict=True):
            is_inside = np.array_equal(self.problem.clip(end), end) and is_within(end, self.problem.project)
            if np.isfinite(end).all() and not is_inside:
                self.defects[variable] = str(Defect.ON_BOUND)

    def failed(self) -> Spread:
        """For a cost that fails at x itself."""
        return Spread(np.zeros((len(self.x), 0)), [str(Defect.FAILS)] * len(self.x))

    def blame(self, direction: Array, defect: Defect) -> None:
        """Give the defect to the variables that take part in a direction."""
        for variable in np.flatnonzero(np.abs(direction) >= _LEAST_PART * np.abs(direction).max()):
            self.defects[variable] = self.defects[variable] or str(defect)


def stretch(before: Array, after: Array) -> Array:
    """The factor by which each row has been scaled."""
    return np.asarray(np.abs(after).sum(axis=1) / np.abs(before).sum(axis=1))
