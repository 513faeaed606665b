import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import Settings
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.preprocessing.alignment import FeatureMoments, align_moments
from enns_pipeline.preprocessing.measurements import Measurements
from enns_pipeline.preprocessing.pooling.assembly import assemble_pool
from enns_pipeline.preprocessing.pooling.member_alignment import align_to_training_rows
from enns_pipeline.registry.sample_overlap import find_training_overlap


def parse_probabilities(result):
    return pd.read_csv(io.StringIO(result.stdout))["probability_ill"].to_numpy()


def add_batch_effect(cohort):
    rng = np.random.default_rng(0)
    return replace(cohort, features=cohort.features * rng.uniform(2, 4, 40) + rng.normal(0, 3, 40) - 25)


def build_pool(members):
    return assemble_pool(members, dict.fromkeys(members, Settings()), Settings())


def test_expected_share_or_reference_samples_correct_case_mix(
    simulate_cohort, train_version, enns, write_cohort_csv
):
    train_version(simulate_cohort(n=200))
    cohort = simulate_cohort(1, n=400, ids="n")
    is_ill = (cohort.labels == "ill").to_numpy()
    rows = np.r_[np.flatnonzero(~is_ill)[:180], np.flatnonzero(is_ill)[:20]]
    screened = replace(cohort, features=cohort.features.iloc[rows], labels=cohort.labels.iloc[rows])
    expected = parse_probabilities(enns("predict", "study", write_cohort_csv(screened)))
    path = write_cohort_csv(add_batch_effect(screened))
    assert "pass --align" in enns("predict", "study", path).stderr

    def compute_error(*flags):
        result = enns("predict", "study", path, "--align", *flags)
        assert "This assumes" in result.stderr
        return np.abs(parse_probabilities(result) - expected).mean()

    assert compute_error("--expected-share", 0.1) < 0.07 < 0.12 < compute_error()
    assert compute_error("--reference-samples", ",".join(screened.features.index[:100])) < 0.08


@pytest.mark.parametrize(
    ("row_count", "flags", "expected_message"),
    [
        (6, ["--align"], "at least 10 samples"),
        (30, ["--expected-share", 0.2], "need --align"),
        (30, ["--align", "--expected-share", 2], "from 0 to 1"),
        (30, ["--align", "--reference-samples", "n1,n2"], "too few to estimate a scale"),
        (30, ["--align", "--reference-samples", "x*"], "but the ids are"),
    ],
)
def test_alignment_rejects_invalid_options(
    row_count, flags, expected_message, simulate_cohort, train_version, enns, write_cohort_csv
):
    train_version(simulate_cohort())
    path = write_cohort_csv(simulate_cohort(1, row_count, ids="n"))
    assert expected_message in enns("predict", "study", path, *flags, fails=True).stderr


@pytest.mark.parametrize("task", ["regression", "count", "survival"])
def test_alignment_supports_every_outcome(
    task, simulate_cohort, fit_cached_model, registry, enns, write_cohort_csv
):
    registry.add_version(*fit_cached_model(simulate_cohort(n=200, task=task))[:2])
    new = simulate_cohort(1, n=200, task=task, ids="n")

    def predict(cohort, *options):
        table = enns("predict", "study", write_cohort_csv(cohort), "--version", 1, *options).stdout
        return pd.read_csv(io.StringIO(table)).iloc[:, 1]

    expected = predict(new)
    assert (predict(add_batch_effect(new), "--align") - expected).abs().mean() < 0.4 * expected.std()


def test_align_moments_limits_scale_of_sparse_features():
    rng = np.random.default_rng(0)
    training, new = (rng.exponential(size=(80, 300)) * (rng.random((80, 300)) < 0.05) for _ in range(2))
    scales = align_moments(FeatureMoments.from_values(new), FeatureMoments.from_values(training)).scale
    assert scales.max() < 2.5
    assert np.nanmax(training.std(axis=0) / np.where(new.any(axis=0), new.std(axis=0), np.nan)) > 10


def test_panel_and_reference_features_suffice_for_single_sample(
    simulate_cohort, train_version, registry, enns, write_cohort_csv
):
    def to_counts(cohort):
        rng = np.random.default_rng(0)
        means = 2 ** (cohort.features - np.linspace(6, 0, 40)) * rng.lognormal(
            0, 0.7, (len(cohort.features), 1)
        )
        return replace(cohort, features=means * 0 + rng.poisson(means))

    train_version(to_counts(simulate_cohort()))
    metadata, new = registry.get_version().artifact.metadata, to_counts(simulate_cohort(1, ids="n"))
    expected = parse_probabilities(enns("predict", "study", write_cohort_csv(new, labeled=False)))
    assay = new.features[metadata["panel"] + metadata["reference_features"]][:1]
    assert assay.shape[1] <= 18
    actual = parse_probabilities(
        enns("predict", "study", write_cohort_csv(replace(new, features=assay), labeled=False))
    )
    assert actual == pytest.approx(expected[:1])


