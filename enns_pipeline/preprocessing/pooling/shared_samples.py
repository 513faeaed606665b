"""Detection of samples that occur in two members. They are grouped to prevent train-test leakage."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ...io.cohort import Cohort
from ...io.findings import Finding
from ...stats.linear_algebra import normalize_rows
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, quote_name
from ..sample_overlap import are_serial_ids, find_copied_samples, select_landmark_features

#: Two members are searched for copies only if a pair of their samples exceeds this correlation.
MIN_CORRELATION = 0.6
MAX_REPORTED_PAIRS = 3


def group_shared_samples(
    members: Mapping[str, Cohort], index: pd.Index
) -> tuple[pd.Series | None, list[Finding]]:
    """Return each pooled sample's group, or None if no samples are linked, and a finding per overlap.

    ``members`` hold their raw values under the pool's feature names. ``index`` has the pooled sample ids.
    """
    row_offsets = dict(
        zip(members, np.cumsum([0, *(len(member.features) for member in members.values())]), strict=False)
    )
    landmarks = select_landmark_features(next(iter(members.values())).features)
    profiles = {
        name: _RankProfiles.from_features(cohort.features[landmarks]) for name, cohort in members.items()
    }
    links: list[tuple[int, int]] = []
    findings = []
    for first_name, second_name in combinations(members, 2):
        first, second = members[first_name], members[second_name]
        matches = {}
        if profiles[first_name].compute_max_correlation(profiles[second_name]) > MIN_CORRELATION:
            matches = find_copied_samples(first.features[landmarks], second.features[landmarks])
        matches = _match_shared_ids(first, second) | matches
        if matches:
            findings.append(_build_overlap_finding(first_name, second_name, matches))
            originals = row_offsets[first_name] + first.features.index.get_indexer(list(matches.values()))
            links += zip(
                originals,
                row_offsets[second_name] + second.features.index.get_indexer(list(matches)),
                strict=True,
            )
    for name, cohort in members.items():
        if cohort.groups is not None:
            first_rows = _find_first_occurrences(pd.factorize(cohort.groups)[0])
            links += zip(
                row_offsets[name] + first_rows, row_offsets[name] + np.arange(len(first_rows)), strict=True
            )
    if not links:
        return None, findings
    graph = sparse.coo_array((np.ones(len(links)), tuple(np.transpose(links))), shape=(len(index),) * 2)
    components = sparse.csgraph.connected_components(graph, directed=False)[1]
    for name, cohort in members.items():
        if np.isin(components, components[row_offsets[name] :][: len(cohort.features)]).all():
            raise EnnsError(
                f"The other members have no sample that {name} lacks, so nothing is left to train on when it "
                f"is held out. Run {name} separately, or add another cohort."
            )
    return pd.Series(index[_find_first_occurrences(components)], index, name="subject"), findings


def _find_first_occurrences(codes: np.ndarray) -> np.ndarray:
    """Return, for each row, the index of the first row with the same code. Codes are 0, 1, 2, ..."""
    return np.unique(codes, return_index=True)[1][codes]


class _RankProfiles(NamedTuple):
    """Rank transforms for a fast prefilter.

    A copied sample was either reprocessed with its new member or inserted unchanged.
    """

    within_feature: np.ndarray
    within_sample: np.ndarray
    within_both: np.ndarray

    @classmethod
    def from_features(cls, features: pd.DataFrame) -> Self:
        within_feature, within_sample = (
            features.rank(axis=axis, pct=True).fillna(0.5).to_numpy() for axis in (0, 1)
        )
        within_both = pd.DataFrame(within_sample).rank(pct=True).to_numpy()
        return cls(
            within_feature - within_feature.mean(axis=0),
            within_sample,
            within_both - within_both.mean(axis=0),
        )

    def compute_max_correlation(self, other: Self) -> float:
        """Return the highest correlation between a sample of ``self`` and a sample of ``other``."""
        mean_profile = self.within_sample.mean(axis=0)
        views = (
            (self.within_feature, other.within_feature),
            (self.within_sample - mean_profile, other.within_sample - mean_profile),
            (self.within_both, other.within_both),
        )
        return max(float((normalize_rows(left) @ normalize_rows(right).T).max()) for left, right in views)


def _match_shared_ids(first: Cohort, second: Cohort) -> dict[str, str]:
    """Match the shared ids if all their labels agree, unless the ids are serial numbers (s1, s2, ...)."""
    if not (first.has_ids and second.has_ids) or first.labels is None or second.labels is None:
        return {}
    shared_ids = first.labels.index.intersection(second.labels.index)
    if are_serial_ids(first.labels.index, second.labels.index):
        return {}
    labels_agree = first.labels[shared_ids].to_numpy() == second.labels[shared_ids].to_numpy()
    return dict(zip(shared_ids, shared_ids, strict=True)) if labels_agree.all() else {}


def _build_overlap_finding(first_member: str, second_member: str, matches: Mapping[str, str]) -> Finding:
    pairs = [
        quote_name(copy) if copy == original else f"{quote_name(copy)} (there {quote_name(original)})"
        for copy, original in list(matches.items())[:MAX_REPORTED_PAIRS]
    ]
    remainder = f" and {len(matches) - len(pairs):,} more" if len(matches) > len(pairs) else ""
    return Finding(
        "no_duplicate_samples",
        f"{second_member} shares {format_count(len(matches), 'sample')} with {first_member}: "
        f"{', '.join(pairs)}{remainder}. Each counts once in the tests, and is never used to score a model "
        "that was trained on it.",
    )
