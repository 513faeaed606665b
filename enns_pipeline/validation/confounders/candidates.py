"""Confounder candidates: the sample metadata columns and the sample properties of each matrix."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...config.preprocessing import SampleProperty
from ...io.cohort import Cohort
from ...io.names import (
    is_clinical_name,
    is_family_name,
    is_person_name,
    is_sample_name,
    is_technical_name,
    normalize_label,
)
from ...preprocessing.adjustment import PROPERTY_NAMES, PropertyModel, has_property
from ...preprocessing.design_covariates import encode_categories, encode_column
from ...preprocessing.measurements import Measurements
from ...preprocessing.normalization import Normalization
from ...utils.typing import FloatArray

#: Below these standard deviations, the log2 depth and the missing fraction are treated as constant. A few
#: features that are undetected in one class are an effect of that class, not of the samples' quality.
MIN_STD_BY_KIND = {"depth": 0.1, "missing": 0.01}
#: These name either the classes or where the samples came from.
_AMBIGUOUS_NAME = re.compile(r"(?i)cohort|study")
_LABEL_LIKE_NAME = re.compile(
    r"(?i)title|description|source.name|label|class|condition|diagnosis|disease|phenotype|outcome"
)

type RowIndices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class ConfounderCandidate:
    """A per-sample variable that might confound the association between the label and the features."""

    name: str
    kind: Literal["column", "site", "level", "depth", "missing", "ancestry"]
    fit_variables: Callable[[RowIndices], FloatArray]
    """Fits on the given rows and returns (n_samples, n_variables) for all rows, with NaN if unknown."""
    row_count: int
    is_technical: bool = True
    """False for a biological column, which may be a consequence of the outcome."""
    is_adjusted: bool = False
    """Whether the tests are already adjusted for it."""
    source: str = ""
    """For a sample property, the name of its matrix."""
    levels: list[str | None] | None = None
    """Each sample's category, if the candidate is categorical."""
    feature_mask: NDArray[np.bool_] | None = None
    """For a column, the features that encode it. For a level that can be subtracted, those of its matrix."""
    is_numeric_code: bool = False

    @cached_property
    def variables(self) -> FloatArray:
        return self.fit_variables(np.arange(self.row_count))

    @property
    def factor_name(self) -> str:
        """The name by which ``--no-adjust`` refers to it."""
        return self.name if self.kind in ("column", "site") else self.kind


def find_confounder_candidates(cohort: Cohort, measurements: Measurements) -> list[ConfounderCandidate]:
    """Return the candidates for the rows of ``measurements``. Groups and forced features are excluded."""
    rows = measurements.preprocessor.training_rows_
    is_forced = cohort.features.columns.isin(cohort.forced)
    role_keys = {
        normalize_label(str(series.name)) for series in (cohort.groups, cohort.sites) if series is not None
    }
    candidates = []
    if cohort.sites is not None:
        sites = cohort.sites.iloc[rows].tolist()
        indicators, name = encode_categories(sites), str(cohort.sites.name or "site")
        candidates.append(
            ConfounderCandidate(name, "site", lambda _: indicators, len(rows), is_adjusted=True, levels=sites)
        )
    for name, cells in cohort.descriptors.items():
        if not (
            normalize_label(name) in role_keys
            or is_forced[cohort.get_column_mask(name)].any()
            or _is_subject_name(name)
            or _is_label_alias(name, cells, cohort)
        ) and (candidate := _build_column_candidate(cohort, name, rows)):
            candidates.append(candidate)
    for matrix in measurements.preprocessor.get_matrix_normalizations():
        candidates += _iter_matrix_candidates(matrix, measurements)
    adjusted = {(factor.name, factor.source) for factor in cohort.design}
    return [
        replace(candidate, is_adjusted=True)
        if (candidate.factor_name, candidate.source) in adjusted
        else candidate
        for candidate in candidates
        if _has_variance(candidate)
    ]


def _is_subject_name(name: str) -> bool:
    """Return whether ``name`` identifies subjects."""
    return is_person_name(name) or is_family_name(name) or is_sample_name(name)


def _is_label_alias(name: str, cells: list[str | None], cohort: Cohort) -> bool:
    """Return whether a column maps one-to-one to the classes, and its name or values suggest the label."""
    if (
        not cohort.classes
        or cohort.labels is None
        or (is_technical_name(name) and not _AMBIGUOUS_NAME.search(name))
    ):
        return False
    pairs = {(cell, str(label)) for cell, label in zip(cells, cohort.labels, strict=True) if cell}
    if not len(pairs) == len({cell for cell, _ in pairs}) == len({label for _, label in pairs}):
        return False
    contains_label = all(len(label) > 2 and label.casefold() in cell.casefold() for cell, label in pairs)
    return contains_label or _LABEL_LIKE_NAME.search(name) is not None


def _build_column_candidate(cohort: Cohort, name: str, rows: RowIndices) -> ConfounderCandidate | None:
    cells = cohort.descriptors[name]
    if (column := encode_column(name, cells)) is None:
        return None
    variables = column.variables[rows]
    return ConfounderCandidate(
        name,
        "column",
        lambda _: variables,
        len(rows),
        is_technical=is_technical_name(name) or (column.is_date and not is_clinical_name(name)),
        levels=[cells[row] for row in rows] if column.is_categorical else None,
        feature_mask=cohort.get_column_mask(name),
        is_numeric_code=column.is_categorical and column.is_numeric and variables.shape[1] > 1,
    )


def _iter_matrix_candidates(
    normalization: Normalization, measurements: Measurements
) -> Iterator[ConfounderCandidate]:
    suffix = f" of {normalization.source}" if normalization.source else ""
    create_candidate = partial(
        ConfounderCandidate, row_count=len(measurements.raw), source=normalization.source
    )
    if (level := measurements.get_sample_level(normalization)) and level.is_shared():
        yield create_candidate(
            f"overall level{suffix}",
            "level",
            level.fit_levels,
            is_adjusted=normalization.levels is not None,
            feature_mask=normalization.columns if level.is_log_scale else None,
        )
    for name, description in PROPERTY_NAMES.items():
        if (
            has_property(normalization.kind, name)
            and name not in measurements.preprocessor.get_settings().adjust
        ):
            fit_variables = partial(_fit_property_variables, name, measurements.raw, normalization)
            yield create_candidate(description.removeprefix("the ") + suffix, name, fit_variables)


def _fit_property_variables(
    name: SampleProperty, raw: NDArray, normalization: Normalization, rows: RowIndices
) -> FloatArray:
    return PropertyModel.fit(name, raw[rows] if name == "ancestry" else raw, normalization).transform(raw)


def _has_variance(candidate: ConfounderCandidate) -> bool:
    variables = candidate.variables
    complete_rows = variables[~np.isnan(variables).any(axis=1)]
    return bool(
        complete_rows.size and complete_rows.std(axis=0).max() > MIN_STD_BY_KIND.get(candidate.kind, 0)
    )
