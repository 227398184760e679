"""The agents' own constraints, local variables and coupling, at the start and at the end of a run."""

from functools import partial
from math import inf, isnan

import numpy as np

from rgf_mpi.core.digests import digest, token
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.status import Status, Termination
from rgf_mpi.core.term import Term, Wrapped
from rgf_mpi.core.types import Array
from rgf_mpi.engine import collective
from rgf_mpi.engine.ending import Ending
from rgf_mpi.engine.plan import Plan
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.requests import answered
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.constraints import Joint, Local
from rgf_mpi.problems.evaluator import Evaluator

# By how much of its size a constraint at the start may differ on a resume, through rounding or noise.
_SAME = 1e-6
_MOST_LIMITS = 2000


class OwnParts:
    """All agents go through this together, also those that have only a cost."""

    def __init__(self, team: Team, sums: SecureSum, plan: Plan) -> None:
        self._team, self._sums, self._plan = team, sums, plan
        local = Local(plan.local, plan.local_bounds)
        if local.doubt:
            team.warn(f"agent {team.rank}'s local_bounds are read as bounds are, and {local.doubt}")
        self.joint = Joint(plan.parameters, local, plan.constraints, plan.coupling, plan.args)

    def start(self, term: Evaluator, x0: Array, stored: Array | None) -> Array:
        """Evaluate the start. Return what must not have changed when the run is resumed."""
        self.joint.describe(term, x0)
        limits = np.concatenate(term.coupling)
        if not self._team.roll_call(token(digest(limits))):
            raise InputError(
                "the agents differ in the number or the limits of their coupling. Give every agent the same "
                "limits, and a share of zeros to one that takes no part."
            )
        if self._plan.is_automatic and self._plan.has_solver and len(term.coupling.low) > _MOST_LIMITS:
            raise InputError(
                f"coupling has {len(term.coupling.low):,} limits. The solver takes at most {_MOST_LIMITS:,}, "
                "since its sums can grow with their square. Leave out those that cannot bind, or plan for "
                "fewer periods at a time."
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

    def finish(self, ending: Ending) -> None:
        """Add the local variables, the prices and the violation."""
        assert ending.answer is not None
        term, own, outputs, local = ending.term, ending.steps.own, ending.answer.outputs, self.joint.local
        largest = float(np.abs(term.constraints.excess(outputs[term.constraint_rows])).max(initial=0.0))
        (violation,), shares = np.split(self._sums.total(np.append(largest, outputs[term.share_rows])), [1])
        coupled = float(np.abs(term.coupling.excess(shares)).max(initial=0.0))
        violation += coupled
        if violation > 0 and not (self._plan.is_automatic or ending.termination.interrupted):
            verdict = self._feasibility(term, np.append(ending.answer.x, own.local), outputs)
            ending.termination = verdict if verdict.status == Status.INFEASIBLE else ending.termination
        if violation > 0 and ending.termination.status != Status.CONVERGED:
            ending.remark(
                f"The constraints are violated by {violation:.3g} in all; maxcv has an agent's own part."
            )
        ending.fields.update(
            local=local.shown(own.local) if local.is_given else None,
            # The derivative of the minimum by each limit: the Lagrangian's multiplier with the other sign.
            multipliers=0.0 - self._sums.total(own.prices) / self._team.size if len(own.prices) else None,
            maxcv=np.nan if isnan(violation) else max(largest, coupled),
        )

    def _feasibility(self, term: Term, z: Array, outputs: Array) -> Termination:
        """Given steps cannot tell sets that do not meet from a run that is too short. The solver can."""
        from rgf_mpi.solvers.constrained.solver import FeasibilitySolver
        from rgf_mpi.solvers.constrained.summand import ConstrainedSummand

        def without_cost(rows: Array) -> Array:
            return np.asarray(rows[..., : term.functions] * (np.arange(term.functions) > 0))

        def evaluate(points: Array, tentative: bool) -> Array:
            return without_cost(term.evaluate(points, tentative))

        problem = self._plan.problem(z[: term.shared])._replace(
            max_evals=self._plan.max_evals or inf, mu=None
        )
        known = {"start": z, "at_start": without_cost(outputs), "matrix": np.vstack([0 * z, term.matrix[1:]])}
        summand = ConstrainedSummand(Wrapped(term, evaluate, **known), problem)
        asking = collective.solved(FeasibilitySolver(problem, term.coupling))
        return collective.run(
            self._team,
            partial(answered, asking),
            lambda one: self._sums.total(summand.reply(one)),
            Termination,
        )
