"""Tests of the report on study designs whose scores are easy to misinterpret."""

import re

import numpy as np
import pytest

MINIMAL_SETTINGS = {"baselines": (), "panel_sizes": ()}


@pytest.mark.parametrize("task", ["regression", "count"])
def test_conclusion_uses_within_site_score_with_site_offsets(make_report, task):
    rng, sites = np.random.default_rng(0), np.arange(150) % 3
    X = rng.normal(size=(150, 8))
    y = rng.poisson(np.exp(1 + 0.5 * X[:, 0] + 1.5 * sites)) if task == "count" else X[:, 0] + 4 * sites
    y = y + (task != "count") * 0.5 * rng.normal(size=150)

    result = make_report(X, y, None, {"task": task, "sites": sites.astype(str)}, **MINIMAL_SETTINGS)

    metrics, pooled = result.contents["metrics"], result.view.scorer.lead_metric
    assert metrics[pooled] < 0.1 < 0.5 < metrics[f"{pooled}_within_sites"]
    assert result.contents["verdict"]["outcome"] == "found"
    assert "within sites" in result.contents["verdict"]["headline"]
    assert "the sites' offsets make the difference" in result.report.conclusion


def test_model_that_only_separates_sites_is_not_predictive(make_report):
    rng, sites = np.random.default_rng(0), np.arange(240) % 4
    X = rng.normal(size=(240, 6)) + 3 * np.outer(sites % 2, np.eye(6)[0])
    y = np.where(rng.random(240) < 0.1 + 0.8 * (sites % 2), "case", "none")

    result = make_report(X, y, None, {"sites": sites.astype(str), "forced": ("g0",)}, **MINIMAL_SETTINGS)

    assert result.contents["metrics"]["auc_pooled"] > 0.75
    assert not result.contents["evaluation"]["predicts"]
    assert "which is optimistic" in result.report.conclusion


@pytest.mark.parametrize("y", [np.array(list("aaabbb")), np.arange(6.0)])
def test_six_samples_report_associations_without_panel_or_scores(make_report, y):
    X = np.random.default_rng(0).normal(size=(6, 200))
    X[:, :20] += 10 * np.unique(y, return_inverse=True)[1][:, None]

    result = make_report(X, y, **MINIMAL_SETTINGS)

    summary = result.report.summary
    assert summary["n_associated"] >= 15
    assert summary["selected"] == summary["panel"] == summary["signals"] == []
    assert set(summary["metrics"].values()) == {None}
    assert "no prediction can be evaluated" in result.contents["verdict"]["headline"]
    assert not [
        fragment
        for fragment in ('id="scores"', 'id="panel"', "in the panel</text>")
        if fragment in result.page
    ]
    assert result.read_table("scores.csv").empty
    assert not result.read_table("associations.csv")["in_panel"].any()


def test_ordinal_classes_keep_order_and_use_trend_test(make_report):
    order, grades = ("low", "medium", "high"), np.arange(90) % 3
    X = np.random.default_rng(0).normal(size=(90, 10)) + np.outer(grades, np.eye(10)[0] - np.eye(10)[1])

    result = make_report(X, np.array(order)[grades], None, {"class_order": order}, **MINIMAL_SETTINGS)

    effects = result.read_table("associations.csv").set_index("feature")["effect"]
    assert effects[["g0", "g1"]].tolist() == pytest.approx([1, -1], abs=0.3)
    assert "rises towards “high”" in result.page
    assert "30 “low”, 30 “medium” and 30 “high”" in result.page
    assert list(result.read_table("predictions.csv"))[-3:] == [f"probability_{name}" for name in order]
    confusion = result.report.files["figure-confusion.svg"].decode()
    assert sorted(order, key=lambda name: confusion.index(f">{name}<")) == list(order)


def test_competing_risks_give_unbiased_incidence_unlike_censoring(make_report):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 4))
    event_times, competing_times, censoring_times = rng.exponential(
        [np.exp(-X[:, 0]), np.full(500, 0.8), np.full(500, 5.0)]
    )
    times = np.minimum.reduce([event_times, competing_times, censoring_times])
    design = {"task": "survival", "events": times == event_times}
    settings = {**MINIMAL_SETTINGS, "horizon": 1.0, "folds": 2}

    censored = make_report(X, times, None, design, **settings)
    competing = make_report(X, times, None, {**design, "competing": times == competing_times}, **settings)

    expected_incidence = (event_times < np.minimum(competing_times, 1)).mean()
    assert competing.read_table("predictions.csv")["incidence_at_1"].mean() == pytest.approx(
        expected_incidence, abs=0.03
    )
    assert 1 - censored.read_table("predictions.csv")["survival_at_1"].mean() > expected_incidence + 0.1
    assert "Aalen-Johansen" in competing.contents["methods"]


def test_per_fold_thresholds_prevalence_and_subgroups_are_reported(make_report):
    rng, is_case = np.random.default_rng(0), np.arange(240) % 4 == 0
    X = rng.normal(size=(240, 6)) + 1.5 * np.outer(is_case, np.eye(6)[0])
    design = {"subgroups": {"<i>ward</i>": ["a"] * 110 + ["b"] * 120 + ["c"] * 10}}

    result = make_report(
        X, np.where(is_case, "yes", "no"), None, design, sensitivity=0.85, prevalence=0.05, **MINIMAL_SETTINGS
    )

    sensitivity = (result.read_table("predictions.csv")["predicted"] == "yes")[is_case].mean()
    assert (
        sensitivity
        == pytest.approx(result.contents["metrics"]["sensitivity"])
        == pytest.approx(0.85, abs=0.08)
    )
    for fragment in ("learned for a sensitivity of 85%", "At a prevalence of 5%", "1 subgroup is too small"):
        assert fragment in result.report.conclusion
    assert set(result.read_table("subgroups.csv")["n"]) == {110, 120, 10}
    checklist = result.report.files["tripod-ai.html"].decode()
    assert "<i>ward" not in result.page + checklist
    items = dict(re.findall(r'id="item-(\w+)">(.*?)</tr>', checklist, re.DOTALL))
    assert f"AUC {result.contents['metrics']['auc']:.3f}" in items["23a"]
    assert (len(items), "authors" in items["23a"], "authors to write" in items["17"]) == (52, False, True)


def test_informative_matrix_scores_alone_and_has_positive_loss(make_report):
    rng = np.random.default_rng(0)
    X, names = (
        rng.normal(size=(100, 20)),
        [f"{'prot' if index < 5 else 'rna'}:{index}" for index in range(20)],
    )

    result = make_report(
        X, X[:, 0] + 0.5 * rng.normal(size=100), names, {"sources": ("prot", "rna")}, **MINIMAL_SETTINGS
    )

    prot, rna = result.report.summary["matrices"]
    assert prot["alone"]["low"] > 0.5 > 0.1 > rna["alone"]["value"]
    assert prot["loss"]["low"] > 0.3 > rna["loss"]["high"]
    assert "gains from “prot”" in result.report.conclusion
