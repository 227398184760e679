"""covariance: the finish runs a solver of its own at the answer, through secure sums."""

from functools import partial
from math import inf, isnan, nan
from sys import maxsize
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.term import Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.engine import collective
from rgf_mpi.engine.ending import Ending
from rgf_mpi.engine.plan import Plan
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.requests import answered
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.constraints import Local
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.parameters import Parameters
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.records.estimates import NUMBERS, Row
from rgf_mpi.solvers.covariance.axes import Defect, Spread
from rgf_mpi.solvers.covariance.binding import Restricted
from rgf_mpi.solvers.covariance.fit import Errors, Fit, errors
from rgf_mpi.solvers.covariance.stencil import Stencil

# The upper end of a two-sided interval of 95%.
_QUANTILE = 0.975
# If noise has left the answer so many standard errors from the minimum, they are found again there.
_FAR_OFF = 0.3
_OF_RESIDUALS = "The errors take all residuals to have one variance, estimated with {:,} degrees of freedom."
_OF_A_LIKELIHOOD = "The errors take the sum of the costs to be a negative log-likelihood."
_ROBUST = "The errors are the sandwich estimate, which takes the {:,} records to be independent."
_OFF_CENTRE = (
    "The intervals are centred on the minimum, which noise has hidden by up to {:.1f} standard errors."
)
_NO_FREEDOM = "There are no standard errors, since they take more {} than parameters."
_INTERRUPTED = "There are no standard errors, since the run was interrupted."
_NO_BUDGET = (
    "There are no standard errors, since max_evals left too few evaluations: they take about {}. "
    "Raise max_evals."
)


class _Found(NamedTuple):
    errors: Errors
    # Goes under the table, and into the message if it says why there are no errors.
    note: str
    # Of Student's t, for all parameters or for each.
    freedom: Array | float = inf
    # The cost's rise over a standard error, where it has been found.
    unit: float | None = None
    # From the answer to the middle of the intervals.
    step: Array | float = 0.0

    @property
    def offset(self) -> float:
        """That step in standard errors."""
        stderr = self.errors.stderr[: len(self.errors.covariance)]
        return float(np.fmax.reduce(np.abs(self.step) / np.where(stderr, stderr, nan), initial=0.0))


class _Budgeted(Wrapped):
    """It keeps within max_evals, tries a point as often as the answer, and survives any failure."""

    def __init__(self, evaluator: Evaluator, plan: Plan, problem: LocalProblem) -> None:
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
            outputs = np.array([np.broadcast_to(row, max(evaluator.width, first)) for row in rows])
            if problem.records:
                records = plan.parameters.adapted(problem.records, takes_arrays=True)(points)
                outputs = np.hstack([outputs[:, :first], records + 0 * outputs[:, :1]])
            self.is_observed = self.is_observed | (np.abs(outputs[:, first:]) > 0).any(axis=0)
            return outputs

        super().__init__(evaluator, evaluate)
        evaluator.keeps_vectors |= plan.covariance == "robust"
        first, self.is_spent = evaluator.functions, False
        # A record that is 0 at every point, as with a weight of 0, is no observation.
        self.is_observed: Any = np.False_


