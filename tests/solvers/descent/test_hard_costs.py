"""Hard costs on real ranks: coordinated finds the minimiser, or names what keeps it from one."""

import numpy as np
import pytest
from costs import Recorded
from scipy import optimize

from rgf_mpi import AgentError, minimize

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.slow]


def solve(cost, x0, **options):
    return minimize(cost, x0, "ring", "coordinated", **options)


@pytest.fixture
def shift(world):
    return world.rank - (world.size - 1) / 2


@pytest.fixture
def bowl(shift):
    return lambda x: np.sum((x - [1, 2] - shift) ** 2)


def test_least_deviations_of_badly_scaled_features_in_a_box(world):
    generator = np.random.default_rng(0)
    features = (2 + generator.standard_normal((30, 5))) * [1e-2, 1, 1e3, 1, 10]
    targets, rows = 5 * generator.standard_normal(30), slice(world.rank, None, world.size)
    lower, upper = np.array([-1, -1, -1, 0.25, 0]), np.array([1, 1, 1, 0.25, np.inf])
    best = optimize.linprog(
        np.append(np.zeros(5), np.ones(60)),
        A_eq=np.hstack([features, np.eye(30), -np.eye(30)]),
        b_eq=targets,
        bounds=[*zip(lower, upper, strict=True), *[(0, None)] * 60],
    )
    cost = Recorded(lambda x: np.abs(features[rows] @ x - targets[rows]).sum())
    result = solve(cost, np.zeros(5), bounds=(lower, upper))
    assert np.abs(features @ result.x - targets).sum() == pytest.approx(best.fun, rel=1e-8)
    assert result.success
    assert ((lower <= cost.points) & (cost.points <= upper)).all()


def test_a_start_on_a_kink_along_every_axis(shift):
    result = solve(lambda x: np.abs(x).max() + shift * np.sin(x).sum(), np.ones(4))
    np.testing.assert_allclose(result.x, 0, atol=1e-6)
    assert result.success


def test_a_variable_that_the_cost_is_straight_in_and_a_root_at_its_bound():
    result = solve(lambda x: x.sum() - 2 * np.sqrt(x[0]), [3.0, 3.0], bounds=(0, np.inf))
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-4)
    assert result.success


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_fall_through_35_orders_of_magnitude(world, tol):
    a = np.linspace(20, 80, 13) + world.rank
    counts = np.exp(0.5 + 0.03 * a)
    with np.errstate(over="ignore"):
        result = solve(
            lambda x: np.sum(np.exp(x[0] + x[1] * a) - counts * (x[0] + x[1] * a)), [1, 1], tol=tol
        )
    np.testing.assert_allclose(result.x, [0.5, 0.03], atol=1e-2 if tol else 1e-4)
    assert result.success


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "x0", "tol"), [(1e4, [9, 3], 1e-4), (1e6, [5, -3], 1e-10)])
@pytest.mark.parametrize("shape", [np.square, np.abs])
def test_a_narrow_valley_is_followed_to_its_end(shift, shape, stiffness, x0, tol):
    def cost(x):
        return stiffness * shape(x[0] - x[1]) + (x.sum() - 2 - shift) ** 2

    np.testing.assert_allclose(solve(cost, x0, bounds=(-10, 10), tol=tol).x, 1, atol=0.01)


def test_four_decimals_are_enough_for_a_close_answer(bowl):
    np.testing.assert_allclose(solve(lambda x: round(bowl(x), 4), [0, 0], tol=1e-6).x, [1, 2], atol=0.01)


def test_too_few_digits_are_named(bowl):
    result = solve(lambda x: round(bowl(x), 1), [0, 0], tol=1e-9)
    assert (result.status, "too few digits" in result.message) == ("stalled", True)
    np.testing.assert_allclose(result.x, [1, 2], atol=0.1)


@pytest.mark.parametrize(("tol", "status"), [(1e-3, "converged"), (1e-12, "stalled")])
def test_noise_is_named_where_it_sets_the_limit(world, bowl, tol, status):
    generator = np.random.default_rng(world.rank)
    result = solve(lambda x: bowl(x) + 0.01 * generator.standard_normal(), [0, 0], tol=tol)
    assert (result.status, "noise" in result.message) == (status, True)
    np.testing.assert_allclose(result.x, [1, 2], atol=0.02)


def test_a_plateau_is_no_success(bowl):
    result = solve(lambda x: bowl(x) if x.min() >= 0.5 else 1e10, [0, 0], tol=1e-6)
    assert (result.status, "the cost never changed" in result.message) == ("stalled", True)


def test_a_start_at_the_minimum_is_no_plateau(bowl):
    result = solve(bowl, [1, 2])
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)
    assert result.success


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "has_minimum"), [(lambda z: np.logaddexp(0, -z), False), (lambda z: np.maximum(1 - z, 0), True)]
)
def test_separable_data_are_a_runaway_only_without_a_floor(shift, loss, has_minimum):
    result = solve(lambda x: loss(np.array([[1, shift], [2, 1]]) @ x).sum(), [0, 0])
    assert (result.success, "running away" in result.message) == (has_minimum, not has_minimum)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_one_variable_that_runs_away_is_named(tol):
    result = solve(lambda x: 1 + np.exp(-x[0]) + (x[1] - 1) ** 2, [0, 0], tol=tol)
    assert (result.status, "running away" in result.message) == ("stalled", True)


def test_an_endless_fall_is_named(world):
    with pytest.raises(AgentError, match="agent 0 failed" if world.rank else "running away"):
        solve(lambda x: np.abs(x[0]) - x[1], [1, 0])


def test_a_concave_start_leads_to_the_well_and_is_named():
    result = solve(lambda x: -np.exp(-np.sum((x - [1, 2]) ** 2)), [4, 4])
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-3)
    assert "not convex" in result.message


def test_an_exact_penalty_does_not_hold_the_start(world):
    costs = [lambda x: 1000 * abs(x.sum() - 1), lambda x: np.sum((x - [2, -1]) ** 2)]
    result = solve(costs[min(world.rank, 1)], [0, 1], tol=1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, [2, -1], atol=1e-2)


def test_own_costs_that_are_not_convex_are_not_held_against_the_sum(shift, bowl):
    result = solve(lambda x: bowl(x) + 20 * shift * np.sin(3 * x).sum(), [5, -5])
    assert (result.success, "not convex" in result.message) == (True, False)


def test_batches_are_large_enough_for_eight_workers(shift):
    sizes, weights = [], np.logspace(0, 1, 16)

    def costs(points):
        sizes.append(len(points))
        return (points - 1 - shift) ** 2 @ weights + points.sum(axis=1) ** 2

    assert solve(costs, np.zeros(16), vectorized=True).success
    assert sum(sizes) > 4.5 * sum(-(-size // 8) for size in sizes)


@pytest.mark.parametrize("method", ["coordinated", "rgf"])
@pytest.mark.parametrize("returns", ["value", "residuals"])
def test_rounding_far_along_a_flat_direction_is_not_the_answer(world, returns, method):
    rng = np.random.default_rng(world.rank)
    parts = rng.uniform(0, [6e4, 3e3], (30, 2)).round()
    a, y = np.c_[parts, parts.sum(axis=1)], parts @ [0.6, 0.1] + 500 * rng.normal(size=30)
    cost = (lambda x: a @ x - y) if returns == "residuals" else (lambda x: np.sum((a @ x - y) ** 2))
    result = minimize(cost, np.zeros(3), "ring", method, returns=returns, seed=1)
    assert (result.success, "not unique" in result.message) == (True, True)
    assert np.abs(result.x).max() < 10
