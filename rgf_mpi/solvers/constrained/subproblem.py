"""An agent's block of the joint subproblem, on its quadratic model or on its cuts."""

from collections.abc import Callable
from math import inf, nan
from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.queries import query
from rgf_mpi.solvers.constrained import constants as c
from rgf_mpi.solvers.constrained.bundle import Bundle
from rgf_mpi.solvers.constrained.model import Model
from rgf_mpi.solvers.constrained.qp import Block, Newton, Quadratic, Start
from rgf_mpi.solvers.constrained.rows import Rows


class Values(NamedTuple):
    cost: float
    # Of the agents' own constraints, each in its own size. Only the first forgives what counts as met.
    violation: float
    distance: float
    shares: Array


class Kind(NamedTuple):
    by_cuts: bool = False
    # Without the cost, the step only lessens the violation.
    has_cost: bool = True
    # A second-order correction aims from where the constraints were found to be.
    is_correction: bool = False
    # Whether the subproblem is solved to the end, for a lower bound.
    is_proof: bool = False


class Setting(NamedTuple):
    """All that the blocks must agree on. The objective is in units of the penalty over its margin."""

    kind: Kind
    radius: float
    penalty: float
    gap: float
    # For each limit of the coupling: its size, or 0 if it is left out; and which side matters.
    share_sizes: Array
    share_sides: Array
    keeps_cut: bool


class Prediction(NamedTuple):
    # At the end of the step, with the cost's change in place of the cost.
    values: Values
    # Sums of NORM-th powers.
    multipliers: float
    local_step: float


class Trial(NamedTuple):
    values: Values
    # NaN if some agent has failed to take its cut. Then none keeps its own, which the sums would show.
    has_cut: float


class Doubt(NamedTuple):
    """What a lower bound must allow for, beside the subproblem's gap."""

    # How much lower the objective may be, through errors and beyond the trust region; and its slopes' errors.
    lower: float
    slopes: Array
    # NaN if a function that matters has shown that it is not convex; the next, if one is flat.
    convex: float
    sloped: float


