"""A lower bound from cuts, by the analytic-centre cutting-plane method (Goffin and Vial, 2002).

The cuts confine the minimiser and the minimum to a polyhedron in (x, F). The next cut is taken near its
analytic centre, with differences along the axes of the Dikin ellipsoid there. That ellipsoid has the
polyhedron's shape in any units, so a steep wall does not hide a gentle valley. A proximal term stands in
where cuts are missing.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import (
    CLEARANCE,
    CUT_STEPS,
    CUTS_KEPT,
    DOUBT,
    GROWTH,
    JUMP,
    ROUNDING,
    SIGNIFICANT,
    TRUST,
    WITNESSES,
)
from rgf_mpi.numerics.cuts import Cuts, constraint_cut, cost_cut
from rgf_mpi.numerics.differences import resolved, sizes
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.metric import inverse, radii
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.requests import Asking, values_at

_NEWTON_STEPS = 40
_NEWTON_LENGTHS = 1.6 ** np.arange(-12.0, 25)
# Constraints are relaxed by this share of the ellipsoid, since the feasible set may have no interior.
_RELAXED = 0.02
# Projections tried for one centre, at no cost in evaluations.
_PROJECTIONS = 8


def analytic_centre(rows: Array, limits: Array, weights: Array, start: Array) -> tuple[Array, Array]:
    """Minimise |u[1:]|² / 2 − Σ weights · log(limits − rows · u) by Newton's method, from a point inside.

    Return u, and the axes of the Dikin ellipsoid there. They come from a QR factorisation, since the Hessian
    itself would square a condition number of 1e8.
    """
    u, roots, proximal = start, np.sqrt(weights), np.eye(len(start))[1:]
    for _ in range(_NEWTON_STEPS):
        slacks = limits - rows @ u
        system = np.block([[rows * (roots / slacks)[:, None], roots[:, None]], [proximal, u[1:, None]]])
        triangle = np.asarray(np.linalg.qr(system, mode="r"))[: len(u)]
        axes = np.linalg.inv(triangle[:, :-1])
        if not np.linalg.norm(triangle[:, -1]) > 0.1:
            break
        step = -axes @ triangle[:, -1]
        shares = 1 - np.outer(_NEWTON_LENGTHS, rows @ step / slacks)
        ends = u + np.outer(_NEWTON_LENGTHS, step)
        potentials = np.vecdot(ends[:, 1:], ends[:, 1:]) / 2 - np.log(np.maximum(shares, 1e-300)) @ weights
        potentials[shares.min(axis=1) < 0.01] = np.inf
        u = ends[potentials.argmin()] if potentials.min() < np.inf else u
    return u, axes


class CuttingPlanes(Stored):
    SCHEMA: ClassVar = {
        key: key
        for key in (
            "trust",
            "axes",
            "centre",
            "gap",
            "epoch_gap",
            "bound",
            "margin",
            "idle",
            "count",
            "contradicted",
        )
    }

    def __init__(self, feasible: FeasibleSet, noise: Noise) -> None:
        self.feasible, self.noise = feasible, noise
        self.forget()

    def forget(self) -> None:
        self.start(self.feasible.problem.x0, np.empty((0, 0)), np.inf)

    def start(self, x: Array, axes: Array, level: float) -> None:
        """Begin without cuts. Along each of the axes, the cost rises to about that level."""
        self.cuts = Cuts.none(len(x), axes.shape[1])
        axes = resolved(self.feasible.problem, x, axes) if axes.size else axes
        # The axes of the proximal term, those of the Dikin ellipsoid, and its centre.
        self.trust, self.axes, self.centre = axes, axes, x
        # The decrease that the cuts leave open within the trust region, now and when that was last set.
        self.gap = self.epoch_gap = level
        # The highest lower bound on F* that holds without the trust region.
        self.bound = -np.inf
        # The factor by which the termination test has changed the usual margin.
        self.margin = 1.0
        # Cuts since the last progress, and in all; and those that were found clearly above a value.
        self.idle, self.count, self.contradicted = 0, 0, 0

    def state(self) -> dict[str, Any]:
        return super().state() | {"cuts": self.cuts._asdict()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.cuts = Cuts(**state["cuts"])

    @property
    def is_held_back(self) -> bool:
        """Whether a hidden constraint passes near the centre."""
        hidden = self.cuts.only(self.cuts.of_cost == 0)
        widths = np.linalg.norm(hidden.gradients @ self.axes, axis=1)
        return bool((-hidden.heights(self.centre, 0.0) < GROWTH * widths).any())

    @property
    def looks_convex(self) -> bool:
        """Noise contradicts a cut now and then. If many are, the rest bound nothing either."""
        return self.contradicted <= self.count / 10

    @property
    def are_under_way(self) -> bool:
        """Whether there are cuts to go on with. They stay true wherever x has moved since."""
        return self.count > 0 and self.looks_convex

    def widen(self, x: Array, height: float) -> None:
        """Take the next cuts where the cost has risen by that height."""
        room = 0.1 * (sizes(self.feasible.problem, x) / radii(self.axes)).min()
        factor = max(1.0, min(height / self.gap, room)) if self.gap else 1.0
        self.trust = self.axes = self.axes * factor
        self.gap = self.epoch_gap = self.gap * factor

    def step(self, x: Array, value: float, margin: float, reach: Array) -> Asking[tuple[Array, float]]:
        """Take one cut, and return the lowest point known.

        The polyhedron reaches `margin` above the incumbent's value, and no variable moves beyond its reach.
        """
        self.count, self.idle = self.count + 1, self.idle + 1
        noise, size = self.noise.at(value), sizes(self.feasible.problem, x)
        points, values = yield from self._cut(x, value, max(self.gap, margin))
        lowest = int(np.nan_to_num(values, nan=np.inf).argmin())
        decrease, step = value - values[lowest], points[lowest] - x
        # A trifle is no reason to go far along a flat direction.
        if decrease > max(SIGNIFICANT / 2 * noise, margin * (np.abs(step) > TRUST * size).any()):
            x, value = points[lowest], float(values[lowest])
            self.idle = 0 if decrease > max(self.gap / 20, SIGNIFICANT * noise) else self.idle
            self.epoch_gap = max(self.epoch_gap, self.gap)
            if decrease > self.gap / 4:
                # The cuts predicted well, so the trust region doubles along the step.
                along = inverse(self.trust) @ step
                self.trust = self.trust + np.outer(step, along / (along @ along))
        self._drop_contradicted(np.vstack([x, points]), np.append(value, values), noise)
        # The search goes far afield only once nothing is gained nearby.
        extent = np.minimum(reach, size * TRUST ** max(1.0, self.idle - len(x)))
        for _ in range(_PROJECTIONS):
            self._recentre(x, value, margin, extent, is_whole=bool((extent == reach).all()))
            moved = self.feasible.nearest(self.centre) - self.centre
            if not moved.any() or np.linalg.norm(inverse(self.axes) @ moved) < 0.3:
                break
        has_narrowed = self.gap < self.epoch_gap / TRUST
        if has_narrowed or self.gap < margin or self.count % (len(x) + 1) == 0:
            self.trust = TRUST * self.axes
        if has_narrowed:
            self.idle, self.epoch_gap = 0 if self.epoch_gap > margin else self.idle, self.gap
        return x, value

    def _cut(self, x: Array, value: float, height: float) -> Asking[tuple[Array, Array]]:
        """Add a cut beside the centre, which tends to lie on a kink. Return the feasible points tried."""
        problem, noise, count = self.feasible.problem, self.noise.at(value), self.axes.shape[1]
        generator = np.random.default_rng(self.count)
        length = max(2 * (noise / height) ** 0.5, CUT_STEPS[0])
        if self.idle > len(x):
            # The noise may be misjudged. Cuts measure their own errors, so a wrong length does no harm.
            length *= GROWTH ** generator.uniform(-1, 2)
        length = min(length, CUT_STEPS[1])
        # Long steps straddle a kink unless they are taken farther out, which suits a cone but not a bowl.
        distance = 0.9 * max(1.0, CLEARANCE * length) ** generator.random()
        aside = generator.standard_normal(count)
        aside = self.axes @ aside * (distance / np.linalg.norm(aside))
        points = np.array([self.feasible.nearest(self.centre + shift) for shift in (0.0, aside)])
        values = yield from values_at(points, tentative=True)
        point, found, cut = points[1], values[1], None
        inside = np.vstack([x, self.cuts.points[self.cuts.of_cost > 0][-len(x) - 1 :]]).mean(axis=0)
        if np.isnan(found):
            # A failure by chance has neighbours that work.
            beyond = problem.clip(point + np.outer(np.linspace(0.01, 0.2, WITNESSES), point - inside))
            witnesses = yield from values_at(beyond, tentative=True)
            if (works := np.isfinite(witnesses)).any():
                point, found = beyond[works.argmax()], witnesses[works.argmax()]
        if np.isfinite(found):
            steps = self.axes * length * generator.choice([-1.0, 1.0], count)
            cut = yield from cost_cut(problem, point, found, steps, noise)
        # A high value from which the cost does not slope back down to x lies beyond a jump.
        slope_back = np.inf if cut is None else abs(cut.heights(x, found)[0]) + cut.errors_at(x)[0]
        is_jump = found - value > max(JUMP * height, 10 * slope_back)
        if np.isnan(found) or is_jump:
            cut = yield from constraint_cut(
                problem, inside, point, self.axes, (found + value) / 2 if is_jump else np.inf
            )
            self.trust = self.trust / (2 if cut is None else 1)
        if cut is not None:
            self.cuts = self.cuts.joined(cut)
        return points, values

    def _drop_contradicted(self, points: Array, values: Array, noise: float) -> None:
        """A cut above a value is wrong: the cost is not convex, or noisier than was thought."""
        for point, value in zip(points, values, strict=True):
            allowed = SIGNIFICANT * (noise + self.cuts.errors_at(point))
            allowed += (
                SIGNIFICANT
                * ROUNDING
                * (np.abs(self.cuts.values) + np.abs(self.cuts.gradients) @ np.abs(point))
            )
            if (
                wrong := (self.cuts.heights(point, value) > allowed) & (value < values[0] + JUMP * self.gap)
            ).any():
                self.cuts, self.contradicted = self.cuts.only(~wrong), self.contradicted + int(wrong.sum())
        if values[0] < self.bound or not self.looks_convex:
            self.bound = -np.inf

    def _recentre(self, x: Array, value: float, margin: float, extent: Array, is_whole: bool) -> None:
        """The unknowns are F − value in units of the gap, then the coordinates of the step along trust.

        No variable moves by more than its extent. is_whole says that the search is to go no farther.
        """
        cuts, unit, count = self.cuts, max(self.gap, margin), self.trust.shape[1]
        if not cuts.of_cost.any():
            self.centre, self.axes = x, self.trust
            return
        spreads = np.linalg.norm(cuts.error_maps @ self.axes, axis=(1, 2)) / count**0.5
        depths = np.maximum(-cuts.heights(x, value), 0.0) + cuts.errors_at(self.centre) + spreads
        normals, room = self.feasible.half_spaces(x)
        normals = np.vstack([normals, np.eye(len(x)), -np.eye(len(x))])
        room = np.concatenate([room, extent, extent])
        widths = np.linalg.norm(normals @ self.trust, axis=1)
        near = room < widths * GROWTH * (len(depths) + count) ** 0.5
        room = room + _RELAXED * widths / TRUST + 1e3 * ROUNDING * np.abs(normals) @ np.abs(x)
        # The last row keeps F under the incumbent's value, and weighs as much as all others together.
        top = margin / unit + 0.05
        rows = np.block(
            [
                [-cuts.of_cost[:, None], cuts.gradients @ self.trust / unit],
                [np.zeros((near.sum(), 1)), normals[near] @ self.trust],
                [np.eye(1, count + 1)],
            ]
        )
        limits = np.concatenate([depths / unit, room[near], [top]])
        weights = np.append(np.ones(len(rows) - 1), len(rows) - 1)
        u, axes = analytic_centre(rows, limits, weights, np.eye(1, count + 1)[0] * top / 2)
        if not np.isfinite(axes).all():
            return
        self.centre, self.axes = x + self.trust @ u[1:], self.trust @ axes[1:, 1:]
        slacks = limits - rows @ u
        of_cost = np.append(cuts.of_cost, np.zeros(len(rows) - len(depths)))
        self.gap = unit * max(float((len(rows) - 1) / (of_cost @ (1 / slacks)) - u[0]), 0.0)
        shares = cuts.of_cost / slacks[: len(depths)]
        self.noise.sensitivity = float(shares @ np.abs(cuts.gradients) @ np.abs(x) / shares.sum())
        scaled = rows * (np.sqrt(weights) / slacks)[:, None]
        kept = np.ones(len(depths), bool)
        if len(rows) > count + 1 and self.looks_convex and (is_whole or not near[-2 * len(x) :].any()):
            kept = self._prove(value, unit, scaled, weights, limits, slacks, of_cost)
        if kept.sum() > CUTS_KEPT * (count + 2):
            leverages = np.linalg.norm(scaled[: len(depths)] @ axes, axis=1)
            kept[np.where(kept, leverages, np.inf).argmin()] = False
        self.cuts = cuts.only(kept)

    def _prove(
        self,
        value: float,
        unit: float,
        scaled: Array,
        weights: Array,
        limits: Array,
        slacks: Array,
        of_cost: Array,
    ) -> "np.ndarray":
        """Raise the bound if the cuts enclose the minimiser without the proximal term. Return those to keep.

        A Newton step gives multipliers under which the rows cancel. If all are positive, the polyhedron is
        bounded and duality gives the bound. That counts only if the cuts' errors could not have closed it.
        """
        kept = np.ones(len(self.cuts.values), bool)
        basis, triangle = np.linalg.qr(scaled)
        shares = 1 - basis @ (np.sqrt(weights) @ basis) / np.sqrt(weights)
        if not (shares.min() > 0.1 and np.abs(np.diag(triangle)).min() > 0):
            return kept
        axes = self.trust @ np.linalg.inv(triangle)[1:, 1:]
        errors = self.cuts.error_maps @ axes / (unit * slacks[: len(kept), None, None])
        doubt = np.einsum("jab,jac->bc", errors, errors, optimize=True)
        if not np.isfinite(doubt).all() or (radii(axes) > TRUST * radii(self.axes)).any():
            return kept
        sizes, directions = np.linalg.eigh(doubt)
        if sizes[-1] > DOUBT**2:
            blame = np.linalg.norm(errors @ directions[:, -1], axis=1)
            return np.asarray(blame < blame.max())
        multipliers = (shares / slacks)[:-1]
        self.bound = max(
            self.bound, value - unit * float(multipliers @ limits[:-1] / (multipliers @ of_cost[:-1]))
        )
        return kept
