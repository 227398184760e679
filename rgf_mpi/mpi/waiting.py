"""Waits for MPI requests without hogging a core, and without waiting for ever."""

import os
from collections.abc import Sequence
from math import inf
from numbers import Real
from time import monotonic, sleep

from mpi4py import MPI

from rgf_mpi.errors import RgfError
from rgf_mpi.mpi.ending import abort, say

_DEFAULT_LIMIT = 3600.0
_UNUSUAL_WAIT = 60.0
# How long a failed agent gives the others to end in order, before it aborts the job.
_GRACE = 3.0
_YIELDS = range(int(os.environ.get("YI", 100)))
_LONGEST_NAP = 0.01
_ALIVE_TAG = 2


class Waiter:
    """A stall spreads, until everyone waits. So an agent that has long been waiting or computing tells its
    targets that it is alive, and only a source that says nothing at all is blamed.
    """

    def __init__(self, rank: int, size: int) -> None:
        self._rank = rank
        self.comm: MPI.Intracomm | None = None
        # Until the graph is known, the ranks watch each other in a ring.
        self.sources: Sequence[int] = [(rank - 1) % size] if size > 1 else []
        self.targets: Sequence[int] = [(rank + 1) % size] if size > 1 else []
        self._limit = _DEFAULT_LIMIT
        self._unusual = _UNUSUAL_WAIT
        self._waited = False
        # Ranks that reach one verdict together take turns, and the first one's abort silences the rest.
        self._turn = min(0.4 * rank, 3.0 * rank / size)
        self._failure: RgfError | None = None
        self._deadline = inf

    def set_limit(self, seconds: object) -> None:
        """Ignores a bad value, which is refused later, once all ranks can do so together."""
        if isinstance(seconds, Real) and float(seconds) > 0:
            self._limit = float(seconds)
            self._unusual = min(self._limit / 2, _UNUSUAL_WAIT)

    @property
    def _beat(self) -> float:
        return min(self._limit, _UNUSUAL_WAIT) / 8

    def wait(self, requests: Sequence[MPI.Request], receiving: bool = False) -> None:
        """With receiving, the first requests are the receives from the sources, in order."""
        self._waited = True
        for _ in _YIELDS:
            if MPI.Request.Testall(requests):
                return
            os.sched_yield()
        self._doze(requests, receiving)

    def _doze(self, requests: Sequence[MPI.Request], receiving: bool) -> None:
        started = last_beat = monotonic()
        heard = dict.fromkeys(self.sources, started)
        while not MPI.Request.Testall(requests):
            now = monotonic()
            if self._failure is not None and now > self._deadline:
                say(f"error: {self._failure}")
                abort(self._failure.exit_code)
            if now > last_beat + self._beat:
                last_beat = now
                self._tell_alive()
                heard.update(dict.fromkeys(self.hear_alive(), now))
                awaited = [
                    s for i, s in enumerate(self.sources) if not (receiving and requests[i].Get_status())
                ]
                if awaited:
                    quietest = min(awaited, key=heard.__getitem__)
                    self._complain(quietest, now - heard[quietest])
            # Naps grow with the wait, so they add only a few percent to it.
            sleep(min((now - started) / 16, _LONGEST_NAP))

    def _complain(self, source: int, silence: float) -> None:
        whom = f"agent {source}" if self.comm else "the other ranks to call minimize"
        if silence > self._limit:
            sleep(self._turn)
            say(
                f"error: agent {self._rank} has waited {silence:.0f} s for {whom}, past the stall limit. "
                "Look for a hung cost or a dead host there; if the cost is only slow, raise stall_limit "
                "(--stall-limit)."
            )
            abort(1)
        if silence > self._unusual:
            say(f"agent {self._rank} is still waiting for {whom}, after {silence:.0f} s.")
            # A cost that is always slow should not fill the log.
            self._unusual = 4 * silence + 1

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
        if not self._waited:
            self._tell_alive()
        self._waited = False
        return self._beat

    def give_up_soon(self, failure: RgfError) -> None:
        if self._failure is None:
            self._failure, self._deadline = failure, monotonic() + _GRACE + self._turn
