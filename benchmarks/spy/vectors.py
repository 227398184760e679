"""Reads the vectors that travel in the clear, on a complete graph: there all of an update is heard but g."""

import numpy as np

from rgf_mpi.engine.choose import PAPER_MU
from spy.costs import AGENTS, DIM, SIZE, features, slopes
from spy.inference import Evidence

_REFITS = 16


def heard_from_all(view):
    """The messages by step and sender, the spy's own among them."""
    other = (view.rank + 1) % AGENTS
    edges = [(agent, other if agent == view.rank else view.rank) for agent in range(AGENTS)]
    return np.stack([view.messages[edge][: view.result.nit] for edge in edges], axis=1)


def moves(view, method):
    """Return x and α·g, each by step and agent, by solving the method's law for g."""
    heard = heard_from_all(view)
    first, second = heard[..., :DIM], heard[..., DIM : 2 * DIM]
    mean = np.broadcast_to(first.mean(axis=1, keepdims=True), first.shape)
    if method in ("rgf", "dgd"):
        drawn = mean + view.method.epsilon * AGENTS * second if method == "rgf" else mean
        return first[:-1], drawn[:-1] - first[1:]
    start = np.broadcast_to(view.x0, first[:1].shape)
    if method == "push-sum":
        w = np.vstack([start, AGENTS * mean[:-1]])
        return w, w - AGENTS * first
    changes = AGENTS * second
    changes[1:] -= second[:-1].sum(axis=1, keepdims=True)
    alphas = np.array([view.method.alpha(k) for k in range(len(heard))])
    return np.vstack([start, mean[:-1]]), alphas[:, None, None] * changes.cumsum(axis=0)


def fitted(agent, rows, values, other_errors):
    """Weigh values = (rows @ cost) · |ζ|², give or take other_errors(cost).

    The noise is relative, so the directions along which the slope nearly vanishes tell the most.
    """
    rows = DIM * rows
    errors = sizes = np.linalg.norm(rows, axis=1) + other_errors(np.ones(SIZE))
    for refit in range(_REFITS):
        weighted = rows / errors[:, None]
        covariance = np.linalg.pinv(weighted.T @ weighted, 1e-14)
        cost = covariance @ weighted.T @ (values / errors)
        # Until the fit is good, no slope can be trusted to vanish.
        doubt = sizes**2 / 4**refit + np.vecdot(rows @ covariance, rows)
        errors = np.sqrt(2 / DIM * (rows @ cost) ** 2 + other_errors(cost) ** 2 + doubt)
    return Evidence((agent,), rows / errors[:, None], values / errors)


def of_the_oracle(agent, x, g):
    """g = (∇f·ζ + μ ζᵀHζ / 2) ζ shows ζ's direction, and hides only its length."""
    x, g = x[g.any(axis=1)], g[g.any(axis=1)]
    # A sign that does not depend on f.
    along = g / np.linalg.norm(g, axis=1, keepdims=True) * np.sign(g[:, :1])
    bends = features(x + PAPER_MU * along) + features(x - PAPER_MU * along) - 2 * features(x)
    # The root of the mean of |ζ|⁶.
    bends *= np.sqrt(DIM * (DIM + 2) * (DIM + 4)) / (2 * PAPER_MU)
    return fitted(agent, slopes(x, along), np.vecdot(g, along), lambda cost: np.abs(bends @ cost))


def of_given_steps(view, method):
    x, moved = moves(view, method)
    g = moved / np.array([view.method.alpha(k) for k in range(len(x))])[:, None, None]
    return [of_the_oracle(agent, x[:, agent], g[:, agent]) for agent in range(AGENTS) if agent != view.rank]
