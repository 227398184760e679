"""Fits the settings to differential privacy, and refuses those that would void its guarantee."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.settings import Settings
from rgf_mpi.methods.catalogue import EXTERNAL, kind_of
from rgf_mpi.methods.oracles import evaluations_of
from rgf_mpi.mpi.team import Team
from rgf_mpi.privacy.differential import DifferentialPrivacy
from rgf_mpi.problems.private import PrivateEvaluator
from rgf_mpi.problems.problem import LocalProblem
from rgf_mpi.solvers.private import ROUNDS

_FAILURES = "whether and where a cost fails would show. Make the cost return NaN for a record that fails"
_UNCLIPPED = "it would steer the run without clipping or noise. Use bounds or project for public limits"
_VOIDING = {
    "retries": _FAILURES,
    "on_failure": _FAILURES,
    "asynchronous": "an agent's pace, which depends on its number of records, would steer the run",
    "covariance": "it needs the exact curvature of the costs",
    "keep_evaluations": "it writes exact values of the cost",
    "local": "an agent's own variables would be fitted to its records without noise",
    "constraints": _UNCLIPPED,
    "coupling": _UNCLIPPED,
}
_NO_TOL = "with privacy, coordinated ignores tol: the budget ends the run."
_NO_AUTOMATIC_STEPS = (
    "the leaderless iteration needs exact costs, so with privacy the method coordinated runs in place of "
    "rgf. To run rgf, give a step_size."
)


def _is_used(value: object, default: object) -> bool:
    if isinstance(value, str | int | tuple | list):
        return value not in (default, (), [])
    return value is not None


def admit(settings: Settings, method_is_named: bool) -> None:
    """Call before the settings are fitted to the method, since this may change the method."""
    if not isinstance(settings.privacy, DifferentialPrivacy):
        raise InputError(
            "privacy must be an rgf_mpi.DifferentialPrivacy(epsilon, delta, clip), not "
            f"{type(settings.privacy).__name__}."
        )
    if settings.returns != "losses":
        raise InputError(
            "privacy bounds what each record contributes, and so needs each record's loss. Make the cost "
            "return those in an array, and give returns='losses' (--returns losses)."
        )
    for name, default, _ in declared(settings):
        if name in _VOIDING and _is_used(getattr(settings, name), default):
            raise InputError(f"privacy cannot be combined with {name}: {_VOIDING[name]}. Leave {name} out.")
    kind = kind_of(settings.method)
    if kind is EXTERNAL or settings.oracle == "one-point":
        what = "an External solver" if kind is EXTERNAL else "the one-point oracle"
        raise InputError(f"privacy withholds the values of the cost, which {what} needs. Use coordinated.")
    if kind.steps == "fitted" and settings.is_automatic:
        settings.method = "coordinated"
        settings.warnings = (*settings.warnings, *[_NO_AUTOMATIC_STEPS] * method_is_named)
    if settings.tol is not None and kind_of(settings.method).steps == "own":
        settings.tol = None
        settings.warnings = (*settings.warnings, _NO_TOL)


def share_the_budget(settings: Settings) -> None:
    """Unless the rounds are given, take as many as the limits on steps and evaluations leave room for."""
    privacy, dim = settings.privacy, len(settings.x0)
    assert privacy is not None
    if privacy.rounds is not None:
        return
    rounds: int | None
    if settings.is_automatic:
        rounds, each = ROUNDS, dim + 1
    else:
        rounds, each = settings.steps, evaluations_of(settings.oracle, settings.directions, dim)
    limits = [rounds, settings.max_evals and settings.max_evals // each]
    settings.privacy = replace(privacy, rounds=max(min(limit for limit in limits if limit is not None), 1))


def private_evaluator(
    team: Team, problem: LocalProblem, settings: Settings, cost: Callable[[Array], Any]
) -> PrivateEvaluator:
    assert settings.privacy is not None
    team.keep_errors_in(settings.error_folder)
    # A solver is told only the secure sum, from which the colluders can take only their own noise.
    shares = max(team.size - settings.privacy.colluders, 1) if settings.is_automatic else 1
    return PrivateEvaluator(
        cost,
        problem.built_in or settings.vectorized,
        team.waiter.pulse,
        settings.privacy,
        shares=shares,
        penalty=problem.penalty and settings.parameters.adapted(problem.penalty, takes_arrays=True),
        workers=settings.workers,
    )
