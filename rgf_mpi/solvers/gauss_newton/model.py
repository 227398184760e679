"""A quadratic model of all residuals, from their values at scattered points, and the step that it suggests.

With d the displacement from the incumbent, r(d) = r + J d + H[d, d] / 2 + remainder + noise. The terms after
J d count as random, and J and H are their best linear estimates (universal kriging). So near points weigh
more than far ones, H is that of least Frobenius norm, and noise turns interpolation into regression. The
weights depend on the points alone, which lets each agent apply them to its own residuals.
"""

from collections.abc import Callable

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import MOST_ITERATIONS, ORDER, REFINEMENTS, ROUNDING

# Points beyond the m + 1 that determine a Jacobian: two more Jacobians' worth, but a message stays small.
_MOST_EXTRA_POINTS = 40
# The nugget is the noise in the residuals, over their curvature. Its square may change by these factors.
_NUGGET_FACTORS = np.logspace(-8, 8, 33)
# These keep factorisations defined where points coincide, or no point tells about some direction.
_JITTER, _LEAST_PIVOT, _RIDGE = 1e-6, 1e-9, 1e-14

# For a gradient g, and axes A with A Aᵀ the inverse Hessian: the feasible step that minimises the quadratic.
Subproblem = Callable[[Array, Array], Array]


def most_useful(displacements: Array, nugget: float, pause: Callable[[], object]) -> list[int]:
    """The points to keep: first those that best determine a Jacobian, by pivoting, and then the nearest."""
    count, dim = displacements.shape
    squares = np.vecdot(displacements, displacements)
    left, chosen = displacements / (squares + nugget)[:, None], []
    for _ in range(min(count, dim)):
        pause()
        chosen.append(int(np.vecdot(left, left).argmax()))
        pivot = left[chosen[-1]]
        left = left - np.outer(left @ pivot, pivot) / max(pivot @ pivot, np.finfo(float).tiny)
    ranked = list(dict.fromkeys([*chosen, *np.argsort(squares, kind="stable").tolist()]))
    return ranked[: dim + min(2 * (dim + 1), _MOST_EXTRA_POINTS)]


class Interpolation:
    """What follows from the points alone.

    Attributes:
        weights: Turn the differences r(d) − r into J's columns, and then into contrasts: combinations that
            are 0 for linear residuals, and have independent errors of one size.
        errors: For each column of J, the length of a plain difference that would be about as accurate.
    """

    def __init__(self, displacements: Array, nugget: float) -> None:
        self.displacements, self.nugget = displacements, nugget
        count, dim = displacements.shape
        squares = np.vecdot(displacements, displacements)
        # The incumbent's own noise is in every difference.
        noise = nugget**2 * (np.eye(count) + 1)
        remainder = np.diag(squares**3 + _JITTER * squares**2)
        covariance = (displacements @ displacements.T) ** 2 / 4 + remainder + noise
        deviations = np.sqrt(covariance.diagonal())
        whiten = np.linalg.inv(np.linalg.cholesky(covariance / deviations / deviations[:, None])) / deviations
        prior = _LEAST_PIVOT * np.eye(dim)
        left, singular, right = np.linalg.svd(np.vstack([whiten @ displacements, prior]), full_matrices=False)
        self.errors = np.linalg.norm(right.T / singular, axis=1)
        contrasts = np.linalg.svd(left[:count])[0][:, dim:].T @ whiten
        shares, rotation = np.linalg.eigh(contrasts @ noise @ contrasts.T)
        self._share_of_noise, self.contrasts = np.clip(shares, _RIDGE, 1 - _RIDGE), rotation.T @ contrasts
        self.weights = np.vstack([(right.T / singular) @ left[:count].T @ whiten, self.contrasts])

    def likeliest_nugget(self, squares: Array) -> float:
        """From the contrasts' squared norms: curvature fades as points close in, and noise does not."""
        if len(squares) < 2 or not squares.all():
            return self.nugget
        variances = 1 + self._share_of_noise * (_NUGGET_FACTORS[:, None] - 1)
        deviances = len(squares) * np.log((squares / variances).mean(axis=1)) + np.log(variances).sum(axis=1)
        # It changes no more than Akaike's criterion demands.
        plausible = _NUGGET_FACTORS[deviances <= deviances.min() + 2]
        factor = np.clip(1.0, plausible.min(), plausible.max())
        return max(self.nugget * float(np.sqrt(factor)), ROUNDING)


