"""Measures every figure of the manual again, and draws its pictures. That takes several hours.

RGF_MPI_TEST_DATA=FOLDER python benchmarks/figures.py [TOPIC ...]

It needs the extra 'benchmarks', and prints each command's tables under the name of their topic.
For diffprivlib's accuracy, name the Python of an environment that has it in DIFFPRIVLIB_PYTHON.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Nothing was tuned on these seeds, except in the family plateau, which therefore has others.
FRESH = "--first 8000000 --count 250"
OTHER_FAMILIES = "penalty simplex ball nonnegative covariates ridge posed posed_residuals"
CONSTRAINTS = ("posed --count 1000", "honesty", "horizon", "peers", "steps", "agents")
# Two cores can afford only some of the problems on the slow and the large graph.
LEADERLESS = (
    "unbalanced-6",
    "exponential-16 --posings plain",
    "ring-10 --posings plain --problems polynomials 'valley 5' 'logistic 2' 'logistic 13' 'weber 10' 'l1 5' "
    "'noisy logistic 5'",
    "exponential-100 --posings plain --problems 'logistic 2' 'logistic 13' 'weber 2' 'weber 10'",
)


def scripts(*commands: str) -> list[str]:
    return [f"python benchmarks/{command}" for command in commands]


def baselines(name: str, decay: float, problem: str) -> str:
    return (
        f"rgf-mpi compare {problem} --epsilon 0.1 --max-evals 10000 --seeds 9 --out $SCRATCH/{name} "
        "--methods rgf 'dgd --topology ring' push-sum push-pull "
        f"--networks 'paper --step-size 1 --step-decay {decay}' 'paper --step-size search' "
        "'paper --step-size search --oracle coordinate'"
    )


def tutorial(name: str) -> str:
    return f"cd $SCRATCH && python {name}.py"


def write_tutorials(folder: Path) -> None:
    """Save each page's first program, as its reader does."""
    for page in (ROOT / "docs" / "tutorials").glob("*.md"):
        program = re.search(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)[1]
        (folder / f"{page.stem}.py").write_text(program)


COMMANDS = {
    "README": scripts(
        "overview.py diagram --figure $PICTURES/agents.png", "overview.py gaps --figure $PICTURES/methods.png"
    ),
    "methods": scripts("overview.py planning"),
    "benchmark": scripts(
        f"generated.py {FRESH} --families valley --methods coordinated rgf pycma",
        f"generated.py {FRESH} --families {OTHER_FAMILIES} --methods coordinated rgf",
        "generated.py --first 9000000 --count 250 --families plateau --methods coordinated rgf",
        *(f"leaderless.py --seed 200 --records $SCRATCH/runs.json --graphs {part}" for part in LEADERLESS),
        "data_profile.py --figure $PICTURES/data-profile.png",
        "published.py more-wild --figure $PICTURES/more-wild.png",
        "published.py nist --solvers residuals coordinated least_squares",
        "noise_floor.py",
    ),
    "fitting": scripts("standard_errors.py", "coverage_of_intervals.py --seed 2 --fits 300"),
    "refitting": ["mpiexec -n 3 python benchmarks/refits.py 300"],
    "constraints": scripts(
        *(f"constraints.py {part} --seed 1000000" for part in CONSTRAINTS),
    ),
    "privacy": scripts("privacy.py", "privacy.py --recoveries", "privacy.py --audit"),
    "differential-privacy": scripts(
        "private_accuracy.py --figure $PICTURES/private-accuracy.png --diffprivlib=$DIFFPRIVLIB_PYTHON",
        "private_arrival.py --seed 2",
    ),
    "networks": scripts("networks.py"),
    "paper": [
        "rgf-mpi reproduce --out $SCRATCH/paper && cd $SCRATCH/paper "
        "&& rm large-mu.png && for picture in *.png; do cp $picture $PICTURES/paper-$picture; done",
        *scripts("paper_claims.py $SCRATCH/paper"),
        baselines("polynomial", 0.6, "--problem polynomial"),
        baselines("logistic", 0.5, "--dim 2 --mask-scale 2"),
        *scripts("baselines.py $SCRATCH/logistic $PICTURES/paper-baselines.png"),
    ],
    "graphs": scripts("graph_gaps.py"),
    "reports": [
        "mpiexec -n 4 python -m rgf_mpi.run --dim 2 --seed 1 "
        "--out $SCRATCH/run && rgf-mpi report $SCRATCH/run "
        "&& cp $SCRATCH/run/report/convergence.png $PICTURES"
    ],
    "tutorials": [tutorial("calibrate-an-ode"), f"{tutorial('dispatch')} && cp dispatch.png $PICTURES"],
    "performance": scripts(
        "speed.py steps automatic --ranks 2 16",
        "speed.py start --ranks 100",
        "speed.py memory --ranks 2 16",
        "residuals.py",
        "key_agreement.py",
        "study.py",
        "launch_overhead.py",
        "loading.py",
        "workers.py",
    ),
}


def main(pages: list[str]) -> int:
    if unknown := set(pages) - set(COMMANDS):
        sys.exit(f"There is no topic {unknown.pop()}. Choose from: {', '.join(COMMANDS)}.")
    if not os.environ.get("RGF_MPI_TEST_DATA"):
        sys.exit("Set RGF_MPI_TEST_DATA to the folder that holds tables/ and nist/.")
    failed, first_started = [], time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        write_tutorials(Path(scratch))
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RGF_MPI_TEST_DATA": os.path.abspath(os.environ["RGF_MPI_TEST_DATA"]),
            "PICTURES": str(ROOT / "docs" / "figures"),
            "SCRATCH": scratch,
        }
        for page in pages or COMMANDS:
            for command in COMMANDS[page]:
                print(f"\n## {page}: {command}\n", flush=True)
                started = time.monotonic()
                # Without splitting into words, so that paths may hold blanks.
                if subprocess.call(f"IFS=; {command}", shell=True, cwd=ROOT, env=environment):
                    failed.append(command)
                print(f"\nThat took {time.monotonic() - started:.0f} s.", flush=True)
    print(f"\nAll took {(time.monotonic() - first_started) / 60:.0f} minutes.")
    for command in failed:
        print(f"Failed: {command}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
