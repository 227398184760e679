"""The covariance against closed forms and NIST's certified values, with all terms in one process."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import expit
from terms import adding, gate_of, problem_of

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.sets import Ball
from rgf_mpi.core.term import Own
from rgf_mpi.numerics.requests import answered
from rgf_mpi.solvers.covariance import evaluations_to_reserve
from rgf_mpi.solvers.covariance.axes import Defect
from rgf_mpi.solvers.covariance.binding import Restricted
from rgf_mpi.solvers.covariance.fit import Fit, errors
from rgf_mpi.solvers.covariance.stencil import Stencil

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
    found, _ = errors_of(gates, Stencil(problem, x), returns == "residuals", [(), ()])
    return found.covariance, found.defects, gates[0].count


def errors_of(gates, stencil, of_residuals, own_variables):
    """Of each term's x and u. The terms have no constraint, so only the search needs sums over them."""
    x, fits = stencil.x, []
    outputs = [gate.evaluate(np.append(x, u)[None])[0] for gate, u in zip(gates, own_variables, strict=True)]
    value, count = sum(one[0] for one in outputs), sum(len(one) - 1 for one in outputs)
    for gate, u, one in zip(gates, own_variables, outputs, strict=True):
        gate.shared, gate.start = len(x), np.append(stencil.problem.x0, u)
        gate.bounds = Limits(*np.outer([-1, 1], np.full(len(gate.start), np.inf)))
        parts = gate, stencil, one, value / count if of_residuals else 0.5, of_residuals, np.asarray, 100
        fits.append(Restricted(Own(u), *parts) if len(u) else Fit(*parts))
    summands = [fit.summand for fit in fits]
    spread = answered(fits[0].search(sum(one.outputs[0] for one in summands)), adding(summands))
    frames = [fit.frame(spread) for fit in fits]
    freedom = count - len(spread.axes) - sum(len(frame.own) for frame in frames)
    return [errors(frame, len(x), value / freedom if of_residuals else 0.5) for frame in frames]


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
@pytest.mark.parametrize("tie", ["sum", "product", "ratio", "unused"])
def test_parameters_that_the_data_do_not_determine(returns, tie):
    cost, x, exact = FITS[returns](A - [0, 2000, 0, 0] if tie in ("product", "ratio") else A)
    ties = {"sum": lambda a, b: a + b - 1, "product": np.multiply, "ratio": np.divide}
    joined = ties.get(tie, lambda a, b: a)
    found, defects, _ = spread_of(
        lambda z: cost([z[0], joined(z[1], z[4]), *z[2:4]]), np.append(x, 1), returns
    )
    named = [4] if tie == "unused" else [1, 4]
    assert defects == [Defect.UNDETERMINED * (j in named) for j in range(5)]
    others = np.ix_([0, 2, 3], [0, 2, 3])
    assert_close(found[others], exact[others], 0.01)


