"""Ends the waits that no message could end: for a rank that never arrives, and for a cost that hangs."""

import faulthandler
import os
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from numbers import Real
from time import monotonic, sleep
from typing import TYPE_CHECKING

from rgf_mpi.core.status import INTERRUPTED_EXIT_CODE
from rgf_mpi.mpi import launcher
from rgf_mpi.mpi.ending import abort
from rgf_mpi.mpi.signals import stop_requested
from rgf_mpi.mpi.testing import say_aloud

if TYPE_CHECKING:
    from rgf_mpi.mpi.waiting import Waiter

# All in seconds.
DEFAULT_STALL_LIMIT = 3600.0
# Ranks that share a core take turns to start Python, so the last one is late by this much for each.
START_UP = 2.0
_PERIOD = 0.5
_FIRST_NOTICE = 10.0
_TIME_TO_SPEAK = 2.0
# Once the run is to stop, an evaluation counts as hung if it takes this long,
_LEAST_GRACE = 15.0
# and this many times the longest so far. A time limit may also be overrun by this share of itself.
_GRACE_FACTOR, _OVERRUN = 4.0, 0.1
_CURE_FOR_AN_EXIT = (
    "Where one rank must give up, raise an exception in place of sys.exit, and run tests with "
    "'python -m mpi4py -m pytest -x'."
)


def stall_limit(seconds: object, otherwise: float = DEFAULT_STALL_LIMIT) -> float:
    """Ignores a bad value, which is refused later, once all ranks can do so together."""
    return float(seconds) if isinstance(seconds, Real) and float(seconds) > 0 else otherwise


