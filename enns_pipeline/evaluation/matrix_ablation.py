"""Ablation of input matrices: the score with each matrix only, and the loss from omitting it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..metrics import Prediction
from ..utils.typing import IntArray, Record
from .intervals import BootstrapScorer


def list_ablation_models(sources: Sequence[str]) -> list[str]:
    """Return the names under which fold records store the ablation models."""
    return [f"{mode}:{source}" for source in sources for mode in ("alone", "without")]


def select_ablation_columns(model_name: str, feature_names: pd.Index, forced: Sequence[str]) -> IntArray:
    """Return the candidate columns of the ablation model ``model_name``, including all forced features."""
    mode, _, source = model_name.partition(":")
    is_in_matrix = feature_names.str.startswith(f"{source}:")
    return np.flatnonzero((is_in_matrix if mode == "alone" else ~is_in_matrix) | feature_names.isin(forced))


def score_matrices(
    sources: Sequence[str],
    feature_names: pd.Index,
    predictions: Mapping[str, Sequence[Prediction]],
    scorer: BootstrapScorer,
    metric: str,
) -> list[Record]:
    """Return the ablation scores of each matrix. ``loss`` is the paired gain from including it."""
    return [
        {
            "matrix": source,
            "n_features": int(feature_names.str.startswith(f"{source}:").sum()),
            "metric": metric,
            "alone": scorer.estimate_scores(predictions[f"alone:{source}"])[metric],
            "without": scorer.estimate_scores(predictions[f"without:{source}"])[metric],
            "loss": scorer.estimate_gains(predictions["enns"], predictions[f"without:{source}"])[metric],
        }
        for source in sources
        if f"alone:{source}" in predictions
    ]
