"""Decides where a run with an output folder starts: afresh, or from the newest common checkpoint."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.sets import ROUNDING_OF_A_PROJECTION, is_within
from rgf_mpi.core.types import Array
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.projections import differ, fingerprint, users_function
from rgf_mpi.engine.settings import DEFAULTS
from rgf_mpi.mpi.team import Team
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.records.folder import AgentFolder
from rgf_mpi.records.migration import up_to_date

# Another processor may change a value by this share.
_ROUNDING = 1e-9
_CURE = "Run it as before, or choose another folder."
# These are digests, which would tell the user nothing.
_OPAQUE = {"topology": "topology (the graph or its weights)", "data": "data"}


def _load(folder: AgentFolder, step: int) -> dict[str, Any] | None:
    checkpoint = folder.load(step)
    return checkpoint and up_to_date(checkpoint)


def _may_change(name: str, then: Any, now: Any, identity: Mapping[str, Any]) -> bool:
    if name == "tol":
        # With a given step size, whether there is one decides what the agents send.
        return identity["step_size"] == "auto" or None not in (then, now)
    # Earlier formats had no names.
    return name == "names" and then is None


def _refuse_changes(folder: AgentFolder, stored: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    for name in [*identity, *stored]:
        # A setting that is younger than the run had its default.
        then, now = stored.get(name, DEFAULTS.get(name)), identity.get(name)
        if then != now and not _may_change(name, then, now, identity):
            change = (
                f"the {_OPAQUE[name]} has changed"
                if name in _OPAQUE
                else f"{name} was {then!r}, and is now {now!r}"
            )
            raise InputError(f"cannot resume the run in {folder.out}: {change}. {_CURE}")


def _refuse_other_functions(folder: AgentFolder, witness: Mapping[str, Any], evaluator: Evaluator) -> None:
    if not witness:
        return
    then = np.atleast_1d(witness["value"])

    def outputs() -> Array:
        return np.resize(evaluator.uncounted(witness["x"][None])[0], len(then))

    # A constraint is near 0 where it binds, so its rounding is no share of its value.
    differs = ~np.isclose(now := outputs(), then, _ROUNDING, _ROUNDING * (np.arange(len(then)) > 0))
    # A noisy function does not repeat itself either, and cannot be told from another.
    if differs.any() and (changed := differs & (now == outputs()) & (now == outputs())).any():
        what = "the cost" if changed[0] else "a function in constraints or coupling"
        raise InputError(
            f"cannot resume the run in {folder.out}: {what} has changed; it gives another value at a "
            f"point that it has seen before. {_CURE}"
        )


def _refuse_another_set(folder: AgentFolder, checkpoint: Mapping[str, Any], plan: Plan) -> None:
    if (project := users_function(plan.project)) is None:
        return
    if checkpoint["projection"] is None:
        x = checkpoint["agent"]["method"]["own"]["value"]["x"]
        has_changed = not is_within(x, project, ROUNDING_OF_A_PROJECTION)
    else:
        has_changed = differ(checkpoint["projection"], fingerprint(project, np.zeros(len(plan.x0))))
    if has_changed:
        raise InputError(f"cannot resume the run in {folder.out}: the projection has changed. {_CURE}")


def _common_steps(folder: AgentFolder, holdings: list[tuple[list[int], bool]]) -> list[int]:
    common = sorted(set.intersection(*(set(steps) for steps, _ in holdings)))
    if not common and any(progress for _, progress in holdings):
        poorest = min(range(len(holdings)), key=lambda rank: len(holdings[rank][0]))
        raise InputError(
            f"cannot resume the run in {folder.out}: no checkpoint is held by all agents; those of agent "
            f"{poorest} are missing or damaged. Put each rank on the host that it had, or restore its files; "
            "to start again, use overwrite (--overwrite)."
        )
    return common


def starting_state(
    team: Team,
    folder: AgentFolder,
    plan: Plan,
    identity: Mapping[str, Any],
    evaluator: Evaluator,
    note: Callable[[str], None],
) -> dict[str, Any] | None:
    """Return this agent's checkpoint, or None to start afresh. Nothing is deleted before all agree."""
    if not (plan.resume or plan.overwrite) and folder.holds_a_run():
        raise InputError(
            f"{folder.out} already holds a run. Continue it with resume (--resume), replace it with "
            "overwrite (--overwrite), or choose another folder."
        )
    folder.claim()
    common: list[int] = []
    if plan.resume:
        readable = []
        for step in folder.steps():
            if state := _load(folder, step):
                _refuse_changes(folder, state["identity"], identity)
                readable.append(step)
        holdings = team.gather((readable, folder.holds_progress()))
        damaged = team.gather(len(readable) < len(folder.steps()))
        common = team.broadcast(_common_steps(folder, holdings) if holdings else None)
        if common and any(damaged):
            note(f"agent {damaged.index(True)} has a damaged checkpoint; resuming from step {common[-1]}.")
    state = _load(folder, common[-1]) if common else None
    if state is not None:
        _refuse_another_set(folder, state, plan)
        _refuse_other_functions(folder, state["witness"], evaluator)
    team.roll_call()
    if common:
        folder.keep_only(common)
    else:
        folder.replace()
    return state
