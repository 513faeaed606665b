"""Speed of the selection's inner loops, compared with plain torch."""

import runpy
import statistics
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import torch

from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.dnp import compute_gradient_norms
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.screening.pairs import PairSearch
from enns_pipeline.simulate import Simulation
from enns_pipeline.utils.devices import limit_cpu_threads

from .commands import GIGA
from .harness import Scores
from .selector import fit_selector

PLAIN_DNP = Path(__file__).parents[1] / "tests" / "selection" / "plain_dnp.py"
BOOTSTRAPS = 10


def measure_seconds(function: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _build_problem(data: Simulation, method: str) -> SelectionProblem:
    return SelectionProblem.from_data(
        data.X, parse_outcome(data.y), SelectionSettings(method=method), compute=ComputeSettings()
    )


def compare_with_autograd(data: Simulation) -> Scores:
    """Time the paper's method, batched and with one p-wide autograd network at a time."""
    problem, s = _build_problem(data, "paper"), len(data.true_features)
    X, outcome = problem.features.take(range(data.X.shape[1])).T.contiguous(), problem.outcome
    run_reference_dnp = runpy.run_path(str(PLAIN_DNP))["run_reference_dnp"]

    def run_batched() -> None:
        fit_selector(data.X, data.y, n_features=s, method="paper", n_bootstraps=BOOTSTRAPS)

    def run_autograd() -> None:
        for rng in (problem.spawn_rng(0, index) for index in range(BOOTSTRAPS)):
            run_reference_dnp(
                X,
                problem.datafit.target.T,
                outcome.units.draw_subsample_counts(rng, problem.settings.resolved_bootstrap_size),
                rng,
                s,
                problem.settings,
                False,
            )

    return {
        "batched, the whole selection": measure_seconds(run_batched, repeats=3),
        "plain autograd": measure_seconds(run_autograd),
    }


def measure_product_rates(data: Simulation) -> Scores:
    """Return the GFLOP/s of each product. The first entry is torch's rate on square matrices."""
    (n, p), problem = data.X.shape, _build_problem(data, "adaptive")
    square, deltas, residuals = torch.randn(3 * n, 3 * n), torch.randn(10, 50, n), torch.randn(50, n).numpy()
    # With residuals of equal magnitude, the scan uses a fixed fraction of the rows.
    signs, priority = (torch.randn(1, n).sign() / n**0.5).numpy(), torch.zeros(p).numpy()
    workloads = {
        "torch, square float32 matrices": (lambda: square @ square, 2 * len(square) ** 3),
        "DNP scores of 10 bootstraps": (lambda: compute_gradient_norms(problem, deltas), 2 * 500 * n * p),
        "linear scores of 50 bootstraps": (
            lambda: problem.features.compute_products(residuals),
            2 * 50 * n * p,
        ),
        "pair scan": (
            lambda: PairSearch(problem, signs, priority),
            HYPERPARAMETERS.scanned_residual_fraction * n * p**2,
        ),
    }
    rates = {}
    for name, (function, operations) in workloads.items():
        with limit_cpu_threads(None) if rates else nullcontext():
            rates[name] = operations / measure_seconds(function, repeats=3) / GIGA
    return rates
