"""What rank 0 shows of a run: its progress, then a summary."""

import sys
from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np

from rgf_mpi.mpi.launcher import errors_reach_a_terminal

_BAR_CELLS = 24


class Progress:
    """A bar on a terminal; in a log, plain lines that grow rarer."""

    def __init__(self, style: str, steps: int | None, max_evals: int | None) -> None:
        self._style = style if style != "auto" else "bar" if errors_reach_a_terminal() else "lines"
        self._steps, self._max_evals = steps, max_evals
        self._first: tuple[float, float] | None = None
        self._due = 0.0
        self._bar_is_open = False

    def __call__(self, k: int, evaluations: int) -> None:
        now = monotonic()
        done = min(1.0, max(k / (self._steps or np.inf), evaluations / (self._max_evals or np.inf)))
        if self._first is None:
            self._first, self._due = (now, done), now + (0 if self._style == "bar" else 5)
        if self._style == "none" or (now < self._due and not (done == 1 and self._bar_is_open)):
            return
        elapsed, gained = now - self._first[0], done - self._first[1]
        text = f"{done:4.0%}  step {k:,}, {evaluations:,} evaluations"
        if gained > 0 and done < 1:
            minutes, seconds = divmod(round(elapsed * (1 - done) / gained), 60)
            text += f", {minutes}:{seconds:02d} left"
        if self._style == "bar":
            # The cursor returns at the end, so that any rank's error message replaces the bar.
            sys.stderr.write(f"[{'#' * int(done * _BAR_CELLS):<{_BAR_CELLS}}] {text}\x1b[K\r")
            self._due, self._bar_is_open = now + 0.05, True
        else:
            sys.stderr.write(f"rgf-mpi: {text.strip()}\n")
            self._due = now + min(max(elapsed, 5), 600)
        sys.stderr.flush()

    def close(self) -> None:
        if self._bar_is_open:
            sys.stderr.write("\x1b[K")
            sys.stderr.flush()


def summary(record: Mapping[str, Any], own_x: Any) -> str:
    settings, objective, optimum = record["settings"], record["objective"], record["optimum"]
    epsilon = "" if record["epsilon"] is None else f", epsilon {record['epsilon']:.3g}"
    rows = {
        "problem": f"{settings['problem']}, m = {settings['dim']}, mask {settings['mask']}",
        "agents": f"{record['agents']} on {settings['topology']}{epsilon}",
        "method": f"{settings['method']}, {record['steps']:,} steps, {record['evaluations']:,} evaluations "
        f"each, {record['seconds']['total'][0]:.3g} s",
    }
    if objective is not None:
        rows["objective"] = f"{objective:.12g}"
        if optimum is not None:
            gap = max(objective - optimum, 0.0)
            # A percentage of an optimum that is 0 up to rounding would mean nothing.
            distance = f"{100 * gap / abs(optimum):.3g}%" if abs(optimum) > 1e-12 else f"{gap:.3g}"
            rows["optimum"] = f"{optimum:.12g} (the objective is {distance} above it)"
        rows["consensus error"] = f"{record['consensus_error']:.3g}"
    x = np.array(own_x if record["x"] is None else record["x"])
    shown = ", ".join(f"{value:.6g}" for value in x[:16]) + (", ..." if len(x) > 16 else "")
    rows["x of agent 0" if record["x"] is None else "x"] = f"[{shown}]"
    if settings["out"] is not None:
        rows["results"] = settings["out"]
    return "\n".join([*(f"{name:<17}{text}" for name, text in rows.items()), record["message"]])
