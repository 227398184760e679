"""rgf-mpi run: this process is one agent."""

from argparse import Namespace
from contextlib import ExitStack
from math import inf
from typing import Any

from rgf_mpi.cli.display import summary
from rgf_mpi.cli.graph_flags import topology_of
from rgf_mpi.cli.parser import show
from rgf_mpi.cli.privacy_flags import privacy_of
from rgf_mpi.cli.run_flags import build_parser
from rgf_mpi.cli.run_problem import load_problem, problem_name
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.sets import Ball, Sides
from rgf_mpi.core.status import INTERRUPTED_EXIT_CODE, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.plan import Plan, make_plan
from rgf_mpi.engine.settings import DEFAULTS, Settings
from rgf_mpi.mpi import launcher
from rgf_mpi.mpi.ending import say
from rgf_mpi.mpi.mixed import command_ranks
from rgf_mpi.mpi.signals import catch_stop_signals
from rgf_mpi.mpi.startup import shorten_shared_queues
from rgf_mpi.mpi.team import Team
from rgf_mpi.problems.linear import LOSSES
from rgf_mpi.report.progress import Progress


def _bounds(words: list[Any] | None) -> object:
    if words is None:
        return None
    if named := [word for word in words if isinstance(word, dict)]:
        if len(named) < len(words):
            raise InputError("--bounds has ranges with and without a name. Write each as NAME=LOWER:UPPER.")
        return {name: pair for word in named for name, pair in word.items()}
    ranges = [word for word in words if isinstance(word, slice)]
    lists = words[0] if len(words) == 1 and not ranges else words
    if not ranges and len(lists) >= 2:
        return lists
    if len(ranges) < len(words):
        raise InputError(
            "--bounds takes LOWER UPPER, as in '--bounds 0,0 1,inf', or ranges: '--bounds 0:1 0:'."
        )
    return Sides(
        lb=[-inf if one.start is None else one.start for one in ranges],
        ub=[inf if one.stop is None else one.stop for one in ranges],
    )


def settings_of_flags(flags: Namespace, problem: str, x0: Array | dict[str, float]) -> Plan:
    given = {name: getattr(flags, name) for name, _, one in declared(Settings) if one.section}
    if isinstance(flags.method, str) and ":" in flags.method:
        from rgf_mpi.problems.user_cost import load_method

        given["method"] = load_method(flags.method)
    if flags.method == DEFAULTS["method"]:
        del given["method"]
    privacy, is_robust = privacy_of(flags), flags.covariance == "robust"
    if (privacy and flags.data is not None) or (is_robust and problem in LOSSES):
        given["returns"] = "losses"
    return make_plan(
        {
            **given,
            "x0": x0,
            "topology": topology_of(flags, encoding_is_shared=flags.data is not None),
            "log": flags.log and [name for word in flags.log for name in word.split(",")],
            "bounds": _bounds(flags.bounds),
            "project": None if flags.ball is None else Ball(flags.ball, flags.ball_center or 0.0),
            "mask": flags.mask or ("paper" if problem == "logistic" and not privacy else "none"),
            "privacy": privacy,
        }
    )


def main(argv: list[str]) -> int:
    parser = build_parser()
    if "--help" in argv or "-h" in argv:
        if launcher.launched_first():
            parser.print_help()
        return 0
    catch_stop_signals()
    shorten_shared_queues()
    # Flags are parsed after MPI has started, so that n ranks with one mistake give one message.
    with Team(None) as team, ExitStack() as stack:
        from rgf_mpi.engine.session import solve

        flags = parser.parse_args(argv)
        team.waiter.set_limit(flags.stall_limit)
        if flags.error_folder is not None:
            team.keep_errors_in(flags.error_folder)
        name = problem_name(flags)
        with command_ranks(team) as peers:
            problem, x0 = load_problem(peers, flags, name, stack, say)
        settings = settings_of_flags(flags, name, x0)
        progress = Progress(flags.progress if team.rank == 0 else "none", settings.steps, settings.max_evals)
        stack.callback(progress.close)
        result, record = solve(team, problem, settings, say, progress, wants_record=True, tells_privacy=True)
    if record is not None:
        show(summary(record, result.x))
    return INTERRUPTED_EXIT_CODE if Termination(result.status, result.message).interrupted else 0
