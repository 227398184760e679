"""intervals="profile": warm starts with one parameter held, until the least cost has risen far enough."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from math import inf, isfinite, isnan, log, nan
from time import monotonic
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.limits import Limits
from rgf_mpi.core.status import Status
from rgf_mpi.core.term import Own, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.engine import collective
from rgf_mpi.engine.choose import solver_parts
from rgf_mpi.engine.covariance import quantile_of
from rgf_mpi.engine.ending import Ending
from rgf_mpi.engine.plan import Plan
from rgf_mpi.mpi.ending import say
from rgf_mpi.mpi.signals import interruption
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.constants import FAR, MOST_ITERATIONS, ORDER, SIGNIFICANT
from rgf_mpi.numerics.requests import Asking, Request, answered
from rgf_mpi.numerics.scaling import scales
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator

# Of the root at an end, unless the cost has more noise. A last secant step then gains more digits.
_ACCURACY = 1e-3
# Of an end at which a constraint, a jump or a failure breaks off the profile.
_EDGE = 1e-5
# A fit is at most this many times as far out as the one from which it starts.
_GROWTH = 4.0
# Seconds between lines of progress, where the caller shows none.
_PAUSE = 5.0
_OPEN = "The data do not limit {}: the interval is open there, or ends at a bound."
_UNCONFIRMED = "The fit that limits {} is not confirmed, so the interval may be too short."
_BROKEN = "What limits {} is a constraint, a jump, noise or a fit that fails, so the end is uncertain."
_SPENT = "Some profile intervals are missing, since max_evals was used up. Raise it."
_INTERRUPTED = "Some profile intervals are missing, since the run was interrupted."
_LOWER = "There are no profile intervals, since the cost is lower at {} than at the answer. Start from there."


class _StopError(Exception):
    """All agents raise it together, with the reason."""


class _Fit(NamedTuple):
    x: Array
    # The root of the cost's rise: 1 at an end, linear in x for a quadratic cost, and infinite for a failure.
    root: float
    status: str
    own: Own
    learned: dict[str, Array]


class _Held(Wrapped):
    """With other bounds for x, and another start. It survives any failure, and counts from 0."""

    def __init__(self, term: Evaluator, start: Array, bounds: Limits) -> None:
        def evaluate(points: Array, tentative: bool) -> Array:
            self.count += len(points)
            return term.evaluate(points, gaps=True)

        if len(start) > term.shared:
            bounds = bounds.joined(Limits(*(side[term.shared :] for side in term.bounds)))
        super().__init__(term, evaluate, count=0, start=start, bounds=bounds)


class _Profile:
    """All agents go through this together, on the same public numbers."""

    def __init__(self, team: Team, sums: SecureSum, plan: Plan, ending: Ending, rise: float) -> None:
        answer, bridge = ending.answer, ending.steps.bridge
        assert answer is not None
        assert bridge is not None
        self._team, self._sums, self._plan, self._term, self._rise = team, sums, plan, ending.term, rise
        self._least, self._problem = answer.cost or 0.0, plan.problem(plan.x0)
        own = bridge.summand.own._replace(learned=bridge.summand.learned())
        solver = bridge.solver
        learned, resolution = team.broadcast((solver.learned(), solver.resolution) if solver else None)
        self._accuracy = max(_ACCURACY, resolution / SIGNIFICANT / rise)
        self._best = _Fit(answer.x, 0.0, Status.CONVERGED, own, learned)

    def _fit(self, x: Array, held: int, earlier: _Fit) -> _Fit:
        team, plan, problem = self._team, self._plan, self._problem
        bounds = Limits(*np.where(np.arange(len(x)) == held, x, [problem.lower, problem.upper]))
        term = _Held(self._term, np.append(x, earlier.own.local), bounds)
        # The default budget holds for each fit, and the user's for all together.
        budget = (plan.max_evals or inf) - self._term.count * ("max_evals" in plan.parts)

        def look_ahead(evaluations: int) -> None:
            is_spent = term.count + evaluations > budget
            if not team.least(not (is_spent or interruption(team.started, plan.max_time))):
                raise _StopError(_SPENT if self._sums.any(is_spent) else _INTERRUPTED)

        def add_up(request: Request) -> Array:
            look_ahead(summand.evaluations(request))
            return self._sums.total(summand.reply(request))

        def solve() -> Asking[tuple[Array, float, str]]:
            try:
                end = yield from collective.solved(solver)
            except AgentError:
                return x, inf, Status.FAILED
            # A fit with next to no decrease cannot meet tol under noise, and need not.
            status = Status.CONVERGED if end.noisy else end.status
            may_violate = plan.has_own_parts and status != Status.CONVERGED
            return solver.x, inf if may_violate else solver.value, status

        look_ahead(1)
        (term.at_start,) = term.evaluate(term.start[None])
        if not isfinite(self._sums.total(term.at_start[0])):
            return earlier._replace(x=x, root=inf, status=Status.FAILED)
        problem = problem._replace(
            x0=x, lower=bounds.low, upper=bounds.high, tol=None, max_evals=budget, learned=earlier.learned
        )
        summand, solver = solver_parts(plan, team.rank, term, earlier.own, problem)
        x, value, status = collective.run(team, partial(answered, solve()), add_up)
        if status == Status.MAX_EVALS:
            raise _StopError(_SPENT)
        if (share := (value - self._least) / self._rise) < -ORDER * self._accuracy:
            raise _StopError(_LOWER.format(plan.parameters.show(x)))
        own, learned = summand.own._replace(learned=summand.learned()), solver and solver.learned()
        return _Fit(x, max(share, 0.0) ** 0.5, status, own, team.broadcast(learned))

    def end(self, j: int, sign: int, wald: Array) -> tuple[float, str]:
        """The end and any remark on it, by the secant method, which bisection keeps in its bracket.

        wald is the move of all variables to the upper end of Wald's interval, as far as that is known.
        """
        problem, x, inner, last = self._problem, self._best.x, self._best, self._best
        size, bound = scales(problem, x, fixed=1.0)[j], (problem.lower, problem.upper)[sign > 0][j]
        distance = wald[j] if wald[j] > 0 else size / ORDER
        along, shortest = sign * np.nan_to_num(wald) / distance, min(distance, size)
        reach = min(abs(bound - x[j]), log(FAR**2) if j in problem.logs else FAR * max(distance, size))
        near, far = 0.0, inf
        for _ in range(MOST_ITERATIONS):
            if near >= reach:
                return bound, _OPEN if problem.lower[j] < problem.upper[j] else ""
            distance = min(distance, reach)
            start = inner.x + (distance - near) * along
            start[j] = x[j] + sign * distance
            fit, step = self._fit(problem.clip(start), j, inner), inf
            if fit.root < 1:
                inner, near = fit, distance
            else:
                far = distance
            if fit.root < inf and (moved := sign * (fit.x[j] - last.x[j])):
                along, slope, last = (fit.x - last.x) / moved, (fit.root - last.root) / moved, fit
                step = (1 - fit.root) / slope if slope > 0 else inf
            if max(abs(fit.root - 1), abs(step) / distance) < self._accuracy and distance + step <= reach:
                return x[j] + sign * (distance + step), _UNCONFIRMED * (fit.status != Status.CONVERGED)
            if far - near < _EDGE * max(near, shortest):
                return x[j] + sign * near, _BROKEN
            distance = min(distance + step, _GROWTH * near if far == inf else inf)
            distance = distance if near <= distance < far else (near + far) / 2
            if fit.root == inf and not near:
                # Often a constraint binds at the answer itself, which bisection would take long to find.
                distance = _EDGE * shortest / 2
        return x[j] + sign * min(far, reach), _UNCONFIRMED


def add_profiles(
    team: Team, sums: SecureSum, plan: Plan, show: Callable[..., None] | None, ending: Ending
) -> None:
    """Replace Wald's intervals, which give the first guesses."""
    estimates, parameters, answer = ending.fields["estimates"], plan.parameters, ending.answer
    if not estimates["unit"] or not (answer and answer.cost is not None):
        return
    team.position, freedom = "while finding the profile intervals", estimates["freedom"]
    quantile = team.broadcast(None if team.rank else float(quantile_of(freedom or inf)[0]))
    rise = quantile**2 * estimates["unit"]
    profile, ends = _Profile(team, sums, plan, ending, rise), np.full((len(answer.x), 2), nan)
    named, due = defaultdict[str, list[str]](list), monotonic() + _PAUSE
    with np.errstate(all="ignore"):
        units = parameters.derivative(answer.x)
        walds = quantile * ending.fields["covariance"] / ending.fields["stderr"][:, None] / units
    try:
        for done, (j, side) in enumerate(np.ndindex(ends.shape)):
            name = f"{parameters.name(j)} from {('below', 'above')[side]}"
            if show:
                show(0, 0, done / ends.size, f"profile intervals: {name}")
            elif team.rank == 0 and monotonic() > due:
                say(f"{done / ends.size:.0%}  profile intervals: {name}")
                due = monotonic() + _PAUSE
            ends[j, side], remark = profile.end(j, 2 * side - 1, walds[j])
            named[remark].append(name)
    except _StopError as stop:
        if str(stop) not in (_SPENT, _INTERRUPTED):
            ends[:] = nan
            named.clear()
        ending.remark(str(stop))
    for remark, names in named.items():
        ending.remark(remark.format(", ".join(names)))
    limits = np.where(parameters.is_log & (ends.T < 0), 0.0, ends.T)
    ending.fields["intervals"] = np.where(np.isinf(ends.T), limits, parameters.external(ends.T)).T
    for row, pair in zip(estimates["rows"], ending.fields["intervals"].tolist(), strict=True):
        # JSON has no infinity.
        row["low"], row["high"] = (None if isnan(one) else one if isfinite(one) else str(one) for one in pair)
    estimates["notes"].append("The intervals are from the profile likelihood.")
