"""Robust errors, local ones, and what is no observation: against statsmodels and closed forms."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares
from scipy.special import expit, stdtrit

from rgf_mpi import AgentError, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.filterwarnings("ignore:.*goes on after a failure")]

RNG = np.random.default_rng(7)
A, SITE = RNG.normal(1, 1, (90, 2)), np.arange(90) % 3
MEAN = A @ [0.5, -0.4] + 0.3 * SITE
Y = {
    "residuals": MEAN + (0.2 + np.abs(A[:, 0])) * RNG.normal(size=90),
    "losses": 1.0 * (RNG.random(90) < expit(MEAN)),
}
FIT = {"method": "coordinated", "returns": "residuals", "covariance": True}
both_kinds = pytest.mark.parametrize("returns", ["residuals", "losses"])
both_estimates = pytest.mark.parametrize("covariance", [True, "robust"])


def peer(design, returns, covariance):
    from statsmodels.discrete.discrete_model import Logit
    from statsmodels.regression.linear_model import OLS

    kind = "HC0" if covariance == "robust" else "nonrobust"
    if returns == "residuals":
        return OLS(Y[returns], design).fit(cov_type=kind).cov_params()
    return Logit(Y[returns], design).fit(cov_type=kind, disp=0).cov_params()


def fitted(world, returns, covariance=True, design=A, **options):
    def cost(x, u=None):
        mean, y = design @ x + (u["offset"] if u else 0), Y[returns]
        return (mean - y if returns == "residuals" else np.logaddexp(0, mean) - y * mean)[world.rank == SITE]

    options = {**FIT, "returns": returns, "covariance": covariance, **options}
    return minimize(cost, np.zeros(design.shape[1]), **options)


@pytest.mark.slow
@both_kinds
def test_the_sandwich(world, returns):
    result = fitted(world, returns, "robust")
    np.testing.assert_allclose(result.covariance, peer(A, returns, "robust"), rtol=2e-3)
    assert "sandwich estimate, which takes the 90 records" in str(result)
    assert result.local_stderr is None


def test_robust_intervals_have_welchs_degrees_of_freedom(world):
    result = fitted(world, "residuals", "robust")
    influences = np.linalg.pinv(A) * (A @ result.x - Y["residuals"])
    variances = np.sum(influences**2, axis=1)
    reach = stdtrit(variances**2 / np.sum(influences**4, axis=1), 0.975) * variances**0.5
    np.testing.assert_allclose(result.intervals.T, [result.x - reach, result.x + reach], rtol=1e-5)


@pytest.mark.slow
@both_kinds
@both_estimates
@pytest.mark.parametrize("sum_to_zero", [False, True])
def test_a_sites_own_intercept(world, returns, covariance, sum_to_zero):
    offsets = np.array([[1, 0], [0, 1], [-1, -1]]) if sum_to_zero else np.eye(3)
    coupling = LinearConstraint([0, 0, 1], 0, 0) if sum_to_zero else None
    result = fitted(world, returns, covariance, local={"offset": 0.0}, coupling=coupling)
    expected, own = peer(np.hstack([A, offsets[SITE]]), returns, covariance), offsets[world.rank]
    np.testing.assert_allclose(result.covariance, expected[:2, :2], atol=3e-3 * expected[0, 0])
    assert result.local_stderr == {"offset": pytest.approx((own @ expected[2:, 2:] @ own) ** 0.5, rel=3e-3)}


@pytest.mark.slow
@both_kinds
def test_an_intercept_beside_free_offsets_leaves_only_the_slopes(world, returns):
    result = fitted(world, returns, design=np.column_stack([A, np.ones(90)]), local={"offset": 0.0})
    expected = np.sqrt(peer(np.hstack([A, np.eye(3)[SITE]]), returns, True).diagonal())
    np.testing.assert_allclose(result.stderr, [*expected[:2], np.nan], rtol=3e-3)
    assert np.isnan(result.local_stderr["offset"])


@pytest.mark.slow
@both_kinds
def test_an_offset_on_its_bound_and_one_just_inside(world, returns):
    free = fitted(world, returns, local={"offset": 0.0})
    upper = free.local["offset"] + {0: -0.3, 1: 1e-4}.get(world.rank, 9)
    held = fitted(world, returns, local={"offset": -3.0}, local_bounds={"offset": (None, upper)})
    assert np.isnan(held.local_stderr["offset"]) == (world.rank == 0)
    near = fitted(
        world, returns, local={"offset": -3.0}, local_bounds={"offset": (None, free.local["offset"] + 1e-3)}
    )
    np.testing.assert_allclose(near.stderr, free.stderr, rtol=0.02)
    assert near.local_stderr == pytest.approx(free.local_stderr, rel=0.02)


def test_the_sandwich_needs_records(world):
    with pytest.raises(InputError, match="each record's gradient"):
        minimize(lambda x: x @ x, [1.0], covariance="robust")
    with pytest.raises(InputError, match="or 'robust'"):
        minimize(lambda x: x @ x, [1.0], covariance="HC3")


def test_a_total_beside_its_parts_has_no_error(world):
    result = fitted(world, "residuals", design=np.column_stack([1e4 * A, 1e4 * A.sum(axis=1), np.ones(90)]))
    intercept = peer_by_hand(np.column_stack([A, np.ones(90)]))[2]
    np.testing.assert_allclose(result.stderr, [np.nan, np.nan, np.nan, intercept], rtol=1e-3)
    assert "x[0], x[1], x[2]: not determined" in result.message
    assert np.isnan(result.intervals).tolist() == [[True, True]] * 3 + [[False, False]]


def peer_by_hand(design):
    variance = np.linalg.lstsq(design, Y["residuals"])[1] / np.subtract(*design.shape)
    return np.sqrt(variance * np.linalg.inv(design.T @ design).diagonal())


@pytest.mark.parametrize("kind", ["zeros", "masked"])
def test_what_is_no_observation(world, kind):
    y = np.ma.masked_invalid([1.0, np.nan, 2.0, np.nan]) + world.rank
    result = minimize(lambda x: (x[0] - y).filled(0) if kind == "zeros" else x[0] - y, [0.0], **FIT)
    np.testing.assert_allclose(
        [*result.x, *result.stderr], [2.5, np.std([1, 2, 2, 3, 3, 4], ddof=1) / 6**0.5]
    )


def test_an_entry_that_numpy_masks_for_some_x_is_not_left_out(world):
    def cost(x):
        return np.ma.log(x[0] - np.array([0.0, 1.0])) + 5

    assert minimize(cost, [3.0], **FIT, on_failure="avoid", max_evals=200).x > 1
    with pytest.raises(AgentError, match=r"had masked before|The error raised on that rank"):
        minimize(lambda x: cost(x) - 9, [0.5], **FIT)


@pytest.mark.slow
def test_a_noisy_simulator_has_the_intervals_of_the_exact_model(world):
    t, rng = np.linspace(0, 1, 90), np.random.default_rng(world.rank)
    y = 2 * np.exp(-1.2 * t) + 1 + 0.05 * np.random.default_rng(3).normal(size=90)

    def exact(x):
        return x[0] * np.exp(-x[1] * t) + x[2] - y

    result = minimize(
        lambda x: exact(x)[world.rank :: 3] + rng.normal(0, 0.05 / 15, 30), [1.5, 1, 1.2], **FIT
    )
    best = least_squares(exact, [1.5, 1, 1.2])
    stderr = np.sqrt(2 * best.cost / 87 * np.linalg.inv(best.jac.T @ best.jac).diagonal())
    np.testing.assert_allclose(result.stderr, stderr, rtol=0.2)
    np.testing.assert_allclose((result.intervals.mean(axis=1) - best.x) / stderr, 0, atol=0.35)
