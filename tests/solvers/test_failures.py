"""Where a term fails, no total may be left to show another agent's own summand."""

import sys
import zlib
from contextlib import suppress

import numpy as np
import pytest
from jobs import ROOT
from scipy.optimize import NonlinearConstraint
from terms import gate_of, problem_of

from rgf_mpi.core.errors import AgentError
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.descent import Descent
from rgf_mpi.solvers.gauss_newton.solver import GaussNewton
from rgf_mpi.solvers.residuals import Residuals

sys.path.insert(0, str(ROOT / "benchmarks"))
from constrained_problems import Problem
from constraints import in_one_process, solver_and_summands

START = np.array([0.3, -0.2])


def residuals(seed, share):
    """They fail at that share of all points but the start, and always at the same ones."""
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(5, 3)), rng.normal(size=5)

    def function(x, u=(0.1,)):
        z = np.append(x, u)
        fails = zlib.crc32(z.tobytes(), seed) < share * 2**32 and list(z) != [*START, 0.1]
        return np.sinh(matrix @ z / 2) - target + (np.nan if fails else 0)

    return function


def squared(function):
    return lambda *variables: np.sum(function(*variables) ** 2)


def descent(functions):
    problem = problem_of(START)
    return Descent(problem), [Summand(gate_of(squared(one), "value", True), problem) for one in functions]


def gauss_newton(functions):
    problem = problem_of(START)
    return GaussNewton(problem), [Residuals(gate_of(one, avoids=True), problem) for one in functions]


def constrained(functions, fit=False, **more):
    agents = [{"cost": one, "returns": "residuals"} if fit else {"cost": squared(one)} for one in functions]
    return solver_and_summands(
        Problem("", START, [{**one, **more} for one in agents], None), 300, avoids=True
    )


def bowl(x):
    return 1 + np.cosh(x).sum()


def curved(*variables):
    return np.sum(np.exp(np.concatenate(variables)))


SOLVERS = {
    "descent": descent,
    "residuals": gauss_newton,
    # On the edge of a constraint, rounding may leave one twin a violation of 0. These have no edge in reach.
    "constraints": lambda functions: constrained(functions, constraints=NonlinearConstraint(curved, 0, 1e3)),
    "infeasible": lambda functions: constrained(functions, constraints=NonlinearConstraint(bowl, -np.inf, 0)),
    "local": lambda functions: constrained(functions, local=[0.1]),
    "local residuals": lambda functions: constrained(functions, fit=True, local=[0.1]),
    "coupling": lambda functions: constrained(
        functions, local=[0.1], coupling=NonlinearConstraint(curved, 0, 5.5)
    ),
}


def exchange(solver, summands, rounds):
    """Give all agents' summands of each total, until the run ends."""
    with np.errstate(all="ignore"), suppress(AgentError):
        while (rounds := rounds - 1) and isinstance(request := solver.ask(), Request):
            yield (replies := [one.reply(request) for one in summands])
            solver.tell(sum(replies))


# With seed 16, a secant lies within the error of a shortened difference.
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3, 4, 5, 16))]
)
@pytest.mark.parametrize("share", [0.5, 0.85, 1.0])
@pytest.mark.parametrize("name", SOLVERS)
def test_no_total_is_the_summand_of_the_agent_that_has_not_failed(name, share, seed):
    """The agents are twins but for the failures, so nothing else makes only one of their summands 0."""
    solver, summands = SOLVERS[name]([residuals(seed, 0), residuals(seed, share)])
    working, failing = np.hstack(list(exchange(solver, summands, 600 if seed else 60)))
    assert np.isnan(failing).any() or share < 1
    assert not working[working + failing == working].any()


def test_a_constrained_run_gets_around_random_failures():
    ends = []
    for share in (0, 0.1):
        solver, summands = SOLVERS["coupling"]([residuals(0, 0), residuals(0, share)])
        assert list(exchange(solver, summands, 2000))
        ends.append(solver.x)
    assert solver.ask().status == "converged"
    assert ends[1] == pytest.approx(ends[0], abs=1e-6)


def test_a_step_to_a_point_without_derivatives_is_taken_back():
    """The first step ends near 2, and the cost fails all around its end."""
    near = []

    def cost(x):
        if abs(x[0] - 2) < 0.1:
            near.append(x[0])
            return np.nan if len(near) > 1 else (x[0] - 5) ** 2
        return (x[0] - 5) ** 2

    agent = {"cost": cost, "constraints": NonlinearConstraint(np.sum, 0, 4)}
    end, z, _ = in_one_process(Problem("", np.full(1, 0.5), [agent], 1), avoids=True)
    assert 0 < abs(near[1] - near[0]) < 1e-6
    assert (end.status, z) == ("converged", pytest.approx([4]))


def test_a_start_without_derivatives_ends_the_run_with_the_cause():
    solver, summands = SOLVERS["local"]([residuals(0, 0), residuals(0, 1.0)])
    assert list(exchange(solver, summands, 100))
    assert (solver.ask().status, list(solver.x)) == ("stalled", list(START))
    assert "the cost fails" in solver.ask().message
