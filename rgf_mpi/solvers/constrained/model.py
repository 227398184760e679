"""An agent's own model of its cost, constraints and shares: differences, and secants for the curvature."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import CLEAR_OF_NOISE, ORDER, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.differences import differentiate, stencil
from rgf_mpi.numerics.noise import LINE, UNIFORM, last_digit, scatter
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
        # The last point with differences, the Jacobian there, and their level.
        self._last = np.empty(0), self.jacobian, 0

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
        return np.asarray(SIGNIFICANT * self._precision * self.magnitudes)

    def measure(self, level: int) -> None:
        """Take differences at z. The first are central, and so are all under noise."""
        z, jacobian, taken = self._last
        if not len(z):
            self._measure_noise(self._differentiate(taken := 1))
            z, taken = self.z, 0 if self._is_noisy else 1
        level = max(level, self._is_noisy)
        if (step := self.z - z).any() or level > taken:
            self._differentiate(taken := level)
        if level > 1:
            # Secants across a kink mean nothing.
            self._secants = []
        elif step.any():
            secant = [step, self.jacobian - jacobian, 2 * self._jacobian_error]
            self._secants = [*self._secants[-2 * len(step) :], secant]
        self._last = self.z, self.jacobian, taken

    @property
    def _is_noisy(self) -> bool:
        return bool(self._precision.max() > ROUNDING)

    def misses(self, offsets: Array) -> Array:
        """How far each function is from its tangent, at so many scales along any_direction."""
        points = self.problem.clip(self.z + np.outer(offsets, any_direction(len(self.z)) * self.scales))
        points[:, : self._term.shared] = [self._shared.nearest(z[: self._term.shared]) for z in points]
        rises = (self._evaluate(points) - self.values)[:, : self._term.functions]
        return np.asarray(rises - (points - self.z) @ self.jacobian.T)

    def _measure_noise(self, nearby: Array) -> None:
        """So near z, only noise takes a function off its tangent. An exact one pays one evaluation."""
        least, offsets = CLEAR_OF_NOISE * ROUNDING * (self.magnitudes + self.sizes), self._step(0) * LINE
        # Noise passes for curvature in the sizes, and one value may understate it.
        if not (ORDER * np.abs(first := self.misses(offsets[1:2])) <= least).all():
            lines = np.vstack([np.zeros_like(first), first, self.misses(offsets[2:])]).T
            noise = np.maximum([*map(scatter, lines)], UNIFORM * np.array([*map(last_digit, nearby)]))
            precision = np.minimum(noise / self.magnitudes, c.MOST_NOISE)
            self._precision = np.where(SIGNIFICANT * noise > least, precision, ROUNDING)

    def _step(self, level: int) -> float:
        """The best step is the square root of the error, or its cube root if it is central.

        Where those have not helped, the fifth and the ninth root average over more of the roughness.
        """
        return float((SIGNIFICANT * self._precision.max()) ** (1 / (1 + 2**level)))

    def _differentiate(self, level: int) -> Array:
        """Return each function's values around z."""
        # A large constant in a function calls for a longer step, and strong curvature for a shorter one.
        reach = np.sqrt(np.fmin.reduce(self.magnitudes[:, None] / np.abs(self.diagonal)))
        reach = np.clip(np.where(reach < np.inf, reach, self.scales), *np.outer(c.STEP_RANGE, self.scales))
        functions, steps = self._term.functions, self._step(level) * np.maximum(reach, np.abs(self.z))
        found = answered(differentiate(self.problem, self.z, self.values, steps, level > 0), self._around)
        self.jacobian, residuals = np.split(found.gradient, [functions])
        if level:
            # Curvature within the error is none. A step that a failure has shortened must not make it so.
            diagonal, whole = (
                found.curvatures[:functions] / found.steps**2,
                stencil(self.problem, self.z, steps),
            )
            is_none = (np.abs(diagonal) * whole**2 <= self.errors[:, None]) | (found.steps == 0)
            self.diagonal = np.where(is_none, 0, diagonal)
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
        for step, change, error in self._secants:
            miss = weights @ change - matrix @ step
            miss[np.abs(miss) <= np.abs(weights) @ error] = 0
            lengths = np.linalg.norm([miss * self.scales, step / self.scales], axis=1)
            if abs(miss @ step) > c.SR1_SKIP * lengths.prod():
                matrix = matrix + np.outer(miss, miss) / (miss @ step)
            else:
                # Powell's symmetric update. From an exact diagonal, SR1 learns nothing along an axis.
                along = step / (self.scales * lengths[1]) ** 2
                half = np.outer(miss - miss @ step * along / 2, along)
                matrix = matrix + half + half.T
        return np.asarray(matrix + known)
