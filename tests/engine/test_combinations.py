"""Every pair of options, on a problem that SciPy solves in one place. It is right, or refused."""

from itertools import combinations

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rgf_mpi import Ball, DifferentialPrivacy, External, InputError, minimize
from rgf_mpi.engine.combinations import RULES, Effect

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]

CENTRES = np.array([[2.9, 2.1], [3.0, 1.9], [3.1, 2.0]])
GIVEN = {"step_size": 0.1, "step_decay": 0.6, "steps": 900}
OPTIONS = {
    "coordinated": {"method": "coordinated"},
    "leaderless": {"leaderless": True, "max_evals": 900},
    "given steps": GIVEN,
    "dgd": {**GIVEN, "method": "dgd"},
    "push-pull": {**GIVEN, "method": "push-pull"},
    "external": {"method": External(lambda total, x0: nelder_mead(total, x0))},
    "two-sided": {"oracle": "two-sided"},
    "coordinate": {**GIVEN, "oracle": "coordinate"},
    "bounds": {"bounds": Bounds([0.1, 0.1], [9, 1.2])},
    "project": {"project": Ball(2.6)},
    "constraints": {"constraints": None},
    "local": {"local": [0.0]},
    "coupling": {"coupling": None},
    "names": {"x0": {"a": 1.0, "b": 1.0}},
    "log": {"log": None},
    "args": {"args": (1.0,)},
    "vectorized": {"vectorized": True},
    "residuals": {"returns": "residuals"},
    "losses": {"returns": "losses"},
    "covariance": {"covariance": True},
    "profile": {"covariance": True, "intervals": "profile"},
    "warm start": {"warm_start": None},
    "mask": {"mask": "affine", "mask_scale": 0.1},
    "avoid": {"on_failure": "avoid"},
    "workers": {"workers": 2},
    "tol": {"tol": 1e-7},
    "privacy": {"returns": "losses", "privacy": DifferentialPrivacy(1e7, 1e-5, 10)},
    "loss": {"message_loss": 0.1},
    "compress": {"compress": "8bit"},
    "asynchronous": {"asynchronous": True},
    "changing graph": {"topology": "one-peer"},
    "folder": {"out": None, "keep_evaluations": True},
}
OWN_PARTS = {"constraints", "local", "coupling"}
WITH_OWN_PARTS = {"project", "vectorized", "mask", "covariance", "compress"}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if all(OPTIONS[pair[0]].get(key, value) == value for key, value in OPTIONS[pair[1]].items())
]


def nelder_mead(total, x0):
    start, options = list(x0.values()) if isinstance(x0, dict) else x0, {"xatol": 1e-3}
    for _ in range(2):
        start = optimize.minimize(total, start, method="Nelder-Mead", options=options).x
    return start


def numbers(x):
    return np.stack(list(x.values()), axis=-1) if isinstance(x, dict) else x


def residuals(rank, x, u=None):
    own = [] if u is None else [u - rank - x[..., :1] / 2, u - rank - 1]
    return np.concatenate([x - CENTRES[rank], *own], axis=-1)


def arguments_of(pair, rank, folder):
    options = {"x0": [1.0, 1.0], "seed": 1, **OPTIONS[pair[0]], **OPTIONS[pair[1]]}

    def cost(x, *more):
        assert len(more) == ("local" in pair) + ("args" in pair)
        found = residuals(rank, numbers(x), more[0] if "local" in pair else None)
        forms = {"value": np.sum(found**2, axis=-1), "residuals": found, "losses": found**2}
        return forms[options.get("returns", "value")]

    filled_in = {
        "constraints": LinearConstraint([1, 1], -np.inf, 3.2) if rank == 1 else None,
        "coupling": NonlinearConstraint(lambda x, u=(0,): numbers(x)[0] + u[0], -np.inf, 6),
        "log": ["a" if "names" in pair else 0],
        "out": folder,
    }
    if "coupling" in pair and "step_size" in options:
        # The price moves by the step size too.
        options.update(step_size=0.25, step_decay=0.7)
    if "asynchronous" in pair and "step_size" in options:
        # On a shared core, agents hear values that are many steps old, which slows them.
        options.update(steps=6000, step_size=0.2, step_decay=0.55)
    return {**options, **{key: filled_in[key] for key in options.keys() & filled_in}, "cost": cost}


