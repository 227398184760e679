"""Random problems with a known minimum, for two agents, and how often each method solves them.

python benchmarks/generated.py [--methods coordinated rgf pycma] [--families valley] [--first 0] [--count 200]

FAMILIES[name](seed) gives a Problem. All but the posed fits are convex. Importing this module starts no MPI.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

BOWLS = {
    "squares": lambda z: z @ z,
    "absolute": lambda z: np.abs(z).sum(),
    "largest": lambda z: np.abs(z).max(),
    "norm": np.linalg.norm,
    "huber": lambda z: np.sum(np.hypot(0.1, z) - 0.1),
    "logcosh": lambda z: np.sum(np.logaddexp(z, -z) - np.log(2)),
}
TIMES = np.linspace(-4, 4, 40)
# Each model, its parameters, and how many of them, from the first, can start at 0.
CURVES = {
    "peak": (lambda z: z[0] + z[2] * np.exp(-(((TIMES - z[1]) / z[3]) ** 2)), [0.5, 0.4, 2, 1], 2),
    "step": (lambda z: z[0] + z[2] * np.tanh((TIMES - z[1]) / z[3]), [0.5, 0.4, 2, 1], 2),
    "decay": (lambda z: z[0] + z[1] * np.exp(-z[2] * (TIMES + 4)), [0.5, 3, 0.7], 2),
    "growth": (lambda z: np.exp(z[0] + z[1] * TIMES / 4), [0.5, 1], 2),
    "cubic": (lambda z: np.polyval(z, TIMES / 4 + 0.5), [1, -2, 0.5, 1], 4),
}
POSINGS = ("origins", "units", "tiny start", "last answer")
COLUMNS = ["runs", "solved", "solved and said so", "false successes", "worse than the start", "errors"]
HANDED_OVER = "under 1e-3 at the handover"


@dataclass
class Problem:
    name: str
    costs: list  # one for each agent
    x0: np.ndarray
    options: dict  # keywords of minimize: tol, max_evals, and perhaps bounds, project or returns
    gap: Callable  # (F(x) - F*) / (F(x0) - F*), free of noise and rounding
    exact: bool


def limits(rng, m, exact=True):
    return {
        "tol": rng.choice([None, 1e-6, 1e-3] if exact else [None, 1e-3]),
        "max_evals": 1000 * (int(m) + 1),
    }


def above(floor, fence):
    """Return the keyword that keeps x above `floor`, as bounds or as a projection."""
    if fence == "bounds":
        return {"bounds": [(low if np.isfinite(low) else None, None) for low in floor]}
    return {"project": lambda x: np.maximum(x, floor)} if fence == "project" else {}


def valley(seed):
    """A bowl that may be a long valley, with steep penalty walls through its minimum, in arbitrary units."""
    rng = np.random.default_rng(seed)
    m, shape = rng.choice([2, 3, 5, 10]), rng.choice(list(BOWLS))
    units = 10 ** (rng.choice([0, 1, 4]) * rng.uniform(-1, 1, m))
    turn = np.linalg.qr(rng.normal(size=(m, m)))[0]
    length = 10.0 ** rng.choice([0, 0, 2, 4, 6])
    widths = np.geomspace(1, length, m)
    walls = rng.normal(size=(rng.integers(min(m, 3)) if length == 1 else 0, m))
    weight, other_side = 10.0 ** rng.integers(1, 9), rng.choice([0.0, 1.0])

    away = turn.T @ (widths * rng.normal(size=m))  # from the minimum to the start
    if len(walls):  # the start is feasible, as users choose it
        away -= np.linalg.pinv(walls) @ (walls @ away)
    start = rng.normal(size=m) * rng.choice([0, 1])
    best = start - away

    fence = rng.choice(["free", "bounds", "project"], p=[0.6, 0.2, 0.2])
    floor = np.where((away > 0) & (rng.random(m) < 0.5) & (fence != "free"), best, -np.inf)
    push = np.isfinite(floor) / length  # makes those bounds active

    def bowl(x):
        d = x / units - best
        return BOWLS[shape](turn @ d / widths) + push @ d

    def penalty(x):
        t = walls @ (x / units - best)
        return weight * np.maximum(t, -other_side * t).sum()

    x0 = start * units
    decrease, size = bowl(x0), 10 ** rng.uniform(-6, 6)
    level, ripple = rng.choice([0, 1, 100]), rng.choice([0, 0.1])
    digits = rng.choice(["exact", "float32", "noise"], p=[0.7, 0.15, 0.15])

    def share(part, sign):
        luck = np.random.default_rng([seed, sign + 1])

        def cost(x):
            value = part(x) / decrease + level + sign * ripple * np.cos(x / units / length).mean()
            value += 1e-6 * luck.normal() if digits == "noise" else 0
            return float(np.float32(size * value)) if digits == "float32" else size * value

        return cost

    options = limits(rng, m, digits == "exact") | above(floor * units, fence)
    return Problem(
        f"valley {seed}: {shape}, m {m}, length {length:g}, {len(walls)} walls of {weight:g}, {fence}, "
        f"{digits}, tol {options['tol']}",
        [share(bowl, 1), share(penalty, -1)],
        x0,
        options,
        lambda x: (bowl(x) + penalty(x)) / decrease,
        digits == "exact",
    )


def with_minimiser(name, costs, x0, best, options):
    """Return the Problem of two exact costs whose sum is least at `best`."""

    def total(x):
        return costs[0](x) + costs[1](x)

    least, start = total(best), total(x0)
    name = f"{name}, m {len(x0)}, tol {options['tol']}"
    return Problem(name, costs, x0, options, lambda x: (total(x) - least) / (start - least), True)


def squares_with_gradient(rng, A, best, gradient):
    """Return two halves of |Ax - b|², with b such that the sum has this gradient at `best`."""
    residual = rng.normal(size=len(A)) * rng.choice([0, 0.1, 1])
    residual += np.linalg.lstsq(A.T, gradient / 2 - A.T @ residual, rcond=None)[0]
    b = A @ best - residual
    return [lambda x, rows=slice(i, None, 2): np.sum((A[rows] @ x - b[rows]) ** 2) for i in range(2)]


def penalty(seed):
    """A quadratic under active linear constraints, which the other agent adds as an exact penalty."""
    rng = np.random.default_rng([1, seed])
    m = rng.choice([2, 3, 5, 10])
    rows = rng.normal(size=(rng.integers(1, min(m, 4)), m))
    rows[0] = 1 if rng.random() < 0.5 else rows[0]
    best, other_side = rng.normal(size=m) * rng.choice([1, 100]), rng.choice([0.0, 1.0])
    centre = best + rows.T @ rng.uniform(0, 1, len(rows))  # the multipliers are under 2
    weight, away = 10.0 ** rng.integers(1, 11), rng.normal(size=m)
    if feasible := rng.random() < 0.7:
        away -= np.linalg.pinv(rows) @ (rows @ away)

    def violation(x):
        t = rows @ (x - best)
        return weight * np.maximum(t, -other_side * t).sum()

    costs = [lambda x: np.sum((x - centre) ** 2), violation]
    name = f"penalty {seed}: {len(rows)} of {weight:g}, {'feasible' if feasible else 'infeasible'} start"
    return with_minimiser(name, costs, best + away, best, limits(rng, m))


def onto_simplex(x):
    descending = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(descending) - 1) / np.arange(1, len(x) + 1)), 0)


def simplex(seed):
    """A least-squares fit of weights that are not negative and add up to 1, given by `project`."""
    rng = np.random.default_rng([2, seed])
    m, spread = rng.choice([2, 3, 5, 10]), rng.choice([0, 1, 2])
    A = rng.normal(size=(4 * m, m)) * 10 ** (spread * rng.uniform(-1, 1, m))
    best = rng.random(m) * (rng.permutation(m) < rng.integers(1, m + 1))
    best /= best.sum()
    costs = squares_with_gradient(rng, A, best, rng.normal() + (best == 0) * rng.random(m))
    x0 = np.full(m, 1 / m) if rng.random() < 0.5 else np.eye(m)[np.argmin(best)]
    options = limits(rng, m) | {"project": onto_simplex}
    return with_minimiser(f"simplex {seed}: columns 1e±{spread}", costs, x0, best, options)


def ball(seed):
    """A least-squares fit whose answer lies on a ball's surface, given by `project`."""
    rng = np.random.default_rng([3, seed])
    m, spread, radius = rng.choice([2, 3, 5, 10]), rng.choice([0, 1, 2]), 10 ** rng.uniform(-2, 2)
    A = rng.normal(size=(4 * m, m)) * 10 ** (spread * rng.uniform(-1, 1, m))
    best = rng.normal(size=m)
    best *= radius / np.linalg.norm(best)
    costs = squares_with_gradient(rng, A, best, -(10 ** rng.uniform(-1, 1)) * best)
    options = limits(rng, m) | {"project": lambda x: x * (radius / max(radius, np.linalg.norm(x)))}
    return with_minimiser(f"ball {seed}: columns 1e±{spread}", costs, np.zeros(m), best, options)


