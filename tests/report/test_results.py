"""Tests of the reported associations, signals, panel and formula."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.cli.summary import format_run_summary
from enns_pipeline.fitting.models import fit_panel_model
from enns_pipeline.fitting.training_data import TrainingData
from enns_pipeline.preprocessing.training_set import prepare_training_set
from enns_pipeline.report.results import build_panel_record
from enns_pipeline.report.tables import encode_rnk


def test_fold_changes_match_simulation_and_refer_to_positive_class(binary):
    table = binary.read_table("associations.csv").set_index("feature")
    assert set(table.index[:3]) == {"g0", "g1", "g2"}
    assert (
        table["associated"].sum() == binary.report.summary["n_associated"] == (table["q_value"] <= 0.05).sum()
    )
    for name, expected in {"g0": 4, "g1": 0.25}.items():
        assert table["fold_change_low"][name] < expected < table["fold_change_high"][name]
    directions = {row["feature"]: row["direction"] for row in binary.contents["associations"]["leading"]}
    assert (directions["g0"], directions["g1"]) == ("higher in “case”", "lower in “case”")


def test_fold_change_is_omitted_without_log_transform(regression):
    assert "fold_change" not in regression.read_table("associations.csv")
    assert "Fold change" not in regression.page


def test_hazard_ratios_are_per_standard_deviation_and_exclude_forced_features(survival):
    table = survival.read_table("associations.csv").set_index("feature")
    row = table.loc["g0"]
    assert row["hazard_ratio_low"] < row["hazard_ratio"] < row["hazard_ratio_high"]
    assert np.log(row["hazard_ratio"]) == pytest.approx(row["effect"] * row["sd"])
    assert row["effect"] == pytest.approx(1, abs=0.35)
    assert "g1" not in table.index
    assert re.search(
        r"forced features alone reach Harrell's C 0\.\d+; the others add \+0",
        survival.report.conclusion,
    )


def test_rnk_file_is_sorted_by_descending_statistic(binary):
    names, scores = zip(
        *map(str.split, binary.report.files["associations.rnk"].decode().splitlines()), strict=True
    )
    assert (set(names[:2]), names[-1], len(names)) == ({"g0", "g2"}, "g1", 39)
    assert list(map(float, scores)) == sorted(map(float, scores), reverse=True)


def test_encode_rnk_sanitizes_names():
    scores = pd.Series([3.0, 2, 1, np.nan, -1], ["SEPT2", "#a\tb", "=c\n", "untested", "HLA-A"])
    assert encode_rnk(scores) == b"SEPT2\t3\n_a_b\t2\n_c_\t1\nHLA-A\t-1\n"


def test_near_duplicates_form_one_signal_in_json_csv_and_text(binary):
    signals = binary.report.summary["signals"]
    assert sorted(sorted(signal["features"]) for signal in signals) == [["g0", "g2"], ["g1"]]
    assert all(signal["probability"] > 0.9 and signal["folds"] > 3 for signal in signals)
    members = binary.read_table("signals.csv").groupby("signal")["feature"].agg(list).tolist()
    assert members == [signal["features"] for signal in signals]
    assert re.search("“g[02]” or “g[02]”", binary.contents["verdict"]["statements"][1])


def test_panel_directions_refer_to_positive_class(binary):
    panel = binary.read_table("panel.csv").set_index("feature")
    assert (
        panel.index.tolist()
        == binary.report.summary["selected"]
        == binary.read_table("features.csv")["feature"].tolist()
    )
    duplicate = panel.index[panel.index.isin(["g0", "g2"])][0]
    assert (
        panel["direction"][[duplicate, "g1"]].tolist()
        == np.sign(panel["weight"][[duplicate, "g1"]]).tolist()
        == [1, -1]
    )


def evaluate_formula(formula, row):
    """Evaluate each block of ``formula`` on the raw values in ``row``."""
    for name in sorted(row.index, key=len, reverse=True):
        formula = formula.replace(
            f"[{name.replace(chr(10), ' ').replace(chr(7), ' ')}]", repr(row[name].item())
        )
    functions = {"clip": np.clip, "log2": np.log2, "max": max, "min": min, "inf": np.inf}
    return np.array([eval(f"({block.rpartition(' = ')[2]})", functions) for block in formula.split("\n\n")])


@pytest.mark.parametrize(
    ("fixture_name", "inverse_link"),
    [
        ("binary", lambda f: 1 / (1 + np.exp([-f[0], f[0]]))),
        ("multiclass", lambda f: np.exp(f) / np.exp(f).sum()),
        ("counts", np.exp),
        ("survival", lambda f: f),
    ],
)
def test_formula_reproduces_prediction_from_raw_values(request, fixture_name, inverse_link):
    result = request.getfixturevalue(fixture_name)
    _, X, outcome, forced = prepare_training_set(result.cohort, result.settings)
    training = TrainingData.from_dataframe(X, outcome, result.settings, forced=forced)
    model, _ = fit_panel_model(training, result.selection, len(result.fit.panel), variants=())
    fit_result = replace(result.fit, model=model)
    formula = build_panel_record(fit_result, None, result.preprocessor, result.view)["formula"]
    typical_sample = result.cohort.features.iloc[[70]]
    for sample in (typical_sample, typical_sample * 1000):
        panel_values = result.preprocessor.transform(sample).iloc[:, fit_result.panel]
        expected = np.ravel(fit_result.predict(panel_values.to_numpy()))
        actual = inverse_link(evaluate_formula(formula, sample.iloc[0]))
        assert actual == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_term_if_missing_reproduces_prediction(counts):
    panel, missing_sample = counts.read_table("panel.csv"), counts.cohort.features.iloc[:1] * np.nan
    intercept = float(counts.contents["formula"].splitlines()[0].rpartition(" = ")[2])
    actual = np.exp(intercept + panel["coefficient"] @ panel["term_if_missing"])
    assert actual == pytest.approx(
        counts.estimator.predict(counts.preprocessor.transform(missing_sample))[0], rel=1e-3
    )


def test_formula_is_omitted_with_hidden_layers(regression):
    assert regression.contents["formula"] is None
    assert "coefficient" not in regression.read_table("panel.csv")
    assert "hidden layers were used in 3 of 3 folds" in regression.page


def test_all_features_model_lists_only_top_features(all_features_report):
    assert (
        len(all_features_report.report.summary["selected"]),
        len(all_features_report.read_table("panel.csv")),
    ) == (120, 50)
    assert "The model on all 120 features reaches R²" in all_features_report.report.conclusion
    assert "What should I measure" not in all_features_report.page


def test_run_summary_prints_three_sections_and_truncated_panel(all_features_report):
    report, scores = (
        all_features_report.report,
        all_features_report.contents["evaluation"]["scores"]["enns"],
    )
    result = {
        **all_features_report.contents["cohort"],
        **report.summary,
        **{"cohort": "my study", "verdict": report.conclusion, "warnings": [], "gate": {"reason": "Passed."}},
        **{"model": "m", "report": "r", "version": 2, "current_version": 1, "design": []},
        "intervals": {name: [score["low"], score["high"]] for name, score in scores.items()},
    }
    text = format_run_summary(result)
    assert re.findall(r"^  (Associations|Signals|Panel) ", text, re.M) == ["Associations", "Signals", "Panel"]
    assert len(re.findall(r"^  g\d+ +(raises|lowers) ", text, re.M)) == 10
    assert "and 110 more" in text
    assert text.endswith("enns report 'my study' --version 2")
