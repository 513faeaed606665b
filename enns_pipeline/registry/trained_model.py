"""A fitted model with the preprocessing and training metadata needed to apply it to new samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from ..evaluation.feature_status import build_status_table, get_top_feature_indices
from ..evaluation.reweighting import FeatureCovariances, MarkerFeatures
from ..fitting.result import FitResult
from ..io.cohort import Cohort, CohortLayout
from ..outcomes import OUTCOMES, Outcome
from ..outcomes.survival import SurvivalOutcome
from ..preprocessing.preprocessor import Preprocessor
from ..preprocessing.training_set import TrainingSet, adapt_to_new_samples
from ..stats.columns import make_column_blocks
from ..utils.disclosure import MIN_GROUP_SIZE, ceil_to_two_digits
from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray, Record
from .training_reference import (
    TrainingSamples,
    compute_training_moments,
    find_rare_columns,
    flatten_rare_columns,
    get_positive_mask,
    suppress_small_groups,
)
from .training_summary import (
    FeatureDistributions,
    ForcedModel,
    LabelSummary,
    OutlierDetector,
    RiskModel,
    TrainingSummary,
    compute_outputs,
)

if TYPE_CHECKING:
    from ..estimators.enns import BaseENNSModel
    from .migrations import DerivedSummary


@dataclass(frozen=True)
class TrainedModel:
    preprocessor: Preprocessor
    fit_result: FitResult
    associations: pd.DataFrame | None
    """One row per feature, including those excluded from the fit. Format 1 has none."""
    layout: CohortLayout
    label_encoding: Record
    """The parameters with which the outcome encodes and scores labels."""
    correlations: pd.Series
    """Rank correlations with the label, of the features that are selected, in a signal or associated."""
    summary: TrainingSummary | DerivedSummary
    stored_samples: TrainingSamples | None
    """None if the model was loaded without its store. Predictions never depend on them."""
    private_associations: Sequence[str] = ()
    """The features whose effect sizes describe so few samples that they are stored with the samples."""

    @classmethod
    def from_fit(cls, cohort: Cohort, training_set: TrainingSet, fit: FitResult) -> Self:
        """Combine ``fit`` with the association tests and the training metadata of ``cohort``."""
        # Imported here and in ``estimator``, so that predicting loads neither the tests nor scikit-learn.
        from ..preprocessing.measurements import Measurements

        preprocessor, X, outcome, _ = training_set
        associations = Measurements.from_cohort(cohort, preprocessor.get_settings()).compute_associations(
            fit.settings.fdr
        )
        statuses = build_status_table(fit, associations)
        reported_indices = np.flatnonzero(
            (statuses["status"] != "not selected") | statuses[["signal", "associated"]].any(axis=1)
        )
        label_encoding = outcome.label_encoding
        if fit.learned_threshold is not None:
            label_encoding["class_threshold"] = fit.learned_threshold
        if isinstance(outcome, SurvivalOutcome):
            # Either time can be the follow-up of a single sample.
            label_encoding["last_time"] = ceil_to_two_digits(label_encoding["last_time"])
            label_encoding["max_time"] = ceil_to_two_digits(cohort.outcome.values.max())
        samples = TrainingSamples.from_cohort(cohort, list(X.columns[get_top_feature_indices(fit)]))
        is_rare = find_rare_columns(cohort.features.to_numpy())
        summary = _summarize_training(cohort, training_set, fit, samples, is_rare)
        reference = fit.selection.reference
        shareable_fit = replace(
            fit,
            selection=replace(fit.selection, reference=reference and reference.drop_rows()),
            baseline_hazard=summary.risk_model.hazard if summary.risk_model else None,
        )
        return cls(
            adapt_to_new_samples(preprocessor, cohort),
            shareable_fit,
            associations,
            cohort.layout,
            label_encoding,
            compute_rank_correlations(X.iloc[:, reported_indices], outcome),
            summary,
            samples,
            cohort.features.columns[is_rare | _has_small_class(outcome)].tolist(),
        )

    @cached_property
    def estimator(self) -> BaseENNSModel:
        from ..estimators.enns import build_fitted_estimator

        table = self.associations
        return build_fitted_estimator(
            self.fit_result, None if table is None else table.reindex(self.fit_result.feature_names)
        )

    @property
    def training_samples(self) -> TrainingSamples:
        if self.stored_samples is None:
            raise EnnsError("The store does not hold this model's training samples. Run its cohort again.")
        return self.stored_samples

    @cached_property
    def outcome(self) -> Outcome:
        """The outcome of the training samples. Without ``stored_samples`` it has the encoding but no rows."""
        samples = (
            self.stored_samples.samples if self.stored_samples else pd.DataFrame({"label": [], "event": []})
        )
        return self.encode_labels(samples["label"], samples.get("event"), samples.get("group"))

    @cached_property
    def feature_table(self) -> pd.DataFrame:
        """The status, signal, association and correlation of each training feature."""
        return build_status_table(self.fit_result, self.associations).assign(correlation=self.correlations)

    @property
    def panel(self) -> list[str]:
        return self.fit_result.get_feature_names(self.fit_result.panel)

    @property
    def top_features(self) -> list[str]:
        """The names of the panel features that are reported and checked individually."""
        return self.fit_result.get_feature_names(get_top_feature_indices(self.fit_result))

    def encode_labels(self, labels: pd.Series, events: pd.Series | None, groups: pd.Series | None) -> Outcome:
        """Build an outcome from ``labels`` with this model's label encoding."""
        return (
            OUTCOMES[self.layout.task]
            .from_observed(labels, events, self.label_encoding)
            .replace_design(groups)
        )

    def predict_outputs(self, features: pd.DataFrame, outcome: Outcome) -> FloatArray:
        """Return outputs in the representation that ``outcome`` is scored on, imputing missing features."""
        values = self.preprocessor.transform(features).to_numpy()[:, self.fit_result.panel]
        return compute_outputs(self.fit_result.predict(values), self.summary.risk_model, outcome)

    def predict_null_outputs(self, outcome: Outcome) -> FloatArray:
        """Return the outputs of the model without features for the rows of ``outcome``."""
        predictions = np.repeat(self.summary.labels.null_prediction, outcome.n_rows, axis=0)
        return compute_outputs(predictions, self.summary.null_risk_model, outcome)


