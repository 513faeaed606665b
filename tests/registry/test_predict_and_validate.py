import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline.config import InputSettings, Settings
from enns_pipeline.evaluation import feature_status
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.registry.external_validation import validate_model
from enns_pipeline.report.build import build_report


@pytest.fixture
def new_cohort(train_version, simulate_cohort):
    train_version(simulate_cohort())
    return simulate_cohort(seed=1, n=40, ids="new")


@pytest.fixture
def predict(enns):
    return lambda *arguments: pd.read_csv(io.StringIO(enns("predict", "study", *arguments).stdout))


@pytest.fixture
def validate(enns):
    return lambda *arguments: json.loads(enns("validate", "study", *arguments, "--json").stdout)


def get_warning_checks(result):
    return {warning["check"] for warning in result["warnings"]}


def test_predict_writes_ids_predictions_and_probabilities(new_cohort, enns, write_cohort_csv):
    result = enns(
        "predict", "study", write_cohort_csv(new_cohort, labeled=False), "--output", "out/predictions.csv"
    )
    table = pd.read_csv("out/predictions.csv", index_col="sample")
    assert list(table.columns) == ["prediction", "probability_ill", "probability_well"]
    assert (table["prediction"] == new_cohort.labels).mean() > 0.8
    assert ((table["probability_ill"] > 0.5) == (table["prediction"] == "ill")).all()
    assert "Warning" not in result.stderr


def test_predict_matches_features_by_name_in_either_orientation(new_cohort, predict, write_cohort_csv):
    expected = predict(write_cohort_csv(new_cohort))
    new_cohort.features.assign(extra=1.0).iloc[:, ::-1].T.to_csv(
        "transposed.tsv", sep="\t", index_label="gene"
    )
    pd.testing.assert_frame_equal(predict("transposed.tsv"), expected)
    new_cohort.features[["g2", "g0", "g1"]].to_csv("panel.csv", index_label="sample")
    pd.testing.assert_frame_equal(predict("panel.csv"), expected)


def test_single_sample_prediction_matches_batch_prediction(new_cohort, predict, write_cohort_csv):
    expected = predict(write_cohort_csv(new_cohort))[:1]
    actual = predict(write_cohort_csv(replace(new_cohort, features=new_cohort.features[:1]), labeled=False))
    pd.testing.assert_frame_equal(actual, expected, atol=1e-5)


def test_predict_accepts_version(
    new_cohort, registry, train_version, simulate_cohort, predict, write_cohort_csv
):
    expected = predict(write_cohort_csv(new_cohort))
    train_version(simulate_cohort(task="regression"))
    registry.promote_version(2)
    assert list(predict(write_cohort_csv(new_cohort)).columns) == ["sample", "prediction"]
    pd.testing.assert_frame_equal(predict(write_cohort_csv(new_cohort), "--version", "1"), expected)


def test_predict_escapes_formulas_but_not_negative_numbers(
    train_version, simulate_cohort, predict, write_cohort_csv
):
    train_version(simulate_cohort(task="regression"))
    cohort = simulate_cohort(seed=1, n=20, task="regression", ids="=1+")
    table = predict(write_cohort_csv(cohort, labeled=False))
    assert table["sample"][0] == "'=1+0"
    assert table["prediction"].min() < -1


def test_predict_does_not_overwrite_its_input(new_cohort, enns, write_cohort_csv):
    before = write_cohort_csv(new_cohort).read_bytes()
    assert (
        "would overwrite an input"
        in enns("predict", "study", "new.csv", "-o", "./new.csv", fails=True).stderr
    )
    assert write_cohort_csv(new_cohort).read_bytes() == before


@pytest.mark.parametrize("command", ["predict", "validate"])
@pytest.mark.parametrize("missing_kind", ["absent", "empty"])
def test_missing_features_are_rejected_unless_imputed(
    new_cohort, enns, write_cohort_csv, command, missing_kind
):
    features = (
        new_cohort.features.drop(columns=["g1", "g30"])
        if missing_kind == "absent"
        else new_cohort.features.assign(g1=np.nan)
    )
    path = write_cohort_csv(replace(new_cohort, features=features))
    error_message = enns(command, "study", path, fails=True).stderr
    assert "missing 1 of the model's 3 features: 'g1'" in error_message
    assert "--impute-missing" in error_message
    assert "'g1'. They were imputed" in enns(command, "study", path, "--impute-missing").stderr


