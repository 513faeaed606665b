"""Decision support of a stored model: learned thresholds, decision analysis and explanations."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from enns_pipeline import load_model
from enns_pipeline.registry.explanation import compute_shapley_values
from enns_pipeline.registry.training_summary import OutlierDetector

ADAPTIVE_SETTINGS = {"method": "adaptive", "n_bootstraps": 10}


def test_learned_threshold_is_stored_and_validated(train_version, simulate_cohort, enns, write_cohort_csv):
    def add_noise(cohort):
        jitter = np.random.default_rng(len(cohort.features)).normal(size=cohort.features.shape)
        return replace(cohort, features=cohort.features + jitter, forced=("g0",))

    # The positive class, "ill", is the first of the two.
    train_version(add_noise(simulate_cohort(n=300)), sensitivity=0.9, **ADAPTIVE_SETTINGS)
    new = add_noise(simulate_cohort(seed=1, n=600, ids="new"))
    path = write_cohort_csv(replace(new, features=new.features.assign(sex=["f", "m"] * 300)))

    result = json.loads(
        enns("validate", "study", path, "--subgroups", "sex", "--prevalence", 0.1, "--json").stdout
    )

    table = pd.read_csv(io.StringIO(enns("predict", "study", path).stdout))
    assert result["metrics"]["sensitivity"] == pytest.approx(0.9, abs=0.08)
    assert ((table["probability_ill"] > result["threshold"]["value"]) == (table["prediction"] == "ill")).all()
    assert load_model("study").predict(new.features).tolist() == table["prediction"].tolist()
    decision_analysis = result["use"]
    assert decision_analysis["predictive_values"]["ppv"]["high"] < result["metrics"]["ppv"]
    assert [group["n"] for group in decision_analysis["subgroups"][0]["groups"]] == [300, 300]
    assert (
        np.mean(decision_analysis["decision_curve"]["enns"])
        > np.mean(decision_analysis["decision_curve"]["forced"])
        > 0
    )
    assert result["over_forced"]["gains"]["auc"]["low"] > 0
    report_path = Path(result["report"])
    assert "learned for a sensitivity of 90%" in report_path.read_text()
    assert "learned for a sensitivity of 90%" in report_path.with_name("tripod-ai.html").read_text()


@pytest.mark.parametrize(
    ("task", "compute_expected"),
    [
        ("classification", lambda table: logit(table["probability_ill"]).clip(-10, 10)),
        ("regression", lambda table: table["prediction"]),
        ("count", lambda table: np.log(table["prediction"])),
        ("survival", lambda table: table["risk"]),
    ],
)
def test_explain_contributions_sum_to_output_and_outlier_is_flagged(
    train_version, simulate_cohort, enns, write_cohort_csv, task, compute_expected
):
    train_version(simulate_cohort(task=task))
    new = simulate_cohort(seed=1, n=40, task=task, ids="new")
    new.features.iloc[0] += 4

    table = pd.read_csv(
        io.StringIO(enns("predict", "study", write_cohort_csv(new, labeled=False), "--explain").stdout)
    )

    contributions = table.filter(like="contribution_")
    assert contributions.shape[1] == 3
    assert (table["baseline"] + contributions.sum(axis=1)).tolist() == pytest.approx(
        table["model_output"].tolist()
    )
    assert table["model_output"][1:].clip(-10, 10).tolist() == pytest.approx(
        compute_expected(table)[1:].tolist(), abs=1e-3
    )
    assert table["unlike_training"][0]
    assert table["unlike_training"].mean() < 0.25


def test_shapley_values_split_product_equally_and_recover_linear_term():
    values = np.random.default_rng(0).normal(size=(5, 3))
    a, b, c = values.T
    terms = [np.array([column]) for column in range(3)]
    contributions = compute_shapley_values(
        lambda X: X[:, 0] * X[:, 1] + 2 * X[:, 2], values, 0 * values, terms, 1
    )
    assert contributions == pytest.approx(np.array([a * b / 2, a * b / 2, 2 * c]))


def test_out_of_distribution_flags_broken_correlation_and_few_inliers():
    rng = np.random.default_rng(0)
    training, new = (rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, 30)) for n in (100, 1000))
    new[0] = np.resize([0.5, -0.5], 30)
    flagged = OutlierDetector.fit(training).flag_rows(new)
    assert flagged[0]
    assert flagged.mean() < 0.05
