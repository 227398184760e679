"""Our methods beside other solvers, on Moré and Wild's 53 problems and NIST's 27 regressions.

python benchmarks/published.py more-wild --figure docs/figures/more-wild.png
RGF_MPI_TEST_DATA=FOLDER python benchmarks/published.py nist

Ours run on real ranks, each with a block of the residuals. The peers see all of them in one process. Every
solver is credited with the true cost at the best point that it has evaluated, and every evaluation counts.
Needs: pip install optimagic DFO-LS Py-BOBYQA matplotlib
"""

import argparse
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
from launching import header, on_ranks, row
from numpy import arctan, cos, exp, pi, sin

NIST = Path(os.environ.get("RGF_MPI_TEST_DATA", "data")) / "nist"
# Budgets are in units of m + 1 evaluations, for m variables.
MARKS, NIST_BUDGET = (5, 10, 25, 50, 100), 1000
NOISE = 1e-3
# The title of each data profile, its noise, and the share of the start's error that may be left.
PROFILES = (("to 1e-3", 0.0, 1e-3), ("to 1e-6", 0.0, 1e-6), ("with noise, to 1e-3", NOISE, 1e-3))


@dataclass
class Problem:
    name: str
    x0: np.ndarray
    model: Callable
    # The published minimum.
    best: float
    agents: int
    certified: np.ndarray | None = None
    stderr: np.ndarray | None = None

    def residuals(self, x):
        """An overflow gives inf, which each solver meets in its own way."""
        with np.errstate(all="ignore"):
            return self.model(np.asarray(x, float))

    def total(self, x) -> float:
        return sum_of_squares(self.residuals(x))

    def gap(self, x) -> float:
        return (self.total(x) - self.best) / (self.total(self.x0) - self.best)

    def has_four_digits(self, x) -> bool:
        return bool(np.all(np.abs(x - self.certified) <= 1e-4 * np.abs(self.certified)))

    def block(self, residuals, agent: int):
        return np.array_split(residuals, self.agents)[agent]

    def noisy(self, level: float, seed) -> Callable:
        """The residuals, each times 1 + level * N(0, 1)."""
        rng = np.random.default_rng(seed)

        def residuals(x):
            exact = self.residuals(x)
            return exact * (1 + level * rng.standard_normal(exact.size))

        return residuals if level else self.residuals


def sum_of_squares(residuals) -> float:
    with np.errstate(all="ignore"):
        value = float(residuals @ residuals)
    return value if np.isfinite(value) else np.inf


def more_wild() -> Iterator[Problem]:
    import optimagic

    for name, one in optimagic.get_benchmark_problems("more_wild").items():
        # optimagic's addition to the 53.
        if name != "brown_almost_linear_medium":
            x0 = np.array(one["inputs"]["params"], float)
            yield Problem(name, x0, one["noise_free_fun"], one["solution"]["value"], 2)


