"""The solver of coordinated in one process, told exact sums."""

import zlib
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from terms import problem_of

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.status import Termination
from rgf_mpi.core.stored import pack, unpack
from rgf_mpi.solvers.descent import Descent

BEST = np.array([1.0, -2.0, 0.5])


def bowl(x):
    return np.sum((x - BEST) ** 2) + 1


def kinked(x):
    return bowl(x) + np.abs(np.diff(x - BEST)).max()


def hashed(x):
    """Like a random number in [0, 1), but the same each time for one x."""
    return zlib.crc32(x.tobytes()) / 2**32


def cone(dim):
    """A sum of norms that all vanish at one point, and is about 4 at x = 0."""
    generator = np.random.default_rng(0)
    matrix, tip = generator.standard_normal((3 * dim, 3, dim)), generator.standard_normal(dim)
    return lambda x: np.linalg.norm(matrix @ (x - tip), axis=1).sum() / dim**1.5


def answer(solver, cost):
    points = np.vstack(list(solver.ask().batches()))
    assert (solver.problem.clip(points) == points).all()
    with np.errstate(all="ignore"):
        values = np.array([cost(x) for x in points], float)
    solver.tell(np.where(np.isfinite(values), values, np.nan))
    return list(points)


def solve(cost, x0, budget=1000, **options):
    """The budget is in units of m + 1. Only at the end of an iteration is the solver's x up to date."""
    solver, points = Descent(problem_of(x0, **options)), []
    while not isinstance(end := solver.ask(), Termination):
        if len(points) >= budget * (len(x0) + 1) and not solver._replies:
            break
        points += answer(solver, cost)
    status, message = end[:2] if isinstance(end, Termination) else ("max_evals", "")
    return SimpleNamespace(
        x=solver.x, success=status == "converged", status=status, message=message, points=np.array(points)
    )


@pytest.mark.parametrize(
    ("cost", "x0", "minimiser"),
    [
        (lambda x: 1000 * abs(x.sum() - 1) + np.sum((x - [2, -1]) ** 2), [0, 1], [2, -1]),
        (lambda x: np.sum((x - 3) ** 2) + 1e8 * max(-x[0], 0), [0, 0], [3, 3]),
        (lambda x: 1e6 if x[0] < 0 else np.sum((x - 3) ** 2), [0, 0], [3, 3]),
        (lambda x: 1e6 if x[0] < 0 else np.sum((x - [-1, 3]) ** 2) + x[0], [2, 0], [0, 3]),
        (lambda x: np.sum((x - [1, 0.5]) ** 2) + 1e10 * max(0, x.sum() - 1), [0.1, 0.1], [0.75, 0.25]),
        (lambda x: abs(x[0] - x[1]) + abs(x.sum() / 2e6 - 1), [1, 0], [1e6, 1e6]),
        (lambda x: max(x[0], -20 * x[0]), [0.1], [0]),
    ],
    ids=["penalty", "wall behind", "jump behind", "jump ahead", "wall ahead", "long valley", "lopsided"],
)
def test_walls_and_valleys_do_not_end_a_run_early(cost, x0, minimiser):
    result = solve(cost, x0)
    assert result.success
    np.testing.assert_allclose(result.x, minimiser, rtol=1e-5, atol=1e-4)


def test_a_gentle_endless_slope_is_no_minimum():
    with pytest.raises(DivergenceError, match=r"x\[0\] is running away"):
        solve(lambda x: 1e-6 * x[0] + np.sum((x[1:] - 1) ** 2), np.zeros(4), tol=1e-3)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(
    ("cost", "status", "words"),
    [
        (lambda x: (int(x[0]) - 7) ** 2 + (x[1] - 1) ** 2, "stalled", "only in steps along a,"),
        (lambda x: (x[1] - 1) ** 2, "converged", "does not change along a,"),
        (lambda x: (x.sum() - 1) ** 2 + 1, "converged", "does not change along a combination of a, b"),
        (lambda x: 1 / (1 + x[0] ** 2) + (x[1] - 1) ** 2, "stalled", "a is running away"),
        (lambda x: abs(x[0] - x[1]) + np.exp(-x.sum()) + 1, "stalled", "of a, b is running away"),
    ],
    ids=["rounded", "dead", "redundant", "runaway", "runaway along a kink"],
)
def test_a_direction_that_changes_nothing_is_named(cost, status, words, tol):
    result = solve(cost, [2, 0], tol=tol, names=("a", "b"))
    assert result.status == status
    assert words in result.message


