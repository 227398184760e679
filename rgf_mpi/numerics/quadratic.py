"""Evidence for a smooth cost: a quadratic model that fresh values confirm, and averaging against noise.

Each estimate of F − F* is infinite where the evidence fails, and moves the candidate to any lower point.
"""

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.numerics.candidate import Candidate
from rgf_mpi.numerics.constants import (
    FAR,
    GROWTH,
    MOST_ITERATIONS,
    ORDER,
    REFINEMENTS,
    ROUNDING,
    SIGNIFICANT,
)
from rgf_mpi.numerics.differences import differentiate, parabolas, probe, room_along
from rgf_mpi.numerics.poll import Poll
from rgf_mpi.numerics.requests import Asking, value_at, values_at

# A quadratic model may miss fresh values by this share of the level. A cone misses them by a quarter.
_MISFIT = 0.04
# The nearest and the farthest of those values, as shares of the distance at which F rises to the level.
_CHECKS = (0.4, 1.2)
# The Frobenius norm of mixed terms that may be left out of the model. It takes 1 to hide a valley.
_MIXED = 0.3


def _parabolas(found: Poll) -> tuple["np.ndarray", Array, Array]:
    """Return the axes along which F rose on both sides, and its slope and curvature along each of those."""
    inner = (np.isfinite(found.rises) & ~found.flat & ~found.blocked).all(axis=0)
    ahead, behind = found.lengths[:, inner]
    slopes, curvatures = parabolas(found.rises[0, inner], found.rises[1, inner], -behind / ahead)
    return inner, slopes / ahead, curvatures / ahead**2


def is_smooth(point: Candidate, found: Poll, count: int) -> Asking[bool]:
    """Whether shorter probes along that many axes stay under the poll's parabolas, unlike at a kink."""
    inner, slopes, curvatures = _parabolas(found)
    lengths, chosen = np.zeros_like(found.lengths), np.flatnonzero(inner)[:count]
    lengths[:, chosen] = _CHECKS[0] * found.lengths[:, chosen] * [[1], [-1]]
    values = yield from probe(point.problem, found.centre, found.axes, lengths)
    predicted = lengths[:, chosen] * (slopes[:count] + lengths[:, chosen] * curvatures[:count] / 2)
    allowed = 2 * _MISFIT * found.rises[:, chosen].max(axis=0) + SIGNIFICANT * point.deviation
    return not (values[:, chosen] - found.centre_value > predicted + allowed).any()


def first_order_error(point: Candidate, found: Poll) -> Asking[float]:
    """The decrease that the poll's parabolas predict. Along a matrix of axes, F must curve as they say."""
    x, level, noise = found.centre, found.level, point.deviation
    _, slopes, curvatures = _parabolas(found)
    if found.walled or not (curvatures > 0).all():
        return np.inf
    if found.axes.ndim == 1:
        is_regular = yield from is_smooth(point, found, len(x))
    else:
        is_regular = bool((np.abs(np.log2(curvatures / (2 * level))) < 2).all())
    error = float(np.sum(slopes**2 / curvatures)) / 2 + noise if is_regular else np.inf
    if not is_regular or not len(point.feasible.normals):
        return error
    # No axis need run along the edge of a projection's set, so try the projected Newton step.
    steps = point.axes * 2 * noise**0.5
    gradient = (yield from differentiate(point.problem, x, found.centre_value, steps)).gradient
    if not np.isfinite(gradient).all():
        return np.inf
    step = point.feasible.step(x, gradient, point.axes)
    point.move(x + step, (yield from value_at(x + step, tentative=True)))
    return max(error, float(-gradient @ step))


def _feasible_values(point: Candidate, points: Array) -> Asking[Array]:
    """All are NaN if any point is not feasible."""
    if not (point.problem.clip(points) == points).all() or not all(map(point.feasible.contains, points)):
        return np.full(len(points), np.nan)
    return (yield from values_at(points, tentative=True)) if len(points) else np.empty(0)


def _checks(newton: Array, leaving: "np.ndarray", mixed: bool) -> tuple[Array, Array]:
    """Return points along the model's own axes, and along those that leave a bound.

    They lie both ways along the gentlest axis, then at random, and last at the model's minimum.
    """
    generator = np.random.default_rng(count := len(newton))
    checks = generator.standard_normal((len(leaving) + 2, count))
    checks *= np.linspace(*_CHECKS, len(checks))[:, None] / np.linalg.norm(checks, axis=1, keepdims=True)
    if mixed:
        checks[:2] = np.outer([1, -1], np.arange(count) == 0)
    checks = np.vstack([checks, newton / max(1.0, float(np.linalg.norm(newton)) / GROWTH)])
    lifts = generator.random((len(checks), leaving.sum())) / max(leaving.sum(), 1)
    lifts[[0, 1, -1]] = 0
    return checks, lifts


