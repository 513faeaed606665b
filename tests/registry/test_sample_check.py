import json
from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from enns_pipeline import EnnsError, load_model
from enns_pipeline.stats.sample_check import DIFFERENT_SCALE, NOT_MEASURED

pytestmark = pytest.mark.filterwarnings("ignore:No prediction")


@pytest.fixture
def new_cohort(train_version, simulate_cohort):
    train_version(simulate_cohort())
    return simulate_cohort(seed=1, ids="new")


@pytest.fixture
def bad_cohort(new_cohort):
    features = new_cohort.features.copy()
    features.iloc[0] = np.nan
    features.iloc[1] = np.exp2(features.iloc[1])
    features.iloc[2] /= 1000
    return replace(new_cohort, features=features)


@pytest.fixture
def predict(enns, write_cohort_csv):
    def predict_cohort(cohort, *flags):
        return pd.read_csv(StringIO(enns("predict", "study", write_cohort_csv(cohort), *flags).stdout))

    return predict_cohort


@pytest.mark.parametrize("flag", ["--explain", "--align"])
def test_predict_gives_reasons_and_leaves_other_rows_unchanged(bad_cohort, predict, flag):
    table = predict(bad_cohort, flag).set_index("sample")
    expected = predict(bad_cohort.take_samples(np.arange(3, 80)), flag).set_index("sample")
    assert table.pop("reason").dropna().tolist() == [NOT_MEASURED, DIFFERENT_SCALE, DIFFERENT_SCALE]
    assert table[:3].isna().all(axis=None)
    pd.testing.assert_frame_equal(table[3:], expected, check_dtype=False)


def test_load_model_refuses_same_rows_with_one_warning(bad_cohort, predict):
    model = load_model("study")
    with pytest.warns(UserWarning, match="3 of 80 samples: in 'new0'.*in 'new1', 'new2'") as records:
        probabilities = model.predict_proba(bad_cohort.features)
    assert len(records) == 1
    np.testing.assert_allclose(probabilities, predict(bad_cohort).filter(like="probability"), atol=1e-6)
    assert pd.isna(model.predict(bad_cohort.features[:3])).all()


def test_validate_states_unscored_samples(bad_cohort, enns, write_cohort_csv):
    output = enns("validate", "study", write_cohort_csv(bad_cohort), "--json").stdout
    record, valid_cohort = json.loads(output), bad_cohort.take_samples(np.arange(3, 80))
    probabilities = load_model("study").predict_proba(valid_cohort.features)[:, 0]
    assert (record["n_samples"], record["n_unscored_samples"]) == (77, 3)
    assert record["metrics"]["auc"] == pytest.approx(
        roc_auc_score(valid_cohort.labels == "ill", probabilities)
    )
    page = Path(record["report"]).read_text()
    assert "No prediction for 2 of 80 samples" in page
    assert "new1" not in page


def test_commands_handle_file_without_valid_sample(new_cohort, predict, enns):
    table = predict(replace(new_cohort, features=new_cohort.features * 1000), "--explain")
    assert set(table["reason"]) == {DIFFERENT_SCALE}
    assert "No prediction for 80 of 80 samples" in enns("validate", "study", "new.csv", fails=True).stderr


def test_count_model_accepts_any_depth_but_no_logarithms(train_version, simulate_cohort):
    cohort = simulate_cohort()
    counts = np.exp2(cohort.features).round()
    train_version(replace(cohort, features=counts, blank_as_zero=True), transform="log-cpm")
    row = counts.iloc[0]
    table = pd.DataFrame([row * 1000, (row / 200).round(), np.log2(row + 1), row * np.nan])
    assert pd.isna(load_model("study").predict(table)).tolist() == [False, False, True, True]


def test_logged_model_refuses_two_unlogged_values_but_not_one(registry, fit_cached_model, simulate_cohort):
    cohort = simulate_cohort()
    model, lineage, _ = fit_cached_model(cohort, n_features=6)
    path, table = registry.add_version(model, lineage).path, cohort.features[:2].copy()
    table.loc["s0", model.panel[:1]] = 1000
    table.loc["s1", model.panel[:2]] = 1000
    assert pd.isna(load_model(path).predict(table)).tolist() == [False, True]


def test_repeated_panel_column_is_error_unless_identical(new_cohort, enns, write_cohort_csv):
    features, model = new_cohort.features, load_model("study")
    ambiguous = pd.concat([features["g9"].rename("g1"), features], axis=1)
    path = write_cohort_csv(replace(new_cohort, features=ambiguous), labeled=False)
    assert "several columns called 'g1'" in enns("predict", "study", path, fails=True).stderr
    for table in (ambiguous, pd.read_csv(path)):
        with pytest.raises(EnnsError, match="several columns called 'g1'"):
            model.predict(table)
    certain = pd.concat([features, features["g1"], features["g8"].rename("g9")], axis=1)
    output = enns("predict", "study", write_cohort_csv(replace(new_cohort, features=certain), labeled=False))
    assert pd.read_csv(StringIO(output.stdout))["prediction"].tolist() == list(model.predict(features))
    np.testing.assert_array_equal(model.predict_proba(certain), model.predict_proba(features))