def nonnegative(seed):
    """A least-squares fit with x ≥ 0 and columns of very different sizes, from the corner or from inside."""
    rng = np.random.default_rng([4, seed])
    m, spread, fence = rng.choice([2, 3, 5, 10]), rng.choice([0, 2, 4]), rng.choice(["bounds", "project"])
    units = 10 ** (spread * rng.uniform(-1, 1, m))
    A = (rng.normal(size=(4 * m, m)) + rng.choice([0, 3])) * units
    best = rng.uniform(0.1, 1, m) * (rng.permutation(m) < rng.integers(1, m + 1)) / units
    costs = squares_with_gradient(rng, A, best, (best == 0) * rng.random(m) * units)
    options = limits(rng, m) | above(np.zeros(m), fence)
    x0 = rng.choice([0, 1]) / units
    return with_minimiser(f"nonnegative {seed}: columns 1e±{spread}, {fence}", costs, x0, best, options)


def covariates(seed):
    """A regression with an intercept, on covariates whose means far exceed their spreads, like years."""
    rng = np.random.default_rng([5, seed])
    m, loss = rng.choice([2, 3, 5, 10]), rng.choice(["squares", "absolute", "logistic"])
    offset, units = 10.0 ** rng.integers(1, 5), 10 ** rng.uniform(-2, 2, m - 1)
    means, weights = offset * rng.uniform(0.1, 1, m - 1), rng.normal(size=m - 1)
    A = np.column_stack([np.ones(6 * m), (rng.normal(size=(6 * m, m - 1)) + means) * units])
    best = np.append(rng.normal() - means @ weights, weights / units)
    fitted, error = A @ best, rng.normal(size=6 * m) * (np.arange(6 * m) >= 2 * m)

    def share(sign):  # the agents' errors are opposite, which puts the minimum at `best`
        if loss != "logistic":
            return lambda x: BOWLS[loss](A @ x - fitted - sign * error)
        chance = 1 / (1 + np.exp(-fitted))
        labels = chance + sign * np.tanh(error) * np.minimum(chance, 1 - chance)
        return lambda x: np.sum(np.logaddexp(0, A @ x) - labels * (A @ x))

    name = f"covariates {seed}: {loss}, means up to {offset:g}"
    return with_minimiser(name, [share(1), share(-1)], np.zeros(m), best, limits(rng, m))


