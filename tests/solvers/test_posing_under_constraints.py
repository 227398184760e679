"""Kinks, evidence of infeasibility, and answers that do not depend on how a constrained problem is posed."""

import sys

import numpy as np
import pytest
from jobs import ROOT
from numpy import inf
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from terms import problem_of

from rgf_mpi.numerics.queries import code
from rgf_mpi.numerics.requests import Request
from rgf_mpi.solvers.constrained.lagrangian import shortened
from rgf_mpi.solvers.constrained.qp import Block

sys.path.insert(0, str(ROOT / "benchmarks"))
from constrained_problems import Problem, generated
from constraints import claimed, in_one_process, solver_and_summands
from convex_programs import WAYS, horizon, posed

slow = pytest.mark.slow


def solve(x0, *agents, **options):
    return in_one_process(Problem("", np.array(x0, float), list(agents), None), **options)


def squares(x):
    return x @ x


def replies(x0, *agents):
    """The length of each sum in a run, the rounds within subproblems, and the answer."""
    solver, summands = solver_and_summands(Problem("", np.array(x0, float), list(agents), None))
    lengths, inner = [], 0
    while isinstance(request := solver.ask(), Request):
        solver.tell(total := sum(one.reply(request) for one in summands))
        lengths.append(len(total))
        inner += request.parameters[0] == code(Block.predict)
    assert request.status == "converged"
    return lengths, inner, np.concatenate([solver.x, *(one.own.local for one in summands)])


# The hard problems of the later seeds are kinked.
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=slow) for seed in (1, 2, 3, 4, 8, 18, 19, 48))]
)
@pytest.mark.parametrize("way", WAYS[1:])
def test_the_answer_and_the_status_do_not_depend_on_the_posing(way, seed):
    problem = generated(seed, agents=2, hard=seed > 4)
    answer = in_one_process(problem)[1] if way == "last answer" else None
    other, back = posed(problem, way, seed, answer)
    end, z, _ = in_one_process(other, max_evals=5000)
    assert end.status == "converged"
    assert max(problem.score(back(z))) < 1e-5
    assert problem.cost(back(z)) - problem.best <= claimed(end)


@pytest.mark.parametrize("distance", [1e8, 1e12])
def test_a_far_constraint_is_reached(distance):
    end, z, _ = solve([0], {"cost": squares, "constraints": {"type": "ineq", "fun": lambda x: x - distance}})
    assert (end.status, z) == ("converged", pytest.approx([distance]))


def test_a_large_demand_is_met_from_a_start_at_zero():
    own = {
        "local": [0.0],
        "local_bounds": [(0, 4e5)],
        "coupling": NonlinearConstraint(lambda x, u: u, 5e5, 5e5),
    }
    end, z, _ = solve([], *({"cost": lambda x, u, b=b: b * u[0], **own} for b in (20, 21, 22)))
    assert (end.status, z) == ("converged", pytest.approx([4e5, 1e5, 0], abs=1e-3))


@pytest.mark.parametrize("cost", [lambda u: abs(u[0] - 3), lambda u: np.hypot(u[0] - 3, 1)])
def test_an_agent_moves_whose_tiny_start_shows_only_in_its_constraint(cost):
    limit, coupling = NonlinearConstraint(lambda x, u: u, -inf, 2), LinearConstraint([[1]], ub=10)
    agent = {"cost": lambda x, u: 10 + cost(u), "constraints": limit, "coupling": coupling}
    end, z, _ = solve([], agent | {"local": [1e-12]}, agent | {"local": [0.5]})
    assert (end.status, z) == ("converged", pytest.approx([2, 2]))


def test_a_slack_may_start_next_to_zero():
    agent = {
        "cost": lambda x, u: 3 * u[0] + u[1],
        "local": [1e4, 1e-6],
        "local_bounds": [(0, 6e4)] * 2,
        "constraints": LinearConstraint([[1, -1]], ub=1e4),
        "coupling": LinearConstraint([[1, 0]], 3.5e4, 3.5e4),
    }
    end, z, _ = solve([], agent, agent)
    assert (end.status, z @ [3, 1, 3, 1]) == ("converged", pytest.approx(120_000))


