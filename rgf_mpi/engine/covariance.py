"""covariance=True: the finish runs a solver of its own at the answer, through secure sums."""

from math import inf, isnan, nan
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.types import Array, Gate
from rgf_mpi.engine.choose import public_problem
from rgf_mpi.engine.settings import Settings
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request, answered
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.parameters import Parameters
from rgf_mpi.records.estimates import NUMBERS, Row
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance import evaluations_to_reserve
from rgf_mpi.solvers.covariance.hessian import Hessian
from rgf_mpi.solvers.covariance.jacobian import Jacobian
from rgf_mpi.solvers.covariance.profile import ProfiledResiduals, ProfiledValues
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
    estimates: dict[str, Any]
    # For the run's message: which standard errors are missing, and why.
    remark: str

    def stored(self) -> dict[str, Any]:
        """For result.json, which has null for NaN."""
        covariance = [[None if isnan(one) else one for one in row] for row in self.covariance.tolist()]
        stderr = [row["stderr"] for row in self.estimates["rows"]]
        return {"covariance": covariance, "stderr": stderr, "estimates": self.estimates}


class _OutOfBudgetError(Exception):
    """All agents raise this in the same round."""


class _Budgeted(Gate):
    """A gate without masks, which evaluates nothing beyond max_evals, and where no failure ends the job."""

    def __init__(self, evaluator: Evaluator, settings: Settings) -> None:
        self._evaluator, self._tries = evaluator, settings.tries_at_the_answer
        self._max_evals = inf if settings.max_evals is None else settings.max_evals
        self.count, self.is_spent = evaluator.count, False

    def outputs(self, points: Array, tentative: bool = False) -> Array:
        rows = [np.full(1, nan)] * len(points)
        for _ in range(self._tries):
            left = [index for index, row in enumerate(rows) if np.isnan(row).any()]
            self.is_spent |= self.count + len(left) > self._max_evals
            if self.is_spent or not left:
                break
            self.count += len(left)
            for index, row in zip(left, self._evaluator.outputs(points[left], gaps=True), strict=True):
                rows[index] = row
        return np.array(np.broadcast_arrays(*rows))

    def __call__(self, points: Array, tentative: bool = False) -> list[float]:
        """Only for a value or losses."""
        return list(self.outputs(points).sum(axis=1))


def _summand(
    gate: _Budgeted, problem: Problem, x: Array, of_residuals: bool, local: Problem | None
) -> Summand:
    if local is None or not len(local.x0):
        return (Residuals if of_residuals else Summand)(gate, problem)
    return (ProfiledResiduals if of_residuals else ProfiledValues)(gate, problem, x, Stencil(local, local.x0))


def estimate_uncertainty(
    team: Team,
    sums: SecureSum,
    settings: Settings,
    evaluator: Evaluator,
    x: Array,
    *,
    interrupted: bool = False,
    squares: int | None = None,
    local: Problem | None = None,
) -> Uncertainty:
    """All agents call this together.

    Where the cost is a value that sums so many squares, their variance is estimated as for residuals. With
    local, whose x0 is this agent's own variables at the answer, the evaluator takes rows (x, u).
    """
    parameters, of_residuals = settings.parameters, settings.returns == "residuals"
    if interrupted:
        return _without_errors(parameters, x, _INTERRUPTED)
    team.position = "while finding the covariance"
    gate, problem = _Budgeted(evaluator, settings), public_problem(settings, settings.x0)
    count = None if squares is None else int(sums.total(squares))
    summand = _summand(gate, problem, x, of_residuals, local)

    def add_up(request: Request) -> Array:
        reply = summand.reply(request)
        if sums.any(gate.is_spent):
            raise _OutOfBudgetError
        return sums.total(reply)

    def ask(request: Request) -> Array:
        team.broadcast(request.encode())
        return add_up(request)

    # Agent 0 broadcasts each request, and at last what it has found.
    news: Any = None
    try:
        if team.rank == 0:
            stencil = Stencil(problem, x)
            solver = Jacobian(stencil) if of_residuals else Hessian(stencil, count)
            news = tuple(_in_users_units(parameters, x, answered(solver.spread(), ask)))
        while isinstance(news := team.broadcast(news), np.ndarray):
            add_up(Request.decode(news))
            news = None
        return Uncertainty(*news)
    except _OutOfBudgetError:
        return _without_errors(parameters, x, _NO_BUDGET.format(evaluations_to_reserve(len(x), of_residuals)))


def _rows(parameters: Parameters, x: Array, stderr: Array, reach: Array, defects: list[str]) -> list[Row]:
    """An interval is symmetric on the scale that is searched, so on a log scale it stays above 0."""
    columns = np.array([parameters.external(x), stderr, *map(parameters.external, (x - reach, x + reach))])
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
    rows = _rows(parameters, x, unknown, unknown, [""] * len(x))
    return Uncertainty(np.outer(unknown, unknown), unknown, {"rows": rows, "notes": [why]}, why)


def _in_users_units(parameters: Parameters, x: Array, spread: Spread) -> Uncertainty:
    from scipy.special import stdtrit

    freedom, defects = spread.degrees_of_freedom, spread.defects
    if freedom is not None and freedom <= 0:
        return _without_errors(parameters, x, _NO_FREEDOM)
    axes = np.where(np.array(defects)[:, None] == "", np.column_stack([spread.axes, 0 * x]), nan)
    reach = stdtrit(freedom or inf, _QUANTILE) * np.linalg.norm(axes, axis=1)
    # The delta method.
    axes *= parameters.derivative(x)[:, None]
    stderr = np.linalg.norm(axes, axis=1)
    notes = [_OF_A_LIKELIHOOD if freedom is None else _OF_RESIDUALS.format(freedom)] * (not all(defects))
    names = {why: [parameters.name(j) for j, own in enumerate(defects) if own == why] for why in Defect}
    remark = " ".join(f"No standard error for {', '.join(names[why])}: {why}." for why in names if names[why])
    estimates = {"rows": _rows(parameters, x, stderr, reach, defects), "notes": notes}
    return Uncertainty(axes @ axes.T, stderr, estimates, remark)
