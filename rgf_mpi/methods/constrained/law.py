"""The surplus law for x and for the prices, with each agent's own projection and local variables.

    (x, u)⁺ = Π_i((Σ W_r x + ε y, u) − α g)        g estimates the gradient of f_i + pᵀ share_i
    p⁺      = Π(Σ W_r p + ε q + α share_i)         q is the surplus of the prices p, as y is that of x

Π_i projects on the agent's own constraints, and Π keeps each price on the side that its limits allow.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.term import Own, Term
from rgf_mpi.core.types import Array, Projection, State
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.oracles import Mu
from rgf_mpi.methods.steps import LARGEST_IN_PROBES, Steps


class ConstrainedSurplus(Method):
    """The part of a step that needs the neighbours. move does the rest."""

    pulls, pushes = ("x", "prices"), ("y", "price_surplus")

    def __init__(self, count: int, move: Callable[[int, State], State]) -> None:
        self._count, self._move = count, move

    def start(self, x0: Array) -> State:
        return State(x=x0, y=0 * x0, prices=np.zeros(self._count), price_surplus=np.zeros(self._count))

    def step(self, k: int, own: State, mixed: State, g: Array) -> State:
        x, prices = mixed.x + self.epsilon * own.y, mixed.prices + self.epsilon * own.price_surplus
        surplus = own.prices - prices + mixed.price_surplus
        return self._move(k, State(x=x, y=own.x - x + mixed.y, prices=prices, price_surplus=surplus))


class Law(Stored):
    """An agent's own part of the iteration.

    Projecting needs the constraints' Jacobian. Broyden's update keeps one from the oracle's own probes. The
    oracle then has only that Jacobian's error to estimate, so its variance dies out at the minimum.
    """

    SCHEMA: ClassVar = {
        "z": "z",
        "multipliers": "multipliers",
        "jacobian": "jacobian",
        "last": "_last",
        "prices": "_prices",
        "estimate": "_estimate",
        "axes probed": "axes_probed",
        "generator": "_generator",
    }

    def __init__(
        self,
        term: Term,
        agents: int,
        key: list[int],
        directions: int = 1,
        two_sided: bool = False,
        project: Projection | None = None,
    ) -> None:
        """project is onto a public set for x, which the bounds do not describe."""
        self._term, self._directions, self._project = term, directions, project
        self._signs = np.array([1.0, -1.0][: 1 + two_sided])
        self._own_part = Limits(term.coupling.low / agents, term.coupling.high / agents)
        self._generator = np.random.Generator(np.random.SFC64(key))
        self.evaluations = 1 + directions * len(self._signs)
        self.z, self.multipliers = term.start, np.zeros(len(term.constraints.low))
        self.jacobian = np.zeros((term.functions, len(self.z)))
        # The first steps fill the Jacobian, one axis after another.
        self.axes_probed = 0
        # The last point at which the functions have worked, and their values.
        self._last = [term.start, term.at_start[: term.functions]]
        self._estimate = self.jacobian
        # This agent's prices, and their last change.
        self._prices = list(np.zeros((2, len(term.coupling.low))))

    def probe(self, mu: float) -> None:
        """Evaluate at z and at z + μζ, within the bounds, and estimate the Jacobian."""
        z, term = self.z, self._term
        zetas = self._generator.standard_normal((self._directions, len(z)))
        if is_first := self.axes_probed < len(z):
            inward = np.where(term.bounds.high - z >= z - term.bounds.low, 1.0, -1.0)
            zetas = np.eye(len(zetas), len(z), self.axes_probed) * inward
            self.axes_probed += len(zetas)
        probes = term.bounds.nearest(z + mu * np.multiply.outer(self._signs, zetas))
        outputs = term.evaluate(np.vstack([z, *probes]), False)[:, : term.functions]
        if np.isnan(outputs[0, 0]):
            self.z = self._last[0]
            return
        ahead, behind = outputs[1 : 1 + len(zetas)], outputs[1 + len(zetas) :]
        spans = probes[0] - (probes[1] if len(behind) else z)
        changes = ahead - (behind if len(behind) else outputs[0])
        # A step that is longer than a probe is a secant too, and the one that keeps the projection stable.
        if np.sum(((moved := z - self._last[0]) / mu) ** 2) > 1:
            self._update(moved, outputs[0] - self._last[1], mu)
        self._last = [z, outputs[0]]
        before = self.jacobian
        corrections = [self._update(span, change, mu) for span, change in zip(spans, changes, strict=True)]
        self._estimate = (
            self.jacobian if is_first else before + sum(corrections) / len(self._signs) ** 2 / len(zetas)
        )

    def _update(self, span: Array, change: Array, mu: float) -> Array | float:
        """Make the Jacobian fit a change. Return the paper's estimate for what it had missed."""
        direction = span / mu**2
        if not span.any() or np.isnan(change[0]):
            return 0.0
        missed = np.outer(change - self.jacobian @ span, direction)
        self.jacobian = self.jacobian + missed / (span @ direction)
        return missed

    def move(self, drawn: State, alpha: float) -> State:
        """Complete the state that the neighbours have drawn this agent to."""
        term, (origin, values) = self._term, self._last
        z = np.concatenate([drawn.x, self.z[term.shared :]])
        if self.axes_probed >= len(z):
            rows = self.jacobian[term.share_rows]
            # Shares and prices swing like a mass on a spring. Answering to the prices' trend damps that.
            frequency = np.sqrt(alpha * dual_bounds(rows * np.sqrt(alpha)))
            ahead = self._prices[0] + self._prices[1] / np.where(frequency > 0, frequency, np.inf)
            gradient = self._estimate[0] + ahead @ self._estimate[term.share_rows]
            z = self._projected(z - alpha * gradient, alpha)
            shares = values[term.share_rows] + rows @ (z - origin)
            drawn.prices = _raised(drawn.prices, shares, alpha, self._own_part)
            self._prices = [drawn.prices, drawn.prices - self._prices[0]]
            self.z = z
        drawn.x = self.z[: term.shared]
        return drawn

    def _projected(self, z: Array, alpha: float) -> Array:
        """One dual step of the projection on the linearised constraints, from the last multipliers."""
        term, (origin, values) = self._term, self._last
        rows = self.jacobian[term.constraint_rows]
        if len(rows):
            guess = self._nearest(z - alpha * (self.multipliers @ rows))
            predicted = values[term.constraint_rows] + rows @ (guess - origin)
            bounds = dual_bounds(rows * np.sqrt(alpha))
            step = 1 / np.where(bounds > 0, bounds, np.inf)
            self.multipliers = _raised(self.multipliers, predicted, step, term.constraints)
        return self._nearest(z - alpha * (self.multipliers @ rows))

    def _nearest(self, z: Array) -> Array:
        nearest, shared = self._term.bounds.nearest(z), self._term.shared
        return np.append(self._project(z[:shared]), nearest[shared:]) if self._project else nearest

    @property
    def own(self) -> Own:
        return Own(self.z[self._term.shared :], self.multipliers, self._prices[0])


