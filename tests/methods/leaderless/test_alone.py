"""The leaderless iteration by itself, on four agents."""

import tracemalloc
import warnings
from itertools import islice

import networkx as nx
import numpy as np
import pytest
from costs import Quadratics, Recorded
from leaderless_model import iterates
from scipy import optimize
from wiretap import RECEIVES, SENDS, tapped

from rgf_mpi import Ball, DifferentialPrivacy, InputError, minimize

pytestmark = pytest.mark.mpi(min_size=4)
BOWLS = Quadratics(4, dim=3)
UNBALANCED = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def alone(cost, x0=(0, 0, 0), topology="paper", **options):
    return minimize(cost, x0, topology, leaderless=True, **options)


def gap(x, best=BOWLS.minimiser):
    return (BOWLS.total(x) - BOWLS.total(best)) / (BOWLS.total(BOWLS.origin) - BOWLS.total(best))


def test_every_step_is_that_of_the_dense_model(world):
    costs = [lambda x, i=i: BOWLS.own(i)(x) + np.cosh(x - i).sum() for i in range(4)]
    x0, seen = np.array([1.0, -0.5, 2.0]), []
    options = {"epsilon": 0.2, "seed": 3, "steps": 250}
    result = alone(costs[world.rank], x0, nx.DiGraph(UNBALANCED), callback=seen.append, **options)
    expected = np.array(list(islice(iterates(costs, x0, UNBALANCED, 0.2, 3, seed=3), 250)))
    assert result.nfev > 15 * 8
    assert np.abs(expected[:, 1]).max() > 1e-3, "the surplus has work to do"
    np.testing.assert_allclose([(one.x, one.y) for one in seen], expected[:, :, world.rank], atol=1e-7)


@pytest.mark.parametrize("shift", [1, 2])
def test_rotating_the_costs_around_a_ring_rotates_the_results(world, shift):
    first, rotated = (
        world.allgather(alone(BOWLS.own((world.rank + by) % 4), topology="ring", max_evals=80).x.tolist())
        for by in (0, shift)
    )
    assert rotated == first[shift:] + first[:shift]
    assert len({tuple(x) for x in first}) == 4, "each agent returns its own x"


