"""Read a training cohort from its files."""

from collections import Counter
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from ..config import InputSettings
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_list, quote_name
from .cohort import Cohort
from .column_roles import ColumnRole
from .columns.descriptors import collect_descriptors
from .columns.events import (
    check_event_count,
    check_missing_times,
    check_unused_status_column,
    read_events,
)
from .columns.feature_groups import read_feature_groups
from .columns.features import collect_features, resolve_forced_features
from .columns.follow_up import find_end_dates
from .columns.groups import (
    check_normal_tissue_labels,
    read_grouping_column,
    read_paired_labels,
    read_subgroups,
    resolve_groups,
)
from .columns.labels import (
    choose_task,
    describe_integer_target,
    read_categories,
    read_labels,
    read_outcome_cells,
    resolve_class_order,
    resolve_positive_class,
    validate_labels,
)
from .columns.missing_values import are_blanks_zero_counts, list_feature_codes, mask_missing_codes
from .control_samples import drop_control_samples
from .findings import Finding
from .joins.cohort_files import CohortFiles
from .joins.id_matching import flag_normal_tissue
from .joins.joined_tables import JoinedTables
from .joins.sample_ids import check_unique_ids
from .limits import MAX_SAMPLES
from .names import normalize_label
from .spec import get_feature_groups_path
from .table import Column


def read_cohort(settings: InputSettings, base_directory: Path) -> Cohort:
    """Read, orient and join the files in ``settings``; relative paths start from ``base_directory``."""
    if settings.map_label:
        raise EnnsError("--map-label is for a pool's members and for new samples. Leave it out.")
    files = CohortFiles(settings, base_directory)
    files.check_id_columns()
    files.check_export_flags()
    target = files.resolve_target()
    joined = files.join_tables(target)
    if settings.task in ("auto", "classification") and not settings.event:
        read_paired_labels(joined, target, settings)
    filter_columns = apply_sample_filters(joined, settings, target)
    outcome_columns = [name for name in (target, settings.event) if name]
    names_by_code = mask_missing_codes(joined, settings, outcome_columns)
    if biased_exclusions := drop_unlabeled_samples(joined, target, settings.event):
        raise EnnsError(biased_exclusions[0].message)
    _drop_normal_tissue(joined, settings, target)

    target_column = joined.require_column(target, "--target")
    _check_target_not_input(joined, target_column, settings)
    task = choose_task(target_column, settings)
    labels = read_labels(target_column, task)
    validate_labels(target_column, labels, task, joined.matrices[0].table.source)
    classes = sorted(set(labels)) if labels.dtype == object else []
    notes = _describe_merged_spellings(target_column, labels)
    notes += describe_integer_target(target_column, task) if settings.task == "auto" else []
    events = None
    if settings.event:
        events = read_events(joined.require_column(settings.event, "--event"), settings)
        _check_target_not_input(joined, events.column, settings)
        check_event_count(events)
        notes.append(events.note)
    elif settings.task == "auto":
        check_unused_status_column(joined, target_column)

    named_roles = (
        (target, ColumnRole.TARGET),
        (settings.event, ColumnRole.EVENT),
        (settings.group, ColumnRole.GROUP),
        (settings.site, ColumnRole.SITE),
        *((name, ColumnRole.FILTER) for name in filter_columns),
    )
    declared_roles: dict[str, ColumnRole] = {}
    for column_name, role in named_roles:
        if column_name:
            declared_roles.setdefault(column_name, role)
    outcomes = [labels, np.array(read_categories(events.column), dtype=object)] if events else [labels]
    features = collect_features(joined, settings, files.sources, declared_roles, outcomes)
    missing_codes = list_feature_codes(names_by_code, features)
    infers_zero_counts = (
        not settings.blank_as_zero and not missing_codes and are_blanks_zero_counts(features, settings)
    )
    if infers_zero_counts:
        features.notes.append(
            "The counts have no zeros, and rare features have the most blanks, so a blank is a zero. "
            "--values measurements keeps blanks missing."
        )
    blank_as_zero = settings.blank_as_zero or infers_zero_counts
    forced = resolve_forced_features(features, settings, joined.source_description)
    mapping_path = get_feature_groups_path(settings, base_directory)
    mapped_groups = read_feature_groups(mapping_path, features, settings.encoding) if mapping_path else {}
    index = pd.Index(joined.ids, name="sample")
    frame = features.build_frame(index, blank_as_zero)
    groups = resolve_groups(joined, settings, index)
    warnings = [*joined.warnings, *features.warnings, *check_normal_tissue_labels(joined, labels)]
    for name in forced:
        if frame[name].isna().all():
            raise EnnsError(
                f"{joined.source_description}: the forced feature {quote_name(name)} has no values. Leave "
                "it out."
            )
    descriptors = collect_descriptors(joined, features, outcome_columns)
    # The design may adjust for a descriptor, which would make an end date a predictor.
    for name in find_end_dates(descriptors, labels) if events else ():
        del descriptors[name]
        if features.column_roles.get(name) in (ColumnRole.DATE, ColumnRole.ANNOTATION):
            features.column_roles[name] = ColumnRole.FOLLOW_UP
    cohort = Cohort(
        features=frame,
        labels=pd.Series(labels, index, name=target_column.name),
        task=task,
        target=target_column.name,
        positive_class=resolve_positive_class(target_column, classes, settings),
        class_order=resolve_class_order(target_column, classes, settings),
        subgroups=read_subgroups(
            joined, settings.subgroups, [target_column.name, events.column.name if events else ""]
        ),
        groups=groups,
        sites=read_grouping_column(joined, settings.site, "--site", index),
        forced=forced,
        has_ids=joined.matrices[0].table.ids is not None,
        sources=tuple(features.sources),
        encodings=features.encodings,
        covariates=tuple(features.covariates),
        mapped_groups=mapped_groups,
        column_roles=features.column_roles,
        descriptors=descriptors,
        value_types=features.value_types,
        undetected=None if blank_as_zero else features.undetected_mask,
        out_of_range=features.out_of_range_mask,
        notes=(*joined.notes, *notes, *features.notes),
        warnings=tuple(warnings),
        missing_codes=missing_codes,
        blank_as_zero=blank_as_zero,
    )
    return events.attach_to(cohort) if events else cohort


