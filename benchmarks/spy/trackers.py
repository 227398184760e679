"""Reads the trackers of the leaderless iteration, on a complete graph.

There the spy hears every share that is mixed into a tracker. The rest is what the agent has added itself: the
change of its own gradient. The sum of those changes is the gradient, at the x that the agent has sent.
"""

import numpy as np

from spy.costs import AGENTS, DIM, features
from spy.inference import Evidence
from spy.vectors import heard_from_all

# Of a difference of two values.
_ROUNDING = 1e-10


def public_part(steps):
    """The axes that all agents probe in the next step, if they probe any."""
    return steps._rounds.search.stencil.columns.T if steps.evaluations and not steps.bridge else None


def of_the_trackers(view):
    heard = heard_from_all(view)
    x, shares = heard[..., :DIM], heard[..., 2 * DIM : 3 * DIM]
    gradients = np.cumsum(AGENTS * shares[1:] - shares[:-1].sum(axis=1, keepdims=True), axis=0)
    return [
        Evidence(
            (agent,),
            (features(x[k, agent] + axes) - features(x[k, agent] - axes)) / 2 / _ROUNDING,
            axes @ gradients[k, agent] / _ROUNDING,
        )
        for k, axes in enumerate(view.watched[: len(gradients)])
        for agent in range(AGENTS)
        if axes is not None and agent != view.rank
    ]
