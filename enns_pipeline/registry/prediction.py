"""Prediction with a stored model, and the checks that warn when the predictions are unreliable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..config import InputSettings
from ..evaluation.feature_status import MAX_TOP_FEATURES
from ..io.cohort import Cohort
from ..io.findings import Finding
from ..io.new_samples import build_new_sample_settings, list_source_columns, read_new_samples
from ..metrics import Prediction, build_scorer
from ..outcomes import Outcome
from ..stats.sample_check import DIFFERENT_SCALE, NOT_MEASURED, format_refusals
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_list, quote_name
from ..utils.membership import compute_membership_mask
from ..utils.typing import FloatArray
from .alignment import AlignmentSpec, check_downweighted_features
from .distribution_shift import find_shifts
from .sample_check import align_valid_samples, build_sample_check, find_refusal_reasons
from .sample_overlap import SampleOverlap, find_training_overlap
from .trained_model import TrainedModel
from .versions import ModelVersion

# With fewer samples, an empty column is more likely a few missing values than a missing feature.
MIN_SAMPLES_FOR_EMPTY_FEATURE = 5
MAX_DISPLAYED_PAIRS = 5


@dataclass(frozen=True)
class PredictionResult:
    """The predictions of a table. All fields but ``refusal_reasons`` omit the refused samples."""

    cohort: Cohort
    refusal_reasons: pd.Series
    """For each sample of the table, why it has no prediction, or an empty string."""
    outcome: Outcome
    outputs: FloatArray
    """The model outputs, in the representation that the scorer of ``outcome`` expects."""
    missing_features: list[str]
    overlap: SampleOverlap
    warnings: list[Finding]
    features: pd.DataFrame
    """The input of the model's preprocessor."""
    model: TrainedModel
    """The model that made the predictions, including any alignment."""
    alignment_note: str
    """A description of the alignment and its assumptions. Empty if the samples were not aligned."""

    @property
    def samples(self) -> pd.Index:
        return self.cohort.features.index

    @property
    def refused_count(self) -> int:
        return len(self.refusal_reasons) - len(self.samples)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each predicted sample."""
        columns = build_scorer(self.outcome).build_prediction_columns(Prediction(self.outputs))
        return pd.DataFrame({"sample": self.samples, **columns})

    def insert_refused_samples(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a row with a ``reason`` for each refused sample to ``table``, which extends ``to_frame``."""
        reasons = self.refusal_reasons
        if not self.refused_count:
            return table
        table = table.set_axis(np.flatnonzero(reasons == "")).reindex(range(len(reasons)))
        return table.assign(sample=reasons.index, reason=reasons.to_numpy())


def read_prediction_input(
    version: ModelVersion,
    model: TrainedModel,
    files: Sequence[str],
    flags: Mapping[str, Any],
    *,
    labeled: bool,
) -> Cohort:
    """Read ``files`` with the input settings of the training files, overridden by ``flags``."""
    stored_settings = version.lineage.settings
    training_settings = InputSettings.from_values(
        **{name: stored_settings[name] for name in InputSettings.model_fields if name in stored_settings}
    )
    settings = build_new_sample_settings(training_settings, list(files), dict(flags))
    required_features = [*model.panel, *model.preprocessor.get_reference_features(model.panel)]
    return read_new_samples(settings, Path.cwd(), model.layout, labeled, required_features)


