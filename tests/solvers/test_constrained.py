"""The constrained solver and its QP, with the sums taken in one process."""

import sys
import warnings
from functools import partial

import numpy as np
import pytest
from jobs import ROOT
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.limits import Limits
from rgf_mpi.core.sets import Ball
from rgf_mpi.numerics.queries import answer
from rgf_mpi.numerics.requests import answered
from rgf_mpi.solvers.constrained import qp

sys.path.insert(0, str(ROOT / "benchmarks"))
from constrained_problems import Problem, dispatch, generated, published
from constraints import in_one_process


def test_blocks_solve_the_joint_qp_from_sums():
    rng = np.random.default_rng(0)
    # Two blocks with two shared entries, one entry of their own, three rows and one sum of shares.
    places = np.eye(4)[[[0, 1, 2], [0, 1, 3]]]
    roots, rows, gradients, shares = (
        rng.normal(size=(2, *shape)) for shape in ((3, 3), (3, 3), (3,), (1, 3))
    )
    low, high = np.array([-np.inf, -0.1, -0.2]), np.array([0.1, np.inf, 0.2])
    blocks = [qp.Block(2), qp.Block(2)]
    for i, block in enumerate(blocks):
        block.load(
            qp.Quadratic(
                roots[i].T @ roots[i], gradients[i], shares[i], rows[i], Limits(low, high), np.full(3, 1e3)
            ),
            qp.Start(),
        )
    first = qp.Newton(*map(np.add, *(block.advance(0) for block in blocks)))
    end = answered(qp.solve(first), lambda request: sum(answer(request, block) for block in blocks))
    assert end.gap < 1e-14
    for block in blocks:
        block.move(end.length)
    limits = [LinearConstraint(part, low, high) for part in rows @ places]
    central = optimize.minimize(
        lambda d: np.sum((roots @ places @ d) ** 2) / 2 + np.sum(gradients * (places @ d)),
        np.zeros(4),
        constraints=[*limits, LinearConstraint((shares @ places).sum(axis=0), 0, 0)],
        tol=1e-14,
    )
    assert [block.step for block in blocks] == pytest.approx(places @ central.x, abs=1e-6)


@pytest.mark.parametrize("problem", list(published(2))[::3], ids=lambda problem: problem.name)
def test_published_minima_are_reached_and_confirmed(problem):
    end, z, _ = in_one_process(problem)
    assert end.status == "converged"
    assert max(problem.score(z)) < 1e-8


@pytest.mark.slow
def test_evaluations_do_not_grow_with_the_agents():
    (_, _, few), (end, z, many) = in_one_process(dispatch(4)), in_one_process(problem := dispatch(32))
    assert end.status == "converged"
    assert max(problem.score(z)) < 1e-8
    assert many <= 1.5 * few


def test_the_centre_of_a_circle_is_not_taken_for_infeasible():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    end, z, _ = in_one_process(Problem("", np.zeros(2), [{"cost": np.sum, "constraints": circle}], None))
    assert (end.status, z) == ("converged", pytest.approx([-(0.5**0.5)] * 2))


def test_local_variables_that_run_away_are_an_error():
    balance = LinearConstraint([[1]], 1, 1)
    traders = [{"cost": lambda x, u, b=b: b * u[0], "local": [0.0], "coupling": balance} for b in (2, 3)]
    with pytest.raises(DivergenceError, match="a local variable is running away"):
        in_one_process(Problem("", np.empty(0), traders, None))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25, 31))
def test_hard_problems_end_honestly(seed):
    problem = generated(seed, agents=2, hard=True)
    end, z, _ = in_one_process(problem, max_evals=1000)
    assert (end.status == "infeasible") == (problem.best is None)
    assert end.status != "converged" or max(problem.score(z)) < 1e-6


def test_curvature_is_learnt_from_steps_along_the_axes():
    """Each step from here moves one variable, and SR1 alone would never find how the two interact."""
    agent = {"cost": lambda x, u: (x[0] - 1) ** 2 + (u[0] - x[0]) ** 2, "local": [0.0]}
    end, z, evaluations = in_one_process(Problem("", np.zeros(1), [agent], 0))
    assert (end.status, z) == ("converged", pytest.approx([1, 1], abs=1e-8))
    assert evaluations < 50


def onto_simplex(x):
    means = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
    return np.maximum(x - means.max(), 0)


