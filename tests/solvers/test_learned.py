"""What a solver has learned makes a refit cheap, and is no evidence."""

import numpy as np
import pytest
from scipy.optimize import minimize
from terms import drive, gate_of, problem_of

from rgf_mpi.core.status import Status
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.descent import Descent
from rgf_mpi.solvers.gauss_newton.solver import GaussNewton
from rgf_mpi.solvers.residuals import Residuals


def fit(cost, start, returns="value", **more):
    """From a point, or from an earlier solver."""
    x0, learned = (start, {}) if isinstance(start, np.ndarray) else (start.x, start.learned())
    x0 = np.clip(x0, more.get("lower", -np.inf), more.get("upper", np.inf))
    problem, gate = problem_of(x0, learned=learned, **more), gate_of(cost, returns)
    solver, summand = (Descent, Summand) if returns == "value" else (GaussNewton, Residuals)
    solver = solver(problem)
    return solver, drive(solver, [summand(gate, problem)]).status, gate.count


def logistic(dim, count):
    rng = np.random.default_rng(dim)
    features = rng.normal(size=(1000, dim))
    signs = np.sign(features.sum(axis=1) / dim**0.5 + rng.logistic(size=1000))
    return lambda x: np.logaddexp(0, -signs * (features @ x))[:count].sum()


@pytest.mark.parametrize("dim", [8, 20])
def test_a_refit_of_a_likelihood_takes_at_most_half(dim):
    earlier, cost = fit(logistic(dim, 990), np.zeros(dim))[0], logistic(dim, 1000)
    solver, status, evaluations = fit(cost, earlier)
    assert status == Status.CONVERGED
    assert solver.value < minimize(cost, earlier.x, tol=1e-10).fun + 1e-10
    assert evaluations <= fit(cost, np.zeros(dim))[2] / 2


def test_a_refit_of_residuals_takes_fewer():
    rng = np.random.default_rng(0)
    features, noise = rng.normal(size=(600, 8)), rng.normal(0, 0.2, 600)

    def residuals(x):
        return np.exp(features @ x / 6) - np.exp(features.sum(axis=1) / 6) - noise

    earlier = fit(lambda x: residuals(x)[:590], np.zeros(8), "residuals")[0]
    warm, cold = (fit(residuals, start, "residuals") for start in (earlier, np.zeros(8)))
    assert warm[1] == Status.CONVERGED
    assert warm[0].x == pytest.approx(cold[0].x, abs=1e-5)
    assert warm[2] < cold[2]


def test_a_new_valley_between_the_old_axes_is_not_taken_for_the_minimum():
    dim = 40
    earlier = Descent(problem_of(np.ones(dim)))
    earlier.learned = lambda: {"axes": np.eye(dim)}

    def valley(x):
        return 1 + np.sum((x - x.mean()) ** 2) / 2 + 1e-10 * (x.mean() - 300) ** 2

    solver, status, _ = fit(valley, earlier)
    assert status != Status.CONVERGED or solver.value < 1 + 1e-9


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_a_cost_in_other_units(factor):
    earlier, cost = fit(logistic(5, 900), np.zeros(5))[0], logistic(5, 1000)
    solver, status, _ = fit(lambda x: factor * cost(x), earlier)
    assert status == Status.CONVERGED
    assert solver.x == pytest.approx(minimize(cost, earlier.x).x, abs=1e-5)


@pytest.mark.parametrize("returns", ["value", "residuals"])
def test_a_variable_is_fixed_and_then_freed(returns):
    def cost(x):
        residuals = np.array([x[0] - 1, x[1] - x[0], x[2] - x[1], 1.0])
        return residuals @ residuals if returns == "value" else residuals

    free = fit(cost, np.zeros(3), returns)[0]
    fixed, status, _ = fit(cost, free, returns, lower=[-9, -9, 4], upper=[9, 9, 4])
    assert (status, fixed.x) == (Status.CONVERGED, pytest.approx([2, 3, 4], abs=1e-5))
    freed, status, _ = fit(cost, fixed, returns)
    assert (status, freed.x) == (Status.CONVERGED, pytest.approx([1, 1, 1], abs=1e-5))
