"""Builds the agent that the settings ask for."""

import copy
from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import inf
from typing import Any

from rgf_mpi.core.errors import AgentError, InputError, user_failure
from rgf_mpi.core.sets import box_of
from rgf_mpi.core.types import Array, Gate
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.driver import Driver
from rgf_mpi.engine.settings import Settings
from rgf_mpi.engine.synchronous import SynchronousAgent
from rgf_mpi.engine.toolkit import equip
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.catalogue import EXTERNAL
from rgf_mpi.methods.oracles import CoordinateOracle, Mu, Oracle
from rgf_mpi.methods.steps import GivenSteps, Steps
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.compressors import compressor_of
from rgf_mpi.network.layout import Layout
from rgf_mpi.network.links import Links, LinksInTurn, PerfectLinks
from rgf_mpi.network.totals import Totals, TotalsPost
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.rest import RestTest
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator, Unmasked

PAPER_MU = 1e-2
# For what the cost returns: the solver at agent 0, and the part of it that each agent has.
_SOLVERS = {
    "value": ("descent:Descent", "base:Summand"),
    "losses": ("descent:Descent", "base:Summand"),
    "residuals": ("gauss_newton.solver:GaussNewton", "residuals:Residuals"),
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


def _given_alpha(settings: Settings) -> Callable[[int], float]:
    given, decay = settings.step_size, settings.step_decay
    if callable(given):
        return _checked("step_size", given, may_be_zero=True)
    first = 0.0 if given == "auto" else float(given)
    return lambda k: first / (k + 1) ** decay


def _given_mu(settings: Settings) -> Mu:
    given = settings.mu
    if callable(given):
        return _checked("mu", given, may_be_zero=False)
    return PAPER_MU if isinstance(given, str) else given


def public_problem(settings: Settings, start: Array) -> Problem:
    box, problem = box_of(settings.project), Problem.unconstrained(start)
    return problem._replace(
        lower=box.lower if box else problem.lower,
        upper=box.upper if box else problem.upper,
        project=None if settings.project is box else settings.project,
        tol=settings.tol,
        mu=settings.mu if isinstance(settings.mu, float) else None,
        max_evals=inf if settings.max_evals is None else settings.max_evals - settings.set_aside,
        workers=settings.workers,
        names=settings.parameters.names,
        logs=tuple(settings.parameters.is_log.nonzero()[0].tolist()),
    )


def _load(home: str) -> Any:
    """Ranks import only the solver that they run."""
    module, _, name = home.partition(":")
    return getattr(import_module(f"rgf_mpi.solvers.{module}"), name)


def _parts(settings: Settings, rank: int, gate: Gate, problem: Problem) -> Any:
    if settings.constrained:
        return settings.constrained.parts(problem)
    solver, summand = _SOLVERS[settings.returns]
    arguments: tuple[Any, ...] = ()
    if settings.kind is EXTERNAL:
        solver, summand, arguments = "external:ExternalSolver", "base:Summand", (settings.method,)
    if settings.privacy:
        solver, summand = "private:PrivateDescent", "private:PrivateSummand"
        arguments = (settings.privacy.rounds,)
    return _load(summand)(gate, problem), None if rank else _load(solver)(problem, *arguments)


def _given_steps(settings: Settings, gate: Any, key: list[int]) -> Steps:
    dim, alpha, mu, project = len(settings.x0), _given_alpha(settings), _given_mu(settings), settings.project
    sampling = key, dim, settings.oracle, settings.directions, mu
    if settings.privacy:
        from rgf_mpi.methods.private import PrivateSteps, private_oracle

        return PrivateSteps(gate, private_oracle(gate, *sampling), alpha, project)
    oracle = CoordinateOracle(gate, dim, mu) if settings.oracle == "coordinate" else Oracle(gate, *sampling)
    if settings.on_failure == "avoid":
        from rgf_mpi.methods.avoiding import AvoidingSteps

        return AvoidingSteps(oracle, alpha, project, key)
    return GivenSteps(oracle, alpha, project)


def _method_and_steps(
    team: Team,
    settings: Settings,
    place: Neighbourhood,
    evaluator: Evaluator,
    totals: Totals,
    start: Array | None,
    key: list[int],
) -> tuple[Method, Steps]:
    kind, constrained = settings.kind, settings.constrained
    # A copy, so that the caller's object can serve another run.
    method = copy.copy(kind.home) if isinstance(kind.home, Method) else kind.load()()
    if start is None:
        if constrained:
            return constrained.given_steps(_given_alpha(settings), _given_mu(settings), key)
        return method, _given_steps(settings, evaluator, key)
    problem = public_problem(settings, start)
    from rgf_mpi.methods.automatic import AutomaticSteps
    from rgf_mpi.methods.bridge import Bridge
    from rgf_mpi.methods.coordinated import Coordinated

    rounds, reason, gate = None, settings.lacking, evaluator if settings.privacy else Unmasked(evaluator)
    if kind.steps == "fitted" and not reason:
        from rgf_mpi.engine.leaderless import rounds_of, why_too_slow

        reason = why_too_slow(place) if settings.has_solver else ""
        rounds = None if reason else rounds_of(team, settings, place, evaluator, problem)
    bridge = (
        partial(Bridge, totals, parts=partial(_parts, settings, place.rank, gate))
        if settings.has_solver
        else None
    )
    steps = AutomaticSteps(
        problem, evaluator, totals, rounds, bridge, inf if settings.steps is None else settings.steps, reason
    )
    return rounds.method if rounds else Coordinated(), steps


def _links(team: Team, settings: Settings, place: Neighbourhood, layout: Layout, key: list[int]) -> Links:
    if settings.message_loss or settings.message_delay:
        from rgf_mpi.network.lossy import LossyLinks

        faults = [*key[:-1], _FAULTS]
        return LossyLinks(team, place, layout, settings.message_loss, settings.message_delay, faults)
    links: list[Links]
    is_linear = settings.kind.linear and not settings.is_automatic and len(place.phases) == 1
    if settings.compress:
        from rgf_mpi.network.compressed import CompressedLinks

        links = [CompressedLinks(team, one, layout, compressor_of(settings.compress)) for one in place.phases]
    else:
        links = [PerfectLinks(team, phase, layout, is_linear) for phase in place.phases]
    return links[0] if len(links) == 1 else LinksInTurn(links)


def build_agent(
    team: Team,
    settings: Settings,
    place: Neighbourhood,
    evaluator: Evaluator,
    sums: SecureSum,
    start: Array | None,
    key: list[int],
) -> Agent:
    """All agents call this together. Without a step size, start is the point that they share."""
    kind, x0 = settings.kind, settings.x0
    # Without a solver no built-in method sums anything, which spares the set-up a collective.
    sums_nothing = kind.built_in and not settings.has_solver and not settings.asynchronous
    pads = None if sums_nothing else sums.pads
    post = TotalsPost(place, pads, in_step=not settings.asynchronous)
    totals = Totals(post)
    method, steps = _method_and_steps(team, settings, place, evaluator, totals, start, key)
    if not kind.built_in:
        equip(method, team, place, _given_mu(settings), key)
    driver = Driver(method, steps, place, evaluator, totals)
    driver.start(x0 if start is None else start, stored=settings.out is not None)

    pulls, rest = method.pulls, None
    if settings.tol is not None and start is None:
        name = driver.pulled_copy_of_x()
        rest = RestTest(settings.tol, x0, place.diameter, place.gap, steps.alpha, name)
        pulls = pulls if name in (*pulls, *method.gathers) else (*pulls, name)
    layout = Layout(pulls, method.pushes, driver.own, method.gathers, method.scatters, place.targets)
    if not kind.built_in:
        team.require_same({"what the method sends": layout.fields})
    parts = team, place, settings, evaluator, driver, post, rest
    if settings.asynchronous:
        from rgf_mpi.engine.asynchronous import AsynchronousAgent
        from rgf_mpi.network.asynchronous import AsynchronousLinks

        if len(place.phases) > 1:
            raise InputError(
                "asynchronous cannot be combined with a graph that changes with each step, since the agents "
                "share no step. Give the union of the graphs, such as exponential for one-peer."
            )
        return AsynchronousAgent(AsynchronousLinks(team, place, layout, post), *parts)
    return SynchronousAgent(_links(team, settings, place, layout, key), *parts)
