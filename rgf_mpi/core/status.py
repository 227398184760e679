"""The ways in which a run can end with an answer."""

import json
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from rgf_mpi.core.types import Array

# EX_TEMPFAIL: neither success nor failure, but "run me again".
INTERRUPTED_EXIT_CODE = 75


class Status(StrEnum):
    """The values are public, and are what is stored and sent."""

    CONVERGED = "converged"
    STALLED = "stalled"
    # Constraints that do not meet.
    INFEASIBLE = "infeasible"
    # It has done what was planned, and claims nothing about the minimum.
    FINISHED = "finished"
    # Only in what an AgentError carries.
    FAILED = "failed"
    MAX_STEPS = "max_steps"
    MAX_EVALS = "max_evals"
    CALLBACK = "callback"
    MAX_TIME = "max_time"
    SIGNAL = "signal"


class Termination(NamedTuple):
    # A Status, except that a user's method may end with a word of its own.
    status: str
    message: str
    # Whether noise in the cost is what limits the answer.
    noisy: bool = False

    @property
    def interrupted(self) -> bool:
        return self.status in (Status.MAX_TIME, Status.SIGNAL)

    @property
    def out_of_budget(self) -> bool:
        return self.status in (Status.MAX_STEPS, Status.MAX_EVALS)

    def adding(self, remark: str) -> "Termination":
        return self._replace(message=f"{self.message} {remark}")

    def encode(self) -> bytes:
        return json.dumps({"status": self.status, "message": self.message, "noisy": self.noisy}).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Termination":
        fields = json.loads(data)
        return cls(fields["status"], fields["message"], fields["noisy"])


class Handover(NamedTuple):
    """Where the solver at agent 0 took over from the leaderless iteration.

    Attributes:
        x: The mean of the agents' best points.
        nfev: This agent's evaluations until then.
        nit: The steps until then.
        reason: Why it was then.
    """

    x: "Array"
    nfev: int
    nit: int
    reason: str

    def __str__(self) -> str:
        when = f"at step {self.nit:,}" if self.nit else "at once"
        return f"The solver at agent 0 took over {when}, since {self.reason}."


AT_REST = Termination(
    Status.CONVERGED,
    "The agents are at rest: they agree, and have stopped moving, to within tol. With a given step_size, "
    "nothing checks how far that point is from the minimum.",
)
STEPS = Termination(
    Status.MAX_STEPS,
    "Used up the steps; convergence is not confirmed. To go further, raise steps or max_evals.",
)
EVALUATIONS = Termination(
    Status.MAX_EVALS,
    "Used up the budget of evaluations; convergence is not confirmed. To go further, raise max_evals.",
)
CALLBACK = Termination(Status.CALLBACK, "Stopped by a callback.")
TIME = Termination(
    Status.MAX_TIME, "Stopped at the time limit. With an output folder, resume continues the run."
)
SIGNAL = Termination(Status.SIGNAL, "Stopped by a signal. With an output folder, resume continues the run.")
