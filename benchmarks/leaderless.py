"""The leaderless iteration on real ranks, beside the paper's method at its best step.

python benchmarks/leaderless.py [--graphs NAME ...] [--problems NAME ...] [--posings NAME ...] [--seed 0]

A gap is the worst agent's (F − F*) / (F(x0) − F*). The paper's step is the best of a grid, for each problem
and budget. A dense model of its law searches the grid, and the best step is then run on the ranks.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import numpy as np
from launching import header, on_ranks, row
from leaderless_problems import POSINGS, PROBLEMS, posed

GRAPHS = {
    "unbalanced-6": (6, str(Path(__file__).parents[1] / "topologies" / "unbalanced-6.edges")),
    "ring-10": (10, "ring"),
    "exponential-16": (16, "exponential"),
    "exponential-100": (100, "exponential"),
}
# In evaluations for each variable, and one more.
BUDGETS = (100, 1000)
TARGETS = {"smooth": (1e-3, 1e-9), "kinked": (1e-3, 1e-4), "noisy": (1e-3, 1e-4)}
GRID = list(product(np.geomspace(1e-4, 3, 10), (0.0, 0.5, 1.0)))


def best_steps(graph: str, name: str, seed: int, lengths: list[int]) -> list[tuple[float, float]]:
    """For each number of steps, the size and the decay with which the paper's method ends lowest."""
    from rgf_mpi.engine.choose import PAPER_MU
    from rgf_mpi.graphs.plan import plan_network

    agents, topology = GRAPHS[graph]
    problem, rng = posed(name, "plain", agents, seed), np.random.default_rng(seed)
    places, (sizes, decays) = plan_network(topology, agents).neighbourhoods, np.array(GRID).T
    pull, push = np.zeros((2, agents, agents))
    for i, place in enumerate(places):
        pull[i, list(place.pull_weights())] = list(place.pull_weights().values())
        push[list(place.push_weights()), i] = list(place.push_weights().values())
    x, y = np.zeros((2, agents, len(GRID), len(problem.x0)))
    best = {}
    with np.errstate(all="ignore"):
        for k in range(max(lengths)):
            zeta = rng.normal(size=(agents, 1, x.shape[2]))
            points = np.concatenate([x, x + PAPER_MU * zeta], axis=1)
            values = np.array([cost(own) for cost, own in zip(problem.costs, points, strict=True)])
            here, ahead = np.split(values + problem.noise * rng.normal(size=values.shape), 2, axis=1)
            drawn = np.tensordot(pull, x, 1) + places[0].epsilon * y
            y = x - drawn + np.tensordot(push, y, 1)
            x = drawn - (sizes / (k + 1) ** decays * (ahead - here) / PAPER_MU)[..., None] * zeta
            if k + 1 in lengths:
                gaps = problem.gaps(x.reshape(-1, x.shape[2])).reshape(agents, -1).max(axis=0)
                best[k + 1] = GRID[np.nan_to_num(gaps, nan=np.inf).argmin()]
    return [best[length] for length in lengths]


def run(graph: str, name: str, posing: str, seed: int, options: dict) -> dict:
    """Call this on all ranks."""
    from mpi4py import MPI

    from rgf_mpi import AgentError, minimize

    world = MPI.COMM_WORLD
    problem = posed(name, posing, world.size, seed)
    own, luck = problem.costs[world.rank], np.random.default_rng([seed, world.rank])
    try:
        result = minimize(
            lambda x: own(x) + problem.noise * luck.normal(size=len(x)),
            problem.x0,
            topology=GRAPHS[graph][1],
            bounds=None if problem.lower is None else (problem.lower, np.inf),
            seed=seed,
            vectorized=True,
            **options,
        )
    except AgentError:
        return {"gap": np.inf, "steps": 0, "evaluations": 1, "handover": np.inf}
    gap = world.allreduce(float(problem.gaps(result.x[None])[0]), MPI.MAX)
    handover = result.handover and float(problem.gaps(result.handover.x[None])[0])
    return {"gap": gap, "steps": result.nit, "evaluations": result.nfev, "handover": handover}


def runs(graph: str, tasks: list) -> list[dict]:
    return [run(graph, *task) for task in tasks]


