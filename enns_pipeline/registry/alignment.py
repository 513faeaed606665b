"""Label-free alignment of a whole new cohort to a stored model's training scale."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from ..config.inputs import ValueKind
from ..evaluation.reweighting import reweight_features
from ..io.findings import Finding
from ..io.value_type import ValueType
from ..preprocessing.alignment import MIN_ALIGNMENT_SAMPLES, FeatureMoments, align_moments
from ..preprocessing.kind_inference import MIN_INFERENCE_FEATURES, has_multiplicative_scale, infer_value_kind
from ..preprocessing.normalization import Normalization, to_float_array
from ..preprocessing.normalization_rules import fit_normalization
from ..utils.disclosure import MIN_GROUP_SIZE
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_list, quote_name
from .trained_model import TrainedModel

MIN_REFERENCE_SAMPLES = 5
DOWNWEIGHT_WARNING_RATIO = 0.5
_LOGGED_KINDS = ("counts", "estimated-counts", "intensities", "ratios", "abundances")


@dataclass(frozen=True)
class AlignmentSpec:
    """Assumptions about the new cohort. By default, its case mix is that of the training set."""

    positive_fraction: float | None = None
    """The expected fraction of samples in the positive class."""
    reference_samples: tuple[str, ...] = ()
    """Ids or glob patterns of negative samples or, without classes, of samples like the training set."""

    def __post_init__(self) -> None:
        if self.positive_fraction is not None and not 0 <= self.positive_fraction <= 1:
            raise EnnsError(f"--expected-share is {self.positive_fraction:g}. Give a fraction from 0 to 1.")
        if self.positive_fraction is not None and self.reference_samples:
            raise EnnsError("Give --expected-share or --reference-samples, not both.")

    def describe_assumptions(self, model: TrainedModel) -> str:
        """Describe the alignment and its assumptions, for messages and the report."""
        text = "The samples were aligned to the training scale as one cohort, without their labels."
        positive, classes = model.label_encoding.get("positive_class"), model.outcome.class_names
        if self.reference_samples:
            negative = [name for name in classes if name != positive] if positive else []
            assumption = f"are all {quote_name(negative[0])}" if negative else "have the case mix of training"
            caution = (
                " Their predictions depend on that assumption, and so are optimistic." if negative else ""
            )
            return f"{text} This assumes that the reference samples {assumption}.{caution}"
        if self.positive_fraction is not None:
            return (
                f"{text} This assumes that {self.positive_fraction:.0%} of them are {quote_name(positive)}."
            )
        mix = ""
        if positive:
            fraction = model.summary.labels.null_prediction[0, classes.index(positive)]
            mix = f" ({fraction:.0%} {quote_name(positive)})"
        flags = "--expected-share or --reference-samples" if positive else "--reference-samples"
        return (
            f"{text} This assumes the case mix of training{mix}. With a different mix, the "
            f"predictions are biased: give {flags}."
        )


def align_model(
    model: TrainedModel,
    features: pd.DataFrame,
    alignment: AlignmentSpec,
    value_types: Mapping[str, ValueType],
) -> TrainedModel:
    """Return a copy of ``model`` that maps ``features`` to its training scale and reweights the panel."""
    rows = _select_alignment_rows(features.index, alignment)
    target_moments = _compute_target_moments(model, alignment)
    preprocessor = copy(model.preprocessor)
    names = preprocessor.feature_names_in_
    raw_values = to_float_array(features.reindex(columns=names))
    was_inferred = bool(preprocessor.normalizations_)
    preprocessor.normalizations_ = [
        _adapt_normalization(
            normalization,
            raw_values,
            names,
            value_types.get(normalization.source, ValueType()).kind,
            was_inferred,
        )
        for normalization in preprocessor.get_matrix_normalizations()
    ]
    values = preprocessor.transform_without_imputation(features).iloc[rows].reindex(columns=names)
    new_moments = FeatureMoments.from_values(values.to_numpy())
    preprocessor.normalizations_ = [
        replace(
            normalization,
            affine=align_moments(
                new_moments.take(normalization.columns), target_moments.take(normalization.columns)
            ),
        )
        for normalization in preprocessor.normalizations_
    ]
    aligned_values = preprocessor.transform(features).to_numpy()[rows]
    fraction = 0.0 if alignment.reference_samples else alignment.positive_fraction
    fit = reweight_features(
        model.fit_result,
        preprocessor,
        model.summary.covariances,
        aligned_values,
        fraction if "positive" in model.summary.moments else None,
    )
    return replace(model, preprocessor=preprocessor, fit_result=fit)


def check_downweighted_features(trained: TrainedModel, aligned: TrainedModel) -> list[Finding]:
    """Return a warning that names the features that lost over half their weight in the alignment."""
    trained_scale, aligned_scale = (model.fit_result.model.scaler.scale for model in (trained, aligned))
    names = trained.fit_result.get_feature_names(
        trained.fit_result.panel[trained_scale < DOWNWEIGHT_WARNING_RATIO * aligned_scale]
    )
    message = (
        f"In these samples, {format_list(names)} did not correlate with the other features as in training, "
        "and got less than half the trained weight. Check that both cohorts measure the same quantity."
    )
    return [Finding("same_distribution", message)] if names else []


def _select_alignment_rows(samples: pd.Index, alignment: AlignmentSpec) -> np.ndarray:
    """Return the indices of the samples from which the new cohort's scale is estimated."""
    if not alignment.reference_samples:
        if len(samples) < MIN_ALIGNMENT_SAMPLES:
            raise EnnsError(
                f"--align needs at least {MIN_ALIGNMENT_SAMPLES} samples to estimate their scale, and there "
                f"are {len(samples)}. Give the whole cohort, or leave --align out."
            )
        return np.arange(len(samples))
    ids = samples.astype(str)
    reference_mask = np.zeros(len(ids), dtype=bool)
    for pattern in alignment.reference_samples:
        match_mask = np.array([sample == pattern or fnmatchcase(sample, pattern) for sample in ids])
        if not match_mask.any():
            raise EnnsError(
                f"--reference-samples names {quote_name(pattern)}, but the ids are {format_list(ids)}."
            )
        reference_mask |= match_mask
    if reference_mask.sum() < MIN_REFERENCE_SAMPLES:
        raise EnnsError(
            f"--reference-samples names {format_count(int(reference_mask.sum()), 'sample')}, too few to "
            f"estimate a scale. Name at least {MIN_REFERENCE_SAMPLES}."
        )
    return np.flatnonzero(reference_mask)


