"""The paper's law, against a dense matrix model."""

import networkx as nx
import numpy as np
import pytest
from costs import Quadratics, Recorded

from rgf_mpi import minimize

pytestmark = pytest.mark.mpi(min_size=6)

UNBALANCED = [(i, (i + 1) % 6) for i in range(6)] + [(0, 2), (0, 3), (0, 4)]
STAR = [(0, i) for i in range(1, 6)] + [(i, 0) for i in range(1, 6)]
STEPS, MU, EPSILON = 60, 0.25, 0.05


def adjacency(edges):
    return nx.to_numpy_array(nx.DiGraph(edges), nodelist=range(6)).T + np.eye(6)


def stochastic(weights):
    return weights / weights.sum(axis=1, keepdims=True), weights / weights.sum(axis=0)


def alpha(k):
    return 0.02 / (k + 1) ** 0.6


def recorded_run(world, edges, **options):
    """Return every agent's iterates as (step, 2n, m), and its points and values as (step, n, probe, ...)."""
    cost, x0, iterates = Recorded(Quadratics(6).own(world.rank)), np.full(4, world.rank / 10), []
    options = {"step_size": 0.02, "step_decay": 0.6, "mu": MU, "epsilon": EPSILON, "seed": 3, **options}
    result = minimize(
        cost,
        x0,
        nx.DiGraph(edges),
        steps=STEPS,
        callback=lambda now: iterates.append([now.x, now.y]),
        **options,
    )
    assert (result.nit, result.nfev) == (STEPS, len(cost.values))
    assert np.array_equal([result.x, result.y], iterates[-1])
    theta = np.array(world.allgather([[x0, 0 * x0], *iterates])).transpose(1, 2, 0, 3).reshape(-1, 12, 4)
    points = np.array(world.allgather(cost.points)).reshape(6, STEPS, -1, 4).swapaxes(0, 1)
    values = np.array(world.allgather(cost.values)).reshape(6, STEPS, -1).swapaxes(0, 1)
    return theta, points, values


def check_against_model(theta, gradients, row, column, project=lambda x: x):
    identity = np.eye(6)
    matrix = np.block([[row, EPSILON * identity], [identity - row, column - EPSILON * identity]])
    model = theta[0]
    for k in range(STEPS):
        model = matrix @ model
        model[:6] = project(model[:6] - alpha(k) * gradients[k])
        np.testing.assert_allclose(theta[k + 1], model, rtol=0, atol=1e-12)


def one_sided(points, values):
    slopes = (values[..., 1:] - values[..., :1]) / MU
    return (slopes[..., None] * (points[..., 1:, :] - points[..., :1, :]) / MU).mean(axis=2)


@pytest.mark.parametrize("edges", [UNBALANCED, STAR])
def test_every_iterate_equals_the_matrix_model(world, edges):
    theta, points, values = recorded_run(world, edges)
    assert points.shape[2] == 2
    assert np.array_equal(points[:, :, 0], theta[:-1, :6])
    gradients = one_sided(points, values)
    check_against_model(theta, gradients, *stochastic(adjacency(edges)))
    moves = [-alpha(k) * gradients[k].mean(axis=0) for k in range(STEPS)]
    np.testing.assert_allclose(np.diff(theta.sum(axis=1) / 6, axis=0), moves, rtol=0, atol=1e-13)


def test_own_weights_and_a_step_function(world):
    weights = stochastic(adjacency(UNBALANCED) * np.random.default_rng(1).uniform(0.5, 1.5, (6, 6)))
    theta, points, values = recorded_run(world, UNBALANCED, weights=weights, step_size=alpha)
    check_against_model(theta, one_sided(points, values), *weights)


def test_projection_follows_the_update_of_x(world):
    theta, points, values = recorded_run(world, UNBALANCED, bounds=(0, 0.5))
    assert (theta[:, :6] == 0.5).sum() > 20
    weights = stochastic(adjacency(UNBALANCED))
    check_against_model(theta, one_sided(points, values), *weights, lambda x: x.clip(0, 0.5))


def test_several_directions(world):
    theta, points, values = recorded_run(world, UNBALANCED, directions=3)
    assert points.shape[2] == 4
    check_against_model(theta, one_sided(points, values), *stochastic(adjacency(UNBALANCED)))


@pytest.mark.parametrize("directions", [1, 2])
def test_two_sided_oracle(world, directions):
    theta, points, values = recorded_run(world, UNBALANCED, oracle="two-sided", directions=directions)
    behind, ahead = np.split(points, 2, axis=2)
    np.testing.assert_allclose((behind + ahead) / 2 - theta[:-1, :6, None], 0, atol=1e-14)
    slopes = (values[..., directions:] - values[..., :directions]) / (2 * MU)
    gradients = (slopes[..., None] * (ahead - behind) / (2 * MU)).mean(axis=2)
    check_against_model(theta, gradients, *stochastic(adjacency(UNBALANCED)))


def test_directions_are_independent_standard_normals(world):
    from scipy import stats

    cost = Recorded(lambda x: 0.0)
    minimize(cost, np.zeros(100), steps=200, step_size=1.0, seed=0)
    zetas = np.array(world.allgather(cost.points[1::2])) / 0.01
    assert stats.kstest(zetas.ravel(), "norm").pvalue > 0.01
    assert len(np.unique(zetas)) == zetas.size


def test_a_long_vector_moves_along_its_probe(world):
    slopes = np.linspace(-1, 1, 5000)
    cost = Recorded(lambda x: slopes @ x)
    result = minimize(cost, np.ones(5000), steps=1, step_size=0.1, mu=MU, seed=0)
    zeta = (cost.points[1] - cost.points[0]) / MU
    assert zeta.std() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(result.x, 1 - 0.1 * (slopes @ zeta) * zeta, rtol=0, atol=1e-10)


def test_unbalanced_graph_finds_the_unweighted_minimiser(world):
    centre = np.array([world.rank, -world.rank])
    result = minimize(
        lambda x: (x - centre) @ (x - centre),
        [0, 0],
        nx.DiGraph(UNBALANCED),
        steps=4000,
        step_size=0.05,
        seed=1,
    )
    assert np.abs(result.x - [2.5, -2.5]).max() < 0.15
