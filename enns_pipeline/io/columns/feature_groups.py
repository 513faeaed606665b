"""Read the ``--feature-groups`` file, which maps features to groups."""

import csv
from pathlib import Path

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, quote_name
from ..formats.dialect import DELIMITERS
from ..formats.dispatch import read_plain_text
from ..names import clean_text
from .encoding import make_indicator_names
from .features import FeatureMatrixBuilder

_MISSING_GROUP_VALUES = ("", "NA", "N/A", "NaN", "nan", "-", "---")
_FORMAT_ADVICE = "Give two columns of delimited text: the feature, then its group."

type MappingRow = tuple[int, str, str]


def read_feature_groups(path: Path, features: FeatureMatrixBuilder, encoding: str | None) -> dict[str, str]:
    """Return the group of each feature listed in ``path``, and append a summary to ``features.notes``."""
    text, notes = read_plain_text(path, encoding)
    rows, features_by_name = _parse_mapping_rows(text, path.name), _index_features_by_name(features)

    def find_features(name: str) -> list[str]:
        return features_by_name.get(name) or features_by_name.get(name.casefold(), [])

    if not any(find_features(name) for _, name, _ in rows):
        is_swapped = any(find_features(group) for _, _, group in rows)
        raise EnnsError(
            f"{path.name} names none of the features, whose names include {format_list(features.names, 3)}. "
            + ("Swap its columns: the feature comes first." if is_swapped else _FORMAT_ADVICE)
        )
    groups: dict[str, str] = {}
    for line_number, name, group in rows:
        for feature in find_features(name) if group not in _MISSING_GROUP_VALUES else ():
            if groups.setdefault(feature, group) != group:
                raise EnnsError(
                    f"{path.name}, line {line_number:,}: {quote_name(name)} is in both "
                    f"{quote_name(groups[feature])} and {quote_name(group)}. Put each feature in one group."
                )
    if not groups:
        raise EnnsError(f"{path.name} gives no feature a group. {_FORMAT_ADVICE}")
    note = (
        f"{path.name} puts {len(groups):,} of {format_count(len(features.names), 'feature')} into "
        f"{format_count(len(set(groups.values())), 'group')}."
    )
    if not find_features(rows[0][1]):
        note += f" Its first line, {quote_name(rows.pop(0)[1])}, was taken as a header."
    if unknown_names := list(dict.fromkeys(name for _, name, _ in rows if not find_features(name))):
        note += (
            f" Ignored {format_count(len(unknown_names), 'name')} that no feature has: "
            f"{format_list(unknown_names, 3)}."
        )
    features.notes += [*notes, note]
    return {name: groups[name] for name in features.names if name in groups}


def _parse_mapping_rows(text: str, source: str) -> list[MappingRow]:
    lines = {
        line_number: line
        for line_number, line in enumerate(text.split("\n"), 1)
        if line.strip() and line[0] != "#"
    }
    # There are no numbers to infer the delimiter from, and names may contain the other delimiters.
    delimiter = next(
        (
            delimiter
            for delimiter in DELIMITERS.values()
            if 2 * sum(delimiter in line for line in lines.values()) > len(lines)
        ),
        None,
    )
    if delimiter is None:
        raise EnnsError(f"{source} has no second column. {_FORMAT_ADVICE}")
    rows = []
    for line_number, line in lines.items():
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        name, group, *extra_cells = *map(clean_text, cells), "", ""
        if any(extra_cells):
            raise EnnsError(f"{source}, line {line_number:,} has {len(cells):,} cells. {_FORMAT_ADVICE}")
        rows.append((line_number, name, group))
    return rows


def _index_features_by_name(features: FeatureMatrixBuilder) -> dict[str, list[str]]:
    """Map each accepted spelling to its features.

    Names match with or without the source prefix and in any letter case. An indicator name maps to all
    indicators of its categorical column.
    """
    members = {name: [name] for name in features.names}
    for name, levels in features.encodings.items():
        indicators = make_indicator_names(name, levels)
        members |= dict.fromkeys((name, *indicators), indicators)
    exact_index: dict[str, list[str]] = {}
    folded_index: dict[str, list[str]] = {}
    for name, feature_names in members.items():
        unprefixed_names = (name.removeprefix(f"{source}:") for source in features.sources)
        for spelling in {name, *unprefixed_names}:
            exact_index.setdefault(spelling, []).extend(feature_names)
            folded_index.setdefault(spelling.casefold(), []).extend(feature_names)
    return folded_index | exact_index
