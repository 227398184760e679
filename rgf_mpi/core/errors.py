"""The errors that users see: each is one message with a cause and a cure."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class RgfError(Exception):
    """Base of the errors that are shown as a message, without a traceback."""

    exit_code = 1
    # When every rank raises the same error, only one of them shows it.
    shown_by_this_rank = True


class InputError(RgfError, ValueError):
    """A setting, graph or file is refused."""

    exit_code = 2


class AgentError(RgfError, RuntimeError):
    """An agent could not go on: its cost failed, its iterate diverged, or its disk is full.

    Attributes:
        result: Where the agents had evaluated a point together, a Result with the best one; otherwise None.
    """

    result: Any = None

    @property
    def x(self) -> Any:
        """The best point so far, or None."""
        return None if self.result is None else self.result.x


class DivergenceError(AgentError):
    """The iterates grow without a limit."""


class UnknownArgumentError(InputError, TypeError):
    """Also a TypeError, which is what Python raises for an unknown keyword."""


class NotFiniteError(AgentError, FloatingPointError):
    """A program's answer holds inf or NaN. It is judged like such a value, but can name the work folder."""

    def __init__(self, message: str, numbers: Any = None) -> None:
        super().__init__(message)
        self.numbers = numbers


class OutOfStepError(AgentError):
    """A program's answers may belong to other points. Earlier values are in doubt, so no retry helps."""


NO_MATPLOTLIB = "drawing needs matplotlib. Install the plot extra: pip install 'rgf-mpi[plot]'."


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    import difflib

    known = list(choices)
    close = difflib.get_close_matches(str(name), known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{guess} Choose from: {', '.join(known)}.")


@contextmanager
def os_errors(problem: str, cure: str, kind: type[RgfError] = InputError) -> Iterator[None]:
    """Turn an OSError into one message, with the system's cause between the problem and its cure."""
    try:
        yield
    except OSError as error:
        raise kind(f"{problem}: {error.strerror or error}. {cure}") from None


def warn(text: str) -> None:
    """The warning points at the user's line that led here."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(text.removeprefix("warning: "), stacklevel=level)


def user_failure(subject: str, error: BaseException) -> AgentError:
    """Describe an exception from the user's code, without the frames of ours that led to it."""
    import traceback

    if isinstance(error, RgfError):
        return AgentError(str(error))
    frames = error.__traceback__ and error.__traceback__.tb_next
    while frames and frames.tb_next and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    details = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
    return AgentError(f"{subject} raised an exception:\n{details}")
