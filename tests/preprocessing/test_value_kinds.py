"""Value kinds need evidence, and each kind gets its own normalization."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from enns_pipeline.config import InputSettings, PreprocessSettings
from enns_pipeline.io.value_type import ValueType
from enns_pipeline.preprocessing.kind_inference import infer_value_kind
from enns_pipeline.preprocessing.normalization import Normalization
from enns_pipeline.preprocessing.pooling.assembly import assemble_pool
from enns_pipeline.preprocessing.preprocessor import Preprocessor

ROW_COUNT = 80
IS_CASE = np.arange(ROW_COUNT) % 2 == 1


def simulate_log_normal(rng, feature_count, log_mean, log_std, level_std=0.3):
    levels = rng.normal(0, level_std, (ROW_COUNT, 1))
    return rng.lognormal(rng.normal(log_mean, 1.2, feature_count) + levels, log_std)


def simulate_counts(rng, feature_count, log_mean):
    return rng.poisson(simulate_log_normal(rng, feature_count, log_mean, 0.4))


def simulate_volumes(rng):
    return simulate_log_normal(rng, 60, 7, 0.15, level_std=0.1).round()


def simulate_houses(rng):
    areas = simulate_log_normal(rng, 9, 6, 0.3).round()
    areas[:, :3] *= rng.random((ROW_COUNT, 3)) < 0.6
    return np.column_stack([areas, rng.integers(1, 5, (ROW_COUNT, 3)), rng.integers(1900, 2010, ROW_COUNT)])


def simulate_clinical_table(rng):
    analytes = simulate_log_normal(rng, 14, 3, rng.uniform(0.1, 0.8, 14), level_std=0).round(1)
    return np.column_stack([analytes, rng.choice(5, (ROW_COUNT, 2), p=[0.7, 0.1, 0.1, 0.05, 0.05])])


def simulate_radiomics(rng):
    log_stds = 10 ** rng.uniform(-2, 0.3, 200)
    return 10 ** rng.uniform(-3, 6, 200) * rng.lognormal(0, log_stds, (ROW_COUNT, 200))


def simulate_spectra(rng):
    bands = stats.norm.pdf(np.arange(150), rng.uniform(0, 150, (6, 1)), 15)
    return 0.2 + 10 * rng.lognormal(0, 0.7, (ROW_COUNT, 6)) @ bands + rng.normal(0, 0.003, (ROW_COUNT, 150))


def simulate_pixels(rng):
    images = ndimage.gaussian_filter(rng.normal(size=(ROW_COUNT, 16, 16)), (0, 1, 1))
    return (600 * images).clip(0, 255).round().reshape(ROW_COUNT, -1)


def simulate_descriptors(rng):
    bits = rng.random((ROW_COUNT, 150)) < rng.uniform(0.05, 0.6, 150)
    return np.column_stack([bits, simulate_counts(rng, 15, 1.5), simulate_log_normal(rng, 5, 5, 0.5)])


SIMULATORS = {
    "volumes": ("measurements", simulate_volumes),
    "houses": ("measurements", simulate_houses),
    "clinical": ("measurements", simulate_clinical_table),
    "radiomics": ("measurements", simulate_radiomics),
    "spectra": ("measurements", simulate_spectra),
    "pixels": ("measurements", simulate_pixels),
    "descriptors": ("measurements", simulate_descriptors),
    "rna-seq": ("counts", lambda rng: simulate_counts(rng, 600, 5)),
    "microbiome": ("counts", lambda rng: rng.poisson(simulate_log_normal(rng, 120, -2, 2.0))),
    "count-panel": ("counts", lambda rng: simulate_counts(rng, 24, 5)),
    "proteins": ("intensities", lambda rng: simulate_log_normal(rng, 200, 14, 0.3).round()),
    "metabolite-panel": ("intensities", lambda rng: simulate_log_normal(rng, 20, 13, 0.5)),
    "aptamers": ("intensities", lambda rng: simulate_log_normal(rng, 800, 7, 0.12, 0.1).round(1)),
    "log-intensities": ("logged", lambda rng: np.log2(simulate_log_normal(rng, 90, 14, 0.3))),
    "log-ratios": ("logged", lambda rng: rng.normal(0, rng.uniform(0.2, 0.8, 90), (ROW_COUNT, 90))),
}


def to_frame(values):
    return pd.DataFrame(values, dtype=float).add_prefix("f")


@pytest.mark.parametrize("name", SIMULATORS)
def test_kind_is_inferred_from_values(name):
    expected, simulate = SIMULATORS[name]
    for seed in range(3):
        X = to_frame(simulate(np.random.default_rng(seed)))
        assert infer_value_kind(X.to_numpy(), X.columns.to_numpy())[0] == expected


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("lh_region{}_volume", "measurements"),
        ("Room{}Area", "measurements"),
        ("Peak area {}", "intensities"),
        ("NM_{}", "intensities"),
    ],
)
def test_quantity_names_indicate_measurements(template, expected):
    values = simulate_log_normal(np.random.default_rng(0), 60, 7, 0.4)
    assert infer_value_kind(values, np.array([template.format(index) for index in range(60)]))[0] == expected


@pytest.mark.parametrize("simulate", [simulate_volumes, simulate_spectra])
def test_volumes_and_spectra_are_unchanged(simulate):
    X = to_frame(simulate(np.random.default_rng(0)))
    pd.testing.assert_frame_equal(Preprocessor().fit_transform(X), X)


def test_only_skewed_positive_measurements_are_logged():
    X = to_frame(simulate_clinical_table(np.random.default_rng(0)))
    X["f0"], X["f1"] = np.exp(np.linspace(0, 6, ROW_COUNT)), np.linspace(90, 110, ROW_COUNT)
    preprocessor = Preprocessor().fit(X)
    transformed = preprocessor.transform(X)
    np.testing.assert_allclose(transformed["f0"], np.log2(X["f0"]))
    pd.testing.assert_frame_equal(transformed[["f1", "f14", "f15"]], X[["f1", "f14", "f15"]])
    assert preprocessor.n_undetected_ == 0
    assert preprocessor.get_log2_mask()[["f0", "f1"]].tolist() == [True, False]
    assert preprocessor.format_expression("f0") == "log2(max(x, 0.5))"
    assert preprocessor.transform(X[:1].assign(f0=0.0))["f0"].item() == -1
    restored = Normalization.restore_state(*preprocessor.normalizations_[0].export_state())
    np.testing.assert_array_equal(restored.apply(X.to_numpy(copy=True)), transformed)


@pytest.mark.parametrize("kind", ["intensities", "counts"])
def test_level_is_removed_unless_no_adjust_names_it(kind):
    values = simulate_log_normal(np.random.default_rng(0), 100, 7, 0.3) * np.where(IS_CASE, 2, 1)[:, None]
    for no_adjust, expected in (((), 0), (("level",), 1)):
        preprocessor = Preprocessor(
            PreprocessSettings(no_adjust=no_adjust), value_types={"": ValueType(kind)}
        )
        means = preprocessor.fit_transform(to_frame(values.round())).mean(axis=1)
        assert means[IS_CASE].mean() - means[~IS_CASE].mean() == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize("feature_count", [12, 30, 200])
def test_changes_in_one_direction_do_not_shift_other_intensities(feature_count):
    changed_count = feature_count // 5
    false_discovery_proportions = []
    for seed in range(10):
        values = simulate_log_normal(np.random.default_rng(seed), feature_count, 14, 0.3, level_std=0)
        values[IS_CASE, :changed_count] *= 2
        logs = Preprocessor(use_reference_features=False).fit_transform(to_frame(values))
        is_found = stats.false_discovery_control(stats.ttest_ind(logs[IS_CASE], logs[~IS_CASE]).pvalue) < 0.05
        false_discovery_proportions.append(is_found[changed_count:].sum() / is_found.sum())
    assert np.mean(false_discovery_proportions) < 0.12


def test_pool_members_log_the_same_measurements(read_input):
    members = {}
    for seed, (name, max_exponent) in enumerate({"skewed": 6, "narrow": 1}.items()):
        X = to_frame(simulate_clinical_table(np.random.default_rng(seed)))
        X["f0"] = np.exp(np.linspace(0, max_exponent, ROW_COUNT))
        X.assign(label=np.where(IS_CASE, "case", "control")).rename(f"{name}{{}}".format).to_csv(
            f"{name}.csv"
        )
        members[name] = read_input(f"{name}.csv")
    pool = assemble_pool(members, dict.fromkeys(members, PreprocessSettings()), InputSettings(target="label"))
    assert pool.value_types[""].kind == "measurements"
    assert np.corrcoef(pool.features["f0"].to_numpy().reshape(2, -1))[0, 1] == pytest.approx(1)
