import numpy as np
import pandas as pd
import pytest

from enns_pipeline.io.cohort import Cohort


@pytest.fixture(scope="session")
def make_cohort():
    """Return a factory of cohorts. Float labels give regression, and other labels classification."""

    def build_cohort(labels, X=None, *, groups=None, sites=None, **fields):
        X = np.random.default_rng(0).normal(size=(len(labels), 12)) if X is None else X
        sample_ids = [f"s{row}" for row in range(len(X))]
        task = "regression" if np.asarray(labels).dtype.kind == "f" else "classification"
        return Cohort(
            pd.DataFrame(X, sample_ids, [f"g{column}" for column in range(X.shape[1])]),
            pd.Series(labels, sample_ids, dtype=float if task == "regression" else str),
            task,
            "outcome",
            groups=None if groups is None else pd.Series(groups, sample_ids, dtype=str),
            sites=None if sites is None else pd.Series(sites, sample_ids, dtype=str),
            **fields,
        )

    return build_cohort
