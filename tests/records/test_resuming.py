"""Checkpoints in the library: a resumed run has the unbroken run's bits."""

import json
import shutil
import signal
import stat
import time

import numpy as np
import pytest
from costs import Quadratics, Recorded

from rgf_mpi import Ball, DifferentialPrivacy, InputError, minimize
from rgf_mpi.engine.agent import TICK
from rgf_mpi.solvers.base import Solver

pytestmark = [pytest.mark.mpi(min_size=4), pytest.mark.slow]
short_runs = pytest.mark.filterwarnings("ignore:.*too slow for")
masked = pytest.mark.filterwarnings("ignore:.*mask")

PROBLEM = Quadratics(4)
KINDS = {
    "paper's law": {"step_size": 0.01},
    "default": {"mask": "quadratic"},
    "leaderless": {"leaderless": True, "mask": "affine"},
    "default, handing over at once": {"project": Ball(2), "oracle": "two-sided", "directions": 2},
    "tracking": {"method": "tracking", "mask": "affine"},
    "tracking in a box": {"method": "tracking", "bounds": (0, 2.5)},
}


def solve(world, out, cost=None, **options):
    options = {"x0": PROBLEM.origin, "topology": "paper", "steps": 150, "seed": 1, **options}
    return minimize(cost or PROBLEM.own(world.rank), out=out, **options)


def stopping_at(step):
    """Unlike a smaller budget, this does not move the default's handover."""
    return {"callback": lambda now: now.nit >= step}


def bits(result):
    return result.x.tobytes(), result.y.tobytes(), result.nit, result.nfev, result.status


def checkpoints(out, rank):
    return sorted((out / "checkpoints" / f"agent-{rank:04d}").iterdir())


@masked
@short_runs
@pytest.mark.parametrize("kind", KINDS)
def test_resuming_again_and_again_changes_no_bit(world, shared_folder, kind):
    whole, pieces = shared_folder / "whole", shared_folder / "pieces"
    unbroken = solve(world, whole, **KINDS[kind])
    # These cuts fall into every phase of a round.
    for steps in [0, 1, 2, 3, 4, 5, 6, 40, 43, 61, 64, 85, 99, 112, 128, 150]:
        cut = stopping_at(steps) if kind == "default" and steps < 150 else {"steps": steps}
        resumed = solve(world, pieces, resume=True, report=steps == 150, **cut, **KINDS[kind])
    assert bits(resumed) == bits(unbroken)
    first, second = (json.loads((out / "result.json").read_text()) for out in (whole, pieces))
    for name in ("x", "objective", "consensus_error", "curves"):
        assert first[name] == second[name]
    assert len(checkpoints(pieces, world.rank)) <= 2


def test_a_larger_budget_lets_the_solver_go_on_after_a_handover_at_half_of_the_smaller(world, shared_folder):
    first = solve(world, shared_folder, max_evals=70, steps=None)
    extended = solve(world, shared_folder, max_evals=400, steps=None, resume=True)
    assert (first.status, extended.status) == ("max_evals", "converged")
    assert extended.handover[1:] == first.handover[1:]
    np.testing.assert_allclose(extended.x, PROBLEM.minimiser, atol=1e-5)


@pytest.mark.parametrize("method", [{"leaderless": True}, {"method": "tracking"}], ids=str)
def test_a_larger_budget_extends_a_run(world, shared_folder, method):
    options = {**method, "steps": None}
    solve(world, shared_folder, max_evals=120, x0=np.full(4, 50.0), **options)
    extended = solve(world, shared_folder, max_evals=400, x0=np.full(4, 50.0), resume=True, **options)
    assert bits(extended) == bits(solve(world, None, max_evals=400, x0=np.full(4, 50.0), **options))


@pytest.mark.parametrize("method", ["rgf", "tracking"])
def test_a_run_interrupted_in_its_first_gradient_repeats_no_evaluation(world, shared_folder, method):
    own = PROBLEM.own(world.rank)

    def signalling(x):
        if world.rank == 1 and len(first.points) == 6:
            signal.raise_signal(signal.SIGUSR1)
            time.sleep(2 * TICK)
        return own(x)

    first, second = Recorded(signalling), Recorded(own)
    stopped = solve(world, shared_folder, first, method=method, report=False)
    assert stopped.status == "signal"
    resumed = solve(world, shared_folder, second, method=method, report=False, resume=True)
    assert bits(resumed) == bits(solve(world, None, method=method))
    # One more evaluation gave the first run's fun, and one checks that the cost is the same.
    assert len(first.points) + len(second.points) == resumed.nfev + 2


