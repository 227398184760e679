"""Every number that steers the constrained solver, with its reason."""

EPSILON = 2.0**-52
# What rounding may leave of a sum of a few numbers, relative to them.
ROUNDING = 10 * EPSILON

# Difference steps, relative to a variable's length. The first is for forward differences and the second for
# central ones, each near the best for exact values. The others are tried in turn when noise defeats those.
DIFFERENCE_STEPS = (3e-8, 3e-5, 1e-3, 3e-2)
# Noise is measured over this step, where curvature leaves less than the second number of a function's size.
NOISE_STEP, LEAST_NOISE = 1e-7, 1e-13
# One sample may understate it by this factor. A function near 0 may overstate it, so it has a limit.
NOISE_MARGIN, MOST_NOISE = 10.0, 1e-5
# How far the curvature may shorten or lengthen a difference step. It may itself be mostly noise.
STEP_RANGE = (1e-3, 1e2)
# A variable's length is at most this many times the move whose curvature alone doubles the cost,
CURVED = 3.0
# but no less than this part of its start, since the cost may be near 0.
SHORTEST = 1e-6
# SR1 is unsafe where its denominator is relatively this small (Nocedal and Wright, 6.26).
SR1_SKIP = 1e-3

# A constraint holds if its violation is under both this, in the user's units, and this part of its size;
FEASIBLE, FEASIBLE_PART = 1e-8, 1e-9
# or is under this part of the numbers that it is made of.
FEASIBLE_ROUNDING = 1e-13

# The trust region's first and largest radius, in lengths of the variables, and its factors of change.
FIRST_RADIUS, LARGEST_RADIUS, GROW, SHRINK = 1.0, 10.0, 4.0, 0.3
# A smooth function is near its model over this radius, so failing there means a kink or noise.
SMALLEST_RADIUS = 1e-6
# A last step that is shorter than this, in lengths, is within the error of the differences.
SHORTEST_STEP = 1e-11
# Of the predicted decrease: what a step needs to be accepted, and to widen the trust region.
ACCEPTED, GOOD = 0.05, 0.5
# The penalty stays this far above the multipliers, which makes it exact.
PENALTY_MARGIN = 10.0
# It rises by this factor while a step removes less than this part of the violation that it might,
PENALTY_RISE, PROGRESS = 100.0, 0.1
# up to this multiple of the cost's size, at which the cost no longer counts.
LARGEST_PENALTY = 1e10
# A violation is at its least when the model cannot remove this part of it.
LEAST_VIOLATION = 1e-8
# How far, in lengths, to look for a smaller violation before the constraints are called infeasible;
# and by what part it must be smaller, to be more than noise.
ESCAPE, ESCAPED = 0.1, 1e-4
# Of the error that the termination test is to prove: the predicted decrease at which it is called.
# Gauss-Newton's last steps gain only a digit each, so it stops at the second.
BEFORE_TEST, BEFORE_TEST_OF_A_FIT = 1e-3, 0.1
# The two steps, in lengths, over which a smooth function's gradient is told from a kink's.
SMOOTH_STEPS = (1e-2, 1e-4)

# Bounds are rows like the others in the QP, with a weight that no other force can reach.
BOUND_WEIGHT = 1e8
# These keep the Newton equations solvable. They do not move the solution (Friedlander and Orban, 2012).
PRIMAL_REGULARISATION, DUAL_REGULARISATION = 1e-14, 1e-10
# A step leaves this part of each slack and multiplier.
TO_BOUNDARY = 1e-3
# The QP is solved when this part of its first residual is left, and its duality gap is this small.
QP_RESIDUAL, QP_GAP = 1e-12, 1e-15
# Mehrotra's method takes 10 to 20 iterations.
QP_ITERATIONS = 60
# A sum of this power stands in for a largest value, which no sum gives.
NORM = 8
# Curvature below this part of the cost's size is taken for none.
FLAT = 1e-8
# A local variable this near its bound, in lengths, is on it.
ON_BOUND = 1e-7
# How often the termination test may find a better point before the run has stalled.
FAILED_TESTS = 6
# A projection's curvature is measured this far outside its set, in scales.
OUTSIDE = 1e-3
