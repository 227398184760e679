"""The table of estimates, standard errors and intervals: as result.json stores it, and as text."""

from collections.abc import Mapping
from typing import Any

# A row has these numbers, with None for one that is unknown and "inf" or "-inf" for an open end; its "name";
# and its "defect", if it has one.
Row = dict[str, Any]
NUMBERS = ("estimate", "stderr", "low", "high")
HEADINGS = ("parameter", "estimate", "std. error", "95% interval")


def cells(estimates: Mapping[str, Any]) -> list[list[str]]:
    """estimates has "rows", and "notes" to go under them."""
    table = []
    for row in estimates["rows"]:
        known = row["stderr"] is not None
        ends = ", ".join("?" if row[end] is None else f"{float(row[end]):.6g}" for end in ("low", "high"))
        interval = " ".join(filter(None, [f"[{ends}]" * (ends != "?, ?"), row["defect"]])) or "-"
        table.append(
            [row["name"], f"{row['estimate']:.6g}", f"{row['stderr']:.4g}" if known else "-", interval]
        )
    return table


def as_text(estimates: Mapping[str, Any]) -> str:
    table = [list(HEADINGS), *cells(estimates)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        f"{name:<{widths[0]}}  {estimate:>{widths[1]}}  {stderr:>{widths[2]}}  {interval}"
        for name, estimate, stderr, interval in table
    ]
    return "\n".join([*lines, *estimates["notes"]])