@slow
@pytest.mark.parametrize(
    ("x0", "constraint"),
    [
        ([1, 2], NonlinearConstraint(lambda x: x[0] ** 2 - x[1] ** 2, 1, inf)),
        ([0, 0], NonlinearConstraint(lambda x: x[0] * x[1], 1, inf)),
        ([0], NonlinearConstraint(lambda x: x[0] ** 4, 1, inf)),
        ([0], NonlinearConstraint(lambda x: max(x[0] - 5, 0), 1, inf)),
        ([0, 0], LinearConstraint([[1, 1], [1, 1 - 1e-6]], [2, -inf], [inf, 1])),
    ],
)
def test_a_flat_constraint_or_a_far_corner_is_not_called_infeasible(x0, constraint):
    assert solve(x0, {"cost": squares, "constraints": constraint})[0].status in ("converged", "stalled")


@slow
@pytest.mark.parametrize(
    "first",
    [
        LinearConstraint([1, 0.2], ub=2 - 1e-6),
        NonlinearConstraint(lambda x: (x[0] + 0.2 * x[1]) / 7, -inf, 0.1),
        NonlinearConstraint(squares, 1, 1),
        NonlinearConstraint(lambda x: np.abs(x).sum(), -inf, 1),
    ],
)
def test_sets_that_do_not_meet_are_shown_not_to(first):
    agents = [{"cost": squares, "constraints": one} for one in (first, LinearConstraint([1, 0.2], 2))]
    assert solve([0, 1], *agents)[0].status == "infeasible"


@pytest.mark.parametrize(
    ("share", "status"),
    [
        (LinearConstraint([[1]], 3), "infeasible"),
        (NonlinearConstraint(lambda x, u: 0 * u, 3, inf), "stalled"),
    ],
)
def test_a_flat_sum_is_evidence_only_if_its_matrix_is_given(share, status):
    agent = {"cost": lambda x, u: u @ u, "local": [1.0], "local_bounds": [(1, 1)], "coupling": share}
    assert solve([], agent, agent)[0].status == status


def test_a_quantile_regression_under_constraints_has_the_linear_programs_minimum():
    rng = np.random.default_rng(0)
    a, b, limits = rng.normal(size=(2, 10, 3)), rng.normal(size=(2, 10)), rng.normal(size=(2, 3))

    def loss(i):
        return lambda x: np.sum(np.maximum(0.8 * (b[i] - a[i] @ x), 0.2 * (a[i] @ x - b[i])))

    agents = [{"cost": loss(i), "constraints": LinearConstraint(limits[i], ub=-0.3)} for i in range(2)]
    end, z, _ = solve(np.zeros(3), *agents)
    peer = linprog(
        np.r_[np.zeros(3), np.full(20, 0.8), np.full(20, 0.2)],
        np.pad(limits, ((0, 0), (0, 40))),
        [-0.3, -0.3],
        np.hstack([a.reshape(20, 3), np.eye(20), -np.eye(20)]),
        b.ravel(),
        [(None, None)] * 3 + [(0, None)] * 40,
    )
    assert end.status == "converged"
    assert -1e-7 < loss(0)(z) + loss(1)(z) - peer.fun <= claimed(end) < 1e-6


@slow
def test_kinks_are_confirmed_where_only_the_sum_is_convex():
    ball = NonlinearConstraint(squares, -inf, 0.5)
    first = {"cost": lambda x: 3 * np.abs(x - [1, 0.2]).sum() + 2 * x @ x, "constraints": ball}
    end, z, _ = solve([0, 0], first, {"cost": lambda x: -np.abs(x - [1, 0.2]).sum() - 2 * x @ x})
    assert (end.status, z) == ("converged", pytest.approx([0.46**0.5, 0.2], abs=1e-7))


@slow
def test_a_kink_between_shared_and_local_variables_is_followed():
    agent = {"cost": lambda x, u: 100 * abs(x[0] - u[0]) + (x[0] - 1) ** 2, "local": [0.0]}
    end, z, _ = solve([0], agent, agent)
    assert (end.status, z) == ("converged", pytest.approx([1, 1, 1], abs=1e-4))


@slow
def test_a_kinked_cost_is_solved_on_a_sphere():
    agent = {
        "cost": lambda x: np.abs(x - [2, 0.3, 0]).sum(),
        "constraints": NonlinearConstraint(squares, 1, 1),
    }
    end, z, _ = solve([1, 1, 0.3], agent)
    assert (end.status, z) == ("converged", pytest.approx([0.91**0.5, 0.3, 0], abs=1e-7))


@slow
def test_each_plan_of_a_receding_horizon_is_confirmed():
    z = None
    for hour in range(3):
        end, z, _ = in_one_process(problem := horizon(0, hour, z, agents=3, periods=6), max_evals=5000)
        assert end.status == "converged"
        assert max(problem.score(z)) < 1e-7


