"""--covariance, for the built-in costs and for a program that prints its residuals."""

import shlex
import sys

import numpy as np
import pytest
from jobs import RUN, launch, result_in, the_one_error
from scipy.special import expit

from rgf_mpi.problems.linear import generate_rows

FIT = ("--method", "coordinated", "--covariance")


def fitted(out, *flags):
    job = launch(2, *RUN, *FIT, *flags, "--out", out)
    assert job.returncode == 0, job.stderr
    return result_in(out), job.stdout


@pytest.mark.parametrize("problem", ["least-squares", pytest.param("logistic", marks=pytest.mark.slow)])
def test_the_built_in_costs_have_the_textbook_errors(tmp_path, problem):
    record, shown = fitted(tmp_path, "--problem", problem, "--dim", 2, "--seed", 1, "--l2", 0)
    design = np.vstack([generate_rows(problem, 2, 1, rank)[0] for rank in range(2)])
    chances = expit(design @ record["x"])
    weights = chances * (1 - chances) if problem == "logistic" else (40 - 2) / record["objective"]
    np.testing.assert_allclose(record["covariance"], np.linalg.inv((design.T * weights) @ design), rtol=2e-3)
    assert "95% interval" in shown
    assert "penalty" not in shown


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [(), ("robust",)])
def test_the_penalty_is_no_residual(tmp_path, estimate):
    record, _ = fitted(tmp_path, *estimate, "--problem", "least-squares", "--dim", 2, "--seed", 1, "--l2", 30)
    rows = [generate_rows("least-squares", 2, 1, rank) for rank in range(2)]
    design, labels = map(np.concatenate, zip(*rows, strict=True))
    residuals, inverse = design @ record["x"] - labels, np.linalg.inv(design.T @ design + 30 * np.eye(2))
    sandwich = inverse @ (design.T * residuals**2) @ design @ inverse
    expected = sandwich if estimate else inverse * np.linalg.lstsq(design, labels)[1] / 38
    np.testing.assert_allclose(record["covariance"], expected, rtol=2e-3)


@pytest.mark.slow
def test_a_penalty_is_shown_and_a_kink_refused(tmp_path):
    assert "--l2 is 1 by default" in fitted(tmp_path, "--dim", 2)[1]
    assert "needs a smooth cost" in the_one_error(launch(2, *RUN, *FIT, "--problem", "hinge"))


@pytest.mark.slow
def test_a_program_that_prints_residuals(tmp_path):
    code = "import sys\nfor line in sys.stdin: print(*(float(line) - y - {rank} for y in (1, 3)), flush=True)"
    program = shlex.join([sys.executable, "-S", "-c", code])
    record, _ = fitted(tmp_path, "--command", program, "--persistent", "--returns", "residuals", "--x0", 1)
    np.testing.assert_allclose([*record["x"], *record["stderr"]], [2.5, np.std([1, 2, 3, 4], ddof=1) / 2])
