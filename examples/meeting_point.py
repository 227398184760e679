"""A non-smooth problem: where to meet, on a street grid, so that all walk least in total.

mpiexec -n 5 python -m rgf_mpi.run --cost examples/meeting_point.py:walk --dim 2 --mask affine
"""

import numpy as np


def walk(rank, size):
    home = np.array([rank**2, 10 - 3 * rank])
    return lambda x: np.abs(x - home).sum()
