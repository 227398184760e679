"""Nominal features. Each becomes a column of 0 and 1 for every level but the first, as in R."""

import math
from collections.abc import Iterable
from typing import TypeAlias

from rgf_mpi.readers.cells import is_number, natural_order, tidy

# For each feature its levels, or none if it holds numbers.
LevelNames: TypeAlias = tuple[tuple[str, ...], ...]


def sorted_levels(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(names), key=natural_order))


class Levels:
    """Until the agents have united their levels, a row holds the place of its level in this agent's list."""

    def __init__(self, declared: Iterable[str] = ()) -> None:
        self.declared = sorted_levels(declared)
        self.places = {name: place for place, name in enumerate(self.declared)}
        self.used = set(self.places.values())  # declared, or found in a usable row

    def place(self, cell: str, is_gap: bool) -> float:
        """NaN for a missing value, and infinity for a cell that cannot be a level."""
        name = tidy(cell)
        if name in self.declared:
            return self.places[name]
        if is_gap:
            return math.nan
        return (
            math.inf if self.declared or is_number(name) else self.places.setdefault(name, len(self.places))
        )

    def names(self) -> tuple[str, ...]:
        return sorted_levels(name for name, place in self.places.items() if place in self.used)
