"""Fitting, applying and storing a ``Preprocessor``, including value kind inference."""

import json

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load, save

from enns_pipeline import EnnsError
from enns_pipeline.config import PreprocessSettings
from enns_pipeline.preprocessing import kind_inference
from enns_pipeline.preprocessing.description import describe_preprocessing
from enns_pipeline.preprocessing.preprocessor import Preprocessor
from enns_pipeline.registry.schemas import export_preprocessor, restore_preprocessor

NAN = np.nan


@pytest.fixture
def counts(genes):
    return np.exp(genes + 4).round()


def make_preprocessor(*arguments, **settings):
    return Preprocessor(PreprocessSettings(**settings), *arguments)


def test_fit_drops_constant_and_sparse_features_unless_forced():
    X = pd.DataFrame({"a": [1, 2, 9, NAN], "flat": [1, 1, NAN, 1], "rare": [1, NAN, NAN, NAN], "age": 5.0})
    preprocessor = make_preprocessor(["age"]).fit(X)
    assert preprocessor.transform(X).to_dict("list") == {"a": [1, 2, 9, 4], "age": [5] * 4}
    assert (preprocessor.dropped_constant_, preprocessor.dropped_missing_, preprocessor.n_imputed_) == (
        ["flat"],
        ["rare"],
        1,
    )
    assert "Dropped 1 feature as constant: 'flat'." in describe_preprocessing(preprocessor)


def test_transform_leaves_complete_log_values_unchanged(genes):
    pd.testing.assert_frame_equal(Preprocessor().fit_transform(genes), genes)


def test_transform_imputes_training_medians(genes):
    new_samples = (genes.iloc[12:] + 100).assign(g1=NAN, unknown=1).drop(columns="g2").iloc[:, ::-1]
    transformed = Preprocessor().fit(genes.iloc[:12]).transform(new_samples)
    central_values = np.sort(genes[["g1", "g2"]][:12], axis=0)[3:9]
    np.testing.assert_allclose(transformed[["g1", "g2"]], [central_values.mean(axis=0)] * 12)
    assert list(transformed.columns) == list(genes.columns)


def test_log_cpm_matches_formula_and_skips_covariates(counts):
    transformed = make_preprocessor((), ["age"], transform="log-cpm").fit_transform(
        counts.assign(age=np.arange(24.0))
    )
    np.testing.assert_allclose(
        transformed[counts.columns], np.log2(counts.div(counts.sum(axis=1), axis=0) * 1e6 + 1)
    )
    assert transformed.age.tolist() == list(range(24))


def test_cpm_uses_separate_total_per_matrix(counts):
    combined = pd.concat([counts.add_prefix("a:"), 7 * counts.add_prefix("b:")], axis=1)
    transformed = make_preprocessor((), (), ["a", "b"], transform="cpm").fit_transform(combined)
    np.testing.assert_allclose(transformed.filter(like="a:").sum(axis=1), 1e6)


def test_cpm_corrects_total_for_absent_features(counts):
    preprocessor = make_preprocessor(transform="cpm").fit(counts)
    mean_sample = counts.mean().to_frame().T * 3
    np.testing.assert_allclose(
        preprocessor.transform(mean_sample.iloc[:, :22]).g1, preprocessor.transform(mean_sample).g1
    )
    with pytest.raises(EnnsError, match="whole count table"):
        preprocessor.transform(mean_sample.iloc[:, :3])


def test_zero_as_missing_imputes_zeros_except_in_covariates():
    X = pd.DataFrame({"a": [0, 1, 3, 7.0], "sex=m": [0, 0, 0, 1.0]})
    transformed = make_preprocessor((), ["sex=m"], zero_as_missing=True, transform="log").fit_transform(X)
    assert transformed.to_dict("list") == {"a": [2, 1, 2, 3], "sex=m": [0, 0, 0, 1]}


def test_log_transform_rejects_negative_training_values(genes):
    with pytest.raises(
        EnnsError, match=r"--transform log needs values of zero or more.*'g2' is -0.1321.*'s1'"
    ):
        make_preprocessor(transform="log").fit(genes)


def test_restored_preprocessor_transforms_identically(counts):
    preprocessor = make_preprocessor(["g1"], transform="log-cpm").fit(counts.assign(g3=NAN))
    metadata, arrays = export_preprocessor(preprocessor)
    restored = restore_preprocessor(json.loads(json.dumps(metadata)), arrays)
    pd.testing.assert_frame_equal(
        restored.transform(counts.iloc[:, 2:]), preprocessor.transform(counts.iloc[:, 2:])
    )
    with pytest.raises(EnnsError, match="newer"):
        restore_preprocessor({**metadata, "format": 99}, arrays)


