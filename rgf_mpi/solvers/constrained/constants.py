"""Every number that steers the constrained solver, with its reason. Lengths are in the variables' scales."""

# Differences are forward at level 0. At each further level they are central, and longer than at the last.
LEVELS = 4
# How far the curvature may change the error that a difference step is made for. It may itself be noise.
STEP_RANGE = (1e-6, 1e4)
# Noise is at most this part of a function's magnitude. A value that is smaller is near 0 by chance.
MOST_NOISE = 1e-5
# A variable's scale lies between this part of the move that changes the cost by its own size, and all of it.
SHORTEST = 1e-2
# It changes by at most the first factor at a time. After the second, noise and curvature are measured again.
RESCALING, RECALIBRATION = 1e4, 1e2
# SR1 is unsafe where its denominator is relatively this small (Nocedal and Wright, 6.26).
SR1_SKIP = 1e-3
# A projection's curvature is measured this far outside its set.
OUTSIDE = 1e-3

# A constraint holds if its violation is under both this, in the user's units, and this part of its size;
FEASIBLE, FEASIBLE_PART = 1e-8, 1e-9
# or is under this part of the numbers that it is made of.
FEASIBLE_ROUNDING = 1e-13

# Of the predicted reduction: what a step needs to widen the trust region.
GOOD = 0.5
# Its first radius, and the factors by which that changes.
FIRST_RADIUS, GROW, SHRINK = 3.0, 4.0, 0.3
# A smooth function is near its model over this radius, so failing there means a kink or noise.
SMALLEST_RADIUS = 1e-6
# The penalty stays this far above the multipliers, which makes it exact.
PENALTY_MARGIN = 10.0
# A multiplier above this part of the penalty belongs to a constraint that the step leaves violated.
UNMET = 0.5
# The penalty then rises, unless the step removes this part of the violation that it might,
PROGRESS = 0.1
# up to this multiple of the cost's size, at which the cost no longer counts.
LARGEST_PENALTY = 1e10
# A violation is at its least when the model cannot remove this part of it.
LEAST_VIOLATION = 1e-8
# A rejected step that is shorter than this is searched for a kink.
SHORT_STEP = 0.1
# Within the bounds, a lower bound on the cost holds over so many scales; and one on the violation.
COST_EXTENT, VIOLATION_EXTENT = 1e2, 1e12

# Bounds are rows like the others in the QP, with a weight that no other force can reach.
BOUND_WEIGHT = 1e8
# This keeps the multipliers of redundant constraints finite, and the steps along flat directions
# (Friedlander and Orban, 2012).
REGULARISATION = 1e-10
# The QP is solved at this duality gap. Mehrotra's method takes 10 to 20 iterations.
QP_GAP, QP_ITERATIONS = 1e-15, 60
# Or at this part of its reduction. On cuts, a point well inside the level set is better than the lowest.
QP_ACCURACY, CUTS_ACCURACY = 1e-3, 1.0
# A sum of this power stands in for a largest value, which no sum gives.
NORM = 8

# The termination test is called when the predicted reduction is under this part of its goal.
BEFORE_TEST = 1e-3
# A smooth function is told from a kinked one over this step, and over its square.
SMOOTH_STEP = 1e-2
# Curvature below this part of the cost's size is taken for none.
FLAT = 1e-8
# A local variable this near its bound is on it.
ON_BOUND = 1e-7
