"""What the benchmarks share: starting ranks, and printing tables."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

_ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def mpiexec(ranks: int, *arguments: object) -> str:
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [launcher or "mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)]
    job = subprocess.run(command, env=_ENVIRONMENT, capture_output=True, text=True, timeout=3600)
    if job.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{job.stderr}")
    return job.stdout


def on_ranks(ranks: int, module: str, function: str, *arguments: object):
    """Call a function of a module in this folder on all ranks, and return rank 0's answer."""
    return json.loads(mpiexec(ranks, "-m", "mpi4py", __file__, module, function, json.dumps(arguments)))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


if __name__ == "__main__":
    import importlib
    import warnings

    from mpi4py import MPI

    # Seeded masks are not private, and benchmarks need them seeded.
    warnings.filterwarnings("ignore", ".*mask")
    answer = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
