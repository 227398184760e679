"""What holds for every run that a solver steers: one best answer, one feasible set, and nothing lost."""

import csv
import math

import numpy as np
import pytest
from jobs import result_in

from rgf_mpi import AgentError, Ball, InputError, minimize

pytestmark = pytest.mark.mpi(min_size=3)
both_methods = pytest.mark.parametrize("method", ["coordinated", "rgf"])


def far_bowl(x):
    return np.sum((x - 100) ** 2)


def capped(at):
    return lambda x: np.minimum(x, [at, np.inf])


class Recorded:
    """A cost that notes its points, and raises at a given call."""

    def __init__(self, cost, fails_at=None):
        self.cost, self.fails_at, self.points = cost, fails_at, []

    def __call__(self, x):
        if len(self.points) == self.fails_at:
            raise RuntimeError("the simulator has crashed")
        self.points.append(tuple(x))
        return self.cost(x)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@both_methods
@pytest.mark.parametrize("budget", [7, 23, 60])
def test_the_answer_is_the_best_shared_point(world, method, budget):
    cost = Recorded(rosenbrock)
    result = minimize(cost, [-1.2, 1], method=method, max_evals=budget, seed=1)
    shared = set.intersection(*map(set, world.allgather(cost.points)))
    assert rosenbrock(result.x) <= min(map(rosenbrock, shared)) * (1 + 1e-12)
    assert result.fun == pytest.approx(3 * rosenbrock(result.x))
    assert len(set(world.allgather(result.x.tobytes()))) == 1
    assert result.nfev == len(cost.points) <= budget


@pytest.mark.parametrize(("method", "has_solver"), [("coordinated", True), ("rgf", True), ("rgf", False)])
def test_an_error_carries_the_best_point(world, method, has_solver, shared_folder):
    handover = has_solver and minimize(rosenbrock, [-1.2, 1], method=method, seed=1).handover
    fails_at = handover.nfev + 10 if handover else 70
    cost = Recorded(rosenbrock, fails_at=fails_at if world.rank == 1 else None)
    with pytest.raises(AgentError) as caught:
        minimize(cost, [-1.2, 1], method=method, seed=1, out=shared_folder)
    best = caught.value.x
    assert rosenbrock(best) < rosenbrock([-1.2, 1]) / 2
    assert len(set(world.allgather(best.tobytes()))) == 1
    stored = result_in(shared_folder)
    assert (stored["status"], stored["success"], stored["x"]) == ("failed", False, best.tolist())
    # Without a solver, no agent knows a sum of the costs.
    assert stored["objective"] == (pytest.approx(3 * rosenbrock(best)) if has_solver else None)
    world.barrier()
    assert minimize(rosenbrock, [-1.2, 1], method=method, seed=1, out=shared_folder, resume=True).fun < 1e-4


@both_methods
@pytest.mark.parametrize("exp", [math.exp, np.errstate(over="ignore")(np.exp)], ids=["raises", "gives inf"])
def test_an_overflow_far_away_does_not_end_the_job(method, exp):
    result = minimize(lambda x: exp(50 * (x[0] - 300)) - x[0], [0.0], method=method, seed=1)
    assert result.x == pytest.approx([300 - math.log(50) / 50], abs=1e-2)
    assert result.failures == 0


@both_methods
@pytest.mark.parametrize("caps", [(90, 80, 50), (50, 80, 90)])
def test_projections_that_differ_are_refused(world, method, caps):
    cost = Recorded(far_bowl)
    with pytest.raises(InputError, match="projection differs from agent 0's"):
        minimize(cost, [0, 0], method=method, project=capped(caps[world.rank]))
    assert not cost.points


@both_methods
def test_projections_that_differ_by_rounding_work(world, method):
    result = minimize(far_bowl, [0, 0], method=method, project=capped(90 * (1 + 1e-14 * world.rank)), seed=1)
    assert result.success
    assert result.x == pytest.approx([90, 100], abs=1e-2)
    assert len(set(world.allgather(result.x.tobytes()))) == 1