def ridge(seed):
    """The largest of several quadratics that meet at the minimum, from a start where two are equal."""
    rng = np.random.default_rng([6, seed])
    m, steepness = rng.choice([2, 3, 5, 10]), 10.0 ** rng.integers(0, 5)
    gradients = steepness * rng.normal(size=(rng.integers(2, m + 1), m))
    gradients -= rng.dirichlet(np.ones(len(gradients))) @ gradients  # 0 is among their convex combinations
    best, tilt, away = rng.normal(size=(3, m))
    normal = gradients[0] - gradients[1]
    away -= normal * (normal @ away) / (normal @ normal)
    costs = [
        lambda x: np.max(gradients @ (x - best)) + tilt @ x,
        lambda x: np.sum((x - best) ** 2) - tilt @ x,
    ]
    name = f"ridge {seed}: {len(gradients)} pieces of {steepness:g}"
    return with_minimiser(name, costs, best + away, best, limits(rng, m))


def plateau(seed):
    """Sums of exponentials or fourth powers: nearly flat in places, and overflowing far off."""
    rng = np.random.default_rng([7, seed])
    m, shape = rng.choice([2, 3, 5, 10]), rng.choice(["exponential", "quartic"])
    units = 10 ** (rng.choice([0, 3, 8]) * rng.uniform(-1, 1, m))
    turn, best = np.linalg.qr(rng.normal(size=(m, m)))[0], rng.normal(size=m) * rng.choice([1, 3])

    def share(rows):
        def cost(x):
            z = rows @ (x / units - best)
            return np.sum(np.expm1(z) - z if shape == "exponential" else z**4)

        return cost

    x0 = rng.choice([0, 1]) * rng.normal(size=m) * units
    costs = [share(turn[::2]), share(turn[1::2])]
    return with_minimiser(f"plateau {seed}: {shape}", costs, x0, best * units, limits(rng, m))


