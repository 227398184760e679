"""Ends a whole job from one rank. Importing this starts no MPI."""

import os
import sys
import time
from contextlib import suppress
from types import TracebackType
from typing import NoReturn

from rgf_mpi.errors import RgfError


def say(message: str) -> None:
    # One write, so that launchers do not interleave it with other ranks' output.
    sys.stderr.write(f"rgf-mpi: {message}\n")
    sys.stderr.flush()


def abort(exit_code: int) -> NoReturn:
    from mpi4py import MPI

    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    # Launchers drop output that they have not yet forwarded.
    time.sleep(0.1)
    # The cause has been given; MPI's own account of the abort would only bury it.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    MPI.COMM_WORLD.Abort(exit_code)
    os._exit(exit_code)


def _others_are_running() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1)


def end_job_on_uncaught_exception() -> None:
    """Python's default is to wait in MPI_Finalize for ranks that are waiting for this one."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        together = _others_are_running()
        if not isinstance(error, RgfError):
            previous(kind, error, frames)
        elif error.shown_by_this_rank:
            say(f"error: {error}")
        elif together:
            # The rank that shows the error aborts first, unless its script caught it.
            time.sleep(5)
            say(f"error: {error}")
        if together:
            abort(error.exit_code if isinstance(error, RgfError) else 1)

    sys.excepthook = hook
