import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, minimize
from scipy.special import softmax
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler, scale
from statsmodels.duration.hazard_regression import PHReg

from benchmarks.cohorts import load_cohort
from benchmarks.predictors import ridge_auc, split_folds
from enns_pipeline.evaluation import ridge
from enns_pipeline.evaluation.lasso import tune_lasso
from enns_pipeline.evaluation.linear import LinearProblem
from enns_pipeline.evaluation.penalty_paths import compute_held_out_aucs
from enns_pipeline.evaluation.ridge import tune_ridge
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    X = scale(rng.normal(size=(90, 120)) + rng.normal(size=(90, 1)))
    return X, 2 * X[:, 0] - 2 * X[:, 1] + X[:, 2] + rng.normal(size=90)


def fit_linear_model(X, y, tune=tune_lasso, groups=None, task="auto", **options):
    return LinearProblem(X, parse_outcome(y, task).replace_design(groups), **options).fit(tune)


def get_support(model):
    return set(np.flatnonzero(model.tuned_fit.coefficients.any(0)))


def fit_penalized_cox(X, y, l1_penalty, l2_penalty):
    """Optimize the positive and negative parts of the coefficients, in which the l1 penalty is smooth."""
    model = PHReg(y["time"], X, y["event"], ties="breslow")
    row_count, column_count = X.shape

    def compute_loss_and_gradient(parts):
        coefficients = parts[:column_count] - parts[column_count:]
        penalty = l1_penalty * parts.sum() + l2_penalty / 2 * coefficients @ coefficients
        gradient = l2_penalty * coefficients - model.score(coefficients) / row_count
        return penalty - model.loglike(coefficients) / row_count, np.r_[gradient, -gradient] + l1_penalty

    initial = np.zeros(2 * column_count)
    parts = minimize(compute_loss_and_gradient, initial, jac=True, bounds=Bounds(0, np.inf)).x
    return parts[:column_count] - parts[column_count:]


def test_lasso_regression_matches_lasso_cv(problem):
    X, y = problem
    model = fit_linear_model(X * 1000 + 5, y)

    inner_folds = [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in model.problem.held_out_mask]
    reference = LassoCV(cv=inner_folds, eps=0.01).fit(X, y)

    assert model.tuned_fit.penalty * y.std() == pytest.approx(reference.alpha_, rel=0.15)
    assert model.predict(X * 1000 + 5) == pytest.approx(reference.predict(X), abs=0.15)


@pytest.mark.parametrize("bin_edges", [[1.0], [-1.0, 1.0]])
@pytest.mark.parametrize(("tune", "l1_ratio", "solver"), [(tune_lasso, 1, "saga"), (tune_ridge, 0, "lbfgs")])
def test_classification_matches_logistic_regression(problem, bin_edges, tune, l1_ratio, solver):
    X, y = problem
    labels = np.array(["low", "mid", "top"])[np.digitize(y, bin_edges)]

    model = fit_linear_model(X, labels, tune)

    reference = LogisticRegression(
        alpha=model.tuned_fit.penalty * len(X),
        l1_ratio=l1_ratio,
        solver=solver,
        max_iter=5000,
        random_state=0,
    ).fit(X, labels)
    assert {0, 1} <= get_support(model)
    assert model.predict(X) == pytest.approx(reference.predict_proba(X), abs=0.03)


@pytest.mark.parametrize(("column_count", "max_components"), [(120, 2000), (20, 2000), (120, 10)])
def test_ridge_matches_sklearn_for_each_rotation(problem, monkeypatch, column_count, max_components):
    monkeypatch.setattr(ridge, "MAX_COMPONENTS", max_components)
    X, y = problem[0][:, :column_count], problem[1]
    model = fit_linear_model(X, y, tune_ridge)
    X_new = np.random.default_rng(1).normal(size=(20, column_count))
    assert model.predict(X_new) == pytest.approx(
        Ridge(model.tuned_fit.penalty * len(X)).fit(X, y).predict(X_new), abs=0.15
    )


@pytest.mark.parametrize("tune", [tune_lasso, tune_ridge])
def test_survival_matches_penalized_statsmodels_cox(problem, tune):
    X, rng = problem[0], np.random.default_rng(1)
    times, censoring_times = np.exp(-problem[1] / 2) * rng.exponential(size=90), rng.exponential(3, 90)
    y = pd.DataFrame(
        {"event": times < censoring_times, "time": np.minimum(times, censoring_times).round(1)}
    ).to_records(index=False)

    model = fit_linear_model(X, y, tune)

    l1_penalty, l2_penalty = (
        (model.tuned_fit.penalty, 0) if tune is tune_lasso else (0, model.tuned_fit.penalty)
    )
    expected = fit_penalized_cox(X, y, l1_penalty, l2_penalty)
    assert {0, 1} <= get_support(model)
    assert model.tuned_fit.coefficients[0].numpy() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("tune", [tune_lasso, tune_ridge])
def test_counts_use_log_link(problem, tune):
    X = problem[0][:, :10]
    means = np.exp(2 + X[:, 0])
    model = fit_linear_model(X, np.random.default_rng(1).poisson(means), tune, task="count")
    assert np.log(model.predict(X)) == pytest.approx(np.log(means), abs=0.5)


