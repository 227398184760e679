"""Reads an agent's own variables, constraints and shares, as functions of z = (x, u).

SciPy's constraints are known by their attributes, so that no rank has to import SciPy for them.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rgf_mpi.core.errors import AgentError, InputError, user_failure
from rgf_mpi.core.limits import NO_LIMITS, Limits
from rgf_mpi.core.types import Array
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.outputs import ShapeError, as_array
from rgf_mpi.problems.parameters import Parameters

_FORMS = "SciPy's LinearConstraint or NonlinearConstraint, a dict with 'type' and 'fun', or a list of those"
_TYPES = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


def _bounds(parameters: Parameters) -> Limits:
    box, open_side = parameters.box, np.full(len(parameters.start), np.inf)
    return Limits(box.lower, box.upper) if box else Limits(-open_side, open_side)


class Local:
    """This agent's own variables. A refusal can reach other ranks, so none quotes a name or a number."""

    def __init__(self, start: Any, bounds: Any) -> None:
        self.is_given = start is not None
        self._parameters, self.doubt = None, ""
        self.start, self.bounds = np.empty(0), NO_LIMITS
        if not self.is_given or (
            hasattr(start, "__len__") and getattr(start, "ndim", 1) > 0 and not len(start)
        ):
            return
        try:
            self._parameters = parameters = Parameters(start, bounds)
        except InputError:
            raise InputError(
                "local must be a one-dimensional array of finite numbers, or a dict of such numbers; and "
                "local_bounds must fit it as bounds fits x0, with no lower bound above its upper one."
            ) from None
        self.start, self.doubt = parameters.start, parameters.doubt
        self.bounds = _bounds(parameters)

    @property
    def names(self) -> list[str]:
        given = self._parameters.names if self._parameters else ()
        return [*given] or [f"u[{j}]" for j in range(len(self.start))]

    def shown(self, u: Array) -> Any:
        """As the user gave them: a new array, or a dict."""
        return self._parameters.named(u) if self._parameters and self._parameters.names else u.copy()


def _needs_more(function: Callable[..., Any], count: int) -> bool:
    """Whether it asks for more than so many arguments. SciPy gives a constraint none of the cost's args."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [one for one in parameters if one.default is one.empty and one.kind < one.KEYWORD_ONLY]
    return len(needed) > count


def _numbers(variables: Any) -> Array:
    return np.array(list(variables.values())) if isinstance(variables, Mapping) else np.asarray(variables)


def _linear(matrix: Any, setting: str, shared: int, local: int) -> Array:
    rows = np.atleast_2d(
        np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64)
    )
    # With as many local variables as shared ones, half the columns could be meant for either.
    if rows.shape[1] == shared != local:
        rows = np.pad(rows, ((0, 0), (0, local)))
    if rows.ndim != 2 or rows.shape[1] != shared + local or not np.isfinite(rows).all():
        raise InputError(
            f"a LinearConstraint in {setting} needs a finite matrix with a column for each entry of x0, and "
            "then one for each entry of local."
        )
    return rows


class _Constraint:
    """low ≤ function ≤ high. The limits get their length from the function's first answer."""

    def __init__(self, given: Any, setting: str, shared: int, local: Local, args: Sequence[Any]) -> None:
        self._setting, self._args = setting, ()
        self.matrix = np.full(shared + len(local.start), np.nan)
        if isinstance(given, Mapping) and str(given.get("type")).lower() in _TYPES:
            self._function, sides = given.get("fun"), _TYPES[given["type"].lower()]
        elif hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
            sides = given.lb, given.ub
            if is_linear := hasattr(given, "A"):
                self.matrix = _linear(given.A, setting, shared, len(local.start))
            self._function = self._product if is_linear else given.fun
        else:
            raise InputError(f"{setting} must be {_FORMS}. A dict's type is 'eq' or 'ineq'.")
        if not callable(self._function):
            raise InputError(f"in {setting}, fun must be a function of the cost's arguments.")
        if np.any(getattr(given, "keep_feasible", False)):
            raise InputError(
                f"{setting} cannot have keep_feasible: points outside are evaluated. Leave it out, and give "
                "bounds or local_bounds where a function is not defined beyond them."
            )
        if isinstance(given, Mapping) and "args" in given:
            self._args = tuple(given["args"])
        elif not hasattr(given, "A") and _needs_more(self._function, 1 + local.is_given):
            self._args = tuple(args)
        self.limits, self._is_sized = self._checked(*sides), False

    def _product(self, *variables: Any) -> Array:
        return np.asarray(self.matrix @ np.concatenate([_numbers(part) for part in variables]))

    def _checked(self, low: Any, high: Any) -> Limits:
        try:
            low, high = (side.ravel() for side in np.broadcast_arrays(np.float64(low), np.float64(high)))
        except (TypeError, ValueError):
            low = high = np.array([np.nan])
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(
                f"in {self._setting}, the limits must be numbers or arrays of one length, the lower one "
                "first. An open side is -inf or inf."
            )
        return Limits(low, high)

    def __call__(self, variables: Sequence[Any]) -> Array:
        assert self._function is not None
        try:
            answer = self._function(*variables, *self._args)
        except (OverflowError, FloatingPointError):
            raise
        except (Exception, SystemExit) as error:
            raise user_failure(f"a function in its {self._setting}", error) from error
        if (values := as_array(answer)) is None:
            raise AgentError(f"a function in its {self._setting} must return real numbers.")
        if values.size == 1 and not np.isfinite(values).all():
            return values.ravel()
        if not self._is_sized and len(self.limits.low) == 1:
            self.limits = Limits(*(side.repeat(values.size) for side in self.limits))
        self._is_sized = True
        if values.size != len(self.limits.low):
            raise ShapeError(
                f"a function in its {self._setting} returned {values.size} numbers, where "
                f"{len(self.limits.low)} were due. Make it return one for each limit, at every point."
            )
        return values.ravel()


