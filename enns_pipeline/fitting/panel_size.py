"""Choice of the panel size, and its alignment to feature groups and interactions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..config import MethodSettings
from ..metrics import build_scorer
from ..selection.projection import find_min_panel_size
from ..selection.result import SelectionResult
from .models import fit_panel_model
from .result import SizeRule
from .training_data import TrainingData

# The published method's panel size is cross-validated over these numbers of unforced features.
CANDIDATE_SIZES = (0, 3, 6, 12, 25, 50)
LARGE_COHORT_UNITS = 300
N_FOLDS = 5
N_FOLDS_LARGE_COHORT = 3
MIN_UNITS_FOR_CV = 15
# Gain, in standard errors of the paired loss, that a larger panel must have over a smaller one.
MIN_GAIN_Z = 0.5
# Gain over the empty panel that is required if no feature is confirmed, so that noise gives no panel.
MIN_GAIN_Z_UNCONFIRMED = 2.0
# Cross-validation uses cheaper network settings than the final fit.
CV_MAX_NETWORKS = 2
CV_MAX_EPOCHS = 80
CV_EARLY_STOPPING_EPOCHS = 10
CV_L1_PENALTY = 0.015
CV_STREAM = 3000


def select_panel_size(training: TrainingData, selection: SelectionResult) -> tuple[int, SizeRule]:
    """Return the panel size, including forced features, and the rule that determined it."""
    rule: SizeRule
    if (fixed_size := training.settings.fixed_panel_size) is not None:
        size = fixed_size
        rule = "fixed"
    elif selection.explained_variances is None:
        size = cross_validate_panel_size(training, selection)
        rule = "cross-validation"
    else:
        n_unforced = find_min_panel_size(selection.explained_variances, training.settings.panel_tolerance)
        size = max(len(selection.forced) + n_unforced, selection.n_unpenalized)
        rule = "projection" if size > selection.n_unpenalized else "signals"
    return size, rule


def align_panel_to_groups(
    selection: SelectionResult, panel_size: int, groups: Sequence[Sequence[int]]
) -> tuple[SelectionResult, int]:
    """Adjust the ranking and ``panel_size`` so that the panel splits no feature group or interaction.

    A partial group is completed. The members of a pure interaction are uninformative separately, so if they
    do not all fit, they are moved directly behind the panel and later features replace them.
    """
    interaction_sets = [signal.lead_features for signal in selection.signals if signal.n_leads > 1]
    if interaction_sets and not groups:
        ranking = _rerank_interacting_features(selection.ranking, panel_size, interaction_sets)
        unpenalized = set(selection.ranking[: selection.n_unpenalized])
        n_unpenalized = next(
            (index for index, feature in enumerate(ranking) if feature not in unpenalized), len(ranking)
        )
        selection = replace(selection, ranking=ranking, n_unpenalized=n_unpenalized)
    ranking = selection.ranking
    last_group = next(
        (set(group) for group in groups if panel_size and ranking[panel_size - 1] in group), set()
    )
    while panel_size < len(ranking) and ranking[panel_size] in last_group:
        panel_size += 1
    return selection, panel_size


def cross_validate_panel_size(training: TrainingData, selection: SelectionResult) -> int:
    """Return a panel size that covers the confirmed features, and more only if held-out loss improves.

    The selection is repeated in every fold, because a ranking that used the held-out rows favors large
    panels.
    """
    max_size = min(training.settings.resolved_max_features, training.X.shape[1] - len(training.forced))
    sizes = sorted({min(size, max_size) for size in (*CANDIDATE_SIZES, max_size)})
    units = training.datafit.outcome.units
    n_confirmed = len(selection.confirmed)
    if units.n_units < MIN_UNITS_FOR_CV or min(map(len, units.strata)) < 2 or n_confirmed >= max_size:
        return selection.n_unpenalized
    rng = np.random.default_rng(np.random.SeedSequence(training.settings.seed, spawn_key=(CV_STREAM,)))
    losses = np.zeros((len(sizes), len(training.X)))
    for held_out in units.make_fold_masks(
        rng, N_FOLDS if units.n_units < LARGE_COHORT_UNITS else N_FOLDS_LARGE_COHORT
    ):
        losses[:, held_out] = _compute_held_out_losses(training, held_out, sizes)
    losses *= training.datafit.host_sample_weight
    excess_losses = losses - losses[losses.mean(1).argmin()]
    standard_errors = excess_losses.std(1) / units.n_units**0.5
    if not n_confirmed and excess_losses[0].mean() <= MIN_GAIN_Z_UNCONFIRMED * standard_errors[0]:
        return selection.n_unpenalized
    size = sizes[int(np.argmax(excess_losses.mean(1) <= MIN_GAIN_Z * standard_errors))]
    return max(len(training.forced) + size, selection.n_unpenalized)


def _rerank_interacting_features(
    ranking: list[int], panel_size: int, interaction_sets: list[list[int]]
) -> list[int]:
    partners = {feature: features for features in interaction_sets for feature in features}
    panel: dict[int, None] = {}
    for feature in ranking:
        if len(panel) == panel_size:
            break
        entering = partners.get(feature, [feature])
        if len(panel) + len(entering) <= panel_size:
            panel |= dict.fromkeys(entering)
    return [*panel, *(feature for feature in ranking if feature not in panel)]


def _compute_held_out_losses(
    training: TrainingData, held_out: NDArray[np.bool_], sizes: list[int]
) -> NDArray[np.float64]:
    fold = training.select_rows(~held_out)
    selection = fold.create_search(fit_kernel=False).run()
    fold = replace(fold, settings=_build_cv_settings(fold.settings, len(fold.X)))
    held_out_outcome = training.outcome.take_rows(held_out)
    panel_sizes = [max(len(fold.forced) + size, selection.n_unpenalized) for size in sizes]
    losses = {}
    scorer = build_scorer(held_out_outcome)
    for size in set(panel_sizes):
        model, _ = fit_panel_model(fold, selection, size, variants=())
        predictions = model.predict(training.X[:, selection.ranking[:size]])
        outputs = scorer.compute_outputs(predictions[held_out], fold.outcome, predictions[~held_out].copy)
        losses[size] = scorer.compute_losses(outputs)
    return np.array([losses[size] for size in panel_sizes])


def _build_cv_settings(settings: MethodSettings, n_rows: int) -> MethodSettings:
    overrides: dict[str, float] = {
        "n_networks": min(settings.resolved_networks, CV_MAX_NETWORKS),
        "max_epochs": min(settings.max_epochs, CV_MAX_EPOCHS),
        "patience": min(settings.resolve_early_stopping_epochs(), CV_EARLY_STOPPING_EPOCHS),
    }
    if settings.network == "l1_loss" and settings.l1_penalty is None:
        overrides["l1_penalty"] = CV_L1_PENALTY / n_rows**0.5
    return settings.model_copy(update=overrides)
