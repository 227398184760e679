"""Differential privacy on real ranks: what it computes, what it refuses, and what can depend on a record."""

import json
import shutil
import warnings
from itertools import cycle

import numpy as np
import pytest
from scipy import optimize, special

from rgf_mpi import AgentError, Ball, DifferentialPrivacy, External, InputError, Method, State, minimize
from rgf_mpi.privacy import noise

pytestmark = pytest.mark.mpi(min_size=4)

GIVEN = {"step_size": 0.02, "steps": 12}
both_kinds = pytest.mark.parametrize("kind", [{}, GIVEN], ids=["coordinated", "rgf"])
RECORDS = np.random.default_rng(0).normal([1, -2], 0.5, (40, 2))


def squares(records):
    return lambda x: ((x - records) ** 2).sum(axis=1)


def run(world, cost=None, epsilon=1.0, clip=1.0, rounds=None, colluders=1, x0=(0.0, 0.0), **options):
    privacy = DifferentialPrivacy(epsilon, 1e-5, clip, colluders, rounds)
    cost = cost or squares(RECORDS[world.rank :: 4])
    return minimize(cost, x0, **{"topology": "complete", "returns": "losses", "privacy": privacy, **options})


@pytest.fixture
def draws(monkeypatch):
    """The variances of all noise that this rank draws."""
    variances, draw = [], noise.discrete_gaussian
    monkeypatch.setattr(noise, "discrete_gaussian", lambda one: variances.append(one) or draw(one))
    return variances


def test_three_numbers_suffice_and_nothing_exact_comes_back(world):
    records = np.random.default_rng(world.rank).normal([1, -2], 0.5, (500, 2))
    result = minimize(squares(records), [0, 0], returns="losses", privacy=DifferentialPrivacy(1, 1e-5, 3))
    np.testing.assert_allclose(result.x, [1, -2], atol=0.1)
    assert len({x.tobytes() for x in world.allgather(result.x)}) == 1
    assert (result.fun, result.success, result.failures, result.nfev) == (None, False, 0, 300)
    assert 1 - 1e-9 < result.privacy.epsilon <= 1
    assert not result.y.any()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"bounds": [(-5, 0.5), (-1, -1)]}, [0.5, -1]),
        ({"project": Ball(1)}, RECORDS.mean(axis=0) / np.linalg.norm(RECORDS.mean(axis=0))),
        ({"mask": "quadratic", "workers": 2}, RECORDS.mean(axis=0)),
    ],
)
@pytest.mark.slow
def test_with_a_vast_budget_it_finds_the_minimum(world, options, expected):
    def cost(x):
        assert "bounds" not in options or (x[0] <= 0.5 and x[1] == -1)
        return squares(RECORDS[world.rank :: 4])(x)

    np.testing.assert_allclose(run(world, cost, 1e12, 20, 50, **options).x, expected, atol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"oracle": "two-sided", "directions": 3, "method": "push-pull"},
        {"oracle": "sphere", "mu": lambda k: 0.1 / (k + 1)},
        {"oracle": "random-coordinate", "directions": 2},
        {"oracle": "coordinate", "method": "dgd", "mask": "affine"},
    ],
)
@pytest.mark.filterwarnings("ignore:with a seed")
@pytest.mark.slow
def test_with_a_vast_budget_given_steps_are_the_ordinary_ones(world, options):
    options = {**GIVEN, "seed": 3, **options}
    ordinary = minimize(squares(RECORDS[world.rank :: 4]), [0, 0], "complete", returns="losses", **options)
    private = run(world, epsilon=1e20, clip=100, **options)
    np.testing.assert_allclose(private.x, ordinary.x, atol=1e-3)
    assert (private.nit, private.nfev) == (ordinary.nit, ordinary.nfev)


