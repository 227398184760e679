"""Sums over all agents in which no one sees a summand or a partial sum.

Numbers become integers modulo a power of two. Two partners derive the same random pad from a shared
secret; one adds it and the other subtracts it. Any proper subset of the padded numbers looks uniform,
and the total is exact, so it does not depend on the order in which MPI adds.
"""

import hashlib
from typing import Any, Protocol

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.errors import AgentError

SECRET_BYTES = 32
# Every float64 is a whole multiple of 2^-1074 and below 2^1024; the rest is room for a sign and carries.
_FRACTION_BITS = 1074
_BYTES = 268
_MODULUS = 1 << 8 * _BYTES
_CHUNK = 4096


class Reducer(Protocol):
    size: int

    def sum_words(self, words: "np.ndarray[Any, Any]") -> "np.ndarray[Any, Any]": ...

    def maximum(self, values: Array) -> Array: ...

    def share_secrets(self) -> tuple[list[bytes], list[bytes]]: ...


class PaddedSums:
    def __init__(self, team: Reducer) -> None:
        self._team = team
        self._secrets: tuple[list[bytes], list[bytes]] | None = None
        self._uses = 0

    def _pads(self, size: int) -> list[tuple[int, bytes]]:
        if self._secrets is None:
            self._secrets = self._team.share_secrets()
        self._uses += 1
        return [
            (sign, hashlib.shake_128(secret + self._uses.to_bytes(8, "little")).digest(size))
            for sign, secrets in zip((1, -1), self._secrets, strict=True)
            for secret in secrets
        ]

    def exact(self, values: Array) -> Array:
        """Return the correctly rounded sum of every agent's values, and reveal nothing else."""
        if not np.isfinite(values).all():
            raise AgentError("its cost is too large to be summed in float64. Scale it down.")
        flat = values.ravel().tolist()
        chunks = (self._exact(flat[first : first + _CHUNK]) for first in range(0, len(flat), _CHUNK))
        return np.array([total for chunk in chunks for total in chunk]).reshape(values.shape)

    def _exact(self, values: list[float]) -> list[float]:
        pads = self._pads(_BYTES * len(values))
        padded = bytearray()
        for index, value in enumerate(values):
            numerator, denominator = value.as_integer_ratio()
            whole = (numerator << _FRACTION_BITS) // denominator
            for sign, pad in pads:
                whole += sign * int.from_bytes(pad[index * _BYTES : (index + 1) * _BYTES], "little")
            padded += (whole % _MODULUS).to_bytes(_BYTES, "little")
        # 32-bit digits in 64-bit words leave room for the carries.
        digits = self._team.sum_words(np.frombuffer(padded, "<u4").astype(np.uint64)).reshape(len(values), -1)
        totals = []
        for low, high in zip(digits.astype("<u4"), (digits >> 32).astype("<u4"), strict=True):
            whole = int.from_bytes(low.tobytes(), "little") + (int.from_bytes(high.tobytes(), "little") << 32)
            totals.append(((whole + _MODULUS // 2) % _MODULUS - _MODULUS // 2) / (1 << _FRACTION_BITS))
        return totals

    def rounded(self, values: Array) -> Array:
        """Sum long vectors quickly. Also reveals the binary exponent of each entry's largest summand."""
        exponents = np.where(values == 0, -1074.0, np.frexp(values)[1])
        shift = (62 - self._team.size.bit_length() - self._team.maximum(exponents)).astype(np.int32)
        words = np.rint(np.ldexp(values, shift)).astype(np.int64).view(np.uint64).ravel()
        for sign, pad in self._pads(words.nbytes):
            (np.add if sign > 0 else np.subtract)(words, np.frombuffer(pad, "<u8"), out=words)
        total = self._team.sum_words(words).view(np.int64).reshape(values.shape)
        return np.asarray(np.ldexp(total.astype(np.float64), -shift))
