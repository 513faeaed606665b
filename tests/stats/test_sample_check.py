import numpy as np
import pytest

from enns_pipeline.stats.sample_check import DIFFERENT_SCALE, NOT_MEASURED, SampleCheck, ScaleLimits
from enns_pipeline.stats.scaling import Scaler, apply_log_transform, compute_log_offsets

DISTRIBUTIONS = {
    "centered": lambda rng, shape: rng.normal(size=shape),
    "positive": lambda rng, shape: rng.normal(10, 1, shape),
    "skewed": lambda rng, shape: rng.lognormal(6, 0.6, shape),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape),
    "sparse counts": lambda rng, shape: rng.negative_binomial(0.2, 0.01, shape).astype(float),
}


def fit_check(distribution, feature_count):
    values = DISTRIBUTIONS[distribution](np.random.default_rng(0), (2100, feature_count))
    offsets, columns = compute_log_offsets(values[:100]), np.arange(feature_count)
    scaler = Scaler.fit(apply_log_transform(values[:100], offsets))
    limits = ScaleLimits.from_moments(columns, scaler.center, scaler.scale, offsets)
    return SampleCheck(columns, (limits,)), values[100:]


@pytest.mark.parametrize("feature_count", [1, 3, 10])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_check_accepts_held_out_samples(distribution, feature_count):
    check, values = fit_check(distribution, feature_count)
    assert np.count_nonzero(check.find_refusal_reasons(values)) <= 1


@pytest.mark.parametrize(
    ("distribution", "transform"),
    [
        ("centered", lambda values: values * 1000),
        ("positive", np.exp2),
        ("positive", np.log2),
        ("positive", lambda values: values * 10),
        ("positive", lambda values: values / 10),
        ("skewed", np.log2),
        ("skewed", np.log10),
        ("skewed", lambda values: values * 1000),
        ("skewed", lambda values: values / 1000),
    ],
)
def test_check_refuses_other_scales(distribution, transform):
    check, values = fit_check(distribution, 5)
    assert np.mean(check.find_refusal_reasons(transform(values)) == DIFFERENT_SCALE) > 0.99


def test_check_refuses_shrunken_centered_values_but_not_skewed_ones():
    check, values = fit_check("centered", 10)
    assert np.mean(check.find_refusal_reasons(values / 1000) == DIFFERENT_SCALE) > 0.99
    skewed = np.random.default_rng(0).lognormal(0, 3, values.shape)
    scaler, columns = Scaler.fit(skewed), np.arange(10)
    limits = ScaleLimits.from_moments(columns, scaler.center, scaler.scale, scaler.log_offset)
    assert not limits.flag_samples(skewed).any()


@pytest.mark.parametrize("distribution", ["centered", "positive"])
def test_check_accepts_shifted_and_extreme_samples(distribution):
    check, values = fit_check(distribution, 5)
    for offset in (8, -4, [1e6, 0, 0, 0, 0]):
        assert not check.find_refusal_reasons(values[:200] + offset).any()


def test_check_refuses_empty_panel_but_accepts_zeros_and_undetected_values():
    values = np.array([[np.nan, np.nan, 1], [0, 0, 0], [-np.inf, np.nan, 1]])
    assert SampleCheck(np.arange(2), ()).find_refusal_reasons(values).tolist() == [NOT_MEASURED, "", ""]
