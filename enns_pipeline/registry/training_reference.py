"""The training samples, which are stored apart from their model, and the moments of their features."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..io.cohort import Cohort
from ..outcomes import Outcome
from ..preprocessing.alignment import FeatureMoments
from ..preprocessing.sample_overlap import select_landmark_features
from ..stats.columns import compute_column_medians, make_column_blocks
from ..utils.disclosure import MIN_GROUP_SIZE, compute_smoothed_quantiles
from ..utils.parallel import parallel_map

#: Moments after normalization, of ``all`` samples and, with two classes, of ``negative`` and ``positive``.
type TrainingMoments = dict[str, FeatureMoments]


@dataclass(frozen=True)
class TrainingSamples:
    """What the gate and the search for shared samples need. Only the owner of the store can read it."""

    values: pd.DataFrame
    """The raw values of the panel and of some landmark features."""
    samples: pd.DataFrame
    """Each sample's ``label`` and, if the cohort has them, its ``event``, ``group`` and ``site``."""
    has_ids: bool
    min_value: float
    max_value: float
    """``min_value`` and ``max_value`` are taken over all features, not only those in ``values``."""

    @classmethod
    def from_cohort(cls, cohort: Cohort, panel: list[str]) -> Self:
        roles = {
            "label": cohort.labels,
            "event": cohort.event_codes,
            "group": cohort.groups,
            "site": cohort.sites,
        }
        samples = {role: column.to_numpy() for role, column in roles.items() if column is not None}
        all_values = cohort.features.to_numpy()
        return cls(
            values=cohort.features[list(dict.fromkeys([*panel, *select_landmark_features(cohort.features)]))],
            samples=pd.DataFrame(samples, index=cohort.features.index),
            has_ids=cohort.has_ids,
            min_value=float(np.nanmin(all_values)),
            max_value=float(np.nanmax(all_values)),
        )

    @property
    def grouping_roles(self) -> set[str]:
        """The roles, of "group" and "site", whose levels the cross-validation folds did not split."""
        return {"group", "site"} & set(self.samples)


def get_positive_mask(outcome: Outcome) -> NDArray[np.bool_] | None:
    """Return the mask of the positive class, or None unless there are two classes."""
    return None if outcome.label_encoding.get("positive_class") is None else np.asarray(outcome.trend) == 1


def compute_training_moments(
    values: pd.DataFrame, is_positive: NDArray[np.bool_] | None, feature_names: np.ndarray
) -> TrainingMoments:
    """Return the moments of every feature in ``feature_names``. Those not in ``values`` get zero counts."""
    table = values.to_numpy()
    subsets: dict[str, slice | np.ndarray] = {"all": slice(None)}
    if is_positive is not None:
        subsets |= {"negative": ~is_positive, "positive": is_positive}
    indices = values.columns.get_indexer(feature_names)
    subset_moments = {}
    for name, rows in subsets.items():
        moments = FeatureMoments.from_values(table[rows])
        subset_moments[name] = FeatureMoments(
            *(np.append(statistic, 0)[indices] for statistic in vars(moments).values())
        )
    return subset_moments


def suppress_small_groups(subset_moments: TrainingMoments, is_rare: NDArray[np.bool_]) -> TrainingMoments:
    """Remove the moments that describe fewer than ``MIN_GROUP_SIZE`` values.

    The features in ``is_rare`` get zero counts. Where one class has too few values, both get the overall
    moments, since either class's moments follow from those of the other.
    """
    stacked = {name: np.array([*vars(moments).values()]) for name, moments in subset_moments.items()}
    counts = np.array([moments.counts for moments in subset_moments.values()])
    has_small_class = ((counts > 0) & (counts < MIN_GROUP_SIZE)).any(axis=0)
    merged = {name: np.where(has_small_class, stacked["all"], array) for name, array in stacked.items()}
    return {name: FeatureMoments(*np.where(is_rare, 0, array)) for name, array in merged.items()}


def find_rare_columns(values: NDArray) -> NDArray[np.bool_]:
    """Return the mask of the columns whose statistics describe fewer than ``MIN_GROUP_SIZE`` rows.

    Such a column is measured in few rows, or is constant except in few, as is the indicator of a rare level.
    """
    is_rare = np.empty(values.shape[1], dtype=bool)

    def mark_rare_columns(columns: slice) -> None:
        block = values[:, columns]
        measured = ~np.isnan(block)
        deviating_counts = (measured & (block != compute_column_medians(block))).sum(axis=0)
        has_few_deviating = (deviating_counts > 0) & (deviating_counts < MIN_GROUP_SIZE)
        is_rare[columns] = has_few_deviating | (measured.sum(axis=0) < MIN_GROUP_SIZE)

    parallel_map(mark_rare_columns, make_column_blocks(*values.shape))
    return is_rare


def flatten_rare_columns(values: NDArray) -> NDArray:
    """Replace the measured values of each rare column by their median.

    The covariances of a rare level's indicator would otherwise be the values of its samples.
    """
    medians = compute_smoothed_quantiles(values.T, [0.5])[0]
    return np.where(find_rare_columns(values) & ~np.isnan(values), medians, values)
