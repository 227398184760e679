"""The README's two pictures, and the tables of how many evaluations and steps to plan for.

python benchmarks/overview.py diagram|gaps|planning [--figure FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from launching import header, on_ranks, row
from leaderless import best_steps
from leaderless_problems import PROBLEMS, Problem, l1_regression, quadratic

from rgf_mpi.report.canvas import COLOURS, GREY, error_axis, house_style, panels, spread

# Development has looked at none of these seeds.
SEEDS = (200, 201, 202)
METHODS = {
    "coordinated": {"method": "coordinated"},
    "leaderless=True": {"leaderless": True},
    "the default": {},
}
# The plot's graph and problem, and its budgets in units of m + 1 evaluations.
GRAPH, PROBLEM, BUDGETS = "unbalanced-6", "logistic 13", (2, 5, 10, 20, 35, 50, 75, 100)
PAPER = "the paper's method, at its best step for each budget"
COSTS = {"smooth": quadratic(30), "kinked": l1_regression}
TOL = 1e-6


def diagram():
    from matplotlib.patches import FancyArrowPatch

    figure, (ax,) = panels(1, 1, 2.3, 6.0)
    ax.set(xlim=(-2.1, 2.1), ylim=(-0.8, 0.8))
    ax.axis("off")
    places = [(-1.3, 0.45), (1.3, 0.45), (1.3, -0.45), (-1.3, -0.45)]
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#e3f0f8", "edgecolor": COLOURS[0]}
    agents = [
        ax.text(*place, f"agent {i}\nevaluates its own f{'₀₁₂₃'[i]}(x)", ha="center", va="center", bbox=box)
        for i, place in enumerate(places)
    ]
    for sender, receiver in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2)):
        ends = {"patchA": agents[sender].get_bbox_patch(), "patchB": agents[receiver].get_bbox_patch()}
        look = {"arrowstyle": "-|>", "mutation_scale": 14, "color": GREY, "zorder": 4}
        ax.add_patch(FancyArrowPatch(places[sender], places[receiver], **ends, **look))
    ax.text(0, 0.5, "its x, and its estimate\nof the mean gradient", ha="center", va="bottom", color=GREY)
    ax.set_title("Together they minimise f₀ + f₁ + f₂ + f₃, with one-way messages")
    return figure


def gaps():
    """Each point is a run of its own, with that budget."""
    budgets = (PROBLEMS[PROBLEM][2] + 1) * np.array(BUDGETS)
    steps = (budgets // 2).tolist()
    tables = {name: [] for name in (PAPER, "leaderless=True", "coordinated")}
    for seed in SEEDS:
        tuned = zip(best_steps(GRAPH, PROBLEM, seed, steps), steps, strict=True)
        given = [{"step_size": size, "step_decay": decay, "steps": k} for (size, decay), k in tuned]
        for name, table in tables.items():
            options = given if name == PAPER else [METHODS[name] | {"max_evals": int(n)} for n in budgets]
            runs = on_ranks(
                6, "leaderless", "runs", GRAPH, [(PROBLEM, "plain", seed, one) for one in options]
            )
            table.append([max(run["gap"], 1e-16) for run in runs])

    figure, (ax,) = panels(1, 1, 3.0, 6.0)
    for (name, table), colour in zip(tables.items(), COLOURS[1::-1] + COLOURS[2:3], strict=True):
        low, median, high = spread(np.array(table))
        ax.fill_between([0, *budgets], [1, *low], [1, *high], color=colour, alpha=0.18, linewidth=0)
        ax.plot([0, *budgets], [1, *median], "o-", color=colour, markersize=3)
        ax.annotate(
            name, (budgets[-1], high[-2]), (0, 9), textcoords="offset points", ha="right", color=colour
        )
        row(name, *(f"{gap:.0e}" for gap in median))
    error_axis(ax)
    ax.set(xlim=0, xlabel="evaluations an agent", ylabel="worst agent's error (start = 1)")
    ax.set_title(f"Logistic regression, 13 variables, 6 agents: median and range of {len(SEEDS)} seeds")
    return figure


def work(kind: str, m: int, topology: str) -> list[list]:
    """Call this on all ranks. For each method, the median evaluations and steps, and the largest gap."""
    from mpi4py import MPI

    from rgf_mpi import minimize

    world, runs = MPI.COMM_WORLD, np.empty((len(METHODS), len(SEEDS), 3))
    for j, seed in enumerate(SEEDS):
        problem = Problem(*COSTS[kind](np.random.default_rng(seed), world.size, m), np.zeros(m))
        for i, options in enumerate(METHODS.values()):
            cost = problem.costs[world.rank]
            result = minimize(cost, problem.x0, topology, tol=TOL, seed=seed, vectorized=True, **options)
            gap = world.allreduce(float(problem.gaps(result.x[None])[0]), MPI.MAX)
            runs[i, j] = result.nfev, result.nit, gap
    return np.column_stack([np.median(runs[..., :2], axis=1), runs[..., 2].max(axis=1)]).tolist()


def planning() -> None:
    cases = [(kind, m, "exponential", 4) for kind in COSTS for m in (2, 10, 30)]
    cases += [("smooth", 10, topology, 10) for topology in ("exponential", "grid", "ring")]
    header("cost", "m", "graph", *METHODS, "largest gaps")
    for kind, m, topology, agents in cases:
        medians = on_ranks(agents, "overview", "work", kind, m, topology)
        cells = (" / ".join(f"{float(f'{n:.2g}'):,.0f}" for n in one[:2]) for one in medians)
        row(kind, m, f"{topology}, {agents}", *cells, " ".join(f"{one[2]:.0e}" for one in medians))
    print(f"\nEvaluations an agent / steps, until the run ends with tol={TOL}.")


def main() -> None:
    parts = {part.__name__: part for part in (diagram, gaps, planning)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--figure", type=Path, help="where to save the picture")
    flags = parser.parse_args()
    with house_style():
        figure = parts[flags.part]()
        if figure and flags.figure:
            figure.savefig(flags.figure)


if __name__ == "__main__":
    main()
