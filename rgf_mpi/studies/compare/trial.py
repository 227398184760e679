"""One run on the ranks, and its scores. Only a study may bring all agents' x together for that."""

import dataclasses
import random
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from enum import StrEnum
from math import isfinite
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError, DivergenceError, InputError, RgfError, user_failure
from rgf_mpi.core.status import Status
from rgf_mpi.core.types import Array
from rgf_mpi.engine.plan import Plan
from rgf_mpi.mpi.team import Team
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.records.trace import Trace
from rgf_mpi.studies.launch.rank import Context

if TYPE_CHECKING:
    from rgf_mpi.engine.agent import Agent

Options = Mapping[str, Any]
Metric = Callable[[Array], float]
COUNTS = ("evaluations", "step", "bytes")
# The options of a run that only scores the start.
IDLE = {"method": "rgf", "steps": 0, "step_size": 0, "seed": 0}
# The last cost alone is mostly the oracle's noise, so all recorded steps from this part of a run on count.
LATE = 0.75
# A point costs each agent an evaluation for each agent. Many agents get fewer points, but enough for a curve.
_MOST_EVALUATIONS, _FEWEST_POINTS = 500, 12
# Enough to know the size of the noise to a fifth.
_REPEATS = 16
# Sets the global generators' streams apart from those of the engine.
_GLOBAL_STREAM = 2**31 + 1


class Outcome(StrEnum):
    """The ends of a run that a study adds to the engine's statuses."""

    # With given steps, nothing has checked that the point of rest is the minimiser.
    AT_REST = "at_rest"
    DIVERGED = "diverged"
    FAILED = "failed"
    REFUSED = "refused"


class Setup(NamedTuple):
    problem: LocalProblem
    settings: Plan
    # The clean cost to score with, if the problem's is noisy.
    truth: LocalProblem | None = None


# Called on each rank, with a run's options and a function that takes warnings.
SetUp = Callable[[Context, ExitStack, Options, Callable[[str], None]], Setup]


class Scoring(NamedTuple):
    """What is measured of a run."""

    # About how many of the recorded steps are scored.
    points: int = 70
    # Or exactly these.
    steps: Sequence[int] = ()
    metrics: Mapping[str, Metric] = {}
    # Whether the cost is taken at the paper's θ̄, in place of the mean of the agents' x.
    at_theta: bool = False
    # Whether the run is there to find F*: it minimises the truth, and asks for the reference solve.
    for_optimum: bool = False


class Trial(NamedTuple):
    """How one run went. It is stored as JSON under these names."""

    # A Status, an Outcome, or the word with which a user's method has finished.
    status: str
    message: str
    # By name: the counts, cost, worst_cost, consensus_error and the metrics. None where it is not finite.
    curves: Mapping[str, Sequence[float | None]] = {}
    # The mean and the standard deviation of repeated evaluations of F at the answer.
    mean_cost: float | None = None
    noise: float = 0.0
    # From the reference solve.
    optimum: float | None = None
    # The steps that all agents have done.
    steps: int = 0
    library: str = ""
    warnings: Sequence[str] = ()

    @property
    def answered(self) -> bool:
        return self.status not in (Outcome.DIVERGED, Outcome.FAILED, Outcome.REFUSED)

    def column(self, name: str) -> Array:
        return np.array(self.curves.get(name, ()), dtype=np.float64)

    def as_error(self) -> RgfError:
        return (InputError if self.status == Outcome.REFUSED else AgentError)(self.message)

    @classmethod
    def of_error(cls, error: RgfError) -> "Trial":
        if isinstance(error, DivergenceError):
            return cls(Outcome.DIVERGED, str(error))
        return cls(Outcome.REFUSED if isinstance(error, InputError) else Outcome.FAILED, str(error))


class _TraceAt(Trace):
    def __init__(self, dim: int, steps: Sequence[int]) -> None:
        super().__init__(dim)
        self._steps = iter(steps)
        self.next_step = next(self._steps)

    def record(self, evaluations: int, bytes_sent: float, x: Array, y: Array) -> None:
        super().record(evaluations, bytes_sent, x, y)
        self.next_step = next(self._steps, sys.maxsize)


