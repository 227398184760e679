"""One worker's talk with a program: it reads x as one line of numbers, and prints one or many."""

import re
import signal
import time
from itertools import filterfalse
from threading import Lock

import numpy as np

from rgf_mpi.core.errors import AgentError, NotFiniteError, OutOfStepError
from rgf_mpi.core.types import Array
from rgf_mpi.mpi.ending import KILLED_BY
from rgf_mpi.mpi.environment import without_this_job
from rgf_mpi.mpi.signals import stop_requested
from rgf_mpi.problems.program import Program
from rgf_mpi.problems.work_folders import WorkFolders

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_ONE_LINE_EACH = (
    "Print exactly one number for each line read (with --returns, one line of numbers), and all else to "
    "standard error."
)
_MANY = "If they are residuals or losses, give --returns residuals or --returns losses."
_SECONDS_FOR_LAST_OUTPUT = 0.5
_SECONDS_FOR_OWN_SIGNAL = 0.5
_SECONDS_TO_EXIT = 2.0
_ERROR_LINES_SHOWN = 10
# In characters.
_LONGEST_QUOTE, _LONGEST_ERROR_LINE = 80, 300
_SECONDS_BETWEEN_INTERRUPTS = 0.05


class Dialogue:
    """A process for each evaluation or, if persistent, one that answers line by line until it fails."""

    def __init__(
        self,
        words: list[str],
        variables: dict[str, str],
        persistent: bool,
        timeout: float,
        folders: WorkFolders | None,
        many: bool,
    ) -> None:
        self._words, self._variables, self._folders = words, variables, folders
        self._persistent, self._timeout, self._many = persistent, timeout, many
        self._slowest = 0.0
        self._program: Program | None = None
        self._folder: str | None = None
        # Held during an evaluation, since another thread may come to close.
        self._busy = Lock()
        self._closed = False

    def open(self) -> Program:
        if self._program is None:
            self._program = Program(without_this_job() | self._variables, whole_output=self._many)
            if self._persistent:
                self._start(self._program, self._words)
        return self._program

    def evaluate(self, coordinates: list[str]) -> Array:
        with self._busy:
            if self._closed:
                raise AgentError("the --command program is not running any more.")
            try:
                return self._evaluate(self.open(), coordinates)
            except BaseException:
                # A late answer must never be taken for the next one.
                self._end()
                raise

    def close(self, in_order: bool) -> None:
        """Kill all that the program started. Raises if it turns out to have printed a number too many."""
        self._closed = True
        while not self._busy.acquire(timeout=_SECONDS_BETWEEN_INTERRUPTS):
            if program := self._program:
                program.interrupt()
        try:
            if self._program and self._persistent and in_order:
                self._let_finish(self._program)
        finally:
            self._end()
            self._busy.release()

    def _start(self, program: Program, words: list[str]) -> None:
        # A fresh copy each time, or an old output file could pass for the new one.
        self._discard_folder()
        self._folder = self._folders.make() if self._folders else None
        program.start(words, self._folder)

    def _discard_folder(self) -> None:
        folder, self._folder = self._folder, None
        if self._folders and folder:
            self._folders.discard(folder)

    def _end(self) -> None:
        program, self._program = self._program, None
        if program:
            program.close()
        self._discard_folder()

    def _evaluate(self, program: Program, coordinates: list[str]) -> Array:
        evaluate = self._ask if self._persistent else self._run_once
        try:
            return evaluate(program, coordinates)
        except AgentError:
            if not _ended_by_the_stop_signal(program):
                raise
        if self._persistent:
            self._start(program, self._words)
        return evaluate(program, coordinates)

    def _run_once(self, program: Program, coordinates: list[str]) -> Array:
        self._start(
            program, [part for word in self._words for part in (coordinates if word == "{x}" else [word])]
        )
        program.send(_line(coordinates), last=True)
        if not program.wait_until(lambda: program.outcome is not None, self._timeout):
            raise self._failure(program, f"did not end within {self._timeout:g} s. Raise --eval-timeout.")
        program.wait_until(lambda: program.output_ended, _SECONDS_FOR_LAST_OUTPUT)
        if program.outcome != 0:
            raise self._failure(program, _ending(program.outcome))
        lines = _lines(program.output)
        if not lines:
            raise self._failure(program, "printed nothing. Print the cost on standard output.")
        if not self._many:
            return self._answer(program, lines[-1:], "Print the cost alone on the last line.")
        # From the first line of numbers on, so that a line of text among them cannot hide some.
        first = next((row for row, line in enumerate(lines) if _is_numbers(line)), -1)
        return self._answer(
            program, lines[first:], "Print the numbers last, with blanks or lines between them."
        )

    def _ask(self, program: Program, coordinates: list[str]) -> Array:
        def answered() -> bool:
            return program.all_sent and b"\n" in program.output.lstrip()

        program.move_bytes(0)
        if unasked := _lines(program.output):
            raise self._failure(
                program,
                f"printed {unasked[0][:_LONGEST_QUOTE]!r} without being asked. {_ONE_LINE_EACH}",
                OutOfStepError,
            )
        began = time.monotonic()
        program.send(_line(coordinates))
        if not program.wait_until(lambda: answered() or program.outcome is not None, self._timeout):
            raise self._failure(
                program,
                f"gave no answer within {self._timeout:g} s. End each answer with a newline and flush "
                "standard output, or raise --eval-timeout.",
            )
        if not program.wait_until(answered, _SECONDS_FOR_LAST_OUTPUT):
            cure = " With --persistent, it must answer line after line." if program.outcome == 0 else ""
            raise self._failure(program, _ending(program.outcome) + cure)
        self._slowest = max(self._slowest, time.monotonic() - began)
        lines = _lines(program.output)
        program.output.clear()
        if len(lines) != 1:
            kind = OutOfStepError if any(map(_is_numbers, lines)) else AgentError
            raise self._failure(program, f"printed {len(lines)} lines for one x. {_ONE_LINE_EACH}", kind)
        return self._answer(program, lines, _ONE_LINE_EACH)

    def _let_finish(self, program: Program) -> None:
        """End the input. A number that is still to come shows that the answers were out of step."""
        program.send(b"", last=True)
        program.wait_until(lambda: program.outcome is not None, _SECONDS_TO_EXIT + 2 * self._slowest)
        program.move_bytes(0)
        if any(map(_is_numbers, _lines(program.output))):
            raise self._failure(
                program,
                f"printed more numbers than it was asked for, so its answers are in doubt. {_ONE_LINE_EACH}",
            )

    def _answer(self, program: Program, lines: list[str], cure: str) -> Array:
        for line in filterfalse(_is_numbers, lines):
            what = "a line of numbers" if self._many else "a number"
            raise self._failure(program, f"printed {line[:_LONGEST_QUOTE]!r}, which is not {what}. {cure}")
        numbers = np.array([float(word) for line in lines for word in _words(line.lower().replace("d", "e"))])
        if len(numbers) > 1 and not self._many:
            raise self._failure(program, f"printed {len(numbers)} numbers. {cure} {_MANY}")
        if self._folder and not np.isfinite(numbers).all():
            what = f"printed {numbers[~np.isfinite(numbers)][0]}, which is not finite."
            raise NotFiniteError(str(self._failure(program, what)), numbers)
        return numbers

    def _failure(self, program: Program, what: str, kind: type[AgentError] = AgentError) -> AgentError:
        program.move_bytes(0)
        last_errors = [line[:_LONGEST_ERROR_LINE] for line in _lines(program.errors)[-_ERROR_LINES_SHOWN:]]
        shown = "\n  ".join(["\nIts last error output:", *last_errors]) if last_errors else ""
        command = " ".join(self._words).split("\n")[0]
        name = command if len(command) <= _LONGEST_QUOTE else command[:_LONGEST_QUOTE] + "…"
        return kind(f"the program `{name}` {what}{self._keep_folder()}{shown}")

    def _keep_folder(self) -> str:
        if self._closed or not (self._folders and self._folder):
            return ""
        folder, self._folder = self._folder, None
        self._folders.keep(folder)
        text = f"\nIts work folder is kept: {folder}"
        for word in self._folders.left_behind(self._words)[:1]:
            text += f"\nIf it needs {word}, put that in the template, or give its full path."
        return text


def _ended_by_the_stop_signal(program: Program) -> bool:
    """Slurm sends SIGTERM to every process of a job, but an orderly stop still needs the cost."""
    terminated = program.outcome in (-signal.SIGTERM, KILLED_BY + signal.SIGTERM)
    return terminated and program.wait_until(stop_requested.is_set, _SECONDS_FOR_OWN_SIGNAL)


def _line(coordinates: list[str]) -> bytes:
    return " ".join(coordinates).encode() + b"\n"


def _lines(output: bytearray) -> list[str]:
    return [line.strip() for line in output.decode(errors="replace").splitlines() if line.strip()]


def _words(line: str) -> list[str]:
    """A comma separates numbers too, unless it may be a decimal comma."""
    return (line.replace(",", " ") if "." in line or ", " in line else line).split()


def _is_numbers(line: str) -> bool:
    return all(map(_NUMBER.fullmatch, _words(line)))


def _ending(outcome: int | str | None) -> str:
    if isinstance(outcome, int) and outcome < 0:
        return f"was killed by signal {-outcome} ({signal.strsignal(-outcome)})."
    if isinstance(outcome, int):
        return f"ended with exit code {outcome}."
    return f"could not run: {outcome}. Check that it runs by hand; a script needs a #! line."
