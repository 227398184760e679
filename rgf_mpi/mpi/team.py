"""The agents as a group: the collectives of set-up and the report, and failing together."""

import signal
from collections.abc import Mapping
from contextlib import ExitStack
from time import monotonic, sleep
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rgf_mpi.core import digests
from rgf_mpi.core.errors import AgentError, DivergenceError, InputError, RgfError, UnknownArgumentError
from rgf_mpi.core.types import Integers
from rgf_mpi.mpi import wire
from rgf_mpi.mpi.census import refuse_if_out_of_step, take_census
from rgf_mpi.mpi.ending import KILLED_BY, abort, say
from rgf_mpi.mpi.error_log import ErrorLog
from rgf_mpi.mpi.launcher import hidden_from_children
from rgf_mpi.mpi.signals import spawned_workers_shielded
from rgf_mpi.mpi.startup import communicator

if TYPE_CHECKING:
    from mpi4py.MPI import Request

T = TypeVar("T")
_NOBODY = np.iinfo(np.int64).max
# A roll call has room for this many numbers. A failed agent must know its length, so that is fixed.
_ROOM = 2
# What the others raise for an agent's failure: the first of these that it is.
_FAILURES = {
    "unknown argument": UnknownArgumentError,
    "input": InputError,
    "divergence": DivergenceError,
    "agent": AgentError,
}