def _seed_the_global_generators(seed: int, rank: int) -> None:
    words = np.random.SeedSequence([seed, rank, _GLOBAL_STREAM]).generate_state(4)
    np.random.seed(words)
    random.seed(words.tobytes())


def run_trial(set_up: SetUp, options: Options, scoring: Scoring, context: Context) -> Trial | None:
    """All ranks call this together, and one of them returns the trial."""
    from rgf_mpi.engine.session import solve

    notes: list[str] = []
    started: list[Agent] = []

    def trace(agent: "Agent") -> None:
        dim = len(settings.x0)
        agent.trace = _TraceAt(dim, scoring.steps) if scoring.steps else Trace(dim)
        started.append(agent)

    # The search tries steps that are far too long, and their overflows are no news.
    with ExitStack() as stack, np.errstate(all="ignore"):
        # Data that are drawn while the costs are made must be the same in all runs.
        _seed_the_global_generators(0, context.team.rank)
        problem, settings, truth = set_up(
            context, stack, options, lambda text: notes.append(f"warning: {text}")
        )
        _seed_the_global_generators(options["seed"], context.team.rank)
        context.vary_noise(options["seed"])
        context.team.waiter.set_limit(settings.stall_limit)
        judged = truth or problem
        try:
            # A failure ends a team, and the steps before a divergence are still to be scored.
            with Team(None, settings.stall_limit) as team:
                solved = judged if scoring.for_optimum else problem
                result, record = solve(
                    team, solved, settings, notes.append, wants_record=scoring.for_optimum, on_start=trace
                )
        except RgfError as error:
            if not (isinstance(error, DivergenceError) and started and scoring.steps):
                return Trial.of_error(error) if error.shown_by_this_rank else None
            trial, answer, evaluations = Trial.of_error(error), None, 0
        else:
            at_rest = result.status == Status.CONVERGED and not settings.is_automatic
            status = Outcome.AT_REST if at_rest else result.status
            trial = Trial(status, result.message, optimum=record["optimum"] if record else None)
            answer, evaluations = settings.parameters.internal(result.x), result.nfev
        (agent,) = started
        trial = trial._replace(steps=context.team.least(agent.k))
        # A state that has diverged belongs to the step that did not end.
        last = agent.k if trial.answered else agent.k + 1
        own = agent.trace.ending_with(last, evaluations, agent.bytes_sent, *agent.driver.vectors())
        scored = _scored(trial, context.team, judged, settings, scoring, own, answer)
    warnings = [note.removeprefix("warning: ") for note in notes if note.startswith("warning: ")]
    return scored and scored._replace(library=context.team.library, warnings=warnings)


