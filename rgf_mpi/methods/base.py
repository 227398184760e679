"""What a method is: the vectors that it sends, its start state, and a step."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array, Evaluate, Projection, State


class Totals(Protocol):
    """Secure sums over all agents. Keep one of a name under way at a time."""

    # The steps that a sum takes to agent 0, and news from it.
    up: int
    down: int

    def total(self, name: str, values: Any, wide: bool = False) -> None: ...

    def collect(self, name: str, values: Any, wide: bool = False) -> None: ...

    def announce(self, name: str, values: Any) -> None: ...

    def arrived(self, name: str) -> Array | None: ...


class Method:
    """The base of all methods. A subclass names what it sends, and defines step.

    A value travels in the type that it has at the start. A float is rounded to that type, and a value that an
    integer type cannot hold ends the job. Means and shares reach step as float64, so a pulled or pushed
    64-bit integer travels as a float, and so does every share on an imperfect network. There, the first
    gathered or scattered value on an edge always arrives. A message is padded to a multiple of 8 bytes, and
    has 8 more for the engine. On a changing graph, the weights and mixed have only the neighbours of step k.

    A checkpoint holds the State, and the attributes that have changed since start. They may hold arrays,
    numbers, text, lists, tuples, dicts and NumPy generators; an object made in start may define state() and
    restore(state). Anything else ends the job with a message that names it. A resumed run refuses another
    class, or other plain parameters. The engine works on a shallow copy, so one instance serves many runs.

    In an asynchronous run, k is the agent's own count, and totals arrive at different steps. Read alpha(k)
    and epsilon in each step there, since they follow the agent's speed. Pulls and pushes are scaled alike,
    but not what you do with gathered values.

    Attributes:
        pulls: Names that reach step as the W_r-weighted mean over the agent and its sources.
        pushes: Names that are split by W_c among the agent and its targets, so that their sum is conserved.
        gathers: Names that reach step as {source: that neighbour's value}.
        scatters: Names that the state holds as {target: value}, and that reach step as
            {source: what it addressed to this agent}.
        agent: This agent's rank. The engine sets this and the rest before it calls start.
        agents: The number of agents.
        sources: The ranks of the other agents that send to this one.
        targets: The ranks of the other agents that this one sends to.
        pull_weights: Gives this agent's row of W_r in step k, as a dict by rank that includes itself.
        push_weights: Gives its column of W_c likewise.
        doubly_stochastic: Whether the rows and the columns of both matrices sum to 1.
        alpha: Gives the size of step k.
        epsilon: The ε that suits the paper's method on this graph.
        mu: The length of the oracle's probes in the present step.
        rng: This agent's own random generator, from the seed.
        shared_rng: A generator that gives the same numbers on all agents.
        constrained: Whether there are bounds or a projection.
        project: Gives the nearest feasible point. The engine projects an x that has not been through it.
        gradient: Gives the oracle's estimate at x, with step k's directions.
        cost: Gives the agent's cost of each row, masked and counted.
        totals: Secure sums over all agents. After total(name, values) on every agent, arrived(name) gives
            the sum, totals.up + totals.down steps later. collect delivers to agent 0 alone, after up steps.
            With announce, agent 0 tells all agents something in the clear. Keep one of a name under way at
            a time. A number takes 56 bytes and must be below 3e57, or that entry is NaN; digits below 3e-58
            are dropped. With wide=True it takes 272 bytes, and may be any float64.
    """

    pulls: ClassVar[tuple[str, ...]] = ()
    pushes: ClassVar[tuple[str, ...]] = ()
    gathers: ClassVar[tuple[str, ...]] = ()
    scatters: ClassVar[tuple[str, ...]] = ()

    agent: int
    agents: int
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    pull_weights: Callable[[int], dict[int, float]]
    push_weights: Callable[[int], dict[int, float]]
    doubly_stochastic: bool
    alpha: Callable[[int], float]
    epsilon: float
    mu: float
    # In quotes, since a rank that draws nothing need not import NumPy's generators.
    rng: "np.random.Generator"
    shared_rng: "np.random.Generator"
    constrained: bool
    project: Projection
    gradient: Callable[[int, Array], Array]
    cost: Evaluate
    totals: Totals
    _gradient_evaluations: Callable[[], int]
    _termination: Termination | None = None

    def start(self, x0: Array) -> State:
        """Return the first state. It must hold x, the answer, and all that is sent.

        By default those are x0 and zeros. A y of the shape of x becomes result.y.
        """
        gathers, scatters = by_neighbour(self)
        values = {name: np.zeros_like(x0) for name in (*self.pulls, *self.pushes, *gathers)}
        scattered = {name: {target: np.zeros_like(x0) for target in self.targets} for name in scatters}
        return State(**{**values, **scattered, "x": x0})

    def evaluations(self, own: State) -> int:
        """How often the next step will evaluate the cost, so that max_evals holds."""
        return self._gradient_evaluations()

    def estimate(self, k: int, own: State) -> Any:
        """Return step k's g. This runs while the messages travel."""
        return self.gradient(k, own.x)

    def send(self, k: int, own: State, g: Any) -> State:
        """Define this where g belongs in what is sent. Return the changes to make before sending."""
        return State()

    def step(self, k: int, own: State, mixed: State, g: Any) -> State:
        """Return the changes to the state. What is left out keeps its value."""
        raise NotImplementedError

    def finish(self, status: str, message: str) -> None:
        """End the run after this step. The status "converged" claims success.

        Call it at one step on all agents. If only some do, or their budgets run out at different steps, all
        stop within the graph's diameter, and there is no final checkpoint.
        """
        self._termination = Termination(str(status), str(message))


def are_names(value: object) -> bool:
    return isinstance(value, tuple | list) and all(isinstance(name, str) for name in value)


def by_neighbour(method: Method) -> list[Sequence[str]]:
    """Its gathers and its scatters. A subclass that is older than these words may use them otherwise."""
    mixed = {*method.pulls, *method.pushes}
    return [
        names if are_names(names) and mixed.isdisjoint(names) else ()
        for names in (method.gathers, method.scatters)
    ]
