import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.evaluation.intervals import BootstrapScorer
from enns_pipeline.evaluation.predictions import extract_predictions
from enns_pipeline.metrics import build_scorer
from enns_pipeline.registry.held_out_predictions import HeldOutPredictions
from enns_pipeline.registry.label_leaks import compute_explained_fraction
from enns_pipeline.registry.model_comparison import EvaluatedModel, ModelComparison
from enns_pipeline.registry.store import layout


def concatenate_cohorts(first, second):
    features, labels = (
        pd.concat([getattr(cohort, part) for cohort in (first, second)]) for part in ("features", "labels")
    )
    return replace(first, features=features, labels=labels)


def group_in_pairs(cohort):
    return replace(
        cohort, groups=pd.Series([f"p{row // 2}" for row in range(len(cohort.labels))], cohort.labels.index)
    )


def load_evaluated_model(registry, number):
    version = registry.get_version(number)
    return EvaluatedModel(version.load_model(), HeldOutPredictions.load(registry.store, version))


def compute_direct_losses(model, cohort):
    probability = model.estimator.predict_proba(model.preprocessor.transform(cohort.features))[:, 0]
    return (probability - (cohort.labels == "ill")) ** 2


def compare_versions(registry, cohort):
    models = (load_evaluated_model(registry, number) for number in (2, 1))
    return ModelComparison(*models, cohort).paired_losses


def test_first_model_becomes_current(train_version, simulate_cohort, registry):
    assert train_version(simulate_cohort()).passed
    assert registry.get_current_number() == 1


def test_gate_rejects_worse_model_with_reason_and_override(train_version, simulate_cohort, registry):
    train_version(simulate_cohort(task="regression"))
    decision = train_version(simulate_cohort(task="regression"), n_features=2)
    assert not decision.passed
    assert "on 80 samples held out from both" in decision.reason
    assert decision.reason.endswith("enns models study --promote 2")
    assert (registry.list_version_numbers(), registry.get_current_number()) == ([1, 2], 1)


def test_gate_passes_better_model(train_version, simulate_large_cohort):
    cohort = simulate_large_cohort()
    train_version(cohort, n_features=2)
    decision = train_version(cohort)
    assert (decision.passed, decision.current) == (True, 2)
    assert decision.figures["new_loss"] < decision.figures["current_loss"]


def test_paired_losses_are_out_of_fold_for_old_samples_and_direct_for_new(
    train_version, simulate_cohort, registry
):
    old, added = simulate_cohort(), simulate_cohort(seed=1, n=30, ids="t")
    train_version(old)
    train_version(concatenate_cohorts(old, added))
    losses, current = (
        compare_versions(registry, concatenate_cohorts(old, added))["current"],
        load_evaluated_model(registry, 1),
    )

    out_of_fold = (current.held_out.outputs.iloc[:, 0] - (old.labels == "ill")) ** 2
    np.testing.assert_allclose(losses[old.labels.index], out_of_fold[old.labels.index], atol=1e-6)
    np.testing.assert_allclose(
        losses[added.labels.index], compute_direct_losses(current.model, added), atol=1e-6
    )
    assert compute_direct_losses(current.model, old).mean() < out_of_fold.mean()


def test_paired_losses_match_renamed_and_reordered_samples(train_version, simulate_cohort, registry):
    old = simulate_cohort()
    renamed = replace(
        old,
        features=old.features[::-1].set_axis(old.labels.index),
        labels=old.labels[::-1].set_axis(old.labels.index),
    )
    train_version(old)
    train_version(renamed)
    expected = load_evaluated_model(registry, 1).losses[old.labels.index[::-1]]
    np.testing.assert_allclose(compare_versions(registry, renamed)["current"][old.labels.index], expected)


def test_paired_losses_treat_reused_ids_as_unseen(train_version, simulate_cohort, registry):
    train_version(simulate_cohort())
    new_cohort = simulate_cohort(seed=2)
    train_version(new_cohort)
    model = registry.get_version(1).load_model()
    expected = compute_direct_losses(model, new_cohort)
    np.testing.assert_allclose(
        compare_versions(registry, new_cohort)["current"][expected.index], expected, atol=1e-6
    )


def test_gate_scores_both_models_against_corrected_labels(train_version, simulate_cohort, registry):
    corrected = simulate_cohort(task="regression")
    train_version(replace(corrected, labels=corrected.labels.where(np.arange(80) >= 15, -corrected.labels)))
    decision = train_version(corrected)
    errors = load_evaluated_model(registry, 1).held_out.outputs.iloc[:, 0] - corrected.labels
    assert decision.passed
    assert decision.figures["current_loss"] == pytest.approx((errors**2).mean())


def test_gate_rejects_scrambled_labels(train_version, simulate_cohort):
    cohort = simulate_cohort()
    train_version(cohort)
    decision = train_version(scramble_labels(cohort))
    assert not decision.passed
    assert "not clearly better than a guess without features" in decision.reason


def add_column(cohort, name, values):
    return replace(cohort, features=cohort.features.assign(**{name: np.asarray(values, float)}))


