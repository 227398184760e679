"""intervals="profile", against closed forms, SciPy and lmfit."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import LinearConstraint

from rgf_mpi import Ball, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=3)]

PROFILE = {"method": "coordinated", "covariance": True, "intervals": "profile"}
RISE = stats.chi2.ppf(0.95, 1) / 2
T = np.linspace(0.1, 3, 12)
NOISE = np.random.default_rng(3).normal(size=12)


@pytest.fixture
def rows(world):
    return np.arange(12)[world.rank :: world.size]


def ends_of(profile, best, low, high):
    """Where a profile that is known in closed form has risen far enough."""
    return [optimize.brentq(lambda t: profile(t) - profile(best) - RISE, best, end) for end in (low, high)]


@pytest.mark.parametrize("scale", [{"log": [1]}, {"bounds": [(None, None), (1e-3, None)]}])
def test_the_mean_and_the_deviation_of_a_normal_sample(rows, scale):
    def cost(x):
        return np.sum(np.log(x[1]) + (NOISE[rows] - x[0]) ** 2 / 2 / x[1] ** 2)

    result, deviation = minimize(cost, [1, 1], **PROFILE, **scale), NOISE.std()
    half = deviation * np.sqrt(np.expm1(2 * RISE / 12))
    assert result.intervals[0] == pytest.approx(NOISE.mean() + np.array([-half, half]), abs=1e-4)
    exact = ends_of(lambda s: 12 * (np.log(s) + deviation**2 / 2 / s**2), deviation, 0.1, 9)
    assert result.intervals[1] == pytest.approx(exact, rel=1e-4)
    assert "confirmed" not in result.message


@pytest.mark.slow
def test_residuals_agree_with_lmfit(rows):
    import lmfit

    def residuals(p):
        return p["height"] * np.exp(-p["rate"] * T) + p["floor"] - 3 * np.exp(-1.2 * T) - 0.08 * NOISE

    start = {"height": 2.0, "rate": 1.0, "floor": 0.1}
    result = minimize(lambda p: residuals(p)[rows], start, returns="residuals", **PROFILE)
    peer = lmfit.Minimizer(residuals, lmfit.create_params(**start))
    theirs = lmfit.conf_interval(peer, peer.minimize(), sigmas=[0.95], min_rel_change=1e-9)
    expected = [[theirs[name][end][1] for end in (0, -1)] for name in start]
    assert (np.abs(result.intervals - expected) < 1e-3 * result.stderr[:, None]).all()
    assert np.ptp(np.abs(result.intervals[1] - result.x[1])) > 0.1 * result.stderr[1]


@pytest.mark.slow
def test_an_open_end_and_a_bound(world, shared_folder):
    """Nine successes in nine trials, and no event in 12 units of time."""

    def cost(p):
        return (9 * np.logaddexp(0, -p["odds"]) + 12 * p["rate"]) / world.size

    result = minimize(cost, {"odds": 0, "rate": 1}, bounds={"rate": (0, 9)}, out=shared_folder, **PROFILE)
    lowest = -np.log(np.expm1(RISE / 9))
    assert result.intervals == pytest.approx(np.array([[lowest, np.inf], [0, RISE / 12]]), rel=1e-4)
    assert "do not limit odds from above" in result.message
    assert ", inf]" in str(result)
    if world.rank == 0:
        assert json.loads((shared_folder / "result.json").read_text())["estimates"] == result.estimates


@pytest.mark.slow
def test_local_variables_follow_as_in_the_pooled_regression(world, rows):
    y = 2 * T + NOISE
    result = minimize(
        lambda x, u: x[0] * T[rows] + u[0] - y[rows], [0], local=[0], returns="residuals", **PROFILE
    )
    design = np.column_stack([T, np.eye(world.size)[np.arange(12) % world.size]])
    (slope, *_), (squares,), *_ = np.linalg.lstsq(design, y)
    freedom = 11 - world.size
    error = np.sqrt(squares / freedom * np.linalg.inv(design.T @ design)[0, 0])
    assert result.intervals[0] == pytest.approx(stats.t.interval(0.95, freedom, slope, error), rel=1e-4)


@pytest.mark.slow
def test_a_constraint_bends_one_profile_and_ends_another(world):
    limits = LinearConstraint([[1, 1, 0], [0, 0, 1]], -np.inf, [1, 0.5]) if world.rank == 1 else None
    result = minimize(lambda x: x @ x / 2 / world.size, [0.3, -1, 0.2], constraints=limits, **PROFILE)
    bent = ends_of(lambda t: (t**2 + min(1 - t, 0) ** 2) / 2, 0, -9, 9)
    assert result.intervals == pytest.approx(np.array([bent, bent, [bent[0], 0.5]]), abs=1e-4)
    assert result.message.count("limits") == result.message.count("What limits x[2] from above") == 1


@pytest.mark.slow
def test_a_simulator_with_a_little_noise(world, rows):
    rng = np.random.default_rng(world.rank)

    def residuals(x):
        return (x[0] + x[1] * T - NOISE + 1e-5 * rng.normal(size=12))[rows]

    result, line = minimize(residuals, [1, 1], returns="residuals", **PROFILE), stats.linregress(T, NOISE)
    assert result.intervals[1] == pytest.approx(stats.t.interval(0.95, 10, line.slope, line.stderr), abs=1e-3)
    assert "limits" not in result.message


def test_a_lower_minimum_withholds_them(world):
    def cost(x):
        return (x[0] ** 2 / 2 - 5 * np.exp(-4 * (x[0] - 2) ** 2)) / world.size

    result = minimize(cost, [-0.1], **PROFILE)
    assert np.isnan(result.intervals).all()
    assert "the cost is lower at" in result.message


def test_an_end_at_a_failure_is_called_uncertain(world):
    result = minimize(lambda x: x[0] ** 2 / 2 / world.size if x[0] < 1 else np.nan, [-0.1], **PROFILE)
    assert result.intervals[0] == pytest.approx([-((2 * RISE) ** 0.5), 1], abs=1e-4)
    assert "What limits x[0] from above is" in result.message


@pytest.mark.slow
def test_max_evals_holds(world):
    def fit(**more):
        return minimize(lambda x: np.cosh(x - x[::-1] / 2).sum(), [1, 2], **PROFILE, **more)

    whole = fit()
    result = fit(max_evals=whole.nfev - 5)
    assert result.nfev <= whole.nfev - 5
    np.testing.assert_array_equal(result.intervals.ravel(), [*whole.intervals.ravel()[:3], np.nan])
    assert "max_evals was used up" in result.message


@pytest.mark.parametrize(
    "change", [{"covariance": False}, {"project": Ball(1)}, {"method": "rgf", "step_size": 0.1}]
)
def test_refusals(change):
    with pytest.raises(InputError, match=r"intervals (needs covariance|cannot be combined)"):
        minimize(sum, [0], **{**PROFILE, **change})
