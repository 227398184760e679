"""The speed benchmark's parts that run on ranks. The loops do the same update."""

import os
import time
import tracemalloc

import numpy as np
from mpi4py import MPI

from rgf_mpi import Method, State, minimize

WORLD = MPI.COMM_WORLD
MU, EPSILON = 1e-2, 1e-5


def neighbours(topology: str) -> tuple[list[int], list[int]]:
    rank, size = WORLD.rank, WORLD.size
    shifts = [1] if topology == "ring" else [2**power for power in range((size - 1).bit_length())]
    return [(rank - shift) % size for shift in shifts], [(rank + shift) % size for shift in shifts]


def make_cost(dim: int):
    """Logistic on 20 rows; for long vectors a quadratic, so that the cost does not hide the loop."""
    generator = np.random.default_rng(WORLD.rank)
    if dim > 1000:
        centre = generator.standard_normal(dim)
        return lambda x: x @ x - 2 * (centre @ x)
    rows = generator.standard_normal((20, dim))
    return lambda x: np.logaddexp(0, rows @ x).sum() + 0.1 * (x @ x)


def library(cost, dim: int, topology: str, steps: int, method: str | Method = "rgf"):
    options = {"steps": steps, "step_size": 0.1 / dim, "mu": MU, "epsilon": EPSILON}
    return minimize(cost, np.zeros(dim), topology, method, **options).x


class AsInThePaper(Method):
    """As a user would write it, with no thought of speed."""

    pulls, pushes = ("x",), ("y",)

    def step(self, k, own, mixed, g):
        x = mixed.x + self.epsilon * own.y - self.alpha(k) * g
        y = own.x - mixed.x + mixed.y - self.epsilon * own.y
        return State(x=self.project(x), y=y)


def own_method(cost, dim: int, topology: str, steps: int):
    return library(cost, dim, topology, steps, AsInThePaper())


def by_hand(cost, dim: int, topology: str, steps: int):
    sources, targets = neighbours(topology)
    weight, first_step, generator = 1 / (len(sources) + 1), 0.1 / dim, np.random.default_rng()
    x, y = np.zeros(dim), np.zeros(dim)
    # The last row is what this agent sends, so one sum mixes itself with its sources.
    messages = np.zeros((len(sources) + 1, 2, dim))
    sent_x, sent_y = messages[-1]
    requests = [WORLD.Recv_init(messages[row], source) for row, source in enumerate(sources)]
    requests += [WORLD.Send_init(messages[-1], target) for target in targets]
    for k in range(steps):
        sent_x[:] = x
        np.multiply(y, weight, out=sent_y)
        MPI.Prequest.Startall(requests)
        zeta = generator.standard_normal(dim)
        slope = (cost(x + MU * zeta) - cost(x)) / MU
        # Faster than Waitall or Testall where ranks share cores. A test takes in one message at most.
        for request in requests:
            tests = 0
            while not request.Test():
                tests += 1
                if tests > len(sources):
                    os.sched_yield()
                    tests = 0
        total = np.add.reduce(messages)
        pulled = weight * total[0] + EPSILON * y
        y = x - pulled + total[1]
        x = pulled - (first_step / (k + 1) ** 0.5 * slope) * zeta
    for request in requests:
        request.Free()
    return x


def disropt(cost, dim: int, topology: str, steps: int):
    from disropt.agents import Agent

    sources, targets = neighbours(topology)
    agent = Agent(in_neighbors=sources, out_neighbors=targets)
    weight, first_step, generator = 1 / (len(sources) + 1), 0.1 / dim, np.random.default_rng()
    x, y = np.zeros(dim), np.zeros(dim)
    for k in range(steps):
        zeta = generator.standard_normal(dim)
        slope = (cost(x + MU * zeta) - cost(x)) / MU
        message = np.array([x, weight * y])
        total = sum(agent.neighbors_exchange(message).values(), message)
        pulled = weight * total[0] + EPSILON * y
        y = x - pulled + total[1]
        x = pulled - (first_step / (k + 1) ** 0.5 * slope) * zeta
    return x


