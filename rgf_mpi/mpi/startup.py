"""Starts MPI, and refuses a set-up in which the ranks could not find each other."""

import time
from typing import TYPE_CHECKING, Any

from rgf_mpi.errors import InputError
from rgf_mpi.mpi import launcher

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def _without_mpi(message: str, shown: bool) -> InputError:
    if not shown:
        # A launcher kills all ranks when one fails, so let the one that explains go first.
        time.sleep(2)
    error = InputError(message)
    error.shown_by_this_rank = shown
    return error


def communicator(comm: Any) -> "Intracomm":
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise _without_mpi(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a laptop, run "
            "'pip install mpich' (the mpich extra of this package) and use the mpiexec that it installs. "
            "On a cluster, load its MPI module first.",
            launcher.launched_first_on_host(),
        ) from None
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running. Call minimize between MPI.Init() and MPI.Finalize().")
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError("comm must be an mpi4py intracommunicator to which this rank belongs.")
    copies = launcher.launched_ranks()
    if comm == MPI.COMM_WORLD and comm.Get_size() == 1 and copies > 1:
        vendor = MPI.get_vendor()[0]
        cure = (
            "Give srun the plugin that this library needs: --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI "
            "('srun --mpi=list' shows what is installed)."
            if launcher.launched_by_srun()
            else f"Use the mpiexec that came with {vendor}; an MPI wheel puts its own beside python."
        )
        raise _without_mpi(
            f"the launcher started {copies} processes, but each is rank 0 of 1: it does not match the "
            f"MPI library in use ({vendor}). {cure}",
            launcher.launched_first(),
        )
    return comm