def posed(seed, returns="value", posings=None):
    """A curve fit, posed in some of the POSINGS. The fit itself depends on the seed alone."""
    rng = np.random.default_rng([8, seed])
    curve, best, zeros = CURVES[shape := rng.choice(list(CURVES))]
    m = len(best)
    best = best * rng.uniform(0.7, 1.3, m)
    # Errors that are orthogonal to the Jacobian leave the minimum at `best`.
    jacobian = np.array([curve(best + 1e-30j * axis).imag * 1e30 for axis in np.eye(m)]).T
    errors = rng.normal(size=len(TIMES)) * rng.choice([1e-3, 0.1])
    data = curve(best) + errors - jacobian @ np.linalg.lstsq(jacobian, errors)[0]
    start = best * rng.uniform(0.7, 1.3, m) * ((np.arange(m) >= zeros) | (rng.random(m) < 0.3))
    options, size = limits(rng, m), 10 ** rng.uniform(-3, 3)
    floor = np.where((rng.random(m) < 0.2) & (best > 0), 0.0, -np.inf)

    drawn = [posing for posing in POSINGS if rng.random() < 0.5]
    origins = rng.choice([0, 0, 60, 6e3, 6e5, 2.46e7, 1.7e9], m)
    units, tiny = 10 ** rng.uniform(-8, 10, m), rng.choice([1e-12, 1e-6])
    last = best + rng.choice([0, 1e-8, 1e-5, 1e-2]) * rng.normal(size=m)
    posings = drawn if posings is None else posings
    origins, units = origins * ("origins" in posings), units if "units" in posings else 1.0
    x0 = (origins + (last if "last answer" in posings else start)) * units
    x0 = np.where(x0 == 0, tiny * np.minimum(units, 1) * ("tiny start" in posings), x0)

    def residuals(x, rows=slice(None)):
        return size * (curve((x - origins * units) / units) - data)[rows]

    def total(x, rows=slice(None)):
        return np.sum(residuals(x, rows) ** 2)

    least = np.sum((size * (curve(best) - data)) ** 2)
    # A start at the answer leaves no decrease, and a far origin leaves x few digits.
    rounding = np.sum((size * jacobian * np.spacing(origins)) ** 2)
    decrease = max(total(x0) - least, 1e-4 * least, 1e8 * rounding)
    return Problem(
        f"posed {seed}: {shape} on {returns}, {', '.join(posings) or 'plain'}, tol {options['tol']}",
        [partial(total if returns == "value" else residuals, rows=slice(i, None, 2)) for i in range(2)],
        x0,
        options | above((origins + floor) * units, "bounds") | {"returns": returns},
        lambda x: (total(x) - least) / decrease,
        True,
    )


