"""rgf-mpi topology: describe, draw or export a graph, without MPI."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

from rgf_mpi.cli.graph_flags import add_graph_file_flags, topology_of
from rgf_mpi.cli.parser import Parser, show
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Network, shorten
from rgf_mpi.graphs.figures import MIXED, graph_figures
from rgf_mpi.graphs.load import load_network
from rgf_mpi.graphs.named import NAMES
from rgf_mpi.report.canvas import write_files


def main(argv: list[str]) -> int:
    options = _parser().parse_args(argv)
    _check_outputs(options)
    network = load_network(
        topology_of(options),
        options.agents,
        undirected=options.undirected,
        largest_component=options.largest_component,
        seed=options.seed,
    )
    if options.agents not in (None, network.size):
        raise InputError(
            f"{network.name} has {network.size} nodes, not {options.agents}. Leave out --agents."
        )
    files = _files_to_write(network, options)
    figures = graph_figures(network, options.epsilon)
    write_files(Path(), files)
    if options.json:
        print(json.dumps(figures, indent=2), flush=True)
    else:
        rows = [*_shape_rows(figures), *_epsilon_rows(figures), *_privacy_rows(figures)]
        rows += [("note", note) for note in network.notes] + [("wrote", str(path)) for path in files]
        show("\n".join(f"{heading:<21}{value}" for heading, value in rows))
    if figures["refusal"]:
        raise InputError(figures["refusal"])
    return 0


def _parser() -> Parser:
    parser = Parser("topology", "Describe, draw or export a communication graph.")
    add = parser.add_argument
    add(
        "topology",
        nargs="+",
        metavar="NAME|FILE",
        help=f"{', '.join(NAMES)}, random:SEED, or a graph file. Several make a cycle",
    )
    add("-n", "--agents", type=int, metavar="N", help="the size of a named graph")
    add("--seed", type=int, help="the seed of 'random' (default: 0)")
    add("--undirected", action="store_true", help="let each edge work both ways")
    add("--largest-component", action="store_true", help="keep only the largest strong component")
    add("--epsilon", type=_epsilon, default="auto", help="check this value in place of the automatic one")
    add("--draw", type=Path, metavar="FILE", help="draw the graph as .png, .pdf or .svg")
    add(
        "--export",
        type=Path,
        metavar="FILE",
        help="write it as .edges, .txt, .csv, .tsv, .graphml, .gml, .net, .mtx or .json, perhaps with .gz",
    )
    add("--overwrite", action="store_true", help="let --draw and --export replace a file")
    add("--json", action="store_true", help="print the figures as JSON")
    group = parser.add_argument_group("graph files")
    group.add_argument("--encoding", metavar="NAME", help="the code page of a file that is not Unicode")
    add_graph_file_flags(group, short=True)
    return parser


def _epsilon(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_outputs(options: argparse.Namespace) -> None:
    for path in filter(None, (options.draw, options.export)):
        if not os.path.isdir(path.parent):
            raise InputError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
        if os.path.lexists(path) and not options.overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")


def _files_to_write(network: Network, options: argparse.Namespace) -> dict[Path, bytes]:
    files = {}
    if options.export and network.phases:
        raise InputError(f"a file holds one graph, and {network.name} has several. Export them one by one.")
    if options.export:
        from rgf_mpi.graphs.export import exported

        files[options.export] = exported(network, options.export)
    if options.draw:
        from rgf_mpi.report.drawing import picture_of

        files[options.draw] = picture_of(network, options.draw)
    return files


def _shape_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        ("graph", figures["name"]),
        ("nodes", f"{figures['nodes']:,}"),
        ("edges", f"{figures['edges']:,}"),
    ]
    if cycle := figures["cycle"]:
        graphs = shorten([one["name"] for one in cycle])
        rows.append(("period", f"{len(cycle)} steps: {graphs}"))
        rows.append(("", "edges and degrees are of their union; the diameter and gaps, of the cycle"))
    for side in ("in", "out"):
        degree = figures[f"{side}_degree"]
        spread = "{min:,}" if degree["min"] == degree["max"] else "{min:,} to {max:,}, mean {mean:.2f}"
        rows.append((f"{side}-degree", spread.format(**degree)))
    if not figures["strongly_connected"]:
        return [
            *rows,
            ("strongly connected", f"no: the largest component has {figures['largest_component']:,}"),
        ]
    return [
        *rows,
        ("strongly connected", "yes"),
        ("diameter", f"{'' if figures['diameter_is_exact'] else 'at most '}{figures['diameter']:,}"),
        ("balanced", "yes: the weights are doubly stochastic" if figures["balanced"] else "no"),
    ]


def _epsilon_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    if "epsilon" not in figures:
        return []
    epsilon, automatic, steps = figures["epsilon"], figures["automatic_epsilon"], figures["steps_to_mix"]
    rows = [
        ("mixing gap", f"{figures['mixing_gap']:.3g}"),
        ("stable epsilon", f"above 0, up to {figures['largest_stable_epsilon']:g}"),
        ("paper's bound", f"10^{figures['log10_paper_epsilon']:.1f}"),
        ("epsilon", f"{epsilon:g} (automatic{'' if epsilon == automatic else f': {automatic:g}'})"),
    ]
    if steps is None:
        return [*rows, ("gap", "none: unstable")]
    count = f"{steps:,}" if steps < 10**6 else f"{steps:.1e}"
    return [
        *rows,
        ("gap", f"{figures['gap']:.3g}"),
        ("steps to mix", f"about {count}, for disagreement to shrink {1 / MIXED:,.0f}-fold"),
    ]


def _privacy_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    if "colluders_at_least" not in figures:
        return []
    least, most = figures["colluders_at_least"], figures["colluders_at_most"]
    bounds = f"at least {least:,}, at most {most:,} (the graph is too large to settle it)"
    rows = [("colluders tolerated", f"{least:,}" if least == most else bounds)]
    for heading, key in (("exposed to one", "exposed_to_one"), ("exposed to a pair", "exposed_to_pair")):
        agents = [f"{one['agent']} (to {' and '.join(map(str, one['neighbours']))})" for one in figures[key]]
        count = f"{len(agents):,} agent{'s' * (len(agents) > 1)}"
        rows.append((heading, f"{count}: {shorten(agents, most=5)}" if agents else "no agent"))
    return rows
