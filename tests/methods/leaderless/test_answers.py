"""What the default answers, and says of its answer, on costs that invite a false success."""

import math

import numpy as np
import pytest
from costs import Recorded

from rgf_mpi import AgentError, Ball, minimize

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.slow]
MINIMISER = np.array([1.0, 2.0])


def solve(cost, x0=(0, 0), **options):
    return minimize(cost, x0, **{"seed": 1, "tol": 1e-6, **options})


@pytest.fixture
def bowl(world):
    return lambda x: np.sum((x - MINIMISER - (world.rank - 0.5)) ** 2)


def test_a_fall_down_an_exponential_wall_goes_on_to_its_foot(world):
    ages = np.linspace(20, 80, 13) + world.rank
    counts = np.exp(0.5 + 0.03 * ages)
    result = solve(lambda x: np.sum(np.exp(z := x[0] + x[1] * ages) - counts * z), (1, 1), steps=4000)
    assert result.success
    assert result.fun == pytest.approx(-298.084, abs=1e-3)


@pytest.mark.parametrize(
    ("steepness", "x0", "options"),
    [
        (1e4, (9, 3), {"bounds": (-10, 10), "tol": 1e-4}),
        (1e6, (5, -3), {"bounds": (-10, 10), "tol": 1e-10}),
        (1e6, (9, 3), {"project": Ball(12), "tol": 1e-9}),
        (1e8, (9, 9), {"tol": 1e-2}),
        (1e10, (9, 3), {"tol": None}),
    ],
)
def test_the_floor_of_a_valley_is_not_taken_for_its_end(world, steepness, x0, options):
    def cost(x, rank=world.rank):
        return steepness * (x[0] - x[1]) ** 2 + (sum(x) - 1.5 - rank) ** 2

    result = solve(cost, x0, **options)
    assert result.success
    assert result.fun - 0.5 <= (options["tol"] or 1e-9) * (cost(x0, 0) + cost(x0, 1) - 0.5)


def test_a_start_on_an_exact_penalty_is_left(world):
    costs = (lambda x: 1000 * abs(x.sum() - 1), lambda x: np.sum((x - (2, -1)) ** 2))
    result = solve(costs[world.rank], (0, 1))
    assert result.success
    np.testing.assert_allclose(result.x, (2, -1), atol=3e-3)


def test_a_constant_penalty_beside_the_start_does_not_hold_x():
    result = solve(lambda x: 1e6 if x[0] < 0 else np.sum((x - 3) ** 2), tol=None)
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-3)


def test_no_success_on_a_steep_wall_claims_more_than_it_has():
    def cost(x):
        return np.sum((x - (1, 0.5)) ** 2) + 1e10 * max(0, x.sum() - 1)

    result = solve(cost, (0.1, 0.1), seed=3, tol=None, max_evals=2000)
    assert cost(result.x) - 0.125 < (1e-5 if result.success else 1e-2)


def test_a_rounded_variable_is_named():
    result = solve(lambda x: (int(x[0]) - 7) ** 2 + (x[1] - 1) ** 2, (2, 0), tol=None)
    assert (result.success, "x[0]" in result.message) == (False, True)


@pytest.mark.parametrize("loss", [np.square, np.abs])
@pytest.mark.parametrize("feasible", [{"bounds": (0, None)}, {"project": lambda x: np.maximum(x, 0)}])
def test_a_projection_is_as_good_as_bounds_on_columns_of_any_size(world, loss, feasible):
    generator = np.random.default_rng(0)
    scales, best = np.geomspace(1e-2, 1e2, 4), np.array([1.0, 0, 2, 0])
    rows = generator.standard_normal((2, 8, 4))[world.rank] * scales

    def cost(x):
        return loss(rows @ x - rows @ (best / scales)).sum() + (best == 0) @ (x * scales)

    result = solve(cost, np.ones(4), tol=1e-9, **feasible)
    assert result.success
    np.testing.assert_allclose(result.x * scales, best, atol=1e-2 if loss is np.square else 1e-5)


def test_a_cost_of_few_digits_is_named(bowl):
    result = solve(lambda x: round(bowl(x), 4), tol=1e-12)
    assert "rounding" in result.message
    assert not result.success or 2 * np.sum((result.x - MINIMISER) ** 2) < 1e-9
    np.testing.assert_allclose(result.x, MINIMISER, atol=0.01)


