"""What all figures share: their style, their axes, their curves, and the way to a file."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.errors import NO_MATPLOTLIB, InputError, os_errors
from rgf_mpi.core.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#555555"
# The text width of a two-column paper, in inches.
WIDTH = 7.2
CONSENSUS = "consensus error  Σ ‖xᵢ − θ̄‖"
OPTIMALITY = "optimality error  F(θ̄) − F*"
# By a curve's column.
AGAINST = {"step": "step", "evaluations": "evaluations an agent", "bytes": "bytes sent by an agent"}
DASHES = ("-", "--", "-.", ":")
# A method has its colour in every figure. Users' own take the others in turn.
_METHOD_COLOURS = {
    "rgf": COLOURS[0],
    "coordinated": COLOURS[6],
    "dgd": COLOURS[4],
    "push-sum": COLOURS[2],
    "push-pull": COLOURS[3],
}
_OTHER_COLOURS = (COLOURS[1], COLOURS[5], "#882255", "#999999")
_LONGEST_NAME = 40
# An infinite value is drawn this high, far above any ceiling, so that its line leaves through the top.
OFF_THE_CHART = 1e100
_SEEDS_FOR_QUARTILES = 5
_STYLE: dict[Any, Any] = {
    # Labels hold users' names, which must never be read as formulas.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    # Publishers refuse matplotlib's default Type 3 fonts.
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Make and render figures inside this, and they do not depend on the user's matplotlibrc."""
    try:
        import matplotlib.figure
        import matplotlib.style
    except ImportError:
        raise InputError(NO_MATPLOTLIB) from None
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    rows: int,
    columns: int,
    height: float,
    width: float = WIDTH,
    figure: "Figure | None" = None,
    **options: Any,
) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = figure or Figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def method_styles(methods: Sequence[str]) -> list[dict[str, Any]]:
    """A line's style for each. Curves that share a colour, as those of one method do, differ in dashes."""
    own = list(dict.fromkeys(name for name in methods if name not in _METHOD_COLOURS))
    colours = [_METHOD_COLOURS.get(n) or _OTHER_COLOURS[own.index(n) % len(_OTHER_COLOURS)] for n in methods]
    return [
        {"color": colour, "linestyle": DASHES[colours[:index].count(colour) % len(DASHES)]}
        for index, colour in enumerate(colours)
    ]


def short(name: str, most: int = _LONGEST_NAME) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def legend_columns(names: Sequence[str]) -> int:
    """As many as fit below a figure."""
    return min(max(110 // (8 + max(map(len, names))), 1), 6)


def _power_of_ten(value: float, _: object = None) -> str:
    mantissa, _, exponent = f"{value:.0e}".partition("e")
    if value in (0, 1, 10) or mantissa != "1":
        return f"{value:g}"
    return "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def _label_the_decades(axis: "Axis") -> None:
    axis.set_major_formatter(_power_of_ten)
    axis.set_minor_formatter("")


def count_axis(ax: "Axes", label: str, first: float, last: float, linear: bool = False) -> None:
    """A logarithmic x axis that also has room for 0, unless it is to be linear."""
    if linear:
        ax.set(xlabel=label, xlim=(0, max(1.03 * last, 1)))
        ax.locator_params("x", nbins=5, integer=True)
        return
    ax.set_xscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))
    ax.set(xlabel=label, xlim=(first if first < last / 100 else 0, max(1.15 * last, 1)))
    _label_the_decades(ax.xaxis)


def power_axis(ax: "Axes", label: str) -> None:
    """A logarithmic x axis."""
    ax.set(xscale="log", xlabel=label)
    _label_the_decades(ax.xaxis)


def error_axis(ax: "Axes", limits: tuple[float, float] | None = None) -> None:
    """Make the y axis logarithmic, once the curves are drawn."""
    if limits is not None:
        ax.set_ylim(limits)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 20 * low:
        # Less than a decade could be left without a labelled tick.
        ax.set_ylim(low / 4, high * 4)
    _label_the_decades(ax.yaxis)


def spread(table: Array) -> tuple[Array, Array, Array]:
    """The band's lower edge, the median and the upper edge, from a row for each seed."""
    # Order statistics, since a quartile cannot be interpolated towards infinity.
    ordered, outer = np.sort(table, axis=0), (len(table) - 1) // (_SEEDS_FOR_QUARTILES - 1)
    return ordered[outer], np.median(table, axis=0), ordered[-1 - outer]


def spread_in_words(seeds: int) -> str:
    band = "range" if seeds < _SEEDS_FOR_QUARTILES else "quartiles"
    return f"median and {band} of {seeds} seeds" if seeds > 1 else "one seed"


def draw_curve(ax: "Axes", counts: Any, values: Array, color: str, **style: Any) -> "Line2D":
    """values is one curve, or a row for each seed. NaN leaves a gap."""
    edges = np.array(spread(np.atleast_2d(values)))
    low, median, high = np.where(np.isinf(edges), OFF_THE_CHART, edges)
    if values.ndim == 2:
        ax.fill_between(counts, low, high, color=color, alpha=0.18, linewidth=0)
    # A point without a neighbour makes no line, so it needs a marker.
    drawn = np.pad(np.isfinite(median), 1)
    alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
    marks = {} if "marker" in style else {"marker": "o" * bool(alone.any()), "markevery": alone}
    return ax.plot(counts, median, color=color, markersize=3, **{**marks, **style})[0]


def rendered(figure: "Figure", file_format: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=file_format)
    return content.getvalue()


def make_folder(folder: Path) -> None:
    with os_errors(f"cannot make the folder {folder}", "Give another --out."):
        folder.mkdir(parents=True, exist_ok=True)


def write_files(folder: Path, files: Mapping[Any, bytes]) -> None:
    make_folder(folder)
    for name, content in files.items():
        with os_errors(f"cannot write {folder / name}", "Choose another place."):
            (folder / name).write_bytes(content)
