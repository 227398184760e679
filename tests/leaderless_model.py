"""The leaderless iteration as matrices, with a row for each agent: the equations of its page in the manual.

It has no bounds, noise or failures, and takes its maxima at once.
"""

from math import ceil, log

import numpy as np
from numpy.linalg import inv, norm, solve

from rgf_mpi.methods.leaderless import constants as c


def weights(agents, edges):
    adjacency = np.eye(agents)
    adjacency[tuple(np.transpose(edges)[::-1])] = 1
    return adjacency / adjacency.sum(axis=1, keepdims=True), adjacency / adjacency.sum(axis=0)


def calibrated(axes, slopes, curvatures):
    newton = np.minimum(np.abs(slopes) / curvatures, c.MOST_RESCALING * c.STEP)
    is_wall = np.abs(curvatures / 2 - np.abs(slopes)) <= curvatures / 10
    promises = np.abs(slopes) * newton
    factors = np.sqrt(np.where(is_wall, promises.min(), promises).sum() / c.STEP**2 / curvatures)
    factors = np.clip(factors, c.MOST_RESCALING**-2, c.MOST_RESCALING)
    return (
        axes * factors,
        np.mean(curvatures * factors**2),
        np.abs(np.log(factors)).max() <= log(c.CALIBRATED),
    )


def adapted(axes, slopes, last_gradient, curvatures, has_gained):
    u, w = slopes / norm(slopes), last_gradient @ axes / norm(last_gradient @ axes)
    rises = np.log(curvatures + c.LEAST_CURVATURE * norm(slopes))
    shortening = np.exp(-c.EQUILIBRATION * np.clip(rises - np.median(rises), 0, c.MOST_LOG_RATIO))
    growth = np.exp(u @ w * (c.GROWTH + has_gained * c.STRAIGHT_GROWTH * max(u @ w, 0) ** 2))
    newton = norm(slopes) / (c.STEP * curvatures.mean())
    growth = min(growth, max(2 * newton, min(c.OVERSHOOT * newton, 1), 1 / 2))
    contraction = np.eye(len(u)) - c.CONTRACTION * np.outer(u - w, u - w)
    return growth * (axes * shortening) @ contraction, growth**2 * curvatures.mean()


def iterates(costs, x0, edges, epsilon, diameter, seed):
    """Yield all agents' x and y after each step."""
    n, m = len(costs), len(x0)
    pull, push = weights(n, edges)
    second = max(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2] for matrix in (pull, push))
    due = time_constant = max(-1 / log(second), 1)
    x, y, weight = np.tile(x0, (n, 1)), np.zeros((n, m)), np.ones((n, 1))
    (tracker, told), last_gradient = np.zeros((2, n, 2 * m + 1)), None
    centre, axes, is_calibrated, best, best_doubt = x0, np.diag(c.FIRST_AXES * np.abs(x0)), False, None, 0.0

    unit = 1.0

    def mix():
        nonlocal x, y, tracker, weight
        drawn = pull @ x + epsilon * y
        x, y, tracker, weight = drawn, x - drawn + push @ y, push @ tracker, push @ weight
        return x, y

    for number in range(1, 10**6):
        probed = x
        value, ahead, behind = (
            np.array([[cost(own + move) for move in moves] for cost, own in zip(costs, x, strict=True)])
            for moves in ([0], axes.T, -axes.T)
        )
        gradients, own_curvatures = (ahead - behind) / 2 @ inv(axes), ahead + behind - 2 * value
        change = 0 * value if best is None else value - best[1] - np.vecdot(best[2], x - best[0])[:, None]
        news, age, flooded = np.hstack([gradients, own_curvatures / unit, change / unit]), 0, None
        while True:
            state = mix()
            if not age:
                tracker, told = tracker + news - told, news
            means = tracker / weight
            own = np.hstack([means[:, :m] @ axes, solve(axes, (x - centre).T).T, unit * means[:, m:]])
            if age == ceil(due) + diameter:
                middle, spread = (np.split(one, [m, 2 * m, 3 * m]) for one in flooded)
                slope = max(norm(middle[0]), np.abs(middle[2]).mean() * c.STEP / c.OVERSHOOT)
                apart = np.abs(own_curvatures).max() * (norm(spread[1]) + c.STEP * norm(spread[0]) / slope)
                rest = max(*spread[2], *spread[3]) / max(slope, middle[2].mean())
                excess = max(norm(spread[0]) / slope, apart / slope, rest) / c.SETTLED
                further = time_constant * log(2 * max(excess, c.NEGLIGIBLE))
                if excess <= 1:
                    due = max(due + min(further, 1) / 2, 1)
                    break
                due = max(due + further, age)
            if age == ceil(due):
                flooded = (own.max(axis=0) + own.min(axis=0)) / 2, (own.max(axis=0) - own.min(axis=0)) / 2
            age += 1
            yield state

        (slopes, offset, curvatures, (change,)), blur, unit = middle, c.RESOLUTION * unit, slope
        distance = norm(solve(axes, (probed - centre).T), axis=0).max()
        doubt = is_calibrated * (spread[3][0] + (slope + curvatures.max() * distance) * distance)
        centre, gradient = centre + axes @ offset, slopes @ inv(axes)
        if has_gained := not is_calibrated or change + doubt + blur <= best_doubt:
            best, best_doubt = (probed, value, gradients - tracker[:, :m] - (1 - weight) * gradient), doubt
        if is_calibrated:
            axes, curvature = adapted(axes, slopes, last_gradient, curvatures, has_gained)
        else:
            axes, curvature, is_calibrated = calibrated(axes, slopes, curvatures)
        if is_calibrated:
            alpha = 1 / max(norm(gradient @ axes) / c.STEP, curvature / c.OVERSHOOT)
            x, centre = x - alpha * means[:, :m] @ axes @ axes.T, centre - alpha * axes @ axes.T @ gradient
            axes = axes @ np.linalg.qr(np.random.default_rng([seed, number]).standard_normal((m, m)))[0]
        last_gradient = gradient
        yield x, y
