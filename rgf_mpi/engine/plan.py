"""From the arguments to the plan of a run, which nothing changes afterwards."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from rgf_mpi.core import digests
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.sets import Ball, Intersection, box_of, constraint_of
from rgf_mpi.engine import combinations as table
from rgf_mpi.engine.declaring import Scope, declared
from rgf_mpi.engine.scipy_habits import refuse_foreign
from rgf_mpi.engine.settings import DEFAULTS, NETWORK, Settings
from rgf_mpi.engine.warm_start import starts
from rgf_mpi.methods.catalogue import EXTERNAL, METHODS, Kind, kind_of
from rgf_mpi.methods.oracles import evaluations_of
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.privacy.masks import DEFAULT_SCALES
from rgf_mpi.problems.parameters import Parameters
from rgf_mpi.solvers.covariance import evaluations_to_reserve

# Without steps and max_evals: how long a run with a given step size is, and the budget of one without.
_GIVEN_STEPS, _EVALUATIONS_A_VARIABLE = 2000, 2000
# With own parts, the default method's budget is so many times that.
_MORE_FOR_PENALTIES = 10
# Enough to get a value 999 times in 1,000 from a cost that fails every other time.
_TRIES_AT_THE_ANSWER = 10
# With a given step size, the share of max_evals that is kept to find out whether the constraints meet.
_KEPT_FOR_FEASIBILITY = 0.02
# And the evaluations for each parameter that are kept for the covariance of residuals.
_FOR_A_GIVEN_FIT = 6


@dataclass(eq=False, repr=False, frozen=True, kw_only=True)
class Plan(Settings):
    """The settings in force. x0 and project are those that methods see, and project has the bounds too."""

    # What it was made from.
    arguments: Mapping[str, Any]
    parts: set[str]
    kind: Kind
    parameters: Parameters
    warnings: Sequence[str]
    # Why the solver takes over from rgf at once, if an option is the cause.
    lacking: str

    @property
    def is_automatic(self) -> bool:
        """Whether no step size is given."""
        return isinstance(self.step_size, str)

    @property
    def has_solver(self) -> bool:
        """Whether the solver at agent 0 is to end the run."""
        return self.is_automatic and not self.leaderless

    @property
    def has_own_parts(self) -> bool:
        """Whether some agent has constraints, local variables or a coupling."""
        return any(part in self.parts for part in table.OWN_PARTS)

    @property
    def has_imperfect_network(self) -> bool:
        return any(name in self.parts for name, _, one in declared(self) if one.section == NETWORK)

    @property
    def runs_all_steps(self) -> bool:
        """Whether the user has asked for so many steps, and not for an accuracy."""
        hands_over = self.has_solver and self.kind.steps == "fitted" and not self.has_own_parts
        return hands_over and self.steps is not None and self.tol is None

    @property
    def needs_the_answer(self) -> bool:
        """Whether the costs are evaluated at the agents' mean, or the solver's point, even with no report."""
        return self.is_automatic or self.has_own_parts or bool(self.covariance)

    @property
    def shares_the_answer(self) -> bool:
        """Whether all agents return that point, and not their own iterates."""
        return (self.is_automatic or self.has_own_parts) and not self.leaderless

    @property
    def tries_at_the_answer(self) -> int:
        return 0 if self.privacy else _TRIES_AT_THE_ANSWER if self.on_failure == "avoid" else 1

    @property
    def tries_for_fun(self) -> int:
        """The evaluations that are set aside for the cost at the answer. The paper's law makes none."""
        if self.is_automatic:
            return self.tries_at_the_answer
        return self.has_own_parts * (1 + int(_KEPT_FOR_FEASIBILITY * (self.max_evals or 0)))

    @property
    def evaluations_for_covariance(self) -> int:
        return evaluations_to_reserve(len(self.x0), self.returns == "residuals")

    @property
    def set_aside(self) -> int:
        """The evaluations of max_evals that are kept for the finish."""
        wanted = self.evaluations_for_covariance if self.covariance else 0
        if wanted and self.returns == "residuals" and not self.is_automatic:
            # This sets the length of a run with a given step size, whose values must not change.
            wanted = _FOR_A_GIVEN_FIT * len(self.x0) + 1
        return self.tries_for_fun + min(wanted, (self.max_evals or 0) // 2)

    def allows(self, **changes: Any) -> bool:
        """For advice, which must name only what would be accepted."""
        try:
            make_plan({**self.arguments, **changes})
        except InputError:
            return False
        return True

    @property
    def takes_bounds(self) -> bool:
        return self.allows(bounds=(-inf, inf))

    def own_budget(self, variables: int) -> float:
        """Where the numbers of variables are private, so is each agent's default budget."""
        if self.steps is not None or self.max_evals is not None:
            return inf
        return _EVALUATIONS_A_VARIABLE * (variables + 1) * (_MORE_FOR_PENALTIES if self.kind.surplus else 1)

    def problem(self, start: Any) -> Problem:
        box, problem = box_of(self.project), Problem.unconstrained(start)
        return problem._replace(
            lower=box.lower if box else problem.lower,
            upper=box.upper if box else problem.upper,
            project=None if self.project is box else self.project,
            tol=self.tol,
            mu=self.mu if isinstance(self.mu, float) else None,
            max_evals=inf if self.max_evals is None else self.max_evals - self.set_aside,
            workers=self.workers,
            names=self.parameters.names,
            logs=tuple(self.parameters.is_log.nonzero()[0].tolist()),
        )

    def digests(self, scope: Scope) -> dict[str, Any]:
        """What must be the same in that scope, apart from the graph, x0 and the cost. Fit for JSON."""
        project, box, parameters = self.project, box_of(self.project), self.parameters
        project = project.project if isinstance(project, Intersection) else None if box else project
        shared = {
            "names": list(parameters.names) or None,
            "dim": len(self.x0),
            "log": [parameters.name(j) for j, is_log in enumerate(parameters.is_log) if is_log] or None,
            "bounds": box and f"{digests.of_array(box.lower)} to {digests.of_array(box.upper)}",
            "project": project and "function",
        }
        if isinstance(project, Ball):
            shared["project"] = f"ball of radius {project.radius!r} around {digests.of_array(project.center)}"
        for name, _, declaration in declared(self):
            if declaration.scope >= scope:
                value = getattr(self, name)
                shared[name] = declaration.digest(value) if declaration.digest else value
        return shared


def _checked(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Each setting by itself, in its usual form."""
    refuse_foreign(arguments, DEFAULTS)
    values = {**DEFAULTS, "cost": None, **arguments}
    for name, default, declaration in declared(Settings):
        if declaration.check and not (values[name] is None and default is None):
            values[name] = declaration.check(name, values[name])
    return values


def _is_given(name: str, value: Any) -> bool:
    default = DEFAULTS[name]
    if name == "constraints" and isinstance(value, list | tuple):
        return bool(value)
    return not (value is default or (isinstance(value, str | float | int) and value == default))


def _parts(values: Mapping[str, Any], kind: Kind, is_named: bool = False) -> set[str]:
    """What the table of combinations calls these settings. is_named says that the method was given."""
    is_default = kind.steps == "fitted" and not _is_given("step_size", values["step_size"])
    dim = len(x0) if isinstance(x0 := values["x0"], list | tuple | Mapping) else getattr(x0, "size", 1)
    conditions = {
        **{name: _is_given(name, values[name]) for name in DEFAULTS},
        f"the method {kind.name}" if kind.built_in else table.OWN_METHOD: True,
        f"the {values['oracle']} oracle": True,
        f"returns={values['returns']!r}": True,
        table.DEFAULT: is_default,
        table.DEFAULT_BY_NAME: is_default and is_named,
        table.BUILT_IN_MASK: isinstance(values["mask"], str) and values["mask"] != "none",
        table.VARYING_MU: callable(values["mu"]),
        table.KEEP_FEASIBLE: np.any(getattr(values["bounds"], "keep_feasible", False)),
        table.ROBUST: values["covariance"] == "robust",
        table.EMPTY_X0: dim == 0,
        table.MANY_VARIABLES: dim > table.MOST_FOR_RESIDUALS,
        table.HANDING_OVER: is_default and not values["leaderless"],
        table.ONE_EVALUATION: values["max_evals"] in (0, 1),
    }
    return {part for part, holds in conditions.items() if holds}


def needs_a_step_size(arguments: Mapping[str, Any]) -> bool:
    values = {**DEFAULTS, **arguments}
    return not _parts(values, kind_of(values["method"])).isdisjoint(table.NEED_A_STEP_SIZE)


def _budget(plan: Plan) -> Plan:
    """Fill in the limits that were left out."""
    dim = len(plan.x0)
    if plan.steps is None and plan.max_evals is None:
        if not plan.is_automatic:
            plan = replace(plan, steps=_GIVEN_STEPS)
        elif plan.kind is not EXTERNAL and not (plan.has_own_parts and plan.has_solver):
            plan = replace(plan, max_evals=_EVALUATIONS_A_VARIABLE * (dim + 1))
    if plan.privacy is None or plan.privacy.rounds is not None:
        return plan
    from rgf_mpi.solvers.private import ROUNDS

    # As many private rounds as the limits on steps and evaluations leave room for.
    each = dim + 1 if plan.is_automatic else evaluations_of(plan.oracle, plan.directions, dim)
    limits = [ROUNDS if plan.is_automatic else plan.steps, plan.max_evals and plan.max_evals // each]
    rounds = max(min(limit for limit in limits if limit is not None), 1)
    return replace(plan, privacy=replace(plan.privacy, rounds=rounds))


def make_plan(arguments: Mapping[str, Any], found: Collection[str] = (), order: Sequence[str] = ()) -> Plan:
    """What the arguments leave out takes its default. The cost may be left out too.

    found are the parts that the arguments do not show, such as another agent's constraints. order is agent
    0's order of the names.
    """
    if isinstance(arguments.get("bounds"), Iterator):
        # The plan is made again once the agents have met.
        arguments = {**arguments, "bounds": list(arguments["bounds"])}
    values, warnings, lacking = _checked(arguments), [], ""
    kind, is_named = kind_of(values["method"]), "method" in arguments
    parts = {*_parts(values, kind, is_named), *found}
    for rule in table.RULES:
        if not (matches := rule.matches(parts)):
            continue
        first, second = matches
        named = ", ".join(second) if rule.effect == table.Effect.IGNORED else second[0]
        text = rule.text.format(first[0], named).replace(table.OWN_METHOD, f"the method {kind.name}")
        match rule.effect:
            case table.Effect.REFUSED:
                raise InputError(text)
            case table.Effect.HANDS_OVER:
                lacking = lacking or text
            case table.Effect.COORDINATED:
                kind = METHODS["coordinated"]
            case table.Effect.IGNORED:
                values.update({name: DEFAULTS[name] for name in second})
                warnings.append(text)
            case table.Effect.WARNED:
                warnings.append(text)
        parts = {*_parts(values, kind, is_named), *found}

    if values["warm_start"] is not None:
        values.update(starts(values["warm_start"], values["x0"], values["local"]))
    parameters = Parameters(values["x0"], values["bounds"], values["log"])
    if order:
        parameters.reorder(order)
    start = parameters.start
    project = constraint_of(parameters.box, parameters.projection(values["project"]), len(start))
    values.update(project=project, x0=start if project is None else project(start))
    if kind is not EXTERNAL:
        values["method"] = kind.name if kind.built_in else kind.home
    if values["mask_scale"] is None and table.BUILT_IN_MASK in parts:
        values["mask_scale"] = DEFAULT_SCALES[values["mask"]]
    warnings += [parameters.doubt] * bool(parameters.doubt)
    values.update(arguments=arguments, parts=parts, kind=kind, parameters=parameters)
    return _budget(Plan(**values, warnings=warnings, lacking=lacking))