@slow
@pytest.mark.parametrize("returns", ["value", "residuals"])
@pytest.mark.parametrize(("span", "start"), [(1, 0), (10, 0), (10, 1), (30, 1)])
def test_the_claimed_error_holds_in_a_valley_between_a_slope_and_the_sites_intercepts(returns, span, start):
    t = np.linspace(-span / 2, span / 2, 20)
    seen = 2 * t + np.arange(3)[:, None] + np.random.default_rng(0).normal(0, 0.1, (3, 20))

    def cost(y):
        def residuals(x, u):
            return x[0] * (2e4 + t) + u[0] - y

        return residuals if returns == "residuals" else lambda x, u: squares(residuals(x, u))

    end, z, _ = solve([start], *({"cost": cost(y), "local": [0.0], "returns": returns} for y in seen))
    slope = seen.mean(axis=0) @ t / (t @ t)
    gap = 3 * (t @ t) * (z[0] - slope) ** 2 + 20 * squares(2e4 * z[0] + z[1:] - seen.mean(axis=1))
    assert end.status == "converged"
    assert gap <= claimed(end) < 1e-3


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 12))])
def test_a_noisy_cost_that_is_zero_at_the_start_is_solved(seed):
    rng = np.random.default_rng(seed)

    def cost(x, u):
        return (x[0] - 1) ** 2 + (u[0] - x[0] - 1) ** 2 - 2 + 1e-6 * rng.normal()

    agent = {"cost": cost, "local": [0.0], "coupling": LinearConstraint([0, 1], ub=2)}
    end, z, _ = solve([0], agent, agent)
    assert (end.status, z) == ("converged", pytest.approx([0.5, 1, 1], abs=0.01))


def test_no_move_across_a_box_leaves_it_by_rounding():
    """In floats, 0.3 + (0.9 − 0.3) is above 0.9."""

    def cost(x, u):
        assert x[0] <= 0.9
        return (u[0] - x[0]) ** 2

    agent = {"cost": cost, "local": [0.3]}
    solver, (summand,) = solver_and_summands(Problem("", np.array([0.3]), [agent], None, Bounds(0, 0.9)))
    while (request := solver.ask()).parameters[0] != code(type(summand).follow_better):
        solver.tell(summand.reply(request))
    assert np.isfinite(summand.follow_better(np.array([[0.9 - 0.3]]), 1.0, 1e-8)).all()


def test_a_move_to_a_lower_point_on_a_bound_ends_on_it():
    box = problem_of(np.array([0.3]), upper=[0.9])
    assert shortened(box, box.x0, np.array([0.9]), np.array([10.0])) == 0.9


def test_a_constraint_out_of_reach_takes_no_round_of_the_subproblem():
    def cost(x):
        return np.sum(np.cosh(x - [1, 2]))

    far, near = (
        replies([0, 0], {"cost": cost, "constraints": LinearConstraint([1, 1], ub=b)}) for b in (1e3, 2)
    )
    assert (far[2], near[2]) == (pytest.approx([1, 2]), pytest.approx([0.5, 1.5]))
    assert far[1] == 0 < near[1]
    assert len(far[0]) < len(near[0]) < 150


@slow
def test_the_sums_grow_only_with_the_number_of_the_couplings_limits():
    matrix = np.random.default_rng(0).normal(size=(1000, 5))
    agent = {
        "cost": lambda x, u: -u.sum(),
        "local": np.full(5, 4.0),
        "coupling": LinearConstraint(matrix, ub=1),
    }
    lengths, _, z = replies([], agent | {"local_bounds": (-5, 5)}, agent | {"local_bounds": (-5, 5)})
    assert -z.sum() == pytest.approx(linprog(-np.ones(5), matrix, np.ones(1000), bounds=(None, None)).fun)
    assert max(lengths) < 20_000


@pytest.mark.parametrize("seed", range(4))
def test_kinks_just_beside_bounds_are_not_taken_for_noise(seed):
    slacks = np.random.default_rng(seed).uniform(0, 3e-7, 8)
    agent = {"cost": lambda x, u: 1 + np.abs(np.diff(u)).sum(), "local": np.ones(8)}
    agent["local_bounds"] = (1 - slacks, np.full(8, 9))
    solver, summands = solver_and_summands(Problem("", np.empty(0), [agent], None))
    while isinstance(request := solver.ask(), Request):
        solver.tell(sum(one.reply(request) for one in summands))
        assert not solver._master.is_noisy
    assert solver.value == pytest.approx(1, abs=1e-8)
