"""The paper's experiments as runs of a study, and the numbers that are stored, drawn and printed."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rgf_mpi
from rgf_mpi.core.errors import RgfError
from rgf_mpi.core.types import Array
from rgf_mpi.engine.plan import make_plan
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.studies.compare.runs import Run, Runner, Subject
from rgf_mpi.studies.compare.trial import IDLE, Options, Outcome, Scoring, Setup
from rgf_mpi.studies.launch.rank import Context
from rgf_mpi.studies.paper.experiments import EXPERIMENTS, Effort, Setting, local_cost

ERRORS = ("consensus_error", "optimality_error", "worst_agent_error")
_POINTS = 120


class Seed(NamedTuple):
    """The runs of one setting with one seed."""

    run: Run
    # Of no steps, for the reference solve's F*.
    reference: Run


def _set_up(
    setting: Setting, seed: int, context: Context, _: ExitStack, options: Options, note: Callable[..., None]
) -> Setup:
    cost = local_cost(setting, seed, context.team.rank)
    settings = make_plan({**options, "x0": np.zeros(setting.dim)})
    return Setup(LocalProblem(cost, built_in=True, derivatives=cost.derivatives), settings)


def _kept_steps(steps: int) -> list[int]:
    return sorted({round(k) for k in np.geomspace(1, steps, _POINTS).tolist()})


def _seed(setting: Setting, seed: int, steps: int) -> Seed:
    identity = repr((setting.problem, setting.dim, seed))
    subject = Subject(setting.agents, partial(_set_up, setting, seed), identity)
    options = {**setting.options, "steps": steps, "seed": seed}
    return Seed(
        Run(subject, options, Scoring(steps=_kept_steps(steps), at_theta=True)),
        Run(subject, IDLE, Scoring(for_optimum=True), required=True),
    )


def runs_of(name: str, effort: Effort) -> dict[str, list[Seed]]:
    """By the settings' labels."""
    return {
        label: [_seed(setting, seed, effort.steps) for seed in range(effort.seeds)]
        for label, setting in EXPERIMENTS[name].settings.items()
    }


def _errors(seed: Seed, runner: Runner) -> dict[str, Any]:
    trial, optimum, number = runner[seed.run], runner[seed.reference].optimum, seed.run.options["seed"]
    # Divergence is a result; any other failure is not.
    if not trial.answered and trial.status != Outcome.DIVERGED:
        raise trial.as_error()
    if optimum is None:
        raise RgfError(f"the reference solve did not find the optimum for seed {number}. Use fewer --seeds.")
    return {
        "seed": number,
        "optimum": optimum,
        "diverged_at": None if trial.answered else trial.steps + 1,
        "consensus_error": trial.column("consensus_error").tolist(),
        "optimality_error": (trial.column("cost") - optimum).tolist(),
        "worst_agent_error": (trial.column("worst_cost") - optimum).tolist(),
    }


def by_seed(series: Mapping[str, Any], error: str) -> Array:
    """A row for each seed. After diverging it counts as infinite, or the survivors would flatter a median."""
    table = np.full((len(series["seeds"]), len(series["step"])), np.inf)
    for row, seed in zip(table, series["seeds"], strict=True):
        row[: len(seed[error])] = seed[error]
    return table


def late_error(series: Mapping[str, Any], error: str) -> float | None:
    """The median over seeds of the mean over the run's second half: the last step alone is mostly noise."""
    step = np.array(series["step"])
    median = float(np.median(by_seed(series, error)[:, 2 * step >= step[-1]].mean(axis=1)))
    return median if np.isfinite(median) else None


def measure(name: str, effort: Effort, runs: Mapping[str, list[Seed]], runner: Runner) -> dict[str, Any]:
    """The content of an experiment's JSON file, once its runs are done."""
    all_series = []
    for label, setting in EXPERIMENTS[name].settings.items():
        seeds = [_errors(seed, runner) for seed in runs[label]]
        curves = {"step": _kept_steps(effort.steps), "seeds": seeds}
        summary = {
            "diverged": sum(seed["diverged_at"] is not None for seed in seeds),
            "late": {error: late_error(curves, error) for error in ERRORS},
        }
        all_series.append({"label": label, "settings": setting._asdict(), **summary, **curves})
    library = runner[runs[label][0].reference].library
    versions = {"rgf_mpi": rgf_mpi.__version__, "numpy": np.__version__, "mpi": library}
    return {"experiment": name, **effort._asdict(), "versions": versions, "series": all_series}
