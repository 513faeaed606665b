"""Assembly of a pool: match the members' features, normalize each member separately and align them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...config import InputSettings, PreprocessSettings
from ...config.inputs import ValueKind
from ...io.cohort import MAX_FLOAT64_CELLS, Cohort
from ...io.findings import Finding
from ...io.pool import Pool, PoolMember
from ...io.value_type import ValueType
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, join_words, quote_name
from ...utils.membership import compute_membership_mask
from ..alignment import MIN_ALIGNMENT_SAMPLES, FeatureMoments
from ..description import describe_normalization
from ..kind_inference import infer_value_kind
from ..normalization import UNDETECTED, to_float_array
from ..preprocessor import AUTOMATIC_TRANSFORMS, Preprocessor
from ..training_set import extract_feature_frame, make_preprocessor
from .labels import merge_member_labels
from .member_alignment import fit_member_alignments
from .shared_samples import group_shared_samples

POOL_SITE_COLUMN = "cohort"


def assemble_pool(
    members: Mapping[str, Cohort], member_settings: Mapping[str, PreprocessSettings], settings: InputSettings
) -> Cohort:
    """Combine ``members`` into one cohort, using the pool's ``settings``.

    Each member becomes a site, and its samples are named ``member:id``.
    """
    first_member = next(iter(members.values()))
    ids = [f"{name}:{sample}" for name, cohort in members.items() for sample in cohort.features.index]
    index = pd.Index(ids, name="sample")
    labeled_cohort = merge_member_labels(members, settings, index)
    assert labeled_cohort.labels is not None
    features, dropped_features = _intersect_features(members)
    sites = pd.Series(
        [name for name, member in members.items() for _ in member.features.index],
        index,
        name=POOL_SITE_COLUMN,
    )
    member_rows = {name: (sites == name).to_numpy() for name in members}
    dtype = np.float32 if len(index) * len(features) > MAX_FLOAT64_CELLS else np.float64
    values = np.empty((len(index), len(features)), dtype)
    matched_members, preprocessors, moments = {}, {}, {}
    for name, cohort in members.items():
        rows = member_rows[name]
        reindexed = _reindex_features(
            _infer_member_kinds(cohort, member_settings[name]), features, first_member
        )
        matched_members[name] = replace(
            reindexed, labels=labeled_cohort.labels[rows].set_axis(reindexed.features.index)
        )
        preprocessors[name], values[rows] = _normalize_member(name, reindexed, member_settings[name])
        if len(preprocessors) > 1:
            _match_log_transforms(
                values, rows, reindexed, preprocessors[name], next(iter(preprocessors.values()))
            )
        moments[name] = FeatureMoments.from_values(values[rows])
    first_preprocessor = next(iter(preprocessors.values()))
    affines = fit_member_alignments(
        moments, list(members), [matrix.columns for matrix in first_preprocessor.get_matrix_normalizations()]
    )
    for name, affine in affines.items():
        rows = member_rows[name]
        values[rows] = affine.apply(values[rows])
    undetected = values == UNDETECTED
    values[undetected] = np.nan
    for name, member in matched_members.items():
        # A cell such as "<0.5" is undetected for the tests, but keeps its numeric value for the model.
        if (member_undetected := member.mask_undetected_values().undetected) is not None:
            undetected[member_rows[name]] |= member_undetected
    groups, overlap_findings = group_shared_samples(matched_members, index)
    pool_members = [
        PoolMember(
            name,
            member.features.shape[1],
            " ".join(describe_normalization(preprocessors[name])),
            affines[name],
        )
        for name, member in members.items()
    ]
    normalization_states = [
        matrix.export_state() for matrix in first_preprocessor.get_matrix_normalizations()
    ]
    pool = Pool(
        pool_members,
        dropped_features,
        normalization_states,
        first_preprocessor.get_settings().zero_as_missing,
    )
    return replace(
        _merge_design_fields(members, features, labeled_cohort),
        features=pd.DataFrame(values, index, features, copy=False),
        sites=sites,
        groups=groups,
        value_types={
            source: _merge_value_types(source, preprocessors)
            for source in first_preprocessor.get_matrix_masks()
        },
        undetected=undetected if undetected.any() else None,
        notes=_build_pool_notes(pool, len(features)),
        warnings=(*overlap_findings, *_collect_pool_warnings(members, len(features))),
        pool=pool,
    )


def _intersect_features(members: Mapping[str, Cohort]) -> tuple[pd.Index, pd.DataFrame]:
    """Return the shared features, in the first member's spelling, and a table of the dropped features."""
    reference_names = next(iter(members.values())).features.columns
    names_by_member = {
        name: pd.Series(member.features.columns, _match_name_case(member, reference_names))
        for name, member in members.items()
    }
    table = pd.concat(names_by_member, axis=1, sort=False)
    absent = table.isna()
    shared = reference_names[~absent.loc[reference_names].any(axis=1).to_numpy()]
    if not any(name not in next(iter(members.values())).covariates for name in shared):
        examples = [
            f"{name} has {format_list(member.features.columns, 3)}" for name, member in members.items()
        ]
        raise EnnsError(
            f"The members have no measured feature in common: {'; '.join(examples)}. Use the same feature "
            "names in all of them, for instance gene symbols."
        )
    absent = absent[absent.any(axis=1)]
    member_names = np.array(list(members), dtype=object)
    missing_from = [", ".join(member_names[row]) for row in absent.to_numpy()]
    return shared, pd.DataFrame(
        {"feature": absent.index.astype(str), "missing_from": missing_from}, dtype=str
    )


