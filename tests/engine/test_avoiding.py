"""retries and on_failure: costs that fail by chance, in a region, or always."""

import json
import zlib

import numpy as np
import pytest
from costs import Quadratics
from jobs import result_in

from rgf_mpi import AgentError, minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]
# The agents pull far apart, so that giving one less weight would show. The minimiser is (1, 1).
CENTRES = np.array([[7.0, 1.0], [-2.0, 4.0], [-2.0, -2.0]])
COORDINATED, AUTOMATIC, GIVEN = (
    {"method": "coordinated"},
    {"method": "rgf"},
    {"step_size": 0.25, "step_decay": 0.8},
)
three_kinds = pytest.mark.parametrize("options", [COORDINATED, AUTOMATIC, GIVEN], ids=str)


class Flaky:
    def __init__(self, rank, fails, faults=("raise", np.nan, np.inf, "exit", None)):
        self.rank, self.fails, self.faults = rank, fails, faults
        self.calls = self.failures = 0

    def __call__(self, x):
        self.calls += 1
        if not self.fails(x):
            return np.sum((x - CENTRES[self.rank]) ** 2)
        self.failures += 1
        fault = self.faults[(self.failures - 1) % len(self.faults)]
        if fault in ("raise", "exit"):
            raise (OSError if fault == "raise" else SystemExit)(f"no licence, time {self.failures}")
        return fault


def by_chance(world, share, seed=0):
    """Only agent 0's fails."""
    chance = np.random.default_rng(seed)
    return Flaky(world.rank, lambda x: world.rank == 0 and chance.random() < share)


def solve(cost, **options):
    return minimize(cost, **{"x0": [-3, 0], "steps": 1000, "seed": 1, "on_failure": "avoid", **options})


def mean_of(world, result):
    return np.mean(world.allgather(result.x), axis=0)


@three_kinds
def test_retries_give_the_bits_of_a_run_without_failures(world, options):
    cost = Flaky(world.rank, lambda x: world.rank != 1 and cost.calls % 4 in (1, 2))
    options = {"steps": 40, "on_failure": "stop", **options}
    result, clean = solve(cost, retries=2, **options), solve(by_chance(world, 0), **options)
    assert (result.x.tobytes(), result.nfev, result.fun) == (clean.x.tobytes(), clean.nfev, clean.fun)
    assert result.failures == cost.failures == cost.calls - result.nfev
    assert (result.failures > 0, clean.failures) == (world.rank != 1, 0)


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("fault", ["raise", np.nan])
def test_the_default_stops_and_names_the_options(world, fault, retries):
    cost = Flaky(world.rank, lambda x: world.rank == 2 and cost.calls > 11, [fault])
    with pytest.raises(AgentError, match="agent 2 failed at step 5") as caught:
        solve(cost, on_failure="stop", retries=retries, **GIVEN)
    assert cost.failures == (world.rank == 2) * (1 + retries)
    assert ("retries" in str(caught.value) and "'avoid'" in str(caught.value)) == (world.rank == 2)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (COORDINATED, 1e-3),
        (AUTOMATIC, 0.1),
        (GIVEN, 0.5),
        ({**GIVEN, "directions": 3, "oracle": "two-sided", "steps": 300}, 0.5),
        *(
            ({**GIVEN, "oracle": "coordinate", "method": method, "steps": 300}, 0.1)
            for method in ("rgf", "dgd", "push-sum", "push-pull")
        ),
    ],
    ids=str,
)
def test_chance_failures_do_not_bias_the_answer(world, options, error):
    # Were its failed steps left out, agent 0 would count half, and x would be off by 1.2.
    cost = by_chance(world, 0.3)
    result = solve(cost, **options)
    assert np.linalg.norm(mean_of(world, result) - 1) < error, result.message
    assert (result.failures, result.nfev) == (cost.failures, cost.calls)
    assert result.status != "stalled", result.message


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (COORDINATED, 1e-3),
        (AUTOMATIC, 0.05),
        ({"step_size": 0.08, "oracle": "coordinate", "steps": 300}, 0.05),
        ({**GIVEN, "method": "push-sum"}, 0.5),
    ],
    ids=str,
)
def test_x_gets_around_a_region_that_fails(world, options, error):
    # The sum falls fastest toward that region, and its minimiser lies 0.2 short of it.
    def cost(x):
        return flaky(x) + 2 * (x[0] - x[1]) ** 2

    flaky = Flaky(world.rank, lambda x: x[1] > 1.2)
    result = solve(cost, x0=[6, 1], **options)
    assert world.allreduce(flaky.failures) > 0
    assert np.linalg.norm(mean_of(world, result) - 1) < error, result.message


