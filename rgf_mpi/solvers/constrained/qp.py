"""A convex QP in blocks, solved by an interior-point method that sees only sums over the blocks.

    minimise    Σ_i  g_iᵀd_i + ½ d_iᵀH_i d_i + Σ_j w_ij (how far a_ijᵀd_i is outside its limits)
    subject to  Σ_i  S_i d_i = 0

The first entries of every d_i are shared, and the rest are the block's own. A block eliminates its own
from the Newton equations, so what it adds to the sum, a Schur complement, has the size of the shared
entries and the prices. The method is Mehrotra's (Nocedal and Wright, sections 14.2 and 16.6).
"""

from typing import ClassVar, NamedTuple

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import FAR, ORDER, ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.queries import Symmetric, ask, query
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.solvers.constrained import constants as c

# The longest step that all blocks allow is a minimum, which no sum gives. So they all try these.
_LENGTHS = 1 / (1 + np.append(np.geomspace(2**-20, 2**-6, 8), np.geomspace(2**-5, 2**10, 24)))


class Quadratic(NamedTuple):
    """One block. For a step of length 1, its numbers should be about 1."""

    hessian: Array
    gradient: Array
    shares: Array
    rows: Array
    limits: Limits
    weights: Array


class Start(NamedTuple):
    """The step's likely length, the duality gap to begin with, and guesses from an earlier QP."""

    radius: float = 1.0
    gap: float = np.inf
    multipliers: Array | float = 0.0
    prices: Array | float = 0.0


class Newton(NamedTuple):
    """The equations of the affine-scaling step; and the duality gap, a sum of so many products."""

    matrix: Symmetric
    right: Array
    gap: float
    products: int


class Path(NamedTuple):
    """After each length of step: the gap, or NaN beyond the boundary; and the objective's reduction."""

    gaps: Array
    reductions: Array


class Corrector(NamedTuple):
    """The affine-scaling step, and the corrector's right sides for products that aim at 0 and at 1."""

    path: Path
    uncentred: Array
    centred: Array


class Solution(NamedTuple):
    """The blocks have yet to move by this length. The gap is infinite if the QP was not solved."""

    length: float
    gap: float
    reduction: float


