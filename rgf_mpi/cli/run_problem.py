"""From flags to this agent's problem."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from math import inf
from typing import Any

import numpy as np

from rgf_mpi.cli.data_flags import DATA_FLAGS, read_data
from rgf_mpi.cli.privacy_flags import privacy_of
from rgf_mpi.core.digests import digest
from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.core.types import Array
from rgf_mpi.mpi.team import Team
from rgf_mpi.problems.linear import CLASSIFIERS, LOSSES, SMOOTH_LOSSES, LinearCost, generate_rows
from rgf_mpi.problems.problem import LocalProblem

_GENERATED_DIM = 10
_MOST_VARIABLES = 10_000_000
_NEEDS = {
    **dict.fromkeys(DATA_FLAGS, "data"),
    "vectorized": "cost",
    "persistent": "command",
    "eval_timeout": "command",
    "work_folder": "command",
    "ball_center": "ball",
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def problem_name(flags: Namespace) -> str:
    """Return a built-in problem's name, 'cost' or 'command'; and refuse flags that would have no effect."""
    sources = [name for name in ("problem", "cost", "command") if getattr(flags, name) is not None]
    if len(sources) > 1:
        raise InputError(f"{' and '.join(map(_flag, sources))} each define the costs. Give only one of them.")
    name = "logistic" if not sources else sources[0]
    if name == "problem":
        name = "least-absolute-deviations" if flags.problem == "lad" else flags.problem
        if name not in (*LOSSES, "polynomial"):
            raise unknown_name("problem", name, (*LOSSES, "polynomial"))
    for flag, needed in _NEEDS.items():
        if getattr(flags, flag) not in (None, False) and getattr(flags, needed) is None:
            raise InputError(
                f"{_flag(flag)} has no effect without {_flag(needed)}. Add that, or leave it out."
            )
    for flag in ("data", "l2", "l1", "intercept"):
        if getattr(flags, flag) and name not in LOSSES:
            raise InputError(f"{_flag(flag)} applies only to the problems {', '.join(LOSSES)}. Leave it out.")
    if flags.returns != "value" and name not in ("cost", "command"):
        raise InputError("--returns describes a cost of your own. Give --cost or --command, or leave it out.")
    for flag in ("l2", "l1"):
        if not 0 <= (getattr(flags, flag) or 0) < inf:
            raise InputError(f"{_flag(flag)} must be 0 or more, or the sum would not be convex.")
    if flags.dim is not None and not 0 < flags.dim <= _MOST_VARIABLES:
        raise InputError(f"--dim must be from 1 to {_MOST_VARIABLES:,}, not {flags.dim}.")
    return name


def _model(flags: Namespace, loss: str) -> dict[str, Any]:
    l2 = 1.0 if flags.l2 is None else flags.l2
    return {"problem": loss, "l2": l2, "l1": flags.l1 or 0.0, "intercept": flags.intercept}


def _linear(
    team: Team, flags: Namespace, loss: str, dim: int | None, note: Callable[[str], None]
) -> tuple[LocalProblem, int]:
    model = _model(flags, loss)
    columns: dict[str, Any] = {}
    private = privacy_of(flags) is not None
    if flags.data is None:
        features, labels = generate_rows(loss, dim or _GENERATED_DIM, abs(flags.seed or 0), team.rank)
    else:
        features, labels, names, classes = read_data(
            team, flags, note, classify=loss in CLASSIFIERS, private=private
        )
        columns = {"features": names, "classes": classes}
    identity = {**model, "data": digest(features, labels)}
    if flags.intercept:
        features = np.column_stack([features, np.ones(len(features))])
    cost = LinearCost(loss, features, labels, model["l2"] / team.size, model["l1"] / team.size)
    files = flags.data[0] if flags.data and len(flags.data) == 1 else flags.data
    description, dim = {**model, "data": files, **columns}, features.shape[1]
    if private:
        # A digest of the data would tell whether a guess at them is right.
        return LocalProblem(cost.losses, True, None, description, model, penalty=cost.penalty), dim
    derivatives = cost.derivatives if loss in SMOOTH_LOSSES and not model["l1"] else None
    if flags.covariance and not derivatives:
        raise InputError(
            f"--covariance needs a smooth cost. Give --problem {' or '.join(SMOOTH_LOSSES)}, without --l1."
        )
    problem = LocalProblem(cost, True, derivatives, description, identity, records=cost.losses)
    if loss == "least-squares":
        problem = problem._replace(records=cost.residuals, has_residuals=True)
    return problem, dim


