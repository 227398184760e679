"""What the launcher says of this process, read without starting MPI."""

import os
import stat
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

# An mpiexec inside a Slurm job overrides what Slurm says, so Slurm comes last.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
# How the names of processes start: of those that users type, and of those that start a host's ranks.
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")
_DAEMONS = (*_LAUNCHERS, "hydra_pmi_proxy", "prte", "orted", "slurmstepd")
_EXITED = "exited-"
# How the names start of the variables by which MPI_Init reaches the launcher.
_CONNECTION = ("PMI_FD", "PMI_PORT", "PMIX_NAMESPACE", "PMIX_RANK", "PMIX_SERVER_URI")
_BELOW_A_RANK = "RGF_MPI_BELOW_A_RANK"
_calls_under_way = 0


def _first(names: tuple[str, ...], variables: Mapping[str, str] | None = None) -> int:
    variables = variables or os.environ
    return next((int(value) for name in names if (value := variables.get(name, "")).isdecimal()), 0)


def _by_mpiexec() -> bool:
    return "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALRANKID" in os.environ


def _in_srun_terminal() -> bool:
    """A shell from 'srun -n 4 --pty' passes its 4 on to all that is started there, a notebook's kernel too.

    So does it pass the terminal's port on to a further srun, but the tasks of that have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or _by_mpiexec():
        return False
    task = _process(_first(("SLURM_TASK_PID",)))
    return task.has_terminal or not task.is_running


def _connection() -> list[str]:
    return [name for name in os.environ if name.startswith(_CONNECTION)]


def _socket() -> int | None:
    """MPICH's mpiexec learns of a rank's death when this closes, so no child may keep it open."""
    with suppress(OSError):
        if (number := _first(("PMI_FD",))) and stat.S_ISSOCK(os.fstat(number).st_mode):
            return number
    return None


def _drop_the_socket() -> None:
    if _calls_under_way and (number := _socket()):
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), number, inheritable=False)


os.register_at_fork(after_in_child=_drop_the_socket)


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """A child that starts MPI, as a spawned pool's worker does by importing the script again, would pose as
    this rank and hang. Without the connection it is a job of its own. os.environ stays as it is.
    """
    global _calls_under_way
    names = _connection()
    for name in names:
        os.unsetenv(name)
    if names:
        os.putenv(_BELOW_A_RANK, "1")
    if number := _socket():
        os.set_inheritable(number, False)
    _calls_under_way += 1
    try:
        yield
    finally:
        _calls_under_way -= 1
        if names and not _calls_under_way:
            os.unsetenv(_BELOW_A_RANK)
            for name in _connection():
                os.putenv(name, os.environ[name])


def leave_the_job() -> None:
    """For a rank's child that has inherited the connection."""
    for name in _connection():
        del os.environ[name]
    os.environ[_BELOW_A_RANK] = "1"


def launched_ranks() -> int:
    """How many copies of this process a launcher started; 0 without a launcher."""
    if _BELOW_A_RANK in os.environ and not _connection():
        return 0
    return _first(_SIZES[:-1] if _in_srun_terminal() else _SIZES)


def has_copies() -> bool:
    """Whether a launcher has started others that run this program too."""
    return launched_ranks() > 1 and not _in_srun_terminal()


def in_a_job() -> bool:
    """Whether a launcher has started this process, or one that it descends from."""
    return bool(_first(_SIZES) or _connection())


def ranks_on_host() -> int:
    if launched_by_srun():
        return len(os.environ.get("SLURM_GTIDS", "").split(","))
    return _first(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")) or 1


def least_crowding() -> float:
    """Ranks to a core, if they may use all the host's. One rank cannot see which cores the others have."""
    return ranks_on_host() / (os.cpu_count() or 1)


def launched_first() -> bool:
    return _first(_RANKS) == 0


def launched_first_on_host() -> bool:
    return _first(_LOCAL_RANKS) == 0


def launched_by_srun() -> bool:
    return "SLURM_STEP_NUM_TASKS" in os.environ and not _by_mpiexec() and not _in_srun_terminal()


def offers_pmix() -> bool:
    return "PMIX_NAMESPACE" in os.environ


def offers_only_pmix() -> bool:
    return offers_pmix() and "PMI_RANK" not in os.environ


class _Process(NamedTuple):
    name: str
    parent: int
    is_running: bool
    has_terminal: bool


def _read(process: int, file: str) -> str:
    with suppress(OSError), open(f"/proc/{process}/{file}", errors="replace") as content:
        return content.read()
    return ""


def _process(number: int) -> _Process:
    name, _, fields = _read(number, "stat").partition("(")[2].rpartition(")")
    state, parent, _, _, terminal, *_ = fields.split() or ("Z", "0", "0", "0", "0")
    return _Process(name, int(parent), state != "Z", terminal != "0")


def _ancestor(names: tuple[str, ...], number: int) -> int | None:
    """The nearest with such a name. Without Linux's /proc there is none."""
    while number := _process(number).parent:
        if _process(number).name.startswith(names):
            return number
    return None


def daemon() -> int | None:
    """The process that has started this host's ranks."""
    return _ancestor(_DAEMONS, os.getpid())


def all_run_this_command() -> bool:
    """Whether the launcher is seen to give every rank the same command line."""
    process, own = _ancestor(_LAUNCHERS, os.getpid()), sys.orig_argv[2:]
    words = _read(process, "cmdline").split("\0")[:-1] if process else []
    return bool(own) and words[-len(own) :] == own and ":" not in words


def mark_as_exited(rank: int) -> None:
    """A rank that exits stays in MPI_Finalize. A message from it could meet one of the program's own
    receives, so it tells the others on its host by its process's name.
    """
    with suppress(OSError), open("/proc/self/comm", "w") as name:
        name.write(f"{_EXITED}{rank}")


def _rank_of(process: int) -> int:
    return _first(_RANKS, dict(pair.partition("=")[::2] for pair in _read(process, "environ").split("\0")))


def exited_rank(awaited: Collection[int]) -> str | None:
    """Name one of these ranks that has exited, as far as this host can see."""
    if (parent := daemon()) is None:
        return None
    processes = {int(number): _process(int(number)) for number in os.listdir("/proc") if number.isdecimal()}
    marks = {f"{_EXITED}{rank}": rank for rank in awaited}
    for number, process in processes.items():
        if process.name in marks and _ancestor(_DAEMONS, number) == parent:
            return f"rank {marks[process.name]}"
    running = [number for number, one in processes.items() if one.parent == parent and one.is_running]
    # The launcher says how many ranks a host has, but not which.
    if not 0 < len(running) < ranks_on_host() or len(awaited) < launched_ranks():
        return None
    if ranks_on_host() < launched_ranks():
        return f"a rank on {os.uname().nodename}"
    return f"rank {min(set(awaited) - set(map(_rank_of, running)))}"


def errors_reach_a_terminal() -> bool:
    """Launchers put pipes or pseudo-terminals in between, so look at the launcher's own standard error."""
    if launched_ranks() and (process := _ancestor(_LAUNCHERS, os.getpid())):
        with suppress(OSError):
            return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return os.isatty(2)
