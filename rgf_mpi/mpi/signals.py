"""Turns SIGUSR1 and SIGTERM, and the time limit, into a request to stop, which a cost's pool outlasts."""

import _posixsubprocess
import atexit
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from types import FrameType
from typing import Any

from rgf_mpi.core.status import SIGNAL, TIME, Termination
from rgf_mpi.mpi import launcher

# How the code begins with which multiprocessing starts a fresh Python, before and since Python 3.14.
_WORKER_COMMANDS = ("from multiprocessing.", "import sys; from multiprocessing.")
_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
stop_requested = threading.Event()
# The program's own handlers, while ours are in their place.
_displaced: dict[int, Any] = {}
_forking = threading.local()
_fork_exec = _posixsubprocess.fork_exec


def interruption(started: float, max_time: float | None) -> Termination | None:
    """Why this agent should stop now, if it should. started is by time.monotonic."""
    if stop_requested.is_set():
        return SIGNAL
    return TIME if max_time is not None and monotonic() >= started + max_time else None


def _request_stop(number: int, frame: FrameType | None) -> None:
    stop_requested.set()


def catch_stop_signals() -> None:
    for number in _STOP_SIGNALS:
        previous = signal.signal(number, _request_stop)
        if previous is not _request_stop:
            _displaced[number] = signal.SIG_DFL if previous is None else previous


def _give_back() -> None:
    while _displaced:
        number, handler = _displaced.popitem()
        if signal.getsignal(number) is _request_stop:
            signal.signal(number, handler)


@contextmanager
def stop_signals_caught(wanted: bool) -> Iterator[None]:
    """Catch the signals for a while, then give the program its own handlers back."""
    if not wanted or _displaced or threading.current_thread() is not threading.main_thread():
        yield
        return
    catch_stop_signals()
    try:
        yield
    finally:
        _give_back()
        stop_requested.clear()


def _hold_back_signals() -> None:
    """A child may be terminated in its first instant, when our handler would still swallow the signal."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS if _displaced else ())


def _let_signals_in() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _workers_get_the_warning() -> bool:
    """Launchers send SIGUSR1 to a rank's children too, but the rank needs them for its last steps."""
    return bool(_displaced or launcher.launched_ranks())


def _ignore_the_warning() -> None:
    if signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)


def _free_the_child() -> None:
    """Pools end their workers with SIGTERM, so a worker must not catch that."""
    exposed = _workers_get_the_warning()
    _give_back()
    if exposed:
        _ignore_the_warning()
    _let_signals_in()


os.register_at_fork(
    before=_hold_back_signals, after_in_parent=_let_signals_in, after_in_child=_free_the_child
)


def _start_worker(*arguments: Any) -> int:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1] if _workers_get_the_warning() else [])
    try:
        return _fork_exec(*arguments)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def spawned_workers_shielded() -> Iterator[None]:
    """For the length of a call. multiprocessing and joblib start a fresh Python through fork_exec.

    No fork handler runs in such a child, but it inherits a blocked signal.
    """
    # It keeps the function that it finds when it is imported, which must not be ours.
    import subprocess  # noqa: F401

    with ExitStack() as stack:
        if _posixsubprocess.fork_exec is _fork_exec:
            _posixsubprocess.fork_exec = _start_worker
            stack.callback(setattr, _posixsubprocess, "fork_exec", _fork_exec)
        yield


def prepare_for_pools() -> None:
    """For those that a rank starts outside a call. A spawned worker imports the script again, and so us."""
    if any(word.startswith(_WORKER_COMMANDS) for word in sys.orig_argv):
        launcher.leave_the_job()
        if threading.current_thread() is threading.main_thread():
            _ignore_the_warning()
        return
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized():
        # A worker would then start MPI before it imports us. This rank has made its connection already.
        until_exit = ExitStack()
        until_exit.enter_context(launcher.hidden_from_children())
        atexit.register(until_exit.close)
    if pools := sys.modules.get("multiprocessing"):
        # Before Python 3.14, the server that forks workers may not import the script.
        pools.set_forkserver_preload(["rgf_mpi", "__main__"])
