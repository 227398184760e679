"""One agent's files in a run's output folder. No agent reads another's, so hosts need share no disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.records.files import (
    PARTIAL_SUFFIX,
    DamagedFileError,
    read_arrays,
    read_json,
    write_arrays,
    write_json,
)
from rgf_mpi.records.lock import Lock

RESULT_NAME = "result.json"
# The newest checkpoint that all agents hold, and one more in case a copy of it is damaged.
_SURE_CHECKPOINTS = 2


def trace_path(out: Path, rank: int) -> Path:
    return out / "traces" / f"agent-{rank:04d}.npz"


class AgentFolder:
    def __init__(self, out: str, rank: int, agents: int) -> None:
        self.out, self._rank, self._agents = Path(out), rank, agents
        self.result, self.trace = self.out / RESULT_NAME, trace_path(self.out, rank)
        self._checkpoints = self.out / "checkpoints" / f"agent-{rank:04d}"
        self._lock = Lock(self._checkpoints.with_name(f"lock-{rank:04d}"))
        self.ledger = self._checkpoints / "releases.jsonl"
        self.evaluations = self.out / "evaluations" / f"agent-{rank:04d}.csv"
        # An earlier run's files, which stay until this run has something to put in their place.
        self._replaced: list[Path] = []

    def claim(self) -> None:
        """Make the folders, and keep a second job out of them."""
        try:
            self.trace.parent.mkdir(parents=True, exist_ok=True)
            self._checkpoints.parent.mkdir(exist_ok=True)
            self._checkpoints.mkdir(mode=0o700, exist_ok=True)
            is_ours = self._lock.take()
        except OSError as error:
            raise InputError(
                f"cannot write to {self.out}: {error.strerror}. Choose another folder."
            ) from None
        if not is_ours:
            raise InputError(
                f"another job is running in {self.out}. Wait for it to end, or choose another folder. "
                f"If its host has crashed, delete {self._checkpoints.with_name('lock-*')}."
            )

    def release(self) -> None:
        self._lock.release()

    def _run_files(self) -> list[Path]:
        files = [self.trace, *self._checkpoints.glob("step-*.npz")]
        if self._rank == 0:
            # Also those of agents that an earlier, larger run had.
            agents = tuple(f"agent-{rank:04d}" for rank in range(self._agents))
            files += [
                self.result,
                *(one for one in self.out.glob("traces/agent-*.npz") if one.stem not in agents),
            ]
            files += (
                one
                for one in self.out.glob("checkpoints/agent-*/step-*.npz")
                if one.parent.name not in agents
            )
        return [file for file in files if file.exists()]

    def holds_a_run(self) -> bool:
        return bool(self._run_files()) or (self.ledger.exists() and self.ledger.stat().st_size > 0)

    def holds_progress(self) -> bool:
        return self.result.exists() or self.trace.exists() or any(self.steps())

    def replace(self) -> None:
        """Delete the earlier run when this one first stores something."""
        self._replaced = self._run_files()

    def _clear(self) -> None:
        while self._replaced:
            self._replaced.pop().unlink(missing_ok=True)

    def save_trace(self, trace: Mapping[str, Any]) -> None:
        self._clear()
        write_arrays(self.trace, {**trace, "rank": self._rank})

    def save_result(self, record: Mapping[str, Any]) -> None:
        self._clear()
        write_json(self.result, record)

    def stored_result(self) -> dict[str, Any]:
        try:
            return read_json(self.result)
        except InputError:
            return {}

    def _path(self, step: int) -> Path:
        return self._checkpoints / f"step-{step:012d}.npz"

    def steps(self) -> list[int]:
        numbers = (file.stem.removeprefix("step-") for file in self._checkpoints.glob("step-*.npz"))
        return sorted(int(number) for number in numbers if number.isdecimal())

    def load(self, step: int) -> dict[str, Any] | None:
        """Return the checkpoint, or None if it is damaged."""
        try:
            state = read_arrays(self._path(step))
        except DamagedFileError:
            return None
        return state if state.get("rank") == self._rank and state["agent"]["step"] == step else None

    def save(self, step: int, state: Mapping[str, Any]) -> None:
        self._clear()
        write_arrays(self._path(step), {"rank": self._rank, **state})

    def prune(self, all_have_reached: int) -> None:
        """Delete what can no longer be the newest common checkpoint, nor the one before it."""
        for step in [step for step in self.steps() if step <= all_have_reached][:-_SURE_CHECKPOINTS]:
            self._path(step).unlink(missing_ok=True)

    def keep_only(self, steps: list[int]) -> None:
        """Delete leftovers that no resumed run could use, lest they pass for checkpoints that all hold."""
        for step in set(self.steps()) - set(steps):
            self._path(step).unlink()
        for partial in self._checkpoints.glob(f"*{PARTIAL_SUFFIX}"):
            partial.unlink()
