"""What the engine does for a user's method."""

import numpy as np
import pytest

from rgf_mpi import Method, State, minimize

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]


class LooksAhead(Method):
    pulls = ("x",)

    def estimate(self, k, own):
        return self.gradient(k, self.project(own.x))

    def step(self, k, own, mixed, g):
        return State(x=mixed.x - self.alpha(k) * g)


class ChangesWhatItProjected(LooksAhead):
    def step(self, k, own, mixed, g):
        x = self.project(mixed.x)
        x -= self.alpha(k) * g
        return State(x=x)


class Pushes(LooksAhead):
    pulls, pushes = (), ("x",)


@pytest.mark.parametrize("method", [LooksAhead(), ChangesWhatItProjected()])
def test_x_stays_feasible_whatever_else_the_method_projects(method):
    options = {"bounds": (-1, 1), "step_size": 0.1, "steps": 30, "oracle": "coordinate"}
    assert minimize(lambda x: (x[0] - 50) ** 2, [0], method=method, **options).x == [1]


@pytest.mark.parametrize(
    ("method", "network", "status"),
    [(Pushes(), {}, "converged"), (LooksAhead(), {"message_delay": 1}, "stalled")],
    ids=["one that pushes x", "faulty links put it in doubt"],
)
def test_a_method_comes_to_rest(method, network, status):
    options = {"topology": "ring", "step_size": 0.1, "step_decay": 0, "oracle": "coordinate", "seed": 1}
    result = minimize(lambda x: np.sum((x - 2) ** 2), [0], method=method, tol=0.5, **options, **network)
    assert result.status == status
    assert "at rest" in result.message
