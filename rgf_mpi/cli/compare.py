"""rgf-mpi compare: methods × networks × seeds on one problem, as a figure and a table."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from rgf_mpi.cli.data_flags import data_files
from rgf_mpi.cli.graph_flags import topology_of
from rgf_mpi.cli.parser import Parser, show
from rgf_mpi.cli.run import settings_of_flags
from rgf_mpi.cli.run_flags import build_parser
from rgf_mpi.cli.run_problem import load_problem, problem_name
from rgf_mpi.core.errors import InputError
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.settings import Settings
from rgf_mpi.methods.catalogue import kind_of
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.problems.user_cost import load_cost, load_method
from rgf_mpi.readers.text import fill_in
from rgf_mpi.report.progress import STYLES
from rgf_mpi.studies.compare.runs import Subject
from rgf_mpi.studies.compare.study import DEFAULT_METHODS, DEFAULT_SEEDS, SEARCH, Study, checked_optimum
from rgf_mpi.studies.compare.sweep import NO_SWEEP, Sweep, labelled, sweep_values
from rgf_mpi.studies.compare.trial import Options, Setup
from rgf_mpi.studies.fingerprint import file_digest, fingerprint
from rgf_mpi.studies.launch.mpiexec import find_launcher, refuse_to_be_a_rank
from rgf_mpi.studies.launch.rank import Context

_DEFAULT_AGENTS = 4


def _parser() -> Parser:
    parser = Parser(
        "compare",
        "Run each method on each network with each seed, on MPI ranks, and draw and tabulate the errors. "
        "It also takes the flags of 'rgf-mpi run' for the costs, data, graph, method and stopping, such as "
        "--problem, --cost, --data, --message-loss and --max-evals (here 4000). They apply to all runs.",
    )
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the figure, table and runs")
    add(
        "--methods",
        "--method",
        **several,
        metavar="M",
        help=f"names or FILE.py:NAME (default: {' '.join(DEFAULT_METHODS)}). Each may have flags of its own, "
        "as in 'rgf --step-size search'. One that needs a step size and has none gets a search",
    )
    add(
        "--networks",
        "--topology",
        **several,
        metavar="G",
        help="graphs, likewise, as in 'ring --message-loss 0.3'; A,B is a cycle (default: exponential)",
    )
    add("--agents", "-n", type=int, metavar="N", help=f"(default: a graph file's, or {_DEFAULT_AGENTS})")
    add("--seeds", type=int, default=DEFAULT_SEEDS, metavar="N", help=f"how many (default: {DEFAULT_SEEDS})")
    add(
        "--seed", type=int, default=0, metavar="S", help="of a built-in problem's generated data (default: 0)"
    )
    add("--truth", metavar="FILE.py:NAME", help="the costs without their noise, as for --cost, to score with")
    add(
        "--sweep",
        nargs="+",
        metavar=("NAME", "VALUE"),
        help="repeat all for each value of agents, of a flag of run such as mu, or of a method's attribute",
    )
    add("--optimum", type=float, metavar="F", help="F* (default: computed, or the lowest cost found)")
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="do not repeat the runs that are in DIR (the default)")
    earlier("--overwrite", action="store_true", help="discard those runs")
    add("--launcher", metavar="COMMAND", help="such as 'srun --mpi=pmi2' (default: mpiexec)")
    add("--progress", choices=STYLES, default="auto", help="how to show progress")
    return parser


def _given(words: list[str]) -> dict[str, Any]:
    """The flags of run among the words, without the defaults of the others."""
    parser = build_parser()
    parser.prog = "rgf-mpi compare"
    step_size = parser._option_string_actions["--step-size"]
    number: Any = step_size.type
    step_size.type = lambda text: text if text == SEARCH else number(text)
    flags = parser.parse_args(words, Namespace(**dict.fromkeys(vars(parser.parse_args([])))))
    return {name: value for name, value in vars(flags).items() if value is not None}


def _of_a_run(given: Options) -> dict[str, Any]:
    """The flags that may differ between runs. The others say what the problem is."""
    names = {name for name, _, declaration in declared(Settings) if declaration.section}
    # Without data, it can only be meant for a graph's file.
    names |= {"encoding"} if "data" not in given else set()
    return {name: value for name, value in given.items() if name in names or name.startswith("graph_")}


def _flags(options: Options) -> Namespace:
    return Namespace(**{**vars(build_parser().parse_args([])), **options})


def _variant(keyword: str, text: str) -> tuple[str, Options]:
    name, separator, rest = text.partition(" --")
    try:
        options = _given([f"--{keyword}={name.strip()}", *shlex.split(separator + rest)])
    except ValueError as error:
        raise InputError(f"in {text!r}: {error}") from None
    for flag in options.keys() - _of_a_run(options).keys():
        raise InputError(f"--{flag.replace('_', '-')} in {text!r} must be the same for all. Give it outside.")
    if "topology" in options:
        options["topology"] = topology_of(_flags({"topology": options["topology"]}))
    if keyword == "method":
        if ":" in options["method"]:
            options["method"] = load_method(options["method"])
        name = kind_of(options["method"]).name
    return name + separator + rest, options


def _agents(given: int | None, networks: Iterator[Options]) -> int:
    if given is not None and not (isinstance(given, int) and given >= 1):
        raise InputError(f"--agents must be a whole number of at least 1, not {given}.")
    from rgf_mpi.graphs.load import load_network

    for options in networks if given is None else ():
        # A named graph has no size of its own; a faulty file is reported by the first run.
        with suppress(InputError):
            shaping = {name: options.get(name, False) for name in ("undirected", "largest_component")}
            return load_network(topology_of(_flags(options), encoding_is_shared=True), **shaping).size
    return given or _DEFAULT_AGENTS


def _files(flags: Namespace, agents: int) -> list[str | None]:
    """Digests of the files that the costs are known to come from."""
    sources = [spec.rpartition(":")[0] for spec in (flags.cost, flags.truth) if spec]
    # A program, or an interpreter and its script. Later words may name what it writes.
    names = [
        *sources,
        *(one.replace(".", "/") + ".py" for one in sources),
        *(flags.command or "").split()[:2],
    ]
    paths = dict.fromkeys(fill_in(name, "rank", rank) for name in names for rank in range(agents))
    return [file_digest(path) for path in (*paths, *data_files(flags, agents))]


def _set_up(
    flags: Namespace, context: Context, stack: ExitStack, options: Options, note: Callable[[str], None]
) -> Setup:
    team, name, own = context.team, problem_name(flags), {**vars(flags), **options}
    # The run's seed must not change the data.
    problem, x0 = load_problem(team, Namespace(**own | {"seed": flags.seed}), name, stack, note)
    truth = flags.truth and LocalProblem(load_cost(flags.truth, team.rank, team.size))
    return Setup(problem, settings_of_flags(Namespace(**own), name, x0), truth)


def _number_or_text(word: str) -> float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(word)
    return word


def _sweep(words: list[str] | None) -> Sweep:
    if words is None:
        return NO_SWEEP
    name, words = words[0].replace("-", "_"), words[1:]
    values = sweep_values(name, [*map(_number_or_text, words)])
    if name not in vars(_flags({})):
        return Sweep(name, values, name == "agents")
    flag = f"--{name.replace('_', '-')}"
    parsed = {label: _given([f"{flag}={value}"])[name] for label, value in values.items()}
    return Sweep(name, parsed, not _of_a_run({name: None, "data": None}))


def main(argv: list[str]) -> int:
    own, rest = _parser().parse_known_args(argv)
    refuse_to_be_a_rank("compare")
    given, sweep = _given(rest), _sweep(own.sweep)
    common = _of_a_run(given)
    methods = labelled(_variant("method", text) for text in own.methods or DEFAULT_METHODS)
    networks = labelled(_variant("topology", text) for text in own.networks or ["exponential"])

    @cache
    def subject_at(label: Any) -> Subject:
        swept = {sweep.name: sweep.values[label]} if sweep.of_the_subject else {}
        agents = _agents(swept.pop("agents", own.agents), ({**given, **one} for one in networks.values()))
        is_built_in = problem_name(_flags(given | swept)) not in ("cost", "command")
        of_the_problem = {name: given[name] for name in given.keys() - common.keys()}
        problem = _flags({**of_the_problem, "seed": own.seed, "truth": own.truth, **swept})
        identity = fingerprint((sorted(vars(problem).items()), _files(problem, agents)))
        return Subject(
            agents, partial(_set_up, problem), identity, (), checked_optimum(own.optimum), is_built_in
        )

    study = Study(lambda label, seed: subject_at(label), methods, networks, common, own.seeds, sweep)
    comparison = study.run(find_launcher(own.launcher), own.progress, own.out, own.overwrite)
    show(f"{comparison}\nThe figures, the table and the curves are in {own.out}")
    return 0
