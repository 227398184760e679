"""Builds rgf without a step size: the leaderless iteration, and the solver that takes over from it."""

from math import inf
from time import monotonic

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.types import Array
from rgf_mpi.engine.settings import Settings
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.leaderless.constants import SLOW_ROUND, USUAL_ROUNDS
from rgf_mpi.methods.leaderless.own_cost import OwnCost
from rgf_mpi.methods.leaderless.rounds import Rounds
from rgf_mpi.methods.leaderless.tracking import Graph
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.problems.evaluator import Evaluator


def _graph(place: Neighbourhood) -> Graph:
    return Graph(place.size, place.diameter, place.mixing_gap)


def why_too_slow(place: Neighbourhood) -> str:
    if (steps := _graph(place).usual_round) <= SLOW_ROUND:
        return ""
    return (
        f"the graph mixes too slowly for the leaderless iteration, which would take about {steps:,} steps "
        f"a round and {USUAL_ROUNDS * steps:,} in all"
    )


def _own_cost(settings: Settings, evaluator: Evaluator, x0: Array) -> OwnCost:
    limits = settings.constrained.limits if settings.constrained else Limits(np.empty(0), np.empty(0))

    def evaluate(points: Array, tentative: bool) -> Array:
        if settings.constrained:
            return evaluator.masked_outputs(points, tentative)[:, : 1 + len(limits.low)]
        return np.array(evaluator(points, tentative))[:, None]

    return OwnCost(evaluate, x0, limits, avoids=settings.on_failure == "avoid")


def rounds_of(
    team: Team, settings: Settings, place: Neighbourhood, evaluator: Evaluator, problem: Problem
) -> Rounds:
    def is_late() -> bool:
        # With a folder the time limit ends a job and not the run, which must resume to the same bits.
        return settings.out is None and monotonic() - team.started > (settings.max_time or inf) / 2

    cost = _own_cost(settings, evaluator, problem.x0)
    return Rounds(cost, problem, _graph(place), settings.seed or 0, is_late if settings.has_solver else None)
