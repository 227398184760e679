"""Short forms of large settings, by which ranks and resumed runs compare them."""

import hashlib
import os
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array


def digest(*arrays: Array) -> str:
    checksum = hashlib.sha256()
    for array in arrays:
        # Adding 0 makes -0.0 equal 0.0.
        checksum.update(repr(array.shape).encode() + (array + 0.0).astype("<f8").tobytes())
    return checksum.hexdigest()[:16]


def token(value: object) -> int:
    """For a roll call, in which the agents compare plain values."""
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:7])


def of_array(values: Array) -> str:
    if len(values) and np.all(values == values[0]):
        return repr(float(values[0]))
    return repr(values.tolist()) if len(values) <= 8 else f"array {digest(values)}"


def of_schedule(given: Any) -> Any:
    try:
        return f"function, from {float(given(0)):.12g}" if callable(given) else given
    except Exception as error:
        raise InputError(f"step_size(0) and mu(0) must give a number, but one raised {error!r}.") from None


def of_graph(topology: Any) -> str:
    if isinstance(topology, str | os.PathLike):
        return os.fsdecode(topology)
    if isinstance(topology, list | tuple):
        return f"cycle of {', '.join(map(of_graph, topology))}"
    if not hasattr(topology, "edges"):
        return type(topology).__name__
    edges = sorted(f"{source} {target}" for source, near in topology.adjacency() for target in near)
    return f"graph {hashlib.sha256(repr(edges).encode()).hexdigest()[:8]}"


def of_method(method: Any) -> str:
    return method if isinstance(method, str) else type(method).__name__


def of_parameters(method: Any) -> dict[str, str]:
    """The plain attributes of a user's method. They can differ among agents, and are never sent."""
    attributes = {} if isinstance(method, str) else vars(method)
    plain = {name: value for name, value in attributes.items() if isinstance(value, int | float | str)}
    return {f"the method's {name}": str(value) for name, value in plain.items()}
