"""The trust region: one evaluation an iteration, and new differences only when a step fails or x is at rest.

The outline is that of DFO-LS (Cartis, Fiala, Marteau and Roberts, arXiv 1804.00154). Lengths are in units of
each variable's size.
"""

from typing import ClassVar

import numpy as np

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.sets import is_within
from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import ORDER, PRECISION, ROUNDING, SIGNIFICANT, TINY
from rgf_mpi.numerics.differences import forward_values, stencil
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, Request, relayed, value_at
from rgf_mpi.numerics.scaling import scales
from rgf_mpi.numerics.termination import TerminationTest
from rgf_mpi.numerics.typical import MOST_EFFECT, first_gradient, measured, misjudged
from rgf_mpi.solvers.base import Solver
from rgf_mpi.solvers.gauss_newton.model import Interpolation, Model, axes_of, most_useful
from rgf_mpi.solvers.gauss_newton.scaling import Scaling
from rgf_mpi.solvers.residuals import evaluate_and_keep, inner_products

# The bounds on the ratio of actual to predicted decrease, as in DFO-LS. The radius halves or doubles.
POOR_RATIO, GOOD_RATIO = 0.1, 0.7
# A column of the Jacobian is stale if it is less accurate than a difference over this many radii. A poor step
# then says little about the radius, which shrinks only by the second factor.
STALE, SHRINK_IF_STALE = 3.0, 0.8
# A trial that is this much higher than all points of the model shows growth that no quadratic can follow.
OUTLIER = 1e4
# A predicted decrease under this share of F moves x by about 1e-5 standard errors.
LEAST_DECREASE = 1e-12
# The move that checks the first guess of the scales, as a share of them.
NUDGE = 1e-4