def flip_labels(cohort, count):
    flipped = cohort.labels.map({"ill": "well", "well": "ill"})
    return replace(cohort, labels=cohort.labels.where(np.arange(len(flipped)) >= count, flipped))


def add_noisy_label(cohort, name, noise_scale):
    noise = np.random.default_rng(5).normal(10, noise_scale, len(cohort.labels))
    return add_column(cohort, name, (cohort.labels == "ill") + noise)


COHORT_CHANGES = {
    "new leak": (
        lambda cohort: add_column(cohort, "drug", flip_labels(cohort, 16).labels == "ill"),
        "suspected_leak",
    ),
    "overwritten column": (lambda cohort: add_noisy_label(cohort, "g30", 0.1), "suspected_leak"),
    "leak outside the features": (
        lambda cohort: replace(cohort, descriptors={"drug": cohort.labels.tolist()}),
        "suspected_leak",
    ),
    "swapped labels": (lambda cohort: flip_labels(cohort, 400), "labels_changed"),
    "partly wrong labels": (lambda cohort: flip_labels(cohort, 60), "labels_changed"),
    "added class": (
        lambda cohort: replace(
            cohort, labels=cohort.labels.where(cohort.features["g5"] < 11, "other"), positive_class=None
        ),
        "target_changed",
    ),
    "informative column": (lambda cohort: add_noisy_label(cohort, "marker", 0.8), "not_worse"),
}


@pytest.mark.parametrize("change", COHORT_CHANGES)
def test_gate_rule_for_changed_cohort(train_version, simulate_large_cohort, change):
    change_cohort, expected_rule = COHORT_CHANGES[change]
    train_version(simulate_large_cohort())
    overrides = {"n_features": 4} if change == "informative column" else {}
    decision = train_version(change_cohort(simulate_large_cohort()), **overrides)
    assert (decision.rule, decision.current) == (expected_rule, 2 if expected_rule == "not_worse" else 1)


def scramble_labels(cohort):
    return replace(cohort, labels=cohort.labels.sample(frac=1, random_state=0).set_axis(cohort.labels.index))


def test_gate_requires_skill_to_replace_model_without_skill(train_version, simulate_cohort):
    train_version(scramble_labels(simulate_cohort()))
    assert train_version(scramble_labels(simulate_cohort()), n_features=2).rule == "no_skill"
    assert train_version(simulate_cohort()).current == 3


def test_damaged_current_model_is_replaced_only_by_its_rebuild(
    train_version, simulate_cohort, registry, corrupt_file
):
    train_version(simulate_cohort())
    corrupt_file(registry.get_version().artifact.get_path("estimator.safetensors"))
    assert train_version(scramble_labels(simulate_cohort())).rule == "no_skill"
    assert train_version(simulate_cohort(), folds=3).rule == "current_unusable"
    assert train_version(simulate_cohort()).current == 4


@pytest.mark.parametrize("task", ["classification", "regression", "count", "survival"])
def test_paired_losses_ignore_offsets_between_sites(train_version, simulate_large_cohort, registry, task):
    cohort = simulate_large_cohort(task=task)
    train_version(cohort, **{"horizon": 0.7} if task == "survival" else {})
    current = load_evaluated_model(registry, 1)
    sites = pd.Series(["north", "south"] * 200, cohort.labels.index)
    outputs = current.held_out.outputs.copy()
    is_north = sites[outputs.index].to_numpy() == "north"
    outputs[is_north] = outputs[is_north] * 2 if task == "count" else outputs[is_north] + 0.3
    candidate = replace(current, held_out=replace(current.held_out, outputs=outputs))
    pooled = ModelComparison(candidate, current, cohort).paired_losses
    assert pooled["new"].mean() > 1.05 * pooled["current"].mean()
    within_sites = ModelComparison(candidate, current, replace(cohort, sites=sites)).paired_losses
    np.testing.assert_allclose(within_sites["new"], within_sites["current"], atol=1e-6)


def test_leak_statistic_detects_missing_values_and_ignores_noise():
    labels = pd.DataFrame({"ill": [0.0, 1.0] * 50})
    noise = pd.DataFrame({"dose": np.random.default_rng(0).normal(size=100)})
    assert abs(compute_explained_fraction(noise, labels)) < 0.15
    assert compute_explained_fraction(noise.where(labels["ill"] > 0), labels) == pytest.approx(1)


def test_trial_does_not_change_current_version_or_undo_rollback(
    train_version, simulate_large_cohort, registry
):
    cohort = simulate_large_cohort()
    train_version(cohort, n_features=2)
    assert train_version(cohort, by="trial").current == 1
    assert train_version(cohort).current == 2
    registry.roll_back()
    assert train_version(cohort, by="trial", n_features=2).reason == "Version 1 is already current."
    assert train_version(cohort).current == 1
    assert train_version(cohort, by="request").current == 2


def test_first_trial_is_default_but_not_current(train_version, simulate_cohort, registry, caplog):
    assert train_version(simulate_cohort(), by="trial", n_features=2).current is None
    assert registry.get_version().number == 1
    assert "Using version 1, a trial" in caplog.text
    assert train_version(simulate_cohort()).rule == "first_model"