class Subproblem(Stored):
    """Its variables are the step in scales, and the change of each function that is modelled by cuts."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("block", "bundle", "weights", "priced", "hessian", "trial")},
        **{
            key: f"_{key}" for key in ("origin", "linear", "pulls", "cut", "units", "contradicted", "new_cut")
        },
    }

    def __init__(self, term: Term, model: Model, evaluate: Callable[[Array, bool], Array]) -> None:
        self._term, self._model, self._evaluate = term, model, evaluate
        self.block, self.bundle = Block(term.shared), Bundle(len(model.z), term.functions)
        # Of the functions in the Lagrangian: 1, the multipliers and the prices; and its Hessian.
        self.weights: Array = np.eye(1, term.functions)[0]
        self.hessian = np.empty(0)
        # The weights of the last subproblem that had the cost in it.
        self.priced = self.weights
        # The point last tried, and the outputs there.
        self.trial = [term.start, term.at_start]
        self._new_cut = list[Array]()
        # The functions are origin + linear · variables. These are modelled by cuts, in those units.
        self._origin: Array = np.empty(0)
        self._linear = self._units = self._origin
        self._cut, self._contradicted = np.zeros((2, term.functions), bool)
        # The multipliers of the local variables' bounds and trust region.
        self._pulls = np.zeros(len(model.z) - term.shared)

    @property
    def rows(self) -> Rows:
        own = self._term.constraint_rows
        return Rows(self._term.constraints, self._model.sizes[own], self._model.magnitudes[own])

    def values(self, outputs: Array) -> Values:
        rows, own = self.rows, outputs[self._term.constraint_rows]
        return Values(
            outputs[0], rows.violation(own), rows.distances(own).sum(), outputs[self._term.share_rows]
        )

    def _cuts(self, setting: Setting, rows: Rows) -> tuple[Array, Array, Array]:
        """Let the cuts of the curved functions stand for them. Return their rows, limits and multipliers."""
        model, bundle, kind, own = self._model, self.bundle, setting.kind, self._term.constraint_rows
        unit, limits = self._units[0], self._term.constraints.joined(self._term.coupling)
        sides = rows.sides(model.values[own], self.weights[own] * kind.has_cost, unit)
        sides = np.concatenate([[kind.has_cost], sides, setting.share_sides])
        # Cuts keep to one side of an equality only. That gives a bound, but no step.
        sides[1:] *= (limits.low < limits.high) | kind.is_proof
        is_curved = bundle.is_curved & kind.by_cuts
        self._cut = cut = is_curved & (sides != 0) & (self._units > 0)
        self._linear = np.hstack([model.jacobian * model.scales, np.diag(self._units)[:, cut]])
        self._contradicted = np.zeros_like(cut)
        if not is_curved.any():
            return np.empty((0, len(model.z))), np.empty(0), np.empty(0)
        planes = bundle.planes(model, sides)
        self._linear[is_curved, : len(model.z)] = (planes.gradients[-1] * model.scales * ~cut[:, None])[
            is_curved
        ]
        self._contradicted = planes.is_contradicted & cut
        slopes = planes.gradients[:, cut] * model.scales / self._units[cut, None]
        changes = np.broadcast_to(-np.eye(cut.sum()), (len(slopes), cut.sum(), cut.sum()))
        matrix = np.concatenate([slopes, changes], axis=2) * sides[cut, None]
        guesses = planes.multipliers[:, cut] * self._units[cut] / unit
        depths = planes.depths[:, cut] / self._units[cut]
        return matrix.reshape(-1, matrix.shape[-1]), depths.ravel(), guesses.ravel()

    @query
    def pose(self, setting: Setting) -> Newton:
        """Set up this block, in units in which its numbers are about 1."""
        model, term, rows, kind = self._model, self._term, self.rows, setting.kind
        own, shares, local = term.constraint_rows, term.share_rows, slice(term.shared, len(model.z))
        if self._new_cut and setting.keeps_cut:
            self.bundle.add(self._new_cut)
        self._new_cut = []
        z, outputs = self.trial if kind.is_correction else (model.z, model.values)
        self._origin = outputs[: term.functions] - model.jacobian @ (z - model.z)
        unit, scales = setting.penalty / c.PENALTY_MARGIN, model.scales
        self._units = units = np.concatenate([[unit], rows.sizes, setting.share_sizes])
        cuts, depths, guesses = self._cuts(setting, rows)
        linear, is_in = self._linear / units[:, None], setting.share_sizes > 0
        region, room = (
            trust_region(term.bounds, model.z, scales, setting.radius),
            rows.room(self._origin[own]),
        )
        if not kind.by_cuts:
            # A limit that no step in the trust region can reach is left out.
            reach = np.abs(linear[own]).sum(axis=1) * setting.radius
            room = Limits(
                np.where(room.low < -reach, -inf, room.low), np.where(room.high > reach, inf, room.high)
            )
        room = room.joined(Limits(region.low[local], region.high[local]))
        matrix = np.vstack([linear[own], np.eye(linear.shape[1])[local], cuts])
        weights = np.where(np.arange(len(matrix)) < len(rows.sizes), c.PENALTY_MARGIN, c.BOUND_WEIGHT)
        hessian = np.zeros(2 * linear.shape[1:])
        if not kind.by_cuts:
            hessian = self.hessian * np.outer(scales, scales) / unit
        known, room = self.weights * units / unit, room.joined(Limits(-np.inf + depths, depths))
        guesses = np.concatenate([known[own], self._pulls * scales[local] / unit, guesses])
        self.block.load(
            Quadratic(hessian, linear[0] * kind.has_cost, linear[shares][is_in], matrix, room, weights),
            Start(setting.radius, setting.gap, guesses, known[shares][is_in]),
        )
        return self.block.advance(0.0)

    def _moved(self, x: Array) -> Array:
        """Agent 0 says where x goes, so that all agents have the same bits."""
        model = self._model
        return np.append(
            x, model.problem.clip(model.z + self.block.step[: len(model.z)] * model.scales)[len(x) :]
        )

    @query
    def assess(self, length: float, x: Array, prices: Array, kind: Kind) -> Prediction:
        """End the last step of the QP, take its multipliers, and say what the model expects."""
        self.block.move(length)
        model, unit, sizes = self._model, self._units[0], self._units[self._term.constraint_rows]
        own, pulls, cuts = np.split(self.block.multipliers, np.cumsum([len(sizes), len(self._pulls)]))
        self.weights = np.concatenate([[1], own * unit / sizes, prices])
        self.priced = self.weights if kind.has_cost else self.priced
        self._pulls = pulls * unit / model.scales[len(x) :]
        self.bundle.multipliers = np.zeros_like(self.bundle.multipliers)
        self.bundle.multipliers[:, self._cut] = (
            cuts.reshape(len(self.bundle.points), self._cut.sum()) * unit / self._units[self._cut]
        )
        step = self._moved(x) - model.z
        changes = self._linear @ np.append(step / model.scales, self.block.step[len(step) :])
        outputs = self._origin + changes
        outputs[0] = kind.has_cost * changes[0] + (0 if kind.by_cuts else step @ self.hessian @ step / 2)
        local = (step / model.scales)[len(x) :]
        return Prediction(
            self.values(outputs), np.sum((own / c.PENALTY_MARGIN) ** c.NORM), np.sum(local**c.NORM)
        )

    def _weights(self, kind: Kind) -> Array:
        return np.append(kind.has_cost, np.abs(self.weights[1:]))

    @query
    def doubt(self, kind: Kind, radius: float, extent: float, flat_sums: Array) -> Doubt:
        """After a proof, whose bound is to hold over that many scales."""
        model, weights, shared = self._model, self._weights(kind), self._term.shared
        slopes = (weights * ~self._cut) @ model.jacobian_error
        pulls = np.append(np.zeros(shared), self._pulls)
        lower = weights @ model.errors + beyond(
            self._term.bounds, model.z, model.scales, radius, extent, pulls, slopes
        )
        matters = weights * self._units > c.LEAST_VIOLATION * self._units[0]
        gradients, bundle = model.jacobian.copy(), self.bundle
        for k in np.flatnonzero(self._cut):
            gradients[k] = bundle.gradients[bundle.multipliers[:, k].argmax(), k]
        is_flat = matters & ~model.is_exact & (np.abs(gradients) <= model.jacobian_error).all(axis=1)
        # An agent may take no part in a sum, if others do.
        is_flat[self._term.share_rows] &= (model.sizes[self._term.share_rows] > 0) | (flat_sums > 0)
        return Doubt(
            float(lower) if len(self.bundle.points) or not (matters & ~model.is_exact).any() else nan,
            slopes[:shared],
            nan if (matters & self._contradicted).any() else 0,
            nan if is_flat.any() else 0,
        )

    def tried(self, z: Array) -> Values:
        self.trial = [z, self._evaluate(z[None], True)[0]]
        return self.values(self.trial[1])

    @query
    def try_step(self, x: Array) -> Values:
        return self.tried(self._moved(x))

    @query
    def try_and_cut(self, x: Array, kind: Kind, length: float, height: float) -> Trial:
        """The differences follow the ellipsoid in which the rows, at their multipliers, change by height."""
        model, values, weights = self._model, self.try_step(x), self._weights(kind)
        if (weights * ~model.is_exact).any():
            is_free = model.problem.lower < model.problem.upper
            forces = self.block.forces * self._units[0] / height
            steps, changes = np.split(forces, [len(model.z)], axis=1)
            within = np.eye(is_free.sum(), is_free.sum() + changes.shape[1], changes.shape[1]) / length
            root = np.asarray(np.linalg.qr(np.vstack([np.hstack([changes, steps[:, is_free]]), within]), "r"))
            inner = np.linalg.inv(root[changes.shape[1] :, changes.shape[1] :])
            axes = np.diag(model.scales)[:, is_free] @ inner
            self._new_cut = self.bundle.measure(model, self._evaluate, self.trial[0], axes, height, weights)
            return Trial(values, 0 if self._new_cut else nan)
        return Trial(values, 0)


def trust_region(bounds: Limits, z: Array, scales: Array, radius: float) -> Limits:
    """The limits of a step, in the variables' scales."""
    low, high = (np.array(bounds) - z) / scales
    return Limits(np.maximum(low, -radius), np.minimum(high, radius))


def beyond(
    bounds: Limits, z: Array, scales: Array, radius: float, extent: float, pulls: Array, errors: Array
) -> float:
    """How far the model may go on falling outside the trust region, by the multipliers of its faces."""
    room = np.minimum(np.where(pulls > 0, bounds.high - z, z - bounds.low), extent * scales)
    return float(np.maximum(np.abs(pulls) - errors, 0) @ np.maximum(room - radius * scales, 0))