def add_covariance(team: Team, sums: SecureSum, plan: Plan, problem: LocalProblem, ending: Ending) -> None:
    assert ending.answer is not None
    team.position = "while finding the covariance"
    parameters, x = plan.parameters, ending.answer.x
    z = np.append(x, ending.steps.own.local)
    if ending.termination.interrupted:
        found = _without_errors(len(x), z, _INTERRUPTED)
    else:
        term = _Budgeted(ending.term, plan, problem)
        with np.errstate(all="ignore"):
            estimate, before = partial(_estimated, team, sums, plan, problem, ending, term), term.count
            found = estimate(z)
            has_room = (plan.max_evals or inf) - term.count > 2 * (term.count - before)
            if team.least(found.offset > _FAR_OFF and has_room):
                centre = team.broadcast(plan.problem(x).nearest(x + found.step))
                found = estimate(centre)
                found = found._replace(step=centre - x + found.step)
        if sums.any(term.is_spent):
            found = _without_errors(len(x), z, _NO_BUDGET.format(plan.evaluations_for_covariance))
    (stderr, own_stderr), defects = np.split(found.errors.stderr, [len(x)]), found.errors.defects[: len(x)]
    # Symmetric on the scale that is searched, so on a log scale an interval stays above 0.
    reach = stderr * team.broadcast(None if team.rank else quantile_of(found.freedom))
    intervals = parameters.external(plan.problem(x).clip(x + found.step + np.array([-reach, reach]))).T
    # The delta method.
    slopes = parameters.derivative(x)
    covariance, stderr = found.errors.covariance * np.outer(slopes, slopes), stderr * slopes
    rows = _rows(parameters, np.column_stack([parameters.external(x), stderr, intervals]), defects)
    notes = [found.note] * (not all(defects)) + [_OFF_CENTRE.format(found.offset)] * (found.offset > _FAR_OFF)
    freedom = found.freedom if isinstance(found.freedom, int) else None
    estimates = {"rows": rows, "notes": notes, "freedom": freedom, "unit": found.unit}
    if np.isnan(stderr).all() and not any(defects):
        ending.remark(found.note)
    for why in Defect:
        if names := [parameters.name(j) for j, own in enumerate(defects) if own == why]:
            ending.remark(f"No standard error for {', '.join(names)}: {why}.")
    ending.fields.update(covariance=covariance, stderr=stderr, intervals=intervals, estimates=estimates)
    if (local := Local(plan.local, plan.local_bounds)).is_given:
        ending.fields["local_stderr"] = local.shown(own_stderr)
    # result.json has null for NaN.
    ending.stored.update(
        covariance=[[None if isnan(one) else one for one in row] for row in covariance.tolist()],
        stderr=[row["stderr"] for row in rows],
        estimates=estimates,
    )


def _estimated(
    team: Team, sums: SecureSum, plan: Plan, problem: LocalProblem, ending: Ending, term: _Budgeted, z: Array
) -> _Found:
    dim, of_residuals = len(plan.x0), plan.returns == "residuals"
    is_robust, are_squares = plan.covariance == "robust", of_residuals or sums.any(problem.has_residuals)
    (outputs,) = term.evaluate(z[None])
    # The records, and not the cost: a penalty is no residual.
    records = outputs[term.functions :]
    squares = float(sums.total(records @ records + 0 * outputs[0]))
    if isnan(squares):
        return _without_errors(dim, z, "", Defect.FAILS)
    unit = squares / max(int(sums.total(term.is_observed.sum())), 1) if are_squares else 0.5
    spare = team.least(min(plan.max_evals or maxsize, maxsize) - term.count)
    repeats = spare // plan.evaluations_for_covariance
    parts = term, Stencil(plan.problem(plan.x0), z[:dim]), outputs, unit, of_residuals, sums.total, repeats
    fit = Restricted(ending.steps.own, *parts) if plan.has_own_parts else Fit(*parts)
    search = fit.search(float(sums.total(fit.summand.outputs[0])))
    spread = collective.run(
        team, partial(answered, search), lambda request: sums.total(fit.summand.reply(request)), Spread
    )
    frame = fit.frame(spread)
    if not (are_squares or is_robust):
        return _Found(errors(frame, dim, unit), _OF_A_LIKELIHOOD, inf, unit)
    count, own_axes = int(sums.total(term.is_observed.sum())), int(sums.total(len(frame.own)))
    if (freedom := count - len(spread.axes) - own_axes + fit.regained) <= 0:
        return _without_errors(dim, z, _NO_FREEDOM.format("residuals" if are_squares else "losses"))
    # Under constraints the residuals pull even at the minimum.
    step = spread.step * (not plan.has_own_parts)
    if not is_robust:
        if not of_residuals and len(spread.axes):
            squares = max(squares - fit.explained(spread), 0.0)
        unit = squares / freedom
        return _Found(errors(frame, dim, unit), _OF_RESIDUALS.format(freedom), freedom, unit, step)
    middle, effective = fit.sandwich(frame, spread, are_squares)
    return _Found(errors(frame, dim, middle), _ROBUST.format(count), np.fmin(effective, freedom), None, step)


def _without_errors(dim: int, z: Array, why: str, defect: str = "") -> _Found:
    return _Found(Errors(np.full((dim, dim), nan), nan * z, [str(defect)] * len(z)), why)


def quantile_of(freedom: Array | float) -> Array:
    from scipy.special import stdtrit

    return np.atleast_1d(stdtrit(freedom, _QUANTILE))


def _rows(parameters: Parameters, table: Array, defects: list[str]) -> list[Row]:
    return [
        {
            "name": parameters.name(variable),
            **{key: None if isnan(one) else one for key, one in zip(NUMBERS, numbers, strict=True)},
            "defect": defects[variable] or None,
        }
        for variable, numbers in enumerate(table.tolist())
    ]
