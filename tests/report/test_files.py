"""Tests of the report's CSV, JSON, YAML and Markdown outputs."""

import csv
import io

import numpy as np
import pytest
import yaml
from markdown_it import MarkdownIt
from sklearn.metrics import accuracy_score, f1_score

from enns_pipeline.config import Settings
from enns_pipeline.utils.escaping import format_markdown_table
from enns_pipeline.utils.formatting import to_single_line

RESULT_SECTIONS = ("associations", "signals", "features")


def parse_markdown(markdown):
    """Return the text of each paragraph or cell, and the set of inline token types."""
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(markdown)
    cells = [token.children for token in tokens if token.type == "inline"]
    return ["".join(child.content for child in cell) for cell in cells], {
        child.type for cell in cells for child in cell
    }


def test_noise_scores_at_chance_without_findings(noise):
    auc = noise.contents["evaluation"]["scores"]["enns"]["auc"]
    assert noise.report.summary["metrics"]["auc"] == pytest.approx(0.5, abs=0.13)
    assert auc["low"] <= 0.5 <= auc["high"]
    # Ten features selected on all samples would score about 0.9.
    assert noise.contents["evaluation"]["by_size"][0]["value"] == pytest.approx(0.5, abs=0.17)
    assert [noise.report.summary[key] for key in ("n_associated", "signals", "confirmed")] == [
        0,
        [],
        [],
    ]
    assert noise.report.conclusion.startswith("Nothing was found")


def test_scores_match_predictions_file(binary):
    repeats = [rows for _, rows in binary.read_table("predictions.csv").groupby("repeat")]
    accuracy = np.mean([accuracy_score(rows["observed"], rows["predicted"]) for rows in repeats])
    f1 = np.mean([f1_score(rows["observed"], rows["predicted"], pos_label="case") for rows in repeats])

    metrics = binary.report.summary["metrics"]
    assert (len(repeats), metrics["accuracy"], metrics["f1"]) == pytest.approx((2, accuracy, f1))


def test_baselines_are_competitive_and_have_paired_gains(binary):
    auc = binary.read_table("scores.csv").query("metric == 'auc'").set_index("model")
    assert auc["value"]["constant"] == 0.5
    assert (auc["value"][["all", "lasso", "ridge", "forest", "dnp"]] > 0.8).all()
    gains = auc["enns_gain"].drop("enns")
    assert gains.to_numpy() == pytest.approx((auc["value"]["enns"] - auc["value"][gains.index]).to_numpy())


def test_mean_roc_area_matches_reported_auc(binary):
    false_positive_rate, true_positive_rate = binary.view.compute_mean_roc(binary.view.outcome.positive_index)
    assert np.trapezoid(true_positive_rate, false_positive_rate) == pytest.approx(
        binary.contents["metrics"]["auc"], abs=0.003
    )


def test_preprocessing_file_lists_dropped_and_imputed_features(binary):
    actual = binary.read_table("preprocessing.csv").to_numpy().tolist()
    assert actual == [["g10", "dropped_constant"], ["g11", "dropped_missing"], ["g12", "imputed"]]


def test_interaction_is_reported_and_enns_beats_lasso(regression):
    (pair,) = regression.contents["interactions"]["pairs"]
    assert {pair["first"], pair["second"]} == {"g0", "g1"}
    assert "ENNS is ahead of the lasso" in regression.report.conclusion
    assert regression.report.summary["metrics"]["mape"] is None


def test_partial_dependence_matches_true_effect(regression):
    (curve,) = (curve for curve in regression.contents["effects"] if curve["feature"] == "g2")
    assert np.polyfit(curve["values"], np.ravel(curve["mean_prediction"]), 1)[0] == pytest.approx(1, abs=0.35)


def test_report_records_settings_without_absolute_paths(regression):
    saved = Settings(**yaml.safe_load(regression.report.files["settings.yaml"]))
    assert saved == regression.settings.model_copy(update={"files": ("study.csv",)})
    for fragment in (regression.cohort.digest, "The seed was 0", f"numpy {np.__version__}", "3-fold"):
        assert fragment in regression.contents["methods"]
    assert not any(b"someone" in content for content in regression.report.files.values())


def test_names_are_verbatim_in_json_and_escaped_in_csv(multiclass, unsafe_text):
    assert set(multiclass.contents["selected"]) == set(unsafe_text.names)
    cells = {
        cell
        for name, content in (multiclass.report.files | multiclass.report.sample_files).items()
        if name.endswith(".csv")
        for row in csv.reader(io.StringIO(content.decode("utf-8-sig")))
        for cell in row
    }
    assert {"'=SUM(1)", "'@s0", "遺伝子 ген"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def test_markdown_escapes_names(multiclass, unsafe_text):
    names = [*unsafe_text.names, "`code`", "~~gone~~", "&amp;", "back\\", "![a](b)"]
    texts, markup = parse_markdown(format_markdown_table(["name"], [[name] for name in names]))
    assert (texts[1:], markup) == ([to_single_line(name).strip() for name in names], {"text"})
    assert all(
        parse_markdown(multiclass.report.markdown[section])[1] == {"text"} for section in RESULT_SECTIONS
    )
    assert parse_markdown(multiclass.report.markdown["verdict"])[1] == {
        "text",
        "strong_open",
        "strong_close",
    }


def test_markdown_includes_score_table_and_plot(binary):
    texts, _ = parse_markdown(binary.report.markdown["scores"])
    assert texts[texts.index("ENNS") + 1].startswith(f"{binary.contents['metrics']['auc']:.3f} (")
    assert "(data:image/png;base64,iVBOR" in binary.report.markdown["plot"]
