"""A single deep neural pursuit (DNP) search, without bootstraps or voting."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..config import ComputeSettings, MethodSettings
from ..nn.fitting import fit_ensemble
from ..outcomes import Outcome
from ..selection.dnp import run_dnp
from ..selection.problem import SelectionProblem, build_training_datafit
from ..selection.vote import rank_features
from ..utils.devices import resolve_device


def select_dnp_panel(problem: SelectionProblem) -> NDArray[np.int64]:
    """Return the forced features, followed by those that DNP selects on all rows, in order of entry."""
    row_counts = problem.datafit.to_tensor(np.ones((1, problem.outcome.n_rows)))
    (selected_indices,) = run_dnp(
        problem, row_counts, [problem.spawn_rng()], (), problem.n_features_to_select
    )
    panel_size = problem.settings.fixed_panel_size or len(problem.forced) + len(selected_indices)
    return np.array(rank_features(selected_indices, problem)[:panel_size], dtype=np.int64)


def fit_single_dnp(
    X: NDArray,
    outcome: Outcome,
    settings: MethodSettings,
    size: int,
    forced: Sequence[int],
    compute: ComputeSettings,
) -> Callable[[NDArray], NDArray[np.float64]]:
    """Select ``size`` features by DNP and fit a network. Return a predictor that takes all columns."""
    paper_settings = settings.model_copy(update={"method": "paper", "n_features": size})
    panel = select_dnp_panel(
        SelectionProblem.from_data(X, outcome, paper_settings, forced=forced, compute=compute)
    )
    datafit = build_training_datafit(outcome, settings, resolve_device(compute.device))
    ensemble = fit_ensemble(X[:, panel], datafit, settings)
    return lambda values: ensemble.predict(values[:, panel])
