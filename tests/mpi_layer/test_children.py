"""Costs that start processes of their own."""

import os
import signal

import pytest
from jobs import RUN, descendants, ended, launch, rank_processes, result_in, started, wait_until

COST = """
import multiprocessing, os, time

def part(x):
    return float(x @ x)

def make(rank, size):
    def cost(x):
        with multiprocessing.get_context(os.environ.get("START", "fork")).Pool(2) as pool:
            # Only terminate() can end the worker that takes this.
            pool.apply_async(time.sleep, (600,))
            return pool.apply(part, (x,))

    return cost

def make_with_one_pool(rank, size):
    pool = multiprocessing.get_context(os.environ["START"]).Pool(1)
    return lambda x: pool.apply(part, (x,))

def long_part(rank):
    open(f"busy-{rank}", "w").close()
    time.sleep(600)

def make_with_a_busy_pool(rank, size):
    from rgf_mpi.mpi import watchdog

    watchdog._LEAST_GRACE = 1
    pool = multiprocessing.get_context("fork").Pool(1)
    return lambda x: pool.apply(long_part, (rank,))
"""
TWICE = """
import multiprocessing, signal, sys, time
# A worker that is not forked imports this script again, and so starts MPI.
from mpi4py import MPI
from rgf_mpi import minimize
from pooled import make

def main():
    context, survivors = multiprocessing.get_context("fork"), []

    def cost(x):
        if not survivors:
            survivors.append(context.Process(target=time.sleep, args=(600,), daemon=True))
            survivors[0].start()
            for _ in range(20):
                short_lived = context.Process(target=time.sleep, args=(600,))
                short_lived.start()
                short_lived.terminate()
                short_lived.join()
        return make(0, 1)(x)

    for steps in (1, 2):
        result = minimize(cost, [1.0], steps=steps, step_size=0.1, out="run", resume=True, report=False)
    assert survivors[0].is_alive()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, ())
    sys.stdout.write(f"{result.nit}\\n")

if __name__ == "__main__":
    main()
"""
EARLY_POOL = """
import multiprocessing, sys
import rgf_mpi
from mpi4py import MPI
from pooled import part

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        options = dict(steps=10**9, step_size=0.1, out="run", checkpoint_every=5)
        print(rgf_mpi.minimize(lambda x: pool.apply(part, (x,)), [1.0], **options).status, flush=True)
"""
FLAGS = ("--dim", 1, "--step-size", 0.1, "--out", "run")
each_start_method = pytest.mark.parametrize(
    "start", ["fork", *(pytest.param(name, marks=pytest.mark.slow) for name in ("spawn", "forkserver"))]
)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "pooled.py").write_text(COST)
    (tmp_path / "twice.py").write_text(TWICE)
    return tmp_path


@each_start_method
def test_workers_can_be_terminated_and_do_not_keep_the_folder(folder, start):
    job = launch(2, "twice.py", cwd=folder, env={"START": start})
    assert (job.returncode, job.stdout) == (0, "2\n2\n"), job.stderr


@pytest.mark.slow
def test_a_pool_under_the_command(folder):
    job = launch(2, *RUN, "--cost", "pooled.py:make", *FLAGS, "--steps", 3, cwd=folder)
    assert job.returncode == 0, job.stderr


@each_start_method
def test_workers_outlast_the_warning_that_all_of_a_jobs_processes_get(folder, start):
    flags = ("--cost", "pooled.py:make_with_one_pool", *FLAGS, "--steps", 10**9, "--checkpoint-every", 5)
    with started(None, *RUN, *flags, cwd=folder, env={"START": start}) as job:
        wait_until(lambda: len(list(folder.glob("run/checkpoints/*/*.npz"))) > 1)
        for process in [*descendants(job.pid), job.pid]:
            os.kill(process, signal.SIGUSR1)
        assert ended(job).returncode == 75
    assert result_in(folder / "run")["status"] == "signal"


@pytest.mark.slow
@each_start_method
@pytest.mark.parametrize("first", ["", "from mpi4py import MPI"], ids=["the package first", "MPI first"])
def test_so_does_a_pool_that_a_script_has_made_before_the_call(folder, start, first):
    (folder / "early.py").write_text(first + EARLY_POOL)
    with started(2, "early.py", start, cwd=folder) as job:
        wait_until(lambda: len(list(folder.glob("run/checkpoints/*/*.npz"))) > 2)
        os.kill(job.pid, signal.SIGUSR1)
        outcome = ended(job)
    assert (outcome.returncode, outcome.stdout.count("signal")) == (0, 2), outcome.stderr
    assert "PMI" not in outcome.stderr


@pytest.mark.slow
def test_a_sigterm_that_kills_a_pools_workers_ends_the_job(folder):
    with started(2, *RUN, "--cost", "pooled.py:make_with_a_busy_pool", *FLAGS, cwd=folder) as job:
        wait_until(lambda: len(list(folder.glob("busy-*"))) == 2)
        for process in rank_processes(job):
            os.kill(process, signal.SIGTERM)
        outcome = ended(job)
    assert outcome.returncode == 75
    assert "to stop in order, send SIGUSR1" in outcome.stderr


@pytest.mark.slow
def test_a_child_that_a_cost_forks_can_exit_in_order():
    code = """
import os, sys, rgf_mpi

def cost(x):
    if os.fork() == 0:
        # What Python does at its exit.
        __import__("faulthandler").cancel_dump_traceback_later()
        os._exit(0)
    return os.wait()[1]

rgf_mpi.minimize(cost, [1.0], steps=1, step_size=0.1)
"""
    assert launch(None, "-c", code, timeout=60).returncode == 0


def test_a_costs_child_that_calls_minimize_is_a_job_of_its_own():
    code = """
import os, subprocess, sys
from rgf_mpi import minimize

INNER = "import rgf_mpi; print(rgf_mpi.minimize(lambda x: x @ x, [1.0], steps=3, step_size=0.1).nit)"
inherited = lambda: sorted(subprocess.check_output(["env", "-0"]).split(b"\\0"))
answers = []

def cost(x):
    if not answers:
        answers.append(int(subprocess.check_output([sys.executable, "-c", INNER])))
    return x @ x

minimize(lambda x: x @ x, [1.0], steps=1, step_size=0.1)
before = inherited()
minimize(cost, [1.0], steps=1, step_size=0.1)
assert answers == [3] and inherited() == before
assert any(line.startswith((b"PMI_FD=", b"PMIX_RANK=")) for line in before)
"""
    job = launch(2, "-c", code)
    assert job.returncode == 0, job.stderr
