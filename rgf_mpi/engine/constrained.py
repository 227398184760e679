"""What the engine does differently where any agent has constraints, local variables or a coupling."""

from collections.abc import Callable
from functools import partial
from math import inf, isnan
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.limits import Limits, Term
from rgf_mpi.core.sets import box_of
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.types import Array, State
from rgf_mpi.engine.checking import lack
from rgf_mpi.engine.settings import Settings
from rgf_mpi.engine.summary import Answer
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.constrained.law import ConstrainedSurplus, GivenConstrainedSteps, Law
from rgf_mpi.methods.oracles import Mu
from rgf_mpi.methods.steps import Steps
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.constraints import Joint, Local
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.solvers.constrained.solver import ConstrainedSolver, FeasibilitySolver
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand

# Without steps and max_evals: an agent's most evaluations for each of its variables, and one more.
_DEFAULT_EVALUATIONS = {"coordinated": 2000, "rgf": 20_000}
# With a given step size, the share of max_evals that is kept to find out whether the constraints meet.
_KEPT_FOR_FEASIBILITY = 0.02
# By how much of its size a constraint at the start may differ on a resume, through rounding or noise.
_SAME = 1e-6


def _refuse_combinations(problem: LocalProblem, settings: Settings) -> None:
    name, oracle = settings.kind.name, settings.oracle
    refusals = {
        f"the method {name}. Use rgf or coordinated": name not in _DEFAULT_EVALUATIONS,
        "project. Give that set as constraints": settings.project is not box_of(settings.project),
        "a vectorized or built-in cost. Give a function of one point": settings.vectorized
        or problem.built_in,
        "privacy. Use bounds for public limits": settings.privacy,
        "asynchronous. Leave it out": settings.asynchronous,
        "compress. Leave it out": settings.compress,
        f"the {oracle} oracle. Use one-sided or two-sided": oracle not in ("one-sided", "two-sided"),
    }
    for refusal in filter(refusals.get, refusals):
        raise InputError(f"constraints, local and coupling cannot be combined with {refusal}.")
    if settings.covariance and (settings.constraints or settings.coupling):
        raise InputError(
            "covariance cannot allow for constraints or coupling. Leave it out; or give bounds and "
            "local_bounds, and use an equality to eliminate a variable."
        )
    if settings.covariance and not len(settings.x0):
        raise InputError("covariance is that of the shared variables, and x0 has none. Leave it out.")
    if settings.max_evals is not None and settings.max_evals < 2:
        raise InputError("constraints, local and coupling need a max_evals of at least 2.")


class _CostAlone:
    """The evaluator as the covariance wants it: with the residuals or the value, and nothing else."""

    def __init__(self, evaluator: Evaluator, columns: slice) -> None:
        self._evaluator, self._columns = evaluator, columns

    @property
    def count(self) -> int:
        return self._evaluator.count

    def outputs(self, points: Array, gaps: bool) -> Array:
        return self._evaluator.outputs(points, gaps=gaps)[:, self._columns]


