"""Alignment of a pool's members to the scale of the members that a model is trained on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...io.cohort import Cohort
from ...stats.affine import AffineTransform
from ..alignment import FeatureMoments, align_matrices
from ..normalization import Normalization, mask_to_indexer

#: The moments of each complete member, by pooled cohort. Every fold needs them.
_MOMENTS_CACHE: WeakKeyDictionary[Cohort, dict[str, FeatureMoments]] = WeakKeyDictionary()


def fit_member_alignments(
    moments: Mapping[str, FeatureMoments],
    training_members: Sequence[str],
    matrix_masks: Sequence[NDArray[np.bool_]],
) -> dict[str, AffineTransform]:
    """Align each member to the average of ``training_members``, without using labels."""
    target = FeatureMoments.from_cohorts([moments[name] for name in training_members])
    return {name: align_matrices(source, target, matrix_masks) for name, source in moments.items()}


def align_to_training_rows(cohort: Cohort, training_rows: NDArray[np.int64]) -> Cohort:
    """Return the pool realigned to a target scale that is estimated from ``training_rows`` only."""
    assert cohort.pool is not None
    assert cohort.sites is not None
    values = cohort.features.to_numpy()
    is_training = np.isin(np.arange(len(values)), training_rows)
    member_rows = {
        name: mask_to_indexer((cohort.sites == name).to_numpy()) for name in cohort.pool.member_names
    }
    training_members = [name for name, indexer in member_rows.items() if is_training[indexer].any()]
    inverse_alignments = {member.name: member.alignment.invert() for member in cohort.pool.members}
    if cohort not in _MOMENTS_CACHE:
        _MOMENTS_CACHE[cohort] = {
            name: FeatureMoments.from_values(values[indexer]) for name, indexer in member_rows.items()
        }
    partial_members = [name for name in training_members if not is_training[member_rows[name]].all()]
    aligned_moments = _MOMENTS_CACHE[cohort] | {
        name: FeatureMoments.from_values(values[member_rows[name]][is_training[member_rows[name]]])
        for name in partial_members
    }
    moments = {
        name: member_moments.apply_affine(inverse_alignments[name])
        for name, member_moments in aligned_moments.items()
    }
    matrix_masks = [Normalization.restore_state(*state).columns for state in cohort.pool.normalizations]
    aligned = np.empty_like(values)
    members = []
    for member, affine in zip(
        cohort.pool.members,
        fit_member_alignments(moments, training_members, matrix_masks).values(),
        strict=True,
    ):
        indexer = member_rows[member.name]
        aligned[indexer] = inverse_alignments[member.name].compose(affine).apply(values[indexer])
        members.append(replace(member, alignment=affine))
    features = pd.DataFrame(aligned, cohort.features.index, cohort.features.columns, copy=False)
    return replace(cohort, features=features, pool=replace(cohort.pool, members=members))
