"""What the figures draw, read back from their artists."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rgf_mpi.records.files import write_arrays
from rgf_mpi.records.folder import trace_path
from rgf_mpi.report.agents import agent_figures
from rgf_mpi.report.canvas import house_style, rendered
from rgf_mpi.report.convergence import convergence_figure
from rgf_mpi.report.runs import Run

NAN = np.nan
SECONDS = {"cost": [1, 2], "waiting": [5, 3], "total": [7, 4.5]}


@pytest.fixture(autouse=True)
def styled():
    with house_style():
        yield


def a_run(
    name="a", optimum=2.0, method="rgf", folder=Path("nowhere"), dim=1, seconds=SECONDS, step_size=1, **curves
):
    usual = {
        "step": [0, 1, 2, 4],
        "evaluations": [6, 8, 10, 14],
        "consensus_error": [0, 3, 2, 1],
        "cost_at_theta": [10, 6, 4, 3],
        "cost_at_mean": [10, 7, 5, 2.5],
    }
    record = {
        **dict.fromkeys(("status", "evaluations", "objective", "optimum", "consensus_error", "epsilon")),
        "agents": len(seconds["total"]),
        "steps": 4,
        "settings": {"dim": dim, "method": method, "step_size": step_size},
        "curves": usual | curves,
        "seconds": seconds,
        "graph": {"name": "ring", "edges": [[0, 1], [1, 0]]},
    }
    return Run(record, optimum, name, folder)


def drawn(ax):
    return [line.get_ydata() for line in ax.lines]


def test_one_run_shows_both_errors_on_log_axes():
    figure, notes = convergence_figure([a_run()], "step")
    consensus, optimality = figure.axes
    assert_array_equal(drawn(consensus), [[NAN, 3, 2, 1]])
    assert_array_equal(drawn(optimality), [[8, 4, 2, 1], [8, 5, 3, 0.5]])
    assert (consensus.get_yscale(), optimality.get_yscale(), notes) == ("log", "log", [])


def test_the_steps_are_on_a_linear_axis_only_if_all_runs_tuned_themselves():
    tuned, given = a_run(step_size="auto"), a_run("b")
    assert [ax.get_xscale() for ax in convergence_figure([tuned], "step")[0].axes] == ["linear"] * 2
    assert [ax.get_xscale() for ax in convergence_figure([tuned, given], "step")[0].axes] == ["symlog"] * 2


def test_overlaid_runs_use_their_own_optimum_and_keep_their_names_as_text():
    names = [r"_$\broken{$", "b"]
    figure, _ = convergence_figure([a_run(names[0]), a_run(names[1], optimum=1.0)], "evaluations")
    assert_array_equal(drawn(figure.axes[1]), [[8, 4, 2, 1], [9, 5, 3, 2]])
    assert_array_equal(figure.axes[1].lines[0].get_xdata(), [6, 8, 10, 14])
    assert [text.get_text() for text in figure.legends[0].texts] == names
    assert rendered(figure, "png").startswith(b"\x89PNG")


def test_the_error_against_bytes_leaves_out_runs_that_did_not_count_them():
    figure, (note,) = convergence_figure([a_run("old"), a_run(bytes=[0, 800, 1600, 3e5])], "bytes")
    assert_array_equal(figure.axes[1].lines[0].get_xdata(), [0, 800, 1600, 3e5])
    assert (figure.axes[1].get_xlabel(), figure.axes[1].get_xlim()[0]) == ("bytes sent by an agent", 800)
    assert note.startswith("old: ")
    assert convergence_figure([a_run("old")], "bytes") == (None, [note])


def test_a_method_keeps_its_colour_whatever_it_is_drawn_with():
    rgf, dgd = a_run(), a_run("b", method="dgd")
    one, other = (convergence_figure(runs, "step")[0].axes[0].lines for runs in ([rgf, dgd], [dgd, rgf]))
    assert one[0].get_color() == other[1].get_color() != one[1].get_color() == other[0].get_color()


def test_one_unknown_optimum_turns_all_errors_into_costs():
    figure, notes = convergence_figure([a_run(), a_run("b", optimum=None)], "step")
    assert_array_equal(drawn(figure.axes[1]), [[10, 6, 4, 3]] * 2)
    assert "F* is unknown" in figure.axes[1].get_title()
    assert notes == ["b: F* is unknown, so the figure shows the cost itself. Give F* with --optimum."]


def test_an_optimum_above_the_cost_is_called_wrong():
    figure, (note,) = convergence_figure([a_run(optimum=4.5)], "step")
    assert_array_equal(drawn(figure.axes[1])[0], [5.5, 1.5, NAN, NAN])
    assert "falls to 2.5, below F* = 4.5" in note


def test_an_optimum_reached_within_rounding_is_not_called_wrong():
    _, (note,) = convergence_figure([a_run(optimum=2.5 + 1e-14)], "step")
    assert "within rounding" in note


def test_a_point_between_failed_evaluations_stays_visible():
    figure, (note,) = convergence_figure([a_run(cost_at_theta=[10, 6, NAN, 3])], "step")
    assert figure.axes[1].lines[0].get_markevery().tolist() == [False, False, False, True]
    assert "failed at 1 of" in note


def test_curves_that_a_log_axis_cannot_show_are_explained():
    figure, _ = convergence_figure([a_run(optimum=10.0, consensus_error=[0] * 4)], "step")
    assert [ax.texts[0].get_text() for ax in figure.axes] == ["0 throughout", "never above F*"]
    assert rendered(figure, "pdf").startswith(b"%PDF")


def test_time_is_stacked_by_agent_and_never_negative():
    figures, _ = agent_figures(a_run())
    bars = [(bar.get_y(), bar.get_height()) for bar in figures["time"].axes[0].patches]
    assert bars == [(0, 1), (0, 2), (1, 5), (2, 3), (6, 1), (5, 0)]


def test_only_this_runs_own_traces_are_drawn(tmp_path):
    trace_path(tmp_path, 0).parent.mkdir()
    x = np.arange(18.0).reshape(3, 6)
    for rank, last_step in {0: 4, 1: 9, 4: 4}.items():
        write_arrays(trace_path(tmp_path, rank), {"rank": rank, "step": np.array([0, 1, last_step]), "x": x})
    trace_path(tmp_path, 2).write_bytes(b"cut off")
    seconds = dict.fromkeys(("cost", "waiting", "total"), np.ones(5))
    figures, (note,) = agent_figures(a_run(folder=tmp_path, dim=6, seconds=seconds))
    assert "agents 1, 2, 3." in note
    assert figures["trajectories"].get_suptitle() == "2 of 5 agents, 4 of 6 variables"
    assert_array_equal(drawn(figures["trajectories"].axes[3]), [[3, 9, 15]] * 2)
