"""Messages along the graph's edges."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import cast

import numpy as np
from mpi4py import MPI

from rgf_mpi.core.types import Array
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.mpi.team import Team
from rgf_mpi.mpi.wire import checked_length

_STEP_TAG, _MASK_TAG, _PIGGYBACK_TAG, _MAIL_TAG = 0, 1, 8, 9
# A call may only advance MPI's progress, and find the message on the next try.
_TRIES = 2


class Exchange:
    """One message of raw 8-byte words on each edge, for each start() and wait().

    A message's last word is the length of a second, piggybacked one, for what is seldom sent.
    """

    def __init__(
        self,
        team: Team,
        sources: Sequence[int],
        targets: Sequence[int],
        inboxes: Array,
        outboxes: Sequence[Array],
    ) -> None:
        self._team, self.sources, self.targets, self._outboxes = team, sources, targets, outboxes
        self._receives = [
            team.comm.Recv_init(box, source, _STEP_TAG) for box, source in zip(inboxes, sources, strict=True)
        ]
        self._sends = [
            team.comm.Send_init(box, target, _STEP_TAG) for box, target in zip(outboxes, targets, strict=True)
        ]
        requests = [*self._receives, *self._sends]
        self._others: list[MPI.Request] = []
        self.bytes = sum(box.nbytes for box in outboxes)
        team.waiter.expect_steps_of(inboxes.nbytes)
        self.start = partial(MPI.Prequest.Startall, requests)
        self.wait = partial(team.waiter.wait_for_step, requests, range(len(inboxes) + 1))
        # After wait, any() of this tells whether to call piggybacked.
        self.piggybacked_lengths = inboxes[:, -1].tolist

    def start_with(self, piggybacked: Mapping[int, bytes]) -> None:
        """In place of start. Then piggybacked must follow wait."""
        comm, plain = self._team.comm, list(self._receives)
        for target, outbox, send in zip(self.targets, self._outboxes, self._sends, strict=True):
            if extra := piggybacked.get(target):
                words, message = np.frombuffer(extra), outbox.copy()
                message[-1] = len(words)
                self._others += (
                    comm.Isend(words, target, _PIGGYBACK_TAG),
                    comm.Isend(message, target, _STEP_TAG),
                )
            else:
                plain.append(send)
        MPI.Prequest.Startall(plain)

    def piggybacked(self) -> list[bytes]:
        boxes = []
        for source, length in zip(self.sources, self.piggybacked_lengths(), strict=True):
            if length:
                boxes.append(np.empty(checked_length(8 * int(length)) // 8))
                self._others.append(self._team.comm.Irecv(boxes[-1], source, _PIGGYBACK_TAG))
        others, self._others = self._others, []
        self._team.waiter.wait(others)
        return [box.tobytes() for box in boxes]

    def close(self) -> None:
        for request in (*self._receives, *self._sends):
            request.Free()


class Mail:
    """Messages of any length, for which nobody waits."""

    def __init__(self, team: Team, sources: Sequence[int], targets: Sequence[int], room: int) -> None:
        """room is the number of messages that an edge may hold before its receiver has taken any."""
        self._team, self._room = team, room
        self._sends: dict[int, deque[MPI.Request]] = {target: deque() for target in targets}
        self._receives: dict[int, deque[tuple[MPI.Request, Array]]] = {source: deque() for source in sources}

    def _unreceived(self, target: int) -> int:
        sends = self._sends[target]
        while sends and sends[0].Test():
            sends.popleft()
        return len(sends)

    def has_room(self, target: int) -> bool:
        return self._unreceived(target) < self._room

    def all_received(self) -> bool:
        return not any(map(self._unreceived, self._sends))

    def send(self, target: int, words: Array) -> None:
        # A synchronous send completes only once it is matched, so MPI's own queues stay short too.
        self._sends[target].append(self._team.comm.Issend(words, target, _MAIL_TAG))

    def match(self, source: int) -> None:
        """Begin to receive what the source has sent."""
        receives, status, misses = self._receives[source], MPI.Status(), 0
        while misses < _TRIES and len(receives) <= self._room:
            if message := self._team.comm.Improbe(source, _MAIL_TAG, status):
                words = np.empty(status.Get_count(MPI.DOUBLE))
                receives.append((message.Irecv(words), words))
            else:
                misses += 1

    def take(self, source: int) -> Array | None:
        """The source's next message, if it is here whole."""
        receives = self._receives[source]
        if receives and any(receives[0][0].Test() for _ in range(_TRIES)):
            return receives.popleft()[1]
        return None

    def wait_until(self, holds: Callable[[], bool]) -> None:
        self._team.waiter.wait([cast(MPI.Request, SimpleNamespace(Test=holds))])


def swap_coefficients(team: Team, place: Neighbourhood, sent: Array) -> Array:
    """Send each target its row, and return a row from each source."""
    team.require_same({"the shape of a mask's coefficients": sent.shape[1:]})
    received = np.empty((len(place.sources), *sent.shape[1:]))
    team.waiter.wait(
        [team.comm.Irecv(row, rank, _MASK_TAG) for row, rank in zip(received, place.sources, strict=True)]
        + [team.comm.Isend(row, rank, _MASK_TAG) for row, rank in zip(sent, place.targets, strict=True)]
    )
    return received
