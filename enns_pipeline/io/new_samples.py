"""Read new samples according to the layout of a model's training cohort."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..config import InputSettings
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from .blanks import find_zero_cells
from .cohort import COHORT_FORMAT_VERSION, Cohort, CohortLayout
from .column_matching import check_repeated_columns, format_unseen_levels, match_levels
from .columns.encoding import make_indicator_names, parse_dates_as_days
from .columns.events import read_events
from .columns.features import FeatureMatrixBuilder
from .columns.groups import PAIRED_CLASSES, read_paired_labels, read_subgroups, resolve_groups
from .columns.labels import read_categories, read_labels
from .columns.missing_values import mask_missing_codes, mask_training_codes
from .columns.roles import make_feature_names
from .joins.cohort_files import CohortFiles
from .joins.joined_tables import AlignedTable, JoinedTables
from .joins.target_lookup import has_variable
from .names import normalize_label
from .reader import apply_sample_filters, drop_unlabeled_samples
from .table import Column, Table
from .value_type import ValueType
from .vendors.profiles import SILAC_RATIOS

# Study-level settings. The other settings are file-specific, so new files do not inherit them.
_INHERITED_SETTINGS = {
    "missing",
    "invalid_as_missing",
    "table",
    "average_replicates",
    "drop",
    "group",
    "join",
    "map_label",
    "keep_non_analytes",
    "sample_column",
    "feature_column",
    "value_column",
}


def build_new_sample_settings(
    training_settings: InputSettings, files: Sequence[str | Path], flags: Mapping[str, Any]
) -> InputSettings:
    """Combine the inherited training settings with ``flags``, which take precedence."""
    inherited = training_settings.model_dump(include=_INHERITED_SETTINGS)
    if isinstance(training_settings.sheet, tuple):
        # The names of several sheets are the prefixes of the model's features.
        inherited["sheet"] = training_settings.sheet
    return InputSettings.from_values(**{**inherited, **flags, "files": [str(file) for file in files]})


def read_new_samples(
    settings: InputSettings,
    base_directory: Path,
    layout: CohortLayout,
    labeled: bool,
    required_features: Collection[str] | None = None,
) -> Cohort:
    """Read the training features that the new files contain, with their training names and order.

    Labels and events are read only if ``labeled`` is true. ``required_features`` (default: all) must not be
    ambiguous.
    """
    if layout.format > COHORT_FORMAT_VERSION:
        raise EnnsError("This model was stored by a newer enns-pipeline. Upgrade to use it.")
    files = CohortFiles(settings, base_directory, layout.features)
    files.check_id_columns()
    if "ratios" not in layout.kinds.values():
        files.matrices = [_exclude_silac_ratios(matrix) for matrix in files.matrices]
    if files.has_positional_labels and not labeled:
        files.sheet = None
    if (
        settings.target is None
        and layout.target
        and any(has_variable(table, layout.target) for table in files.tables)
    ):
        files.settings = settings.model_copy(update={"target": layout.target})
    target = _resolve_target(files, layout) if labeled else None
    expected_columns = list(dict.fromkeys(list_source_columns(layout, layout.features)))
    unprefixed_names = [_strip_source_prefix(name, layout) for name in expected_columns]
    folded_names = {name.casefold() for name in (*expected_columns, *unprefixed_names)}
    joined = files.join_tables(target, folded_names)
    event = (settings.event or layout.event) if labeled and layout.event else None
    if event and joined.find_column(event) is None:
        raise EnnsError(
            f"{joined.source_description} has no column {quote_name(event)} of events. Name it with --event."
        )
    if target and layout.classes == PAIRED_CLASSES:
        read_paired_labels(joined, target, settings, assume_paired=True)
    apply_sample_filters(joined, settings, target)
    if target and layout.missing_codes:
        mask_missing_codes(joined, settings, [target, event] if event else [target], outcomes_only=True)
    warnings = drop_unlabeled_samples(joined, target, event)
    events = read_events(joined.require_column(event, "--event"), settings, layout) if event else None

    required_features = layout.features if required_features is None else required_features
    required_columns = set(list_source_columns(layout, required_features))
    features = FeatureMatrixBuilder(settings.invalid_as_missing)
    _match_training_features(features, joined, layout, expected_columns, required_columns)
    index = pd.Index(joined.ids, name="sample")
    frame = features.build_frame(index)
    frame = mask_training_codes(frame, layout.missing_codes, features.notes)
    present_names = set(features.names)
    target_column = joined.require_column(target, "--target") if target else None
    ordered_names = [name for name in layout.features if name in present_names]
    undetected = features.undetected_mask
    out_of_range, column_indices = features.out_of_range_mask, frame.columns.get_indexer(ordered_names)
    subgroups = settings.subgroups or [
        name for name in layout.subgroups if labeled and joined.find_column(name)
    ]
    cohort = Cohort(
        features=frame[ordered_names],
        undetected=None if undetected is None else undetected[:, column_indices],
        out_of_range=None if out_of_range is None else out_of_range[:, column_indices],
        omits_undetected=any(
            aligned_table.table.vendor and aligned_table.table.vendor.omits_undetected
            for aligned_table in joined.matrices
        ),
        labels=pd.Series(_read_new_labels(target_column, layout, settings), index, name=target_column.name)
        if target_column
        else None,
        task=layout.task,
        target=target_column.name if target_column else None,
        positive_class=layout.positive_class,
        groups=_read_new_groups(joined, settings, index),
        subgroups=read_subgroups(
            joined, subgroups, [target_column.name if target_column else "", event or ""]
        ),
        has_ids=joined.matrices[0].table.ids is not None,
        sources=layout.sources,
        value_types={
            source: ValueType(settings.get_declared_kind(source)) for source in layout.sources or ("",)
        },
        encodings=features.encodings,
        covariates=tuple(name for name in layout.covariates if name in present_names),
        notes=(*joined.notes, *([events.note] if events else []), *features.notes),
        warnings=(*warnings, *joined.warnings),
    )
    if settings.blank_as_zero or layout.blank_as_zero:
        is_zero = find_zero_cells(cohort.marked_features, layout)
        notes = (*cohort.notes, f"Read {format_count(int(is_zero.sum()), 'missing measurement')} as zero.")
        cohort = replace(cohort, features=cohort.features.mask(is_zero, 0.0), undetected=None, notes=notes)
    return events.attach_to(cohort) if events else cohort


def list_source_columns(layout: CohortLayout, features: Collection[str]) -> list[str]:
    """Return ``features`` with the categorical columns in place of their indicators."""
    column_by_indicator = {
        indicator: name
        for name, levels in layout.encodings.items()
        for indicator in make_indicator_names(name, levels)
    }
    return [column_by_indicator.get(feature, feature) for feature in features]


def _exclude_silac_ratios(matrix: Table) -> Table:
    """Exclude the SILAC ratio columns, so that a model trained on intensities also reads intensities."""
    if matrix.vendor is None:
        return matrix
    return replace(
        matrix,
        vendor=replace(matrix.vendor, value_columns=matrix.vendor.value_columns.removeprefix(SILAC_RATIOS)),
    )


def _resolve_target(files: CohortFiles, layout: CohortLayout) -> str:
    try:
        return files.resolve_target()
    except EnnsError:
        # Retry with the training target, so that the error message names the expected column.
        files.settings = files.settings.model_copy(update={"target": files.settings.target or layout.target})
        return files.resolve_target()


def _strip_source_prefix(name: str, layout: CohortLayout) -> str:
    prefixes = (f"{source}:" for source in layout.sources)
    return name.removeprefix(next(filter(name.startswith, prefixes), ""))


def _match_training_features(
    features: FeatureMatrixBuilder,
    joined: JoinedTables,
    layout: CohortLayout,
    expected_columns: list[str],
    required_columns: set[str],
) -> None:
    missing_names = dict.fromkeys(expected_columns)
    covariates = {*layout.covariates, *layout.encodings}
    for aligned_table in joined.matrices:
        for name in _add_matching_columns(
            features, aligned_table, layout, list(missing_names), required_columns
        ):
            del missing_names[name]
    if not features.names:
        raise EnnsError(
            f"{joined.source_description} has none of the model's features "
            f"({format_list(expected_columns, 3)}); it has "
            f"{format_list(joined.matrices[0].table.header, 3)}. Name them as in the training file."
        )
    # Models stored by earlier releases may use a matrix's embedded annotation columns as features.
    embedded_sheets = [matrix.table.annotation for matrix in joined.matrices]
    for aligned_table in joined.sheets:
        eligible_names = [
            name for name in missing_names if name in covariates or aligned_table.table in embedded_sheets
        ]
        for name in _add_matching_columns(features, aligned_table, layout, eligible_names, required_columns):
            del missing_names[name]


def _add_matching_columns(
    features: FeatureMatrixBuilder,
    aligned_table: AlignedTable,
    layout: CohortLayout,
    expected_columns: list[str],
    required_columns: set[str],
) -> list[str]:
    """Add the table's ``expected_columns`` to ``features`` and return their names.

    The table is assigned to the training source with which it shares the most feature names.
    """
    names, expected_names = make_feature_names(aligned_table.table), set(expected_columns)
    prefixes = ["", *(f"{source}:" for source in layout.sources)]
    overlap_counts = {prefix: sum(prefix + name in expected_names for name in names) for prefix in prefixes}
    prefix = max(
        prefixes,
        key=lambda prefix: (
            overlap_counts[prefix],
            aligned_table.table.sheet_name.casefold() == (prefix[:-1].casefold() or None),
            aligned_table.table.source.startswith(prefix[:-1] or "/"),
        ),
    )
    exact_indices = {prefix + name: index for index, name in enumerate(names)}
    # Names that match only by ignoring letter case are repeats of each other too.
    name_by_key = {name.casefold(): name for name in expected_columns if name not in exact_indices}
    header = [prefix + name for name in aligned_table.table.header]
    check_repeated_columns(
        [name if name in expected_names else name_by_key.get(name.casefold(), name) for name in header],
        layout.features,
        required_columns & expected_names,
        lambda index: pd.Series(aligned_table.get_column(index).texts),
    )
    folded_indices = {
        name.casefold(): index for name, index in exact_indices.items() if name not in expected_names
    }
    matches = {}
    for name in expected_columns:
        index = exact_indices[name] if name in exact_indices else folded_indices.pop(name.casefold(), None)
        if index is not None:
            matches[name] = index
    if recased_count := sum(name not in exact_indices for name in matches):
        features.notes.append(f"Matched {recased_count:,} feature names ignoring letter case.")

    numeric_names = [name for name in matches if name not in layout.encodings]
    for name in set(numeric_names) & set(layout.covariates):
        if (days := parse_dates_as_days(aligned_table.get_column(matches[name]).texts)) is not None:
            features.add_date_column(days, name)
            numeric_names.remove(name)
    features.add_numeric_columns(
        aligned_table, np.array([matches[name] for name in numeric_names], dtype=np.intp), numeric_names
    )
    for name in (name for name in matches if name in layout.encodings):
        column, levels = aligned_table.get_column(matches[name]), layout.encodings[name]
        features.add_categorical_column(column, name, levels)
        if unseen_levels := match_levels(read_categories(column), levels)[1]:
            features.notes.append(format_unseen_levels(name, unseen_levels))
    return list(matches)


def _read_new_labels(column: Column, layout: CohortLayout, settings: InputSettings) -> np.ndarray:
    labels = read_labels(column, layout.task)
    if not layout.classes:
        return labels
    labels = np.array([settings.rename_label(label) for label in labels], dtype=object)
    class_by_key = {normalize_label(label): label for label in layout.classes}
    for index, label in enumerate(labels):
        if normalize_label(label) not in class_by_key:
            raise EnnsError(
                f"{column.format_location(index)}: the model knows the classes "
                f"{format_list(layout.classes, 10)}, not {quote_name(label)}. To leave it out, pass "
                f"--drop-samples {quote_shell_argument(f'{column.name}={label}')}. If it is one of them, "
                "say which with --map-label OLD=NEW."
            )
    return np.array([class_by_key[normalize_label(label)] for label in labels], dtype=object)


def _read_new_groups(joined: JoinedTables, settings: InputSettings, index: pd.Index) -> pd.Series | None:
    """Return the group column if it is complete, or the inferred groups if the column is absent."""
    column = joined.find_column(settings.group) if settings.group else None
    if column is None:
        return resolve_groups(joined, settings.model_copy(update={"group": None}), index)
    groups = read_categories(column)
    return None if "" in groups else pd.Series(groups, index, name=settings.group)
