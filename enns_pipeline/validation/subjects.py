"""Group the samples of one subject, by a column, by the sample IDs or by their values."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri, stdtr

from ..config import Settings
from ..io.cohort import Cohort
from ..io.columns.groups import get_subject_name_priority
from ..io.design_factor import DesignFactor
from ..io.joins.base_ids import BASE_ID_COLUMN, extract_base_ids, has_replicate_suffixes
from ..io.names import (
    deduplicate_names,
    has_id_suffix,
    is_batch_name,
    is_covariate_name,
    is_date,
    is_id_name,
    is_lab_metadata_name,
    normalize_label,
    number_to_text,
)
from ..outcomes import Outcome
from ..stats.replicates import (
    can_cross_validate,
    compute_rank_scores,
    compute_row_profiles,
    find_replicates,
    merge_groups,
    select_varying_columns,
    split_dominant_groups,
)
from ..utils.formatting import format_count, quote_name
from ..utils.typing import FloatArray, IntArray

REPLICATES = "replicates"
#: Significance level of each kind of evidence, divided among the candidate columns.
_SIGNIFICANCE_LEVEL = 2e-3
_MIN_NAMED_LEVELS = 3
_MIN_LEVELS = 6
_MIN_CODE_LEVELS = 8
_MIN_CODE_SPACING = 100
#: One word with a letter and a digit.
_CODE = r"(?=.*\d)(?=.*[A-Za-z])\S+"
#: Laboratory records that identify one specimen.
_SPECIMEN_NAME = re.compile(r"(?i)tube|vial")
_MAX_UNTESTED_REPEAT_FRACTION = 0.1
_MAX_LEVEL_FRACTION = 0.25
#: A column that is named like a batch, or holds dates, is a candidate only up to this mean level size.
_MAX_BATCH_LEVEL_SIZE = 3
#: In a matrix with more integer features than this, only the outermost ones are candidates.
_MAX_INTEGER_FEATURES = 20
_EDGE_FEATURE_COUNT = 2
_MIN_SIMILARITY_FEATURES = 3
#: Fraction of the levels or samples that must follow a pattern, which tolerates a few irregular subjects.
_MIN_REGULAR_FRACTION = 0.8


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A column that may identify subjects. ``cells`` is indexed by row and omits the blank cells."""

    name: str
    cells: pd.Series

    @cached_property
    def numbers(self) -> FloatArray | None:
        numbers = pd.to_numeric(self.cells, errors="coerce").to_numpy(np.float64)
        return numbers if np.isfinite(numbers).all() else None

    @cached_property
    def levels(self) -> IntArray:
        """The level of each cell, numbered in ascending order of value."""
        return pd.factorize(self.cells if self.numbers is None else self.numbers, sort=True)[0]

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.levels)

    @property
    def rows(self) -> IntArray:
        return self.cells.index.to_numpy()

    @property
    def has_small_levels(self) -> bool:
        return bool(len(self.sizes) >= 1.5 * self.sizes.mean())

    @property
    def is_balanced(self) -> bool:
        """Whether most levels have the same size, above 1. Chance ties have uneven sizes."""
        size_counts = np.bincount(self.sizes)[2:]
        return bool(size_counts.max(initial=0) >= _MIN_REGULAR_FRACTION * len(self.sizes))

    @property
    def has_codes(self) -> bool:
        """Whether the values are like IDs: text such as ``P07``, or numbers too sparse to tie by chance."""
        if len(self.sizes) < _MIN_CODE_LEVELS:
            return False
        if self.numbers is None:
            return bool(self.cells.str.fullmatch(_CODE).mean() >= _MIN_REGULAR_FRACTION)
        return bool(np.median(np.diff(np.unique(self.numbers))) > _MIN_CODE_SPACING)

    @property
    def is_technical(self) -> bool:
        if _SPECIMEN_NAME.search(self.name):
            return False
        return is_batch_name(self.name) or is_lab_metadata_name(self.name) or is_date(self.cells.iloc[0])

    def deduplicate(self, codes: IntArray) -> _Candidate:
        """Return a copy with only the first row of each group in ``codes``."""
        return _Candidate(self.name, self.cells[~pd.Index(codes[self.rows]).duplicated()])

    def encode_rows(self, row_count: int) -> IntArray:
        """Return a group code for every row. A row with a blank cell is its own group."""
        codes = -1 - np.arange(row_count)
        codes[self.rows] = self.levels
        return pd.factorize(codes)[0]