def _match_name_case(cohort: Cohort, reference_names: pd.Index) -> pd.Index:
    """Return the cohort's feature names, using the letter case of ``reference_names`` where they match."""
    names = cohort.features.columns
    unmatched = {name.casefold(): name for name in reference_names.difference(names)}
    exact_matches = compute_membership_mask(names, reference_names)
    return pd.Index(
        [
            name if is_exact else unmatched.pop(name.casefold(), name)
            for name, is_exact in zip(names, exact_matches, strict=True)
        ]
    )


def _infer_member_kinds(cohort: Cohort, settings: PreprocessSettings) -> Cohort:
    """Infer the value kinds from the member's whole table, which is more reliable than the shared subset."""
    preprocessor = make_preprocessor(cohort, settings)
    preprocessor.feature_names_in_ = cohort.features.columns.to_numpy(dtype=object)
    value_types = dict(cohort.value_types)
    for source, columns in (
        preprocessor.get_matrix_masks().items() if settings.transform in AUTOMATIC_TRANSFORMS else ()
    ):
        value_type = value_types.get(source, ValueType())
        values = cohort.features.to_numpy()[:, columns]
        if value_type.kind is None and not (np.fmin.reduce(values) < 0).any():
            kind, reason = infer_value_kind(values, preprocessor.feature_names_in_[columns])
            value_types[source] = replace(value_type, kind=kind, reason=reason)
    return replace(cohort, value_types=value_types)


def _reindex_features(cohort: Cohort, features: pd.Index, first_member: Cohort) -> Cohort:
    indices = _match_name_case(cohort, first_member.features.columns).get_indexer(features)
    table = cohort.features
    if not np.array_equal(indices, np.arange(table.shape[1])):
        table = table.iloc[:, indices]
    return replace(
        cohort,
        features=pd.DataFrame(table.to_numpy(), table.index, features, copy=False),
        undetected=None if cohort.undetected is None else cohort.undetected[:, indices],
        out_of_range=None if cohort.out_of_range is None else cohort.out_of_range[:, indices],
        covariates=first_member.covariates,
        forced=(),
    )


def _normalize_member(
    name: str, cohort: Cohort, settings: PreprocessSettings
) -> tuple[Preprocessor, np.ndarray]:
    """Normalize all samples and features without using labels. Undetected cells stay marked."""
    member_settings = PreprocessSettings.from_settings(settings).model_copy(
        update={"keep_bad_samples": True, "adjust": ()}
    )
    preprocessor = make_preprocessor(cohort, member_settings)
    try:
        return preprocessor, preprocessor.fit_normalize(extract_feature_frame(cohort, None), None)[0]
    except EnnsError as error:
        raise EnnsError(f"Member {name}: {error}") from None


def _match_log_transforms(
    values: np.ndarray, rows: np.ndarray, cohort: Cohort, preprocessor: Preprocessor, reference: Preprocessor
) -> None:
    """Rewrite the member's ``rows`` of ``values`` to log the same measurements as ``reference`` does."""
    references = {matrix.source: matrix for matrix in reference.normalizations_}
    for index, matrix in enumerate(preprocessor.normalizations_):
        other = references.get(matrix.source)
        if other is None or not matrix.kind == other.kind == "measurements" or matrix.levels is not None:
            continue
        raw = to_float_array(extract_feature_frame(cohort, None))[:, matrix.columns]
        log_floors = None
        if other.log_floors is not None:
            minima = raw.min(axis=0, where=raw > 0, initial=np.inf)
            log_floors = np.where(
                other.log2_mask, np.where(np.isinf(minima), other.log_floors, minima / 2), np.nan
            )
        preprocessor.normalizations_[index] = replace(matrix, log_floors=log_floors)
        if matrix.log_floors is not None or log_floors is not None:
            values[np.ix_(rows, matrix.columns)] = preprocessor.normalizations_[index].apply(raw)


