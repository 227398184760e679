"""Costs with known minimisers. A test knows every agent's, so that it can check the sum."""

import numpy as np


class Quadratics:
    """f_i = (x − c_i)ᵀ H_i (x − c_i), with a different H_i and c_i for each agent."""

    def __init__(self, agents, dim=4, seed=0):
        generator = np.random.default_rng(seed)
        self.centres = 3 + 2 * generator.standard_normal((agents, dim))
        roots = generator.standard_normal((agents, dim, dim))
        self.matrices = roots @ roots.transpose(0, 2, 1) / dim + 0.05 * np.eye(dim)
        pull = np.einsum("ijk,ik->j", self.matrices, self.centres)
        self.minimiser = np.linalg.solve(self.matrices.sum(axis=0), pull)
        self.origin = np.zeros(dim)

    def own(self, rank):
        return lambda x: (x - self.centres[rank]) @ self.matrices[rank] @ (x - self.centres[rank])

    def total(self, x):
        return sum(self.own(rank)(x) for rank in range(len(self.centres)))


class Recorded:
    """A cost that remembers its points and values."""

    def __init__(self, cost):
        self.cost, self.points, self.values = cost, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.cost(x))
        return self.values[-1]
