"""Evidence for a smooth cost: a quadratic model that fresh values confirm, and averaging against noise."""

from typing import NamedTuple

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import GROWTH, MISFIT, MOST_AVERAGED, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.differences import differentiate, probe, room_along
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.poll import Poll
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Asking, value_at, values_at

# A model's least curvature is taken to be at least this share of that along the axes.
_LEAST_CURVATURE = 1e-3


class Model(NamedTuple):
    # F rises to about the level along each.
    axes: Array
    # Whether the metric has changed so much that a second fit may do better.
    has_turned: bool
    # The lowest point found, and the estimate of F − F* there: infinite unless the model is confirmed.
    x: Array
    value: float
    error: float


def parabolas(found: Poll) -> tuple["np.ndarray", Array, Array]:
    """Return the axes along which F rose on both sides, and its slope and curvature along each of those."""
    inner = (np.isfinite(found.rises) & ~found.flat & ~found.blocked).all(axis=0)
    (ahead, behind), (forward, backward) = found.lengths[:, inner], (found.rises / found.lengths)[:, inner]
    curvatures = 2 * (forward + backward) / (ahead + behind)
    return inner, forward - curvatures * ahead / 2, curvatures


def is_smooth(problem: Problem, found: Poll, noise: float, count: int) -> Asking[bool]:
    """Whether shorter probes along that many axes stay under the poll's parabolas, unlike at a kink."""
    inner, slopes, curvatures = parabolas(found)
    lengths, chosen = np.zeros_like(found.lengths), np.flatnonzero(inner)[:count]
    lengths[:, chosen] = found.lengths[:, chosen] * [[0.4], [-0.4]]
    rises = (yield from probe(problem, found.centre, found.axes, lengths))[:, chosen] - found.centre_value
    predicted = lengths[:, chosen] * (slopes[:count] + lengths[:, chosen] * curvatures[:count] / 2)
    return not (
        rises > predicted + 2 * MISFIT * found.rises[:, chosen].max(axis=0) + SIGNIFICANT * noise
    ).any()


def first_order_error(feasible: FeasibleSet, found: Poll, noise: float) -> Asking[tuple[float, Array, float]]:
    """Return the decrease that the poll's parabolas predict, and the lowest point found with its value.

    It is infinite unless the cost is seen to be smooth: along a matrix of axes, by curving as they predicted.
    """
    problem, x, value, level = feasible.problem, found.centre, found.centre_value, found.level
    _, slopes, curvatures = parabolas(found)
    if found.walled or not (curvatures > 0).all():
        is_regular = False
    elif found.axes.ndim == 1:
        is_regular = yield from is_smooth(problem, found, noise, len(x))
    else:
        is_regular = bool((np.abs(np.log2(curvatures / (2 * level))) < 2).all())
    error = float(np.sum(slopes**2 / curvatures)) / 2 + noise if is_regular else np.inf
    if not is_regular or not len(feasible.normals):
        return error, x, value
    # No axis need run along the edge of a projection's set, so try the projected Newton step.
    axes = found.scaled() / (2 * level) ** 0.5
    slope = (yield from differentiate(problem, x, value, axes * 2 * noise**0.5)).gradient
    if not np.isfinite(slope).all():
        return np.inf, x, value
    step = feasible.step(x, slope, axes)
    return max(error, float(-slope @ step)), x + step, (yield from value_at(x + step, tentative=True))


