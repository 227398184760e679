"""The flags of rgf-mpi run."""

import argparse
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rgf_mpi.cli.data_flags import add_data_flags
from rgf_mpi.cli.graph_flags import add_graph_file_flags
from rgf_mpi.cli.parser import Parser
from rgf_mpi.cli.privacy_flags import add_privacy_flags
from rgf_mpi.engine.declaring import Declaration, Number, declared
from rgf_mpi.engine.settings import Settings

_TIME_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@contextmanager
def _read_as(text: str, wanted: str) -> Iterator[None]:
    """For the type of a flag: a ValueError in here means that the text is not what is wanted."""
    try:
        yield
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}") from None


def _number_or_auto(text: str) -> float | str:
    with _read_as(text, "a number or 'auto'"):
        return text if text == "auto" else float(text)


def _numbers(text: str) -> list[float]:
    with _read_as(text, "a number, or numbers with commas between them"):
        return [float(word) for word in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]


def _start(text: str) -> list[float] | dict[str, float]:
    if "=" not in text:
        return _numbers(text)
    with _read_as(text, "a list such as rate=0.5,size=10"):
        pairs = (word.rpartition("=") for word in text.split(",") if word.strip())
        return {name.strip(): float(number) for name, _, number in pairs}


def _bound(text: str) -> list[float] | slice | dict[str, tuple[float | None, float | None]]:
    name, _, sides = text.rpartition("=")
    if not name and ":" not in text:
        return _numbers(text)
    wanted = (
        "a name and a range, such as rate=0:1" if name else "a range such as 0:1, or 0: with an open side"
    )
    with _read_as(text, wanted):
        lower, upper = (float(side) if side else None for side in (sides if name else text).split(":"))
    return {name: (lower, upper)} if name else slice(lower, upper)


def _count(text: str) -> int:
    with _read_as(text, "a whole number"):
        is_float = not text.isdecimal() and float(text).is_integer()
        return int(float(text) if is_float else text)


def _duration(text: str) -> float:
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    unit = _TIME_UNITS.get(text[-1:])
    with _read_as(text, "a time such as 90, 90s, 15m, 2h or 01:30:00"):
        return float(text[:-1]) * unit if unit else float(text)


def _add_setting(group: "argparse._ArgumentGroup", name: str, default: Any, declaration: Declaration) -> None:
    flag, purpose, check = name.replace("_", "-"), declaration.purpose.replace("%", "%%"), declaration.check
    if default is True:
        group.add_argument(f"--no-{flag}", dest=name, action="store_false", help=f"do not {purpose}")
    elif default is False and declaration.metavar:
        group.add_argument(
            f"--{flag}", nargs="?", const=True, default=False, metavar=declaration.metavar, help=purpose
        )
    elif default is False:
        group.add_argument(f"--{flag}", action="store_true", help=purpose)
    else:
        parse: Callable[[str], object] = str
        if isinstance(check, Number):
            parse = _count if check.whole else _duration if check.seconds else float
            parse = _number_or_auto if check.or_auto else parse
        purpose += "" if default is None else " (%(default)s)"
        action = group.add_argument(f"--{flag}", type=parse, default=default, help=purpose)
        action.metavar, action.nargs = declaration.metavar, "+" if name == "topology" else None


def build_parser() -> Parser:
    parser = Parser("run", "Minimise a sum of costs. Start it under mpiexec: each rank is one agent.")

    group = parser.add_argument_group("the costs")
    groups = {"the costs": group}
    add = group.add_argument
    add(
        "--problem",
        metavar="NAME",
        help="logistic (default), hinge, least-squares, least-absolute-deviations (lad) or polynomial",
    )
    add("--l2", type=float, metavar="C", help="add C |x|^2 to the global cost (default 1)")
    add("--l1", type=float, metavar="C", help="add C times the 1-norm of x to the global cost")
    add("--intercept", action="store_true", help="add a constant feature, as the last variable")
    add("--cost", metavar="FILE.py:NAME", help="NAME(rank, size) returns this agent's cost; or MODULE:NAME")
    add("--command", metavar="'PROGRAM ...'", help="a program that reads x as one line and prints the cost")
    add("--persistent", action="store_true", help="start that program once; it answers line by line")
    add("--eval-timeout", type=_duration, metavar="T", help="the time limit for one of its answers")
    add("--work-folder", metavar="TEMPLATE", help="run each of its processes in a copy of this folder")
    add("--dim", type=_count, metavar="M", help="the number of variables (generated data: 10)")
    add(
        "--x0",
        type=_start,
        nargs="+",
        metavar="X",
        help="the start: one number, one a variable, or NAME=VALUE ... (0)",
    )
    add("--log", nargs="+", metavar="NAME", help="parameters that are searched on a logarithmic scale")
    add(
        "--bounds",
        type=_bound,
        nargs="+",
        metavar="B",
        help="LOWER UPPER, each a number or a list; LOWER:UPPER for each variable; or NAME=LOWER:UPPER ...",
    )
    add("--ball", type=float, metavar="RADIUS", help="keep x in a ball")
    add("--ball-center", type=_numbers, metavar="X", help="the center of that ball (0)")

    add_data_flags(parser.add_argument_group("data files"))
    add_privacy_flags(parser)

    for name, default, declaration in declared(Settings):
        if section := declaration.section:
            if section not in groups:
                groups[section] = parser.add_argument_group(section)
            _add_setting(groups[section], name, default, declaration)
    add_graph_file_flags(groups["the graph"])
    # The problem decides.
    parser.set_defaults(mask=None)
    groups["output"].add_argument(
        "--progress", choices=("auto", "bar", "lines", "none"), default="auto", help="how to show progress"
    )
    return parser
