"""The largest of the agents' numbers, which all have once it has crossed the graph."""

from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array


class Flood(Stored):
    """All agents begin at one step, and end a diameter later. Meanwhile values go along each edge."""

    SCHEMA: ClassVar = {"values": "values", "bytes": "bytes_sent"}

    def __init__(self) -> None:
        self.values, self.bytes_sent = np.empty(0), 0

    def begin(self, own: Array) -> None:
        self.values = own

    def hear(self, values: Array) -> None:
        # An agent that has failed no longer keeps up.
        if len(values) == len(self.values):
            self.values = np.maximum(self.values, values)

    def end(self) -> Array:
        values, self.values = self.values, np.empty(0)
        return values
