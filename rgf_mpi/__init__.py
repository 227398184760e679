"""Gradient-free distributed optimisation over directed graphs, one MPI rank an agent."""

from importlib import import_module
from typing import TYPE_CHECKING

from rgf_mpi.core.errors import AgentError, InputError
from rgf_mpi.mpi import threads  # noqa: F401  (must come before NumPy)
from rgf_mpi.mpi.ending import keep_ranks_from_waiting_for_ever

__version__ = "0.7.0"
__all__ = [
    "AgentError",
    "Ball",
    "Compressor",
    "DifferentialPrivacy",
    "External",
    "GraphFile",
    "InputError",
    "Mask",
    "Method",
    "Result",
    "State",
    "compare",
    "launch",
    "minimize",
    "secure_sum",
]

# These need NumPy, which the command imports in its own, faster way.
_HOMES = {
    "Ball": "core.sets",
    "Compressor": "network.compressors",
    "DifferentialPrivacy": "privacy.differential",
    "External": "solvers.external",
    "GraphFile": "readers.graphs.options",
    "Mask": "privacy.masks",
    "secure_sum": "privacy.secure_sum",
    "Result": "records.result",
    "compare": "studies.compare.api",
    "launch": "studies.launch.api",
    "minimize": "engine.api",
    "Method": "methods.base",
    "State": "core.types",
}

if TYPE_CHECKING:
    from rgf_mpi.core.sets import Ball
    from rgf_mpi.core.types import State
    from rgf_mpi.engine.api import minimize
    from rgf_mpi.methods.base import Method
    from rgf_mpi.network.compressors import Compressor
    from rgf_mpi.privacy.differential import DifferentialPrivacy
    from rgf_mpi.privacy.masks import Mask
    from rgf_mpi.privacy.secure_sum import secure_sum
    from rgf_mpi.readers.graphs.options import GraphFile
    from rgf_mpi.records.result import Result
    from rgf_mpi.solvers.external import External
    from rgf_mpi.studies.compare.api import compare
    from rgf_mpi.studies.launch.api import launch
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_HOMES]


# A rank that dies before it reaches minimize would otherwise leave the others waiting for it.
keep_ranks_from_waiting_for_ever()
