"""The roles of input columns, and the role that a column's own name and values imply."""

import re
from enum import StrEnum

import numpy as np

from .formats.numbers import has_ambiguous_separator, is_error_message, is_number
from .names import (
    DATE_SERIALS,
    has_id_suffix,
    is_annotation_name,
    is_covariate_name,
    is_date,
    is_date_name,
    is_family_name,
    is_id_name,
    is_technical_name,
    normalize_label,
)
from .table import EDGE_COLUMN_COUNT, CellKind, Column, Table

#: A column with more levels than the first limit is categorical only if the levels are large on average.
_MAX_SMALL_LEVELS, _MAX_LEVELS, _MIN_MEAN_LEVEL_SIZE = 20, 100, 4
_MAX_GRADE_LEVELS = 10
_MIN_SAMPLES = 8
_MIN_SUBJECTS = 6
_MIN_BARCODE_VALUE = 100_000
_MIN_DATE_SERIAL = 2000
_HASH = re.compile(r"(?i)[\da-f]{32,}|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}")
_SPLIT_NAME = re.compile(r"(?i)(cv|k|data)?[ _.-]?(fold|split)([ _.-]?(no|index))?")
_SPLIT_LEVEL = re.compile(r"train(ing)?|test(ing)?|val(id(ation)?)?|cal(ibration)?|hold.?out|dev")


class ColumnRole(StrEnum):
    """What a column of the input becomes. The values appear in ``enns check``."""

    SAMPLE_ID = "sample id"
    TARGET = "target"
    EVENT = "event"
    GROUP = "group"
    SITE = "site"
    CONFOUNDER = "confounder"
    FILTER = "filter"
    NUMERIC = "numeric"
    CATEGORICAL = "categorical"
    IDENTIFIER = "identifier"
    HASH = "hash"
    DATE = "date"
    TEXT = "text"
    TECHNICAL = "technical"
    ANNOTATION = "annotation"
    FOLLOW_UP = "follow-up"
    RECODING = "recoding"
    DROPPED = "dropped"


def infer_column_role(table: Table, index: int, rows: np.ndarray, has_text: bool) -> ColumnRole:
    """Return the role that the name of column ``index`` and its cells in ``rows`` imply."""
    name, numbers = table.header[index], table.values[rows, index]
    if has_text:
        return _infer_text_role(table.get_column(index, rows))
    numbers = numbers[~np.isnan(numbers)]
    if not name and len(numbers) <= 1:
        return ColumnRole.TEXT
    if len(numbers) and is_date_name(name) and numbers.min() >= _MIN_DATE_SERIAL:
        return ColumnRole.DATE
    if np.isinf(numbers).any() or (numbers % 1).any():
        return ColumnRole.NUMERIC
    if name and is_id_name(name):
        return ColumnRole.IDENTIFIER
    if _SPLIT_NAME.fullmatch(name):
        return ColumnRole.ANNOTATION
    return _infer_integer_role(table, index, rows, numbers) if len(numbers) else ColumnRole.NUMERIC


def is_row_number(numbers: np.ndarray) -> bool:
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _infer_integer_role(table: Table, index: int, rows: np.ndarray, numbers: np.ndarray) -> ColumnRole:
    """Tell measured integers from dates, and from those too regular to be measured: IDs, ranks, barcodes."""
    name, cells = table.header[index], np.ix_(rows[:20], np.array(table.get_edge_columns()))
    edge_values = table.values[cells]
    edge_values = edge_values[np.isfinite(edge_values)]
    non_integer_fraction = (edge_values % 1 > 0).sum() / max(len(edge_values), 1)
    levels, sizes = np.unique(numbers, return_counts=True)
    are_serials = DATE_SERIALS.start <= levels[0] and levels[-1] < DATE_SERIALS.stop
    if are_serials and non_integer_fraction > 0.5 and np.median(edge_values) < DATE_SERIALS.start / 10:
        return ColumnRole.IDENTIFIER if has_id_suffix(name) else ColumnRole.DATE
    if index == 0 and table.n_rows >= _MIN_SAMPLES and is_row_number(table.values[:, 0]):
        return ColumnRole.IDENTIFIER
    if len(numbers) < max(_MIN_SAMPLES, len(rows)) or len(levels) < _MIN_SUBJECTS or is_covariate_name(name):
        return ColumnRole.NUMERIC
    # Doses and visits are equally regular, but have fewer levels than samples per level.
    span, has_small_levels = levels[-1] - levels[0], sizes.max() < len(levels)
    is_sorted = has_small_levels and bool((np.diff(numbers) >= 0).all())
    is_regular = (
        (has_small_levels and span == len(levels) - 1 and sizes.min() == sizes.max())
        or (is_sorted and (span < 3 * len(levels) or (index == 0 and sizes.max() == 1)))
        or (levels[0] >= _MIN_BARCODE_VALUE and span < levels[0] / 100)
    )
    if is_sorted and sizes.min() > 1 and _is_text_column_code(table, index, len(levels)):
        return ColumnRole.IDENTIFIER
    if has_id_suffix(name) and levels[0] >= 0:
        if is_sorted or (index == 0 and has_small_levels):
            return ColumnRole.IDENTIFIER
        is_regular = is_regular or name.casefold().endswith("id") or levels[0] >= _MIN_BARCODE_VALUE
    return ColumnRole.IDENTIFIER if is_regular and non_integer_fraction > 0.75 else ColumnRole.NUMERIC


