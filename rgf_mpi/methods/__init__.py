"""The optimisation methods: pure NumPy, no MPI, no I/O."""
