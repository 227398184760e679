"""What follows the last step: the last checkpoint, the cost at the answer, the report and result.json."""

import sys
from contextlib import suppress
from math import isfinite, isnan, nan
from typing import TYPE_CHECKING, Any

import numpy as np

import rgf_mpi
from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.status import AT_REST, Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.choose import public_problem
from rgf_mpi.engine.projections import require_within
from rgf_mpi.engine.settings import Settings
from rgf_mpi.engine.summary import NOT_REPORTED, Answer, message_of, summarise
from rgf_mpi.methods.avoiding import AvoidingSteps
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.records.result import Result

if TYPE_CHECKING:
    from rgf_mpi.engine.covariance import Uncertainty
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.records.folder import AgentFolder

# The report may evaluate a user's cost at most about this fraction as often as the run did.
_REPORT_SHARE = 0.05
_AVOIDED = "Some evaluations failed; if they do all over a region, its edge may be what holds x back."
_BLOCKED = (
    "x is held at the edge of a region in which a cost fails, and may not be the minimiser. Give bounds or a "
    "projection that keep x where the costs work."
)
_FAILS_AT_THE_ANSWER = (
    "A cost fails at the answer, so x is not feasible. Give bounds or a projection that keep x where the "
    "costs work; if they fail at random, give retries."
)
_AT_REST_ON_FAULTY_LINKS = (
    "The agents are at rest, but lost, late or compressed messages can bring a method to rest at a wrong "
    "point, and nothing has checked this one."
)
_FAILED = Termination(Status.FAILED, "An agent failed. x is the best point that was evaluated before that.")


def _doubted(termination: Termination, doubt: str) -> Termination:
    if termination.status == Status.CONVERGED:
        return Termination(Status.STALLED, f"Stalled. {doubt}")
    return termination.adding(doubt)


