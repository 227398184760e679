"""Changing graphs, faults, compression and asynchrony, on real ranks and an unbalanced graph."""

import json
import signal
import time

import numpy as np
import pytest
from six_agents import CYCLE, UNBALANCED, bits, bowl, centres, matrices, worst_error

from rgf_mpi import AgentError, InputError, Method, State, minimize

pytestmark = [pytest.mark.mpi(min_size=6), pytest.mark.slow]
pytestmark += [pytest.mark.filterwarnings("ignore:.*too slow for")]

NETWORKS = {
    "loss": {"message_loss": 0.5},
    "delay": {"message_delay": 3},
    "one peer": {"topology": "one-peer"},
    "4bit": {"compress": "4bit"},
    "top10%": {"compress": "top10%"},
    "faulty cycle": {"topology": CYCLE, "message_loss": 0.2, "message_delay": 2},
    "compressed cycle": {"topology": CYCLE, "compress": "8bit"},
}
EXACT = {"oracle": "coordinate", "step_size": 0.1, "step_decay": 0.6}


def solve(world, dim=2, cost=None, **options):
    return minimize(
        cost or bowl(world.rank, dim), np.zeros(dim), **{"topology": UNBALANCED, "seed": 1, **options}
    )


def test_a_cycle_equals_the_matrix_model(world):
    seen, x, y = [], np.zeros((6, 2)), np.zeros((6, 2))
    solve(
        world,
        topology=CYCLE,
        steps=30,
        epsilon=0.05,
        callback=lambda now: seen.append([now.x, now.y]),
        **EXACT,
    )
    for k, measured in enumerate(seen):
        row, column = matrices(CYCLE[k % 3])
        g = 2 * (x - centres(2))
        x, y = row @ x + 0.05 * y - 0.1 / (k + 1) ** 0.6 * g, x - row @ x + column @ y - 0.05 * y
        np.testing.assert_allclose(measured, [x[world.rank], y[world.rank]], atol=1e-11)


@pytest.fixture(scope="module")
def perfect_error(world):
    return worst_error(world, solve(world, steps=300, **EXACT))


@pytest.mark.parametrize("name", ["loss", "delay", "one peer", "4bit"])
def test_twice_the_steps_come_within_twice_the_error(world, perfect_error, name):
    assert worst_error(world, solve(world, steps=600, **EXACT, **NETWORKS[name])) < 2 * perfect_error < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_automatic_steps_converge_and_resume_to_the_same_bits(world, shared_folder, name):
    whole = solve(world, steps=400, **NETWORKS[name])
    assert worst_error(world, whole) < 0.02
    for stop in (lambda now: now.nit == 41, lambda now: now.nit == 250, None):
        options = {"out": shared_folder, "resume": True, "report": False, "callback": stop}
        resumed = solve(world, steps=400, **options, **NETWORKS[name])
    assert bits(resumed) == bits(whole)


class Gossip(Method):
    """x shows the mean of the starts only if no share of v or s is ever lost."""

    pulls, pushes = ("clock",), ("v", "s")

    def start(self, x0):
        return State(x=x0, v=x0 + 10.0**self.agent, s=1.0, clock=0.0, y=0 * x0)

    def step(self, k, own, mixed, g):
        age = np.full(len(g), k - mixed.clock + 0 * self.alpha(k))
        return State(x=mixed.v / mixed.s, v=mixed.v, s=mixed.s, clock=k + 1.0, y=own.y + age)


@pytest.mark.parametrize("network", [*NETWORKS.values(), {"asynchronous": True}])
def test_what_is_pushed_is_conserved(world, shared_folder, network):
    for steps in (5, 400):
        options = {"out": shared_folder, "resume": True, "checkpoint_every": 150, "report": False}
        result = solve(world, method=Gossip(), step_size=1, steps=steps, **options, **network)
    assert result.x == pytest.approx(111111 / 6, rel=1e-7)


@pytest.mark.parametrize(
    ("faults", "age"), [({}, 0), ({"message_loss": 0.5}, 1), ({"message_delay": 2}, 2 / 3 + 2 / 9)]
)
def test_faults_come_as_often_as_asked(world, faults, age):
    """On a ring the neighbour has half the weight. Its value is older than a steps if all since are away."""
    result = solve(world, topology="ring", method=Gossip(), step_size=1, steps=400, **faults)
    assert 2 * np.mean(world.allgather(result.y[0])) / 400 == pytest.approx(age, rel=0.12)


