"""The package leaves the interpreter as it finds it, but for the hooks that the manual lists."""

import pytest
from jobs import launch

SCRIPT = """
import _posixsubprocess, builtins, faulthandler, multiprocessing.util, os, signal, sys, threading, warnings

# It adds a finder of its own.
import mpi4py

def snapshot():
    found = {
        f"{module.__name__}.{name}": value
        for module in (_posixsubprocess, builtins, faulthandler, multiprocessing.util, os, signal, sys,
                       threading, warnings)
        for name, value in vars(module).items()
        if callable(value)
    }
    found |= {f"signal {number}": signal.getsignal(number) for number in signal.valid_signals()}
    found |= {"blocked": signal.pthread_sigmask(signal.SIG_BLOCK, ()), "threads": threading.enumerate()}
    return found | {"finders": list(sys.meta_path), "path hooks": list(sys.path_hooks)}

def changed():
    now = snapshot()
    return {name for name in before if now[name] != before[name]} - {"sys.excepthook"}

def cost(x):
    during.update(changed())
    return x @ x

before, during = snapshot(), set()
from rgf_mpi import AgentError, minimize
assert changed() == set(sys.argv[1:]), changed()
minimize(cost, [1.0], steps=2, step_size=0.1, out="run")
assert {"_posixsubprocess.fork_exec", f"signal {signal.SIGTERM}"} <= during, during
assert not changed(), changed()
try:
    minimize(lambda x: 1 / 0, [1.0], steps=2, step_size=0.1, out="failed")
except AgentError:
    assert not changed(), changed()
    print("as before")
"""


@pytest.mark.parametrize(("ranks", "until_mpi_starts"), [(None, []), (2, ["finders"])])
def test_an_import_and_a_finished_call_change_nothing(tmp_path, ranks, until_mpi_starts):
    job = launch(ranks, "-c", SCRIPT, *until_mpi_starts, cwd=tmp_path)
    assert (job.returncode, job.stdout.count("as before")) == (0, ranks or 1), job.stderr


def test_a_module_that_a_cost_first_imports_keeps_nothing_of_ours():
    code = """
import _posixsubprocess, rgf_mpi
rgf_mpi.minimize(lambda x: __import__("subprocess") and x @ x, [1.0], steps=1, step_size=0.1)
import subprocess
assert subprocess._fork_exec is _posixsubprocess.fork_exec
"""
    job = launch(None, "-c", code)
    assert job.returncode == 0, job.stderr
