"""Runs a comparison: checks the costs, searches for step sizes, runs the seeds, and finds F*."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import isfinite
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.plan import needs_a_step_size
from rgf_mpi.engine.settings import COSTS, Settings
from rgf_mpi.graphs.named import with_seed
from rgf_mpi.methods.catalogue import kind_of
from rgf_mpi.report.canvas import house_style
from rgf_mpi.studies.compare import search
from rgf_mpi.studies.compare.errors import COLUMNS, Entry, Optimum, Scored
from rgf_mpi.studies.compare.result import Comparison
from rgf_mpi.studies.compare.runs import Run, Runner, Subject
from rgf_mpi.studies.compare.sweep import NO_SWEEP, Sweep
from rgf_mpi.studies.compare.trial import IDLE, Metric, Options, Outcome, Scoring

SEARCH = "search"
DEFAULT_METHODS = ("rgf", "dgd", "push-sum", "push-pull")
DEFAULT_SEEDS = 5
# What a default run of the paper's method takes. Steps would be no fair budget: they differ in price.
DEFAULT_EVALUATIONS = 4000
_NOT_FOR_ONE_RUN = ("seed", "out", "resume", "overwrite", "checkpoint_every", "report")
# With these, F at an agent's x no longer says how good that x is.
_NOT_SCORED = ("constraints", "local", "local_bounds", "coupling")
_DEFINE_THE_PROBLEM = ("bounds", "project", "args", "returns", "log")
# With those, the options that say how to evaluate the costs.
_OF_THE_PROBLEM = (
    *_DEFINE_THE_PROBLEM,
    *(name for name, _, declaration in declared(Settings) if declaration.section == COSTS),
    "stall_limit",
)
# F* must be known better than any of the runs finds it.
_REFERENCE_BUDGETS = 5
# Of a run that is not drawn, little more than the end is scored.
_UNSEEN = Scoring(points=6)


def checked_optimum(optimum: object) -> float | None:
    if optimum is not None and not (isinstance(optimum, Real) and isfinite(optimum)):
        raise InputError(f"optimum must be a finite number, not {optimum!r}.")
    return None if optimum is None else float(optimum)


@dataclass
class _Cell:
    """One method on one network, at one value of the sweep."""

    method: str
    network: str
    value: Any
    options: dict[str, Any]
    # The decays among which to search, if the step size is to be searched for.
    decays: Sequence[float] = ()
    tried: dict[search.Step, Run] = field(default_factory=dict)

    def __post_init__(self) -> None:
        options = self.options
        for name in options.keys() & _NOT_FOR_ONE_RUN:
            raise InputError(f"{name} is not an option of a comparison's runs. Leave it out.")
        for name in options.keys() & _NOT_SCORED:
            raise InputError(
                f"compare scores by the cost of the shared x alone, so it takes no {name}. Use launch."
            )
        if isinstance(options.get("topology"), str):
            # Otherwise each seed would get another network.
            options["topology"] = with_seed(options["topology"], 0)
        kind, size = kind_of(options["method"]), options.get("step_size", "auto")
        if isinstance(size, str) and (size == SEARCH or (size == "auto" and needs_a_step_size(options))):
            options.pop("step_size", None)
            if kind.steps != "own":
                self.decays = [options["step_decay"]] if "step_decay" in options else search.DECAYS


def _seed_list(seeds: object) -> list[int]:
    listed = range(int(seeds)) if isinstance(seeds, Integral) else seeds
    if (
        isinstance(listed, Sequence)
        and listed
        and all(isinstance(s, Integral) and int(s) >= 0 for s in listed)
    ):
        return list(dict.fromkeys(map(int, listed)))
    raise InputError(f"seeds must be a count above 0, or a list of whole numbers from 0 up, not {seeds!r}.")


class Study:
    """methods and networks hold, by label, the options that they add to the common ones.

    subject_at gives the problem for a label of the sweep and a seed.
    """

    def __init__(
        self,
        subject_at: Callable[[Any, int], Subject],
        methods: Mapping[str, Options],
        networks: Mapping[str, Options],
        common: Options,
        seeds: object,
        sweep: Sweep = NO_SWEEP,
        metrics: Mapping[str, Metric] | None = None,
    ) -> None:
        self._seeds, self._sweep, self._networks = _seed_list(seeds), sweep, networks
        self._subject = cache(subject_at)
        self._scoring = Scoring(metrics=dict(metrics or {}))
        for name in self._scoring.metrics.keys() & COLUMNS:
            raise InputError(f"{name!r} is a column of curves.csv already. Give the metric another name.")
        for label, options in (*methods.items(), *networks.items()):
            for name in options.keys() & _DEFINE_THE_PROBLEM:
                raise InputError(
                    f"{name} would give {label} another problem. Give it for all runs, or for none."
                )
        budgeted = sweep.name in ("steps", "max_evals") or common.get("steps") is not None
        if not budgeted and common.get("max_evals") is None:
            common = {**common, "max_evals": DEFAULT_EVALUATIONS}
        self._common = common
        self._cells = [
            _Cell(
                method,
                network,
                value,
                sweep.applied({**common, **networks[network], **methods[method]}, value),
            )
            for network in networks
            for value in sweep.values
            for method in methods
        ]
        if not self._cells:
            raise InputError("there is nothing to compare. Give at least one method and one network.")
        sweep.require_an_effect(methods.values())
        self._checks = cache(self._checks_of)

    def _checks_of(self, value: Any, seed: int) -> tuple[Run, list[Run], Run]:
        """The run that scores the start, those that check the rest, and the one that looks for F*.

        Runs of no steps find a faulty cost, metric, network or option before it can fill rows.
        """
        subject, common = self._subject(value, seed), self._sweep.applied(self._common, value)
        problem = {name: common[name] for name in _OF_THE_PROBLEM if name in common} | {"mask": "none"}
        start = Run(subject, problem | IDLE, _UNSEEN._replace(for_optimum=True), required=True)
        on_networks = ({**self._common, **network, **IDLE} for network in self._networks.values())
        checks = [Run(subject, options, self._scoring, required=True) for options in on_networks]
        budgets = [
            cell.options.get("max_evals") or 2 * (cell.options.get("steps") or 0) for cell in self._cells
        ]
        budget = _REFERENCE_BUDGETS * max(*budgets, DEFAULT_EVALUATIONS)
        options = {**problem, "method": "coordinated", "max_evals": budget, "seed": 0}
        return start, checks, Run(subject, options, _UNSEEN._replace(for_optimum=True))

    def _do(self, runner: Runner, runs: Sequence[tuple[_Cell, Run]], purpose: str) -> None:
        """Starting ranks is slow, so a problem's checks and the search for its F* join its first launch."""
        before, after = [], []
        for value, seed in dict.fromkeys((cell.value, run.options["seed"]) for cell, run in runs):
            start, checks, reference = self._checks(value, seed)
            before += [start, *checks]
            after += [reference] * (start.subject.optimum is None and not start.subject.built_in)
        runner.do([*before, *(run for _, run in runs), *after], purpose)

    def _run_of(self, cell: _Cell, seed: int, scoring: Scoring, **step: float) -> Run:
        return Run(self._subject(cell.value, seed), {**cell.options, **step, "seed": seed}, scoring)

    def _search(self, runner: Runner) -> None:
        """All cells advance together, since each round is a launch."""
        while True:
            asked = []
            for cell in self._cells:
                tried = {step: runner[run] for step, run in cell.tried.items()}
                for step in (steps := search.still_to_try(tried, cell.decays)):
                    cell.tried[step] = self._run_of(cell, search.SEED, _UNSEEN, **step.options)
                    asked.append((cell, cell.tried[step]))
                if tried and not steps:
                    cell.options |= search.best(tried).options
            if not asked:
                return
            self._do(runner, asked, "searching for step sizes")

    def _optima(self, runner: Runner, runs: Sequence[tuple[_Cell, Run]]) -> dict[str, Optimum]:
        """For each run, by its key."""
        # The runs on one problem are those whose start is one run.
        problems: dict[str, tuple[Run, Run, list[Run]]] = {}
        for cell, run in runs:
            start, _, reference = self._checks(cell.value, run.options["seed"])
            problems.setdefault(start.key, (start, reference, []))[2].append(run)
        known = {
            key: runner[start].optimum if start.subject.optimum is None else start.subject.optimum
            for key, (start, _, _) in problems.items()
        }
        runner.do([problems[key][1] for key in problems if known[key] is None], "looking for F*")
        optima: dict[str, Optimum] = {}
        for key, (start, reference, own) in problems.items():
            trials = [runner[run] for run in (*own, *[reference] * (known[key] is None))]
            optima |= dict.fromkeys((run.key for run in own), Optimum.of(known[key], runner[start], trials))
        return optima

    def run(self, launcher: list[str], progress: str, out: Path | None, overwrite: bool) -> Comparison:
        if out:
            with house_style():
                pass  # Better to miss matplotlib now than after the runs.
        runner = Runner(launcher, progress, out)
        if overwrite:
            runner.forget()
        self._search(runner)
        shown = [
            (cell, self._run_of(cell, seed, self._scoring)) for cell in self._cells for seed in self._seeds
        ]
        self._do(runner, shown, "running the seeds")
        if all(runner[run].status in (Outcome.REFUSED, Outcome.FAILED) for _, run in shown):
            raise runner[shown[0][1]].as_error()
        optima = self._optima(
            runner, shown + [(one, run) for one in self._cells for run in one.tried.values()]
        )

        def scored(run: Run) -> Scored:
            return Scored(runner[run], optima[run.key])

        entries = [
            Entry(
                cell.method,
                cell.network,
                cell.options,
                {run.options["seed"]: scored(run) for owner, run in shown if owner is cell},
                {step: scored(run) for step, run in cell.tried.items()},
                cell.value,
            )
            for cell in self._cells
        ]
        plain = [f"{name}={one}" for name, one in self._common.items() if isinstance(one, str | int | float)]
        agents = {run.subject.agents for _, run in shown}
        setting = ", ".join([f"{min(agents)} agents"] * (len(agents) == 1) + plain)
        comparison = Comparison(
            entries, setting, self._sweep.name, list(self._scoring.metrics), runner.reused
        )
        if out:
            comparison.save(out)
        return comparison
