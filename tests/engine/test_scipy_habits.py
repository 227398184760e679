"""Calls as users of scipy.optimize.minimize write them."""

import warnings

import numpy as np
import pytest
from costs import Quadratics, Recorded
from jobs import result_in

from rgf_mpi import AgentError, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.slow]
PROBLEM = Quadratics(2, dim=2)
automatic = pytest.mark.parametrize("method", ["rgf", "coordinated"])


def solve(world, cost=None, **options):
    options = {"x0": PROBLEM.origin, "steps": 20, "seed": 1, **options}
    return minimize(cost or PROBLEM.own(world.rank), **options)


def mean_of(world, x):
    return np.mean(world.allgather(x), axis=0)


@pytest.mark.parametrize("args", [(3.0,), 3.0])
def test_args_and_a_pair_for_each_variable(world, args):
    result = solve(
        world,
        lambda x, shift: np.sum((x - [shift * world.rank, 9]) ** 2),
        args=args,
        bounds=[(-4, 4), (-4, 4)],
        method="coordinated",
        steps=200,
    )
    assert result.x == pytest.approx([1.5, 4], abs=1e-4)


def test_ambiguous_bounds_are_warned_of_once_at_the_callers_line(world):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(world, bounds=[(0, 1), (2, 3)])
    assert [("ambiguous" in str(one.message), one.filename) for one in caught] == [(True, __file__)] * (
        world.rank == 0
    )


@automatic
@pytest.mark.parametrize("mask", ["none", "affine"])
def test_fun_is_the_global_cost_at_the_answer_and_counts(world, method, mask):
    cost = Recorded(PROBLEM.own(world.rank))
    with warnings.catch_warnings(action="ignore"):
        result = solve(world, cost, method=method, mask=mask, steps=None, max_evals=41)
    assert result.fun == pytest.approx(PROBLEM.total(mean_of(world, result.x)), rel=1e-12)
    assert len(set(world.allgather(result.fun))) == 1
    assert len(cost.values) == result.nfev <= 41


def test_with_a_given_step_size_only_the_report_gives_fun(world, shared_folder):
    cost = Recorded(PROBLEM.own(world.rank))
    result = solve(world, cost, step_size=0.01)
    assert (result.fun, result.nfev, len(cost.values)) == (None, 40, 40)
    assert solve(world, step_size=0.01, out=shared_folder / "a", report=False).fun is None
    reported = solve(world, step_size=0.01, out=shared_folder / "b")
    assert reported.nfev == 40
    assert reported.fun == result_in(shared_folder / "b")["objective"]
    assert reported.fun == pytest.approx(PROBLEM.total(mean_of(world, result.x)), rel=1e-12)


@automatic
def test_a_resumed_run_counts_fun_once(world, method, shared_folder):
    options = {"method": method, "max_evals": 200}
    unbroken = solve(world, steps=500, **options)
    for steps in (0, 7, 500, 500):
        # A smaller number of steps would move the handover.
        cut = {"steps": 500, "callback": lambda now: now.nit == 7} if steps == 7 else {"steps": steps}
        resumed = solve(world, out=shared_folder, resume=True, **cut, **options)
    assert (resumed.x.tobytes(), resumed.nfev, resumed.fun) == (
        unbroken.x.tobytes(),
        unbroken.nfev,
        unbroken.fun,
    )
    record = result_in(shared_folder)
    assert record["evaluations"] == record["curves"]["evaluations"][-1] == resumed.nfev
    assert record["objective"] == resumed.fun


def test_callbacks_of_every_style_see_the_same_iterates(world):
    seen = []

    def scipys(xk):
        assert isinstance(xk, np.ndarray)
        assert type(xk - 1) is np.ndarray
        assert isinstance(xk.sum(), float)
        seen.append(xk.copy())

    def keyword_only(*, intermediate_result):
        seen.append(intermediate_result["x"])

    for callback in (
        lambda result: seen.append(result.x),
        scipys,
        keyword_only,
        lambda intermediate_result: seen.append(intermediate_result.x),
        lambda x: seen.append(x.x) or x.nit > 3,
        lambda point: seen.append(np.copy(point)),
        seen.append,
    ):
        result = solve(world, steps=3, step_size=0.1, callback=callback)
    histories = np.array(seen).reshape(7, 3, 2)
    assert (histories == histories[0]).all()
    assert np.array_equal(histories[0, -1], result.x)


@pytest.mark.parametrize(
    ("callback", "words"),
    [
        (lambda point: point[0], "name the parameter xk"),
        (lambda point: point.copy(), "name the parameter xk"),
        (lambda point: point**2, "name the parameter xk"),
        (lambda intermediate_result: intermediate_result.fun, "known only at the end"),
    ],
)
def test_a_callback_that_cannot_work_is_told_what_to_change(world, callback, words):
    with pytest.raises(AgentError) as caught:
        solve(world, callback=callback)
    assert (words in str(caught.value)) == (world.rank == 0)


@pytest.mark.parametrize(
    ("options", "ours"),
    [
        ({"options": {"maxiter": 5}}, "steps for maxiter, max_evals"),
        ({"maxiter": 5}, "steps"),
        ({"jac": True}, "only values"),
        ({"method": "Nelder-Mead"}, "coordinated"),
        ({"method": "l-bfgs-b"}, "coordinated"),
        ({"topology": (1.0, 2.0)}, "args="),
        ({"callback": lambda xk, state: None}, r"callback\(xk\)"),
        ({"max_eval": 5}, "Did you mean 'max_evals'"),
    ],
)
def test_scipys_other_arguments_are_answered_with_ours(world, options, ours):
    with pytest.raises(InputError, match=ours):
        solve(world, **options)


def test_a_wrong_call_is_still_a_type_error():
    for positional, named in [((), {"fun": abs, "x0": 1}), ((abs,), {}), ((abs, 1), {"x0": 1})]:
        with pytest.raises(TypeError):
            minimize(*positional, **named)
