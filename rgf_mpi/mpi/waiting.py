"""Waits for MPI requests without hogging a core, and without waiting for ever."""

import os
import sys
from collections.abc import Callable, Collection, Sequence
from math import inf
from time import monotonic, sleep

from mpi4py import MPI

from rgf_mpi.core.errors import RgfError
from rgf_mpi.mpi.ending import abort
from rgf_mpi.mpi.launcher import least_crowding
from rgf_mpi.mpi.testing import say_aloud
from rgf_mpi.mpi.watchdog import DEFAULT_STALL_LIMIT, ArrivalCheck, stall_limit

_UNUSUAL_WAIT = 60.0
# How long a failed agent gives the others to end in order, before it aborts the job.
_GRACE = 3.0
# In seconds.
_TURN, _ALL_TURNS = 0.8, 4.0
_SHORTEST_SPIN, _LONGEST_SPIN = 200e-6, 0.02
_SHORTEST_NAP, _LONGEST_NAP = 50e-6, 0.02
# What it takes to switch to another rank and refill the caches. A step takes a rank about two.
_SWITCH = 60e-6
# The number of steps over which waits are averaged.
_BURST = 64
# With more ranks to a core, a round of turns outlasts a nap, and yielding pays only at first.
_PACKED, _YIELDS_WHEN_PACKED = 12, 8
_TESTS_OF_A_COLLECTIVE = 8
_SLOWEST_BYTES_A_SECOND = 2e8
_ALIVE_TAG = 2


def _done(requests: Sequence[MPI.Request], tests: range) -> bool:
    """A test may take in only one message, and giving up the core after each would cost a turn apiece.

    Testall would take twice as long, which adds up where ranks share a core.
    """
    for request in requests:
        for _ in tests:
            if request.Test():
                break
        else:
            return False
    return True


def _spin(requests: Sequence[MPI.Request], tests: range, until: float, yields: int = sys.maxsize) -> bool:
    for _ in range(yields):
        os.sched_yield()
        if _done(requests, tests):
            return True
        if monotonic() > until:
            break
    return False


def _nap(shortest: float, waited: float) -> None:
    sleep(min(max(shortest, waited / 16), _LONGEST_NAP))


def _in_the_world(comm: MPI.Comm) -> list[int]:
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = group.Translate_ranks(None, world)
    group.Free()
    world.Free()
    return ranks


