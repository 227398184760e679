"""The library's promises: traffic, repeatability, stopping and refusals."""

import time
import warnings
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from costs import Quadratics, Recorded

from rgf_mpi import AgentError, InputError, minimize

pytestmark = pytest.mark.mpi(min_size=4)
both_methods = pytest.mark.parametrize("method", ["rgf", "coordinated"])

PROBLEM = Quadratics(4)
PAPER_EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
PAPER_DIAMETER = 3


def solve(world, cost=None, **options):
    options = {"x0": PROBLEM.origin, "topology": "paper", "steps": 100, "seed": 1, **options}
    return minimize(cost or PROBLEM.own(world.rank), **options)


def same_on_all(world, value):
    return len(set(world.allgather(value))) == 1


@pytest.mark.parametrize("options", [{"step_size": 0.01}, {"tol": 1e-30}, {"method": "coordinated"}])
def test_the_iteration_sends_only_float64_and_only_along_the_edges(
    world, monkeypatch, shared_folder, options
):
    from wiretap import tapped

    comm, log = tapped(world, monkeypatch)
    marks = []

    def callback(now):
        marks.append(len(log))
        return world.rank == 2 and now.nit == 300

    result = solve(
        world, comm=comm, steps=400, callback=callback, out=shared_folder, checkpoint_every=50, **options
    )
    during = log[marks[0] : marks[-1]]
    calls, steps = Counter((call.name, call.peer) for call in during), result.nit - 1
    for by, to in PAPER_EDGES:
        if by == world.rank:
            # A step with a rider sends both messages with Isend.
            assert calls.pop(("Send", to), 0) + calls.pop(("Isend", to), 0) / 2 == steps
        if to == world.rank:
            assert calls.pop(("Recv", by)) == steps >= calls.pop(("Irecv", by), 0)
    assert not calls
    if "step_size" in options:
        assert {call.payloads[0].size for call in during if call.name == "Send"} == {2 * 4 + 1}
        assert sum(call.name == "Irecv" for call in during) < steps / 10
    assert {call.payloads[0].dtype for call in during} == {np.dtype(np.float64)}
    assert "Iallreduce" in {call.name for call in log}, "the tap must be able to see a collective"


def test_only_rank_0_handles_more_numbers_when_there_are_more_agents(world, monkeypatch, shared_folder):
    from wiretap import tapped

    def buffers(agents):
        group = world.Split(world.rank >= agents)
        comm, log = tapped(group, monkeypatch)
        if world.rank < agents:
            minimize(lambda x: x @ x, np.ones(3), "ring", steps=9, comm=comm, out=shared_folder / str(agents))
        monkeypatch.undo()
        group.Free()
        return max((payload.nbytes for call in log for payload in call.payloads), default=0), sum(
            payload.nbytes for call in log if call.name == "Igather" for payload in call.payloads
        )

    few, many = buffers(2), buffers(4)
    assert world.rank > 1 or (few == many) == (world.rank == 1)


def test_the_callers_messages_are_left_alone(world):
    mail = world.isend(f"from {world.rank}", (world.rank + 1) % 4, tag=0)
    solve(world)
    assert world.recv() == f"from {(world.rank - 1) % 4}"
    mail.wait()


@both_methods
def test_the_same_seed_gives_the_same_bits_whatever_the_timing(world, method):
    own, delays = PROBLEM.own(world.rank), np.random.default_rng(world.rank)

    def erratic(x):
        time.sleep(0.002 * (delays.random() < 0.1))
        return own(x)

    assert solve(world, method=method).x.tobytes() == solve(world, erratic, method=method).x.tobytes()


def test_other_seeds_and_no_seed_give_other_bits(world):
    assert len({solve(world, seed=seed, step_size=0.01).x.tobytes() for seed in (1, 2, None, None)}) == 4


def test_without_a_step_size_only_another_seed_gives_other_bits(world):
    assert len({solve(world, seed=seed).x.tobytes() for seed in (1, 2, None, None)}) == 3


