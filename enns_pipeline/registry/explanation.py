"""Per-sample feature contributions and out-of-distribution flags."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..metrics import build_scorer
from ..utils.typing import FloatArray, IntArray
from .trained_model import TrainedModel

N_PERMUTATIONS = 16
"""The number of feature permutations for a model with hidden layers. Each is also run in reverse."""


def explain_predictions(model: TrainedModel, features: pd.DataFrame) -> pd.DataFrame:
    """Return one row per sample, in which ``baseline`` and the contributions sum to ``model_output``."""
    fit, n_top = model.fit_result, len(model.top_features)
    values = model.preprocessor.transform(features).to_numpy()[:, fit.panel].astype(np.float64)
    predictions = fit.predict(values)

    def compute_output(rows: FloatArray) -> FloatArray:
        return build_scorer(model.outcome).compute_linear_predictor(fit.predict(rows), predictions)

    terms = {f"contribution_{name}": np.array([index]) for index, name in enumerate(model.top_features)}
    if n_top < len(fit.panel):
        terms["contribution_of_the_others"] = np.arange(n_top, len(fit.panel))
    medians = np.tile(model.preprocessor.imputer_.medians[fit.panel].astype(np.float64), (len(values), 1))
    n_permutations = N_PERMUTATIONS if fit.has_hidden_layers and not fit.uses_all_features else 1
    contributions = compute_shapley_values(
        compute_output, values, medians, list(terms.values()), n_permutations
    )
    columns = {
        "unlike_training": model.summary.outlier_detector.flag_rows(values[:, :n_top]),
        "model_output": compute_output(values),
        "baseline": compute_output(medians),
        **dict(zip(terms, contributions, strict=True)),
    }
    return pd.DataFrame(columns)


def compute_shapley_values(
    output_function: Callable[[FloatArray], FloatArray],
    values: FloatArray,
    baseline: FloatArray,
    terms: list[IntArray],
    n_permutations: int,
) -> FloatArray:
    """Estimate each term's contribution to the change in output from ``baseline`` to ``values``.

    ``terms`` holds the column indices of each term, and the result has shape (terms, rows). The increments of
    one permutation sum to the total change, so their mean does too. A permutation and its reverse are exact
    if at most two terms interact.
    """
    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(terms)) for _ in range(n_permutations)]
    increments = np.zeros((len(terms), len(values)))
    for order in (*orders, *(order[::-1] for order in orders)):
        rows, previous_output = baseline.copy(), output_function(baseline)
        for term in order:
            rows[:, terms[term]] = values[:, terms[term]]
            output = output_function(rows)
            increments[term] += output - previous_output
            previous_output = output
    return increments / (2 * n_permutations)
