"""Exact sums over all agents, carried along the graph's edges while the loop runs.

Padded summands go up a tree of shortest paths to agent 0, where the pads cancel. The sum goes down another.
"""

import hashlib
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.types import Array, Integers
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.mpi import wire
from rgf_mpi.privacy.fixed_point import COMPACT, DIGIT, WIDE, FixedPoint, carried, from_bytes
from rgf_mpi.privacy.keys import Pads

# A message's direction, its name's code and its serial number; on the way up the digits of one number, on
# the way down the step that it is due at; and its length.
_HEADER = struct.Struct("<5q")
_UP, _DOWN = 0, 1


class _Item(NamedTuple):
    """It is stored under these names."""

    serial: int
    due: int
    values: Array
    for_all: bool
    wide: bool = False

    @property
    def form(self) -> FixedPoint:
        return WIDE if self.wide else COMPACT


def _states(items: Mapping[int, _Item]) -> dict[str, dict[str, Any]]:
    return {str(code): item._asdict() for code, item in items.items()}


def _items(states: Mapping[str, Mapping[str, Any]]) -> dict[int, _Item]:
    return {int(code): _Item(**one) for code, one in states.items()}


def code_of(name: str) -> int:
    return int.from_bytes(hashlib.sha256(str(name).encode()).digest()[:7])


class Totals:
    """A method's side: total, collect, announce and arrived. Keep one of a name under way at a time."""

    def __init__(self, post: "TotalsPost") -> None:
        self._post = post
        # The steps that a sum takes to agent 0, and news from it.
        self.up, self.down = post.up, post.down

    def total(self, name: str, values: Any, wide: bool = False) -> None:
        """All agents call this at one step. The sum arrives at all of them, up + down steps later.

        A number takes 56 bytes, and must be below 3e57. With wide it takes 272, and may be any float64.
        """
        self._post.contribute(name, values, for_all=True, wide=wide)

    def collect(self, name: str, values: Any, wide: bool = False) -> None:
        """The same, but the sum arrives at agent 0 alone, up steps later."""
        self._post.contribute(name, values, for_all=False, wide=wide)

    def announce(self, name: str, values: Any) -> None:
        """Agent 0 tells all agents, itself too. The values travel in the clear, and take down steps."""
        self._post.announce(name, values)

    def arrived(self, name: str) -> Array | None:
        """Return what has arrived, once. An entry is NaN where a summand was not finite or too large."""
        return self._post.take(name) if self._post.mail else None


