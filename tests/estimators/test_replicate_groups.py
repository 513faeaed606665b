"""The estimators group replicates if ``groups`` is not given."""

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import DNPSelector, ENNSClassifier, ENNSSelector, SparseNetClassifier

SUBJECTS, ROWS = np.repeat(np.arange(15), 3), np.arange(45)


@pytest.mark.parametrize(
    ("estimator", "groups", "expected"),
    [
        (ENNSClassifier(), None, SUBJECTS),
        (ENNSSelector(), None, SUBJECTS),
        (SparseNetClassifier(), None, SUBJECTS),
        (ENNSClassifier(), ROWS, ROWS),
        (ENNSClassifier(method="paper"), None, ROWS),
        (DNPSelector(), None, ROWS),
    ],
)
def test_replicates_are_grouped_unless_groups_are_given_or_method_is_paper(estimator, groups, expected):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(15, 40))[SUBJECTS] + rng.normal(0, 0.2, (45, 40))
    _, outcome = estimator._validate_training_data(X, SUBJECTS % 2, "classification", groups)
    np.testing.assert_array_equal(pd.factorize(outcome.unit_codes)[0], expected)
