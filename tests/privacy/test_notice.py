"""The command's first line."""

import numpy as np
import pytest
from jobs import RUN, launch

from rgf_mpi import DifferentialPrivacy, Mask, Method
from rgf_mpi.engine.notice import privacy_notice
from rgf_mpi.engine.plan import make_plan


class Gossip(Method):
    pulls, pushes = ("z",), ("w",)

    def step(self, k, own, mixed, g):
        return own


def private(**more):
    return {"privacy": DifferentialPrivacy(0.5, 1e-6, 1, **more), "returns": "losses"}


@pytest.mark.parametrize(
    ("agents", "options", "phrase"),
    [
        (1, {"mask": "affine"}, "nothing is sent"),
        (2, {"method": "coordinated"}, "two agents cannot hide"),
        (2, {"mask": "quadratic"}, "two agents cannot hide"),
        (3, {"method": "tracking"}, "can often split that into the agents' parts"),
        (
            4,
            {"method": "coordinated", "mask": "affine", "seed": 0},
            "can often split that into the agents' parts",
        ),
        (4, {}, "an agent's gradients, and so much of its cost. Agent 0 also sees sums of the costs"),
        (4, {"leaderless": True}, "an agent's gradients, and so much of its cost. To protect"),
        (4, {"asynchronous": True}, "privacy: agent 0 sees the sum"),
        (4, private(), "epsilon 0.5 and delta 1e-06 from any one other agent, in method coordinated."),
        (4, private(colluders=2), "from any 2 agents together"),
        (2, private(), "from all other agents together"),
        (4, {**private(), "step_size": 0.1}, "from all other agents together"),
        (4, {"method": "push-sum", "step_size": 0.1}, "much of its cost."),
        (4, {"mask": "paper"}, "hardly hides"),
        (4, {"mask": "affine"}, "curvature. The mask hides the linear part, if its scale, 10,"),
        (4, {"mask": "quadratic", "mask_scale": 0.5}, "hides curvature and linear part, if its scale, 0.5,"),
        (4, {"mask": "quadratic", "x0": np.zeros(65)}, "off the diagonal"),
        (4, {"mask": "quadratic", "seed": 0}, "the seed gives the masks away"),
        (4, {"mask": Mask(lambda rng, dim: 1.0, lambda c, x: 0.0)}, "has not been measured"),
        (4, {"method": Gossip(), "step_size": 0.1}, "Gossip pulls, pushes (z, w) or announces."),
        (4, {"method": Gossip(), "step_size": 0.1, "tol": 0.1}, "and x itself"),
    ],
)
def test_each_kind_of_run_has_its_own_line(agents, options, phrase):
    line = privacy_notice(make_plan({"cost": sum, "x0": np.zeros(3), **options}), agents)
    assert phrase in line
    assert "\n" not in line


def test_the_command_prints_it_once_and_first():
    job = launch(3, *RUN, "--method", "coordinated", "--mask", "none", "--dim", 2)
    assert job.returncode == 0, job.stderr
    assert job.stderr.startswith("rgf-mpi: privacy: agent 0 sees the sum of the costs")
    assert (job.stderr + job.stdout).count("privacy:") == 1
