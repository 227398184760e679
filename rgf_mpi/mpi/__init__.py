"""Everything that touches mpi4py."""
