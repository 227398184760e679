"""The baselines against dense models of their papers' equations, and a user's own method."""

import runpy
from collections import deque
from math import fsum

import networkx as nx
import numpy as np
import pytest
from costs import Quadratics
from jobs import ROOT
from six_agents import CYCLE, RING, UNBALANCED, bits, bowl, matrices, worst_error

from rgf_mpi import AgentError, InputError, Method, State, minimize

pytestmark = [pytest.mark.mpi(min_size=6), pytest.mark.slow]

PROBLEM, STEPS, ALPHA = Quadratics(6), 30, 0.02
STARTS = np.arange(24.0).reshape(6, 4) / 10
Momentum = runpy.run_path(ROOT / "examples" / "own_method.py")["Momentum"]


def gradients(x):
    return 2 * np.einsum("ijk,ik->ij", PROBLEM.matrices, x - PROBLEM.centres)


def iterates(world, method, graph, **options):
    """Central differences of a quadratic are its gradient, so the models need no oracle."""
    seen = []
    options = {"step_size": ALPHA, "step_decay": 0, "oracle": "coordinate", "steps": STEPS, **options}
    result = minimize(
        PROBLEM.own(world.rank),
        STARTS[world.rank],
        graph,
        method,
        callback=lambda now: seen.append(now.x),
        **options,
    )
    assert result.nfev == 8 * STEPS
    return np.array(world.allgather(seen)).swapaxes(0, 1)


def test_dgd(world):
    graph, x = nx.DiGraph(RING), STARTS
    for measured in iterates(world, "dgd", graph, bounds=(0, 3)):
        x = (matrices(graph)[0] @ x - ALPHA * gradients(x)).clip(0, 3)
        np.testing.assert_allclose(measured, x, atol=1e-10)


@pytest.mark.parametrize("graphs", [[UNBALANCED], CYCLE])
def test_push_sum(world, graphs):
    v, s = STARTS - ALPHA * gradients(STARTS), np.ones((6, 1))
    for k, measured in enumerate(iterates(world, "push-sum", graphs)):
        column = matrices(graphs[k % len(graphs)])[1]
        w, s = column @ v, column @ s
        v = w - ALPHA * gradients(w / s)
        np.testing.assert_allclose(measured, w / s, atol=1e-9)


def test_push_pull(world):
    (row, column), x, y = matrices(UNBALANCED), STARTS, gradients(STARTS)
    for measured in iterates(world, "push-pull", UNBALANCED):
        x, before = row @ (x - ALPHA * y), x
        y = column @ y + gradients(x) - gradients(before)
        np.testing.assert_allclose(measured, x, atol=1e-10)


@pytest.mark.parametrize(("method", "decay", "error"), [("push-sum", 0.6, 0.05), ("push-pull", 0, 1e-8)])
def test_the_unweighted_minimiser_on_an_unbalanced_graph(world, method, decay, error):
    options = {"step_size": 0.1, "step_decay": decay, "oracle": "coordinate", "steps": 800}
    assert worst_error(world, minimize(bowl(world.rank), [0, 0], UNBALANCED, method, **options)) < error


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("dgd", {}, "doubly stochastic.*wrongly weighted"),
        ("push-sum", {"bounds": (0, 1)}, "cannot keep to bounds"),
        ("push-pull", {"bounds": (0, 1)}, "cannot keep to bounds"),
        ("push-sum", {"step_size": "auto"}, "Give a step_size"),
        (Momentum(), {"step_size": "auto"}, "Momentum has no automatic steps"),
        (Method(), {}, "has no step"),
        (len, {}, "subclass of rgf_mpi.Method"),
    ],
)
def test_refusals(world, method, options, words):
    with pytest.raises(InputError, match=words):
        minimize(bowl(world.rank), [0, 0], UNBALANCED, method, **{"step_size": 0.1, **options})


def test_a_given_step_and_seed_give_the_results_of_format_1(world):
    """The figures were printed by that release."""
    result = minimize(
        lambda x: np.abs(x - [world.rank, 1]).sum() + x @ x / 4, [0, 0], steps=200, step_size=0.05, seed=5
    )
    assert world.bcast(result.x) == pytest.approx([0.6098223951633013, 0.9750419769776056], rel=1e-10)


class Habits(Momentum):
    """Keeps state in every way that a researcher might."""

    pulls = ("x", "matrix", "number")

    def start(self, x0):
        self.noise, self.calls, self.scratch = np.random.default_rng(self.agent), 0, np.zeros(2)
        past = {"x": [x0], 3: (None, "text")}
        return State(
            **vars(super().start(x0)), matrix=np.outer(x0, x0) + self.agent, number=self.agent, past=past
        )

    def step(self, k, own, mixed, g):
        self.calls += 1
        self.scratch += own.past["x"][0] / self.calls + mixed.matrix[0] + mixed.number
        new = super().step(k, own, mixed, g + self.noise.random(2) + self.scratch / 1000)
        new.past = {**own.past, "x": [*own.past["x"], mixed.x][-3:]}
        new.matrix, new.number = mixed.matrix, mixed.number
        return new


