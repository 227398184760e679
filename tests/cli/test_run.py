"""python -m rgf_mpi.run, as whole jobs."""

import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from jobs import ENVIRONMENT, MPIEXEC, RUN, launch, result_in, run, the_one_error
from scipy import optimize

GENERATOR = np.random.default_rng(0)
FEATURES = GENERATOR.standard_normal((60, 3)) * [1, 10, 0.5]
TARGETS = FEATURES @ [1, -0.2, 2] + 1 + GENERATOR.standard_normal(60)
SIGNS = np.sign(TARGETS)


def table(tmp_path, labels):
    path = tmp_path / "rows.csv"
    np.savetxt(path, np.column_stack([FEATURES, labels]), delimiter=",", header="a,b,c,label", comments="")
    return path


def test_the_papers_law_on_heart_scale(real_data, tmp_path):
    flags = ("--data", real_data / "tables" / "heart_scale", "--topology", "ring", "--step-size", 0.05)
    result = run(4, "--problem", "logistic", *flags, "--steps", 10000, out=tmp_path)
    assert result["objective"] == pytest.approx(100.73702724, rel=0.005)
    assert result["optimum"] == pytest.approx(100.73702724155187, rel=1e-12)
    assert (result["steps"], result["evaluations"], result["settings"]["mask"]) == (10000, 20000, "paper")


@pytest.mark.parametrize("ranks", [None, 5, pytest.param(100, marks=pytest.mark.slow)])
def test_no_flags(ranks):
    job = launch(ranks, *RUN, timeout=600)
    assert job.returncode == 0, job.stderr
    rows = {line[:17].strip(): line[17:].split()[0] for line in job.stdout.splitlines()[:-1]}
    assert rows["agents"] == str(ranks or 1)
    assert float(rows["objective"]) == pytest.approx(float(rows["optimum"]), rel=1e-4)
    assert "% above it" in job.stdout
    assert ranks == 100 or job.stdout.splitlines()[-1].startswith("Converged")
    assert "\r" not in job.stderr


def test_agents_that_share_one_x_have_no_consensus_error_from_rounding(tmp_path):
    result = run(3, "--dim", 4, "--method", "coordinated", out=tmp_path)
    assert set(result["curves"]["consensus_error"]) == {0}


def test_the_record_agrees_with_the_traces(tmp_path):
    result = run(
        4, "--problem", "polynomial", "--topology", "paper", "--step-size", 1, "--seed", 0, out=tmp_path
    )
    assert result["optimum"] == pytest.approx(-1.4108439473510845, rel=1e-13)
    assert result["x"] == pytest.approx([-1.1725776399195644], abs=0.2)
    traces = [dict(np.load(path)) for path in sorted(tmp_path.glob("traces/*.npz"))]
    x, y = (np.array([trace[name][:, 0] for trace in traces]) for name in "xy")
    theta, curves = (x + y).mean(axis=0), result["curves"]
    total = np.polynomial.Polynomial([0, 2.4, 1.015, -5e-3, -1.5e-4, -1e-6, 9e-8])
    assert curves["step"] == traces[0]["step"].tolist()
    np.testing.assert_allclose(curves["consensus_error"], np.abs(x - theta).sum(axis=0), atol=1e-13)
    np.testing.assert_allclose(curves["cost_at_theta"], total(theta), atol=1e-12)
    np.testing.assert_allclose(curves["cost_at_mean"], total(x.mean(axis=0)), atol=1e-12)
    assert result["objective"] == curves["cost_at_mean"][-1]
    assert {"format_version", "status", "epsilon", "settings", "versions"} <= result.keys()


def test_least_squares_with_an_intercept(tmp_path):
    flags = ("--problem", "least-squares", "--data", table(tmp_path, TARGETS), "--intercept", "--l2", 0)
    result = run(3, *flags, "--method", "tracking", out=tmp_path / "run")
    best, (residual,), *_ = np.linalg.lstsq(np.column_stack([FEATURES, np.ones(60)]), TARGETS)
    np.testing.assert_allclose(result["x"], best, atol=1e-6)
    assert result["optimum"] == pytest.approx(residual, rel=1e-12)
    assert (result["status"], result["settings"]["features"]) == ("converged", ["a", "b", "c"])


@pytest.mark.parametrize(
    ("problem", "rows", "offsets", "labels"),
    [
        ("lad", [FEATURES, -FEATURES], [TARGETS, -TARGETS], TARGETS),
        ("hinge", [-SIGNS[:, None] * FEATURES], [-np.ones(60)], SIGNS),
    ],
)
@pytest.mark.slow
def test_non_smooth_problems_agree_with_a_linear_programme(tmp_path, problem, rows, offsets, labels):
    # The variables are x's positive and negative parts, and a bound on each row's loss.
    constraints = np.vstack([np.hstack([part, -part, -np.eye(60)]) for part in rows])
    best = optimize.linprog([3] * 6 + [1] * 60, constraints, np.concatenate(offsets))
    flags = ("--problem", problem, "--data", table(tmp_path, labels), "--l1", 3, "--l2", 0, "--seed", 0)
    result = run(3, *flags, "--steps", 4000, out=tmp_path / "run")
    assert best.fun <= result["objective"] < 1.003 * best.fun
    assert result["optimum"] is None