class _Evidence(NamedTuple):
    p_value: float
    description: str


def group_subjects(cohort: Cohort, settings: Settings) -> Cohort:
    """Return ``cohort`` with its repeated subjects and replicates grouped, and the evidence in ``design``."""
    disabled_keys = set(map(normalize_label, settings.no_adjust))
    values = cohort.features.to_numpy()
    columns = np.flatnonzero(~cohort.features.columns.isin(cohort.covariates))
    replicate_codes = find_replicates(values, cohort.outcome, columns)
    if cohort.groups is None:
        for candidate, evidence in _find_subject_columns(cohort, replicate_codes):
            if normalize_label(candidate.name) not in disabled_keys:
                cohort = _group_by_column(cohort, candidate, evidence, settings)
    if REPLICATES in disabled_keys:
        return cohort
    sizes = np.bincount(replicate_codes)
    description = (
        f"{sizes[sizes > 1].sum():,} samples are grouped as {format_count(int((sizes > 1).sum()), 'set')} of "
        "replicates: their values are identical, or far closer than those of other samples."
    )
    names = cohort.features.index.to_series()
    return _add_groups(cohort, replicate_codes, names, DesignFactor("groups", REPLICATES, description))


def _group_by_column(cohort: Cohort, candidate: _Candidate, evidence: str, settings: Settings) -> Cohort:
    column_codes = candidate.encode_rows(len(cohort.features))
    codes = split_dominant_groups(column_codes, cohort.outcome)
    description = (
        f"Samples are grouped by {quote_name(candidate.name)}, which has {len(candidate.sizes):,} values in "
        f"{len(candidate.cells):,} samples: {evidence}."
    )
    if codes.max() > column_codes.max():
        description += (
            " A value that holds a whole class or all events is not grouped, since it could not be held "
            "out, so the results may reflect that one subject."
        )
    names = cohort.features.index.to_series()
    names.iloc[candidate.rows] = candidate.cells.to_numpy()
    grouped = _add_groups(cohort, codes, names, DesignFactor("groups", candidate.name, description))
    requested_keys = {
        normalize_label(spelling)
        for name in (*settings.forced, *settings.covariates, *settings.categorical)
        for spelling in (name, name.partition(":")[2])
    }
    if grouped is cohort:
        return cohort
    # A text column with the same levels, such as the subjects' names, identifies them too.
    aliases = [
        name
        for name, cells in cohort.descriptors.items()
        if name in cohort.encodings and np.array_equal(pd.factorize(np.array(cells, object))[0], column_codes)
    ]
    for name in dict.fromkeys([candidate.name, *aliases]):
        is_retained = normalize_label(name) in requested_keys or is_covariate_name(name)
        if not (is_retained or grouped.get_column_mask(name).all()):
            grouped = grouped.drop_column(name)
    return grouped


def _add_groups(cohort: Cohort, codes: IntArray, names: pd.Series, factor: DesignFactor) -> Cohort:
    """Merge ``codes`` into the cohort's groups, unless that changes nothing or prevents cross-validation.

    A group is named after its first sample: by its existing group if there are groups, or else by ``names``.
    """
    outcome = cohort.outcome
    codes = merge_groups(outcome.unit_codes, codes)
    if codes.max() + 1 == outcome.n_units or not can_cross_validate(codes, outcome):
        return cohort
    names = names.rename(factor.name) if cohort.groups is None else cohort.groups
    first_rows = np.unique(codes, return_index=True)[1]
    group_names = np.array(deduplicate_names(names.iloc[first_rows].astype(str).tolist()), dtype=object)
    groups = pd.Series(group_names[codes].tolist(), cohort.features.index, name=names.name)
    return replace(cohort, groups=groups, design=(*cohort.design, factor))


