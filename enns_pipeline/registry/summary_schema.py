"""The stored form of a ``TrainingSummary``. Every stored key is a string literal, as in ``schemas``."""

import numpy as np
from numpy.typing import NDArray

from ..evaluation.reweighting import FeatureCovariances
from ..outcomes.baseline_hazard import BaselineHazard
from ..preprocessing.alignment import FeatureMoments
from ..utils.typing import Record
from .store.serialization import select_arrays
from .training_reference import TrainingMoments
from .training_summary import (
    ColumnDistributions,
    FeatureDistributions,
    ForcedModel,
    LabelSummary,
    OutlierDetector,
    RiskModel,
    TrainingSummary,
)

type Arrays = dict[str, NDArray]


def export_summary(summary: TrainingSummary) -> tuple[Record, Arrays]:
    """Return the JSON record and the arrays of ``summary``."""
    labels, covariances, detector = summary.labels, summary.covariances, summary.outlier_detector
    distributions, columns = summary.distributions, summary.distributions.columns
    record: Record = {
        "row_count": labels.row_count,
        "unit_count": labels.unit_count,
        "has_enough_samples": labels.has_enough_samples,
        "distributions": {
            "features": distributions.names,
            "low": distributions.low,
            "high": distributions.high,
        },
        "outlier_threshold": detector.threshold,
        "forced": None,
    }
    arrays: Arrays = {
        "null_prediction": labels.null_prediction,
        "distributions.counts": columns.counts,
        "distributions.stds": columns.stds,
        "distributions.lows": columns.lows,
        "distributions.highs": columns.highs,
        "distributions.quantiles": columns.quantiles,
        "distributions.fractions_below": columns.fractions_below,
        "distributions.fractions_at_most": columns.cumulative_fractions,
        "covariances.columns": covariances.columns,
        "covariances.counts": covariances.counts,
        "covariances.means": covariances.means,
        "covariances.matrices": covariances.covariances,
        "outliers.means": detector.means,
        "outliers.precision": detector.precision,
        **_export_moments(summary.moments),
        **_export_risk_model(summary.risk_model, "risk."),
        **_export_risk_model(summary.null_risk_model, "null_risk."),
    }
    if (forced := summary.forced_model) is not None:
        record["forced"] = {"features": forced.names, "target_scaling": list(forced.target_scaling)}
        arrays |= {
            "forced.lows": forced.lows,
            "forced.highs": forced.highs,
            "forced.coefficients": forced.coefficients,
            "forced.intercepts": forced.intercepts,
            **_export_risk_model(forced.risk_model, "forced_risk."),
        }
    return record, arrays


def restore_summary(record: Record, arrays: Arrays) -> TrainingSummary:
    """Invert ``export_summary``."""
    forced_model = None
    if forced := record["forced"]:
        forced_model = ForcedModel(
            names=forced["features"],
            lows=arrays["forced.lows"],
            highs=arrays["forced.highs"],
            coefficients=arrays["forced.coefficients"],
            intercepts=arrays["forced.intercepts"],
            target_scaling=tuple(forced["target_scaling"]),
            risk_model=_restore_risk_model(select_arrays(arrays, "forced_risk.")),
        )
    distributions = record["distributions"]
    return TrainingSummary(
        labels=LabelSummary(
            row_count=record["row_count"],
            unit_count=record["unit_count"],
            has_enough_samples=record["has_enough_samples"],
            null_prediction=arrays["null_prediction"],
        ),
        distributions=FeatureDistributions(
            names=distributions["features"],
            columns=ColumnDistributions(
                counts=arrays["distributions.counts"],
                stds=arrays["distributions.stds"],
                lows=arrays["distributions.lows"],
                highs=arrays["distributions.highs"],
                quantiles=arrays["distributions.quantiles"],
                fractions_below=arrays["distributions.fractions_below"],
                cumulative_fractions=arrays["distributions.fractions_at_most"],
            ),
            low=distributions["low"],
            high=distributions["high"],
        ),
        moments=restore_moments(arrays),
        covariances=FeatureCovariances(
            columns=arrays["covariances.columns"],
            counts=arrays["covariances.counts"],
            means=arrays["covariances.means"],
            covariances=arrays["covariances.matrices"],
        ),
        outlier_detector=OutlierDetector(
            means=arrays["outliers.means"],
            precision=arrays["outliers.precision"],
            threshold=record["outlier_threshold"],
        ),
        forced_model=forced_model,
        risk_model=_restore_risk_model(select_arrays(arrays, "risk.")),
        null_risk_model=_restore_risk_model(select_arrays(arrays, "null_risk.")),
    )


def _export_moments(subset_moments: TrainingMoments) -> Arrays:
    """Return one (4, features) array for each subset: counts, means, variances and kurtoses."""
    return {
        f"scale.{subset}": np.array(
            [moments.counts, moments.means, moments.variances, moments.kurtoses], np.float32
        )
        for subset, moments in subset_moments.items()
    }


def restore_moments(arrays: Arrays) -> TrainingMoments:
    """Invert ``_export_moments``."""
    subset_moments = {}
    for subset, array in select_arrays(arrays, "scale.").items():
        counts, means, variances, kurtoses = array.astype(np.float64)
        subset_moments[subset] = FeatureMoments(
            counts=counts, means=means, variances=variances, kurtoses=kurtoses
        )
    return subset_moments


def _export_risk_model(model: RiskModel | None, prefix: str) -> Arrays:
    if model is None:
        return {}
    arrays = {
        "times": model.hazard.times,
        "cumulative": model.hazard.cumulative,
        "competing_cumulative": model.hazard.competing_cumulative,
        "competing_slope": model.hazard.competing_coefficient,
        "risks": model.risks,
        "ranks": model.ranks,
    }
    return {prefix + name: array for name, array in arrays.items()}


def _restore_risk_model(arrays: Arrays) -> RiskModel | None:
    if not arrays:
        return None
    hazard = BaselineHazard(
        times=arrays["times"],
        cumulative=arrays["cumulative"],
        competing_cumulative=arrays["competing_cumulative"],
        competing_coefficient=arrays["competing_slope"],
    )
    return RiskModel(hazard=hazard, risks=arrays["risks"], ranks=arrays["ranks"])
