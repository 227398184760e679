"""How often the 95% intervals hold the values that the data were simulated with.

python benchmarks/coverage_of_intervals.py [--fits 400] [--seed 0] [--models NAME ...]

Each fit runs coordinated from the model's start. Under mpiexec, the ranks share the records.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from launching import header, row
from mpi4py import MPI
from scipy.special import expit
from scipy.stats import t as student

from rgf_mpi import minimize

WORLD = MPI.COMM_WORLD
SITES = 3
LITTLE, ENOUGH = 30, 600


class Study(NamedTuple):
    # All records, for x and for all sites' own variables.
    records: Callable
    truth: list[float]
    start: list[float]
    options: dict
    own_truth: tuple[float, ...] = ()


def design(rng, count):
    return np.column_stack([np.ones(count), rng.normal(size=(count, 2))])


def linear(rng, count, spoil=0.0, **options):
    a, truth = design(rng, count), [1.0, 2.0, -0.5]
    y = a @ truth + (1 + spoil * np.abs(a[:, 1])) * rng.normal(size=count)
    return Study(lambda x: a @ x - y, truth, [0, 0, 0], {"returns": "residuals", **options})


def collinear(rng, count):
    a, truth = design(rng, count) @ [[1, 2000, 0], [0, 5, 5], [0, 0, 0.005]], [-400.0, 0.2, 1.0]
    y = a @ truth + rng.normal(size=count)
    return Study(lambda x: a @ x - y, truth, [0, 0, 0], {"returns": "residuals"})


def logistic(rng, count):
    a, truth = design(rng, count), [-0.3, 0.8, 0.5]
    signs = np.where(rng.random(count) < expit(a @ truth), 1, -1)
    return Study(lambda x: np.logaddexp(0, -signs * (a @ x)), truth, [0, 0, 0], {"returns": "losses"})


def poisson(rng, count, shape=None, **options):
    a, truth = design(rng, count), [1.0, 0.4, -0.2]
    y = rng.poisson(np.exp(a @ truth) * (rng.gamma(shape, 1 / shape, count) if shape else 1))
    return Study(lambda x: np.exp(a @ x) - y * (a @ x), truth, [0, 0, 0], {"returns": "losses", **options})


def decay(rng, count, noise=0.0, returns="residuals", **options):
    t, truth, deviation = np.linspace(0, 3, count), [2.0, 1.2, 1.0], 0.05

    def curve(x):
        return x[0] * np.exp(-x[1] * t) + x[2]

    y = curve(truth) + deviation * rng.normal(size=count)

    def records(x):
        residuals = (curve(x) - y) / deviation + noise * rng.normal(size=count)
        return residuals if returns == "residuals" else residuals**2 / 2

    return Study(records, truth, [1.5, 1.0, 1.2], {"returns": returns, **options})


def near_a_bound(rng, count):
    """The floor is about two standard errors above its bound."""
    return decay(rng, count, bounds=[(0, None), (0, None), (1 - 0.25 / count**0.5, None)])


def own_intercepts(rng, count, returns):
    a, site, truth, own = rng.normal(1, 1, (count, 2)), np.arange(count) % SITES, [0.4, -0.2], (0.5, 1.0, 1.5)
    mean = a @ truth + np.take(own, site)
    y = mean + rng.normal(size=count) if returns == "residuals" else rng.poisson(np.exp(mean))

    def records(x, u):
        mean = a @ x + u[site]
        return mean - y if returns == "residuals" else np.exp(mean) - y * mean

    return Study(records, truth, [0, 0], {"returns": returns}, own)


MODELS = {
    "linear": linear,
    "linear, correlation 0.9999995": collinear,
    "linear, unequal variances, robust": lambda *given: linear(*given, spoil=2, covariance="robust"),
    "logistic": logistic,
    "Poisson": poisson,
    "Poisson, overdispersed, robust": lambda *given: poisson(*given, shape=3, covariance="robust"),
    "decay": decay,
    "decay, near a bound": near_a_bound,
    "decay, noisy simulator": lambda *given: decay(*given, noise=1 / 15),
    "decay, noisy simulator, likelihood": lambda *given: decay(*given, noise=1 / 15, returns="losses"),
    "linear, own intercepts": lambda *given: own_intercepts(*given, "residuals"),
    "Poisson, own intercepts": lambda *given: own_intercepts(*given, "losses"),
}


def fit(study: Study, count: int) -> np.ndarray:
    """For each parameter: 1 if its interval holds the truth, 0 if not, and NaN if it has none."""
    sites = np.arange(WORLD.rank, SITES, WORLD.size)
    mine, options = np.isin(np.arange(count) % SITES, sites), {"covariance": True, **study.options}

    def cost(x, *u):
        return study.records(x, *(np.bincount(sites, one, SITES) for one in u))[mine]

    if study.own_truth:
        options["local"] = np.zeros(len(sites))
    result = minimize(cost, study.start, method="coordinated", **options)
    truth, intervals = study.truth, result.intervals
    if study.own_truth:
        freedom = count - len(truth) - SITES if options["returns"] == "residuals" else np.inf
        own = result.local[:, None] + np.outer(result.local_stderr, student.interval(0.95, freedom))
        truth, intervals = [*truth, *np.take(study.own_truth, sites)], np.vstack([intervals, own])
    low, high = intervals.T
    return np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))


def coverage(name: str, count: int, fits: int, seed: int) -> tuple[float, float]:
    """The share of the parameters that have an interval, and of those whose interval holds the truth."""
    generators = (np.random.default_rng([seed, count, number]) for number in range(fits))
    hits = np.array([fit(MODELS[name](rng, count), count) for rng in generators])
    return float(np.isfinite(hits).mean()), float(np.nanmean(hits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    if WORLD.rank == 0:
        header("model", f"given, {LITTLE} records", "cover", f"given, {ENOUGH} records", "cover")
    for name in flags.models:
        shares = [one for count in (LITTLE, ENOUGH) for one in coverage(name, count, flags.fits, flags.seed)]
        if WORLD.rank == 0:
            row(name, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
