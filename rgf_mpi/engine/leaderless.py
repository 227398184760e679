"""Builds the leaderless iteration."""

from math import inf
from time import monotonic

from rgf_mpi.core.term import Term
from rgf_mpi.engine.plan import Plan
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.leaderless.constants import SLOW_ROUND, USUAL_ROUNDS
from rgf_mpi.methods.leaderless.own_cost import OwnCost
from rgf_mpi.methods.leaderless.rounds import Rounds
from rgf_mpi.methods.leaderless.tracking import Graph
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.problem import Problem


def _graph(place: Neighbourhood) -> Graph:
    return Graph(place.size, place.diameter, place.mixing_gap)


def why_too_slow(place: Neighbourhood) -> str:
    if (steps := _graph(place).usual_round) <= SLOW_ROUND:
        return ""
    return (
        f"the graph mixes too slowly for the leaderless iteration, which would take about {steps:,} steps "
        f"a round and {USUAL_ROUNDS * steps:,} in all"
    )


def rounds_of(team: Team, plan: Plan, place: Neighbourhood, term: Term, problem: Problem) -> Rounds:
    def is_late() -> bool:
        # With a folder the time limit ends a job and not the run, which must resume to the same bits.
        return plan.out is None and monotonic() - team.started > (plan.max_time or inf) / 2

    cost = OwnCost(term, problem.x0, avoids=plan.on_failure == "avoid")
    return Rounds(cost, problem, _graph(place), plan.seed or 0, is_late if plan.has_solver else None)
