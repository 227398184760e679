"""Constraints, local variables and coupling on real ranks, against closed forms and SciPy."""

import json
import struct

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from wiretap import tapped

from rgf_mpi import AgentError, Ball, InputError, minimize

pytestmark = pytest.mark.mpi(min_size=3)
COORDINATED, AUTOMATIC = {"method": "coordinated"}, {"seed": 1}
GIVEN = {"step_size": 0.4, "step_decay": 0.8, "steps": 600, "seed": 1}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def corner(rank):
    """The point nearest to (3, 3) in a disc of agent 0 and a half-plane of agent 1 is (1, √3)."""
    constraints = [
        NonlinearConstraint(lambda x: x @ x, -np.inf, 4),
        {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (1.0,)},
        None,
    ]
    return {
        "cost": lambda x: np.sum((x - 2 - rank) ** 2),
        "x0": [4.0, -1.0],
        "constraints": constraints[rank],
    }


def market(rank, demand=5.5):
    """Agent i has i + 1 units that cost u² / 2, but agent 0's ends at 0.5. So the price is 1."""
    return {
        "cost": lambda x, u: u @ u / 2,
        "x0": [],
        "local": np.zeros(rank + 1),
        "local_bounds": Bounds(0, 2 if rank else 0.5),
        "coupling": NonlinearConstraint(lambda x, u: u.sum(), demand, demand),
    }


@pytest.mark.parametrize(("options", "error"), [(COORDINATED, 1e-7), slow(AUTOMATIC, 1e-6), slow(GIVEN, 0.1)])
def test_agents_keep_different_constraints_from_an_infeasible_start(world, options, error):
    result = minimize(**corner(world.rank), **options)
    assert result.x == pytest.approx([1, 3**0.5], abs=error)
    assert result.success == (options is not GIVEN)
    assert result.maxcv < 4 * error
    assert result.local is None
    assert result.multipliers is None


@pytest.mark.parametrize(
    ("options", "error"), [(COORDINATED, 1e-7), slow({**AUTOMATIC, "tol": 1e-6}, 1e-3), (GIVEN, 0.05)]
)
def test_a_market_clears_at_the_marginal_cost(world, options, error):
    result = minimize(**market(world.rank), **options)
    assert result.local == pytest.approx(np.full(world.rank + 1, 1 if world.rank else 0.5), abs=error)
    assert result.multipliers == pytest.approx([1], abs=error)
    assert result.fun == pytest.approx(2.625, abs=3 * error)


def test_a_dispatch_with_ramp_limits_has_the_outputs_and_prices_of_the_central_solve(world):
    demand, changes = np.array([4.0, 9.0, 5.0]), np.diff(np.eye(3), axis=0)
    a, b, ramps = np.array([[0.1, 0.3, 0.8], [1, 2, 6], [1, 2, 9]])

    def central(demand):
        limits = [
            LinearConstraint(np.kron(np.eye(3), changes), -ramps.repeat(2), ramps.repeat(2)),
            LinearConstraint(np.tile(np.eye(3), 3), demand, demand),
        ]
        cost = lambda u: a.repeat(3) @ u**2 + b.repeat(3) @ u  # noqa: E731
        return optimize.minimize(cost, np.ones(9), bounds=Bounds(0, 9), constraints=limits, tol=1e-12)

    i = world.rank
    result = minimize(
        lambda x, u: a[i] * u @ u + b[i] * u.sum(),
        [],
        local=np.ones(3),
        local_bounds=Bounds(0, 9),
        constraints=LinearConstraint(changes, -ramps[i], ramps[i]),
        coupling={"type": "eq", "fun": lambda x, u: u - demand / 3},
        **COORDINATED,
    )
    assert result.success
    assert result.local == pytest.approx(central(demand).x[3 * i : 3 * i + 3], abs=1e-5)
    step = 1e-3 * np.eye(3)[i]
    price = (central(demand + step).fun - central(demand - step).fun) / 2e-3
    assert result.multipliers[i] == pytest.approx(price, abs=1e-4)


@pytest.mark.parametrize("options", [COORDINATED, slow(AUTOMATIC), slow({**GIVEN, "steps": 100})])
def test_sets_that_do_not_meet_end_as_infeasible(world, options):
    limits = [LinearConstraint([1, 0], 2, np.inf), LinearConstraint([1, 0], -np.inf, 1), []]
    result = minimize(lambda x: x @ x, [0.0, 1.0], constraints=limits[world.rank], **options)
    assert (result.status, result.success) == ("infeasible", False)
    assert "violated by 1 in all" in result.message
    own = [2 - result.x[0], result.x[0] - 1, 0][world.rank]
    assert result.maxcv == pytest.approx(max(own, 0), abs=1e-9)


