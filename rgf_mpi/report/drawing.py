"""A picture of a communication graph."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network
from rgf_mpi.core.types import Array
from rgf_mpi.report.canvas import house_style, panels, rendered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PICTURE_FORMATS = (".png", ".pdf", ".svg")
MOST_DRAWN_EDGES = 200_000
MOST_NODES_BY_DISTANCE = 400
MOST_LABELS = 150
LONGEST_LABEL = 16
INK, NODE_FILL, EDGE_COLOUR = "#17324d", "#dcebf7", "#5b6b7b"


def draw_graph(ax: "Axes", nodes: int, edges: Any, labels: Sequence[str] | None = None) -> None:
    """Draw the ranks 0..nodes-1 and their (sender, receiver) edges; a two-way pair has a head at each end."""
    from matplotlib.collections import EllipseCollection

    network = Network.from_edges("", nodes, edges)
    places = _layout(network)
    radius = _node_radius(places)
    _draw_edges(ax, network, places, radius)
    circles = EllipseCollection(
        2 * radius, 2 * radius, 0, units="xy", offsets=places, offset_transform=ax.transData, zorder=3
    )
    circles.set(facecolor=NODE_FILL, edgecolor=INK, linewidth=min(1.2, 18 * radius))
    ax.add_collection(circles)
    reach = 1.08 + 2 * radius
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    if nodes <= MOST_LABELS:
        points_per_unit = 72 / ax.figure.dpi * min(ax.bbox.width, ax.bbox.height) / (2 * reach)
        _draw_labels(ax, places, labels, radius, radius * points_per_unit)


def picture_of(network: Network, path: Path) -> bytes:
    """The content of a picture file of that name."""
    if path.suffix.lower() not in PICTURE_FORMATS:
        raise InputError(
            f"cannot tell a picture format from {path.name}. End it in {', '.join(PICTURE_FORMATS)}."
        )
    if network.edge_count > MOST_DRAWN_EDGES:
        raise InputError(
            f"{network.name} has {network.edge_count:,} edges; a drawing holds {MOST_DRAWN_EDGES:,}. "
            "Leave out --draw."
        )
    inches = min(4 + network.size / 16, 10)
    with house_style():
        figure, (ax,) = panels(1, 1, inches, inches)
        draw_graph(ax, network.size, network.edges, network.labels)
        title = f"{network.name}: {network.size:,} agents, {network.edge_count:,} edges"
        ax.set_title(title, color=INK, fontsize=10)
        return rendered(figure, path.suffix[1:].lower())


def _layout(network: Network) -> Array:
    """Places within the square from −1 to 1: on a circle for rings and their like, else by graph distance."""
    size, (senders, receivers) = network.size, network.edges.T
    has_rim = np.count_nonzero((receivers - senders) % size == 1) == size
    if has_rim or network.offsets is not None or size <= 3 or size > MOST_NODES_BY_DISTANCE:
        return _circle(size)
    hubs = np.flatnonzero(network.both_ways().out_degrees == size - 1)
    if len(hubs) == 1:
        return np.insert(_circle(size - 1), hubs[0], 0, axis=0)
    return _spread_out(_fill_square(_by_distance(network)))


def _circle(size: int) -> Array:
    angles = math.pi / 2 - 2 * math.pi * np.arange(size) / size
    return np.column_stack([np.cos(angles), np.sin(angles)]) if size > 1 else np.zeros((1, 2))


def _by_distance(network: Network) -> Array:
    import networkx

    graph: networkx.Graph[int] = networkx.empty_graph(network.size)
    graph.add_edges_from(network.edges.tolist())
    known = dict(networkx.all_pairs_shortest_path_length(graph))
    # Separate parts are put just beyond each other's reach.
    apart = 1 + 0.4 * max(max(row.values()) for row in known.values())
    distances = {rank: {other: row.get(other, apart) for other in graph} for rank, row in known.items()}
    places = networkx.kamada_kawai_layout(graph, dist=distances, pos=dict(enumerate(_circle(network.size))))
    return np.array([places[rank] for rank in graph])


def _separations(places: Array) -> tuple[Array, Array]:
    arrows = places[:, None] - places
    return arrows, np.linalg.norm(arrows, axis=2) + np.diag(np.full(len(places), np.inf))


def _spread_out(places: Array) -> Array:
    """Push apart nodes that would overlap, as those with the same neighbours do."""
    room = 1.4 / math.sqrt(len(places))
    for _ in range(80):
        arrows, lengths = _separations(places)
        overlap = np.maximum(room - lengths, 0) / np.maximum(lengths, 1e-9)
        places = np.clip(places + 0.3 * (arrows * overlap[..., None]).sum(axis=1), -1, 1)
    return places


def _fill_square(places: Array) -> Array:
    """Turn and scale the places to fit the square best, which also sets a grid upright."""
    turns = np.exp(1j * np.radians(np.arange(0, 90, 0.5)))[:, None] * (places @ (1, 1j))
    best = turns[(np.ptp(turns.real, axis=1) * np.ptp(turns.imag, axis=1)).argmin()]
    places = np.column_stack([best.real, best.imag])
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return np.asarray(places / np.abs(places).max())


def _node_radius(places: Array) -> float:
    if len(places) > MOST_NODES_BY_DISTANCE:
        return 0.004
    return float(
        np.clip(0.33 * _separations(places)[1].min(), 0.004, min(0.12, 0.34 / math.sqrt(len(places))))
    )


def _draw_edges(ax: "Axes", network: Network, places: Array, radius: float) -> None:
    starts, ends = places[network.edges[:, 0]], places[network.edges[:, 1]]
    along = (ends - starts) / np.maximum(np.linalg.norm(ends - starts, axis=1, keepdims=True), 1e-9)
    is_mutual = np.isin(network.edges @ (1, network.size), network.edges @ (network.size, 1))
    # The two arrows of a pair part in the middle, and so make one line.
    tails = np.where(is_mutual[:, None], (starts + ends) / 2, starts + radius * along)
    width = min(0.012, 0.003 + 0.07 * radius)
    head = (0.02 + 0.5 * radius) / width
    shape: dict[str, Any] = {"headlength": head, "headaxislength": head, "headwidth": 0.66 * head}
    # Many edges are drawn fainter, so that their pattern shows.
    alpha = min(1.0, max(0.04, 14 / math.sqrt(network.edge_count + 1)))
    arrows = (*tails.T, *(ends - radius * along - tails).T)
    ax.quiver(*arrows, units="xy", angles="xy", scale=1, width=width, color=EDGE_COLOUR, alpha=alpha, **shape)


def _draw_labels(
    ax: "Axes", places: Array, labels: Sequence[str] | None, radius: float, points: float
) -> None:
    """Short labels go inside the nodes. Longer ones go underneath, and leave the inside to the rank."""
    names = [" ".join(str(label).split()) for label in labels or range(len(places))]
    fit_inside = max(map(len, names)) <= 3
    inside = names if fit_inside else [str(rank) for rank in range(len(places))]
    style: dict[str, Any] = {"ha": "center", "color": INK, "parse_math": False, "usetex": False, "zorder": 4}
    size = min(12.0, points * (1.15 if max(map(len, inside)) < 3 else 0.85))
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
    for (x, y), text, name in zip(places, inside, names, strict=True):
        ax.text(x, y, text, va="center_baseline", fontsize=size, **style)
        if not fit_inside:
            shown = name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "…"
            ax.text(x, y - 1.25 * radius, shown, va="top", fontsize=0.8 * size, bbox=backing, **style)