def barrier() -> None:
    """Without spinning, which would slow the ranks that are still being timed."""
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def seconds_a_step(loop, cost, dim: int, topology: str, steps: int) -> float:
    """Timed from inside the cost, after a warm-up, so that every loop is measured alike."""
    warm_up, calls, stamps = steps // 4 + 1, 0, []
    first, last = 2 * warm_up, 2 * (warm_up + steps)

    def stamped(x):
        nonlocal calls
        calls += 1
        if calls == first or calls == last:  # noqa: SIM109
            stamps.append(time.perf_counter())
        return cost(x)

    barrier()
    loop(stamped, dim, topology, warm_up + steps)
    barrier()
    return WORLD.allreduce(stamps[1] - stamps[0]) / WORLD.size / steps


def race(names: list[str], seconds: float, rounds: int):
    """Return, for each graph and dimension, each loop's time a step in every round."""
    table = []
    for dim in (10, 100_000):
        cost = make_cost(dim)
        for topology in ("ring", "exponential")[: 1 + (WORLD.size > 2)]:
            loops = [globals()[name] for name in names]
            # Ours and the hand-written loop take equally many steps; the peer is far slower.
            pace = [seconds_a_step(loop, cost, dim, topology, 3 if dim > 10 else 20) for loop in loops[2:]]
            steps = [max(8, int(seconds / one)) for one in (pace[0], pace[0], *pace)]
            times = [[] for _ in loops]
            for turn in range(rounds):
                for index in np.roll(range(len(loops)), turn):
                    times[index].append(seconds_a_step(loops[index], cost, dim, topology, steps[index]))
            table.append([topology, dim, times])
    return table


def automatic(cost, dim: int, topology: str, steps: int):
    """Noise keeps the agents from coming to rest."""
    luck = np.random.default_rng(WORLD.rank)
    return minimize(
        lambda x: cost(x) + 1e-3 * luck.normal(), np.ones(dim), topology, steps=steps, leaderless=True
    ).x


def automatic_and_given(steps: int, rounds: int) -> list[list[float]]:
    """Return the times of whole calls, which take equally many steps."""
    cost, times = make_cost(10), [[], []]
    for _ in range(rounds):
        for loop, own in zip((automatic, library), times, strict=True):
            barrier()
            started = time.perf_counter()
            loop(cost, 10, "exponential", steps)
            own.append(time.perf_counter() - started)
    return times


def share_in_cost(loop, seconds: float, slow_ranks: int, steps: int) -> float:
    """The part of a whole call that rank 0 spends computing, when the first ranks' costs take that long."""
    inside = 0.0
    # Where ranks share cores, processor time makes the time lost to the others count against the share.
    clock = time.thread_time if WORLD.size > os.cpu_count() else time.perf_counter

    def cost(x):
        nonlocal inside
        started = clock()
        while WORLD.rank < slow_ranks and clock() < started + seconds:
            pass
        inside += clock() - started
        return x @ x

    barrier()
    started = time.perf_counter()
    loop(cost, 10, "exponential", steps)
    return inside / (time.perf_counter() - started)


def shares_in_cost(seconds: float, slow_ranks: int, steps: int, rounds: int) -> list[float]:
    automatic(make_cost(10), 10, "exponential", 1)
    # The hand-written loop has no set-up to spread over its steps, and may be slow.
    runs = [(automatic, steps), (library, steps), (by_hand, steps // 10)]
    shares = [
        [share_in_cost(loop, seconds, slow_ranks, count) for loop, count in runs] for _ in range(rounds)
    ]
    return np.median(shares, axis=0).tolist()


def allocated() -> int:
    """The most bytes that Python and NumPy hold during a masked run on a ring, on any rank but 0."""
    cost = make_cost(10)
    # The first run is for the imports.
    for start_tracing in (lambda: None, tracemalloc.start):
        start_tracing()
        minimize(cost, np.zeros(10), "ring", steps=20, mask="affine")
    return WORLD.allreduce(tracemalloc.get_traced_memory()[1] if WORLD.rank else 0, MPI.MAX)