@pytest.mark.parametrize("options", [COORDINATED, AUTOMATIC, {**GIVEN, "oracle": "coordinate"}], ids=str)
def test_a_region_that_hides_the_minimiser_gives_a_feasible_x_and_no_false_success(world, options):
    cost = Flaky(world.rank, lambda x: world.rank == 1 and x[0] + x[1] > 0)
    result = solve(cost, tol=1e-4, **{"steps": 600, **options})
    assert not cost.fails(result.x)
    assert np.linalg.norm(mean_of(world, result)) < (0.05 if result.success else 1), result.message
    assert result.success or "fail" in result.message


@three_kinds
@pytest.mark.parametrize("steps", [2, 1000])
def test_a_cost_that_always_fails_ends_the_job(world, options, steps):
    cost = Flaky(world.rank, lambda x: world.rank == 1, ["raise"])
    with pytest.raises(AgentError, match="agent 1 failed") as caught:
        solve(cost, steps=steps, **options)
    assert cost.failures < 50
    assert ("never worked" in str(caught.value) and "no licence" in str(caught.value)) == (world.rank == 1)


@three_kinds
def test_a_cost_that_stops_working_ends_the_job(world, options):
    cost = Flaky(world.rank, lambda x: world.rank == 1 and cost.calls > 25, ["raise"])
    with pytest.raises(AgentError, match="agent 1 failed") as caught:
        solve(cost, **options)
    assert ("stopped working" in str(caught.value)) == (world.rank == 1)


def test_the_first_failure_is_shown_in_full_and_only_where_it_happened(world, capfd, shared_folder):
    cost = by_chance(world, 0.2)
    result = solve(cost, steps=50, out=shared_folder, **GIVEN)
    shown = capfd.readouterr().err
    assert [shown.count(words) for words in ("Traceback", "OSError: no licence, time 1\n")] == [
        world.rank == 0
    ] * 2
    record = result_in(shared_folder)
    assert record["failures"] == world.allreduce(cost.failures) == world.allreduce(result.failures) > 5
    assert "licence" not in json.dumps(record)


@three_kinds
def test_a_resumed_run_has_the_same_bits_and_counts(world, options, shared_folder):
    def cost():
        return Flaky(world.rank, lambda x: zlib.crc32(x.tobytes()) % 5 == world.rank and x[1] != 0)

    options = {"report": False, **options}
    unbroken = solve(cost(), steps=60, **options)
    for steps in (0, 11, 12, 13, 14, 60):
        # A smaller number of steps would move the default's handover.
        stop = {"steps": 60, "callback": lambda now, steps=steps: now.nit == steps}
        cut = stop if options.get("method") == "rgf" and steps else {"steps": steps}
        resumed = solve(cost(), out=shared_folder, resume=True, **cut, **options)
    assert unbroken.failures > 0
    np.testing.assert_equal(vars(resumed), vars(unbroken))


def test_a_run_that_a_failure_has_stopped_can_go_on_avoiding(world, shared_folder):
    options = {"out": shared_folder, "resume": True, "checkpoint_every": 5, "steps": 50, **GIVEN}
    cost = Flaky(world.rank, lambda x: world.rank == 1 and cost.calls % 45 == 0)
    with pytest.raises(AgentError):
        solve(cost, on_failure="stop", **options)
    assert solve(cost, **options).nit == 50


@pytest.mark.parametrize("fault", ["raise", np.nan])
def test_a_vectorised_cost_loses_only_the_rows_that_fail(world, fault):
    own = Quadratics(3, dim=2).own(world.rank)

    def cost(x):
        if zlib.crc32(x.tobytes()) % 7:
            return own(x)
        return 1 / 0 if fault == "raise" else fault

    options = {"steps": 50, "directions": 4, **GIVEN}
    together = solve(lambda points: [cost(x) for x in points], vectorized=True, **options)
    assert together.x.tobytes() == solve(cost, **options).x.tobytes()
    assert together.failures > 0


@three_kinds
def test_all_stop_at_one_step_within_max_evals(world, options):
    cost = by_chance(world, 0.3)
    result = solve(cost, max_evals=60, **options)
    assert cost.calls == result.nfev <= 60
    assert len(set(world.allgather((result.nit, result.status, result.message, result.fun)))) == 1
