"""Names the directions along which a cost is flat, levels off, changes in steps, or falls without end."""

import numpy as np

from rgf_mpi.core.errors import DivergenceError
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.candidate import Candidate
from rgf_mpi.numerics.constants import DIVERGED, FAR, GROWTH, ORDER, PRECISION, ROUNDING, SIGNIFICANT, TINY
from rgf_mpi.numerics.poll import Poll, column
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, values_at
from rgf_mpi.numerics.scaling import sizes

# A message names no more directions than this, and no more are examined.
_MOST_NAMED = 5
# A cost that reaches its floor like a higher power of the distance than this passes for an exponential.
_HIGHEST_POWER = 6.5


def check_divergence(problem: Problem, x: Array, value: float, start_value: float) -> None:
    """Raise if the cost falls without end, since there is then no answer to return."""
    moved = np.abs(x) / sizes(problem, problem.x0)
    nears_overflow = value < -1 / (DIVERGED * TINY**2)
    if value < min(start_value, 0.0) and (moved.max(initial=0.0) > DIVERGED or nears_overflow):
        raise DivergenceError(
            f"the iterate diverged: {problem.name(int(moved.argmax()))} is running away, and the sum of the "
            "costs falls without end. Give bounds to stop this runaway, or check the cost's sign."
        )


def names(problem: Problem, x: Array, directions: list[Array]) -> str:
    shares = [np.abs(direction) / sizes(problem, x) for direction in directions]
    named = sorted({i for share in shares for i in np.flatnonzero(share > share.max() / ORDER**2).tolist()})
    text = ", ".join(map(problem.name, named[:_MOST_NAMED])) + (" and others" if named[_MOST_NAMED:] else "")
    return f"a combination of {text}" if len(named) > len(directions) else text


def directions(found: Poll, chosen: "np.ndarray") -> list[Array]:
    """Return the poll's chosen axes. A second row chooses them backward."""
    picks = np.argwhere(np.atleast_2d(chosen))[: _MOST_NAMED + 1]
    return [column(found.axes, i) * (1 - 2 * side) for side, i in picks]


def _projected_values(problem: Problem, points: Array) -> Asking[tuple[Array, Array]]:
    points = np.array([problem.nearest(point) for point in points])
    return points, np.nan_to_num((yield from values_at(points, tentative=True)), nan=np.inf, posinf=np.inf)


def lowest_near_start(problem: Problem, x: Array, direction: Array) -> Asking[tuple[Array, float]]:
    """Try a flat direction's variable at ever shorter distances from its start. Return the lowest point.

    Where its unit is tiny, even the first probe may have stepped over all that it does.
    """
    i = int((np.abs(direction) / sizes(problem, x)).argmax())
    shares = GROWTH ** -np.arange(1.0, np.log(DIVERGED) / np.log(GROWTH) + 1)
    moves = np.outer([x[i] - problem.x0[i]] if x[i] != problem.x0[i] else [-1.0, 1.0], shares).ravel()
    points = np.tile(x, (len(moves), 1))
    points[:, i] = problem.x0[i] + moves
    points, values = yield from _projected_values(problem, points)
    return points[values.argmin()], float(values.min())


def runaways(point: Candidate, rays: list[Array]) -> Asking[list[Array]]:
    """Of the rays from x along which F does not rise, return those on which it has no minimiser."""
    # Far out, any tail looks level.
    is_far = np.abs(point.x) > FAR**2 * sizes(point.problem, point.problem.x0)
    found = []
    for ray in rays:
        if ray[is_far].any() or (yield from _levels_off(point, ray)):
            found.append(ray)
    # Where several directions are flat, none of them need lead back to the slope that x has come down.
    way = point.x - point.problem.x0
    if rays and not found and way.any() and (yield from _levels_off(point, way)):
        return [way]
    return found


def _levels_off(point: Candidate, direction: Array) -> Asking[bool]:
    """Whether the cost only tends to its limit in a flat direction, where a hinge would reach its floor.

    Bisection finds where the cost passes three heights above the limit, each a fixed multiple of the last.
    An exponential passes them at equal distances. Where a floor is reached, the distances shrink toward it.
    """
    problem, x, decrease = point.problem, point.x, point.decrease
    leading = int((np.abs(direction) / sizes(problem, x)).argmax())
    step = direction * (max(abs(x - problem.x0)[leading], abs(x[leading])) or 1.0) / abs(direction[leading])

    def at(lengths: Array) -> Asking[Array]:
        return (yield from _projected_values(problem, x + np.outer(lengths, step)))[1]

    highest, limit = yield from at(np.array([-1.0, GROWTH]))
    least = max(ORDER * max(point.deviation, SIGNIFICANT * ROUNDING * decrease), point.value - limit)
    multiple = min(FAR, max(min(highest - limit, decrease) / ORDER / least, 0.0) ** 0.5)
    if not (multiple > 2 and highest - limit > PRECISION * decrease and limit < point.value + point.level):
        return False
    heights = limit + least * np.array([1, multiple, multiple**2])
    edges, width = np.full_like(heights, -1.0), 1 + GROWTH
    while width > max(ROUNDING, (edges[0] - edges[1]) / 2 / ORDER):
        width /= 2
        edges += width * ((yield from at(edges + width)) > heights)
    widening = multiple ** (1 / _HIGHEST_POWER)
    return bool(edges[1] - edges[2] < widening * (edges[0] - edges[1]) and width > ROUNDING)
