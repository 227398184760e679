"""A projection's set in the subproblem: half-spaces for its boundary, and a term of the Hessian."""

import numpy as np

from rgf_mpi.core.limits import Limits
from rgf_mpi.core.types import Array
from rgf_mpi.numerics.feasible import FeasibleSet
from rgf_mpi.solvers.constrained import constants as c


def half_spaces(feasible: FeasibleSet, x: Array, scales: Array, radius: float) -> tuple[Array, Limits]:
    """Those that the trust region reaches, as rows and limits of a step in the variables' scales."""
    sizes = np.abs(feasible.normals) @ scales
    room = np.maximum(np.vecdot(feasible.normals, feasible.touching - x), 0) / sizes
    near = room < radius
    return (feasible.normals * scales / sizes[:, None])[near], Limits(
        np.full(near.sum(), -np.inf), room[near]
    )


def curvature(feasible: FeasibleSet, x: Array, normal: Array, scales: Array) -> Array:
    """The boundary's part of the Lagrangian's Hessian, where normal is its part of the gradient.

    At x + t · normal, the projection's Jacobian is about I − t · Hessian along the boundary, and 0 across.
    """
    if not normal.any():
        return np.zeros((len(x), len(x)))
    t = c.OUTSIDE / np.abs(normal / scales).max()
    steps, project = c.OUTSIDE**2 * scales, feasible.problem.nearest
    ends = np.array([project(point) for point in x + t * normal + np.diag(steps)])
    jacobian = (ends - project(x + t * normal)) / steps[:, None]
    hessian = (jacobian - jacobian @ jacobian) / t
    return np.asarray((hessian + hessian.T) / 2)
