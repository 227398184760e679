"""Runs the tests that are marked mpi, under mpiexec. Without it pytest-mpi would skip them all."""

import re

import pytest
from jobs import ROOT, launch

MODULES = sorted(
    str(path.relative_to(ROOT))
    for path in (ROOT / "tests").rglob("test_*.py")
    if re.search(r"^pytestmark = pytest\.mark\.mpi", path.read_text(), re.MULTILINE)
)


@pytest.mark.parametrize("module", MODULES)
def test_passes_on_real_ranks(module):
    ranks = int(re.search(r"min_size=(\d+)", (ROOT / module).read_text())[1])
    # mpi4py's runner aborts the job when one rank fails, where the others would wait for it.
    pytest_on_a_rank = (
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "--with-mpi",
        "-xq",
        "--tb=short",
        "-p",
        "no:cacheprovider",
    )
    job = launch(ranks, *pytest_on_a_rank, "-p", "no:hypothesispytest", module, cwd=ROOT, timeout=400)
    assert job.returncode == 0, job.stdout + job.stderr
    assert len(re.findall(r"\d+ passed", job.stdout)) == ranks, job.stdout
