"""What a folder holds is never reported for another problem, spent again, or erased."""

import csv
import json
import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rgf_mpi import DifferentialPrivacy, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.slow]


def bowl(x, u=()):
    return np.sum((x - 2) ** 2) + np.sum(np.square(u))


@pytest.mark.parametrize("option", ["constraints", "coupling"])
@pytest.mark.parametrize("method", [{}, {"method": "coordinated"}, {"step_size": 0.1, "steps": 200}], ids=str)
@pytest.mark.parametrize("other", [lambda x: 4 * x[0], lambda x: x[0] + max(x[0] - 0.2, 0)])
def test_a_function_that_agrees_only_near_the_start_is_refused(world, shared_folder, option, method, other):
    def solve(function):
        limit = {option: NonlinearConstraint(function, -np.inf, 1)}
        return minimize(bowl, [0, 0], out=shared_folder, resume=True, seed=1, **limit, **method)

    first = solve(lambda x: x[0])
    with pytest.raises(InputError, match="constraints or coupling has changed"):
        solve(other if world.rank else lambda x: x[0])
    assert solve(lambda x: x[0]).x.tolist() == first.x.tolist()


def test_a_cost_that_has_changed_only_near_the_answer_is_refused(shared_folder):
    options = {"x0": [0, 0], "method": "coordinated", "out": shared_folder, "resume": True}
    minimize(bowl, **options)
    with pytest.raises(InputError, match="the cost has changed"):
        minimize(lambda x: bowl(x) + (np.abs(x - 2).max() < 0.1), **options)


def test_limits_that_python_hashes_alike_are_told_apart(world):
    with pytest.raises(InputError, match="the same limits"):
        minimize(bowl, [0], coupling=LinearConstraint([1], -np.inf, -1 - world.rank))


def test_a_folder_with_only_a_ledger_holds_a_run(world, shared_folder):
    options = {
        "returns": "losses",
        "privacy": DifferentialPrivacy(1, 1e-5, 1, rounds=3),
        "out": shared_folder,
    }
    minimize(lambda x: (x - np.arange(3)) ** 2, [0], **options)
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(shared_folder / "traces")
        for path in [shared_folder / "result.json", *shared_folder.glob("checkpoints/*/*.npz")]:
            path.unlink()
    world.Barrier()
    with pytest.raises(InputError, match="already holds a run"):
        minimize(lambda x: (x - np.arange(3)) ** 2, [0], **options)


def test_stored_errors_last_as_long_as_their_answer(world, shared_folder):
    def stderr_after(**options):
        fit = {"returns": "residuals", "step_size": 0.01, "out": shared_folder, "resume": True}
        minimize(lambda x: x - np.arange(3), [0], **fit, **options)
        return world.bcast(world.rank or json.loads((shared_folder / "result.json").read_text())["stderr"])

    found = stderr_after(steps=50, covariance=True)
    assert found[0] > 0
    assert stderr_after(steps=50) == found
    assert stderr_after(steps=60) is None


def test_no_heading_repeats_in_the_record_of_evaluations(world, shared_folder):
    def cost(p, own):
        return bowl(np.array([*p.values(), *own.values()]))

    start, options = {"cost": 0, "cost_": 0, "a": 0}, {"out": shared_folder, "keep_evaluations": True}
    minimize(cost, start, local={"a": 1}, max_evals=12, **options)
    header, first, *_ = csv.reader(
        (shared_folder / "evaluations" / f"agent-000{world.rank}.csv").read_text().splitlines()
    )
    assert header == ["cost__", "cost_", "a", "a_", "cost", "format_version"]
    assert [*map(float, first[:5])] == [0, 0, 0, 1, 13]
