"""A solver of the user's, on the secure sum."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rgf_mpi import AgentError, External, InputError, minimize

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.fixture
def cost(world):
    return lambda x: np.sum((x - world.rank) ** 2)


def whole(x):
    return sum(np.sum((np.asarray(x) - rank) ** 2) for rank in range(3))


def random_search(seed=0, seen=None):
    def solve(total, x0):
        generator = np.random.default_rng(seed)
        for _ in range(10):
            points = generator.uniform(-2, 3, (4, 2))
            totals = total(points)
            if seen is not None:
                seen.extend(zip(points, totals, strict=True))

    return External(solve)


def test_scipy_runs_as_on_the_whole_cost(cost):
    def solve(total, x0):
        from scipy import optimize

        return optimize.minimize(total, x0, method="Nelder-Mead", options={"maxfev": 60})

    result = minimize(cost, [4, -4], method=External(solve))
    assert result.x == pytest.approx(solve(whole, [4.0, -4.0]).x)
    assert (result.status, result.success, result.nfev) == ("finished", False, 61)


def test_many_points_at_once_within_bounds_and_budget(world, cost):
    seen = []
    result = minimize(cost, [0, 0], method=random_search(seen=seen), bounds=(-1, 3))
    for point, total in seen:
        assert total == (pytest.approx(whole(point)) if point.min() >= -1 else np.inf)
    assert world.rank or result.fun == min(total for _, total in seen)
    short = minimize(cost, [0, 0], method=random_search(), max_evals=11)
    assert (short.status, short.nfev) == ("max_evals", 11)


def test_names_and_failures(world):
    def solve(total, x0):
        assert x0 == {"n": 1.0, "r": 2.0}
        assert total({"r": 0, "n": -1}) == np.inf
        assert total([x0, {"n": 3, "r": 0}]).tolist() == [3 * 8, 0]
        return x0

    def cost(p):
        return (p["n"] - 3) ** 2 + p["r"] ** 2 if p["n"] > 0 or world.rank else None

    result = minimize(cost, {"n": 1, "r": 2}, method=External(solve), on_failure="avoid")
    assert result.params == {"n": 3, "r": 0}


def test_an_exception_ends_the_job_with_its_message_and_the_best_point(world, cost):
    def solve(total, x0):
        total(x0)
        total([1, 1])
        raise ValueError("no more ideas")

    with pytest.raises(AgentError) as caught:
        minimize(cost, [0, 0], method=External(solve))
    assert world.rank or "ValueError: no more ideas" in str(caught.value)
    assert caught.value.x.tolist() == [1, 1]


@pytest.mark.parametrize("limit", [{"max_evals": 15}, {"steps": 8}, {"steps": 9}, {"steps": 10}])
def test_resuming_replays_the_totals(cost, shared_folder, limit):
    calls, options = [], {"out": shared_folder, "resume": True, "report": False}
    unbroken = minimize(cost, [0, 0], method=random_search())
    first = minimize(cost, [0, 0], method=random_search(), **limit, **options)
    with pytest.raises(InputError, match="asks for other points"):
        minimize(cost, [0, 0], method=random_search(seed=1), **options)
    resumed = minimize(lambda x: calls.append(x) or cost(x), [0, 0], method=random_search(), **options)
    assert (resumed.x.tolist(), resumed.nfev) == (unbroken.x.tolist(), unbroken.nfev)
    # Beside the rest: one call to see that the cost is the same, and one for fun.
    assert len(calls) == unbroken.nfev - first.nfev + 2


def threaded(seen):
    def solve(total, x0):
        with ThreadPoolExecutor(4) as pool:
            seen[:] = pool.map(lambda k: total([k, 0]), range(60))

    return External(solve)


def test_calls_from_threads_get_their_own_sums_and_share_rounds(world, cost):
    seen = []
    result = minimize(cost, [0, 0], method=threaded(seen))
    alone = minimize(
        cost, [0, 0], method=External(lambda total, x0: [total([k, 0]) for k in range(60)] and None)
    )
    assert world.rank or seen == [whole([k, 0]) for k in range(60)]
    assert result.nfev == alone.nfev
    assert result.nit < 0.6 * alone.nit


def test_threads_are_stopped_and_resumed(world, cost, shared_folder):
    seen, options = [], {"out": shared_folder, "resume": True}
    assert minimize(cost, [0, 0], method=threaded([]), max_evals=30, **options).status == "max_evals"
    assert minimize(cost, [0, 0], method=threaded(seen), **options).nfev == 61
    assert world.rank or seen == [whole([k, 0]) for k in range(60)]


@pytest.mark.parametrize("answer", [[1.0, 1.0], [2.0, 0.0], None])
def test_what_the_solver_returns_is_kept_beside_the_best_point(cost, answer):
    result = minimize(cost, [0, 0], method=External(lambda total, x0: total([1, 1]) and answer))
    assert result.x.tolist() == [1, 1]
    assert np.array_equal(result.returned, answer)
    assert ("result.returned" in result.message) == (answer == [2, 0])


def test_a_solver_that_wraps_its_errors_does_not_hide_the_refusal_to_resume(cost, shared_folder):
    def evolution(seed):
        def solve(total, x0):
            from scipy.optimize import differential_evolution

            return differential_evolution(total, [(0, 3)] * 2, rng=seed)

        return {"method": External(solve), "max_evals": 9, "out": shared_folder, "resume": True}

    minimize(cost, [0, 0], **evolution(1))
    with pytest.raises(InputError, match="asks for other points") as caught:
        minimize(cost, [0, 0], **evolution(2))
    assert "Traceback" not in str(caught.value)
