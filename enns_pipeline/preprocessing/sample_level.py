"""The overall level of each sample in one matrix: unequal loading, dilution or body size."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..stats.columns import count_distinct_values
from ..utils.typing import FloatArray, IntArray
from .design_covariates import MAX_NUMERIC_LEVELS, MIN_MEAN_LEVEL_SIZE
from .normalization import Normalization, mask_to_indexer
from .normalization_rules import COUNT_KINDS
from .size_factors import LevelModel

#: The level is a median over features, which this many determine precisely.
MAX_LEVEL_FEATURES = 2000
#: Half of all features correlate positively with a level that is only noise or the effect of a few features.
MIN_CORRELATED_FRACTION = 0.8
_KINDS_WITHOUT_LEVEL = (*COUNT_KINDS, "abundances", "genotypes", "cpm", "log-cpm")


@dataclass(frozen=True, eq=False)
class SampleLevel:
    inputs: NDArray
    """A subset of the matrix's features on one common scale, before any level was subtracted."""
    is_log_scale: bool
    """Whether the level is a shift that all features share, so that it can be subtracted."""

    @classmethod
    def from_matrix(cls, normalization: Normalization, raw: NDArray, values: NDArray) -> Self | None:
        """Return the level of a matrix, or None if its value kind has none.

        ``raw`` and ``values`` hold all features before and after normalization.
        """
        if normalization.kind in _KINDS_WITHOUT_LEVEL:
            return None
        columns = mask_to_indexer(normalization.columns)
        step = int(normalization.columns.sum()) // MAX_LEVEL_FEATURES + 1
        inputs = replace(normalization, levels=None).apply(raw[:, columns].copy())[:, ::step]
        is_measured = np.isfinite(inputs) & ~np.isnan(values[:, columns][:, ::step])
        frame = pd.DataFrame(np.where(is_measured, inputs, np.nan))
        frame = frame.loc[:, frame.std() > 0]
        # Loading and dilution do not affect codes, such as grades.
        level_counts = count_distinct_values(frame.to_numpy())
        is_code = level_counts <= np.minimum(MAX_NUMERIC_LEVELS, frame.count() // MIN_MEAN_LEVEL_SIZE)
        if frame.empty or is_code.mean() > 0.5:
            return None
        # Under --transform none, the kind is "logged" without a reason, whatever the values are.
        is_log_scale = normalization.is_log2 or (
            normalization.kind == "logged" and bool(normalization.reason)
        )
        return cls((frame if is_log_scale else frame / frame.std()).to_numpy(), is_log_scale)

    def fit_levels(self, rows: IntArray | slice = slice(None)) -> FloatArray:
        """Fit on ``rows`` and return the level of every sample, of shape (n_samples, 1)."""
        model = LevelModel.fit(self.inputs[rows])
        if model is None:
            return np.zeros((len(self.inputs), 1))
        model = model.drop_coregulated_references(self.inputs[rows])
        return np.nan_to_num(model.compute_levels(self.inputs[:, model.reference_mask]))[:, None]

    def is_shared(self) -> bool:
        """Return whether nearly all features rise with the level of the other features."""
        halves = self.inputs[:, ::2], self.inputs[:, 1::2]
        covariances = []
        for features, others in (halves, halves[::-1]):
            levels = pd.DataFrame(others - np.nanmean(others, axis=0)).median(axis=1).fillna(0).to_numpy()
            covariances.append(levels @ np.nan_to_num(features - np.nanmean(features, axis=0)))
        return bool((np.concatenate(covariances) > 0).mean() >= MIN_CORRELATED_FRACTION)
