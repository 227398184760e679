"""Starts the worker on MPI ranks, with a time-out, and collects what it leaves."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from rgf_mpi.errors import InputError, RgfError
from rgf_mpi.records.files import read_arrays, write_json
from rgf_mpi.report.paper.experiments import Trial

# Open MPI 5 and 4 refuse more ranks than cores without these. Other launchers ignore them.
_OVERSUBSCRIBE = {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
_SECONDS_TO_END = 10
_LINES_SHOWN = 25


def find_launcher(given: str | None) -> list[str]:
    """An MPI wheel's mpiexec lies beside python, and is the only one that matches its library."""
    try:
        program, *flags = shlex.split("mpiexec" if given is None else given)
    except ValueError:
        raise InputError(f"--launcher must be a command, such as 'srun --mpi=pmi2', not {given!r}.") from None
    found = shutil.which(program, path=Path(sys.executable).parent) or shutil.which(program)
    if found is None:
        raise InputError(
            f"cannot find the launcher {program!r}. Run 'pip install mpich', load your cluster's MPI module, "
            "or give the launcher's path with --launcher."
        )
    return [found, *flags]


def generous_timeout(trials: list[Trial]) -> float:
    ranks = trials[0].setting.agents
    return 120 + ranks * (3 + 1e-3 * sum(trial.steps for trial in trials))


def _exit_code(command: list[str], log: Path, timeout: float) -> int | None:
    """None means that time ran out."""
    with log.open("wb") as output:
        try:
            job = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                env={**_OVERSUBSCRIBE, **os.environ},
            )
        except OSError as error:
            raise InputError(f"cannot start {command[0]}: {error.strerror}. Check --launcher.") from None
    try:
        return job.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        # A launcher that is asked to end takes its ranks along.
        job.terminate()
        try:
            job.wait(_SECONDS_TO_END)
        except subprocess.TimeoutExpired:
            job.kill()
            job.wait()


def run_trials(
    launcher: list[str], trials: list[Trial], folder: Path, timeout: float
) -> dict[Trial, dict[str, Any]]:
    """Run trials of one number of agents in a single launch, since starting many ranks is slow."""
    ranks = trials[0].setting.agents
    try:
        # Not the system's temporary folder, which rank 0 might not share.
        scratch = tempfile.TemporaryDirectory(prefix=".launch-", dir=folder.resolve())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Give another --out.") from None
    with scratch:
        plan, iterates, log = (Path(scratch.name, f"trials.{kind}") for kind in ("json", "npz", "log"))
        write_json(plan, {"trials": trials})
        worker = [sys.executable, "-P", "-m", "rgf_mpi.report.paper.worker", str(plan)]
        code = _exit_code([*launcher, "-n", str(ranks), *worker], log, timeout)
        if code is None:
            raise RgfError(
                f"the launch of {ranks} ranks was stopped after {timeout:g} s. "
                "Raise --timeout, or use --quick."
            )
        if code != 0 or not iterates.exists():
            lines = log.read_text(errors="replace").replace("rgf-mpi: error: ", "").strip().splitlines()
            raise RgfError(
                f"{launcher[0]} did not run the trials on {ranks} ranks (exit code {code}). Mend what it "
                "reports below, or give another command with --launcher."
                + "".join(f"\n  | {line}" for line in lines[-_LINES_SHOWN:])
            )
        stored = read_arrays(iterates)
    return {trial: {**stored["trials"][str(i)], "mpi": stored["mpi"]} for i, trial in enumerate(trials)}
