"""Named, typed requests: a solver calls a method on all terms, and is given the sum of their results.

Arguments and results are numbers, arrays, and NamedTuples of those. They travel as floats, in the layout that
the method's annotations give. An array's shape goes before it, and must be the same on all terms. A reply
begins with 1, so the sum begins with the number of terms, which divides the summed shapes.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar, get_type_hints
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
    return list(get_type_hints(annotated, include_extras=True).values())


def _written(types: Iterable[Any], values: Iterable[Any]) -> Iterator[Any]:
    for kind, value in zip(types, values, strict=True):
        if kind in (Array, Symmetric):
            yield (value.ndim, *value.shape)
            yield value.ravel() if kind == Array else value[_upper_half(len(value))]
        elif issubclass(kind, tuple):
            yield from _written(_types(kind), value)
        else:
            yield (value,)


def _read(kind: Any, words: Iterator[np.float64], terms: float) -> Any:
    if kind not in (Array, Symmetric):
        if issubclass(kind, tuple):
            return kind(*[_read(field, words, terms) for field in _types(kind)])
        return next(words).astype(kind)
    array = np.empty([int(next(words) / terms) for _ in range(int(next(words) / terms))])
    if kind == Array:
        return np.fromiter(words, float, array.size).reshape(array.shape)
    rows, columns = _upper_half(len(array))
    array[rows, columns] = array[columns, rows] = np.fromiter(words, float, len(rows))
    return array


def ask(method: Callable[Concatenate[Any, _P], _T], *args: _P.args, **_: _P.kwargs) -> Asking[_T]:
    """Return the sum of what the method gives on all terms. The arguments are public."""
    *types, result = _types(method)
    words = np.concatenate([(code(method),), *_written(types, args)], dtype=float)
    sums = iter((yield Request(np.empty((0, 0)), np.empty((0, 0)), parameters=words)))
    total: _T = _read(result, sums, next(sums))
    return total


def answer(request: Request, *parts: object) -> Array:
    """Return one term's reply to ask, from the first of its parts that has the method."""
    words = iter(request.parameters)
    method = _QUERIES[int(next(words))]
    *types, result = _types(method)
    own = next(getattr(part, method.__name__) for part in parts if hasattr(part, method.__name__))
    with np.errstate(all="ignore"):
        value = own(*[_read(kind, words, 1) for kind in types])
    return np.concatenate([(1,), *_written([result], [value])], dtype=float)
