"""An agent's own model of its cost, constraints and shares: differences, and secants for the curvature."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import CLEAR_OF_NOISE, ORDER, REFINEMENTS, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.differences import Differences, differentiated, stencil
from rgf_mpi.numerics.noise import LINE, UNIFORM, last_digit, scatter
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.scaling import first_guess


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
        **{key: key for key in ("z", "values", "scales", "jacobian", "jacobian_error", "slopes", "diagonal")},
        **{key: f"_{key}" for key in ("gauss_newton", "secants", "last", "precision", "calibrated")},
        "noise": "_noise",
    }

    def __init__(self, term: Term, evaluate: Callable[[Array, bool], Array], shared: Problem) -> None:
        self._term, self._evaluate, self._shared = term, evaluate, shared
        self.problem = Problem(term.start, *term.bounds, mu=shared.mu, logs=shared.logs)
        self.z, self.values, self.scales = term.start, term.at_start, first_guess(self.problem)
        self.is_exact = np.asarray(np.isfinite(term.matrix).all(axis=1))
        # A row for each function: its first and second derivatives along the axes, and its steeper side.
        self.jacobian, self.jacobian_error, self.diagonal, self.slopes = np.zeros((4, *term.matrix.shape))
        # The standard deviation of each function as last measured, and relative to its magnitude.
        self._noise, self._precision = np.zeros(term.functions), np.full(term.functions, ROUNDING)
        self._gauss_newton: Array | None = None
        # Steps, the change of the Jacobian over each, and the error of that.
        self._secants: list[list[Array]] = []
        # The last point with differences, the Jacobian there, and their level.
        self._last = np.empty(0), self.jacobian, 0
        # The scales with which the noise and the curvature were measured.
        self._calibrated = np.nan * self.scales

    @property
    def sizes(self) -> Array:
        """How much each function changes over a large move."""
        free = self.scales * (self.problem.lower < self.problem.upper)
        return np.asarray(self.slopes @ free + np.abs(self.diagonal) @ free**2 / 2)

    @property
    def magnitudes(self) -> Array:
        """Of the numbers that each function is likely to be made of, and so of its rounding."""
        values = np.abs(self.values[: self._term.functions])
        # At a minimum the slopes of a sum's terms cancel, and their rounding does not.
        slopes = self.slopes + np.sqrt(values[:, None] * np.abs(self.diagonal))
        return np.asarray(np.maximum(values + slopes @ np.abs(self.z), self._noise / c.MOST_NOISE))

    @property
    def errors(self) -> Array:
        """Of each function's value."""
        return np.asarray(SIGNIFICANT * self._precision * self.magnitudes)

    @property
    def is_noisy(self) -> bool:
        return bool(self._noise.any())

    @property
    def is_calibrated(self) -> bool:
        return bool((np.abs(np.log(self.scales / self._calibrated)) < np.log(c.RECALIBRATION)).all())

    def learned(self) -> dict[str, Array]:
        names = "steps", "changes", "errors"
        return dict(zip(names, map(np.array, zip(*self._secants, strict=True)), strict=False))

    def recall(self, learned: Mapping[str, Array]) -> None:
        """Take the secants of an earlier run. The differences are taken anew."""
        self._secants = [*map(list, zip(*learned.values(), strict=True))]

    def nearest(self, z: Array) -> Array:
        return np.append(
            self._shared.nearest(z[: self._term.shared]), self.problem.clip(z)[self._term.shared :]
        )

    def measure(self, level: int) -> None:
        """Take differences at z. The first at new scales are central, and so are all under noise."""
        z, jacobian, taken = self._last
        if is_new := not self.is_calibrated:
            self._take_noise(np.zeros_like(self._noise))
            self._measure_noise(self._differentiate(1).values[: self._term.functions])
            self._look_farther()
            z, taken, self._calibrated = self.z, 0 if self.is_noisy else 1, self.scales
        level = max(level, self.is_noisy)
        if (step := self.z - z).any() or level > taken:
            found = self._differentiate(taken := level)
        if is_new:
            # The first differences were too short for the noise, and may have overstated the magnitudes.
            self._take_noise(self._noise)
        if level > 1:
            # Secants across a kink mean nothing.
            self._secants = []
        elif step.any():
            # As for whole steps: what a failure turned into 0 would leave the others' terms in a total.
            secant = [step, self.jacobian - jacobian, 2 * self.jacobian_error * found.shares]
            self._secants = [*self._secants[-2 * len(step) :], secant]
        self._last = self.z, self.jacobian, taken

    def misses(self, offsets: Array) -> Array:
        """How far each function is from its tangent, at each of those moves."""
        points = np.array([self.nearest(self.z + offset) for offset in offsets])
        rises = (self._evaluate(points, True) - self.values)[:, : self._term.functions]
        return np.asarray(rises - (points - self.z) @ self.jacobian.T)

    def _measure_noise(self, nearby: Array) -> None:
        """So near z, only noise takes a function off its tangent. An exact one pays one evaluation."""
        least = CLEAR_OF_NOISE * ROUNDING * (self.magnitudes + self.sizes)
        # A line that bends at a bound would make a kink look like noise.
        whole = stencil(self.problem, self.z, LINE[-1] * any_direction(len(self.z)) * self._steps(0))
        offsets = np.outer(LINE / LINE[-1], whole)
        # Noise passes for curvature in the sizes, and one value may understate it.
        if not (ORDER * np.abs(first := self.misses(offsets[1:2])) <= least).all():
            lines = np.vstack([np.zeros_like(first), first, self.misses(offsets[2:])]).T
            # The scatter is that of a convex function, and a constraint may be concave.
            noise = np.minimum([*map(scatter, lines)], [*map(scatter, -lines)])
            noise = np.maximum(noise, UNIFORM * np.array([*map(last_digit, nearby)]))
            self._take_noise(np.where((SIGNIFICANT * noise > least) & ~self.is_exact, noise, 0.0))

    def _take_noise(self, noise: Array) -> None:
        self._noise = noise
        self._precision = np.fmax(noise / self.magnitudes, ROUNDING)

    def _look_farther(self) -> None:
        """Take longer steps where a variable changes nothing, or nothing changes a violated constraint.

        One that changes only constraints gets the steps of a start at 0, if those are longer.
        """
        term, steps = self._term, self._steps(1) * np.where(self.z < 0, -1, 1)
        is_violated = np.zeros(term.functions, bool)
        is_violated[term.constraint_rows] = term.constraints.excess(self.values[term.constraint_rows]) != 0
        for turn in range(REFINEMENTS):
            is_hidden = self.slopes * np.abs(steps) <= self.errors[:, None]
            is_flat = is_hidden.all(axis=1) & is_violated & ~self.is_exact
            is_small = self.scales * c.RESCALING**turn < 1 / ORDER
            is_silent = is_hidden[~self.is_exact].all(axis=0) | is_hidden[0] & is_small
            is_wanted = is_silent & ~self.is_exact[0] | is_flat.any()
            # Long steps would leave a projection's set.
            is_wanted[: term.shared] &= self._shared.project is None
            longer = stencil(self.problem, self.z, c.RESCALING * steps)
            if not (is_wanted := is_wanted & (np.abs(longer) > ORDER * np.abs(steps))).any():
                return
            found, steps = self._differences(longer * is_wanted, False).gradient[: term.functions], longer
            is_seen = is_hidden & ~self.is_exact[:, None] & (np.abs(found * longer) > self.errors[:, None])
            self.slopes = np.where(is_seen, np.abs(found), self.slopes)
            self.jacobian = np.where(is_seen & is_flat[:, None], found, self.jacobian)

    def _steps(self, level: int) -> Array:
        """The best step is the square root of the error, or its cube root if it is central.

        Where those have not helped, the fifth and the ninth root average over more of the roughness.
        """
        # A large constant or a far origin calls for a longer step, and strong curvature for a shorter one.
        usual = np.maximum(np.abs(self.z) / self.scales, 1.0)
        squares = np.fmin.reduce(self.magnitudes[:, None] / np.abs(self.diagonal)) / self.scales**2
        squares = np.clip(np.where(squares < np.inf, squares, usual), *np.outer(c.STEP_RANGE, usual))
        error = SIGNIFICANT * self._precision.max() * squares
        return np.asarray(self.scales * error ** (1 / (1 + 2**level)))

    def _differences(self, steps: Array, central: bool) -> Differences:
        return differentiated(
            lambda points: self._evaluate(points, True), self.problem, self.z, self.values, steps, central
        )

    def _differentiate(self, level: int) -> Differences:
        functions, steps = self._term.functions, self._steps(level)
        found, exact = self._differences(steps, level > 0), self.is_exact[:, None]
        jacobian, residuals = np.split(found.gradient, [functions])
        jacobian = jacobian if level else jacobian - self.diagonal * found.steps / 2
        if len(residuals):
            jacobian[0] = 2 * self.values[functions:] @ residuals
            self._gauss_newton = 2 * residuals.T @ residuals
        # Where the cost has failed, so have all functions.
        self.jacobian = np.where(exact, self._term.matrix + 0 * jacobian, jacobian)
        self.slopes = np.abs(self.jacobian)
        if level:
            self._take_curvature(found)
        self.jacobian_error = np.outer(self.errors * ~self.is_exact, found.gradient_errors)
        return found

    def _take_curvature(self, found: Differences) -> None:
        functions, term, whole = self._term.functions, self._term, found.steps / found.shares
        diagonal = found.curvatures[:functions] / found.steps**2
        is_none = (np.abs(diagonal) * whole**2 <= self.errors[:, None]) | (found.steps == 0)
        self.diagonal = np.where(is_none | self.is_exact[:, None], 0, diagonal)
        limits = np.nan_to_num(np.abs(term.constraints.joined(term.coupling)), posinf=0).max(
            axis=0, initial=0
        )
        usual = self.slopes * self.scales + np.append(0, limits)[:, None]
        if (is_steep := np.abs(self.diagonal) * self.scales**2 > ORDER**2 * usual).any():
            # At a kink, a second difference shrinks only like the step.
            shorter = self._differences(found.steps * is_steep.any(axis=0) / ORDER, True)
            is_kink = np.abs(shorter.curvatures / found.curvatures)[:functions] > ORDER**-1.5
            is_kink &= self.diagonal != 0
            self.slopes = self.slopes + is_kink * np.abs(self.diagonal * found.steps / 2)
            self.diagonal = np.where(is_kink, 0, self.diagonal)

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