def _users_problem(team: Team, flags: Namespace, name: str, stack: ExitStack) -> LocalProblem:
    source = {"problem": name, name: getattr(flags, name)}
    if flags.cost is not None:
        from rgf_mpi.problems.user_cost import load_cost

        if privacy_of(flags):
            # The user's code reads its records while it loads, and its errors may quote them.
            team.keep_errors_in(flags.error_folder)
        return LocalProblem(load_cost(flags.cost, team.rank, team.size), description=source, identity=source)
    from rgf_mpi.problems.command import SHARED_FILES, CommandCost
    from rgf_mpi.problems.work_folders import WorkFolders
    from rgf_mpi.readers.text import fill_in

    folders = None
    if flags.work_folder is not None:
        folders = WorkFolders(fill_in(flags.work_folder, "rank", team.rank), flags.out, team.rank)
    cost = CommandCost(
        flags.command,
        team.rank,
        team.size,
        persistent=flags.persistent,
        timeout=flags.eval_timeout,
        folders=folders,
        many=flags.returns != "value",
    )
    stack.enter_context(cost)
    return LocalProblem(
        cost,
        description=source,
        identity=source,
        beside_noise="" if folders else SHARED_FILES,
        takes_arrays=True,
    )


def _given_start(flags: Namespace) -> tuple[list[float], dict[str, float]]:
    """The numbers of --x0, or its names and numbers."""
    words = flags.x0 or ()
    named = {name: value for word in words if isinstance(word, dict) for name, value in word.items()}
    plain = [number for word in words if isinstance(word, list) for number in word]
    if named and plain:
        raise InputError("--x0 has numbers with and without a name. Write each as NAME=VALUE.")
    return plain, named


def _with_names(
    x0: Array, problem: LocalProblem, named: dict[str, float], intercept: bool
) -> Array | dict[str, float]:
    """A table's header names the variables, and otherwise --x0 may."""
    if not (features := problem.description.get("features")):
        if named and len(named) != len(x0):
            raise InputError(f"--x0 names {len(named)} parameters, but the problem has {len(x0)}. Name all.")
        return named or x0
    start = dict(zip([*features, *["intercept"] * intercept], x0.tolist(), strict=True))
    for name in named.keys() - start.keys():
        raise InputError(f"in --x0: {unknown_name('parameter', name, start)}")
    return start | named


def load_problem(
    team: Team, flags: Namespace, name: str, stack: ExitStack, note: Callable[[str], None]
) -> tuple[LocalProblem, Array | dict[str, float]]:
    """Return the problem and x0. All agents call this together."""
    start, named = _given_start(flags)
    model = _model(flags, name if name in LOSSES else "not a linear model")
    team.require_same(
        {**model, "--data (given or not)": flags.data is not None, "privacy": privacy_of(flags)}
    )
    team.refusals_are_private = True
    if name in LOSSES:
        implied = len(start) - flags.intercept if len(start) > 1 else None
        problem, dim = _linear(team, flags, name, flags.dim or implied, note)
    elif name == "polynomial":
        from rgf_mpi.problems.polynomial import PolynomialCost

        if flags.dim not in (None, 1):
            raise InputError("the polynomial problem has one variable. Leave --dim out.")
        cost, dim = PolynomialCost(team.rank, team.size), 1
        problem = LocalProblem(cost, True, cost.derivatives, {"problem": name}, {"problem": name})
    else:
        dim = flags.dim or len(start) or len(named)
        if not dim:
            raise InputError(f"--{name} needs the number of variables. Give --dim M, or the start with --x0.")
        problem = _users_problem(team, flags, name, stack)
    if len(start) not in (0, 1, dim):
        raise InputError(
            f"--x0 has {len(start)} numbers, but the problem has {dim} variables. Give 1 or {dim}."
        )
    team.refusals_are_private = False
    return problem, _with_names(np.zeros(dim) + (start or 0.0), problem, named, flags.intercept)