def test_the_loop_sends_few_numbers_along_the_edges_and_the_same_number_from_every_agent(world, monkeypatch):
    comm, log = tapped(world, monkeypatch)
    marks, dim = [], 12
    result = alone(
        lambda x: np.sum((x - world.rank) ** 2),
        np.ones(dim),
        "ring",
        steps=100,
        comm=comm,
        callback=lambda _: marks.append(len(log)),
    )
    loop = log[marks[0] : marks[-1]]
    assert {call.name for call in loop} <= {*SENDS, *RECEIVES}
    assert {call.peer for call in loop if call.name in SENDS} == {(world.rank + 1) % 4}
    sizes = [call.payloads[0].size for call in loop if call.name in SENDS]
    assert max(sizes) <= 6 * dim + 14
    assert world.allgather((sizes, result.bytes_sent)) == [(sizes, result.bytes_sent)] * 4


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_rest_is_no_success(world, tol):
    result = alone(BOWLS.own(world.rank), tol=tol)
    assert (result.status, result.success, result.handover) == ("finished", False, None)
    assert gap(result.x) < (tol or 1e-12)
    assert result.nfev < (300 if tol else 800)
    assert result.fun == pytest.approx(BOWLS.total(BOWLS.minimiser), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        slow({"message_loss": 0.3, "message_delay": 2}),
        slow({"compress": "4bit"}),
        slow({"compress": "top50%", "topology": "one-peer"}),
        slow({"topology": "one-peer", "message_loss": 0.3}),
        {"bounds": (-1, 9), "mask": "affine"},
        slow({"project": Ball(9), "on_failure": "avoid"}),
    ],
    ids=" ".join,
)
@pytest.mark.filterwarnings("ignore:.*mask")
def test_it_arrives_over_any_links_and_resumes_to_the_same_bits(world, shared_folder, options):
    options = {"seed": 1, "tol": 1e-6, **options}
    whole = alone(BOWLS.own(world.rank), **options)
    assert gap(whole.x) < 1e-6
    for steps in (1, 8, 9, whole.nit // 2, whole.nit - 1, 10 * whole.nit):
        resumed = alone(BOWLS.own(world.rank), steps=steps, out=shared_folder, resume=True, **options)
    for name in ("x", "y", "nit", "nfev", "bytes_sent", "message"):
        np.testing.assert_array_equal(resumed[name], whole[name], name)


@pytest.mark.slow
def test_a_run_at_rest_goes_on_with_a_smaller_tol(world, shared_folder):
    loose, again, tight = (
        alone(BOWLS.own(world.rank), tol=tol, out=shared_folder, resume=True) for tol in (1e-2, 1e-2, 1e-8)
    )
    assert loose.nit == again.nit < tight.nit
    assert gap(tight.x) < 1e-8 < gap(loose.x)


@pytest.mark.parametrize(("mask", "scale"), [("quadratic", 1e3), ("affine", 1e4), ("paper", 1e3)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mask")
def test_a_mask_costs_steps_and_no_accuracy(world, mask, scale):
    plain = alone(BOWLS.own(world.rank), max_evals=320)
    masked = alone(BOWLS.own(world.rank), max_evals=320, mask=mask, mask_scale=scale, seed=1)
    assert max(gap(plain.x), gap(masked.x)) < 1e-7
    assert masked.nit > plain.nit


def test_no_probe_leaves_the_bounds_or_moves_a_pinned_variable(world):
    cost, lower, upper = Recorded(BOWLS.own(world.rank)), [0, 0, 1.5], [2, 9, 1.5]
    result = alone(cost, (1, 1, 1.5), bounds=(lower, upper), tol=1e-8)
    assert ((np.array(cost.points) >= lower) & (np.array(cost.points) <= upper)).all()
    best = optimize.minimize(BOWLS.total, result.x, bounds=optimize.Bounds(lower, upper), tol=1e-14).x
    assert best[0] == 2
    np.testing.assert_allclose(result.x, best, atol=1e-3)


def test_variables_that_are_all_fixed_stay(world):
    result = alone(BOWLS.own(world.rank), (2, 2, 2), bounds=(2, 2))
    assert (result.status, result.x.tolist()) == ("finished", [2, 2, 2])


@pytest.mark.slow
def test_it_finds_the_minimum_on_a_ball(world):
    result = alone(BOWLS.own(world.rank), project=Ball(2), tol=1e-7)
    inside = optimize.NonlinearConstraint(lambda x: x @ x, 0, 4)
    best = optimize.minimize(BOWLS.total, BOWLS.origin, constraints=inside, tol=1e-10).x
    assert np.linalg.norm(result.x) <= 2 + 1e-12
    assert gap(result.x, best) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 8.0])
def test_it_keeps_to_each_agents_own_constraints(world, start):
    constraints = [
        optimize.NonlinearConstraint(lambda x: 1e4 * (x @ x), 0, 9e4),
        optimize.LinearConstraint([1, -1, 0], 0.5, 0.5),
        optimize.LinearConstraint([0, 0, 1], -50, 50),
        (),
    ]
    result = alone(BOWLS.own(world.rank), np.full(3, start), constraints=constraints[world.rank], tol=1e-9)
    best = optimize.minimize(BOWLS.total, BOWLS.origin, constraints=constraints[:3], tol=1e-10).x
    assert best @ best == pytest.approx(9)
    assert result.status == "finished"
    np.testing.assert_allclose(result.x, best, atol=2e-4)


@pytest.mark.slow
def test_constraints_that_do_not_meet_end_it_with_their_violation(world):
    own = optimize.LinearConstraint([1, 0, 0], world.rank, world.rank + 0.5)
    result = alone(BOWLS.own(world.rank), constraints=own, max_evals=400)
    assert "violated" in result.message
    assert world.allreduce(result.maxcv) >= 3 - 1e-9


def test_names_and_logarithms_reach_the_cost(world):
    def cost(p):
        return (np.log(p["rate"] / 1e-6) - world.rank + 1.5) ** 2 + (p["level"] - 300) ** 2

    result = alone(cost, {"rate": 1.0, "level": 0.0}, log=["rate"], tol=1e-12)
    assert result.params == pytest.approx({"rate": 1e-6, "level": 300}, rel=1e-3)


@pytest.mark.parametrize("where", ["at random", "at the start", "beside the minimum"])
def test_it_avoids_failures(world, where):
    chance = np.random.default_rng(world.rank)
    fails = {
        "at random": lambda x: chance.random() < 0.2,
        "at the start": lambda x: world.rank == 1 and x[0] <= 0.1,
        "beside the minimum": lambda x: world.rank == 1 and x[0] > BOWLS.minimiser[0] + 0.05,
    }[where]
    result = alone(lambda x: np.nan if fails(x) else BOWLS.own(world.rank)(x), on_failure="avoid", tol=1e-7)
    assert gap(result.x) < 1e-6
    assert world.allreduce(result.failures) > 0


@pytest.mark.slow
def test_noise_averages_out_and_the_probes_do_not_run_away(world):
    """The agents' own Hessians are indefinite, and their sum's condition is 1,000."""
    own = np.random.default_rng(0).normal(size=(4, 3, 3))
    hessian, noise = np.diag([1, 3e-2, 1e-3]), np.random.default_rng(world.rank)
    mine = hessian + own[world.rank] - own.mean(axis=0)
    cost = Recorded(lambda x: (x - 1) @ mine @ (x - 1) + 0.01 * noise.normal())
    result = alone(cost, max_evals=3000)
    assert result.status == "max_evals"
    assert (result.x - 1) @ hessian @ (result.x - 1) < 1e-4
    assert np.abs(cost.points).max() < 100


@pytest.mark.slow
def test_a_start_high_on_an_exponential_leaves_no_rounding_in_the_trackers(world):
    result = alone(lambda x: np.sum(np.exp(x) - (world.rank + 0.5) * x), [60.0, 1.0])
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-3)


