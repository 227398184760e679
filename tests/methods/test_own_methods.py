"""What a researcher's method can use, and the four examples against dense models of their equations."""

import runpy

import networkx as nx
import numpy as np
import pytest
from costs import Quadratics
from jobs import ROOT
from six_agents import CYCLE, UNBALANCED, bits, bowl, matrices, worst_error

from rgf_mpi import AgentError, Compressor, InputError, Method, State, minimize

pytestmark = [pytest.mark.mpi(min_size=6), pytest.mark.slow]
pytestmark.append(pytest.mark.filterwarnings("ignore:.*too slow for"))

PROBLEM, ALPHA, STEPS = Quadratics(6), 0.02, 15
STARTS = np.arange(24.0).reshape(6, 4) / 10
LOLLIPOP = nx.lollipop_graph(4, 2)
ADJACENCY = nx.to_numpy_array(LOLLIPOP)
EXACT = {"step_size": ALPHA, "step_decay": 0, "oracle": "coordinate"}
NETWORKS = {
    "perfect": {},
    "faulty": {"message_loss": 0.4, "message_delay": 2},
    "faulty cycle": {"topology": CYCLE, "message_loss": 0.4},
    "compressed": {"compress": "8bit"},
    "asynchronous": {"asynchronous": True},
}


def example(file, name):
    path = ROOT / "examples" / f"{file}.py"
    assert len(path.read_text().splitlines()) <= 25
    return runpy.run_path(path)[name]()


def gradients(x):
    return 2 * np.einsum("ijk,ik->ij", PROBLEM.matrices, x - PROBLEM.centres)


def iterates(world, method, graph, starts=STARTS, **options):
    seen = []
    options = {**EXACT, "steps": STEPS, "callback": lambda now: seen.append(now.x), **options}
    minimize(PROBLEM.own(world.rank), starts[world.rank], graph, method, **options)
    assert len(seen) == STEPS
    return np.array(world.allgather(seen)).swapaxes(0, 1)


def metropolis():
    degrees = ADJACENCY.sum(axis=0)
    weights = ADJACENCY / (1 + np.maximum.outer(degrees, degrees))
    return weights + np.diag(1 - weights.sum(axis=0))


def test_dgd_runs_on_any_undirected_graph_with_metropolis_weights(world):
    x = STARTS
    for measured in iterates(world, "dgd", LOLLIPOP, weights="metropolis"):
        x = metropolis() @ x - ALPHA * gradients(x)
        np.testing.assert_allclose(measured, x, atol=1e-10)


def test_extra_follows_its_recursion_of_two_terms(world):
    w, eye = metropolis(), np.eye(6)
    before, x = STARTS, w @ STARTS - ALPHA * gradients(STARTS)
    for measured in iterates(world, example("extra", "Extra"), LOLLIPOP, weights="metropolis"):
        np.testing.assert_allclose(measured, x, atol=1e-9)
        before, x = x, (eye + w) @ x - (eye + w) / 2 @ before - ALPHA * (gradients(x) - gradients(before))


def test_admm_equals_the_form_with_one_multiplier_for_each_agent(world):
    """With relaxation 1/2 the edges' variables fold into the usual decentralised ADMM."""
    method, degrees = example("admm", "Admm"), np.diag(ADJACENCY.sum(axis=0))
    x, multipliers = np.ones((6, 4)), np.zeros((6, 4))
    for measured in iterates(world, method, LOLLIPOP, starts=x):
        laplacian = method.rho / 2 * (degrees - ADJACENCY)
        x = x - ALPHA * (gradients(x) + multipliers + laplacian @ x)
        multipliers = multipliers + laplacian @ x
        np.testing.assert_allclose(measured, x, atol=1e-9)


@pytest.mark.slow
def test_under_loss_admm_finds_the_minimiser_and_extra_does_not_claim_to(world):
    options = {**EXACT, "step_size": 0.1, "steps": 600, "message_loss": 0.1, "tol": 1e-8, "seed": 1}
    admm, extra = (
        minimize(bowl(world.rank), [0, 0], LOLLIPOP, example(*name), weights="metropolis", **options)
        for name in (("admm", "Admm"), ("extra", "Extra"))
    )
    assert worst_error(world, admm) < 1e-4 < 1e-2 < worst_error(world, extra)
    assert not extra.success


