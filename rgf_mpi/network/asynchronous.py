"""Links for asynchronous agents.

A pull, a gather or a scatter uses the latest value heard. A share that finds its edge full waits with the
sender, and later ones are added to it. A marker closes an edge: once all are closed, nothing is in flight.
"""

from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array, State
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.mpi.exchange import Mail
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.layout import Encoding, Layout
from rgf_mpi.network.links import mixed_with
from rgf_mpi.network.totals import TotalsPost

OPEN, PAUSE, STOP = 0, 1, 2
# A message is the marker, the rounds, the fewest steps below the sender; then the vector; then any
# piggybacked messages of the totals.
_HEADER = 3
# An edge holds about this many bytes, in 2 to 32 messages. A receiver that is up to so many times slower
# than its sender still finds a fresh x.
_EDGE_BYTES, _LEAST_ROOM, _MOST_ROOM = 1 << 20, 2, 32


class AsynchronousLinks(Stored):
    # They are stored only while all edges are closed, so that no share is unsent.
    SCHEMA = {"latest": "_latest", "ever_heard": "_ever_heard", "arrived": "_arrived"}  # noqa: RUF012

    def __init__(self, team: Team, place: Neighbourhood, layout: Layout, totals: TotalsPost) -> None:
        self._place, self._layout, self._totals = place, layout, totals
        self._weights = place.phases[0].weights
        self._encoding = Encoding(layout.fields, sums_shares=True)
        room = int(np.clip(_EDGE_BYTES // (8 * self._encoding.words + 1), _LEAST_ROOM, _MOST_ROOM))
        self._mail = Mail(team, place.sources, place.targets, room)
        self.wait_until = self._mail.wait_until
        self._kept: Array = np.zeros(layout.size)
        # Each target's next vector, with the shares that are not yet sent.
        self._addressed = np.zeros((len(place.targets), layout.size))
        self._arrived = np.zeros(layout.size - layout.held.stop)
        self._latest = np.zeros((len(place.sources), layout.held.stop))
        self._ever_heard = np.zeros(len(place.sources), bool)
        self.heard_at = dict.fromkeys(place.sources, monotonic())
        self.markers = dict.fromkeys(place.sources, OPEN)
        # The agents' shared clock: the steps of the slowest. Counts go up the tree, and agent 0's floods.
        self.steps = self.rounds = 0
        # The own steps that count for it. A lead beyond what news takes to travel, and an edge can hold, is
        # forgotten. Otherwise the rounds would go on, on stale values, while an agent that was fast sleeps.
        self._counted, self._most_lead = 0, place.diameter + place.push_depth + _MOST_ROOM
        self._fewest_below = dict.fromkeys(place.pushed_by, 0)
        self.bytes_sent = 0

    def begin(self, own: State) -> None:
        self._address(own)
        self.heard_at = dict.fromkeys(self.heard_at, monotonic())

    def _address(self, own: State) -> None:
        self._kept, held = self._layout.flatten(own), self._layout.held
        self._addressed[:, held] = self._kept[held]
        self._layout.scatter(own, self._addressed, self._place.targets)

    def post(self, own: State, share: float) -> None:
        """Push that share of what W_c gives each target."""
        self._address(own)
        pushed = self._layout.pushed
        self._addressed[:, pushed] += np.outer(self._weights.for_targets, share * self._kept[pushed])
        self._kept[pushed] *= 1 - share * (1 - self._weights.own_column)
        for row, target in enumerate(self._place.targets):
            if self._mail.has_room(target):
                self._send(row, OPEN)

    def close(self, marker: int) -> None:
        """Send the marker on every edge, with the unsent shares and the other values last posted."""
        for row in range(len(self._addressed)):
            self._send(row, marker)

    def _send(self, row: int, marker: int) -> None:
        target, header = self._place.targets[row], (marker, self.rounds, self._fewest())
        words, piggybacked = np.zeros(self._encoding.words), self._totals.outgoing.pop(target, b"")
        self._encoding.encode(self._addressed[row], words)
        self._mail.send(target, np.concatenate([header, words, np.frombuffer(piggybacked)]))
        self._addressed[row, self._layout.pushed] = 0.0
        self.bytes_sent += 8 * (_HEADER + len(words))

    def _fewest(self) -> int:
        return min([self._counted, *self._fewest_below.values()])

    def listen(self, with_totals: bool = True) -> None:
        """Take what has come on the open edges, up to their markers."""
        layout, end = self._layout, _HEADER + self._encoding.words
        for row, source in enumerate(self._place.sources):
            if self.markers[source] == OPEN:
                self._mail.match(source)
            while self.markers[source] == OPEN and (words := self._mail.take(source)) is not None:
                self.markers[source], rounds, fewest = map(int, words[:_HEADER])
                self.rounds, self.heard_at[source] = max(self.rounds, rounds), monotonic()
                if source in self._fewest_below:
                    self._fewest_below[source] = fewest
                self._encoding.decode(words[_HEADER:end], vector := np.empty(layout.size))
                self._latest[row], self._ever_heard[row] = vector[layout.held], True
                self._arrived += vector[layout.pushed]
                if with_totals and len(words) > end:
                    self._totals.hear(words[end:].tobytes())

    def _has_heard_all(self) -> bool:
        self.listen()
        return bool(self._ever_heard.all())

    def mix(self, share: float) -> State:
        """Pull that share of the way to W_r's mean."""
        self.steps += 1
        self.listen()
        if self._layout.has_direct and not self._ever_heard.all():
            # Nothing could stand in for a source's own value, so the first one is waited for.
            self.wait_until(self._has_heard_all)
        self._counted = min(max(self._counted, self.rounds) + 1, self.rounds + self._most_lead)
        if self._place.rank == 0:
            self.rounds = max(self.rounds, self._fewest())
        mixed, pulled = self._kept.copy(), self._layout.pulled
        weights = [share * weight for weight in self._weights.of_sources]
        mixed[pulled] = mixed_with(mixed[pulled], weights, self._ever_heard, self._latest[:, pulled])
        mixed[self._layout.pushed] += self._arrived
        self._arrived[:] = 0.0
        return self._layout.named(mixed, self._place.sources, self._latest)

    def reopen(self) -> None:
        self.markers = {source: STOP if marker == STOP else OPEN for source, marker in self.markers.items()}

    def all_stopped(self) -> bool:
        self.reopen()
        self.listen(with_totals=False)
        return self._mail.all_received() and set(self.markers.values()) <= {STOP}

    def latest(self, name: str) -> Array:
        return self._latest[:, self._layout.span(name)]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "counts": [self.steps, self.bytes_sent]}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.steps, self.bytes_sent = state["counts"]
