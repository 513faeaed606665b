import numpy as np
import pytest
from sklearn import metrics as sklearn_metrics

from enns_pipeline.evaluation.intervals import BootstrapScorer, compute_weighted_scores
from enns_pipeline.metrics import Prediction
from enns_pipeline.outcomes import parse_outcome


def test_regression_scores_match_sklearn_and_lie_in_intervals():
    rng = np.random.default_rng(0)
    observed = rng.normal(-8, 1, 50)
    predicted = observed + rng.normal(0, 0.5, 50)

    scores = BootstrapScorer(parse_outcome(observed, "regression")).estimate_scores(Prediction(predicted))

    assert {name: score["value"] for name, score in scores.items()} == pytest.approx(
        {
            "rmse": sklearn_metrics.root_mean_squared_error(observed, predicted),
            "mae": sklearn_metrics.mean_absolute_error(observed, predicted),
            "mape": sklearn_metrics.mean_absolute_percentage_error(observed, predicted),
            "r2": sklearn_metrics.r2_score(observed, predicted),
        }
    )
    assert all(score["low"] < score["value"] < score["high"] for score in scores.values())


@pytest.mark.parametrize("observed", [[0.0, 2, 3], [0.001, 2, 3], [-1.0, 2, 3]])
def test_mape_is_undefined_near_zero(observed):
    scores = BootstrapScorer(parse_outcome(observed, "regression")).estimate_scores(Prediction(np.ones(3)))
    assert scores["mape"] == {"value": None, "low": None, "high": None}


def test_deviance_matches_sklearn():
    rng = np.random.default_rng(0)
    means, weights = rng.lognormal(size=50), rng.dirichlet(np.ones(50))
    counts = rng.poisson(means)
    scores = compute_weighted_scores(parse_outcome(counts, "count"), Prediction(means), weights[None])
    weight_kwargs = {"sample_weight": weights}
    assert scores["deviance"] == pytest.approx(
        sklearn_metrics.mean_poisson_deviance(counts, means, **weight_kwargs)
    )
    assert scores["deviance_explained"] == pytest.approx(
        sklearn_metrics.d2_tweedie_score(counts, means, power=1, **weight_kwargs)
    )


@pytest.mark.parametrize("task", ["regression", "count"])
def test_within_site_scores_match_site_adjusted_predictions(task):
    rng, sites = np.random.default_rng(0), np.arange(90) % 3
    predicted = rng.lognormal(size=90)
    observed = rng.poisson(predicted * 4.0**sites).astype(float)
    site_means, predicted_site_means = (
        np.bincount(sites, values)[sites] / 30 for values in (observed, predicted)
    )

    scores = BootstrapScorer(parse_outcome(observed, task).replace_design(sites=sites)).estimate_scores(
        Prediction(predicted)
    )

    if task == "count":
        loss, name = sklearn_metrics.mean_poisson_deviance, "deviance_explained_within_sites"
        adjusted = predicted * site_means / predicted_site_means
    else:
        loss, name = sklearn_metrics.mean_squared_error, "r2_within_sites"
        adjusted = predicted + site_means - predicted_site_means
    assert scores[name]["value"] == pytest.approx(1 - loss(observed, adjusted) / loss(observed, site_means))
