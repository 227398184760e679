"""Builds the agent that the plan asks for."""

import copy
from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import inf
from typing import Any

from rgf_mpi.core.errors import AgentError, user_failure
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.driver import Driver
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.synchronous import SynchronousAgent
from rgf_mpi.engine.toolkit import equip
from rgf_mpi.engine.warm_start import recalled
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.base import Method, by_neighbour
from rgf_mpi.methods.catalogue import EXTERNAL
from rgf_mpi.methods.oracles import CoordinateOracle, Mu, Oracle
from rgf_mpi.methods.steps import GivenSteps, Steps
from rgf_mpi.mpi.signals import interruption
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.compressors import compressor_of
from rgf_mpi.network.layout import Layout
from rgf_mpi.network.links import Links, LinksInTurn, PerfectLinks
from rgf_mpi.network.totals import Totals, TotalsPost
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.rest import RestTest
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator

PAPER_MU = 1e-2
# For each kind of problem: the solver at agent 0, and the part of it that each agent has.
_SOLVERS = {
    "value": ("descent:Descent", "base:Summand"),
    "losses": ("descent:Descent", "base:Summand"),
    "residuals": ("gauss_newton.solver:GaussNewton", "residuals:Residuals"),
    "constrained": ("constrained.solver:ConstrainedSolver", "constrained.summand:ConstrainedSummand"),
    "private": ("private:PrivateDescent", "private:PrivateSummand"),
    "external": ("external:ExternalSolver", "base:Summand"),
}
# Sets the draws of lost and late messages apart from the oracle's.
_FAULTS = 2


def _checked(name: str, schedule: Callable[[int], float], may_be_zero: bool) -> Callable[[int], float]:
    def value_at(k: int) -> float:
        try:
            value = float(schedule(k))
        except (Exception, SystemExit) as error:
            raise user_failure(f"its {name} function", error) from error
        if not (0 < value < inf or (value == 0 and may_be_zero)):
            least = "0 or more" if may_be_zero else "above 0"
            raise AgentError(f"{name}({k}) is {value}. It must be a finite number, {least}.")
        return value

    return value_at


def _given_alpha(plan: Plan) -> Callable[[int], float]:
    given, decay = plan.step_size, plan.step_decay
    if callable(given):
        return _checked("step_size", given, may_be_zero=True)
    first = 0.0 if given == "auto" else float(given)
    return lambda k: first / (k + 1) ** decay


def _given_mu(plan: Plan) -> Mu:
    given = plan.mu
    if callable(given):
        return _checked("mu", given, may_be_zero=False)
    return PAPER_MU if isinstance(given, str) else given


def _load(home: str) -> Any:
    """Ranks import only the solver that they run."""
    module, _, name = home.partition(":")
    return getattr(import_module(f"rgf_mpi.solvers.{module}"), name)


def solver_parts(plan: Plan, rank: int, term: Term, own: Own | None, problem: Problem) -> Any:
    """This agent's summand, which on a warm start begins with own; and on agent 0 the solver."""
    kind, arguments = plan.returns, list[Any]()
    if plan.kind is EXTERNAL:
        kind, arguments = "external", [plan.method]
    elif plan.privacy:
        kind, arguments = "private", [plan.privacy.rounds, plan.privacy.clip]
    elif plan.has_own_parts:
        kind, arguments = "constrained", [term.coupling, plan.returns == "residuals"]
    solver, summand = _SOLVERS[kind]
    budget = min(problem.max_evals, plan.own_budget(len(term.start)))
    part = _load(summand)(term, problem._replace(max_evals=budget))
    if own:
        part.start_from(own)
    return part, None if rank else _load(solver)(problem, *arguments)


def _given_steps(plan: Plan, agents: int, term: Any, key: list[int]) -> tuple[Method, Steps]:
    # A copy, so that the caller's object can serve another run.
    method = copy.copy(plan.kind.home) if isinstance(plan.kind.home, Method) else plan.kind.load()()
    dim, alpha, mu, project = len(plan.x0), _given_alpha(plan), _given_mu(plan), plan.project
    sampling = key, dim, plan.oracle, plan.directions, mu
    if plan.has_own_parts:
        from rgf_mpi.methods.constrained.law import ConstrainedSurplus, GivenConstrainedSteps, Law

        law = Law(
            term, agents, key, plan.directions, plan.oracle == "two-sided", plan.problem(plan.x0).project
        )
        steps = GivenConstrainedSteps(law, alpha, mu)
        return ConstrainedSurplus(len(term.coupling.low), steps.move), steps
    if plan.privacy:
        from rgf_mpi.methods.private import PrivateSteps, private_oracle

        return method, PrivateSteps(term, private_oracle(term, *sampling), alpha, project)
    oracle = CoordinateOracle(term, dim, mu) if plan.oracle == "coordinate" else Oracle(term, *sampling)
    if plan.on_failure == "avoid":
        from rgf_mpi.methods.avoiding import AvoidingSteps

        return method, AvoidingSteps(oracle, alpha, project, key)
    return method, GivenSteps(oracle, alpha, project)


