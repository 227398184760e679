"""Trust-region SQP with an exact ℓ1 penalty (Nocedal and Wright, section 18.5), run by agent 0 on sums."""

from math import inf, isnan
from typing import ClassVar

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.status import EVALUATIONS, Status, Termination
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import (
    DEFAULT_GOAL,
    DENSE_LIMIT,
    FAR,
    MOST_TRIES,
    ORDER,
    PRECISION,
    REFINEMENTS,
    ROUNDING,
    SIGNIFICANT,
)
from rgf_mpi.numerics.differences import stencil
from rgf_mpi.numerics.messages import Findings, conclude
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import ask
from rgf_mpi.numerics.requests import Asking, Request, relayed
from rgf_mpi.solvers.base import Solver
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.kinks import Bound, OwnCuts, SharedCuts, restored
from rgf_mpi.solvers.constrained.lagrangian import axes, shortened, tested
from rgf_mpi.solvers.constrained.master import Master, Step
from rgf_mpi.solvers.constrained.model import any_direction
from rgf_mpi.solvers.constrained.subproblem import Kind, Subproblem
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand as Agents

INFEASIBLE = Termination(
    Status.INFEASIBLE,
    "The constraints cannot all be met: their linearisations contradict each other at any distance within "
    "the bounds. Loosen them; or, if some are not convex, try another start.",
)
_UNMET = Termination(
    Status.STALLED,
    "Stalled: no step from here lessens the violation, but that does not show that the constraints cannot "
    "be met. They may be flat, noisy or not convex here. Try another start.",
)
_UNCONFIRMED = conclude(Findings(inf, 0.0))


class _SpentError(Exception):
    """Some agent's evaluations are used up."""


def _within_budget(request: Request) -> Asking[Array]:
    sums = yield request
    if isnan(sums[-1]):
        raise _SpentError
    return sums[:-1]


