"""Sums over all agents, in which no one sees a summand or a partial sum.

Each agent writes its numbers as residues and pads them. The pads cancel in the total, and in nothing less.
Set-up and the report add the residues by a collective, here; the loop adds them in network/totals.py.
"""

from functools import cached_property
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.fixed_point import DIGIT_BITS, WIDE, FixedPoint, carried
from rgf_mpi.privacy.keys import Keys, Pads

# Pads hold against at least this many agents who pool what they know. Each one more costs one more pad.
_FEWEST_COLLUDERS = 5
# Up to here, the digits that are saved by agreeing on a narrower range cost less than agreeing does.
_MOST_IN_FULL_RANGE = 1000
# Bounds the memory of one collective.
_MOST_DIGITS = 1 << 19
_PRECISION = 53
# The name of the collectives' pads. The totals along the edges have hashes.
_COLLECTIVES = 0
_ONLY_ZERO = FixedPoint(0, 0)
# A run's first roll call has 0 or 1.
_SUMMING = 2


class SecureSum:
    """All agents use each method and property together. Keys are agreed when they are first needed."""

    def __init__(self, team: Team, colluders: int = 1) -> None:
        self._team, self._serial = team, 0
        self._colluders = max(colluders, _FEWEST_COLLUDERS)

    @cached_property
    def keys(self) -> Keys:
        return Keys(self._team)

    @cached_property
    def pads(self) -> Pads:
        """Partners are the k nearest ranks on either side, which stay connected without any 2k − 1."""
        rank, size, reach = self._team.rank, self._team.size, self._colluders // 2 + 1
        partners = {(rank + shift) % size for shift in range(-reach, reach + 1)} - {rank}
        keys = {partner: self.keys.shared_with(partner, "pads") for partner in partners}
        return Pads(
            added=[key for partner, key in keys.items() if partner > rank],
            subtracted=[key for partner, key in keys.items() if partner < rank],
        )

    def total(self, values: Any) -> Array:
        """Return the correctly rounded sum of all agents' values. It is NaN where one of them is not finite.

        A long sum also shows the size of the largest and smallest of all its numbers, to a factor of 2^32.
        """
        values = np.asarray(values, np.float64)
        return self._sum(values, WIDE if values.size <= _MOST_IN_FULL_RANGE else self._range_of(values))

    def any(self, own: bool) -> bool:
        """Whether it holds for some agent. Tells neither for whom, nor for how many."""
        return bool(self._any_of_each(own))

    def _any_of_each(self, own: Any) -> Any:
        return np.isnan(self._sum(np.where(own, np.nan, 0.0), _ONLY_ZERO))

    def _range_of(self, values: Array) -> FixedPoint:
        """The digits that some agent needs. One that has failed asks for all, which hides the others'."""
        starts, sizes = np.arange(WIDE.lowest, WIDE.highest, DIGIT_BITS), np.abs(values)
        lowest, highest = WIDE
        if np.isfinite(largest := sizes.max()):
            smallest = sizes.min(where=sizes > 0, initial=largest)
            lowest, highest = np.frexp([smallest, largest])[1] - [_PRECISION, 0]
        above, below = self._any_of_each([starts + DIGIT_BITS > lowest, starts < highest])
        needed = starts[above & below]
        return FixedPoint(int(needed[0]), int(needed[-1]) + DIGIT_BITS)

    def _sum(self, values: Array, form: FixedPoint) -> Array:
        flat, totals, length = values.ravel(), np.empty(values.size), _MOST_DIGITS // form.width
        for first in range(0, flat.size, length):
            self._serial += 1
            digits = self.pads.apply(form.encode(flat[first : first + length]), _COLLECTIVES, self._serial)
            totals[first : first + length] = form.decode(self._team.add_up(carried(digits).astype(np.int64)))
        return totals.reshape(values.shape)


def _summand(values: Any) -> Array:
    """All ranks hear a refusal, so none quotes a value."""
    try:
        numbers = np.ma.asarray(values)
    except ValueError:
        raise InputError("secure_sum's values have parts of unequal shapes. Sum each by itself.") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(
            "secure_sum takes a real number, or an array or list of them. Convert values to floats."
        )
    summand: Array = np.ma.filled(numbers.astype(np.float64), np.nan)
    if not np.isfinite(summand).all():
        raise InputError(
            "secure_sum's values hold NaN, infinity or a masked entry. Give 0 for what is missing."
        )
    return summand


def secure_sum(values: Any, comm: Any = None) -> Any:
    """Return the sum of every rank's values, and show no rank's own. All ranks of comm call this together.

    The sum is exact, so this is not differentially private. Of two ranks, each learns the other's values.

    Args:
        values: A finite real number, or an array of them with the same shape on all ranks.
        comm: An mpi4py communicator, by default COMM_WORLD.

    Returns:
        The same float, or array of floats, on all ranks.

    Raises:
        InputError: On all ranks, if the values of any are unfit. It names that rank, and quotes no value.
    """
    with Team(comm, call="secure_sum") as team:
        if not team.roll_call(_SUMMING):
            # Those ranks now wait in the split of mpi/mixed.py.
            team.comm.Split(False).Free()
            raise InputError("secure_sum was called while other ranks began a run. Call it on all ranks.")
        summand = _summand(values)
        team.require_same({"the shape of secure_sum's values": summand.shape})
        if (np.abs(summand) > np.finfo(np.float64).max / team.size).any():
            raise InputError(
                "secure_sum's values are so large that their sum could overflow. Scale them down."
            )
        total = SecureSum(team).total(summand)
    return total if total.ndim else float(total)
