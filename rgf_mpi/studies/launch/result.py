"""What launch returns."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.records.estimates import as_text
from rgf_mpi.records.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AGENTS_SHOWN = 8
# How the agents' own values make the job's. Any other field of a Result is the same on all agents.
_COMBINED: dict[str, Callable[[list[Any]], Any]] = {
    "nfev": max,
    "maxcv": lambda values: max(value or 0.0 for value in values),
    "failures": sum,
    "bytes_sent": lambda values: None if None in values else sum(values),
    "y": list,
    "local": list,
    "local_stderr": list,
}


def _brief(x: Array) -> str:
    return np.array2string(x, threshold=8, max_line_width=200, formatter={"float": "{:.6g}".format})


class JobResult(Result):
    """The agents' common answer. It has all the fields of a Result, of which these differ.

    Attributes:
        x: The answer that the agents share; with a given step size or leaderless, the mean of their x.
        nfev: The evaluations of the busiest agent.
        maxcv: The largest violation of any agent's constraints.
        failures: How many evaluations failed, on all agents together.
        bytes_sent: By all agents together.
        local: A list with each agent's own variables.
        local_stderr: A list with their standard errors.
        y: A list with each agent's y.
        agents: Each agent's own Result.
        record: What result.json holds, with the curves.
    """

    def __init__(self, agents: list[Result], record: dict[str, Any]) -> None:
        vars(self).update(vars(agents[0]))
        for name in filter(self.__contains__, _COMBINED):
            values = [own[name] for own in agents]
            if any(value is not None for value in values):
                setattr(self, name, _COMBINED[name](values))
        self.x = np.array(record["x"] or np.mean([own.x for own in agents], axis=0))
        self.params = self.params and dict(zip(self.params, self.x.tolist(), strict=True))
        self.message = record["message"]
        self.agents, self.record = agents, record

    def _facts(self) -> dict[str, str]:
        method, topology = (self.record["settings"][name] for name in ("method", "topology"))
        return {
            "x": _brief(self.x),
            "fun": "None" if self.fun is None else f"{self.fun:.10g}",
            "status": self.status,
            "message": self.message,
            "nit": f"{self.nit:,}",
            "nfev": f"{self.nfev:,}",
            "agents": f"{len(self.agents)}, with {method} on {topology}",
        }

    def __repr__(self) -> str:
        facts = [f"{name:>7}: {text}" for name, text in self._facts().items()]
        return "\n".join([*facts, "", as_text(self.estimates)] if self.estimates else facts)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        from rgf_mpi.report.documents import estimates_table, html_table

        rows = [[name, text] for name, text in self._facts().items()]
        rows += [[f"agents[{i}].x", _brief(own.x)] for i, own in enumerate(self.agents[:_MOST_AGENTS_SHOWN])]
        return html_table(rows) + (estimates_table(self.estimates) if self.estimates else "")

    def plot(self, file: str | os.PathLike[str] | None = None, *, optimum: float | None = None) -> "Figure":
        """Draw the consensus error and the cost, or its error where the optimum F* is given.

        The figure is saved in file, if given. Otherwise a notebook shows it, as does pyplot.show().
        """
        from rgf_mpi.report.convergence import WRONG_OPTIMUM, convergence_figure
        from rgf_mpi.report.runs import Run
        from rgf_mpi.report.showing import drawn

        if self.record["curves"] is None:
            raise InputError("this run has no curves to plot. Launch it without report=False.")
        run = Run(self.record, optimum)

        def draw(figure: "Figure") -> None:
            for note in convergence_figure([run], "step", figure)[1]:
                if WRONG_OPTIMUM in note:
                    warnings.warn(note.removeprefix(": "), stacklevel=4)

        return drawn(draw, file)