def _compute_target_moments(model: TrainedModel, alignment: AlignmentSpec) -> FeatureMoments:
    """Return the training moments that the alignment rows should have."""
    moments = model.summary.moments
    needs_classes = alignment.positive_fraction is not None or alignment.reference_samples
    if needs_classes and model.label_encoding.get("positive_class") and "positive" not in moments:
        raise EnnsError(
            f"A training class has fewer than {MIN_GROUP_SIZE} samples, so the model stores no moments by "
            "class, which --expected-share and --reference-samples need. Pass --align alone."
        )
    if alignment.positive_fraction is not None:
        if "positive" not in moments:
            raise EnnsError(
                "--expected-share needs a model of two classes. Give --reference-samples instead."
            )
        return moments["negative"].mix_with(moments["positive"], alignment.positive_fraction)
    return moments.get("negative", moments["all"]) if alignment.reference_samples else moments["all"]


def _adapt_normalization(
    normalization: Normalization,
    raw_values: np.ndarray,
    feature_names: np.ndarray,
    declared_kind: ValueKind | None,
    was_inferred: bool,
) -> Normalization:
    """Return the training ``normalization`` if it is compatible with ``raw_values``, or else refit it.

    It is incompatible if the declared kind differs, or if only one of the cohorts is log-transformed.
    """
    present_mask = normalization.columns & np.isfinite(raw_values).any(axis=0)
    values = raw_values[:, present_mask]
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, np.nan)
    kind = declared_kind
    if declared_kind is not None:
        is_compatible = declared_kind == normalization.kind
    elif (
        present_mask.sum() < MIN_INFERENCE_FEATURES
        or not was_inferred
        or normalization.kind in ("cpm", "measurements")
    ):
        is_compatible = True
    else:
        needs_log = has_multiplicative_scale(values)
        is_compatible = needs_log == (normalization.offset is not None)
        # A panel has too few features for evidence of its kind, but the model shows that it is an assay.
        if not needs_log:
            kind = "logged"
        elif infer_value_kind(values, feature_names[present_mask])[0] not in _LOGGED_KINDS:
            kind = "intensities"
    if not is_compatible and present_mask.any():
        equalize_levels = normalization.levels is not None
        refitted = fit_normalization(
            raw_values, feature_names, normalization.source, present_mask, ValueType(kind), equalize_levels
        )
        # The model may use the level if its training samples kept theirs.
        return refitted if equalize_levels else replace(refitted, levels=None)
    # The minimum training intensity does not apply to another instrument.
    floor = normalization.floor and float(values.min(where=values > 0, initial=normalization.floor))
    return replace(normalization, floor=floor, affine=None)