@pytest.mark.slow
def test_a_demand_beyond_all_capacities_is_infeasible(world):
    result = minimize(**market(world.rank, demand=12.0), **COORDINATED)
    assert (result.status, result.maxcv) == ("infeasible", pytest.approx(1.5))


@pytest.mark.slow
def test_a_kink_between_shared_and_local_variables_is_no_false_success():
    """At the start, no move of x alone, or of u alone, lowers the cost."""
    result = minimize(
        lambda x, u: 100 * abs(x[0] - u[0]) + (x[0] - 1) ** 2, [0.0], local=[0.0], max_evals=60, **COORDINATED
    )
    assert not result.success or result.fun < 1e-6


@pytest.mark.slow
def test_a_kinked_dispatch_has_the_cost_and_the_price_of_the_linear_program(world):
    demand = np.array([4e3, 7e3, 9e3, 5e3])

    def cost(x, u):
        changes = np.abs(np.diff(u, prepend=1e3))
        return np.sum((30 + 15 * world.rank) * u + 20 * np.maximum(u - 2e3, 0) + 5 * changes)

    def plan(demand, **more):
        own = {"local": np.full(4, 1e3), "local_bounds": (0, 4e3)}
        return minimize(cost, [], coupling=LinearConstraint(np.eye(4), demand, demand), **own, **more)

    result = plan(demand)
    assert (result.status, result.fun) == ("converged", pytest.approx(1_155_000, rel=1e-9))
    assert result.nit < 3000
    less, more = (plan(demand + change * np.eye(4)[2], warm_start=result).fun for change in (-1, 1))
    assert result.fun - less - 1e-2 <= result.multipliers[2] <= more - result.fun + 1e-2


def test_a_linear_constraint_follows_each_agents_order_of_names_and_allows_for_logarithms(world):
    start = {"a": 1.0, "b": 1.0} if world.rank != 1 else {"b": 1.0, "a": 1.0}
    # On agent 1 this limits b; and on agent 2 it limits a, of which the solver sees the logarithm.
    limit = [None, LinearConstraint([1, 0], ub=2), LinearConstraint([1, 0], ub=3)][world.rank]
    cost = lambda p: (p["a"] - 5) ** 2 + (p["b"] - 5) ** 2  # noqa: E731
    result = minimize(cost, start, constraints=limit, log=["a"], **COORDINATED)
    assert (result.status, result.params) == ("converged", pytest.approx({"a": 3, "b": 2}))


def test_a_fit_with_names_allows_for_each_sites_offset(world):
    times = np.linspace(0, 2, 12)
    seen = [2 * np.exp(-1.3 * times) + i + 0.05 * np.random.default_rng(i).normal(size=12) for i in range(3)]

    def residuals(p, own):
        return p["size"] * np.exp(-p["rate"] * times) + own["offset"] - seen[world.rank]

    def central(z):
        return (z[0] * np.exp(-z[1] * times) + z[2:, None] - seen).ravel()

    start, options = {"size": 1.0, "rate": 1.0}, {"returns": "residuals", "covariance": True, "log": ["rate"]}
    result = minimize(residuals, start, local={"offset": 0.0}, **options, **COORDINATED)
    peer = optimize.least_squares(central, np.ones(5), ftol=1e-14)
    stderr = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (36 - 5))
    assert result.success
    assert result.nfev < 100
    assert [*result.x, result.local["offset"]] == pytest.approx(peer.x[[0, 1, 2 + world.rank]], abs=1e-4)
    assert result.stderr == pytest.approx(stderr[:2], rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{**one, "steps": 260} for one in (COORDINATED, AUTOMATIC, GIVEN)])
def test_local_variables_are_in_no_message_and_no_report(world, monkeypatch, shared_folder, options):
    secret, tried = 7.654321 + world.rank, set()

    def cost(x, u):
        tried.update(u.values())
        return (x[0] - 1) ** 2 + (u["secret"] - secret - x[0]) ** 2

    comm, log = tapped(world, monkeypatch)
    result = minimize(cost, [0.0], local={"secret": secret}, comm=comm, out=shared_folder, **options)
    log.settle()
    sent = b"".join(payload.tobytes() for call in log for payload in call.payloads)
    assert len(sent) > 1000
    assert b"secret" not in sent
    assert not [value for value in tried if struct.pack("<d", value) in sent]
    world.Barrier()
    text = (shared_folder / "result.json").read_text()
    assert "secret" not in text
    assert f"{result.local['secret']:.6f}"[:-1] not in text
    assert json.loads(text)["x"] == result.x.tolist()


def test_an_error_shows_other_ranks_nothing_of_its_cause(world):
    def limit(x, u):
        if world.rank == 1:
            raise ValueError(f"capacity {u[0]}")
        return u

    with pytest.raises(AgentError) as caught:
        minimize(lambda x, u: u @ u, [], local=[123.5], constraints={"type": "ineq", "fun": limit})
    assert ("123.5" in str(caught.value)) == ("its constraints" in str(caught.value)) == (world.rank == 1)