def apply_sample_filters(joined: JoinedTables, settings: InputSettings, target: str | None) -> list[str]:
    """Filter the samples of ``joined`` in place and return the names of the filter columns."""
    if settings.group:
        joined.deduplicate_group_ids(settings.group)
    keep_columns = [joined.apply_filter(rule, keep=True) for rule in settings.keep_samples]
    drop_columns = [joined.apply_filter(rule, keep=False) for rule in settings.drop_samples]
    if not settings.keep_non_analytes:
        drop_control_samples(joined, target, keep_columns)
    return keep_columns + drop_columns


def drop_unlabeled_samples(joined: JoinedTables, target: str | None, event: str | None) -> list[Finding]:
    """Remove samples without a target or event value, then validate the sample count and ID uniqueness."""
    warnings = []
    if target and event:
        times, statuses = joined.require_column(target, "--target"), joined.require_column(event, "--event")
        if times.name == statuses.name:
            raise EnnsError(f"--target and --event both name {quote_name(event)}. Give the time as --target.")
        warnings = check_missing_times(times, statuses)
    for role, name in (("target", target), ("event", event)):
        if name is None:
            continue
        column = joined.require_column(name, f"--{role}")
        is_labeled = np.array([bool(label) for label in read_outcome_cells(column)])
        if not is_labeled.any():
            raise EnnsError(
                f"{column.table.source}: the {role} {quote_name(column.name)} is empty for every sample of "
                "the matrix. Choose another."
            )
        placeholders = sorted(set(compress(read_categories(column), ~is_labeled)) - {""})
        detail = f" (placeholders: {format_list(placeholders)})" if placeholders else ""
        joined.keep_samples(is_labeled, f"without a value for {quote_name(column.name)}{detail}")
    table, rows = joined.matrices[0]
    if len(rows) > MAX_SAMPLES:
        raise EnnsError(
            f"{table.source} has {len(rows):,} samples; the limit is {MAX_SAMPLES:,}. If these are "
            "features, pass --samples-in; otherwise keep fewer with --keep-samples."
        )
    check_unique_ids(table, rows, joined.id_column_name)
    return warnings


def _check_target_not_input(joined: JoinedTables, target: Column, settings: InputSettings) -> None:
    names_by_flag = {
        "--forced": settings.forced,
        "--covariates": settings.covariates,
        "--categorical": settings.categorical,
    }
    for flag, names in names_by_flag.items():
        for name in names:
            column = joined.find_column(name) or joined.find_column(name.partition(":")[2] or name)
            if column and column.name == target.name:
                raise EnnsError(
                    f"{flag} names the target {quote_name(name)}, which cannot also be a feature. Leave it "
                    "out; --task says whether the target holds classes."
                )


def _describe_merged_spellings(column: Column, labels: np.ndarray) -> list[str]:
    if labels.dtype != object:
        return []
    changes = Counter(
        (text, label) for text, label in zip(column.texts, labels, strict=True) if text != label
    )
    merged = ", ".join(f"{quote_name(text)} as {quote_name(label)}" for text, label in list(changes)[:10])
    return [f"Read the labels {merged}."] if changes else []


def _drop_normal_tissue(joined: JoinedTables, settings: InputSettings, target: str) -> None:
    """Remove the TCGA normal tissue samples if they carry the labels of tumors, such as a patient's stage."""
    filters_ids = any(
        normalize_label(rule.partition("=")[0]) == joined.id_column_name for rule in settings.keep_samples
    )
    is_normal = np.array(flag_normal_tissue(joined.ids))
    if settings.exact_ids or filters_ids or not 0 < is_normal.mean() <= 0.5:
        return
    labels = np.array(read_categories(joined.require_column(target, "--target")))
    # A class that consists mostly of normal tissue makes the tissue the subject of the study.
    tumor_counts, normal_counts = Counter(labels[~is_normal]), Counter(labels[is_normal])
    if np.mean([tumor_counts[label] >= normal_counts[label] for label in labels[is_normal]]) > 0.5:
        joined.keep_samples(~is_normal, "of normal tissue, by their barcodes, with the labels of tumours")
        joined.notes[-1] += f" To keep them, pass --keep-samples '{joined.id_column_name}=*'."
