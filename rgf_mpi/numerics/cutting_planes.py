"""A lower bound from cuts, by the analytic-centre cutting-plane method (Goffin and Vial, 2002).

The cuts confine the minimiser and the minimum to a polyhedron in (x, F). The next cut is taken near its
analytic centre, with differences along the axes of the Dikin ellipsoid there. That ellipsoid has the
polyhedron's shape in any units, so a steep wall does not hide a gentle valley. A proximal term stands in
where cuts are missing.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import (
    CLEARANCE,
    FAR,
    GROWTH,
    MOST_ITERATIONS,
    MOST_TRIES,
    ORDER,
    ROUNDING,
    SIGNIFICANT,
    TINY,
)
from rgf_mpi.numerics.cuts import STEPS, Cuts, constraint_cut, cost_cut, have_stalled, most_cuts
from rgf_mpi.numerics.differences import resolved
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.numerics.metric import inverse, radii
from rgf_mpi.numerics.noise import Noise
from rgf_mpi.numerics.requests import Asking, values_at
from rgf_mpi.numerics.scaling import sizes

# The trust region, in radii of the last Dikin ellipsoid: wide enough not to bias the centre.
TRUST = 4.0
# The first cuts are taken where F has risen by this many times the noise, which leaves them three digits.
_SHARP = 1e7
# The ceiling on F rises by this share of the gap, so that noisy cuts leave the polyhedron an interior.
_HEADROOM = 0.05
# The multiples of a Newton step that are compared.
_LENGTHS = np.geomspace(3e-3, 8e4, 37)


class Polyhedron(NamedTuple):
    """The u with rows · u ≤ limits. Each row has a weight in the logarithmic barrier."""

    rows: Array
    limits: Array
    weights: Array

    def slacks(self, u: Array) -> Array:
        return np.asarray(self.limits - self.rows @ u)

    def scaled(self, u: Array) -> Array:
        """A square root of the barrier's Hessian at u."""
        return np.asarray(self.rows * (np.sqrt(self.weights) / self.slacks(u))[:, None])

    def analytic_centre(self, u: Array) -> tuple[Array, Array]:
        """Minimise the barrier plus |u[1:]|² / 2 by Newton's method, from a point inside.

        Return the centre, and the axes of the Dikin ellipsoid there. They come from a QR factorisation, since
        the Hessian itself would square a condition number of 1e8.
        """
        roots, proximal = np.sqrt(self.weights)[:, None], np.eye(len(u))[1:]
        for _ in range(MOST_ITERATIONS):
            system = np.block([[self.scaled(u), roots], [proximal, u[1:, None]]])
            triangle = np.asarray(np.linalg.qr(system, mode="r"))[: len(u)]
            axes, newton_decrement = np.linalg.inv(triangle[:, :-1]), np.linalg.norm(triangle[:, -1])
            if not newton_decrement > 1 / ORDER:
                break
            steps = np.outer(_LENGTHS, -axes @ triangle[:, -1])
            ends, shares = u + steps, 1 - steps @ self.rows.T / self.slacks(u)
            barriers = (
                np.vecdot(ends[:, 1:], ends[:, 1:]) / 2 - np.log(np.maximum(shares, TINY)) @ self.weights
            )
            barriers[shares.min(axis=1) < ORDER**-2] = np.inf
            u = ends[barriers.argmin()] if barriers.min() < np.inf else u
        return u, axes