def _merge_value_types(source: str, preprocessors: Mapping[str, Preprocessor]) -> ValueType:
    value_types = [
        (preprocessor.value_types or {}).get(source, ValueType()) for preprocessor in preprocessors.values()
    ]
    are_genotypes = all(value_type.kind == "genotypes" for value_type in value_types)
    missing_is_undetected = all(value_type.missing_is_undetected for value_type in value_types)
    are_logged = all(
        matrix.is_log2 or matrix.kind == "logged"
        for preprocessor in preprocessors.values()
        for matrix in preprocessor.get_matrix_normalizations()
        if matrix.source == source
    )
    kind: ValueKind = "genotypes" if are_genotypes else "logged" if are_logged else "measurements"
    return ValueType(kind, "as pooled", missing_is_undetected)


def _merge_design_fields(members: Mapping[str, Cohort], features: pd.Index, pooled: Cohort) -> Cohort:
    """Add the first member's feature metadata and all members' sample metadata to ``pooled``."""
    first_member = next(iter(members.values()))
    forced = dict.fromkeys(name for cohort in members.values() for name in cohort.forced)
    if missing_forced := [name for name in forced if name not in features]:
        members_with_feature = [
            name for name, cohort in members.items() if missing_forced[0] in cohort.features
        ]
        column = missing_forced[0].partition("=")[0]
        advice = "To read it in every member, give the pool --forced too."
        if all(column in cohort.encodings for cohort in members.values()):
            levels = [
                f"{name} has {format_list(member.encodings[column])}" for name, member in members.items()
            ]
            advice = f"Spell the levels of {quote_name(column)} alike: {'; '.join(levels)}."
        raise EnnsError(
            f"The forced feature {quote_name(missing_forced[0])} is only in "
            f"{join_words(members_with_feature)}. {advice}"
        )

    def concatenate_columns(
        member_columns: list[dict[str, list[Any]]], fill_value: str | None
    ) -> dict[str, list[Any]]:
        tables = [
            (columns, len(member.features))
            for columns, member in zip(member_columns, members.values(), strict=True)
        ]
        names = dict.fromkeys(name for table, _ in tables for name in table)
        return {
            name: [cell for table, row_count in tables for cell in table.get(name, [fill_value] * row_count)]
            for name in names
        }

    encodings = {
        column: levels
        for column, levels in first_member.encodings.items()
        if all(cohort.encodings.get(column) == levels for cohort in members.values())
    }
    return replace(
        pooled,
        forced=tuple(forced),
        sources=first_member.sources,
        blank_as_zero=first_member.blank_as_zero,
        covariates=tuple(name for name in first_member.covariates if name in features),
        encodings=encodings,
        mapped_groups={name: group for name, group in first_member.mapped_groups.items() if name in features},
        descriptors=concatenate_columns([member.descriptors for member in members.values()], None),
        subgroups=concatenate_columns([member.subgroups for member in members.values()], "unknown"),
    )


def _build_pool_notes(pool: Pool, n_features: int) -> tuple[str, ...]:
    dropped_note = (
        f" {format_count(len(pool.dropped_features), 'further feature')} had to be dropped."
        if len(pool.dropped_features)
        else ""
    )
    return (
        f"Pooled {join_words(pool.member_names)} on the {format_count(n_features, 'feature')} that all of "
        f"them have.{dropped_note}",
        *(
            f"{member.name}: {member.value_description}"
            for member in pool.members
            if member.value_description
        ),
    )


def _collect_pool_warnings(members: Mapping[str, Cohort], n_features: int) -> list[Finding]:
    findings = [
        Finding(warning.check, f"{name}: {warning.message}")
        for name, cohort in members.items()
        for warning in cohort.warnings
    ]
    for name, cohort in members.items():
        if len(cohort.features) < MIN_ALIGNMENT_SAMPLES:
            message = (
                f"{name} has only {format_count(len(cohort.features), 'sample')}, too few to estimate its "
                "scale, so its alignment and its scores are imprecise. Consider leaving it out."
            )
            findings.append(Finding("enough_samples", message))
    min_feature_count = min(cohort.features.shape[1] for cohort in members.values())
    if 2 * n_features < min_feature_count:
        message = (
            f"The members share only {format_count(n_features, 'feature')}, though each has "
            f"{min_feature_count:,} or more. Check that they use the same feature names: lost-features.csv "
            "lists the others."
        )
        findings.append(Finding("names_intact", message))
    return findings
