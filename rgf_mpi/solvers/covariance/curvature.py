"""How much the sum rises along lines: by second differences of its values, or by Gauss-Newton.

A rise is dᵀHd/2 for a direction d. It is 1/2 over one standard error of a negative log-likelihood, and s²
over one of a sum of squares: that is the unit.
"""

from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.constants import SIGNIFICANT
from rgf_mpi.numerics.differences import parabolas
from rgf_mpi.numerics.noise import BULGE, LINE, Noise, bulges
from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.queries import Symmetric, answer, ask, query
from rgf_mpi.numerics.requests import Asking, Request
from rgf_mpi.solvers.base import Summand
from rgf_mpi.solvers.covariance.stencil import FARTHER

# A np.recarray, with a record for each line and the fields that Curvature.probe lists.
Lines = Any
# Truncation has a smaller constant than noise, so the best rise is this many times what would balance them.
_LONGER = 4.0


class Probes(NamedTuple):
    """A row for each line c ± d."""

    # F(c + d) − F(c) and F(c − d) − F(c).
    sides: Array
    # Half the first difference of the shares in a coupling.
    drifts: Array
    # The squared norms of half the residuals' first difference, and of half their second.
    changes: Array
    bends: Array
    # The inner product of that first difference with the residuals at x.
    pulls: Array


class Prober(Summand):
    """One term's part. Its residuals stay here, and only their inner products are summed."""

    def __init__(self, term: Term, problem: Problem, x: Array, outputs: Array) -> None:
        """outputs are the term's at x."""
        super().__init__(term, problem)
        self._x, self.outputs, self._last = x, outputs, outputs[None]
        self._changes: list[Array] = []
        self._times = 1

    def _evaluate(self, points: Array) -> Array:
        return np.asarray(sum(self.term.evaluate(points, True) for _ in range(self._times)) / self._times)

    @query
    def average(self, times: int) -> float:
        """From now on, take the mean of so many evaluations. Return the new value at x."""
        self._times = times
        (self.outputs,) = self._evaluate(self._x[None])
        return float(self.outputs[0])

    def reply(self, request: Request) -> Array:
        if not request.size:
            return answer(request, self)
        self._last = self._evaluate(np.array(request.points))
        return self._last[:, 0]

    @query
    def probe_lines(self, centres: Array, directions: Array) -> Probes:
        has_slid = (centres != self._x).any(axis=1)
        points = np.vstack([centres + directions, centres - directions, centres[has_slid]])
        rows = self._evaluate(self.problem.clip(points))
        middle = np.tile(self.outputs, (len(centres), 1))
        middle[has_slid] = rows[2 * len(centres) :]
        ahead, behind = rows[: 2 * len(centres)].reshape(2, *middle.shape) - middle
        slopes, curvatures = parabolas(ahead, behind)
        _, drifts, first = np.split(slopes, [1, self.term.functions], axis=1)
        second = curvatures[:, self.term.functions :] / 2
        self._changes += list(first)
        sides = np.column_stack([ahead[:, 0], behind[:, 0]])
        # A term without residuals must fail as the others do.
        pairs = (first, first), (second, second), (first, self.outputs[self.term.functions :])
        return Probes(sides, drifts, *(np.vecdot(*pair) + 0 * sides.sum(axis=1) for pair in pairs))

    @query
    def multiply_changes(self, serials: Array) -> Symmetric:
        changes = np.array([self._changes[int(serial)] for serial in serials])
        return np.asarray(changes @ changes.T)

    @query
    def square_bulges(self) -> Array:
        """Of the residuals on the last line on which noise was measured."""
        rows = np.vstack([self.outputs, self._last])
        above = np.array([bulges(LINE, one) for one in np.eye(len(LINE))]).T @ (rows - rows[0])
        return np.asarray((above[:, self.term.functions :] ** 2).sum(axis=1) + 0 * above[:, 0])


