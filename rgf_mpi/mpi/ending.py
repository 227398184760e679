"""Ends a whole job from one rank. Importing this starts no MPI."""

import atexit
import os
import stat
import sys
import time
from contextlib import suppress
from types import TracebackType
from typing import NoReturn

from rgf_mpi.core.errors import RgfError
from rgf_mpi.mpi import launcher
from rgf_mpi.mpi.environment import set_for_ourselves
from rgf_mpi.mpi.startup import WrongLauncherError, watch_the_programs_own_start

# A rank's children inherit all that the launcher told it, but the job is not theirs to end.
_RANKS_PROCESS = "RGF_MPI_RANK_PID"
# Open MPI's mpiexec can hang if it kills ranks that are just connecting to it, so let them finish.
_SECONDS_TO_CONNECT = 1.0
# The rank that shows a shared error aborts within this time, unless its program has caught the error.
_SECONDS_TO_SHOW = 5.0
# Launchers drop output that they have not yet forwarded.
_SECONDS_TO_FORWARD = 0.1
# Shells report a death by a signal as this plus its number.
KILLED_BY = 128
_importer = os.getpid()
_has_library_ranks = False


def say(message: str) -> None:
    # One write, so that launchers do not interleave it with other ranks' output.
    sys.stderr.write(f"rgf-mpi: {message}\n")
    sys.stderr.flush()


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


def abort(exit_code: int) -> NoReturn:
    from mpi4py import MPI

    _flush()
    time.sleep(_SECONDS_TO_FORWARD)
    # The cause has been given; MPI's own account of the abort would only bury it.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    MPI.COMM_WORLD.Abort(exit_code)
    os._exit(exit_code)


def _others_are_running() -> bool:
    mpi = sys.modules.get("mpi4py.MPI") if os.getpid() == _importer else None
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1)


def _others_may_wait_in_mpi_init() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return os.environ.get(_RANKS_PROCESS) == str(os.getpid()) and not (mpi and mpi.Is_initialized())


def _abort_through_pmi(exit_code: int) -> None:
    """MPICH's mpiexec and 'srun --mpi=pmi2' take this request, in PMI-1's words, on the rank's socket."""
    import select

    channel = int(os.environ["PMI_FD"])
    if stat.S_ISSOCK(os.fstat(channel).st_mode):
        for request in ("init pmi_version=1 pmi_subversion=1", f"abort exitcode={exit_code}"):
            os.write(channel, f"cmd={request}\n".encode())
            if select.select([channel], [], [], _SECONDS_TO_CONNECT)[0]:
                os.read(channel, 4096)


def expect_library_ranks() -> None:
    """They show a shared error themselves, unless the rank that has shown it ends the job."""
    global _has_library_ranks
    _has_library_ranks = True


def end_job(error: BaseException) -> None:
    """Call once the error has been shown. Only Open MPI's launcher minds a rank that never starts MPI."""
    if _has_library_ranks and isinstance(error, RgfError) and error.shown_by_this_rank:
        abort(error.exit_code)
    if not _others_may_wait_in_mpi_init() or isinstance(error, WrongLauncherError | KeyboardInterrupt):
        return
    _flush()
    time.sleep(_SECONDS_TO_CONNECT)
    with suppress(OSError, ValueError, KeyError):
        if "PMI_FD" in os.environ:
            _abort_through_pmi(error.exit_code if isinstance(error, RgfError) else 1)
        elif launcher.launched_by_srun() and launcher.offers_pmix():
            import subprocess

            step = f"{os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
            subprocess.run(["scancel", "--signal=KILL", step], check=False)


def _at_exit() -> None:
    if not _others_are_running():
        return
    # Under 'python -m mpi4py -m pytest -x', the first rank to exit with a failure kills the others.
    error = getattr(sys, "last_value", None)
    if isinstance(error, RgfError) and not error.shown_by_this_rank:
        time.sleep(_SECONDS_TO_SHOW)
    _flush()
    launcher.mark_as_exited(sys.modules["mpi4py.MPI"].COMM_WORLD.Get_rank())


def keep_ranks_from_waiting_for_ever() -> None:
    """Python's default is to leave the other ranks waiting: in MPI_Init, or for this one's messages."""
    if launcher.in_a_job():
        from rgf_mpi.mpi.signals import prepare_for_pools

        prepare_for_pools()
    if not launcher.has_copies():
        # Any job that this process launches has ranks of its own.
        os.environ.pop(_RANKS_PROCESS, None)
    elif _RANKS_PROCESS not in os.environ:
        set_for_ourselves(_RANKS_PROCESS, str(os.getpid()))
    watch_the_programs_own_start()
    atexit.register(_at_exit)
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        together = _others_are_running()
        if not isinstance(error, RgfError):
            previous(kind, error, frames)
        elif error.shown_by_this_rank:
            say(f"error: {error}")
        elif together:
            time.sleep(_SECONDS_TO_SHOW)
            say(f"error: {error}")
        if together:
            abort(error.exit_code if isinstance(error, RgfError) else 1)
        end_job(error)

    sys.excepthook = hook