@pytest.mark.slow
def test_no_run_ends_worse_than_it_began_wherever_it_is_cut(world):
    def cost(x):
        return np.abs(x - 0.01).max() + 1e4 * max(x[0] - x[1], 0) + (world.rank - 1.5) * np.sin(3 * x).sum()

    for steps in range(0, 330, 41):
        x = alone(cost, steps=steps).x
        assert np.abs(x - 0.01).max() + 1e4 * max(x[0] - x[1], 0) <= 0.01


def among_exponential_walls(world, seed):
    """Return the total cost at the start and at the answer. The first probes overflow."""
    rng = np.random.default_rng(seed)
    turn, best = np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=8)
    units = 10 ** rng.uniform(-8, 8, 8)

    def cost(x, rows=slice(world.rank, None, 4)):
        z = turn[rows] @ (x / units - best)
        with np.errstate(over="ignore"):
            return np.sum(np.expm1(z) - z)

    return [cost(x, slice(None)) for x in (np.zeros(8), alone(cost, np.zeros(8), tol=1e-9).x)]


@pytest.mark.slow
def test_first_probes_that_climb_exponential_walls_leave_no_run_worse_and_few_unsolved(world):
    starts, ends = np.transpose([among_exponential_walls(world, seed) for seed in range(16)])
    assert (ends <= starts).all()
    assert (ends < 1e-6 * starts).sum() >= 13


def test_a_callback_sees_each_step_and_stops_all(world):
    seen = []
    result = alone(
        BOWLS.own(world.rank), callback=lambda now: seen.append(now.nit) or now.nit == 60 + world.rank
    )
    assert result.status == "callback"
    assert seen == list(range(1, result.nit + 1))
    assert gap(result.x) < 0.5


@pytest.mark.parametrize("bounds", [None, (0, 1.5)])
@pytest.mark.slow
def test_many_variables_need_no_matrix(world, bounds):
    centre, scales = np.linspace(1, 2, 150), np.geomspace(1, 100, 150)

    def cost(x):
        return (
            np.vecdot(x - centre, scales * (x - centre) + world.rank - 1.5)
            + np.diff(x - centre) ** 2 @ scales[1:]
        )

    result = alone(cost, np.zeros(150), "complete", bounds=bounds, vectorized=True, max_evals=40 * 302)
    best = optimize.minimize(
        lambda x: cost(x) - (world.rank - 1.5) * np.sum(x - centre),
        result.x,
        bounds=bounds and [bounds] * 150,
    )
    assert (
        world.allreduce(cost(result.x) - (world.rank - 1.5) * np.sum(result.x - centre)) / 4 - best.fun
        < 1e-5 * scales.sum()
    )


@pytest.mark.slow
def test_memory_is_linear_in_the_variables(world):
    peaks = []
    for dim in (2500, 5000):
        tracemalloc.start()
        result = alone(
            lambda x: np.vecdot(x - 1, x - 1), np.zeros(dim), vectorized=True, max_evals=10 * dim + 20
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert np.abs(result.x - 1).max() < 0.5
    assert peaks[1] < min(2 * peaks[0], 8 * 5000**2 / 2)


def test_a_slow_graph_is_warned_of_with_its_steps(world):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = alone(BOWLS.own(world.rank), topology="ring", message_loss=0.97, steps=5)
    assert result.nit == 5
    assert [("too slowly" in str(one.message), "steps" in str(one.message)) for one in caught] == [
        (True, True)
    ] * (world.rank == 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"asynchronous": True}, "cannot serve asynchronous"),
        ({"directions": 2}, "cannot serve directions"),
        ({"privacy": DifferentialPrivacy(1, 1e-5, 1), "returns": "losses"}, "cannot serve privacy"),
        ({"local": [0.0]}, "cannot serve local or coupling"),
        ({"step_size": 0.1}, "no step_size"),
        ({"method": "coordinated"}, "no other method"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_it_lacks_is_refused(options, cause):
    with pytest.raises(InputError) as raised:
        alone(lambda *x: 0.0, **options)
    assert cause in str(raised.value) or not raised.value.shown_by_this_rank
