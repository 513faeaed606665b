import numpy as np
import pytest

from enns_pipeline.config import EvaluationSettings
from enns_pipeline.evaluation.permutation import compute_permutation_p_value
from enns_pipeline.evaluation.splits import SplitPlan
from enns_pipeline.utils.exceptions import EnnsError


def make_plan(cohort, **settings):
    return SplitPlan(cohort.outcome, EvaluationSettings(**settings))


def list_test_indices(cv_round):
    return [split.test_indices.tolist() for split in cv_round.splits]


def test_folds_partition_samples_and_preserve_class_proportions(make_cohort):
    labels = np.array(["a"] * 40 + ["b"] * 10)
    folds = list_test_indices(make_plan(make_cohort(labels)).repeats[0])
    assert sorted(np.concatenate(folds)) == list(range(50))
    assert [(labels[rows] == "b").sum() for rows in folds] == [2] * 5


def test_folds_depend_on_seed_and_repeat(make_cohort):
    cohort = make_cohort(np.arange(30.0))
    first, second = make_plan(cohort, repeats=2).repeats
    assert list_test_indices(first) == list_test_indices(make_plan(cohort).repeats[0])
    assert list_test_indices(first) != list_test_indices(second)
    assert list_test_indices(first) != list_test_indices(make_plan(cohort, seed=1).repeats[0])


@pytest.mark.parametrize("dtype", [float, str])
def test_folds_do_not_split_groups(make_cohort, dtype):
    groups = np.random.default_rng(0).integers(0, 14, 60)
    plan = make_plan(make_cohort((groups % 2).astype(dtype), groups=groups), repeats=2, permutations=2)
    for cv_round in (*plan.repeats, *plan.list_permutations()):
        assert all(
            set(groups[split.train_indices]).isdisjoint(groups[split.test_indices])
            for split in cv_round.splits
        )


def test_small_class_reduces_fold_count_with_note(make_cohort):
    plan = make_plan(make_cohort(["a"] * 20 + ["b"] * 3))
    assert plan.n_folds == 3
    assert "3 folds, not 5" in plan.build_notes()[0]
    assert "fewer than 10 samples: 'b'" in plan.build_notes()[1]


def test_rare_third_class_does_not_reduce_fold_count(make_cohort):
    assert make_plan(make_cohort(["a", "b"] * 10 + ["c"] * 3)).n_folds == 5


def test_site_split_excludes_overlapping_groups_from_training(make_cohort):
    sites, groups = np.repeat(["east", "north", "west"], 6), [*range(17), 0]
    plan = make_plan(make_cohort(["a", "b"] * 6 + ["a"] * 6, sites=sites, groups=groups), repeats=3)

    ((east, _, west),) = (cv_round.splits for cv_round in plan.repeats)

    assert east.site == "east"
    assert east.test_indices.tolist() == [*range(6)]
    assert east.train_indices.tolist() == [*range(6, 17)]
    assert 0 not in west.train_indices
    assert any("All samples of site “west” are “a”" in note for note in plan.build_notes())


@pytest.mark.parametrize(
    ("labels", "fields", "message"),
    [
        (["a"] * 9 + ["b"], {}, "Class 'b' has a single sample"),
        (["a"] * 6 + ["b"] * 4, {"groups": [0, 1, 2, 3, 4, 5, 6, 6, 6, 6]}, "Class 'b' has a single group"),
        (["a", "b"] * 5, {"groups": [0] * 10}, "in one group"),
        (["a", "b"] * 5, {"sites": ["x"] * 10}, "from one site"),
        (["a", "b"] * 5, {"sites": ["x", "y"] * 5}, "Without site 'x'.*fewer than two different labels"),
    ],
)
def test_split_plan_rejects_infeasible_cohort(make_cohort, labels, fields, message):
    with pytest.raises(EnnsError, match=message):
        make_plan(make_cohort(labels, **fields))


def test_permutation_exchanges_whole_groups_within_sites(make_cohort):
    groups = np.repeat(np.arange(16), [1, 2, 3, 4] * 4)
    labels, sites = np.where(groups % 3, "a", "b"), groups // 8
    rows = make_plan(make_cohort(labels, groups=groups, sites=sites)).get_permutation(1).label_rows

    assert (labels[rows] != labels).any()
    assert all(len(set(labels[rows][groups == group])) == 1 for group in range(16))
    assert (sites[rows] == sites).all()


def test_permutation_preserves_case_control_pairs(make_cohort):
    labels = np.array(["normal", "tumour"] * 12)
    shuffled = labels[make_plan(make_cohort(labels, groups=np.arange(24) // 2)).get_permutation(1).label_rows]
    assert (shuffled != labels).any()
    assert (shuffled[::2] != shuffled[1::2]).all()


def test_permutation_p_value_counts_observed_labels_and_ties():
    assert compute_permutation_p_value(0.9, [0.5] * 19, higher_is_better=True) == 0.05
    assert compute_permutation_p_value(0.5, [0.5] * 19, higher_is_better=True) == 1
    assert compute_permutation_p_value(1.0, [0.5, 2.0, 3.0], higher_is_better=False) == 0.5