@both_methods
def test_a_cost_may_keep_and_change_its_array(world, method):
    own, kept = PROBLEM.own(world.rank), []

    def vandal(x):
        value = own(x)
        for earlier in kept[-3:]:
            assert np.isnan(earlier).all()
        x[:] = np.nan
        kept.append(x)
        return value

    assert np.array_equal(solve(world, vandal, method=method).x, solve(world, method=method).x)


def test_a_vectorised_cost_gets_a_steps_probes_at_once(world):
    own = PROBLEM.own(world.rank)
    cost = Recorded(lambda points: [own(x) for x in points])
    options = {"step_size": 0.01, "directions": 3}
    result = solve(world, cost, vectorized=True, **options)
    assert np.shape(cost.points) == (100, 4, 4)
    assert result.nfev == 400
    assert np.array_equal(result.x, solve(world, **options).x)


@pytest.mark.parametrize(
    ("step_size", "steps", "dim"),
    [(1e-6, 20, 100_000), pytest.param("auto", 28, 5000, marks=pytest.mark.slow)],
)
def test_long_vectors_do_not_deadlock(world, step_size, steps, dim):
    result = solve(
        world, lambda x: x @ (x - 1), x0=np.ones(dim), topology="complete", steps=steps, step_size=step_size
    )
    assert result.nit == steps
    assert 0 < np.abs(result.x - 1).max() < 1


def test_long_vectors_mix_like_short_ones(world):
    def mixed(dim):
        return solve(world, x0=np.full(dim, world.rank), cost=lambda x: 0.0, steps=15, step_size=1.0)

    short, long = mixed(1), mixed(30_001)
    np.testing.assert_allclose([long.x, long.y] - np.array([short.x, short.y]), 0, atol=1e-14)
    assert short.x[0] == pytest.approx(1.5, abs=0.1)


