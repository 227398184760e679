"""Links for agents that keep in step: one message on each edge, each step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array, State
from rgf_mpi.graphs.neighbourhood import Phase
from rgf_mpi.mpi.exchange import Exchange
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.layout import Encoding, Layout, Mode

# For shorter messages, one product that mixes every word both ways is faster than two that waste nothing.
_MOST_WORDS_MIXED_BOTH_WAYS = 2000
# For a longer x the arithmetic outweighs the calls, and the padding would be felt.
_MOST_FUSED_VARIABLES = 1000


def mixed_with(own: Array, weights: Sequence[float], is_heard: Any, heard: Array) -> Array:
    """A pull in which the weight of a source that is not yet heard goes to the own value."""
    known = np.multiply(weights, is_heard)
    return np.asarray((1 - known.sum()) * own + known @ heard)


class Links(Stored):
    """A step calls post, the step's exchange's start and wait, and mix."""

    # One for each graph of the cycle.
    exchanges: list[Exchange]

    def post(self, k: int, own: State) -> None:
        raise NotImplementedError

    def mix(self, k: int) -> State:
        raise NotImplementedError

    def latest(self, name: str) -> Array:
        """The last value heard of a pulled vector, a row for each source."""
        raise NotImplementedError

    def bytes_sent(self, steps: int) -> int:
        period = len(self.exchanges)
        return sum(one.bytes * len(range(phase, steps, period)) for phase, one in enumerate(self.exchanges))


class LinksInTurn(Links):
    """For a cycle of graphs, each with links of its own."""

    def __init__(self, phases: list[Links]) -> None:
        self._phases, self.exchanges = phases, [phase.exchanges[0] for phase in phases]

    def post(self, k: int, own: State) -> None:
        self._phases[k % len(self._phases)].post(k, own)

    def mix(self, k: int) -> State:
        return self._phases[k % len(self._phases)].mix(k)

    def latest(self, name: str) -> Array:
        return np.vstack([phase.latest(name) for phase in self._phases])

    def state(self) -> dict[str, Any]:
        return {str(index): phase.state() for index, phase in enumerate(self._phases)}

    def restore(self, state: Mapping[str, Any]) -> None:
        for index, phase in enumerate(self._phases):
            phase.restore(state[str(index)])


class PerfectLinks(Links):
    """One graph, and every message arrives at once and whole.

    With a plain layout the vector is the message, and is mixed where it arrives; the sender applies the
    shares. Any other is encoded, and the receiver applies them, since a narrow type could not hold a share.
    """

    def __init__(self, team: Team, phase: Phase, layout: Layout, linear: bool = False) -> None:
        """linear says that the method pulls x and pushes y, and that its step is linear in them."""
        self.phase, self._layout, weights = phase, layout, phase.weights
        unequal = set(weights.for_targets) - {weights.own_column}
        # Then each row is as long as three of x, so that engine/fusing.py can take the step as one product.
        self.is_padded = linear and not unequal and layout.size <= 2 * _MOST_FUSED_VARIABLES
        # A message ends with a word of the exchange's.
        width = layout.size + layout.is_plain
        self.words = np.zeros((len(phase.sources) + 2, 3 * layout.size // 2 if self.is_padded else width))
        # The sources' vectors, then the own. The row after them is free.
        self._rows = self.words[:-1, :width]
        self._own = own = self._rows[-1]
        self._encoding = self._picks = None
        if layout.is_plain:
            # The own row holds the own share. With the paper's weights, that is every target's too.
            self._share, shares = np.array(weights.own_column), np.ones(len(self._rows))
            self._slots = [(f.name, f.shape, f.within(own), f.mode is Mode.PUSH) for f in layout.fields]
            others = {weight: np.zeros_like(own) for weight in unequal}
            self._others = [(weight / weights.own_column, outbox) for weight, outbox in others.items()]
            inboxes, outboxes = self._rows[:-1], [others.get(weight, own) for weight in weights.for_targets]
            if layout.size <= _MOST_WORDS_MIXED_BOTH_WAYS and all(len(f.shape) < 2 for f in layout.fields):
                self._picks = [
                    (f.name, (int(f.mode is Mode.PUSH), f.span if f.shape else f.span.start))
                    for f in layout.fields
                ]
        else:
            self._encoding = Encoding(layout.fields)
            self._addressed = np.zeros((len(phase.targets), layout.size))
            self._inboxes = inboxes = np.zeros((len(phase.sources), self._encoding.words + 1))
            self._outboxes = np.zeros((len(phase.targets), self._encoding.words + 1))
            outboxes, shares = [*self._outboxes], np.array([*weights.shares_of_sources, weights.own_column])
        # Of the rows: for what is pulled, and for what is pushed.
        self.weights = np.array([[*weights.of_sources, weights.own_row], shares])
        self.exchanges = [Exchange(team, phase.sources, phase.targets, inboxes, outboxes)]

    def post(self, k: int, own: State) -> None:
        if self._encoding:
            self._own[...] = self._addressed[...] = self._layout.flatten(own)
            self._layout.scatter(own, self._addressed, self.phase.targets)
            self._encoding.encode(self._addressed, self._outboxes)
            return
        values = own.__dict__
        for name, shape, slot, is_pushed in self._slots:
            value = values[name]
            if getattr(value, "shape", None) != shape:
                # This passes a plain number, and names any other value.
                self._layout.flatten(own)
            if is_pushed:
                np.multiply(value, self._share, slot)
            else:
                slot[...] = value
        for ratio, outbox in self._others:
            pulled, pushed = self._layout.pulled, self._layout.pushed
            outbox[pulled] = self._own[pulled]
            np.multiply(self._own[pushed], ratio, outbox[pushed])

    def mix(self, k: int) -> State:
        # Always a new array, since a method may keep what it is given.
        if self._picks is not None:
            both, mixed = self.weights.dot(self._rows), State()
            values = mixed.__dict__
            for name, index in self._picks:
                values[name] = both[index]
            return mixed
        layout, heard, vector = self._layout, self._rows[:-1], np.empty(self._layout.size)
        if self._encoding:
            self._encoding.decode(self._inboxes, heard)
        np.matmul(self.weights[0], self._rows[:, layout.pulled], out=vector[layout.pulled])
        np.matmul(self.weights[1], self._rows[:, layout.pushed], out=vector[layout.pushed])
        return layout.named(vector, self.phase.sources, heard)

    def latest(self, name: str) -> Array:
        return self._rows[:-1, self._layout.span(name)]
