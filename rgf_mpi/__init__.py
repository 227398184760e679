"""Gradient-free distributed optimisation over directed graphs, one MPI rank an agent."""

from rgf_mpi import threads  # noqa: F401  (must come before NumPy)
from rgf_mpi.api import minimize
from rgf_mpi.constraints import Ball
from rgf_mpi.errors import AgentError, InputError
from rgf_mpi.privacy.masks import Mask
from rgf_mpi.result import Result

__version__ = "0.1.0"
__all__ = ["AgentError", "Ball", "InputError", "Mask", "Result", "minimize"]
