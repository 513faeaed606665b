import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import r2_score

from enns_pipeline import ENNSClassifier, EnnsError, ENNSRegressor, ENNSSurvival

FAST_PARAMETERS = {"method": "paper", "n_features": 2, "n_bootstraps": 2, "n_dropouts": 1, "max_epochs": 5}


@pytest.fixture(scope="module")
def X():
    return pd.DataFrame(np.random.default_rng(0).normal(10, 1, (60, 5))).add_prefix("g").rename(index=str)


@pytest.fixture(scope="module")
def y(X):
    return (X["g0"] - X["g1"]).to_numpy()


@pytest.fixture(scope="module")
def regressor(X, y):
    return ENNSRegressor(**FAST_PARAMETERS, forced=["g0", "g1"]).fit(X, y)


@pytest.fixture
def bad_samples(X):
    table = X.copy()
    table.loc["0", ["g0", "g1"]] = np.nan
    table.loc["1"] *= 1000
    return table


def test_predict_refuses_only_bad_samples_with_one_warning(regressor, X, bad_samples):
    with pytest.warns(
        UserWarning, match="2 of 60 .*'0', none of the panel.*'1', .*different scale"
    ) as records:
        predictions = regressor.predict(bad_samples)
    assert [record.filename for record in records] == [__file__]
    assert np.isnan(predictions[:2]).all()
    np.testing.assert_array_equal(predictions[2:], regressor.predict(X)[2:])


@pytest.mark.filterwarnings("ignore:No prediction")
def test_score_keeps_refused_samples(regressor, X, y, bad_samples):
    imputed = X.copy()
    imputed.iloc[:2] = X.median()
    assert regressor.score(bad_samples, y) == pytest.approx(r2_score(y, regressor.predict(imputed)), abs=0.02)


@pytest.mark.filterwarnings("ignore:No prediction")
def test_refused_samples_have_no_label_and_no_survival_function(X, y, bad_samples):
    parameters = {**FAST_PARAMETERS, "forced": ["g0", "g1"]}
    labels, follow_up = np.where(y > 0, "a", "b"), pd.DataFrame({"event": True, "time": np.exp(y)})
    classifier = ENNSClassifier(**parameters).fit(X, labels)
    survival = ENNSSurvival(**parameters).fit(X, pl.from_pandas(follow_up))
    for predictions in (classifier.predict(bad_samples), survival.predict_survival_function(bad_samples, 1)):
        assert np.flatnonzero(pd.isna(predictions)).tolist() == [0, 1]
    assert np.isfinite([classifier.score(bad_samples, labels), survival.score(bad_samples, follow_up)]).all()


def test_predict_imputes_empty_panel_that_is_common_in_training(regressor, X, y):
    table = X.copy()
    table.iloc[:6, :2] = np.nan
    model = clone(regressor).fit(table, y)
    assert np.isfinite(model.predict(table)).all()
    with pytest.warns(UserWarning, match="none of the panel"):
        assert np.isnan(model.predict(table[:1] * np.nan)).all()


@pytest.mark.parametrize("name", ["g0", "g0.1"])
def test_predict_rejects_ambiguous_repeat(regressor, X, name):
    with pytest.raises(EnnsError, match="several columns called 'g0'"):
        regressor.predict(pd.concat([X, X["g4"].rename(name)], axis=1))
    certain = pd.concat([X, X["g0"].rename(name), X["g3"].rename("g4")], axis=1)
    np.testing.assert_array_equal(regressor.predict(certain), regressor.predict(X))


def test_predict_matches_repeats_of_training(X, y):
    repeated = X.rename(columns={"g1": "g0"})
    model = ENNSRegressor(**FAST_PARAMETERS, forced=["g0", "g0.1"]).fit(repeated, y)
    np.testing.assert_array_equal(model.predict(repeated), model.predict(X.rename(columns={"g1": "g0.1"})))
    with pytest.raises(EnnsError, match="training order"):
        model.predict(repeated.iloc[:, ::-1])


def test_levels_ignore_case_and_spaces_and_unseen_levels_warn(X, y):
    table = X.assign(dose=["hi", "lo", "hi", "Lo ", "lo"] * 12)
    model = ENNSRegressor(**FAST_PARAMETERS, forced=["g0", "dose"]).fit(table, y)
    assert set(model.summary().index) == {"g0", "dose=lo"}
    respelled = table.assign(dose=" " + table["dose"].str.upper())
    np.testing.assert_array_equal(model.predict(respelled), model.predict(table))
    with pytest.warns(UserWarning, match="'dose' has levels unseen in training, read as missing: 'mid'"):
        model.predict(table.assign(dose="mid"))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        anndata.AnnData,
        lambda X: anndata.AnnData(sparse.csr_matrix(X), obs=X[[]], var=X.T[[]]),
    ],
    ids=["polars", "anndata", "sparse anndata"],
)
def test_estimators_accept_polars_and_anndata(regressor, X, y, convert):
    table = convert(X)
    model = clone(regressor).fit(table, pl.Series(y))
    np.testing.assert_allclose(model.predict(table), regressor.predict(X), atol=1e-5)
    np.testing.assert_allclose(model.transform(table), X[["g0", "g1"]], rtol=1e-6)
    for container in ("pandas", "polars"):
        assert list(model.set_output(transform=container).transform(table).columns) == ["g0", "g1"]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_unusable_column_is_named(regressor, X, y, convert):
    with pytest.raises(EnnsError, match="Column 'visit' contains dates"):
        clone(regressor).fit(convert(X.assign(visit=pd.date_range("2020", periods=len(X)))), y)
    with pytest.raises(EnnsError, match="Column 'g3' must hold numbers, but has 'failed'"):
        regressor.predict(convert(X.assign(g3="failed")))