def test_validation_scores_match_predictions(new_cohort, validate, predict, write_cohort_csv):
    result = validate(write_cohort_csv(new_cohort))
    is_correct = (
        predict(write_cohort_csv(new_cohort))["prediction"].to_numpy() == new_cohort.labels.to_numpy()
    )
    accuracy = result["scores"]["accuracy"]
    assert accuracy["low"] < accuracy["value"] == pytest.approx(is_correct.mean())
    assert result["guess_metrics"]["auc"] == 0.5
    assert (result["n_samples"], result["warnings"], result["shared_samples"]) == (40, [], {})


def test_validate_reads_labels_from_sample_sheet(new_cohort, validate, write_cohort_csv):
    expected = validate(write_cohort_csv(new_cohort))["metrics"]
    new_cohort.labels.str.upper()[::-1].rename("diagnosis").to_csv("sheet.csv", index_label="sample")
    assert (
        validate(
            write_cohort_csv(new_cohort, labeled=False), "--labels", "sheet.csv", "--target", "diagnosis"
        )["metrics"]
        == expected
    )


def test_validate_rejects_missing_labels_and_unknown_classes(new_cohort, enns, write_cohort_csv):
    assert (
        "status" in enns("validate", "study", write_cohort_csv(new_cohort, labeled=False), fails=True).stderr
    )
    relabeled = replace(new_cohort, labels=new_cohort.labels.replace("ill", "unsure"))
    assert "'unsure'" in enns("validate", "study", write_cohort_csv(relabeled), fails=True).stderr


def test_predict_and_validate_warn_of_different_scale(new_cohort, enns, write_cohort_csv):
    path = write_cohort_csv(replace(new_cohort, features=new_cohort.features + 2))
    for command in ("predict", "validate"):
        message = enns(command, "study", path).stderr
        assert "different scale" in message
        assert "No prediction" not in message


def test_validate_names_shifted_feature(new_cohort, validate, write_cohort_csv):
    result = validate(
        write_cohort_csv(
            replace(new_cohort, features=new_cohort.features.assign(g2=new_cohort.features["g2"] + 2))
        )
    )
    assert get_warning_checks(result) == {"same_distribution"}
    assert "1 of the model's 3 features: 'g2'" in result["warnings"][0]["message"]


def test_validate_also_scores_without_training_samples(
    new_cohort, simulate_cohort, validate, enns, write_cohort_csv
):
    expected_metrics = validate(write_cohort_csv(new_cohort))["metrics"]
    training_cohort = simulate_cohort(ids="renamed")
    path = write_cohort_csv(
        replace(
            new_cohort,
            features=pd.concat([new_cohort.features, training_cohort.features[:5]]),
            labels=pd.concat([new_cohort.labels, training_cohort.labels[:5]]),
        )
    )
    result = validate(path)
    assert result["shared_samples"] == {f"renamed{row}": f"s{row}" for row in range(5)}
    assert result["without_shared"]["n_samples"] == 40
    assert result["without_shared"]["metrics"] == pytest.approx(expected_metrics, abs=1e-6)
    assert "The 40 not in training" in enns("validate", "study", path).stdout
    assert "'renamed0' (there 's0')" in enns("predict", "study", path).stderr


@pytest.mark.usefixtures("new_cohort")
def test_validate_on_training_file_is_not_independent(simulate_cohort, enns, write_cohort_csv):
    assert (
        "no independent validation" in enns("validate", "study", write_cohort_csv(simulate_cohort())).stdout
    )


def test_validate_flags_training_id_with_different_values(new_cohort, registry):
    remeasured = replace(
        new_cohort,
        features=new_cohort.features.rename({"new0": "s7"}),
        labels=new_cohort.labels.rename({"new0": "s7"}),
    )
    validation = validate_model(registry.get_version(), remeasured)
    assert "with other values: 's7'" in validation.to_markdown()
    assert validation.n_unseen == 39


def test_validate_reports_feature_replication(train_version, simulate_cohort, validate, write_cohort_csv):
    train_version(simulate_cohort(task="regression"))
    cohort = simulate_cohort(seed=1, n=100, task="regression", ids="new", effects=(1, -1, 0))
    result = validate(write_cohort_csv(cohort))
    panel = {row["feature"]: row for row in result["panel"]}
    assert [panel[name]["direction"] for name in ("g0", "g1", "g2")] == [1, 1, -1]
    assert (panel["g0"]["replication"], panel["g1"]["replication"]) == ("replicated", "reversed")
    assert "Significantly reversed" in Path(result["report"]).read_text(encoding="utf-8")
    assert panel["g2"]["low"] < 0 < panel["g2"]["high"]
    assert panel["g0"]["correlation"] == pytest.approx(cohort.features["g0"].corr(cohort.labels, "spearman"))