def test_alignment_downweights_inconsistent_feature(simulate_cohort, train_version, enns, write_cohort_csv):
    def add_markers(cohort, seed):
        """Make five features measure one latent variable, with independent noise."""
        rng = np.random.default_rng(seed)
        state = 1.5 * (cohort.labels == "ill").to_numpy() + rng.normal(0, 0.6, len(cohort.labels))
        values = rng.normal(10, 1, cohort.features.shape)
        values[:, :5] += 1.5 * state[:, None]
        return replace(cohort, features=cohort.features * 0 + values)

    train_version(add_markers(simulate_cohort(n=200), 0), n_features=5, method="adaptive")
    new = add_markers(simulate_cohort(1, n=200, ids="n"), 1)
    expected = parse_probabilities(enns("predict", "study", write_cohort_csv(new)))
    rescaled = enns("predict", "study", write_cohort_csv(add_batch_effect(new)), "--align")
    assert np.corrcoef(parse_probabilities(rescaled), expected)[0, 1] > 0.97
    assert "trained weight" not in rescaled.stderr
    permuted = replace(
        new, features=new.features.assign(g1=np.random.default_rng(2).permutation(new.features["g1"]))
    )
    aligned = enns("predict", "study", write_cohort_csv(permuted), "--align")
    assert "'g1' did not correlate with the other" in aligned.stderr
    errors = [
        parse_probabilities(result) - expected
        for result in (aligned, enns("predict", "study", write_cohort_csv(permuted)))
    ]
    assert errors[0].std() < errors[1].std()


@pytest.mark.parametrize(("numbers", "n_subjects"), [(range(1, 81), 160), (range(4000, 4560, 7), 80)])
def test_pool_merges_subjects_with_same_ids_unless_ids_are_serial(numbers, n_subjects, simulate_cohort):
    ids = pd.Index([f"P{number}" for number in numbers])
    labels = simulate_cohort().labels.set_axis(ids)
    members = {
        name: replace(simulate_cohort(), features=simulate_cohort(seed).features.set_axis(ids), labels=labels)
        for seed, name in enumerate("ab")
    }
    assert build_pool(members | {"c": simulate_cohort(2)}).outcome.n_units == n_subjects + 80


def test_training_overlap_matches_unprefixed_member_ids(simulate_cohort, fit_cached_model):
    model, _, _ = fit_cached_model(
        build_pool({name: simulate_cohort(seed, ids=name) for seed, name in enumerate("ab")})
    )
    member = simulate_cohort(1, ids="b")
    remeasured = replace(
        member, features=simulate_cohort(2, ids="b").features[20:60:3], labels=member.labels[20:60:3]
    )
    assert find_training_overlap(model, remeasured).training_ids == {
        name: f"b:{name}" for name in remeasured.labels.index
    }


def test_held_out_member_does_not_leak_into_training_values(simulate_cohort):
    members = {name: simulate_cohort(seed, ids=name) for seed, name in enumerate("abc")}
    training_rows = np.arange(160)
    expected = align_to_training_rows(build_pool(members), training_rows).features
    actual = align_to_training_rows(
        build_pool(members | {"c": add_batch_effect(members["c"])}), training_rows
    ).features
    np.testing.assert_allclose(actual[:160], expected[:160], atol=1e-8)


@pytest.mark.parametrize("task", ["regression", "count", "survival", "three classes"])
def test_pool_supports_every_outcome_and_round_trips(task, simulate_cohort):
    members = {}
    for seed, name in enumerate("abc"):
        cohort = simulate_cohort(seed, ids=name, task="regression" if task == "three classes" else task)
        if task == "three classes":
            cohort = replace(
                cohort,
                labels=pd.qcut(cohort.labels, 3, labels=list("xyz")).astype(str),
                task="classification",
            )
        members[name] = add_batch_effect(cohort) if seed else cohort
    pool = build_pool(members)
    assert Cohort.from_frames(*pool.to_frames()).fingerprint == pool.fingerprint
    associations = Measurements.from_cohort(pool, Settings()).compute_associations(0.05)
    assert set(associations["p_value"].nsmallest(3).index) == {"g0", "g1", "g2"}
    assert (associations["n_cohorts"] == 3).all()
    assert (associations["q_value"][3:] > 0.01).all()
