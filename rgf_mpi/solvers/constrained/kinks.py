"""What takes over from the quadratic models at a kink: cutting planes, which also give a lower bound."""

from collections.abc import Mapping
from math import inf, isnan
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, ORDER, PRECISION, SIGNIFICANT
from rgf_mpi.numerics.cuts import have_stalled
from rgf_mpi.numerics.messages import Findings
from rgf_mpi.numerics.queries import ask
from rgf_mpi.numerics.requests import Asking, Request, relayed
from rgf_mpi.numerics.termination import TerminationTest
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.master import Master, Step
from rgf_mpi.solvers.constrained.subproblem import Kind, Subproblem, beyond
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand as Agents


class Bound(NamedTuple):
    """On the least cost that meets the constraints; or on the least violation, times the penalty."""

    lowest: float
    # Whether it holds globally, as far as the values show.
    is_convex: bool = True
    # What else the termination test has found.
    findings: Findings | None = None


class OwnCuts(Stored):
    """A trust-region bundle method, in which each agent's cuts are rows of its own block."""

    SCHEMA: ClassVar = {key: f"_{key}" for key in ("idle", "epoch_gap")}

    def __init__(self, master: Master, has_cost: bool = True) -> None:
        self._master, self._kind = master, Kind(by_cuts=True, has_cost=has_cost)
        self.start()

    def start(self) -> None:
        # The cuts since the gap was last halved, and the gap then.
        self._idle, self._epoch_gap = 0, inf

    @property
    def _merit(self) -> float:
        master = self._master
        return self._kind.has_cost * master.value + master.penalty * master.violation

    @property
    def _aim(self) -> float:
        """The gap at which to end."""
        if not self._kind.has_cost:
            return self._merit / FAR
        return max(self._master.cuts_goal, PRECISION * abs(self._merit))

    def iterate(self) -> Asking[Bound | None]:
        """Take one cut, unless the bound is close enough or the cuts have stalled."""
        master, kind = self._master, self._kind
        step = yield from (master.steered(kind) if kind.has_cost else master.step(kind))
        has_stalled = have_stalled(self._idle, len(master.x) + master.local[1] ** (1 / c.NORM))
        if kind.has_cost and master.penalty == c.LARGEST_PENALTY * master.size:
            return Bound(-inf)
        if not self._merit - step.lowest > self._aim / 2 or has_stalled:
            proof = yield from master.step(kind._replace(is_proof=True))
            bound = yield from self._bound(proof.lowest)
            # The trust region holds the bound back, if most of the gap lies beyond it.
            within, beyond_it = self._merit - proof.lowest, proof.lowest - bound.lowest
            is_held = master.radius < c.COST_EXTENT and beyond_it > within
            if self._merit - bound.lowest <= self._aim or (has_stalled and not is_held):
                return bound
            if is_held:
                master.radius = min(master.radius * ORDER, c.COST_EXTENT)
            step = proof
        yield from self._try(step, may_shrink=not has_stalled)
        return None

    def _try(self, step: Step, may_shrink: bool) -> Asking[None]:
        """Cut at the step's end, and move there if it is better."""
        master, kind = self._master, self._kind
        merit = kind.has_cost * master.value + master.penalty * master.distance
        height = float(np.nan_to_num(max(merit - step.lowest, self._aim), posinf=master.size))
        length = max(step.length, min(height / master.penalty, master.radius))
        values, has_cut = yield from ask(Subproblem.try_and_cut, step.x, kind, length, height)
        master.has_cut = not isnan(has_cut)
        ratio = (merit - kind.has_cost * values.cost - master.penalty * master.distance_of(values)) / height
        self._idle += 1
        if height < self._epoch_gap / 2:
            self._idle, self._epoch_gap = 0, height
        if ratio > 0:
            yield from master.accept(step.x)
        if ratio > c.GOOD / 2:
            master.radius = max(master.radius, c.GROW * step.length)
        elif may_shrink and not (ratio > -1 and master.has_cut):
            master.radius = max(c.SHRINK * master.radius, step.length / 2)

    def _bound(self, lowest: float) -> Asking[Bound]:
        """Extend a bound within the trust region to all that the variables can reach."""
        master, has_cost = self._master, self._kind.has_cost
        extent = c.COST_EXTENT if has_cost else c.VIOLATION_EXTENT
        are_flat = master.coupling.are_flat.astype(np.float64)
        doubt = yield from ask(Subproblem.doubt, self._kind, master.radius, extent, are_flat)
        bounds = Limits(master.feasible.lower, master.feasible.upper)
        lower = doubt.lower + beyond(
            bounds, master.x, master.scales, master.radius, extent, master.pulls, doubt.slopes
        )
        # A gradient of 0 is no evidence that a violation is at its least.
        if not has_cost and isnan(doubt.sloped):
            lower = inf
        return Bound(float(np.nan_to_num(lowest - lower, nan=-inf, neginf=-inf)), not isnan(doubt.convex))


def restored(master: Master, radius: float) -> Asking[Bound | None]:
    """Move to a point that meets the constraints, or return a bound on their violation."""
    cuts, master.radius = OwnCuts(master, has_cost=False), radius
    master.penalty = master.size * c.PENALTY_MARGIN
    while master.violation:
        if (bound := (yield from cuts.iterate())) is not None:
            return bound
    return None


class SharedCuts(Stored):
    """The termination test's cuts of the exact penalty function, where x is all there is.

    They are cuts of the sum, so an agent's own cost need not be convex. And they need no subproblem.
    """

    SCHEMA: ClassVar = {key: f"_{key}" for key in ("origin", "first", "value", "test")}

    def __init__(self, master: Master) -> None:
        self._master, self._origin = master, master.x
        self._test: Any = None
        self._first = self._value = inf

    def start(self) -> None:
        self._origin, self._test = self._master.x, None

    def _new_test(self) -> TerminationTest:
        return TerminationTest(self._master.problem._replace(x0=self._origin, typical=self._master.scales))

    def restore(self, state: Mapping[str, Any]) -> None:
        self._origin = state["origin"]
        self._test = state["test"] and self._new_test()
        super().restore(state)

    def _penalised(self, request: Request) -> Asking[Array]:
        master = self._master
        sums = yield from ask(Agents.penalised_at, np.vstack([*request.batches()]), master.penalty, master.x)
        master.note(sums[-1])
        return sums[:-1]

    def iterate(self) -> Asking[Bound | None]:
        master = self._master
        if self._test is None:
            (self._value,) = yield from self._penalised(Request(master.x[None], master.x[None][:0]))
            self._first, self._test = self._value, self._new_test()
            self._test.noise.floor = master.error / SIGNIFICANT
            is_free = master.problem.lower < master.problem.upper
            axes = np.diag(master.scales * master.radius)[:, is_free]
            self._test.planes.start(master.x, axes, master.size * master.radius)
        start_value = max(self._first, self._value + master.decrease)
        asking = self._test.run(master.x, self._value, start_value, None, master.problem.tol)
        outcome = yield from relayed(asking, self._penalised)
        # A penalty that is too small lets x run away from the constraints.
        is_astray = self._value - master.value > master.penalty * (1 + master.violation)
        master.x, self._value = outcome.x, outcome.value
        if outcome.termination is None and not is_astray:
            return None
        yield from ask(Agents.try_point, outcome.x, 0)
        yield from master.accept(outcome.x)
        return Bound(outcome.value - outcome.error, findings=outcome.findings)