def to_frame(values):
    return pd.DataFrame(values).rename(columns="g{}".format)


def simulate_counts(log_depth_std=0.7, mean=4.0, n_rows=40, n_features=400):
    """Return negative binomial counts and each sample's true depth."""
    rng = np.random.default_rng(0)
    means, depths = rng.lognormal(mean, 1.5, n_features), rng.lognormal(0, log_depth_std, n_rows)
    return to_frame(
        rng.poisson(np.outer(depths, means) * rng.gamma(20, 0.05, (n_rows, n_features))) * 1.0
    ), depths


def simulate_abundances():
    counts, _ = simulate_counts(mean=0)
    return counts.div(counts.sum(axis=1), axis=0)


def simulate_intensities():
    rng = np.random.default_rng(0)
    return to_frame(rng.lognormal(rng.normal(12, 2, 100), 0.5, (40, 100)))


def simulate_clinical_table():
    """Return binary variables, stages and a few skewed laboratory values."""
    rng = np.random.default_rng(0)
    columns = [rng.integers(0, 2, (40, 4)), rng.integers(1, 4, (40, 8)), rng.lognormal(4, 1, (40, 4))]
    return to_frame(np.hstack(columns))


RNG = np.random.default_rng(1)
TABLES_BY_KIND = {
    "counts": [simulate_counts()[0], simulate_counts(mean=-1)[0], simulate_counts(n_features=20)[0]],
    "estimated-counts": [simulate_counts()[0] + 0.37 * (RNG.random((40, 400)) < 0.4)],
    "abundances": [
        simulate_abundances(),
        100 * simulate_abundances(),
        1e6 * simulate_abundances(),
        simulate_abundances().iloc[:, :200],
    ],
    "intensities": [
        simulate_intensities(),
        simulate_intensities().round(),
        to_frame(RNG.lognormal(-1, 1.2, (40, 100))),
        to_frame(RNG.lognormal(np.linspace(0, 8, 30), 0.4, (40, 30))),
        to_frame(RNG.lognormal(12, 0.3, (40, 100))),
        simulate_intensities().mask(RNG.random((40, 100)) < 0.2, 0),
        (simulate_intensities() / 1000).clip(20, 16_000).round(),
    ],
    "genotypes": [
        to_frame(RNG.binomial(2, 0.1, (40, 300))),
        to_frame(RNG.binomial(2, 0.1, (40, 300)) * 0.98 + RNG.random((40, 300)) / 50),
        to_frame(RNG.random((40, 300)) < 0.1),
    ],
    "shares": [
        to_frame(RNG.beta(0.3, 3, (40, 300))),
        to_frame(100 * RNG.beta(0.3, 0.5, (40, 300))),
        to_frame((100 * RNG.beta(0.3, 2, (40, 300))).round()),
    ],
    "logged": [np.log2(simulate_counts()[0] + 1), np.log2(simulate_intensities())],
    "measurements": [
        to_frame(RNG.normal(100, 15, (40, 300)).round()),
        to_frame(RNG.integers(1, 6, (40, 300))),
        simulate_clinical_table().iloc[:, :12],
        simulate_intensities().apply(lambda column: (column - column.mean()) / column.std()),
    ],
}


@pytest.mark.parametrize(
    ("kind", "X"), [(kind, X) for kind, tables in TABLES_BY_KIND.items() for X in tables]
)
def test_value_kind_is_inferred_regardless_of_order_and_round_trips(kind, X):
    preprocessor = Preprocessor().fit(X)
    assert [matrix.kind for matrix in preprocessor.normalizations_] == [kind]
    is_log_transformed = kind not in ("genotypes", "shares", "logged", "measurements")
    assert set(preprocessor.get_log2_mask()) == {is_log_transformed}
    transformed = preprocessor.transform(X)
    assert np.array_equal(transformed, X[preprocessor.feature_names_out_]) != is_log_transformed
    reordered = X[X.mean().sort_values().index].iloc[::-1]
    assert Preprocessor().fit(reordered).normalizations_[0].kind == kind
    metadata, arrays = export_preprocessor(preprocessor)
    restored = restore_preprocessor(json.loads(json.dumps(metadata)), load(save(arrays)))
    pd.testing.assert_frame_equal(restored.transform(X), transformed)
    assert describe_preprocessing(restored) == describe_preprocessing(preprocessor)


