"""The flags of rgf-mpi run."""

import argparse
import re

from rgf_mpi.cli.parser import Parser
from rgf_mpi.privacy.masks import DEFAULT_SCALES

_TIME_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _refusal(text: str, wanted: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"{text!r} is not {wanted}")


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise _refusal(text, "a number or 'auto'") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]
    except ValueError:
        raise _refusal(text, "a number, or numbers with commas between them") from None


def _count(text: str) -> int:
    try:
        if text.isdecimal() or float(text).is_integer():
            return int(text) if text.isdecimal() else int(float(text))
    except ValueError:
        pass
    raise _refusal(text, "a whole number")


def _duration(text: str) -> float:
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    number = text.rstrip("smhd")
    try:
        return float(number) * _TIME_UNITS[text[len(number) :]]
    except (ValueError, KeyError):
        raise _refusal(text, "a time such as 90, 90s, 15m, 2h or 01:30:00") from None


def _switch(group: "argparse._ArgumentGroup", flag: str, purpose: str) -> None:
    group.add_argument(flag, action="store_true", help=purpose)


def build_parser() -> Parser:
    parser = Parser("run", "Minimise a sum of costs. Start it under mpiexec: each rank is one agent.")
    # By itself argparse takes -1e-3, -inf and -1,2 for flags.
    parser._negative_number_matcher = re.compile(r"-(\d|\.\d|inf)")

    group = parser.add_argument_group("the costs")
    add = group.add_argument
    add(
        "--problem",
        metavar="NAME",
        help="logistic (default), hinge, least-squares, least-absolute-deviations (lad) or polynomial",
    )
    add("--l2", type=float, metavar="C", help="add C |x|^2 to the global cost (default 1)")
    add("--l1", type=float, metavar="C", help="add C times the 1-norm of x to the global cost")
    _switch(group, "--intercept", "add a constant feature, as the last variable")
    add("--cost", metavar="FILE.py:NAME", help="NAME(rank, size) returns this agent's cost; or MODULE:NAME")
    _switch(group, "--vectorized", "that cost takes a point in each row, and returns a number for each")
    add("--command", metavar="'PROGRAM ...'", help="a program that reads x as one line and prints the cost")
    _switch(group, "--persistent", "start that program once; it answers line by line")
    add("--eval-timeout", type=_duration, metavar="T", help="the time limit for one of its answers")
    add("--dim", type=_count, metavar="M", help="the number of variables (generated data: 10)")
    add("--x0", type=_numbers, nargs="+", metavar="X", help="the start: one number, or one a variable (0)")
    add("--bounds", type=_numbers, nargs="+", metavar="B", help="LOWER UPPER: each a number or a list")
    add("--ball", type=float, metavar="RADIUS", help="keep x in a ball")
    add("--ball-center", type=_numbers, metavar="X", help="the center of that ball (0)")

    group = parser.add_argument_group("data files")
    add = group.add_argument
    add("--data", metavar="FILE", help="a table; with {rank} in its name, a file for each agent")
    add("--label", metavar="COLUMN", help="by name, or by position from 1 (default: the last)")
    add("--drop-columns", metavar="A,B", action="append", help="columns to leave out")
    _switch(group, "--drop-missing", "leave out rows with missing cells")
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is one (default: detect)")
    add("--encoding", metavar="NAME", help="the text encoding (default: detect)")
    add("--decimal", metavar="MARK", help="the decimal mark, . or , (default: detect)")
    add("--positive", metavar="CLASS", help="the class that counts as +1")

    group = parser.add_argument_group("the graph")
    add = group.add_argument
    add(
        "--topology",
        default="exponential",
        metavar="NAME|FILE",
        help="exponential (default), ring, complete, star, grid, random, paper, or a graph file",
    )
    _switch(group, "--undirected", "use each edge in both directions")
    _switch(group, "--largest-component", "keep only the largest strongly connected component")
    add("--epsilon", type=_number_or_auto, default="auto", help="the weight of the surplus y (auto)")

    group = parser.add_argument_group("the method")
    add = group.add_argument
    add("--method", default="rgf", help="rgf (default), or tracking for smooth costs")
    add("--step-size", type=_number_or_auto, default="auto", metavar="A", help="auto, or the first step size")
    add("--step-decay", type=float, default=0.5, metavar="P", help="step k has size A / (k + 1)^P (0.5)")
    add(
        "--mu", type=_number_or_auto, default="auto", help="the probes' length (auto; with --step-size, 0.01)"
    )
    add("--oracle", default="one-sided", help="one-sided (default) or two-sided")
    add("--directions", type=_count, default=1, metavar="Q", help="random directions a step (1)")
    add("--mask", help=f"none, {', '.join(DEFAULT_SCALES)} (default: paper for logistic, else none)")
    add("--mask-scale", type=float, metavar="S", help="the standard deviation of the masks' coefficients")
    add("--seed", type=_count, help="make the run reproducible, and its masks guessable")

    group = parser.add_argument_group("stopping")
    add = group.add_argument
    add("--steps", type=_count, metavar="K", help="the most steps (2000; no limit with --max-evals)")
    add("--max-evals", type=_count, metavar="N", help="the most evaluations by one agent")
    add("--tol", type=float, help="stop when the error is below this fraction of the cost's fall")
    add("--max-time", type=_duration, metavar="T", help="stop after this long, with exit code 75")
    add("--stall-limit", type=_duration, metavar="T", help="end the job if an agent is silent this long (1h)")

    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--out", metavar="DIR", help="the folder for result.json, traces and checkpoints")
    _switch(group, "--resume", "continue the run in DIR, if there is one")
    _switch(group, "--overwrite", "replace the run in DIR")
    add("--checkpoint-every", type=_count, metavar="K", help="steps between checkpoints (default: by clock)")
    add("--no-report", dest="report", action="store_false", help="sum neither costs nor iterates at the end")
    add("--progress", choices=("auto", "bar", "lines", "none"), default="auto", help="how to show progress")
    return parser