class Block(Stored):
    """Each finite limit is a·d + s − e = b, with slack s, excess e, and multipliers λ and w − λ.

    An aim is the change wanted in the products sλ and e(w − λ). Lengths and the objective are divided by
    the radius, which leaves the multipliers as they are.
    """

    SCHEMA: ClassVar = {
        key: f"_{key}" for key in ("data", "finite", "primal", "positive", "direction", "factors", "radius")
    }

    def __init__(self, shared: int) -> None:
        self._shared, self._radius = shared, 1.0
        # Ordered as the Newton equations are: the shared entries, the prices, and the own entries.
        self._primal = self._finite = np.empty(0)
        # The rows are s, e, λ and w − λ.
        self._positive = np.empty((4, 0))
        self._data = self._direction = self._factors = list[Array]()

    @property
    def _prices(self) -> slice:
        return slice(self._shared, self._shared + len(self._data[-1]))

    def load(self, qp: Quadratic, start: Start) -> None:
        self._radius, prices = start.radius, slice(self._shared, self._shared + len(qp.shares))

        def spread(matrix: Array) -> Array:
            return np.insert(matrix, [self._shared] * len(qp.shares), 0.0, axis=-1)

        matrix = spread(spread(qp.hessian * start.radius).T)
        matrix[prices], matrix[:, prices] = spread(qp.shares), spread(qp.shares).T
        limits = np.concatenate([qp.limits.high, -qp.limits.low]) / start.radius
        self._finite = finite = np.isfinite(limits)
        limits, weights = limits[finite], np.tile(qp.weights, 2)[finite]
        rows, guesses = spread(np.vstack([qp.rows, -qp.rows])[finite]), start.multipliers + 0 * qp.weights
        self._data = [matrix, spread(qp.gradient), rows, limits, weights, np.zeros(len(qp.shares))]
        product, room = min(start.gap / start.radius / ORDER, 1.0), np.maximum(limits, 0)
        guesses = np.clip(np.append(guesses, -guesses)[finite], -weights / 2, weights / 2)
        multiplier = np.maximum(guesses, product / np.maximum(room, min(ORDER * product, 1.0)))
        # On the central path, both sides of an equality have about half of its weight.
        is_equality = np.tile(qp.limits.low == qp.limits.high, 2)[finite] & (weights < c.BOUND_WEIGHT)
        multiplier = np.where(is_equality, (weights + guesses) / 2, multiplier)
        pair = np.array([multiplier, weights - multiplier])
        self._positive = np.vstack([np.maximum([limits, -limits], product / pair), pair])
        self._primal = np.zeros(len(matrix))
        self._primal[prices] = start.prices
        self._direction = [0 * self._primal, 0 * self._positive]

    @property
    def step(self) -> Array:
        return np.delete(self._primal, self._prices) * self._radius

    @property
    def multipliers(self) -> Array:
        """One for each row: positive at its high limit, and negative at its low one."""
        sides = np.zeros(len(self._finite))
        sides[self._finite != 0] = self._positive[2]
        return np.subtract(*np.split(sides, 2))

    @property
    def forces(self) -> Array:
        """Each row on the side that binds, times its multiplier."""
        sides = np.maximum(np.outer([1, -1], self.multipliers).ravel(), 0)[self._finite != 0]
        return np.asarray(np.delete(self._data[2], self._prices, axis=1) * sides[:, None])

    def move(self, length: float) -> None:
        """Go so far along the last direction."""
        self._primal = self._primal + length * self._direction[0]
        self._positive = self._positive + length * self._direction[1]

    @query
    def advance(self, length: float) -> Newton:
        """Move, and eliminate the own entries from the equations there."""
        self.move(length)
        primal, (slack, excess, multiplier, rest) = self._primal, self._positive
        (matrix, gradient, rows, limits, *_), public = self._data, self._prices.stop
        stiffness = 1 / (slack / multiplier + excess / rest + c.REGULARISATION)
        whole = matrix + (rows.T * stiffness) @ rows
        whole.flat[public * (len(whole) + 1) :: len(whole) + 1] += c.REGULARISATION
        own, border = whole[public:, public:], whole[public:, :public]
        response = _solved(own, border)
        slope = matrix @ primal + gradient
        residuals = slope + multiplier @ rows, rows @ primal + slack - excess - limits
        self._factors = [stiffness, *residuals, slope, own, response]
        products = _products(self._positive)
        complement = whole[:public, :public] - border.T @ response
        return Newton(complement, self._reduced(-products), products.sum(), products.size)

    @query
    def predict(self, public: Array) -> Corrector:
        """public, here and below, is what solves the summed equations."""
        products = _products(self._positive)
        path, aim = self._turn(public, -products), -products - _products(self._direction[1])
        return Corrector(path, self._reduced(aim), self._reduced(aim + 1))

    @query
    def correct(self, public: Array, target: float) -> Path:
        return self._turn(public, target - _products(self._positive) - _products(self._direction[1]))

    def _right_side(self, aim: Array) -> tuple[Array, Array]:
        stiffness, dual_residual, primal_residual, *_ = self._factors
        offset = primal_residual + aim[0] / self._positive[2] - aim[1] / self._positive[3]
        return -dual_residual - (stiffness * offset) @ self._data[2], offset

    def _reduced(self, aim: Array) -> Array:
        right, public = self._right_side(aim)[0], self._prices.stop
        return right[:public] - right[public:] @ self._factors[-1]

    def _turn(self, public: Array, aim: Array) -> Path:
        """Take the direction."""
        (right, offset), (stiffness, *_, slope, own, response) = self._right_side(aim), self._factors
        (matrix, gradient, rows, limits, weights, _), positive = self._data, self._positive
        primal = np.concatenate([public, _solved(own, right[len(public) :]) - response @ public])
        change = stiffness * (rows @ primal + offset)
        slacks = (aim + positive[:2] * [-change, change]) / positive[2:]
        self._direction = [primal, direction := np.array([*slacks, change, -change])]
        inside = 1 + _LENGTHS * (direction / positive).min(initial=0.0) > 0
        linear, square = np.vdot(positive[[2, 3, 0, 1]], direction), _products(direction).sum()
        gaps = _products(positive).sum() + _LENGTHS * (linear + _LENGTHS * square)
        rise = self._primal @ (slope + gradient) / 2 + weights @ (positive[1] + np.minimum(limits, 0))
        linear, square = slope @ primal + weights @ direction[1], primal @ matrix @ primal / 2
        return Path(np.where(inside, gaps, np.nan), -rise - _LENGTHS * (linear + _LENGTHS * square))


def _products(positive: Array) -> Array:
    return positive[:2] * positive[2:]


def _solved(matrix: Array, right: Array) -> Array:
    if not len(matrix):
        return right
    # A stiff row can round the rest of the matrix away, and leave it singular.
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] *= 1 + SIGNIFICANT * ROUNDING
    try:
        return np.asarray(np.linalg.solve(matrix, right), np.float64)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(np.nan_to_num(matrix)) @ right)


def solve(newton: Newton, accuracy: float = 0.0, enough: float = 0.0) -> Asking[Solution]:
    """Begin with the sum of the blocks' advance(0), and end when the gap is that part of the reduction.

    A gap of `enough` always suffices. It and the result are in units of the radius.
    """

    def along(path: Path) -> Solution:
        """A direction along which no step is allowed has an infinite gap."""
        index = np.isfinite(path.gaps).argmax()
        gap = np.nan_to_num(path.gaps[index], nan=np.inf)
        return Solution(_LENGTHS[index] * (gap < np.inf), gap, path.reductions[index])

    def is_solved(end: Solution) -> bool:
        is_feasible = residuals * (1 - end.length) <= np.clip(end.gap / end.reduction, 1 / FAR, 1 / ORDER)
        return end.gap <= max(c.QP_GAP, enough, accuracy * end.reduction) and is_feasible

    residuals = 1.0
    for _ in range(c.QP_ITERATIONS):
        matrix, right, gap, products = newton
        if not np.isfinite(right @ matrix).all():
            break
        path, uncentred, centred = yield from ask(Block.predict, _solved(matrix, right))
        if is_solved(end := along(path)):
            return end
        target = min(end.gap / gap, 1) ** 3 * gap / products
        direction = _solved(matrix, uncentred + target * (centred - uncentred))
        if is_solved(end := along((yield from ask(Block.correct, direction, target)))) or not end.length:
            return end
        residuals *= 1 - end.length
        newton = yield from ask(Block.advance, end.length)
    return Solution(0.0, np.inf, 0.0)
