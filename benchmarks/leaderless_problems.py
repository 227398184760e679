"""Problems with a known minimum for any number of agents, and the ways in which they can be posed.

A cost takes a point in each row. Importing this module starts no MPI.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgf_mpi.problems.linear import LinearCost, generate_rows
from rgf_mpi.problems.polynomial import PolynomialCost

NOISE = 0.01


class Problem(NamedTuple):
    costs: list[Callable]
    best: np.ndarray
    x0: np.ndarray
    # The standard deviation of each agent's values.
    noise: float = 0.0
    lower: np.ndarray | None = None

    def mean(self, points):
        return sum(cost(points) for cost in self.costs) / len(self.costs)

    def gaps(self, points):
        start, least = self.mean(np.array([self.x0, self.best]))
        return (self.mean(points) - least) / (start - least)


def _centred(numbers):
    return numbers - numbers.mean(axis=0)


def _newton(derivatives, x):
    for _ in range(30):
        gradient, hessian = derivatives(x)
        x = x - np.linalg.solve(hessian, gradient)
    return x


def quadratic(condition):
    """The agents' own Hessians are indefinite, and differ by as much as the sum's largest eigenvalue."""

    def make(rng, n, m):
        turn = np.linalg.qr(rng.normal(size=(m, m)))[0]
        own = _centred(rng.normal(size=(n, m, m)))
        hessians = turn * np.geomspace(1, 1 / condition, m) @ turn.T + (own + own.mT) / np.sqrt(4 * m)
        tilts, best = _centred(rng.normal(size=(n, m))), rng.normal(size=m)
        return [
            lambda x, hessian=hessian, tilt=tilt: np.vecdot((x - best) @ hessian / 2 + tilt, x - best) + 1
            for hessian, tilt in zip(hessians, tilts, strict=True)
        ], best

    return make


def logistic(rng, n, m):
    """The paper's second example: the command's logistic costs, with the paper's mask of scale 2."""
    seed = int(rng.integers(2**31))
    fits = [LinearCost("logistic", *generate_rows("logistic", m, seed, i), 1 / n, 0.0) for i in range(n)]
    best = _newton(
        lambda x: map(sum, zip(*(fit.derivatives(x, True) for fit in fits), strict=True)), np.zeros(m)
    )
    return [
        lambda x, fit=fit, d=d: fit(x) + d - d / (1 + np.vecdot(x, x))
        for fit, d in zip(fits, _centred(2 * rng.normal(size=n)), strict=True)
    ], best


def polynomials(rng, n, m):
    """The paper's first example."""
    costs = [PolynomialCost(i, n) for i in range(n)]
    return costs, _newton(lambda x: PolynomialCost(0, 1).derivatives(x, True), np.zeros(1))


def softmax(rng, n, m):
    """Smoothed maxima of planes, which the agents tilt so that the sum is least at a chosen point."""
    planes, best = rng.normal(size=(n, m, 2 * m)), rng.normal(size=m)
    tilts = planes.mean(axis=2) + _centred(rng.normal(size=(n, m)))
    return [
        lambda x, own=own, tilt=tilt: np.logaddexp.reduce((x - best) @ own, axis=-1) - (x - best) @ tilt
        for own, tilt in zip(planes, tilts, strict=True)
    ], best


def weber(rng, n, m):
    homes = rng.normal(size=(n, m)) + 3 * rng.normal(size=m)
    best = homes.mean(axis=0)
    for _ in range(3000):
        best = np.average(homes, axis=0, weights=1 / np.maximum(np.linalg.norm(best - homes, axis=1), 1e-100))
    best = min([best, *homes], key=lambda x: np.linalg.norm(x - homes, axis=1).sum())
    return [lambda x, home=home: np.linalg.norm(x - home, axis=-1) for home in homes], best


