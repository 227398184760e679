"""Draw the errors from a folder of rgf-mpi compare, with one panel for each oracle whose step was searched.

python benchmarks/baselines.py FOLDER FIGURE

figures.py has the comparison's command.
"""

import csv
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from rgf_mpi.report.canvas import draw_curve, error_axis, house_style, method_styles, panels, power_axis

TITLES = {
    "paper --step-size search": "With the paper's oracle, all end alike",
    "paper --step-size search --oracle coordinate": "With central differences, push-pull ends lowest",
}


def main(folder: str, path: str) -> None:
    curves = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with Path(folder, "curves.csv").open() as file:
        for one in csv.DictReader(file):
            method, point = one["method"].split()[0], (float(one["evaluations"]), float(one["error"]))
            curves[one["network"]][method][one["seed"]].append(point)
    with house_style():
        figure, axes = panels(1, len(TITLES), 3.0, sharey=True)
        for ax, (network, title) in zip(axes, TITLES.items(), strict=True):
            methods = curves[network]
            for (method, seeds), style in zip(methods.items(), method_styles(list(methods)), strict=True):
                evaluations, errors = np.array(list(seeds.values())).transpose(2, 0, 1)
                draw_curve(ax, evaluations[0, 1:], errors[:, 1:], label=method, **style)
            power_axis(ax, "evaluations an agent")
            ax.set_title(title)
        error_axis(axes[0])
        axes[0].set_ylabel("F − F* at the agents' mean")
        axes[0].legend(loc="lower left")
        figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
