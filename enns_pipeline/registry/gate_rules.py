"""The rules of the promotion gate, in the order of docs/promotion.md."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..io.cohort import Cohort, CohortLayout
from ..metrics import METRICS, build_scorer
from ..outcomes import OUTCOMES
from ..utils.formatting import format_count, format_interval, format_list, quote_name
from ..utils.typing import Record
from .held_out_predictions import HeldOutPredictions
from .label_leaks import find_leaking_columns
from .model_comparison import EvaluatedModel, ModelComparison
from .model_registry import ModelRegistry
from .store.envelope import CorruptArtifactError
from .versions import ModelVersion

MIN_PAIRED_SAMPLES = 10
# As a fraction of the null model's loss.
LOSS_TOLERANCE = 0.02
# The excess loss that passes, in standard errors. Added samples rarely make the same method worse, so an
# excess is then probably noise of the folds, and a lucky current model must not block later ones.
MAX_EXCESS_Z_SCORE = 1
MAX_EXCESS_Z_SCORE_WITH_MORE_SAMPLES = 2
# Labels or groups that changed for at most this fraction of the shared samples count as corrections.
MAX_CORRECTED_FRACTION = 0.05


@dataclass(frozen=True)
class GateResult:
    passed: bool
    rule: str
    reason: str
    statistics: dict[str, float] = field(default_factory=dict)


def evaluate_gate(
    registry: ModelRegistry,
    current_number: int | None,
    version: ModelVersion,
    cohort: Cohort,
    evaluation: Record,
) -> GateResult:
    """Decide whether ``version``, trained on ``cohort``, may replace version ``current_number``."""
    if current_number is None:
        return GateResult(True, "first_model", "the cohort had no current model")
    if current_number == version.number:
        return GateResult(True, "already_current", "it already was")
    if current_number not in registry.list_version_numbers():
        reason = f"version {current_number} is no longer in the store"
        return _check_skill(evaluation) or GateResult(True, "current_deleted", reason)
    candidate = EvaluatedModel(version.load_model(), HeldOutPredictions.from_evaluation(evaluation))
    try:
        current = registry.get_version(current_number)
        # An intact version with the same lineage would have been reused.
        if current.lineage.fingerprint == version.lineage.fingerprint:
            return GateResult(True, "rebuilt", f"it is a rebuild of the damaged version {current_number}")
        if gate_result := _check_skill(evaluation):
            return gate_result
        model = current.load_model()
        if model.stored_samples is None:
            reason = f"version {current_number} has no training samples to compare with"
            return GateResult(False, "current_unusable", reason)
        if gate_result := _check_target(candidate.model.layout, model.layout) or _check_panel(
            current, cohort
        ):
            return gate_result
        held_out = HeldOutPredictions.load(registry.store, current)
    except KeyError:
        reason = f"version {current_number} has no held-out predictions to compare with"
        return GateResult(False, "current_unusable", reason)
    except CorruptArtifactError:
        reason = f"a file of version {current_number} is damaged, so the two cannot be compared"
        return GateResult(False, "current_unusable", reason)
    comparison = ModelComparison(candidate, EvaluatedModel(model, held_out), cohort)
    return (
        _check_grouping(comparison)
        or _check_leaks(comparison)
        or _check_weights(version, current)
        or _check_sample_count(comparison)
        or _check_labels(comparison)
        or _check_losses(comparison, _has_same_method(version, current))
    )


def _check_skill(evaluation: Record) -> GateResult | None:
    """Refuse a candidate whose report does not conclude that it predicts better than chance.

    On scrambled labels both models fail equally, so the paired comparison would pass the candidate.
    """
    if evaluation["judged"] and evaluation["predicts"]:
        return None
    metric = evaluation["primary"]
    detail = "there are too few samples to score it"
    if evaluation["judged"]:
        detail = f"{METRICS[metric].label} {format_interval(evaluation['scores']['enns'][metric], metric)}"
    return GateResult(
        False,
        "no_skill",
        f"on held-out samples it is not clearly better than a guess without features: {detail}. "
        "Check the labels, the values and the settings",
    )


def _check_target(candidate: CohortLayout, current: CohortLayout) -> GateResult | None:
    """Refuse a candidate with another target, task, set of classes or event definition."""
    candidate_roles, current_roles = _map_event_roles(candidate), _map_event_roles(current)
    is_same_target = all(
        getattr(candidate, name) == getattr(current, name) for name in ("target", "task", "classes", "event")
    )
    if is_same_target and all(
        current_roles.get(value, role) == role for value, role in candidate_roles.items()
    ):
        return None
    return GateResult(
        False,
        "target_changed",
        f"it predicts {_describe_target(candidate)} and the current model predicts "
        f"{_describe_target(current)}, so the two cannot be compared",
    )


def _map_event_roles(layout: CohortLayout) -> dict[str, str]:
    roles = ("event_values", "censored_values", "competing_values")
    return {value: role for role in roles for value in getattr(layout, role)}


def _describe_target(layout: CohortLayout) -> str:
    detail = format_list(layout.classes) if layout.classes else OUTCOMES[layout.task].prediction_noun
    if layout.event:
        detail += f" of {format_list(layout.event_values)} in {quote_name(layout.event)}"
    return f"{quote_name(layout.target) if layout.target else 'a label'} ({detail})"


def _check_panel(current: ModelVersion, cohort: Cohort) -> GateResult | None:
    """Refuse a candidate whose cohort lost a feature that ``current`` needs."""
    if missing_features := [name for name in current.panel if name not in cohort.features]:
        return GateResult(
            False,
            "feature_lost",
            f"version {current.number} needs {format_list(missing_features)}, which the cohort no longer "
            "has, so the two cannot be compared",
        )
    return None


def _check_weights(candidate: ModelVersion, current: ModelVersion) -> GateResult | None:
    """Pass a candidate that is identical to ``current``."""
    weight_files = ("estimator.safetensors", "preprocessor.safetensors")
    same_weights = all(
        candidate.artifact.checksums[name] == current.artifact.checksums[name] for name in weight_files
    )
    if same_weights and candidate.panel == current.panel:
        reason = f"it has the same features and weights as version {current.number}"
        return GateResult(True, "same_weights", reason)
    return None


def _check_grouping(comparison: ModelComparison) -> GateResult | None:
    """Refuse a candidate whose folds group the samples differently.

    Folds that split a group or site give optimistic scores, which must not favor either model.
    """
    new_samples, old_samples = _get_shared_rows(comparison)
    for role in ("group", "site"):
        if len(new_samples) < MIN_PAIRED_SAMPLES:
            is_changed = role in old_samples and role not in new_samples
        else:
            new_levels, old_levels = (
                pd.factorize(samples.get(role, samples.index))[0] for samples in (new_samples, old_samples)
            )
            levels = pd.DataFrame({"new": new_levels, "old": old_levels})
            new_sizes, old_sizes, common_sizes = (
                levels.groupby(key).transform("size") for key in ("new", "old", ["new", "old"])
            )
            is_regrouped = (new_sizes != common_sizes) | (old_sizes != common_sizes)
            is_changed = is_regrouped.mean() > MAX_CORRECTED_FRACTION
        if is_changed:
            return GateResult(
                False,
                "grouping_changed",
                f"its folds do not separate the same {role}s as the current model's did, so the two cannot "
                "be compared",
            )
    return None


def _check_sample_count(comparison: ModelComparison) -> GateResult | None:
    if (sample_count := len(comparison.current_losses)) >= MIN_PAIRED_SAMPLES:
        return None
    return GateResult(
        False,
        "too_few_samples",
        f"only {format_count(sample_count, 'sample')} can be scored fairly by both models, and the "
        f"comparison needs {MIN_PAIRED_SAMPLES}. Look for duplicate samples with `enns check`",
    )


def _check_labels(comparison: ModelComparison) -> GateResult | None:
    """Refuse a candidate whose labels contradict the current model's held-out predictions.

    Corrected labels agree better with those predictions than the old ones did. Labels that are partly
    scrambled, swapped or in another unit agree less, yet favor the candidate, which was trained on them.
    """
    candidate, current, shared = comparison.candidate, comparison.current, comparison.shared_samples
    relative_losses = comparison.current_losses / candidate.null_losses.mean()
    previous_losses = current.losses / current.null_losses.mean()
    if len(shared) < MIN_PAIRED_SAMPLES:
        # Swapped labels also prevent samples from being matched by id.
        excess_losses = relative_losses - 1
        if not current.estimate_mean(1 - previous_losses).is_significantly_positive:
            return None
        finding = "the current model predicts its labels worse than a guess"
    else:
        new_samples, old_samples = _get_shared_rows(comparison)
        is_relabeled = new_samples["label"].to_numpy() != old_samples["label"].to_numpy()
        if "event" in old_samples:
            # Longer follow-up changes the time and status of censored samples.
            is_relabeled |= new_samples["event"].to_numpy() != old_samples["event"].to_numpy()
            is_relabeled &= (old_samples["event"].to_numpy() > 0) | (
                new_samples["label"].to_numpy() < old_samples["label"].to_numpy()
            )
        if np.mean(is_relabeled) <= MAX_CORRECTED_FRACTION:
            return None
        excess_losses = relative_losses[shared.index] - previous_losses[shared].to_numpy()
        finding = (
            f"the labels of {format_count(int(is_relabeled.sum()), 'earlier sample')} changed, and agree "
            "less with the current model's held-out predictions than before"
        )
    excess = candidate.estimate_mean(excess_losses)
    if not excess.is_significantly_positive or excess.value <= LOSS_TOLERANCE:
        return None
    return GateResult(False, "labels_changed", f"{finding}. Check their order, coding and unit")


def _get_shared_rows(comparison: ModelComparison) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the labels, groups and sites of the shared samples, for the candidate and the current model."""
    shared = comparison.shared_samples
    return (
        comparison.candidate.model.training_samples.samples.loc[shared.index],
        comparison.current.model.training_samples.samples.loc[shared],
    )


