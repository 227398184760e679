"""rgf-mpi reproduce: run the paper's experiments on MPI ranks, and draw them."""

import argparse
from math import inf
from pathlib import Path
from typing import Any

from rgf_mpi.cli.parser import Parser, show
from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.records.files import write_json
from rgf_mpi.report.canvas import house_style, make_folder, rendered, write_files
from rgf_mpi.studies.compare.runs import Runner
from rgf_mpi.studies.launch.mpiexec import find_launcher, refuse_to_be_a_rank
from rgf_mpi.studies.paper.experiments import EXPERIMENTS, Effort
from rgf_mpi.studies.paper.figures import costs_figure, errors_figure
from rgf_mpi.studies.paper.reproduction import Seed, measure, runs_of

_FORMATS = ("png", "pdf")
_COSTS_FIGURE = "polynomial-costs"


def _parser() -> Parser:
    parser = Parser("reproduce", "Run the paper's experiments on MPI ranks, and draw their figures.")
    add = parser.add_argument
    add("names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for figures and numbers")
    add("--quick", action="store_true", help="3 seeds and 500 steps, or 200 on the rings")
    add("--seeds", type=int, metavar="N", help="the number of seeds for each setting")
    add("--steps", type=int, metavar="K", help="the number of steps of each run")
    add("--launcher", metavar="COMMAND", help="such as 'srun --mpi=pmi2' (default: mpiexec)")
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="for each launch (default: 120, plus for each rank 3 and a millisecond a step)",
    )
    add("--overwrite", action="store_true", help="replace these experiments' earlier files in DIR")
    return parser


def _efforts(options: argparse.Namespace) -> dict[str, Effort]:
    for flag in ("seeds", "steps", "timeout"):
        if (value := getattr(options, flag)) is not None and not 0 < value < inf:
            raise InputError(f"--{flag} must be a finite number above 0, not {value}.")
    efforts = {}
    for name in options.names or EXPERIMENTS:
        if name not in EXPERIMENTS:
            raise unknown_name("experiment", name, EXPERIMENTS)
        usual = EXPERIMENTS[name].quick if options.quick else EXPERIMENTS[name].full
        efforts[name] = Effort(options.seeds or usual.seeds, options.steps or usual.steps)
    return efforts


def _refuse_to_overwrite(out: Path, names: list[str]) -> None:
    stems = [*names, _COSTS_FIGURE] if "polynomial" in names else names
    for path in (out / f"{stem}.{kind}" for stem in stems for kind in ("json", *_FORMATS)):
        if path.exists():
            raise InputError(f"{path} exists. Replace it with --overwrite, or give another --out.")


def _table(measured: dict[str, Any]) -> str:
    heading = f"{measured['experiment']}, {measured['steps']:,} steps"
    rows = [[heading, "consensus", "optimality", "worst agent", "diverged"]]
    for series in measured["series"]:
        late = ("-" if value is None else f"{value:.2g}" for value in series["late"].values())
        rows.append([f"  {series['label']}", *late, f"{series['diverged']} of {measured['seeds']}"])
    return "".join(f"{name:<26}{''.join(f'{cell:>13}' for cell in cells)}\n" for name, *cells in rows)


def _finish(measured: dict[str, Any], out: Path) -> None:
    name = measured["experiment"]
    write_json(out / f"{name}.json", measured)
    figures = {name: errors_figure(measured)}
    if name == "polynomial":
        figures[_COSTS_FIGURE] = costs_figure()
    for stem, figure in figures.items():
        write_files(out, {f"{stem}.{kind}": rendered(figure, kind) for kind in _FORMATS})
    show(_table(measured))


def _launch(runner: Runner, ranks: int, seeds: list[Seed], timeout: float | None) -> None:
    # Experiments share some runs, which are done once.
    runs = {seed.run.key: seed.run for seed in seeds}.values()
    show(f"launching {ranks} ranks for {len(runs)} run{'s' * (len(runs) > 1)}")
    timeout = timeout or 120 + ranks * (3 + 1e-3 * sum(run.options["steps"] for run in runs))
    runner.do([run for seed in seeds for run in seed], timeout=timeout)


def main(argv: list[str]) -> int:
    options = _parser().parse_intermixed_args(argv)
    refuse_to_be_a_rank("reproduce")
    efforts = _efforts(options)
    runner = Runner(find_launcher(options.launcher), "none", options.out, stores=False)
    runs = {name: runs_of(name, effort) for name, effort in efforts.items()}
    seeds = [seed for experiment in runs.values() for own in experiment.values() for seed in own]
    with house_style():
        make_folder(options.out)
        if not options.overwrite:
            _refuse_to_overwrite(options.out, list(efforts))
        for ranks in sorted({seed.run.subject.agents for seed in seeds}):
            _launch(
                runner, ranks, [seed for seed in seeds if seed.run.subject.agents == ranks], options.timeout
            )
            # Written at once, so that a later launch's failure does not lose them.
            for name, effort in efforts.items():
                if max(setting.agents for setting in EXPERIMENTS[name].settings.values()) == ranks:
                    _finish(measure(name, effort, runs[name], runner), options.out)
    show(
        f"Errors are medians over seeds of the mean over a run's second half. The files are in {options.out}"
    )
    return 0
