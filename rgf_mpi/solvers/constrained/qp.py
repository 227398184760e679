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
from rgf_mpi.numerics.constants import ROUNDING, SIGNIFICANT
from rgf_mpi.numerics.queries import Symmetric, ask, query
from rgf_mpi.numerics.requests import Asking
from rgf_mpi.solvers.constrained import constants as c

# The longest step that all blocks allow is a minimum, which no sum gives. So they all try these.
_LENGTHS = 1 / (1 + np.geomspace(2**-10, 2**13, 24))


class Quadratic(NamedTuple):
    """One block. Its numbers should be about 1."""

    hessian: Array
    gradient: Array
    shares: Array
    rows: Array
    limits: Limits
    weights: Array


class Newton(NamedTuple):
    """The equations of the affine-scaling step; and the duality gap, a sum of so many products."""

    matrix: Symmetric
    right: Array
    gap: float
    products: int


class Corrector(NamedTuple):
    """The gaps along that step, and the corrector's right sides for products that aim at 0 and at 1."""

    gaps: Array
    uncentred: Array
    centred: Array


class Block(Stored):
    """Each finite limit is a·d + s − e = b, with slack s, excess e, and multipliers λ and w − λ.

    An aim is the change wanted in the products sλ and e(w − λ).
    """

    SCHEMA: ClassVar = {
        key: f"_{key}" for key in ("data", "finite", "primal", "positive", "direction", "factors")
    }

    def __init__(self, shared: int, prices: int) -> None:
        self._shared, self._public = shared, shared + prices
        # Ordered as the Newton equations are: the shared entries, the prices, and the own entries.
        self._primal = self._finite = np.empty(0)
        # The rows are s, e, λ and w − λ.
        self._positive = np.empty((4, 0))
        self._data = self._direction = self._factors = list[Array]()

    def load(self, qp: Quadratic) -> None:
        prices = slice(self._shared, self._public)

        def spread(matrix: Array) -> Array:
            return np.insert(matrix, [self._shared] * len(qp.shares), 0.0, axis=-1)

        matrix = spread(spread(qp.hessian + ROUNDING * np.eye(len(qp.gradient))).T)
        matrix[prices], matrix[:, prices] = spread(qp.shares), spread(qp.shares).T
        limits = np.concatenate([qp.limits.high, -qp.limits.low])
        self._finite = finite = np.isfinite(limits)
        limits, weights = limits[finite], np.tile(qp.weights, 2)[finite]
        self._data = [matrix, spread(qp.gradient), spread(np.vstack([qp.rows, -qp.rows])[finite]), limits]
        slack = np.maximum(limits, 0) + 1
        multiplier = np.minimum(1 / slack, weights / 2)
        excess = np.maximum(-limits, 0) + 1 / (weights - multiplier)
        self._positive = np.array([slack, excess, multiplier, weights - multiplier])
        self._primal = np.zeros(len(matrix))
        self._direction = [0 * self._primal, 0 * self._positive]

    @property
    def step(self) -> Array:
        return np.delete(self._primal, slice(self._shared, self._public))

    @property
    def multipliers(self) -> Array:
        """One for each row: positive at its high limit, and negative at its low one."""
        sides = np.zeros(len(self._finite))
        sides[self._finite != 0] = self._positive[2]
        return np.subtract(*np.split(sides, 2))

    @query
    def advance(self, length: float) -> Newton:
        """Go so far along the last direction, and eliminate the own entries from the equations there."""
        self._primal = primal = self._primal + length * self._direction[0]
        self._positive = slack, excess, multiplier, rest = self._positive + length * self._direction[1]
        (matrix, gradient, rows, limits), public = self._data, self._public
        stiffness = 1 / (slack / multiplier + excess / rest + c.DUAL_REGULARISATION)
        whole = matrix + (rows.T * stiffness) @ rows
        own, border = whole[public:, public:], whole[public:, :public]
        response = _solved(own, border)
        residuals = matrix @ primal + gradient + multiplier @ rows, rows @ primal + slack - excess - limits
        self._factors = [stiffness, *residuals, own, response]
        products = _products(self._positive)
        complement = whole[:public, :public] - border.T @ response
        return Newton(complement, self._reduced(-products), products.sum(), products.size)

    @query
    def predict(self, public: Array) -> Corrector:
        """public, here and below, is what solves the summed equations."""
        gaps = self._turn(public, -_products(self._positive))
        return Corrector(gaps, self._reduced(self._aim(0)), self._reduced(self._aim(1)))

    @query
    def correct(self, public: Array, target: float) -> Array:
        return self._turn(public, self._aim(target))

    def _aim(self, target: float) -> Array:
        return target - _products(self._positive) - _products(self._direction[1])

    def _right_side(self, aim: Array) -> tuple[Array, Array]:
        stiffness, dual_residual, primal_residual, *_ = self._factors
        offset = primal_residual + aim[0] / self._positive[2] - aim[1] / self._positive[3]
        return -dual_residual - (stiffness * offset) @ self._data[2], offset

    def _reduced(self, aim: Array) -> Array:
        (right, _), (*_, response) = self._right_side(aim), self._factors
        return right[: self._public] - right[self._public :] @ response

    def _turn(self, public: Array, aim: Array) -> Array:
        """Take the direction. Return the gap after each length of step, or NaN beyond the boundary."""
        (right, offset), (stiffness, *_, own, response) = self._right_side(aim), self._factors
        primal = np.concatenate([public, _solved(own, right[self._public :]) - response @ public])
        change = stiffness * (self._data[2] @ primal + offset)
        slack, excess, multiplier, rest = self._positive
        slacks = [(aim[0] - slack * change) / multiplier, (aim[1] + excess * change) / rest]
        self._direction = [primal, np.array([*slacks, change, -change])]
        moved = self._positive + _LENGTHS[:, None, None] * self._direction[1]
        inside = (moved > 0).all(axis=(1, 2))
        return np.where(inside, _products(moved).sum(axis=(1, 2)), np.nan)


def _products(positive: Array) -> Array:
    return positive[..., :2, :] * positive[..., 2:, :]


def _solved(matrix: Array, right: Array) -> Array:
    if not len(matrix):
        return right
    # A stiff row can round the rest of the matrix away, and leave it singular.
    return np.asarray(
        np.linalg.solve(matrix + np.diag(SIGNIFICANT * ROUNDING * np.diag(matrix)), right), np.float64
    )


def solve() -> Asking[None]:
    """Leave the solution in the blocks."""
    length = 0.0
    for iteration in range(c.QP_ITERATIONS + 1):
        matrix, right, gap, products = yield from ask(Block.advance, length)
        if gap <= c.QP_GAP or iteration == c.QP_ITERATIONS or not np.isfinite(right @ matrix).all():
            return
        gaps, uncentred, centred = yield from ask(Block.predict, _solved(matrix, right))
        target = min(np.append(gaps[np.isfinite(gaps)], gap)[0] / gap, 1) ** 3 * gap / products
        direction = _solved(matrix, uncentred + target * (centred - uncentred))
        gaps = yield from ask(Block.correct, direction, target)
        if not np.isfinite(gaps).any():
            return
        length = _LENGTHS[np.isfinite(gaps)][0]