def test_noise_is_named_with_its_size(world, bowl):
    noise = np.random.default_rng(world.rank)
    result = solve(lambda x: bowl(x) + 0.01 * noise.standard_normal(), tol=1e-10)
    assert not result.success
    assert 0.003 < float(result.message.split("about ")[1].split(",")[0]) < 0.05
    np.testing.assert_allclose(result.x, MINIMISER, atol=0.03)


def test_a_plateau_is_named(bowl):
    result = solve(lambda x: bowl(x) if x.min() >= 0.5 else 1e10)
    assert (result.success, "never changed" in result.message) == (False, True)


@pytest.mark.parametrize("cost", [lambda x: 1 / (1 + x @ x), lambda x: 1 + math.exp(-x[0]) + x[1] ** 2])
def test_a_runaway_is_named(cost):
    result = solve(cost, (1, 1))
    assert (result.success, "running away" in result.message) == (False, True)


def test_a_fall_without_end_is_an_error():
    with pytest.raises(AgentError) as raised:
        solve(np.sum)
    assert "falls without end" in str(raised.value) or not raised.value.shown_by_this_rank


def test_a_decay_that_automatic_steps_ignore_is_warned_of(world, bowl, recwarn):
    solve(bowl, step_decay=0.7, steps=1)
    assert world.rank or "step_decay" in str(recwarn.pop().message)


@pytest.mark.parametrize(
    ("cost", "x0", "minimiser"),
    [
        (lambda x: -np.exp(-np.sum((x - MINIMISER) ** 2)), (4, 4), MINIMISER),
        (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, (0, 0), (1, 0)),
    ],
    ids=["far down a bell", "on a saddle"],
)
def test_a_sum_that_is_not_convex_is_named(cost, x0, minimiser):
    result = solve(cost, x0)
    assert "not convex" in result.message
    np.testing.assert_allclose(np.abs(result.x), minimiser, atol=1e-3)


@pytest.mark.parametrize("x0", [MINIMISER, (5, 5)])
def test_a_minimum_of_zero_and_a_start_at_the_minimum_are_successes(x0):
    result = solve(lambda x: np.sum((x - MINIMISER) ** 2), x0)
    assert result.success
    np.testing.assert_allclose(result.x, MINIMISER, atol=1e-5)


def test_without_tol_the_run_takes_its_steps_and_then_says_what_it_has_reached(bowl):
    short, long = (solve(bowl, tol=None, steps=steps) for steps in (30, 500))
    assert [(one.nit, one.status) for one in (short, long)] == [(30, "max_steps"), (500, "converged")]


def test_a_run_with_no_limit_given_stops_once_it_has_converged(bowl):
    loose, default = (solve(bowl, tol=tol) for tol in (1e-2, None))
    assert loose.success
    assert default.success
    assert loose.nfev < default.nfev < 200
    np.testing.assert_allclose(default.x, MINIMISER, atol=1e-4)


def test_given_steps_that_never_move_x_are_no_success():
    assert not solve(lambda x: 1.0, step_size=0.1, steps=400).success


def test_variables_that_are_all_fixed_take_the_given_steps(bowl):
    result = solve(bowl, (3, 3), bounds=(3, 3), tol=None, steps=40)
    assert (result.x.tolist(), result.nit, result.success) == ([3, 3], 40, True)


@pytest.mark.parametrize(
    "options",
    [
        {"message_loss": 0.3},
        {"message_delay": 3},
        {"compress": "4bit"},
        {"asynchronous": True},
        {"directions": 3, "oracle": "two-sided"},
    ],
    ids=str,
)
def test_imperfect_links_and_other_oracles_leave_the_answer(bowl, options):
    units = np.array([1e3, 1e-3])
    result = solve(lambda x: bowl(x / units), 3 * units, tol=1e-10, **options)
    assert result.success
    np.testing.assert_allclose(result.x / units, MINIMISER, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1.5)}], ids=["free", "bounded"])