def model_error(point: Candidate, found: Poll, mixed: bool = True) -> Asking[tuple[float, bool]]:
    """Complete the poll's parabolas to a quadratic, and check it where it rises to the level.

    The checks lie along the model's own axes, so a valley that it has misjudged shows. An axis that leaves a
    bound gets a linear term only. Also return whether a new fit may do better, in a new metric or scale.

    Without mixed terms, the checks must show that F has next to none either. They can, since for a matrix E
    of trace 0, z · E z has a variance of 2 ‖E‖² / (m² + 2m) on the unit sphere.
    """
    x, value, level, noise = found.centre, found.centre_value, found.level, point.deviation
    inner, slopes, curvatures = _parabolas(found)
    leaving = (found.lengths == 0).any(axis=0) & (found.rises > 0).any(axis=0)
    is_regular = (inner | leaving | found.flat.all(axis=0)).all() and (curvatures > 0).all()
    # Two axes show most kinks before the m² / 2 evaluations are spent.
    if not (is_regular and (yield from is_smooth(point, found, 2 * mixed))):
        return np.inf, False
    units = np.sqrt(2 * level / curvatures)
    axes, slopes, count = found.axes[:, inner] * units, slopes * units / level, len(units)
    signed = np.where(found.lengths[0] > 0, found.lengths[0], -found.lengths[1])[leaving]
    edges = found.axes[:, leaving] * signed * level / np.nanmax(found.rises[:, leaving], axis=0, initial=0.0)

    # In these units the model is slopes · z + z · hessian · z.
    (i, j), hessian = np.triu_indices(count * mixed, 1), np.eye(count)
    pairs = ((yield from _feasible_values(point, x + (axes.T[i] + axes.T[j]) * 0.5**0.5)) - value) / level
    hessian[i, j] = hessian[j, i] = pairs - 1 - (slopes[i] + slopes[j]) * 0.5**0.5
    if not np.isfinite(hessian).all():
        return np.inf, False
    eigenvalues, vectors = np.linalg.eigh(hessian)
    # Noise alone can move the eigenvalues by this much. The metric stretches no farther than they are known.
    blur = SIGNIFICANT * count**0.5 * noise / level
    floor = max(1 / FAR, min(blur, ORDER**-0.5))
    turn = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), floor))

    newton = -slopes @ turn / 2
    checks, lifts = _checks(newton, leaving, mixed)
    checks = checks @ turn.T
    points = x + checks @ axes.T + lifts @ edges.T
    values = yield from _feasible_values(point, points)
    if np.isnan(rises := (values - value) / level).any():
        return np.inf, False
    misfits = np.abs(rises - checks @ slopes - np.vecdot(checks @ hessian, checks) - lifts.sum(axis=1))
    misfit, least = float(np.sqrt(np.mean(misfits**2))), float(eigenvalues.min(initial=1.0))
    left_out = np.mean((misfits / np.vecdot(checks, checks))[:-1] ** 2) * count * (count + 2) / 2
    if not (mixed or (misfit <= _MISFIT and left_out <= _MIXED**2)):
        return np.inf, False

    point.axes[:, inner] = axes @ turn / (2 * level) ** 0.5
    lowest = float(values.min()) if value - values.min() > SIGNIFICANT * noise else value
    point.move(points[values.argmin()], lowest)
    lowest = max(lowest, point.value)
    error = abs(level * float(newton @ newton) + lowest - value)
    error += level * (count + 1) * max(misfit, noise / level) ** 2
    allowed = _MISFIT + min(blur / 2, 2 * _MISFIT)
    if not (misfit <= allowed and misfits[:2].max() <= SIGNIFICANT / 2 * allowed and least > floor):
        # A smooth cost is closer to a quadratic on a smaller scale.
        error, point.zoom = np.inf, point.zoom / (1 if point.is_noisy else ORDER**2)
    if point.is_noisy and point.goal / ORDER < error <= level:
        return min(error, (yield from average(point, found, point.decrease))), False
    return error, least < ORDER**-0.5 or point.level < level / ORDER


def average(point: Candidate, found: Poll, highest: float) -> Asking[float]:
    """Locate a smooth minimum more closely than one noisy value can, along the axes that no bound holds.

    Each Newton step takes central differences at two widths, and removes their leading error by Richardson's
    extrapolation. The width grows while the two agree within the noise, to half of the poll's or until F
    rises to `highest`. x takes half of each step, and the steps' ends are averaged, weighted by their
    precision. Like Polyak and Ruppert's averaging, this tolerates a poor metric.
    """
    problem, noise, x, mean = point.problem, point.deviation, point.x, point.x
    axes = point.axes[:, (found.lengths > 0).all(axis=0) & ~found.flat.any(axis=0)]
    count, precision = axes.shape[1], 0.0
    width, widest = SIGNIFICANT * (2 * noise) ** 0.5, max(2 * highest, found.level / 2) ** 0.5
    for turn in range(2 * MOST_ITERATIONS if count else 0):
        turned = axes @ np.linalg.qr(np.random.default_rng(turn).standard_normal((count, count)))[0]
        width = min(width, float(room_along(problem, x, turned).min()))
        if not width > ROUNDING * noise**0.5:
            break
        values = yield from probe(problem, x, turned, np.outer([1, -1, 0.5, -0.5], np.full(count, width)))
        wide, narrow = (values[0] - values[1]) / (2 * width), (values[2] - values[3]) / width
        # In units of (noise / width)², their difference has a variance of 5 / 2, and the step one of 65 / 18.
        disagreement = float(np.mean((wide - narrow) ** 2)) / (5 / 2 * (noise / width) ** 2)
        if np.isfinite(disagreement):
            step = turned @ np.clip((4 * narrow - wide) / 3, -width, width)
            weight = (width / noise) ** 2 / (65 / 18 * max(1.0, disagreement / SIGNIFICANT**2))
            precision += weight
            mean, x = mean + (x - step - mean) * weight / precision, point.feasible.nearest(x - step / 2)
            if count / precision < point.goal / ORDER:
                break
        width = min(2**0.5 * width, widest) if disagreement < ORDER else width / 2**0.5
    if not precision:
        return np.inf
    mean = point.feasible.nearest(mean)
    values = yield from values_at(np.array([mean] * REFINEMENTS), tentative=True)
    if np.isnan(values).all() or np.nanmean(values) > point.value + min(SIGNIFICANT * noise, point.decrease):
        return np.inf
    point.x, point.value = mean, float(np.nanmean(values))
    return float(count / precision)
