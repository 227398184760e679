"""The one termination test: it confirms a point, finds a lower one, or says why it can do neither.

docs/explanation/termination.md explains it.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics import diagnosis, quadratic
from rgf_mpi.numerics.candidate import Candidate
from rgf_mpi.numerics.constants import (
    DEFAULT_GOAL,
    FAR,
    ORDER,
    REFINEMENTS,
    SIGNIFICANT,
    TINY,
)
from rgf_mpi.numerics.cutting_planes import TRUST, CuttingPlanes
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.messages import Findings, conclude
from rgf_mpi.numerics.metric import inverse
from rgf_mpi.numerics.noise import Noise, bulges
from rgf_mpi.numerics.poll import Poll
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, values_at
from rgf_mpi.numerics.scaling import sizes

# The shares of the way back to the start at which F is compared.
_WAY_BACK = np.array([0.0, 0.03, 0.4, 0.7, 1.0])


class Outcome(NamedTuple):
    # The lowest point found, F there, and the metric that the test has learnt.
    x: Array
    value: float
    axes: Array
    # None if x is lower than the point tested, and the descent should go on from it.
    termination: Termination | None = None
    # The bound on F(x) − F*.
    error: float = np.inf
    # By how much a point far along a flat direction may be lower, and yet be no better answer.
    resolution: float = 0.0
    findings: Findings | None = None


def _smooth_error(
    point: Candidate, found: Poll, trusted: bool, is_diagonal: bool
) -> Asking[tuple[float, bool]]:
    """By the cheapest model that passes. And whether another fit may do better."""
    error = np.inf
    if trusted or is_diagonal:
        error = yield from quadratic.first_order_error(point, found)
    elif point.problem.learned:
        error, _ = yield from quadratic.model_error(point, found, mixed=False)
    if is_diagonal or error <= point.allowed:
        return error, False
    return (yield from quadratic.model_error(point, found))


def _outcome(point: Candidate, found: Findings | None = None) -> Outcome:
    if found is None:
        diagnosis.check_divergence(point.problem, point.x, point.value, point.start_value)
        return Outcome(point.x, point.value, point.axes)
    resolution = point.margin * bool(found.flat)
    return Outcome(point.x, point.value, point.axes, conclude(found), found.error, resolution, found)


class TerminationTest(Stored):
    """Tries a quadratic model and then a lower bound. The first whose evidence suffices ends the test."""

    SCHEMA: ClassVar = {
        key: key for key in ("noise", "feasible", "typical", "planes", "share", "not_convex", "calls")
    }

    def __init__(self, problem: Problem) -> None:
        self.noise, self.feasible = Noise(), FeasibleSet(problem)
        self.planes = CuttingPlanes(self.feasible, self.noise)
        # What the caller knows that F cannot be under, and whether F is rarely convex, as in a fit.
        self.lower_bound, self.is_local = -np.inf, False
        # Whether the caller knows that F changes with each variable, so that only a combination can be flat.
        self.all_have_an_effect = False
        # The share of the decrease that tol refers to.
        self.share = 1.0
        self.not_convex, self.calls = False, 0

    @property
    def typical(self) -> Array | float:
        """The scales that the caller has measured."""
        return self.feasible.typical

    @typical.setter
    def typical(self, typical: Array | float) -> None:
        self.feasible.typical = typical

    def goal(self, value: float, start_value: float, tol: float | None) -> float:
        """The error that the test tries to prove."""
        return (tol or DEFAULT_GOAL) * self.share * max(start_value - value, 0.0)

    def run(
        self,
        x: Array,
        value: float,
        start_value: float,
        axes: Array | None,
        tol: float | None,
        trusted: bool = False,
    ) -> Asking[Outcome]:
        """Test a feasible point.

        axes is the caller's metric (see metric.py), or None to go on with the cuts of the last call. trusted
        says that it comes from a model of the Hessian, which then only has to agree with a poll.
        """
        self.calls += 1
        point = Candidate(self.feasible, self.noise, x, value, start_value, tol, self.share)
        point.all_have_an_effect = self.all_have_an_effect
        if not point.free.any():
            return _outcome(point, Findings(0.0, 0.0))
        if axes is None and not self.planes.axes.size:
            axes = np.ones_like(x)
        if axes is not None:
            yield from self._check_way_back(point)
            if (error := value - self.lower_bound) <= point.goal:
                return _outcome(point, Findings(error, error, meets_tol=tol is not None))
            point.set_metric(axes)
            if (outcome := (yield from self._test_as_smooth(point, trusted))) is not None:
                return outcome
            self.planes.start(point.x, point.axes * (2 * point.level) ** 0.5, point.level)
            self.planes.widen(point.x, point.deviation)
        return (yield from self._test_by_cuts(point))

    def start_cuts(self, x: Array, value: float, axes: Array, level: float) -> Asking[bool]:
        """Prepare run(axes=None) about `level` above the minimum, unless a poll finds F smooth."""
        point = Candidate(self.feasible, self.noise, x, value, value + level, 1.0, self.share)
        point.set_metric(axes)
        found = yield from point.poll()
        if not found.walled and (yield from quadratic.is_smooth(point, found, len(x))):
            return False
        self.planes.start(x, found.scaled(), found.level)
        return True

    def _check_way_back(self, point: Candidate) -> Asking[None]:
        """Along the line to the start, check that F is convex, and find the decrease that tol refers to.

        A start high on an exponential makes any tol loose. So the decrease counts only as far as a parabola
        through x and a point near it would rise. That would never end for an x that runs away.
        """
        problem, x, decrease = point.problem, point.x, point.decrease
        if not decrease > SIGNIFICANT * point.deviation or np.array_equal(x, problem.x0):
            return
        points = problem.clip(x + np.outer(_WAY_BACK[1:-1], problem.x0 - x))
        rises = np.array([0.0, *(yield from values_at(points, tentative=True)) - point.value, decrease])
        negligible = np.abs(rises[2:]) / ORDER**2 + ORDER * SIGNIFICANT * point.deviation
        self.not_convex |= bool((bulges(_WAY_BACK, rises) > negligible).any())
        is_far = (np.abs(x) > FAR * sizes(problem, problem.x0)).any()
        counted = max(abs(rises[1]) / _WAY_BACK[1] ** 2, abs(point.value))
        self.share = point.share = counted / decrease if 0 < counted < decrease and not is_far else 1.0

    def _test_as_smooth(self, point: Candidate, trusted: bool) -> Asking[Outcome | None]:
        """Return None if it takes cuts to decide."""
        # An exact, smooth cost passes its first test without a measurement of its noise.
        if has_measured := self.calls > 1 or point.is_noisy:
            yield from point.measure_noise()
        yield from point.clear_rounding()
        is_diagonal = point.axes.ndim == 1
        for _ in range(1 + REFINEMENTS):
            found = yield from point.poll()
            if point.has_descended:
                return _outcome(point)
            if found.stepped.any() or found.flat.all():
                return (yield from self._conclude(point, found, found.level))
            error, may_refit = yield from _smooth_error(point, found, trusted, is_diagonal)
            if error <= point.allowed:
                return (yield from self._conclude(point, found, error))
            if point.has_descended:
                return _outcome(point)
            if not has_measured:
                yield from point.measure_noise()
                has_measured = True
                if point.level > 2 * found.level:
                    continue
            if error <= point.level or not may_refit:
                break
        if is_diagonal or error <= point.level:
            return (yield from self._conclude(point, found, error))
        point.zoom = 1.0
        if point.is_noisy:
            yield from quadratic.average(point, found, 0.0)
        return None

    def _test_by_cuts(self, point: Candidate) -> Asking[Outcome]:
        planes, tol = self.planes, point.tol or DEFAULT_GOAL
        while True:
            # The decrease may have been made on a penalty's wall, so the aim is also a share of F itself.
            aim = min(point.goal, max(tol * max(abs(point.value), point.goal), DEFAULT_GOAL * point.scale))
            margin = max(aim, planes.relaxation * point.resolution) / TRUST
            point.x, point.value = yield from planes.step(point.x, point.value, margin, point.reach)
            point.axes, error = planes.axes / max(planes.gap, margin) ** 0.5, point.value - planes.bound
            if error <= max(aim, 2 * margin):
                share = self.share
                yield from self._check_way_back(point)
                if self.share > share / 2:
                    break
            elif planes.has_stalled:
                # Noise keeps the cuts from closing in, so try for a weaker bound.
                yield from point.measure_noise()
                if error <= point.allowed or margin > max(point.allowed, point.level):
                    break
                planes.idle, planes.relaxation = 0, TRUST * max(planes.relaxation, aim / point.resolution)
                planes.widen(point.x, point.deviation)
            elif point.has_descended:
                return _outcome(point)
        # The variables are polled one by one, so that the message can name them.
        axes, point.tested_value = point.axes, point.value
        point.set_metric(1 / np.maximum(np.linalg.norm(inverse(axes), axis=0), TINY))
        found = yield from point.poll()
        point.axes = axes
        if point.has_descended and point.tested_value - point.value > margin:
            planes.bound, planes.idle = -np.inf, 0
            return _outcome(point)
        error = max(point.value - planes.bound, point.deviation)
        return (yield from self._conclude(point, found, error, by_cuts=True))

    def _conclude(
        self, point: Candidate, found: Poll, error: float, by_cuts: bool = False
    ) -> Asking[Outcome]:
        problem, x, allowed, planes = point.problem, point.x, point.allowed, self.planes
        flat = diagnosis.directions(found, found.flat[0] | found.flat[1])
        rays = diagnosis.directions(found, found.flat)
        if by_cuts and not flat and (extents := np.abs(planes.axes).T / point.reach).max() > ORDER**-2:
            flat = [planes.axes[:, extents.max(axis=1).argmax()]]
            rays = [flat[0], -flat[0]]
        for direction in flat:
            lower, value = yield from diagnosis.lowest_near_start(problem, x, direction)
            if value < point.value - found.level:
                point.x, point.value, planes.bound = lower, value, -np.inf
                point.set_metric(
                    np.where(lower, np.abs(lower), 1.0) / max(point.decrease, found.level) ** 0.5
                )
                return _outcome(point)
        runaway = yield from diagnosis.runaways(point, rays)
        error = max(error, point.forgone, point.deviation * (not point.is_noisy))
        if point.began_at_the_answer(error):
            allowed = max(allowed, error)
        unchanged = found.flat | found.stepped
        findings = Findings(
            error,
            allowed,
            noise=point.deviation if point.is_noisy or allowed < error < ORDER * point.level else 0.0,
            few_digits=point.deviation < 2 * self.noise.digit,
            is_estimate=point.axes.ndim == 1,
            is_local=self.is_local,
            meets_tol=point.tol is not None and error <= point.goal,
            not_convex=self.not_convex or (by_cuts and not (planes.looks_convex or point.is_noisy)),
            failures=(by_cuts and planes.is_held_back) or (error > allowed and found.walled),
            plateau=bool(point.decrease <= 0 and unchanged.any() and (unchanged | found.blocked).all()),
            rounded=diagnosis.names(problem, x, diagnosis.directions(found, found.stepped)),
            runaway=diagnosis.names(problem, x, runaway),
            flat=diagnosis.names(problem, x, flat),
        )
        return _outcome(point, findings)