class TotalsPost:
    """The engine's side. It hands outgoing to the links, and what they bring to hear."""

    def __init__(self, place: Neighbourhood, pads: Pads | None, in_step: bool) -> None:
        self._place, self._pads, self._in_step = place, pads, in_step
        # A message waits at most one period for its edge.
        self.up, self.down = (depth * len(place.phases) for depth in (place.push_depth, place.pull_depth))
        # The steps whose messages have left, and arrived. A sum is held back until all agents have it.
        self.started = self.heard = 0
        self.outgoing: dict[int, bytes] = {}
        self.bytes_sent = 0.0
        # By code: the latest own summand; and the latest result, with the serial number last taken.
        self._own: dict[int, _Item] = {}
        self._results: dict[int, _Item] = {}
        self._taken: dict[int, int] = {}
        self.mail: set[int] = set()
        # On agent 0, by code: the serial number of the last finished sum.
        self._finished: dict[int, int] = {}
        # By code and serial number: the padded sum so far, and the summands still missing.
        self._partial: dict[tuple[int, int], tuple[Integers, int]] = {}
        self._codes: dict[str, int] = {}

    def contribute(self, name: str, values: Any, for_all: bool, wide: bool) -> None:
        code = code_of(name)
        last = self._own.get(code)
        if last and self._in_step and self.heard < last.due + self.down * last.for_all:
            raise AgentError(f"its method began the total {name!r} again before the last one had arrived.")
        summand = np.array(values, dtype=np.float64)
        serial = last.serial + 1 if last else 1
        own = self._own[code] = _Item(serial, self.started + self.up, summand, for_all, wide)
        self._send_own(code)
        # Counted here and in take, so that sending again after a resume does not count.
        self.bytes_sent += (_HEADER.size + summand.size * own.form.width * DIGIT.itemsize) * (
            self._place.rank > 0
        )

    def announce(self, name: str, values: Any) -> None:
        if self._place.rank:
            raise AgentError(f"its method announced {name!r}, which only agent 0 may do.")
        self._publish(code_of(name), np.array(values, dtype=np.float64), self.started + self.down, True)

    def take(self, name: str) -> Array | None:
        code = self._codes.get(name) or self._codes.setdefault(name, code_of(name))
        if code not in self.mail or (self._in_step and self.heard < self._results[code].due):
            return None
        self.mail.remove(code)
        self._taken[code], _, values, for_all, _ = self._results[code]
        copies = for_all * len(self._place.pulled_by)
        self.bytes_sent += copies * (_HEADER.size + 8 * (1 + values.ndim + values.size))
        return values.copy()

    def _send_own(self, code: int) -> None:
        own = self._own[code]
        assert self._pads is not None, "a summand never travels without pads"
        self._add(code, own.serial, self._pads.apply(own.form.encode(own.values), code, own.serial))

    def _add(self, code: int, serial: int, summand: Integers) -> None:
        place = self._place
        digits, missing = self._partial.pop((code, serial), None) or (
            np.zeros(summand.shape, np.int64),
            len(place.pushed_by) + 1,
        )
        if digits.shape != summand.shape:
            raise AgentError(
                f"its method's total has {len(digits)} numbers on one agent and {len(summand)} on another. "
                "Give every agent the same shape."
                if len(digits) != len(summand)
                else "its method's total is wide on some agents only. Give every agent the same wide."
            )
        digits += summand
        if missing > 1:
            self._partial[code, serial] = digits, missing - 1
        elif place.push_to is not None:
            data = carried(digits).tobytes()
            self._queue(place.push_to, _HEADER.pack(_UP, code, serial, digits.shape[1], len(data)) + data)
        else:
            own, self._finished[code] = self._own[code], serial
            due = max(own.due, self.heard) + self.down * own.for_all
            self._publish(code, own.form.decode(digits).reshape(own.values.shape), due, own.for_all)

    def _publish(self, code: int, values: Array, due: int, for_all: bool) -> None:
        last = self._results.get(code)
        self._deliver(code, _Item(last.serial + 1 if last else 1, due, values, for_all))

    def _deliver(self, code: int, item: _Item) -> None:
        self._results[code] = item
        self.mail.add(code)
        if item.for_all and self._place.pulled_by:
            data = np.array([item.values.ndim, *item.values.shape, *item.values.flat], "<f8").tobytes()
            for target in self._place.pulled_by:
                self._queue(target, _HEADER.pack(_DOWN, code, item.serial, item.due, len(data)) + data)

    def _queue(self, target: int, message: bytes) -> None:
        self.outgoing[target] = self.outgoing.get(target, b"") + message

    def hear(self, messages: bytes) -> None:
        end = 0
        while end < len(messages):
            direction, code, serial, width_or_due, length = _HEADER.unpack_from(messages, end)
            end += _HEADER.size + wire.checked_length(length)
            data = messages[end - length : end]
            if direction == _UP:
                self._add(code, serial, from_bytes(data, width_or_due))
            else:
                words = np.frombuffer(data, "<f8")
                shape, values = np.split(words[1:], [int(words[0])])
                self._deliver(code, _Item(serial, width_or_due, values.reshape(shape.astype(int)), True))

    def state(self) -> dict[str, Any]:
        """No pad and no padded number is stored: a resumed run sends its summands again, under new pads."""
        return {
            "own": _states(self._own),
            "results": _states(self._results),
            "taken": list(self._taken.items()),
            "finished": list(self._finished.items()),
            "bytes": self.bytes_sent,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._own, self._results = _items(state["own"]), _items(state["results"])
        self._taken, self._finished = dict(state["taken"]), dict(state["finished"])
        self.bytes_sent = state["bytes"]
        self._partial.clear()
        self.outgoing.clear()

    def forget(self) -> None:
        """After restore, on all agents: give up the sums and the news that were under way."""
        self._own, self._results, self._taken, self._finished = {}, {}, {}, {}

    def public(self) -> tuple[dict[int, int], dict[str, Any]]:
        """What agent 0 tells the others on a resume."""
        return self._finished, _states({code: item for code, item in self._results.items() if item.for_all})

    def resume(self, finished: Mapping[int, int], results: Mapping[str, Any]) -> None:
        self._results.update(_items(results))
        self.mail = {code for code, item in self._results.items() if item.serial > self._taken.get(code, 0)}
        for code, own in self._own.items():
            if own.serial > finished.get(code, 0):
                self._send_own(code)
