"""What each rank of a job runs: the tasks in turn, with news of them for the caller in a file."""

import atexit
import faulthandler
import fcntl
import io
import linecache
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, NamedTuple

from rgf_mpi.core.errors import AgentError, InputError, RgfError, os_errors
from rgf_mpi.mpi.startup import shorten_shared_queues
from rgf_mpi.mpi.team import Team
from rgf_mpi.studies.launch.packing import Unpacked, unpack
from rgf_mpi.studies.launch.uses import Generator, reseed, seed_from

PLAN, NEWS, PRESENCE = "plan", "news", "presence"
_SHARE_THE_FOLDER = (
    "Where ranks run on other hosts, that folder must be shared with them: set TMPDIR, or for a command "
    "--out, to one that is."
)


class Context(NamedTuple):
    """What a task is given on each rank."""

    team: Team
    # What the caller packed for this rank alone, rebuilt for each task.
    own: Any
    # Calls the caller's listener of that name with these arguments. It does nothing except on rank 0.
    tell: Callable[..., None]
    generators: Sequence[Generator] = ()

    def vary_noise(self, seed: int) -> None:
        """Give the random generators in own another stream for each seed."""
        for generator in self.generators:
            reseed(generator, seed_from(generator, seed))


Task = Callable[[Context], Any]


class Script(NamedTuple):
    """What a cost's pool needs, to start its workers as it would in the caller."""

    arguments: list[str]
    start_method: str | None
    # What workers that are not forked import, in order to find the script's functions.
    file: str | None
    module: str | None

    @classmethod
    def of_the_caller(cls) -> "Script":
        main, pools = sys.modules["__main__"], sys.modules.get("multiprocessing")
        method = pools.get_start_method(allow_none=True) if pools else None
        arguments, file = list(map(str, sys.argv)), getattr(main, "__file__", None)
        # A script that does not test its __name__ would launch again in every worker.
        if not file or not any("__main__" in line for line in linecache.getlines(file)):
            return cls(arguments, method, None, None)
        return cls(arguments, method, os.path.abspath(file), getattr(main.__spec__, "name", None))

    def install(self) -> None:
        sys.argv[:] = self.arguments
        if self.file:
            spec = self.module and ModuleSpec(self.module, None)
            vars(sys.modules["__main__"]).update(__file__=self.file, __spec__=spec)
        if self.start_method:
            import multiprocessing

            multiprocessing.set_start_method(self.start_method, force=True)


class Plan(NamedTuple):
    ranks: int
    script: Script
    # Packed one by one, so that no task sees what an earlier one has changed.
    tasks: list[bytes]
    has_own_parts: bool


def own_file(folder: Path, rank: int) -> Path:
    return folder / f"rank-{rank}"


def _read(path: Path) -> bytes:
    with os_errors(f"cannot read {path}", _SHARE_THE_FOLDER):
        return path.read_bytes()


def _tell(folder: Path, rank: int, name: str, *arguments: object) -> None:
    if rank == 0:
        full_disk = os_errors(f"cannot write to {folder}", "Free some disk space.", AgentError)
        with full_disk, open(folder / NEWS, "ab") as file:
            file.write(pickle.dumps((name, arguments)))


def _attempt(task: bytes, own: bytes | None, tell: Callable[..., None]) -> Any:
    """A team of its own lets all ranks fail together, and go on to the next task."""
    try:
        with Team(None) as team:
            run, part = unpack(task, "an option"), unpack(own, "its cost") if own else Unpacked()
            tell("unpacked", team.gather([*run.differing, *part.differing]))
            return run.value(Context(team, part.value, tell, part.generators))
    except RgfError as error:
        return error


def _serve(folder: Path) -> None:
    with Team(None) as team:
        tell = partial(_tell, folder, team.rank)
        plan: Plan = team.broadcast(
            pickle.loads(_read(folder / PLAN)) if team.rank == 0 else None, Plan, Script
        )
        if team.size != plan.ranks:
            raise InputError(f"the launcher started {team.size} of {plan.ranks} ranks.")
        own = _read(own_file(folder, team.rank)) if plan.has_own_parts else None
        plan.script.install()
        team.roll_call()
        tell("started")
        for task in plan.tasks:
            # Only the caller opens what the ranks return.
            tell("finished", team.gather(pickle.dumps(_attempt(task, own, tell))))
            # A rank that fails between tasks must be heard before the others make the next team.
            team.roll_call()


def _end_helpers() -> None:
    """Python would wait at its exit for those that a cost has left running."""
    pools = sys.modules.get("multiprocessing")
    for helper in pools.active_children() if pools else ():
        if not helper.daemon:
            helper.terminate()


def _show_presence(folder: Path) -> None:
    """The lock lasts until this process ends, and no child inherits it."""
    with suppress(OSError):
        fcntl.lockf(os.open(folder / PRESENCE, os.O_RDONLY), fcntl.LOCK_SH)


def main(folder: str) -> None:
    # A crash in compiled code then leaves a traceback.
    faulthandler.enable()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Whole lines and at once, so that the ranks' lines do not run into each other.
            stream.reconfigure(encoding="utf-8", errors="replace", line_buffering=True, write_through=False)
    shorten_shared_queues()
    _show_presence(Path(folder))
    _serve(Path(folder))
    atexit.register(_end_helpers)
