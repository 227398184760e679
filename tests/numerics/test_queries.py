"""Typed requests and replies, through their encoding as floats."""

from typing import NamedTuple

import numpy as np
import pytest

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.queries import Symmetric, answer, ask, code, query
from rgf_mpi.numerics.requests import Request, answered


class Count(NamedTuple):
    rows: int
    size: float


class Moments(NamedTuple):
    count: Count
    nothing: Array
    projected: Array
    gram: Symmetric


class Table(NamedTuple):
    rows: Array

    @query
    def moments(self, onto: Array, power: int, negate: bool) -> Moments:
        rows = self.rows**power * (-1 if negate else 1)
        return Moments(Count(len(rows), np.abs(rows).sum()), onto[:0], rows.sum(axis=0) * onto, rows.T @ rows)

    def secret(self) -> Array:
        return self.rows


def summed(tables, asking):
    def reply(request):
        return sum(answer(Request.decode(request.encode()), object(), table) for table in tables)

    return answered(asking, reply)


def test_the_sum_of_the_replies_has_their_types_and_shapes():
    rows, onto = np.arange(18.0).reshape(6, 3), np.arange(6.0).reshape(2, 3)
    total = summed(map(Table, np.split(rows, [1, 3])), ask(Table.moments, onto, 2, True))
    assert total.count == Count(6, np.sum(rows**2))
    assert total.nothing.shape == (0, 3)
    np.testing.assert_array_equal(total.projected, -np.sum(rows**2, axis=0) * onto)
    np.testing.assert_array_equal(total.gram, (rows**2).T @ rows**2)


def test_a_failure_spoils_only_what_is_derived_from_it():
    tables = [Table(np.array([[1.0, 2]])), Table(np.array([[3, np.nan]]))]
    total = summed(tables, ask(Table.moments, np.ones(2), 1, False))
    assert total.count.rows == 2
    np.testing.assert_array_equal(total.gram, [[10, np.nan], [np.nan, np.nan]])


def test_a_request_can_call_only_a_query():
    with pytest.raises(KeyError, match=str(code(Table.secret))):
        summed([Table(np.ones((1, 1)))], ask(Table.secret))