def l1_regression(rng, n, m):
    from scipy.optimize import linprog

    rows = rng.normal(size=(n, max(2, -(-5 * m // n)), m))
    targets = rows @ rng.normal(size=m) + 0.3 * rng.laplace(size=rows.shape[:2])
    # The dual program's multipliers are the answer.
    dual = linprog(-targets.ravel(), A_eq=rows.reshape(-1, m).T, b_eq=np.zeros(m), bounds=(-1, 1))
    return [
        lambda x, own=own, target=target: np.abs(x @ own.T - target).mean(axis=-1)
        for own, target in zip(rows, targets, strict=True)
    ], -dual.eqlin.marginals


def largest_errors(rng, n, m):
    """Each agent's largest error over its rows, with tilts that cancel."""
    rows, best = rng.normal(size=(n, m, 3)), rng.normal(size=m)
    return [
        lambda x, own=own, tilt=tilt: np.abs((x - best) @ own).max(axis=-1) + (x - best) @ tilt
        for own, tilt in zip(rows, _centred(rng.normal(size=(n, m))), strict=True)
    ], best


def max_norm(rng, n, m):
    """All agents have the same kinks, which therefore do not round each other off in the sum."""
    best = rng.normal(size=m)
    return [
        lambda x, tilt=tilt: np.abs(x - best).max(axis=-1) + (x - best) @ tilt
        for tilt in _centred(rng.normal(size=(n, m)))
    ], best


# By name: the kind, what makes the costs, and the number of variables.
PROBLEMS = {
    "polynomials": ("smooth", polynomials, 1),
    "quadratic 2": ("smooth", quadratic(1), 2),
    "quadratic 10": ("smooth", quadratic(30), 10),
    "valley 5": ("smooth", quadratic(1000), 5),
    "valley 20": ("smooth", quadratic(1000), 20),
    "logistic 2": ("smooth", logistic, 2),
    "logistic 13": ("smooth", logistic, 13),
    "softmax 8": ("smooth", softmax, 8),
    "weber 2": ("kinked", weber, 2),
    "weber 10": ("kinked", weber, 10),
    "l1 5": ("kinked", l1_regression, 5),
    "l1 20": ("kinked", l1_regression, 20),
    "largest 8": ("kinked", largest_errors, 8),
    "noisy quadratic 10": ("noisy", quadratic(10), 10),
    "noisy valley 5": ("noisy", quadratic(1000), 5),
    "noisy logistic 5": ("noisy", logistic, 5),
    "max-norm 10": ("kinked", max_norm, 10),
}
POSINGS = ("plain", "rescaled", "bounded", "far")


def posed(name: str, posing: str, agents: int, seed: int) -> Problem:
    """From 0; with units of 1e-4 to 1e4; with bounds that bind at the minimum; or from 1,000 away."""
    (kind, make, m), rng = PROBLEMS[name], np.random.default_rng([seed, agents, list(PROBLEMS).index(name)])
    plain = Problem(*make(rng, agents, m), np.zeros(m))
    decrease = float(np.subtract(*plain.mean(np.array([plain.x0, plain.best]))))
    units, size, push, x0, lower = np.ones(m), 1.0, np.zeros(m), plain.x0, None
    if posing == "rescaled":
        units, size = 10 ** rng.uniform(-4, 4, m), 10 ** rng.uniform(-6, 6)
    elif posing == "bounded":
        binds = (plain.best < 0) & (rng.random(m) < 0.6)
        lower = np.where(binds, plain.best, np.minimum(plain.best, 0) - 1)
        push = binds * rng.random(m) * decrease / m
    elif posing == "far":
        # The polynomials' sum is convex, but its terms grow with the sixth power.
        x0 = (30 if m == 1 else 1000) * rng.normal(size=m)
    costs = [lambda x, cost=cost: size * (cost(x / units) + x @ push) for cost in plain.costs]
    return Problem(costs, plain.best * units, x0, (kind == "noisy") * NOISE * size * decrease, lower)
