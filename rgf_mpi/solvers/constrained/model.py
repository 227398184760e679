"""An agent's own model of its cost, constraints and shares: differences, and secants for the curvature."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import CLEAR_OF_NOISE, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.differences import differentiate
from rgf_mpi.numerics.noise import LINE, last_digit, scatter
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request, answered
from rgf_mpi.numerics.scaling import scales
from rgf_mpi.solvers.constrained import constants as c


def curved_scales(problem: Problem, z: Array, curvatures: Array, cost: float) -> Array:
    """The variables' scales, for a cost of that size."""
    return scales(problem, z, c.CURVED * np.sqrt((cost or np.inf) / curvatures), fixed=1.0)


def any_direction(size: int) -> Array:
    """The same in every run, and along no axis."""
    return np.random.default_rng(0).uniform(-1, 1, size)


def convex(matrix: Array) -> Array:
    """The matrix with its negative eigenvalues reflected, whatever the variables' units."""
    size = np.sqrt(np.abs(matrix).max(axis=1, initial=0.0))
    size = np.outer(*2 * [np.where(size > 0, size, 1.0)])
    values, vectors = np.linalg.eigh(matrix / size)
    return np.asarray(matrix - 2 * size * ((vectors * np.minimum(values, 0)) @ vectors.T))


