"""A comparison's numbers: a row for each method on each network, and the same as text."""

import re
from collections import Counter
from collections.abc import Sequence
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.engine.settings import DEFAULTS
from rgf_mpi.report.canvas import spread
from rgf_mpi.report.runs import printable
from rgf_mpi.studies.compare.errors import Entry
from rgf_mpi.studies.compare.trial import COUNTS, Outcome


class Row(NamedTuple):
    """Numbers are medians over the seeds. A seed without an answer counts as an infinite error."""

    network: str
    method: str
    # None where the steps are automatic, or a function.
    step_size: float | None
    step_decay: float | None
    searched: bool
    error: float
    error_low: float
    error_high: float
    consensus_error: float
    # Of the runs that gave an answer, or None: the busiest agent's evaluations, and the mean agent's bytes.
    evaluations: int | None
    steps: int | None
    bytes: int | None
    outcome: str
    # Why a seed has no answer.
    message: str
    # F − F* at the x of the agent for which that is highest.
    worst_error: float
    # Of the sweep, if there is one.
    value: Any


def row_of(entry: Entry) -> Row:
    trials = [one.trial for one in entry.seeds.values()]
    low, median, high = map(float, spread(entry.last("error")))
    evaluations, steps, sent = (
        round(np.median([one.last(name) for one in entry.answered])) if entry.answered else None
        for name in COUNTS
    )
    outcome = entry.failures or Counter(str(trial.status) for trial in trials).most_common(1)[0][0]
    size = entry.options.get("step_size", "auto")
    given = outcome != Outcome.REFUSED and not (isinstance(size, str) or callable(size))
    return Row(
        network=entry.network,
        method=entry.method,
        step_size=float(size) if given else None,
        step_decay=float(entry.options.get("step_decay", DEFAULTS["step_decay"])) if given else None,
        searched=given and bool(entry.searched),
        error=median,
        error_low=low,
        error_high=high,
        consensus_error=float(np.median(entry.last("consensus_error"))),
        evaluations=evaluations,
        steps=steps,
        bytes=sent,
        outcome=outcome,
        message=next((trial.message for trial in trials if not trial.answered), ""),
        worst_error=float(np.median(entry.last("worst_error"))),
        value=entry.value,
    )


def _step_in_words(entry: Entry, row: Row) -> str:
    if row.step_size is None:
        automatic = "a function" if callable(entry.options.get("step_size")) else "automatic"
        return "" if row.outcome == Outcome.REFUSED else automatic
    decay = f"/(k+1)^{row.step_decay:g}" if row.step_decay else ""
    return f"{row.step_size:g}{decay}" + f", best of {len(entry.searched)}" * row.searched


def headings_of(axis: str) -> list[str]:
    return [
        *("network", *[printable(axis)] * bool(axis), "method", "step size", "error", "band", "worst agent"),
        *("consensus", "evaluations", "steps", "bytes", "outcome"),
    ]


def cells_of(entry: Entry, row: Row) -> list[str]:
    resolution = max(one.resolution for one in entry.seeds.values())

    def error(value: float) -> str:
        return f"<{resolution:.1e}" if value <= resolution else f"{value:.1e}"

    answered = isfinite(row.error)
    band = answered and error(row.error_low) != error(row.error_high)
    return [
        printable(row.network),
        *[printable(row.value)] * (row.value is not None),
        printable(row.method),
        _step_in_words(entry, row),
        error(row.error) * answered,
        f"{error(row.error_low)} to {error(row.error_high)}" * band,
        error(row.worst_error) * answered,
        f"{row.consensus_error:.1e}" * answered,
        *("" if count is None else f"{count:,}" for count in (row.evaluations, row.steps, row.bytes)),
        row.outcome,
    ]


def as_columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*|\[\]$&~]|<(?!\d)|(?<!\w)_|_(?!\w)", r"\\\g<0>", text)


def as_markdown(rows: Sequence[Sequence[str]]) -> str:
    headings, *lines = (f"| {' | '.join(map(markdown_text, row))} |" for row in rows)
    return "\n".join([headings, "|---" * len(rows[0]) + "|", *lines])
