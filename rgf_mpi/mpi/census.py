"""What the ranks first learn of each other: who shares whose cores, and whether all are in one test."""

import os
from collections.abc import Callable

import numpy as np

from rgf_mpi.core.digests import token
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Integers
from rgf_mpi.mpi.testing import current_test

_NO_TEST = -1
# Ranks that are a test apart stay so, and the last call of one would wait for a rank that has finished.
_how_tests_parted: str | None = None


def _cores() -> list[int]:
    """Those that Slurm, a container, the launcher or taskset has left to this rank."""
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def refuse_if_out_of_step() -> None:
    if _how_tests_parted and current_test():
        raise InputError(f"this test cannot call minimize, since earlier {_how_tests_parted}")


def take_census(
    rank: int, all_gather: Callable[[Integers], Integers], broadcast: Callable[[str | None, int], str | None]
) -> float:
    """Return the number of ranks to each of this rank's cores. Refuse calls from different tests."""
    global _how_tests_parted
    test, cores = current_test(), _cores()
    own = np.array([token(test) if test else _NO_TEST, token((os.uname().nodename, cores))])
    tests, cpu_sets = all_gather(own).T
    # A rank outside any test may be serving those that are in one.
    testing = np.flatnonzero(tests != _NO_TEST)
    if testing.size and (strays := testing[tests[testing] != tests[testing[0]]]).size:
        first, stray = int(testing[0]), int(strays[0])
        _how_tests_parted = (
            f"the ranks called minimize from different tests: rank {first} from {broadcast(test, first)}, "
            f"rank {stray} from {broadcast(test, stray)}. One of them has failed or skipped a test before "
            "its call; see that rank's report. Run 'python -m mpi4py -m pytest -x' to stop at the first "
            "failure, and give tests the same names and order on all ranks."
        )
        error = InputError(_how_tests_parted)
        error.shown_by_this_rank = rank == first
        raise error
    return int(np.count_nonzero(cpu_sets == cpu_sets[rank])) / len(cores)
