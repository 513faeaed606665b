"""Encode categorical columns as 0/1 indicators and date columns as day counts."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..column_matching import match_levels
from ..names import is_date, normalize_label
from ..table import Column
from .labels import read_categories

_FALSE_POSITIVE_RATE = 0.01


def list_levels(column: Column) -> tuple[str, ...]:
    return tuple(sorted(set(read_categories(column)) - {""}, key=normalize_label))


def determines_labels(column: Column, labels: np.ndarray) -> bool:
    """Return whether the column has at least three levels that each have a single label, beyond chance.

    If labels are independent of levels, k samples agree with probability ``sum(class_fractions ** k)``.
    """
    levels = np.array(read_categories(column))
    level_codes, class_codes = (
        np.unique(cells[levels != ""], return_inverse=True)[1] for cells in (levels, labels)
    )
    level_sizes, class_fractions = np.bincount(level_codes), np.bincount(class_codes) / len(class_codes)
    if len(level_sizes) < 3 or len(set(zip(level_codes.tolist(), class_codes.tolist(), strict=True))) > len(
        level_sizes
    ):
        return False
    return bool(
        math.prod((class_fractions**size).sum() for size in level_sizes[level_sizes > 1])
        < _FALSE_POSITIVE_RATE
    )


def make_indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    """Return one feature name per level, omitting the first level of a binary column."""
    return [f"{name}={level}" for level in (levels[1:] if len(levels) == 2 else levels)]


def encode_indicators(column: Column, levels: Sequence[str]) -> np.ndarray:
    """Return the indicator matrix, with NaN rows where the value is missing or not in ``levels``."""
    codes, _ = match_levels(read_categories(column), levels)
    values = (codes[:, None] == np.arange(len(levels))).astype(np.float64)
    values[codes < 0] = np.nan
    return values[:, 1:] if len(levels) == 2 else values


def parse_dates_as_days(cells: Sequence[str | None]) -> np.ndarray | None:
    """Return days since 1970-01-01 (NaN for empty cells), or None unless all cells are dates in one format.

    Dates such as 01/02/2024 are parsed month first, unless a value rules that out or they contain periods.
    """
    texts = pd.Series([cell or None for cell in cells], dtype=object)
    present_texts = texts.dropna()
    if present_texts.empty or not present_texts.map(is_date).all():
        return None
    has_periods = "." in present_texts.iloc[0][:6]
    for day_first in (has_periods, not has_periods):
        with warnings.catch_warnings():
            # pandas warns about format inference, which this loop verifies.
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(texts, dayfirst=day_first, errors="coerce", utc=True)
        if dates.count() == len(present_texts):
            return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(np.float64)
    return None