def _gauss(b, x):
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:8]))
    return sum(peaks, b[0] * exp(-b[1] * x))


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _enso(b, x):
    waves = ((12, *b[1:3]), b[3:6], b[6:9])
    return sum((c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves), b[0])


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Hahn1", "Thurber"], _cubics),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, t: b[0] - b[1] * x * exp(-b[2] * t),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def nist() -> Iterator[Problem]:
    """NIST's Statistical Reference Datasets, from both starts. Each is checked against its certified sum."""
    for name, model in sorted(MODELS.items()):
        text = (NIST / f"{name}.dat").read_text()
        table = np.array([line.split() for line in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
        *starts, certified, stderr = table.T.copy()
        best = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        y = np.log(y) if name == "Nelson" else y
        residuals = partial(lambda model, x, y, b: model(b, *x) - y, model, x, y)
        for number, x0 in enumerate(starts, 1):
            problem = Problem(f"{name}/{number}", x0, residuals, best, 3, certified, stderr)
            assert np.isclose(problem.total(certified), best, rtol=1e-6, atol=1e-19), name
            yield problem


@cache
def problems(suite: str) -> list[Problem]:
    return list({"more-wild": more_wild, "nist": nist}[suite]())


# A solver is solve(problem, residuals, budget, seed, is_noisy). It returns a dict with its x, if it has one.


def ours(method: str, returns: str | None, problem, residuals, budget, seed, is_noisy) -> dict:
    """Call this on problem.agents ranks. It is not told of the noise."""
    from mpi4py import MPI

    import rgf_mpi

    def cost(x):
        own = problem.block(residuals(x), MPI.COMM_WORLD.rank)
        return own if returns else sum_of_squares(own)

    options = {"max_evals": budget, "seed": seed} | ({"returns": returns} if returns else {})
    with suppress(rgf_mpi.AgentError):
        result = rgf_mpi.minimize(cost, problem.x0, "ring", method, **options)
        return {"x": result.x, "success": result.success}
    return {}


def cobyqa(problem, residuals, budget, seed, is_noisy) -> dict:
    from scipy.optimize import minimize

    options = {"maxfev": budget, "final_tr_radius": 1e-10}
    return minimize(lambda x: sum_of_squares(residuals(x)), problem.x0, method="COBYQA", options=options)


def bobyqa(problem, residuals, budget, seed, is_noisy) -> dict:
    import pybobyqa

    options = {"maxfun": budget, "objfun_has_noise": is_noisy, "do_logging": False}
    return {"x": pybobyqa.solve(lambda x: sum_of_squares(residuals(x)), problem.x0, **options).x}


def dfo_ls(problem, residuals, budget, seed, is_noisy) -> dict:
    import dfols

    options = {"maxfun": budget, "objfun_has_noise": is_noisy, "do_logging": False}
    return {"x": dfols.solve(residuals, problem.x0, **options).x}


def least_squares(problem, residuals, budget, seed, is_noisy) -> dict:
    from scipy import optimize

    return optimize.least_squares(residuals, problem.x0, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=budget)


# With colours that the colour-blind can tell apart. The peers are dashed.
SOLVERS = {
    "residuals": (partial(ours, "coordinated", "residuals"), "coordinated, on residuals", "#0072b2", "-"),
    "coordinated": (partial(ours, "coordinated", None), "coordinated, on values", "#0072b2", "-"),
    "rgf": (partial(ours, "rgf", None), "rgf, on values", "#d55e00", "-"),
    "DFO-LS": (dfo_ls, "DFO-LS, on residuals", "#333333", "--"),
    "least_squares": (least_squares, "least_squares, on residuals", "#333333", ":"),
    "COBYQA": (cobyqa, "COBYQA, on values", "#333333", "--"),
    "Py-BOBYQA": (bobyqa, "Py-BOBYQA, on values", "#333333", ":"),
}
ON_RANKS = ("residuals", "coordinated", "rgf")


class BudgetError(BaseException):
    """Stops a solver that does not count all its evaluations."""


def run(solve: Callable, problem: Problem, noise: float = 0.0, seed: int = 0) -> dict:
    """One run: its evaluations in all, and to each goal. On ranks, the points are those of the caller."""
    is_nist = problem.certified is not None
    budget = (NIST_BUDGET if is_nist else MARKS[-1]) * (len(problem.x0) + 1)
    noisy, points, answer = problem.noisy(noise, seed), [], {}

    def residuals(x):
        if len(points) > budget:
            raise BudgetError
        points.append(np.array(x))
        return noisy(x)

    np.random.seed(seed)
    # A peer may end with a ValueError where the cost overflows.
    with suppress(BudgetError, ValueError), warnings.catch_warnings(action="ignore"):
        answer = solve(problem, residuals, budget, seed, noise > 0)

    def first(reached) -> float:
        return next((count for count, is_there in enumerate(reached, 1) if is_there), np.inf)

    figures = {"used": len(points), "answered": "x" in answer, "success": bool(answer.get("success"))}
    if is_nist:
        figures["solved"] = "x" in answer and problem.has_four_digits(answer["x"])
        return figures | {"needed": first(map(problem.has_four_digits, points))}
    start = problem.total(problem.x0)
    gaps = (np.array([problem.total(x) for x in points]) - problem.best) / (start - problem.best)
    return figures | {title: first(gaps <= goal) / (len(problem.x0) + 1) for title, _, goal in PROFILES}


def run_all(solver: str, suite: str, noise: float, seed: int) -> list[dict]:
    return [run(SOLVERS[solver][0], problem, noise, seed) for problem in problems(suite)]


def measure(solver: str, suite: str, noise: float, seed: int, folder: Path | None) -> list[dict]:
    kept = folder and folder / f"{suite}-{solver}-{noise}-{seed}.json"
    if kept and kept.exists():
        return json.loads(kept.read_text())
    if solver in ON_RANKS:
        runs = on_ranks(problems(suite)[0].agents, "published", "run_all", solver, suite, noise, seed)
    else:
        runs = run_all(solver, suite, noise, seed)
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(runs))
    return runs


def solved_within(runs: list[dict], title: str, budgets=MARKS) -> np.ndarray:
    return (np.array([one[title] for one in runs]) <= np.array(budgets)[:, None]).sum(axis=1)


def nist_figures(runs: list[dict]) -> tuple:
    solved = [one for one in runs if one["solved"]]
    to_digits, to_end = np.median([one["needed"] for one in solved]), np.median([one["used"] for one in runs])
    return len(solved), f"{to_digits:.0f} / {to_end:.0f}", sum(not one["answered"] for one in runs)


def draw(results: dict, path: Path) -> None:
    """The first profile, on values and on residuals. results[solver][noise] holds the runs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    budgets, (title, noise, _) = np.geomspace(1, MARKS[-1], 400), PROFILES[0]
    panels = figure.subplot_mosaic([["values", "residuals"]], sharey=True)
    for solver, runs in results.items():
        _, label, colour, dashes = SOLVERS[solver]
        name, sees = label.split(", on ")
        style = {"color": colour, "linestyle": dashes, "linewidth": 2.2 if solver in ON_RANKS else 1.3}
        panels[sees].step(
            budgets, solved_within(runs[noise], title, budgets), where="post", label=name, **style
        )
    for sees, axes in panels.items():
        axes.set(xscale="log", xlim=budgets[[0, -1]], ylim=(0, 54), xlabel="evaluations ÷ (variables + 1)")
        axes.set_title(f"Solvers that see {sees}", fontsize="medium")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper left" if sees == "values" else "lower right", frameon=False)
    panels["values"].set_ylabel(f"problems solved {title}, of 53")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", choices=["more-wild", "nist"])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the results; those in it are reused")
    parser.add_argument("--figure", type=Path, help="where to draw the data profiles of more-wild")
    flags = parser.parse_args()
    if flags.suite == "nist":
        if not NIST.is_dir():
            parser.error(f"{NIST} is no folder. Set RGF_MPI_TEST_DATA to the folder that holds nist/.")
        header("of 54 runs", "end with 4 digits", "median evaluations to that / to the end", "errors")
        for solver in flags.solvers:
            row(SOLVERS[solver][1], *nist_figures(measure(solver, "nist", 0.0, flags.seed, flags.keep)))
        return
    results = {}
    header(f"solved within {' / '.join(map(str, MARKS))} × (m + 1)", *(title for title, *_ in PROFILES))
    for solver in flags.solvers:
        runs = {noise: measure(solver, flags.suite, noise, flags.seed, flags.keep) for noise in (0.0, NOISE)}
        counts = (solved_within(runs[noise], title) for title, noise, _ in PROFILES)
        row(SOLVERS[solver][1], *(" / ".join(map(str, one)) for one in counts))
        results[solver] = runs
    if flags.figure:
        draw(results, flags.figure)


if __name__ == "__main__":
    main()