def measure(graph: str, names: list[str], posings: list[str], seed: int, with_paper: bool) -> list[dict]:
    """A record for each problem and posing."""
    records = [{"graph": graph, "name": name, "posing": posing} for name, posing in product(names, posings)]

    def add(key: str, chosen: list[dict], options: list[dict]) -> None:
        tasks = [(one["name"], one["posing"], seed, own) for one, own in zip(chosen, options, strict=True)]
        for one, outcome in zip(
            chosen, on_ranks(GRAPHS[graph][0], "leaderless", "runs", graph, tasks), strict=True
        ):
            one[key] = outcome

    def budget(record: dict, each: int) -> int:
        return each * (PROBLEMS[record["name"]][2] + 1)

    for each in BUDGETS:
        add(
            f"alone {each}",
            records,
            [{"leaderless": True, "max_evals": budget(one, each)} for one in records],
        )
    plain = [one for one in records if one["posing"] == "plain"]
    add("default", plain, [{} for _ in plain])
    if with_paper:
        # As many evaluations, at two a step; and as many steps as the shorter leaderless run took.
        lengths = [
            [*(budget(one, each) // 2 for each in BUDGETS), one["alone 100"]["steps"]] for one in plain
        ]
        steps = [best_steps(graph, one["name"], seed, own) for one, own in zip(plain, lengths, strict=True)]
        for i, key in enumerate(("paper 100", "paper 1000", "paper, equal steps")):
            given = [
                {"step_size": s[i][0], "step_decay": s[i][1], "steps": k[i]}
                for s, k in zip(steps, lengths, strict=True)
            ]
            add(key, plain, given)
    return records


def _gaps(records: list[dict], key: str) -> np.ndarray:
    return np.array([max(one[key]["gap"], 1e-16) for one in records if key in one])


def _pair(records: list[dict], method: str, summary) -> str:
    columns = [_gaps(records, f"{method} {each}") for each in BUDGETS]
    return " / ".join(f"{summary(gaps):.0e}" for gaps in columns if len(gaps))


def show(records: list[dict]) -> None:
    header("problems", "posed", "runs", "median", "worst", "misses", "the paper's method, median")
    for (kind, targets), posing in product(TARGETS.items(), POSINGS):
        if some := [one for one in records if (PROBLEMS[one["name"]][0], one["posing"]) == (kind, posing)]:
            misses = [
                (_gaps(some, f"alone {each}") > most).sum()
                for each, most in zip(BUDGETS, targets, strict=True)
            ]
            gaps = [_pair(some, "alone", summary) for summary in (np.median, np.max)]
            row(kind, posing, len(some), *gaps, "{} / {}".format(*misses), _pair(some, "paper", np.median))

    header(
        "graph",
        "steps an evaluation",
        "a tenth of the paper's gap",
        "lower at equal steps",
        "handover under 1e-3",
    )
    for graph in dict.fromkeys(one["graph"] for one in records):
        some = [one for one in records if one["graph"] == graph]
        paper, default = ([one for one in some if key in one] for key in ("paper 100", "default"))
        tenths = [
            (_gaps(paper, f"alone {each}") <= _gaps(paper, f"paper {each}") / 10).sum() for each in BUDGETS
        ]
        ratios = [one["alone 1000"]["steps"] / one["alone 1000"]["evaluations"] for one in some]
        row(
            graph,
            f"{np.median(ratios):.1f}",
            "{} / {} of {}".format(*tenths, len(paper)),
            f"{(_gaps(paper, 'alone 100') < _gaps(paper, 'paper, equal steps')).sum()} of {len(paper)}",
            f"{sum(one['default']['handover'] < 1e-3 for one in default)} of {len(default)}",
        )
    worst = max(_gaps(records, f"alone {each}").max() for each in BUDGETS)
    print(f"\nAfter 100 (m + 1) / 1,000 (m + 1) evaluations. No leaderless run ends above {worst:.0e}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--graphs", nargs="*", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--posings", nargs="+", choices=POSINGS, default=list(POSINGS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-paper", action="store_true", help="leave out the paper's method")
    parser.add_argument("--records", type=Path, help="a file that collects the runs of several calls")
    flags = parser.parse_args()
    records = json.loads(flags.records.read_text()) if flags.records and flags.records.exists() else []
    for graph in flags.graphs:
        records += measure(graph, flags.problems, flags.posings, flags.seed, not flags.no_paper)
        if flags.records:
            flags.records.write_text(json.dumps(records))
    show(records)


if __name__ == "__main__":
    main()
