"""The evaluations of a refit after 1% more records, with warm_start and without.

mpiexec -n 3 python benchmarks/refits.py [FIRST SEED]
"""

import sys

import numpy as np
from mpi4py import MPI

from rgf_mpi import minimize

WORLD = MPI.COMM_WORLD
RECORDS, NEW, SEEDS = 400, 4, 3


def model(returns, dim, seed):
    """Gives this agent's cost on so many records: logistic, Poisson, or a noisy exponential."""
    truth = np.random.default_rng(seed).normal(size=dim) / dim**0.5
    rng = np.random.default_rng([seed, WORLD.rank + 1])
    features = rng.normal(size=(RECORDS + NEW, dim))
    eta = features @ truth
    signs, counts = np.sign(eta + rng.logistic(size=len(eta))), rng.poisson(np.exp(eta))
    levels = rng.normal(np.exp(eta / 2), 0.2)
    return lambda n: {
        "value": lambda x: np.logaddexp(0, -signs * (features @ x))[:n].sum(),
        "losses": lambda x: (np.exp(features @ x) - counts * (features @ x))[:n],
        "residuals": lambda x: (np.exp(features @ x / 2) - levels)[:n],
    }[returns]


def evaluations(method, returns, dim, seed):
    cost, options = model(returns, dim, seed), {"x0": np.zeros(dim), "method": method, "returns": returns}
    earlier = minimize(cost(RECORDS), **options)
    warm, cold = (minimize(cost(RECORDS + NEW), **options, warm_start=start) for start in (earlier, None))
    assert warm.success
    assert np.abs(warm.x - cold.x).max() < 1e-5
    return warm.nfev, cold.nfev


def main(first=0):
    for method in ("coordinated", "rgf"):
        for returns in ("value", "losses", "residuals"):
            cells = []
            for dim in (8, 14, 20):
                counts = [evaluations(method, returns, dim, seed) for seed in range(first, first + SEEDS)]
                cells.append("{:,.0f} of {:,.0f}".format(*np.mean(counts, axis=0)))
            if WORLD.rank == 0:
                print(f"| `{method}` | {returns} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