def dual_bounds(rows: Array) -> Array:
    """A diagonal above rows · rowsᵀ, by Gershgorin's theorem. Its inverse is a stable dual step."""
    norms = np.linalg.norm(rows, axis=1)
    units = np.abs(rows) / np.where(norms > 0, norms, 1)[:, None]
    return np.asarray(norms**2 * (units @ units.sum(axis=0)))


def _raised(multipliers: Array, values: Array, step: Array | float, limits: Limits) -> Array:
    """Projected dual ascent, for limits on either side."""
    raised = multipliers + step * values
    return np.asarray(raised - step * limits.nearest(raised / np.where(step > 0, step, np.inf)))


class GivenConstrainedSteps(Steps):
    """The user's α serves x, the local variables and the prices alike."""

    SCHEMA: ClassVar = {"law": "law"}

    def __init__(self, law: Law, alpha: Callable[[int], float], mu: Mu) -> None:
        self.law, self.alpha, self._mu = law, alpha, mu if callable(mu) else lambda k: mu
        self.estimate, self.largest = self._probe, LARGEST_IN_PROBES * self._mu(0)

    @property
    def evaluations(self) -> int:
        return self.law.evaluations

    @property
    def own(self) -> Own:
        return self.law.own

    def _probe(self, k: int, x: Array) -> Array:
        self.law.probe(self._mu(k))
        return x

    def move(self, k: int, drawn: State) -> State:
        return self.law.move(drawn, self.alpha(k))
