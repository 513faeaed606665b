"""Binomial thinning of counts to a common sequencing depth."""

import numpy as np
import pandas as pd

from ..io.cohort import Cohort

#: The common depth is this quantile of the samples' totals, so that one failed library does not set it.
TARGET_DEPTH_QUANTILE = 0.05


def thin_counts(features: pd.DataFrame, cohort: Cohort, source: str) -> pd.DataFrame:
    """Return ``features``, some rows of ``cohort``, with the counts of matrix ``source`` thinned.

    Size factors equalize the means, but shallow samples still have more zeros and more noise, from which a
    model can learn the depth. Thinning removes that and, unlike regression on depth, keeps true effects.
    Forced features are thinned too, since they are divided by the size factors of the thinned counts.
    """
    columns = ~features.columns.isin(cohort.covariates)
    if source:
        columns &= features.columns.str.startswith(f"{source}:")
    values = features.to_numpy(copy=True)
    counts = values[:, columns]
    is_positive = np.isfinite(counts) & (counts > 0)
    totals = counts.sum(axis=1, where=is_positive).clip(1)
    probabilities = (np.quantile(totals, TARGET_DEPTH_QUANTILE) / totals).clip(max=1)
    rng = np.random.default_rng(0)
    for row, mask, probability in zip(counts, is_positive, probabilities, strict=True):
        row[mask] = rng.binomial(row[mask].round().astype(np.int64), probability)
    values[:, columns] = counts
    return pd.DataFrame(values, features.index, features.columns, copy=False)
