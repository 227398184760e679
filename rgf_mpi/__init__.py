"""Gradient-free distributed optimisation over directed graphs, one MPI rank an agent."""

__version__ = "0.1.0"