@pytest.mark.parametrize(
    ("flags", "constraint"),
    [
        (("--bounds", "-1e-1", "0.5,inf,1"), {"bounds": [(-0.1, 0.5), (-0.1, None), (-0.1, 1)]}),
        (
            ("--ball", 0.5, "--ball-center", "-1,0,0"),
            {"constraints": {"type": "ineq", "fun": lambda x: 0.25 - np.sum((x - [-1, 0, 0]) ** 2)}},
        ),
    ],
)
def test_constraint_flags(tmp_path, flags, constraint):
    def cost(x):
        return (np.logaddexp(0, -SIGNS * (FEATURES @ x)).sum() + x @ x) / 100

    best = optimize.minimize(cost, np.zeros(3), method="SLSQP", tol=1e-14, **constraint)
    data = ("--data", table(tmp_path, SIGNS), "--topology", "paper")
    result = run(4, *data, *flags, "--method", "tracking", out=tmp_path / "run")
    np.testing.assert_allclose(result["x"], best.x, atol=1e-5)
    assert result["optimum"] == pytest.approx(100 * best.fun, rel=1e-8)


def test_unlike_files_for_each_agent_mean_the_same_problem(tmp_path):
    (tmp_path / "site0.csv").write_text("a,b,kind\n1,2,cat\n2,0.5,cat\n")
    (tmp_path / "site1.csv").write_text("b;a;kind\r\n1,5;-1;dog\r\n3;0,25;dog\r\n")
    (tmp_path / "site2.csv").write_text("a,b,kind\n")
    signed_rows = np.array([[-1, -2], [-2, -0.5], [-1, 1.5], [0.25, 3]])
    best = optimize.minimize(lambda x: np.logaddexp(0, -signed_rows @ x).sum() + x @ x, [0, 0], tol=1e-10)
    flags = ("--data", tmp_path / "site{rank}.csv", "--topology", "ring", "--method", "tracking")
    np.testing.assert_allclose(run(3, *flags, out=tmp_path / "run")["x"], best.x, atol=1e-6)


def test_a_cost_file_and_the_reports_share_of_evaluations(tmp_path):
    (tmp_path / "site.py").write_text(
        "def make(rank, size):\n"
        "    def cost(x):\n"
        "        with open(f'calls{rank}', 'a') as log:\n"
        "            log.write('.')\n"
        "        return ((x - rank) ** 2).sum()\n"
        "    return cost\n"
    )
    result = run(
        3, "--cost", "site.py:make", "--x0", "-4,4", "--max-evals", 1000, out=tmp_path / "run", cwd=tmp_path
    )
    assert result["x"] == pytest.approx([1, 1], abs=1e-3)
    assert result["objective"] == pytest.approx(4, abs=1e-5)
    assert 0 <= len((tmp_path / "calls1").read_text()) - result["evaluations"] <= 0.05 * result["evaluations"]


@pytest.mark.parametrize(("step_size", "warned"), [(100, True), (0.01, False)])
def test_a_run_that_made_things_worse_says_so(tmp_path, step_size, warned):
    result = run(2, "--l2", 0, "--step-size", step_size, "--steps", 100, "--seed", 0, out=tmp_path)
    assert ("higher than at the start" in result["message"]) == warned


def test_a_run_at_the_optimum_is_not_called_unconfirmed(tmp_path):
    result = run(2, "--dim", 2, "--tol", 0.1, "--step-size", 0.05, "--steps", 100, "--seed", 0, out=tmp_path)
    assert (result["status"], "reached the optimum" in result["message"]) == ("max_steps", True)


def test_no_report(tmp_path):
    job = launch(2, *RUN, "--steps", 10, "--no-report", "--out", tmp_path)
    assert "x of agent 0" in job.stdout
    result = result_in(tmp_path)
    assert [result[name] for name in ("x", "objective", "curves", "steps")] == [None, None, None, 10]


def test_an_earlier_run_is_kept_unless_asked(tmp_path):
    first = run(2, "--steps", 5, out=tmp_path)
    assert "--overwrite" in the_one_error(launch(2, *RUN, "--out", tmp_path))
    assert result_in(tmp_path) == first
    assert run(2, "--steps", 3, "--overwrite", out=tmp_path)["steps"] == 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--step-sise", 1), "did you mean --step-size"),
        (("--steps", "many"), "'many' is not a whole number"),
        (("--problem", "logistc"), "Did you mean 'logistic'"),
        (("--data", "nowhere.csv"), "nowhere.csv"),
        (("--label", "y"), "no effect without --data"),
        (("--cost", "f.py:f"), "--dim"),
        (("--problem", "hinge", "--command", "cat"), "only one of them"),
        (("--command", "false", "--dim", 1), "`false` ended with exit code 1"),
        (("--dim", 2, "--x0", "1,2,3"), "--x0 has 3 numbers"),
        (("--bounds", 1), "LOWER UPPER"),
        (("--l2", -1), "0 or more"),
        (("--out", "/dev/null/run"), "cannot write"),
    ],
)
def test_bad_input_gets_one_message(flags, words):
    job = launch(2, *RUN, *flags)
    assert words in the_one_error(job)
    assert "Traceback" not in job.stderr


def test_a_terminal_behind_mpiexec_gets_a_bar():
    ours, theirs = pty.openpty()
    command = [MPIEXEC, "-n", "2", sys.executable, *RUN, "--steps", "500"]
    subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs, env=ENVIRONMENT, timeout=90
    )
    os.set_blocking(ours, False)
    shown = os.read(ours, 65536).decode()
    os.close(ours)
    os.close(theirs)
    assert f"[{'#' * 24}] 100%" in shown


def test_only_rank_0_imports_the_heavy_libraries(tmp_path):
    code = f"""
import sys
from rgf_mpi.cli.main import main
assert main(["run", "--topology", "random", "--bounds", "0", "1", "--data", r"{table(tmp_path, SIGNS)}"]) == 0
from mpi4py import MPI
assert bool({{"scipy", "networkx", "matplotlib"}} & set(sys.modules)) == (MPI.COMM_WORLD.rank == 0)
"""
    job = launch(3, "-c", code)
    assert job.returncode == 0, job.stderr