class Constrained:
    """One agent's own part of the problem, through the set-up, the steps and the finish."""

    def __init__(self, team: Team, problem: LocalProblem, settings: Settings) -> None:
        """All agents call this together. It fits the settings to the problem."""
        _refuse_combinations(problem, settings)
        self._team, self._settings, local = team, settings, Local(settings.local, settings.local_bounds)
        if local.doubt:
            team.warn(f"agent {team.rank}'s local_bounds are read as bounds are, and {local.doubt}")
        own = settings.constraints, settings.coupling
        self.joint = Joint(
            problem.cost, settings.parameters, local, *own, args=settings.args, returns=settings.returns
        )
        settings.kind, settings.runs_all_steps = settings.kind._replace(linear=False), False
        if settings.is_automatic and settings.kind.steps == "fitted":
            has_more = bool(len(local.start)) or settings.coupling is not None or not len(settings.x0)
            if not team.roll_call(has_more) or has_more:
                lack(settings, "local or coupling")
        self._max_evals = inf if settings.max_evals is None else settings.max_evals
        if settings.has_solver and settings.has_default_budget:
            # The number of local variables is private, so each agent has a budget of its own.
            settings.steps = settings.max_evals = None
            self._max_evals = _DEFAULT_EVALUATIONS[settings.kind.name] * (
                len(settings.x0) + len(local.start) + 1
            )
        if settings.tol is not None and not settings.is_automatic:
            warning = (
                "with constraints or local variables, a given step_size ignores tol. Leave it on 'auto'."
            )
            settings.tol, settings.warnings = None, (*settings.warnings, warning)
        self.kept_evaluations = 1 + int(_KEPT_FOR_FEASIBILITY * (settings.max_evals or 0))
        self._summand: ConstrainedSummand | None = None
        self._given: Law | None = None

    def start(self, evaluator: Evaluator, x0: Array, stored: Array | None) -> Array:
        """Evaluate the start. Return what must not have changed when the run is resumed."""
        self._evaluator, self._term = evaluator, self.joint.term(evaluator, x0)
        term = self._term
        limits = np.concatenate(term.coupling)
        if not self._team.roll_call(hash(tuple(limits.tolist())) >> 2):
            raise InputError(
                "the agents differ in the number or the limits of their coupling. Give every agent the same "
                "limits, and a share of zeros to one that takes no part."
            )
        fingerprint = np.concatenate(
            [term.start, *term.bounds, *term.constraints, limits, term.at_start[1 : term.functions]]
        )
        if stored is not None and not (
            stored.shape == fingerprint.shape and np.allclose(stored, fingerprint, _SAME, 0)
        ):
            raise InputError(
                "cannot resume the run: constraints, local, local_bounds or coupling has changed. Run it as "
                "before, or choose another folder."
            )
        return fingerprint

    def given_steps(self, alpha: Callable[[int], float], mu: Mu, key: list[int]) -> tuple[Method, Steps]:
        settings, term = self._settings, self._term
        term = term._replace(evaluate=partial(self._evaluator.masked_outputs, shared=term.shared))
        self._given = Law(term, self._team.size, key, settings.directions, settings.oracle == "two-sided")
        steps = GivenConstrainedSteps(self._given, alpha, mu)
        return ConstrainedSurplus(len(term.coupling.low), steps.move), steps

    @property
    def limits(self) -> Limits:
        return self._term.constraints

    def parts(self, problem: Problem) -> tuple[ConstrainedSummand, ConstrainedSolver | None]:
        own = problem._replace(max_evals=min(problem.max_evals, self._max_evals))
        self._summand = ConstrainedSummand(self._evaluator, own, self._term)
        is_fit = self._settings.returns == "residuals"
        solver = None if self._team.rank else ConstrainedSolver(problem, self._term.coupling, is_fit)
        return self._summand, solver

    def finish(
        self, sums: SecureSum, termination: Termination, problem: Problem, state: State, is_steered: bool
    ) -> tuple[Answer, Termination, dict[str, Any]]:
        """Return the answer, the termination, and the result's fields.

        problem starts at the agents' mean x, and state is the method's. is_steered says that a solver ran.
        """
        term, x = self._term, problem.x0
        if self._summand and is_steered:
            model = self._summand.model
            x, prices = self._team.broadcast((model.z[: term.shared], self._summand.prices))
            z = np.concatenate([x, model.z[term.shared :]])
            is_known = np.array_equal(z, model.z) and not isnan(model.values[0])
            values = model.values if is_known else term.evaluate(z[None], False)[0]
        else:
            z, prices = x, np.empty(0)
            if self._given:
                z, prices = (
                    np.append(x, self._given.z[term.shared :]),
                    sums.total(state.prices) / self._team.size,
                )
            values = term.evaluate(z[None], False)[0]
        self.joint.u = z[term.shared :]
        own = float(np.abs(term.constraints.excess(values[term.constraint_rows])).max(initial=0.0))
        (cost, violation), shares = np.split(sums.total(np.r_[values[0], own, values[term.share_rows]]), [2])
        coupled = float(np.abs(term.coupling.excess(shares)).max(initial=0.0))
        violation += coupled
        if violation > 0 and self._given and not termination.interrupted:
            termination = self._unless_infeasible(
                sums, termination, problem, term._replace(start=z, at_start=values)
            )
        if violation > 0 and termination.status != Status.CONVERGED:
            termination = termination.adding(
                f"The constraints are violated by {violation:.3g} in all; maxcv has an agent's own part."
            )
        if isnan(cost):
            termination = termination.adding("A cost or a constraint fails at the answer. Give bounds.")
        fields = {
            "local": self.joint.local.shown(self.joint.u) if self.joint.local.is_given else None,
            # The derivative of the minimum by each limit: the Lagrangian's multiplier with the other sign.
            "multipliers": 0.0 - prices if len(prices) else None,
            "maxcv": max(own, coupled),
        }
        return Answer(x, None if isnan(cost) else float(cost)), termination, fields

    def for_covariance(self) -> tuple[Any, Problem]:
        """After finish: what evaluates the cost at rows (x, u), and the problem of the local variables."""
        columns = slice(1, None) if self._settings.returns == "residuals" else slice(1)
        return _CostAlone(self._evaluator, columns), Problem(self.joint.u, *self.joint.local.bounds)

    def _unless_infeasible(
        self, sums: SecureSum, termination: Termination, problem: Problem, term: Term
    ) -> Termination:
        """Given steps cannot tell sets that do not meet from a run that is too short. The solver can."""

        def without_cost(outputs: Array) -> Array:
            return np.asarray(outputs[..., : term.functions] * (np.arange(term.functions) > 0))

        def evaluate(points: Array, tentative: bool) -> Array:
            return without_cost(term.evaluate(points, tentative))

        problem = problem._replace(max_evals=self._max_evals, mu=None)
        bare = term._replace(evaluate=evaluate, at_start=without_cost(term.at_start))
        summand, solver = (
            ConstrainedSummand(self._evaluator, problem, bare),
            FeasibilitySolver(problem, term.coupling),
        )
        # Every agent is told the same sums, so each runs the same solver.
        while isinstance(end := solver.ask(), Request):
            solver.tell(sums.total(summand.reply(end)))
        return end if end.status == Status.INFEASIBLE else termination
