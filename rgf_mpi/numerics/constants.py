"""The constants that the solvers and the termination test share."""

import numpy as np

ROUNDING = float(np.finfo(np.float64).eps)
# Stands in for 0 as a divisor. Its square and its inverse's are still floats.
TINY = 1e-150
# A difference of two noisy values exceeds this many standard deviations about once in 100,000 times.
SIGNIFICANT = 6.0
# An order of magnitude. Quantities within this factor are alike, and beyond it the smaller is negligible.
ORDER = 10.0
# A probe is at most this many times as far out as the last one in its direction.
GROWTH = 8.0
# A variable is far out at this many times its size, and falls without end at the second.
FAR, DIVERGED = 1e3, 1e18
# Up to this many variables a metric is a matrix, and a lower bound is affordable. Both cost m².
DENSE_LIMIT = 100

# Errors are shares of the decrease since the start. Without tol, the test tries to prove the first of these,
# and accepts the second; or the third, where the cost's own noise or digits allow no better.
DEFAULT_GOAL, DEFAULT_TOL, NOISY_TOL = 1e-9, 1e-6, 1e-3
# An error under this share of |F|, or a distance under this share of |x|, is of the size of rounding.
PRECISION = 1e-10
# Probes rise by at least this many times the noise, so that their differences have two digits.
CLEAR_OF_NOISE = 300.0
# A point must be this many difference steps from a kink for a gradient there to be unlikely to straddle one.
CLEARANCE = 40.0

# Limits on loops: that refine a usable answer; that may never succeed; and that converge by themselves.
REFINEMENTS, MOST_TRIES, MOST_ITERATIONS = 3, 10, 30
