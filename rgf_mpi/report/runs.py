"""A finished run, as far as a report needs it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.records.estimates import as_text
from rgf_mpi.records.files import DamagedFileError, read_arrays, read_json
from rgf_mpi.records.folder import RESULT_NAME, trace_path

CURVES = ("step", "evaluations", "consensus_error", "cost_at_theta", "cost_at_mean")
MOST_VARIABLES_TRACED = 4
# These settings say nothing of the answer, or have a place of their own on the page.
_NOT_SHOWN = ("out", "resume", "overwrite", "report", "names", "privacy")


class Run:
    """The entries of result.json, in the types that the figures need. A malformed one raises here."""

    def __init__(
        self, record: Mapping[str, Any], optimum: float | None, name: str = "", folder: Path = Path()
    ) -> None:
        settings, graph, curves, seconds = (record[key] for key in ("settings", "graph", "curves", "seconds"))
        if optimum is None and record["optimum"] is not None:
            optimum = float(record["optimum"])
        self.name, self.folder, self.optimum = name, folder, optimum
        self.agents, self.steps = int(record["agents"]), int(record["steps"])
        self.dim, self.method = int(settings["dim"]), str(settings["method"])
        # Its error then falls geometrically, and not by a power of the step, which calls for a linear axis.
        self.is_self_tuned = settings.get("step_size") == "auto"
        # NaN where the cost failed. None after --no-report. Older runs have no column of bytes.
        self.curves = None if curves is None else _columns(curves, CURVES + ("bytes",) * ("bytes" in curves))
        # None after a failure.
        self.seconds = None if seconds is None else _columns(seconds, ("cost", "waiting", "total"))
        self.graph_name = printable(graph["name"])
        # None where there were too many to store.
        self.edges = None if graph.get("edges") is None else np.array(graph["edges"], np.int64).reshape(-1, 2)
        self.labels = None if graph.get("labels") is None else list(map(printable, graph["labels"]))
        # Headings and values for the page's table.
        self.facts = _facts(record, optimum)
        # Of the parameters, if they have any.
        self.names = list(map(printable, record.get("names") or ()))
        # The answer, if it was reported.
        self.x = list(map(float, record.get("x") or ()))
        self.estimates: Mapping[str, Any] | None = record.get("estimates")
        # The step and the evaluations at which the solver took over from the leaderless iteration.
        taken = record.get("handover")
        self.handover = (int(taken["steps"]), int(taken["evaluations"])) if taken else None
        self._check()

    def _check(self) -> None:
        by_agent = (self.seconds and self.seconds["total"], self.labels)
        if any(one is not None and len(one) != self.agents for one in by_agent):
            raise ValueError("not one entry an agent")
        if {len(self.names), len(self.x)} - {0, self.dim}:
            raise ValueError("not one entry a variable")
        if self.edges is not None and ((self.edges < 0) | (self.edges >= self.agents)).any():
            raise ValueError("an edge without an agent")
        if self.estimates:
            # A malformed table fails here, where the file can be named.
            as_text(self.estimates)

    def name_of(self, variable: int) -> str:
        return self.names[variable] if self.names else f"x[{variable}]"


def printable(text: object) -> str:
    """File names can hold control characters, and bytes that are not text."""
    return "".join(letter if letter.isprintable() else "�" for letter in str(text))


def _columns(table: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Array]:
    columns = np.array([table[name] for name in names], dtype=np.float64)
    if columns.ndim != 2 or not columns.size or np.isinf(columns).any() or np.isnan(columns[0]).any():
        raise ValueError("not columns of numbers")
    return dict(zip(names, columns, strict=True))


def _facts(record: Mapping[str, Any], optimum: float | None) -> dict[str, object]:
    settings, objective, curves = record["settings"], record["objective"], record["curves"]
    return {
        "status": record["status"],
        "agents": record["agents"],
        "steps": record["steps"],
        "evaluations an agent": record["evaluations"],
        "handover to agent 0, at step": (record.get("handover") or {}).get("steps"),
        "bytes sent by an agent": curves["bytes"][-1] if curves and "bytes" in curves else None,
        "objective": objective,
        "F*": optimum,
        "objective − F*": None if None in (objective, optimum) else objective - optimum,
        "consensus error": record["consensus_error"],
        **{key: settings[key] for key in settings if key not in _NOT_SHOWN},
        **{f"privacy: {key}": value for key, value in (record.get("privacy") or {}).items()},
        "epsilon": record["epsilon"],
    }


def _names(folders: list[Path]) -> list[str]:
    """The shortest endings of the paths that tell the runs apart."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]
    for depth in range(1, max(map(len, paths)) + 1):
        names = [str(Path(*parts[-depth:])) for parts in paths]
        if len(set(names)) == len(names):
            return [printable(name) for name in names]
    raise InputError(f"{max(names, key=names.count)} is given twice. Name each run once.")


def load_runs(folders: list[Path], optimum: float | None = None) -> list[Run]:
    """A given optimum replaces the stored one of every run."""
    folders = [folder.parent if folder.name == RESULT_NAME else folder for folder in folders]
    runs = []
    for name, folder in zip(_names(folders), folders, strict=True):
        path = folder / RESULT_NAME
        if not os.path.exists(path):
            unfinished = os.path.isdir(folder / "checkpoints")
            cure = "Let the run end, or resume it" if unfinished else "Give the --out folder of a run"
            raise InputError(f"there is no {path}. {cure}.")
        record = read_json(path)
        try:
            runs.append(Run(record, optimum, name, folder))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise DamagedFileError(
                f"{path} has missing or malformed entries. Resume the run to write it again."
            ) from None
    return runs


def trajectory(run: Run, rank: int) -> tuple[Array, Array] | None:
    """The kept steps, and the first few variables at each; unless the trace is unusable, or another run's."""
    with suppress(InputError, KeyError, IndexError):
        trace = read_arrays(trace_path(run.folder, rank))
        step, x = trace["step"], trace["x"]
        if trace["rank"] == rank and step[-1] == run.steps and x.shape == (len(step), run.dim):
            # A copy lets go of the other variables.
            return step, x[:, :MOST_VARIABLES_TRACED].copy()
    return None