class Model(Stored):
    """Each function keeps its own derivatives, so the Hessian can be formed for the latest multipliers."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("z", "values", "scales", "jacobian", "diagonal")},
        **{key: f"_{key}" for key in ("gauss_newton", "secants", "last", "precision")},
    }

    def __init__(self, term: Term, evaluate: Callable[[Array], Array], shared: Problem) -> None:
        self._term, self._evaluate, self._shared = term, evaluate, shared
        self.problem = Problem(term.start, *term.bounds, mu=shared.mu, logs=shared.logs)
        self.z, self.values = term.start, term.at_start
        self.scales = scales(self.problem, self.z, fixed=1.0)
        # First and second derivatives along the axes, with a row for each function.
        self.jacobian, self.diagonal = np.zeros((2, term.functions, len(self.z)))
        # The standard deviation of each function, relative to its magnitude.
        self._precision = np.full(term.functions, ROUNDING)
        self._gauss_newton: Array | None = None
        # Steps, the change of the Jacobian over each, and the error of that.
        self._secants: list[list[Array]] = []
        # Where the Jacobian was measured, its error, and how it was measured.
        self._last: list[Array] = []

    @property
    def sizes(self) -> Array:
        """How much each function changes over a large move."""
        return np.abs(self.jacobian) @ self.scales + np.abs(self.diagonal) @ self.scales**2 / 2

    @property
    def magnitudes(self) -> Array:
        """Of the numbers that each function is likely to be made of, and so of its rounding."""
        values = self.values[: self._term.functions]
        return np.asarray(np.abs(values) + np.abs(self.jacobian) @ np.abs(self.z))

    @property
    def errors(self) -> Array:
        """Of each function's value."""
        return np.asarray(c.NOISE_MARGIN * self._precision * self.magnitudes)

    @property
    def _is_noisy(self) -> bool:
        return bool(self._precision.max() > ROUNDING)

    def measure(self, level: int) -> None:
        """Take differences at z. Level 0 takes forward ones, and higher levels longer, central ones."""
        if not self._last:
            self._measure_noise(self._differentiate(1))
            self.diagonal *= not self._is_noisy
            level = max(level, 1)
        elif np.array_equal(self._last[0], self.z) and level <= self._last[2]:
            return
        if self._is_noisy or self._last:
            before = self.jacobian
            self._differentiate(max(level, self._is_noisy))
            if level > 1:
                self._secants = []
            elif self._last and (step := self.z - self._last[0]).any():
                secant = [step, self.jacobian - before, self._jacobian_error + self._last[1]]
                self._secants = [*self._secants[-2 * len(step) :], secant]
        self._last = [self.z, self._jacobian_error, np.array(level)]

    def misses(self, offsets: Array) -> Array:
        """How far each function is from its tangent, at so many scales along any_direction."""
        points = self.problem.clip(self.z + np.outer(offsets, any_direction(len(self.z)) * self.scales))
        points[:, : self._term.shared] = [self._shared.nearest(z[: self._term.shared]) for z in points]
        rises = (self._evaluate(points) - self.values)[:, : self._term.functions]
        return np.asarray(rises - (points - self.z) @ self.jacobian.T)

    def _measure_noise(self, nearby: Array) -> None:
        """So near z, only noise takes a function off its tangent. An exact one pays one evaluation."""
        least, offsets = CLEAR_OF_NOISE * ROUNDING * (self.magnitudes + self.sizes), c.NOISE_STEP * LINE
        if not (np.abs(first := self.misses(offsets[1:2])) <= least).all():
            lines = np.vstack([0 * first, first, self.misses(offsets[2:])]).T
            noise = np.maximum([*map(scatter, lines)], np.array([*map(last_digit, nearby)]) / 12**0.5)
            self._precision = np.where(
                SIGNIFICANT * noise > least, np.minimum(noise / self.magnitudes, c.MOST_NOISE), ROUNDING
            )

    def _steps(self, level: int) -> Array:
        """The best step grows with the square root of the noise, or its cube root if it is central."""
        length = self.scales
        natural = np.where(self.diagonal != 0, self.magnitudes[:, None] / np.abs(self.diagonal), np.inf)
        natural = np.sqrt(natural.min(axis=0))
        natural = np.clip(np.where(natural < np.inf, natural, length), *np.outer(c.STEP_RANGE, length))
        part = max(
            c.DIFFERENCE_STEPS[level], (c.NOISE_MARGIN * self._precision.max()) ** (1 / 3 if level else 1 / 2)
        )
        return np.asarray(part * np.maximum(natural, np.abs(self.z)))

    def _differentiate(self, level: int) -> Array:
        """Return each function's values around z."""
        functions = self._term.functions
        asking = differentiate(self.problem, self.z, self.values, self._steps(level), central=level > 0)
        found = answered(asking, self._around)
        self.jacobian, residuals = np.split(found.gradient, [functions])
        if level:
            curvatures = found.curvatures[:functions]
            is_hidden = (np.abs(curvatures) <= self.errors[:, None]) | (found.steps == 0)
            self.diagonal = np.where(is_hidden, 0, curvatures / found.steps**2)
        else:
            self.jacobian = self.jacobian - self.diagonal * found.steps / 2
        self._jacobian_error = np.outer(self.errors, found.gradient_errors)
        if len(residuals):
            self.jacobian[0] = 2 * self.values[functions:] @ residuals
            self._gauss_newton = 2 * residuals.T @ residuals
        return found.values[:functions]

    def _around(self, request: Request) -> Array:
        """The first point is z, where the values are known."""
        ends = np.vstack([*request.batches()])[1:]
        return np.vstack([self.values, *(self._evaluate(ends) if len(ends) else [])])

    def hessian(self, weights: Array) -> Array:
        """Of the weighted sum of the functions: the diagonal, then an SR1 update for each secant."""
        known = 0.0
        if self._gauss_newton is not None:
            known, weights = weights[0] * self._gauss_newton, np.append(0, weights[1:])
        matrix = np.diag(weights @ self.diagonal)
        length = self.scales
        for step, change, error in self._secants:
            miss = weights @ change - matrix @ step
            miss[np.abs(miss) <= np.abs(weights) @ error] = 0
            if abs(miss @ step) > c.SR1_SKIP * np.linalg.norm(miss * length) * np.linalg.norm(step / length):
                matrix = matrix + np.outer(miss, miss) / (miss @ step)
            else:
                # Powell's symmetric update. From an exact diagonal, SR1 learns nothing along an axis.
                along = step / length**2 / np.sum((step / length) ** 2)
                half = np.outer(miss - miss @ step * along / 2, along)
                matrix = matrix + half + half.T
        return np.asarray(matrix + known)
