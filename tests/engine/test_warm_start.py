"""A refit from an earlier Result: where it starts, what it costs, and what it refuses."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rgf_mpi import DifferentialPrivacy, InputError, minimize

pytestmark = [pytest.mark.mpi(min_size=3)]


def bowl(rank, shift=0.0):
    return lambda p: (p["a"] - rank - shift) ** 2 + 3 * (p["b"] - p["a"] - 1) ** 2


def test_it_overrides_x0_by_name_and_keeps_to_bounds_that_have_moved(world):
    earlier = minimize(bowl(world.rank), {"a": 0, "b": 0}, method="coordinated")
    seen, cost = [], bowl(world.rank, 0.5)
    result = minimize(
        lambda p: seen.append(p) or cost(p),
        {"b": 1e9, "a": np.nan},
        bounds={"b": (None, 1.5)},
        warm_start=pickle.loads(pickle.dumps(earlier)),
    )
    assert seen[0] == {"b": 1.5, "a": earlier.params["a"]}
    assert (result.success, result.handover.nfev) == (True, 0)
    assert result.x == pytest.approx([1.5, 0.75], abs=1e-6)


def test_local_variables_start_where_they_ended(world):
    seen, options = [], {"local": {"u": 9.0}, "method": "coordinated"}

    def dispatch(demand, **more):
        share = NonlinearConstraint(lambda x, u: u["u"], demand, demand)
        return minimize(
            lambda x, u: seen.append(u) or (u["u"] - world.rank) ** 2, [], coupling=share, **options, **more
        )

    earlier = dispatch(6)
    seen.clear()
    result = dispatch(9, warm_start=earlier)
    assert seen[0] == earlier.local
    assert result.success
    assert (result.local["u"], *result.multipliers) == pytest.approx((world.rank + 2, 4), abs=1e-5)


def test_a_warm_run_resumes_to_the_same_bits(world, shared_folder):
    def fit(shift, **more):
        return minimize(bowl(world.rank, shift), {"a": 0, "b": 0}, method="coordinated", **more)

    earlier = fit(0)
    fit(0.5, warm_start=earlier, out=shared_folder, steps=9)
    with pytest.raises(InputError, match="warm_start was 'a result'"):
        fit(0.5, out=shared_folder, resume=True)
    resumed, whole = (
        fit(0.5, warm_start=earlier, out=shared_folder, resume=True),
        fit(0.5, warm_start=earlier),
    )
    assert (resumed.params, resumed.nfev, resumed.success) == (whole.params, whole.nfev, True)
    assert whole.nfev < earlier.nfev


def test_what_does_not_fit_on_one_rank_is_refused_on_all(world):
    def cost(x, u=(0,)):
        return (x[0] - 1) ** 2 + (u[0] - world.rank) ** 2

    plain = minimize(cost, [0], method="coordinated")
    own = minimize(cost, [0], local=[0], method="coordinated")
    others, is_odd = world.bcast(own), world.rank == 1
    for arguments, cause in [
        ({"x0": [0, 0] if is_odd else [0]}, "it has 1 for parameters, and x0 has 2"),
        ({"x0": {"a": 0}}, r"x0 has \['a'\]"),
        ({"warm_start": plain.x if is_odd else plain}, "must be a result"),
        ({"warm_start": None if is_odd else plain}, "the ranks disagree"),
        ({"warm_start": own, "local": [0, 0] if is_odd else [0]}, "its local variables differ"),
        ({"warm_start": others, "local": [0]}, "it is agent 0's Result"),
        ({"constraints": LinearConstraint([1], 0, 1) if is_odd else None}, "the number of limits"),
        ({"returns": "losses", "privacy": DifferentialPrivacy(1, 1e-5, 1)}, "the budget does not cover"),
    ]:
        with pytest.raises(InputError, match=cause) as refusal:
            minimize(cost, **{"x0": [0], "warm_start": plain, **arguments})
        assert "warm_start" in str(refusal.value)
