"""The outer iteration at agent 0: a quasi-Newton descent whose search directions are the agents' moves.

docs/explanation/automatic-steps.md explains it.
"""

from typing import ClassVar, TypeVar

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array
from rgf_mpi.methods.automatic import constants
from rgf_mpi.methods.automatic.epoch import Epoch
from rgf_mpi.numerics.line_search import line_search
from rgf_mpi.numerics.metric import inverse, radii
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, value_at
from rgf_mpi.numerics.termination import check_divergence
from rgf_mpi.solvers.descent import Descent

_T = TypeVar("_T")


def _coordinates(axes: Array, move: Array) -> Array:
    if axes.ndim == 2:
        return np.asarray(inverse(axes) @ move)
    return np.divide(move, axes, out=np.zeros_like(move), where=axes != 0)


class OuterIteration(Descent):
    """Two stages join Descent's: "sample" comes before the first gradient, and "spare" after the end."""

    HANDS_OVER_TO_CUTS = False
    SCHEMA: ClassVar = {
        **Descent.SCHEMA,
        "time": "_time",
        "sampled": "_sampled",
        "spare steps": "_spare_steps",
        "provisional": "_provisional",
    }

    def __init__(
        self, problem: Problem, agents: int, round_trip: int, directions: int, runs_all_steps: bool
    ) -> None:
        super().__init__(problem)
        self._agents, self._directions, self._runs_all_steps = agents, directions, runs_all_steps
        for_variables = len(problem.x0) // (constants.VARIABLES_A_STEP * directions)
        self._epoch_steps = max(constants.LEAST_STEPS + for_variables, round_trip)
        self._spare_steps = self._epoch_steps
        # α times an epoch's steps.
        self._time = constants.FIRST_TIME
        # The evaluations in epochs before the first gradient.
        self._sampled = 0
        # The encoded termination of a run that has ended before its given steps have.
        self._provisional = ""
        if len(problem.x0) > constants.MOST_DIFFERENCED:
            self.stage, self._time = "sample", 0.0

    @property
    def provisional(self) -> Termination | None:
        holds = self._provisional and self._runs_all_steps
        return Termination.decode(self._provisional.encode()) if holds else None

    def iterate(self) -> Asking[Termination | None]:
        if self.stage == "sample":
            yield from self._sample()
            return None
        if self.stage == "spare":
            yield from self._take_spare_steps()
            return None
        termination = yield from super().iterate()
        if termination is None or not self._runs_all_steps:
            return termination
        self.stage, self._provisional = "spare", termination.encode().decode()
        return None

    def differencing(self, asking: Asking[_T]) -> Asking[_T]:
        """Name the incumbent in these requests, so that each agent keeps its own differences."""
        try:
            request = next(asking)
            while True:
                request = asking.send((yield request._replace(parameters=self.x)))
        except StopIteration as end:
            result: _T = end.value
            return result

    def search_direction(self, step: Array) -> Asking[Array]:
        """Return the multiple of an epoch's move that is nearest to the quasi-Newton step."""
        axes = self.probe_axes()
        wanted = _coordinates(axes, step)
        length = float(np.linalg.norm(wanted))
        while 0 < length < np.inf and self._time > constants.SHORTEST_TIME:
            move = yield from self._follow(step, length, self._epoch_steps)
            moved = _coordinates(axes, move)
            cosine = moved @ wanted / np.linalg.norm(moved) / length
            is_usable = cosine > constants.USABLE and self.gradient @ move < 0
            # Every epoch that is taken again is shorter, so the retries end.
            factor = constants.GROW if is_usable and cosine > constants.ALIGNED else constants.SHRINK
            self._time = min(self._time * factor, constants.LONGEST_TIME)
            if is_usable:
                return np.asarray(move * (moved @ wanted / (moved @ moved)))
        self._time = constants.FIRST_TIME
        return step

    def _follow(self, step: Array, length: float, steps: int) -> Asking[Array]:
        """Run an epoch whose drift is that step, which has that length in the preconditioner's metric."""
        axes, most_change = self.probe_axes(), constants.MOST_CHANGE * length * self._time / 2
        mu = self._allowed(max(2 * self._noise**0.5, constants.SHORTEST_PROBE * length), axes)
        box = self._box(np.abs(step) + (constants.TRUST * length + mu) * radii(axes))
        axes = self._along_face(axes, self.x + step, length)
        return self._move_in(Epoch(steps, self._time / steps, mu, most_change, self.x, -step, *box, axes))

    def _move_in(self, epoch: Epoch) -> Asking[Array]:
        """Return −g, averaged over the steps and agents. Times α and the steps, that is the move of θ̄."""
        return -(yield epoch.request()) / self._agents

    def _box(self, radius: Array) -> tuple[Array, Array]:
        return self._known.clip(self.x - radius), self._known.clip(self.x + radius)

    def _allowed(self, mu: float, axes: Array) -> float:
        longest = float(radii(axes).max())
        return min(mu, self.problem.mu / longest) if self.problem.mu and longest else mu

    def _along_face(self, axes: Array, end: Array, length: float) -> Array:
        """Return the axes along which the constraints that are active at the step's end stay so.

        Across those, a preconditioned step and the plain projection would come to rest at the wrong point.
        """
        known = self.test.feasible
        if axes.ndim == 1:
            return np.asarray(axes * ((known.lower < end) & (end < known.upper)))
        normals, room = known.half_spaces(end)
        normals = normals @ axes
        sizes = np.linalg.norm(normals, axis=1)
        if not (active := room < constants.ACTIVE * length * sizes).any():
            return axes
        _, values, directions = np.linalg.svd(normals[active] / sizes[active, None])
        return np.asarray(axes @ directions[(values > constants.ACTIVE).sum() :].T)

    def _sample(self) -> Asking[None]:
        """An epoch with no gradient and no preconditioner. A line search along its move gives the next α."""
        if not np.isfinite(self.value):
            yield from self.find_a_value()
        problem, steps, zero = self._known, constants.SAMPLING_STEPS, np.zeros_like(self.x)
        sizes = np.minimum(np.where(problem.x0 == 0, 1.0, np.abs(problem.x0)), problem.upper - problem.lower)
        # Of each variable's size, a probe spans the root of the relative noise.
        share = (self._noise / (abs(self.value) or 1.0)) ** 0.5
        share = min(max(share, constants.SHORTEST_PROBE), constants.SLOPE_SHARE)
        mu, alpha = self._allowed(share * len(zero) ** 0.5, sizes), self._time / steps
        box, most_change = self._box(np.maximum(sizes, np.abs(self.x))), 1 / alpha if alpha else np.inf
        move = yield from self._move_in(Epoch(steps, alpha, mu, most_change, self.x, zero, *box, sizes))

        time = self._time or constants.SLOPE_SHARE / (np.abs(_coordinates(sizes, move)).max() or 1.0)
        near = yield from value_at(
            problem.nearest(self.x + constants.SLOPE_SHARE * time * move), tentative=True
        )
        slope, length = (near - self.value) / constants.SLOPE_SHARE, 0.0
        if slope < 0:
            found = yield from line_search(problem, self.x, self.value, time * move, slope, self._noise)
            self.x, self.value, length = found
        check_divergence(problem, self.x, self.value, self.start_value)
        self._time = time * (length or constants.SHRINK)
        self._sampled += steps * (self._directions + 1)
        if self._sampled >= len(zero):
            self.stage, self._time = "start", constants.FIRST_TIME

    def _take_spare_steps(self) -> Asking[None]:
        """The user's steps go on around the answer. The bridge keeps their mean if it is clearly lower."""
        yield from self._differentiate()
        step, length = self.test.feasible.step(self.x, self.gradient, self._metric()), self._noise**0.5
        step *= length / max(float(np.linalg.norm(_coordinates(self.probe_axes(), step))), length)
        self._spare_steps *= constants.SPARE_GROWTH
        move = yield from self._follow(step, length, self._spare_steps)
        yield from value_at(self._known.nearest(self.x + self._time * move), tentative=True)
        self.stage, self._provisional = ("spare", self._provisional) if self._runs_all_steps else ("test", "")