def _is_text_column_code(table: Table, index: int, level_count: int) -> bool:
    """Return whether column ``index`` maps one to one to a text column, as a code does to a name."""
    text_indices = np.flatnonzero(table.count_text_cells() == table.n_rows)[:EDGE_COLUMN_COUNT]
    for codes, texts in map(table.factorize_column, text_indices.tolist()):
        if len(texts) == level_count == len(set(zip(codes, table.values[:, index], strict=True))):
            return True
    return False


def _infer_text_role(column: Column) -> ColumnRole:
    """Return the role of a column with text. It is ``NUMERIC`` if the text stands where numbers belong."""
    name, texts = column.name, column.raw_texts[column.kinds == CellKind.TEXT].tolist()
    numbers, distinct_texts = column.numbers[column.kinds == CellKind.NUMBER], set(texts)
    if is_id_name(name):
        return ColumnRole.IDENTIFIER
    if not len(numbers) and all(map(is_date, texts[:50])):
        return ColumnRole.DATE
    if all(map(_HASH.fullmatch, distinct_texts)):
        return ColumnRole.HASH
    keys = {*map(normalize_label, distinct_texts), *numbers.tolist()}
    mean_level_size = (len(texts) + len(numbers)) / len(keys)
    # Grades such as 0, 1, 2 and "3+" are categories, unlike one mistyped number.
    are_grades = (
        len(keys) <= _MAX_GRADE_LEVELS
        and min(mean_level_size, len(texts) / len(distinct_texts)) >= _MIN_MEAN_LEVEL_SIZE
        and not (numbers % 1).any()
        and all(re.search(r"\d", text) and not has_ambiguous_separator(text) for text in distinct_texts)
    )
    is_numeric = len(numbers) >= len(texts) or len(set(numbers)) > max(2, len(distinct_texts))
    is_numeric = is_numeric or bool((numbers % 1).any())
    if is_numeric and (is_annotation_name(name) or is_date_name(name)):
        return ColumnRole.DATE if is_date_name(name) else ColumnRole.TEXT
    has_only_errors = all(is_error_message(text, name) for text in distinct_texts)
    # Bins such as "<40" and ">60" repeat; measurements such as "12%" do not.
    are_malformed = 2 * sum(map(is_number, texts)) > len(texts) and len(keys) > 4
    if (has_only_errors and (len(numbers) or f"({name}" in texts[0])) or are_malformed:
        return ColumnRole.NUMERIC
    if is_numeric:
        return ColumnRole.CATEGORICAL if are_grades else ColumnRole.NUMERIC
    if len(keys) > 1 and all(_SPLIT_LEVEL.fullmatch(str(key)) for key in keys):
        return ColumnRole.ANNOTATION
    if 2 <= len(keys) <= min(_MAX_SMALL_LEVELS, len(texts) / 2):
        return ColumnRole.CATEGORICAL
    if has_id_suffix(name) or is_family_name(name) or is_technical_name(name):
        return ColumnRole.IDENTIFIER
    is_categorical = 2 <= len(keys) <= _MAX_LEVELS and mean_level_size >= _MIN_MEAN_LEVEL_SIZE
    return ColumnRole.CATEGORICAL if is_categorical else ColumnRole.TEXT
