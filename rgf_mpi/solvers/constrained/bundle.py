"""An agent's own cuts of its cost, constraints and shares, which model them across their kinks."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import DENSE_LIMIT, REFINEMENTS, SIGNIFICANT
from rgf_mpi.numerics.cuts import STEPS, most_cuts, simplex, simplex_gradient
from rgf_mpi.numerics.requests import Request, answered, values_at
from rgf_mpi.solvers.constrained.model import Model


class Planes(NamedTuple):
    """A row for each cut, and in it one for each function. Times its side, a function is above its cuts."""

    gradients: Array
    # How far a cut is below the function at z, and its multiplier in the last subproblem.
    depths: Array
    multipliers: Array
    # For each function: whether a value has contradicted a cut.
    is_contradicted: "np.ndarray"


class Bundle(Stored):
    """Each array but the last has a row for each cut, as in numerics.cuts.Cuts."""

    _ROWS = ("points", "values", "gradients", "errors", "to_steps", "multipliers")
    SCHEMA: ClassVar = {key: key for key in (*_ROWS, "count", "is_curved")}

    def __init__(self, variables: int, functions: int) -> None:
        self.points, self.to_steps = np.empty((0, variables)), np.empty((0, variables, variables))
        self.values = self.errors = self.multipliers = np.empty((0, functions))
        self.gradients, self.count = np.empty((0, functions, variables)), 0
        # The functions whose slopes have differed from the model's. For the others, its tangent serves.
        self.is_curved = np.zeros(functions, bool)

    def measure(
        self,
        model: Model,
        evaluate: Callable[[Array, bool], Array],
        near: Array,
        axes: Array,
        height: float,
        weights: Array,
    ) -> list[Array]:
        """Take a cut beside a point, if it can be. Over each axis the weighted functions curve by height."""

        def values_of(request: Request) -> Array:
            return evaluate(request.points, True)[:, : len(weights)]

        noise = model.errors / SIGNIFICANT
        length = np.clip(2 * np.sqrt(weights @ noise / height), *STEPS)
        for _ in range(REFINEMENTS):
            self.count += 1
            generator = np.random.default_rng(self.count)
            # The point itself tends to lie on a kink.
            aside = generator.standard_normal(axes.shape[1])
            point = model.nearest(near + axes @ aside * (length**0.5 / np.linalg.norm(aside)))
            steps = axes * length * generator.choice([-1.0, 1.0], axes.shape[1])
            if np.isnan(value := answered(values_at(point[None]), values_of)[0]).any():
                continue
            steps, values = answered(simplex(model.problem, point, value, steps), values_of)
            if (found := simplex_gradient(point, steps, values, noise)) is None:
                continue
            gradients, errors, to_steps = found
            allowed = SIGNIFICANT * errors[:, None] + model.jacobian_error @ np.abs(steps)
            is_bent = (np.abs((gradients - model.jacobian) @ steps) > allowed).any(axis=1)
            to_steps = np.pad(to_steps, ((0, len(point) - len(to_steps)), (0, 0)))
            return [point, value, gradients, errors, to_steps, 0 * errors, is_bent & ~model.is_exact]
        return []

    def add(self, cut: list[Array]) -> None:
        """The oldest cut makes room."""
        kept = slice(int(len(self.points) >= most_cuts(min(len(cut[0]), DENSE_LIMIT))), None)
        for name, row in zip(self._ROWS, cut[:-1], strict=True):
            setattr(self, name, np.concatenate([getattr(self, name)[kept], [row]]))
        self.is_curved = np.logical_or(self.is_curved, cut[-1])

    def _depths(self, z: Array, values: Array, sides: Array) -> tuple[Array, Array]:
        """How far each cut is below the values at z, and the error of that."""
        offsets = z - self.points
        depths = sides * (values - self.values - np.einsum("jkd,jd->jk", self.gradients, offsets))
        distances = np.linalg.norm(np.einsum("jad,jd->ja", self.to_steps, offsets), axis=1)
        return depths, self.errors * (1 + distances[:, None])

    def planes(self, model: Model, sides: Array) -> Planes:
        """Each cut is lowered by its error at z or at the last cut, whichever is less.

        It is also lowered by the concavity that the values have shown (Hare and Sagastizábal, 2010).
        """
        known = [*zip(self.points[-1:], self.values[-1:], strict=True), (model.z, model.values[: len(sides)])]
        concavity, least = np.zeros(len(sides)), self.errors + np.inf
        for z, values in known:
            depths, errors = self._depths(z, values, sides)
            least = np.minimum(least, errors)
            squares = np.sum(((z - self.points) / model.scales) ** 2, axis=1)[:, None]
            above = -depths - SIGNIFICANT * errors - model.errors
            concavity = np.fmax.reduce([concavity, *np.where(above > 0, 2 * above / squares, 0)])
        depths = np.maximum(depths, -depths * (concavity > 0)) + least + concavity * squares
        return Planes(self.gradients, depths, self.multipliers, concavity > 0)
