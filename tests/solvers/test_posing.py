"""The status and the answer do not depend on how a problem is posed. All terms are in one process."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from terms import drive, gate_of, problem_of

from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.descent import Descent
from rgf_mpi.solvers.gauss_newton.solver import GaussNewton
from rgf_mpi.solvers.residuals import Residuals

both = pytest.mark.parametrize("returns", ["value", "residuals"])


def solve(costs, x0, returns="value", **limits):
    problem = problem_of(x0, **limits)
    solver, summand = (Descent, Summand) if returns == "value" else (GaussNewton, Residuals)
    solver, summands = solver(problem), [summand(gate_of(cost, returns), problem) for cost in costs]
    end = drive(solver, summands)
    return SimpleNamespace(x=solver.x, status=end.status, message=end.message, count=summands[0].term.count)


def fit(residuals, x0, returns, **limits):
    cost = residuals if returns == "residuals" else lambda x: np.sum(residuals(x) ** 2)
    return solve([cost], x0, returns, **limits)


@both
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 40), marks=pytest.mark.slow)], ids=str)
def test_no_posing_changes_the_status_or_the_answer(generated, seeds, returns):
    for seed in seeds:
        for posings in (*([one] for one in generated.POSINGS), generated.POSINGS[:3], generated.POSINGS):
            problem = generated.posed(seed, returns, posings)
            lower = [-np.inf if low is None else low for low, _ in problem.options["bounds"]]
            result = solve(problem.costs, problem.x0, returns, lower=lower, tol=problem.options["tol"])
            verdict = generated.judge(problem, result.x, result.status == "converged")
            assert "solved and said so" in verdict, (problem.name, result.message)
            assert "not unique" not in result.message, problem.name


@both
@pytest.mark.parametrize("day", [6e2, 6e4, 2.46e6, 1.7e9])
def test_a_peak_is_fitted_wherever_the_clock_starts(returns, day):
    t = np.linspace(-0.5, 0.5, 33)
    y = 2 * np.exp(-(((t - 0.05) / 0.1) ** 2)) + 0.05 * np.random.default_rng(0).normal(size=len(t))
    near, far = (
        fit(lambda x, d=d: x[1] * np.exp(-(((d + t - x[0]) / x[2]) ** 2)) - y, [d, 1, 0.13], returns)
        for d in (1, day)
    )
    assert near.status == far.status == "converged"
    np.testing.assert_allclose(far.x - [day, 0, 0], near.x - [1, 0, 0], atol=1e-4)
    assert far.count < 3 * near.count


@both
def test_a_variable_that_has_no_effect_at_first_gets_its_scale_later(returns):
    t = np.linspace(0, 8, 20)
    result = fit(lambda x: x[0] * np.exp(-(x[1] - 1e9) * t) - 3 * np.exp(-0.7 * t), [0, 1e9 + 0.5], returns)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x - [0, 1e9], [3, 0.7], atol=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: np.sum((x - [2, -1]) ** 2) + 1e3 * abs(x.sum() - 0.5),
        lambda x: float(np.float32(1 + np.sum((x - [2.1, -1.3]) ** 2))),
    ],
    ids=["a steep kink", "single precision"],
)
def test_a_run_from_its_own_answer_converges_again(cost):
    first = solve([cost], [0.3, 0.4], tol=1e-4)
    again = solve([cost], first.x, tol=1e-4)
    assert first.status == again.status == "converged"
    assert cost(again.x) <= cost(first.x)


@both
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("seed", range(2))
def test_collinear_columns_leave_x_near_the_start(returns, tol, seed):
    rng = np.random.default_rng(seed)
    wages, interest = rng.uniform(2e4, 6e4, 30).round(), rng.uniform(0, 3e3, 30).round()
    a, y = np.c_[wages, interest, wages + interest], 0.6 * wages + 0.1 * interest + 500 * rng.normal(size=30)
    result = fit(lambda x: a @ x - y, np.zeros(3), returns, tol=tol)
    least = np.linalg.lstsq(a[:, :2], y)[1][0]
    assert result.status == "converged"
    assert "x is not unique" in result.message
    assert np.abs(result.x).max() < 10
    claimed = float(re.search(r"within (\S+) of", result.message)[1])
    assert np.sum((a @ result.x - y) ** 2) - least < 2 * claimed + 1e-12 * least


@pytest.mark.parametrize(("misfit", "claim"), [(1.0, "of a local minimum"), (0.0, "of its minimum")])
def test_a_fit_claims_the_lowest_minimum_only_if_its_residuals_vanish(misfit, claim):
    result = fit(lambda x: np.array([x[0] - 1, x[0] - 1 - misfit]), [3.0], "residuals")
    assert claim in result.message
