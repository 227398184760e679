"""Turns SIGUSR1 and SIGTERM into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
stop_requested = threading.Event()


def catch_stop_signals() -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, frame: stop_requested.set())


@contextmanager
def stop_signals_caught(wanted: bool) -> Iterator[None]:
    """Catch the signals for a while, then give the program its own handlers back."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    catch_stop_signals()
    try:
        yield
    finally:
        stop_requested.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