class Waiter:
    """A stall spreads, until everyone waits. So an agent that has long been waiting or computing tells its
    targets that it is alive, and only a source that says nothing at all is blamed.
    """

    def __init__(self, rank: int, size: int) -> None:
        self.rank = rank
        self.comm: MPI.Intracomm | None = None
        # Until the graph is known, the ranks watch each other in a ring.
        self.sources: Sequence[int] = [(rank - 1) % size] if size > 1 else []
        self.targets: Sequence[int] = [(rank + 1) % size] if size > 1 else []
        self.limit = DEFAULT_STALL_LIMIT
        self.unusual_wait = _UNUSUAL_WAIT
        self._crowding = least_crowding()
        self._yields = sys.maxsize
        self._usual_wait = self._usual_work = 0.0
        self._copying = 0.0
        self._last_wait = self._last_pulse = monotonic()
        # When this agent last waited, or ended an evaluation and said so.
        self.alive_at = self._last_wait
        # Whether what keeps it silent is a solver's own work, and not the cost.
        self.is_solving: Callable[[], bool] = lambda: False
        # In the waits of steps.
        self.seconds = 0.0
        # Ranks that reach one conclusion take turns, and the first one's abort silences the rest.
        self._all_turns = min(_TURN * size, _ALL_TURNS)
        self.turn = self._all_turns * rank / size
        self._failure: RgfError | None = None
        self._deadline = inf

    def set_limit(self, seconds: object) -> None:
        self.limit = stall_limit(seconds, otherwise=self.limit)
        self.unusual_wait = min(self.limit / 2, _UNUSUAL_WAIT)

    def expect_crowding(self, ranks_to_a_core: float) -> None:
        """Of this communicator's ranks. The launcher's count also has those outside it."""
        self._crowding = max(self._crowding, ranks_to_a_core)

    def expect_steps_of(self, received_bytes: int) -> None:
        """Long messages move only while their ranks are awake, so allow for the time to copy them."""
        self._copying = self._crowding * received_bytes / _SLOWEST_BYTES_A_SECOND
        naps_pay = self._crowding > _PACKED and self._copying < _LONGEST_SPIN
        self._yields = _YIELDS_WHEN_PACKED if naps_pay else sys.maxsize

    @property
    def _heartbeat(self) -> float:
        return min(self.limit, _UNUSUAL_WAIT) / 8

    @property
    def time_for_neighbours(self) -> float:
        """How long after the stall limit one that waits for this agent will have said so."""
        return 2 * self._heartbeat + self._all_turns

    def wait_for_callers(self, request: MPI.Request, callers: MPI.Comm, call: str) -> None:
        """Wait for the first collective of a call, which some rank may never make."""
        tests, started = range(_TESTS_OF_A_COLLECTIVE), monotonic()
        if self._crowding <= 1 and _spin([request], tests, started + _SHORTEST_SPIN):
            return
        nap = max(self._crowding, 1) * _SHORTEST_NAP
        with ArrivalCheck(self.limit, lambda: _in_the_world(callers), f"called {call}") as check:
            while not _done([request], tests):
                if check.is_hopeless():
                    abort(1)
                _nap(nap, monotonic() - started)

    def wait(self, requests: Sequence[MPI.Request]) -> None:
        """Wait for the messages or collectives of the set-up and the report."""
        tests = range(_TESTS_OF_A_COLLECTIVE + len(requests) // 2)
        if self._crowding > 1 or not _spin(requests, tests, monotonic() + _SHORTEST_SPIN):
            self._poll(requests, tests, max(self._crowding, 1) * _SHORTEST_NAP, step=False)
        self.alive_at = self._last_wait = monotonic()

    def wait_for_step(self, requests: Sequence[MPI.Request], tests: range) -> float:
        """Returns the time when all are done. The requests start with the receives, in the sources' order."""
        started = monotonic()
        if not _done(requests, tests):
            # Ranks that share a core wait for each other's turns, and yielding is the cheapest way to do so.
            # But that still takes the core from a slow agent, so sleep where waits last longer than turns.
            turn = self._usual_work + 2 * _SWITCH
            turns = min(_SHORTEST_SPIN + self._crowding * turn, _LONGEST_SPIN) + self._copying
            # On a sparse graph, an agent runs many steps in one turn and then waits for all of them.
            if self._usual_wait > turns or not _spin(requests, tests, started + _BURST * turns, self._yields):
                # Naps are a fraction of the wait, or they would feed on each other's delay.
                nap = max(self._usual_wait / 2 - turns / 4, self._crowding * _SWITCH, _SHORTEST_NAP)
                self._poll(requests, tests, nap, step=True)
        now = monotonic()
        self.seconds += now - started
        self._usual_wait += (now - started - self._usual_wait) / _BURST
        # Being preempted once, or writing a checkpoint, says nothing of the usual work.
        work = min(started - self._last_wait, 2 * self._usual_work + _SHORTEST_NAP)
        self._usual_work += (work - self._usual_work) / 8
        self.alive_at = self._last_wait = now
        return now

    def _poll(self, requests: Sequence[MPI.Request], tests: range, nap: float, step: bool) -> None:
        started = last_beat = monotonic()
        heard = dict.fromkeys(self.sources, started)
        while not _done(requests, tests):
            self.alive_at = now = monotonic()
            if self._failure is not None and now > self._deadline:
                say_aloud(f"error: {self._failure}")
                abort(self._failure.exit_code)
            if now > last_beat + self._heartbeat:
                last_beat = now
                self._tell_alive()
                awaited = [s for i, s in enumerate(self.sources) if not (step and requests[i].Get_status())]
                self.watch(heard, awaited)
            _nap(nap, now - started)

    def watch(self, heard: dict[int, float], awaited: Collection[int]) -> None:
        """Complain of the quietest awaited source. heard has the time of each one's last sign of life."""
        self.alive_at = now = monotonic()
        heard.update(dict.fromkeys(self.hear_alive(), now))
        if not awaited:
            return
        source = min(awaited, key=heard.__getitem__)
        whom, silence = f"agent {source}", now - heard[source]
        if silence > self.limit:
            self._wait_for_turn()
            say_aloud(
                f"error: agent {self.rank} has waited {silence:.0f} s for {whom}, past the stall limit. "
                "Look for a hung cost or a dead host there; if the cost is only slow, raise stall_limit "
                "(--stall-limit)."
            )
            abort(1)
        if silence > self.unusual_wait:
            say_aloud(f"agent {self.rank} is still waiting for {whom}, after {silence:.0f} s.")
            # A cost that is always slow should not fill the log.
            self.unusual_wait = 4 * silence + 1

    def _wait_for_turn(self) -> None:
        end = monotonic() + self.turn
        while (left := end - monotonic()) > 0:
            self._tell_alive()
            sleep(min(left, self._heartbeat))

    def _tell_alive(self) -> None:
        for target in self.targets if self.comm else ():
            assert self.comm is not None
            self.comm.Isend([None, MPI.DOUBLE], target, _ALIVE_TAG).Free()

    def hear_alive(self) -> set[int]:
        alive, status = set(), MPI.Status()
        # A probe may only advance MPI's progress, and find the message on the next try.
        for _ in range(3):
            while self.comm and self.comm.Iprobe(MPI.ANY_SOURCE, _ALIVE_TAG, status):
                self.comm.Recv([None, MPI.DOUBLE], status.source, _ALIVE_TAG)
                alive.add(status.source)
        return alive

    def pulse(self) -> float:
        """Call between evaluations. Returns the seconds of computing after which to call again."""
        if self._last_wait < self._last_pulse:
            self._tell_alive()
        self.alive_at = self._last_pulse = monotonic()
        return self._heartbeat

    def give_up_soon(self, failure: RgfError) -> None:
        if self._failure is None:
            self._failure, self._deadline = failure, monotonic() + _GRACE + self.turn