@pytest.mark.parametrize("options", [COORDINATED, AUTOMATIC, {"step_size": 0.1}])
def test_agents_of_different_sizes_stop_together_within_max_evals(world, options):
    calls = []
    problem = {**market(world.rank), "cost": lambda x, u: calls.append(1) or np.sum(np.exp(u))}
    result = minimize(**problem, max_evals=15, **options)
    assert result.status == "max_evals"
    assert result.nfev == len(calls) <= 15
    assert len(set(world.allgather(result.nit))) == 1


@pytest.mark.parametrize("options", [slow(COORDINATED), slow(AUTOMATIC), slow(GIVEN)])
def test_a_resumed_run_with_workers_has_the_same_bits(world, shared_folder, options):
    problem = {
        **market(world.rank),
        "cost": lambda x, u: np.sum(np.exp(u - x)) + x @ x,
        "x0": [0.5],
        **options,
    }
    whole = minimize(**{**problem, "steps": 330})
    for steps in (95, 250, 330):
        parts = minimize(**{**problem, "steps": steps}, out=shared_folder, resume=True, workers=2)
    assert (parts.x.tolist(), parts.local.tolist()) == (whole.x.tolist(), whole.local.tolist())
    assert parts.nfev == whole.nfev
    with pytest.raises(InputError, match="coupling has changed"):
        minimize(**{**problem, "local_bounds": Bounds(0, 3)}, out=shared_folder, resume=True)


def kinked(rank, is_shared):
    if is_shared:
        return {
            **corner(rank),
            "cost": lambda x: np.abs(x - [0.5, 2 + rank / 10]).sum() + abs(x[0] - x[1] / 4),
        }
    return {**market(rank), "cost": lambda x, u: np.abs(u - 0.3 * rank).sum() + np.maximum(u - 1, 0) @ u}


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_run_on_cuts_resumes_with_the_same_bits(world, shared_folder, is_shared):
    problem = {**kinked(world.rank, is_shared), **COORDINATED}
    whole = minimize(**problem)
    for steps in (*np.linspace(0.5, 0.95, 6) * whole.nit, whole.nit + 100):
        parts = minimize(**problem, steps=int(steps), out=shared_folder, resume=True)
    assert whole.success
    assert (parts.message, parts.fun, parts.nfev) == (whole.message, whole.fun, whole.nfev)


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_run_on_cuts_that_is_out_of_evaluations_has_an_answer_and_goes_on(world, shared_folder, is_shared):
    problem = {**kinked(world.rank, is_shared), **COORDINATED}
    whole = minimize(**problem)
    most = max(world.allgather(whole.nfev))
    for budget in range(most // 2, most // 2 + 12):
        part = minimize(**problem, max_evals=budget, out=shared_folder, resume=True)
        assert part.status == "max_evals"
        assert np.isfinite([part.fun, part.maxcv]).all()
        assert len({x.tobytes() for x in world.allgather(part.x)}) == 1
    end = minimize(**problem, max_evals=5000, out=shared_folder, resume=True)
    assert (end.status, end.fun) == ("converged", pytest.approx(whole.fun, abs=1e-7))


@pytest.mark.slow
def test_a_run_that_was_out_of_evaluations_resumes_to_the_answer(world, shared_folder):
    problem = {**corner(world.rank), **COORDINATED, "out": shared_folder, "resume": True}
    assert minimize(**problem, max_evals=12).status == "max_evals"
    result = minimize(**problem, max_evals=200)
    assert result.success
    assert result.x == pytest.approx([1, 3**0.5], abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"constraints": lambda x: x}, "LinearConstraint or NonlinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "a column for each entry"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, "the lower one first"),
        ({"constraints": NonlinearConstraint(sum, 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"local_bounds": Bounds(0, 1)}, "needs local"),
        ({"local": [np.nan]}, "finite numbers"),
        ({"project": Ball(1), "log": [0]}, "Give bounds, or leave log out"),
        ({"method": "dgd", "step_size": 0.1}, "Use rgf or coordinated"),
        ({"covariance": True, "step_size": 0.1}, "must know which constraints bind"),
        ({"coupling": LinearConstraint(np.ones((2001, 2)), ub=1)}, "at most 2,000"),
        ({"x0": [], "constraints": None}, "x0 is empty"),
    ],
)
def test_bad_input_is_refused_with_its_cure(world, changes, cure):
    with pytest.raises(InputError, match=cure):
        minimize(**{**corner(world.rank), **changes})


def test_a_coupling_must_have_the_same_limits_on_all_agents(world):
    with pytest.raises(InputError, match="the same limits"):
        minimize(**market(world.rank, demand=5 + world.rank))
