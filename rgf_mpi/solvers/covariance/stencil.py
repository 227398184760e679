"""Where differences may be taken: on lines at the answer that stay feasible. Directions are rows."""

from collections.abc import Callable
from copy import copy

import numpy as np

from rgf_mpi.core.sets import is_within
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.differences import differentiated, room_along
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.scaling import scales

# A variable that cannot move by this share of its size, both ways, is on a bound.
_LEAST_ROOM = 1e-9
# So is one that lies this near to it, and would go on.
_NEAR = 1e-3
# A line is feasible over this many times its direction, on both sides of its centre.
FARTHER = 2.0


class Stencil:
    def __init__(self, problem: Problem, x: Array) -> None:
        """problem.x0 is where the search began, which gives a size to a variable that has ended near 0."""
        self.problem, self.x = problem, x
        self.size = scales(problem, x, fixed=1.0)
        self.is_free = self._room(np.diag(_LEAST_ROOM * self.size)).min(axis=0, initial=np.inf) >= 1

    def extended(self, own: Problem, u: Array) -> "Stencil":
        """With further variables, which have only bounds."""
        problem, dim, project = self.problem, len(self.x), self.problem.project
        problem = problem._replace(
            x0=np.append(problem.x0, own.x0),
            lower=np.append(problem.lower, own.lower),
            upper=np.append(problem.upper, own.upper),
            project=project and (lambda z: np.append(project(z[:dim]), z[dim:])),
        )
        return Stencil(problem, np.append(self.x, u))

    def _room(self, directions: Array) -> Array:
        """The multiples of each that are feasible, as far as they matter: a row ahead and a row behind."""
        room = np.minimum(room_along(self.problem, self.x, directions.T), 2 * FARTHER)
        for side, row in np.ndindex(room.shape) if self.problem.project else ():
            move = (1, -1)[side] * directions[row]
            while room[side, row] and not is_within(self.x + room[side, row] * move, self.problem.project):
                room[side, row] *= (room[side, row] > _LEAST_ROOM) / 2
        return room

    def placed(self, directions: Array, least: float = 1.0) -> tuple[Array, Array]:
        """Centres and directions of feasible lines. At a bound, one shrinks to that share, then slides."""
        ahead, behind = self._room(directions)
        half = np.minimum((ahead + behind) / 2, np.minimum(ahead, behind).clip(least * FARTHER, FARTHER))
        shifts = np.clip(0.0, half - behind, ahead - half)
        return self.x + shifts[:, None] * directions, directions * half[:, None] / FARTHER

    def slopes(
        self, function: Callable[[Array], Array], value: Array, directions: Array, length: float
    ) -> Array:
        """A row for each direction: the derivative along it, by a difference over that share of it."""

        def along(multiples: Array) -> Array:
            return function(self.problem.clip(self.x + multiples @ directions))

        (ahead, behind), zeros = length * self._room(length * directions), np.zeros(len(directions))
        found = differentiated(along, Problem(zeros, -behind, ahead), zeros, value, zeros + length, True)
        return found.gradient.T

    def at(self, x: Array) -> "Stencil":
        """With the same sizes."""
        moved = copy(self)
        moved.x = x
        return moved

    def is_blocked(self, moves: Array) -> "np.ndarray":
        """Whether x lies just short of a bound that each move would cross."""
        return np.asarray(self._room(moves)[0] < np.minimum(_NEAR / self.reach(moves), 1.0))

    def reach(self, directions: Array) -> Array:
        """The largest move of a variable, in units of its size."""
        return np.asarray(np.abs(directions / self.size).max(axis=1))


def stretch(before: Array, after: Array) -> Array:
    """The factor by which each row has been scaled; 0 for a row of zeros."""
    sizes = np.abs(before).sum(axis=1)
    return np.asarray(np.abs(after).sum(axis=1) / np.where(sizes, sizes, 1.0))
