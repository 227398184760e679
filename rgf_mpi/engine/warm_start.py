"""warm_start: what a run leaves in its Result for a later one, and how that one takes it up."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array
from rgf_mpi.records.result import Learned, Result

if TYPE_CHECKING:
    from rgf_mpi.engine.ending import Ending
    from rgf_mpi.engine.plan import Plan
    from rgf_mpi.mpi.team import Team


def _misfit(cause: str) -> InputError:
    return InputError(
        f"warm_start does not fit this problem: {cause}. Give a result of the same model; or leave "
        "warm_start out, and put the values that still hold into x0 and local."
    )


def of_agent(result: Any, rank: int, agents: int) -> Any:
    """Of launch's result, that agent's own. Only local variables tie a Result to its agent."""
    owns = getattr(result, "agents", None)
    if not isinstance(result, Result) or owns is None:
        return result
    if len(owns) != agents and result.local is not None:
        raise _misfit(f"it has the local variables of {len(owns)} agents, and there are now {agents}")
    return owns[rank % len(owns)]


def _form(variables: Any) -> Any:
    if isinstance(variables, Mapping) and variables:
        return set(variables)
    return np.array(variables or () if isinstance(variables, Mapping | None) else variables, object).size


def _in_order(earlier: Any, given: Any) -> Any:
    return {name: earlier[name] for name in given} if isinstance(given, Mapping) else earlier


def starts(result: Result, x0: Any, local: Any) -> dict[str, Any]:
    """x0 and local, with the result's values. A refusal reaches all ranks, so it quotes nothing of local."""
    x = result.params or result.x
    if _form(x) != _form(x0):
        then, now = (
            sorted(map(str, form)) if isinstance(form, set) else form for form in map(_form, (x, x0))
        )
        raise _misfit(f"it has {then} for parameters, and x0 has {now}")
    if _form(result.local) != _form(local):
        raise _misfit("its local variables differ from local in their number or their names")
    return {"x0": _in_order(x, x0), "local": _in_order(result.local, local) if _form(local) else local}


def _layout(plan: "Plan") -> tuple[Any, ...]:
    """What a solver learns means the same in another run only if this is the same."""
    parameters, local = plan.parameters, list(plan.local) if isinstance(plan.local, Mapping) else []
    is_fit = plan.returns == "residuals"
    return is_fit, plan.has_own_parts, parameters.names, parameters.is_log.tolist(), local


def add_learned(plan: "Plan", rank: int, ending: "Ending") -> None:
    own, bridge = ending.steps.own, ending.steps.bridge
    own = Own(multipliers=own.multipliers, learned=bridge.summand.learned() if bridge else {})
    public = bridge.solver.learned() if bridge and bridge.solver else {}
    ending.fields["_learned"] = Learned(rank, _layout(plan), public, own)


def recalled(team: "Team", plan: "Plan", term: Term) -> tuple[dict[str, Array], Own]:
    """All agents call this together. Return what the solver has learned, and this agent's own part."""
    assert plan.warm_start is not None
    result, none = plan.warm_start, Own(multipliers=np.zeros(len(term.constraints.low)))
    agent, layout, public, own = result._learned or Learned(team.rank, (), {}, none)
    prices = np.zeros(len(term.coupling.low)) if result.multipliers is None else -result.multipliers
    if agent != team.rank and (result.local is not None or len(own.multipliers)):
        raise _misfit(f"it is agent {agent}'s Result, with that agent's own variables or constraints")
    if (len(own.multipliers), len(prices)) != (len(term.constraints.low), len(term.coupling.low)):
        raise _misfit("the number of limits in constraints or coupling has changed")
    if layout != _layout(plan):
        public, own = {}, own._replace(learned={})
    return team.broadcast(public), own._replace(local=term.start[term.shared :], prices=prices)
