"""Validation of a stored model on another labeled cohort: scores, and replication of its features."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..config.method import check_binary_outcome
from ..evaluation.decision_analysis import build_threshold_record, run_decision_analysis
from ..evaluation.intervals import BootstrapScorer, Interval
from ..evaluation.predictions import build_held_out_record
from ..io.cohort import Cohort
from ..io.findings import Finding
from ..metrics import METRICS, Prediction, build_scorer
from ..outcomes import Outcome
from ..utils.escaping import escape_markdown, format_markdown_table
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_interval, format_number, quote_name
from ..utils.typing import Record
from .alignment import AlignmentSpec
from .prediction import PredictionResult, apply_model, read_prediction_input
from .trained_model import TrainedModel, compute_rank_correlations
from .versions import ModelVersion

SIGNIFICANCE_LEVEL = 0.05
MIN_UNITS = 6
# The variance factor of Fisher's z for a rank correlation (Fieller, Hartley and Pearson).
FISHER_Z_VARIANCE_FACTOR = 1.06
VALIDATION_FORMAT_VERSION = 1
UNSEARCHED_WARNING = (
    "Shared samples could not be searched for, since the model's training samples are only in the store that "
    "trained it. The scores are optimistic if any of these samples were in training."
)

type Scores = dict[str, Interval]


@dataclass(frozen=True)
class ValidationResult:
    version: ModelVersion
    cohort: Cohort
    prediction_result: PredictionResult
    scores: Scores
    null_scores: Scores
    """The scores of a null model, fitted on the training labels without features."""
    unseen_scores: Scores | None
    """The scores without the samples seen in training. None if too few remain."""
    interval_method: str
    panel_replication: list[Record]
    """Each feature's direction, and whether it replicates in the unseen samples."""
    threshold: Record | None
    decision_analysis: Record | None
    """Calibration, net benefit and subgroup scores in the unseen samples."""
    forced_comparison: Record | None
    """In the unseen samples, the ``scores`` of the forced features and the model's ``gains`` over them."""

    @property
    def positive_class(self) -> str | None:
        return self.prediction_result.outcome.label_encoding.get("positive_class")

    @property
    def metrics(self) -> dict[str, float | None]:
        return _get_point_estimates(self.scores)

    @property
    def warnings(self) -> list[Finding]:
        message = self.single_class_warning
        findings = [Finding("same_distribution", message)] if message else []
        if not self.prediction_result.overlap.was_searched:
            findings.append(Finding("new_samples", UNSEARCHED_WARNING))
        return [*findings, *self.prediction_result.warnings]

    @property
    def single_class_warning(self) -> str:
        """A warning if the labels vary but all samples have the same predicted class, or else empty."""
        result = self.prediction_result
        if not (result.outcome.class_names and result.outcome.has_variation):
            return ""
        predicted_classes = result.to_frame()["prediction"].unique()
        if len(predicted_classes) > 1:
            return ""
        advice = "" if result.alignment_note else " If the cohort is on another scale, pass --align."
        name = quote_name(predicted_classes[0])
        return f"Every sample is predicted as {name}, so the predicted classes are uninformative.{advice}"

    @property
    def n_unseen(self) -> int:
        return len(self.prediction_result.samples) - len(self.prediction_result.overlap.seen_samples)

    def to_json(self) -> dict[str, Any]:
        overlap, unseen = self.prediction_result.overlap, self.unseen_scores
        outcome, prediction = self.prediction_result.outcome, Prediction(self.prediction_result.outputs)
        return {
            "format": VALIDATION_FORMAT_VERSION,
            "cohort": self.version.cohort,
            "version": self.version.number,
            "model": self.version.path,
            "task": self.version.target_spec[1],
            "n_samples": len(self.prediction_result.samples),
            "n_unscored_samples": self.prediction_result.refused_count,
            "classes": self.cohort.classes,
            "positive_class": self.positive_class,
            "digest": self.cohort.digest,
            "metrics": self.metrics,
            "scores": self.scores,
            "guess_metrics": _get_point_estimates(self.null_scores),
            "without_shared": unseen
            and {"n_samples": self.n_unseen, "metrics": _get_point_estimates(unseen), "scores": unseen},
            "interval_method": self.interval_method,
            "notes": list(self.cohort.notes),
            "missing_features": self.prediction_result.missing_features,
            "shared_samples": {sample: overlap.training_ids.get(sample) for sample in overlap.seen_samples},
            "shared_samples_searched": overlap.was_searched,
            "warnings": [finding.to_record() for finding in self.warnings],
            "target": self.version.target_spec[0],
            "called_alike": self.single_class_warning or None,
            "alignment": self.prediction_result.alignment_note or None,
            "panel": self.panel_replication,
            "threshold": self.threshold,
            "use": self.decision_analysis,
            "over_forced": self.forced_comparison,
            "held_out": build_held_out_record(self.prediction_result.samples, outcome, [prediction]),
            "diagnostics": build_scorer(outcome).compute_diagnostics(prediction),
        }

    def format_headline(self) -> str:
        text = (
            f"Version {self.version.number} of {self.version.cohort} on "
            f"{format_count(len(self.prediction_result.samples), 'sample')}"
        )
        text += f"; the positive class is {quote_name(self.positive_class)}." if self.positive_class else "."
        if refused_count := self.prediction_result.refused_count:
            text += f" {format_count(refused_count, 'further sample')} could not be scored."
        if horizon := self.prediction_result.outcome.label_encoding.get("horizon"):
            text += f" The time-dependent AUC is at time {horizon:g}."
        if self.unseen_scores is None:
            text += " This is no independent validation: too few of the samples are new to the model."
        return " ".join(
            filter(None, (self.single_class_warning, text, self.prediction_result.alignment_note))
        )

    def build_score_table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows of the score table, as plain text."""
        columns = {f"All {len(self.prediction_result.samples):,} samples": self.scores}
        if self.prediction_result.overlap.seen_samples and self.unseen_scores:
            columns[f"The {self.n_unseen:,} not in training"] = self.unseen_scores
        rows = [
            [
                METRICS[name].label,
                *(format_interval(scores[name], name) for scores in columns.values()),
                format_number(null_score["value"], name),
            ]
            for name, null_score in self.null_scores.items()
        ]
        return ["Score", *columns, "Guess without features"], rows

    def format_replication(self) -> str:
        """Summarize the panel's replication in one sentence, or return "" if no feature was tested."""
        counts = Counter(
            row["replication"] for row in self.panel_replication if row["replication"] != "not tested"
        )
        n_same = counts["replicated"] + counts["same direction"]
        text = (
            f"Of {format_count(counts.total(), 'panel feature')} tested, {n_same} kept the direction seen in "
            f"training, {counts['replicated']} of them at q ≤ {SIGNIFICANCE_LEVEL}; "
            f"{counts['reversed']} clearly reversed."
        )
        return text if counts else ""

    def to_markdown(self) -> str:
        warnings = "\n".join(
            f"- **Warning:** {escape_markdown(finding.message)}" for finding in self.warnings
        )
        parts = (
            escape_markdown(self.format_headline()),
            format_markdown_table(*self.build_score_table()),
            self.format_replication(),
            warnings,
            self.interval_method,
        )
        return "\n\n".join(part for part in parts if part)


