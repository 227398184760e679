"""Whole jobs that are stopped, killed or short of disk, and then resumed."""

import os
import random
import signal
import time

import numpy as np
import pytest
from jobs import (
    ROOT,
    RUN,
    descendants,
    ended,
    is_running,
    launch,
    rank_processes,
    result_in,
    run,
    started,
    the_one_error,
    wait_until,
)

from rgf_mpi.core.errors import InputError
from rgf_mpi.records.files import FORMAT_VERSION, read_arrays
from rgf_mpi.records.trace import Trace

FLAGS = ("--topology", "paper", "--seed", 1, "--dim", 3)
ENDLESS = ("--steps", 10**9)
FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"


def answer(result):
    return [result[name] for name in ("x", "objective", "consensus_error", "steps", "evaluations", "curves")]


def newest_step(out, rank=0):
    return max((int(file.stem[5:]) for file in out.glob(f"checkpoints/agent-{rank:04d}/*.npz")), default=-1)


def check_resumes_to_the_unbroken_bits(tmp_path, out, *flags):
    # Enough that half of them, as half of the endless ones, lie beyond the handover.
    steps = ("--steps", max(max(newest_step(out, rank) for rank in range(4)) + 200, 1000))
    resumed = run(4, *FLAGS, *flags, *steps, "--resume", out=out)
    assert answer(resumed) == answer(run(4, *FLAGS, *flags, *steps, out=tmp_path / "unbroken"))


@pytest.mark.parametrize(
    ("number", "whom"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 1), (signal.SIGUSR1, None)]
)
@pytest.mark.slow
def test_a_signal_stops_all_with_a_checkpoint(tmp_path, number, whom):
    out = tmp_path / "run"
    with started(4, *RUN, *FLAGS, *ENDLESS, "--checkpoint-every", 100, "--out", out) as job:
        wait_until(lambda: newest_step(out) > 0)
        os.kill(job.pid if whom is None else rank_processes(job)[whom], number)
        assert ended(job).returncode == 75
    result = result_in(out)
    assert result["status"] == "signal"
    assert {newest_step(out, rank) for rank in range(4)} == {result["steps"]}
    check_resumes_to_the_unbroken_bits(tmp_path, out)


def test_the_time_limit(tmp_path):
    out = tmp_path / "run"
    assert launch(4, *RUN, *FLAGS, *ENDLESS, "--max-time", "1s", "--out", out).returncode == 75
    assert result_in(out)["status"] == "max_time"
    check_resumes_to_the_unbroken_bits(tmp_path, out)


def kill_a_rank(job, which):
    processes = descendants(job.pid)
    os.kill(rank_processes(job)[which], signal.SIGKILL)
    assert ended(job).returncode != 0
    wait_until(lambda: not any(map(is_running, processes)))


def test_checkpoints_come_by_default_and_a_second_job_is_kept_out(tmp_path):
    out = tmp_path / "run"
    with started(4, *RUN, *FLAGS, *ENDLESS, "--out", out) as job:
        wait_until(lambda: all(newest_step(out, rank) > 0 for rank in range(4)))
        assert "another job is running" in the_one_error(launch(None, *RUN, "--out", out, "--overwrite"))
        kill_a_rank(job, 0)
    assert run(4, *FLAGS, "--steps", 1, "--resume", out=out)["steps"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_kill_9_at_a_random_moment(tmp_path, seed):
    chance, out = random.Random(seed), tmp_path / "run"
    every = chance.choice([1, 2, 7, 50])
    with started(4, *RUN, *FLAGS, *ENDLESS, "--checkpoint-every", every, "--out", out) as job:
        wait_until(out.exists)
        time.sleep(chance.random() ** 3)
        kill_a_rank(job, chance.randrange(4))
    check_resumes_to_the_unbroken_bits(tmp_path, out)


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_good_state(tmp_path):
    out = tmp_path / "run"
    # With a given step size, so that so short a run is the beginning of a longer one.
    given = "--step-size", 0.01
    run(4, *FLAGS, *given, "--steps", 20, out=out)
    # The kernel lets rank 2 write no file past 1,000 bytes.
    code = f"""
import resource, sys
from mpi4py import MPI
from rgf_mpi.cli.main import main
if MPI.COMM_WORLD.rank == 2:
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
sys.exit(main({["run", *map(str, FLAGS + given), "--resume", "--checkpoint-every", "30", "--out", str(out)]}))
"""
    job = launch(4, "-B", "-c", code)
    assert "agent 2 failed at step 30: cannot write" in the_one_error(job)
    assert "Traceback" not in job.stderr
    assert newest_step(out, 2) == 20
    assert not list(out.rglob("*.partial"))
    check_resumes_to_the_unbroken_bits(tmp_path, out, *given)


def test_other_data_is_refused(tmp_path):
    data, out = tmp_path / "rows.csv", tmp_path / "run"
    data.write_text("1,2,0\n2,1,1\n3,3,1\n0,1,0\n")
    run(2, "--data", data, "--steps", 10, out=out)
    data.write_text("1,2,0\n2,1.5,1\n3,3,1\n0,1,0\n")
    message = the_one_error(launch(2, *RUN, "--data", data, "--resume", "--out", out))
    assert message.startswith(" agent 1: cannot resume")
    assert "data has changed" in message


def test_a_newer_format_is_refused_not_taken_for_damage(tmp_path):
    np.savez(tmp_path / "next.npz", format_version=FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="newer rgf-mpi"):
        read_arrays(tmp_path / "next.npz")


def test_no_damaged_byte_of_a_checkpoint_goes_unnoticed(tmp_path):
    original = max(FORMAT_1.glob("rgf/checkpoints/agent-0001/*"))
    data, expected, damaged = original.read_bytes(), repr(read_arrays(original)), tmp_path / "damaged.npz"
    refused = 0
    for position in random.Random(0).sample(range(len(data)), 300):
        damaged.write_bytes(data[:position] + bytes([data[position] ^ 0xFF]) + data[position + 1 :])
        try:
            assert repr(read_arrays(damaged)) == expected
        except InputError:
            refused += 1
    assert refused > 150


@pytest.mark.parametrize("dim", [1, 5000, 100_000])
def test_a_trace_stays_small_and_spans_the_run(dim):
    trace, x = Trace(dim), np.zeros(dim)
    while (k := trace.next_step) < 10**9:
        trace.record(2 * k, 8 * k, x + k, x)
    kept = trace.ending_with(10**9, 0, 0, x + 10**9, x)
    assert 5 <= len(kept["step"]) <= 401
    assert kept["x"].nbytes < 8e6
    assert kept["step"][0] == 0
    assert (np.diff(kept["step"]) > 0).all()
    assert np.array_equal(kept["x"][:, -1], kept["step"])
