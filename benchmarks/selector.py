"""Fit estimators without computing associations, which the selection benchmarks do not use."""

from typing import Any

from enns_pipeline import ENNSSelector
from enns_pipeline.estimators.selection_mixins import VotingSelectorMixin
from enns_pipeline.utils.devices import limit_cpu_threads


def fit_without_associations[Estimator: VotingSelectorMixin](
    estimator: Estimator, X: Any, y: Any, groups: Any = None, sites: Any = None
) -> Estimator:
    """Run ``estimator.fit`` without the association tests, which neither selection nor model uses."""
    with limit_cpu_threads(None):
        values, outcome = estimator._validate_training_data(X, y, estimator._task, groups, sites)
        estimator._fit(estimator._build_training_data(values, outcome))
    return estimator


def fit_selector(X: Any, y: Any, groups: Any = None, sites: Any = None, **options: Any) -> ENNSSelector:
    return fit_without_associations(ENNSSelector(**options), X, y, groups, sites)
