"""Builds an agent's term from its functions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.engine.plan import Plan
from rgf_mpi.mpi.team import Team
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.failures import Failures
from rgf_mpi.problems.problem import LocalProblem

if TYPE_CHECKING:
    from rgf_mpi.problems.constraints import Joint
    from rgf_mpi.records.folder import AgentFolder


def _log(plan: Plan, local_names: list[str], folder: "AgentFolder") -> Any:
    from rgf_mpi.records.evaluations import EvaluationLog

    def external(points: Array) -> Array:
        x, u = np.split(points, [len(plan.x0)], axis=1)
        return np.hstack([plan.parameters.external(x), u])

    names = [*map(plan.parameters.name, range(len(plan.x0))), *local_names]
    return EvaluationLog(folder.evaluations, names, external, plan.resume)


def build_evaluator(
    team: Team,
    problem: LocalProblem,
    plan: Plan,
    joint: "Joint | None" = None,
    folder: "AgentFolder | None" = None,
) -> Evaluator:
    def warn(account: str) -> None:
        team.warn(f"agent {team.rank} goes on after a failure, and only counts later ones: {account}")

    def show(z: Array) -> str:
        """Without u, since a message may reach the job's log."""
        return parameters.show(z[: len(plan.x0)])

    def advice() -> str:
        region = " If it is defined only in a region, give bounds." * plan.takes_bounds
        return region + " If x has diverged, lower step_size." * (not plan.is_automatic)

    parameters, pulse, vectorized = plan.parameters, team.waiter.pulse, problem.built_in or plan.vectorized
    function = parameters.adapted(problem.cost, problem.takes_arrays or problem.built_in)
    cost = joint.cost(function) if joint else (lambda x: function(x, *plan.args)) if plan.args else function
    if plan.privacy:
        from rgf_mpi.problems.private import PrivateEvaluator

        team.keep_errors_in(plan.error_folder)
        # A solver is told only the secure sum, from which the colluders can take only their own noise.
        shares = max(team.size - plan.privacy.colluders, 1) if plan.is_automatic else 1
        penalty = problem.penalty and parameters.adapted(problem.penalty, takes_arrays=True)
        evaluator: Evaluator = PrivateEvaluator(
            cost, vectorized, pulse, plan.privacy, shares=shares, penalty=penalty, workers=plan.workers
        )
    else:
        evaluator = Evaluator(
            cost,
            vectorized,
            pulse,
            Failures(
                plan.retries, plan.on_failure == "avoid", None if joint else plan.project, show, warn, advice
            ),
            returns=plan.returns,
            functions=joint.functions if joint else None,
            workers=plan.workers,
            record=_log(plan, joint.local.names if joint else [], folder)
            if folder and plan.keep_evaluations
            else None,
        )
    evaluator.shared, evaluator.start = len(plan.x0), plan.x0
    return evaluator
