"""A finished run, as far as a report needs it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.records.estimates import as_text
from rgf_mpi.records.files import DamagedFileError, read_arrays, read_json
from rgf_mpi.records.folder import RESULT_NAME, trace_path

CURVES = ("step", "evaluations", "consensus_error", "cost_at_theta", "cost_at_mean")
MOST_AGENTS_TRACED = 100
MOST_VARIABLES_TRACED = 4
# These settings say nothing of the answer, or have a place of their own on the page.
_NOT_SHOWN = ("out", "resume", "overwrite", "report", "names", "privacy")


@dataclass(frozen=True)
class Run:
    name: str
    folder: Path
    agents: int
    steps: int
    dim: int
    method: str
    optimum: float | None
    # NaN where the cost failed. None after --no-report. Older runs have no column of bytes.
    curves: dict[str, Array] | None
    # None after a failure.
    seconds: dict[str, Array] | None
    graph_name: str
    # None where there were too many to store.
    edges: "np.ndarray[Any, Any] | None"
    labels: list[str] | None
    # Headings and values for the page's table.
    facts: dict[str, object]
    # Of the parameters, if they have any.
    names: Sequence[str] = ()
    # The answer, if it was reported.
    x: Sequence[float] = ()
    # With covariance=True.
    estimates: Mapping[str, Any] | None = None
    # The step and the evaluations at which the solver took over from the leaderless iteration.
    handover: tuple[int, int] | None = None

    def name_of(self, variable: int) -> str:
        return self.names[variable] if self.names else f"x[{variable}]"


class Trajectories(NamedTuple):
    # By rank: the kept steps, and the first few variables at each.
    by_agent: dict[int, tuple[Array, Array]]
    # The ranks whose trace was wanted, but is missing, unreadable or from another run.
    unread: list[int]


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


def run_of(record: Mapping[str, Any], optimum: float | None, name: str = "", folder: Path = Path()) -> Run:
    settings, graph, agents = record["settings"], record["graph"], int(record["agents"])
    if optimum is None and record["optimum"] is not None:
        optimum = float(record["optimum"])
    edges = None if graph.get("edges") is None else np.array(graph["edges"], dtype=np.int64).reshape(-1, 2)
    labels = None if graph.get("labels") is None else [printable(label) for label in graph["labels"]]
    seconds = None if record["seconds"] is None else _columns(record["seconds"], ("cost", "waiting", "total"))
    if (seconds and len(seconds["total"]) != agents) or (labels is not None and len(labels) != agents):
        raise ValueError("not one entry an agent")
    names = [printable(one) for one in record.get("names") or ()]
    x = [float(value) for value in record.get("x") or ()]
    if estimates := record.get("estimates"):
        # A malformed table fails here, where the file can be named.
        as_text(estimates)
    if {len(names), len(x)} - {0, int(settings["dim"])}:
        raise ValueError("not one entry a variable")
    if edges is not None and ((edges < 0) | (edges >= agents)).any():
        raise ValueError("an edge without an agent")
    curves, taken = record["curves"], record.get("handover")
    handover = (int(taken["steps"]), int(taken["evaluations"])) if taken else None
    return Run(
        name=name,
        folder=folder,
        agents=agents,
        steps=int(record["steps"]),
        dim=int(settings["dim"]),
        method=str(settings["method"]),
        optimum=optimum,
        curves=None if curves is None else _columns(curves, CURVES + ("bytes",) * ("bytes" in curves)),
        seconds=seconds,
        graph_name=printable(graph["name"]),
        edges=edges,
        labels=labels,
        facts=_facts(record, optimum),
        names=names,
        x=x,
        estimates=estimates,
        handover=handover,
    )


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
            runs.append(run_of(record, optimum, name, folder))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise DamagedFileError(
                f"{path} has missing or malformed entries. Resume the run to write it again."
            ) from None
    return runs


def _trajectory(run: Run, rank: int) -> tuple[Array, Array] | None:
    try:
        trace = read_arrays(trace_path(run.folder, rank))
        step, x = trace["step"], trace["x"]
        if trace["rank"] == rank and step[-1] == run.steps and x.shape == (len(step), run.dim):
            # A copy lets go of the other variables.
            return step, x[:, :MOST_VARIABLES_TRACED].copy()
    except (InputError, KeyError, IndexError):
        pass
    return None


def load_trajectories(run: Run) -> Trajectories:
    ranks = np.linspace(0, run.agents - 1, min(run.agents, MOST_AGENTS_TRACED)).round().astype(int).tolist()
    found = {rank: path for rank in ranks if (path := _trajectory(run, rank))}
    return Trajectories(found, [rank for rank in ranks if rank not in found])
