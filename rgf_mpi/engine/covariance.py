"""covariance=True: the finish runs a solver of its own at the answer, through secure sums."""

from math import inf, isnan, nan
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.term import Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.engine import collective
from rgf_mpi.engine.ending import Ending
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.summary import Answer
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.parameters import Parameters
from rgf_mpi.records.estimates import NUMBERS, Row
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance import evaluations_to_reserve
from rgf_mpi.solvers.covariance.hessian import Hessian
from rgf_mpi.solvers.covariance.jacobian import Jacobian
from rgf_mpi.solvers.covariance.stencil import Defect, Spread, Stencil
from rgf_mpi.solvers.residuals import Residuals

# The upper end of a two-sided interval of 95%.
_QUANTILE = 0.975
_OF_RESIDUALS = "The errors take all residuals to have one variance, estimated with {:,} degrees of freedom."
_OF_A_LIKELIHOOD = "The errors take the sum of the costs to be a negative log-likelihood."
_NO_FREEDOM = "There are no standard errors, since they take more residuals than parameters."
_INTERRUPTED = "There are no standard errors, since the run was interrupted."
_NO_BUDGET = (
    "There are no standard errors, since max_evals left too few evaluations: they take about {}. "
    "Raise max_evals."
)


class Uncertainty(NamedTuple):
    """What covariance=True adds to a Result, in the user's units."""

    covariance: Array
    stderr: Array
    intervals: Array
    estimates: dict[str, Any]
    # For the run's message: which standard errors are missing, and why.
    remark: str


class _Budgeted(Wrapped):
    """It keeps within max_evals, tries a point as often as the answer, and survives any failure."""

    def __init__(self, evaluator: Evaluator, plan: Plan) -> None:
        def evaluate(points: Array, tentative: bool) -> Array:
            rows = [np.full(1, nan)] * len(points)
            for _ in range(plan.tries_at_the_answer):
                left = [index for index, row in enumerate(rows) if isnan(row[0])]
                self.is_spent |= evaluator.count + len(left) > (
                    inf if plan.max_evals is None else plan.max_evals
                )
                if self.is_spent or not left:
                    break
                for index, row in zip(left, evaluator.evaluate(points[left], gaps=True), strict=True):
                    rows[index] = row
            return np.array([np.broadcast_to(row, evaluator.width) for row in rows])

        super().__init__(evaluator, evaluate)
        self.is_spent = False


def add_covariance(team: Team, sums: SecureSum, plan: Plan, squares: int | None, ending: Ending) -> None:
    """Where the cost is a value that sums so many squares, their variance is estimated as for residuals."""
    assert ending.answer is not None
    team.position = "while finding the covariance"
    if ending.termination.interrupted:
        found = _without_errors(plan.parameters, ending.answer.x, _INTERRUPTED)
    else:
        found = _estimated(team, sums, plan, squares, ending, ending.answer)
    ending.remark(found.remark)
    ending.fields.update(
        covariance=found.covariance, stderr=found.stderr, intervals=found.intervals, estimates=found.estimates
    )
    # result.json has null for NaN.
    ending.stored.update(
        covariance=[[None if isnan(one) else one for one in row] for row in found.covariance.tolist()],
        stderr=[row["stderr"] for row in found.estimates["rows"]],
        estimates=found.estimates,
    )


def _estimated(
    team: Team, sums: SecureSum, plan: Plan, squares: int | None, ending: Ending, answer: Answer
) -> Uncertainty:
    term, of_residuals, x = _Budgeted(ending.term, plan), plan.returns == "residuals", answer.x
    stencil, count = Stencil(plan.problem(plan.x0), x), float(sums.total(nan if squares is None else squares))

    def spread(stencil: Stencil, more_squares: int = 0) -> Asking[Spread]:
        squares = None if isnan(count) else int(count) + more_squares
        return (Jacobian(stencil) if of_residuals else Hessian(stencil, squares)).spread()

    summand, asking = (Residuals if of_residuals else Summand)(term, stencil.problem), spread(stencil)
    if plan.has_own_parts:
        from rgf_mpi.solvers.covariance.binding import Restriction

        with np.errstate(all="ignore"):
            restriction = Restriction(
                term, stencil, ending.steps.own, answer.outputs, of_residuals, sums.total
            )
        summand, asking = restriction.summand, restriction.spread(spread)

    def solve() -> Asking[Uncertainty]:
        return _in_users_units(plan.parameters, x, (yield from asking))

    found = collective.run(team, solve(), lambda request: sums.total(summand.reply(request)), Uncertainty)
    if sums.any(term.is_spent):
        return _without_errors(
            plan.parameters, x, _NO_BUDGET.format(evaluations_to_reserve(len(x), of_residuals))
        )
    return found


def _rows(parameters: Parameters, x: Array, stderr: Array, intervals: Array, defects: list[str]) -> list[Row]:
    columns = np.array([parameters.external(x), stderr, *intervals.T])
    return [
        {
            "name": parameters.name(variable),
            **{key: None if isnan(one) else one for key, one in zip(NUMBERS, numbers, strict=True)},
            "defect": defects[variable] or None,
        }
        for variable, numbers in enumerate(columns.T.tolist())
    ]


def _without_errors(parameters: Parameters, x: Array, why: str) -> Uncertainty:
    unknown = np.full(len(x), nan)
    intervals = np.full((len(x), 2), nan)
    rows = _rows(parameters, x, unknown, intervals, [""] * len(x))
    return Uncertainty(np.outer(unknown, unknown), unknown, intervals, {"rows": rows, "notes": [why]}, why)


def _in_users_units(parameters: Parameters, x: Array, spread: Spread) -> Uncertainty:
    from scipy.special import stdtrit

    freedom, defects = spread.degrees_of_freedom, spread.defects
    if freedom is not None and freedom <= 0:
        return _without_errors(parameters, x, _NO_FREEDOM)
    axes = np.where(np.array(defects)[:, None] == "", np.column_stack([spread.axes, 0 * x]), nan)
    reach = stdtrit(freedom or inf, _QUANTILE) * np.linalg.norm(axes, axis=1)
    # Symmetric on the scale that is searched, so on a log scale an interval stays above 0.
    ends, box = np.array([x - reach, x + reach]), parameters.box
    intervals = parameters.external(np.clip(ends, box.lower, box.upper) if box else ends).T
    # The delta method.
    axes *= parameters.derivative(x)[:, None]
    stderr = np.linalg.norm(axes, axis=1)
    notes = [_OF_A_LIKELIHOOD if freedom is None else _OF_RESIDUALS.format(freedom)] * (not all(defects))
    names = {why: [parameters.name(j) for j, own in enumerate(defects) if own == why] for why in Defect}
    remark = " ".join(f"No standard error for {', '.join(names[why])}: {why}." for why in names if names[why])
    estimates = {"rows": _rows(parameters, x, stderr, intervals, defects), "notes": notes, "freedom": freedom}
    return Uncertainty(axes @ axes.T, stderr, intervals, estimates, remark)
