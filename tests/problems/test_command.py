import math
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from jobs import is_running, launch, wait_until

from rgf_mpi.errors import AgentError, InputError
from rgf_mpi.problems.command import CommandCost

X = np.array([0.1, -1 / 3, 5e-324, 1e22])
both_modes = pytest.mark.parametrize("persistent", [False, True])
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="looks at processes through /proc")


def python(code):
    return shlex.join([sys.executable, "-S", "-u", "-c", f"import math, os, sys, time\n{code}"])


def shell(code):
    return shlex.join(["sh", "-c", code])


def cost_of(command, persistent=False, timeout=30):
    return CommandCost(command, 2, 5, persistent=persistent, timeout=timeout)


def evaluate(command, persistent=False, timeout=30, times=1):
    with cost_of(command, persistent, timeout) as cost:
        return [cost(X) for _ in range(times)][-1]


@both_modes
def test_large_x_arrives_exactly_despite_chatter(persistent):
    code = """
sys.stderr.write("chatter\\n" * 50_000)
for line in sys.stdin:
    sys.stderr.write("chatter\\n" * 50_000)
    print(math.fsum(map(float, line.split())))
"""
    with cost_of(python(code), persistent) as cost:
        for x in np.random.default_rng(0).normal(size=(3, 20_000)):
            assert cost(x) == math.fsum(x)


def test_placeholders_and_variables():
    assert evaluate(shell('echo "{rank:02d}{size}$RGF_RANK$RGF_SIZE.$#"') + " sh {x}") == 2525.4
    assert evaluate(shell("echo $2") + " sh {x}") == -1 / 3


def test_a_program_need_not_read_its_input():
    with cost_of("echo 4") as cost:
        assert cost(np.ones(100_000)) == 4


@pytest.mark.parametrize(
    ("printed", "value"),
    [
        (r"step 1\n7\n  2.5 \n\n", 2.5),
        ("0.15D+03", 150),
        (r"1e-3\r\n", 1e-3),
        ("+Infinity", math.inf),
        ("NaN", math.nan),
    ],
)
def test_answers(printed, value):
    np.testing.assert_equal(evaluate(f"printf '{printed}'"), value)


def test_persistent_program_keeps_its_state_and_may_clean_up(tmp_path):
    code = f"n=0; while read x; do n=$((n+1)); echo; echo $n; done; echo bye; touch {tmp_path}/done"
    assert evaluate(shell(code), persistent=True, times=5) == 5
    assert (tmp_path / "done").exists()


@both_modes
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("read x; echo mesh is broken >&2; exit 3", r"(?s)exit code 3.*mesh is broken"),
        ("read x; kill -9 $$", "signal 9"),
        ("read x; echo why >&2; echo 1,5", r"(?s)'1,5', which is not a number.*why"),
        ("read x; echo 1 2", "not a number"),
        ("read x", "printed nothing|line after line"),
    ],
)
def test_failures(code, message, persistent):
    with pytest.raises(AgentError, match=message):
        evaluate(shell(code), persistent)


def test_an_answer_does_not_excuse_a_failure():
    with pytest.raises(AgentError, match="exit code 1"):
        evaluate(shell("echo 1; exit 1"))


@pytest.mark.parametrize(("persistent", "message"), [(False, "--eval-timeout"), (True, "flush")])
def test_time_out(persistent, message):
    with cost_of("sleep 60", persistent, timeout=0.1) as cost:
        with pytest.raises(AgentError, match=message):
            cost(X)
        with pytest.raises(AgentError, match="not running"):
            cost(X)


