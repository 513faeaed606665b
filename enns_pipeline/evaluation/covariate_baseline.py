"""Cross-validated score of a model on a few covariates only, such as batch or age."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ..metrics import Prediction, build_scorer
from ..outcomes import Outcome
from ..outcomes.datafit import Datafit
from ..outcomes.glm import add_intercept, fit_glm
from ..stats.scaling import Scaler
from ..utils.typing import FloatArray, IntArray
from .splits import build_stratified_splits

# Equivalent to the information of one row. It keeps the coefficients finite under perfect separation.
RIDGE_PENALTY = 1.0


def score_covariates(
    build_covariates: Callable[[IntArray], FloatArray], outcome: Outcome, n_folds: int, seed: int
) -> tuple[str, float]:
    """Return the name and the cross-validated value (NaN if undefined) of a GLM's primary metric.

    ``build_covariates`` takes the training indices and returns the (rows, covariates) matrix of all rows,
    with any encoding fitted on the training rows.
    """
    outcome = replace(outcome, sites=None)
    scorer = build_scorer(outcome)
    metric = scorer.primary_metrics[0]
    splits = build_stratified_splits(outcome, n_folds, seed)
    fold_outputs = []
    for split in splits:
        train_outcome = outcome.take_rows(split.train_indices)
        if not train_outcome.has_variation:
            return metric, np.nan
        covariates = build_covariates(split.train_indices)
        inputs = torch.from_numpy(
            Scaler.fit(covariates[split.train_indices]).transform(covariates, np.float32)
        )
        weights = torch.ones(1, train_outcome.n_rows)
        coefficients = fit_glm(inputs[:, split.train_indices], Datafit(train_outcome), weights, RIDGE_PENALTY)
        output = coefficients @ add_intercept(inputs)
        predictions = train_outcome.compute_predictions(output.double().numpy(), train_outcome.scaling)
        train_predictions = predictions[split.train_indices]
        fold_outputs.append(
            build_scorer(outcome.take_rows(split.test_indices)).compute_outputs(
                predictions[split.test_indices], train_outcome, train_predictions.copy
            )
        )
    order = np.argsort(np.concatenate([split.test_indices for split in splits]))
    folds = np.repeat(np.arange(len(splits)), [len(split.test_indices) for split in splits])
    prediction = Prediction(np.concatenate(fold_outputs)[order], folds[order])
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = scorer.compute_scores(prediction, np.full((1, outcome.n_rows), 1 / outcome.n_rows))
    return metric, float(scores[metric][0])
