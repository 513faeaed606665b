"""Plot of the recovery table."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ..harness import BenchmarkRunner, compute_standard_error
from ..peers import is_installed
from ..problems import make_problem
from .recovery import HEADLINE, HEADLINE_METHODS, TITLES, count_recovered

MARKERS = "osD^v"
COLORS = ("#0b5cad", "#56b4e9", "#999999", "#d55e00", "#e69f00")


def run_plot(runner: BenchmarkRunner) -> Iterator[str]:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    rows = np.arange(len(HEADLINE))
    sizes = [len(make_problem(name, 0, n=10, p=10).true_features) for name in HEADLINE]
    for index, method in enumerate(filter(is_installed, HEADLINE_METHODS)):
        recalls = [
            100 * count_recovered(runner, method, name) / size
            for name, size in zip(HEADLINE, sizes, strict=True)
        ]
        if not all(map(len, recalls)):
            continue
        axes.errorbar(
            [recall.mean() for recall in recalls],
            rows + 0.11 * (index - 2),
            xerr=[compute_standard_error(recall) for recall in recalls],
            fmt=MARKERS[index],
            color=COLORS[index],
            markersize=5,
            label=TITLES[method],
        )
    axes.set_yticks(rows, HEADLINE)
    axes.set(xlabel="True features found, % (mean and standard error)", ylim=(len(rows) - 0.5, -0.5))
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    path = runner.results_directory / "recovery.png"
    figure.savefig(path, dpi=110)
    yield f"The plot is {path}.\n"
