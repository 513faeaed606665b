"""The stack of the linear model and the networks, through the estimators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from enns_pipeline import ENNSRegressor, SparseNetRegressor
from enns_pipeline.config import MethodSettings
from enns_pipeline.fitting.fit import fit_enns, refit_with_panel_size
from enns_pipeline.outcomes import parse_outcome

TRAIN, TEST = slice(170), slice(170, None)


def make_spectra():
    """Return spectra whose large baseline hides two small peaks, and a label that is nonlinear in those."""
    rng = np.random.default_rng(0)
    channels = np.linspace(0, 1, 12)
    amounts = rng.normal(size=(300, 2))
    peaks = np.exp(-np.square((channels - np.array([[0.3], [0.7]])) / 0.2))
    X = rng.normal(size=(300, 1)) + 0.02 * amounts @ peaks + 1e-4 * rng.normal(size=(300, 12))
    return X, amounts[:, 0] + amounts[:, 1] ** 2 + 0.05 * rng.normal(size=300)


SPECTRA, LABELS = make_spectra()


@pytest.fixture(scope="module")
def spectra_model():
    return SparseNetRegressor().fit(SPECTRA[TRAIN], LABELS[TRAIN])


def test_whitened_networks_learn_small_differences_between_correlated_features(spectra_model):
    assert spectra_model.score(SPECTRA[TEST], LABELS[TEST]) > 0.9


def test_imputed_value_falls_back_to_the_linear_model(spectra_model):
    X = SPECTRA[TEST].copy()
    X[:, 3] = np.nan
    errors = spectra_model.predict(X) - LABELS[TEST]
    assert np.sqrt(np.square(errors).mean()) < 2 * LABELS.std()


@pytest.mark.parametrize("seed", range(3))
def test_linear_effects_give_a_linear_model(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 300))
    model = ENNSRegressor(15, n_bootstraps=20).fit(X, X[:, :3].sum(1) + rng.normal(size=120))
    assert model.linear_


def test_networks_do_not_take_features_that_only_pad_the_panel():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 300))
    model = ENNSRegressor(10, n_bootstraps=20).fit(X, X[:, 0] + X[:, 1] ** 2 + 0.5 * rng.normal(size=300))
    input_norms = np.abs(model._ensemble.layers.weights[0]).sum((0, 1))
    assert set(model.panel_[input_norms > 0]) == {0, 1}


def test_refit_trains_the_main_variant_and_keeps_its_accuracy():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 30)))
    y = (2 * X[0] ** 2 + X[1] + 0.5 * X[2] + 0.3 * rng.normal(size=600)).to_numpy()
    outcome = parse_outcome(y[:300])
    fit_result = fit_enns(X[:300], outcome, MethodSettings(n_bootstraps=10))

    refit = refit_with_panel_size(fit_result, X[:300], outcome, 10)

    assert refit.model.main_variant == fit_result.model.main_variant
    assert len(refit.model.parameters) == fit_result.settings.resolved_networks
    assert r2_score(y[300:], refit.predict(X.to_numpy()[300:, refit.panel])) > 0.9
