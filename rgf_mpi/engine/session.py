"""One agent's run from end to end: set-up, the loop, and the report."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from rgf_mpi.core.errors import AgentError
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.ending import Addition, add_returned, explain
from rgf_mpi.engine.finishing import Finish
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.set_up import SetUp, agree
from rgf_mpi.engine.warm_start import add_learned
from rgf_mpi.methods.catalogue import EXTERNAL
from rgf_mpi.mpi.signals import stop_signals_caught
from rgf_mpi.mpi.team import Team
from rgf_mpi.mpi.threads import one_blas_thread
from rgf_mpi.mpi.watchdog import hangs_watched
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.records.result import Result


def _additions(
    team: Team, problem: LocalProblem, plan: Plan, set_up: SetUp, agent: Agent
) -> Iterator[Addition]:
    """What the plan's features add to the ending, in order."""
    yield partial(explain, plan, problem, set_up.sums)
    yield partial(add_learned, plan, team.rank)
    if set_up.own_parts:
        yield set_up.own_parts.finish
    if plan.kind is EXTERNAL:
        yield partial(add_returned, team)
    if plan.covariance:
        from rgf_mpi.engine.covariance import add_covariance

        yield partial(add_covariance, team, set_up.sums, plan, problem)
    if plan.intervals == "profile":
        from rgf_mpi.engine.intervals import add_profiles

        yield partial(add_profiles, team, set_up.sums, plan, agent.show_progress)


def solve(
    team: Team,
    problem: LocalProblem,
    plan: Plan,
    note: Callable[[str], None],
    show_progress: Callable[[int, int], None] | None = None,
    *,
    wants_record: bool = False,
    curve_points: int = 1,
    tells_privacy: bool = False,
    on_start: Callable[[Agent], None] | None = None,
) -> tuple[Result, dict[str, Any] | None]:
    """Return this agent's result and, on rank 0, the content of result.json if that is wanted or written.

    note and show_progress are called on rank 0 only. curve_points is the least that the curves should have.
    on_start is given the agent before its first step.
    """
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        stack.enter_context(stop_signals_caught(plan.out is not None))
        stack.enter_context(hangs_watched(team.waiter, team.started, plan.max_time))
        plan = agree(team, plan)
        # A rank of the command wants one, where a rank of the library may not.
        wants_record = not team.roll_call(wants_record) or wants_record
        set_up = SetUp(team, problem, plan, note)
        stack.callback(set_up.evaluator.close)
        if set_up.folder:
            stack.callback(set_up.folder.release)
        agent = set_up.agent(tells_privacy)
        stack.callback(agent.close)
        agent.show_progress = show_progress if team.rank == 0 else None
        if not (recorded := wants_record or bool(set_up.folder)):
            agent.trace.record_nothing()
        if on_start:
            on_start(agent)
        network = {
            "epsilon": set_up.place.epsilon if plan.kind.surplus else None,
            "graph": set_up.graph,
        }
        finish = Finish(team, problem, plan, set_up.sums, agent, set_up.folder, network)
        try:
            return finish.run(
                agent.run(), _additions(team, problem, plan, set_up, agent), recorded, curve_points
            )
        except AgentError as error:
            finish.salvage(error)
            raise