def validate_model(
    version: ModelVersion,
    cohort: Cohort,
    impute_missing: bool = False,
    alignment: AlignmentSpec | None = None,
) -> ValidationResult:
    """Score ``version`` on a labeled ``cohort``."""
    return _run_validation(version, version.load_model(), cohort, impute_missing, alignment=alignment)


def validate_file(
    version: ModelVersion,
    files: str | Path | Sequence[str],
    flags: Mapping[str, Any],
    impute_missing: bool = False,
    prevalence: float | None = None,
    alignment: AlignmentSpec | None = None,
) -> ValidationResult:
    """Read labeled ``files`` as the training files were read, and score ``version`` on them."""
    model, paths = version.load_model(), [str(files)] if isinstance(files, str | Path) else files
    if prevalence is not None:
        check_binary_outcome("prevalence", len(model.layout.classes))
    cohort = read_prediction_input(version, model, paths, flags, labeled=True)
    return _run_validation(version, model, cohort, impute_missing, prevalence, alignment)


def assess_panel_replication(model: TrainedModel, values: pd.DataFrame, outcome: Outcome) -> list[Record]:
    """Test whether each top feature correlates with ``outcome`` in the same direction as in training.

    Return one record per feature. ``values`` are preprocessed but not imputed. Under the null hypothesis of
    no rank correlation r, atanh(r) is normal with variance 1.06 / (n - 3), for n groups or samples. The
    q-values are Benjamini-Hochberg over the panel. A feature whose training correlation is within two
    standard errors of zero has no direction to replicate.
    """
    feature_table, values = model.feature_table.loc[model.top_features], values[model.top_features]
    training_correlation = feature_table["correlation"]
    row_count = model.summary.labels.row_count
    direction = np.sign(training_correlation) * (training_correlation.abs() * row_count**0.5 > 2)
    n_units = values.notna().groupby(outcome.unit_codes).any().sum()
    correlation = compute_rank_correlations(values, outcome).where(n_units >= MIN_UNITS)
    z = np.arctanh(correlation.clip(-1 + 1e-12, 1 - 1e-12))
    standard_error = (FISHER_Z_VARIANCE_FACTOR / (n_units - 3).clip(1)) ** 0.5
    p_value = pd.Series(2 * stats.norm.sf(z.abs() / standard_error), correlation.index).dropna()
    q_value = pd.Series(stats.false_discovery_control(p_value), p_value.index).reindex(correlation.index)
    same, opposite = correlation * direction > 0, correlation * direction < 0
    significant = q_value <= SIGNIFICANCE_LEVEL
    conditions = {
        "replicated": same & significant,
        "same direction": same,
        "reversed": opposite & significant,
        "opposite direction": opposite,
    }
    half_width = stats.norm.isf(SIGNIFICANCE_LEVEL / 2) * standard_error
    table = pd.DataFrame(
        {
            "feature": feature_table.index.to_series(),
            "status": feature_table["status"],
            "signal": feature_table["signal"].astype("Int64").mask(feature_table["signal"] == 0),
            "direction": direction.astype("Int64"),
            "training_correlation": training_correlation,
            "correlation": correlation,
            "low": np.tanh(z - half_width),
            "high": np.tanh(z + half_width),
            "p_value": p_value,
            "q_value": q_value,
            "replication": np.select(list(conditions.values()), list(conditions), "not tested"),
        },
        feature_table.index,
    )
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _run_validation(
    version: ModelVersion,
    model: TrainedModel,
    cohort: Cohort,
    impute_missing: bool,
    prevalence: float | None = None,
    alignment: AlignmentSpec | None = None,
) -> ValidationResult:
    outcome = _encode_cohort_labels(model, cohort)
    result = apply_model(model, cohort, outcome, impute_missing, alignment)
    if result.samples.empty:
        raise EnnsError(
            " ".join(["No sample can be scored.", *(finding.message for finding in result.warnings)])
        )
    model, cohort, outcome = result.model, result.cohort, result.outcome
    prediction, scorer = Prediction(result.outputs), BootstrapScorer(outcome)
    unseen_rows = np.flatnonzero(~result.samples.isin(result.overlap.seen_samples))
    unseen_outcome = outcome.take_rows(unseen_rows)
    unseen_scores = decision_analysis = forced_comparison = None
    if len(unseen_rows) > 1 or not result.overlap.seen_samples:
        unseen_scorer, predictions = (
            BootstrapScorer(unseen_outcome),
            {"enns": [prediction.take_rows(unseen_rows)]},
        )
        unseen_scores = unseen_scorer.estimate_scores(predictions["enns"])
        if forced_model := model.summary.forced_model:
            forced_outputs = forced_model.predict_outputs(
                model.preprocessor.transform(result.features), outcome
            )
            predictions["forced"] = [Prediction(forced_outputs).take_rows(unseen_rows)]
            gains = unseen_scorer.estimate_gains(predictions["enns"], predictions["forced"])
            forced_comparison = {
                "scores": unseen_scorer.estimate_scores(predictions["forced"]),
                "gains": gains,
            }
        subgroups = {name: [levels[row] for row in unseen_rows] for name, levels in cohort.subgroups.items()}
        prevalence = prevalence or version.lineage.settings.get("prevalence")
        decision_analysis = run_decision_analysis(
            unseen_outcome, predictions, unseen_scorer, subgroups, prevalence
        )
    return ValidationResult(
        version,
        cohort,
        result,
        scorer.estimate_scores(prediction),
        scorer.estimate_scores(Prediction(model.predict_null_outputs(outcome), is_null_model=True)),
        unseen_scores,
        scorer.method_description,
        assess_panel_replication(
            model,
            model.preprocessor.transform_without_imputation(result.features).iloc[unseen_rows],
            unseen_outcome,
        ),
        build_threshold_record(model.fit_result, model.outcome),
        decision_analysis,
        forced_comparison,
    )


def _encode_cohort_labels(model: TrainedModel, cohort: Cohort) -> Outcome:
    if cohort.labels is None:
        raise EnnsError(
            "Validation needs labels. Name them with --target or --labels, or use `enns predict`."
        )
    if cohort.task != model.layout.task:
        raise EnnsError(
            f"The model does {model.layout.task}, but these labels are for {cohort.task}. Check the target."
        )
    return model.encode_labels(cohort.labels, cohort.event_codes, cohort.groups)


def _get_point_estimates(scores: Scores) -> dict[str, float | None]:
    return {name: score["value"] for name, score in scores.items()}
