"""rgf-mpi report: figures, curves and a page from finished runs, without MPI."""

from math import isfinite
from pathlib import Path

from rgf_mpi.cli.parser import Parser, show
from rgf_mpi.core.errors import InputError
from rgf_mpi.report.canvas import write_files
from rgf_mpi.report.documents import report_files
from rgf_mpi.report.runs import load_runs


def _parser() -> Parser:
    parser = Parser("report", "Draw figures and a page from finished runs. Several runs are overlaid.")
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="DIR", help="the --out folder of a run")
    add("--out", type=Path, metavar="DIR", help="where to write (default: report/ in the first run)")
    add("--format", choices=("png", "pdf"), default="png", help="of the figures (default: png)")
    add("--optimum", type=float, metavar="F", help="F*, for all the runs (default: each run's own, if known)")
    add(
        "--against",
        choices=("steps", "evaluations", "bytes"),
        help="the convergence figure's x axis (default: steps, unless the runs' methods differ)",
    )
    return parser


def main(argv: list[str]) -> int:
    options = _parser().parse_intermixed_args(argv)
    if options.optimum is not None and not isfinite(options.optimum):
        raise InputError(f"--optimum must be a finite number, not {options.optimum}.")
    runs = load_runs(options.runs, options.optimum)
    # A step of one method can take many more evaluations than a step of another.
    against = options.against or ("evaluations" if len({run.method for run in runs}) > 1 else "steps")
    files, notes = report_files(runs, options.format, "step" if against == "steps" else against)
    out = options.out or runs[0].folder / "report"
    write_files(out, files)
    show("\n".join([*(f"note   {note}" for note in notes), *(f"wrote  {out / name}" for name in files)]))
    return 0
