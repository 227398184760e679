"""rgf_mpi.compare."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

from rgf_mpi.core.errors import InputError, user_failure
from rgf_mpi.engine.plan import make_plan
from rgf_mpi.methods.catalogue import kind_of
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.studies.compare.result import Comparison
from rgf_mpi.studies.compare.runs import Subject
from rgf_mpi.studies.compare.study import DEFAULT_METHODS, DEFAULT_SEEDS, Study, checked_optimum
from rgf_mpi.studies.compare.sweep import NO_SWEEP, Sweep, labelled, sweep_values
from rgf_mpi.studies.compare.trial import Metric, Options, Setup
from rgf_mpi.studies.fingerprint import fingerprint
from rgf_mpi.studies.launch.api import Costs, costs_and_starts, progress_style, refuse_unknown
from rgf_mpi.studies.launch.mpiexec import find_launcher, refuse_to_be_a_rank
from rgf_mpi.studies.launch.packing import pack_each
from rgf_mpi.studies.launch.rank import Context


def _set_up(context: Context, _: ExitStack, options: Options, note: Callable[[str], None]) -> Setup:
    cost, x0, *truth = context.own
    return Setup(LocalProblem(cost), make_plan({**options, "x0": x0}), *map(LocalProblem, truth))


def _subject(costs: Any, x0: Any, truth: Any, optimum: Any) -> Subject:
    parts: list[tuple[Any, ...]] = [*costs_and_starts(costs, x0)]
    if truth is not None:
        truths = list(truth) if isinstance(truth, Iterable) else []
        if len(truths) != len(parts) or not all(map(callable, truths)):
            raise InputError(f"truth must be a list with a function of x for each of the {len(parts)} costs.")
        parts = [(*part, own) for part, own in zip(parts, truths, strict=True)]
    packed = pack_each(parts, "costs", advance=False)
    return Subject(len(parts), _set_up, fingerprint(parts), tuple(packed), checked_optimum(optimum))


def _takes(function: object, keyword: str) -> bool:
    return callable(function) and keyword in list(inspect.signature(function).parameters)[2:]


def _made(name: str, maker: Any, agents: Any, seed: int, swept: Options) -> Any:
    """The thing itself, unless it is a function of the number of agents and the seed."""
    if not callable(maker):
        return maker
    if not isinstance(agents, Integral) or int(agents) < 1:
        raise InputError(
            f"{name} is a function, so it is called as {name}(n, seed), and needs a number of agents. Give "
            "agents=4 or sweep={'agents': [4, 8]}; or give a list with a cost for each agent."
        )
    try:
        return maker(agents, seed, **{key: value for key, value in swept.items() if _takes(maker, key)})
    except Exception as error:
        raise InputError(str(user_failure(f"{name}({agents}, {seed})", error))) from None


def _subjects(given: dict[str, Any], agents: Any, sweep: Sweep) -> Callable[[Any, int], Subject]:
    """given holds the arguments of _subject, any of which may be a function that makes it."""
    axis = sweep.name
    if not (any(map(callable, given.values())) or axis == "costs"):
        subject = _subject(**given)
        if axis == "agents" or agents not in (None, subject.agents):
            raise InputError("a list of costs fixes the number of agents. Give a function costs(n, seed).")
        return lambda label, seed: subject

    def subject_at(label: Any, seed: int) -> Subject:
        value = sweep.values[label]
        makers = {**given, "costs": value} if axis == "costs" else given
        size = value if axis == "agents" else agents
        size = len(makers["costs"]) if size is None and isinstance(makers["costs"], Sequence) else size
        subject = _subject(
            **{name: _made(name, one, size, seed, {axis: value}) for name, one in makers.items()}
        )
        if size not in (None, subject.agents):
            raise InputError(f"there are {subject.agents} costs for {size} agents. Give one for each.")
        return subject

    return subject_at


def _sweep(given: object, makers: Iterable[object]) -> Sweep:
    if given is None:
        return NO_SWEEP
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError("sweep must be a dict with one axis, as in {'mu': [0.001, 0.01]}.")
    ((name, values),) = given.items()
    of_the_subject = name in ("agents", "costs") or any(_takes(maker, name) for maker in makers)
    return Sweep(str(name), sweep_values(name, values), of_the_subject)


def _name(keyword: str, value: Any) -> str:
    if keyword == "method":
        return kind_of(value).name
    if isinstance(value, list | tuple):
        return " → ".join(_name(keyword, graph) for graph in value)
    return (
        os.fsdecode(value) if isinstance(value, str | os.PathLike) else getattr(value, "name", "") or "graph"
    )


def _variants(given: Any, keyword: str, usual: Any) -> dict[str, Options]:
    """From one, a list, or a dict by label; each is the keyword's value, or a dict of options."""

    def options_of(variant: Any) -> Options:
        options = {keyword: usual, **variant} if isinstance(variant, Mapping) else {keyword: variant}
        refuse_unknown(options)
        return options

    def label_of(options: Options) -> str:
        more = (f"{name}={value}" for name, value in options.items() if name != keyword)
        return ", ".join([_name(keyword, options[keyword]), *more])

    if isinstance(given, Mapping):
        return {str(label): options_of(variant) for label, variant in given.items()}
    listed = map(options_of, given if isinstance(given, list | tuple) else [given])
    return labelled((label_of(options), options) for options in listed)


