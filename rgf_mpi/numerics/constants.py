"""The constants that steer the termination test and its parts."""

import numpy as np

ROUNDING = float(np.finfo(np.float64).eps)
# Stands in for 0 as a divisor. Its square and its inverse's are still floats.
TINY = 1e-150
# A difference of two noisy values exceeds this many standard deviations about once in 100,000 times.
SIGNIFICANT = 6.0
# Up to this many variables a metric is a matrix, and a lower bound is affordable. Both cost m².
DENSE_LIMIT = 100

# Errors are shares of the decrease since the start. Without tol, the test tries to prove the first of these,
# and accepts the second; or the third, where the cost's own noise or digits allow no better.
DEFAULT_GOAL, DEFAULT_TOL, NOISY_TOL = 1e-9, 1e-6, 1e-3
# An error under this share of |F|, or a distance under this share of |x|, is of the size of rounding.
PRECISION = 1e-10
# Probes rise by at least this many times the noise, so that their differences have two digits.
CLEAR_OF_NOISE = 300.0
# The decrease that tol refers to is read at this share of the way back to the start: see retrace.
NEAR = 0.03

# A probe is at most this many times as far out as the last one in its direction.
GROWTH = 8.0
# A poll accepts a rise within these multiples of its level. The range is wide, since each try costs a round.
LEAST_RISE, MOST_RISE = 0.3, 10.0
# A poll shortens a probe this often at the most: at a jump or a hidden constraint no length is right.
MOST_SHORTENINGS = 8
# A direction is flat if nothing changes within this many times the size of x: the least and the most.
# In between, it is the distance at which the rounding of x would hide the level.
REACH = (1e3, 1e8)
# A variable that has moved by this many times its size is falling without end.
DIVERGED = 1e18

# A quadratic model may miss fresh values by this share of the level. A cone misses them by a quarter.
MISFIT = 0.04
# How often a model may correct the metric and be fitted again. Each pass gains a factor of 1,000 in
# curvature.
MODEL_PASSES = 4
# After a misfit, the next model is fitted at this share of the level.
ZOOM = 1e-2
# The most gradients that are averaged against noise. The error falls only as 1 / their number.
MOST_AVERAGED = 60

# The trust region of the cutting planes, in radii of the last Dikin ellipsoid: wide enough not to bias the
# centre.
TRUST = 4.0
# A cut's difference step, in radii of that ellipsoid. Short steps seldom straddle a kink; noise needs long
# ones.
CUT_STEPS = (1e-5, 0.3)
# A point must be this many difference steps from a kink for a cut there to be unlikely to straddle one.
CLEARANCE = 40.0
# The first cuts are taken where the cost has risen by this many times the noise, which leaves them three
# digits.
SHARP = 1e7
# A failure marks a hidden constraint only if this many points beyond it fail too. So does a jump in the cost
# of this many times the gap, such as a constant penalty makes.
WITNESSES, JUMP = 10, 30.0
# The cuts' errors may explain this share of their slopes in any direction: five standard deviations.
DOUBT = 0.2
# Cuts kept, and cuts without progress before giving up, for each variable. It takes m + 1 to enclose a point.
CUTS_KEPT, PATIENCE = 5, 4
