"""Fits in which the solver's own work, and not the cost, takes the time."""

import time

import numpy as np
import pytest

from rgf_mpi import InputError, minimize
from rgf_mpi.methods import bridge
from rgf_mpi.solvers.gauss_newton import solver

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.slow]
FIT = {"x0": np.zeros(8), "returns": "residuals", "method": "coordinated"}


def residuals_of(world):
    return lambda x: x + np.sin(x) / 3 - np.arange(len(x)) * world.rank


def test_a_long_reply_travels_in_parts_and_resumes_between_them(world, monkeypatch, shared_folder):
    whole = minimize(residuals_of(world), **FIT)
    monkeypatch.setattr(bridge, "_MOST_NUMBERS", 10)
    for steps in [*range(5, 16), None]:
        parts = minimize(residuals_of(world), **FIT, steps=steps, out=shared_folder, resume=True)
    assert (parts.x.tolist(), parts.nfev, parts.status) == (whole.x.tolist(), whole.nfev, "converged")
    assert parts.nit > whole.nit


def test_the_time_limit_stops_the_solver_within_an_iteration(world, monkeypatch, shared_folder):
    def endless(displacements, nugget, pause):
        for _ in range(600):
            time.sleep(0.1)
            pause()
        raise AssertionError("it was never stopped")

    with monkeypatch.context() as patch:
        patch.setattr(solver, "most_useful", endless)
        stopped = minimize(residuals_of(world), **FIT, max_time=2, out=shared_folder)
    resumed = minimize(residuals_of(world), **FIT, out=shared_folder, resume=True)
    whole = minimize(residuals_of(world), **FIT)
    assert stopped.status == "max_time"
    assert (resumed.x.tolist(), resumed.nfev) == (whole.x.tolist(), whole.nfev)


@pytest.mark.parametrize("method", ["rgf", "coordinated"])
def test_too_many_variables_for_residuals_are_refused_at_once(world, method):
    with pytest.raises(InputError, match=r"at most 2,000 variables.*sum of their squares"):
        minimize(residuals_of(world), np.zeros(2001), returns="residuals", method=method)
