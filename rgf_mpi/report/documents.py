"""A report's files: its figures, the curves as CSV, and one page that needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from math import nan
from typing import TYPE_CHECKING, Any

from rgf_mpi.records.estimates import HEADINGS, cells
from rgf_mpi.records.files import csv_rows
from rgf_mpi.report.agents import agent_figures
from rgf_mpi.report.canvas import house_style, rendered, short
from rgf_mpi.report.convergence import convergence_figure
from rgf_mpi.report.runs import CURVES, Run, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONVERGENCE_CAPTION = "How far the agents are from each other, and from the optimum. θ̄ = (Σx + Σy)/n."
_MOST_VARIABLES_LISTED = 100
_LONGEST_CELL = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
h1, h2, td, th, p, figcaption { overflow-wrap: anywhere }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #ddd; padding: 0.15em 1.5em 0.15em 0; text-align: left }
figure { margin: 1.5em 0 }
figcaption { color: #555 }
img { max-width: 100% }
"""


def _curves_csv(runs: list[Run]) -> bytes:
    rows = []
    for run in runs:
        if curves := run.curves:
            errors = curves["cost_at_theta"] - (nan if run.optimum is None else run.optimum)
            columns = [*(curves[name] for name in CURVES), errors, curves.get("bytes", errors * nan)]
            for step, evaluations, *values in zip(*(column.tolist() for column in columns), strict=True):
                rows.append([run.name, int(step), int(evaluations), *values])
    return csv_rows([["run", *CURVES, "optimality_error", "bytes"], *rows])


def _cell(value: object) -> str:
    text = "–" if value is None else f"{value:.10g}" if isinstance(value, float) else printable(value)
    return short(text, _LONGEST_CELL)


def html_table(rows: Iterable[Iterable[str]], headings: Iterable[str] = ()) -> str:
    """Also for a notebook, whose own style sets cells to the right and reads dollar signs as formulas."""

    def row(tag: str, texts: Iterable[str]) -> str:
        return "".join(f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for text in texts)

    lines = [line for line in (row("th", headings), *(row("td", texts) for texts in rows)) if line]
    return f'<table class="tex2jax_ignore mathjax_ignore"><tr>{"</tr><tr>".join(lines)}</tr></table>'


def _facts_table(runs: list[Run]) -> str:
    rows = []
    for heading in dict.fromkeys(heading for run in runs for heading in run.facts):
        values = [run.facts.get(heading) for run in runs]
        if any(value is not None and value is not False for value in values):
            rows.append(map(_cell, [heading, *values]))
    return html_table(rows, ["", *(run.name for run in runs)])


def estimates_table(estimates: Mapping[str, Any]) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in estimates["notes"])
    return html_table(cells(estimates), HEADINGS) + notes


def _answer_table(run: Run) -> str:
    heading = f"<h2>The answer of {escape(run.name)}</h2>\n"
    if run.estimates:
        return heading + estimates_table(run.estimates)
    rows = [[run.name_of(j), f"{value:.8g}"] for j, value in enumerate(run.x[:_MOST_VARIABLES_LISTED])]
    if run.dim > len(rows):
        rows.append([f"and {run.dim - len(rows):,} more"])
    return heading + html_table(rows, ["parameter", "value"])


def _figure(png: bytes, caption: str) -> str:
    source, caption = base64.b64encode(png).decode(), escape(caption)
    image = f'<img src="data:image/png;base64,{source}" alt="{caption}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _page(runs: list[Run], pictures: list[str], notes: list[str]) -> bytes:
    title = escape("rgf-mpi: " + ", ".join(run.name for run in runs))
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        *(f"<p><b>Note.</b> {escape(note)}</p>" for note in notes),
        *pictures,
        "<h2>Results and settings</h2>",
        _facts_table(runs),
        *(_answer_table(run) for run in runs if run.x or run.estimates),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts).encode()


def report_files(runs: list[Run], file_format: str, against: str) -> tuple[dict[str, bytes], list[str]]:
    """Return the files by name, and notes on whatever the figures leave out."""
    files: dict[str, bytes] = {}
    pictures: list[str] = []

    def add(stem: str, figure: "Figure", caption: str) -> None:
        png = rendered(figure, "png")
        pictures.append(_figure(png, caption))
        files[f"{stem}.{file_format}"] = png if file_format == "png" else rendered(figure, file_format)

    with house_style():
        convergence, notes = convergence_figure(runs, against)
        if convergence:
            add("convergence", convergence, _CONVERGENCE_CAPTION)
        if any(run.curves for run in runs):
            files["curves.csv"] = _curves_csv(runs)
        for number, run in enumerate(runs, start=1):
            figures, own_notes = agent_figures(run)
            notes += own_notes
            captions = {
                "trajectories": "each agent's x",
                "graph": f"the graph ({run.graph_name}); an arrow points from sender to receiver",
                "time": "where each agent's time went",
            }
            for name, figure in figures.items():
                add(f"{name}-{number}" if len(runs) > 1 else name, figure, f"{run.name}: {captions[name]}.")
    files["report.html"] = _page(runs, pictures, notes)
    return files, notes
