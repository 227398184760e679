"""The keywords of minimize that give each agent something of its own, or add to the result."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rgf_mpi


def test_a_named_fit_with_a_local_offset_agrees_with_the_pooled_regression():
    t, y = np.random.default_rng(0).normal(size=(2, 2, 9))
    costs = [lambda p: p["slope"] * t[0] - y[0], lambda p, u: p["slope"] * t[1] + u[0] - y[1]]
    result = rgf_mpi.launch(
        costs, {"slope": 1.0}, returns="residuals", covariance=True, local=[None, [0.0]], method="coordinated"
    )
    design = np.column_stack([t.ravel(), np.repeat([0, 1], 9)])
    (slope, offset), (squares,), *_ = np.linalg.lstsq(design, y.ravel())
    variance = squares / (18 - 2) * np.linalg.inv(design.T @ design)[0, 0]
    assert result.params == pytest.approx({"slope": slope}, abs=1e-6)
    assert result.local[1] == pytest.approx([offset], abs=1e-6)
    assert (result.stderr[0] ** 2, result.covariance[0, 0]) == pytest.approx([variance] * 2, rel=1e-4)
    own = (squares / (18 - 2) * np.linalg.inv(design.T @ design)[1, 1]) ** 0.5
    assert result.local_stderr == [None, pytest.approx([own], rel=1e-4)]
    assert all("slope" in shown for shown in (str(result), result._repr_html_()))


@pytest.mark.slow
def test_a_dispatch_with_bounds_and_constraints_by_agent_and_one_coupling_for_all():
    result = rgf_mpi.launch(
        [lambda x, u: u @ u] * 3,
        [],
        local=np.zeros(1),
        local_bounds=[(0, 1), None, None],
        constraints=[None, [NonlinearConstraint(lambda x, u: u[0], -np.inf, 2)], None],
        coupling=NonlinearConstraint(lambda x, u: u[0], 9, 9),
        method="coordinated",
    )
    assert np.ravel(result.local) == pytest.approx([1, 2, 6], abs=1e-4)
    assert result.multipliers == pytest.approx([12], abs=1e-2)
    assert result.maxcv == max(agent.maxcv for agent in result.agents) < 1e-4


def test_a_list_that_is_not_by_agent_is_refused_with_the_cure():
    constraints = [LinearConstraint([1], 0, 1)]
    with pytest.raises(rgf_mpi.InputError, match=r"a list of 1 for 2 costs.*\[constraints\] \* 2"):
        rgf_mpi.launch([sum] * 2, [0], constraints=constraints, launcher="false")


@pytest.mark.slow
def test_differential_privacy_tells_what_it_has_spent():
    sites = np.random.default_rng(0).normal(3, 0.5, (2, 2000))
    costs = [lambda x, records=records: (x[0] - records) ** 2 for records in sites]
    privacy = rgf_mpi.DifferentialPrivacy(epsilon=2, delta=1e-5, clip=4)
    result = rgf_mpi.launch(costs, [2.0], returns="losses", privacy=privacy)
    assert 0 < result["privacy"].epsilon <= 2
    assert result.x == pytest.approx([3], abs=0.3)
    assert result.status in str(result)


@pytest.mark.slow
def test_an_external_solver_from_the_calling_code():
    method = rgf_mpi.External(lambda total, x0: min(([float(k)] for k in range(5)), key=total))
    result = rgf_mpi.launch([lambda x, c=c: (x[0] - c) ** 2 for c in (1, 5)], [0], method=method)
    assert (result.x[0], result.fun) == (3, 8)


@pytest.mark.slow
def test_a_warm_start_gives_each_agent_its_own_result():
    def fit(shift, agents=2, **more):
        costs = [lambda x, u, c=c: (x[0] - shift) ** 2 + (u[0] - c * x[0]) ** 2 for c in range(agents)]
        return rgf_mpi.launch(costs, [0], local=np.zeros(1), method="coordinated", **more)

    earlier = pickle.loads(pickle.dumps(fit(3)))
    assert np.ravel(fit(4, warm_start=earlier, steps=0).local) == pytest.approx([0, 3], abs=1e-5)
    assert np.ravel(fit(4, warm_start=earlier).local) == pytest.approx([0, 4], abs=1e-5)
    with pytest.raises(rgf_mpi.InputError, match=r"warm_start.*of 2 agents, and there are now 3"):
        fit(4, agents=3, warm_start=earlier)
