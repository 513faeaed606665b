"""Pre-training checks that raise the errors which the final model or a fold would raise later."""

import numpy as np

from ..config import Settings
from ..fitting.threshold import check_threshold_feasibility
from ..io.cohort import Cohort
from ..preprocessing.training_set import prepare_training_set
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, quote_name, quote_shell_argument
from .splits import SplitPlan, describe_split

#: With this many complete features beyond the panel size, every fold has enough usable features.
_MIN_SURPLUS_FEATURES = 20


def check_trainable(cohort: Cohort, settings: Settings) -> None:
    """Raise ``EnnsError`` if ``cohort`` cannot be trained and cross-validated with ``settings``."""
    settings.check_class_count(len(cohort.classes))
    _check_singleton_classes(cohort)
    plan = SplitPlan(cohort.outcome.configure_scoring(settings.class_threshold, settings.horizon), settings)
    if settings.threshold_target:
        for split in (split for repeat in plan.repeats for split in repeat.splits):
            check_threshold_feasibility(
                plan.outcome.take_rows(split.train_indices), settings.threshold_target[0]
            )
    panel_size = settings.fixed_panel_size
    if panel_size is not None and panel_size < len(cohort.forced):
        raise EnnsError(
            f"--n-features is {panel_size}, but it counts the {len(cohort.forced)} forced features too. Pass "
            f"--n-features {len(cohort.forced)} or more."
        )
    if _has_complete_features(cohort, (panel_size or 1) + _MIN_SURPLUS_FEATURES):
        return
    feature_counts = [prepare_training_set(cohort, settings).X.shape[1]]
    for repeat in plan.repeats:
        for number, split in enumerate(repeat.splits, 1):
            try:
                feature_counts.append(prepare_training_set(cohort, settings, split.train_indices).X.shape[1])
            except EnnsError as error:
                raise EnnsError(
                    f"Cannot train on the samples outside {describe_split(split, number)}. {error}"
                ) from None
    max_panel_size = min(feature_counts)
    if panel_size is not None and panel_size > max_panel_size:
        raise EnnsError(
            f"--n-features is {panel_size}, but the model or one of its folds has only "
            f"{format_count(max_panel_size, 'usable feature')}. Pass --n-features {max_panel_size} or fewer."
        )


def _check_singleton_classes(cohort: Cohort) -> None:
    """Raise ``EnnsError`` with the flags that drop singleton classes, if two other classes remain."""
    if cohort.labels is None or len(cohort.classes) < 3:
        return
    units = cohort.features.index.to_series() if cohort.groups is None else cohort.groups
    class_sizes = units.groupby(cohort.labels).nunique()
    singletons = class_sizes.index[class_sizes < 2].tolist()
    if singletons and len(class_sizes) - len(singletons) >= 2:
        flags = " ".join(
            f"--drop-samples {quote_shell_argument(f'{cohort.target}={label}')}" for label in singletons
        )
        raise EnnsError(
            f"Class {quote_name(singletons[0])} has a single {cohort.outcome.unit_name}, which cannot be "
            "both learned from and held out, so 'enns run' rejects this cohort. "
            f"To leave it out, pass {flags}."
        )


def _has_complete_features(cohort: Cohort, min_count: int) -> bool:
    """Return whether ``min_count`` features are measured and non-zero everywhere and vary in any half."""
    values, n_complete = cohort.features.to_numpy(), 0
    for index in range(values.shape[1]):
        column = values[:, index]
        has_undetected = cohort.undetected is not None and cohort.undetected[:, index].any()
        if not has_undetected and not np.isnan(column).any() and column.all():
            n_complete += 2 * len(np.unique(column)) > len(column)
        if n_complete >= min_count:
            return True
    return False
