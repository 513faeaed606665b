"""Detection of copied samples and distribution shifts, without false alarms on independent samples."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.io.cohort import Cohort
from enns_pipeline.preprocessing.sample_overlap import can_detect_copies, find_copied_samples
from enns_pipeline.registry.distribution_shift import find_shifts
from enns_pipeline.registry.training_reference import TrainingSamples
from enns_pipeline.registry.training_summary import FeatureDistributions

REPROCESSING = {
    "rounded": lambda table: table.round(1),
    "logged": np.log2,
    "clipped": lambda table: table.clip(*np.quantile(table, [0.3, 0.95])),
    "scaled by sample": lambda table: table.div(table.sum(axis=1), axis=0),
    "standardised": lambda table: (table - table.mean()) / table.std(),
    "normalised and batch-corrected": lambda table: (
        np.log(table.div(table.sum(axis=1), axis=0)) + np.random.default_rng(0).normal(0, 1, table.shape[1])
    ),
    "with missing values": lambda table: table.mask(np.random.default_rng(0).random(table.shape) < 0.1),
    "few features": lambda table: table.iloc[:, :5],
}


def simulate_expression(seed, n_samples=80, n_features=150):
    """Simulate log-normal values with gene-specific means and three subtypes."""
    rng = np.random.default_rng(seed)
    subtypes = rng.standard_normal((3, n_features))[rng.integers(3, size=n_samples)]
    return pd.DataFrame(
        np.exp(rng.normal(4, 1, n_features) + 0.5 * (subtypes + rng.standard_normal((n_samples, n_features))))
    ).add_prefix("g")


@pytest.mark.parametrize("reprocess", REPROCESSING.values(), ids=REPROCESSING)
def test_find_copied_samples_matches_only_reprocessed_copies(reprocess):
    table = simulate_expression(0)
    new = reprocess(table[47:]).rename(index="new{}".format)
    assert find_copied_samples(table[:50], new) == {"new47": 47, "new48": 48, "new49": 49}


def test_find_copied_samples_matches_single_logged_sample():
    table = simulate_expression(0)
    assert find_copied_samples(table, np.log(table[7:8])) == {7: 7}


def test_find_copied_samples_handles_training_replicates():
    table = simulate_expression(0)
    training = pd.concat([table[:40], (table[:40] * 1.01).set_axis(range(100, 140))])
    assert find_copied_samples(training, table[39:]) == {39: 39}


def test_find_copied_samples_ignores_feature_offsets():
    table = pd.DataFrame(np.random.default_rng(0).random((60, 40)) + 10 * np.arange(40))
    assert find_copied_samples(table[:30], table[30:]) == {}


def test_find_copied_samples_ignores_larger_units():
    table = simulate_expression(0)
    table.loc[0] *= 30
    assert find_copied_samples(table[:50], table[50:] * 1e4) == {}


def test_find_copied_samples_ignores_partial_overlap_of_raw_and_log_ranges():
    table = simulate_expression(0)
    logged, raw = np.log2(table[:50]), table[50:] * 1e3
    logged.loc[0] += 3
    raw.iloc[0, :3] = 1
    assert find_copied_samples(logged, raw) == {}


def test_find_copied_samples_ignores_shared_zeros():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.exponential(size=(200, 40)) * (rng.random((200, 40)) < 0.1))
    table = table[~table.duplicated()]
    original = (table > 0).sum(axis=1)[:100].idxmax()
    assert find_copied_samples(table[:100], pd.concat([table[100:], table.loc[[original]]])) == {
        original: original
    }


def test_copy_detection_is_disabled_for_few_discrete_features():
    table = pd.DataFrame(np.random.default_rng(0).integers(3, size=(60, 4)).astype(float))
    assert not can_detect_copies(table[:30], table[30:])


def summarize_features(table):
    return FeatureDistributions.from_samples(TrainingSamples.from_cohort(Cohort(table), []))


@pytest.mark.parametrize(("n_new", "n_features"), [(1, 60), (10, 60), (60, 60), (30, 5)])
def test_same_population_rarely_raises_warning(n_new, n_features):
    alarm_count = 0
    for seed in range(6):
        table = np.log(simulate_expression(seed, 60 + n_new, n_features))
        reference = summarize_features(table[:60])
        alarm_count += bool(
            find_copied_samples(table[:60], table[60:])
            or find_shifts(reference, table[60:], ["g0", "g1", "g2"])
        )
    assert alarm_count <= 1


def test_find_shifts_names_extrapolated_sample():
    table = np.log(simulate_expression(0))
    new = table[60:].copy()
    new.loc[70, "g0"] = 1000
    (finding,) = find_shifts(summarize_features(table[:60]), new, ["g0", "g1"])
    assert "far outside their training range in 1 sample: '70'" in finding.message
