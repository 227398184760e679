"""A rank that never reaches minimize, and a launcher that does not fit."""

import pytest
from jobs import launch, the_one_error

SCRIPT = """
import os, subprocess, sys
import rgf_mpi
rank = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
{before}
rgf_mpi.minimize(lambda x: x @ x, [1.0], steps=3, step_size=0.1, {options})
print("finished")
"""
STARTED = "from mpi4py import MPI\n"
LEAVES_LATE = STARTED + "if rank == 0: sys.exit()"
# Open MPI's mpiexec ends the job itself if some rank has connected to it by the time that rank 0 leaves.
LEAVES_EARLY = """
import time
if rank == 0:
    os.symlink(f"/proc/{os.getpid()}", "leaver")
    sys.exit()
while not os.path.islink("leaver") or os.path.exists("leaver"):
    time.sleep(0.1)
"""


def script(before, options=""):
    return "-c", SCRIPT.format(before=before, options=options)


@pytest.mark.parametrize("then", ["", pytest.param(STARTED, marks=pytest.mark.slow)])
def test_an_exception_before_mpi_has_started_ends_the_job(then):
    job = launch(3, *script(f"if rank == 1: open('not-on-this-host.csv')\n{then}"))
    assert job.returncode == 1
    assert job.stderr.count("No such file or directory: 'not-on-this-host.csv'") == 1
    assert job.stdout == ""


@pytest.mark.slow
def test_one_host_without_an_mpi_library_ends_the_command():
    code = (
        "import os, runpy\n"
        "if '0' in (os.environ.get('PMI_RANK'), os.environ.get('OMPI_COMM_WORLD_RANK')):\n"
        "    os.environ['MPI4PY_LIBMPI'] = '/nowhere/libmpi.so'\n"
        "runpy.run_module('rgf_mpi.run', run_name='__main__')"
    )
    job = launch(2, "-c", code)
    assert job.returncode == 2
    assert "no MPI library could be loaded" in the_one_error(job)


def test_an_exception_in_a_ranks_child_is_the_childs_alone():
    before = f"""
def fail_in_children():
    child = subprocess.run([sys.executable, "-c", "import rgf_mpi; 1 / 0"], close_fds=False)
    assert child.returncode == 1
    if os.fork() == 0:
        sys.excepthook(ValueError, ValueError("forked"), None)
        os._exit(7)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == 7
fail_in_children()
{STARTED}
fail_in_children()
"""
    job = launch(2, *script(before))
    assert (job.returncode, job.stdout.count("finished")) == (0, 2), job.stderr


@pytest.mark.parametrize(
    "before",
    [
        LEAVES_LATE,
        *(pytest.param(one, marks=pytest.mark.slow) for one in (LEAVES_EARLY, LEAVES_EARLY + STARTED)),
    ],
    ids=["late", "early", "early, and the script starts MPI"],
)
def test_a_rank_that_has_exited_ends_the_job_by_name(tmp_path, before):
    message = the_one_error(launch(3, *script(before), cwd=tmp_path))
    assert message.startswith(" rank 0 has exited")
    assert "in place of sys.exit" in message


@pytest.mark.slow
def test_the_message_names_the_call_that_the_rank_has_missed():
    message = the_one_error(launch(3, *script(f"{LEAVES_LATE}\nrgf_mpi.secure_sum(1.0)")))
    assert message.startswith(" rank 0 has exited before it called secure_sum")


@pytest.mark.slow
def test_a_rank_may_exit_while_others_wait_for_one_that_is_only_late():
    before = LEAVES_LATE.replace("if rank", "comm = MPI.COMM_WORLD.Split(rank == 0)\nif rank")
    job = launch(3, *script(f"{before}\nimport time; time.sleep(5 * (rank - 1))", "comm=comm"))
    assert (job.returncode, job.stdout.count("finished")) == (0, 2), job.stderr


@pytest.mark.slow
@pytest.mark.parametrize("then", [STARTED, ""], ids=["with MPI", "before MPI"])
def test_those_who_wait_for_a_stuck_rank_say_so_once_and_give_up_at_the_stall_limit(then):
    sooner = "import rgf_mpi.mpi.watchdog as w; w.ArrivalCheck._notice_after = 1"
    job = launch(3, *script(f"{then}{sooner}\nimport time; time.sleep(600 * (rank == 0))", "stall_limit=8"))
    assert job.stderr.count("The others wait for it") == 1
    assert "not called minimize, past the stall limit" in the_one_error(job)
    assert "cost" not in job.stderr


def test_mpi_starts_as_mpi4py_would_start_it():
    code = """
import sys
{}
import mpi4py
mpi4py.rc.thread_level = "serialized"
from mpi4py import MPI
try:
    MPI.COMM_WORLD.Send(b"", 99)
except MPI.Exception as error:
    found = MPI.Query_thread(), error.error_class, type(MPI.__loader__), mpi4py.rc.initialize
    sys.stdout.write(f"{{found}} {{len(sys.meta_path)}}\\n")
"""
    ours, plain = (launch(2, "-c", code.format(first)) for first in ("import rgf_mpi", ""))
    assert (ours.returncode, ours.stderr, ours.stdout) == (0, "", plain.stdout)
    assert len(plain.stdout.splitlines()) == 2


def test_a_program_may_start_mpi_itself():
    before = f"import mpi4py\nmpi4py.rc.initialize = False\n{STARTED}MPI.Init()"
    arguments = script(before)
    job = launch(2, arguments[0], arguments[1] + "MPI.Finalize()")
    assert (job.returncode, job.stdout.count("finished")) == (0, 2), job.stderr


# What a launcher that the library does not understand leaves for a process to see.
ONE_OF_THREE = "import os, rgf_mpi\nfrom mpi4py import MPI\nos.environ.update({variables})\n{call}"


@pytest.mark.parametrize(
    ("variables", "advice"),
    [({"PMI_SIZE": "3"}, "Use the mpiexec that came with"), ({"SLURM_STEP_NUM_TASKS": "3"}, "Give srun")],
)
def test_copies_that_would_each_solve_alone_are_refused_on_any_communicator_but_self(variables, advice):
    call = (
        "solve = lambda comm: rgf_mpi.minimize(lambda x: x @ x, [1.0], steps=2, step_size=0.1, comm=comm)\n"
        "print(solve(MPI.COMM_SELF).nit)\n"
        "solve(MPI.COMM_WORLD.Dup())"
    )
    job = launch(None, "-c", ONE_OF_THREE.format(variables=variables, call=call))
    assert job.stdout == "2\n"
    assert "started 3 processes, but each is rank 0 of 1" in the_one_error(job)
    assert advice in job.stderr
    assert ("srun" in job.stderr) == ("srun" in advice)
