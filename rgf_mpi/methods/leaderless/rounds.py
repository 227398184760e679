"""The leaderless iteration. Every agent runs this same code, and meets the others only in its messages.

In every step, x and y mix by the paper's law, and so does a tracker s of the mean gradient. A round goes:

1. Take differences of the own cost at the own x, along the axes A of the metric. Add their change to s.
2. Mix, and flood the range of all s and x, until that is narrow.
3. Adapt A to the middle of that range, which all agents now share.
4. Take the paper's step from the own s:  x ← x − α A Aᵀ s,  with an α that gives it a fixed length in A.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.leaderless.own_cost import OwnCost
from rgf_mpi.methods.leaderless.progress import ACCURATE, IDLE, Progress
from rgf_mpi.methods.leaderless.search import Search
from rgf_mpi.methods.leaderless.tracking import Agreed, Graph, Largest, TrackedSurplus, Tracking
from rgf_mpi.numerics.problem import Problem


class Rounds(Stored):
    SCHEMA: ClassVar = {key: key for key in ("cost", "search", "tracking", "progress")}

    def __init__(
        self, cost: OwnCost, problem: Problem, graph: Graph, seed: int, is_late: Callable[[], bool] | None
    ) -> None:
        """Where a solver follows, is_late says whether it is time for that."""
        self.cost, self.search, self._is_late = cost, Search(problem, seed), is_late
        axes = self.search.stencil.count
        self.method, self.tracking = TrackedSurplus(axes), Tracking(graph, len(problem.x0), axes)
        self.progress = Progress(problem, is_alone=is_late is None)
        self.usual_steps = graph.usual_round
        self.progress.reason = "" if axes else ACCURATE

    @property
    def evaluations(self) -> int:
        """Of the next step."""
        return 0 if self.tracking.age or self.progress.reason else self.search.stencil.evaluations

    def probe(self, x: Array) -> None:
        """Part 1. Call this in each step, while its messages travel."""
        if self.evaluations:
            self.cost.probe(self.search.stencil, x, self.tracking.unit, bool(self.search.metric.calibrations))

    @np.errstate(all="ignore")
    def advance(self, own: State) -> bool:
        """Call this after each step. Return whether the iteration ends, which it does for all at once."""
        tracking = self.tracking
        if self.evaluations and (probed := self.cost.probed):
            tracking.add(own, probed.gradient, np.append(probed.curvatures, self.cost.change))
        # A flood may begin as the last one ends, and a lone agent's ends as it begins.
        while not (agreed := tracking.agreed() if len(tracking.flood.values) else None):
            if not tracking.is_due or len(tracking.flood.values):
                tracking.age += 1
                return False
            self._flood(own)
        tracking.age = 0
        if not agreed.largest.is_ending:
            own.x = self._guarded_step(own, agreed)
        return bool(agreed.largest.is_ending)

    def _flood(self, own: State) -> None:
        """Part 2."""
        search, cost, tracking, stencil = self.search, self.cost, self.tracking, self.search.stencil
        slopes = stencil.slopes(own.gradient / own.weight - search.normal)
        differences = own.differences / own.weight * tracking.unit
        mine = Largest(
            noise=cost.noise,
            rounding=cost.probed.rounding if cost.probed else 0.0,
            curvature=np.abs(cost.probed.curvatures).max() if cost.probed else 0.0,
            distance=float(np.linalg.norm(stencil.coordinates(cost.x - search.x))),
            has_failed=cost.probed is None,
            is_violated=cost.is_violated,
            is_swamped=tracking.is_swamped(stencil),
            is_ending=bool(self.progress.reason or (self._is_late and self._is_late())),
        )
        tracking.begin(np.concatenate([slopes, stencil.coordinates(own.x - search.x), differences]), mine)

    def _step(self, own: State, agreed: Agreed) -> Array:
        """Parts 3 and 4. Return x − α g."""
        search, progress, middle, largest = self.search, self.progress, agreed.middle, agreed.largest
        is_calibrating = bool(search.metric.calibrations)
        # Values whose mere rounding dwarfs the last slope are as good as an overflow.
        if largest.has_failed or (
            c.NEGLIGIBLE * largest.rounding > self.tracking.unit and not is_calibrating
        ):
            return self._retreat()
        # The first unit is a guess. Where it was far too small, the round serves only to mend it.
        is_void = not progress.has_worked and largest.curvature > c.SATURATION * self.tracking.unit
        tracked, unit, self.tracking.unit = own.gradient / own.weight, self.tracking.unit, agreed.slope
        x = search.feasible.nearest(search.x + search.stencil.move(middle.offset))
        gradient = search.normal + search.stencil.gradient(middle.slopes)
        if largest.is_swamped:
            self.tracking.restart(own, gradient)
        if has_gained := progress.note(x, gradient, agreed, unit, is_unmoved=is_calibrating):
            # Weighted so, the agents' estimates add up to their gradients, however far apart they are.
            self.cost.keep_as_best(gradient + own.weight * (tracked - gradient))
        elif progress.is_setback(x, gradient, agreed):
            return self._retreat()
        if is_void:
            return x
        search.is_noisy = agreed.is_random
        self.cost.weigh_constraints(agreed.agents * agreed.slope)
        step = search.follow(x, gradient, middle.curvatures, agreed.noise, has_gained)
        moved = search.take(step, own.x, tracked - gradient)
        progress.judge(
            search.promise, agreed, goes_on=bool(search.metric.calibrations or largest.is_violated)
        )
        return moved

    def _retreat(self) -> Array:
        search, (x, gradient) = self.search, self.progress.best
        self.progress.wait(is_random=False)
        if not self.progress.has_worked:
            return search.wander(x)
        return search.take(search.retreat(x, gradient * (not search.metric.calibrations)), x, 0 * x)

    def _guarded_step(self, own: State, agreed: Agreed) -> Array:
        """A metric that collapses or overflows ends the iteration at its best point."""
        before = self.search.state()
        with suppress(np.linalg.LinAlgError, ArithmeticError):
            if (
                np.isfinite(x := self._step(own, agreed)).all()
                and np.isfinite(self.search.stencil.columns).all()
            ):
                return x
        self.search.restore(before)
        self.progress.reason = IDLE
        return self.cost.best_x