@pytest.mark.usefixtures("new_cohort")
def test_replication_is_not_tested_on_training_samples(simulate_cohort, validate, write_cohort_csv):
    assert {row["replication"] for row in validate(write_cohort_csv(simulate_cohort()))["panel"]} == {
        "not tested"
    }


def test_survival_model_predicts_at_times_and_validates(
    train_version, simulate_cohort, predict, validate, enns, write_cohort_csv
):
    train_version(simulate_cohort(task="survival"))
    cohort = simulate_cohort(seed=1, n=100, task="survival", ids="new")
    table = predict(write_cohort_csv(cohort, labeled=False), "--times", "0,0.5", "--times", "2").set_index(
        "sample"
    )
    assert list(table) == ["risk", "survival_at_0", "survival_at_0.5", "survival_at_2"]
    assert (table["survival_at_0"] == 1).all()
    assert (table["survival_at_2"] < table["survival_at_0.5"]).all()
    assert table["risk"].corr(table["survival_at_2"], "spearman") == pytest.approx(-1)
    assert "longest follow-up" in enns("predict", "study", "new.csv", "--times", "999", fails=True).stderr

    result = validate(write_cohort_csv(cohort))

    assert result["scores"]["c_index"]["low"] > result["guess_metrics"]["c_index"] == 0.5
    assert result["metrics"]["integrated_brier"] < result["guess_metrics"]["integrated_brier"]
    assert {row["feature"]: row["direction"] for row in result["panel"]} == {"g0": 1, "g1": 1, "g2": -1}


def test_all_features_model_validates_top_features_only(
    train_version, simulate_cohort, validate, write_cohort_csv, enns, monkeypatch
):
    monkeypatch.setattr(feature_status, "MAX_TOP_FEATURES", 5)
    train_version(simulate_cohort(), method="adaptive", n_features="all")
    cohort = simulate_cohort(seed=1, n=40, ids="new")
    result = validate(write_cohort_csv(cohort))
    assert result["metrics"]["auc"] > 0.9
    assert len(result["panel"]) == 5
    incomplete_path = write_cohort_csv(replace(cohort, features=cohort.features.drop(columns="g30")))
    assert (
        "missing 1 of the model's 40 features" in enns("predict", "study", incomplete_path, fails=True).stderr
    )


def test_listing_folds_and_report_agree_on_selection(
    train_version, fit_cached_model, simulate_cohort, enns, registry
):
    cohort = replace(simulate_cohort(task="regression"), forced=("g0",))
    settings = {"method": "adaptive", "n_features": 4}
    train_version(cohort, **settings)
    model, _, evaluate = fit_cached_model(cohort, **settings)
    report = build_report(
        "study",
        cohort,
        Settings(**settings),
        fit=model.fit_result,
        associations=model.associations,
        preprocessor=model.preprocessor,
        evaluation=evaluate(),
    )
    reported = pd.read_csv(io.BytesIO(report.files["votes.csv"]), index_col="feature")["status"]
    stored = pd.read_parquet(registry.get_version().artifact.get_path("features.parquet")).set_index(
        "feature"
    )["status"]
    (version_entry,) = json.loads(enns("models", "study", "--json").stdout)["versions"]

    assert stored.to_dict() == reported.to_dict()
    assert set(stored) == {"forced", "confirmed", "panel only", "not selected"}
    assert version_entry["confirmed"] == report.summary["confirmed"]
    assert sorted(version_entry["signals"]) == [["g1"], ["g2"]]
    assert version_entry["n_associated"] >= 2
    assert all(sorted(fold["confirmed"]) == ["g1", "g2"] for fold in evaluate()["folds"])


def test_predict_rejects_times_without_survival_model(new_cohort, enns, write_cohort_csv):
    assert (
        "needs a model of survival"
        in enns("predict", "study", write_cohort_csv(new_cohort), "--times", "1", fails=True).stderr
    )


def test_validate_golub_warns_of_scale_and_shared_sample(
    public_data_directory, fit_cached_model, registry, validate
):
    golub = public_data_directory / "golub"
    cohort = read_cohort(InputSettings(files=("all_aml_train.gct",)), golub)
    model, lineage, _ = fit_cached_model(cohort, method="adaptive", n_features=10, max_features=10)
    registry.promote_version(registry.add_version(model, lineage).number)
    result = validate(golub / "all_aml_test.gct")
    assert result["n_samples"] == 35
    assert result["metrics"]["accuracy"] > result["guess_metrics"]["accuracy"] + 0.1
    assert {"same_scale", "new_samples"} <= get_warning_checks(result)
    assert list(result["shared_samples"].values()) == ["ALL_19769_B-cell"]
    assert result["without_shared"]["n_samples"] == 34