def apply_model(
    model: TrainedModel,
    cohort: Cohort,
    outcome: Outcome,
    impute_missing: bool = False,
    alignment: AlignmentSpec | None = None,
) -> PredictionResult:
    """Predict the samples of ``cohort``, and collect warnings about the predictions.

    ``outcome`` is that of the cohort if it has labels. Refused samples have no effect on the others.
    """
    common_columns = cohort.features.columns.intersection(model.layout.features)
    missing = _find_missing_features(model, cohort.marked_features[common_columns].dropna(how="all"))
    omitted = _find_omitted_features(model, cohort)
    missing = [name for name in missing if name not in omitted]
    if missing and not impute_missing:
        raise EnnsError(
            f"{_format_missing_features(missing, model.panel)} Check that both files use the same feature "
            "names, or give --impute-missing to impute their training medians."
        )
    inputs = cohort.marked_features[common_columns].assign(**dict.fromkeys(omitted, -np.inf))
    unaligned_model = model
    if alignment is None:
        reasons = find_refusal_reasons(build_sample_check(model), model.preprocessor, inputs)
    else:
        model, reasons = align_valid_samples(unaligned_model, inputs, alignment, cohort.value_types)
    refusal_reasons = pd.Series(reasons, inputs.index)
    if len(rows := np.flatnonzero(reasons == "")) < len(reasons):
        outcome = outcome if cohort.labels is None else outcome.take_rows(rows)
        cohort, inputs = cohort.take_samples(rows), inputs.iloc[rows]
    warnings = [*_check_refusals(refusal_reasons, alignment), *_check_training_size(model)]
    if not len(rows):
        no_outputs = model.predict_null_outputs(outcome)[:0]
        no_overlap = SampleOverlap({}, {}, [], values_compared=True)
        return PredictionResult(
            cohort, refusal_reasons, outcome, no_outputs, missing, no_overlap, warnings, inputs, model, ""
        )
    features = cohort.features[common_columns]
    outputs = model.predict_outputs(inputs, outcome)
    overlap = find_training_overlap(model, cohort)
    warnings += [
        *_check_missing_values(model, missing, omitted, cohort.marked_features[common_columns]),
        *(
            Finding("features_present", message)
            for message in model.preprocessor.list_transform_warnings(features)
        ),
        *(
            check_downweighted_features(unaligned_model, model)
            if alignment
            else _check_shifts(model, features)
        ),
        *(Finding("new_samples", message) for message in _describe_overlap(overlap)),
    ]
    alignment_note = alignment.describe_assumptions(model) if alignment else ""
    return PredictionResult(
        cohort, refusal_reasons, outcome, outputs, missing, overlap, warnings, inputs, model, alignment_note
    )


def _check_refusals(reasons: pd.Series, alignment: AlignmentSpec | None) -> list[Finding]:
    advice = (
        ""
        if alignment
        else " Process them as the training file was processed or, for a whole cohort, pass --align."
    )
    checks = (("features_present", NOT_MEASURED, ""), ("same_scale", DIFFERENT_SCALE, advice))
    return [
        Finding(check, format_refusals(reasons.where(reasons == reason, "")) + suffix)
        for check, reason, suffix in checks
        if (reasons == reason).any()
    ]


def _check_shifts(model: TrainedModel, features: pd.DataFrame) -> list[Finding]:
    if not model.layout.members:
        return find_shifts(model.summary.distributions, features, model.top_features)
    message = (
        f"The model comes from a pool, and these samples are assumed to be measured as "
        f"{model.layout.members[0]} was. The pool's held-out scores are of whole cohorts that were aligned: "
        "for those, pass --align."
    )
    pooled = model.preprocessor.transform_without_imputation(features)
    pooled = pooled.loc[:, compute_membership_mask(pooled.columns, features.columns)]
    return [
        Finding("same_scale", message),
        *find_shifts(model.summary.distributions, pooled, model.top_features),
    ]


def _check_training_size(model: TrainedModel) -> list[Finding]:
    labels = model.summary.labels
    if labels.has_enough_samples:
        return []
    size = format_count(labels.unit_count, labels.unit_name)
    return [Finding("enough_samples", f"The model comes from {size}, too few to judge its predictions.")]


