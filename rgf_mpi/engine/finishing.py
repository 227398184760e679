"""What follows the last step: the last checkpoint, the cost at the answer, the report and result.json."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from math import isfinite, isnan, nan
from typing import TYPE_CHECKING, Any

import numpy as np

import rgf_mpi
from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.declaring import Scope
from rgf_mpi.engine.ending import Addition, Ending
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.projections import require_within
from rgf_mpi.engine.summary import NOT_REPORTED, Answer, global_costs, message_of, summarise, without_rounding
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.records.result import Result

if TYPE_CHECKING:
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.records.folder import AgentFolder

# The report may evaluate a user's cost at most about this fraction as often as the run did.
_REPORT_SHARE = 0.05
_ERRORS = ("covariance", "stderr", "estimates")
_FAILED = Termination(Status.FAILED, "An agent failed. x is the best point that was evaluated before that.")


class Finish:
    """All agents go through this together."""

    def __init__(
        self,
        team: Team,
        problem: LocalProblem,
        plan: Plan,
        sums: SecureSum,
        agent: Agent,
        folder: "AgentFolder | None",
        network: dict[str, Any],
    ) -> None:
        """network is what result.json says of the graph and of ε."""
        self._team, self._problem, self._plan, self._sums = team, problem, plan, sums
        self._agent, self._evaluator, self._folder, self._network = agent, agent.evaluator, folder, network

    @property
    def _bridge(self) -> "Bridge | None":
        return self._agent.driver.steps.bridge

    def run(
        self, termination: Termination, additions: Iterable[Addition], recorded: bool, curve_points: int
    ) -> tuple[Result, dict[str, Any] | None]:
        team, plan, agent, evaluator = self._team, self._plan, self._agent, self._evaluator
        team.position = f"in the report, after step {agent.k}"
        # What comes after this checkpoint is done again by a resumed run, and so counts only once.
        if agent.checkpoint:
            agent.checkpoint(-1)
        driver = agent.driver
        driver.own.x, evaluator.local = driver.steps.best(driver.own.x), driver.steps.own.local
        # A run that was stopped before its first step has no answer to evaluate.
        room = 0 if termination.interrupted and not agent.k else plan.tries_for_fun
        if plan.max_evals is not None:
            room = max(min(room, plan.max_evals - evaluator.count), 0)
        trace, seconds = self._trace(evaluator.count + min(room, 1)), self._seconds()

        reported, summary, answer = recorded and plan.report, NOT_REPORTED, None
        if reported or plan.needs_the_answer:
            answer = self._answer(
                trace["x"][-1], min(room, plan.tries_at_the_answer), plan.tries_at_the_answer * reported
            )
        evaluator.policy.require_a_value()
        if answer and reported:
            summary = self._report(trace, answer, curve_points, termination.interrupted)
        ending = Ending(termination, answer, evaluator, driver.steps)
        for add_to in additions:
            add_to(ending)
        termination, summary = ending.termination, {**summary, **ending.stored}
        result = agent.result(termination, answer.x if answer and plan.shares_the_answer else None)
        vars(result).update(ending.fields, fun=answer and answer.cost)
        return result, self._tallied(result, termination, summary, seconds) if recorded else None

    def _tallied(
        self, result: Result, termination: Termination, summary: dict[str, Any], seconds: dict[str, float]
    ) -> dict[str, Any] | None:
        """On rank 0, the record with all agents' counts."""
        team, failures = self._team, int(self._sums.total(self._evaluator.failures))
        tallies = team.gather((result.nfev, result.bytes_sent, seconds))
        if self._folder:
            self._folder.prune(self._agent.k)
        if team.rank != 0:
            return None
        totals = {
            "message": message_of(termination, summary, self._plan),
            "evaluations": max(count for count, _, _ in tallies),
            "failures": failures,
            "bytes": [sent for _, sent, _ in tallies],
            "seconds": {name: [own[name] for _, _, own in tallies] for name in seconds},
        }
        return self._record(result, {**totals, **summary})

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
            self._folder.save_trace({**trace, "x": self._plan.parameters.external(trace["x"])})
        return trace

    def _seconds(self) -> dict[str, float]:
        spent = self._evaluator.seconds, self._team.waiter.seconds, self._agent.seconds_iterating
        if self._evaluator.hides_its_time:
            spent = 0.0, 0.0, spent[-1]
        return {name: round(one, 6) for name, one in zip(("cost", "waiting", "total"), spent, strict=True)}

    def _record(self, result: Result, known: dict[str, Any]) -> dict[str, Any]:
        plan, handover = self._plan, result.handover
        record = {
            "status": result.status,
            "success": result.success,
            "message": result.message,
            "agents": self._team.size,
            "steps": result.nit,
            "evaluations": result.nfev,
            **dict.fromkeys(("failures", "bytes", "seconds", "optimum", *_ERRORS)),
            "privacy": result.privacy and result.privacy._asdict(),
            "names": list(plan.parameters.names) or None,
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
            "settings": {**plan.digests(Scope.JOB), "out": plan.out, **self._problem.description},
            "versions": _versions(self._team),
        }
        if self._folder:
            # The errors of an answer that has not moved still hold.
            earlier = self._folder.stored_result() if plan.resume else {}
            if record["stderr"] is None and earlier.get("steps") == result.nit:
                record.update({name: earlier.get(name) for name in _ERRORS})
            self._folder.save_result(record)
        return record

    def _answer(self, own_x: Array, counted: int, uncounted: int) -> Answer:
        """Without a solver, it is the agents' mean."""
        if self._bridge is None:
            x = mean_of(self._sums, self._team.size, own_x, self._plan)
            # Rounding must not set the agents' answers apart.
            return self._evaluated(
                self._team.broadcast(x) if self._plan.has_solver else x, counted, uncounted
            )
        x, known = self._team.broadcast(self._bridge.answer())
        require_within(self._plan.project, x)
        answer = self._evaluated(x, counted, uncounted * isnan(known))
        return Answer(x, known, answer.outputs) if answer.cost is None and not isnan(known) else answer

    def _evaluated(self, x: Array, counted: int, uncounted: int) -> Answer:
        """An agent has so many tries that count in nfev; without any, the report's may stand in."""
        outputs = np.full(self._evaluator.functions, nan)
        for _ in range(tries := counted or uncounted):
            (outputs,) = self._evaluator.uncounted(x[None])
            self._evaluator.count += bool(counted)
            if isfinite(outputs[0]):
                break
        if isfinite(total := float(self._sums.total(outputs[0]))):
            return Answer(x, total, outputs)
        return Answer(x, None, outputs, self._sums.any(tries > 0 and not isfinite(outputs[0])))

    def _report(
        self, trace: dict[str, Any], answer: Answer, least_points: int, hurried: bool
    ) -> dict[str, Any]:
        team, plan, problem, evaluator = self._team, self._plan, self._problem, self._evaluator
        points = len(trace["step"])
        if not problem.built_in:
            # A job that is about to be killed has time for the last point only.
            points = 1 if hurried else max(int(trace["evaluations"][-1] * _REPORT_SHARE / 2), least_points)
        # Agents may have different kinds of cost, and have made unequally many evaluations.
        points, all_are_smooth = team.least(points), team.least(problem.derivatives is not None)
        summary = summarise(self._sums, team.size, plan, evaluator, trace, points, answer)
        if (handover := self._agent.driver.steps.handover) and not hurried:
            (summary["handover"],) = global_costs(self._sums, evaluator, handover.x[None], {})
        if counts := team.gather(summary["curves"]["evaluations"]):
            summary["curves"]["evaluations"] = np.max(counts, axis=0).tolist()
        if problem.derivatives and all_are_smooth and not (hurried or plan.parameters.has_logs):
            from rgf_mpi.engine.reference import reference_optimum

            summary["optimum"] = reference_optimum(
                team, self._sums, evaluator, problem.derivatives, answer.x, plan.project
            )
        return summary


def mean_of(sums: SecureSum, agents: int, x: Array, plan: Plan) -> Array:
    """The feasible mean of all agents' x."""
    mean = without_rounding(sums.total(x) / agents, x)
    return mean if plan.project is None else plan.project(mean)


def _versions(team: Team) -> dict[str, str]:
    used = [name for name in ("numpy", "mpi4py", "networkx", "scipy") if name in sys.modules]
    return {
        "rgf_mpi": rgf_mpi.__version__,
        "python": sys.version.split()[0],
        "mpi": team.library,
        **{name: sys.modules[name].__version__ for name in used},
    }