SETS = {
    "ball": (Ball(0.6), [NonlinearConstraint(lambda z: z[:3] @ z[:3], -np.inf, 0.36)]),
    "simplex": (onto_simplex, [LinearConstraint([1, 1, 1, 0, 0], 1, 1), LinearConstraint(np.eye(3, 5), 0)]),
    "box": (lambda x: np.clip(x, 0, 0.4), [LinearConstraint(np.eye(3, 5), 0, 0.4)]),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
@pytest.mark.parametrize("name", SETS)
def test_a_projection_holds_beside_constraints_local_variables_and_a_coupling(name, seed):
    rng, (project, same_set) = np.random.default_rng(seed), SETS[name]
    matrices, targets, outside = rng.normal(size=(2, 6, 4)), 5 * rng.normal(size=(2, 6)), []

    def cost(i, x, u):
        outside.append(np.abs(project(x) - x).max())
        return np.sum((matrices[i] @ np.append(x, u) - targets[i]) ** 2)

    own = {"local": [0.0], "coupling": LinearConstraint([0, 0, 0, 1], 1, 1)}
    agents = [{"cost": partial(cost, i), **own} for i in range(2)]
    agents[1]["constraints"] = [NonlinearConstraint(lambda x, u: x[0] + u[0] ** 2, -np.inf, 0.5)]
    problem = Problem("", project(np.full(3, 0.2)), agents, None)
    end, z, evaluations = in_one_process(problem, project=project)
    assert max(outside) < 1e-3
    limits = NonlinearConstraint(lambda z: problem.limited(z)[0], *problem.limited(z)[1:])
    with warnings.catch_warnings(action="ignore"):
        peer = optimize.minimize(
            lambda z: problem.cost(z) / 100, np.zeros(5), constraints=[limits, *same_set], tol=1e-13
        )
    assert (end.status, z) == ("converged", pytest.approx(peer.x, abs=1e-5))
    assert project(z[:3]) == pytest.approx(z[:3], abs=1e-15)
    assert np.abs(project(z[:3] * 1.01) - z[:3] * 1.01).max() > 0, "the set does not bind"
    assert evaluations < 400


@pytest.mark.slow
@pytest.mark.parametrize(("level", "status"), [(1.0, "converged"), (4.0, "infeasible")])
def test_a_plane_meets_a_ball_or_is_found_to_miss_it(level, status):
    """Half-spaces alone would take several times the evaluations that the ball's curvature does."""
    target = np.arange(12.0)
    agent = {
        "cost": lambda x: np.sum((x - target) ** 2),
        "constraints": LinearConstraint([[1] * 12], level, level),
    }
    end, z, evaluations = in_one_process(Problem("", np.zeros(12), [agent], None), project=Ball(1))
    height, across = min(level / 12**0.5, 1), target - target.mean()
    expected = height / 12**0.5 + (1 - height**2) ** 0.5 * across / np.linalg.norm(across)
    assert (end.status, z) == (status, pytest.approx(expected, abs=1e-4))
    assert evaluations < 300


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [None, LinearConstraint([1, 1, 1]), LinearConstraint([[0, 0, 0]], 0, 0)])
def test_repeated_and_idle_constraints_leave_the_subproblem_solvable(coupling):
    same = [LinearConstraint([[1, 1, 1], [2, 2, 2]], [1, 2], [1, 2]), LinearConstraint([1, 0, 0], ub=0)]
    agent = {"cost": lambda x: np.sum((x - [3, 2, 0]) ** 2), "constraints": same, "coupling": coupling}
    end, z, _ = in_one_process(Problem("", np.ones(3), [agent] * 3, None))
    assert (end.status, z) == ("converged", pytest.approx([0, 1.5, -0.5], abs=1e-7))


@pytest.mark.slow
def test_a_cost_in_single_precision_is_solved():
    def cost(x, u):
        return float(np.float32(5 + np.cosh(x[0] - 1) + (u[0] - x[0]) ** 2 + (x[1] - 2) ** 2))

    agent = {"cost": cost, "local": [0.3], "constraints": LinearConstraint([0, 1], ub=1)}
    end, z, _ = in_one_process(Problem("", np.array([0.2, 0.4]), [agent], None))
    assert (end.status, z) == ("converged", pytest.approx([1, 1, 1], abs=5e-3))
