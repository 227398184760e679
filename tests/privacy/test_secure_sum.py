"""The secure sum of set-up and the report, and what its traffic shows."""

import math

import numpy as np
import pytest

from rgf_mpi import AgentError, InputError, minimize, secure_sum
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.fixed_point import carried
from rgf_mpi.privacy.secure_sum import SecureSum

pytestmark = pytest.mark.mpi(min_size=4)


def overheard(world, monkeypatch, use):
    """Return the result, and for each collective sum the digits sent and their total, as residues."""
    from wiretap import tapped

    comm, log = tapped(world, monkeypatch)
    with Team(comm) as team:
        result = use(SecureSum(team))
    calls = [call.payloads for call in log if call.name == "Iallreduce" and call.payloads[0].ndim == 2]
    return result, [(carried(payloads[0]), carried(payloads[-1])) for payloads in calls]


def looks_uniform(digits):
    bits = np.unpackbits(digits.view(np.uint8), axis=1)
    return np.abs(bits.mean(axis=0) - 0.5).max() < 3.5 / math.sqrt(len(bits))


@pytest.mark.parametrize(
    ("shape", "powers"),
    [((), (0, 1)), ((15, 17), (-320, 300)), ((9000,), (-320, 300)), ((40, 50), (-3, 3)), ((0,), (0, 1))],
)
def test_sums_are_correctly_rounded(world, shape, powers):
    generator = np.random.default_rng(0)
    values = generator.standard_normal((4, *shape)) * 10.0 ** generator.integers(*powers, (4, *shape))
    with Team(world) as team:
        total = SecureSum(team).total(values[world.rank].T)
    assert total.T.ravel().tolist() == [math.fsum(column) for column in values.reshape(4, -1).T]


@pytest.mark.parametrize("size", [1, 2000])
def test_a_sum_beyond_float64_is_a_message(world, size):
    with pytest.raises(AgentError, match="agent 0 failed") as caught, Team(world) as team:
        SecureSum(team).total(np.full(size, 1e308))
    assert world.rank or "Scale the costs down" in str(caught.value)


@pytest.mark.parametrize("size", [500, 2000])
def test_summands_and_partial_sums_look_uniform_and_no_pad_serves_twice(world, monkeypatch, size):
    totals, calls = overheard(world, monkeypatch, lambda sums: [sums.total(np.zeros(size)) for _ in range(2)])
    assert not np.any(totals)
    first, second = (sent for sent, _ in calls if len(sent) == size)
    assert (first != second).mean() > 0.999
    sent = np.array(world.allgather(first))
    assert all(looks_uniform(carried(sent[:count].sum(axis=0))) for count in (1, 2, 3))


@pytest.mark.parametrize("size", [500, 2000])
@pytest.mark.parametrize("failing", [(1,), (1, 2), (0, 1, 2)])
def test_a_sum_with_a_failed_summand_shows_nothing_of_the_rest(world, monkeypatch, size, failing):
    own = np.full(size, np.inf if world.rank in failing else math.pi)
    total, calls = overheard(world, monkeypatch, lambda sums: sums.total(own))
    assert np.isnan(total).all()
    assert all(looks_uniform(digits) for call in calls for digits in call)


@pytest.mark.parametrize("holders", [(), (2,), (0, 3), (0, 1, 2, 3)])
def test_any_shows_neither_who_nor_how_many(world, monkeypatch, holders):
    def ask(sums):
        return {sums.any(world.rank in holders) for _ in range(60)}

    answers, calls = overheard(world, monkeypatch, ask)
    sent, totals = (np.vstack(digits) for digits in zip(*calls, strict=True))
    assert answers == {bool(holders)}
    assert looks_uniform(sent)
    assert looks_uniform(totals) if holders else not totals.any()


def test_a_long_sum_is_narrow_and_shows_only_the_range_of_all_its_numbers(world, monkeypatch):
    def seen(summands):
        own = np.tile(summands[world.rank], 1000)
        (_, needed), (_, total) = overheard(world, monkeypatch, lambda sums: sums.total(own))[1]
        return needed.any(axis=1).tolist(), total.tolist()

    even = seen([[1000.0, 1, 0], [0, 1, 0], [0, 1, 0], [0, 1, 0]])
    assert even == seen([[0.0, 64, 0.5], [600, -60, 0], [400, 0, -0.5], [0, 0, 0]])
    assert len(even[1][0]) <= 5


def test_the_public_sum_takes_numbers_lists_and_arrays_on_any_communicator(world):
    assert repr(secure_sum(world.rank)) == "6.0"
    assert secure_sum([world.rank > 0, True]).tolist() == [3, 4]
    own = np.arange(6, dtype=np.float32).reshape(2, 3).T
    assert secure_sum(own * world.rank).tolist() == [[0, 18], [6, 24], [12, 30]]
    assert secure_sum([1e30, 1, -1e30, 0.5][world.rank]) == 1.5
    part = world.Split(world.rank > 0)
    assert secure_sum(world.rank + 1, part) == (9 if world.rank else 1)
    part.Free()


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        ([7.25, 7.25, 7.25], r"rank 0 has \(2,\), rank 2 has \(3,\)"),
        ([[7.25, 7.25]], r"rank 2 has \(1, 2\)"),
        ([7.25, np.nan], "agent 2.*NaN"),
        ([7.25, -np.inf], "agent 2.*infinity"),
        (np.ma.array([7.25, 1], mask=[1, 0]), "agent 2.*masked"),
        ([7.25, 1e308], "agent 2.*overflow"),
        ([7.25, [1, 2]], "agent 2.*unequal shapes"),
        *((values, "agent 2.*real number") for values in (["7.25", "1"], [7.25, 1j], None, {"a": 7.25})),
    ],
)
def test_unfit_values_on_one_rank_are_one_error_on_all(world, values, phrase):
    with pytest.raises(InputError, match=phrase) as caught:
        secure_sum(values if world.rank == 2 else [1, 2])
    assert len(set(world.allgather(str(caught.value)))) == 1
    assert "7.25" not in str(caught.value)
    assert secure_sum(1) == 4


@pytest.mark.parametrize("odd", [0, 2])
def test_a_rank_that_sums_while_the_others_minimise_is_refused(world, odd):
    with pytest.raises(InputError, match="while other ranks began a run"):
        secure_sum(1.0) if world.rank == odd else minimize(sum, [0.0])


@pytest.mark.parametrize("size", [500, 2000])
def test_no_summand_of_the_public_sum_travels(world, monkeypatch, size):
    from wiretap import tapped

    def sent(summands):
        comm, log = tapped(world, monkeypatch)
        assert secure_sum(np.full(size, summands[world.rank]), comm).tolist() == [10.5] * size
        return [(call.name, call.payloads[0]) for call in log if call.payloads]

    first, second = sent([1.5, 2, 3, 4]), sent([4, 3, 1.5, 2])
    assert [(name, one.shape) for name, one in first] == [(name, one.shape) for name, one in second]
    # Whatever differs between the two is a public key, or padded.
    key, *padded = (one for (_, one), (_, two) in zip(first, second, strict=True) if (one != two).any())
    assert key.nbytes == 32
    assert len(padded[-1]) == size
    assert all(looks_uniform(carried(digits)) for digits in padded)