@pytest.mark.parametrize(
    ("options", "share"), [({}, 1 / 3), ({"colluders": 2}, 1 / 2), ({"colluders": 9}, 1), (GIVEN, 1)]
)
def test_the_agents_who_do_not_collude_have_all_the_noise_between_them(world, draws, options, share):
    def gaussian_delta(mu):
        return special.ndtr(mu / 2 - 1 / mu) - np.e * special.ndtr(-mu / 2 - 1 / mu) - 1e-5

    # The clip is 2^23 units of the grid.
    run(world, rounds=5, x0=[0.0], cost=lambda x: np.ones(3), **options)
    variance = 5 * (2**23 / optimize.brentq(gaussian_delta, 0.01, 10)) ** 2
    assert draws == [pytest.approx(share * variance, rel=1e-9)] * 5


@both_kinds
def test_a_seed_does_not_fix_the_noise(world, kind):
    first, second = (run(world, rounds=3, seed=1, **kind).x for _ in range(2))
    assert (first != second).all()


@both_kinds
def test_records_that_are_not_finite_change_nothing_that_leaves_an_agent(
    world, monkeypatch, shared_folder, capfd, kind
):
    """With the noise held fixed, all results, files and messages in the clear are those without them."""
    from wiretap import tapped

    from rgf_mpi.privacy.keys import Pads

    monkeypatch.setattr(Pads, "apply", lambda self, digits, name, serial: digits)
    monkeypatch.setattr("rgf_mpi.privacy.fixed_point.os.urandom", lambda count: b"\x55" * count)

    def seen(name, more):
        values = cycle([3_000_000, -50_000_000, 7])
        monkeypatch.setattr(noise, "discrete_gaussian", lambda variance: next(values))
        own, (comm, log) = squares(RECORDS[: world.rank]), tapped(world, monkeypatch)
        out, options = shared_folder / name, {"seed": 0, "checkpoint_every": 0, **kind}
        result = run(world, lambda x: np.append(own(x), more(x)), rounds=4, comm=comm, out=out, **options)
        record = json.loads((out / "result.json").read_text())
        assert not any(record["seconds"]["cost"] + record["curves"]["cost_at_mean"] + [record["objective"]])
        del record["seconds"], record["settings"]["out"]
        sent = [call.payloads[0].tobytes() for call in log if call.name in ("Send", "Isend", "Iallreduce")]
        return repr(result), record, sent, capfd.readouterr().err

    # Agent 0 has no other record.
    spoilt = [lambda x: np.log(-1 - x @ x), lambda x: [np.inf, -np.inf, np.exp(1e4 + x[0])]][world.rank % 2]
    assert seen("with", spoilt) == seen("without", lambda x: [])


@both_kinds
@pytest.mark.slow
def test_a_run_that_stops_early_has_spent_less_and_its_resumption_spends_the_rest(
    world, draws, shared_folder, kind
):
    options = {**kind, "rounds": 8, "out": shared_folder, "resume": True}
    first, second, third = (run(world, **{**options, "steps": steps}).privacy for steps in (5, 99, 999))
    assert 0 < first.rounds < 8
    assert 0 < first.epsilon < 0.9
    assert second == third
    assert (second.rounds, second.epsilon) == (8, pytest.approx(1))
    assert len(draws) == 8 * (1 if kind else 2)
    with pytest.raises(InputError, match="privacy was"):
        run(world, **{**options, "rounds": 9})


@pytest.mark.parametrize(
    "stop", [{"callback": lambda now: now.nit > 4}, {"tol": 1e3, "step_size": 0.02, "steps": 500}]
)
def test_a_stop_that_may_depend_on_the_noised_data_reports_the_whole_budget(world, stop):
    spent = run(world, epsilon=0.7, rounds=500, **stop).privacy
    assert 0 < spent.rounds < 400
    assert spent.epsilon == 0.7


def test_the_message_tells_a_run_that_has_not_arrived_from_one_that_has(world):
    records = np.random.default_rng(world.rank).normal(0, 1, (500, 1))
    near, far = (run(world, squares(records + mean), rounds=12, x0=[0.0]).message for mean in (0, 1e6))
    assert "not arrived" not in near
    assert "not arrived" in far


