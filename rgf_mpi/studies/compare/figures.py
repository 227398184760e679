"""A comparison's figures: its curves, its sweep and its search. Each has a line for each method."""

import textwrap
from collections.abc import Callable, Sequence
from math import ceil, inf
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.methods.catalogue import kind_of
from rgf_mpi.report.canvas import (
    AGAINST,
    GREY,
    count_axis,
    draw_curve,
    error_axis,
    legend_columns,
    method_styles,
    panels,
    power_axis,
    short,
    spread,
)
from rgf_mpi.report.runs import printable
from rgf_mpi.studies.compare.errors import ERRORS, Entry, Scored
from rgf_mpi.studies.compare.search import late_mean
from rgf_mpi.studies.compare.trial import COUNTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {
    "error": "error  F(mean x) − F*",
    "worst_error": "worst agent  max F(xᵢ) − F*",
    "consensus_error": "consensus error",
}
_COLUMNS = len(COUNTS)
# A run that is on its way to diverging leaves the figure this far above the start.
_HEADROOM = 100
# Values that span more than this factor get a logarithmic axis.
_WIDE = 30
_LETTERS_IN_A_TITLE = 100
_WIDTHS = 0.8, 2.2


def group_of(entry: Entry, axis: str) -> str:
    return f"{entry.network}, {axis} = {entry.value}" if axis else entry.network


def search_error(run: Scored) -> float:
    """What the search goes by."""
    return late_mean(run.trial, run.curve("worst_error")) if run.trial.answered else inf


def _label(name: str) -> str:
    return _LABELS.get(name) or short(printable(name))


def _shown(entry: Entry, name: str) -> list[Scored]:
    """A seed without an answer has an infinite error. What a metric of it would be, nobody can say."""
    return list(entry.seeds.values()) if name in _LABELS and entry.answered else entry.answered


def _aligned(runs: Sequence[Scored], count: str, name: str) -> tuple[Array, Array]:
    """Each seed's latest value at every count that any seed has recorded. A finished run keeps its last."""
    grid = np.unique(np.concatenate([run.curve(count) for run in runs]))
    table = np.full((len(runs), len(grid)), inf)
    for row, run in zip(table, runs, strict=True):
        if run.trial.answered:
            row[:] = run.curve(name)[np.maximum(np.searchsorted(run.curve(count), grid, "right") - 1, 0)]
    return grid, table


def _title(ax: "Axes", group: str, entries: Sequence[Entry]) -> None:
    failures = "; ".join(
        dict.fromkeys(f"{short(one.method)}: {one.failures}" for one in entries if one.failures)
    )
    lines = textwrap.wrap(printable(group + f"  ({failures})" * bool(failures)), _LETTERS_IN_A_TITLE)
    # The layout would push the next panel aside for a long title, so a blank one holds its place.
    ax.set_title("\n".join(" " * len(lines)))
    ax.text(0, 1.03, "\n".join(lines), transform=ax.transAxes, va="bottom", in_layout=False)


def _scale(ax: "Axes", name: str, curves: Sequence[Array], ceiling: float = inf) -> None:
    """Fit the y axis to these curves, which need not all be in this panel."""
    values = np.concatenate([*curves, []])
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    is_wide = positive.size and values.min() >= 0 and positive.max() > _WIDE * positive.min()
    if positive.size and (name in _LABELS or is_wide):
        lowest = positive.min()
        error_axis(ax, (lowest / 2, max(min(2 * positive.max(), ceiling), 2 * lowest)))
    elif name in _LABELS:
        ax.set(ylim=(-1, 1), yticks=[0])


