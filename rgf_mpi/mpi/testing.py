"""Which test a rank is in, and how to be heard from there. Neither imports a test runner.

The runners tell a library neither, so this reads their variables from the stack. It changes none.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from rgf_mpi.mpi.ending import say


def _runners_variable(package: str, name: str) -> Iterator[Any]:
    """The values of a local variable in that package's calls that are under way, innermost first."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0) if package in sys.modules else None
    while frame:
        if str(frame.f_globals.get("__name__")).startswith(f"{package}.") and name in frame.f_locals:
            yield frame.f_locals[name]
        frame = frame.f_back


def current_test() -> str | None:
    # Without pytest in this process, its variable is that of a test which has launched the whole job.
    if "_pytest" in sys.modules and (test := os.environ.get("PYTEST_CURRENT_TEST")):
        return test.removesuffix(" (call)")
    for case in _runners_variable("unittest", "self"):
        if isinstance(case, sys.modules["unittest"].TestCase):
            return str(case.id())
    return None


def _uncaptured() -> AbstractContextManager[object]:
    for config in _runners_variable("_pytest", "config"):
        if capture := config.pluginmanager.getplugin("capturemanager"):
            return capture.global_and_fixture_disabled()  # type: ignore[no-any-return]
    return nullcontext()


def say_aloud(message: str) -> None:
    """pytest holds output back until the test has ended, which one that hangs or aborts never does."""
    with _uncaptured():
        say(message)