def test_sub_communicators_solve_separate_problems(world):
    pair = world.Split(world.rank // 2)
    result = minimize(lambda x: (x[0] - world.rank) ** 2, [9.0], comm=pair, method="coordinated")
    pair.Free()
    assert result.x[0] == pytest.approx(0.5 if world.rank < 2 else 2.5)


@pytest.mark.slow
def test_more_calls_than_mpi_has_communicators(world):
    alone = world.Split(world.rank)
    results = [
        minimize(lambda x: x @ x, [1.0], "ring", steps=1, step_size=0.1, comm=alone)
        for _ in range(2100 * (world.rank == 0) + 1)
    ]
    alone.Free()
    assert results[-1].nit == 1


@pytest.mark.filterwarnings("ignore:.*too slow for")
@both_methods
@pytest.mark.parametrize("budget", [0, 1, 7, 30, 61])
def test_max_evals_counts_every_evaluation(world, method, budget):
    cost = Recorded(PROBLEM.own(world.rank))
    result = solve(world, cost, method=method, steps=None, max_evals=budget)
    assert budget - 9 <= len(cost.values) == result.nfev <= budget
    assert (result.status, result.success) == ("max_evals", False)
    assert same_on_all(world, result.nit)


def test_max_evals_alone_lifts_the_default_steps(world):
    assert solve(world, steps=None, max_evals=4100, step_size=0.01).nit == 2050
    assert solve(world, steps=None, step_size=0.01).nit == 2000


@both_methods
@pytest.mark.parametrize("how", ["return", "raise"])
def test_a_callback_on_one_rank_stops_all_at_one_step(world, method, how):
    def stop_at_ten(now):
        if how == "raise" and now.nit == 10:
            raise StopIteration
        return now.nit == 10

    result = solve(world, method=method, callback=stop_at_ten if world.rank == 1 else None)
    assert (result.nit, result.status, result.success) == (10 + PAPER_DIAMETER, "callback", False)


@both_methods
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_tol_stops_all_and_is_kept(world, method, tol):
    result = solve(world, method=method, steps=50_000, tol=tol)
    assert result.success
    assert result.nit < 10_000
    assert same_on_all(world, result.nit)
    best = PROBLEM.total(PROBLEM.minimiser)
    assert PROBLEM.total(result.x) - best < tol * (PROBLEM.total(PROBLEM.origin) - best)


@pytest.mark.parametrize(
    "options", [{"step_size": 1e-7}, {"step_size": 0.0}, {"step_size": 0.1, "step_decay": 2}]
)
def test_steps_too_small_to_move_are_no_success(world, options):
    result = solve(world, steps=1500, tol=1e-2, **options)
    assert (result.success, result.status) == (False, "max_steps")


def test_coordinated_says_that_it_ignores_a_step_size(world):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(world, method="coordinated", step_size=1e6, steps=500)
    assert ["ignores step_size" in str(warning.message) for warning in caught] == [True] * (world.rank == 0)
    np.testing.assert_allclose(result.x, PROBLEM.minimiser, atol=1e-6)


def test_coordinated_on_a_cost_without_a_minimum(world):
    with pytest.raises(AgentError, match="agent 0 failed at step"):
        solve(world, lambda x: x.sum(), method="coordinated", steps=2000)


def test_a_failure_is_raised_on_all_ranks_and_leaves_mpi_usable(world):
    def faulty(x):
        if world.rank == 2 and len(cost.points) > 20:
            raise KeyError("private detail")
        return x @ x

    cost = Recorded(faulty)
    with pytest.raises(AgentError, match="agent 2 failed at step 10") as caught:
        solve(world, cost, step_size=0.01)
    assert ("private detail" in str(caught.value)) == (world.rank == 2)
    assert solve(world).nit == 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"topology": nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 1)])}, "cannot reach"),
        ({"topology": nx.cycle_graph(5)}, "5 nodes, but the job has 4"),
        ({"topology": "rign"}, "Did you mean 'ring'"),
        ({"epsilon": 0.9}, "unstable"),
        ({"method": "coordnated"}, "Did you mean 'coordinated'"),
        ({"x0": [[1.0, 2.0]]}, "one-dimensional"),
        ({"x0": [np.nan]}, "finite"),
        ({"steps": -1}, "steps must be"),
        ({"steps": 2.5}, "whole number"),
        ({"mu": 0}, "mu must be"),
        ({"step_size": float("nan")}, "step_size must be"),
        ({"bounds": (1, 0)}, "no value of x"),
        ({"bounds": (0, [1, 2])}, "each of the 4 variables"),
        ({"mask_scale": 5}, "needs a built-in mask"),
        ({"resume": True}, "needs a folder"),
    ],
)
def test_refusals_come_before_any_evaluation(world, options, words):
    cost = Recorded(lambda x: x @ x)
    with pytest.raises(InputError, match=words):
        solve(world, cost, **options)
    assert not cost.points


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("x0", np.zeros(3), "dimension"),
        ("steps", 7, "steps"),
        ("mu", 0.5, "mu"),
        ("topology", "ring", "topology"),
        ("bounds", (0, 1), "bounds"),
        ("mask", "affine", "mask"),
    ],
)
def test_ranks_that_disagree_are_refused(world, name, value, words):
    with pytest.raises(InputError, match=f"disagree on .*{words}.* rank 3 has"):
        solve(world, **({name: value} if world.rank == 3 else {}))


def test_a_bad_setting_on_one_rank_is_raised_on_all(world):
    with pytest.raises(InputError, match="agent 2: tol must be"):
        solve(world, tol=-1 if world.rank == 2 else 1)


@pytest.mark.parametrize(("topology", "warned"), [("paper", True), ("ring", False)])
def test_a_tiny_epsilon_is_warned_of_on_unbalanced_graphs(world, topology, warned):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(world, topology=topology, epsilon=1e-6)
    assert ["too small" in str(warning.message) for warning in caught] == [True] * (
        warned and world.rank == 0
    )