class Figures:
    def __init__(self, entries: Sequence[Entry], title: str, axis: str, metrics: Sequence[str]) -> None:
        self._entries, self._title, self._axis = entries, title, axis
        self._measures = [*_LABELS, *metrics]
        kinds = {entry.method: kind_of(entry.options["method"]).name for entry in entries}
        self._styles = dict(zip(kinds, method_styles(list(kinds.values())), strict=True))
        # Methods that share their probes often coincide, so each line is thinner than those beneath it.
        for style, width in zip(self._styles.values(), np.linspace(*_WIDTHS, len(kinds))[::-1], strict=True):
            style["linewidth"] = width

    def _layout(
        self,
        key: Callable[[Entry], str],
        entries: Sequence[Entry],
        count: int,
        title: str,
        figure: "Figure | None",
    ) -> tuple["Figure", list[tuple[list[Entry], list["Axes"]]]]:
        """Give each group of entries count panels, in rows of their own and under a title."""
        from matplotlib.lines import Line2D

        groups: dict[str, list[Entry]] = {}
        for entry in entries:
            groups.setdefault(key(entry), []).append(entry)
        methods = list(dict.fromkeys(entry.method for entry in entries))
        names = [short(printable(method)) for method in methods]
        columns, in_legend = min(count, _COLUMNS), legend_columns(names)
        rows = ceil(count / columns)
        height = 0.5 + (0.3 + 2.0 * rows) * len(groups) + 0.2 * ceil(len(names) / in_legend)
        figure, axes = panels(rows * len(groups), columns, height, figure=figure)
        handles = [Line2D([], [], **self._styles[method]) for method in methods]
        figure.legend(handles, names, loc="outside lower center", ncols=in_legend)
        figure.suptitle(textwrap.fill(printable(title), _LETTERS_IN_A_TITLE), size=9)
        blocks = []
        for first, (group, own) in zip(range(0, len(axes), rows * columns), groups.items(), strict=True):
            _title(axes[first], group, own)
            for unused in axes[first + count : first + rows * columns]:
                unused.remove()
            blocks.append((own, axes[first : first + count]))
        return figure, blocks

    def curves(self, figure: "Figure | None" = None) -> "Figure":
        plots = [("error", count) for count in COUNTS] + [(name, COUNTS[0]) for name in self._measures[1:]]
        figure, blocks = self._layout(
            lambda entry: group_of(entry, self._axis), self._entries, len(plots), self._title, figure
        )
        answered = [run for entry in self._entries for run in entry.answered]
        for index, (name, count) in enumerate(plots):
            # All groups have the same limits, so that they can be compared.
            counts = np.concatenate([*(run.curve(count) for run in answered), [0]])
            curves, ceiling = [run.curve(name) for run in answered], inf
            if name in ERRORS and curves:
                ceiling = _HEADROOM * max(*(one[0] for one in curves), min(one[-1] for one in curves))
            for entries, axes in blocks:
                ax = axes[index]
                for entry in entries:
                    if runs := _shown(entry, name):
                        draw_curve(ax, *_aligned(runs, count, name), **self._styles[entry.method])
                count_axis(ax, AGAINST[count], counts[counts > 0].min(initial=counts.max()), counts.max())
                _scale(ax, name, curves, ceiling)
                if count == COUNTS[0]:
                    ax.set_ylabel(_label(name))
                else:
                    ax.tick_params(labelleft=False)
                _explain(ax, name, entries)
        return figure

    def sweep(self, figure: "Figure | None" = None) -> "Figure":
        figure, blocks = self._layout(
            lambda entry: entry.network,
            self._entries,
            len(self._measures),
            f"At the end: {self._title}",
            figure,
        )
        values = list(dict.fromkeys(entry.value for entry in self._entries))
        numeric = all(isinstance(value, Real) for value in values)
        values = sorted(values) if numeric else values
        places = values if numeric else list(range(len(values)))
        for entries, axes in blocks:
            by_place = {(entry.method, entry.value): entry for entry in entries}
            for ax, name in zip(axes, self._measures, strict=True):
                for method, style in self._styles.items():
                    ends = [[run.last(name) for run in _shown(by_place[method, v], name)] for v in values]
                    edges = np.array([spread(np.array(one or [np.nan])) for one in ends])
                    # Three rows are their own band and median.
                    draw_curve(ax, places, edges.T, marker="o", **style)
                if numeric and min(values) > 0 and max(values) >= _WIDE * min(values):
                    ax.set_xscale("log")
                    ax.xaxis.minorticks_off()
                labels = [f"{value:g}" if numeric else short(printable(value)) for value in values]
                ax.set_xticks(places, labels, rotation=45 * (sum(map(len, labels)) > 20))
                ax.set(xlabel=printable(self._axis), ylabel=_label(name))
                _scale(ax, name, [entry.last(name) for entry in self._entries])
                _explain(ax, name, entries)
        return figure

    def search(self, figure: "Figure | None" = None) -> "Figure":
        searched = [entry for entry in self._entries if entry.searched]
        decays = sorted({step.decay for entry in searched for step in entry.searched})
        title = "The search for a step size, on one seed. A ring marks its choice."
        figure, blocks = self._layout(
            lambda one: group_of(one, self._axis), searched, len(decays), title, figure
        )
        runs = [run for entry in searched for run in entry.searched.values() if run.trial.answered]
        errors = np.array([search_error(run) for run in runs])
        ceiling = _HEADROOM * max((run.curve("worst_error")[0] for run in runs), default=1)
        for entries, axes in blocks:
            for ax, decay in zip(axes, decays, strict=True):
                for entry in entries:
                    self._draw_search(ax, entry, decay)
                power_axis(ax, f"A in the step size A/(k+1)^{decay:g}" if decay else "constant step size")
                _scale(ax, "worst_error", [errors], ceiling)
            axes[0].set_ylabel(_LABELS["worst_error"])
        return figure

    def _draw_search(self, ax: "Axes", entry: Entry, decay: float) -> None:
        tried = sorted(
            (step, search_error(run)) for step, run in entry.searched.items() if step.decay == decay
        )
        errors: dict[Any, float] = {step.options["step_size"]: error for step, error in tried}
        style = self._styles[entry.method]
        if errors:
            draw_curve(ax, list(errors), np.array(list(errors.values())), marker="o", **style)
        if entry.options["step_decay"] == decay:
            size = entry.options["step_size"]
            ax.plot(size, errors[size], "o", color=style["color"], markersize=9, fillstyle="none")


def _explain(ax: "Axes", name: str, entries: Sequence[Entry]) -> None:
    """Say what a logarithmic axis would leave the reader to guess."""
    runs = [(entry.method, run) for entry in entries for run in entry.answered]
    text = ""
    if name in ERRORS:
        floors = [
            run.resolution for _, run in runs if run.is_noisy and run.curve(name).min() <= run.resolution
        ]
        if floors:
            ax.axhspan(ax.get_ylim()[0], max(floors), color=GREY, alpha=0.15, linewidth=0)
            text = "hidden by noise"
    elif ax.get_yscale() == "log":
        visible = {method for method, run in runs if run.curve(name).any()}
        if unseen := dict.fromkeys(short(printable(method)) for method, _ in runs if method not in visible):
            text = textwrap.fill(f"0 throughout: {'; '.join(unseen)}", _LETTERS_IN_A_TITLE // _COLUMNS)
    if text:
        ax.text(0.02, 0.01, text, transform=ax.transAxes, va="bottom", color=GREY, size=7, in_layout=False)
