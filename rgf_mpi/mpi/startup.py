"""Starts MPI, and refuses a set-up in which the ranks could not find each other."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.mpi import launcher
from rgf_mpi.mpi.environment import set_for_ourselves

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_MANY_RANKS = 32
_HANDLERS = {"exception": "ERRORS_RETURN", "abort": "ERRORS_ABORT", "fatal": "ERRORS_ARE_FATAL"}


def shorten_shared_queues() -> None:
    """MPICH keeps 1 MB of shared memory for each rank, which counts again in every rank that it talks to.

    All ranks must make the same choice, or they hang. One that calls the library does not come here.
    """
    cells = "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"
    many = launcher.ranks_on_host() == launcher.launched_ranks() >= _MANY_RANKS
    if many and _ours_to_start() and launcher.all_run_this_command():
        set_for_ourselves(cells, os.environ.get(cells, "16"))


class WrongLauncherError(InputError):
    """Every rank finds this for itself, so none is left waiting."""


def _without_mpi(error: InputError, shown: bool) -> InputError:
    if not shown:
        # A launcher kills all ranks when one fails, so let the one that explains go first.
        time.sleep(2)
    error.shown_by_this_rank = shown
    return error


def _mismatch(symptom: str, vendor: str) -> InputError:
    cure = (
        "Give srun the plugin that this library needs: --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI "
        "('srun --mpi=list' shows what is installed; for a batch script, set SLURM_MPI_TYPE)."
        if launcher.launched_by_srun()
        else f"Use the mpiexec that came with {vendor}; an MPI wheel puts its own beside python."
    )
    error = WrongLauncherError(f"{symptom}: it does not match the MPI library in use ({vendor}). {cure}")
    return _without_mpi(error, launcher.launched_first())


def _lone_copies(vendor: str) -> InputError:
    copies = launcher.launched_ranks()
    return _mismatch(f"the launcher started {copies} processes, but each is rank 0 of 1", vendor)


@contextmanager
def _loading_only() -> Iterator[None]:
    """Importing mpi4py.MPI in here does not start MPI."""
    from mpi4py import rc

    rc(initialize=False, finalize=rc.finalize is not False)
    try:
        yield
    finally:
        rc.initialize = True


def _load_library(start: bool) -> None:
    _ImportWatcher.retire()
    try:
        with nullcontext() if start else _loading_only(), warnings.catch_warnings():
            # Every rank would print mpi4py's guess at what is checked here.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            import mpi4py.MPI  # noqa: F401
    except (ImportError, RuntimeError, OSError) as error:
        refusal = InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a laptop, run "
            "'pip install mpich' (the mpich extra of this package) and use the mpiexec that it installs. "
            "On a cluster, load its MPI module first."
        )
        raise _without_mpi(refusal, launcher.launched_first_on_host()) from None


def _init_thread(mpi: Any) -> Any:
    """The C function that mpi4py would call: a preloaded profiler's, or else that of its MPI library."""
    import ctypes

    libraries = (ctypes.CDLL(None), ctypes.CDLL(mpi.__file__))
    return next((found.MPI_Init_thread for found in libraries if hasattr(found, "MPI_Init_thread")), None)


def _start(mpi: Any, limit: object) -> None:
    """As importing mpi4py.MPI would. But that keeps Python's lock, so no watchdog could run."""
    import ctypes

    from mpi4py import rc

    from rgf_mpi.mpi.watchdog import ArrivalCheck, stall_limit, watchdog

    level = getattr(mpi, f"THREAD_{rc.thread_level.upper()}") if rc.threads else mpi.THREAD_SINGLE
    ranks = range(launcher.launched_ranks())
    init_thread = _init_thread(mpi) if len(ranks) > 1 else None
    if init_thread is None:
        mpi.Init_thread(level)
        return
    check = ArrivalCheck(stall_limit(limit), lambda: ranks, "started MPI, and so has not called minimize")
    # Launchers do mind a rank that leaves from the middle of MPI_Init.
    with check, watchdog(lambda: check.is_hopeless() and os._exit(1)):
        code = init_thread(None, None, level, ctypes.byref(ctypes.c_int()))
    if code != mpi.SUCCESS:
        raise RuntimeError(f"MPI_Init_thread failed with error code {code}")
    if rc.errors in _HANDLERS:
        for comm in (mpi.COMM_SELF, mpi.COMM_WORLD):
            comm.Set_errhandler(getattr(mpi, _HANDLERS[rc.errors]) or mpi.ERRORS_ARE_FATAL)


def _start_if_launcher_fits(mpi: Any, limit: object, needs_the_others: bool) -> None:
    """Under a foreign launcher, MPI_Init may abort or complain on every rank, so look before calling it."""
    if mpi.Is_initialized():
        return
    vendor, version = mpi.get_vendor()
    build = mpi.Get_library_version().lower()
    if launcher.offers_only_pmix() and "mpich configure:" in build and "pmix" not in build:
        raise _mismatch("the launcher speaks only PMIx", vendor)
    needs_pmix = vendor == "Open MPI" and version >= (5,)
    if needs_the_others and needs_pmix and launcher.launched_ranks() > 1 and not launcher.offers_pmix():
        raise _lone_copies(vendor)
    _start(mpi, limit)


def _ours_to_start() -> bool:
    """Whether the program has neither loaded MPI, nor told mpi4py whether to start it."""
    rc = getattr(sys.modules.get("mpi4py"), "rc", None)
    told = "MPI4PY_RC_INITIALIZE" in os.environ or (rc is not None and not rc.initialize)
    return "mpi4py.MPI" not in sys.modules and not told


def _is_launched() -> bool:
    return launcher.launched_ranks() > 0 or launcher.offers_pmix()


class _ImportWatcher:
    """A finder and loader for the program's own 'from mpi4py import MPI', which starts MPI."""

    _loader: Any = None

    @staticmethod
    def retire() -> None:
        if _watcher in sys.meta_path:
            # A new list, since an import may be going through the old one.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not _watcher]

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name != "mpi4py.MPI" or not _ours_to_start():
            return None
        from importlib.util import find_spec

        self.retire()
        if spec := find_spec(name):
            self._loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        with _loading_only():
            self._loader.exec_module(module)
        # The program may want no more than COMM_SELF.
        _start_if_launcher_fits(module, limit=None, needs_the_others=False)


_watcher = _ImportWatcher()


def watch_the_programs_own_start() -> None:
    """Give a program that imports us first the same checks, if it goes on to start MPI itself."""
    if _is_launched() and _ours_to_start():
        sys.meta_path.insert(0, _watcher)


def communicator(comm: Any, stall_limit: object) -> "Intracomm":
    look_first = _is_launched() and _ours_to_start()
    _load_library(start=not look_first)
    from mpi4py import MPI

    if look_first:
        _start_if_launcher_fits(MPI, stall_limit, needs_the_others=True)
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running. Call minimize between MPI.Init() and MPI.Finalize().")
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError("comm must be an mpi4py intracommunicator to which this rank belongs.")
    # Whatever is made from a world of one has one rank. Only COMM_SELF shows that this is meant.
    if comm != MPI.COMM_SELF and MPI.COMM_WORLD.Get_size() == 1 and launcher.launched_ranks() > 1:
        raise _lone_copies(MPI.get_vendor()[0])
    return comm
