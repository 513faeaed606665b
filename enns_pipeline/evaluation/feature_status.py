"""Per-feature selection status of a fitted model, shared by reports, folds and stored versions."""

from typing import Any

import numpy as np
import pandas as pd

from ..fitting.result import FitResult

MAX_TOP_FEATURES = 50
"""Number of features that are reported individually for a model that uses all features."""


def get_top_feature_indices(fit: FitResult) -> list[int]:
    """Return the panel's column indices, best first, at most ``MAX_TOP_FEATURES`` if it has all columns."""
    return fit.panel[: MAX_TOP_FEATURES if fit.uses_all_features else None].tolist()


def build_status_table(fit: FitResult, associations: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return ``status``, ``in_panel``, ``signal`` and ``associated`` by feature name, in column order.

    ``signal`` is the one-based number of the feature's signal, or 0 if it is in none.
    """
    selection, columns = fit.selection, np.arange(fit.n_columns)
    is_top_feature = np.isin(columns, get_top_feature_indices(fit))
    statuses = {
        "forced": np.isin(columns, selection.forced),
        "confirmed": np.isin(columns, selection.confirmed),
        "marker": np.isin(columns, selection.markers) & is_top_feature,
        "panel only": is_top_feature,
    }
    signal_numbers = np.zeros(len(columns), dtype=np.int64)
    for number, signal in reversed(list(enumerate(selection.signals, 1))):
        signal_numbers[signal.features] = number
    table = {
        "status": np.select(list(statuses.values()), list(statuses), "not selected").astype(object),
        "in_panel": np.isin(columns, fit.panel),
        "signal": signal_numbers,
        "associated": False,
    }
    if associations is not None:
        table["associated"] = (
            associations["q_value"].reindex(fit.feature_names).to_numpy() <= fit.settings.fdr
        )
    return pd.DataFrame(table, pd.Index(fit.feature_names, name="feature"))


def count_associated_features(associations: pd.DataFrame | None, fit: FitResult) -> int | None:
    """Count the features significant at the FDR level, including those measured too rarely to be fitted."""
    return None if associations is None else int((associations["q_value"] <= fit.settings.fdr).sum())


def get_selection_names(fit: FitResult) -> dict[str, Any]:
    """Return the names of the ``confirmed`` features and of the members of the ``signals``, best first."""
    selection = fit.selection
    return {
        "confirmed": fit.get_feature_names(
            [index for index in selection.confirmed if index not in selection.forced]
        ),
        "signals": [fit.get_feature_names(signal.features) for signal in selection.signals],
    }