def _has_small_class(outcome: Outcome) -> bool:
    """Return whether a class, or the set of events, has fewer than ``MIN_GROUP_SIZE`` samples."""
    return any(0 < count < MIN_GROUP_SIZE for count in outcome.count_labels().values())


def _summarize_training(
    cohort: Cohort, training_set: TrainingSet, fit: FitResult, samples: TrainingSamples, is_rare: np.ndarray
) -> TrainingSummary:
    """Aggregate the training rows. ``is_rare`` masks the rare features of ``cohort``."""
    preprocessor, X, outcome, _ = training_set
    unimputed = preprocessor.transform_without_imputation(cohort.marked_features)
    if len(X) < len(unimputed):
        unimputed = unimputed.iloc[preprocessor.training_rows_]
    is_positive = None if _has_small_class(outcome) else get_positive_mask(outcome)
    moments = compute_training_moments(unimputed, is_positive, preprocessor.feature_names_in_)
    # Zeros can be undetected, so a feature can have fewer normalized values than raw ones.
    moments = suppress_small_groups(moments, is_rare | (moments["all"].counts < MIN_GROUP_SIZE))

    imputed = preprocessor.impute_medians(X)
    inputs = imputed.iloc[:, get_top_feature_indices(fit)].astype(np.float64)
    input_values = flatten_rare_columns(inputs.to_numpy())
    markers = MarkerFeatures.from_training_data(imputed.to_numpy(), outcome)
    markers = markers._replace(values=flatten_rare_columns(markers.values))
    # A level can be rare within one class, so the classes share one covariance matrix.
    covariances = FeatureCovariances.from_training_data(fit, input_values, markers, is_positive)
    risk_model = None
    if isinstance(outcome, SurvivalOutcome) and fit.baseline_hazard is not None:
        risks = fit.predict(X.to_numpy()[:, fit.panel])
        risk_model = RiskModel.from_hazard(fit.baseline_hazard.coarsen(outcome), risks)
    # New samples may come from any site.
    pooled_outcome = outcome.replace_design(outcome.groups)
    return TrainingSummary(
        labels=LabelSummary.from_outcome(cohort.outcome.replace_design(cohort.groups)),
        distributions=FeatureDistributions.from_samples(samples),
        moments=moments,
        covariances=covariances.pool_covariances(),
        outlier_detector=OutlierDetector.fit(input_values),
        forced_model=ForcedModel.fit(fit, inputs, pooled_outcome),
        risk_model=risk_model,
        null_risk_model=RiskModel.fit(outcome, np.zeros(outcome.n_rows)),
    )


def compute_rank_correlations(values: pd.DataFrame, outcome: Outcome) -> pd.Series:
    """Return each column's Spearman correlation with ``outcome.trend``.

    The result is NaN if the outcome has no trend, or if the trend or the column is constant.
    """
    if (trend := outcome.trend) is None:
        return pd.Series(np.nan, values.columns)
    trend_ranks, table = pd.Series(trend).rank().to_numpy()[:, None], values.to_numpy()
    correlations = np.empty(table.shape[1])
    for columns in make_column_blocks(*table.shape):
        feature_ranks = pd.DataFrame(table[:, columns]).rank().to_numpy()
        observed = ~np.isnan(feature_ranks)
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y = (
                np.where(observed, ranks - np.nansum(ranks * observed, 0) / observed.sum(0), 0)
                for ranks in (feature_ranks, trend_ranks)
            )
            correlations[columns] = (x * y).sum(0) / np.sqrt((x * x).sum(0) * (y * y).sum(0))
    return pd.Series(correlations, values.columns)