def compare(
    costs: Costs | Callable[..., Costs] | None,
    x0: Any,
    methods: Iterable[Any] | Mapping[str, Any] = DEFAULT_METHODS,
    networks: Iterable[Any] | Mapping[str, Any] | None = None,
    seeds: int | Sequence[int] = DEFAULT_SEEDS,
    *,
    optimum: float | Callable[..., float] | None = None,
    truth: Costs | Callable[..., Costs] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    agents: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | str = True,
    launcher: str | None = None,
    **options: Any,
) -> Comparison:
    """Run every method on every network with every seed, on an MPI rank for each cost.

    A seed sets the probes, masks and lost messages, a method's rng, each rank's global generators of NumPy
    and Python, and the generators that a listed cost holds. All seeds share a random graph, and a built-in
    problem's data.

    Each run is scored afterwards, outside its budget. That takes about 600 evaluations an agent, or 20 for
    each agent in the job if that is more. A seed that has ended keeps its last error. Evaluations are the
    busiest agent's, and bytes the agents' mean. Without truth, 17 evaluations of each answer measure the
    noise. Errors are floored at four standard deviations, at the rounding of F, and at the amount by which
    a cost was found below optimum.

    The comparison ends with an error only if a cost or a metric fails at the start, if a network or a common
    option is refused whatever the method, or if every run failed or was refused.

    The folder out, like that of the result's save(folder), gets comparison, sweep and search as .png and
    .pdf; table.md, and table.csv in full precision; search.csv; and curves.csv, with a row for each run and
    scored step. The result's rows are named tuples, which pandas.DataFrame takes as they are.

    Args:
        costs: A function of x for each agent, as for launch. Or a function of the number of agents and the
            seed, which returns such a list. x0, optimum and truth may be made by such functions too.
        x0: The start of all agents, or a row for each.
        methods: A list of names, Methods, or dicts of options such as {"method": "rgf", "step_size": 0.1};
            or a dict of those, by label. A method that needs a step size and has none gets a search, as
            does one with step_size="search". A method's options override a network's, and both the common.
        networks: The same for graphs: "ring", or {"topology": "ring", "message_loss": 0.3}.
        seeds: How many, or which.
        optimum: F*. Default: the lowest cost that is found.
        truth: The costs without their noise. The runs are scored with these, and never see them.
        metrics: Functions by name. Each takes the agents' x as rows, and returns a number to draw over time.
        sweep: One name and its values, for each of which the comparison is repeated. The name is "agents",
            "costs", an option, an attribute of a Method, or a keyword of the function that makes the costs.
            The values may be a dict, by label. An attribute is set on a copy of the method, so work out
            what depends on it in start, and not in __init__.
        agents: How many, where a function makes the costs.
        out: A folder that all ranks see; for the command, rank 0 suffices. A run that has finished in its
            runs/ is not repeated, unless the functions' code, the values that they use or the files of the
            modules that they name have changed. The command checks the files of --cost, --truth, --data and
            the first two words of --command.
        overwrite: Discard those runs.
        progress: As for launch.
        launcher: As for launch.
        options: minimize's, for all runs. Without steps or max_evals, each agent has 4000 evaluations.
    """
    refuse_to_be_a_rank("compare")
    refuse_unknown(options)
    if "method" in options:
        raise InputError("compare takes a list: give methods=[...] in place of method.")
    if not (out is None or isinstance(out, str | os.PathLike)):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    style, command = progress_style(progress), find_launcher(launcher, "launcher")
    if metrics is not None and not (isinstance(metrics, Mapping) and all(map(callable, metrics.values()))):
        raise InputError("metrics must be a dict of functions by name, as in {'spread': np.ptp}.")
    problem = {"costs": costs, "x0": x0, "truth": truth, "optimum": optimum}
    axis, topology = _sweep(sweep, problem.values()), options.get("topology", "exponential")
    if axis.name == "costs" and truth is not None:
        raise InputError(
            "one truth cannot fit several costs. Sweep a keyword of the functions that make both."
        )
    study = Study(
        _subjects(problem, agents, axis),
        _variants(methods, "method", "rgf"),
        _variants([topology] if networks is None else networks, "topology", topology),
        options,
        seeds,
        axis,
        {str(name): metric for name, metric in (metrics or {}).items()},
    )
    return study.run(command, style, None if out is None else Path(out), overwrite)
