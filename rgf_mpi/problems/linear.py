"""Costs of a linear model: a loss summed over an agent's rows, plus its share of the penalties."""

import numpy as np

from rgf_mpi.core.types import Array

CLASSIFIERS = ("logistic", "hinge")
LOSSES = (*CLASSIFIERS, "least-squares", "least-absolute-deviations")
SMOOTH_LOSSES = ("logistic", "least-squares")
_GENERATED_ROWS = 20


def generate_rows(loss: str, dim: int, seed: int, rank: int) -> tuple[Array, Array]:
    """Standard normal features, with noisy labels from one model that all agents share."""
    truth = np.random.default_rng([seed, 0, 2]).standard_normal(dim) * (2 / np.sqrt(dim))
    generator = np.random.default_rng([seed, rank, 3])
    features = generator.standard_normal((_GENERATED_ROWS, dim))
    response = features @ truth + generator.logistic(size=_GENERATED_ROWS)
    return features, np.sign(response) if loss in CLASSIFIERS else response


class LinearCost:
    """With rows (a, b):  logistic Σ log(1 + exp(−b aᵀx)),  hinge Σ max(0, 1 − b aᵀx),
    least-squares Σ (aᵀx − b)²,  least-absolute-deviations Σ |aᵀx − b|;  plus l2 ‖x‖² + l1 ‖x‖₁.
    """

    def __init__(self, loss: str, features: Array, labels: Array, l2: float, l1: float) -> None:
        self._loss, self._labels, self._l2, self._l1 = loss, labels, l2, l1
        self._columns = (-labels[:, None] * features if loss in CLASSIFIERS else features).T

    def __call__(self, points: Array) -> Array:
        return self.penalty(points, np.add.reduce(self.losses(points), 1))

    def losses(self, points: Array) -> Array:
        """A row for each point, with the loss of each record."""
        z = points @ self._columns
        if self._loss == "logistic":
            losses: Array = np.logaddexp(0.0, z)
        elif self._loss == "hinge":
            losses = np.maximum(0.0, 1.0 + z)
        elif self._loss == "least-squares":
            losses = np.square(z - self._labels)
        else:
            losses = np.abs(z - self._labels)
        return losses

    def residuals(self, points: Array) -> Array:
        return np.asarray(points @ self._columns - self._labels)

    def penalty(self, points: Array, added_to: Array | float = 0.0) -> Array:
        values: Array = added_to + self._l2 * np.vecdot(points, points)
        return values + self._l1 * np.abs(points).sum(axis=1) if self._l1 else values

    def derivatives(self, x: Array, full: bool) -> tuple[Array, Array]:
        """Of the smooth losses, without l1."""
        columns, z = self._columns, x @ self._columns
        if self._loss == "logistic":
            derivative = (1 + np.tanh(z / 2)) / 2
            curvature = derivative * (1 - derivative)
        else:
            derivative, curvature = 2 * (z - self._labels), np.full_like(z, 2.0)
        gradient = columns @ derivative + 2 * self._l2 * x
        if full:
            return gradient, (columns * curvature) @ columns.T + 2 * self._l2 * np.eye(len(x))
        return gradient, columns**2 @ curvature + 2 * self._l2