def test_x_does_not_drift_far_along_a_flat_kink():
    def cost(x):
        return abs(x[0] + 2 * x[1] - 1) + abs(x[2] - 1) + 1

    ends = np.array([solve(cost, [start, 1, 0]).x for start in (2, 3, 5)])
    assert max(map(cost, ends)) < 1 + 1e-6
    assert np.median(np.abs(ends).max(axis=1)) < 2e4


def test_probes_stay_near_a_tiny_start():
    result = solve(lambda x: (np.exp(-x[0] / 2e-16) - np.exp(-1.5)) ** 2, [4e-16])
    assert result.x == pytest.approx([3e-16], rel=1e-6, abs=0)
    assert 1e-16 < result.points.min() < result.points.max() < 8e-16


def test_a_tiny_unit_is_found_behind_a_plateau():
    result = solve(lambda x: (np.tanh(x[0] / 1e-9) - 0.8) ** 2 + (x[1] - 1) ** 2, [0, 0])
    np.testing.assert_allclose(result.x, [1e-9 * np.arctanh(0.8), 1], rtol=1e-3)


def test_a_bowl_ends_soon_and_sooner_with_a_loose_tol():
    def cost(x):
        return np.arange(1, 7) @ (x - 1) ** 2 + np.sum(x - 1) ** 2

    loose, tight = (solve(cost, np.zeros(6), tol=tol) for tol in (1e-3, None))
    assert loose.success
    assert tight.success
    assert len(loose.points) <= 100
    assert len(loose.points) < len(tight.points)


@pytest.mark.parametrize("cost", [lambda x: x @ x, lambda x: np.abs(x).sum(), lambda x: x @ x + 5])
def test_a_start_at_the_minimum_is_confirmed(cost):
    result = solve(cost, [0, 0])
    assert result.success
    assert not result.x.any()


def test_a_projection_is_as_good_as_bounds():
    from scipy.optimize import nnls

    generator = np.random.default_rng(0)
    matrix, target = generator.standard_normal((20, 6)) * np.logspace(-2, 2, 6), generator.standard_normal(20)

    def cost(x):
        return np.sum((matrix @ x - target) ** 2)

    bounded = solve(cost, np.ones(6), lower=0)
    projected = solve(cost, np.ones(6), project=lambda x: np.maximum(x, 0))
    for result in (bounded, projected):
        assert result.success
        assert result.points.min() >= 0
        assert cost(result.x) == pytest.approx(nnls(matrix, target)[1] ** 2, rel=1e-10)
    assert len(projected.points) <= 1.1 * len(bounded.points)


def test_fixed_variables_never_move():
    result = solve(kinked, np.zeros(3), lower=[0, -np.inf, -1], upper=[0, np.inf, 0.2])
    assert result.success
    np.testing.assert_allclose(result.x, [0, -2.5, 0.2], atol=1e-5)


@pytest.mark.parametrize(
    ("works", "minimiser"),
    [
        (lambda x: hashed(x) > 0.3 or not x.any(), BEST),
        (lambda x: x[0] < 0.5, [0.5, -2, 0.5]),
        (lambda x: x.min() > -1 and x.max() < 0.75, [0.75, -1, 0.5]),
        (lambda x: x @ x < 1, BEST / np.linalg.norm(BEST)),
    ],
    ids=["scattered", "a wall", "a corner", "a curved wall"],
)
def test_failures_do_not_bias_the_answer(works, minimiser):
    result = solve(lambda x: bowl(x) if works(x) else np.nan, np.zeros(3), budget=2000)
    np.testing.assert_allclose(result.x, minimiser, atol=1e-3)
    assert works(result.x)
    assert result.success
    assert ("edge of a region" in result.message) == (minimiser is not BEST)


@pytest.mark.parametrize("size", [1e-7, 1e-3])
@pytest.mark.parametrize("cost", [bowl, kinked])
def test_noise_is_named_and_the_answer_is_near_it(cost, size):
    generator = np.random.default_rng(0)
    result = solve(lambda x: cost(x) + size * generator.standard_normal(), np.zeros(3), tol=1e-20)
    assert result.status == "stalled"
    assert size / 3 <= float(result.message.split("about ")[1].split(",")[0]) <= 3 * size
    assert cost(result.x) - 1 < (size if cost is bowl else 100 * size)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "spoil"), [(20, lambda f: f + 1000), (8, lambda f: float(f"{f:.6g}"))])
