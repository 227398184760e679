"""Jobs in which some ranks run the command and others a script of their own."""

import re
import shlex
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest
from jobs import ENVIRONMENT, ROOT, RUN, launch, result_in, the_one_error

RECIPE = (ROOT / "docs/how-to/clusters.md").read_text().partition("## Each site")[2].partition("\n## ")[0]
# The line is one write, since rank 0 prints at the same time.
LIBRARY = (
    "import rgf_mpi; x = rgf_mpi.minimize({}, [0.0, 0.0], method='coordinated').x; "
    r"print('\nx %s %s\n' % tuple(x), end='')"
)
AND = (":", "-n", 1, sys.executable)


def make_site(folder, package):
    """An environment that has this one's packages, and one that no other site has."""
    venv.create(folder / "env", symlinks=True)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "shared.pth").write_text("\n".join([str(ROOT), *sys.path]))
    (packages / f"only_{folder.name}.py").write_text(package)


def test_the_recipe_for_sites_with_their_own_script_folder_and_environment(tmp_path):
    make_site(tmp_path / "north", "def cost(x):\n    return (x[0] - 1) ** 2 + (x[1] + 2) ** 2\n")
    make_site(tmp_path / "south", "def cost(x):\n    return 3 * (x[0] - 5) ** 2 + x[1] ** 2\n")
    (tmp_path / "north/model.py").write_text("from only_north import cost\n")
    (tmp_path / "south/model.py").write_text("from only_south import cost\nmake = lambda rank, size: cost\n")
    for name, text in re.findall(r"`(\w+/[\w.]+)`[^`]*```\w+\n(.*?)```", RECIPE, re.DOTALL):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    command = shlex.split(re.search(r"^mpiexec .*", RECIPE, re.MULTILINE)[0])
    # They have no MPI wheel of their own.
    wheel = Path(sys.prefix, "lib")
    env = {"MPI4PY_LIBMPI": str(wheel), **ENVIRONMENT} if any(wheel.glob("libmpi.*")) else ENVIRONMENT
    job = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=240)
    assert job.returncode == 0, job.stderr
    assert result_in(tmp_path / "north/run")["x"] == pytest.approx([4, -1], abs=1e-5)
    for rank, site in enumerate(("north", "south")):
        assert [path.name for path in tmp_path.glob(f"{site}/run/traces/*")] == [f"agent-{rank:04d}.npz"]


@pytest.mark.slow
@pytest.mark.parametrize("library", [0, 2])
def test_sites_with_tables_beside_one_with_a_script(tmp_path, library):
    rows = np.random.default_rng(0).normal(size=(3, 8, 3))
    for rank in {0, 1, 2} - {library}:
        np.savetxt(tmp_path / f"site-{rank}.csv", rows[rank], delimiter=",")
    flags = ("--problem", "least-squares", "--data", "site-{rank}.csv", "--l2", 0, "--method", "coordinated")
    script = LIBRARY.format("lambda x: 0.0")
    ranks = [("-c", script) if rank == library else (*RUN, *flags) for rank in range(3)]
    job = launch(1, *ranks[0], *AND, *ranks[1], *AND, *ranks[2], cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    pooled = np.delete(rows, library, axis=0).reshape(-1, 3)
    found = re.search(r"^x (\S+) (\S+)$", job.stdout, re.MULTILINE).groups()
    assert list(map(float, found)) == pytest.approx(np.linalg.lstsq(pooled[:, :2], pooled[:, 2])[0], abs=1e-5)


@pytest.mark.slow
def test_a_built_in_cost_beside_a_script_with_a_constraint(tmp_path):
    rows = np.random.default_rng(0).normal(size=(8, 3))
    np.savetxt(tmp_path / "site-0.csv", rows, delimiter=",")
    flags = ("--problem", "least-squares", "--data", "site-{rank}.csv", "--l2", 0, "--method", "coordinated")
    script = LIBRARY.format("lambda x: 0.0").replace(
        ").x", ", constraints={'type': 'eq', 'fun': lambda x: x[0] - x[1]}).x"
    )
    job = launch(1, *RUN, *flags, *AND, "-c", script, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    found = re.search(r"^x (\S+) (\S+)$", job.stdout, re.MULTILINE).groups()
    (equal,) = np.linalg.lstsq(rows[:, :2].sum(axis=1, keepdims=True), rows[:, 2])[0]
    assert list(map(float, found)) == pytest.approx([equal, equal], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cost", "cause"),
    [
        (("--problem", "least-squares", "--data", "absent.csv"), "sum", "agent 1: absent.csv"),
        (("--command", "echo 1", "--dim", 2, "--method", "coordinated"), "lambda x: 1 / 0", "ZeroDivision"),
        (("--command", "echo 1", "--dim", 2), "sum", "disagree on method"),
    ],
)
def test_a_fault_on_either_side_gets_one_message(tmp_path, flags, cost, cause):
    job = launch(1, "-c", LIBRARY.format(cost), *AND, *RUN, *flags, cwd=tmp_path)
    assert cause in the_one_error(job)


@pytest.mark.parametrize(("others", "alike"), [((), True), ((*AND, "-c", "pass"), False)])
def test_ranks_tune_mpi_only_where_all_of_them_will(others, alike):
    """They hang if their shared queues differ in length."""
    code = "from rgf_mpi.mpi import launcher; print(launcher.all_run_this_command())"
    assert launch(1, "-c", code, *others).stdout == f"{alike}\n"