def test_the_trimmed_mean_never_takes_the_faulty_agents_numbers(world):
    told, x = [], STARTS

    class Watched(type(example("trimmed_mean", "TrimmedMean"))):
        def step(self, k, own, mixed, g):
            told.append(own.told)
            return super().step(k, own, mixed, g)

    measured = iterates(world, Watched(), "complete")
    lies = world.bcast(told, root=5)
    assert np.abs(lies).max() > 1000 > 100 * np.abs(measured).max()
    for lie, now in zip(lies, measured, strict=True):
        sent = np.vstack([x[:5], lie])
        others = [np.delete(sent, i, axis=0) for i in range(6)]
        middles = np.array([one.sum(axis=0) - one.max(axis=0) - one.min(axis=0) for one in others])
        x = (x + middles) / 4 - ALPHA * gradients(x)
        np.testing.assert_allclose(now, x, atol=1e-9)


def test_seeds_and_scalars_are_one_central_random_search_in_16_bytes_a_message(world):
    points, own, x = [], PROBLEM.own(world.rank), np.zeros(4)
    options = {"step_size": ALPHA, "step_decay": 0, "steps": STEPS, "mu": 0.5}
    method = example("seeds_and_scalars", "SeedsAndScalars")
    result = minimize(lambda x: points.append(x) or own(x), x, "complete", method, **options)
    probes = np.array(world.allgather(points))
    for zetas in ((probes[:, 1::2] - probes[:, ::2]) / 0.5).swapaxes(0, 1):
        quotients = [(PROBLEM.own(i)(x + 0.5 * zetas[i]) - PROBLEM.own(i)(x)) / 0.5 for i in range(6)]
        x = x - ALPHA * (quotients @ zetas) / 6
    np.testing.assert_allclose(result.x, x, atol=1e-5)
    assert len(set(world.allgather(result.x.tobytes()))) == 1
    assert (result.nfev, result.bytes_sent) == (2 * STEPS, STEPS * 5 * 16)


class Stamped(Method):
    """Sends who it is, to whom and when, and checks what it hears. x counts the stale values."""

    gathers, scatters = ("stamp", "wave"), ("address", "ripple")

    def _at(self, k):
        return State(
            stamp=np.array([2**62 + 1 + self.agent, k]),
            wave=np.array([self.agent, 1.0]),
            address={target: np.array([self.agent, target], np.int16) for target in self.targets},
            ripple={target: np.array([self.agent, target + 0.5]) for target in self.targets},
        )

    def start(self, x0):
        return State(x=x0, **vars(self._at(0)))

    def step(self, k, own, mixed, g):
        assert {self.agent, *mixed.stamp} == self.pull_weights(k).keys()
        for source, (who, _) in mixed.stamp.items():
            assert who == 2**62 + 1 + source
            assert mixed.address[source].dtype == np.int16
            assert mixed.address[source].tolist() == [source, self.agent]
            np.testing.assert_allclose(mixed.wave[source], [source, 1], atol=0.03)
            np.testing.assert_allclose(mixed.ripple[source], [source, self.agent + 0.5], atol=0.03)
        stale = sum(when != k for _, when in mixed.stamp.values()) + 0 * self.alpha(k)
        return State(
            x=own.x + stale + 1e-3 * self.rng.random() + self.shared_rng.random() * 1e-6,
            **vars(self._at(k + 1)),
        )


@pytest.mark.parametrize("name", NETWORKS)
def test_gathers_and_scatters_arrive_on_every_network_and_resume(world, shared_folder, name):
    options = {"topology": UNBALANCED, "method": Stamped(), "step_size": 1, "seed": 1, **NETWORKS[name]}
    whole = minimize(bowl(0), [0], steps=12, **options)
    for steps in (5, 12):
        resumed = minimize(bowl(0), [0], steps=steps, out=shared_folder, resume=True, report=False, **options)
    if name != "asynchronous":
        assert bits(resumed) == bits(whole)
        assert (world.allreduce(whole.x[0]) > 1) == name.startswith("faulty")


def test_neighbours_weights_mu_and_generators(world):
    seen = []

    class Looking(Method):
        def step(self, k, own, mixed, g):
            seen.append((self.mu, self.rng.random(), self.shared_rng.random()))
            row, column = matrices(CYCLE[k % 3])
            assert self.pull_weights(k) == {j: w for j, w in enumerate(row[self.agent]) if w}
            assert self.push_weights(k) == {j: w for j, w in enumerate(column[:, self.agent]) if w}
            assert self.sources == tuple(sorted(UNBALANCED.predecessors(self.agent)))
            assert self.targets == tuple(sorted(UNBALANCED.successors(self.agent)))
            return State()

    for seed in (1, 1, 2, None):
        minimize(bowl(0), [0], CYCLE, Looking(), steps=3, step_size=1, mu=lambda k: 1 / (k + 1), seed=seed)
    mus, own, shared = np.array(world.allgather(seen)).reshape(6, 4, 3, 3).transpose(3, 1, 0, 2)
    assert (mus == [1, 1 / 2, 1 / 3]).all()
    assert (own[0] == own[1]).all()
    assert (shared[0] == shared[1]).all()
    assert (len(np.unique(own)), len(np.unique(shared))) == (3 * 6 * 3, 3 * 3)