class Team:
    """A private copy of the caller's communicator.

    Every collective opens with a roll call. An agent that fails anywhere inside the ``with`` block answers
    the next roll call from ``__exit__``, so all raise together and none is left waiting.

    wire.py says which values can be sent. The forms are the classes of any named tuples in them.
    """

    def __init__(self, comm: Any, stall_limit: object = None, call: str = "minimize") -> None:
        self.started = monotonic()
        parent = communicator(comm, stall_limit)
        # Only now is it known that importing mpi4py works.
        from mpi4py import MPI

        from rgf_mpi.mpi.waiting import Waiter

        self._mpi = MPI
        self.rank, self.size = parent.Get_rank(), parent.Get_size()
        self.waiter = Waiter(self.rank, self.size)
        self.waiter.set_limit(stall_limit)
        if self.size > 1:
            refuse_if_out_of_step()
        self.comm, request = parent.Idup()
        self.waiter.wait_for_callers(request, parent, call)
        self.waiter.comm = self.comm
        try:
            self.waiter.expect_crowding(take_census(self.rank, self._all_gather, self._broadcast))
        except InputError:
            self.comm.Free()
            raise
        # Where this agent is, for its error message: a step, or a phase in words.
        self.position: int | str = "before the first step"
        # Whether a refusal could quote this agent's data, and so must not be sent to the others.
        self.refusals_are_private = False
        self._error_log: ErrorLog | None = None
        self._until_exit = ExitStack()
        self._own_failure: RgfError | None = None
        self._agreed_failure: RgfError | None = None

    @property
    def library(self) -> str:
        name, version = self._mpi.get_vendor()
        return f"{name} {'.'.join(map(str, version))}"

    def _wait(self, request: "Request") -> None:
        self.waiter.wait([request])

    def _all_gather(self, own: Integers) -> Integers:
        rows = np.zeros((self.size, own.size), own.dtype)
        self._wait(self.comm.Iallgather(own, rows))
        return rows

    def __enter__(self) -> "Team":
        self._until_exit.enter_context(hidden_from_children())
        self._until_exit.enter_context(spawned_workers_shielded())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, frames: TracebackType | None
    ) -> None:
        if isinstance(error, KeyboardInterrupt) and self.size > 1:
            sleep(0 if self.rank == 0 else 1)
            say("interrupted.")
            abort(KILLED_BY + signal.SIGINT)
        try:
            if self._agreed_failure is None and not isinstance(error, KeyboardInterrupt):
                if error is not None:
                    self.fail(error)
                self.roll_call()
        finally:
            self._until_exit.close()
            self.waiter.hear_alive()
            self.comm.Free()

    def keep_errors_in(self, folder: object) -> None:
        """From now on, whatever could quote this agent's data goes to a file. None is a temporary folder."""
        self._error_log = ErrorLog(folder, self.rank)

    def warn(self, text: str) -> None:
        """Tell of something that this agent survives, and that could quote its data."""
        (self._error_log.write if self._error_log else say)(f"warning: {text}")

    def _is_private(self, failure: RgfError) -> bool:
        return self.refusals_are_private or not isinstance(failure, InputError)

    def fail(self, error: BaseException) -> None:
        """Note this agent's failure. From now on it waits only briefly for the others."""
        if self._own_failure is not None:
            return
        if isinstance(error, InputError):
            failure: RgfError = type(error)(f"agent {self.rank}: {error}" if self.rank else str(error))
        elif isinstance(error, RgfError):
            kind = DivergenceError if isinstance(error, DivergenceError) else AgentError
            failure = kind(f"{self._headline()}: {error}")
        elif isinstance(error, MemoryError):
            failure = AgentError(f"{self._headline()}: out of memory ({error}). Try a smaller problem.")
        else:
            import traceback

            failure = AgentError(
                f"{self._headline()}:\n{''.join(traceback.format_exception(error)).rstrip()}"
            )
        failure.__cause__ = error.__cause__ if isinstance(error, RgfError) else error
        if self._error_log and self._is_private(failure):
            failure = type(failure)(f"agent {self.rank} failed. {self._error_log.write(str(failure))}")
        failure.__suppress_context__ = True
        self._own_failure = failure
        self.waiter.give_up_soon(failure)

    def _headline(self) -> str:
        where = f"at step {self.position}" if isinstance(self.position, int) else self.position
        return f"agent {self.rank} failed {where}"

    def roll_call(self, token: int = 0) -> bool:
        """Wait for all agents, and return whether all gave the same token.

        If any has failed, raise the earliest failure on all of them.
        """
        least, most_negated = self._roll_call_for_least(np.array([token, -token])).tolist()
        return bool(least == -most_negated)

    def least(self, number: int) -> int:
        return int(self._roll_call_for_least(np.array([number]))[0])

    def _roll_call_for_least(self, numbers: Integers) -> Integers:
        failure = self._own_failure
        step = self.position if isinstance(self.position, int) else 0
        answer = np.zeros(1 + _ROOM, np.int64)
        answer[: numbers.size] = numbers
        answer[-1] = _NOBODY if failure is None else step * self.size + self.rank
        first = int(self._reduce(answer, self._mpi.MIN)[-1])
        if first == _NOBODY:
            return answer[: numbers.size]
        speaker = first % self.size
        kind, message = self._broadcast(failure and self._in_public(failure), speaker)
        heard = _FAILURES.get(kind, AgentError)(message)
        self._agreed_failure = failure if failure and self.rank == speaker else heard
        self._agreed_failure.shown_by_this_rank = self.rank == speaker
        raise self._agreed_failure

    def _in_public(self, failure: RgfError) -> tuple[str, str]:
        kind = next(name for name, error in _FAILURES.items() if isinstance(failure, error))
        if self._error_log or not self._is_private(failure):
            return kind, str(failure)
        return kind, f"{self._headline()}. The error raised on that rank has the cause."

    def _broadcast(self, value: Any, root: int) -> Any:
        return wire.decode(self._broadcast_bytes(wire.encode(value) if self.rank == root else b"", root))

    def _broadcast_bytes(self, data: bytes, root: int) -> bytearray:
        length = np.array([len(data)])
        self._wait(self.comm.Ibcast(length, root))
        buffer = bytearray(data or wire.checked_length(int(length[0])))
        self._wait(self.comm.Ibcast(buffer, root))
        return buffer

    def broadcast(self, value: T | None, *forms: type) -> T:
        """Return rank 0's value."""
        data = wire.encode(value, forms) if self.rank == 0 else b""
        self.roll_call()
        received: T = wire.decode(self._broadcast_bytes(data, 0), forms)
        return received

    def gather(self, value: T, *forms: type) -> list[T]:
        """Return all values on rank 0, and none elsewhere."""
        data = wire.encode(value, forms)
        self.roll_call()
        length, lengths = np.array([len(data)]), np.zeros(self.size if self.rank == 0 else 0, dtype=int)
        self._wait(self.comm.Igather(length, lengths if self.rank == 0 else None))
        counts = [wire.checked_length(count) for count in lengths.tolist()]
        pool = bytearray(wire.checked_length(sum(counts)))
        self._wait(self.comm.Igatherv(data, (pool, counts) if self.rank == 0 else None))
        return [
            wire.decode(pool[end - n : end], forms) for n, end in zip(counts, lengths.cumsum(), strict=True)
        ]

    def scatter(self, values: list[T], *forms: type) -> T:
        """Return this rank's item of rank 0's list."""
        parts = [wire.encode(value, forms) for value in values]
        self.roll_call()
        lengths, length = np.array([len(part) for part in parts]), np.array([0])
        self._wait(self.comm.Iscatter(lengths if self.rank == 0 else None, length))
        pool, data = b"".join(parts), bytearray(wire.checked_length(int(length[0])))
        self._wait(self.comm.Iscatterv((pool, lengths.tolist()) if self.rank == 0 else None, data))
        received: T = wire.decode(data, forms)
        return received

    def require_same(self, values: Mapping[str, object]) -> None:
        """Refuse to go on if some rank's values differ from rank 0's."""
        if self.roll_call(digests.token(values)):
            return
        shown = {name: repr(value) for name, value in values.items()}
        for rank, theirs in enumerate(self.gather(shown)):
            for name, value in shown.items():
                if theirs.get(name) != value:
                    subject = "the dimension of x0" if name == "dim" else name
                    raise InputError(
                        f"the ranks disagree on {subject}: rank 0 has {value}, rank {rank} has "
                        f"{theirs.get(name)}. Give every rank the same."
                    )
        self.roll_call()

    def _reduce(self, values: Integers, operation: Any) -> Integers:
        """In place."""
        self._wait(self.comm.Iallreduce(self._mpi.IN_PLACE, values, operation))
        return values

    def add_up(self, words: Integers) -> Integers:
        """Replace the words by their sums over all ranks. They are not hidden: that is SecureSum's job."""
        if not self.roll_call(words.size):
            raise AgentError("the agents' summands differ in length. Give every agent the same shape.")
        return self._reduce(words, self._mpi.SUM)

    def all_gather(self, own: Integers) -> Integers:
        """Return a row from each rank."""
        self.roll_call()
        return self._all_gather(own)
