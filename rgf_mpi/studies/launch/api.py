"""rgf_mpi.launch: minimize for a process that is no rank."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError, RgfError, unknown_name, warn
from rgf_mpi.engine.api import run_agent
from rgf_mpi.engine.plan import make_plan
from rgf_mpi.engine.scipy_habits import refuse_foreign
from rgf_mpi.engine.settings import DEFAULTS
from rgf_mpi.engine.warm_start import of_agent
from rgf_mpi.mpi.ending import say
from rgf_mpi.records.result import Result
from rgf_mpi.report.progress import STYLES, Progress
from rgf_mpi.studies.fingerprint import digest
from rgf_mpi.studies.launch.job import run_job
from rgf_mpi.studies.launch.mpiexec import find_launcher, refuse_to_be_a_rank
from rgf_mpi.studies.launch.packing import pack_each
from rgf_mpi.studies.launch.rank import Context
from rgf_mpi.studies.launch.result import JobResult

Costs = Iterable[Callable[..., Any]]
# The least that make a plot, which a short run would not be granted otherwise.
_CURVE_POINTS = 20
# Of these, a list has an entry for each agent, and anything else is every agent's.
_BY_AGENT = ("local", "local_bounds", "constraints", "coupling", "warm_start")


def _by_agent(name: str, value: Any, agents: int) -> list[Any]:
    if not isinstance(value, list):
        return [of_agent(value, rank, agents) for rank in range(agents)]
    if len(value) != agents:
        raise InputError(
            f"{name} is a list of {len(value)} for {agents} costs. Give an entry for each agent, or None for "
            f"one that has none. To give all agents this whole list, write [{name}] * {agents}."
        )
    return value


def _starts(x0: Any, agents: int) -> list[Any]:
    """Leaves it to the agents to refuse what is no start at all."""
    if isinstance(x0, list | tuple) and any(isinstance(start, Mapping) for start in x0):
        return _by_agent("x0", list(x0), agents)
    try:
        shape = np.shape(x0)
    except ValueError:
        raise InputError("the rows of x0 differ in length. Give one start, or one for each cost.") from None
    if len(shape) == 2 and shape[0] != agents:
        raise InputError(f"x0 has {shape[0]} rows for {agents} costs. Give one start, or one for each cost.")
    return list(np.asarray(x0)) if len(shape) == 2 else [x0] * agents


def costs_and_starts(costs: Costs, x0: Any) -> list[tuple[Any, Any]]:
    if isinstance(costs, str | Mapping) or not isinstance(costs, Iterable):
        raise InputError(f"costs must be a list with a function for each agent, not {type(costs).__name__}.")
    costs = list(costs)
    if not costs:
        raise InputError("costs is empty. Give a function for each agent.")
    for rank, cost in enumerate(costs):
        if not callable(cost):
            raise InputError(f"costs[{rank}] must be a function of x, not {type(cost).__name__}.")
    _point_out_late_binding(costs)
    return list(zip(costs, _starts(x0, len(costs)), strict=True))


def _point_out_late_binding(costs: list[Any]) -> None:
    first, last = costs[0], costs[-1]
    if not isinstance(first, FunctionType) or first is last:
        return
    # What cannot be pickled is refused later.
    with suppress(Exception):
        description = digest(first)
        if all(digest(cost) == description for cost in costs[1:]):
            say(
                "all costs are one function of the same values. If a loop made them, each sees its last "
                "value: bind it, as in 'lambda x, c=c: ...'."
            )


def refuse_unknown(options: Mapping[str, Any]) -> None:
    refuse_foreign(options, [name for name in DEFAULTS if name not in ("cost", "x0", "comm")])


def progress_style(progress: object) -> str:
    style = {True: "auto", False: "none"}[progress] if isinstance(progress, bool) else progress
    if style not in STYLES:
        raise unknown_name("progress", progress, STYLES)
    return str(style)


def _minimize(options: Mapping[str, Any], context: Context) -> tuple[Result, dict[str, Any] | None]:
    note, progress = partial(context.tell, "note"), partial(context.tell, "progress")
    arguments = {**options, **context.own}
    return run_agent(
        context.team, arguments, note, show_progress=progress, wants_record=True, curve_points=_CURVE_POINTS
    )


def launch(
    costs: Costs, x0: Any, *, progress: bool | str = True, launcher: str | None = None, **options: Any
) -> JobResult:
    """Minimise the sum of the costs in an MPI job with one rank for each. This process starts no MPI.

    The default launcher is the mpiexec beside the MPI library that mpi4py will load, or else that on PATH.
    Inside a Slurm step, the ranks share the step's cores. Open MPI is told to allow root, and more ranks
    than cores. Neither it nor Intel MPI binds ranks to cores, unless the launcher's flags, your environment
    or your mca-params.conf ask for that; with the last two, Open MPI 5 starts no more ranks than cores.

    The launcher has 40 seconds to start the ranks, plus 2 for each rank on a core. stall_limit replaces the
    40, down to 10. While srun waits in the queue, the limit is an hour. On an interrupt the launcher gets
    SIGTERM, and after 3 seconds whatever is left of the job on this host is killed.

    Args:
        costs: A function of x for each agent. Lambdas, closures and a notebook's functions work.
            Each rank gets a copy of its own only; this process sees them all.
        x0: The start of all agents, as numbers or as a dict of names; or a list with one for each.
        progress: Whether to show it; or "bar" or "lines", to choose how.
        launcher: A command such as "srun --mpi=pmi2". The number of ranks is appended with -n.
        options: Any of minimize's, except comm. For local, local_bounds, constraints, coupling and
            warm_start, a list has an entry for each agent. A callback runs on every rank, not in this
            process.

    Returns:
        The fields of a Result, for the job as a whole. With a given step size, x is the mean of the agents'
            iterates. nfev is the busiest agent's, and local is a list by agent. `agents` holds each agent's
            own Result, and `record` the content of result.json. `plot(path)` draws the agents' disagreement
            and the cost, or its error if you give `optimum`; it needs the plot extra. For those curves each
            agent evaluates its cost after the run, outside nfev and max_evals: at most 40 times, or 5% as
            often as in the run if that is more. With report=False there is no plot, and with a given step
            size no fun.

    Raises:
        InputError: For a bad cost, setting or graph.
        AgentError: When an agent fails, with its traceback and the best point so far. That point is None
            if the job had to be aborted, because a rank crashed or the others were busy for several seconds.
    """
    refuse_to_be_a_rank("launch")
    refuse_unknown(options)
    style, command = progress_style(progress), find_launcher(launcher, "launcher")
    parts = costs_and_starts(costs, x0)
    # What a cost is called with travels with it, so that they still share what they shared here.
    owns = [{"cost": cost, "x0": start, "args": options.get("args", ())} for cost, start in parts]
    for name in filter(options.__contains__, _BY_AGENT):
        for own, entry in zip(owns, _by_agent(name, options[name], len(owns)), strict=True):
            own[name] = DEFAULTS[name] if entry is None else entry
    common = {name: value for name, value in options.items() if name not in owns[0]}
    settings = make_plan({**common, **owns[0]})
    outcomes: list[list[Any] | RgfError] = []
    with closing(Progress(style, settings.steps, settings.max_evals, first_line_after=1)) as bar:
        run_job(
            command,
            len(owns),
            [partial(_minimize, common)],
            outcomes.append,
            {"note": warn, "progress": bar},
            own=pack_each(owns, "costs", advance=True),
            stall_limit=settings.stall_limit,
        )
    (outcome,) = outcomes
    if isinstance(outcome, RgfError):
        raise outcome
    return JobResult([result for result, _ in outcome], outcome[0][1])