def _find_subject_columns(cohort: Cohort, replicate_codes: IntArray) -> list[tuple[_Candidate, str]]:
    """Return the columns with a subject-like name, and the other column with the strongest evidence."""
    row_count = len(cohort.features)
    candidates = [
        candidate for candidate in _iter_candidates(cohort) if len(candidate.sizes) < len(candidate.cells)
    ]
    subject_columns = [
        (candidate, "its name denotes subjects")
        for candidate in _select_named_candidates(candidates, row_count)
    ]
    for candidate in candidates:
        if candidate.name == BASE_ID_COLUMN and has_replicate_suffixes(cohort.features.index.tolist()):
            subject_columns.append((candidate, "the sample ids differ only in a replicate suffix"))
    subject_codes = reduce(
        merge_groups,
        (candidate.encode_rows(row_count) for candidate, _ in subject_columns),
        np.arange(row_count),
    )
    # A column that has one value for each known subject is evidence only where subjects share a value.
    candidates = [
        candidate
        for candidate in candidates
        if _has_subject_structure(candidate.deduplicate(subject_codes))
        and not _is_label_alias(candidate, cohort.outcome)
    ]
    if not candidates:
        return subject_columns
    values = cohort.features.to_numpy()
    columns = select_varying_columns(values)
    scores = compute_rank_scores(values[:, columns])
    labels = pd.factorize(cohort.outcome.values)[0]
    results = []
    for candidate in candidates:
        column_mask = cohort.get_column_mask(candidate.name)
        other_scores = scores[:, ~column_mask[columns]]
        if column_mask.any() and _are_copies(candidate, other_scores):
            continue
        tested = _drop_replicates(candidate.deduplicate(subject_codes), replicate_codes)
        tests = [_test_similarity(tested, other_scores), _test_constant_labels(tested, labels)]
        tests += [_test_pairing(tested, labels)] if cohort.classes else []
        evidence = [test for test in tests if test.p_value < _SIGNIFICANCE_LEVEL / len(candidates)]
        if not evidence and not subject_columns and _is_repeated_identifier(candidate, labels):
            evidence = [_Evidence(1.0, "it holds identifiers, which repeat")]
        if evidence:
            results.append((candidate, evidence))
    if not results:
        return subject_columns
    # An attribute of the subjects, such as their age, may pass the tests too, but with weaker evidence.
    candidate, evidence = min(
        results, key=lambda result: sum(np.log(max(test.p_value, 1e-300)) for test in result[1])
    )
    return [*subject_columns, (candidate, ", and ".join(test.description for test in evidence))]


def _iter_candidates(cohort: Cohort) -> Iterator[_Candidate]:
    """Yield the metadata columns, the integer features that may be metadata, and the base IDs."""
    columns = dict(cohort.descriptors)
    for index in _find_integer_features(cohort.features.to_numpy()):
        source, _, name = str(cohort.features.columns[index]).partition(":")
        name = name if source in cohort.sources else cohort.features.columns[index]
        numbers = cohort.features.iloc[:, index].tolist()
        columns.setdefault(name, [number_to_text(float(number)) or None for number in numbers])
    if cohort.has_ids:
        columns.setdefault(BASE_ID_COLUMN, list(extract_base_ids(cohort.features.index.tolist())))
    for name, cells in columns.items():
        present_cells = pd.Series(cells, dtype=object).dropna()
        if len(present_cells) and (cohort.sites is None or name != cohort.sites.name):
            yield _Candidate(name, present_cells)


