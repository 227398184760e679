"""What compare returns, and the files that it leaves."""

import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.records.files import csv_rows
from rgf_mpi.report.canvas import house_style, rendered, spread_in_words, write_files
from rgf_mpi.report.convergence import WRONG_OPTIMUM
from rgf_mpi.report.documents import html_table
from rgf_mpi.studies.compare import table
from rgf_mpi.studies.compare.errors import COLUMNS, Entry
from rgf_mpi.studies.compare.figures import Figures, group_of, search_error
from rgf_mpi.studies.compare.trial import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | os.PathLike[str] | None
_AT_REST = (
    "at_rest says only that the agents have stopped moving. Whether they have solved the problem is for the "
    "errors to say."
)
_NOISY = (
    "The cost is noisy: F has a standard deviation of up to {:.1e}. An error that the noise would hide is "
    "shown as '<', and drawn at that level. To see below it, give the clean costs as truth (--truth)."
)
_SEEDS_AGREE = (
    "all seeds gave the same run, to the bit, so they count as one. If that is a surprise, draw from "
    "self.rng in a method; in a cost, from NumPy's global generator or one that the cost holds."
)


class Comparison:
    """The errors of each method on each network.

    Attributes:
        rows: The table, as named tuples.
        optimum: The F* from which errors are measured. None where the runs have several problems.
        notes: What a reader of the table should know.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        setting: str,
        axis: str = "",
        metrics: Sequence[str] = (),
        reused: int = 0,
    ) -> None:
        self._entries, self._axis, self._metrics = entries, axis, metrics
        self._runs = [one for entry in entries for one in entry.seeds.values()]
        optima = {one.optimum.value for one in self._runs}
        self.optimum = optima.pop() if len(optima) == 1 else None
        self.rows = [table.row_of(entry) for entry in entries]
        self._cells = [table.headings_of(axis), *map(table.cells_of, entries, self.rows)]
        seeds, agreeing = len(entries[0].seeds), [entry.seeds_agree for entry in entries if entry.answered]
        spread = f"{seeds} seeds that agree to the bit" if {*agreeing} == {True} else spread_in_words(seeds)
        title = "; ".join(filter(None, [setting, spread]))
        self._figures = Figures(entries, title, axis, metrics)
        self.notes = [*self._notes(title), *self._remarks()]
        self._reused = (
            [f"{reused} stored run{' was' if reused == 1 else 's were'} used again."] if reused else []
        )

    def _notes(self, title: str) -> Iterator[str]:
        optimum = "each problem's own F*" if self.optimum is None else f"F* = {self.optimum:.12g}"
        yield (
            f"{title}. The error is F − F* at the mean of the agents' last x, with {optimum}, and the worst "
            "agent's is the highest at any one x. Evaluations are the busiest agent's, and bytes "
            "the mean agent's."
        )
        if not all(one.optimum.is_known for one in self._runs):
            yield (
                "That F* is the lowest cost that any run found, among them a long one of coordinated. "
                "Give the optimum if you know it."
            )
        if wrong := [one.optimum for one in self._runs if one.optimum_is_wrong]:
            yield f"A cost of {wrong[0].lowest:.12g} was found, below {wrong[0].value:.12g}. {WRONG_OPTIMUM}"
        if noises := [one.trial.noise for one in self._runs if one.is_noisy]:
            yield _NOISY.format(max(noises))

    def _remarks(self) -> list[str]:
        """Each of the runs' warnings and errors once, with the methods or whole networks that it is about."""
        about: dict[str, dict[str, list[str]]] = {}
        ran: dict[str, set[str]] = {}
        for entry in self._entries:
            trials, group = [one.trial for one in entry.seeds.values()], group_of(entry, self._axis)
            ran.setdefault(group, set()).update([entry.method] if entry.answered else [])
            texts = [text for trial in trials for text in trial.warnings]
            # Of an iterate that ran away, the table says enough.
            texts += [one.message for one in trials if one.status in (Outcome.FAILED, Outcome.REFUSED)][:1]
            texts += [_AT_REST for trial in trials if trial.status == Outcome.AT_REST]
            texts += [_SEEDS_AGREE] * entry.seeds_agree
            for text in dict.fromkeys(texts):
                about.setdefault(text, {}).setdefault(group, []).append(entry.method)

        def who(group: str, methods: list[str]) -> str:
            everyone = len(methods) > 1 and ran[group] == set(methods)
            return f"{'All' if everyone else ', '.join(methods)} on {group}"

        return [f"{'; '.join(starmap(who, where.items()))}: {text}" for text, where in about.items()]

    def __repr__(self) -> str:
        return "\n".join([table.as_columns(self._cells), "", *self.notes, *self._reused])

    def _repr_html_(self) -> str:
        notes = (f'<p style="white-space: pre-wrap">{escape(note)}</p>' for note in self.notes + self._reused)
        return html_table(self._cells[1:], self._cells[0]) + "".join(notes)

    def _drawings(self) -> dict[str, Callable[..., "Figure"]]:
        """Those that there is something to show in, by their files' names."""
        drawings: dict[str, Callable[..., Figure]] = {"comparison": self._figures.curves}
        if self._axis:
            drawings["sweep"] = self._figures.sweep
        if any(entry.searched for entry in self._entries):
            drawings["search"] = self._figures.search
        return drawings

    def _plot(self, name: str, file: File) -> "Figure":
        from rgf_mpi.report.showing import drawn

        if name not in self._drawings():
            raise InputError(f"this comparison had no {name}. Give sweep={{...}}, or step_size='search'.")
        return drawn(self._drawings()[name], file)

    def plot(self, file: File = None) -> "Figure":
        """Draw the error against evaluations, steps and bytes, and below it the other measures.

        The figure is saved in file, if given. Otherwise a notebook shows it, as does pyplot.show().
        """
        return self._plot("comparison", file)

    def plot_sweep(self, file: File = None) -> "Figure":
        """Draw the last errors and metrics against the values of the sweep."""
        return self._plot("sweep", file)

    def plot_search(self, file: File = None) -> "Figure":
        """Draw the worst agent's error against the step sizes that the search has tried."""
        return self._plot("search", file)

    def _points(self, names: Sequence[str]) -> Iterator[list[Any]]:
        for entry in self._entries:
            for seed, one in entry.seeds.items():
                fixed = {"network": entry.network, "method": entry.method, "seed": seed, "value": entry.value}
                curves = {name: one.curve(name).tolist() for name in names if name not in fixed}
                curves |= {name: list(map(int, curves[name])) for name in ("evaluations", "step")}
                for index in range(len(curves["step"])):
                    yield [fixed[name] if name in fixed else curves[name][index] for name in names]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the table, the curves and the figures."""
        notes = (textwrap.indent(n, "    ") if "\n" in n else table.markdown_text(n) for n in self.notes)
        markdown = "\n\n".join([table.as_markdown(self._cells), *notes]) + "\n"
        columns = [*COLUMNS, *self._metrics]
        files = {
            "table.md": markdown.encode(errors="replace"),
            "table.csv": csv_rows([table.Row._fields, *self.rows]),
            "curves.csv": csv_rows([columns, *self._points(columns)]),
        }
        if tried := [
            (entry.network, entry.method, entry.value, *step.options.values(), search_error(one))
            for entry in self._entries
            for step, one in sorted(entry.searched.items())
        ]:
            headings = ("network", "method", "value", "step_size", "step_decay", "worst_error")
            files["search.csv"] = csv_rows([headings, *tried])
        with house_style():
            for name, draw in self._drawings().items():
                figure = draw()
                files |= {f"{name}.{kind}": rendered(figure, kind) for kind in ("png", "pdf")}
        write_files(Path(folder), files)
