"""The parts of the termination test, each against something independent."""

import numpy as np
import pytest
from scipy import optimize
from terms import problem_of

from rgf_mpi.core.status import Termination
from rgf_mpi.numerics.cuts import cost_cut
from rgf_mpi.numerics.differences import differentiate
from rgf_mpi.numerics.feasible import FeasibleSet, nonnegative_least_squares
from rgf_mpi.numerics.messages import Findings, conclude
from rgf_mpi.numerics.metric import LimitedMemory, bfgs_update
from rgf_mpi.numerics.noise import Noise, last_digit
from rgf_mpi.numerics.requests import Request, answered
from rgf_mpi.numerics.termination import TerminationTest


def run(asking, cost):
    return answered(asking, lambda one: np.array([cost(x) for batch in one.batches() for x in batch], float))


def test_both_forms_of_the_metric_make_the_textbook_update():
    generator = np.random.default_rng(0)
    root, steps = generator.standard_normal((2, 5, 5))
    changes = steps @ (root @ root.T + np.eye(5))
    limited = LimitedMemory(np.arange(1.0, 6), steps, changes)
    axes, expected = np.diag(limited.scale), np.diag(limited.scale**2)
    for step, change in zip(steps, changes, strict=True):
        left = np.eye(5) - np.outer(step, change) / (step @ change)
        expected = left @ expected @ left.T + np.outer(step, step) / (step @ change)
        axes = bfgs_update(axes, step, change)
    np.testing.assert_allclose(axes @ axes.T, expected, atol=1e-10)
    np.testing.assert_allclose([limited @ (row @ limited) for row in np.eye(5)], expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_nonnegative_least_squares_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.standard_normal((8, 6)), generator.standard_normal(8)
    matrix /= np.linalg.norm(matrix, axis=0)
    expected = optimize.nnls(matrix, target)[0]
    np.testing.assert_allclose(nonnegative_least_squares(matrix, target), expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("box", [{"lower": -0.1, "upper": 0.2}, {"project": lambda x: np.clip(x, -0.1, 0.2)}])
def test_the_step_solves_its_quadratic_program(seed, box):
    generator = np.random.default_rng(seed)
    axes, slope = generator.standard_normal((6, 6)), generator.standard_normal(6)
    expected = optimize.lsq_linear(np.linalg.inv(axes), -slope @ axes, (-0.1, 0.2), "bvls").x
    step = FeasibleSet(problem_of(np.zeros(6), **box)).step(np.zeros(6), slope, axes)
    np.testing.assert_allclose(step, expected, atol=1e-9)


def test_differences_in_a_corner_stay_inside():
    axes = np.random.default_rng(0).standard_normal((3, 3))

    def cost(x):
        assert x[0] >= 0 >= x[1]
        return x @ [1, 2, 3]

    problem = problem_of(np.zeros(3), [0, -1, -1], [1, 0, 1])
    found = run(differentiate(problem, problem.x0, 0.0, 1e-6 * axes), cost)
    np.testing.assert_allclose(found.gradient, [1, 2, 3])


@pytest.mark.parametrize("steps", [np.full(3, 1e-3), 1e-3 * np.eye(3)])
def test_central_differences_of_a_vector_get_around_failures(steps):
    """x is on a bound in one variable, and on the edge of a region that fails in another."""
    x, slopes = np.zeros(3), np.arange(6.0).reshape(2, 3)

    def outputs(z):
        return slopes @ z + [z @ z, 0] + (np.nan if z[1] > 0 else 0)

    found = run(differentiate(problem_of(x, [0, -1, -1]), x, outputs(x), steps, central=True), outputs)
    np.testing.assert_allclose(found.gradient, slopes, atol=1e-12)
    np.testing.assert_allclose(found.curvatures / 1e-6 / [1, 0.49, 1], [[2] * 3, [0] * 3], atol=1e-8)
    np.testing.assert_allclose(found.gradient_errors, [1e3, 1e3 / 0.7, 1e3])


@pytest.mark.parametrize("steps", [np.full(2, 7 * 2.0**-52), 7 * 2.0**-52 * np.array([[1.0, 1], [-1, 3]])])
def test_a_linear_cost_has_no_curvature_where_rounding_moves_an_end(steps):
    """Floats lie twice as far apart above 1 as below, and half of an odd step is no float."""
    x = np.array([1 - 2.0**-53, 1.5])
    problem = problem_of(x, [-np.inf, 1.5])
    found = run(differentiate(problem, x, 0.0, -3 * steps, central=True), lambda z: (z - x) @ [3e16, -2e16])
    np.testing.assert_allclose(found.gradient, [3e16, -2e16])
    np.testing.assert_allclose(found.curvatures, 0, atol=1e-9)


def test_a_difference_that_fails_at_every_length_stays_nan():
    x = np.zeros(2)
    found = run(differentiate(problem_of(x), x, 0.0, np.ones(2)), lambda z: np.nan if z[1] else z[0])
    np.testing.assert_array_equal(found.gradient, [1, np.nan])


def test_a_cut_across_kinks_lies_below_the_cost_once_lowered_by_its_error():
    generator = np.random.default_rng(0)
    pieces = generator.standard_normal((12, 4))

    def cost(x):
        return (pieces @ x).max()

    for point in 1e-3 * generator.standard_normal((20, 4)):
        cut = run(cost_cut(problem_of(point), point, cost(point), 1e-2 * np.eye(4), 0.0), cost)
        for z in generator.standard_normal((20, 4)):
            assert cut.heights(z, cost(z)) <= cut.errors_at(z)


@pytest.mark.parametrize(
    ("cost", "deviation"),
    [
        (lambda x, luck: x @ x + 1e-5 * luck.standard_normal(), 1e-5),
        (lambda x, luck: round(x @ x, 4), 1e-4 / 12**0.5),
        (lambda x, luck: float(np.float32(x @ x)), 2**-22 / 12**0.5),
        (lambda x, luck: 3 + 10 * np.abs(x - 1).sum(), 0.0),
    ],
    ids=["random", "decimals", "single precision", "a kink"],
)
def test_noise_is_measured_and_a_kink_is_none(cost, deviation):
    luck, noise, x = np.random.default_rng(0), Noise(), np.ones(3)
    run(noise.measure(problem_of(x), x, cost(x, luck), np.ones(3)), lambda x: cost(x, luck))
    assert deviation / 3 <= noise.at(3.0) <= 3 * deviation + 1e-13


def test_values_that_differ_by_rounding_have_no_coarse_digit():
    assert last_digit(1 + np.array([0, 2e-16, 4e-16])) < 1e-15


@pytest.mark.parametrize("weight", [1e2, 1e8])
def test_a_point_on_a_ridge_fails_the_test_and_the_minimum_passes(weight):
    def cost(x):
        return weight * abs(x.sum() - 1) + np.sum((x - [2, -1]) ** 2)

    problem = problem_of([-3, 4])
    with np.errstate(all="ignore"):
        on_ridge, at_minimum = (
            run(TerminationTest(problem).run(x, cost(x), 50.0, np.ones(2), 1e-3), cost)
            for x in np.array([[0.0, 1], [2, -1]])
        )
    assert on_ridge.termination is None
    assert on_ridge.value == cost(on_ridge.x) < 8
    assert at_minimum.termination.status == "converged"
    assert at_minimum.error <= 0.05


def test_a_request_in_many_variables_is_evaluated_in_batches():
    point = np.arange(3000.0)
    request = Request(np.array([point, -point]), np.array([point + point % 2]))
    batches = list(request.batches())
    assert len(batches) > 1
    sums = np.concatenate([batch.sum(axis=1) for batch in batches])
    assert len(sums) == request.size == 1502
    np.testing.assert_array_equal(request.at_ends(sums)[0] - sums[0], np.where(point % 2, 1, np.nan))


@pytest.mark.parametrize("thickness", [0.0, 1e-30])
def test_a_metric_that_has_lost_a_variable_proves_nothing(thickness):
    """x is the minimum in the other two variables."""

    def cost(x):
        return np.abs(x - [1, 2, 3]).sum()

    x, axes = np.array([1, 2, 2.5]), np.array([[1, 0, 1], [0, 1, 1], [0, 0, thickness]])
    outcome = run(TerminationTest(problem_of(np.zeros(3))).run(x, cost(x), 6.0, axes, 1e-6), cost)
    assert outcome.termination is None
    assert outcome.value < cost(x)


def test_a_gradient_has_every_direction_however_thin_the_steps():
    x, steps = np.ones(2), 1e-6 * np.array([[1, 1], [1, 1 + 1e-14]])
    found = run(differentiate(problem_of(x), x, 0.0, steps), lambda z: (z - x) @ [3, -2]).gradient
    np.testing.assert_allclose(found, [3, -2], rtol=1e-3)


@pytest.mark.parametrize("error", [0.0, 2.0])
def test_a_termination_travels_whatever_type_its_noise_has(error):
    termination = conclude(Findings(error, 1.0, noise=np.float64(0.1)))
    assert Termination.decode(termination.encode()).noisy is True


@pytest.mark.parametrize(("level", "is_said"), [(0.0, True), (1e9, False)])
def test_the_message_says_within_tol_only_if_the_error_is(level, is_said):
    """Ten digits of a large F count as a success, though they are less than tol asks for."""
    test, tol, x, axes = TerminationTest(problem_of(np.ones(2))), 1e-9, np.zeros(2), np.ones(2)
    outcome = run(test.run(x, level, level + 2, axes, tol), lambda z: level + np.abs(z).sum())
    assert outcome.termination.status == "converged"
    assert (outcome.error <= 2 * tol) == ("within tol" in outcome.termination.message) == is_said
