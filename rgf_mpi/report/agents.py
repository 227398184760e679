"""The figures of one run's agents: their trajectories, their graph, and their time."""

from typing import TYPE_CHECKING

import numpy as np

from rgf_mpi.core.types import Array
from rgf_mpi.report.canvas import COLOURS, GREY, WIDTH, count_axis, panels, short
from rgf_mpi.report.drawing import draw_graph
from rgf_mpi.report.runs import MOST_VARIABLES_TRACED, Run, trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRACED = 100  # of the agents


def _trajectories_figure(run: Run, trajectories: dict[int, tuple[Array, Array]]) -> "Figure":
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    variables = min(run.dim, MOST_VARIABLES_TRACED)
    rows = 2 if variables == 4 else 1
    figure, axes = panels(rows, variables // rows, 1.1 + 1.8 * rows, sharex=True)
    few, shades = run.agents <= len(COLOURS), ScalarMappable(Normalize(0, run.agents - 1), "viridis")
    for variable, ax in enumerate(axes):
        for rank, (step, x) in trajectories.items():
            colour = COLOURS[rank] if few else shades.cmap(rank / (run.agents - 1))
            width, marker = 1.0 if few else 0.5, "o" * (len(step) == 1)
            ax.plot(step, x[:, variable], color=colour, linewidth=width, marker=marker, label=f"agent {rank}")
        label = "step" * (variable >= variables - variables // rows)
        count_axis(ax, label, 0, run.steps, run.is_self_tuned)
        ax.set_ylabel(short(run.name_of(variable)))
    if few:
        figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=len(COLOURS))
    else:
        figure.colorbar(shades, ax=axes, label="agent", aspect=20 * rows, ticks=MaxNLocator(integer=True))
    counts = [(len(trajectories), run.agents, "agents"), (variables, run.dim, "variables")]
    if partial := [f"{shown} of {total:,} {kind}" for shown, total, kind in counts if shown < total]:
        figure.suptitle(", ".join(partial), size=9, color=GREY)
    return figure


def _graph_figure(run: Run) -> "Figure":
    inches = min(3.2 + run.agents / 25, WIDTH)
    figure, (ax,) = panels(1, 1, inches, inches)
    draw_graph(ax, run.agents, run.edges, run.labels)
    return figure


def _time_figure(agents: int, spent: dict[str, Array]) -> "Figure":
    from matplotlib.ticker import MaxNLocator

    cost, waiting, total = (spent[name] for name in ("cost", "waiting", "total"))
    parts = {
        "evaluating the cost": (cost, COLOURS[1]),
        "waiting for neighbours": (waiting, COLOURS[5]),
        # The cost's time includes probes before the first step, which the total does not.
        "the rest": (np.maximum(total - cost - waiting, 0), "#bbbbbb"),
    }
    figure, (ax,) = panels(1, 1, 2.6, min(4.6 + agents / 10, WIDTH))
    ranks, bottom = np.arange(agents), np.zeros(agents)
    for label, (seconds, colour) in parts.items():
        ax.bar(ranks, seconds, 0.8 if agents <= 40 else 1.0, bottom, color=colour, label=label)
        bottom = bottom + seconds
    ax.set(xlabel="agent", ylabel="seconds", xlim=(-0.6, agents - 0.4), ylim=(0, 1.05 * bottom.max() or 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.xaxis.grid(False)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def agent_figures(run: Run) -> tuple[dict[str, "Figure"], list[str]]:
    """Return the figures that the run's files allow, by name, and notes on what is left out."""
    figures, notes = {}, []
    wanted = np.linspace(0, run.agents - 1, min(run.agents, _MOST_TRACED)).round().astype(int).tolist()
    trajectories = {rank: found for rank in wanted if (found := trajectory(run, rank))}
    if trajectories and run.dim:
        figures["trajectories"] = _trajectories_figure(run, trajectories)
    if unread := [rank for rank in wanted if rank not in trajectories]:
        ranks = ", ".join(map(str, unread[:8])) + ", …" * (len(unread) > 8)
        notes.append(
            f"{run.name}: no usable trace of agent{'s' * (len(unread) > 1)} {ranks}. Where hosts share no "
            "disk, copy each one's traces/ into the run's folder."
        )
    if run.edges is None:
        notes.append(f"{run.name}: the graph had too many edges to store, so it is not drawn.")
    else:
        figures["graph"] = _graph_figure(run)
    if run.seconds:
        figures["time"] = _time_figure(run.agents, run.seconds)
    return figures, notes
