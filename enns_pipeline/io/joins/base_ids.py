"""Detect replicate IDs such as ``700_1`` to ``700_4``, whose *base ID* is ``700``."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ...config import InputSettings
from ...utils.exceptions import EnnsError
from ..formats.frames import build_metadata_table
from ..names import get_common_affix_lengths
from ..table import Table

BASE_ID_COLUMN = "base id"
_REPLICATE_ID = re.compile(
    r"(?i)(?P<base>.*?[^\W_])(?P<end>[\W_]+(?P<word>(tech[\W_]?)?rep(licate)?|inj(ection)?|dup)[\W_]?\d*"
    r"|[\W_]+(r|run|t)?\d+\)?|[\W_]+[a-h]|(?<=\d)(?:[a-h]|(?:rep|r)\d))"
)
_MIN_BASE_IDS = 3
_MAX_SUFFIXES = 4


def extract_base_ids(ids: Sequence[str]) -> list[str]:
    """Strip the replicate suffix from each ID whose base is shared with another ID."""
    bases = [
        match["base"] if match else name
        for match, name in zip(_match_replicate_suffixes(ids), ids, strict=True)
    ]
    base_counts = Counter(bases)
    return [base if base_counts[base] > 1 else name for base, name in zip(bases, ids, strict=True)]


def has_replicate_suffixes(ids: Sequence[str]) -> bool:
    """Return whether ``ids`` show repeats, by a word as in ``700_rep2`` or by a few suffixes that recur.

    IDs that enumerate a class (``case_1`` to ``case_30``) or a batch (``run1_1`` to ``run1_40``) do not.
    """
    bases = extract_base_ids(ids)
    base_counts = Counter(bases)
    suffixes = [
        name.removeprefix(base) for name, base in zip(ids, bases, strict=True) if base_counts[base] > 1
    ]
    if not suffixes or len(base_counts) < _MIN_BASE_IDS:
        return False
    if any(match["word"] for match in _match_replicate_suffixes(ids) if match):
        return True
    is_widespread = 2 * len(suffixes) > len(ids) or "" in suffixes
    return is_widespread and len(set(suffixes)) <= min(_MAX_SUFFIXES, len(suffixes) / _MIN_BASE_IDS)


def _match_replicate_suffixes(ids: Sequence[str]) -> list[re.Match[str] | None]:
    """Match each ID against ``_REPLICATE_ID``, ignoring a common suffix such as ``.raw`` or ``_pos``."""
    common_suffix = ids[0][len(ids[0]) - get_common_affix_lengths(ids)[1] :] if len(ids) > 1 else ""
    extension = re.search(r"[._-][A-Za-z].*", common_suffix)
    return [_REPLICATE_ID.fullmatch(name.removesuffix(extension[0] if extension else "")) for name in ids]


def add_base_id_column(matrix: Table, settings: InputSettings) -> Table:
    """Add the base IDs to the annotation of ``matrix`` if ``--group 'base id'`` is given."""
    if settings.group != BASE_ID_COLUMN or matrix.find_columns(BASE_ID_COLUMN):
        return matrix
    if matrix.ids is None:
        raise EnnsError(f"{matrix.source} has no sample ids, and so no {BASE_ID_COLUMN}. Leave --group out.")
    sheet, bases = matrix.annotation, extract_base_ids(matrix.ids)
    columns = (
        {name: sheet.get_column(index).raw_texts.tolist() for index, name in enumerate(sheet.header)}
        if sheet
        else {}
    )
    ids = bases if settings.average_replicates else matrix.ids
    return replace(
        matrix,
        ids=ids,
        annotation=build_metadata_table(matrix.source, {BASE_ID_COLUMN: bases, **columns}, settings, ids),
    )
