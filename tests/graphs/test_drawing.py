import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from rgf_mpi.graphs.load import load_network
from rgf_mpi.report.drawing import draw_graph


@pytest.mark.parametrize(
    ("name", "size"), [("paper", 4), ("star", 9), ("grid", 30), ("random", 60), ("ring", 100)]
)
def test_nodes_stay_apart_and_each_arrow_touches_its_receiver(name, size):
    ax, edges = Figure().add_subplot(), load_network(name, size).edges
    draw_graph(ax, size, edges.tolist())
    ax.figure.draw_without_rendering()
    arrows, circles = ax.collections
    places, width = np.asarray(circles.get_offsets()), circles.get_widths()[0]
    tips = arrows.get_offsets() + np.array([arrow.vertices[3] for arrow in arrows.get_paths()])
    assert pdist(places).min() > width
    np.testing.assert_allclose(np.linalg.norm(tips - places[edges[:, 1]], axis=1), width / 2)
    assert [text.get_text() for text in ax.texts] == [str(rank) for rank in range(size)]


@pytest.mark.parametrize("nodes", [1, 2, 5])
def test_labels_are_plain_text_even_without_edges(nodes):
    figure = Figure()
    ax = figure.add_subplot()
    draw_graph(ax, nodes, [], [r"$\nonsense{$"] * nodes)
    figure.savefig(io.BytesIO(), format="png")
    assert r"$\nonsense{$" in [text.get_text() for text in ax.texts]
