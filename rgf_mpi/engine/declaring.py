"""How a setting is declared: its default, the values that it takes, its flag, and who must agree on it."""

import dataclasses
from collections.abc import Callable, Collection
from enum import IntEnum
from math import inf
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import InputError, unknown_name


class Scope(IntEnum):
    # Each rank may have its own.
    RANK = 0
    # All ranks must have the same.
    JOB = 1
    # So must a resumed run, since the iterates depend on it.
    RUN = 2


class Number:
    def __init__(
        self,
        *,
        whole: bool = False,
        zero: bool = False,
        below: float = inf,
        or_auto: bool = False,
        or_function: bool = False,
        seconds: bool = False,
    ) -> None:
        """With seconds, the flag also takes 15m or 01:30:00."""
        self.whole, self.zero, self.below, self.seconds = whole, zero, below, seconds
        self.or_auto, self.or_function = or_auto, or_function

    def __call__(self, name: str, value: Any) -> Any:
        if (self.or_auto and isinstance(value, str) and value == "auto") or (
            self.or_function and callable(value)
        ):
            return value
        if isinstance(value, Real) and not isinstance(value, bool):
            number: Any = value
            in_range = (number >= 0 if self.zero else number > 0) and number < self.below
            if in_range and (not self.whole or number == int(number)):
                return int(number) if self.whole else float(number)
        kind = f"a {'whole ' * self.whole}number {'of 0 or more' if self.zero else 'above 0'}"
        limit = f" and below {self.below:g}" * (self.below < inf) + ", or 'auto'" * self.or_auto
        raise InputError(f"{name} must be {kind}{limit}, not {value!r}.")


class Choice:
    def __init__(self, names: Collection[str], or_instance_of: type | tuple[()] = ()) -> None:
        self.names, self.or_instance_of = names, or_instance_of

    def __call__(self, name: str, value: Any) -> Any:
        if isinstance(value, self.or_instance_of) or (isinstance(value, str) and value in self.names):
            return value
        raise unknown_name(name, value, self.names)


def boolean(name: str, value: Any) -> bool:
    """Any text would count as true, even 'no'."""
    if isinstance(value, Integral | np.bool_) and value in (0, 1):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


COUNT = Number(whole=True, zero=True)
SECONDS = Number(seconds=True)


class Declaration(NamedTuple):
    purpose: str
    # Returns the value in its usual form, or refuses it. A default of None is not checked.
    check: Callable[[str, Any], Any] | None
    scope: Scope
    # The section of --help, and the value's name there. Without a section there is no flag.
    section: str
    metavar: str | None
    # A short form for comparing and storing, where the value itself will not do.
    digest: Callable[[Any], Any] | None
    # Whether it shapes the steps of a decentralised iteration, for which a solver at agent 0 has no use.
    decentralised: bool


def setting(
    default: Any,
    purpose: str,
    check: Callable[[str, Any], Any] | None = None,
    scope: Scope = Scope.RANK,
    section: str = "",
    metavar: str | None = None,
    digest: Callable[[Any], Any] | None = None,
    *,
    decentralised: bool = False,
) -> Any:
    check = check or (boolean if isinstance(default, bool) else None)
    declaration = Declaration(purpose, check, scope, section, metavar, digest, decentralised)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


def declared(settings: Any) -> list[tuple[str, Any, Declaration]]:
    """The name, default and declaration of each setting of a class or an instance."""
    fields = dataclasses.fields(settings)
    return [(field.name, field.default, field.metadata["declaration"]) for field in fields if field.metadata]
