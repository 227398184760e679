"""One BLAS thread a rank, unless the user has chosen a number: ranks already fill the cores."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext

from rgf_mpi.mpi.launcher import launched_ranks

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_chosen = any(os.environ.get(name) for name in _VARIABLES)

# BLAS reads these once, when NumPy is imported. Outside a launcher, importing us changes nothing.
if not _chosen and "numpy" not in sys.modules and launched_ranks():
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    _chosen = True


def one_blas_thread() -> AbstractContextManager[object]:
    if _chosen:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(1, user_api="blas")
    return limits