def _check_leaks(comparison: ModelComparison) -> GateResult | None:
    if not (columns := find_leaking_columns(comparison)):
        return None
    return GateResult(
        False,
        "suspected_leak",
        f"most of the label is suddenly explained by {format_list(columns)}, which suggests a leak. Check "
        "that such values are known before the outcome",
    )


def _has_same_method(candidate: ModelVersion, current: ModelVersion) -> bool:
    """Return whether the two versions have the same settings and code."""
    lineage = current.lineage
    return replace(candidate.lineage, data_version=lineage.data_version).fingerprint == lineage.fingerprint


def _check_losses(comparison: ModelComparison, has_same_method: bool) -> GateResult:
    """Pass a candidate whose excess loss is within its limit in standard errors, or ``LOSS_TOLERANCE``."""
    candidate, losses = comparison.candidate, comparison.paired_losses
    excess = candidate.estimate_mean(losses["new"] - losses["current"])
    has_more_samples = len(candidate.samples) > len(comparison.current.samples)
    max_z_score = (
        MAX_EXCESS_Z_SCORE_WITH_MORE_SAMPLES if has_same_method and has_more_samples else MAX_EXCESS_Z_SCORE
    )
    tolerance = max(max_z_score * excess.standard_error, LOSS_TOLERANCE * float(candidate.null_losses.mean()))
    new_loss, current_loss = float(losses["new"].mean()), float(losses["current"].mean())
    passed = excess.value <= tolerance
    loss_name = build_scorer(candidate.model.outcome).loss_name + " within sites" * comparison.is_within_sites
    return GateResult(
        passed,
        "not_worse" if passed else "worse",
        f"on {len(losses):,} samples held out from both, its {loss_name} is {new_loss:.3g} against "
        f"{current_loss:.3g}, {'within' if passed else 'above'} the limit of {current_loss + tolerance:.3g}",
        {
            "n_samples": len(losses),
            "new_loss": new_loss,
            "current_loss": current_loss,
            "limit": current_loss + tolerance,
        },
    )
