"""The pandera schemas that every cohort must satisfy before training."""

import numpy as np
import pandas as pd
import pandera.pandas as pa

from ..config import PreprocessSettings
from ..io.cohort import Cohort
from ..io.columns.labels import MIN_LABELED_SAMPLES
from ..io.columns.numeric import MAX_ABS_VALUE
from ..preprocessing.normalization import check_non_negative_values
from ..utils.exceptions import EnnsError


def _is_finite(features: pd.DataFrame) -> bool:
    values = features.to_numpy()
    return not (np.fmax.reduce(values, None) > MAX_ABS_VALUE or np.fmin.reduce(values, None) < -MAX_ABS_VALUE)


def _has_varying_feature(features: pd.DataFrame) -> bool:
    values = features.to_numpy()
    # Fast path: nearly every table has a varying feature among its first 100 columns.
    return any((np.fmax.reduce(block) > np.fmin.reduce(block)).any() for block in (values[:, :100], values))


def _are_valid_names(names: pd.Index) -> bool:
    return names.is_unique and names.inferred_type == "string" and "" not in names


# The checks are frame-wide, because a schema with one entry per column takes minutes at 50,000 columns.
MATRIX_SCHEMA = pa.DataFrameSchema(
    name="matrix",
    checks=[
        pa.Check(lambda frame: frame.shape[1] > 0, error="it has no features. Check --drop"),
        pa.Check(
            lambda frame: len(frame) >= MIN_LABELED_SAMPLES,
            error=f"it has under {MIN_LABELED_SAMPLES} samples. Add more",
        ),
        pa.Check(
            lambda frame: _are_valid_names(frame.index),
            error="sample ids are empty or repeated. Make them unique",
        ),
        pa.Check(
            lambda frame: _are_valid_names(frame.columns),
            error="feature names are empty or repeated. Make them unique",
        ),
        pa.Check(
            lambda frame: frame.to_numpy().dtype.kind == "f", error="a feature is not numeric. Use --drop"
        ),
        pa.Check(_is_finite, error="a value is infinite. Replace it with a number or NA"),
        pa.Check(
            _has_varying_feature,
            error="every feature is constant or empty. Check --drop, and in a long table "
            "--value-column and --feature-column",
        ),
    ],
)


def _build_sample_schema(cohort: Cohort) -> pa.DataFrameSchema:
    variation_check = pa.Check(
        lambda column: column.nunique() > 1, error="all samples have one value. Choose another column"
    )
    label_checks = [variation_check]
    if not cohort.classes:
        label_checks.append(
            pa.Check(np.isfinite, error="a label is infinite. Replace it with a number or NA")
        )
    return pa.DataFrameSchema(
        name="samples",
        columns={
            "label": pa.Column(checks=label_checks),
            "group": pa.Column(checks=variation_check, required=False),
            "event": pa.Column(bool, required=False),
            "site": pa.Column(checks=variation_check, required=False),
        },
    )


def validate_matrix(cohort: Cohort, settings: PreprocessSettings | None = None) -> None:
    """Raise ``EnnsError`` if ``cohort`` cannot be trained on, taking ``settings`` into account if given."""
    features = cohort.features
    columns = {"label": cohort.labels, "group": cohort.groups, "site": cohort.sites, "event": cohort.events}
    samples = (
        {role: column.reindex(features.index) for role, column in columns.items() if column is not None}
        if features.index.is_unique
        else {}
    )
    try:
        MATRIX_SCHEMA.validate(features, inplace=True)
        _build_sample_schema(cohort).validate(pd.DataFrame(samples), inplace=True)
    except pa.errors.SchemaError as error:
        cause = (
            getattr(error.check, "error", None) or "a label, group or site is missing. Give every sample one"
        )
        raise EnnsError(f"The cohort cannot be trained on ({error.schema.name}): {cause}.") from None
    cohort.outcome  # noqa: B018 (raises if the labels are invalid for the task)
    if settings is not None:
        check_non_negative_values(cohort.features, ~cohort.features.columns.isin(cohort.covariates), settings)