def test_a_run_resumed_at_any_stage_equals_an_unbroken_one(world, shared_folder, options):
    def cost(x):
        return np.sum(np.cosh(x - np.arange(8) / 4 - world.rank))

    options = {**options, "tol": None}
    whole = solve(cost, np.zeros(8), steps=400, **options)
    for stop in (1, 9, 10, 12, 40, 350, 400):
        more = {"out": shared_folder, "resume": True, "callback": lambda now, stop=stop: now.nit == stop}
        resumed = solve(cost, np.zeros(8), steps=400, **more, **options)
    assert whole.success
    for name in ("x", "y", "nfev", "message"):
        np.testing.assert_array_equal(resumed[name], whole[name])


def test_no_run_ends_worse_than_it_began_wherever_it_is_cut(world):
    def cost(x):
        return np.abs(x - 0.01).max() + (world.rank - 0.5) * 50 * np.sin(3 * x).sum()

    for steps in range(0, 60, 5):
        result = solve(cost, np.zeros(3), steps=steps)
        assert np.abs(result.x - 0.01).max() <= 0.01 + 1e-12
        assert np.array_equal(*world.allgather(result.x))


@pytest.mark.parametrize("options", [{}, {"directions": 3}, {"mu": 0.1}])
def test_no_probe_leaves_the_bounds_or_moves_a_pinned_variable(world, options):
    cost = Recorded(lambda x: np.sqrt(x[0]) ** 3 + np.sum((x - (-1, 2, 0) - world.rank) ** 2))
    result = solve(cost, (1, 1, 0.3), bounds=((0, 0, 0.3), (9, 9, 0.3)), steps=400, **options)
    points = np.array(cost.points)
    assert ((points >= (0, 0, 0.3)) & (points <= (9, 9, 0.3))).all()
    np.testing.assert_allclose(result.x, (0, 2.5, 0.3), atol=2e-3)


def test_no_probe_leaves_a_box_that_is_given_as_a_projection(world):
    def cost(x):
        return math.sqrt(x[0]) ** 3 + np.sum((x - (-1, 2) - world.rank) ** 2)

    result = solve(cost, (1, 1), project=lambda x: np.maximum(x, 0), tol=None, steps=200)
    np.testing.assert_allclose(result.x, (0, 2.5), atol=1e-4)


@pytest.mark.parametrize("where", ["at random", "at the start", "beside the minimum"])
def test_failed_points_do_not_bias_the_answer(world, bowl, where):
    chance = np.random.default_rng(0)
    fails = {
        "at random": lambda x: chance.random() < 0.3,
        "at the start": lambda x: x[0] <= 0,
        "beside the minimum": lambda x: x[0] > 1.05,
    }[where]
    result = solve(lambda x: np.nan if world.rank and fails(x) else bowl(x), on_failure="avoid", tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, MINIMISER, atol=1e-3)


@pytest.mark.parametrize("steps", [200, 600])
def test_where_the_minimum_fails_only_the_lowest_point_of_the_edge_is_a_success(bowl, steps):
    result = solve(lambda x: np.nan if x.sum() > 2 else bowl(x), on_failure="avoid", steps=steps)
    assert 1.9 < result.x.sum() <= 2
    # The sum is 11 at the start, and 2 at (0.5, 1.5).
    assert not result.success or result.fun - 2 <= 1e-6 * 9


@pytest.mark.parametrize("dim", [300, pytest.param(1500, marks=pytest.mark.slow)])
def test_more_variables_than_a_dense_preconditioner_covers(dim):
    centre = np.linspace(1, 2, dim)
    result = solve(lambda x: ((x - centre) ** 2).sum(axis=1), np.zeros(dim), steps=dim, vectorized=True)
    assert result.fun < 0.3 * 2 * centre @ centre


@pytest.mark.slow
def test_with_very_many_variables_a_budget_of_a_few_gradients_goes_to_the_solver():
    result = solve(lambda x: np.sum((x - 1) ** 2), np.zeros(3000), max_evals=7000)
    assert result.handover.nfev == 0
    assert result.fun < 0.1 * 2 * 3000


def test_a_variable_without_an_effect_is_named_and_stays_near(bowl):
    result = solve(lambda x: bowl(x[:2]), (0, 0, 5), tol=None)
    assert "does not change along x[2]" in result.message
    assert abs(result.x[2]) < 100
