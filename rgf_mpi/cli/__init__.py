"""The rgf-mpi command."""
