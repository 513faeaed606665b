"""Blank cells of new samples, for a model whose training read blanks as zeros."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cohort import CohortLayout


def list_matrix_masks(names: pd.Index, layout: CohortLayout) -> list[NDArray[np.bool_]]:
    """Return, for each matrix that has features in ``names``, their mask. Covariates are in no matrix."""
    prefixes = np.full(len(names), "", dtype=object)
    for source in sorted(layout.sources, key=len):
        prefixes[names.str.startswith(f"{source}:")] = source
    is_measurement = ~names.isin(layout.covariates)
    return [is_measurement & (prefixes == prefix) for prefix in pd.unique(prefixes[is_measurement])]


def find_zero_cells(marked_features: pd.DataFrame, layout: CohortLayout) -> NDArray[np.bool_]:
    """Return the mask of the blank (NaN) and undetected (-inf) cells to read as zero.

    A sample that is blank in a whole matrix was not assayed, so those cells stay missing.
    """
    values = marked_features.to_numpy()
    is_blank = np.isnan(values)
    is_assayed = np.zeros(values.shape, dtype=bool)
    for columns in list_matrix_masks(marked_features.columns, layout):
        is_assayed[:, columns] = ~is_blank[:, columns].all(axis=1, keepdims=True)
    return is_assayed & (is_blank | np.isneginf(values))
