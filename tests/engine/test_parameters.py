"""Named parameters, log scales, and costs that return vectors."""

import numpy as np
import pytest
from jobs import result_in
from scipy.optimize import Bounds

from rgf_mpi import AgentError, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]
METHODS = [{"method": "coordinated"}, {"seed": 1}, {"step_size": 0.1, "oracle": "coordinate", "steps": 300}]


def in_own_order(world, values):
    return dict(reversed(values.items())) if world.rank == 1 else values


@pytest.mark.parametrize("options", METHODS)
def test_agents_are_matched_by_name(world, shared_folder, options):
    x0, seen = in_own_order(world, {"a": 0.5, "b": 0.0, "c": 1.0}), []

    def cost(p):
        assert list(p) == list(x0)
        return (p["a"] - world.rank) ** 2 + (p["b"] - 5) ** 2 + (p["c"] + 1) ** 2

    def watch(result):
        seen.append(result.params)

    result = minimize(cost, x0, bounds={"b": (None, 2)}, callback=watch, out=shared_folder, **options)
    assert result.params == pytest.approx({"a": 1, "b": 2, "c": -1}, abs=0.1)
    assert result.x.tolist() == [result.params[name] for name in "abc"]
    assert list(seen[-1]) == list(x0)
    world.barrier()
    assert result_in(shared_folder)["names"] == ["a", "b", "c"]


def test_bounds_and_a_projection_by_position_follow_the_own_order(world):
    x0 = in_own_order(world, {"a": 0.0, "b": 0.0})
    caps = np.array([{"a": 1.0, "b": 2.0}[name] for name in x0])
    for limits in ({"bounds": Bounds(-np.inf, caps)}, {"project": lambda x: np.minimum(x, caps)}):
        result = minimize(lambda p: (p["a"] - 9) ** 2 + (p["b"] - 9) ** 2, x0, method="coordinated", **limits)
        assert result.params == pytest.approx({"a": 1, "b": 2})


@pytest.mark.parametrize("options", METHODS[:2])
def test_a_log_scale_spans_many_decades_within_its_bounds(world, shared_folder, options):
    def cost(p):
        assert p["rate"] > 0
        assert 0.3 <= p["size"] <= 7e4
        return np.log(p["rate"] / 1e-9) ** 2 + np.log(p["size"] / 1e6) ** 2

    limits = {"bounds": {"size": (0.3, 7e4)}, "log": ["rate", "size"]}
    result = minimize(cost, {"rate": 1, "size": 1}, out=shared_folder, **limits, **options)
    assert result.success
    assert result.x == pytest.approx([1e-9, 7e4], rel=1e-2, abs=0)
    assert np.load(shared_folder / "traces" / f"agent-{world.rank:04d}.npz")["x"][0].tolist() == [1, 1]
    world.barrier()
    assert result_in(shared_folder)["x"] == result.x.tolist()


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        ({"rate": 1}, {"bounds": {"rat": (0, 1)}}, "Did you mean 'rate'"),
        ({"rate": 1}, {"bounds": {"rate": (2, 1)}}, "no value of rate"),
        ({"rate": 1}, {"bounds": {"rate": 2}}, "must be a pair"),
        ({"rate": 0}, {"log": ["rate"]}, "rate has a log scale"),
        ([1], {"log": ["rate"]}, "x0 has no names"),
        ({"rate": [1, 2]}, {}, "one such number for each name"),
        ({"rate": 1}, {"log": "rate", "project": abs}, "cannot be combined with project"),
        ([1], {"bounds": Bounds(0, 2, keep_feasible=True), "step_size": 0.1}, "keep_feasible"),
    ],
)
def test_refusals(x0, options, words):
    with pytest.raises(InputError, match=words):
        minimize(lambda x: 0.0, x0, **options)


def test_different_names_are_refused(world):
    with pytest.raises(InputError, match="names differ from agent 0's in 'b', 'beta'"):
        minimize(lambda p: 0.0, {"a": 1, "beta" if world.rank == 2 else "b": 1})


def test_a_failure_shows_the_names(world):
    with pytest.raises(AgentError) as caught:
        minimize(lambda p: np.nan, {"rate": 2.5}, method="coordinated")
    assert world.rank or "rate=2.5" in str(caught.value)


@pytest.mark.parametrize("options", [*METHODS, {"method": "dgd", "topology": "ring", **METHODS[2]}])
@pytest.mark.parametrize("vectorized", [False, True])
def test_residuals_and_losses_stand_for_their_sums(world, options, vectorized):
    data = np.arange(world.rank + 1.0)
    mean = np.concatenate(world.allgather(data)).mean()
    for returns, power in (("residuals", 1), ("losses", 2)):
        result = minimize(
            lambda x, p=power: (x - data) ** p, [3], returns=returns, vectorized=vectorized, **options
        )
        assert result.x == pytest.approx([mean], abs=0.05)
        assert result.fun in (None, pytest.approx(world.allreduce(np.sum((result.x - data) ** 2))))


@pytest.mark.parametrize("on_failure", ["stop", "avoid"])
def test_a_wrong_vector_names_the_cure(world, on_failure):
    options = {"method": "coordinated", "on_failure": on_failure}
    with pytest.raises(AgentError) as caught:
        minimize(lambda x: x - 1, [0, 0], **options)
    assert world.rank or "returns='residuals'" in str(caught.value)
    lengths = iter(range(2, 1000))
    with pytest.raises(AgentError) as caught:
        minimize(lambda x: np.ones(next(lengths)), [0, 0], returns="residuals", **options)
    assert world.rank or "3 numbers for a point, and 2 before" in str(caught.value)


def test_a_list_of_tuples_is_read_as_scipy_does_where_the_other_reading_pins_a_variable():
    result = minimize(lambda x: np.sum((x - 5) ** 2), [0, 0], method="coordinated", bounds=[(0, 1), (0, 10)])
    assert result.x == pytest.approx([1, 5], abs=1e-3)
    assert result["x"] is dict(result)["x"] is result.x
    assert "x" in result
    assert "jac" not in result
    with pytest.raises(KeyError):
        result["jac"]
