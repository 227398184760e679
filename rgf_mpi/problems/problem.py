"""One agent's share of a problem."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from rgf_mpi.core.types import Array

# At x: the gradient, and the Hessian if the flag is set, else its diagonal.
Derivatives = Callable[[Array, bool], tuple[Array, Array]]


class LocalProblem(NamedTuple):
    cost: Callable[[Array], Any]
    # Built-in costs are cheap, so the report may evaluate them along the whole trace.
    built_in: bool = False
    # Of a smooth built-in cost. Only the reference solve uses them, never a method.
    derivatives: Derivatives | None = None
    # For result.json: the same on all agents, and public.
    description: Mapping[str, Any] = MappingProxyType({})
    # For this agent's checkpoints: what must not change when the run is resumed.
    identity: Mapping[str, Any] = MappingProxyType({})
    # What else, for this kind of cost, can look like noise.
    beside_noise: str = ""
    # For the covariance of a built-in cost: each record's loss or residual, at points in rows.
    records: Callable[[Array], Array] | None = None
    has_residuals: bool = False
    # Whether the cost takes an array even where the parameters have names.
    takes_arrays: bool = False
    # With privacy: a term beside the records' losses that depends on none of them. It takes points in rows.
    penalty: Callable[[Array], Array] | None = None
