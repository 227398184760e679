"""Builds the method that the settings ask for."""

from collections.abc import Callable
from math import inf, sqrt

import numpy as np

from rgf_mpi.arrays import Array
from rgf_mpi.constraints import Box
from rgf_mpi.errors import AgentError
from rgf_mpi.evaluator import user_failure
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.methods.base import Evaluate, Method
from rgf_mpi.methods.calibration import ROUNDING, Calibration, Prober, calibrate
from rgf_mpi.methods.oracles import Oracle, ScaledOracle
from rgf_mpi.methods.rgf import Rgf
from rgf_mpi.methods.scaled_projection import ScaledProjection
from rgf_mpi.methods.settling import Settling
from rgf_mpi.settings import Settings

PAPER_MU = 1e-2
# Beyond this, probing each variable would cost rgf more than a whole default run.
_MOST_VARIABLES_PROBED = 1000


def find_units(
    settings: Settings, evaluate: Evaluate, total: Callable[[Array], Array], agents: int
) -> Calibration | None:
    """Probe the costs, unless the step size is given. All agents call this together."""
    if settings.step_size != "auto":
        return None
    budget = inf if settings.max_evals is None else settings.max_evals // 2
    dim, rgf = len(settings.x0), settings.method == "rgf"
    each_variable = dim == 1 or (4 * dim <= budget and (dim <= _MOST_VARIABLES_PROBED or not rgf))
    probe = Prober(evaluate, total, settings.x0, agents, settings.project, budget)
    return calibrate(probe, each_variable=each_variable, with_spread=rgf)


def _given_steps(settings: Settings) -> Callable[[int], float]:
    given, decay = settings.step_size, settings.step_decay
    if not callable(given):
        first = float(given)
        return lambda k: first / (k + 1) ** decay

    def checked(k: int) -> float:
        try:
            size = float(given(k))
        except (Exception, SystemExit) as error:
            raise user_failure("its step_size function", error) from error
        if not 0 <= size < inf:
            raise AgentError(f"step_size({k}) is {size}. It must be a finite number, 0 or more.")
        return size

    return checked


def _automatic_steps(settings: Settings, place: Neighbourhood, units: Calibration) -> Callable[[int], float]:
    import os

    A, B, C, K = eval(os.environ.get("TUNE", "0.7,1.0,0.5,20"))
    dim = len(units.scale)
    # The oracle's second moment grows like m + 4, and a stiffer agent than the mean needs a shorter step.
    first = A / ((dim + 3) / settings.directions + 1) / max(1.0, units.spread)
    # An agent with negative curvature must be pulled back by its neighbours faster than it runs away.
    first = min(first, B * place.mixing_gap**C / max(units.spread * sqrt(2 * dim), 1e-9))
    # Full-length steps last until the start is forgotten; then the paper's decay sets in.
    patience, decay = K / first, settings.step_decay
    return lambda k: first / (1 + k / patience) ** decay


def _automatic_mu(units: Calibration) -> float:
    """Balance the oracle's error from noise against that from curvature."""
    noise = max(units.noise, ROUNDING * abs(units.value))
    mu = 3 * sqrt(noise / (units.level * len(units.scale)))
    resolvable = 1e-9 * float(np.max(np.abs(units.centre) / units.scale))
    return max(min(mu, 0.5), 1e-6, resolvable)


def build_method(
    settings: Settings, place: Neighbourhood, evaluate: Evaluate, units: Calibration | None, key: list[int]
) -> tuple[Method, Settling | None]:
    """Return the method, and the test for tol where the method has none of its own."""
    x0, project = settings.x0, settings.project
    if units is not None and settings.method == "tracking":
        from rgf_mpi.methods.tracking import Tracking

        return Tracking(place, evaluate, units, project, settings.tol, settings.mu), None
    sides_and_directions = settings.oracle == "two-sided", settings.directions
    if units is None:
        scale, steps = np.ones(len(x0)), _given_steps(settings)
        oracle = Oracle(evaluate, key, len(x0), settings.mu or PAPER_MU, *sides_and_directions)
    else:
        scale, steps = units.scale, _automatic_steps(settings, place, units)
        mu = _automatic_mu(units) if settings.mu is None else settings.mu / scale.max()
        oracle = ScaledOracle(evaluate, key, len(x0), mu, *sides_and_directions)
        oracle.rescale(scale, units.level / place.size, steps)
        if project is not None and not isinstance(project, Box):
            project = ScaledProjection(project, scale)
    settling = None if settings.tol is None else Settling(settings.tol, x0, scale, place.diameter, place.gap)
    return Rgf(place, x0, oracle, steps, project), settling
