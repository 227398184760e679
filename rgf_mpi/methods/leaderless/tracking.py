"""How the agents learn their means: by trackers that mix, and by flooding the largest and least of those.

An agent's estimate of a mean is its tracker over its weight, as in push-sum. Each estimate is an average of
earlier ones, so the true mean lies between the largest and the least.
"""

from math import ceil, log
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.linalg import norm

from rgf_mpi.core.flood import Flood
from rgf_mpi.core.stored import Stored
from rgf_mpi.core.types import Array, State
from rgf_mpi.methods.leaderless import constants as c
from rgf_mpi.methods.surplus import Surplus
from rgf_mpi.numerics.constants import ROUNDING, TINY
from rgf_mpi.numerics.metric import Axes


class TrackedSurplus(Surplus):
    """The paper's law for x and y. The trackers are pushed along with y."""

    pushes = ("y", "gradient", "differences", "weight")

    def __init__(self, axes: int) -> None:
        self._axes = axes

    def start(self, x0: Array) -> State:
        return State(x=x0, y=0 * x0, gradient=0 * x0, differences=np.zeros(self._axes + 1), weight=np.ones(1))

    def step(self, k: int, own: State, mixed: State, g: Array) -> State:
        return State(**{**vars(mixed), **vars(super().step(k, own, mixed, g))})


class Graph(NamedTuple):
    agents: int
    diameter: int
    # 1 − the factor by which a step of mixing shrinks a difference among the agents.
    gap: float

    @property
    def time_constant(self) -> float:
        """The steps in which a difference shrinks by e, but at least one."""
        return max(-1 / log(max(1 - self.gap, ROUNDING)), 1.0)

    @property
    def usual_round(self) -> int:
        """In steps."""
        return 1 + ceil(c.USUAL_MIXING * self.time_constant) + self.diameter


class Estimates(NamedTuple):
    """Along the stencil's axes: the gradient, x and the second differences. And the change of the cost."""

    slopes: Array
    offset: Array
    curvatures: Array
    change: Array


class Largest(NamedTuple):
    """Over all agents. Of the last four, 1 says that it holds for some agent."""

    noise: float
    rounding: float
    curvature: float
    # From the centre of the stencil to the point that an agent has probed.
    distance: float
    has_failed: float
    is_violated: float
    is_swamped: float
    is_ending: float


class Agreed(NamedTuple):
    """What a flood leaves with every agent: of each estimate, the middle of its range and half its width."""

    middle: Estimates
    spread: Estimates
    largest: Largest
    agents: int

    @property
    def noise(self) -> float:
        """In the mean of the agents' values."""
        return float(max(self.largest.noise, self.largest.rounding, TINY) / self.agents**0.5)

    @property
    def is_random(self) -> bool:
        return self.largest.noise > self.largest.rounding

    @property
    def slope(self) -> float:
        """What the next step is in proportion to."""
        curved = np.abs(self.middle.curvatures).mean() * c.STEP / c.OVERSHOOT
        return float(max(norm(self.middle.slopes), curved, self.noise, c.CLEAR * self.largest.rounding))

    @property
    def disagreement(self) -> float:
        """As a share of the slope."""
        spread, slope = self.spread, self.slope
        rest = max(*spread.curvatures, *spread.change) / max(slope, self.middle.curvatures.mean())
        # Agents that are apart probe different gradients, by as much as their own costs curve.
        apart = self.largest.curvature * (norm(spread.offset) + c.STEP * norm(spread.slopes) / slope)
        return float(max(norm(spread.slopes) / slope, rest, apart / slope))

    @property
    def doubt(self) -> float:
        """By how much the change of the mean cost may be higher, at the point that an agent has probed."""
        distance = self.largest.distance
        return float(
            self.spread.change[0] + (self.slope + max(*self.middle.curvatures, 0) * distance) * distance
        )


class Tracking(Stored):
    """What is due when follows from flooded numbers alone, so the agents always keep in step."""

    SCHEMA: ClassVar = {
        **{key: key for key in ("flood", "age", "unit")},
        **{key: f"_{key}" for key in ("due", "gradient", "differences", "peak")},
    }

    def __init__(self, graph: Graph, dim: int, axes: int) -> None:
        self._graph, self._ends, self.flood = graph, axes * np.arange(1, 4), Flood()
        # The steps since the probes, and the age at which the next flood begins.
        self.age, self._due = 0, graph.time_constant
        # What this agent has put into its trackers, and the largest of all its gradients.
        self._gradient, self._differences, self._peak = np.zeros(dim), np.zeros(axes + 1), np.zeros(dim)
        # Differences are tracked in units of the last slope, so that the rounding of early ones is harmless.
        self.unit = 1.0

    def add(self, own: State, gradient: Array, differences: Array) -> None:
        differences = np.clip(differences / self.unit, -c.SATURATION, c.SATURATION)
        own.gradient = own.gradient + (gradient - self._gradient)
        own.differences = own.differences + (differences - self._differences)
        self._gradient, self._differences = gradient, differences
        self._peak = np.maximum(self._peak, np.abs(gradient))

    def is_swamped(self, stencil: Axes) -> bool:
        """Whether far larger gradients have left enough rounding in the tracker to matter."""
        now, peak = (
            norm(Axes(np.abs(stencil.columns)).slopes(np.abs(g))) for g in (self._gradient, self._peak)
        )
        return bool(c.NEGLIGIBLE * peak > now and ROUNDING * peak > c.NEGLIGIBLE * self.unit)

    def restart(self, own: State, mean_gradient: Array) -> None:
        """The second term cancels the shares that are still on their way."""
        own.gradient = self._gradient - (1 - own.weight) * mean_gradient
        self._peak = np.maximum(np.abs(self._gradient), np.abs(mean_gradient))

    @property
    def is_due(self) -> bool:
        return self.age == ceil(self._due)

    def begin(self, estimates: Array, own: Largest) -> None:
        """The largest of the negated estimates gives the least."""
        # The norm also overflows where only the squares do, as the slope then would.
        own = own._replace(has_failed=own.has_failed or not np.isfinite(norm(estimates)))
        self.flood.begin(np.nan_to_num(np.concatenate([estimates, -estimates, own])))

    def agreed(self) -> Agreed | None:
        """Once the flood has crossed the graph and the estimates have settled. Otherwise plan the next."""
        if self.age < ceil(self._due) + self._graph.diameter:
            return None
        flooded, time_constant = self.flood.end(), self._graph.time_constant
        largest = Largest(*flooded[-len(Largest._fields) :].tolist())
        high, low = flooded[: -len(largest)].reshape(2, -1) * [[1 / 2], [-1 / 2]]
        middle, spread = (Estimates(*np.split(one, self._ends)) for one in (high + low, high - low))
        agreed = Agreed(middle, spread, largest, self._graph.agents)
        if largest.is_ending or largest.has_failed:
            return agreed
        # Aim at half of what is allowed: at once where it was too much, and otherwise over some rounds.
        excess = agreed.disagreement / c.SETTLED
        further = time_constant * log(2 * min(max(excess, c.NEGLIGIBLE), 1 / ROUNDING))
        if excess > 1 and self.age < c.LONGEST_MIXING * time_constant:
            self._due = max(self._due + further, self.age)
            return None
        self._due = max(self._due + min(further, 1) / 2, 1)
        return agreed
