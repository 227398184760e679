"""What is asked of all terms of the sum in one round."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rgf_mpi.core.types import Array

# The most numbers in one batch of points, so that memory stays linear in the number of variables.
_BATCH_NUMBERS = 2_000_000


def spread(places: "np.ndarray", values: Array) -> Array:
    """Return the values, which may be vectors, where places is true, and NaN elsewhere."""
    arranged = np.full(places.shape + values.shape[1:], np.nan)
    arranged[places] = values
    return arranged


class Request(NamedTuple):
    """The rows of points; then, for each row of ends, the first point with one variable moved to its end.

    So a gradient by differences takes two rows, and not m. An end that does not move its variable is not
    evaluated. The reply is the sum at each point, NaN where a term has failed, and then whatever else the
    solver's Summand adds up.
    """

    points: Array
    ends: Array
    # The points lie far from those known to work, so an overflow there is no error, but a NaN in the reply.
    tentative: bool = False
    # Public numbers for the solver's Summand.
    parameters: Array = np.empty(0)

    @property
    def moves(self) -> "np.ndarray":
        return np.asarray(self.ends != self.points[:1])

    @property
    def size(self) -> int:
        """The number of evaluations."""
        return len(self.points) + int(self.moves.sum())

    def point(self, index: int) -> Array:
        """The point of that evaluation."""
        if index < len(self.points):
            return np.array(self.points[index])
        row, axis = np.argwhere(self.moves)[index - len(self.points)]
        moved = np.array(self.points[0])
        moved[axis] = self.ends[row, axis]
        return moved

    def batches(self) -> Iterator[Array]:
        """All points to evaluate, in order, as new arrays."""
        if not len(self.points):
            return
        rows, axes = np.nonzero(self.moves)
        count, listed = max(64, _BATCH_NUMBERS // max(self.points.shape[1], 1)), self.points
        for first in range(0, max(len(axes), 1), count):
            row, axis = rows[first : first + count], axes[first : first + count]
            moved = np.tile(self.points[0], (len(axis), 1))
            moved[np.arange(len(axis)), axis] = self.ends[row, axis]
            yield np.vstack([listed, moved])
            listed = listed[:0]

    def at_ends(self, values: Array) -> Array:
        """Arrange the values like the ends, with NaN for those that were not evaluated."""
        return spread(self.moves, values[len(self.points) : self.size])

    def encode(self) -> Array:
        """The shape of points, the rows of ends, 1 if tentative; then points, ends and parameters."""
        header = [*self.points.shape, len(self.ends), self.tentative]
        return np.concatenate([header, self.points.ravel(), self.ends.ravel(), self.parameters])

    @classmethod
    def decode(cls, words: Array) -> "Request":
        rows, dim, end_rows, tentative = map(int, words[:4])
        points, ends, parameters = np.split(words[4:], [rows * dim, (rows + end_rows) * dim])
        return cls(points.reshape(rows, dim), ends.reshape(end_rows, dim), bool(tentative), parameters)


_T = TypeVar("_T")
# A piece of a solver: it yields requests, is sent their replies, and returns a result.
Asking = Generator[Request, Array, _T]


def relayed(asking: Asking[_T], reply: Callable[[Request], Asking[Array]]) -> Asking[_T]:
    """Run a piece of a solver to its end, on replies that take requests of their own."""
    sums: Any = None
    while True:
        try:
            with np.errstate(all="ignore"):
                request = asking.send(sums)
        except StopIteration as end:
            result: _T = end.value
            return result
        sums = yield from reply(request)


def answered(asking: Asking[_T], reply: Callable[[Request], Any]) -> _T:
    """The same, with a plain function for the replies."""

    def at_once(request: Request) -> Asking[Any]:
        yield from ()
        return reply(request)

    try:
        next(relayed(asking, at_once))
    except StopIteration as end:
        result: _T = end.value
    return result


def values_at(points: Array, tentative: bool = False) -> Asking[Array]:
    return (yield Request(points, points[:0], tentative))[: len(points)]


def value_at(point: Array, tentative: bool = False) -> Asking[float]:
    """A point that fails has an infinite value."""
    (value,) = yield from values_at(point[None], tentative)
    return float(value) if np.isfinite(value) else np.inf
