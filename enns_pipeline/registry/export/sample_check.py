"""The nodes that compute which samples a ``SampleCheck`` refuses."""

import numpy as np

from ...stats.sample_check import SampleCheck, ScaleLimits
from .graph import Tensor
from .inputs import FeatureTensor


def add_refusal_mask(features: FeatureTensor, check: SampleCheck) -> Tensor:
    """Return the mask of the samples that get no prediction, of shape (1, n_samples)."""
    is_refused = features.values.graph.broadcast_to_samples(False)
    if len(check.required_columns):
        is_refused |= ~features.add_measured_mask(check.required_columns)
    for limits in check.scale_limits:
        if len(limits.columns):
            is_refused |= _add_scale_failures(features.take(limits.columns), limits)
    return is_refused


def _add_scale_failures(values: Tensor, limits: ScaleLimits) -> Tensor:
    is_finite = values.is_finite()
    is_outside = ((values < limits.lower) | (values > limits.upper)) & ~values.equals(0.0) & is_finite
    in_gap = (values > limits.gap_lower) & (values < limits.gap_upper) & ~values.equals(values.apply("Floor"))
    in_band = (values.apply("Abs") < limits.zero_band) & ~values.equals(0.0)
    in_band &= (in_band & (values < 0.0)).any_feature()
    band_limits = np.where(np.greater(limits.zero_band, 0), limits.zero_band, np.inf)
    in_band &= ~(values.apply("Abs") > band_limits).any_feature()
    failure_count = (is_outside | in_gap | in_band).to_float().sum_features()
    return failure_count > is_finite.to_float().sum_features() * limits.max_failure_fraction