class GaussNewton(Solver):
    """Its Summand is Residuals."""

    SCHEMA: ClassVar = {
        "x": "x",
        "value": "value",
        "resolution": "resolution",
        "start value": "_start_value",
        "points": "_points",
        "values": "_values",
        "incumbent": "_incumbent",
        "scaling": "_scaling",
        "radius": "_radius",
        "nugget": "_nugget",
        "doubted": "_is_doubted",
        "blind": "_is_blind",
        "fresh": "_is_fresh",
        "value to beat": "_value_to_beat",
        "test": "_test",
    }

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._test = TerminationTest(problem)
        self._test.lower_bound, self._test.is_local = 0.0, True
        self._start_value = np.inf
        # After a test that has used cuts: F less the decrease that they made.
        self._value_to_beat = np.inf
        # These mirror the residuals that the agents keep. A point that the model must not use has value inf.
        self._points, self._values, self._incumbent = np.empty((0, len(self.x))), np.empty(0), 0
        self._scaling = Scaling(problem)
        self._scaling.size = problem.learned.get("size", self._scaling.size)
        self._radius, self._nugget = 1.0, float(problem.learned.get("nugget", ROUNDING))
        # Whether the last step was poor, and whether differences have been taken since.
        self._is_doubted = self._is_fresh = False
        # Whether some variable had no effect at the start, so that its scale is measured once x moves.
        self._is_blind = False
        self._is_free = problem.lower < problem.upper

    def iterate(self) -> Asking[Termination | None]:
        if not self.value < np.inf:
            yield from self._start()
            return None
        if self._is_blind and self.value < self._start_value:
            self._is_blind = False
            yield from self._measure(np.isnan(self._test.typical))
        self._scaling.follow(self.problem._replace(typical=self._test.typical), self.x, self.value)
        model, size = (yield from self._fit()), self._scaling.size
        step = model.step(self._feasible_step, size, self._radius)
        length, predicted = float(np.linalg.norm(step / size)), model.decrease(step)
        is_at_rest = self._is_negligible(predicted, model) or length < PRECISION / ORDER

        # A difference of this length has as much noise as truncation error.
        shortest = max(self._nugget**0.5, ORDER * ROUNDING**0.5)
        reach = self._radius if self._is_doubted and not is_at_rest else length
        stale = self._is_free & (model.errors > max(STALE * reach, ORDER * shortest))
        if (is_at_rest or self._is_doubted) and stale.any() and not self._is_fresh:
            yield from self._take_differences(stale * max(min(reach, 1.0) / ORDER, shortest) * model.units)
        elif is_at_rest:
            return (yield from self._confirm(model))
        else:
            yield from self._try(step, length, predicted, stale.any())
        return None

    def learned(self) -> dict[str, Array]:
        return {"size": self._scaling.size, "nugget": np.array(self._nugget)}

    def _feasible_step(self, gradient: Array, axes: Array) -> Array:
        self.problem.pause()
        return self._test.feasible.step(self.x, gradient, axes)

    def _start(self) -> Asking[None]:
        yield from self._evaluate(self.x[None], tentative=False)
        at_x0 = np.inf
        if self.problem.guess is not None:
            # The higher of the two is forgotten. Its scales would mislead, such as those of a plateau.
            (at_x0,) = yield from self._evaluate(self.problem.x0[None])
            self._values[1 - self._incumbent] = np.inf
        if self.problem.learned:
            self._test.typical, share = self._scaling.size, min(ORDER * self._nugget**0.5, 1 / ORDER)
            yield from self._take_differences(self._is_free * share * self._scaling.size)
        else:
            yield from self._measure(self._is_free)
            self._is_blind = bool(np.isnan(self._test.typical).any())
        if not self.value < np.inf:
            raise AgentError(
                "some agent's cost fails at the start and all around it. Start where every cost works."
            )
        self._start_value = self._values[np.isfinite(self._values)][0]
        if at_x0 < np.inf:
            self._start_value = max(self._start_value, at_x0)

    def _measure(self, variables: "np.ndarray") -> Asking[None]:
        """Find the typical magnitudes of those variables, and take their first differences.

        These are long, so that they mean something under noise that is not yet known. One short move of all
        the variables tells whether they would be far too long.
        """
        x, value, test = self.x, self.value, self._test
        here = self.problem._replace(x0=x, typical=test.typical)
        guess = scales(here, x) * variables
        nudge = stencil(here, x, NUDGE * guess * np.cos(1.0 + np.arange(len(x))))
        if abs((yield from value_at(here.clip(x + nudge), True)) - value) > NUDGE * MOST_EFFECT * value:
            yield from test.noise.replicate(x, value)
            _, test.typical = yield from first_gradient(here, value, test.noise)
        else:
            steps, changes = yield from self._take_differences(guess / ORDER)
            is_short, _ = misjudged(here, value, changes / steps)
            test.typical = yield from measured(here, value, test.noise, steps, changes, is_short)
            variables = test.typical > ORDER * scales(here, x)
        self._scaling.size = scales(here._replace(typical=test.typical), x, fixed=1.0)
        if variables.any():
            yield from self._take_differences(variables * self._scaling.size / ORDER)

    def _evaluate(self, points: Array, tentative: bool = True) -> Asking[Array]:
        """The points join the model, and the lowest that is feasible becomes the incumbent."""
        values = yield from evaluate_and_keep(points, tentative)
        for index, (point, value) in enumerate(zip(points, values, strict=True), len(self._values)):
            if np.isfinite(value) and not value >= self.value and is_within(point, self.problem.project):
                self.x, self.value, self._incumbent = point, float(value), index
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        return values

    def _take_differences(self, lengths: Array) -> Asking[tuple[Array, Array]]:
        """Away from 0, along each variable that has a length. Return the steps, and the changes of F."""
        x, value, known = self.x, self.value, self._test.feasible.problem

        def kept(request: Request) -> Asking[Array]:
            values = yield from self._evaluate(np.vstack(list(request.batches()))[1:])
            return np.append(value, np.where(values < np.inf, values, np.nan))

        self._is_fresh = True
        steps, values = yield from relayed(
            forward_values(known, x, stencil(known, x, np.copysign(lengths, x))), kept
        )
        return steps, values - value

    def _fit(self) -> Asking[Model]:
        """Drop the points that are least useful, and estimate the noise for the next fit."""
        units = self._scaling.units
        others = np.flatnonzero(np.isfinite(self._values) & (np.arange(len(self._values)) != self._incumbent))
        useful = most_useful((self._points[others] - self.x) / units, self._nugget, self.problem.pause)
        kept = [self._incumbent, *others[useful]]
        self._points, self._values, self._incumbent = self._points[kept], self._values[kept], 0
        interpolation = Interpolation((self._points[1:] - self.x) / units, self._nugget)
        gram, count = yield from inner_products(kept, interpolation.weights)
        self._nugget = interpolation.likeliest_nugget(gram.diagonal()[len(units) + 1 :])
        model = Model(interpolation, gram, units, max(count, 1))
        self._scaling.column_norms = model.column_norms
        return model

    def _is_negligible(self, predicted: float, model: Model) -> bool:
        tol = self.problem.tol
        goal = max(self._test.goal(self.value, self._start_value, tol) if tol else 0.0, model.noise)
        return not predicted > max(LEAST_DECREASE * self.value, goal / ORDER)

    def _try(self, step: Array, length: float, predicted: float, is_stale: bool) -> Asking[None]:
        before, highest = self.value, self._values.max()
        (value,) = yield from self._evaluate(self.problem.nearest(self.x + step)[None])
        if value > OUTLIER * highest:
            self._values[-1] = np.inf
        ratio = (before - value) / predicted
        self._is_doubted, self._is_fresh = ratio <= POOR_RATIO, False
        if self._is_doubted:
            # A stale Jacobian does not explain residuals that have grown by an order of magnitude.
            self._radius = length * (SHRINK_IF_STALE if is_stale and value < ORDER**2 * before else 0.5)
        else:
            self._radius = max(self._radius / 2, length * (2 if ratio > GOOD_RATIO else 1))

    def _confirm(self, model: Model) -> Asking[Termination | None]:
        test, free, before, size = self._test, self._is_free, self.value, self._scaling.size
        # A variable without an effect is probed over its size.
        least = np.diag(max(LEAST_DECREASE * self.value, TINY) / size / size)
        # The model's errors would tie it to the others, and no axis would then show that it is flat.
        matters = model.hessian.diagonal() * size**2 > test.goal(self.value, self._start_value, None)
        hessian = model.hessian * (np.outer(matters, matters) | np.eye(len(size), dtype=bool))
        axes = np.eye(len(size))[:, free] @ axes_of((hessian + least)[np.ix_(free, free)])
        # At a kink or a hidden constraint the test's cuts do better than our steps, and so go on.
        goes_on, cuts = self.value > self._value_to_beat, test.planes.count
        test.all_have_an_effect = bool(matters[free].all())
        outcome = yield from test.run(
            self.x,
            self.value,
            self._start_value,
            None if goes_on else axes,
            self.problem.tol,
            trusted=test.all_have_an_effect,
        )
        self.resolution = max(SIGNIFICANT * test.noise.at(outcome.value), outcome.resolution)
        has_cut = test.planes.count != cuts and test.planes.contradicted <= len(self.x)
        self._value_to_beat = 2 * outcome.value - before if has_cut else np.inf
        if outcome.termination is None and not np.array_equal(outcome.x, self.x):
            self._is_doubted, self._is_fresh = True, False
            yield from self._evaluate(outcome.x[None])
        return outcome.termination