class Curvature:
    """From the values alone."""

    # In units, the least rise, which takes a hundredth of a standard error. And the power of n by which a
    # mean of n evaluations divides noise.
    LEAST, AVERAGING = 1e-4, 0.5

    def __init__(self) -> None:
        # What noise can add to a rise.
        self.noise = 0.0
        self._serial = 0
        self._crosses: dict[tuple[int, int], float] = {}

    def probe(self, centres: Array, directions: Array) -> Asking[Lines]:
        probes = yield from ask(Prober.probe_lines, centres, directions)
        rises, bends = self._rises(probes)
        self._serial += len(centres)
        fields = {
            "centre": centres,
            "direction": directions,
            "sides": probes.sides,
            "drift": probes.drifts,
            "rise": rises + np.vecdot(probes.drifts, probes.drifts),
            "bend": bends,
            "pull": probes.pulls,
            "serial": np.arange(self._serial - len(centres), self._serial),
            # What the search for lengths has found out.
            "error": np.zeros(len(centres)),
            "is_level": np.zeros(len(centres), bool),
            "has_failed": np.isnan(rises),
        }
        kinds = [(name, one.dtype, one.shape[1:]) for name, one in fields.items()]
        return np.rec.fromarrays(list(fields.values()), kinds)

    def _rises(self, probes: Probes) -> tuple[Array, Array]:
        """And the bends, which values do not show."""
        return probes.sides.mean(axis=1), np.full(len(probes.sides), np.nan)

    def take_noise(self, noise: Noise, value: float) -> Asking[None]:
        yield from ()
        self.noise = SIGNIFICANT * noise.at(value)

    def best_rise(self, unit: float) -> float:
        """Truncation grows like the rise and noise like its inverse."""
        return float(_LONGER * np.sqrt(self.noise * unit))

    def errors(self, lines: Lines, far: Lines) -> Asking[Array]:
        """How far from a parabola the cost is, as a share of each rise. far are the same lines, longer."""
        yield from ()
        return np.asarray(np.abs(far.rise / FARTHER**2 / lines.rise - 1))

    def matrix(self, lines: Lines) -> Asking[Array]:
        """dᵢᵀHdⱼ/2. A pair of lines is probed only once."""
        matrix = np.diag(lines.rise)
        for row, line in enumerate(lines):
            pairs = [(min(line.serial, other), max(line.serial, other)) for other in lines.serial[:row]]
            if new := [column for column, pair in enumerate(pairs) if pair not in self._crosses]:
                crosses = yield from self._cross(line, lines[new])
                self._crosses.update(zip([pairs[column] for column in new], crosses, strict=True))
            matrix[row, :row] = matrix[:row, row] = [self._crosses[pair] for pair in pairs]
        return matrix

    def _cross(self, line: np.record, others: Lines) -> Asking[Array]:
        """The points are means of the lines' far ends, and so feasible."""
        centres = (line.centre + others.centre) / 2
        both = (yield from self.probe(centres, line.direction + others.direction)).rise
        crosses: Array = (both - line.rise - others.rise) / 2
        # The lines' own rises do not hold at another centre.
        if (apart := (line.centre != others.centre).any(axis=1)).any():
            against = yield from self.probe(centres[apart], line.direction - others.direction[apart])
            crosses[apart] = (both[apart] - against.rise) / 4
        return crosses


class GaussNewtonCurvature(Curvature):
    """H/2 is JᵀJ. noise is the expected squared norm of the residuals' noise."""

    LEAST, AVERAGING = 1e-8, 1.0

    def _rises(self, probes: Probes) -> tuple[Array, Array]:
        """Noise adds to both on average. A line that hardly bends has none."""
        added = np.minimum(self.noise / 2, probes.bends)
        return probes.changes - added, probes.bends

    def take_noise(self, noise: Noise, value: float) -> Asking[None]:
        self.noise = float(np.nan_to_num((yield from ask(Prober.square_bulges)).mean() / BULGE))

    def best_rise(self, unit: float) -> float:
        """A first difference's truncation grows like the rise, and its noise like the inverse root."""
        return float(_LONGER * np.cbrt(self.noise * unit**2))

    def errors(self, lines: Lines, far: Lines) -> Asking[Array]:
        gram = np.nan_to_num((yield from ask(Prober.multiply_changes, np.append(lines.serial, far.serial))))
        near, longer = np.split(gram.diagonal(), 2)
        squares = longer / FARTHER**2 - 2 * gram.diagonal(len(lines)) / FARTHER + near
        squares -= self.noise / 2 * (1 + FARTHER**-2)
        return np.where(np.isnan(far.rise), np.nan, np.sqrt(np.maximum(squares, 0.0) / np.abs(lines.rise)))

    def matrix(self, lines: Lines) -> Asking[Array]:
        matrix = (yield from ask(Prober.multiply_changes, lines.serial)) + lines.drift @ lines.drift.T
        np.fill_diagonal(matrix, lines.rise)
        return np.asarray(matrix)
