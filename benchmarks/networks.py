"""Imperfect networks and asynchrony on real ranks: python benchmarks/networks.py [faults] [bytes] [paces]"""

import sys
import time

import numpy as np
from launching import header, on_ranks, row

SEEDS = range(3)
STEP_SIZES = {"given": {"step_size": 0.1, "step_decay": 0.6}, "automatic": {}}
FAULTS = {
    "half of the messages lost": {"message_loss": 0.5},
    "up to 3 steps late": {"message_delay": 3},
    "one peer a step": {"topology": "one-peer"},
    "8 bits": {"compress": "8bit"},
    "4 bits": {"compress": "4bit"},
    "the largest 10%": {"compress": "top10%"},
}


def solve(dim: int, pause=None, **options):
    """Return the result, the worst agent's error over that at the start, and the seconds in the cost.

    Agent i wants x at i times a ramp from 1 to −1. The graph is a ring with three more edges out of agent 0.
    """
    import networkx as nx
    from mpi4py import MPI

    from rgf_mpi import minimize

    world, ramp, inside = MPI.COMM_WORLD, np.linspace(1, -1, dim), []
    size, centre = world.size, world.rank * ramp
    chords = [(0, 2), (0, 3), (0, 4)]
    shifts = [1] if size < 16 else [1, 2, 4, 8]
    graph = nx.DiGraph([(i, (i + shift) % size) for i in range(size) for shift in shifts] + chords)

    def cost(x):
        if pause:
            started = time.perf_counter()
            time.sleep(pause())
            inside.append((started, time.perf_counter()))
        return (x - centre) @ (x - centre)

    result = minimize(cost, np.zeros(dim), **{"topology": graph, **options})
    optimum = (size - 1) / 2 * ramp
    error = np.linalg.norm(result.x - optimum) / np.linalg.norm(optimum)
    return result, world.allreduce(error, MPI.MAX), np.array(inside)


def median_error(options: dict, steps: int) -> float:
    return float(np.median([solve(10, steps=steps, seed=seed, **options)[1] for seed in SEEDS]))


def fault_errors(steps: int) -> dict:
    cases = {"perfect": ({}, steps), **{name: (options, 2 * steps) for name, options in FAULTS.items()}}
    return {
        name: [median_error({**sizes, **options}, count) for sizes in STEP_SIZES.values()]
        for name, (options, count) in cases.items()
    }


def faults(steps: int = 1000) -> None:
    header("network", "steps", *(f"error, {name} steps" for name in STEP_SIZES))
    for name, errors in on_ranks(6, "networks", "fault_errors", steps).items():
        row(name, f"{steps * (1 + (name != 'perfect')):,}", *(f"{error:.1e}" for error in errors))


def long_vectors(steps: int) -> list:
    """The oracle gets only a part of the way in 10,000 variables, so exact gradients show the rest."""
    from mpi4py import MPI

    from rgf_mpi.methods.surplus import Surplus

    centre = MPI.COMM_WORLD.rank * np.linspace(1, -1, 10_000)

    class Exact(Surplus):
        def estimate(self, k, own):
            return 2 * (own.x - centre)

    table = []
    for name, sizes in {
        "given": {"step_size": 1e-4, "step_decay": 0},
        "given, with exact gradients": {"method": Exact(), "step_size": 0.5, "step_decay": 1},
    }.items():
        for compress in (None, "4bit"):
            result, error, _ = solve(10_000, steps=steps, seed=0, compress=compress, **sizes)
            table.append([name, compress or "none", error, result.bytes_sent])
    return table


def bytes_sent(steps: int = 3000) -> None:
    header("steps", "compress", "error", "MB from agent 0")
    for name, compress, error, sent in on_ranks(6, "networks", "long_vectors", steps):
        row(name, compress, f"{error:.3g}", f"{sent / 1e6:,.0f}")


def paced(kind: str, asynchronous: bool, sizes: dict, steps: int, target: float, seed: int) -> list:
    """Return the final error, the share of time in the cost, and the seconds until all are on target."""
    from mpi4py import MPI

    world, path = MPI.COMM_WORLD, [(0.0, 1.0)]
    generator, optimum = np.random.default_rng([seed, world.rank]), (world.size - 1) / 2 * np.array([1, -1])
    pauses = {
        "log-normal": lambda: 0.01 * generator.lognormal(-0.5, 1.0),
        "one slow": lambda: 0.02 if world.rank == 15 else 0.002,
        "equal": lambda: 0.01,
    }

    def note(now):
        path.append((time.perf_counter(), np.linalg.norm(now.x - optimum) / np.linalg.norm(optimum)))

    options = {"steps": steps, "seed": seed, "asynchronous": asynchronous, "callback": note, **sizes}
    _, error, inside = solve(2, pauses[kind], **options)
    share = np.diff(inside).sum() / (inside[-1, 1] - inside[0, 0])
    # On one host all ranks read one clock. Every 10 ms, take each agent's latest x.
    moments = np.arange(world.allreduce(inside[0, 0], MPI.MIN), world.allreduce(path[-1][0], MPI.MAX), 0.01)
    times, errors = np.transpose(path)
    worst = np.max(world.allgather(errors[np.searchsorted(times, moments) - 1]), axis=0)
    seconds = min(moments[worst <= target] - moments[0], default=np.inf)
    return [error, world.allreduce(share) / world.size, float(seconds)]


def paces() -> None:
    header("evaluation times", "steps", "agents", "final error", "evaluating", "seconds to 5%, or to 0.1%")
    for kind, steps in {"log-normal": 1000, "one slow": 400, "equal": 400}.items():
        for (name, sizes), target in zip(STEP_SIZES.items(), (0.05, 1e-3), strict=True):
            for asynchronous in (False, True):
                case = kind, asynchronous, sizes, steps, target
                runs = [on_ranks(16, "networks", "paced", *case, seed) for seed in SEEDS]
                error, share, seconds = np.median(runs, axis=0)
                pace = "asynchronous" if asynchronous else "in step"
                row(kind, name, pace, f"{error:.1e}", f"{share:.0%}", f"{seconds:.1f}")


if __name__ == "__main__":
    parts = {"faults": faults, "bytes": bytes_sent, "paces": paces}
    for part in sys.argv[1:] or parts:
        parts[part]()
