"""The one rule for how far a large move takes each variable. typical.py measures what it starts from."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem

# A scale is at least this share of the typical one, since a cost that is near 0 has no reach.
_LEAST = 1e-11


def scales(problem: Problem, x: Array, reach: Array | float = np.inf, fixed: float = 0.0) -> Array:
    """Return the magnitude of x or the typical one, and at most the width of the bounds.

    Until that is measured it is the start's, or 1 for a start at 0. reach is the move over which the cost
    changes by its own size. If it is shorter, it replaces the typical magnitude. A variable that its bounds
    fix has the scale `fixed`.
    """
    first, widths = problem.magnitudes(problem.x0), problem.upper - problem.lower
    first = np.where(np.isnan(problem.typical), first, problem.typical)
    first = np.minimum(np.where(first, first, 1.0), widths)
    least = np.fmin(first, np.maximum(reach, _LEAST * first))
    return np.where(widths, np.clip(problem.magnitudes(x), least, widths), fixed)


def sizes(problem: Problem, x: Array) -> Array:
    """Return the largest of the scale and its guesses, to judge what is far: a valley can outrun a scale."""
    return np.maximum(np.maximum(scales(problem, x), np.abs(x)), 1.0)
