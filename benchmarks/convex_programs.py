"""Convex programs as users write them, with minima from CVXPY; and other ways to pose the same problem."""

import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from constrained_problems import Problem
from numpy import inf
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

# The functions of CVXPY that the programs use, for numbers. So one formula serves both.
_NUMPY = SimpleNamespace(
    abs=np.abs,
    sum=np.sum,
    max=np.max,
    pos=lambda v: np.maximum(v, 0),
    sum_squares=lambda v: v @ v,
    logistic=lambda v: np.logaddexp(0, v),
    log_sum_exp=np.logaddexp.reduce,
)
# Each is a function of the records' matrix a, their targets b, and the variables z.
SMOOTH = {
    "squares": lambda m, a, b, z: m.sum_squares(a @ z - b),
    "logistic": lambda m, a, b, z: m.sum(m.logistic(-(a.T * np.sign(b)).T @ z)) + m.sum_squares(z) / 10,
    "softmax": lambda m, a, b, z: m.log_sum_exp(np.vstack([a, -a]) @ z - np.append(b, -b)),
    "linear": lambda m, a, b, z: a[0] @ z + b[0],
}
KINKED = {
    "lasso": lambda m, a, b, z: m.sum_squares(a @ z - b) / 2 + 3 * m.sum(m.abs(z)),
    "SVM": lambda m, a, b, z: m.sum(m.pos(1 - (a.T * np.sign(b)).T @ z)) + m.sum_squares(z) / 10,
    "quantile": lambda m, a, b, z: m.sum(m.pos(a @ z - b) - 0.8 * (a @ z - b)),
    "largest": lambda m, a, b, z: m.max(m.abs(a @ z - b)),
    "tariff": lambda m, a, b, z: (
        a[0] @ z + 2 * m.sum(m.pos(z - a[1]) + m.pos(z - a[1] - 1)) + m.sum(m.abs(_changes(z.shape[0]) @ z))
    ),
}
WAYS = ("as given", "origin", "units", "constraint units", "tiny start", "last answer", "idle constraint")


def _changes(count):
    return np.eye(count) - np.eye(count, k=-1)


def _joined(function):
    return lambda *parts: function(np.concatenate(parts))


def _constraint(rng, kind, inside):
    """A function, its limits, and SciPy's form of it. The given point meets it."""
    normal, room = rng.normal(size=len(inside)), rng.uniform(0.1, 1)
    function = {
        "ball": lambda m, z: m.sum_squares(z - inside - normal / 2),
        "diamond": lambda m, z: m.sum(m.abs(z - inside - normal / 2)),
    }.get(kind, lambda m, z: normal @ z)
    value = function(_NUMPY, inside)
    low, high = (value, value) if kind == "equality" else (-inf, value + room)
    if kind in ("ball", "diamond") or rng.random() < 0.5:
        return function, low, high, NonlinearConstraint(_joined(partial(function, _NUMPY)), low, high)
    return function, low, high, LinearConstraint(normal[None], low, high)


def program(seed, loss=None, agents=None, family=None, m=None, kinds=None, change=0.0):
    """Return a problem and its minimiser. Odd seeds are kinked; change moves the targets a little."""
    import cvxpy

    rng = np.random.default_rng(seed)
    loss = loss or rng.choice(list(KINKED if seed % 2 else SMOOTH))
    agents, formula = agents or rng.integers(2, 5), (SMOOTH | KINKED)[loss]
    family = family or rng.choice(["shared", "shared", "local", "coupled", "both"])
    m = m or (0 if family == "coupled" else rng.integers(2, 7) if family == "shared" else rng.integers(1, 4))
    choices = ["plane", "ball", "equality", *["diamond"] * (loss in KINKED)]
    is_bounded = loss in ("linear", "tariff") or rng.random() < 0.3
    x, x_inside, x_best = cvxpy.Variable(m + 1), rng.normal(size=m) / 2, 2 * rng.normal(size=m)
    rows = rng.integers(1, 3) * (family in ("coupled", "both"))
    own, variables, costs, limits, shares, demand = [], [x[:m]] if m else [], [], [], 0, 0

    def limit(expression, low, high):
        limits.append(expression == high if np.all(low == high) else expression <= high)

    for rank in range(agents):
        count = 0 if family == "shared" else rng.integers(1, 5)
        u = cvxpy.Variable(count + 1)
        z = cvxpy.hstack([part[:size] for part, size in ((x, m), (u, count)) if size])
        inside = np.append(x_inside, rng.normal(size=count) / 2)
        a = rng.normal(size=(2 * len(inside) + 4, len(inside)))
        b = a @ np.append(x_best, 2 * rng.normal(size=count)) + rng.normal(size=len(a))
        a, b = a + change * rng.normal(size=a.shape), b + change * rng.normal(size=len(b))
        costs.append(formula(cvxpy, a, b, z))
        one = {"cost": _joined(partial(formula, _NUMPY, a, b)), "constraints": []}
        for kind in kinds[rank::agents] if kinds else [rng.choice(choices[: 2 if rank and not count else 4])]:
            function, low, high, given = _constraint(rng, kind, inside)
            limit(function(cvxpy, z), low, high)
            one["constraints"].append(given)
        if count:
            variables.append(u[:count])
            one |= {"local": np.zeros(count), "local_bounds": Bounds(-4, 4) if is_bounded else None}
        if rows:
            one["coupling"] = matrix = np.abs(rng.normal(size=(rows, len(inside))))
            shares, demand = shares + matrix @ z, demand + matrix @ inside
        own.append(one)
    if rows:
        low = demand if rng.random() < 0.5 else np.full(rows, -inf)
        limit(shares, low, demand)
        own = [one | {"coupling": LinearConstraint(one["coupling"], low, demand)} for one in own]
    limits += [cvxpy.abs(one) <= 4 for one in variables if is_bounded]
    peer = cvxpy.Problem(cvxpy.Minimize(sum(costs)), limits)
    # It warns where it reaches eight digits and not ten.
    with warnings.catch_warnings(action="ignore"):
        try:
            peer.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cvxpy.error.SolverError:
            peer.solve("SCS", eps=1e-9)
    bounds = Bounds(-4, 4) if is_bounded and m else None
    problem = Problem(f"{seed}: {family}, {loss}, m {m}", np.zeros(m), own, peer.value, bounds)
    return problem, np.concatenate([one.value for one in variables])