@both_kinds
def test_rounds_that_a_crash_makes_repeat_give_the_same_answers(world, draws, shared_folder, kind):
    paths, options = ([], []), {**kind, "rounds": 8, "out": shared_folder, "resume": True}

    def crash(result):
        paths[0].append(result.x.tolist())
        if result.nit == 7:
            raise RuntimeError

    with pytest.raises(AgentError):
        run(world, callback=crash, checkpoint_every=0, error_folder=shared_folder, **options)
    result = run(world, callback=lambda now: paths[1].append(now.x.tolist()), **options)
    assert paths[1][:7] == paths[0]
    assert result.privacy.rounds == 8 == len(draws) / (1 if kind else 2)
    if world.rank == 2:
        (shared_folder / "checkpoints" / "agent-0002" / "releases.jsonl").unlink()
    with pytest.raises(InputError, match=r"agent 2.*missing or damaged"):
        run(world, **options)


@both_kinds
def test_the_whole_budget_is_spread_over_the_evaluations_that_are_allowed(world, kind):
    result = run(world, max_evals=13, **kind)
    assert (result.nfev, result.privacy.rounds) == (12, 6 if kind else 4)
    assert "Spent the privacy budget" in result.message


class Asking(Method):
    pulls = ("x",)

    def __init__(self, ask):
        self.ask = ask

    def step(self, k, own, mixed, g):
        return State(x=mixed.x - 0.01 * self.ask(self, k, own.x, g))


def test_a_method_gets_a_repeated_gradient_for_nothing_and_no_more_than_the_budget(world, draws):
    def repeat(method, k, x, g):
        assert (method.gradient(k, x) == g).all()
        return g

    assert run(world, method=Asking(repeat), **GIVEN).nit == 12 == len(draws)
    greedy = run(world, method=Asking(lambda method, k, x, g: method.gradient(k, x + 1)), rounds=5, **GIVEN)
    assert (greedy.nit, greedy.privacy.rounds, len(draws)) == (3, 5, 12 + 5)
    assert "Spent the privacy budget" in greedy.message


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"privacy": 1.0}, "must be an rgf_mpi.DifferentialPrivacy"),
        ({"returns": "value"}, "returns='losses'"),
        ({"returns": "residuals"}, "returns='losses'"),
        ({"cost": lambda x: x @ x}, "not their sum"),
        ({"cost": lambda x: np.ones((5, 2))}, "one loss for each record"),
        ({"cost": lambda points: points[:, 0], "vectorized": True}, "a row for each point"),
        ({"on_failure": "avoid"}, "combined with on_failure"),
        ({"retries": 1}, "combined with retries"),
        ({"asynchronous": True, **GIVEN}, "combined with asynchronous"),
        ({"covariance": True}, "combined with covariance"),
        ({"local": np.zeros(2)}, "combined with local"),
        ({"constraints": {"type": "ineq", "fun": sum}}, "combined with constraints"),
        ({"coupling": optimize.NonlinearConstraint(sum, 0, 1)}, "combined with coupling"),
        ({"keep_evaluations": True}, "combined with keep_evaluations"),
        ({"oracle": "one-point", **GIVEN}, "withholds"),
        ({"method": External(lambda total, x0: x0)}, "withholds"),
        ({"method": Asking(lambda method, k, x, g: method.cost(x)), **GIVEN}, "withholds"),
    ],
)
def test_what_would_void_the_guarantee_is_refused(world, options, phrase):
    with pytest.raises(InputError, match=phrase):
        run(world, **options)


def test_whoever_names_rgf_with_automatic_steps_is_told_that_coordinated_runs(world):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(world, rounds=1, method="rgf")
    assert ["in place of rgf" in str(one.message) for one in caught] == [True] * (world.rank == 0)


def test_the_cause_of_a_failure_stays_with_its_agent(world):
    def cost(x):
        if world.rank == 2:
            raise ValueError("Jane Doe")
        return x

    with pytest.raises(AgentError, match=r"^agent 2 failed\. The cause is in") as caught:
        run(world, cost)
    assert "Jane" not in str(caught.value)
    if world.rank == 2:
        path = str(caught.value).split()[-4]
        with open(path) as file:
            assert "Jane Doe" in file.read()
        shutil.rmtree(path.rpartition("/")[0])
