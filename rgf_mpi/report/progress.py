"""Shows how far a run has come."""

import sys
from math import inf
from time import monotonic

from rgf_mpi.mpi.ending import say
from rgf_mpi.mpi.launcher import errors_reach_a_terminal

STYLES = ("auto", "bar", "lines", "none")
_BAR_CELLS = 24
# In seconds: between drawings of the bar, and between lines in a log.
_BETWEEN_BARS = 0.05
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


class Progress:
    """A bar on a terminal or in a notebook; in a log, plain lines that grow rarer."""

    def __init__(
        self,
        style: str,
        steps: int | None = None,
        max_evals: int | None = None,
        first_line_after: float = _SHORTEST_PAUSE,
    ) -> None:
        if style == "auto":
            style = "bar" if _in_notebook() or errors_reach_a_terminal() else "lines"
        self._style, self._steps, self._max_evals = style, steps, max_evals
        self._delay = 0 if style == "bar" else first_line_after
        self._first: tuple[float, float] | None = None
        self._due = 0.0
        self._open_bar = ""

    def __call__(self, k: int, evaluations: int, done: float = 0.0, task: str = "") -> None:
        """A task follows the steps, and has its own share done."""
        if task:
            self._first = self._first and (self._first if done else (monotonic(), 0.0))
            self.show(done, task)
            return
        done = min(1.0, max(k / (self._steps or inf), evaluations / (self._max_evals or inf)))
        # The share is of the budget, and most runs converge long before its end.
        self.show(done, f"step {k:,}, {evaluations:,} evaluations", "at most ")

    def show(self, done: float, count: str, qualifier: str = "") -> None:
        now = monotonic()
        if self._first is None:
            self._first, self._due = (now, done), now + self._delay
        if self._style == "none" or (now < self._due and not (done == 1 and self._open_bar)):
            return
        elapsed, gained = now - self._first[0], done - self._first[1]
        text = f"{done:4.0%}  {count}"
        if gained > 0 and done < 1:
            minutes, seconds = divmod(round(elapsed * (1 - done) / gained), 60)
            text += f", {qualifier}{minutes}:{seconds:02d} left"
        if self._style == "bar":
            self._draw(f"[{'#' * int(done * _BAR_CELLS):<{_BAR_CELLS}}] {text}")
            self._due = now + _BETWEEN_BARS
        else:
            say(text.strip())
            self._due = now + min(max(elapsed, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def _draw(self, bar: str) -> None:
        # The cursor returns at the end, so that any rank's error message replaces the bar.
        if _in_notebook():
            # A notebook knows no code for erasing, and shows standard error as an alarm.
            print(f"{bar:<{len(self._open_bar)}}\r", end="", flush=True)
        else:
            print(f"{bar}\x1b[K" + "\r" * bool(bar), end="", file=sys.stderr, flush=True)
        self._open_bar = bar

    def close(self) -> None:
        if self._open_bar:
            self._draw("")
