"""Tests of the class threshold learned for ``sensitivity`` or ``specificity``."""

import numpy as np
import pytest

from enns_pipeline import ENNSClassifier, EnnsError, SparseNetClassifier


def make_imbalanced_data(seed, n):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 5 == 0
    return rng.normal(size=(n, 30)) + np.outer(y, np.arange(30) < 3), y


@pytest.mark.parametrize(
    "model",
    [ENNSClassifier(n_bootstraps=10, sensitivity=0.8), SparseNetClassifier(max_epochs=20, specificity=0.8)],
)
def test_threshold_achieves_target_on_new_samples(model):
    X_test, y_test = make_imbalanced_data(1, 3000)
    target_class_mask = y_test if model.sensitivity else ~y_test
    predictions = model.fit(*make_imbalanced_data(0, 500)).predict(X_test)
    assert (predictions == y_test)[target_class_mask].mean() == pytest.approx(0.8, abs=0.1)
    assert np.array_equal(predictions, model.predict_proba(X_test)[:, 1] > model.class_threshold_)


@pytest.mark.parametrize(
    ("parameters", "n_classes", "message"),
    [
        ({"sensitivity": 0.8, "specificity": 0.9}, 2, "give only one"),
        ({"sensitivity": 0.8, "class_threshold": 0.2}, 2, "give only one"),
        ({"specificity": 0.9}, 3, "needs two classes"),
    ],
)
def test_fit_rejects_invalid_threshold_parameters(parameters, n_classes, message):
    with pytest.raises(EnnsError, match=message):
        ENNSClassifier(n_bootstraps=10, **parameters).fit(
            make_imbalanced_data(0, 60)[0], np.arange(60) % n_classes
        )
