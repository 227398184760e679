"""Type names shared by the whole package."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.float64]]
Cost: TypeAlias = Callable[[Array], float]
Integers: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.integer[Any]]]
Projection: TypeAlias = Callable[[Array], Array]
Evaluate: TypeAlias = Callable[[Array], list[float]]


class State(SimpleNamespace):
    """What one agent carries from step to step, by name: ``State(x=x, y=y)``."""
