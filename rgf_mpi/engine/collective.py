"""Runs a solver in the finish, where requests are broadcast and the replies are added by a collective."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array
from rgf_mpi.mpi.team import Team
from rgf_mpi.numerics.requests import Asking, Request
from rgf_mpi.solvers.base import Solver

T = TypeVar("T")
AddUp = Callable[[Request], Array]


def solved(solver: Solver) -> Asking[Termination]:
    while isinstance(asked := solver.ask(), Request):
        solver.tell((yield asked))
    return asked


def run(team: Team, solver: Callable[[AddUp], T], add_up: AddUp, *forms: type) -> T:
    """All agents call this together, and get the result of agent 0's solver, which has one of the forms.

    The solver is called with the function that answers its requests.
    """

    def ask(request: Request) -> Array:
        team.broadcast(request.encode())
        return add_up(request)

    news: Any = solver(ask) if team.rank == 0 else None
    while isinstance(news := team.broadcast(news, *forms), np.ndarray):
        add_up(Request.decode(news))
    result: T = news
    return result
