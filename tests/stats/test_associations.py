"""The association tests against limma and statsmodels, and their calibration on simulated data."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.cohorts import load_cohort
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.stats.associations import compute_associations, describe_association_method, value_tests

LIMMA_DIRECTORY = Path(__file__).parent / "limma"


def simulate_survival(rng, log_hazard, censoring_rate=0.5):
    times = rng.exponential(np.exp(-log_hazard))
    censoring_times = rng.exponential(1 / censoring_rate, len(times))
    return parse_outcome(
        pd.DataFrame({"event": times <= censoring_times, "time": np.minimum(times, censoring_times).round(2)})
    )


def assert_calibrated(p_values, min_rate=0.025):
    p_values = p_values.dropna()
    assert min_rate < (p_values < 0.05).mean() < 0.065
    assert (p_values < 0.001).mean() < 0.003


@pytest.mark.parametrize("design", ["two", "adjusted", "paired", "dose", "three"])
def test_associations_match_limma(design):
    samples, limma = (
        pd.read_csv(LIMMA_DIRECTORY / "samples.csv"),
        pd.read_csv(LIMMA_DIRECTORY / "expected.csv"),
    )
    X, forced = samples.filter(like="x.").to_numpy(), []
    outcome = parse_outcome(samples[design if design in samples else "two"])
    if design == "adjusted":
        X, forced, outcome = np.c_[X, samples["age"]], [80], outcome.replace_design(sites=samples["site"])
    if design == "paired":
        outcome = outcome.replace_design(groups=samples["pair"])
    # The last ten features have a NaN, for which limma approximates the F test and drops incomplete pairs.
    n_compared = 70 if design in ("three", "paired") else 80
    associations = compute_associations(X, outcome, forced)[:n_compared]
    for name in ("effect", "low", "high") if design != "three" else ():
        np.testing.assert_allclose(associations[name], limma[f"{design}.{name}"][:n_compared], atol=1e-4)
    # The detection test takes 0.3 of the error rate of a feature with missing values.
    linear_weight = np.where(associations["detection"] == "", 1, 0.7)
    expected = np.minimum(limma[f"{design}.p_value"][:n_compared] / linear_weight, 1)
    is_linear_strongest = (associations["p_value"] > 0.99 * expected).to_numpy()
    assert is_linear_strongest.mean() > 0.95
    np.testing.assert_allclose(
        associations["p_value"][is_linear_strongest], expected[is_linear_strongest], rtol=2e-3
    )


def test_single_feature_matches_ordinary_least_squares():
    sm = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    age, y = rng.normal(60, 10, 40), rng.poisson(5, 40)
    x = 0.1 * age + 0.5 * np.log2(y + 1) + rng.normal(size=40)
    x[:3] = np.nan
    associations = compute_associations(np.c_[x, age], parse_outcome(y, "count"), [1])
    fit = sm.OLS(x, np.c_[np.log2(y + 1), age, np.ones(40)], missing="drop").fit()
    np.testing.assert_allclose(
        associations.loc[0, ["low", "high"]].astype(float), fit.conf_int()[0], atol=1e-5
    )
    assert associations.loc[1, "effect":"sd"].isna().all()


@pytest.mark.parametrize("grouped", [False, True])
def test_hazard_ratios_match_stratified_cox_model(grouped):
    regression = pytest.importorskip("statsmodels.duration.hazard_regression")
    rng = np.random.default_rng(1)
    copy_count = 2 if grouped else 1
    X, sites = rng.normal(5, 2, (150, 4)), rng.integers(2, size=150)
    X[:, 0] += 0.5 * X[:, 3]
    X[:20, 1] = np.nan
    outcome = simulate_survival(rng, 0.5 * (X[:, 0] - 7) - 0.3 * (X[:, 3] - 5) + sites).replace_design(
        sites=sites
    )
    rows = np.repeat(np.arange(150), copy_count)
    associations = compute_associations(
        X[rows], outcome.take_rows(rows).replace_design(rows, sites[rows]), [3]
    )
    for column in range(3):
        observed = ~np.isnan(X[:, column])
        model = regression.PHReg(
            outcome.values[observed],
            X[observed][:, [column, 3]],
            outcome.events[observed],
            strata=sites[observed],
        )
        fit, row = model.fit(), associations.loc[column]
        assert row["effect"] == pytest.approx(fit.params[0], abs=1e-3)
        # Duplicated rows add no information, which the sandwich estimator recovers only approximately.
        assert (row["high"] - row["effect"]) / 1.96 == pytest.approx(fit.bse[0], rel=0.2 if grouped else 0.01)
    assert associations["q_value"][0] < 1e-6


def test_hazard_ratio_is_finite_when_carriers_have_no_events():
    outcome = simulate_survival(np.random.default_rng(0), np.zeros(60))
    x = np.zeros(60)
    x[np.flatnonzero(~outcome.events)[:6]] = 1
    row = compute_associations(x[:, None], outcome).loc[0]
    assert -10 < row["low"] < row["effect"] < 0


def test_p_values_are_calibrated_under_feature_dependent_censoring():
    rng = np.random.default_rng(2)
    has_long_follow_up = rng.random(300) < 0.15
    X = rng.normal(size=(300, 3000)) * np.where(has_long_follow_up, 3, 1)[:, None]
    outcome = simulate_survival(rng, np.zeros(300), censoring_rate=np.where(has_long_follow_up, 0.1, 6))
    assert_calibrated(compute_associations(X, outcome)["p_value"], min_rate=0.015)


def test_effect_is_positive_class_minus_negative_class():
    X, y = np.array([[1.0], [2.0], [5.0], [6.0]]), parse_outcome(["case", "case", "control", "control"])
    assert compute_associations(X, y)["effect"][0] == pytest.approx(4)
    flipped = compute_associations(X, replace(y, positive_index=0))
    assert flipped["effect"][0] == pytest.approx(-4)
    assert flipped["statistic"][0] < 0
    assert flipped["p_value"][0] == pytest.approx(stats.ttest_ind([1, 2], [5, 6]).pvalue, rel=1e-4)


def test_multiclass_contrast_names_largest_difference():
    y = np.repeat(["a", "b", "c", "absent"], 10)
    x = np.repeat([0.0, -2, 3, 0], 10) + np.tile([-0.1, 0.1], 20)
    row = compute_associations(x[:30, None], parse_outcome(y).take_rows(np.arange(30))).loc[0]
    assert (row["contrast"], row["effect"]) == ("c minus b", pytest.approx(5))


@pytest.mark.parametrize("kind", ["heavy", "sparse", "lognormal"])
@pytest.mark.parametrize("labels", ["rare class", "skewed"])
def test_p_values_are_calibrated_for_long_tails(kind, labels):
    rng = np.random.default_rng(3)
    shape = (100, 10_000)
    X = {
        "heavy": rng.standard_t(1.5, shape),
        "sparse": (rng.random(shape) < 0.04) * rng.lognormal(size=shape),
        "lognormal": rng.lognormal(0, 2, shape),
    }[kind]
    y = np.arange(100) < 10 if labels == "rare class" else rng.lognormal(size=100)
    p_values = compute_associations(X, parse_outcome(y))["p_value"]
    assert_calibrated(p_values, min_rate=0.002)
    assert p_values.min() > 1e-6


def test_single_outlier_does_not_mask_effect():
    y = np.arange(60) % 2
    x = 2.0 * y + np.random.default_rng(0).normal(size=60)
    x[0] = 1e6
    assert compute_associations(x[:, None], parse_outcome(y))["p_value"][0] < 1e-3


def test_moderation_is_robust_to_mixed_units():
    rng = np.random.default_rng(4)
    y = np.arange(200) % 2
    X = rng.normal(size=(200, 5000))
    X[:, 0] = 1e-3 * (X[:, 0] + y)
    X[:, 1:4] *= 30
    associations = compute_associations(X, parse_outcome(y))
    assert np.flatnonzero(associations["q_value"] < 0.05).tolist() == [0]


@pytest.mark.parametrize("design", ["replicates", "unequal replicates", "pairs", "some pairs"])
def test_grouped_designs_keep_calibration_and_power(design):
    rng = np.random.default_rng(5)
    sizes = {
        "replicates": [3] * 30,
        "unequal replicates": [1] * 8 + [5] * 22,
        "pairs": [2] * 20,
        "some pairs": [2] * 15 + [1] * 20,
    }[design]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    paired = "pairs" in design
    y = np.arange(len(groups)) % 2 if paired else groups < 8
    group_effects = rng.normal(size=(len(sizes), 4000)) * rng.choice([0, 1, 3], 4000)
    X = group_effects[groups] + rng.normal(size=(len(groups), 4000))
    X[:, :200] += (2 if paired else 6) * y[:, None]
    X[rng.random(X.shape) < 0.02] = np.nan
    associations = compute_associations(X, parse_outcome(y).replace_design(groups))
    assert_calibrated(associations["p_value"][200:])
    assert (associations["q_value"][:200] < 0.05).mean() > 0.9


def test_adjustment_for_site_and_forced_features_removes_confounding():
    rng = np.random.default_rng(6)
    sites, age = rng.integers(3, size=300), rng.normal(size=300)
    y = sites + 2 * age + rng.normal(size=300) > 1
    X = np.c_[age, (sites + age)[:, None] + rng.normal(size=(300, 3000)) * (1 + sites[:, None] / 4)]
    assert (compute_associations(X, parse_outcome(y))["q_value"] < 0.05).all()
    assert_calibrated(compute_associations(X, parse_outcome(y).replace_design(sites=sites), [0])["p_value"])


@pytest.mark.parametrize("task", ["regression", "classification", "count", "survival"])
def test_nonlinear_dependence_is_detected_and_flagged(task):
    rng = np.random.default_rng(7)
    X = rng.normal(size=(500, 200)).astype(np.float32)
    link = 0.7 * X[:, 0] + 1.2 * np.abs(X[:, 1]) - 1
    labels = {"regression": link + rng.normal(size=500), "count": rng.poisson(np.exp(link))}
    labels["classification"] = link + 0.5 * rng.normal(size=500) > 0
    associations = compute_associations(
        X, simulate_survival(rng, link) if task == "survival" else parse_outcome(labels[task], task)
    )
    assert np.flatnonzero(associations["q_value"] < 1e-3).tolist() == [0, 1]
    assert associations["nonlinear"][:2].tolist() == [False, True]
    assert associations["low"][0] > 0


def test_untestable_features_are_nan_and_table_round_trips_through_json():
    rng = np.random.default_rng(8)
    y, X = np.arange(30) % 2, rng.normal(size=(30, 7))
    X[:, 1], X[:, 2], X[:, 3], X[:, 4], X[:, 5] = 0.1, np.nan, 0.0, 3 * X[:, 0] + 1, y
    original = X.copy()
    associations = compute_associations(X, parse_outcome(y), [0])
    assert associations["p_value"].isna().tolist() == [True] * 5 + [False] * 2
    assert associations["q_value"][5] < 1e-20
    np.testing.assert_array_equal(X, original)
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(json.dumps(associations.to_dict("list")))), associations
    )
    assert compute_associations(X, parse_outcome(y).replace_design(sites=y))["p_value"].isna().all()


def test_associations_are_invariant_to_block_size_and_dtype(monkeypatch):
    rng = np.random.default_rng(9)
    X, outcome = rng.normal(100, 1, (40, 50)), parse_outcome(rng.normal(size=40))
    X[0, ::7] = np.nan
    expected = compute_associations(X, outcome)
    monkeypatch.setattr(value_tests, "MAX_BLOCK_ELEMENTS", 200)
    pd.testing.assert_frame_equal(
        compute_associations(np.asfortranarray(X, np.float32), outcome), expected, atol=1e-3
    )


def test_describe_association_method_names_only_applied_steps():
    small_description = describe_association_method(parse_outcome([0, 0, 1, 1]), 1)
    assert "by a t test;" in small_description
    large_description = describe_association_method(
        parse_outcome(np.arange(60) % 3).replace_design(sites=np.arange(60) // 30), 500, 1
    )
    assert (
        "moderated F test adjusted for the forced features and site, and for nonlinear" in large_description
    )


def test_established_differences_are_detected_in_real_cohorts(public_data_directory):
    def find_associated_features(cohort):
        return cohort.X.columns[compute_associations(cohort.X.to_numpy(), cohort.outcome)["q_value"] <= 0.05]

    truth = pd.read_csv(public_data_directory / "cohorts" / "pickrell_sex.truth.tsv", sep="\t")
    core_features = truth["feature"][truth["why"].str.contains("core")]
    assert len(core_features) == 15
    assert (
        core_features.isin(find_associated_features(load_cohort("pickrell_sex", public_data_directory))).sum()
        >= 12
    )
    assert 620 < len(find_associated_features(load_cohort("covid_proteomics", public_data_directory))) < 740


@pytest.mark.parametrize("distribution", ["standard_normal", "standard_cauchy", "standard_exponential"])
def test_winsorize_rows_clips_at_extended_central_range(distribution):
    values = getattr(np.random.default_rng(0), distribution)((2000, 40))
    low, high = np.sort(values, axis=1)[:, [2, -3]].T[:, :, None]
    expected = values.clip(2 * low - high, 2 * high - low)
    actual = value_tests._winsorize_rows(values, np.full(2000, 40), 0.05)
    np.testing.assert_allclose(actual - actual[:, :1], expected - expected[:, :1], atol=1e-9)