class Finish:
    """All agents go through this together."""

    def __init__(
        self,
        team: Team,
        problem: LocalProblem,
        settings: Settings,
        sums: SecureSum,
        agent: Agent,
        folder: "AgentFolder | None",
        network: dict[str, Any],
    ) -> None:
        """network is what result.json says of the graph and of ε."""
        self._team, self._problem, self._settings, self._sums = team, problem, settings, sums
        self._agent, self._evaluator, self._folder, self._network = agent, agent.evaluator, folder, network

    @property
    def _bridge(self) -> "Bridge | None":
        return self._agent.driver.steps.bridge

    def run(
        self, termination: Termination, recorded: bool, curve_points: int
    ) -> tuple[Result, dict[str, Any] | None]:
        team, settings, agent, evaluator = self._team, self._settings, self._agent, self._evaluator
        team.position = f"in the report, after step {agent.k}"
        # What comes after this checkpoint is done again by a resumed run, and so counts only once.
        if agent.checkpoint:
            agent.checkpoint(-1)
        termination = self._explained(termination)
        # A run that was stopped before its first step has no answer to evaluate.
        room = 0 if termination.interrupted and not agent.k else settings.tries_for_fun
        if settings.max_evals is not None:
            room = max(min(room, settings.max_evals - evaluator.count), 0)
        trace, seconds = self._trace(evaluator.count + min(room, 1)), self._seconds()

        reported, summary, answer = recorded and settings.report, NOT_REPORTED, None
        fields: dict[str, Any] = {}
        if own_part := settings.constrained:
            mean = public_problem(settings, mean_of(self._sums, team.size, trace["x"][-1], settings))
            answer, termination, fields = own_part.finish(
                self._sums, termination, mean, agent.driver.own, bool(self._bridge)
            )
        elif reported or settings.is_automatic or settings.covariance:
            answer, failed = self._answer(trace["x"][-1], room, settings.tries_at_the_answer * reported)
            termination = _doubted(termination, _FAILS_AT_THE_ANSWER) if failed else termination
        evaluator.policy.require_a_value()
        if answer and reported:
            summary = self._report(trace, answer, curve_points, termination.interrupted)
        if fit := (self._uncertainty(answer, termination) if answer and settings.covariance else None):
            termination = termination.adding(fit.remark) if fit.remark else termination
            summary = {**summary, **fit.stored()}
        if (handover := agent.driver.steps.handover) and not (handover.nit or settings.privacy):
            termination = termination.adding(str(handover))
        is_shared = settings.has_solver or (fields and not settings.leaderless)
        result = agent.result(termination, answer.x if answer and is_shared else None)
        vars(result).update(fields)
        if fit:
            result.covariance, result.stderr, result.estimates = fit.covariance, fit.stderr, fit.estimates
        result.fun = answer and answer.cost
        if not recorded:
            return result, None

        failures = int(self._sums.total(evaluator.failures))
        tallies = team.gather((result.nfev, result.bytes_sent, seconds))
        if self._folder:
            self._folder.prune(agent.k)
        if team.rank != 0:
            return result, None
        totals = {
            "message": message_of(termination, summary, settings),
            "evaluations": max(count for count, _, _ in tallies),
            "failures": failures,
            "bytes": [sent for _, sent, _ in tallies],
            "seconds": {name: [own[name] for _, _, own in tallies] for name in seconds},
        }
        return result, self._record(result, {**totals, **summary})

    def _uncertainty(self, answer: Answer, termination: Termination) -> "Uncertainty":
        from rgf_mpi.engine.covariance import estimate_uncertainty

        own_part = self._settings.constrained
        evaluator, local = own_part.for_covariance() if own_part else (self._evaluator, None)
        parts = self._team, self._sums, self._settings, evaluator, answer.x
        return estimate_uncertainty(
            *parts, interrupted=termination.interrupted, squares=self._problem.squares, local=local
        )

    def salvage(self, error: AgentError) -> None:
        """Give the error, and the folder, the best shared point. The agents can no longer talk."""
        x, value = self._agent.driver.steps.agreed, nan
        if self._bridge and self._bridge.has_a_point:
            x, value = self._bridge.answer()
        if x is None:
            return
        result = error.result = self._agent.result(_FAILED, x)
        result.fun = None if isnan(value) else value
        # A full disk may be the very error.
        with suppress(AgentError):
            self._trace(result.nfev)
            if self._team.rank == 0:
                self._record(result, {"x": result.x.tolist(), "objective": result.fun})

    def _trace(self, evaluations: int) -> dict[str, Any]:
        agent = self._agent
        trace = agent.trace.ending_with(agent.k, evaluations, agent.bytes_sent, *agent.driver.vectors())
        if self._folder:
            self._folder.save_trace({**trace, "x": self._settings.parameters.external(trace["x"])})
        return trace

    def _seconds(self) -> dict[str, float]:
        spent = self._evaluator.seconds, self._team.waiter.seconds, self._agent.seconds_iterating
        if self._settings.privacy:
            # The time that a cost takes tells its number of records.
            spent = 0.0, 0.0, spent[-1]
        return {name: round(one, 6) for name, one in zip(("cost", "waiting", "total"), spent, strict=True)}

    def _record(self, result: Result, known: dict[str, Any]) -> dict[str, Any]:
        settings, handover = self._settings, result.handover
        record = {
            "status": result.status,
            "success": result.success,
            "message": result.message,
            "agents": self._team.size,
            "steps": result.nit,
            "evaluations": result.nfev,
            **dict.fromkeys(("failures", "bytes", "seconds", "optimum", "covariance", "stderr", "estimates")),
            "privacy": result.privacy and result.privacy._asdict(),
            "names": list(settings.parameters.names) or None,
            "multipliers": None if result.multipliers is None else result.multipliers.tolist(),
            **NOT_REPORTED,
            **known,
            "handover": handover
            and {
                "steps": handover.nit,
                "evaluations": handover.nfev,
                "objective": known.get("handover"),
                "reason": handover.reason,
            },
            **self._network,
            "settings": {**settings.common(), "out": settings.out, **self._problem.description},
            "versions": _versions(self._team),
        }
        if self._folder:
            self._folder.save_result(record)
        return record

    def _explained(self, termination: Termination) -> Termination:
        """Add what the engine knows, and the method does not."""
        settings, driver = self._settings, self._agent.driver
        driver.own.x = driver.steps.best(driver.own.x)
        if termination == AT_REST and not settings.kind.built_in and settings.has_imperfect_network:
            termination = _doubted(termination, _AT_REST_ON_FAULTY_LINKS)
        if termination.noisy and self._problem.beside_noise:
            termination = termination.adding(self._problem.beside_noise)
        if isinstance(driver.steps, AvoidingSteps) and self._sums.any(driver.steps.blocked):
            return _doubted(termination, _BLOCKED)
        avoids = settings.on_failure == "avoid"
        if avoids and termination.out_of_budget and self._sums.any(self._evaluator.failures > 0):
            return termination.adding(_AVOIDED)
        return termination

    def _answer(self, own_x: Array, counted: int, uncounted: int) -> tuple[Answer, bool]:
        """Return the answer, and whether a cost fails there. Without a solver, it is the agents' mean."""
        if self._bridge is None:
            return self._evaluated(
                mean_of(self._sums, self._team.size, own_x, self._settings), counted, uncounted
            )
        x, known = self._team.broadcast(self._bridge.answer())
        require_within(self._settings.project, x)
        answer, failed = self._evaluated(x, counted, uncounted * isnan(known))
        return (Answer(x, known), False) if answer.cost is None and not isnan(known) else (answer, failed)

    def _evaluated(self, x: Array, counted: int, uncounted: int) -> tuple[Answer, bool]:
        """An agent has so many tries that count in nfev; without any, the report's may stand in."""
        value = nan
        for _ in range(tries := counted or uncounted):
            value = self._evaluator.unmasked(np.array([x]))[0]
            self._evaluator.count += bool(counted)
            if isfinite(value):
                break
        if isfinite(total := float(self._sums.total(value))):
            return Answer(x, total), False
        return Answer(x, None), self._sums.any(tries > 0 and not isfinite(value))

    def _evaluated_for_the_report(self, x: Array, hurried: bool) -> float | None:
        total = nan if hurried else float(self._sums.total(self._evaluator.leaving_gaps(x[None])[0]))
        return None if isnan(total) else total

    def _report(
        self, trace: dict[str, Any], answer: Answer, least_points: int, hurried: bool
    ) -> dict[str, Any]:
        team, settings, problem, evaluator = self._team, self._settings, self._problem, self._evaluator
        points = len(trace["step"])
        if not problem.built_in:
            # A job that is about to be killed has time for the last point only.
            points = 1 if hurried else max(int(trace["evaluations"][-1] * _REPORT_SHARE / 2), least_points)
        # Agents may have different kinds of cost, and have made unequally many evaluations.
        points, all_are_smooth = team.least(points), team.least(problem.derivatives is not None)
        summary = summarise(self._sums, team.size, settings, evaluator, trace, points, answer)
        if handover := self._agent.driver.steps.handover:
            summary["handover"] = self._evaluated_for_the_report(handover.x, hurried)
        if counts := team.gather(summary["curves"]["evaluations"]):
            summary["curves"]["evaluations"] = np.max(counts, axis=0).tolist()
        if problem.derivatives and all_are_smooth and not (hurried or settings.parameters.has_logs):
            from rgf_mpi.problems.reference import reference_optimum

            summary["optimum"] = reference_optimum(
                team, self._sums, evaluator, problem.derivatives, answer.x, settings.project
            )
        return summary


def mean_of(sums: SecureSum, agents: int, x: Array, settings: Settings) -> Array:
    """The feasible mean of all agents' x."""
    mean = sums.total(x) / agents
    # Where the agents agree, rounding must not move the mean off the point that they have.
    mean = np.where(np.abs(mean - x) <= 2 * np.spacing(np.abs(x)), x, mean)
    return mean if settings.project is None else settings.project(mean)


def _versions(team: Team) -> dict[str, str]:
    used = [name for name in ("numpy", "mpi4py", "networkx", "scipy") if name in sys.modules]
    return {
        "rgf_mpi": rgf_mpi.__version__,
        "python": sys.version.split()[0],
        "mpi": team.library,
        **{name: sys.modules[name].__version__ for name in used},
    }