def as_another_solver(patch, first_other):
    """Stores what a solver with other constants would: other requests from some one on, and their replies."""
    stored = Solver.state

    def state(solver):
        true = stored(solver)
        same = min(first_other, len(true["replies"]))
        return {
            **true,
            "requests": [*true["requests"][:same], *["another"] * len(true["requests"][same:])],
            "replies": [*true["replies"][:same], *(reply - 1e3 for reply in true["replies"][same:])],
        }

    patch.setattr(Solver, "state", state)


@pytest.mark.parametrize("first_other", [0, 1, 1000])
@pytest.mark.parametrize("kind", ["values", "residuals", "own variables"])
def test_a_solver_that_asks_otherwise_restarts_from_the_stored_point(world, shared_folder, kind, first_other):
    centre, seen = world.rank + np.arange(2.0), []

    def residuals(x, u=()):
        seen.append(np.r_[x, u])
        return np.r_[x - centre, np.expm1(x - [1.5, 2.5]), np.subtract(u, centre[0])]

    own = {"values": {"returns": "losses"}, "residuals": {}, "own variables": {"local": [9.0]}}[kind]
    cost = (lambda x: residuals(x) ** 2) if kind == "values" else residuals
    options = {"x0": [0, 0], "method": "coordinated", "returns": "residuals", "steps": None, **own}
    with pytest.MonkeyPatch.context() as patch:
        as_another_solver(patch, first_other)
        stopped = solve(world, shared_folder, cost, max_evals=14, **options)
    seen.clear()
    resumed = solve(world, shared_folder, cost, resume=True, **options)
    assert (stopped.status, resumed.status) == ("max_evals", "converged")
    assert resumed.x == pytest.approx([1.5, 2.5], abs=1e-4)
    assert 0 <= len(seen) - (resumed.nfev - stopped.nfev) < 10
    stored_point = np.r_[stopped.x, stopped.local if "local" in own else ()]
    assert any(np.array_equal(point, stored_point) for point in seen[:5])


def test_a_private_solver_that_restarts_spends_nothing_twice(world, shared_folder):
    rows, privacy = np.arange(8.0)[:, None] + world.rank, DifferentialPrivacy(1, 1e-5, 1, rounds=6)
    options = {"x0": [0.0], "method": "coordinated", "returns": "losses", "privacy": privacy, "resume": True}
    with pytest.MonkeyPatch.context() as patch:
        as_another_solver(patch, 0)
        parts = [
            solve(world, shared_folder, lambda x: (rows - x) ** 2, steps=k, **options) for k in (9, 12, 99)
        ]
    spent = [part.privacy.rounds for part in parts]
    assert 0 < spent[0] <= spent[1] < spent[2] == 6
    assert parts[-1].privacy.epsilon == pytest.approx(1)
    assert parts[-1].nfev <= 2 * (6 + 2)


