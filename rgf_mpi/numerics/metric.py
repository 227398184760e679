"""A metric is held as its axes: the columns of a matrix A for which A Aᵀ estimates the inverse Hessian.

A step of length t along a column then adds about t²/2 to the cost, whatever the units of the variables. A
fixed variable has a row of zeros and no column. A vector stands for a diagonal matrix.
"""

from functools import cached_property

import numpy as np

from rgf_mpi.core.types import Array


def radii(axes: Array) -> Array:
    """Return how far each variable ranges over the ellipsoid that has these axes."""
    return np.abs(axes) if axes.ndim == 1 else np.sqrt(np.vecdot(axes, axes))


def inverse(axes: Array) -> Array:
    """Return the matrix that takes a displacement to its coordinates along the axes."""
    sizes = np.abs(axes).max(axis=1, initial=0.0)
    moving = sizes > 0
    scaled, result = axes[moving] / sizes[moving, None], np.zeros(axes.shape[::-1])
    try:
        result[:, moving] = np.linalg.inv(scaled) / sizes[moving]
    except np.linalg.LinAlgError:
        result[:, moving] = np.linalg.pinv(np.nan_to_num(scaled)) / sizes[moving]
    return result


def restricted(axes: Array | None, free: "np.ndarray") -> Array | None:
    """Return the axes along which only the free variables move; or None, if one of those has no axis."""
    if axes is None or not (free.any() and np.isfinite(axes).all() and (sizes := radii(axes))[free].all()):
        return None
    if axes.ndim == 1 or not (held := ~free & (sizes > 0)).any():
        return np.asarray((axes.T * free).T)
    return np.asarray(axes @ np.linalg.svd(axes[held] / sizes[held, None])[2][held.sum() :].T * free[:, None])


class Axes:
    """Takes moves and gradients to their numbers along the axes, and back. A diagonal's zeros have none."""

    def __init__(self, columns: Array) -> None:
        self.columns, self._is_diagonal = columns, columns.ndim == 1
        self.moving = columns != 0 if self._is_diagonal else np.ones(columns.shape[1], bool)
        self.count = int(self.moving.sum())

    @cached_property
    def _inverse(self) -> Array:
        return 1 / self.columns[self.moving] if self._is_diagonal else inverse(self.columns)

    def spread(self, numbers: Array) -> Array:
        """With a 0 for each of a diagonal's zeros."""
        spread = np.zeros(len(self.moving))
        spread[self.moving] = numbers
        return spread

    def scaled(self, factors: Array) -> Array:
        """The columns, each times its factor."""
        return self.columns * self.spread(factors)

    def move(self, coordinates: Array) -> Array:
        return self.scaled(coordinates) if self._is_diagonal else self.columns @ coordinates

    def coordinates(self, move: Array) -> Array:
        return move[self.moving] * self._inverse if self._is_diagonal else self._inverse @ move

    def slopes(self, gradient: Array) -> Array:
        return (gradient * self.columns)[self.moving] if self._is_diagonal else gradient @ self.columns

    def gradient(self, slopes: Array) -> Array:
        return self.spread(slopes * self._inverse) if self._is_diagonal else slopes @ self._inverse

    def squared_lengths(self, other: "Axes") -> Array:
        """Of the other's axes, in this metric."""
        squares = self.coordinates(other.columns) ** 2
        return squares if self._is_diagonal else np.asarray(squares.sum(axis=0))


def bfgs_update(axes: Array, step: Array, change: Array) -> Array:
    """Return the axes after a step over which the gradient made that change.

    This is the BFGS update in product form (Brodlie, Gourlay and Greenstadt, 1973). It is skipped where the
    cost did not curve upward.
    """
    curvature, along = float(step @ change), inverse(axes) @ step
    if not (0 < curvature < np.inf and along.any()):
        return axes
    pull = along / np.linalg.norm(along) / curvature**0.5 - change @ axes / curvature
    return np.asarray(axes + np.outer(step, pull))


class LimitedMemory:
    """The axes that BFGS updates make of a diagonal, without the matrix. It multiplies like one."""

    # So that an array on the left of @ leaves the product to this class.
    __array_ufunc__ = None

    def __init__(self, scale: Array, steps: Array, changes: Array, is_kinked: bool = False) -> None:
        """Variables whose scale is 0 are left out. Nocedal and Wright's (7.20) sizes the diagonal.

        Across a kink, that would shrink all axes to suit the jump. The curvature along the step does not.
        """
        moving = scale > 0
        steps, changes = steps * moving / np.where(moving, scale, 1.0), changes * scale
        curvatures = np.vecdot(steps, changes)
        steps, changes, curvatures = (rows[curvatures > 0] for rows in (steps, changes, curvatures))
        size = 1.0
        if len(steps):
            step, change, curvature = steps[-1], changes[-1], curvatures[-1]
            size = (step @ step / curvature if is_kinked else curvature / (change @ change)) ** 0.5
        self.size = size
        self.scale, steps, changes = scale * size, steps / size, changes * size
        # In units of scale, the axes are I + leftᵀ right.
        self._left, self._right = steps, np.zeros_like(steps)
        along = steps.copy()
        for k, (change, curvature) in enumerate(zip(changes, curvatures, strict=True)):
            pulled = change + (steps[:k] @ change) @ self._right[:k]
            self._right[k] = along[k] / np.linalg.norm(along[k]) / curvature**0.5 - pulled / curvature
            # Sherman and Morrison's formula keeps the later steps' coordinates up to date.
            along[k + 1 :] -= np.outer(
                along[k + 1 :] @ self._right[k], along[k] / (1 + along[k] @ self._right[k])
            )

    def __matmul__(self, coordinates: Array) -> Array:
        return np.asarray(self.scale * (coordinates + (self._right @ coordinates) @ self._left))

    def __rmatmul__(self, rows: Array) -> Array:
        scaled = rows * self.scale
        return np.asarray(scaled + (scaled @ self._left.T) @ self._right)
