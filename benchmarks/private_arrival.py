"""How far a private logistic fit ends from the plain one, and how often it says that it has not arrived.

python benchmarks/private_arrival.py [--problems 40] [--seed 0]

A problem has 3 to 20 features with correlations of 0.5 to 0.99, an intercept, and 1,000 to 8,000 records. The
clip is the longest record, so nothing is clipped. The error is the worst parameter's, in standard errors. One
process holds all records and adds all of the noise.
"""

import argparse

import numpy as np
from launching import header, row
from scipy import optimize, special

from rgf_mpi import DifferentialPrivacy
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.problems.private import PrivateEvaluator
from rgf_mpi.solvers.private import ROUNDS, PrivateDescent, PrivateSummand

EPSILONS = (1, 100, 1e3, 1e6)


def signed_rows(generator):
    dim, count = generator.choice([3, 6, 10, 20]), generator.choice([1000, 3000, 8000])
    # Either all pairs have the correlation, or it decays with their distance.
    distances = np.abs(np.subtract.outer(range(dim), range(dim))).clip(max=generator.choice([1, dim]))
    covariance = generator.choice([0.5, 0.9, 0.95, 0.99]) ** distances
    features = generator.multivariate_normal(np.zeros(dim), covariance, count, method="cholesky")
    # Half of the models rest on contrasts alone, which correlated features determine worst.
    truth = generator.normal(size=dim + 1)
    truth[:dim] -= generator.choice([0, 1]) * truth[:dim].mean()
    features = np.column_stack([features, np.ones(count)])
    return features * np.sign(features @ truth + generator.logistic(size=count))[:, None]


def trial(rows, epsilon):
    """Return the error, and whether the run says that it has not arrived."""

    def losses(points):
        return np.logaddexp(0, -points @ rows.T)

    problem, clip = Problem.unconstrained(0 * rows[0]), np.linalg.norm(rows, axis=1).max()
    privacy = DifferentialPrivacy(epsilon, 1e-5, clip, rounds=ROUNDS)
    summand = PrivateSummand(PrivateEvaluator(losses, True, lambda: 0.0, privacy), problem)
    solver = PrivateDescent(problem, ROUNDS, clip)
    while isinstance(asked := solver.ask(), Request):
        solver.tell(summand.reply(asked))
    plain = optimize.minimize(
        lambda x: losses(x).sum(), problem.x0, jac=lambda x: -special.expit(-rows @ x) @ rows
    ).x
    chances = special.expit(rows @ plain)
    errors = np.sqrt(np.diag(np.linalg.inv(rows.T * (chances * (1 - chances)) @ rows)))
    return np.abs((solver.x - plain) / errors).max(), "not arrived" in asked.message


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    problems = [signed_rows(np.random.default_rng([flags.seed, index])) for index in range(flags.problems)]
    header("ε", "median error", "worst", "within 0.5", "of those, not arrived", "of the others")
    for epsilon in EPSILONS:
        errors, warned = map(np.array, zip(*(trial(rows, epsilon) for rows in problems), strict=True))
        near = errors < 0.5
        counts = near.sum(), warned[near].sum(), warned[~near].sum()
        row(f"{epsilon:g}", f"{np.median(errors):.2f}", f"{errors.max():.2f}", *map(str, counts))


if __name__ == "__main__":
    main()
