"""Baseline models. They receive the same training rows, weights and forced features as ENNS."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import RandomForestRegressor

from ..config import ComputeSettings, MethodSettings
from ..fitting.single_dnp import fit_single_dnp
from ..metrics import build_scorer
from ..outcomes import Outcome
from ..utils.devices import resolve_device
from ..utils.parallel import get_default_thread_count
from ..utils.typing import FloatArray
from .fold_spec import N_TREES
from .lasso import tune_lasso
from .linear import LinearProblem, Tuner
from .ridge import tune_ridge

MAX_DNP_FEATURES = 20
"""Each selected feature costs a training stage, and on small cohorts later ones do not help."""
VALUES_PER_SPLIT = 10_000
"""Limit on rows times candidate columns per split. The usual third of all columns would take hours."""
ROWS_PER_TREE = 200
"""Trees on large tables subsample this many rows, or 1/8 if more. Full trees would dominate the run time."""

type PredictFunction = Callable[[NDArray], FloatArray]
"""Maps an array with all feature columns to the outcome's predictions."""


@dataclass(frozen=True)
class BaselineInputs:
    """Training data and settings of a baseline."""

    X: NDArray
    outcome: Outcome
    forced: list[int]
    settings: MethodSettings
    compute: ComputeSettings
    panel_size: int
    """Size of the ENNS panel on the same rows."""
    n_forced_or_confirmed: int
    """Number of forced and confirmed ENNS features on the same rows."""

    @cached_property
    def weighted_outcome(self) -> Outcome:
        return self.outcome.apply_class_weight(self.settings.class_weight)

    @cached_property
    def linear_problem(self) -> LinearProblem:
        return LinearProblem(self.X, self.weighted_outcome, self.forced, self.settings.seed)


def _fit_linear_baseline(tuner: Tuner, inputs: BaselineInputs) -> PredictFunction:
    return inputs.linear_problem.fit(tuner, resolve_device(inputs.compute.device)).predict


def _fit_forest_baseline(inputs: BaselineInputs) -> PredictFunction:
    """Fit a regression forest. On class indicators, its squared error equals the Gini impurity."""
    n_rows, n_columns = inputs.X.shape
    max_features = int(max(min(n_columns / 3, VALUES_PER_SPLIT / n_rows), np.sqrt(n_columns)))
    forest = RandomForestRegressor(
        N_TREES,
        max_features=max_features,
        max_samples=min(n_rows, max(ROWS_PER_TREE, n_rows // 8, 2 * VALUES_PER_SPLIT // max_features)),
        min_samples_split=5,
        random_state=inputs.settings.seed % 2**32,
        n_jobs=inputs.compute.threads or get_default_thread_count(),
    )
    # Trees are scale-invariant, and the standardized copy already has the memory layout that they need.
    problem, outcome = inputs.linear_problem, inputs.weighted_outcome
    forest.fit(
        problem.inputs.numpy().T, build_scorer(outcome).perfect_predictions, sample_weight=outcome.row_weights
    )
    # Parallel prediction would sum the trees in a non-deterministic order.
    forest.set_params(n_jobs=1)
    return lambda values: forest.predict(problem.standardize(values).numpy().T)


def _fit_dnp_baseline(inputs: BaselineInputs) -> PredictFunction:
    settings, forced = inputs.settings, inputs.forced
    default_size = max(min(inputs.panel_size, MAX_DNP_FEATURES), inputs.n_forced_or_confirmed)
    requested_size = settings.n_features if isinstance(settings.n_features, int) else default_size
    size = min(max(requested_size, len(forced) + 1), inputs.X.shape[1])
    return fit_single_dnp(inputs.X, inputs.outcome, settings, size, forced, inputs.compute)


BASELINES: dict[str, Callable[[BaselineInputs], PredictFunction]] = {
    "constant": lambda inputs: lambda values: build_scorer(inputs.outcome).predict_null(len(values)),
    "lasso": partial(_fit_linear_baseline, tune_lasso),
    "ridge": partial(_fit_linear_baseline, tune_ridge),
    "forest": _fit_forest_baseline,
    "dnp": _fit_dnp_baseline,
}
STANDARDIZED_INPUT_BASELINES = ("lasso", "ridge", "forest")
"""Baselines that share the standardized inputs of ``BaselineInputs.linear_problem``."""