class Narrow(Method):
    pulls, pushes = ("signs",), ("mass",)

    def start(self, x0):
        return State(x=x0, signs=np.full(100, self.agent, np.int8), mass=np.full(2, self.agent, np.float32))

    def step(self, k, own, mixed, g):
        return State(x=np.array([mixed.signs[0], mixed.mass[0]]))


def test_arrays_travel_in_their_own_type_and_mix_in_full_precision(world, monkeypatch):
    from wiretap import tapped

    comm, log = tapped(world, monkeypatch)
    result = minimize(bowl(0), [0, 0], UNBALANCED, Narrow(), steps=2, step_size=1, comm=comm)
    expected = [(matrix @ np.arange(6))[world.rank] for matrix in matrices(UNBALANCED)]
    np.testing.assert_allclose(result.x, expected, rtol=1e-15)
    carried = sum(call.payloads[0].nbytes for call in log if call.name == "Send")
    assert result.bytes_sent == carried == 2 * UNBALANCED.out_degree(world.rank) * 120


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"stamp": np.array([0.5, 1])}, "stamp travels as int64"),
        ({"address": {}}, "a value for each of self.targets"),
        ({"ripple": np.zeros(2)}, "ripple is a ndarray"),
    ],
)
def test_what_cannot_be_sent_ends_all_with_a_message(world, change, words):
    class Faulty(Stamped):
        def step(self, k, own, mixed, g):
            return State(**change) if self.agent == 2 else State()

    with pytest.raises(AgentError, match=words if world.rank == 2 else "agent 2 failed"):
        minimize(bowl(0), [0], "ring", Faulty(), steps=3, step_size=1)


class Half(Compressor):
    def encode(self, values):
        return (values.astype(np.float16),)

    def decode(self, arrays, count):
        return arrays[0].astype(float)


class Averaging(Method):
    pulls = ("x",)

    def estimate(self, k, own):
        pass

    def step(self, k, own, mixed, g):
        return State(x=mixed.x)


@pytest.mark.parametrize(("compress", "words"), [(Half(), 18), ("top 25%", 18), ("top60%", 41)])
def test_any_compressor_brings_the_agents_to_their_mean(world, compress, words):
    starts = np.random.default_rng(0).standard_normal((6, 64))
    result = minimize(sum, starts[world.rank], method=Averaging(), step_size=1, steps=60, compress=compress)
    np.testing.assert_allclose(result.x, starts.mean(axis=0), atol=1e-3)
    assert result.bytes_sent == 60 * 3 * 8 * words


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"compress": "top0%"}, "K is above 0"),
        ({"compress": Half}, "an instance"),
        ({"weights": "metropolis"}, "is directed"),
        ({"oracle": "sphere", "step_size": "auto"}, "sphere oracle has no automatic steps"),
        ({"mu": lambda k: 1, "step_size": "auto"}, "function of k has no automatic steps"),
        ({"mu": lambda k: 0}, r"mu\(0\) is 0|agent 0 failed"),
    ],
)
def test_refusals(world, options, words):
    with pytest.raises((InputError, AgentError), match=words):
        minimize(bowl(0), [0, 0], "ring", **{"step_size": 0.1, **options})


@pytest.mark.parametrize("own_use", [0, "often", {"x": 1}, ("x",), [1.5], lambda self: None])
@pytest.mark.parametrize("name", ["gathers", "scatters"])
def test_a_subclass_may_use_the_younger_names_for_itself(world, name, own_use):
    def step(self, k, own, mixed, g):
        return State(x=mixed.x)

    averaging = type("Averaging", (Method,), {"pulls": ("x",), "step": step, name: own_use})
    result = minimize(
        lambda x: 0.0, [world.rank], method=averaging(), topology="complete", step_size=1, steps=2
    )
    assert result.x == pytest.approx([(world.size - 1) / 2])


@pytest.mark.parametrize("method", ["rgf", "dgd", "push-sum", "push-pull"])
def test_advice_names_only_what_the_method_accepts(world, method):
    with pytest.raises(AgentError) as caught:
        minimize(
            lambda x: x @ x, [1.0], method=method, step_size=1e3, step_decay=0, seed=1, topology="complete"
        )
    if "Lower step_size" in (message := str(caught.value)):
        assert ("'auto'" in message, "bounds" in message) == (method == "rgf", method in ("rgf", "dgd"))
    assert any(world.allgather("Lower step_size" in message))