def test_a_vote_on_tol_survives_a_break(world, shared_folder):
    unbroken = solve(world, None, steps=5000, tol=1e-3)
    assert unbroken.success
    for steps in (unbroken.nit * 4 // 5, unbroken.nit - 2, 5000, 6000):
        resumed = solve(world, shared_folder, steps=5000, tol=1e-3, resume=True, **stopping_at(steps))
    assert bits(resumed) == bits(unbroken)


@masked
def test_an_unseeded_run_resumes_and_keeps_its_secrets(world, shared_folder):
    first, second = shared_folder / "first", shared_folder / "second"
    solve(world, first, steps=50, seed=None, mask="affine")
    if world.rank == 0:
        shutil.copytree(first, second)
    world.Barrier()
    one, other = (solve(world, out, seed=None, mask="affine", resume=True) for out in (first, second))
    assert bits(one) == bits(other)
    own_files = [*checkpoints(first, world.rank), first / "traces" / f"agent-{world.rank:04d}.npz"]
    assert {stat.S_IMODE(file.stat().st_mode) for file in own_files} == {0o600}
    with np.load(own_files[0]) as stored:
        secrets = [json.loads(stored["values"].item())["key"][0], *stored["masks/sent"].ravel().tolist()]
    assert not any(repr(secret)[:12] in (first / "result.json").read_text() for secret in secrets)


@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize("damage", ["cut", "flip", "empty", "delete"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(world, shared_folder, damage):
    solve(world, shared_folder, checkpoint_every=30, **stopping_at(100))
    if world.rank == 2:
        newest = checkpoints(shared_folder, 2)[-1]
        data = bytearray(newest.read_bytes())
        data[len(data) // 2] ^= 1
        newest.write_bytes({"cut": data[:-100], "flip": data}.get(damage, b""))
        if damage == "delete":
            newest.unlink()
    seen = []
    resumed = solve(world, shared_folder, resume=True, callback=lambda now: seen.append(now.nit))
    assert seen[0] == 91
    assert bits(resumed) == bits(solve(world, None))


def test_a_common_checkpoint_exists_at_every_moment(world, shared_folder):
    common = []

    def stand_still_and_look(now):
        if world.rank == 1 and now.nit % 10 == 0:
            # The others run ahead until they wait for this agent, and then nothing changes.
            time.sleep(0.2)
            held = [{file.stem for file in checkpoints(shared_folder, rank)} for rank in range(4)]
            common.append(len(set.intersection(*held)))

    solve(world, shared_folder, topology="ring", steps=60, checkpoint_every=1, callback=stand_still_and_look)
    assert world.rank != 1 or (len(common) == 6 and 2 <= min(common) <= max(common) < 8)


def test_lost_files_are_refused_rather_than_started_over(world, shared_folder):
    solve(world, shared_folder)
    if world.rank == 3:
        shutil.rmtree(checkpoints(shared_folder, 3)[0].parent)
    with pytest.raises(InputError, match="agent 3 are missing or damaged"):
        solve(world, shared_folder, resume=True)
    assert len(checkpoints(shared_folder, world.rank)) == (0 if world.rank == 3 else 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"topology": "ring"}, "topology"),
        ({"seed": 2}, "seed was 1, and is now 2"),
        ({"leaderless": True}, "leaderless was False"),
        ({"mu": 0.1}, "mu was 'auto'"),
        ({"x0": np.ones(4)}, "x0"),
        ({"x0": np.zeros(5)}, "dim"),
        ({"bounds": (0, 9)}, "bounds"),
        ({"method": "tracking"}, "method"),
        ({"cost": lambda x: x @ x}, "the cost has changed"),
        ({"resume": False}, "already holds a run"),
    ],
)
def test_another_run_is_refused_by_name_and_nothing_is_lost(world, shared_folder, change, words):
    solve(world, shared_folder, steps=20)
    before = {file: file.read_bytes() for file in shared_folder.rglob("*.*")}
    with pytest.raises(InputError, match=words):
        solve(world, shared_folder, **{"resume": True, **change})
    assert before == {file: file.read_bytes() for file in shared_folder.rglob("*.*")}


def test_another_size_is_refused_and_overwriting_leaves_nothing_of_the_larger_run(world, shared_folder):
    solve(world, shared_folder, topology="ring")
    pair = world.Split(world.rank // 2)
    if world.rank < 2:
        with pytest.raises(InputError, match="agents was 4, and is now 2"):
            solve(world, shared_folder, topology="ring", resume=True, comm=pair)
        solve(world, shared_folder, topology="ring", overwrite=True, comm=pair)
    pair.Free()
    world.Barrier()
    assert len(list(shared_folder.glob("traces/*"))) == 2
    assert not checkpoints(shared_folder, 3)


def test_a_folder_for_each_host(world, tmp_path):
    own = tmp_path / f"host-{world.rank}"
    solve(world, own, **stopping_at(50))
    assert bits(solve(world, own, resume=True)) == bits(solve(world, None))
    assert (own / "result.json").exists() == (world.rank == 0)
