"""Tests of compatibility with scikit-learn's API."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from enns_pipeline import (
    DNPSelector,
    ENNSClassifier,
    ENNSRegressor,
    ENNSSelector,
    ENNSSurvival,
    SparseNetClassifier,
    SparseNetRegressor,
    simulate,
)

FAST_PARAMS = {"max_epochs": 5, "n_networks": 2}
DATA = simulate.make_effect_problem("linear", 0, n=150, p=40)
FRAME = pd.DataFrame(DATA.X, index=[f"s{row}" for row in range(150)]).add_prefix("g")
LABELS = pd.Series(np.where(DATA.y > 0, "tumour", "normal"), index=FRAME.index)
STRONGEST_FEATURES = {f"g{feature}" for feature in DATA.true_features[:2]}


def get_expected_failures(estimator):
    # For selectors the checks compare only the selected columns, which match on scikit-learn's test data.
    # ENNSRegressor groups the repeated rows, and then selects no feature from either table.
    if isinstance(estimator, ENNSSelector | DNPSelector | ENNSRegressor):
        return {}
    reason = "Rows are resampled, held out and tested individually, so weighting is not repetition."
    return {
        f"check_sample_weight_equivalence_on_{data_format}_data": reason
        for data_format in ("dense", "sparse")
    }


@parametrize_with_checks(
    [
        ENNSSelector(n_bootstraps=5),
        DNPSelector(1),
        ENNSRegressor(n_bootstraps=5, max_features=2, **FAST_PARAMS),
        ENNSClassifier(n_bootstraps=5, max_features=2, **FAST_PARAMS),
        SparseNetRegressor(**FAST_PARAMS),
        SparseNetClassifier(**FAST_PARAMS),
    ],
    expected_failed_checks=get_expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_survival_supports_clone_grid_search_and_pickle():
    """scikit-learn's estimator checks cannot generate a survival ``y``."""
    time = np.random.default_rng(0).exponential(np.exp(-2 * DATA.y))
    y = pd.DataFrame({"event": time < 3, "time": time.clip(max=3)}, FRAME.index)
    model = ENNSSurvival(forced=["g1"], n_bootstraps=10, **FAST_PARAMS)
    assert clone(model).get_params() == model.get_params()
    best_model = (
        GridSearchCV(model, {"n_features": [1, 4]}, cv=2, error_score="raise").fit(FRAME, y).best_estimator_
    )
    assert best_model.get_params() == model.get_params() | {"n_features": 4}
    unpickled = pickle.loads(pickle.dumps(best_model))
    np.testing.assert_array_equal(
        unpickled.predict_survival_function(FRAME), best_model.predict_survival_function(FRAME)
    )


@pytest.mark.parametrize("selector", [ENNSSelector(2), DNPSelector(2)])
def test_selector_preserves_names_and_index_in_pipeline(selector):
    pipeline = (
        make_pipeline(clone(selector), LogisticRegression()).set_output(transform="pandas").fit(FRAME, LABELS)
    )
    transformed = pipeline[:-1].transform(FRAME)
    assert set(transformed.columns) == set(pipeline[0].get_feature_names_out()) == STRONGEST_FEATURES
    assert transformed.index.equals(FRAME.index)


def test_grid_search_over_n_features_with_string_labels():
    search = GridSearchCV(ENNSClassifier(n_bootstraps=20, **FAST_PARAMS), {"n_features": [1, 3]}, cv=2).fit(
        FRAME, LABELS
    )
    assert search.best_params_ == {"n_features": 3}
    assert set(search.predict(FRAME)) == {"normal", "tumour"}


def test_library_does_not_import_dagster_and_help_does_not_import_torch():
    program = """
import sys
from enns_pipeline.cli.main import main
main(["--help"], standalone_mode=False)
assert not {"torch", "dagster"} & set(sys.modules)
from enns_pipeline import *
assert "torch" in sys.modules and "dagster" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
