"""What minimize returns, and what a callback is given."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rgf_mpi.core.status import Handover, Status
from rgf_mpi.core.term import Own
from rgf_mpi.core.types import Array
from rgf_mpi.records.estimates import as_text

if TYPE_CHECKING:
    from rgf_mpi.privacy.differential import Spent

RUNNING = "running"


class _NoFieldError(KeyError, AttributeError):
    pass


class Learned(NamedTuple):
    """What a warm start takes from a Result beyond its fields."""

    agent: int
    layout: tuple[Any, ...]
    # The solver's, on agent 0.
    public: dict[str, Array]
    own: Own


class Fields:
    """Lets a result be read as a dict, as SciPy's can."""

    def keys(self) -> list[str]:
        return [name for name in vars(self) if name[0] != "_"]

    def values(self) -> list[Any]:
        return [value for _, value in self.items()]

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in Fields.keys(self)]

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name, default)

    def __contains__(self, name: object) -> bool:
        return name in Fields.keys(self)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"a Result's keys are the names of its fields, not {name!r}")
        if name not in self and not hasattr(type(self), name):
            raise _NoFieldError(name)
        return getattr(self, name)


class Result(Fields):
    """One agent's own result. Its fields can also be read as those of a dict, as in ``result["x"]``.

    Attributes:
        x: The answer that all agents share. With a given step size or leaderless=True, this agent's own.
        params: The same as a dict, if x0 was one.
        fun: The sum of all costs at the answer. It is None if a cost fails there, and with a given step size
            unless the report phase has run.
        covariance: With covariance=True, that of the shared answer, in the order and the units of x.
        stderr: The roots of its diagonal: NaN for a parameter that is on a bound or not determined.
        intervals: A row (low, high) for each parameter: its 95% interval, within its bounds; or NaN.
        estimates: The table that printing the result shows, with 95% intervals, as "rows" and "notes".
        success: True only if the status is "converged".
        status: Why the run has ended, in one word. It is the same on all agents.
        message: The same in a sentence, with what to try next.
        local: This agent's own variables, in the form in which local gave them.
        local_stderr: With covariance, their standard errors, in the same form. They stay with this agent.
        multipliers: The prices of the coupling: by how much the minimum rises with each limit.
        maxcv: The largest violation of this agent's constraints and of the coupling.
        handover: For rgf without a step size, when the solver at agent 0 took over: the agents' mean x, nfev,
            nit and the reason. It is None if the solver never did, and for other methods.
        returned: What an External solver gave back. Agents other than 0 have only its point, as an array.
        nit: The number of steps.
        nfev: This agent's evaluations.
        failures: How many calls of this agent's cost have failed.
        y: This agent's surplus for rgf; otherwise the method's vector of that name, or zeros.
        bytes_sent: By this agent, in the steps.
        privacy: Under differential privacy, what has been spent: epsilon, delta, rounds and noise_multiplier.
    """

    _learned: Learned | None = None

    def __init__(
        self, x: Array, y: Array, nit: int, nfev: int, status: str = RUNNING, message: str = ""
    ) -> None:
        self.x = x
        self.y = y
        self.nit = nit
        self.nfev = nfev
        self.success = status == Status.CONVERGED
        self.status = str(status)
        self.message = message
        self.bytes_sent: int | None = None
        self.failures = 0
        self.params: dict[str, float] | None = None
        self.covariance: Array | None = None
        self.stderr: Array | None = None
        self.intervals: Array | None = None
        self.estimates: dict[str, Any] | None = None
        self.privacy: Spent | None = None
        self.local: Any = None
        self.local_stderr: Any = None
        self.multipliers: Array | None = None
        self.maxcv: float | None = None
        self.handover: Handover | None = None
        self.returned: Any = None
        if status != RUNNING:
            self.fun = None

    @cached_property
    def fun(self) -> float | None:
        # Only a callback gets here, where None would pass unnoticed.
        raise AttributeError(
            "fun, the global cost, is known only at the end: no agent sees it during the run. In a callback, "
            "use x, or evaluate your own cost there; with out, result.json has the global cost's curve."
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For a callback that takes its argument for x, and would otherwise collect arrays of objects."""
        return np.array(self.x, dtype=dtype, copy=copy)

    def __str__(self) -> str:
        return f"{as_text(self.estimates)}\n{self.message}" if self.estimates else repr(self)

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{name}={value!r}' for name, value in self.items())})"
