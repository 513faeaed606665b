"""Detect the columns of a survival study that record its follow-up, and so would leak the outcome."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from ..joins.joined_tables import AlignedTable
from ..names import is_status_name, is_time_name
from ..table import CellKind
from .encoding import parse_dates_as_days
from .events import MIN_EVENTS

_MIN_EQUAL_FRACTION = 0.25
#: A small integer such as a grade equals a coarse time by chance, but not at this many distinct values.
_MIN_EQUAL_LEVELS = 12
_MIN_DURATION_CORRELATION = 0.99


def find_follow_up_columns(
    aligned_table: AlignedTable, times: np.ndarray, statuses: np.ndarray
) -> Iterator[int]:
    """Yield the indices of other endpoints' times and statuses, and of the details of the event.

    Another endpoint has the same time in the samples that are censored for both. A detail, such as the cause
    of death, is missing in exactly the samples of some statuses.
    """
    table, rows = aligned_table
    has_text, status_count = table.count_text_cells(rows) > 0, len(set(statuses))
    for index in table.get_edge_columns():
        name, numbers = table.header[index], table.values[rows, index]
        equal_times = times[numbers == times]
        is_time = (
            len(equal_times) >= _MIN_EQUAL_FRACTION * len(times)
            and len(set(equal_times)) >= _MIN_EQUAL_LEVELS
        )
        is_present = ~np.isnan(numbers)
        if has_text[index]:
            is_present |= aligned_table.get_column(index).kinds == CellKind.TEXT
        is_detail = MIN_EVENTS <= is_present.sum() <= len(rows) - MIN_EVENTS and (
            len(set(zip(is_present, statuses, strict=True))) == status_count
        )
        if is_time or is_detail or is_time_name(name) or is_status_name(name):
            yield index


def find_end_dates(columns: Mapping[str, Sequence[str | None]], times: np.ndarray) -> set[str]:
    """Return the names of the date columns that lie ``times``, in any unit, after another date column."""
    dates = {
        name: days for name, cells in columns.items() if (days := parse_dates_as_days(cells)) is not None
    }
    return {
        end
        for start, end in permutations(dates, 2)
        if (durations := pd.Series(dates[end] - dates[start])).nunique() >= _MIN_EQUAL_LEVELS
        and pd.DataFrame({"duration": durations, "time": times}).corr().to_numpy()[0, 1]
        > _MIN_DURATION_CORRELATION
    }
