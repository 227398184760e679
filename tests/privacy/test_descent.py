"""The solver on noised gradients, in one process: where it ends, and what it says of that."""

import numpy as np
import pytest
from scipy import optimize, special

from rgf_mpi import DifferentialPrivacy
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.privacy import noise
from rgf_mpi.problems.private import PrivateEvaluator
from rgf_mpi.solvers.private import PrivateDescent, PrivateSummand


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    generator = np.random.default_rng(0)
    monkeypatch.setattr(
        noise, "discrete_gaussian", lambda variance: round(generator.normal(0, variance**0.5))
    )


def parts(losses, dim, epsilon, clip, rounds=100, limit=np.inf):
    problem = Problem(np.zeros(dim), np.full(dim, -limit), np.full(dim, limit))
    privacy = DifferentialPrivacy(epsilon, 1e-5, clip, rounds=rounds)
    term = PrivateEvaluator(losses, False, lambda: 0.0, privacy)
    return PrivateDescent(problem, rounds, clip), PrivateSummand(term, problem)


def finish(solver, summand):
    while isinstance(asked := solver.ask(), Request):
        solver.tell(summand.reply(asked))
    return solver.x, "has not arrived" not in asked.message


def logistic(features, truth):
    rows = (
        features * np.sign(features @ truth + np.random.default_rng(1).logistic(size=len(features)))[:, None]
    )
    return rows, lambda x: np.logaddexp(0, -rows @ x)


def correlated(correlation):
    covariance = correlation + (1 - correlation) * np.eye(6)
    features = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 2000, method="cholesky")
    return logistic(features, [2, -2, 1, -1, 0.5, 0])


@pytest.mark.parametrize(("correlation", "epsilon"), [(0.95, 1e3), (0.99, 1e300)])
def test_with_little_noise_correlated_features_end_within_half_a_standard_error(correlation, epsilon):
    rows, losses = correlated(correlation)
    plain = optimize.minimize(lambda x: losses(x).sum(), np.zeros(6)).x
    chances = special.expit(rows @ plain)
    errors = np.sqrt(np.diag(np.linalg.inv(rows.T * (chances * (1 - chances)) @ rows)))
    x, has_arrived = finish(*parts(losses, 6, epsilon, np.linalg.norm(rows, axis=1).max()))
    assert np.abs((x - plain) / errors).max() < 0.5
    assert has_arrived


def test_the_preconditioner_finds_a_minimum_on_the_bounds():
    _, losses = correlated(0.95)
    plain = optimize.minimize(lambda x: losses(x).sum(), np.zeros(6), bounds=[(-1.2, 1.2)] * 6)
    assert np.abs(plain.x).max() == 1.2
    x, _ = finish(*parts(losses, 6, 1e6, 10, limit=1.2))
    assert losses(x).sum() - plain.fun < 0.1


def test_a_gradient_that_a_bound_holds_back_is_no_sign_of_not_having_arrived():
    x, has_arrived = finish(*parts(lambda x: np.full(1000, (x[0] - 5) ** 2), 1, 1, 1, limit=1))
    assert (x, has_arrived) == (pytest.approx([1], abs=1e-3), True)


def test_a_far_median_is_found_or_missed_aloud():
    records = np.random.default_rng(0).normal(5e5, 1e4, 2000)
    x, _ = finish(*parts(lambda x: np.abs(x - records), 1, 100, 1))
    assert x == pytest.approx([5e5], rel=0.01)
    x, has_arrived = finish(*parts(lambda x: np.abs(x - records), 1, 100, 1, rounds=15))
    assert x[0] < 1e5
    assert not has_arrived


@pytest.mark.parametrize("is_scaled", [False, True])
def test_raw_features_do_not_arrive_and_scaled_ones_do(is_scaled):
    features = np.random.default_rng(0).normal([50, 4e4, 1], [15, 1e4, 0], (3000, 3))
    rows, _ = logistic(features, [0.05, 5e-5, -4.5])
    rows = rows @ np.array([[1 / 15, 0, 0], [0, 1e-4, 0], [-50 / 15, -4, 1]]) if is_scaled else rows
    x, has_arrived = finish(*parts(lambda x: np.logaddexp(0, -rows @ x), 3, 1, 1))
    assert has_arrived == is_scaled
    assert not is_scaled or np.logaddexp(0, -rows @ x).mean() < 0.65


@pytest.mark.slow
def test_noise_alone_does_not_feed_the_steps():
    x, has_arrived = finish(*parts(lambda x: np.zeros(1), 2, 1, 1, rounds=600))
    assert np.abs(x).max() < 100
    assert has_arrived


def test_a_state_from_before_the_preconditioner_goes_on_with_the_round_that_it_had_reached():
    solver, summand = parts(lambda x: np.full(500, (x[0] - 1) ** 2), 1, 10, 1, rounds=40)
    for _ in range(30):
        solver.tell(summand.reply(solver.ask()))
    summand.reply(solver.ask())
    before = {
        key: solver.state()["before"][key] for key in ("x", "iterate", "round", "distance", "gradients")
    }
    resumed = PrivateDescent(solver.problem._replace(guess=solver.x), 40, 1)
    resumed.restart({"before": before})
    assert finish(resumed, summand)[0] == pytest.approx([1], abs=0.02)
    assert (summand.term.spent.rounds, summand.term.exhausted, summand.term.count) == (40, True, 2 * 41)
