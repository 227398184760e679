"""Named, typed requests: a solver calls a method on all terms, and is given the sum of their results.

Arguments and results are numbers, arrays, and NamedTuples of those. They travel as floats, in the layout that
the method's annotations give. An array's shape goes before it, and must be the same on all terms. A reply
begins with 1, so the sum begins with the number of terms, which divides the summed shapes.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from math import prod
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar
from zlib import crc32

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.requests import Asking, Request

# A matrix of which only the upper half travels.
Symmetric = Annotated[Array, "symmetric"]
_P = ParamSpec("_P")
_T = TypeVar("_T")
_Method = TypeVar("_Method", bound=Callable[..., Any])
_QUERIES: dict[int, Callable[..., Any]] = {}
_upper_half = cache(np.triu_indices)


def code(method: Callable[..., Any]) -> int:
    return crc32(method.__name__.encode())


def query(method: _Method) -> _Method:
    """Let a solver ask for this method. A request can call no other."""
    assert _QUERIES.setdefault(code(method), method) is method, "two queries have the same name"
    return method


@cache
def _types(annotated: Any) -> list[Any]:
    """Of a NamedTuple's fields; or of a method's arguments, and then its result."""
    return list(annotated.__annotations__.values())


def _written(types: Iterable[Any], values: Iterable[Any]) -> Iterator[Any]:
    for kind, value in zip(types, values, strict=True):
        if kind is Array or kind is Symmetric:
            yield (value.ndim, *value.shape)
            yield value.ravel() if kind is Array else value[_upper_half(len(value))]
        elif issubclass(kind, tuple):
            yield from _written(_types(kind), value)
        else:
            yield (value,)


class _Reader:
    """Reads what _written gives, summed over so many terms."""

    def __init__(self, words: Array, terms: float) -> None:
        self._words, self._terms = words, terms

    def _take(self, count: int) -> Array:
        taken, self._words = self._words[:count], self._words[count:]
        return taken

    def _counts(self, count: int) -> list[int]:
        return [int(word / self._terms) for word in self._take(count).tolist()]

    def read(self, kind: Any) -> Any:
        if kind is Array:
            shape = self._counts(*self._counts(1))
            return self._take(prod(shape)).reshape(shape)
        if kind is Symmetric:
            matrix = np.empty(self._counts(*self._counts(1)))
            rows, columns = _upper_half(len(matrix))
            matrix[rows, columns] = matrix[columns, rows] = self._take(len(rows))
            return matrix
        if issubclass(kind, tuple):
            return kind(*map(self.read, _types(kind)))
        return self._take(1).astype(kind)[0]


def ask(method: Callable[Concatenate[Any, _P], _T], *args: _P.args, **_: _P.kwargs) -> Asking[_T]:
    """Return the sum of what the method gives on all terms. The arguments are public."""
    *types, result = _types(method)
    words = np.concatenate([(code(method),), *_written(types, args)], dtype=float)
    sums = yield Request(np.empty((0, 0)), np.empty((0, 0)), parameters=words)
    total: _T = _Reader(sums[1:], sums[0]).read(result)
    return total


def answer(request: Request, *parts: object) -> Array:
    """Return one term's reply to ask, from the first of its parts that has the method."""
    method = _QUERIES[int(request.parameters[0])]
    *types, result = _types(method)
    own = next(getattr(part, method.__name__) for part in parts if hasattr(part, method.__name__))
    with np.errstate(all="ignore"):
        value = own(*map(_Reader(request.parameters[1:], 1).read, types))
    return np.concatenate([(1,), *_written([result], [value])], dtype=float)