def central(pair):
    """x, each agent's u, and the covariance of x."""
    has_local = "local" in pair

    def all_residuals(z):
        return np.concatenate(
            [residuals(i, z[:2], z[2 + i : 3 + i] if has_local else None) for i in range(3)]
        )

    rooms = {
        "bounds": lambda z: 1.2 - z[1],
        "project": lambda z: 2.6**2 - z[:2] @ z[:2],
        "constraints": lambda z: 3.2 - z[0] - z[1],
        "coupling": lambda z: 6 - 3 * z[0] - z[2:].sum(),
    }
    rooms = [rooms[name] for name in pair if name in rooms]
    limits = [{"type": "ineq", "fun": room} for room in rooms]
    z = optimize.minimize(
        lambda z: np.sum(all_residuals(z) ** 2), np.ones(2 + 3 * has_local), constraints=limits, tol=1e-12
    ).x
    normals = np.array([optimize.approx_fprime(z, room) for room in rooms if room(z) < 1e-6]).reshape(
        -1, len(z)
    )
    free = np.linalg.svd(normals)[2][len(normals) :].T
    jacobian = optimize.approx_fprime(z, all_residuals) @ free
    # The cost is taken for a negative log-likelihood, whose Hessian is 2 JᵀJ.
    return z[:2], z[2:], (free @ np.linalg.inv(2 * jacobian.T @ jacobian) @ free.T)[:2, :2]


def earlier_result(arguments):
    """Of a rough fit of the same model."""
    model = ["cost", "x0", "local", "constraints", "coupling", "args", "returns", "vectorized", "log"]
    return minimize(
        **{key: arguments[key] for key in model if key in arguments}, method="coordinated", tol=0.1
    )


def is_stated(message):
    texts = (
        rule.text.format(first, second)
        for rule in RULES
        if rule.effect == Effect.REFUSED
        for first in rule.sides[0]
        for second in rule.sides[1]
    )
    return any(message.endswith(text) for text in texts)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_is_right_or_refused_by_the_table(world, shared_folder, pair):
    arguments, refusal = arguments_of(pair, world.rank, shared_folder), ""
    try:
        if "warm start" in pair:
            arguments["warm_start"] = earlier_result(arguments)
        result = minimize(**arguments)
    except InputError as error:
        refusal = str(error)
    if refusal:
        assert is_stated(refusal)
        assert not (OWN_PARTS & set(pair) and WITH_OWN_PARTS & set(pair))
        return
    x, u, covariance = central(pair)
    is_given = "step_size" in arguments and not {"coordinated", "external"} & set(pair)
    is_rough = is_given or "privacy" in pair or "leaderless" in pair
    error = 0.15 if is_rough else 0.03 if "external" in pair else 1e-3
    assert result.x == pytest.approx(x, abs=error)
    assert result.success or is_rough or "external" in pair
    if "local" in pair:
        assert result.local == pytest.approx(u[[world.rank]], abs=error)
    if "profile" in pair and not {"bounds", "residuals", "constraints", "coupling"} & set(pair):
        ends = x[:, None] + np.outer(np.sqrt(covariance.diagonal()), [-1.96, 1.96])
        assert result.intervals == pytest.approx(ends, abs=error)
    if "covariance" in pair and not {"project", "bounds", "residuals"} & set(pair):
        errors = np.sqrt(covariance.diagonal())
        assert result.stderr == pytest.approx(np.where(errors > 1e-6, errors, np.nan), rel=error, nan_ok=True)