@pytest.mark.parametrize(
    ("compress", "share"), [(None, 1), ("8bit", 1 / 8), ("4bit", 1 / 16), ("top10%", 0.1)]
)
def test_the_bytes_counted_are_those_that_mpi_carries(world, monkeypatch, compress, share):
    from wiretap import tapped

    comm, log = tapped(world, monkeypatch)
    result = solve(world, 10_000, topology="ring", compress=compress, steps=3, step_size=1e-5, comm=comm)
    carried = sum(call.payloads[0].nbytes for call in log if call.name == "Send")
    assert result.bytes_sent == carried == pytest.approx(3 * 160_000 * share, rel=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"compress": "4bit", "message_loss": 0.1}, "same copy"),
        ({"compress": "4bit", "asynchronous": True}, "same copy"),
        ({"asynchronous": True, "message_delay": 1}, "share none"),
        ({"asynchronous": True, "topology": "one-peer"}, "share no step"),
        ({"asynchronous": True, "method": "coordinated"}, "every agent's evaluation"),
        ({"topology": CYCLE[:1] + CYCLE[2:]}, "not strongly connected"),
        ({"topology": CYCLE, "epsilon": 1.9}, "unstable on the cycle"),
        ({"message_loss": 1}, "below 1"),
        ({"compress": "2bit"}, "Choose from"),
    ],
)
def test_what_cannot_work_is_refused(world, options, words):
    with pytest.raises(InputError, match=words):
        solve(world, **options)


def paced(world, seconds):
    own = bowl(world.rank)
    return lambda x: time.sleep(seconds) or own(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {**EXACT, "step_size": 0.3},
        {**EXACT, "step_size": 0.3, "topology": "ring"},
        {**EXACT, "step_size": 0.3, "topology": "exponential", "method": "dgd"},
        {**EXACT, "step_size": 0.05, "step_decay": 0, "method": "push-pull"},
    ],
    ids=["automatic", "given", "ring", "dgd", "push-pull"],
)
def test_a_slow_agent_counts_in_full(world, options):
    """Were it weighed by its steps, the answer would be 0.45 away.

    Were the others to mix at their own pace, dgd would be drawn to the slow one, and rgf would swing.
    """
    cost = paced(world, 1e-3 if world.rank == 5 else 0)
    result = solve(world, cost=cost, steps=600, asynchronous=True, **options)
    assert worst_error(world, result) < 0.15
    assert set(world.allgather(result.nit)) == {600}


def test_nobody_waits_for_a_stuck_agent_and_its_queue_stays_short(world, monkeypatch):
    from wiretap import tapped

    own, calls, (comm, log) = bowl(world.rank), [], tapped(world, monkeypatch)

    def cost(x):
        calls.append(x)
        if world.rank == 1 and len(calls) == 1:
            world.recv(source=0)
        if world.rank == 0 and len(calls) == 400:
            world.send("go on", 1)
        return own(x)

    options = {"topology": "ring", "step_size": 0.01, "asynchronous": True, "comm": comm}
    solve(world, cost=cost, callback=lambda now: world.rank == 0 and now.nfev >= 400, steps=10**9, **options)
    assert world.rank or 30 < sum(call.name == "Issend" for call in log) < 40


def test_the_steps_do_not_go_on_while_an_agent_that_was_fast_is_stuck(world):
    seen = []

    def callback(now):
        if world.rank == 1 and now.nit >= 100 and not seen:
            seen.append(world.recv(source=0))
        if world.rank == 0:
            seen.append(now.nit)
            time.sleep(5e-3 if len(seen) < 200 else 5e-4)
            if len(seen) == 800:
                world.send("go on", 1)
                return True

    solve(world, topology="ring", step_size=0.01, asynchronous=True, callback=callback, steps=10**9)
    assert world.rank or 100 <= seen[-1] < 250


def test_asynchronous_agents_end_in_every_way_and_leave_no_message(world, shared_folder, monkeypatch):
    from mpi4py import MPI

    from rgf_mpi.mpi.team import Team

    leave, left = Team.__exit__, []

    def look_first(team, *error):
        world.Barrier()
        left.extend(team.comm.Iprobe(MPI.ANY_SOURCE, 9) for _ in range(5))
        leave(team, *error)

    monkeypatch.setattr(Team, "__exit__", look_first)
    options = {"asynchronous": True, "out": shared_folder, "resume": True, "checkpoint_every": 10}
    spent = solve(world, max_evals=6, **options)
    assert (spent.status, spent.nfev <= 6) == ("max_evals", True)

    def send_a_signal(now):
        if world.rank == 3:
            signal.raise_signal(signal.SIGUSR1)

    slow = {"cost": paced(world, 5e-2), "steps": 10**6, **options}
    assert solve(world, callback=send_a_signal, **slow).status == "signal"
    assert solve(world, max_time=0.3, **slow).status == "max_time"
    own = bowl(world.rank)
    with pytest.raises(AgentError, match="agent 4 failed"):
        solve(
            world,
            cost=lambda x: np.nan if world.rank == 4 and x[0] > 1 else own(x),
            asynchronous=True,
            **EXACT,
        )
    assert worst_error(world, solve(world, steps=300, **options)) < 0.02
    assert not any(left)
    report = json.loads((shared_folder / "result.json").read_text())
    assert report["objective"] == pytest.approx(35, rel=1e-3)
    assert len(report["curves"]["bytes"]) == len(report["curves"]["step"])


def test_asynchronous_agents_stop_at_tol(world):
    # Agents are at rest within √tol of the way that they have come, which is about 3.5 long.
    result = solve(world, steps=50_000, tol=0.002, asynchronous=True, **EXACT)
    assert result.success
    assert worst_error(world, result) < 0.25