def _find_integer_features(values: NDArray) -> list[int]:
    """Return the indices of the integer features if they are few, or else of those at either edge."""
    # A few rows rule out nearly all continuous features.
    indices = np.flatnonzero(~(values[:: len(values) // 20 + 1] % 1 > 0).any(axis=0))
    if len(indices) > _MAX_INTEGER_FEATURES:
        indices = indices[np.minimum(indices, values.shape[1] - 1 - indices) < _EDGE_FEATURE_COUNT]
    return [index for index in indices.tolist() if not (values[:, index] % 1 > 0).any()]


def _select_named_candidates(candidates: list[_Candidate], row_count: int) -> list[_Candidate]:
    """Return the candidates with subject-like names, coarsest first, omitting any that crosses the others."""
    priorities = {candidate: get_subject_name_priority(candidate.name) for candidate in candidates}
    selected: list[_Candidate] = []
    codes = np.arange(row_count)
    for candidate in sorted(filter(priorities.get, candidates), key=priorities.__getitem__, reverse=True):
        # A value in most samples is a placeholder, such as a family ID of 0.
        is_subject = 2 * candidate.sizes[candidate.levels] <= row_count
        if len(set(candidate.levels[is_subject])) < _MIN_NAMED_LEVELS:
            continue
        candidate = _Candidate(candidate.name, candidate.cells[is_subject])
        merged_codes = merge_groups(codes, candidate.encode_rows(row_count))
        if merged_codes.max() < codes.max() and (not selected or 2 * merged_codes.max() > codes.max()):
            selected.append(candidate)
            codes = merged_codes
    return selected


def _has_subject_structure(candidate: _Candidate) -> bool:
    sizes = candidate.sizes
    if candidate.numbers is not None and (candidate.numbers % 1).any():
        return False
    return bool(
        _MIN_LEVELS <= len(sizes) < sizes.sum()
        and sizes.max() <= _MAX_LEVEL_FRACTION * sizes.sum()
        and (candidate.has_small_levels or candidate.is_balanced or candidate.has_codes)
        and not (candidate.is_technical and sizes.mean() > _MAX_BATCH_LEVEL_SIZE)
    )


def _is_label_alias(candidate: _Candidate, outcome: Outcome) -> bool:
    """Return whether most levels hold a whole class each."""
    codes = candidate.encode_rows(outcome.n_rows)
    remaining_repeats = outcome.n_rows - 1 - split_dominant_groups(codes, outcome).max()
    return bool(2 * remaining_repeats < outcome.n_rows - 1 - codes.max())


def _is_repeated_identifier(candidate: _Candidate, labels: IntArray) -> bool:
    """Return whether a column holds IDs, by its name or by almost unique codes. Few repeats allow no test."""
    if (
        candidate.name == BASE_ID_COLUMN
        or candidate.is_technical
        or candidate.sizes.mean() > _MAX_BATCH_LEVEL_SIZE
    ):
        return False
    first, second, is_within = _pair_adjacent_rows(candidate)
    has_id_name = is_id_name(candidate.name) or (
        has_id_suffix(candidate.name) and candidate.name.casefold().endswith("id")
    )
    return has_id_name or bool(
        candidate.numbers is None
        and candidate.has_codes
        and is_within.mean() < _MAX_UNTESTED_REPEAT_FRACTION
        and (labels[first] == labels[second])[is_within].all()
    )


def _are_copies(candidate: _Candidate, scores: NDArray) -> bool:
    """Return whether most features are constant within the levels, as any feature is among exact copies."""
    first, second, is_within = _pair_adjacent_rows(candidate)
    is_constant = (scores[first[is_within]] == scores[second[is_within]]).all(axis=0)
    return bool(2 * is_constant.sum() > scores.shape[1])


def _drop_replicates(candidate: _Candidate, replicate_codes: IntArray) -> _Candidate:
    """Keep one of each set of replicates if a numeric column joins several sets, as a measured value does."""
    deduplicated = candidate.deduplicate(replicate_codes)
    joins_sets = len(candidate.sizes) < 0.9 * len(deduplicated.cells)
    return deduplicated if candidate.numbers is not None and joins_sets else candidate


def _pair_adjacent_rows(candidate: _Candidate) -> tuple[IntArray, IntArray, NDArray[np.bool_]]:
    """Sort the rows by level. Return each row, its successor, and whether the two share a level."""
    order = np.lexsort([np.random.default_rng(0).random(len(candidate.levels)), candidate.levels])
    rows = candidate.rows[order]
    return rows[:-1], rows[1:], np.diff(candidate.levels[order]) == 0


def _test_similarity(candidate: _Candidate, scores: NDArray) -> _Evidence:
    """Test whether samples of one level correlate more than samples of adjacent levels.

    A quantity that affects the features, such as age, makes both kinds of pair equally similar.
    """
    description = "samples with the same value have more similar features than others"
    first, second, is_within = _pair_adjacent_rows(candidate)
    if (
        scores.shape[1] < _MIN_SIMILARITY_FEATURES
        or not candidate.has_small_levels
        or min(is_within.sum(), (~is_within).sum()) < 2
    ):
        return _Evidence(1.0, description)
    profiles = compute_row_profiles(scores)
    correlations = np.einsum("ij,ij->i", profiles[first], profiles[second])
    normal_scores = ndtri(pd.Series(correlations).rank().to_numpy() / (len(correlations) + 1))
    within, between = normal_scores[is_within], normal_scores[~is_within]
    degrees_of_freedom = len(correlations) - 2
    variance = (len(within) * within.var() + len(between) * between.var()) / degrees_of_freedom
    standard_error = np.sqrt(max(variance, 1e-12) * (1 / len(within) + 1 / len(between)))
    return _Evidence(
        float(stdtr(degrees_of_freedom, (between.mean() - within.mean()) / standard_error)), description
    )


def _test_constant_labels(candidate: _Candidate, labels: IntArray) -> _Evidence:
    """Test whether each level has a single label, beyond chance."""
    description = "each value has a single label"
    first, second, is_within = _pair_adjacent_rows(candidate)
    agrees = labels[first] == labels[second]
    if not agrees[is_within].all():
        return _Evidence(1.0, description)
    fractions = np.bincount(labels[candidate.rows]) / len(candidate.rows)
    sizes, size_counts = np.unique(candidate.sizes, return_counts=True)
    p_value = float(np.prod((fractions ** sizes[:, None]).sum(axis=1) ** size_counts))
    if candidate.numbers is not None and not candidate.is_balanced and not candidate.has_codes:
        # A score that defines the label is constant within levels too, but also between adjacent levels.
        adjacent_agreement = float(agrees[~is_within].mean())
        is_ordered = adjacent_agreement > (1 + (fractions**2).sum()) / 2 or not adjacent_agreement
        p_value = 1.0 if is_ordered else max(p_value, adjacent_agreement ** int(is_within.sum()))
    return _Evidence(p_value, description)


def _test_pairing(candidate: _Candidate, labels: IntArray) -> _Evidence:
    """Test whether the levels are balanced, and none has a class twice."""
    description = "the samples of each value have different classes, as in a paired design"
    labels = labels[candidate.rows]
    repeats_class = pd.MultiIndex.from_arrays([candidate.levels, labels]).has_duplicates
    if not candidate.is_balanced or repeats_class or is_lab_metadata_name(candidate.name):
        return _Evidence(1.0, description)
    disagreement = 1 - ((np.bincount(labels) / len(labels)) ** 2).sum()
    return _Evidence(float(disagreement ** (candidate.sizes * (candidate.sizes - 1) // 2).sum()), description)
