"""A line search that needs values only."""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import GROWTH, MOST_ITERATIONS
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, value_at

# Goldstein's conditions (Nocedal and Wright, section 3.1): the decrease lies between these shares of what the
# slope predicts. A parabola's minimum has 1/2. For a convex cost the upper one implies the weak Wolfe
# condition, so a step crosses the nearest kink, which lets BFGS learn it (Lewis and Overton, 2013).
_SHARES = (0.25, 0.7)


def line_search(
    problem: Problem, x: Array, value: float, direction: Array, slope: float, noise: float
) -> Asking[tuple[Array, float, float]]:
    """Return the lowest point found, F there, and its multiple of the direction: 0 if none is lower."""
    best = x, value, 0.0
    length, short, long, since_lower = 1.0, 0.0, np.inf, 0
    for trial in range(MOST_ITERATIONS):
        point = problem.nearest(x + length * direction)
        if np.array_equal(point, best[0]) or not np.isfinite(point).all():
            break
        found = yield from value_at(point, tentative=True)
        is_lower = found < best[1]
        if is_lower:
            best = point, found, length
        since_lower += best[2] > 0 and np.isfinite(long)
        share = float(np.divide(found - value, length * slope))
        if _SHARES[0] <= share <= _SHARES[1] or since_lower > 2:
            break
        if share > _SHARES[1] and is_lower:
            short = length
        else:
            long = length
        # The minimum of the parabola through what is known.
        guess = length / (2 * (1 - share)) if share < 1 else np.inf
        if long == np.inf:
            length = min(guess, GROWTH * length)
        elif short:
            length = (short * long) ** 0.5
        else:
            # Backtracking speeds up, since on a steep wall the parabola is far too hopeful.
            guess = max(guess, length / GROWTH**2) if np.isfinite(found) else length / 2
            length = min(guess, length / 2**trial)
        if -slope * length < noise and long < np.inf:
            break
    return best
