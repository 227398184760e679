"""Costs that are not defined outside their bounds."""

import math

import numpy as np
import pytest
from costs import Recorded

from rgf_mpi import AgentError, minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]
LOWER, UPPER = np.array([0, 0.3, -1, 0]), np.array([np.inf, 0.3, 1, 1e-3])
MINIMISER = [0, 0.3, 0.5, 1e-3]


def rooted(rank):
    return lambda x: math.sqrt(x[0]) ** 3 + np.sum((x - [-1 - rank, 5, rank / 2, 2]) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "coordinated"},
        {"method": "coordinated", "mu": 0.1},
        {},
        {"oracle": "two-sided", "directions": 2, "mu": 0.01},
    ],
    ids=str,
)
@pytest.mark.parametrize("x0", [[0, 0, -1, 0], [2, 0.3, 0.9, 5e-4]], ids=["corner", "inside"])
def test_no_point_leaves_the_bounds_nor_moves_a_pinned_variable(world, shared_folder, x0, options):
    cost = Recorded(rooted(world.rank))
    result = minimize(cost, x0, bounds=(LOWER, UPPER), steps=300, seed=1, out=shared_folder, **options)
    points = np.array(cost.points)
    assert ((points >= LOWER) & (points <= UPPER)).all()
    best = sum(rooted(rank)(np.array(MINIMISER)) for rank in range(3))
    assert result.fun == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"oracle": "coordinate"}, {"retries": 1}, {"vectorized": True}], ids=str
)
@pytest.mark.parametrize("fault", [lambda: math.sqrt(-1), lambda: math.nan], ids=["raises", "NaN"])
def test_with_a_given_step_size_a_failure_outside_says_so(world, fault, options):
    def cost(x):
        if x.ndim == 2:
            return [cost(row) for row in x]
        return fault() if world.rank == 1 and x.min() < 0 else x.sum()

    with pytest.raises(AgentError, match="agent 1 failed") as caught:
        minimize(cost, [0, 0], bounds=(0, 1), step_size=0.1, seed=1, **options)
    for words in ("outside the bounds", "'auto'", "'coordinated'"):
        assert (words in str(caught.value)) == (world.rank == 1)


def test_a_failure_inside_does_not_blame_the_bounds(world):
    with pytest.raises(AgentError) as caught:
        minimize(lambda x: math.nan, [0.5], bounds=(0, 1), step_size=0.1)
    assert "outside" not in str(caught.value)
