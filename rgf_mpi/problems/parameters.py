"""Variables as the user has them, by name and in their own units. Methods see an array, with logarithms."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from numbers import Integral
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.core.sets import Ball, Box, Sides
from rgf_mpi.core.types import Array

# The exponential of anything within this is a positive, finite float64.
_LARGEST_LOGARITHM = 708.0
_MOST_SHOWN = 12


def _start(x0: Any) -> Array:
    try:
        start = None if np.iscomplexobj(x0) else np.array(x0, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        start = None
    if start is None or start.ndim != 1 or not np.isfinite(start).all():
        shape = "" if start is None else f"; it has shape {start.shape}"
        raise InputError(
            "x0 must be a one-dimensional array of finite real numbers, or a dict with one such number for "
            f"each name{shape}."
        )
    return start


class Parameters:
    """The variables of one agent.

    Attributes:
        names: In the order of x; none if x0 is an array.
        is_log: Which variables are searched on a logarithmic scale.
        doubt: A warning, where the bounds can be read in two ways.
    """

    def __init__(self, x0: Any, bounds: Any = None, log: Any = None) -> None:
        self.names: tuple[str, ...] = tuple(x0) if isinstance(x0, Mapping) else ()
        if not all(isinstance(name, str) and name for name in self.names):
            raise InputError(f"the keys of x0 must be the parameters' names, as text, not {self.names}.")
        # The order in which this agent's cost takes them.
        self._own_names = self.names
        self._start = _start(list(x0.values()) if self.names else x0)
        self._box = None if bounds is None else Box(self._by_position(bounds), len(self._start), self.name)
        self.doubt = self._box.doubt if self._box else ""
        self.is_log = np.zeros(len(self._start), bool)
        listed = [] if log is None else log if isinstance(log, list | tuple | set | np.ndarray) else [log]
        self.is_log[[self._position(one, "log") for one in listed]] = True
        self.has_logs = bool(self.is_log.any())
        for j in np.flatnonzero(self.is_log & (self._within_bounds(self._start) <= 0)):
            raise InputError(
                f"{self.name(int(j))} has a log scale, so give it a start and an upper bound above 0."
            )

    def name(self, variable: int) -> str:
        return self.names[variable] if self.names else f"x[{variable}]"

    def _position(self, key: object, setting: str) -> int:
        if key in self.names:
            return self.names.index(key)
        if self.names:
            raise InputError(f"in {setting}: {unknown_name('parameter', key, self.names)}")
        if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(self._start):
            return int(key)
        raise InputError(
            f"{setting} has {key!r}, but x0 has no names. Give x0 as a dict, as in {{'rate': 0.5}} "
            f"(--x0 rate=0.5), or a position from 0 to {len(self._start) - 1}."
        )

    def _by_position(self, bounds: Any) -> Any:
        if not isinstance(bounds, Mapping):
            return bounds
        lower, upper = [-inf] * len(self._start), [inf] * len(self._start)
        for key, pair in bounds.items():
            j = self._position(key, "bounds")
            try:
                low, high = pair
            except (TypeError, ValueError):
                raise InputError(f"the bounds of {key} must be a pair (low, high), not {pair!r}.") from None
            lower[j], upper[j] = -inf if low is None else low, inf if high is None else high
        return Sides(lower, upper)

    def reorder(self, names: Sequence[str]) -> None:
        """Take the order of x from another agent, who has the same names."""
        order = [self.names.index(name) for name in names]
        self.names, self._start, self.is_log = tuple(names), self._start[order], self.is_log[order]
        if self._box:
            self._box.lower, self._box.upper = self._box.lower[order], self._box.upper[order]

    @property
    def start(self) -> Array:
        """x0 as methods see it."""
        return self.internal(self._within_bounds(self._start))

    @property
    def box(self) -> Box | None:
        if self._box is None or not self.has_logs:
            return self._box
        sides = Sides(self.internal(self._box.lower), self.internal(self._box.upper))
        return Box(sides, len(self._start))

    def projection(self, project: Any) -> Any:
        """The user's projection, which takes an array in this agent's own order, for the shared order."""
        if project is None or self.names == self._own_names:
            return project
        order = [self._own_names.index(name) for name in self.names]
        if isinstance(project, Ball):
            return Ball(project.radius, np.broadcast_to(project.center, len(order))[order])
        return lambda x: np.asarray(project(x[np.argsort(order)]))[order]

    def _within_bounds(self, x: Array) -> Array:
        return self._box(x) if self._box else x

    def internal(self, x: Array) -> Array:
        if not self.has_logs:
            return x
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log(np.maximum(x, 0.0)), x)

    def external(self, points: Array) -> Array:
        """A point, or one in each row, in the user's units."""
        if not self.has_logs:
            return points
        powers = np.exp(np.clip(points, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
        # Rounding must not carry a point past a bound.
        return np.where(self.is_log, self._within_bounds(powers), points)

    def derivative(self, point: Array) -> Array:
        """Of each variable in the user's units, with respect to the one that methods see."""
        return np.where(self.is_log, self.external(point), 1.0)

    def named(self, x: Array) -> dict[str, Any]:
        """In this agent's own order. With a point in each row, each name has an array."""
        values = dict(zip(self.names, x.tolist() if x.ndim == 1 else x.T, strict=True))
        return {name: values[name] for name in self._own_names}

    @property
    def own_places(self) -> list[int]:
        """Where each parameter is in this agent's own order."""
        return [self._own_names.index(name) for name in self.names] or [*range(len(self._start))]

    def show(self, point: Array) -> str:
        x = self.external(point)
        if not self.names:
            return np.array2string(x, threshold=6, precision=4)
        shown = [f"{name}={value:.6g}" for name, value in zip(self.names[:_MOST_SHOWN], x, strict=False)]
        return f"({', '.join(shown)}{', ...' * (len(x) > _MOST_SHOWN)})"

    def adapted(self, function: Callable[..., Any], takes_arrays: bool = False) -> Callable[..., Any]:
        """The user's function of the parameters, and perhaps of more, as one of what methods see."""
        if self.names and not takes_arrays:
            return lambda x, *more: function(self.named(self.external(x)), *more)
        if self.names != self._own_names:
            order = [self.names.index(name) for name in self._own_names]
            return lambda x, *more: function(self.external(x)[..., order], *more)
        return (lambda x, *more: function(self.external(x), *more)) if self.has_logs else function
