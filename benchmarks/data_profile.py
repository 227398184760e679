"""Both methods beside pycma and Nelder-Mead, on 48 hard problems, with no option set.

RGF_MPI_TEST_DATA=FOLDER python benchmarks/data_profile.py --figure data-profile.png

rgf and coordinated run on 4 ranks, and are judged by the worst agent's x. The others see the whole cost,
and are credited with any point that they evaluate. Every evaluation counts. COBYQA runs only if --solvers
names it: it is made for smooth costs, and takes minutes for each of the larger problems.
"""

import argparse
import json
from contextlib import suppress
from pathlib import Path

import held_out
import numpy as np
import suite
from launching import header, on_ranks, row

BUDGET, GOALS = 20_000, (1e-3, 1e-6)
PROBLEMS_A_LAUNCH = 8
SETS = {"suite": suite.PROBLEMS, "second set": held_out.PROBLEMS}
PROBLEMS = suite.PROBLEMS | held_out.PROBLEMS
SCIPY_OPTIONS = {
    "COBYQA": {"final_tr_radius": 1e-10},
    "Nelder-Mead": {"adaptive": True, "xatol": 0, "fatol": 0},
}
# Colours that the colour-blind can tell apart; the dashes are for print.
STYLES = {
    "coordinated": {"color": "#0072b2"},
    "rgf": {"color": "#d55e00"},
    "COBYQA": {"color": "#009e73", "linestyle": "-."},
    "pycma": {"color": "#333333", "linestyle": "--"},
    "Nelder-Mead": {"color": "#888888", "linestyle": ":"},
}


def ours(method: str, name: str, seed: int) -> dict:
    """Call this on 4 ranks."""
    from mpi4py import MPI

    from rgf_mpi import minimize

    world, problem = MPI.COMM_WORLD, PROBLEMS[name]()
    counts, points = [0], [problem.x0]

    def watch(now) -> bool:
        if now.nfev >= 1.01 * counts[-1] and not np.array_equal(now.x, points[-1]):
            counts.append(now.nfev)
            points.append(now.x)
        # rgf would use up the budget however close it is.
        is_due = method == "rgf" and now.nit % 200 == 0
        return is_due and bool(world.allreduce(problem.gap(now.x), MPI.MAX) < GOALS[-1] / 10)

    options = {"max_evals": BUDGET, "bounds": problem.bounds, "seed": seed, "callback": watch}
    result = minimize(problem.split(seed)[world.rank], problem.x0, "paper", method, **options)
    curves = world.allgather(([*counts, result.nfev], [problem.gap(x) for x in (*points, result.x)]))
    counts = np.unique(np.concatenate([when for when, _ in curves]))
    worst = np.max(
        [np.take(gaps, np.searchsorted(when, counts, "right") - 1) for when, gaps in curves], axis=0
    )
    needed = [float(min(counts[worst < goal], default=np.inf)) for goal in GOALS]
    return {"needed": needed, "gap": float(worst[-1]), "success": result.success, "used": result.nfev}


def all_of_ours(method: str, runs: list) -> list[dict]:
    return [ours(method, name, seed) for name, seed in runs]


def central(solver: str, name: str, seed: int) -> dict:
    problem = PROBLEMS[name]()
    parts, gaps = problem.split(seed), []
    fall = problem.whole(problem.x0) - problem.fstar

    class DoneError(Exception):
        pass

    def cost(x):
        exact = problem.whole(x)
        gaps.append((exact - problem.fstar) / fall)
        if len(gaps) >= BUDGET or gaps[-1] < GOALS[-1]:
            raise DoneError
        return sum(part(x) for part in parts) if problem.noisy else exact

    with suppress(DoneError), np.errstate(all="ignore"):
        if solver == "pycma":
            import cma

            options = {"seed": seed + 1, "verbose": -9, "bounds": list(problem.bounds or (None, None))}
            cma.CMAEvolutionStrategy(problem.x0, 1.0, options | {"tolfun": 0, "tolx": 0}).optimize(cost)
        else:
            from scipy.optimize import minimize

            bounds = problem.bounds and [problem.bounds] * len(problem.x0)
            options = {"maxfev": BUDGET, "maxiter": BUDGET} | SCIPY_OPTIONS[solver]
            minimize(cost, problem.x0, method=solver, bounds=bounds, options=options)
    counts = np.arange(1.0, len(gaps) + 1)
    return {"needed": [float(min(counts[np.less(gaps, goal)], default=np.inf)) for goal in GOALS]}


