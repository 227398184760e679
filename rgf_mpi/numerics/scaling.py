"""The one rule for how far a large move takes each variable."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem

# A scale is at least this share of the start's, since a cost that is near 0 has no reach.
_LEAST = 1e-11


def scales(problem: Problem, x: Array, reach: Array | float = np.inf, fixed: float = 0.0) -> Array:
    """Return the magnitude of x or of the start, or 1 for a start at 0; and at most the width of the bounds.

    reach is the move over which the cost changes by its own size. If it is shorter, it replaces the start.
    A variable that its bounds fix has the scale `fixed`.
    """
    first, widths = problem.magnitudes(problem.x0), problem.upper - problem.lower
    first = np.minimum(np.where(first, first, 1.0), widths)
    least = np.fmin(first, np.maximum(reach, _LEAST * first))
    return np.where(widths, np.clip(problem.magnitudes(x), least, widths), fixed)