def _chosen(steps: Array, wanted: int, agents: int) -> list[int]:
    """Indices of the recorded steps, which are spaced geometrically already."""
    count = min(wanted, max(_MOST_EVALUATIONS // (agents + 1), _FEWEST_POINTS))
    spaced = np.linspace(0, len(steps) - 1, count).round().astype(int).tolist()
    return sorted({*spaced, *np.flatnonzero(steps >= LATE * steps[-1]).tolist()})


def _scored(
    trial: Trial,
    team: Team,
    problem: LocalProblem,
    settings: Plan,
    scoring: Scoring,
    own: dict[str, Any],
    answer: Array | None,
) -> Trial | None:
    """From this agent's trace, which ends with its last state."""
    if scoring.steps:
        rows = list(range(np.searchsorted(scoring.steps, trial.steps, "right")))
    else:
        rows = _chosen(own["step"], scoring.points, team.size)
    traces = team.gather({**{name: column[rows] for name, column in own.items()}, "answer": answer})
    history = _History(traces, settings, scoring) if traces else None
    costs = _global_costs(team, problem, settings, team.broadcast(history.points() if history else None))
    return history.scored(trial, costs) if history else None


class _History:
    """All agents' traces, on rank 0. x is indexed by step, agent and variable."""

    def __init__(self, traces: list[dict[str, Any]], settings: Plan, scoring: Scoring) -> None:
        self._traces, self._settings, self._scoring = traces, settings, scoring
        self._x, y = (np.stack([trace[name] for trace in traces], axis=1) for name in "xy")
        self._theta = (self._x + y if settings.kind.surplus else self._x).mean(axis=1)

    def _means(self) -> Array:
        """At each step. Automatic steps end on an answer that may be better than the last mean."""
        x = np.concatenate([self._x[:-1], [[trace["answer"] for trace in self._traces]]])
        # Where the agents agree, rounding must not move the mean off the point that they have tried.
        return _feasible(x[:, 0] + (x - x[:, :1]).mean(axis=1), self._settings)

    def points(self) -> Array:
        """Those at which F is needed: each step's centre, each agent's x, and the last centre again."""
        centres = self._theta if self._scoring.at_theta else self._means()
        # Neighbouring floats also show a noise that is a fixed function of x, as a simulator's often is.
        repeats = centres[-1:] + np.spacing(centres[-1:]) * np.arange(_REPEATS)[:, None]
        return np.vstack([centres, *self._x, _feasible(repeats, self._settings)])

    def scored(self, trial: Trial, costs: Array) -> Trial:
        x, traces = self._x, self._traces
        at_centres, at_agents, repeated = np.split(costs, [len(x), len(x) * (1 + len(traces))])
        if trial.answered and not isfinite(at_centres[-1]):
            return Trial(Outcome.FAILED, f"{trial.message} A cost fails at the mean of the agents' last x.")
        curves = {
            "evaluations": np.max([trace["evaluations"] for trace in traces], axis=0),
            "step": traces[0]["step"],
            "bytes": np.mean([trace["bytes"] for trace in traces], axis=0),
            "cost": at_centres,
            "worst_cost": at_agents.reshape(x.shape[:2]).max(axis=1),
            "consensus_error": np.linalg.norm(x - self._theta[:, None], axis=2).sum(axis=1),
        }
        for name, metric in self._scoring.metrics.items():
            curves[name] = _measured(name, metric, self._settings.parameters.external(x))
        kept = np.isfinite(at_centres)
        trial = trial._replace(curves={name: _for_json(column[kept]) for name, column in curves.items()})
        if not trial.answered:
            return trial
        # Differences, since the deviation of equal numbers need not round to 0.
        deviations = np.append(0.0, repeated[np.isfinite(repeated)] - at_centres[-1])
        return trial._replace(
            mean_cost=float(at_centres[-1] + deviations.mean()), noise=float(deviations.std())
        )


def _for_json(column: Array) -> list[float | None]:
    return [value if isfinite(value) else None for value in column.tolist()]


def _feasible(points: Array, settings: Plan) -> Array:
    """Rounding can put a mean outside the set, where a cost need not be defined."""
    project = settings.project
    return points if project is None else np.array([project(one) for one in points]).reshape(points.shape)


def _global_costs(team: Team, problem: LocalProblem, settings: Plan, points: Array) -> Array:
    """F at each point, or NaN where a cost fails. No evaluation counts in the run's budget."""
    from rgf_mpi.engine.evaluating import build_evaluator
    from rgf_mpi.privacy.secure_sum import SecureSum

    # A study measures what differential privacy costs, so its scores are exact.
    exact = dataclasses.replace(settings, privacy=None)
    with closing(build_evaluator(team, problem, exact)) as evaluator:
        own = evaluator.uncounted(points, gaps=True)[:, 0] if len(points) else np.empty(0)
    return SecureSum(team).total(own)


def _measured(name: str, metric: Metric, x: Array) -> Array:
    try:
        values = [np.asarray(metric(rows.copy())) for rows in x]
    except (Exception, SystemExit) as error:
        raise user_failure(f"the metric {name!r}", error) from error
    for value in values:
        if value.size != 1 or value.dtype.kind not in "fiub":
            raise InputError(f"the metric {name!r} must return one real number, not {value!r}.")
    return np.array([value.item() for value in values], dtype=np.float64)
