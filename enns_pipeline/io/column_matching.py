"""Matching of new samples' repeated columns and categorical levels to those of training."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import count, takewhile

import numpy as np
import pandas as pd

from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list, quote_name
from ..utils.typing import IntArray
from .names import deduplicate_names, normalize_label

_NUMBER_SUFFIX = re.compile(r"\.[1-9]\d*$")


def check_repeated_columns(
    header: Sequence[str],
    training_columns: Sequence[str],
    required_columns: Collection[str],
    get_cells: Callable[[int], pd.Series],
) -> None:
    """Raise ``EnnsError`` if a name in ``header`` is repeated, is required and has no certain match.

    The match is certain if the columns have identical cells, or if training had as many of them and the
    columns are in the training order. ``get_cells`` returns the column at an index of ``header``.
    """
    indices_by_name = defaultdict(list)
    for index, name in enumerate(header):
        indices_by_name[name].append(index)
    if len(indices_by_name) == len(header):
        return
    unique_names, training_names = deduplicate_names(header), {*training_columns, *required_columns}
    common_names = set(unique_names).intersection(training_columns)
    has_training_order = [name for name in unique_names if name in common_names] == [
        name for name in training_columns if name in common_names
    ]
    for name, indices in indices_by_name.items():
        if len(indices) == 1:
            continue
        numbered_names = (f"{name}.{number}" for number in count(1))
        training_repeats = [name, *takewhile(training_names.__contains__, numbered_names)]
        if not any(repeat in required_columns for repeat in training_repeats):
            continue
        if has_training_order and [unique_names[index] for index in indices] == training_repeats:
            continue
        if not all(get_cells(indices[0]).equals(get_cells(index)) for index in indices[1:]):
            advice = (
                "Keep only the one that the model was trained on."
                if len(training_repeats) == 1
                else f"Give the columns in the training order, or name them {format_list(training_repeats)}."
            )
            raise EnnsError(
                f"The table has several columns called {quote_name(name)} with different values, and the "
                f"model needs that feature. {advice}"
            )


def resolve_repeated_columns(
    table: pd.DataFrame, training_columns: Sequence[str], required_columns: Collection[str]
) -> pd.DataFrame:
    """Apply ``check_repeated_columns``, then number the repeats of training and drop the other repeats.

    ``pandas.read_csv`` renames a repeat to ``name.1``, so that counts as ``name`` unless training had it.
    """
    names, training_names = list(table.columns), {*training_columns, *required_columns}
    shared_names = training_names.intersection(names)
    if len(shared_names) == len(names):
        return table
    header = [
        stem
        if name not in training_names and (stem := _NUMBER_SUFFIX.sub("", name)) in shared_names
        else name
        for name in names
    ]
    check_repeated_columns(header, training_columns, required_columns, lambda index: table.iloc[:, index])
    # The column that has the exact training name is the first of its repeats, wherever it stands.
    unique_names = pd.Index(deduplicate_names(names))
    is_surplus = pd.Index(header).isin(shared_names) & ~unique_names.isin(training_names)
    return table.set_axis(unique_names, axis=1).loc[:, ~is_surplus]


def match_levels(texts: Iterable[str], levels: Sequence[str]) -> tuple[IntArray, list[str]]:
    """Return each text's index in ``levels`` or -1, and the non-blank texts that match no level.

    Letter case and spaces are ignored.
    """
    code_by_key = {normalize_label(level): code for code, level in enumerate(levels)}
    text_codes, distinct_texts = pd.factorize(np.array(list(texts), dtype=object))
    keys = [normalize_label(text) for text in distinct_texts]
    codes = np.array([code_by_key.get(key, -1) for key in keys], dtype=np.int64)
    unseen_levels = [
        text for text, key in zip(distinct_texts, keys, strict=True) if key and key not in code_by_key
    ]
    return codes[text_codes], sorted(unseen_levels)


def format_unseen_levels(column: object, unseen_levels: Sequence[str]) -> str:
    return (
        f"{quote_name(column)} has levels unseen in training, read as missing: {format_list(unseen_levels)}."
    )
