"""Residuals and standard errors on real ranks, against SciPy and closed forms."""

import json

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import expit

from rgf_mpi import minimize

pytestmark = pytest.mark.mpi(min_size=3)

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-1.2 * T) + 0.5 + 0.02 * np.random.default_rng(1).normal(size=30)
START = {"height": 1.0, "rate": 0.3, "floor": 0.0}
FIT = {"method": "coordinated", "returns": "residuals"}


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


BEST, COVARIANCE = curve_fit(decay, T, Y, list(START.values()), xtol=1e-14, ftol=1e-14)


@pytest.fixture
def cost(world):
    """The agents have 2, 9 and 19 rows."""
    rows = np.split(np.arange(30), [2, 11])[world.rank] if world.rank < 3 else np.arange(0)
    return lambda params: decay(T[rows], **params) - Y[rows]


def test_a_fit_with_names_and_a_log_scale(world, cost, shared_folder):
    result = minimize(cost, START, **FIT, log=["rate"], covariance=True, out=shared_folder)
    assert result.success
    assert result.nfev < 80
    np.testing.assert_allclose(result.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-3)
    height = result.estimates["rows"][0]
    # Student's t with 27 degrees of freedom.
    assert height["high"] - height["estimate"] == pytest.approx(2.0518 * result.stderr[0], rel=1e-4)
    assert str(result).splitlines()[2].split()[:3] == ["rate", f"{BEST[1]:.6g}", f"{result.stderr[1]:.4g}"]
    if world.rank == 0:
        assert json.loads((shared_folder / "result.json").read_text())["stderr"] == result.stderr.tolist()


def test_a_parameter_on_a_bound_is_named(cost):
    result = minimize(cost, START, **FIT, bounds={"floor": (None, 0.4)}, covariance=True)
    held = curve_fit(lambda t, height, rate: decay(t, height, rate, 0.4), T, Y)[1]
    np.testing.assert_allclose(result.stderr, [*np.sqrt(held.diagonal()), np.nan], rtol=1e-3)
    assert "floor: on a bound" in result.message


def test_an_interval_ends_at_a_bound(cost):
    errors = np.sqrt(COVARIANCE.diagonal())
    expected = BEST[:, None] + 2.0518 * np.outer(errors, [-1, 1])
    expected[2, 1] = BEST[2] + errors[2] / 2
    result = minimize(cost, START, **FIT, bounds={"floor": (None, expected[2, 1])}, covariance=True)
    np.testing.assert_allclose(result.intervals, expected, rtol=1e-4)
    assert result.estimates["rows"][2]["high"] == expected[2, 1]


@pytest.mark.filterwarnings("ignore:coordinated ignores mask")
def test_workers_and_masks_change_nothing(cost):
    plain, other = (minimize(cost, START, **FIT, **more) for more in ({}, {"workers": 3, "mask": "affine"}))
    assert (other.x.tolist(), other.nfev) == (plain.x.tolist(), plain.nfev)


@pytest.mark.parametrize("limit", [{"max_evals": 12}, {"steps": 21}, {"steps": 22}, {"tol": 1e-2}])
def test_a_resumed_fit_goes_on(cost, shared_folder, limit):
    first = minimize(cost, START, **FIT, out=shared_folder, **limit)
    resumed = minimize(cost, START, **FIT, out=shared_folder, resume=True, covariance=True)
    assert resumed.nfev > first.nfev
    np.testing.assert_allclose(resumed.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(resumed.covariance, COVARIANCE, rtol=1e-3)


@pytest.mark.parametrize(("max_evals", "suffices"), [(6, False), (40, True)])
def test_the_covariance_keeps_within_max_evals(cost, max_evals, suffices):
    calls = []
    result = minimize(
        lambda p: calls.append(p) or cost(p), START, **FIT, covariance=True, max_evals=max_evals
    )
    assert len(calls) == result.nfev <= max_evals
    assert np.isfinite(result.stderr).all() == suffices
    assert ("left too few evaluations" in result.message) != suffices


@pytest.mark.filterwarnings("ignore:.*mask")
def test_a_likelihood_after_the_papers_method_with_masks(world):
    rng = np.random.default_rng(2)
    design = rng.normal(size=(90, 2))
    signs = np.where(rng.random(90) < expit(design @ [1.0, -0.5]), 1.0, -1.0)

    def losses(x):
        return np.logaddexp(0, -signs * (design @ x))[world.rank :: world.size]

    options = {"step_size": 0.05, "steps": 100, "oracle": "coordinate", "mask": "affine", "seed": 1}
    result = minimize(losses, [0.0, 0.0], returns="losses", covariance=True, **options)
    chances = expit(design @ [row["estimate"] for row in result.estimates["rows"]])
    exact = np.linalg.inv((design.T * chances * (1 - chances)) @ design)
    np.testing.assert_allclose(result.covariance, exact, rtol=2e-3)


def test_a_given_step_sets_aside_six_evaluations_a_parameter_and_one_for_the_errors_of_residuals(world):
    y = np.arange(4.0) + world.rank
    options = {"returns": "residuals", "step_size": 0.01, "seed": 1}
    result = minimize(lambda x: x[0] - y, [0.0], covariance=True, max_evals=107, **options)
    assert result.x.tolist() == minimize(lambda x: x[0] - y, [0.0], max_evals=100, **options).x.tolist()
    assert np.isfinite(result.stderr).all()


def test_a_cost_that_raises_beside_the_answer_does_not_lose_it(world):
    def cost(x):
        if x[1] > 1 and world.rank == 1:
            raise ValueError("out of range")
        return np.sum((x - 1) ** 2)

    result = minimize(cost, [1.0, 1.0], step_size=0.0, steps=0, covariance=True)
    np.testing.assert_allclose(result.stderr, [(2 * world.size) ** -0.5, np.nan])
    assert "x[1]: the cost fails nearby" in result.message
