"""Runs one program at a time under a watchdog, and moves bytes through its pipes: a simulator, or mpiexec."""

import json
import os
import selectors
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

_WATCHDOG = os.path.join(os.path.dirname(__file__), "watchdog.py")
_KEPT_BYTES = 1 << 16
_SECONDS_TO_CLEAN_UP = 10
_LONGEST_WAIT = 3600.0  # poll() takes neither infinity nor weeks


class Program:
    """It keeps only the ends of `errors` and, unless whole_output, of `output`: a program may be verbose."""

    def __init__(
        self, environment: Mapping[str, str], grace: float = 0, scratch: str = "", whole_output: bool = False
    ) -> None:
        """However the end comes, the program has grace seconds after SIGTERM, and scratch is removed."""
        # Given each piece of the "output" or the "errors" as it comes.
        self.listeners: dict[str, Callable[[bytes], None]] = {}
        self.output, self.errors = bytearray(), bytearray()
        self.outcome: int | str | None = None  # the exit code, or why there is none
        self._unsent = bytearray()
        self._pipes: dict[str, int] = {}
        self._input_ends, self._whole_output = False, whole_output
        self._socket, far_end = socket.socketpair()
        # A session of its own keeps out what a launcher or Jupyter sends to this process's group, and
        # the watchdog is born with all signals blocked.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            self._watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", _WATCHDOG, str(os.getpid()), str(grace), scratch],
                stdin=far_end.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
            far_end.close()

    @property
    def all_sent(self) -> bool:
        return not self._unsent

    @property
    def output_ended(self) -> bool:
        return "output" not in self._pipes

    @property
    def all_read(self) -> bool:
        return self.output_ended and "errors" not in self._pipes

    def start(self, words: list[str], folder: str | None) -> None:
        self._close_pipes()
        self.output, self.errors, self._unsent = bytearray(), bytearray(), bytearray()
        self.outcome, self._input_ends = None, False
        its_input, self._pipes["input"] = os.pipe()
        self._pipes["output"], its_output = os.pipe()
        self._pipes["errors"], its_errors = os.pipe()
        os.set_blocking(self._pipes["input"], False)
        its_ends = [its_input, its_output, its_errors]
        with suppress(ConnectionError):  # The next wait finds that the watchdog is gone.
            socket.send_fds(self._socket, [b"!"], its_ends)
            self._socket.sendall(json.dumps([words, folder]).encode() + b"\n")
        for descriptor in its_ends:
            os.close(descriptor)

    def send(self, data: bytes, *, last: bool = False) -> None:
        """Queue input. It is written while waiting, so that full pipes cannot block each other."""
        self._unsent += data
        self._input_ends = last

    def wait_until(self, done: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not done():
            left = deadline - time.monotonic()
            self.move_bytes(min(max(left, 0), _LONGEST_WAIT))
            if left <= 0:
                return done()
        return True

    def move_bytes(self, seconds: float) -> None:
        with selectors.PollSelector() as selector:
            if self.outcome is None:
                selector.register(self._socket, selectors.EVENT_READ, "outcome")
            for name, pipe in self._pipes.items():
                if name != "input":
                    selector.register(pipe, selectors.EVENT_READ, name)
                elif self._unsent or self._input_ends:
                    selector.register(pipe, selectors.EVENT_WRITE, name)
            ready = [key.data for key, _ in selector.select(seconds)]
        for name in ready:
            if name == "outcome":
                self._read_outcome()
            elif name == "input":
                self._write()
            else:
                self._read(name, self.output if name == "output" else self.errors)

    def interrupt(self) -> None:
        """Have the watchdog kill all. Another thread may call this while one waits."""
        # Closing is not enough if the user's code has forked, and so copied the socket.
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Kill the program and all that it started."""
        self.interrupt()
        self._socket.close()
        with suppress(subprocess.TimeoutExpired):
            self._watchdog.wait(_SECONDS_TO_CLEAN_UP)
        # In case the watchdog was killed before it could do so.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._watchdog.pid, signal.SIGKILL)
        self._close_pipes()

    def _read_outcome(self) -> None:
        self.outcome = "its parent process was killed"
        with suppress(ConnectionError):
            if reply := self._socket.recv(4096):
                self.outcome = json.loads(reply)

    def _write(self) -> None:
        try:
            del self._unsent[: os.write(self._pipes["input"], self._unsent)]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self._unsent.clear()  # A program that takes x as arguments need not read it.
        if self._input_ends and not self._unsent:
            os.close(self._pipes.pop("input"))

    def _read(self, name: str, kept: bytearray) -> None:
        if chunk := os.read(self._pipes[name], _KEPT_BYTES):
            kept += chunk
            if not (self._whole_output and name == "output"):
                del kept[:-_KEPT_BYTES]
            if name in self.listeners:
                self.listeners[name](chunk)
        else:
            os.close(self._pipes.pop(name))

    def _close_pipes(self) -> None:
        while self._pipes:
            os.close(self._pipes.popitem()[1])