def fit(feasible: FeasibleSet, found: Poll, noise: float) -> Asking[Model | None]:
    """Complete the poll's parabolas to a quadratic, and check it where it rises to the level.

    The checks lie along the model's own axes, so a valley that it has misjudged shows. An axis that leaves a
    bound gets a linear term only. Return None if the cost is kinked, or a constraint other than those is
    near.
    """
    problem, x, value, level = feasible.problem, found.centre, found.centre_value, found.level
    inner, slopes, curvatures = parabolas(found)
    leaving = (found.lengths == 0).any(axis=0) & (found.rises > 0).any(axis=0)
    if not (inner | leaving | found.flat.all(axis=0)).all() or not (curvatures > 0).all():
        return None
    units = np.sqrt(2 * level / curvatures)
    axes, slopes, count = found.axes[:, inner] * units, slopes * units / level, len(units)
    signed = np.where(found.lengths[0] > 0, found.lengths[0], -found.lengths[1])[leaving]
    edges = found.axes[:, leaving] * signed * level / np.nanmax(found.rises[:, leaving], axis=0, initial=0.0)
    if not (yield from is_smooth(problem, found, noise, 2)):
        return None

    def feasible_values(points: Array) -> Asking[Array]:
        if not (problem.clip(points) == points).all() or not all(map(feasible.contains, points)):
            return np.full(len(points), np.nan)
        return (yield from values_at(points, tentative=True)) if len(points) else np.empty(0)

    # In these units the model is slopes · z + z · hessian · z.
    i, j = np.triu_indices(count, 1)
    hessian = np.eye(count)
    pairs = ((yield from feasible_values(x + (axes.T[i] + axes.T[j]) * 0.5**0.5)) - value) / level
    hessian[i, j] = hessian[j, i] = pairs - 1 - (slopes[i] + slopes[j]) * 0.5**0.5
    if not np.isfinite(hessian).all():
        return None
    eigenvalues, vectors = np.linalg.eigh(hessian)
    # Noise alone moves the eigenvalues by about this much.
    floor = max(_LEAST_CURVATURE, min(SIGNIFICANT * count**0.5 * noise / level, 0.3))
    turn = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), floor))
    generator = np.random.default_rng(count)
    checks = generator.standard_normal((len(inner) + 2, count))
    checks *= np.linspace(0.4, 1.2, len(checks))[:, None] / np.linalg.norm(checks, axis=1, keepdims=True)
    checks[:2] = np.outer([1, -1], np.arange(count) == 0)
    newton = -slopes @ turn / 2
    predicted = float(newton @ newton)
    checks = np.vstack([checks, newton / max(1.0, predicted**0.5 / GROWTH)]) @ turn.T
    lifts = generator.random((len(checks), leaving.sum())) / max(leaving.sum(), 1)
    lifts[[0, 1, -1]] = 0
    points = x + checks @ axes.T + lifts @ edges.T
    values = yield from feasible_values(points)
    rises = (values - value) / level
    if np.isnan(rises).any():
        return None
    misfits = np.abs(rises - checks @ slopes - np.vecdot(checks @ hessian, checks) - lifts.sum(axis=1))
    misfit, least = float(np.sqrt(np.mean(misfits**2))), float(eigenvalues.min(initial=1.0))
    all_axes = found.scaled()
    all_axes[:, inner] = axes @ turn
    allowed = min(MISFIT + 3 * noise / level * max(count, 4) ** 0.5, 3 * MISFIT)
    is_confirmed = misfit <= allowed and misfits[:2].max() <= 3 * allowed and least > floor
    is_lower = rises.min() * level < -SIGNIFICANT * noise
    best = (points[rises.argmin()], float(values.min())) if is_lower else (x, value)
    left = abs(predicted + (best[1] - value) / level) + (count + 1) * max(misfit, noise / level) ** 2
    return Model(all_axes, least < 0.3, best[0], best[1], level * left if is_confirmed else np.inf)


def average(
    feasible: FeasibleSet, x: Array, axes: Array, noise: float, goal: float, highest: float
) -> Asking[tuple[Array, float]]:
    """Locate a smooth minimum more closely than one noisy value can. Return it, and the error left in F.

    axes are those of the metric. Each Newton step takes central differences at two widths, and removes their
    leading error by Richardson's extrapolation. The width grows while the two agree within the noise, up to
    where F rises to `highest`. x takes half of each step, and the steps' ends are averaged, weighted by
    their precision. Like Polyak and Ruppert's averaging, this tolerates a poor metric.
    """
    problem, count = feasible.problem, axes.shape[1]
    width, precision, mean = (2 * SIGNIFICANT**2 * noise) ** 0.5, 0.0, x
    for turn in range(MOST_AVERAGED):
        turned = axes @ np.linalg.qr(np.random.default_rng(turn).standard_normal((count, count)))[0]
        width = min(width, float(room_along(problem, x, turned).min()))
        if not width > ROUNDING * noise**0.5:
            break
        values = yield from probe(problem, x, turned, np.outer([1, -1, 0.5, -0.5], np.full(count, width)))
        wide, narrow = (values[0] - values[1]) / (2 * width), (values[2] - values[3]) / width
        # Noise alone gives the difference of the two a variance of 2.5 (noise / width)².
        disagreement = float(np.mean((wide - narrow) ** 2)) / (2.5 * (noise / width) ** 2)
        if np.isfinite(disagreement):
            weight = (width / noise) ** 2 / (3.6 * max(1.0, disagreement / 30))
            curvatures = np.maximum((values[0] + values[1] - values[2] - values[3]) / (0.75 * width**2), 1.0)
            step = np.clip((4 * narrow - wide) / 3 / curvatures, -width, width)
            # The first half of the steps may not have arrived, so the older ones fade.
            precision = weight + precision * turn / (turn + 2)
            mean = mean + (x - turned @ step - mean) * weight / precision
            x = feasible.nearest(x - turned @ step / 2)
            if count / precision < goal:
                break
        width = min(1.5 * width, (2 * highest) ** 0.5) if disagreement < 10 else width / 1.5
    return feasible.nearest(mean), count / precision if precision else np.inf
