"""``to_torch`` against the estimators' own predictions."""

import numpy as np
import pandas as pd
import pytest
import torch

from enns_pipeline import ENNSClassifier, EnnsError, ENNSRegressor, ENNSSurvival, SparseNetClassifier

RNG = np.random.default_rng(0)
LOG_X = RNG.normal(size=(160, 12))
X = np.exp(LOG_X)
X[::9, 0] = np.nan
SIGNAL = LOG_X[:, 0] + LOG_X[:, 1] ** 2 + 0.3 * RNG.normal(size=160)
OPTIONS = {"n_bootstraps": 10, "max_epochs": 40}
MODELS = {
    "regression": (ENNSRegressor(4, **OPTIONS), SIGNAL),
    "all features": (ENNSRegressor("all", **OPTIONS), SIGNAL),
    "count": (ENNSRegressor(4, task="count", **OPTIONS), np.exp(SIGNAL.clip(max=3)).round()),
    "binary": (ENNSClassifier(4, **OPTIONS), SIGNAL > 1),
    "multiclass": (ENNSClassifier(4, **OPTIONS), np.digitize(SIGNAL, [0, 1.5])),
    "survival": (ENNSSurvival(4, **OPTIONS), pd.DataFrame({"event": X[:, 5] > 0.5, "time": np.exp(-SIGNAL)})),
    "paper": (SparseNetClassifier(method="paper", n_networks=2, max_epochs=5), SIGNAL > 1),
}


@pytest.mark.parametrize(("estimator", "y"), MODELS.values(), ids=MODELS)
def test_to_torch_matches_the_estimator_and_is_differentiable(estimator, y):
    estimator.fit(X, y)
    values = torch.tensor(X[:, getattr(estimator, "panel_", slice(None))], requires_grad=True)
    predictions = estimator.to_torch()(values)
    expected = getattr(estimator, "predict_proba", estimator.predict)(X)
    np.testing.assert_allclose(predictions.detach(), expected, rtol=1e-5, atol=1e-6)
    predictions.square().sum().backward()
    assert values.grad.isfinite().all()
    assert values.grad.any()


def test_to_torch_keeps_the_input_type_and_rejects_other_columns():
    module = ENNSRegressor(2, **OPTIONS).fit(LOG_X, LOG_X[:, 0]).to_torch()
    assert module(torch.zeros(3, 2)).dtype == torch.float32
    with pytest.raises(EnnsError, match=r"expected \(n_samples, 2\)"):
        module(torch.zeros(3, 12))