def _moved(given, origin, units, unit):
    """The constraint on origin + units · z, in another unit."""
    if hasattr(given, "A"):
        matrix = unit * given.A / units
        return LinearConstraint(matrix, unit * given.lb + matrix @ origin, unit * given.ub + matrix @ origin)
    function = _joined(lambda z: unit * given.fun((z - origin) / units))
    return NonlinearConstraint(function, unit * given.lb, unit * given.ub)


def posed(problem, way, seed, answer=None):
    """Return the problem posed in one of the WAYS, and a function that takes its variables back.

    answer is that of a similar problem. The agents' functions must also take all variables as one array.
    """
    rng, (start, box) = np.random.default_rng(seed), problem.central()
    count, m = len(start), len(problem.x0)
    units = 10 ** (rng.uniform(-8, 10, count) * (way == "units"))
    origin = rng.choice([0, 2e3, 6e4, 2.46e6], count) * (way == "origin")
    start = {"tiny start": rng.choice([0, 1e-12, 1e-6], count), "last answer": answer}.get(way, start)
    start, low, high = (origin + units * z for z in (np.clip(start, box.lb, box.ub), box.lb, box.ub))

    def unit():
        return 10 ** (rng.uniform(-8, 10) * (way == "constraint units"))

    agents, coupling_unit = [], unit()
    for one, places in zip(problem.agents, problem.split(np.arange(count)), strict=True):
        own = np.concatenate(places)
        at, size, u = origin[own], units[own], own[m:]
        new = one | {"cost": _joined(lambda z, one=one, at=at, size=size: one["cost"]((z - at) / size))}
        new["constraints"] = [_moved(given, at, size, unit()) for given in one.get("constraints", [])]
        if way == "idle constraint":
            new["constraints"].append(NonlinearConstraint(_joined(lambda z: z @ z), -inf, 1e6))
        if "local" in one:
            new |= {"local": start[u], "local_bounds": Bounds(low[u], high[u])}
        if "coupling" in one:
            new["coupling"] = _moved(one["coupling"], at, size, coupling_unit)
        agents.append(new)
    if hasattr(given := problem.agents[0].get("coupling"), "A"):
        # Each agent's origin has moved the limits, which must be the same on all.
        moved = sum(one["coupling"].ub - coupling_unit * given.ub for one in agents)
        for one in agents:
            one["coupling"].lb, one["coupling"].ub = coupling_unit * np.array([given.lb, given.ub]) + moved
    bounds = Bounds(low[:m], high[:m]) if problem.bounds else None
    other = replace(problem, name=f"{problem.name}, {way}", x0=start[:m], agents=agents, bounds=bounds)
    return other, lambda z: (z - origin) / units


def horizon(seed, hour, start=None, agents=4, periods=12):
    """Plants with tiered tariffs, a price on each change and a ramp limit plan from that hour on.

    start is the plan of the hour before, whose first outputs have been made. The minimum is linprog's.
    """
    rng, eye, changes = np.random.default_rng(seed), np.eye(periods), _changes(periods)
    price, extra, wear = rng.uniform([20, 5, 2], [70, 30, 10], (agents, 3)).T
    most, hours = rng.uniform(3e3, 6e3, agents), hour + np.arange(periods)
    swing = 0.2 * np.sin(hours * np.pi / 12) + rng.uniform(-0.03, 0.03, 200)[hours]
    demand = most.sum() * (0.55 + swing)
    plans = np.outer(most, 0.55 + swing) if start is None else start.reshape(agents, periods)
    before, tiers = np.outer(plans[:, 0], eye[0]), np.outer(most, [0.4, 0.75])

    def cost(i, x, u):
        above = np.maximum(u - tiers[i][:, None], 0).sum()
        return price[i] * u.sum() + extra[i] * above + wear[i] * np.abs(changes @ u - before[i]).sum()

    own = [
        {
            "cost": partial(cost, i),
            "local": np.append(plans[i, 1:], plans[i, -1]),
            "local_bounds": Bounds(0, most[i]),
            "constraints": [LinearConstraint(changes, before[i] - most[i] / 4, before[i] + most[i] / 4)],
            "coupling": LinearConstraint(eye, demand, demand),
        }
        for i in range(agents)
    ]
    # For each plant: its outputs, what is above each tier, and the size of each change.
    zero = 0 * eye
    block = np.block(
        [
            [eye, -eye, zero, zero],
            [eye, zero, -eye, zero],
            [changes, zero, zero, -eye],
            [-changes, zero, zero, -eye],
        ]
    )
    highest = np.column_stack([most, np.full((agents, 2), inf), most / 4]).repeat(periods)
    peer = linprog(
        np.column_stack([price, extra, extra, wear]).repeat(periods),
        np.kron(np.eye(agents), block),
        np.hstack([tiers.repeat(periods, axis=1), before, -before]).ravel(),
        np.tile(np.hstack([eye, zero, zero, zero]), agents),
        demand,
        np.column_stack([np.zeros(len(highest)), highest]),
    )
    return Problem(f"hour {hour}", np.empty(0), own, peer.fun)
