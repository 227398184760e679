"""Reads what a cost returns: one number, or a vector that stands for one."""

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.types import Array

# For each choice of returns, the value that a vector stands for. Unlike dot, vdot overflows in silence.
RETURNS: dict[str, Callable[[Array], float] | None] = {
    "value": None,
    "residuals": lambda residuals: float(np.vdot(residuals, residuals)),
    "losses": lambda losses: float(np.sum(losses)),
}


class ShapeError(AgentError):
    """The cost is not what the settings say, so neither a retry nor another point helps."""


def _describe(answer: object) -> str:
    shape = getattr(answer, "shape", ())
    return f"an array of shape {tuple(shape)}" if shape else f"{repr(answer)[:60]} ({type(answer).__name__})"


def as_array(answer: Any) -> Array | None:
    """A new array, since a cost may return the same one again and again. None if it is not numbers."""
    try:
        numbers = np.asarray(answer)
        # NumPy would take a masked entry for the number beneath it.
        if numbers.dtype.kind not in "fiuO" or np.any(getattr(answer, "_mask", False)):
            return None
        if numbers.dtype.kind == "O":
            return np.reshape([float(number) for number in numbers.flat], numbers.shape)
        return numbers.astype(np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None


def as_values(answer: Any, count: int) -> list[float]:
    """The answer for so many points, with a number for each."""
    if type(answer) is np.ndarray and answer.shape == (count,) and answer.dtype.char == "d":
        values: list[float] = answer.tolist()
        return values
    numbers = as_array(answer)
    if numbers is not None and numbers.size == count:
        return list(numbers.ravel().tolist())
    wanted = "one real number (a scalar)" if count == 1 else f"one real number for each of the {count} rows"
    refusal = f"its cost returned {_describe(answer)}. Make it return {wanted}"
    if numbers is None or numbers.size < count:
        raise AgentError(f"{refusal}.")
    raise ShapeError(
        f"{refusal}; or give returns='residuals' to sum their squares, or returns='losses' to sum them "
        "(--returns)."
    )


class Vectors:
    """Reads the answers of a cost that returns a vector, always of one length."""

    def __init__(self, value_of: Callable[[Array], float]) -> None:
        self._value_of = value_of
        self.length: int | None = None
        # The entries that the first answer masks. They are no observations, and count as 0.
        self._missing: Any = False

    def read(self, answer: Any, count: int) -> list[tuple[float, Array | None]]:
        """The value and the vector for each of so many points."""
        is_masked = hasattr(answer, "_mask") and hasattr(answer, "filled")
        numbers = as_array(answer.filled(0) if is_masked else answer)
        if numbers is None:
            raise AgentError(f"its cost returned {_describe(answer)}. Make it return real numbers.")
        if numbers.size == 1 and not np.isfinite(numbers).all():
            return [(nan if np.isnan(numbers).all() else np.inf, None)] * count
        if count > 1 and numbers.shape[:1] != (count,):
            raise ShapeError(
                f"its cost returned {_describe(answer)}. Make it return a row for each of the {count} points."
            )
        rows = numbers.reshape(count, numbers.size // count)
        if self.length is None:
            self.length = rows.shape[1]
            self._missing = np.ravel(answer.mask)[: self.length] if is_masked else False
        if rows.shape[1] != self.length:
            raise ShapeError(
                f"its cost returned {rows.shape[1]} numbers for a point, and {self.length} before. Make it "
                "return as many at every point, in one order; where it has no answer, return NaN."
            )
        if is_masked:
            self._check_masks(rows, np.broadcast_to(answer.mask, numbers.shape).reshape(rows.shape))
        with np.errstate(all="ignore"):
            return [(self._value_of(row), row) for row in rows]

    def _check_masks(self, rows: Array, masks: "np.ndarray") -> None:
        """NumPy also masks what overflows or is undefined. Leaving that out would pass for a better fit."""
        if (self._missing & ~masks).any():
            raise ShapeError(
                "its cost returned a number for an entry that it had masked before. Mask only missing data, "
                "and start where the model works; where it has no answer, return NaN."
            )
        rows[masks > self._missing] = nan
