"""The consensus and optimality errors of one or more runs, and what must be said about them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.report.canvas import (
    AGAINST,
    COLOURS,
    CONSENSUS,
    DASHES,
    GREY,
    OPTIMALITY,
    count_axis,
    draw_curve,
    error_axis,
    legend_columns,
    method_styles,
    panels,
    short,
)
from rgf_mpi.report.runs import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Costs that differ by less than this fraction differ by rounding, or by the reference solve's tolerance.
_ROUNDING = 1e-9
WRONG_OPTIMUM = "Unless the cost is noisy, that F* is wrong."


def _styles(runs: list[Run]) -> list[dict[str, Any]]:
    if len({run.method for run in runs}) == len(runs):
        return method_styles([run.method for run in runs])
    places = (divmod(index, len(COLOURS)) for index in range(len(runs)))
    return [{"color": COLOURS[place], "linestyle": DASHES[cycle % len(DASHES)]} for cycle, place in places]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _has_values(ax: "Axes") -> bool:
    return any(np.isfinite(line.get_ydata()).any() for line in ax.lines)


def _remarks(run: Run, curves: dict[str, Array], as_error: bool) -> list[str]:
    remarks = []
    costs = np.array([curves["cost_at_theta"], curves["cost_at_mean"]])
    if not curves["consensus_error"].any():
        remarks.append("the consensus error is 0 throughout, which a logarithmic axis cannot show.")
    if np.isnan(costs).all():
        return [f"{run.name}: it has released no value of the cost, so only its consensus error is drawn."]
    if gaps := np.isnan(costs).any(axis=0).sum():
        remarks.append(f"the cost failed at {gaps} of the recorded steps, which are left out.")
    if run.optimum is None:
        remarks.append("F* is unknown, so the figure shows the cost itself. Give F* with --optimum.")
    elif (costs < run.optimum - _ROUNDING * max(abs(run.optimum), 1)).any():
        remarks.append(
            f"the cost falls to {np.nanmin(costs):.12g}, below F* = {run.optimum:.12g}. {WRONG_OPTIMUM} "
            "Errors below 0 are left out."
        )
    elif as_error and (costs <= run.optimum).any():
        remarks.append("steps at which the cost equals F* within rounding are left out.")
    return [f"{run.name}: {remark}" for remark in remarks]


def _mark_the_handover(
    handover: tuple[int, int], curves: dict[str, Array], against: str, colour: str, *axes: "Axes"
) -> None:
    step, evaluations = handover
    place = (
        evaluations if against == "evaluations" else float(np.interp(step, curves["step"], curves[against]))
    )
    for ax in axes:
        ax.vlines(place, 0, 1, transform=ax.get_xaxis_transform(), color=colour, linewidth=0.8, linestyle=":")
    where = axes[-1].get_xaxis_transform()
    axes[-1].text(place, 0.03, "handover", transform=where, rotation=90, ha="right", color=colour)


def convergence_figure(
    runs: list[Run], against: str, figure: "Figure | None" = None
) -> tuple["Figure | None", list[str]]:
    """Return the figure, unless no run has curves, and notes for the reader."""
    notes = [
        f"{run.name}: it {'ran with --no-report' if run.seconds else 'failed'}, so it has no curves."
        for run in runs
        if not run.curves
    ]
    notes += [
        f"{run.name}: it was stored without a count of bytes, so it has no curve against them."
        for run in runs
        if run.curves and against not in run.curves
    ]
    shown = [(run, run.curves) for run in runs if run.curves and against in run.curves]
    if not shown:
        return None, notes
    as_error = all(run.optimum is not None for run, _ in shown)
    names = [short(run.name) for run, _ in shown]
    columns = legend_columns(names)
    figure, (consensus, optimality) = panels(1, 2, 2.8 + 0.2 * -(-len(shown) // columns), figure=figure)

    def cost(run: Run, values: Array) -> Array:
        return _positive(values - run.optimum) if as_error and run.optimum is not None else values

    lines = []
    for (run, curves), style in zip(shown, _styles([run for run, _ in shown]), strict=True):
        draw_curve(consensus, curves[against], _positive(curves["consensus_error"]), **style)
        lines.append(draw_curve(optimality, curves[against], cost(run, curves["cost_at_theta"]), **style))
        notes += _remarks(run, curves, as_error)
        if run.handover and run.handover[0]:
            _mark_the_handover(run.handover, curves, against, style["color"], consensus, optimality)
    if len(shown) > 1:
        # Given explicitly, since matplotlib would drop a name that starts with an underscore.
        figure.legend(lines, names, loc="outside lower center", ncols=columns)
    elif not np.allclose(curves["cost_at_theta"], curves["cost_at_mean"], _ROUNDING, 0, equal_nan=True):
        # On a balanced graph the y sum to 0, and this curve would only hide the first.
        at_mean = cost(run, curves["cost_at_mean"])
        lines.append(draw_curve(optimality, curves[against], at_mean, color="#999999", linewidth=0.8))
        optimality.legend(lines, ["at θ̄", "at the mean of x, the answer"])

    counts = np.concatenate([curves[against] for _, curves in shown])
    # The first step sends many bytes, so an axis from 0 would begin with empty decades.
    first = counts[counts > 0].min(initial=counts.max()) if against == "bytes" else counts.min()
    for ax in (consensus, optimality):
        count_axis(ax, AGAINST[against], first, counts.max(), all(run.is_self_tuned for run, _ in shown))
    _finish_error_axes(consensus, optimality, as_error)
    return figure, notes


def _finish_error_axes(consensus: "Axes", optimality: "Axes", as_error: bool) -> None:
    consensus.set_ylabel(CONSENSUS)
    optimality.set_ylabel(OPTIMALITY if as_error else "cost  F(θ̄)")
    if not as_error:
        optimality.set_title("F* is unknown: this is the cost, not its error", color=GREY)
    _scale(consensus, "0 throughout", logarithmic=True)
    # A cost that spans decades would hide its own end on a linear axis.
    wide = optimality.dataLim.ymax > 100 * optimality.dataLim.ymin > 0
    _scale(optimality, "never above F*" if as_error else "no values", logarithmic=as_error or wide)


def _scale(ax: "Axes", if_empty: str, logarithmic: bool) -> None:
    if not _has_values(ax):
        ax.text(0.5, 0.5, if_empty, transform=ax.transAxes, ha="center", color=GREY)
        ax.set_yticks([])
    elif logarithmic:
        error_axis(ax)
