"""Tests for bootstrap samples and folds of sampling units."""

import numpy as np
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.outcomes.resampling import SamplingUnits

CLASSES = np.repeat([0, 1, 0], [30, 10, 20])
PATIENTS = np.arange(60) // 2


def test_bootstrap_is_stratified_and_has_requested_size():
    counts = SamplingUnits.from_labels(60, CLASSES, None).draw_bootstrap_counts(np.random.default_rng(0), 0.5)
    assert np.bincount(CLASSES, counts).tolist() == [25, 5]


def test_bootstraps_and_folds_do_not_split_groups():
    units, rng = SamplingUnits.from_labels(60, CLASSES, PATIENTS), np.random.default_rng(0)
    counts, folds = units.draw_bootstrap_counts(rng, 1.0), units.make_fold_masks(rng, 5)
    assert (counts[::2] == counts[1::2]).all()
    assert (folds[:, ::2] == folds[:, 1::2]).all()
    assert (folds.sum(0) == 1).all()
    assert (folds @ CLASSES == 2).all()


def test_bootstrap_is_invariant_to_group_labels():
    draws = [
        SamplingUnits.from_labels(60, None, groups).draw_bootstrap_counts(np.random.default_rng(0), 1.0)
        for groups in (PATIENTS, 99 - PATIENTS)
    ]
    assert (draws[0] == draws[1]).all()


@pytest.mark.parametrize(("groups", "message"), [([1] * 60, "one group"), ([1, 2], "each of the 60 samples")])
def test_from_labels_rejects_invalid_groups(groups, message):
    with pytest.raises(EnnsError, match=message):
        SamplingUnits.from_labels(60, None, groups)
