"""How far a large move takes each variable, by the functions. The start's magnitude is only a first guess."""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.scaling import scales
from rgf_mpi.solvers.constrained import constants as c


class Steepness(NamedTuple):
    """For each variable: absolute first and second derivatives, which can be summed over the agents."""

    cost: Array
    # Of the functions, each weighted by its multiplier; and each in its own size.
    lagrangian: Array
    constraints: Array
    curvature: Array

    def part(self, variables: slice) -> "Steepness":
        return Steepness(*(one[variables] for one in self))


def first_guess(problem: Problem) -> Array:
    return scales(problem, problem.x0, fixed=1.0)


def rescaled(problem: Problem, z: Array, last: Array, steep: Steepness, cost: float, merit: float) -> Array:
    """The first guess or the way come, unless the functions change too little or too much over that.

    cost is the size of the global cost, and merit also has the violations at their prices. A variable
    that is not in the cost keeps its scale, unless the constraints hardly change over that.
    """

    def reach(change: float, slopes: Array) -> Array:
        return np.asarray(1 / (slopes / change + np.sqrt(steep.curvature / change)))

    least, most = reach(cost, steep.cost), reach(merit, steep.lagrangian)
    travelled = np.abs(z - problem.x0)
    by_constraints = np.maximum(
        np.nan_to_num(c.SHORTEST / steep.constraints, posinf=0), np.fmax(last, travelled)
    )
    guess = np.maximum(first_guess(problem), travelled)
    wanted = np.where(least < np.inf, np.maximum(guess, c.SHORTEST * least), by_constraints)
    wanted = np.where(most > 0, np.minimum(wanted, most), wanted)
    wanted = np.clip(wanted, last / c.RESCALING, last * c.RESCALING)
    return first_guess(problem._replace(typical=wanted))
