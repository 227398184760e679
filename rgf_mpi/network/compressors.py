"""Vectors as few bytes: the built-in compressors, and the base of a user's own."""

import re
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.core.types import Array

NAMES = ("8bit", "4bit", "topK%")
_TOP = re.compile(r"top ?(\d+\.?\d*|\.\d+) ?%")
# An entry of top K% waits about 100/K steps for its turn, and a fuller step on so old a copy overshoots.
_GAIN_FOR_EACH_SHARE = 2
# With a full step, the paper's method does not settle on a star even under top75%.
_MOST_GAIN_OF_TOP = 0.5


class Compressor:
    """The base of all compressors. A subclass defines encode and decode, and is passed as ``compress=``.

    The bytes that count are those of the arrays that encode returns. A checkpoint does not hold a
    compressor's own state. This one sends half precision::

        class Half(Compressor):
            def encode(self, values):
                return (values.astype(np.float16),)

            def decode(self, arrays, count):
                return arrays[0].astype(float)

    Attributes:
        gain: The share γ of a full mixing step that stays stable on copies so rough.
    """

    gain: float = 1.0

    def encode(self, values: Array) -> tuple[Any, ...]:
        """Return the NumPy arrays that travel, always of the same shapes and types for so many values.

        The values have been divided by the largest, so they lie between -1 and 1.
        """
        raise NotImplementedError

    def decode(self, arrays: tuple[Any, ...], count: int) -> Array:
        """Return the count values that the arrays stand for. Equal arrays must give equal values."""
        raise NotImplementedError


@dataclass
class Rounding(Compressor):
    bits: int

    @property
    def _levels(self) -> int:
        """On either side of 0."""
        return (1 << self.bits - 1) - 1

    def encode(self, values: Array) -> tuple[Any, ...]:
        codes = np.rint((values + 1) * self._levels).astype(np.uint8)
        length = ceil(len(codes) * self.bits / 8)
        # With 4 bits, the second half of the codes shares the bytes of the first.
        codes[: len(codes) - length] |= codes[length:] << 4
        return (codes[:length],)

    def decode(self, arrays: tuple[Any, ...], count: int) -> Array:
        (data,) = arrays
        codes = np.concatenate([data & 15, data >> 4])[:count] if self.bits == 4 else data
        return np.asarray(codes / self._levels - 1, np.float64)


class Largest(Compressor):
    """The largest entries in single precision, and their positions."""

    def __init__(self, percent: float) -> None:
        self._share = percent / 100
        self.gain = min(_GAIN_FOR_EACH_SHARE * self._share, _MOST_GAIN_OF_TOP)

    def encode(self, values: Array) -> tuple[Any, ...]:
        kept = ceil(len(values) * self._share)
        positions = np.argpartition(-np.abs(values), kept - 1)[:kept]
        return values[positions].astype(np.float32), positions.astype(np.uint32)

    def decode(self, arrays: tuple[Any, ...], count: int) -> Array:
        values, (largest, positions) = np.zeros(count), arrays
        values[positions] = largest
        return values


def compressor_of(compress: object) -> Compressor:
    if isinstance(compress, Compressor):
        if not (isinstance(compress.gain, int | float) and 0 < compress.gain <= 1):
            raise InputError(f"a compressor's gain must be above 0 and at most 1, not {compress.gain!r}.")
        return compress
    if not isinstance(compress, str):
        raise InputError(
            f"compress must be a name, or an instance of a rgf_mpi.Compressor, not {compress!r}."
        )
    if compress in ("8bit", "4bit"):
        return Rounding(int(compress[0]))
    if (top := _TOP.fullmatch(compress)) and 0 < float(top[1]) <= 100:
        return Largest(float(top[1]))
    raise InputError(f"{unknown_name('compress', compress, NAMES)} K is above 0 and at most 100.")


def check_compress(_: str, compress: object) -> object:
    """For the table of settings."""
    if compress == "none":
        return None
    compressor_of(compress)
    return compress


def compress_digest(compress: object) -> object:
    return type(compress).__name__ if isinstance(compress, Compressor) else compress