def test_the_tip_of_a_cone_is_confirmed(dim, spoil):
    cost = cone(dim)
    result = solve(lambda x: spoil(cost(x)), np.zeros(dim))
    assert result.success
    assert cost(result.x) < 1e-8


def test_many_variables_need_no_matrix_and_claim_less():
    target, weights = np.random.default_rng(1).standard_normal(300), np.logspace(0, 2, 300)
    result = solve(lambda x: weights @ (x - target) ** 2, np.ones(300), lower=0)
    np.testing.assert_allclose(result.x, np.maximum(target, 0), atol=1e-4)
    assert result.success
    assert "No lower bound was computed" in result.message


@pytest.mark.slow
def test_a_kink_among_many_variables_is_followed_and_not_called_converged():
    target = np.random.default_rng(1).standard_normal(120)
    result = solve(lambda x: np.sum((x - target) ** 2) + 1000 * abs(x.sum()), np.zeros(120))
    np.testing.assert_allclose(result.x, target - target.mean(), atol=0.02)
    assert not result.success


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (kinked, {"project": lambda x: x / max(1, np.linalg.norm(x) / 2.2)}),
        (lambda x: bowl(x) + 1e-3 * hashed(x), {}),
        (lambda x: bowl(x) if x[0] < 0.5 else np.nan, {}),
    ],
    ids=["kinks in a ball", "noise", "a wall"],
)
def test_a_solver_that_is_stored_again_and_again_asks_for_the_same_bits(cost, options):
    problem = problem_of(np.zeros(3), **options)
    unbroken, resumed = Descent(problem), Descent(problem)
    for count in range(150):
        if isinstance(unbroken.ask(), Termination):
            break
        if count % 7 == 0:
            resumed = unpack(pack(resumed, "solver"), Descent(problem))
        assert np.array_equal(answer(unbroken, cost), answer(resumed, cost))
    assert resumed.x.tobytes() == unbroken.x.tobytes()
    assert count > 10


def judged(generated, problem):
    options = problem.options
    result = solve(
        lambda x: problem.costs[0](x) + problem.costs[1](x),
        problem.x0,
        lower=np.array([-np.inf if low is None else low for low, _ in options.get("bounds", [(None, None)])]),
        project=options.get("project"),
        tol=options["tol"],
    )
    return generated.judge(problem, result.x, result.success)


@pytest.mark.parametrize(
    ("family", "seed"),
    [("penalty", 20029), ("valley", 50021), ("penalty", 50005)],
    ids=["no plateau", "no rounded variable", "no lost variable"],
)
def test_a_start_on_a_steep_wall_is_left(generated, family, seed):
    assert "solved" in judged(generated, generated.FAMILIES[family](seed))


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 7), marks=pytest.mark.slow)], ids=str)
def test_generated_problems_have_no_false_success(generated, seeds):
    problems = [family(seed) for family in generated.CONVEX for seed in seeds]
    counts = Counter(column for problem in problems for column in judged(generated, problem))
    assert counts["false successes"] == counts["worse than the start"] == 0
    assert counts["solved"] >= 0.9 * counts["runs"]
    assert counts["solved and said so"] >= 0.75 * counts["solved"]


@pytest.mark.parametrize("name", ["Rat42/1", "Nelson/1", pytest.param("Bennett5/1", marks=pytest.mark.slow)])
def test_fits_whose_costs_overflow_or_level_off(real_data, published, name):
    problem = next(one for one in published.problems("nist") if one.name == name)
    assert problem.total(solve(problem.total, problem.x0).x) == pytest.approx(problem.best, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MGH10/1", "Lanczos3/1"])
def test_a_hard_fit_ends_at_the_lowest_point_seen(real_data, published, name):
    problem = next(one for one in published.problems("nist") if one.name == name)
    result = solve(problem.total, problem.x0)
    with np.errstate(all="ignore"):
        assert problem.total(result.x) <= 1.001 * min(map(problem.total, result.points))
    assert not result.success or problem.total(result.x) < problem.best + 1e-5