class ConstrainedSolver(Solver):
    SCHEMA: ClassVar = {
        key: f"_{key}"
        for key in ("master", "own_cuts", "shared_cuts", "is_cutting", "level", "previous", "failed_tests")
    }

    def __init__(self, problem: Problem, coupling: Limits, is_fit: bool = False) -> None:
        """is_fit says that the costs are sums of squares, whose Hessian is Gauss-Newton's."""
        super().__init__(problem)
        self._is_fit, self._master = is_fit, Master(problem, coupling)
        self._own_cuts, self._shared_cuts = OwnCuts(self._master), SharedCuts(self._master)
        self._is_cutting = False
        # Of the differences: see LEVELS.
        self._level = self._failed_tests = 0
        # Until the end of a step has derivatives: x at its start, and its length.
        self._previous: tuple[Array, float] | None = None

    def ask(self) -> Request | Termination:
        asked = super().ask()
        self.x, self.value = self._master.x, self._master.value
        return asked

    def iterate(self) -> Asking[Termination | None]:
        self._master.problem = self.problem
        try:
            return (yield from relayed(self._cut() if self._is_cutting else self._descend(), _within_budget))
        except _SpentError:
            return EVALUATIONS

    def _descend(self) -> Asking[Termination | None]:
        """Shrink the trust region until a step lowers the merit function."""
        master = self._master
        if self.problem.guess is not None and isnan(master.value):
            yield from self._take_over()
        if not (yield from master.linearise(self._level)):
            return (yield from self._go_back())
        if self._previous is None or master.radius > 1:
            # Far constraints are reached in one step.
            master.radius = max(master.radius, master.violation)
        self._previous, step = None, (yield from master.steered(Kind()))
        if self._is_negligible(step):
            return (yield from self._at_rest(step))
        while not self._is_negligible(step):
            values = yield from ask(Subproblem.try_step, x := step.x)
            if not master.actual(values) > 0:
                if step.length < c.SHORT_STEP and not master.is_noisy and (yield from self._is_kinked()):
                    self._start_cutting(ORDER * step.length)
                    return None
                if master.violation_of(values) > master.violation - step.violation_reduction:
                    x = (yield from master.corrected(step, values)).x
                    values = yield from ask(Subproblem.try_step, x)
            if master.actual(values) > 0:
                if master.actual(values) >= c.GOOD * master.predicted(step):
                    master.radius = max(c.GROW * step.length, master.radius)
                self._previous = master.x, step.length
                master.go_ahead(x, values)
                return None
            master.radius = c.SHRINK * step.length
            if master.radius < c.SMALLEST_RADIUS:
                break
            step = yield from master.steered(Kind())
        return (yield from self._test_or_refine())

    def _is_kinked(self) -> Asking[bool]:
        third, second = yield from ask(Agents.roughness)
        return bool(third > second / 2)

    def _take_over(self) -> Asking[None]:
        """Move to the agents' guess, unless a function fails there. The cost at x0 is for tol."""
        master = self._master
        master.first = float((yield from ask(Agents.try_point, self.problem.x0, 0)).cost)
        for x in (master.x, self.problem.x0):
            if not isnan((yield from ask(Agents.try_point, x, 0)).cost):
                return (yield from master.accept(x))

    def _accept(self, x: Array) -> Asking[None]:
        self._previous = self._master.x, 1.0
        yield from self._master.accept(x)

    def _go_back(self) -> Asking[Termination | None]:
        """A point without derivatives has failed, and so has the step that led to it."""
        if self._previous is None:
            return conclude(Findings(inf, 0.0, failures=True))
        master = self._master
        (master.x, length), self._previous = self._previous, None
        master.value, master.radius = float((yield from ask(Agents.go_back))), c.SHRINK * length
        return None

    def _is_negligible(self, step: Step) -> bool:
        master = self._master
        if master.violation:
            return not master.predicted(step) > c.LEAST_VIOLATION * master.penalty * master.violation
        return not master.predicted(step) > max(c.BEFORE_TEST * master.goal, master.error)

    def _at_rest(self, step: Step) -> Asking[Termination | None]:
        """The last step changes the cost by little more than rounding, but it doubles the digits of x."""
        master = self._master
        if not master.violation and step.length > PRECISION / ORDER:
            values = yield from ask(Subproblem.try_step, step.x)
            highest = master.value + max(master.error, -2 * step.cost_reduction)
            if not master.violation_of(values) and values.cost <= highest:
                yield from master.accept(step.x)
        return (yield from self._test_or_refine())

    def _test_or_refine(self) -> Asking[Termination | None]:
        """Test the point. If it fails, go on from a better one, with longer differences, or by cuts."""
        master = self._master
        master.radius, self._failed_tests = 1.0, self._failed_tests + 1
        if master.violation and self._level:
            if (yield from self._has_escaped()):
                return None
            if (bound := (yield from restored(master, 1.0))) is not None:
                return self._unmet(bound)
            master.radius, master.multiplier = 1.0, 0.0
            if self._failed_tests > REFINEMENTS:
                self._start_cutting(c.SHORT_STEP)
            return None
        # A linear program has no curvature to test, and one cut bounds it.
        wants_cuts = master.is_linear and self._cuts is self._own_cuts and not master.is_noisy
        end = _UNCONFIRMED if master.violation or wants_cuts else (yield from self._test())
        if end is not None and end.status != Status.STALLED:
            return end
        if end is None and self._failed_tests <= REFINEMENTS:
            self._level = max(self._level, 1)
        elif (wants_cuts and not master.violation) or self._level >= (c.LEVELS - 1 if master.is_noisy else 1):
            self._start_cutting(c.SHORT_STEP)
        else:
            self._level += 1
        return None

    def _has_escaped(self) -> Asking[bool]:
        """The gradients vanish at a violation's maximum too, as at the centre of a circle to be met."""
        master = self._master
        for offset in (c.SHORT_STEP, -c.SHORT_STEP):
            x = self.problem.nearest(master.x + offset * any_direction(len(master.x)) * master.scales)
            values = yield from ask(Agents.try_point, x, offset)
            if master.violation_of(values) < master.violation:
                master.multiplier = 0.0
                yield from self._accept(x)
                return True
        return False

    def _unmet(self, bound: Bound) -> Termination:
        """The only place where constraints are called infeasible."""
        return INFEASIBLE if bound.lowest > 0 and bound.is_convex else _UNMET

    @property
    def _cuts(self) -> OwnCuts | SharedCuts:
        """Only a subproblem gives prices, and lets a cost be convex where a constraint is not."""
        master = self._master
        is_shared = master.has_convex_constraints and not (master.local[0] or len(master.prices))
        return self._shared_cuts if is_shared and len(master.x) <= DENSE_LIMIT else self._own_cuts

    def _start_cutting(self, radius: float) -> None:
        self._is_cutting, self._failed_tests, self._master.radius = True, 0, radius
        self._cuts.start()

    def _cut(self) -> Asking[Termination | None]:
        """The cuts end at a minimum of the merit function, which may be just outside the constraints."""
        master = self._master
        if (bound := (yield from self._cuts.iterate())) is None:
            return None
        self._cuts.start()
        penalty, violation = master.penalty, master.violation
        if (unmet := (yield from restored(master, min(ORDER * violation, 1.0)))) is not None:
            return self._unmet(unmet)
        error, allowed = max(master.value - bound.lowest, master.error), master.allowed
        if violation and not error <= allowed and self._failed_tests < REFINEMENTS:
            master.penalty = min(penalty * c.PENALTY_MARGIN, c.LARGEST_PENALTY * master.size / ORDER)
            master.radius, master.multiplier, self._failed_tests = c.SHORT_STEP, 0.0, self._failed_tests + 1
            return None
        found = bound.findings or Findings(error, allowed, master.is_noisy * master.error / SIGNIFICANT)
        allowed, is_local = max(allowed, found.allowed), self._is_fit or not bound.is_convex
        meets_tol = self.problem.tol is not None and error <= master.goal
        return conclude(found._replace(error=error, allowed=allowed, meets_tol=meets_tol, is_local=is_local))

    def _merit(self, own: Array | float, shares: Array) -> Array:
        """The augmented Lagrangian, from the sums of the agents' terms and of their shares."""
        master = self._master
        return np.asarray(own + master.coupling.augmented(shares, master.prices, master.size))

    def _merit_at(self, request: Request) -> Asking[Array]:
        sums = yield from ask(Agents.merit_at, np.vstack([*request.batches()]), self._master.size)
        return self._merit(sums[:, 0], sums[:, 1:])

    def _test(self) -> Asking[Termination | None]:
        """Test the augmented Lagrangian: every agent in its local variables, and then the sum in x."""
        master = self._master
        size, goal, decrease = master.size, master.goal, master.decrease
        merit = yield from ask(Agents.merit, size)
        value = float(self._merit(merit.value, master.shares))
        if (gap := master.value - value) > max(goal, PRECISION * abs(value), master.error):
            return _UNCONFIRMED
        local = yield from ask(Agents.test_local, size, decrease / merit.agents, goal)
        if isnan(local.unmoved) and not isnan(local.completed):
            yield from self._accept(master.x)
            return None
        if isnan(error := local.error):
            return _UNCONFIRMED
        yield from self._follow_better(metric := axes(merit.hessian, master.scales, size))
        asking = tested(
            self.problem._replace(x0=master.x, typical=master.scales),
            value,
            master.error,
            decrease,
            metric,
            self._is_fit,
        )
        outcome = yield from relayed(asking, self._merit_at)
        if outcome.termination is None:
            x = shortened(self.problem, master.x, outcome.x, master.scales)
            yield from ask(Agents.merit_at, x[None], size)
            yield from self._accept(x)
        elif outcome.findings and outcome.termination.status == Status.CONVERGED:
            # Each part has passed. Their estimates are not trusted below what the probes resolve.
            error = max(
                error + outcome.error + max(gap, 0), min(goal, DEFAULT_GOAL * abs(value)), master.error
            )
            meets_tol = self.problem.tol is not None and error <= goal
            return conclude(outcome.findings._replace(error=error, allowed=error, meets_tol=meets_tol))
        return outcome.termination

    def _follow_better(self, metric: Array) -> Asking[None]:
        """Correct how u follows x until that gains little.

        Residuals need none of this, since their Jacobian gives the mixed derivatives.
        """
        master = self._master
        level = (max(master.error, ROUNDING * master.size) * master.size) ** 0.5
        longest = self.problem.project and c.OUTSIDE / ORDER * master.scales.min()
        for _ in range(MOST_TRIES if master.local[0] and metric.size and not self._is_fit else 0):
            moves = stencil(self.problem._replace(mu=longest), master.x, metric * (2 * level) ** 0.5)
            rises, gains = yield from ask(Agents.follow_better, moves, master.size, level)
            if not (gains > np.abs(rises) / ORDER + level / FAR**2).any():
                break


class FeasibilitySolver(ConstrainedSolver):
    """For terms whose cost is 0. It ends at the first point that meets the constraints."""

    def _test_or_refine(self) -> Asking[Termination | None]:
        if self._master.violation:
            return (yield from super()._test_or_refine())
        return Termination(Status.FINISHED, "The constraints can be met.")
