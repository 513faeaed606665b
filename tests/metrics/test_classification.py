import numpy as np
import pytest
from sklearn import metrics as sklearn_metrics

from enns_pipeline.evaluation.intervals import BootstrapScorer, compute_weighted_scores
from enns_pipeline.metrics import Prediction, build_scorer
from enns_pipeline.outcomes import OUTCOMES
from enns_pipeline.utils.exceptions import EnnsError


def simulate_classification(n_classes, n_rows=60, seed=0):
    """Return the classes, the observed labels, the predicted labels and the predicted probabilities."""
    rng = np.random.default_rng(seed)
    classes = np.array(list("abc"[:n_classes]))
    codes = rng.choice(n_classes, n_rows, p=np.arange(1, n_classes + 1) / sum(range(n_classes + 1)))
    odds = rng.integers(1, 4, (n_rows, n_classes)) + 1.5 * np.eye(n_classes)[codes] * rng.integers(
        0, 2, (n_rows, 1)
    )
    probabilities = odds / odds.sum(axis=1, keepdims=True)
    return classes, classes[codes], classes[probabilities.argmax(axis=1)], probabilities


def make_classification_outcome(labels, classes, positive=None):
    return OUTCOMES["classification"].from_observed(
        labels, None, {"classes": list(map(str, classes)), "positive_class": positive}
    )


@pytest.mark.parametrize(("n_classes", "positive"), [(2, "a"), (2, "b"), (3, None)])
def test_weighted_classification_scores_match_sklearn(n_classes, positive):
    classes, labels, predicted_labels, probabilities = simulate_classification(n_classes)
    weights = np.random.default_rng(1).dirichlet(np.ones(len(labels)))
    outcome = make_classification_outcome(labels, classes, positive)

    scores = compute_weighted_scores(outcome, Prediction(probabilities), weights[None])

    weight_kwargs = {"sample_weight": weights}
    binary_scores = {}
    if positive:
        cases, predicted_cases, score = (
            labels == positive,
            predicted_labels == positive,
            probabilities[:, outcome.positive_index],
        )
        fpr, tpr, _ = sklearn_metrics.roc_curve(cases, score, drop_intermediate=False, **weight_kwargs)
        binary_scores = {
            "sensitivity": sklearn_metrics.recall_score(cases, predicted_cases, **weight_kwargs),
            "specificity": sklearn_metrics.recall_score(~cases, ~predicted_cases, **weight_kwargs),
            "ppv": sklearn_metrics.precision_score(cases, predicted_cases, **weight_kwargs),
            "npv": sklearn_metrics.precision_score(~cases, ~predicted_cases, **weight_kwargs),
            "average_precision": sklearn_metrics.average_precision_score(cases, score, **weight_kwargs),
            "sensitivity_at_90": tpr[fpr <= 0.1].max(),
            "sensitivity_at_95": tpr[fpr <= 0.05].max(),
        }
        auc = sklearn_metrics.roc_auc_score(
            labels == positive, probabilities[:, outcome.positive_index], **weight_kwargs
        )
        f1 = sklearn_metrics.f1_score(labels, predicted_labels, pos_label=positive, **weight_kwargs)
    else:
        auc = sklearn_metrics.roc_auc_score(labels, probabilities, multi_class="ovr", **weight_kwargs)
        f1 = sklearn_metrics.f1_score(labels, predicted_labels, average="macro", **weight_kwargs)
    assert {name: score[0] for name, score in scores.items()} == pytest.approx(
        {
            "auc": auc,
            "accuracy": sklearn_metrics.accuracy_score(labels, predicted_labels, **weight_kwargs),
            "balanced_accuracy": sklearn_metrics.balanced_accuracy_score(
                labels, predicted_labels, **weight_kwargs
            ),
            "f1": f1,
            **binary_scores,
            "brier": sklearn_metrics.brier_score_loss(labels, probabilities, **weight_kwargs),
        }
    )


def test_null_model_auc_is_half_when_class_proportions_vary_by_fold():
    labels, folds = np.array([1, 1, 1, 0, 1, 0, 0, 0, 0, 0]), np.array([0, 0, 0, 0, 1, 1, 1, 1, 2, 2])
    training_means = np.array([labels[folds != fold].mean() for fold in folds])
    assert sklearn_metrics.roc_auc_score(labels, training_means) < 0.4

    scores = BootstrapScorer(make_classification_outcome(labels, [0, 1])).estimate_scores(
        Prediction(np.c_[1 - training_means, training_means], folds)
    )

    assert scores["auc"] == {"value": 0.5, "low": 0.5, "high": 0.5}


def test_single_class_has_accuracy_but_no_auc_or_f1():
    outcome = make_classification_outcome(["a"] * 4, ["a", "b"])
    scores = BootstrapScorer(outcome).estimate_scores(Prediction(np.array([[0.9, 0.1]] * 3 + [[0.2, 0.8]])))
    assert (scores["accuracy"]["value"], scores["auc"]["value"], scores["f1"]["value"]) == (0.75, None, None)


def test_from_observed_rejects_unknown_label():
    with pytest.raises(EnnsError, match=r"'c' is not one of the model's classes \(a, b\)"):
        make_classification_outcome(["a", "c"], ["a", "b"])


def test_threshold_applies_to_positive_class_but_not_to_null_model():
    outcome = make_classification_outcome(
        ["ill"] * 4 + ["well"] * 6, ["ill", "well"], "ill"
    ).configure_scoring(0.3, None)
    null_prediction = build_scorer(outcome).build_null_prediction(outcome)
    assert (
        BootstrapScorer(outcome).estimate_scores(Prediction(null_prediction.outputs))["sensitivity"]["value"]
        == 1
    )
    assert BootstrapScorer(outcome).estimate_scores(null_prediction)["sensitivity"]["value"] == 0
