"""The covariance against closed forms and NIST's certified values, with all terms in one process."""

import numpy as np
import pytest
from scipy.special import expit
from terms import adding, gate_of, problem_of

from rgf_mpi.core.sets import Ball
from rgf_mpi.numerics.requests import answered
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance import evaluations_to_reserve
from rgf_mpi.solvers.covariance.hessian import Hessian
from rgf_mpi.solvers.covariance.jacobian import Jacobian
from rgf_mpi.solvers.covariance.profile import ProfiledResiduals, ProfiledValues
from rgf_mpi.solvers.covariance.stencil import Defect, Stencil
from rgf_mpi.solvers.residuals import Residuals

RNG = np.random.default_rng(5)
# An intercept, a year, a tiny and a huge covariate: nearly collinear, and of very different sizes.
A = np.column_stack([np.ones(200), 2000 + 5 * RNG.normal(size=200), RNG.normal(size=(200, 2)) * [1e-6, 1e6]])
ETA = A @ [-400, 0.2, 1e6, 0.0]
Y, CLASSES = ETA + RNG.normal(size=200), 1.0 * (RNG.random(200) < expit(ETA))
both_kinds = pytest.mark.parametrize("returns", ["residuals", "losses"])


def linear(design):
    """A cost, its minimiser, and the covariance there."""
    x = np.linalg.lstsq(design / np.abs(design).max(axis=0), Y)[0] / np.abs(design).max(axis=0)
    variance = np.sum((design @ x - Y) ** 2) / (len(Y) - len(x))
    return (lambda x: design @ x - Y), x, variance * inverse_gram(design)


def logistic(design, classes=CLASSES):
    x = np.zeros(design.shape[1])
    for _ in range(30):
        p = expit(design @ x)
        covariance = inverse_gram(design * np.sqrt(p * (1 - p))[:, None])
        x += covariance @ design.T @ (classes - p)
    return (lambda x: np.logaddexp(0, (1 - 2 * classes) * (design @ x))), x, covariance


def inverse_gram(design):
    norms = np.linalg.norm(design, axis=0)
    root = np.linalg.pinv(design / norms) / norms[:, None]
    return root @ root.T


FITS = {"residuals": linear, "losses": logistic}


def spread_of(cost, x, returns, x0=None, **limits):
    """The rows are split between two terms."""
    problem = problem_of(0 * x if x0 is None else x0, **limits)
    gates = [gate_of(lambda x, i=i: cost(x)[i::2], returns) for i in range(2)]
    solver, summand = (Jacobian, Residuals) if returns == "residuals" else (Hessian, Summand)
    spread = answered(solver(Stencil(problem, x)).spread(), adding([summand(one, problem) for one in gates]))
    return spread.axes @ spread.axes.T, spread.defects, gates[0].count


def assert_close(found, exact, share=1e-3):
    errors = np.sqrt(exact.diagonal())
    np.testing.assert_allclose(found / errors / errors[:, None], exact / errors / errors[:, None], atol=share)


@both_kinds
def test_a_badly_scaled_and_correlated_fit(returns):
    cost, x, exact = FITS[returns](A)
    found, defects, evaluations = spread_of(cost, x, returns)
    assert not any(defects)
    assert_close(found, exact)
    assert evaluations <= evaluations_to_reserve(4, returns == "residuals")


@both_kinds
@pytest.mark.parametrize("spoil", ["noise", "digits"])
def test_an_inexact_cost(returns, spoil):
    cost, x, exact = FITS[returns](A - [0, 2000, 0, 0])
    rng = np.random.default_rng(0)

    def spoiled(x):
        return cost(x) + 1e-5 * rng.normal(size=200) if spoil == "noise" else np.round(cost(x), 5)

    found, defects, _ = spread_of(spoiled, x, returns)
    assert not any(defects)
    assert_close(found, exact, 0.02)


@both_kinds
@pytest.mark.parametrize("tie", ["sum", "product", "unused"])
def test_parameters_that_the_data_do_not_determine(returns, tie):
    cost, x, exact = FITS[returns](A - [0, 2000, 0, 0] if tie == "product" else A)
    joined = {"sum": lambda a, b: a + b - 1, "product": lambda a, b: a * b, "unused": lambda a, b: a}[tie]
    found, defects, _ = spread_of(
        lambda z: cost([z[0], joined(z[1], z[4]), *z[2:4]]), np.append(x, 1), returns
    )
    named = [4] if tie == "unused" else [1, 4]
    assert defects == [Defect.UNDETERMINED * (j in named) for j in range(5)]
    others = np.ix_([0, 2, 3], [0, 2, 3])
    assert_close(found[others], exact[others], 0.01)


