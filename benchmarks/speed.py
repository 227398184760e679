"""Speed and memory, as ratios within one run. Close other programs first.

python benchmarks/speed.py [PART...]      (the steps part includes DISROPT if 'pip install disropt' was run)
"""

import argparse
import importlib.util
import math
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from launching import header, mpiexec, on_ranks, row

from rgf_mpi.graphs.figures import graph_figures
from rgf_mpi.graphs.load import load_network
from rgf_mpi.graphs.plan import plan_network


def seconds_of(action, *arguments) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def median_ratio(numerators: list[float], denominators: list[float]) -> float:
    return median(a / b for a, b in zip(numerators, denominators, strict=True))


def steps(sizes: list[int]) -> None:
    names = ["library", "own_method", "by_hand"] + ["disropt"] * bool(importlib.util.find_spec("disropt"))
    header(
        "ranks", "graph", "m", "µs a step", "ours / by hand", "a user's method / by hand", "DISROPT / ours"
    )
    for ranks in sizes:
        seconds, rounds = (0.3, 15) if ranks < 50 else (1.5, 7)
        for topology, dim, (ours, users, by_hand, *peer) in on_ranks(
            ranks, "loops", "race", names, seconds, rounds
        ):
            behind = f"{median_ratio(peer[0], ours):.1f}" if peer else "not installed"
            row(
                ranks,
                topology,
                f"{dim:,}",
                f"{1e6 * median(ours):,.0f}",
                f"{median_ratio(ours, by_hand):.2f}",
                f"{median_ratio(users, by_hand):.2f}",
                behind,
            )


def automatic(sizes: list[int]) -> None:
    header("ranks", "a leaderless step / a given one, with 10 variables")
    for ranks in sizes:
        row(
            ranks, f"{median_ratio(*on_ranks(ranks, 'loops', 'automatic_and_given', 20_000 // ranks, 7)):.2f}"
        )


def start(sizes: list[int]) -> None:
    ranks, bare = max(sizes), ("-c", "import numpy; from mpi4py import MPI")
    job = ("-m", "rgf_mpi.run")
    commands = {
        "one step of a given size, no report": (*job, "--steps", 1, "--no-report", "--step-size", 0.01),
        "one step without a size, with the report and the reference solve": (*job, "--steps", 1),
        "a whole job with no flags": job,
    }
    baseline, *times = zip(
        *([seconds_of(mpiexec, ranks, *command) for command in (bare, *commands.values())] for _ in range(5)),
        strict=True,
    )
    header(f"{ranks} ranks, from launch to exit", "seconds", "against importing NumPy and starting MPI")
    for name, ours in zip(commands, times, strict=True):
        row(name, f"{median(ours):.1f}", f"{median_ratio(ours, baseline):.2f}")


def memory(sizes: list[int]) -> None:
    def peak(ranks: int, work: str) -> str:
        code = f"""{work}
import resource
from mpi4py import MPI
peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
if peaks: print(f"{{max(peaks[1:]):.1f}}")"""
        return mpiexec(ranks, "-c", code).split()[-1]

    header("ranks", "steps", "peak MiB of a rank other than 0", "with only NumPy and MPI")
    for ranks, count in [(2, 10_000), (2, 1_000_000), *((ranks, 2000) for ranks in sizes if ranks > 4)]:
        job = f"from rgf_mpi.cli.main import main; assert main(['run', '--steps', '{count}']) == 0"
        row(ranks, f"{count:,}", peak(ranks, job), peak(ranks, "import numpy"))
    header("ranks on a ring", "peak KiB that a run allocates on a rank other than 0")
    for ranks in sizes:
        row(ranks, f"{on_ranks(ranks, 'loops', 'allocated') / 1024:.0f}")


def waiting(sizes: list[int]) -> None:
    header("share of the time inside the slow cost", "automatic steps", "given steps", "by hand")
    for case, ranks, *load in [
        ("2 ranks, both costs take 1 ms", 2, 0.001, 2, 2000),
        ("16 ranks, one cost takes 1 ms", 16, 0.001, 1, 2000),
        ("16 ranks, one cost takes 10 ms", 16, 0.01, 1, 300),
    ]:
        row(case, *(f"{share:.1%}" for share in on_ranks(ranks, "loops", "shares_in_cost", *load, 3)))


def graphs(sizes: list[int]) -> None:
    def seconds(*graph) -> str:
        return f"{seconds_of(lambda: graph_figures(load_network(*graph))):.1f}"

    header("graph", "nodes", "seconds for epsilon and all other figures")
    for name in ("ring", "exponential", "complete", "star", "grid", "random"):
        row(name, "10,000", seconds(name, 10_000))
    with tempfile.TemporaryDirectory() as folder:
        for chords in (10, 6000):
            edges = [(i, (i + 1) % 2000) for i in range(2000)]
            edges += np.random.default_rng(0).integers(2000, size=(chords, 2)).tolist()
            np.savetxt(path := Path(folder, "graph.edges"), edges, fmt="%d")
            row(f"a file: a ring with {chords:,} chords", "2,000", seconds(path, None))


def model(sizes: list[int]) -> None:
    """Extrapolates to a core for each agent, from the step measured on two ranks."""
    ours, *_ = on_ranks(2, "loops", "race", ["library", "own_method", "by_hand"], 0.2, 3)[0][2]
    step = median(ours)
    print(f"\nModel: a step takes {1e6 * step:.0f} µs for each source.")
    header("graph", "agents", "sources", "rgf: steps", "seconds", "coordinated: steps", "seconds")
    for name in ("exponential", "random", "grid", "ring"):
        for agents in (1000, 10_000):
            places = plan_network(name, agents).neighbourhoods
            sources, place = max(len(place.sources) for place in places), places[0]
            counts = max(2000, math.log(1000) / place.gap), 50 * (place.pull_depth + place.push_depth + 1)
            figures = [figure for count in counts for figure in (count, count * sources * step)]
            row(name, f"{agents:,}", sources, *(f"{float(f'{figure:.2g}'):,g}" for figure in figures))


def processor_ticks() -> np.ndarray:
    """On Linux: the time that a virtual machine's host has given to others, and all time."""
    stat = Path("/proc/stat")
    ticks = [int(word) for word in stat.read_text().split()[1:9]] if stat.exists() else [0]
    return np.array([ticks[-1], sum(ticks)])


def main() -> None:
    parts = {part.__name__: part for part in (steps, automatic, start, memory, waiting, graphs, model)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 16, 100])
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for name in flags.parts or parts:
        before = processor_ticks()
        parts[name](flags.ranks)
        stolen, total = processor_ticks() - before
        if stolen:
            print(f"\nThe virtual machine's host withheld {stolen / total:.1%} of the processors' time.")


if __name__ == "__main__":
    main()
