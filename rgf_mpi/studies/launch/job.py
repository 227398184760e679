"""The one way to start a job: tasks on MPI ranks, which report to listeners in this process."""

import codecs
import fcntl
import json
import linecache
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any, TextIO

from rgf_mpi.core.errors import AgentError, InputError, RgfError, os_errors, warn
from rgf_mpi.mpi.watchdog import DEFAULT_STALL_LIMIT, START_UP
from rgf_mpi.problems.program import Program
from rgf_mpi.studies.launch.mpiexec import job_environment
from rgf_mpi.studies.launch.packing import pack
from rgf_mpi.studies.launch.rank import NEWS, PLAN, PRESENCE, Plan, Script, Task, own_file

# A rank imports from where the caller does, which PYTHONPATH would also force on the programs it starts.
_BOOTSTRAP = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from rgf_mpi.studies.launch.rank import main; main(sys.argv[2])"
)
# All in seconds.
_BETWEEN_LOOKS = 0.05
# For the ranks to start, and to exit after the last task. A stall limit replaces it, down to the least.
_LIMIT, _LEAST_LIMIT = 40.0, 10.0
# After SIGTERM: for a launcher to remove its shared memory, and for ranks to write a last checkpoint.
_GRACE = 3.0
# What srun says while it waits for an allocation, which is no fault.
_QUEUED = b"queued and waiting"
_HURRY = "Raise --timeout, or use --quick."
_LINES_SHOWN = 40
_MOST_CHARACTERS_HELD = 1 << 16
_ERROR_MARK = "rgf-mpi: error: "
_FRAME_WITHOUT_SOURCE = re.compile(r'^  File "(.*)", line (\d+).*\n(?!    )', re.MULTILINE)


class _News:
    """The file that rank 0 appends to. It is opened for each look, since NFS shows new bytes only then."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path, 0
        path.touch()

    def __iter__(self) -> Iterator[tuple[str, tuple[Any, ...]]]:
        # The last pickle may not be whole yet.
        with self._path.open("rb") as file, suppress(EOFError, pickle.UnpicklingError):
            file.seek(self._position)
            while True:
                message, self._position = pickle.load(file), file.tell()
                yield message


class _Presence:
    """Tells when the ranks are gone. A launcher also waits for whatever has inherited their output."""

    def __init__(self, path: Path) -> None:
        self._path, self._was_locked = path, False
        path.touch()

    def is_over(self) -> bool:
        """It never is, on a file system that does not show the ranks' locks."""
        try:
            with self._path.open("ab") as file:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._was_locked = True
            return False
        return self._was_locked