def test_added_samples_get_tolerance_of_two_standard_errors(train_version, simulate_cohort, registry):
    cohort = concatenate_cohorts(simulate_cohort(), simulate_cohort(seed=1, n=30, ids="t"))
    train_version(simulate_cohort())
    decision = train_version(cohort)
    losses = compare_versions(registry, cohort)
    excess = load_evaluated_model(registry, 2).estimate_mean(losses["new"] - losses["current"])
    assert decision.passed
    assert decision.figures["limit"] == pytest.approx(losses["current"].mean() + 2 * excess.standard_error)


def test_models_shows_changes_in_panel_and_data(train_version, simulate_cohort, enns):
    train_version(simulate_cohort(task="regression"), n_features=2)
    train_version(concatenate_cohorts(simulate_cohort(), simulate_cohort(seed=1, n=30, ids="t")))
    first, second = json.loads(enns("models", "study", "--json").stdout)["versions"]
    (added,) = set(second["selected"]) - set(first["selected"])
    assert first["changes"] is None
    assert second["changes"]["panel"] == {"added": [added], "removed": []}
    assert (second["changes"]["n_samples"], second["changes"]["settings"]["n_features"]) == (30, [2, 3])
    assert f"  Panel: added '{added}'\n  Data: from 80 to 110 samples\n" in enns("models", "study").stdout


def test_gate_standard_error_matches_report(train_version, fit_cached_model, simulate_cohort, registry):
    cohort = simulate_cohort(task="regression")
    train_version(cohort)
    outcome, (prediction,) = extract_predictions(fit_cached_model(cohort)[2]())
    reported = BootstrapScorer(outcome, n_folds=2).estimate_mean(
        build_scorer(outcome).compute_losses(prediction.outputs)
    )
    model = load_evaluated_model(registry, 1)
    assert 1.99 * model.estimate_mean(model.losses).standard_error == pytest.approx(
        reported["high"] - reported["value"], rel=0.1
    )


@pytest.mark.parametrize("task", ["count", "survival"])
def test_gate_uses_task_loss_for_counts_and_survival(train_version, simulate_large_cohort, task):
    cohort = simulate_large_cohort(task=task)
    train_version(cohort, n_features=1)
    better = train_version(cohort, **{"horizon": 0.7} if task == "survival" else {})
    assert better.passed
    assert {"count": "Poisson deviance", "survival": "integrated Brier score"}[task] in better.reason
    assert better.figures["new_loss"] < better.figures["current_loss"]


def test_gate_refuses_changed_target(train_version, simulate_cohort):
    train_version(simulate_cohort())
    decision = train_version(simulate_cohort(task="regression"), n_features=2)
    assert (decision.current, decision.rule) == (1, "target_changed")
    assert "predicts 'level' (a number) and the current model predicts 'status'" in decision.reason


def test_gate_refuses_cohort_that_lost_panel_feature(train_version, simulate_cohort):
    cohort = simulate_cohort()
    train_version(cohort)
    decision = train_version(replace(cohort, features=cohort.features.rename(columns={"g0": "g0_v2"})))
    assert (decision.current, decision.rule) == (1, "feature_lost")
    assert "needs 'g0', which the cohort no longer has" in decision.reason


@pytest.mark.parametrize("step", [1, -1], ids=["added", "removed"])
def test_gate_refuses_changed_grouping(train_version, simulate_large_cohort, step):
    first, second = [simulate_large_cohort(), group_in_pairs(simulate_large_cohort())][::step]
    train_version(first)
    decision = train_version(second)
    assert (decision.current, decision.rule) == (1, "grouping_changed")


def test_gate_rejects_duplicated_samples(train_version, simulate_cohort):
    train_version(simulate_cohort())
    decision = train_version(concatenate_cohorts(simulate_cohort(), simulate_cohort(ids="again")))
    assert not decision.passed
    assert "Look for duplicate samples" in decision.reason


def test_gate_passes_identical_model_with_changed_evaluation(train_version, simulate_cohort):
    train_version(simulate_cohort(), folds=3)
    assert "same features and weights as version 1" in train_version(simulate_cohort()).reason


def test_rerun_does_not_undo_rollback(train_version, simulate_large_cohort, registry):
    cohort = simulate_large_cohort()
    train_version(cohort, n_features=2)
    train_version(cohort)
    registry.roll_back()
    again = train_version(cohort)
    assert again.current == registry.get_current_number() == 1
    assert "chosen by hand" in again.reason


def test_gate_reevaluates_version_when_earlier_settings_return(train_version, simulate_cohort, registry):
    train_version(simulate_cohort())
    assert train_version(simulate_cohort(), folds=3).current == 2
    assert train_version(simulate_cohort()).current == 1
    assert registry.list_version_numbers() == [1, 2]


def test_gate_reports_corrupt_held_out_predictions(train_version, simulate_cohort, store, corrupt_file):
    train_version(simulate_cohort(), n_features=2)
    corrupt_file(store.get_path(f"{layout.build_held_out_key('study', 1)}/predictions.parquet"))
    decision = train_version(simulate_cohort())
    assert not decision.passed
    assert "a file of version 1 is damaged" in decision.reason
