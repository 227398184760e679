"""How a run has ended, while the features that it uses add their findings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rgf_mpi.core.status import AT_REST, Status, Termination
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.summary import Answer
from rgf_mpi.methods.steps import Steps
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.problem import LocalProblem

_AVOIDED = "Some evaluations failed; if they do all over a region, its edge may be what holds x back."
_BLOCKED = "x is held at the edge of a region in which a cost fails, and may not be the minimiser."
_FAILS_AT_THE_ANSWER = (
    "A cost fails at the answer, so x is not feasible. If it fails at random, give retries."
)
_KEEP_AWAY = " Give bounds or a projection that keep x where the costs work."
_AT_REST_ON_FAULTY_LINKS = (
    "The agents are at rest, but lost, late or compressed messages can bring a method to rest at a wrong "
    "point, and nothing has checked this one."
)


@dataclass
class Ending:
    termination: Termination
    answer: Answer | None
    term: Evaluator
    steps: Steps
    # For the Result, and for result.json.
    fields: dict[str, Any] = field(default_factory=dict)
    stored: dict[str, Any] = field(default_factory=dict)

    def remark(self, text: str) -> None:
        if text:
            self.termination = self.termination.adding(text)

    def doubt(self, text: str) -> None:
        """A remark that rules out success."""
        if self.termination.status == Status.CONVERGED:
            self.termination = Termination(Status.STALLED, "Stalled.")
        self.remark(text)


# All agents call it together.
Addition = Callable[[Ending], None]


def explain(plan: Plan, problem: LocalProblem, sums: SecureSum, ending: Ending) -> None:
    """Add what the engine knows, and the method does not."""
    if ending.termination == AT_REST and not plan.kind.built_in and plan.has_imperfect_network:
        ending.doubt(_AT_REST_ON_FAULTY_LINKS)
    if ending.termination.noisy:
        ending.remark(problem.beside_noise)
    if plan.on_failure == "avoid":
        if sums.any(ending.steps.is_blocked):
            ending.doubt(_BLOCKED + _KEEP_AWAY * plan.takes_bounds)
        elif ending.termination.out_of_budget and sums.any(ending.term.failures > 0):
            ending.remark(_AVOIDED)
    if ending.answer and ending.answer.has_failed:
        ending.doubt(_FAILS_AT_THE_ANSWER + _KEEP_AWAY * plan.takes_bounds)
    if (handover := ending.steps.handover) and not (handover.nit or plan.privacy):
        ending.remark(str(handover))


def add_returned(team: Team, ending: Ending) -> None:
    """What an External solver gave back."""
    assert ending.steps.bridge is not None
    assert ending.answer is not None
    solver: Any = ending.steps.bridge.solver
    point = team.broadcast(solver and solver.answer)
    ending.fields["returned"] = solver.returned if solver else point
    if point is not None and not np.array_equal(point, ending.answer.x):
        ending.remark("The solver returned another point, which is in result.returned.")
