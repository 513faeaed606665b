"""Tests of the accepted formats of ``X`` and of the other arguments of the estimators."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.model_selection import GroupKFold, cross_validate

from enns_pipeline import ENNSClassifier, EnnsError, ENNSRegressor, ENNSSelector

FAST_PARAMS = {"n_bootstraps": 10, "max_epochs": 5, "n_networks": 1}
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(150, 30)), [f"s{row}" for row in range(150)]).add_prefix("g")
NOISE = 0.5 * rng.normal(size=150)
Y = 2 * X["g3"] - X["g7"] + NOISE
CLINICAL = X.assign(
    sex=rng.choice(["f", "m"], 150), stage=pd.Categorical(rng.choice(["I", "II", "III"], 150))
)


@pytest.mark.parametrize("name", ["y", "groups", "sites", "sample_weight"])
def test_fit_rejects_permuted_index(name):
    arguments = {"y": Y, name: Y.abs().sort_values()}
    with pytest.raises(EnnsError, match=f"X and {name} have the same index in different orders"):
        ENNSSelector().fit(X, **arguments)


def test_categorical_columns_are_encoded_and_selected_jointly():
    y = Y + 2 * (CLINICAL["stage"] == "III") + (CLINICAL["sex"] == "m")
    model = ENNSRegressor(forced=["sex"], **FAST_PARAMS).fit(CLINICAL, y)
    assert {"sex", "stage", "g3", "g7"} <= set(model.get_feature_names_out())
    assert {"sex=m", "stage=I", "stage=II", "stage=III"} <= set(model.summary().index)
    assert model.confirmed_[-1]
    assert model.associations_.index.tolist() == CLINICAL.columns.tolist()
    mean_stage_1, mean_stage_3, mean_unknown = (
        model.predict(CLINICAL.assign(stage=level)).mean() for level in ("I", "III", "IV")
    )
    assert mean_stage_3 - mean_stage_1 == pytest.approx(2, abs=0.4)
    assert mean_stage_1 < mean_unknown < mean_stage_3


@pytest.mark.parametrize(
    ("column", "message"),
    [(X.index, "too many for categories"), ([*map(str, range(149)), "<LOD"], "also '<LOD'")],
)
def test_fit_rejects_non_categorical_text_column(column, message):
    with pytest.raises(EnnsError, match=f"'note'.*{message}"):
        ENNSSelector().fit(X.assign(note=column), Y)


@pytest.mark.parametrize(
    "groups",
    [
        {"gene": ["g3", "g4", "g5"]},
        dict.fromkeys(["g3", "g4", "g5"], "gene"),
        [None] * 3 + ["gene"] * 3 + [None] * 24,
    ],
)
def test_feature_group_is_selected_jointly(groups):
    selector = ENNSSelector(feature_groups=groups, n_bootstraps=10).fit(X, Y)
    assert selector.get_feature_names_out().tolist() == ["g3", "g4", "g5", "g7"]


def test_feature_groups_increase_power_for_weak_effects():
    n_detected_ungrouped = n_detected_grouped = 0
    for rng in map(np.random.default_rng, range(5)):
        values = rng.normal(size=(200, 120))
        y = 0.17 * values[:, :10].sum(1) + rng.normal(size=200)
        n_detected_ungrouped += ENNSSelector(n_bootstraps=10).fit(values, y).confirmed_[:10].any()
        grouped = ENNSSelector(n_bootstraps=10, feature_groups=np.arange(120) // 10).fit(values, y)
        n_detected_grouped += grouped.get_support()[:10].all()
    assert n_detected_grouped >= n_detected_ungrouped + 2


def test_fit_rejects_overlapping_feature_groups():
    with pytest.raises(EnnsError, match="overlap in 'g4'"):
        ENNSSelector(feature_groups={"a": ["g3", "g4"], "b": ["g4"]}).fit(X, Y)


@pytest.mark.parametrize("sparse_container", [sparse.csr_matrix, sparse.csc_array])
def test_sparse_input_matches_dense_input(sparse_container):
    values = X.where(X.abs() > 1, 0).to_numpy(np.float32)
    dense_model, sparse_model = (
        ENNSRegressor(2, **FAST_PARAMS).fit(table, Y.to_numpy())
        for table in (values, sparse_container(values))
    )
    assert sparse_model.panel_.tolist() == dense_model.panel_.tolist() == [3, 7]
    np.testing.assert_allclose(
        sparse_model.predict(sparse_container(values)), dense_model.predict(values), atol=1e-4
    )
    assert sparse.issparse(sparse_model.transform(sparse_container(values)))


def test_zero_sample_weight_excludes_rows():
    included_mask = np.arange(150) < 100
    weighted = ENNSRegressor(2, **FAST_PARAMS).fit(X, Y.where(included_mask, -Y), sample_weight=included_mask)
    np.testing.assert_allclose(
        weighted.predict(X),
        ENNSRegressor(2, **FAST_PARAMS).fit(X[included_mask], Y[included_mask]).predict(X),
        atol=1e-4,
    )


@pytest.mark.parametrize("n_features", [1, 5, "all"])
def test_sample_weight_determines_coefficient(n_features):
    large_effect_mask = np.arange(150) % 2 == 0
    y = np.where(large_effect_mask, 3, 1) * X["g3"] + NOISE
    for upweighted_mask, expected in ((large_effect_mask, 3), (~large_effect_mask, 1)):
        model = ENNSRegressor(n_features, **FAST_PARAMS).fit(
            X, y, sample_weight=np.where(upweighted_mask, 20, 1)
        )
        assert np.polyfit(X["g3"], model.predict(X), 1)[0] == pytest.approx(expected, abs=0.5)


def test_forced_accepts_boolean_mask():
    selector = ENNSSelector(forced=X.columns == "g9", n_bootstraps=10).fit(X, Y)
    assert selector.panel_.tolist() == [9, 3, 7]
    with pytest.raises(EnnsError, match="mask has 2 entries"):
        ENNSSelector(forced=[True, False]).fit(X, Y)


def test_class_weight_accepts_integer_keys_and_absent_classes():
    y = X["g3"] + 3 * NOISE > 0
    unweighted, integer_keys, boolean_keys, absent_class = (
        ENNSClassifier(1, class_weight=weights, **FAST_PARAMS).fit(X, labels).predict_proba(X)[:, 1]
        for weights, labels in (
            (None, y),
            ({0: 1, 1: 3}, y),
            ({False: 1, True: 3}, y),
            ({0: 1, 1: 3, 2: 5}, y.astype(int)),
        )
    )
    assert integer_keys.mean() > unweighted.mean() + 0.1
    np.testing.assert_allclose(boolean_keys, integer_keys)
    np.testing.assert_allclose(absent_class, integer_keys)


@pytest.mark.parametrize("table", [CLINICAL, X.to_numpy()], ids=["frame", "array"])
def test_from_panel_preserves_predictions(table):
    model = ENNSRegressor(3, forced=[table.shape[1] - 2], **FAST_PARAMS).fit(table, Y.to_numpy())
    is_dataframe = isinstance(table, pd.DataFrame)
    panel_values = table.iloc[:, model.panel_] if is_dataframe else model.transform(table)
    np.testing.assert_allclose(model.predict(model.from_panel(panel_values)), model.predict(table))
    with pytest.raises(EnnsError, match="X lacks 'sex'" if is_dataframe else "The panel has 3 features"):
        model.from_panel(panel_values.iloc[:, 1:] if is_dataframe else panel_values[:, 1:])


def test_metadata_routing_passes_groups_to_fit():
    patients, model = np.arange(150) // 3, ENNSRegressor(2, **FAST_PARAMS)
    with sklearn.config_context(enable_metadata_routing=True):
        result = cross_validate(
            model.set_fit_request(groups=True),
            X,
            Y,
            cv=GroupKFold(2),
            params={"groups": patients},
            return_estimator=True,
            return_indices=True,
        )
    rows, routed_votes = result["indices"]["train"][0], result["estimator"][0].vote_share_
    assert (routed_votes == model.fit(X.iloc[rows], Y.iloc[rows], patients[rows]).vote_share_).all()
    assert (routed_votes != model.fit(X.iloc[rows], Y.iloc[rows]).vote_share_).any()


def test_verbose_prints_steps_to_stderr(capsys):
    ENNSRegressor(**FAST_PARAMS).fit(X, Y)
    assert capsys.readouterr() == ("", "")
    ENNSRegressor(verbose=True, **FAST_PARAMS).fit(X, Y)
    out, err = capsys.readouterr()
    assert out == ""
    assert all(f"ENNSRegressor: {step}" in err for step in ("screening", "bootstraps", "signals", "network"))
    assert all(line.endswith("s left") for line in err.splitlines()[1:])
