"""Tests that the methods paragraph describes exactly the steps that were run."""

import numpy as np
import pytest

from enns_pipeline.report.methods import build_methods_sections


def test_empty_panel_omits_model_claims(empty_panel_report):
    assert empty_panel_report.contents["selected"] == []
    assert "no model was fitted" in empty_panel_report.contents["methods"]
    for claim in ("hidden layers of", "no gain", "exactly zero", "is linear"):
        assert claim not in empty_panel_report.page


def test_methods_describe_default_selection_steps(binary):
    for step in (
        "score tests",
        "all 703 pairs",
        "Gibbs sampler",
        "10 bootstraps",
        "ridge-penalised linear fits",
    ):
        assert step in binary.contents["methods"]


def test_paper_method_omits_default_selection_steps(paper_method_report):
    assert "deep neural pursuit was run on 10 resamples" in paper_method_report.contents["methods"]
    for step in ("score tests", "pairs", "Gibbs", "reference", "ridge"):
        assert step not in paper_method_report.contents["methods"]


def test_methods_describe_only_applied_preprocessing(binary, regression):
    for step in ("log2(x + 1)", "constant (1)", "3 missing values took the training median"):
        assert step in binary.contents["methods"]
    assert "g10" not in binary.contents["methods"]
    for step in ("transformed", "dropped", "mputed"):
        assert step not in regression.contents["methods"]


def test_methods_name_no_flags_but_page_keeps_them_unbroken(regression):
    assert "The values were recognised as" in regression.contents["methods"]
    assert "--" not in regression.contents["methods"]
    assert "(<code>--values</code> corrects this)" in regression.page


def test_panel_size_counts_category_once(make_report):
    rng = np.random.default_rng(0)
    codes, names = np.arange(60) % 3, ["type=a", "type=b", "type=c"]
    X = np.hstack([np.eye(3)[codes], rng.normal(size=(60, 5))])
    y = 2.0 * codes + 2 * X[:, 3] + 0.3 * rng.normal(size=60)
    design = {"encodings": {"type": ("a", "b", "c")}, "covariates": tuple(names), "forced": tuple(names)}
    result = make_report(X, y, names, design, n_features=4, folds=2, panel_sizes=(), baselines=())

    assert set(result.contents["selected"]) == {*names, "g3"}
    assert "a panel of 2 " in result.contents["verdict"]["headline"]
    assert "A panel of 2 features" in result.report.conclusion
    assert "2 features (4 terms" in result.contents["methods"]


def test_methods_mention_sites_and_forced_features_only_if_present(counts, survival, binary):
    assert "adjusted for site" in counts.contents["methods"]
    assert "Every model was made to include “g1”" in survival.contents["methods"]
    assert "site" not in binary.contents["methods"]


def test_methods_name_baseline_solver_only_if_baselines_were_fitted(
    binary, regression, survival, all_features_report
):
    assert "lasso and ridge regression, fitted by scikit-learn" in binary.contents["methods"]
    assert "lasso regression, fitted by scikit-learn" in regression.contents["methods"]
    assert "lasso regression, fitted by the solvers of enns-pipeline" in survival.contents["methods"]
    assert "fitted by" not in all_features_report.contents["methods"]


@pytest.mark.parametrize(
    ("changes", "expected", "unexpected"),
    [
        ({"hidden_layers": True, "n_networks": 1}, "a neural network with hidden layers", "were tried"),
        ({"hidden_layers": True, "network_weight": 0.7}, "a weight of 70%", "were tried"),
        ({"hidden_layers": False}, "were tried, and did not", "neural network with"),
        ({"hidden_layers": False, "network_trained": False}, "The model is", "hidden layers"),
        ({"pairs_searched": 100}, "100 of the 435 pairs", "all 435"),
        ({"pairs_searched": 0}, "score tests", "pairs"),
    ],
)
def test_methods_reflect_fit_metadata(regression, changes, expected, unexpected):
    fit_metadata = regression.fit.to_metadata() | changes
    text = " ".join(
        build_methods_sections(
            regression.contents, fit_metadata, regression.view, regression.cohort.outcome
        ).values()
    )
    assert expected in text
    assert unexpected not in text
