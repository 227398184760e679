"""The Gauss-Newton solver against SciPy and published minima, with all terms in one process."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import least_squares, minimize
from terms import drive, gate_of, problem_of

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.sets import Ball
from rgf_mpi.core.status import Status
from rgf_mpi.core.stored import pack, unpack
from rgf_mpi.solvers.gauss_newton.model import Interpolation
from rgf_mpi.solvers.gauss_newton.solver import GaussNewton
from rgf_mpi.solvers.residuals import Residuals

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-1.2 * T) + 0.5 + 0.02 * np.random.default_rng(1).normal(size=40)
X0 = np.array([1.0, 0.3, 0.0])


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


def reference(**bounds):
    return least_squares(decay, X0, xtol=1e-15, ftol=1e-15, gtol=1e-15, **bounds).x


def parts(cost, x0, avoids=False, **limits):
    """The solver, and two terms of unequal lengths."""
    problem = problem_of(x0, **limits)
    gates = [gate_of(lambda x, rows=rows: cost(x)[rows], avoids=avoids) for rows in np.s_[:1, 1:]]
    return GaussNewton(problem), [Residuals(gate, problem) for gate in gates]


def fit(cost, x0=X0, **options):
    solver, summands = parts(cost, x0, **options)
    termination = drive(solver, summands)
    return solver.x, termination, summands[0].term.count


def test_the_weights_are_exact_for_a_quadratic_with_enough_points():
    rng = np.random.default_rng(0)
    points, gradient, hessian = 1e-3 * rng.normal(size=(9, 3)), rng.normal(size=3), rng.normal(size=(3, 3))
    weights = Interpolation(points, 1e-16).weights
    values = points @ gradient + np.vecdot(points @ hessian, points)
    np.testing.assert_allclose(weights[:3] @ values, gradient, atol=1e-6)
    np.testing.assert_allclose(weights[3:] @ points, 0, atol=1e-9)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-12, 1e9, 1e-6]])
@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_a_fit_in_any_units(units, scale):
    x, termination, evaluations = fit(lambda x: scale * decay(x / units), X0 * units)
    assert termination.status == Status.CONVERGED
    np.testing.assert_allclose(x / units, reference(), rtol=1e-5)
    assert evaluations < 80


def test_a_loose_tol_stops_sooner():
    x, termination, evaluations = fit(decay, tol=1e-2)
    least, start = (np.sum(decay(one) ** 2) for one in (reference(), X0))
    assert termination.status == Status.CONVERGED
    assert np.sum(decay(x) ** 2) - least < 1e-2 * (start - least)
    assert evaluations < fit(decay)[2]


def test_residuals_that_vanish():
    x, termination, evaluations = fit(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1])
    assert termination.status == Status.CONVERGED
    np.testing.assert_allclose(x, 1, rtol=1e-8)
    assert evaluations < 60


@pytest.mark.parametrize(("lower", "upper"), [([0, 0, 0], [2, 1, 1]), ([0, 0.3, -1], [9, 0.3, 1])])
def test_bounds_hold_at_every_point(lower, upper):
    def guarded(x):
        assert (np.clip(x, lower, upper) == x).all()
        return decay(x)

    x, termination, evaluations = fit(guarded, lower=lower, upper=upper)
    assert termination.status == Status.CONVERGED
    np.testing.assert_allclose(x, reference(bounds=(lower, np.add(upper, 1e-12))), atol=1e-6)
    assert evaluations < 80


def test_a_projection():
    inside = {"type": "ineq", "fun": lambda x: 4 - x @ x}
    best = minimize(lambda x: np.sum(decay(x) ** 2), X0, constraints=inside, tol=1e-13).x
    x, termination, _ = fit(decay, project=Ball(2.0))
    assert termination.status == Status.CONVERGED
    np.testing.assert_allclose(x, best, atol=1e-4)


@pytest.mark.parametrize("spoil", ["noise", "digits"])
def test_inexact_residuals(spoil):
    rng = np.random.default_rng(0)

    def spoiled(x):
        return decay(x) + 1e-4 * rng.normal(size=40) if spoil == "noise" else np.round(decay(x), 5)

    x, termination, _ = fit(spoiled)
    assert termination.status == Status.CONVERGED
    # A fifth of the standard errors.
    np.testing.assert_allclose(x, reference(), atol=2e-3)


@pytest.mark.parametrize("where", ["at random", "in a region", "at the start"])
def test_failures_are_avoided(where):
    rng = np.random.default_rng(0)

    def failing(x):
        fails = {"at random": rng.random() < 0.1, "in a region": x[1] > 1.3, "at the start": x[0] <= 1}
        return decay(x) + (np.nan if fails[where] else 0)

    np.testing.assert_allclose(fit(failing, avoids=True)[0], reference(), rtol=1e-4)


def test_a_cost_that_never_works():
    with pytest.raises(AgentError, match=r"never worked|all around it"):
        fit(lambda x: np.full(3, np.nan), avoids=True)


def test_a_variable_without_an_effect_is_named():
    x, termination, _ = fit(lambda x: decay(x[:3]), [*X0, 1.0], names=("a", "b", "c", "unused"))
    np.testing.assert_allclose(x[:3], reference(), rtol=1e-5)
    assert "unused" in termination.message


def test_residuals_with_a_kink():
    x, _, _ = fit(lambda x: np.array([1 + abs(x[0] - x[1]), x[0] - 1, x[1] - 2]), [0.0, 3.0], tol=1e-4)
    np.testing.assert_allclose(x, 1.5, atol=0.03)


@pytest.mark.parametrize("rounds", [1, 12, 31])
def test_a_restored_run_has_the_same_bits(rounds):
    solver, summands = parts(decay, X0)
    drive(solver, summands, rounds)
    new_solver, new_summands = parts(decay, X0)
    for old, new in zip([solver, *summands], [new_solver, *new_summands], strict=True):
        new.restore(unpack(pack(old.state(), "state")))
    assert drive(new_solver, new_summands) == drive(solver, summands)
    np.testing.assert_array_equal(new_solver.x, solver.x)


@pytest.mark.slow
@pytest.mark.usefixtures("real_data")
def test_nists_regressions(published):
    def solve(problem, residuals, budget, *_):
        solver, summand = GaussNewton(public := problem_of(problem.x0)), Residuals(gate_of(residuals), public)
        drive(solver, [summand], budget)
        return {"x": solver.x}

    runs = [published.run(solve, problem) for problem in published.problems("nist")]
    assert sum(run["solved"] for run in runs) >= 52
    assert np.median([run["used"] for run in runs]) <= 75


@pytest.mark.parametrize("share", [0.8, 0.7, 0.5])
def test_logarithms_whose_product_is_not_determined_stay_near_their_start(share):
    hours = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])
    measured = np.array([1.65, 1.88, 2.71, 2.33, 1.59, 1.08, 0.29])

    def residuals(x):
        absorption, volume, clearance, share = np.exp(x)
        rates = np.array([[-absorption, 0], [absorption / volume, -clearance / volume]])
        states = odeint(lambda state, t: rates @ state, [100 * share, 0], hours, rtol=1e-10, atol=1e-12)
        return np.log(states[1:, 1] / measured)

    x, end, evaluations = fit(residuals, np.log([2, 15, 2, share]), logs=(0, 1, 2, 3))
    best = least_squares(lambda x: residuals(np.append(x, 0)), np.log([2, 15, 2]), diff_step=1e-5).x
    assert (end.status, "fails" in end.message) == (Status.CONVERGED, False)
    assert [x[0], *(x[1:3] - x[3])] == pytest.approx(best, abs=1e-3)
    assert np.abs(x).max() < 20
    assert evaluations < 400


@pytest.mark.parametrize("guess", [[-1e9, -1e5], [-1e3, 0.0], [5.0, 3.0]])
def test_a_guess_that_is_worse_than_the_start_does_not_mislead(guess):
    origin, times = np.array([2.46e7, 6e5]), np.linspace(-1, 1, 40)

    def growth(x):
        return np.exp(x[0] - origin[0] + (x[1] - origin[1]) * times) - np.exp(0.5 + 1.2 * times)

    x, termination, _ = fit(growth, origin, guess=origin + guess, tol=1e-6)
    assert termination.status == Status.CONVERGED
    assert x - origin == pytest.approx([0.5, 1.2], abs=1e-2)
