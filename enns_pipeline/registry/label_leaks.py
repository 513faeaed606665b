"""Detection of input columns that have started to reveal the label since the current model was trained."""

import numpy as np
import pandas as pd

from ..metrics import build_scorer
from .model_comparison import ModelComparison
from .trained_model import TrainedModel

# For two equally frequent classes, this is a marker with an AUC of about 0.94, or a flag that is 89% right.
MIN_EXPLAINED_FRACTION = 0.6
MAX_BINS = 10
MIN_BIN_SIZE = 5
# A loss ratio, or a ratio of unexplained variances, below this is not attributed to sampling noise.
MAX_RESIDUAL_RATIO = 0.5
# Several new columns are suspect together if the loss falls below this fraction of the current model's.
MAX_JOINT_LOSS_RATIO = 0.25


def find_leaking_columns(comparison: ModelComparison) -> list[str]:
    """Return the cohort's columns that explain most of the label, and did not for the current model."""
    candidate, current = comparison.candidate.model, comparison.current.model
    mean_losses = comparison.paired_losses.mean()
    previous_features, previous_values = set(current.layout.features), current.training_samples.values
    previously_associated = set(current.feature_table.index[current.feature_table["associated"].astype(bool)])
    labels, previous_labels = _build_label_frame(candidate), _build_label_frame(current)
    leaking_columns, new_columns = _find_leaking_descriptors(comparison, labels), []
    for column, features in _group_features_by_column(candidate).items():
        is_new = previous_features.isdisjoint(features)
        new_columns += [column] * is_new
        explained = compute_explained_fraction(comparison.cohort.features[features], labels)
        if explained < MIN_EXPLAINED_FRACTION:
            continue
        if stored_features := [feature for feature in features if feature in previous_values]:
            previous = compute_explained_fraction(previous_values[stored_features], previous_labels)
            is_sudden = previous < MIN_EXPLAINED_FRACTION and 1 - explained < MAX_RESIDUAL_RATIO * (
                1 - previous
            )
        elif previously_associated.isdisjoint(features):
            is_sudden = True
        else:
            # An associated feature outside the panel may be as strong as the panel member that it replaces.
            is_sudden = mean_losses["new"] < MAX_RESIDUAL_RATIO * mean_losses["current"]
        leaking_columns += [column] * bool(is_sudden)
    # Any informative column greatly improves on a model without skill, so the loss must also be near zero.
    reference_loss = min(mean_losses["current"], comparison.candidate.null_losses.mean() / 2)
    is_joint_leak = mean_losses["new"] < MAX_JOINT_LOSS_RATIO * reference_loss
    return list(dict.fromkeys(leaking_columns)) or (new_columns if is_joint_leak else [])


def compute_explained_fraction(values: pd.DataFrame, labels: pd.DataFrame) -> float:
    """Return the largest fraction of the variance of a column of ``labels`` that ``values`` explains.

    ``values`` is one numeric feature or the indicators of one categorical column. The fraction is the
    adjusted R² of its quantile bins or levels. Missing values form a bin, since they can reveal a label too.
    """
    bin_count = int(np.clip(len(values) // MIN_BIN_SIZE, 2, MAX_BINS))
    bins = values.apply(
        lambda feature: (
            feature if feature.nunique() <= bin_count else np.ceil(feature.rank(pct=True) * bin_count)
        )
    )
    codes = bins.groupby(list(bins.columns), dropna=False).ngroup().to_numpy()
    residuals = labels - labels.groupby(codes).transform("mean")
    residual_variances = (residuals**2).sum() / (len(codes) - codes.max() - 1)
    fractions = 1 - residual_variances / labels.var()
    return float(fractions.fillna(0).max())


def _find_leaking_descriptors(comparison: ModelComparison, labels: pd.DataFrame) -> list[str]:
    """Return the new columns that explain the label but are not features.

    The reader leaves out a recoding of the label, but its arrival shows that the export has changed.
    """
    previous_names = comparison.current.held_out.descriptors
    if previous_names is None:
        return []
    leaking_columns = []
    for name, cells in comparison.cohort.descriptors.items():
        if name in previous_names:
            continue
        texts = pd.Series(cells)
        numbers = pd.to_numeric(texts, errors="coerce")
        # Text with many levels, such as a subject's id, determines any label without being a leak.
        values = pd.get_dummies(texts, dummy_na=True) if texts.nunique() <= MAX_BINS else numbers.to_frame()
        if compute_explained_fraction(values, labels) >= MIN_EXPLAINED_FRACTION:
            leaking_columns.append(name)
    return leaking_columns


def _build_label_frame(model: TrainedModel) -> pd.DataFrame:
    """Return the ranks of a numeric label, and an indicator of each class or event."""
    samples = model.training_samples.samples
    labels = pd.DataFrame(build_scorer(model.outcome).perfect_predictions)
    if "event" in samples:
        labels["event"] = samples["event"].to_numpy() == 1
    return labels.rank()


def _group_features_by_column(model: TrainedModel) -> dict[str, list[str]]:
    """Return the features that hold or encode each input column behind ``model.top_features``."""
    layout, features_by_column = model.layout, {}
    for feature in model.top_features:
        column = feature.rpartition("=")[0]
        if column in layout.encodings:
            indicators = [f"{column}={level}" for level in layout.encodings[column]]
            features_by_column[column] = [name for name in indicators if name in layout.features]
        else:
            features_by_column[feature] = [feature]
    return features_by_column