@both_kinds
@pytest.mark.parametrize("short_of_it", [0, 1e-6])
def test_a_parameter_on_a_bound_is_held_there(returns, short_of_it):
    extra = RNG.normal(size=200) + (Y - ETA if returns == "residuals" else CLASSES)
    cost, _, _ = FITS[returns](np.column_stack([A, extra]))
    _, x, exact = FITS[returns](A)

    def guarded(x):
        assert x[4] <= 0
        return cost(x)

    found, defects, _ = spread_of(guarded, np.append(x, -short_of_it), returns, upper=[np.inf] * 4 + [0])
    assert defects == ["", "", "", "", Defect.ON_BOUND]
    assert_close(found[:4, :4], exact)


@both_kinds
def test_a_projection_matters_only_at_its_edge(returns):
    cost, x, exact = FITS[returns](A[:, :2] - [0, 2000])
    radius = np.linalg.norm(x)
    assert_close(spread_of(cost, x, returns, project=Ball(1.01 * radius))[0], exact)
    assert spread_of(cost, x / 2, returns, project=Ball(radius / 2))[1] == [Defect.ON_BOUND] * 2


@pytest.mark.parametrize("reached", [-12.0, -30.0, -1000.0])
@pytest.mark.parametrize("is_reference", [False, True])
def test_a_group_with_one_class_has_no_finite_estimate(reached, is_reference):
    rare = 1.0 * ((CLASSES == 0) & (np.arange(200) < 20))
    design = np.column_stack([A[:, 2], np.ones(200), 1 - rare if is_reference else rare])
    _, (slope, intercept), exact = logistic(design[rare == 0, :2], CLASSES[rare == 0])
    x = np.array([slope, intercept + reached, -reached] if is_reference else [slope, intercept, reached])
    found, defects, _ = spread_of(lambda x: np.logaddexp(0, (1 - 2 * CLASSES) * (design @ x)), x, "losses")
    assert defects == ["", Defect.INFINITE * is_reference, Defect.INFINITE]
    assert_close(found[:1, :1], exact[:1, :1], 0.01)


@pytest.mark.parametrize(
    ("second", "defect"),
    [
        (abs, Defect.UNDETERMINED),
        (np.cos, Defect.NOT_A_MINIMUM),
        (lambda v: np.nan if v else 0, Defect.FAILS),
    ],
)
def test_a_cost_that_is_no_parabola(second, defect):
    found, defects, _ = spread_of(lambda x: np.array([x[0] ** 2, second(x[1])]), np.zeros(2), "losses")
    assert defects == ["", defect]
    assert found[0, 0] == pytest.approx(0.5)


def test_a_value_that_is_a_sum_of_squares():
    cost, x, exact = linear(A)
    problem = problem_of(0 * x)
    summand = Summand(gate_of(cost), problem)
    spread = answered(Hessian(Stencil(problem, x), count=200).spread(), summand.reply)
    assert_close(spread.axes @ spread.axes.T, exact)
    assert spread.degrees_of_freedom == 196


@both_kinds
def test_own_variables_drop_out_as_in_the_joint_fit(returns):
    """Each of two terms has an intercept, and the first a second variable that has no effect."""
    cost, best, exact = FITS[returns](np.column_stack([A[:, 1:], np.tile(np.eye(2), (100, 1))]))
    x, problem = best[:3], problem_of(np.zeros(3))
    solver, summand = (Jacobian, ProfiledResiduals) if returns == "residuals" else (Hessian, ProfiledValues)
    summands = []
    for i, u in enumerate([np.array([best[3], 1.0]), best[4:]]):
        gate = gate_of(lambda z, i=i: cost([*z[:4], z[3]])[i::2], returns)
        summands.append(summand(gate, problem, x, Stencil(problem_of(u), u)))
    spread = answered(solver(Stencil(problem, x)).spread(), adding(summands))
    assert_close(spread.axes @ spread.axes.T, exact[:3, :3], 0.01)


@pytest.mark.usefixtures("real_data")
def test_nists_certified_standard_errors(published):
    for problem in published.problems("nist"):
        # Its certified values are rounded by far more than their errors.
        if not problem.name.startswith("Lanczos1"):
            found, defects, _ = spread_of(problem.residuals, problem.certified, "residuals", problem.x0)
            assert not any(defects), problem.name
            np.testing.assert_allclose(
                np.sqrt(found.diagonal()), problem.stderr, rtol=1e-3, err_msg=problem.name
            )
