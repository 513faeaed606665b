import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from enns_pipeline import ENNSClassifier, EnnsError, load_model


def test_load_model_returns_fitted_estimator_matching_cli(
    train_version, simulate_cohort, enns, write_cohort_csv
):
    train_version(simulate_cohort(), transform="log")
    new = simulate_cohort(seed=1, ids="new")
    enns("predict", "study", write_cohort_csv(new), "--output", "predictions.csv")
    expected, model = pd.read_csv("predictions.csv"), load_model("study")
    check_is_fitted(model)
    assert is_classifier(model)
    assert isinstance(model[-1], ENNSClassifier)
    assert list(model.classes_) == ["ill", "well"]
    assert list(model.feature_names_in_) == list(new.features.columns)
    for table in (pd.read_csv("new.csv").iloc[:, ::-1], new.features.to_numpy()):
        np.testing.assert_allclose(model.predict_proba(table), expected.iloc[:, 2:], atol=1e-6)
    assert model.score(new.features, new.labels) > 0.8


def test_load_model_reads_missing_value_codes_like_cli(
    train_version, simulate_cohort, enns, write_cohort_csv
):
    train_version(simulate_cohort())
    new = simulate_cohort(seed=1, ids="new")
    new.features.iloc[:5, 0] = -999
    enns("predict", "study", write_cohort_csv(new), "--output", "predictions.csv")
    model = load_model("study")
    actual = model.predict_proba(new.features)
    np.testing.assert_allclose(actual, pd.read_csv("predictions.csv").iloc[:, 2:], atol=1e-6)
    np.testing.assert_array_equal(actual, model.predict_proba(new.features.replace(-999, np.nan)))


def test_load_model_accepts_version_or_directory(train_version, simulate_cohort, registry, tmp_path):
    train_version(simulate_cohort())
    train_version(simulate_cohort(task="regression"))
    registry.promote_version(2)
    shutil.copytree(registry.get_version(1).path, tmp_path / "copy")
    assert not is_classifier(load_model("study"))
    for arguments in (("study", 1), (registry.get_version(1).path,), (tmp_path / "copy",), ("copy",)):
        assert is_classifier(load_model(*arguments))
    with pytest.raises(EnnsError, match="is version 1, not 2"):
        load_model(tmp_path / "copy", version=2)
    with pytest.raises(EnnsError, match="is not a stored model"):
        load_model(tmp_path)


def test_pipeline_rejects_missing_features(train_version, simulate_cohort):
    train_version(simulate_cohort())
    features, model = simulate_cohort().features, load_model("study")
    with pytest.raises(EnnsError, match="missing features of the model: 'g1'"):
        model.predict(features.drop(columns="g1"))
    with pytest.raises(EnnsError, match="needs all 40 training features"):
        model.predict(features.to_numpy()[:, :3])


def test_pipeline_encodes_categories_as_in_training(train_version, simulate_cohort):
    cohort = simulate_cohort(task="regression")
    sex = (cohort.features["g0"] > 10).map({True: "m", False: "f"})
    features = cohort.features.drop(columns="g0").assign(**{"sex=m": (sex == "m").astype(float)})
    train_version(replace(cohort, features=features, encodings={"sex": ("f", "m")}, forced=("sex=m",)))
    model = load_model("study")
    np.testing.assert_array_equal(
        model.predict(features.drop(columns="sex=m").assign(sex=sex)), model.predict(features)
    )
