"""Checks the settings, one by one and together, and fills in what follows from them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.scipy_habits import adapted, refuse_foreign
from rgf_mpi.engine.settings import DEFAULTS, Settings
from rgf_mpi.methods.catalogue import EXTERNAL, METHODS, Kind, kind_of
from rgf_mpi.methods.oracles import GAUSSIAN
from rgf_mpi.privacy.masks import DEFAULT_SCALES, Mask
from rgf_mpi.problems.parameters import Parameters


def without_automatic_steps(kind: Kind, oracle: object, mu: object) -> str | None:
    """Which of these needs a given step size, if any does."""
    if kind.steps == "given":
        return f"the method {kind.name}"
    if oracle not in GAUSSIAN:
        return f"the {oracle} oracle"
    return "a mu that is a function of k" if callable(mu) else None


# Without steps and max_evals: how long a run with a given step size is, and the budget of one with a solver.
_GIVEN_STEPS, _EVALUATIONS_A_VARIABLE = 2000, 2000
# The leaderless iteration probes every axis, on exact costs, in rounds that the agents share.
_LACKING = ("privacy", "asynchronous", "oracle", "directions")
_NO_MASK = "coordinated ignores mask for residuals, of which only secure sums leave an agent."


def _refuse_contradictions(settings: Settings) -> None:
    if settings.mask_scale is not None and (settings.mask == "none" or isinstance(settings.mask, Mask)):
        raise InputError(f"mask_scale needs a built-in mask. Choose one of: {', '.join(DEFAULT_SCALES)}.")
    for name, _, declaration in declared(settings):
        if (needed := declaration.needs) and getattr(settings, name) and not getattr(settings, needed):
            what = "a folder" if needed == "out" else needed
            raise InputError(f"{name} needs {what}. Give it with {needed} (--{needed.replace('_', '-')}).")
    if settings.resume and settings.overwrite:
        raise InputError("resume keeps the earlier run and overwrite deletes it. Give only one of them.")
    if settings.oracle == "coordinate" and settings.directions != 1:
        raise InputError("the coordinate oracle probes along every axis, so leave directions out.")
    if not settings.is_automatic and np.any(getattr(settings.bounds, "keep_feasible", False)):
        raise InputError(
            "keep_feasible cannot hold with a given step_size, since the paper's oracle probes a little "
            "beyond the bounds. Leave step_size on 'auto', whose probes never do, or drop keep_feasible."
        )
    manual = without_automatic_steps(settings.kind, settings.oracle, settings.mu)
    if settings.is_automatic and manual:
        raise InputError(
            f"{manual} has no automatic steps. Give a step_size (--step-size), such as 0.01; "
            "rgf-mpi compare can search for a good one."
        )


def _refuse_impossible_networks(settings: Settings) -> None:
    unreliable = (
        "message_loss" if settings.message_loss else "message_delay" if settings.message_delay else ""
    )
    if settings.compress and (unreliable or settings.asynchronous):
        raise InputError(
            f"compress cannot be combined with {unreliable or 'asynchronous'}: both ends of an edge must "
            "hold the same copy of a vector at the same step. Leave one of them out."
        )
    if settings.asynchronous and unreliable:
        raise InputError(
            f"asynchronous cannot be combined with {unreliable}, which is drawn for each step that the "
            "agents share, and they then share none. Leave one of them out."
        )


def _fit_to_the_method(settings: Settings) -> None:
    """The one check of the settings against what the method declares."""
    kind = settings.kind
    settings.method = (
        kind.home if not kind.built_in else kind.name if kind.name in METHODS else settings.method
    )
    for name, default, declaration in declared(settings):
        value = getattr(settings, name)
        if value is default or (isinstance(value, str | float | int) and value == default):
            continue
        if name in kind.refuses:
            raise InputError(f"the method {kind.name} {kind.refuses[name]}")
        if name in kind.ignores or (declaration.decentralised and kind.steps == "own"):
            settings.ignored = (*settings.ignored, name)
            setattr(settings, name, default)


def lack(settings: Settings, option: str) -> None:
    """The leaderless iteration has no such option: refuse it, or have the solver take over at once."""
    if settings.leaderless:
        raise InputError(
            f"the leaderless iteration cannot serve {option}. Leave that out; or leave out leaderless, and "
            "the solver at agent 0 does the work."
        )
    settings.lacking = settings.lacking or f"the leaderless iteration cannot serve {option}"


def _fit_to_the_leaderless_iteration(settings: Settings) -> None:
    if kind_of(settings.method).steps == "fitted" and settings.is_automatic:
        for name in _LACKING:
            if getattr(settings, name) != DEFAULTS[name]:
                lack(settings, name)
    elif settings.leaderless:
        raise InputError(
            "leaderless is rgf tuning its own steps, so it takes no other method and no step_size. Leave "
            "those out; or leave out leaderless, since a given step_size needs no leader either."
        )


def _choose_the_budget(settings: Settings) -> None:
    hands_over = settings.has_solver and settings.kind.steps == "fitted"
    settings.runs_all_steps = hands_over and settings.steps is not None and settings.tol is None
    settings.has_default_budget = settings.steps is None and settings.max_evals is None
    if settings.has_default_budget:
        if not settings.is_automatic:
            settings.steps = _GIVEN_STEPS
        elif settings.kind is not EXTERNAL:
            settings.max_evals = _EVALUATIONS_A_VARIABLE * (len(settings.x0) + 1)


def check_settings(arguments: Mapping[str, Any]) -> Settings:
    """What the arguments leave out takes its default. The cost may be left out too."""
    refuse_foreign(arguments, DEFAULTS)
    settings = Settings(**{**DEFAULTS, "cost": None, **arguments})
    for name, default, declaration in declared(settings):
        value = getattr(settings, name)
        if declaration.check and not (value is None and default is None):
            setattr(settings, name, declaration.check(name, value))
    if settings.callback is not None:
        settings.callback = adapted(settings.callback)
    if not isinstance(settings.args, tuple):
        settings.args = (settings.args,)
    if settings.out is not None:
        if not isinstance(settings.out, str | os.PathLike) or not os.fspath(settings.out):
            raise InputError(f"out must be the path of a folder, not {settings.out!r}.")
        settings.out = os.fsdecode(settings.out)
    _fit_to_the_leaderless_iteration(settings)
    if settings.privacy is not None:
        from rgf_mpi.engine import private

        private.admit(settings, "method" in arguments)
    _fit_to_the_method(settings)
    _refuse_impossible_networks(settings)
    _refuse_contradictions(settings)

    if settings.mask != "none" and settings.returns == "residuals" and settings.method == "coordinated":
        settings.mask, settings.mask_scale = "none", None
        settings.warnings = (*settings.warnings, _NO_MASK)

    settings.adopt(parameters := Parameters(settings.x0, settings.bounds, settings.log))
    if parameters.doubt:
        settings.warnings = (*settings.warnings, parameters.doubt)
    if settings.is_automatic and settings.step_decay != DEFAULTS["step_decay"]:
        settings.warnings = (
            *settings.warnings,
            "automatic steps ignore step_decay. Give a step_size with it.",
        )
    _choose_the_budget(settings)
    if settings.privacy:
        private.share_the_budget(settings)
    if settings.mask_scale is None and isinstance(settings.mask, str):
        settings.mask_scale = DEFAULT_SCALES.get(settings.mask)
    return settings
