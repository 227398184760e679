"""A sum whose terms are all in this process, for solvers that need no MPI to be tested."""

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.failures import Failures


def problem_of(x0, lower=-np.inf, upper=np.inf, **more):
    x0 = np.array(x0, float)
    return Problem(x0, np.zeros_like(x0) + lower, np.zeros_like(x0) + upper, **more)


def gate_of(cost, returns="residuals", avoids=False):
    return Evaluator(cost, False, lambda: np.inf, Failures(avoids=avoids), returns=returns)


def adding(summands):
    return lambda request: sum(summand.reply(request) for summand in summands)


def drive(solver, summands, rounds=20_000):
    """Return the termination, or None if the rounds are used up."""
    for _ in range(rounds):
        if isinstance(request := solver.ask(), Termination):
            return request
        with np.errstate(all="ignore"):
            solver.tell(adding(summands)(request))
    return None
