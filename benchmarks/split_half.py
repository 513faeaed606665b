"""Split-half replication of selected features."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedGroupKFold

from enns_pipeline.outcomes import Outcome
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS


def split_in_half(outcome: Outcome, seed: int) -> list[np.ndarray]:
    """Return the row indices of two halves with disjoint groups, stratified by class or event."""
    strata = np.zeros(outcome.n_rows) if outcome.strata is None else outcome.strata
    splitter = StratifiedGroupKFold(2, shuffle=True, random_state=seed)
    return [rows for _, rows in splitter.split(strata, strata, outcome.units.unit_codes)]


def find_replicated_features(
    X: pd.DataFrame, features: Sequence[int], selections: Sequence[Sequence[int]]
) -> list[int]:
    """Return the ``features`` that every list in ``selections`` contains, directly or as a proxy."""

    def is_selected(feature: int, selection: Sequence[int]) -> bool:
        correlations = X.iloc[:, list(selection)].corrwith(X.iloc[:, feature])
        return feature in selection or bool((correlations.abs() >= HYPERPARAMETERS.proxy_correlation).any())

    return [
        feature for feature in features if all(is_selected(feature, selection) for selection in selections)
    ]