class Joint:
    """The cost, the constraints and the shares, as functions of z = (x, u). Each gets new arrays."""

    def __init__(
        self,
        parameters: Parameters,
        local: Local,
        constraints: Any = None,
        coupling: Any = None,
        args: Sequence[Any] = (),
    ) -> None:
        self._parameters, self.local, self._args = parameters, local, args
        self._shared = len(parameters.start)
        self._variables = parameters.adapted(lambda x: x)
        self._constraints = self._read(constraints, "constraints")
        self._shares = self._read(coupling, "coupling")

    def _read(self, given: Any, setting: str) -> list[_Constraint]:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        return [_Constraint(one, setting, self._shared, self.local, self._args) for one in listed]

    def _split(self, z: Array) -> tuple[Any, ...]:
        x, u = z[..., : self._shared].copy(), z[..., self._shared :]
        return (x, self.local.shown(u)) if self.local.is_given else (x,)

    def cost(self, function: Callable[..., Any]) -> Callable[[Array], Any]:
        """function takes x as methods see it, and any u. So z may be one point, or one in each row."""
        return lambda z: function(*self._split(z), *self._args)

    def functions(self, z: Array) -> Array:
        def variables() -> tuple[Any, ...]:
            x, *u = self._split(z)
            return self._variables(x), *u

        return np.concatenate([[], *(one(variables()) for one in (*self._constraints, *self._shares))])

    def describe(self, term: Evaluator, x0: Array) -> None:
        """Evaluate the start, which shows how many constraints there are. term must call these functions."""

        def limits(constraints: list[_Constraint]) -> Limits:
            return Limits(*np.hstack([np.empty((2, 0)), *(one.limits for one in constraints)]))

        term.shared, term.start = self._shared, np.concatenate([x0, self.local.start])
        (term.at_start,) = term.evaluate(term.start[None])
        if np.isnan(term.at_start[0]):
            raise AgentError("its cost or a constraint fails at the start. Start where they all work.")
        term.bounds = _bounds(self._parameters).joined(self.local.bounds)
        term.constraints, term.coupling = limits(self._constraints), limits(self._shares)
        listed = (*self._constraints, *self._shares)
        rows = [np.broadcast_to(one.matrix, (len(one.limits.low), len(term.start))) for one in listed]
        matrix = np.vstack([np.nan * term.start, *rows])
        # The columns are in this agent's order of the names, and a logarithm enters by its exponential.
        matrix[:, : self._shared] = matrix[:, self._parameters.own_places]
        matrix[matrix[:, np.flatnonzero(self._parameters.is_log)].any(axis=1)] = np.nan
        term.matrix = matrix