def _find_missing_features(model: TrainedModel, features: pd.DataFrame) -> list[str]:
    """Return the panel features that are absent from ``features`` or have no values.

    An empty column does not count as missing if its missing values mean undetected.
    """
    checks_empty_columns = len(features) >= MIN_SAMPLES_FOR_EMPTY_FEATURE
    has_values = features.notna().any() | compute_membership_mask(
        features.columns, _get_left_censored_features(model)
    )
    present = set(features.columns[has_values] if checks_empty_columns else features.columns)
    return [name for name in model.panel if name not in present]


def _get_left_censored_features(model: TrainedModel) -> pd.Index:
    return pd.Index(model.preprocessor.feature_names_out_)[model.preprocessor.imputer_.missing_is_undetected]


def _find_omitted_features(model: TrainedModel, cohort: Cohort) -> list[str]:
    """Return the panel features that an export of the training kind omitted because they were undetected."""
    is_same_kind = (
        compute_membership_mask(cohort.features.columns, model.layout.features).sum()
        > len(model.layout.features) / 2
    )
    if not (cohort.omits_undetected and is_same_kind):
        return []
    absent = _get_left_censored_features(model).difference(cohort.features.columns)
    return [name for name in model.panel if name in absent]


def _format_missing_features(missing: list[str], panel: list[str]) -> str:
    return (
        f"The new samples are missing {len(missing)} of the model's {format_count(len(panel), 'feature')}: "
        f"{format_list(missing, max_items=MAX_TOP_FEATURES)}."
    )


def _check_missing_values(
    model: TrainedModel, missing: list[str], omitted: list[str], features: pd.DataFrame
) -> list[Finding]:
    panel = model.panel
    messages = []
    if omitted:
        messages.append(
            f"The file lists only detected features, and lacks {format_list(omitted)} of the panel. They are "
            "treated as undetected in every sample."
        )
    if not panel:
        messages.append("The model selected no feature, so every sample gets the same prediction.")
    if missing:
        messages.append(
            f"{_format_missing_features(missing, panel)} They were imputed by their training medians."
        )
    missing_mask = features.reindex(columns=panel).isna()
    missing_mask.loc[:, missing_mask.columns.isin(_get_left_censored_features(model).difference(missing))] = (
        False
    )
    # The indicators of one categorical column count once.
    missing_mask = missing_mask.loc[:, ~pd.Index(list_source_columns(model.layout, panel)).duplicated()]
    if len(sparse_samples := missing_mask.index[missing_mask.mean(axis=1) > 0.5]):
        messages.append(
            f"Most of the panel was imputed in {format_count(len(sparse_samples), 'sample')}: "
            f"{format_list(sparse_samples)}."
        )
    return [Finding("features_present", message) for message in messages]


def _describe_overlap(overlap: SampleOverlap) -> list[str]:
    messages = []
    if overlap.value_matches:
        pairs = [
            quote_name(sample)
            if sample == original
            else f"{quote_name(sample)} (there {quote_name(original)})"
            for sample, original in list(overlap.value_matches.items())[:MAX_DISPLAYED_PAIRS]
        ]
        n_omitted = len(overlap.value_matches) - len(pairs)
        messages.append(
            f"By their values, the file shares {format_count(len(overlap.value_matches), 'sample')} with "
            f"training: {', '.join(pairs)}{f' and {n_omitted:,} more' if n_omitted else ''}. Scores are "
            "optimistic on samples that were also in training."
        )
    if overlap.id_matches:
        messages.append(
            f"The ids of {format_count(len(overlap.id_matches), 'sample')} were also in training, with other "
            f"values: {format_list(overlap.id_matches)}. If these are the same subjects, they are not an "
            "independent test."
        )
    if overlap.group_matches:
        messages.append(
            f"The groups of {format_count(len(overlap.group_matches), 'further sample')} were also in "
            f"training: {format_list(overlap.group_matches)}. They are not an independent test."
        )
    if overlap.was_searched and not overlap.values_compared:
        messages.append(
            "The file has too few features to recognise renamed training samples. Give the whole table."
        )
    return messages
