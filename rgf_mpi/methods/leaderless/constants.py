"""Every number that steers the leaderless iteration. Lengths are in units of the metric's axes."""

# The first axes, as a share of each variable's size. A round number would pass for a cost of few digits.
FIRST_AXES = 0.0523
# The first rounds only rescale the axes: so many at most, each by up to this factor, until all stay within
# the last.
CALIBRATIONS, MOST_RESCALING, CALIBRATED = 7, 20.0, 5.0

# A step's length. The probes' is 1, so they smooth a kink on nearly the scale of the step.
STEP = 4.0
# No step is longer than this many of Newton's: the axes shrink to fit.
OVERSHOOT = 30.0
# The metric contracts across a zigzag, as in Shor's r-algorithm.
CONTRACTION = 0.15
# It grows with the cosine between successive gradients, and also with its square on a straight run that
# lowers the cost. Without that condition, a cycle of three steps could grow for ever.
GROWTH, STRAIGHT_GROWTH = 0.4, 0.3
# An axis that curves more than the median shrinks by this power of the ratio, whose logarithm is limited.
# This share of the slope counts as curvature, since between kinks there is none.
EQUILIBRATION, MOST_LOG_RATIO, LEAST_CURVATURE = 0.25, 2.0, 0.03
# After a failure, or a rise that exceeds what convexity allows by this many slopes, the agents retreat to
# their best point, and the metric shrinks by the second number.
SETBACK, RETREAT = 5.0, 3.0
# At a constraint, how often the step is scaled to get its usual length, and projected to learn the set.
LENGTH_TRIES, PROJECTIONS = 4, 10
# Without noise, a probe leaves a projection's set by at most this share of its own size.
STRAY = 1e-3
# The steps that limited-memory BFGS keeps, where there are too many variables for a matrix.
MEMORY = 20

# So many standard deviations tell a difference from noise, and probes rise by the second number of them.
SIGNIFICANT, CLEAR = 3.0, 13.0
# Where they rise by less than this multiple of that, it is noise that sets their length.
NOISY = 9.0
# An agent averages its noise over so many rounds.
NOISE_MEMORY = 16
# After k rounds in which noise has drowned the gradient, a new one has the weight 1 / (1 + AVERAGING · k).
# Probes then rise less, by this power of that weight, which takes away the bias of long differences.
AVERAGING, NARROWING = 0.4, 0.25
# A rise above this many times the last round's, or an overflow, counts as that, lest it swamp the trackers.
SATURATION = 1e10
# The rounding of such rises stays in the trackers, so a gain must exceed this share of the last slope.
RESOLUTION = 1e-3

# The trackers have settled when they differ by this share of the slope.
SETTLED = 0.3
# Rounding and noise under this share of it are ignored.
NEGLIGIBLE = 1e-2
# A round goes on without that after this many time constants of the graph, which is beyond all rounding.
LONGEST_MIXING = 100.0
# A usual round takes this many, and a usual run so many rounds. A graph is slow where a round takes more
# steps than the last number.
USUAL_MIXING, USUAL_ROUNDS, SLOW_ROUND = 5.0, 50, 300

# The error to aim at, as a share of the decrease so far: before a handover, and alone without tol. The
# agents rest when their steps promise the last share of that.
MODERATE, FULL_ACCURACY, AHEAD = 1e-6, 1e-28, 0.03
# What earlier steps have promised fades by this factor a round.
FADING = 0.3
# They have stopped gaining after this many rounds without a gain, and as many more for each of the first
# few variables as the second number says. Alone they wait longer by the third.
PATIENCE, PATIENCE_A_VARIABLE, PATIENCE_ALONE = 16, 2, 4
# Fewer rounds than this would only take budget away from the solver.
FEWEST_ROUNDS = 3
# An agent doubles the penalty of a constraint at most so often: then the constraints may not meet.
MOST_DOUBLINGS = 30