class CuttingPlanes(Stored):
    SCHEMA: ClassVar = {
        key: key
        for key in (
            *("trust", "axes", "centre", "gap", "epoch_gap", "bound"),
            *("relaxation", "idle", "count", "contradicted"),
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
        # The factor by which the termination test has weakened the bound that it asks for.
        self.relaxation = 1.0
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
        return self.contradicted <= self.count / ORDER

    @property
    def are_under_way(self) -> bool:
        """Whether there are cuts to go on with. They stay true wherever x has moved since."""
        return self.count > 0 and self.looks_convex

    @property
    def has_stalled(self) -> bool:
        return have_stalled(self.idle, len(self.centre))

    def widen(self, x: Array, noise: float) -> None:
        """Take the next cuts far above the noise, where they are sharp. They stay so as the rest close in."""
        room = (sizes(self.feasible.problem, x) / radii(self.axes)).min() / ORDER
        factor = max(1.0, min(_SHARP * noise / self.gap, room)) if self.gap else 1.0
        self.trust = self.axes = self.axes * factor
        self.gap = self.epoch_gap = self.gap * factor

    def step(self, x: Array, value: float, margin: float, reach: Array) -> Asking[tuple[Array, float]]:
        """Take one cut, and return the lowest point known.

        The polyhedron reaches `margin` above the incumbent's value, and no variable moves beyond its reach.
        """
        self.count, self.idle = self.count + 1, self.idle + 1
        noise = self.noise.at(value)
        points, values = yield from self._cut(x, value, max(self.gap, margin))
        lowest = int(np.nan_to_num(values, nan=np.inf).argmin())
        decrease, step = value - values[lowest], points[lowest] - x
        # A long step must gain the margin, or x would drift along a flat direction.
        is_long = (np.abs(step) > TRUST * sizes(self.feasible.problem, x)).any()
        if decrease > max(SIGNIFICANT / 2 * noise, margin * is_long):
            x, value = points[lowest], float(values[lowest])
            self.epoch_gap = max(self.epoch_gap, self.gap)
            if decrease > self.gap / TRUST:
                # A serious step, as in a bundle method: the trust region doubles along it.
                along = inverse(self.trust) @ step
                self.trust = self.trust + np.outer(step, along / (along @ along))
                self.idle = 0 if decrease > SIGNIFICANT * noise else self.idle
        self._drop_contradicted(np.vstack([x, points]), np.append(value, values), noise)
        # A projection's half-spaces cost no evaluation, so they are added until the centre is about feasible.
        for _ in range(MOST_TRIES):
            self._recentre(x, value, margin, reach)
            moved = self.feasible.nearest(self.centre) - self.centre
            if not moved.any() or np.linalg.norm(inverse(self.axes) @ moved) < 1 / TRUST:
                break
        has_narrowed = self.gap < self.epoch_gap / TRUST
        if has_narrowed or self.gap < margin or self.count % (len(x) + 1) == 0:
            self.trust = TRUST * self.axes
        if has_narrowed:
            self.idle, self.epoch_gap = 0 if self.epoch_gap > margin else self.idle, self.gap
        return x, value

    def _cut(self, x: Array, value: float, height: float) -> Asking[tuple[Array, Array]]:
        """Add a cut beside the centre, which tends to lie on a kink. Return the feasible points tried."""
        problem, noise = self.feasible.problem, self.noise.at(value)
        generator = np.random.default_rng(self.count)
        length = max(2 * (noise / height) ** 0.5, STEPS[0])
        if self.idle > len(x):
            # The noise may be misjudged. Cuts measure their own errors, so a wrong length does no harm.
            length *= GROWTH ** generator.uniform(-1, 2)
        length = min(length, STEPS[1])
        # Long steps straddle a kink unless they are taken farther out, which suits a cone but not a bowl.
        distance = (1 - 1 / ORDER) * max(1.0, CLEARANCE * length) ** generator.random()
        aside = generator.standard_normal(self.axes.shape[1])
        aside = self.axes @ aside * (distance / np.linalg.norm(aside))
        points = np.array([self.feasible.nearest(self.centre + shift) for shift in (0.0, aside)])
        values = yield from values_at(points, tentative=True)
        point, found, cut = points[1], values[1], None
        inside = np.vstack([x, self.cuts.points[self.cuts.of_cost > 0][-len(x) - 1 :]]).mean(axis=0)
        if np.isnan(found):
            # A failure by chance has neighbours that work. Beyond a hidden constraint all fail.
            beyond = problem.clip(point + np.outer(generator.random(MOST_TRIES) / TRUST, point - inside))
            neighbours = yield from values_at(beyond, tentative=True)
            if (works := np.isfinite(neighbours)).any():
                point, found = beyond[works.argmax()], neighbours[works.argmax()]
        if np.isfinite(found):
            # Random signs keep the errors of successive cuts from adding up.
            steps = self.axes * length * generator.choice([-1.0, 1.0], self.axes.shape[1])
            cut = yield from cost_cut(problem, point, found, steps, noise)
        # A high value from which the cost does not slope back down to x lies beyond a jump.
        slope_back = np.inf if cut is None else abs(cut.heights(x, found)[0]) + cut.errors_at(x)[0]
        is_jump = found - value > ORDER * max(TRUST * height, slope_back)
        if np.isnan(found) or is_jump:
            ceiling = (found + value) / 2 if is_jump else np.inf
            cut = yield from constraint_cut(problem, inside, point, self.axes, ceiling)
        if cut is not None:
            self.cuts = self.cuts.joined(cut)
        return points, values

    def _drop_contradicted(self, points: Array, values: Array, noise: float) -> None:
        """A cut above a value on this side of any jump is wrong: F is not convex, or noisier than thought."""
        for point, value in zip(points, values, strict=True):
            rounding = ROUNDING * (np.abs(self.cuts.values) + np.abs(self.cuts.gradients) @ np.abs(point))
            wrong = self.cuts.heights(point, value) > SIGNIFICANT * (
                noise + rounding + self.cuts.errors_at(point)
            )
            if wrong.any() and value < values[0] + ORDER * TRUST * self.gap:
                self.cuts, self.contradicted = self.cuts.only(~wrong), self.contradicted + int(wrong.sum())
        if values[0] < self.bound or not self.looks_convex:
            self.bound = -np.inf

    def _polyhedron(
        self, x: Array, value: float, margin: float, reach: Array, unit: float
    ) -> tuple[Polyhedron, bool]:
        """The unknowns are F − value in that unit, then the coordinates of the step along trust.

        The rows are the cuts, each lowered by its error; the constraints nearby; and a ceiling on F. Also
        return whether a row confines x short of its reach, in which case they prove nothing.
        """
        cuts, count = self.cuts, self.trust.shape[1]
        depths = np.maximum(-cuts.heights(x, value), 0.0) + cuts.errors_at(self.centre)
        # The search goes far afield only once nothing is gained nearby, or x would drift where F is flat.
        extent = np.minimum(reach, sizes(self.feasible.problem, x) * TRUST ** max(1.0, self.idle - len(x)))
        normals, room = self.feasible.half_spaces(x)
        normals = np.vstack([normals, np.eye(len(x)), -np.eye(len(x))])
        room, widths = np.concatenate([room, extent, extent]), np.linalg.norm(normals @ self.trust, axis=1)
        near = room < widths * GROWTH * (len(depths) + count) ** 0.5
        # Constraints are relaxed a little, since the feasible set may have no interior.
        room = room + widths / 2 / ORDER**2 + FAR * ROUNDING * np.abs(normals) @ np.abs(x)
        rows = np.block(
            [
                [-cuts.of_cost[:, None], cuts.gradients @ self.trust / unit],
                [np.zeros((near.sum(), 1)), normals[near] @ self.trust],
                [np.eye(1, count + 1)],
            ]
        )
        limits = np.concatenate([depths / unit, room[near], [margin / unit + _HEADROOM]])
        # The ceiling weighs as much as all other rows together.
        region = Polyhedron(rows, limits, np.append(np.ones(len(rows) - 1), len(rows) - 1))
        return region, bool((extent < reach).any() and near[-2 * len(x) :].any())

    def _recentre(self, x: Array, value: float, margin: float, reach: Array) -> None:
        """Find the centre and the gap, try for a bound, and drop the least relevant cut of too many."""
        cuts, unit, count = self.cuts, max(self.gap, margin), len(self.cuts.values)
        if not cuts.of_cost.any():
            self.centre, self.axes = x, self.trust
            return
        region, is_confined = self._polyhedron(x, value, margin, reach, unit)
        u, axes = region.analytic_centre(region.rows[-1] * region.limits[-1] / 2)
        if not np.isfinite(axes).all():
            return
        self.centre, self.axes = x + self.trust @ u[1:], self.trust @ axes[1:, 1:]
        multipliers = cuts.of_cost / region.slacks(u)[:count]
        self.gap = unit * max(float(region.weights[-1] / multipliers.sum() - u[0]), 0.0)
        self.noise.sensitivity = float(multipliers @ np.abs(cuts.gradients) @ np.abs(x) / multipliers.sum())
        kept = np.ones(count, bool)
        if len(region.rows) > len(u) and self.looks_convex and not is_confined:
            kept = self._raise_bound(region, u, value, unit)
        if kept.sum() > most_cuts(self.trust.shape[1]):
            leverages = np.linalg.norm(region.scaled(u)[:count] @ axes, axis=1)
            kept[np.where(kept, leverages, np.inf).argmin()] = False
        self.cuts = cuts.only(kept)

    def _raise_bound(self, region: Polyhedron, u: Array, value: float, unit: float) -> "np.ndarray":
        """Raise the bound if the cuts enclose the minimiser without the proximal term. Return those to keep.

        A Newton step gives multipliers under which the rows cancel. If all are positive, the polyhedron is
        bounded and duality gives the bound. That counts only if the cuts' errors could not have closed it.
        """
        kept, slacks, roots = np.ones(len(self.cuts.values), bool), region.slacks(u), np.sqrt(region.weights)
        basis, triangle = np.linalg.qr(region.scaled(u))
        shares = 1 - basis @ (roots @ basis) / roots
        if not (shares.min() > 1 / ORDER and np.abs(np.diag(triangle)).min() > 0):
            return kept
        axes = self.trust @ np.linalg.inv(triangle)[1:, 1:]
        errors = self.cuts.error_maps @ axes / (unit * slacks[: len(kept), None, None])
        covariance = np.einsum("jab,jac->bc", errors, errors, optimize=True)
        if not np.isfinite(covariance).all() or (radii(axes) > TRUST * radii(self.axes)).any():
            return kept
        variances, directions = np.linalg.eigh(covariance)
        if variances[-1] > SIGNIFICANT**-2:
            # The cut that is least sure of that direction makes room for a better one.
            contributions = np.linalg.norm(errors @ directions[:, -1], axis=1)
            return np.asarray(contributions < contributions.max())
        multipliers = (shares / slacks)[:-1]
        depth = multipliers @ region.limits[:-1] / (multipliers @ -region.rows[:-1, 0])
        self.bound = max(self.bound, value - unit * float(depth))
        return kept