def few_classes(seed):
    """A likelihood whose estimates are about as large as their errors."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, 3)) + 2 * rng.normal(size=(60, 1))
    return logistic(design, 1.0 * (rng.random(60) < expit(design @ [0.2, 0.1, -0.2])))


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("tie", [np.multiply, np.divide])
def test_a_curved_valley_gives_no_false_error(tie, seed):
    cost, x, exact = few_classes(seed)
    found, defects, _ = spread_of(lambda z: cost([z[0], tie(z[1], z[3]), z[2]]), np.append(x, 1), "losses")
    assert defects[3]
    assert not (np.abs(found.diagonal()[::2] / exact.diagonal()[::2] - 1) > 0.03).any()
    # A ratio near 0 hardly depends on its divisor, and it is then unclear what the valley moves.
    if tie is np.multiply or x[1] ** 2 > exact[1, 1] / 10:
        assert defects == ["", Defect.UNDETERMINED] * 2


@pytest.mark.parametrize("jump", np.geomspace(1e-6, 1e-2, 17))
def test_a_tiny_jump_in_a_likelihood_does_not_change_the_errors(jump):
    cost, x, exact = few_classes(0)
    found, _, _ = spread_of(lambda z: cost(z) + jump / 60 * (z[1] > x[1]), x, "losses")
    np.testing.assert_allclose(np.sqrt(found.diagonal()), np.sqrt(exact.diagonal()), rtol=0.1)


def test_a_slope_is_taken_where_one_side_fails_or_is_beyond_a_bound():
    def function(points):
        assert (points[:, 1] <= 2).all()
        return np.where(points[:, :1] > 1, np.nan, points[:, :1] ** 2 * points[:, 1:] ** 2)

    stencil = Stencil(problem_of(np.ones(2), upper=[np.inf, 2]), np.array([1.0, 2.0]))
    assert stencil.slopes(function, np.array([4.0]), np.eye(2), 0.1)[:, 0] == pytest.approx([8, 4])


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
@pytest.mark.parametrize("room", [1e-6, 1e-2])
def test_a_parameter_just_inside_its_bound_has_its_error(returns, room):
    cost, x, exact = FITS[returns](A)
    upper = x + np.array([np.inf, room * exact[1, 1] ** 0.5, np.inf, np.inf])

    def guarded(x):
        assert (x <= upper).all()
        return cost(x)

    found, defects, _ = spread_of(guarded, x, returns, upper=upper)
    assert not any(defects)
    assert_close(found, exact, 0.02)


@both_kinds
def test_a_small_part_in_a_flat_direction_counts(returns):
    design = A - [0, 2000, 0, 0]
    cost, x, exact = FITS[returns](design)
    found, defects, _ = spread_of(
        lambda z: cost(z[:4] + z[4] * np.array([1e-4, 1, 0, 0])), np.append(x, 0), returns
    )
    assert defects == [Defect.UNDETERMINED * (j in (0, 1, 4)) for j in range(5)]
    assert_close(found[2:4, 2:4], exact[2:, 2:])


T = np.linspace(0, 1, 90)
DECAY = 40 * np.exp(-1.2 * T) + 20 + RNG.normal(size=90)


def decay():
    """Strongly correlated, and curved over a few standard errors."""
    fit = least_squares(
        lambda x: x[0] * np.exp(-x[1] * T) + x[2] - DECAY, [40, 1, 20], xtol=1e-14, ftol=1e-14
    )
    stderr = np.sqrt(2 * fit.cost / 87 * inverse_gram(fit.jac).diagonal())
    return (lambda x: x[0] * np.exp(-x[1] * T) + x[2] - DECAY), fit.x, stderr


@pytest.mark.parametrize("noise", [1 / 15, 1 / 5])
def test_a_noisy_simulator_has_about_the_errors_of_the_exact_model(noise):
    (cost, x, stderr), rng = decay(), np.random.default_rng(0)
    found, _, _ = spread_of(lambda x: cost(x) + noise * rng.normal(size=90), x, "residuals")
    np.testing.assert_allclose(np.sqrt(found.diagonal()), stderr, rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_likelihood_whose_noise_exceeds_a_standard_errors_rise_has_its_errors(seed):
    rng = np.random.default_rng(seed)
    found, _, _ = spread_of(lambda x: (x - 1) ** 2 * 200 + 2 * rng.normal(size=2), np.ones(2), "losses")
    np.testing.assert_allclose(np.sqrt(found.diagonal()), 0.05, rtol=0.15)


def test_a_small_jump_at_the_answer_does_not_shrink_the_errors():
    cost, x, stderr = decay()
    found, _, _ = spread_of(lambda z: cost(z) + 0.02 * np.cos(20 * T) * (z[1] > x[1]), x, "residuals")
    np.testing.assert_allclose(np.sqrt(found.diagonal()), stderr, rtol=0.1)


@both_kinds
def test_the_errors_do_not_depend_on_the_origin(returns):
    cost, x, exact = FITS[returns](A[:, :2] - [0, 2000])

    def shifted(z):
        return cost([np.expm1(np.minimum(z[0] - 1e6, 300)) + x[0], z[1]])

    assert_close(spread_of(shifted, np.array([1e6, x[1]]), returns)[0], exact, 0.01)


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
    gate = gate_of(cost)
    (outputs,) = gate.evaluate(x[None])
    fit = Fit(gate, Stencil(problem_of(0 * x), x), outputs, outputs[0] / 200, False, np.asarray, 1)
    spread = answered(fit.search(outputs[0]), fit.summand.reply)
    assert_close(errors(fit.frame(spread), 4, outputs[0] / 196).covariance, exact)
    assert len(spread.axes) == 4


@both_kinds
def test_own_variables_drop_out_as_in_the_joint_fit(returns):
    """Each of two terms has an intercept, and the first a second variable that has no effect."""
    cost, best, exact = FITS[returns](np.column_stack([A[:, 1:], np.tile(np.eye(2), (100, 1))]))
    gates = [gate_of(lambda z, i=i: cost([*z[:4], z[3]])[i::2], returns) for i in range(2)]
    stencil, own_variables = Stencil(problem_of(np.zeros(3)), best[:3]), [np.array([best[3], 1.0]), best[4:]]
    first, second = errors_of(gates, stencil, returns == "residuals", own_variables)
    assert_close(first.covariance, exact[:3, :3], 0.01)
    expected = np.sqrt(exact.diagonal())
    np.testing.assert_allclose(
        [*first.stderr[3:], second.stderr[3]], np.insert(expected[3:], 1, np.nan), 0.005
    )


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
