"""The covariance where constraints bind, against that of the same fit with its constraints solved by hand."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rgf_mpi import minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]
RNG = np.random.default_rng(3)
DESIGNS = RNG.normal(size=(3, 15, 3)) + 1
SEEN = DESIGNS @ [1.0, 2.0, 3.0] + np.arange(3)[:, None] + RNG.normal(size=(3, 15))


def own_residuals(rank, x, offset=0.0):
    return DESIGNS[rank] @ x + offset - SEEN[rank]


def at_most(function, limit):
    return NonlinearConstraint(function, -np.inf, limit)


def equal(function, limit):
    return NonlinearConstraint(function, limit, limit)


# The options of each rank; the number of free parameters; and from those, x and the sites' offsets.
CASES = {
    "an equality": (
        lambda rank: {"constraints": LinearConstraint([1, 1, 1], 5, 5) if rank == 2 else None},
        2,
        lambda p: [*p, 5 - p.sum(), 0, 0, 0],
    ),
    "one limit on all agents, and one that does not bind": (
        lambda rank: {"constraints": [LinearConstraint([1e6, 1e6, 1e6], -np.inf, 5e6), at_most(sum, 50)]},
        2,
        lambda p: [*p, 5 - p.sum(), 0, 0, 0],
    ),
    "a curved limit": (
        lambda rank: {"constraints": at_most(lambda x: x @ x, 9) if rank == 1 else None},
        2,
        lambda p: [*p, (9 - p @ p) ** 0.5, 0, 0, 0],
    ),
    "two limits that fix a variable": (
        lambda rank: {"constraints": LinearConstraint([1, 1, rank], 3 + 2 * rank, 3 + 2 * rank)},
        1,
        lambda p: [*p, 3 - p[0], 2, 0, 0, 0],
    ),
    "a limit and a bound": (
        lambda rank: {"constraints": equal(sum, 5), "bounds": Bounds(-9, [0.2, 9, 9])},
        1,
        lambda p: [0.2, *p, 4.8 - p[0], 0, 0, 0],
    ),
    "a coupling of x": (
        lambda rank: {"coupling": at_most(lambda x: x[rank], 5)},
        2,
        lambda p: [*p, 5 - p.sum(), 0, 0, 0],
    ),
    "an offset that follows x": (
        lambda rank: {"local": [0.0], "constraints": equal(lambda x, u: u[0] - x[0], 0) if rank else None},
        4,
        lambda p: [*p, p[0], p[0]],
    ),
    "offsets with a fixed sum": (
        lambda rank: {"local": [0.0], "coupling": equal(lambda x, u: u[0], 0)},
        5,
        lambda p: [*p, -p[3] - p[4]],
    ),
    "a coupling of x and the offsets, given twice": (
        lambda rank: {"local": [0.0], "coupling": [equal(lambda x, u: u[0] + x[rank], 4)] * 2},
        5,
        lambda p: [*p, 4 - p.sum()],
    ),
}


def by_hand(count, whole, returns):
    def residuals(p):
        z = np.array(whole(p))
        return np.concatenate([own_residuals(rank, z[:3], z[3 + rank]) for rank in range(3)])

    def derivative(function):
        steps = 1e-4 * np.eye(count)
        return lambda p: np.array([np.subtract(function(p + h), function(p - h)) / 2e-4 for h in steps]).T

    fit = optimize.least_squares(residuals, np.ones(count), xtol=1e-14, ftol=1e-14)
    if returns == "residuals":
        covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (45 - count)
    else:
        covariance = np.linalg.inv(derivative(derivative(lambda p: np.sum(residuals(p) ** 2) / 2))(fit.x))
    slopes = derivative(whole)(fit.x)[:3]
    return whole(fit.x)[:3], slopes @ covariance @ slopes.T


@pytest.mark.parametrize("returns", ["residuals", "losses"])
@pytest.mark.parametrize("case", CASES)
def test_a_constraint_that_binds_removes_a_direction(world, case, returns):
    options, count, whole = CASES[case]

    def cost(x, u=(0.0,)):
        residuals = own_residuals(world.rank, x, u[0])
        return residuals if returns == "residuals" else residuals**2 / 2

    result = minimize(
        cost, np.ones(3), method="coordinated", returns=returns, covariance=True, **options(world.rank)
    )
    x, covariance = by_hand(count, whole, returns)
    free = covariance.diagonal() > 1e-12
    assert result.x == pytest.approx(x, abs=1e-4)
    assert np.isfinite(result.stderr).tolist() == free.tolist()
    assert ("on a bound" in result.message) == (not free.all())
    expected = covariance[np.ix_(free, free)]
    assert result.covariance[np.ix_(free, free)] == pytest.approx(expected, abs=3e-3 * expected.max())


def test_an_intercept_is_determined_by_offsets_that_sum_to_zero(world):
    result = minimize(
        lambda x, u: x[0] + u[0] - SEEN[world.rank],
        [0.0],
        local=[0.0],
        coupling=equal(lambda x, u: u[0], 0),
        returns="residuals",
        covariance=True,
    )
    variance = np.sum((SEEN - SEEN.mean(axis=1, keepdims=True)) ** 2) / (45 - 3)
    assert result.x == pytest.approx([SEEN.mean()])
    assert result.stderr == pytest.approx([(variance / 45) ** 0.5], rel=1e-3)


def test_errors_that_the_budget_cannot_pay_for_are_withheld(world):
    cost, limit = lambda x: own_residuals(world.rank, x), equal(sum, 5)
    result = minimize(cost, np.ones(3), constraints=limit, returns="residuals", covariance=True, max_evals=16)
    assert np.isnan(result.stderr).all()
    assert "max_evals left too few" in result.message
    assert result.nfev <= 16