@pytest.mark.parametrize("options", [{"method": "coordinated"}, {}, {"step_size": 0.01, "steps": 20}])
def test_a_changed_projection_is_refused_on_resume(shared_folder, options):
    options = {**options, "out": shared_folder, "resume": True, "seed": 1}
    first = minimize(far_bowl, [0, 0], project=capped(90), **options)
    with pytest.raises(InputError, match="the projection has changed"):
        minimize(far_bowl, [0, 0], project=capped(80), **options)
    assert minimize(far_bowl, [0, 0], project=capped(90 + 1e-13), **options).x == pytest.approx(first.x)


@both_methods
def test_bounds_and_a_projection_together(method):
    cost = Recorded(lambda x: np.sum((x - 2) ** 2))
    result = minimize(
        cost, [0, 0], method=method, bounds=[(None, 0.6), (None, None)], project=Ball(1), seed=1
    )
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-4)
    assert max(first for first, _ in cost.points) <= 0.6


@both_methods
def test_a_converged_run_goes_on_with_a_tighter_tol(shared_folder, method):
    def cost(x):
        return np.sum(np.abs(x - [1, 2, 3]) ** 3.5)

    options = {"method": method, "out": shared_folder, "resume": True, "seed": 1}
    loose, same, tight = (minimize(cost, np.zeros(3), tol=tol, **options) for tol in (1e-2, 1e-2, 1e-9))
    assert loose.success
    assert tight.success
    assert (same.nit, same.nfev, same.fun) == (loose.nit, loose.nfev, loose.fun)
    assert tight.nfev > loose.nfev
    assert tight.fun < 1e-9 * 3 * cost(np.zeros(3))


def test_no_mask_drowns_the_cost_of_a_solver(world):
    result = minimize(
        lambda x: 1e-18 * np.sum((x - world.rank) ** 2), [0, 0], method="coordinated", mask="affine"
    )
    assert result.success
    assert result.x == pytest.approx([(world.size - 1) / 2] * 2)


@pytest.mark.parametrize("options", [{"method": "coordinated"}, {"step_size": 0.01}])
def test_overwrite_keeps_the_old_run_if_the_new_cost_fails_at_once(world, shared_folder, options):
    def files():
        world.barrier()
        return world.bcast({path: path.read_bytes() for path in shared_folder.rglob("*.*")})

    options = {**options, "out": shared_folder, "overwrite": True, "keep_evaluations": True}
    minimize(far_bowl, [0, 0], steps=40, **options)
    before = files()
    with pytest.raises(AgentError):
        minimize(Recorded(far_bowl, fails_at=0), [0, 0], steps=40, **options)
    assert files() == before
    minimize(lambda x: (x - 1) @ (x - 1), [0, 0], steps=20, **options)
    assert not any(path.name.endswith("40.npz") for path in files())
    assert result_in(shared_folder)["steps"] == 20


def test_each_agent_keeps_its_own_evaluations(world, shared_folder):
    calls = []

    def cost(p):
        calls.append([p["rate"], p["=size"], (p["rate"] - world.rank - 1) ** 2 + p["=size"] ** 2])
        return calls[-1][-1]

    options = {"out": shared_folder, "resume": True, "keep_evaluations": True, "log": ["rate"]}
    for budget in (10, 25):
        minimize(cost, {"rate": 5, "=size": 1}, method="coordinated", max_evals=budget, **options)
    path = shared_folder / "evaluations" / f"agent-{world.rank:04d}.csv"
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["rate", "'=size", "cost", "format_version"]
    assert [[float(cell) for cell in row[:3]] for row in rows] == calls
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("value", ["no", "False", 2, None, 0.5])
def test_a_boolean_setting_takes_only_a_boolean(shared_folder, value):
    with pytest.raises(InputError, match="overwrite must be True or False"):
        minimize(far_bowl, [0], out=shared_folder, overwrite=value)
