"""Conversion of the table types that the estimators accept, and warnings about their samples."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from numpy.typing import NDArray
from scipy import sparse

from ..io.column_matching import format_unseen_levels, match_levels
from ..stats.sample_check import format_refusals
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list, quote_name
from ..utils.typing import IntArray

_LIBRARY_DIRECTORIES = (str(Path(__file__).parents[1]), str(Path(sklearn.__file__).parent))


def convert_to_pandas(table: Any) -> Any:
    """Convert an AnnData, or a polars or Arrow table or column, to pandas. Return other input unchanged."""
    # Looked up on the type, since pandas exposes a table's columns as its attributes.
    if hasattr(type(table), "var_names"):
        # Slicing reads a file-backed matrix into memory.
        return pd.DataFrame(convert_to_dense(table.X[:]), table.obs_names, table.var_names, copy=False)
    return table.to_pandas() if hasattr(type(table), "to_pandas") else table


def convert_to_dense(X: Any) -> Any:
    """Densify sparse input, as centering would. Sparse matrices become float32, which the selection uses."""
    if isinstance(X, pd.DataFrame) and any(isinstance(dtype, pd.SparseDtype) for dtype in set(X.dtypes)):
        return X.apply(np.asarray)
    return X.astype(np.float32).toarray() if sparse.issparse(X) else X


def has_column_names(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and X.columns.inferred_type == "string"


def convert_to_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Convert the non-numeric columns of ``table`` to floats, or raise an ``EnnsError`` that names one."""
    other_dtypes = {dtype for dtype in set(table.dtypes) if dtype.kind not in "biuf"}
    if not other_dtypes:
        return table
    table = table.copy(deep=False)
    for index in [index for index, dtype in enumerate(table.dtypes) if dtype in other_dtypes]:
        table.isetitem(index, _convert_column(table.iloc[:, index]))
    return table


def read_level_texts(column: pd.Series) -> list[str]:
    """Return the cells of a categorical column as text, which is empty for a missing value."""
    return column.astype(str).where(column.notna(), "").tolist()


def encode_levels(column: pd.Series, levels: Sequence[str]) -> IntArray:
    """Return each cell's index in ``levels``, or -1 if it is missing or, with a warning, an unseen level."""
    codes, unseen_levels = match_levels(read_level_texts(column), levels)
    if unseen_levels:
        warn_caller(format_unseen_levels(column.name, unseen_levels))
    return codes


def warn_on_refusals(reasons: NDArray[np.object_], X: Any) -> None:
    """Issue one warning for all samples of ``X`` that have a reason."""
    if reasons.any():
        warn_caller(format_refusals(pd.Series(reasons, X.index if isinstance(X, pd.DataFrame) else None)))


def warn_caller(message: str) -> None:
    """Issue a warning at the first caller outside this package and scikit-learn."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=_LIBRARY_DIRECTORIES)


def _convert_column(column: pd.Series) -> pd.Series:
    name = quote_name(column.name)
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise EnnsError(
            f"Column {name} contains dates or durations. Drop it, or convert it to numbers, such as days."
        )
    if column.dtype.kind == "c":
        raise EnnsError(f"Complex data not supported: column {name} must hold real numbers.")
    cells = column.astype(object).where(column.notna(), np.nan)
    try:
        return cells.astype(np.float64)
    except TypeError, ValueError:
        texts = cells.dropna().astype(str)
        examples = texts[pd.to_numeric(texts, errors="coerce").isna()].unique()
        raise EnnsError(
            f"Column {name} must hold numbers, but has {format_list(examples, 3)}. "
            "Replace these values with numbers or NaN."
        ) from None