def measure(solver: str, seeds: int, folder: Path | None) -> dict[str, list[dict]]:
    kept = folder and folder / f"{solver}-{seeds}.json"
    results = json.loads(kept.read_text()) if kept and kept.exists() else {}
    while names := [name for name in PROBLEMS if name not in results][:PROBLEMS_A_LAUNCH]:
        # Three of the solvers take nothing from the seed, so only noise makes their runs differ.
        differ = {name: solver in ("rgf", "pycma") or "/" in name for name in names}
        runs = [(name, seed) for name in names for seed in range(seeds if differ[name] else 1)]
        if solver == "pycma" or solver in SCIPY_OPTIONS:
            answers = [central(solver, *run) for run in runs]
        else:
            answers = on_ranks(suite.N, "data_profile", "all_of_ours", solver, runs)
        by_run = dict(zip(runs, answers, strict=True))
        results |= {name: [by_run[name, seed * differ[name]] for seed in range(seeds)] for name in names}
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(results))
    return results


def needed(results: dict, names) -> np.ndarray:
    """The evaluations to each goal, by problem, seed and goal."""
    return np.array([[run["needed"] for run in results[name]] for name in names])


def print_tables(results: dict) -> None:
    for title, names in SETS.items():
        medians = {solver: np.median(needed(results[solver], names), axis=1) for solver in results}
        print(f"\n{title}: evaluations to a gap of 1e-3 / 1e-6, in the median of the seeds")
        header("problem", "m", *results)
        for i, name in enumerate(names):
            pairs = (
                " / ".join(f"{n:,.0f}" if n < np.inf else "–" for n in one[i]) for one in medians.values()
            )
            row(name, len(PROBLEMS[name]().x0), *pairs)
        header(
            title,
            "solved",
            "evaluations over pycma's",
            "largest final gap",
            "runs that say converged",
            "largest gap in those",
        )
        for solver, counts in medians.items():
            runs = [run for name in names for run in results[solver][name]]
            solved = " / ".join(map(str, np.isfinite(counts).sum(axis=0)))
            ratio = ""
            if "pycma" in medians:
                # Only where pycma succeeds, which favours it.
                shares = [
                    a[np.isfinite(b)] / b[np.isfinite(b)]
                    for a, b in zip(counts.T, medians["pycma"].T, strict=True)
                ]
                ratio = " / ".join(f"{np.median(one):.2f}".replace("inf", "–") for one in shares)
            ends = ["", "", ""]
            if "gap" in runs[0]:
                largest = max(run["gap"] for run in runs)
                ends = [f"{largest:.0e}", "", ""]
            # The benchmark stops rgf before its termination test.
            if solver == "coordinated":
                claimed = [run["gap"] for run in runs if run["success"]]
                ends[1:] = f"{len(claimed)} of {len(runs)}", f"{max(claimed, default=0):.0e}"
            row(solver, solved, ratio, *ends)


def draw(results: dict, path: Path) -> None:
    """Moré and Wild's data profile: the share of runs solved within a budget, in units of m + 1."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    sizes = np.array([len(make().x0) + 1 for make in PROBLEMS.values()])
    budgets = np.geomspace(3, BUDGET / sizes.min(), 400)
    panels = figure.subplots(1, len(GOALS), sharey=True)
    for index, (axes, goal) in enumerate(zip(panels, GOALS, strict=True)):
        for solver, one in results.items():
            costs = (needed(one, PROBLEMS)[:, :, index] / sizes[:, None]).ravel()
            shares = 100 * (costs <= budgets[:, None]).mean(axis=1)
            axes.step(budgets, shares, where="post", label=solver, linewidth=2, **STYLES[solver])
        axes.set(xscale="log", xlim=budgets[[0, -1]], ylim=(0, 102), xlabel="evaluations ÷ (variables + 1)")
        axes.set_title(f"to $10^{{{round(np.log10(goal))}}}$ of the start's error")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"% solved, of {len(PROBLEMS)} problems")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--solvers", nargs="+", choices=STYLES, default=[s for s in STYLES if s != "COBYQA"])
    parser.add_argument(
        "--keep", type=Path, help="a folder for each solver's results; those in it are reused"
    )
    parser.add_argument("--figure", type=Path)
    flags = parser.parse_args()
    if not suite.TABLES.is_dir():
        parser.error(f"{suite.TABLES} is no folder. Set RGF_MPI_TEST_DATA to the folder that holds tables/.")
    results = {solver: measure(solver, flags.seeds, flags.keep) for solver in flags.solvers}
    print_tables(results)
    if flags.figure:
        draw(results, flags.figure)


if __name__ == "__main__":
    main()
