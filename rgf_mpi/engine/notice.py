"""One line on what a run hides, and what not. docs/explanation/privacy.md has the evidence."""

from rgf_mpi.engine.plan import Plan
from rgf_mpi.privacy.masks import MOST_DENSE_VARIABLES

_NOT_ENOUGH = "To protect records, see --dp-epsilon."


def privacy_notice(plan: Plan, agents: int) -> str:
    return f"privacy: {_guarantee(plan, agents) if plan.privacy else _what_is_seen(plan, agents)}"


def _guarantee(plan: Plan, agents: int) -> str:
    privacy = plan.privacy
    assert privacy is not None
    budget = f"each record is hidden with epsilon {privacy.epsilon:g} and delta {privacy.delta:g}"
    others = f"any {privacy.colluders} agents together" if privacy.colluders > 1 else "any one other agent"
    if not plan.is_automatic or privacy.colluders >= agents - 1:
        others = "all other agents together"
    return f"{budget} from {others}, in method {plan.kind.name}."


def _what_is_seen(plan: Plan, agents: int) -> str:
    kind = plan.kind
    if agents == 1:
        return "there is one agent, so nothing is sent."
    if agents == 2:
        return "two agents cannot hide their costs: each knows the masks, and can take its part off a sum."
    if kind.steps == "own" or plan.lacking:
        return (
            "agent 0 sees the sum of the costs at each point. Whoever knows their form can often split that "
            f"into the agents' parts. {_NOT_ENOUGH}"
        )
    if kind.built_in:
        sums = " Agent 0 also sees sums of the costs, which it can often split." * plan.has_solver
        seen = "gradients" if plan.is_automatic else "iterates"
        return f"neighbours see an agent's {seen}, and so {_by_the_mask(plan)}.{sums} {_NOT_ENOUGH}"
    names = ", ".join([*getattr(kind.home, "pulls", ()), *getattr(kind.home, "pushes", ())])
    sent = f"pulls, pushes ({names}) or announces" if names else "announces"
    iterate = ", and x itself for tol" if plan.tol is not None else ""
    return f"neighbours see all that {kind.name} {sent}{iterate}. That may show a cost."


def _by_the_mask(plan: Plan) -> str:
    mask = plan.mask
    if not isinstance(mask, str):
        return "its masked cost; what your mask hides has not been measured"
    if mask in ("none", "paper"):
        weak = ", which the paper's mask hardly hides" if mask == "paper" else ""
        return f"much of its cost{weak}"
    if plan.seed is not None:
        return "much of its cost, since the seed gives the masks away"
    large = f"if its scale, {plan.mask_scale:g}, is several times"
    if mask == "affine":
        return f"its cost's curvature. The mask hides the linear part, {large} the gradient"
    if len(plan.x0) > MOST_DENSE_VARIABLES:
        return f"its curvature off the diagonal. The mask hides diagonal and linear part, {large} theirs"
    return f"its masked cost. The mask hides curvature and linear part, {large} theirs, and no higher term"