def _automatic_steps(
    team: Team, plan: Plan, place: Neighbourhood, term: Term, masked: Term, totals: Totals, start: Array
) -> tuple[Method, Steps]:
    """A solver gets the term without its mask, which in a secure sum would hide nothing and cost digits."""
    from rgf_mpi.methods.automatic import AutomaticSteps
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.methods.coordinated import Coordinated

    def is_stop_due() -> bool:
        team.waiter.pulse()
        return interruption(team.started, plan.max_time) is not None

    problem, rounds, reason = plan.problem(start), None, plan.lacking
    if plan.kind.steps == "fitted" and not reason:
        from rgf_mpi.engine.leaderless import rounds_of, why_too_slow

        reason = why_too_slow(place) if plan.has_solver else ""
        rounds = None if reason else rounds_of(team, plan, place, masked, problem)
    learned, own = recalled(team, plan, term) if plan.warm_start and plan.has_solver else ({}, None)
    problem, parts = problem._replace(learned=learned), partial(solver_parts, plan, place.rank, term, own)
    bridge = partial(Bridge, totals, parts=parts, is_stop_due=is_stop_due) if plan.has_solver else None
    most_steps = inf if plan.steps is None else plan.steps
    steps = AutomaticSteps(problem, term, totals, rounds, bridge, most_steps, reason)
    team.waiter.is_solving = lambda: bool(steps.bridge and steps.bridge.is_solving)
    return rounds.method if rounds else Coordinated(), steps


def _links(team: Team, plan: Plan, place: Neighbourhood, layout: Layout, key: list[int]) -> Links:
    if plan.message_loss or plan.message_delay:
        from rgf_mpi.network.lossy import LossyLinks

        faults = [*key[:-1], _FAULTS]
        return LossyLinks(team, place, layout, plan.message_loss, plan.message_delay, faults)
    links: list[Links]
    is_linear = plan.kind.linear and not (plan.is_automatic or plan.has_own_parts) and len(place.phases) == 1
    if plan.compress:
        from rgf_mpi.network.compressed import CompressedLinks

        links = [CompressedLinks(team, one, layout, compressor_of(plan.compress)) for one in place.phases]
    else:
        links = [PerfectLinks(team, phase, layout, is_linear) for phase in place.phases]
    return links[0] if len(links) == 1 else LinksInTurn(links)


def build_agent(
    team: Team,
    plan: Plan,
    place: Neighbourhood,
    evaluator: Evaluator,
    masked: Term,
    sums: SecureSum,
    start: Array | None,
    key: list[int],
) -> Agent:
    """All agents call this together. Without a step size, start is the point that they share."""
    kind, x0 = plan.kind, plan.x0
    # Without a solver no built-in method sums anything, which spares the set-up a collective.
    sums_nothing = kind.built_in and not plan.has_solver and not plan.asynchronous
    pads = None if sums_nothing else sums.pads
    post = TotalsPost(place, pads, in_step=not plan.asynchronous)
    totals = Totals(post)
    if start is None:
        method, steps = _given_steps(plan, team.size, masked, key)
    else:
        method, steps = _automatic_steps(team, plan, place, evaluator, masked, totals, start)
    if not kind.built_in:
        equip(method, team, place, _given_mu(plan), key)
    driver = Driver(plan, method, steps, place, masked, totals)
    driver.start(x0 if start is None else start, stored=plan.out is not None)

    pulls, rest, (gathers, scatters) = method.pulls, None, by_neighbour(method)
    if plan.tol is not None and start is None:
        name = driver.pulled_copy_of_x()
        rest = RestTest(plan.tol, x0, place.diameter, place.gap, steps.alpha, name)
        pulls = pulls if name in (*pulls, *gathers) else (*pulls, name)
    layout = Layout(pulls, method.pushes, driver.own, gathers, scatters, place.targets)
    if not kind.built_in:
        team.require_same({"what the method sends": layout.fields})
    parts = team, place, plan, evaluator, driver, post, rest
    if plan.asynchronous:
        from rgf_mpi.engine.asynchronous import AsynchronousAgent
        from rgf_mpi.network.asynchronous import AsynchronousLinks

        return AsynchronousAgent(AsynchronousLinks(team, place, layout, post), *parts)
    return SynchronousAgent(_links(team, plan, place, layout, key), *parts)
