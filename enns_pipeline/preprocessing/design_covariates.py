"""The variables of a cohort's inferred technical factors, and their use on the training features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..io.cohort import Cohort
from ..io.columns.encoding import parse_dates_as_days
from ..io.design_factor import FINDING_ROLES
from ..io.names import is_technical_name
from ..utils.typing import FloatArray, IntArray
from .adjustment import PROPERTY_NAMES, PropertyModel, fit_feature_regressions
from .preprocessor import Preprocessor

#: A numeric column with at most this many distinct values is categorical, given enough samples per level.
MAX_NUMERIC_LEVELS = 12
MIN_MEAN_LEVEL_SIZE = 3


class EncodedColumn(NamedTuple):
    variables: FloatArray
    """Of shape (n_samples, n_variables), with NaN for a blank cell."""
    is_categorical: bool
    is_numeric: bool
    is_date: bool


def encode_categories(cells: Sequence[str | None]) -> FloatArray:
    """Return an indicator for each level but the first, with NaN for a blank cell."""
    codes, levels = pd.factorize(pd.Series(cells, dtype=object))
    indicators = (codes[:, None] == np.arange(1, len(levels))).astype(np.float64)
    indicators[codes < 0] = np.nan
    return indicators


def encode_column(name: str, cells: list[str | None]) -> EncodedColumn | None:
    """Encode a sample metadata column. Return None for text with mostly unique values, which is an id."""
    observed_cells = [cell for cell in cells if cell is not None]
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(np.float64)
    is_numeric = bool(np.isfinite(numbers).sum() == len(observed_cells))
    days = None if is_numeric else parse_dates_as_days(cells)
    max_levels = len(observed_cells) / MIN_MEAN_LEVEL_SIZE
    if is_numeric and not is_technical_name(name):
        max_levels = min(max_levels, MAX_NUMERIC_LEVELS)
    if len(set(observed_cells)) <= max_levels:
        return EncodedColumn(encode_categories(cells), True, is_numeric, days is not None)
    if not is_numeric and days is None:
        return None
    return EncodedColumn((numbers if days is None else days)[:, None], False, is_numeric, days is not None)


def build_design_covariates(
    cohort: Cohort, preprocessor: Preprocessor, raw: NDArray, rows: IntArray, *, include_findings: bool
) -> FloatArray:
    """Return the variables of the technical columns and sample properties in ``cohort.design``.

    ``raw`` holds the raw values of the cohort's ``rows``, on which ``preprocessor`` was fitted. The result
    has shape (len(rows), n_variables).
    """
    matrices = {matrix.source: matrix for matrix in preprocessor.get_matrix_normalizations()}
    variables = [np.empty((len(rows), 0))]
    for factor in cohort.design:
        if factor.role in FINDING_ROLES and not include_findings:
            continue
        if factor.role == "covariate":
            encoded = encode_column(factor.name, cohort.descriptors[factor.name])
            assert encoded is not None
            variables.append(encoded.variables[rows])
        for name in PROPERTY_NAMES:
            if factor.role == name:
                variables.append(PropertyModel.fit(name, raw, matrices[factor.source]).transform(raw))
    return np.column_stack(variables)


def shuffle_covariate_effects(
    values: NDArray, covariates: FloatArray, site_codes: IntArray, unadjusted_mask: NDArray[np.bool_]
) -> None:
    """Replace, in place, each row's fitted effect of ``covariates`` on ``values`` by that of a random row.

    The effect is then independent of the label, so a model cannot learn from it. It is not simply subtracted,
    because new samples have it and are not adjusted: they need neither their batch nor the whole table.
    """
    frame = pd.DataFrame(covariates)
    frame = frame.fillna(frame.mean()).fillna(0)
    within_sites = (frame - frame.groupby(site_codes).transform("mean")).to_numpy()
    coefficients = fit_feature_regressions(within_sites, values, unadjusted_mask)
    shuffled = np.random.default_rng(0).permutation(within_sites)
    values += (shuffled - within_sites).astype(values.dtype) @ coefficients.astype(values.dtype)