def posed_residuals(seed):
    return posed(seed, "residuals")


CONVEX = (valley, penalty, simplex, ball, nonnegative, covariates, ridge, plateau)
FAMILIES = {family.__name__: family for family in (*CONVEX, posed, posed_residuals)}


def judge(problem, x, success):
    """Return the COLUMNS that an answer counts in. Solved is within ten times tol, which is 1e-6 if None."""
    gap, tol = problem.gap(x), problem.options["tol"] or 1e-6
    solved = gap <= (10 * tol if problem.exact else 1e-2)
    counts = {
        "runs": True,
        "solved": solved,
        "solved and said so": solved and success,
        "false successes": success and not solved,
        "worse than the start": not gap <= 1.01,
    }
    return [column for column, counted in counts.items() if counted]


def by_agents(problem, method):
    from mpi4py import MPI

    from rgf_mpi import AgentError, minimize

    try:
        cost = problem.costs[MPI.COMM_WORLD.rank]
        result = minimize(cost, problem.x0, method=method, seed=1, **problem.options)
    except AgentError:
        return ["runs", "errors"], None
    is_near = result.handover and problem.gap(result.handover.x) < 1e-3
    return judge(problem, result.x, result.success) + [HANDED_OVER] * bool(is_near), result.nfev


def by_pycma(problem):
    """pycma sees the whole cost, starts with a deviation of 1, and uses none of its stopping rules."""
    import cma

    lows = [-np.inf if low is None else low for low, _ in problem.options.get("bounds", [(None, None)])]
    project = problem.options.get("project", lambda x: np.maximum(x, lows))
    search = cma.CMAEvolutionStrategy(problem.x0, 1, {"seed": 1, "verbose": -9})
    best, least = problem.x0, sum(cost(problem.x0) for cost in problem.costs)
    while search.countevals < problem.options["max_evals"] and problem.gap(best) > 1e-12:
        asked = search.ask()
        points = [project(x) for x in asked]
        values = np.nan_to_num(
            [sum(cost(x) for cost in problem.costs) for x in points], nan=1e300, posinf=1e300
        )
        search.tell(asked, values.tolist())
        if values.min() < least:
            best, least = points[values.argmin()], values.min()
    return judge(problem, best, False), search.countevals


def score(method, family, first, count):
    """Return the counts by column, the names of the problems that went wrong, and each run's evaluations."""
    counts, wrong, spent = Counter(), [], []
    for problem in map(FAMILIES[family], range(first, first + count)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            columns, evaluations = by_pycma(problem) if method == "pycma" else by_agents(problem, method)
        counts.update(columns)
        spent += [evaluations] if evaluations else []
        wrong += [f"{method}, {column}: {problem.name}" for column in columns if column in COLUMNS[3:]]
    return counts, wrong, spent


def scores(method, families, first, count):
    return [score(method, family, first, count) for family in families]


def main():
    from launching import header, on_ranks, row

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["coordinated", "rgf", "pycma"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="problems of each family")
    flags, faults, all_spent = parser.parse_args(), [], defaultdict(list)
    header("family", "method", *COLUMNS, HANDED_OVER)
    for family in flags.families:
        for method in flags.methods:
            task = method, [family], flags.first, flags.count
            ((counts, wrong, spent),) = (
                scores(*task) if method == "pycma" else on_ranks(2, "generated", "scores", *task)
            )
            row(family, method, *(str(counts.get(column, 0)) for column in [*COLUMNS, HANDED_OVER]))
            all_spent[method] += spent
            faults += wrong
    for method, spent in all_spent.items():
        print(f"\n{method} takes {np.median(spent):.0f} evaluations in the median.")
    print(*faults, sep="\n")


if __name__ == "__main__":
    main()