@pytest.mark.parametrize(
    "code",
    [
        r"while read x; do printf '1\n2\n'; done",
        "while read x; do echo 1; sleep 0.05; echo 2; done",
        "echo 0; while read x; do sleep 0.05; echo 1; done",
        "echo Welcome; while read x; do echo 1; done",
    ],
)
def test_extra_lines_never_pass_as_answers(code):
    with pytest.raises(AgentError, match="exactly one number for each line"):
        evaluate(shell(code), persistent=True, times=3)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("", {}, "empty"),
        ("echo 'a", {}, "quotes"),
        ("no-such-simulator", {}, "not found on PATH"),
        ("./plain", {}, "chmod"),
        ("my-model", {}, r"write \./my-model"),
        ("echo 1 | cat", {}, "without a shell"),
        ("echo --at={x}", {}, "word of its own"),
        ("echo {x}", {"persistent": True}, "standard input"),
        ("echo 1", {"timeout": 0}, "positive"),
    ],
)
def test_refused_commands(command, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plain").touch()
    Path("my-model").touch(0o755)
    with pytest.raises(InputError, match=message):
        evaluate(command, **options)


def test_script_without_an_interpreter(tmp_path):
    (tmp_path / "script").write_text("#!/no/such/interpreter\n")
    (tmp_path / "script").chmod(0o755)
    with pytest.raises(AgentError, match="#! line"):
        evaluate(str(tmp_path / "script"))


@needs_proc
def test_nothing_of_the_launcher_is_inherited(monkeypatch):
    for name in (
        "PMI_FD",
        "PMIX_RANK",
        "OMPI_COMM_WORLD_RANK",
        "HYDI_CONTROL_FD",
        "SLURM_STEP_ID",
        "LICENCE",
    ):
        monkeypatch.setenv(name, "marked")
    assert evaluate(shell("env | grep -c =marked")) == 1
    with open(os.devnull) as inheritable:
        os.set_inheritable(inheritable.fileno(), True)
        assert evaluate(python("print(sum(os.path.exists(f'/proc/self/fd/{n}') for n in range(999)))")) == 3


@needs_proc
def test_no_descriptor_leaks():
    before = os.listdir("/proc/self/fd")
    evaluate("echo 1", times=20)
    assert os.listdir("/proc/self/fd") == before


@both_modes
def test_a_stop_request_to_every_process_spares_the_program(persistent):
    code = "while read x; do kill -TERM $PPID; kill -USR1 0; sh -c 'kill -USR1 $$; echo 6'; done"
    assert evaluate(shell(code), persistent, times=2) == 6


def family(pid_file):
    """A program with one child in its own process group, and one that has left it."""
    return python(f"""
import subprocess
children = [subprocess.Popen(["sleep", "60"], start_new_session=apart).pid for apart in (False, True)]
with open("{pid_file}.part", "w") as file:
    print(os.getpid(), os.getppid(), *children, file=file)
os.rename("{pid_file}.part", "{pid_file}")
for line in sys.stdin:
    print(1)
""")


@needs_proc
@both_modes
def test_leaving_kills_all_descendants(tmp_path, persistent):
    assert evaluate(family(tmp_path / "pids"), persistent) == 1
    assert not any(map(is_running, (tmp_path / "pids").read_text().split()))


def agent(command, then):
    return f"""
import os, signal, time
from rgf_mpi.problems.command import CommandCost
with CommandCost({command!r}, 0, 1, persistent=True, timeout=60) as cost:
    {then}
"""


@needs_proc
def test_no_descendant_outlives_a_killed_agent(tmp_path):
    code = agent(family(tmp_path / "pids"), "cost([0.0]); os.killpg(0, signal.SIGKILL)")
    ended = subprocess.run([sys.executable, "-c", code], start_new_session=True, timeout=60)
    assert ended.returncode == -signal.SIGKILL
    wait_until(lambda: not any(map(is_running, (tmp_path / "pids").read_text().split())))


def on_one_rank(code):
    return launch(1, "-c", f"from mpi4py import MPI\n{code}")


def test_a_program_can_start_its_own_mpi():
    code = "from mpi4py import MPI; input(); print(40 + MPI.COMM_WORLD.allreduce(1))"
    ended = on_one_rank(agent(shlex.join([sys.executable, "-u", "-c", code]), "print(cost([0.0]))"))
    assert (ended.returncode, ended.stdout) == (0, "41.0\n"), ended.stderr


@needs_proc
def test_no_descendant_outlives_mpi_abort(tmp_path):
    assert (
        on_one_rank(agent(family(tmp_path / "pids"), "cost([0.0]); MPI.COMM_WORLD.Abort(7)")).returncode != 0
    )
    wait_until(lambda: not any(map(is_running, (tmp_path / "pids").read_text().split())))