def test_subsample_columns_is_order_invariant(monkeypatch):
    monkeypatch.setattr(kind_inference, "MAX_SAMPLED_VALUES", 1000)
    values = simulate_intensities().to_numpy()
    sample = kind_inference.subsample_columns(values)
    assert sample.size <= 1000
    np.testing.assert_array_equal(kind_inference.subsample_columns(values[::-1, ::-1]), sample[::-1])


def test_size_factors_are_robust_to_differential_abundant_features():
    counts, depths = simulate_counts()
    counts.iloc[:20, np.argsort(-counts.mean())[:10]] *= 10
    transformed = Preprocessor().fit_transform(counts).loc[:, counts.median() > 50].median(axis=1)
    assert abs(np.corrcoef(transformed, np.log(depths))[0, 1]) < 0.5
    assert abs(transformed[:20].mean() - transformed[20:].mean()) < 0.1


def test_matrices_are_normalized_separately_skipping_covariates_and_signed_features(genes):
    counts = simulate_counts(n_rows=24)[0].set_axis(genes.index).assign(score=genes.g1)
    X = pd.concat([counts.add_prefix("rna:"), genes.add_prefix("protein:")], axis=1).assign(
        age=np.arange(24.0)
    )
    preprocessor = make_preprocessor((), ["age"], ["rna", "protein"]).fit(X)
    changed = (preprocessor.transform(X) != X).any()
    assert (
        changed.tolist()
        == preprocessor.get_log2_mask().tolist()
        == X.columns.str.startswith("rna:g").tolist()
    )
    assert preprocessor.format_expression("rna:g0") == "log2(x / size factor + 1)"
    assert preprocessor.format_expression("age", "[age]") == "[age]"
    assert "'rna' were recognised as counts" in describe_preprocessing(preprocessor)[0]
    assert (
        "share one scale (--values corrects this). They were used as they are"
        in describe_preprocessing(preprocessor)[1]
    )


def test_transform_is_independent_of_other_rows():
    counts, _ = simulate_counts()
    preprocessor = Preprocessor().fit(counts[:30])
    pd.testing.assert_frame_equal(
        preprocessor.transform(counts[35:36]), preprocessor.transform(counts)[35:36]
    )


@pytest.mark.parametrize(
    ("X", "transform"),
    [
        (simulate_counts()[0], "auto"),
        (simulate_counts(mean=-2)[0], "auto"),
        (simulate_intensities(), "auto"),
        (np.log2(simulate_intensities()), "median"),
    ],
)
def test_transform_of_panel_with_references_matches_full_table(X, transform):
    preprocessor = make_preprocessor(transform=transform).fit(X)
    panel = preprocessor.feature_names_out_[:5]
    references = preprocessor.get_reference_features(panel)
    assert 10 <= len(references) <= 15
    from_assay = preprocessor.transform(X[[*panel, *references]][3:4])
    pd.testing.assert_frame_equal(from_assay[panel], preprocessor.transform(X)[panel][3:4])
    with pytest.raises(EnnsError, match=f"reference features.*Add .*'{references[0]}'"):
        preprocessor.transform(X[panel])


def test_abundances_transform_identically_as_panel_or_percentages():
    X = simulate_abundances()
    preprocessor, panel = Preprocessor().fit(X), X.columns[X.mean() > 0.01]
    pd.testing.assert_frame_equal(preprocessor.transform(100 * X), preprocessor.transform(X))
    pd.testing.assert_frame_equal(preprocessor.transform(X[panel])[panel], preprocessor.transform(X)[panel])


@pytest.mark.parametrize("X", [simulate_counts()[0], simulate_abundances(), simulate_intensities()])
def test_transform_is_finite_outside_training_range(X):
    preprocessor, new_samples = Preprocessor().fit(X), X[:4].copy()
    new_samples.iloc[0], new_samples.iloc[1], new_samples.iloc[2, 0], new_samples.iloc[3] = -500, 0, 1e30, NAN
    transformed = preprocessor.transform(new_samples).to_numpy()
    assert np.isfinite(transformed).all()
    assert transformed.min() > preprocessor.transform(X).min(axis=None) - 2


def test_fit_transform_preserves_float32_and_does_not_modify_input():
    counts, _ = simulate_counts()
    counts_float32 = counts.astype(np.float32)
    transformed = Preprocessor().fit_transform(counts_float32)
    assert set(transformed.dtypes) == {np.dtype(np.float32)}
    np.testing.assert_allclose(transformed, Preprocessor().fit_transform(counts), atol=1e-4)
    np.testing.assert_array_equal(counts_float32, counts)