def axes_of(hessian: Array) -> Array:
    """A with A Aᵀ the inverse of a positive semidefinite matrix, whose diagonal may span any range."""
    roots = np.sqrt(hessian.diagonal())
    values, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(values, _RIDGE)) / roots[:, None])


class Model:
    """The sum of the modelled residuals' squares, as a function of the step in the variables' own units.

    Each modelled residual vector is a combination of r, J's columns and the contrasts. So their Gram matrix
    is all that is needed of them.
    """

    def __init__(self, interpolation: Interpolation, gram: Array, units: Array, count: int) -> None:
        dim = len(units)
        rescale = np.concatenate([[1.0], 1 / units, np.ones(len(gram) - 1 - dim)])
        self._gram, self._contrasts = gram * rescale * rescale[:, None], interpolation.contrasts
        self._directions = interpolation.displacements / units
        self.errors, self.units = interpolation.errors, units
        self.hessian = 2 * self._gram[1 : dim + 1, 1 : dim + 1]
        self.column_norms = np.sqrt(self.hessian.diagonal() / 2)
        squares = gram.diagonal()[dim + 1 :]
        # The standard deviation that the residuals' noise gives F.
        self.noise = (
            2 * interpolation.nugget * np.sqrt(gram[0, 0] * squares.sum() / max(len(squares), 1) / count)
        )

    def _change(self, step: Array) -> Array:
        """The coefficients of r(step) − r."""
        return np.concatenate([[0.0], step, self._contrasts @ (self._directions @ step) ** 2 / 4])

    def decrease(self, step: Array) -> float:
        change = self._change(step)
        return -float(change @ (2 * self._gram[0] + self._gram @ change))

    def _derivatives(self, step: Array) -> tuple[Array, Array]:
        """The gradient, and the Gauss-Newton Hessian plus the convex part of Σ r_k ∇²r_k."""
        dim, directions = len(step), self._directions
        curved = (self._contrasts * (directions @ step)) @ directions / 2
        jacobian = np.vstack([np.zeros(dim), np.eye(dim), curved])
        products = self._gram[0] + self._gram @ self._change(step)
        scaled = directions * self.units
        values, vectors = np.linalg.eigh((scaled.T * (products[dim + 1 :] @ self._contrasts)) @ scaled)
        second_order = (vectors * np.maximum(values, 0.0)) @ vectors.T / self.units / self.units[:, None]
        return 2 * products @ jacobian, 2 * jacobian.T @ self._gram @ jacobian + second_order

    def step(self, solve: Subproblem, size: Array, radius: float) -> Array:
        """The best of a Gauss-Newton step and of Newton's steps on the model, which follow a valley."""
        steps = [_damped(solve, 2 * self._gram[0, 1 : len(size) + 1], self.hessian, size, radius)]
        for _ in range(REFINEMENTS if len(self._contrasts) else 0):
            gradient, hessian = self._derivatives(steps[-1])
            steps.append(_damped(solve, gradient - hessian @ steps[-1], hessian, size, radius))
        return max(steps, key=self.decrease)


def _damped(solve: Subproblem, gradient: Array, hessian: Array, size: Array, radius: float) -> Array:
    """Levenberg and Marquardt's step, with the least damping that keeps it within the radius."""
    # No step with this damping can leave the trust region.
    most = float(np.linalg.norm(gradient * size)) / radius
    if not (0 < most < np.inf and np.isfinite(hessian).all()):
        return np.zeros_like(size)

    # As in Moré (1978), the step may exceed the radius by a tenth.
    damping, slack = _RIDGE * most, 1 + 1 / ORDER
    for _ in range(MOST_ITERATIONS):
        axes = axes_of(hessian + np.diag(damping / size / size))
        step = solve(gradient, axes)
        if not (length := float(np.linalg.norm(step / size))) > radius * slack:
            break
        # Newton's method on the secular equation (Nocedal and Wright, algorithm 4.3).
        slope = np.linalg.norm((step / size / size) @ axes)
        damping = min(max(damping + (length / slope) ** 2 * (length / radius - 1), slack * damping), most)
    return step