@pytest.mark.parametrize("tune", [tune_lasso, tune_ridge])
def test_tuning_recovers_noiseless_linear_function(tune):
    X = np.random.default_rng(0).normal(size=(30, 2))
    assert fit_linear_model(X, X[:, 0], tune).predict(X) == pytest.approx(X[:, 0], abs=0.005)


@pytest.mark.parametrize("tune", [tune_lasso, tune_ridge])
@pytest.mark.parametrize(
    ("task", "class_count"), [("classification", 2), ("classification", 3), ("count", 2)]
)
def test_tuning_handles_label_absent_from_inner_fold(problem, tune, task, class_count):
    X, y = problem[0][:30, :20], np.arange(30) % (class_count - 1)
    y[0] = class_count - 1
    predictions = fit_linear_model(X, y, tune, task=task).predict(X)
    expected = y.mean() if task == "count" else np.bincount(y) / len(y)
    assert predictions.mean(axis=0) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("tune", [tune_lasso, tune_ridge])
@pytest.mark.parametrize("column_count", [3, 50])
def test_constant_features_predict_weighted_class_frequencies(tune, column_count):
    X, outcome = np.ones((30, column_count)), parse_outcome(np.arange(30) < 6).apply_class_weight("balanced")
    assert LinearProblem(X, outcome).fit(tune).predict(X) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("tune", "l1_ratio"), [(tune_lasso, 1), (tune_ridge, 0)])
def test_tuning_applies_sample_weights(problem, tune, l1_ratio):
    X, y = problem[0], problem[1] > 2
    model = LinearProblem(X, parse_outcome(y).apply_class_weight("balanced")).fit(tune)
    reference = LogisticRegression(
        alpha=model.tuned_fit.penalty * len(X), l1_ratio=l1_ratio, class_weight="balanced"
    )
    assert model.predict(X) == pytest.approx(reference.fit(X, y).predict_proba(X), abs=0.03)


def test_grouped_inner_folds_select_stronger_penalty():
    rng = np.random.default_rng(0)
    patients = np.repeat(np.arange(20), 4)
    X, y = rng.normal(size=(20, 200))[patients], rng.normal(size=20)[patients]

    grouped, ungrouped = (fit_linear_model(X, y, groups=groups) for groups in (patients, None))

    assert grouped.tuned_fit.penalty > 10 * ungrouped.tuned_fit.penalty


def test_lasso_keeps_forced_column_with_missing_and_constant_values(problem):
    X, y = problem[0].copy(), problem[1]
    X[::7, 0], X[:, 5], X[:, 6] = np.nan, 3.3, np.nan
    assert 40 not in get_support(fit_linear_model(X, y))

    model = fit_linear_model(X, y, forced=[40])

    assert {0, 40} <= get_support(model)
    assert np.corrcoef(model.predict(X), y)[0, 1] > 0.8


def test_ridge_barely_shrinks_forced_column(problem):
    X, noise = problem[0], np.random.default_rng(1).normal(size=90)
    y = X[:, 40] + noise
    assert fit_linear_model(X, y, tune_ridge, forced=[40]).tuned_fit.coefficients[
        0, 40
    ] * y.std() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("bin_edges", [[1.0], [-1.0, 1.0]])
def test_compute_held_out_aucs_matches_sklearn(problem, bin_edges):
    labels = np.digitize(problem[1], bin_edges)
    datafit = Datafit(parse_outcome(labels, "classification"))
    output = np.random.default_rng(0).normal(size=(1, 2, datafit.n_outputs, 90)).round(1)
    held_out = np.arange(90) % 2 == [[0], [1]]

    actual = compute_held_out_aucs(datafit.to_tensor(output), datafit.to_tensor(held_out), datafit)

    scores = output[0, :, 0] if len(bin_edges) == 1 else softmax(output[0], axis=1).swapaxes(1, 2)
    expected_aucs = [
        roc_auc_score(labels[rows], fold_scores[rows], multi_class="ovr")
        for fold_scores, rows in zip(scores, held_out, strict=True)
    ]
    assert actual == pytest.approx([np.mean(expected_aucs)], abs=0.002)


def test_baselines_match_auc_tuned_reference_on_weak_signal(public_data_directory):
    """On this cohort, the penalty with the lowest log loss gives a ridge that ranks at chance."""
    table, outcome = load_cohort("ssi_multiomics", public_data_directory)
    X = StandardScaler().fit_transform(table.fillna(table.median()))
    y = outcome.values
    aucs = []
    for train, test in split_folds(outcome, 0):
        predictions = [
            fit_linear_model(X[train], y[train], tune).predict(X[test]) for tune in (tune_ridge, tune_lasso)
        ]
        reference_prediction = ridge_auc(X[train], outcome.take_rows(train), 0).predict(X[test])
        aucs.append(
            [roc_auc_score(y[test], predicted[:, 1]) for predicted in (*predictions, reference_prediction)]
        )
    mean_ridge_auc, mean_lasso_auc, mean_reference_auc = np.mean(aucs, axis=0)
    assert mean_reference_auc > 0.55
    assert min(mean_ridge_auc, mean_lasso_auc) > mean_reference_auc - 0.05