@pytest.mark.parametrize("method", [Momentum(), Habits(), "push-sum", "push-pull"])
def test_a_resumed_run_has_the_same_bits(world, shared_folder, method):
    options = {"method": method, "step_size": 0.01, "seed": 1, "report": False}
    for steps in (7, 20):
        resumed = minimize(bowl(world.rank), [1, 2], steps=steps, out=shared_folder, resume=True, **options)
    assert bits(resumed) == bits(minimize(bowl(world.rank), [1, 2], steps=20, **options))


def test_other_parameters_are_another_run(world, shared_folder):
    options = {"step_size": 0.01, "steps": 2, "out": shared_folder, "resume": True}
    minimize(bowl(0), [0, 0], method=Momentum(0.5), **options)
    with pytest.raises(InputError, match=r"memory was '0\.5'"):
        minimize(bowl(0), [0, 0], method=Momentum(0.6), **options)


class Scripted(Method):
    """Plain averaging, in which agent 2 does something else at step 3."""

    pulls = ("x", "other")

    def __init__(self, deed):
        self.deed = deed

    def step(self, k, own, mixed, g):
        return self.deed(self, own) if (self.agent, k) == (2, 3) else State(x=mixed.x - self.alpha(k) * g)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    ("deed", "words"),
    [
        (lambda self, own: 1 / 0, "its method raised(.|\n)*ZeroDivisionError"),
        (lambda self, own: State(x=own.x[:1]), r"x has shape \(1,\)"),
        (lambda self, own: State(other=1.0), "other is a float"),
        (lambda self, own: State(other=[1.0, 2.0]), "other is a list"),
        (lambda self, own: (own.x,), "must return a State, not tuple"),
        (lambda self, own: State(x=own.x + np.nan), "diverged"),
        (lambda self, own: State(past=deque()), "past holds a deque"),
        (lambda self, own: self.totals.announce("news", 1.0), "only agent 0"),
    ],
)
def test_a_faulty_method_ends_all_with_a_message(world, tmp_path, deed, words, asynchronous):
    options = {"step_size": 0.01, "steps": 9, "out": tmp_path, "asynchronous": asynchronous}
    with pytest.raises(AgentError, match=words if world.rank == 2 else "agent 2 failed"):
        minimize(bowl(0), [0, 0], "ring", Scripted(deed), **options)


def test_one_agent_can_finish_the_run(world, shared_folder):
    method = Scripted(lambda self, own: self.finish("bored", "Enough.") or State())
    result = minimize(bowl(0), [0, 0], "ring", method, step_size=0.01, out=shared_folder)
    assert len(set(world.allgather((result.nit, result.status, result.message)))) == 1
    assert (result.status, result.nit < 10) == ("bored", True)


def test_the_engine_keeps_a_method_to_its_bounds_and_budget(world):
    class Greedy(Method):
        pulls = ("x",)

        def step(self, k, own, mixed, g):
            self.cost([own.x] * (1 + self.agent))
            return State(x=mixed.x + 1)

    result = minimize(bowl(0), [0, 0], method=Greedy, step_size=1, bounds=(0, 2), max_evals=50)
    assert (result.status, result.x.tolist()) == ("max_evals", [2, 2])
    assert 40 < max(world.allgather(result.nfev)) <= 50


def summands(agent, k):
    return np.array([[1e30 * (-1) ** agent, 0.1 * agent + k], [1e-30 * agent, np.nan if agent == 4 else 1.0]])


class Summing(Method):
    """Begins a total as soon as the last has come, and notes what arrives, and when."""

    def start(self, x0):
        return State(x=x0, begun=-1, log=[])

    def step(self, k, own, mixed, g):
        if (total := self.totals.arrived("sum")) is not None:
            own.log.append((own.begun, k, total))
        if total is not None or k == 0:
            self.totals.total("sum", summands(self.agent, k))
            own.begun = k
        self.seen(own.log)
        return State()


@pytest.mark.parametrize(
    "network", [{"topology": UNBALANCED}, {"topology": CYCLE, "message_loss": 0.9, "message_delay": 2}]
)
def test_totals_are_exact_and_arrive_together_also_across_resumes(world, shared_folder, network):
    def log_of(pieces, **options):
        logs, method = [], Summing()
        method.seen = lambda log: logs.append(list(log))
        for steps in pieces:
            minimize(bowl(0), [0], method=method, step_size=1, steps=steps, **network, **options)
        return logs[-1]

    log = log_of([50])
    assert len(log) >= 2
    for begun, _, total in log:
        parts = np.array([summands(agent, begun) for agent in range(6)])
        np.testing.assert_array_equal(total, np.apply_along_axis(fsum, 0, parts))
    assert len(set(world.allgather(repr(log)))) == 1
    assert repr(log_of([1, 3, 6, 7, 17, 50], out=shared_folder, resume=True, report=False)) == repr(log)
