"""When the default hands over to the solver at agent 0, and how it tells of that."""

import json
import time

import numpy as np
import pytest
from costs import Quadratics
from scipy import optimize

from rgf_mpi import AgentError, minimize

pytestmark = pytest.mark.mpi(min_size=3)
BOWLS = Quadratics(3, dim=3)
LEAST = BOWLS.total(BOWLS.minimiser)


def gap(x):
    return (BOWLS.total(x) - LEAST) / (BOWLS.total(BOWLS.origin) - LEAST)


def test_the_agents_do_the_work_and_the_solver_confirms_it(world, shared_folder):
    result = minimize(BOWLS.own(world.rank), BOWLS.origin, "ring", out=shared_folder)
    handover = result.handover
    assert result.success
    assert gap(result.x) < 1e-12
    assert gap(handover.x) < 1e-4
    assert result.nfev / 2 < handover.nfev < result.nfev
    assert 0 < handover.nit < result.nit
    assert world.allgather(handover.x.tolist()) == [handover.x.tolist()] * 3
    world.barrier()
    stored = json.loads((shared_folder / "result.json").read_text())["handover"]
    assert (stored["steps"], stored["evaluations"]) == (handover.nit, handover.nfev)
    assert stored["objective"] == pytest.approx(BOWLS.total(handover.x), rel=1e-14)


def test_until_the_handover_the_default_is_the_leaderless_iteration(world):
    default, alone = [], []
    result = minimize(BOWLS.own(world.rank), BOWLS.origin, "ring", callback=default.append)
    steps = result.handover.nit - 20
    minimize(BOWLS.own(world.rank), BOWLS.origin, "ring", callback=alone.append, leaderless=True, steps=steps)
    assert steps > 50
    assert [one.x.tolist() for one in default[:steps]] == [one.x.tolist() for one in alone]
    assert [one.handover is None for one in default] == [one.nit < result.handover.nit for one in default]


@pytest.mark.parametrize(("budget", "count"), [("steps", "nit"), ("max_evals", "nfev")])
def test_it_hands_over_at_half_of_a_budget(world, budget, count):
    result = minimize(BOWLS.own(world.rank), BOWLS.origin, tol=1e-9, **{budget: 100})
    assert 40 <= getattr(result.handover, count) <= 50
    assert "half" in result.handover.reason
    assert gap(result.x) < gap(result.handover.x) < 1


@pytest.mark.slow
def test_it_hands_over_at_half_of_one_agents_time(world):
    def cost(x):
        time.sleep(0.03)
        return BOWLS.own(world.rank)(x)

    result = minimize(cost, BOWLS.origin, max_time=4 if world.rank == 1 else None)
    assert "half" in result.handover.reason


def test_it_hands_over_when_noise_stops_its_gains(world):
    noise = np.random.default_rng(world.rank)
    result = minimize(lambda x: BOWLS.own(world.rank)(x) + 0.5 * noise.normal(), BOWLS.origin, max_evals=1500)
    assert "stopped gaining" in result.handover.reason
    assert gap(result.handover.x) < 1e-3


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"topology": "ring", "message_loss": 0.99}, "mixes too slowly"),
        ({"asynchronous": True}, "cannot serve asynchronous"),
        ({"directions": 2}, "cannot serve directions"),
        ({"local": [1.0]}, "cannot serve local or coupling"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_where_the_iteration_cannot_serve_the_solver_takes_over_at_once_and_says_why(world, options, reason):
    result = minimize(lambda x, u=(0,): BOWLS.own(world.rank)(x) + u[0] ** 2, BOWLS.origin, **options)
    assert (result.success, result.handover.nit, result.handover.nfev) == (True, 0, 0)
    assert reason in result.message
    assert gap(result.x) < 1e-8


@pytest.mark.parametrize("options", [{"method": "coordinated"}, {"step_size": 0.01, "steps": 5}])
def test_other_methods_have_no_handover(world, options):
    assert minimize(BOWLS.own(world.rank), BOWLS.origin, **options).handover is None


def test_a_run_that_is_stopped_before_the_handover_has_the_agents_mean(world):
    result = minimize(BOWLS.own(world.rank), BOWLS.origin, callback=lambda now: now.nit == 25)
    assert (result.status, result.handover) == ("callback", None)
    assert world.allgather(result.x.tolist()) == [result.x.tolist()] * 3
    assert result.fun == pytest.approx(BOWLS.total(result.x))
    assert gap(result.x) < 0.5


def test_a_failure_before_the_handover_leaves_the_best_point(world):
    calls = iter(range(80 if world.rank == 1 else 10**6))
    with pytest.raises(AgentError) as raised:
        minimize(lambda x: BOWLS.own(world.rank)(x) + 0 * next(calls), BOWLS.origin)
    assert raised.value.result.status == "failed"
    assert gap(raised.value.result.x) < 0.1


@pytest.mark.parametrize(
    "options",
    [{}, {"constraints": optimize.LinearConstraint([1, 1, 1], 0, 4)}, {"returns": "residuals"}],
    ids=["values", "constraints", "residuals"],
)
@pytest.mark.slow
def test_a_run_that_is_stopped_around_the_handover_resumes_to_the_same_bits(world, shared_folder, options):
    def solve(**more):
        own = (lambda x: np.sinh(x - world.rank)) if "returns" in options else BOWLS.own(world.rank)
        return minimize(own, BOWLS.origin, tol=1e-6, **options, **more)

    whole = solve()
    assert whole.success
    assert whole.handover.nit > 20
    for stop in (10, *range(whole.handover.nit - 3, whole.handover.nit + 3), None):
        resumed = solve(out=shared_folder, resume=True, callback=lambda now, stop=stop: now.nit == stop)
    for name in ("x", "nit", "nfev", "message", "bytes_sent"):
        np.testing.assert_array_equal(resumed[name], whole[name], name)
    np.testing.assert_equal(tuple(resumed.handover), tuple(whole.handover))


@pytest.mark.filterwarnings("ignore:.*mask")
def test_a_huge_mask_costs_the_answer_no_digit(world):
    result = minimize(BOWLS.own(world.rank), BOWLS.origin, mask="quadratic", mask_scale=1e7)
    assert result.success
    assert gap(result.x) < 1e-12
