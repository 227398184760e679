"""Runs stored in each format open and resume. The fixtures stand for users' files: never write them again."""

import json
import shutil

import numpy as np
import pytest
from jobs import ROOT, launch

from rgf_mpi.records.files import read_arrays, read_json

GIVEN = "--step-size 0.02 --step-decay 0.3 --oracle coordinate"
RING = "--dim 2 --seed 1 --topology ring"
POLYNOMIAL = "--problem polynomial --mask affine"
# For each format: its agents, and for each run its flags and the error that it reaches when resumed.
RUNS = {
    1: (
        2,
        {
            "rgf": (POLYNOMIAL, 1e-8),
            "tracking": (f"{POLYNOMIAL} --method tracking", 1e-8),
            "survey": ("--dim 3 --seed 1", 1e-8),
        },
    ),
    2: (
        3,
        {
            "automatic": (RING, 1e-10),
            "coordinated": (f"{RING} --method coordinated", 1e-10),
            "lossy": (f"{RING} {GIVEN} --message-loss 0.3 --message-delay 2 --tol 1e-12", 1e-4),
            "compressed": (f"{RING} {GIVEN} --method push-pull --compress 4bit --on-failure avoid", 1e-4),
            "asynchronous": (f"{RING} {GIVEN} --asynchronous", 1e-3),
        },
    ),
}
RUNS[3] = (3, {name: RUNS[2][1][name] for name in ("automatic", "coordinated", "lossy")})
RUNS[4] = (3, {"leaderless": (f"{RING} --leaderless", 1e-10), "handed-over": (RING, 1e-10)})
RUNS[5] = (3, {"handed-over": (RING, 1e-10), "coordinated": (f"{RING} --method coordinated", 1e-10)})
RUNS[6] = RUNS[7] = RUNS[5]
# One job resumes them all: first without a further step, and then to the end.
RESUME = """
import json, shutil, sys
from mpi4py import MPI
from rgf_mpi.cli.main import main

for out, flags, stored_steps in json.loads(sys.argv[1]):
    for name, steps in (("again", stored_steps), ("resumed", stored_steps + 600)):
        assert main(["run", *flags.split(), "--steps", str(steps), "--resume", "--out", out]) == 0
        if MPI.COMM_WORLD.rank == 0:
            shutil.copy(f"{out}/result.json", f"{out}/{name}.json")
"""


@pytest.mark.parametrize("version", RUNS)
def test_it_opens_and_resumes(tmp_path, version):
    fixtures, (agents, runs) = ROOT / "tests" / "fixtures" / f"format-{version}", RUNS[version]
    assert {path.parent.name for path in fixtures.glob("*/result.json")} == set(runs)
    stored = {name: read_json(fixtures / name / "result.json") for name in runs}
    plan = [
        (str(shutil.copytree(fixtures / name, tmp_path / name)), flags, stored[name]["steps"])
        for name, (flags, _) in runs.items()
    ]
    job = launch(agents, "-c", RESUME, json.dumps(plan))
    assert job.returncode == 0, job.stderr

    for name, (_, error) in runs.items():
        then = stored[name]
        again, resumed = (read_json(tmp_path / name / f"{stage}.json") for stage in ("again", "resumed"))
        assert (then["format_version"], then["agents"]) == (version, agents)
        np.testing.assert_allclose(again["x"], then["x"], rtol=1e-12, err_msg=name)
        assert again["evaluations"] - then["evaluations"] in ((0, 1) if version == 1 else (0,)), name
        assert resumed["objective"] == pytest.approx(resumed["optimum"], rel=error), name
        assert then["objective"] != pytest.approx(resumed["optimum"], rel=error), name
        for path in fixtures.glob(f"{name}/traces/*"):
            before, after = read_arrays(path), read_arrays(tmp_path / name / "traces" / path.name)
            rows = len(before["step"]) - 1
            assert before["step"][-1] == then["steps"] < after["step"][-1]
            for column in ("step", "evaluations", "x", "y"):
                np.testing.assert_array_equal(after[column][:rows], before[column][:rows])


CONSTRAINED = """
import sys, numpy as np, rgf_mpi
from mpi4py import MPI
from scipy.optimize import LinearConstraint

rank = MPI.COMM_WORLD.rank
rgf_mpi.minimize(
    lambda x, u: np.cosh(x[0] - 2 * rank) + np.cosh(u[0] - 3), [4.0], local=[0.0], method="coordinated",
    coupling=LinearConstraint([0, 1], ub=2), seed=1, out=sys.argv[1], steps=int(sys.argv[2]), resume=True,
)
"""


@pytest.mark.parametrize("version", [6, 7])
def test_a_constrained_run_resumes(tmp_path, version):
    out = shutil.copytree(ROOT / "tests" / "fixtures" / "constrained" / f"format-{version}", tmp_path / "run")
    then = read_json(out / "result.json")
    assert (then["format_version"], then["success"]) == (version, False)
    job = launch(2, "-c", CONSTRAINED, str(out), "5000")
    assert job.returncode == 0, job.stderr
    now = read_json(out / "result.json")
    assert now["success"]
    assert now["evaluations"] > then["evaluations"] > 0
    assert [*now["x"], *now["multipliers"]] == pytest.approx([1, -np.sinh(2)], rel=1e-5)