@contextmanager
def watchdog(check: Callable[[], object]) -> Iterator[None]:
    """Have a thread call check now and then, while this one may be stuck."""
    done = threading.Event()

    def keep_checking() -> None:
        while not done.wait(_PERIOD):
            check()

    thread = threading.Thread(target=keep_checking, name="rgf-watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class ArrivalCheck(ExitStack):
    """For the wait before the ranks can tell each other anything. One rank of a host speaks for all."""

    # It grows from call to call, so that a rank which is always late does not fill the log.
    _notice_after = max(_FIRST_NOTICE, START_UP * launcher.least_crowding())

    def __init__(self, limit: float, awaited: Callable[[], Collection[int]], missed: str) -> None:
        """awaited returns ranks of the whole job, and missed says what one of them has not done."""
        super().__init__()
        self._limit, self._awaited, self._missed, self._started = limit, awaited, missed, monotonic()
        self._next_search = self._search_period = START_UP * max(launcher.least_crowding(), 1)
        self._has_warned = False

    def is_hopeless(self) -> bool:
        """Call this often. Once it is true, the cause has been given, and the job is to end."""
        waited = monotonic() - self._started
        if waited > self._next_search:
            self._next_search = waited + self._search_period
            if exited := launcher.exited_rank(self._awaited()):
                return self._give_up(f"{exited} has exited before it {self._missed}. {_CURE_FOR_AN_EXIT}")
        news = f"after {waited:.0f} s, some rank has not {self._missed}"
        cure = f"Look for one that is stuck or has exited. {_CURE_FOR_AN_EXIT}"
        if waited > self._limit:
            return self._give_up(f"{news}, past the stall limit. {cure} If it is slow, raise stall_limit.")
        if waited > ArrivalCheck._notice_after and not self._has_warned:
            self._has_warned = True
            ArrivalCheck._notice_after *= 4
            if self._speaks_for_the_host("warning"):
                say_aloud(f"{news}. The others wait for it, up to {self._limit:g} s. {cure}")
        return False

    def _give_up(self, cause: str) -> bool:
        if self._speaks_for_the_host("error"):
            say_aloud(f"error: {cause}")
            # Leaving frees the name, which a rank that looks a moment later would take.
            sleep(_TIME_TO_SPEAK / 2)
        else:
            sleep(2 * _TIME_TO_SPEAK)
        return True

    def _speaks_for_the_host(self, topic: str) -> bool:
        """Only one of a host's ranks can bind a name. On Linux this name needs no file."""
        import errno
        import socket

        try:
            name = f"\0rgf-mpi-{launcher.daemon() or os.getppid()}-{topic}"
            self.enter_context(socket.socket(socket.AF_UNIX)).bind(name)
        except OSError as error:
            return error.errno != errno.EADDRINUSE
        return True


class _HangCheck:
    """An agent that waits names a silent neighbour. Where all costs hang, nobody waits."""

    def __init__(self, waiter: "Waiter", started: float, max_time: float | None) -> None:
        self._waiter = waiter
        self._time_is_up = inf if max_time is None else started + max_time * (1 + _OVERRUN)
        self._signalled = inf
        self._silence = self._longest_silence = 0.0
        self._alive_at = waiter.alive_at
        self._unusual = waiter.unusual_wait

    def __call__(self) -> None:
        waiter, now = self._waiter, monotonic()
        if (alive_at := waiter.alive_at) != self._alive_at:
            self._alive_at, self._longest_silence = alive_at, max(self._longest_silence, self._silence)
        self._silence = now - alive_at
        if stop_requested.is_set():
            self._signalled = min(self._signalled, now)
        # Any neighbour that waits speaks first, and agents that all hang speak in turn.
        stalled = alive_at + waiter.limit + waiter.time_for_neighbours + waiter.turn
        grace = max(_LEAST_GRACE, _GRACE_FACTOR * self._longest_silence)
        unstoppable = max(alive_at, min(self._time_is_up, self._signalled)) + grace + waiter.turn
        culprit = "solver" if waiter.is_solving() else "cost"
        news = f"agent {waiter.rank} has waited {self._silence:.0f} s for its own {culprit}"
        if now > stalled:
            cure = f"Look for a hung {culprit}; if it is only slow, raise stall_limit (--stall-limit)."
            self._end_job(f"{news}, past the stall limit. {cure}", 1)
        elif now > unstoppable:
            self._end_job(f"{news}, {self._why_it_must_stop(culprit)}", INTERRUPTED_EXIT_CODE)
        elif self._silence > self._unusual + waiter.time_for_neighbours and waiter.rank == 0:
            say_aloud(f"{news}. The job ends if that takes {waiter.limit:g} s.")
            self._unusual = 4 * self._silence
        _backstop.set(min(stalled, unstoppable) + _TIME_TO_SPEAK)

    def _why_it_must_stop(self, culprit: str) -> str:
        cure = "With an output folder, resume continues from the last checkpoint."
        if self._time_is_up < self._signalled:
            return f"and so cannot stop at max_time. Look for a hung {culprit}. {cure}"
        return (
            "and so cannot stop on the signal. SIGTERM may have killed the workers of its pool: to stop in "
            f"order, send SIGUSR1. {cure}"
        )

    def _end_job(self, cause: str, exit_code: int) -> None:
        say_aloud(f"error: {cause}")
        abort(exit_code)


class _Backstop:
    """Compiled code may hang while it holds Python's lock, and then only faulthandler's thread can run.

    That shows where each thread is, and ends the process.
    """

    def __init__(self) -> None:
        self._due = inf
        self._lock = threading.Lock()
        # A forked child would wait at its exit for that thread, which it does not have.
        os.register_at_fork(before=self._pause, after_in_parent=self._resume, after_in_child=self._forget)

    def set(self, due: float) -> None:
        self._pause()
        self._due = due
        self._resume()

    def _pause(self) -> None:
        self._lock.acquire()
        if self._due < inf:
            faulthandler.cancel_dump_traceback_later()

    def _resume(self) -> None:
        try:
            if self._due < inf:
                seconds = min(max(self._due - monotonic(), _TIME_TO_SPEAK), threading.TIMEOUT_MAX / 2)
                faulthandler.dump_traceback_later(seconds, exit=True, file=2)
        finally:
            self._lock.release()

    def _forget(self) -> None:
        self._due = inf
        self._lock.release()


_backstop = _Backstop()


@contextmanager
def hangs_watched(waiter: "Waiter", started: float, max_time: float | None) -> Iterator[None]:
    """End the job if this agent stays silent past the stall limit, or for long once the run is to stop."""
    waiter.alive_at = monotonic()
    check = _HangCheck(waiter, started, max_time)
    try:
        check()
        with watchdog(check):
            yield
    finally:
        _backstop.set(inf)