class _Relay:
    """Passes on whole lines of the job's. An error's message is held back, since it is about to be raised."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._decoder = stream, codecs.getincrementaldecoder("utf-8")("replace")
        self.held = ""

    def __call__(self, chunk: bytes) -> None:
        self.held += self._decoder.decode(chunk)
        before_error = self.held.partition(_ERROR_MARK)[0]
        self.release(None if len(self.held) > _MOST_CHARACTERS_HELD else before_error.rfind("\n") + 1)

    def release(self, count: int | None = None) -> None:
        if text := self.held[:count]:
            self.held, encoding = self.held[len(text) :], self._stream.encoding or "utf-8"
            self._stream.write(text.encode(encoding, "replace").decode(encoding))
            self._stream.flush()


def _with_source_lines(error: RgfError) -> RgfError:
    """A notebook's code is in no file, so only this process can fill its lines into a rank's traceback."""

    def completed(frame: re.Match[str]) -> str:
        line = linecache.getline(frame[1], int(frame[2])).strip()
        return f"{frame[0]}    {line}\n" if line else frame[0]

    error.args = (_FRAME_WITHOUT_SOURCE.sub(completed, str(error)),)
    return error


def _cause(values: list[Any]) -> RgfError | None:
    """Of the errors that the ranks raise together, one has the cause. Agent 0 knows the best point."""
    cause = next((one for one in values if isinstance(one, RgfError) and one.shown_by_this_rank), None)
    if isinstance(cause, AgentError) and isinstance(values[0], AgentError):
        cause.result = values[0].result
    return cause and _with_source_lines(cause)


@contextmanager
def _scratch(parent: Path | None, plan: Plan, own: Sequence[bytes]) -> Iterator[Path]:
    """A folder that only this user can enter, which makes it safe to pass pickles through it."""
    option = "--out" if parent else "TMPDIR"
    with os_errors(f"cannot write to {parent or tempfile.gettempdir()}", f"Give another {option}."):
        scratch = tempfile.TemporaryDirectory(prefix=".rgf-mpi-", dir=parent, ignore_cleanup_errors=True)
        folder = Path(scratch.name).resolve()
        (folder / PLAN).write_bytes(pickle.dumps(plan))
        for rank, content in enumerate(own):
            own_file(folder, rank).write_bytes(content)
    with scratch:
        yield folder


class _Job:
    """One call of the launcher. However this process ends, the job ends too."""

    def __init__(self, launcher: list[str], ranks: int, folder: Path, stall_limit: float | None) -> None:
        self._name, self._ranks, self._news = launcher[0], ranks, _News(folder / NEWS)
        self._presence = _Presence(folder / PRESENCE)
        self._turns = START_UP * max(ranks / (os.cpu_count() or 1), 1)
        self._limit = max(stall_limit or _LIMIT, _LEAST_LIMIT) + self._turns
        self._limit_in_a_queue = max(stall_limit or DEFAULT_STALL_LIMIT, self._limit)
        self.has_started = False
        self.output, self.errors = _Relay(sys.stdout), _Relay(sys.stderr)
        self._began = monotonic()
        self._program = program = Program(job_environment(launcher), _GRACE, str(folder))
        program.listeners = {"output": self.output, "errors": self.errors}
        path = json.dumps([entry for entry in sys.path if isinstance(entry, str)])
        python = [sys.executable, "-P", "-c", _BOOTSTRAP, path, str(folder)]
        program.start([*launcher, "-n", str(ranks), *python], None)
        program.send(b"", last=True)

    def messages(self, tasks: int, timeout: float | None) -> Iterator[tuple[str, tuple[Any, ...]]]:
        """Rank 0's, until the launcher has ended or has no more reason to run."""
        program, end = self._program, inf
        while program.outcome is None and monotonic() < end:
            waited = monotonic() - self._began
            if tasks and timeout and waited > timeout:
                raise RgfError(f"the launch of {self._ranks} ranks was stopped after {timeout:g} s. {_HURRY}")
            if not self.has_started:
                self._require_time_to_start(waited)
            program.wait_until(lambda: program.outcome is not None, _BETWEEN_LOOKS)
            for name, arguments in self._news:
                self.has_started = True
                tasks -= name == "finished"
                yield name, arguments
            if self._presence.is_over():
                end = min(end, monotonic() + self._turns)
            elif not tasks:
                end = min(end, monotonic() + self._limit)
        # The pipes may hold its last words. They stay open if something that it has started lives on.
        program.wait_until(lambda: program.all_read, _BETWEEN_LOOKS)

    def _require_time_to_start(self, waited: float) -> None:
        limit = self._limit_in_a_queue if _QUEUED in self._program.errors else self._limit
        if waited > limit:
            raise RgfError(
                f"{self._name} did not start the ranks in {limit:.0f} s. Mend what it has reported, or give "
                f"another launcher; if it is only slow, raise stall_limit.{self._quoted()}"
            )

    def _quoted(self) -> str:
        return "".join(
            f"\n  | {line}"
            for kept in (self._program.errors, self._program.output)
            for line in kept.decode(errors="replace").strip().splitlines()[-_LINES_SHOWN:]
        )

    def why_it_ended(self) -> RgfError:
        code = self._program.outcome
        if message := self.errors.held.partition(_ERROR_MARK)[2].partition(_ERROR_MARK)[0]:
            # Open MPI adds a box of dashes about the exit code.
            text = message.partition("\n" + "-" * 40)[0].strip()
            return (InputError if code == InputError.exit_code else AgentError)(text)
        how = f"exit code {code}" if isinstance(code, int) else code or "no exit code"
        if self.has_started:
            cause = "A cost may have crashed, hung or called exit, or memory ran out."
            return AgentError(f"a rank died, which ended the job ({how}). {cause}{self._quoted()}")
        cure = "Mend what it reports below, or give another launcher."
        return RgfError(f"{self._name} did not start the ranks ({how}). {cure}{self._quoted()}")

    def close(self) -> None:
        program = self._program
        # What a launcher says of being ended is no news, but it must not block while saying it.
        program.listeners = {}
        try:
            program.interrupt()
            program.wait_until(lambda: program.all_read, _GRACE)
        finally:
            program.close()


def _warn_of_reset(by_rank: list[list[str]]) -> None:
    if names := sorted(set(chain(*by_rank))):
        warn(
            f"the ranks import modules afresh, and so do not see the value that this process has for "
            f"{', '.join(names)}. If it was changed on purpose, pass it to the cost as an argument, or set "
            "it in the module's file."
        )


def run_job(
    launcher: list[str],
    ranks: int,
    tasks: Sequence[Task],
    finished: Callable[[list[Any] | RgfError], object],
    listeners: Mapping[str, Callable[..., object]] | None = None,
    *,
    own: Sequence[bytes] = (),
    scratch_in: Path | None = None,
    timeout: float | None = None,
    stall_limit: float | None = None,
) -> None:
    """Run the tasks in turn on all ranks: in one launch, since starting ranks is slow.

    finished is called as each task ends, with every rank's value or with the error that stopped them.
    After a task that takes the whole job along, the rest get another launch.
    own holds a packed part for each rank; without it, only rank 0 must see the scratch folder.
    timeout is for a whole launch, and stall_limit for its start.
    """
    waiting = [pack(task, "an option") for task in tasks]

    def finish(values: list[Any]) -> None:
        del waiting[0]
        finished(_cause(values) or values)

    while waiting:
        plan = Plan(ranks, Script.of_the_caller(), waiting, bool(own))
        with (
            _scratch(scratch_in, plan, own) as folder,
            closing(_Job(launcher, ranks, folder, stall_limit)) as job,
        ):
            for name, arguments in job.messages(len(waiting), timeout):
                if name == "finished":
                    finish(list(map(pickle.loads, arguments[0])))
                # Later tasks find the modules as the earlier ones have left them.
                elif name == "unpacked" and len(waiting) == len(tasks):
                    _warn_of_reset(*arguments)
                elif listeners and name in listeners:
                    listeners[name](*arguments)
            job.output.release()
            if not waiting:
                job.errors.release()
            elif job.has_started:
                finish([job.why_it_ended()])
            else:
                raise job.why_it_ended()
