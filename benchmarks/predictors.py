"""A common interface to ENNS and the baseline predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.feature_selection import f_classif, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LogisticRegression, LogisticRegressionCV, RidgeCV, lars_path
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from enns_pipeline.config import MethodSettings
from enns_pipeline.estimators.enns import ESTIMATORS_BY_TASK
from enns_pipeline.fitting import fit as fitting
from enns_pipeline.fitting.result import FitResult
from enns_pipeline.metrics import build_scorer
from enns_pipeline.outcomes import Outcome
from enns_pipeline.preprocessing.preprocessor import Preprocessor

from .cohorts import Samples
from .mechanisms import MECHANISMS
from .release import send_request

N_FOLDS = 5
SHORT_PANEL = 5
F_TEST_PANEL = 10
# Stability selection: number of half-samples, and of LARS steps on each.
STABILITY_HALVES = 50
STABILITY_STEPS = 20
# The lasso path search stops after this many penalties without improvement.
EARLY_STOPPING_STEPS = 2
TITLES = {
    "enns": "ENNS",
    "enns_5": "ENNS, 5",
    "enns_all": "ENNS, all",
    "unbagged": "Without bootstraps",
    "unbagged_5": "Without bootstraps, 5",
    "unbagged_all": "Without bootstraps, all",
    "release": "bc5fb80",
    "release_5": "bc5fb80, 5",
    "release_all": "bc5fb80, all",
    "lasso": "Lasso",
    "ridge": "Ridge",
    "lasso_auc": "Lasso, by AUC",
    "ridge_auc": "Ridge, by AUC",
    "stability": "Stability selection, 10",
    "forest": "Forest",
    "f_test": "F-test, 10",
    "cox_lasso": "Cox lasso",
    "cox_ridge": "Ridge Cox",
}


@dataclass(frozen=True)
class FittedModel:
    """A fitted model. ``predict`` returns means, probabilities or risks. ``panel=None`` uses all features."""

    predict: Callable[[Any], np.ndarray]
    panel: list[int] | None = None
    hidden_layers: bool = False


def split_folds(outcome: Outcome, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return shuffled scikit-learn folds that are stratified by class or event and keep groups together."""
    plain, stratified = (
        (KFold, StratifiedKFold) if outcome.groups is None else (GroupKFold, StratifiedGroupKFold)
    )
    splitter = (plain if outcome.strata is None else stratified)(N_FOLDS, shuffle=True, random_state=seed)
    return list(splitter.split(outcome.values, outcome.strata, outcome.groups))


def _is_classification(outcome: Outcome) -> bool:
    return outcome.task == "classification"


def _get_predict_function(model: Any) -> Callable[[np.ndarray], np.ndarray]:
    return getattr(model, "predict_proba", model.predict)


def _compute_row_basis(X: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the row space, in which ridge has the same solution."""
    return np.linalg.qr(X.T)[0] if X.shape[1] > len(X) else np.eye(X.shape[1])


def fit_ridge(X: np.ndarray, outcome: Outcome, seed: int, scoring: str = "neg_log_loss") -> FittedModel:
    basis = _compute_row_basis(X)
    penalties = X.shape[1] * np.logspace(1.5, -4, 12)
    if _is_classification(outcome):
        model = LogisticRegressionCV(
            alphas=penalties,
            l1_ratios=(0,),
            cv=split_folds(outcome, seed),
            scoring=scoring,
            max_iter=500,
        )
    else:
        model = RidgeCV(penalties)
    predict = _get_predict_function(model.fit(X @ basis, outcome.values))
    return FittedModel(lambda X_new: predict(X_new @ basis))


def ridge_auc(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a ridge tuned by AUC. For weak signals, log loss selects a penalty that degrades the ranking."""
    return fit_ridge(X, outcome, seed, "roc_auc" if outcome.values.max() == 1 else "roc_auc_ovr")


def fit_lasso(
    X: np.ndarray, outcome: Outcome, seed: int, loss: Callable[..., float] = log_loss
) -> FittedModel:
    y, splits = outcome.values, split_folds(outcome, seed)
    if not _is_classification(outcome):
        # The path ends where glmnet's does on a wide table.
        model = LassoCV(eps=0.01, alphas=30, tol=1e-3, cv=splits).fit(X, y)
        return FittedModel(model.predict, np.flatnonzero(model.coef_).tolist())

    def fit(alpha: float, rows: Any) -> OneVsRestClassifier:
        """Fit ``method`` and return its models by name. Their ``predict`` takes a DataFrame.

        With ``preprocessing="auto"``, the pipeline's default preprocessing is first fitted on ``training``.
        """
        estimator = LogisticRegression(alpha=alpha, l1_ratio=1, tol=1e-3, random_state=seed)
        return OneVsRestClassifier(estimator).fit(X[rows], y[rows])

    alphas, losses = np.logspace(1.75, -2, 12), []
    for alpha in alphas:
        held_out = np.empty((len(y), y.max() + 1))
        for train, test in splits:
            held_out[test] = fit(alpha, train).predict_proba(X[test])
        losses.append(loss(y, held_out))
        if alpha < 1 and len(losses) - 1 - np.argmin(losses) >= EARLY_STOPPING_STEPS:
            break
    model = fit(alphas[np.argmin(losses)], slice(None))
    is_selected = np.vstack([estimator.coef_ for estimator in model.estimators_]).any(axis=0)
    return FittedModel(model.predict_proba, np.flatnonzero(is_selected).tolist())


def fit_lasso_auc(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    def compute_loss(y: np.ndarray, probabilities: np.ndarray) -> float:
        return -roc_auc_score(np.eye(probabilities.shape[1])[y], probabilities)

    return fit_lasso(X, outcome, seed, compute_loss)


def fit_forest(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a random forest with Breiman's default ``max_features``."""
    if _is_classification(outcome):
        model = RandomForestClassifier(300, random_state=seed)
    else:
        model = RandomForestRegressor(300, max_features=1 / 3, random_state=seed)
    return FittedModel(_get_predict_function(model.fit(X, outcome.values)))


def fit_f_test(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a ridge on the ``F_TEST_PANEL`` features with the largest F statistics."""
    statistic = (f_classif if _is_classification(outcome) else f_regression)(X, outcome.values)[0]
    panel = np.argsort(-np.nan_to_num(statistic), kind="stable")[:F_TEST_PANEL]
    model = fit_ridge(X[:, panel], outcome, seed)
    return FittedModel(lambda X_new: model.predict(X_new[:, panel]), panel.tolist())


def fit_stability(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a ridge on the ten best features by LARS stability selection (Meinshausen and Bühlmann 2010)."""
    y = outcome.values
    responses = [y] if not _is_classification(outcome) or y.max() == 1 else np.eye(y.max() + 1)[y].T
    rng = np.random.default_rng(seed)
    selection_counts = np.zeros(X.shape[1])
    for _ in range(STABILITY_HALVES // 2):
        for rows in np.array_split(rng.permutation(len(X)), 2):
            centered = X[rows] - X[rows].mean(axis=0)
            steps = min(STABILITY_STEPS, len(rows) // 2)
            for response in responses:
                target = response[rows] - response[rows].mean()
                # scikit-learn's exact lasso path fails where two tied features leave it at once.
                selection_counts[
                    lars_path(centered, target, max_iter=steps, method="lar", return_path=False)[1]
                ] += 1
    panel = np.argsort(-selection_counts, kind="stable")[:F_TEST_PANEL]
    model = fit_ridge(X[:, panel], outcome, seed)
    return FittedModel(lambda X_new: model.predict(X_new[:, panel]), panel.tolist())


def fit_cox_ridge(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a ridge Cox model with a penalty equal to the number of features."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    basis = _compute_row_basis(X)
    model = CoxPHSurvivalAnalysis(alpha=X.shape[1], tol=1e-6).fit(X @ basis, outcome.labels)
    return FittedModel(lambda X_new: model.predict(X_new @ basis))


def fit_cox_lasso(X: np.ndarray, outcome: Outcome, seed: int) -> FittedModel:
    """Fit a Cox lasso tuned by cross-validated C-index, as in the scikit-survival user guide."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    y = outcome.labels
    path = CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=20, alpha_min_ratio=0.1, tol=1e-5).fit(X, y)
    scores = np.zeros(len(path.alphas_))
    for train, test in split_folds(outcome, seed):
        inner = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=path.alphas_, tol=1e-5).fit(X[train], y[train])
        risks = X[test] @ inner.coef_
        for step in range(len(scores)):
            scores[step] += build_scorer(outcome.take_rows(test)).compute_c_index(
                risks[:, min(step, risks.shape[1] - 1)]
            )
    # The first penalty gives an empty model.
    coefficients = path.coef_[:, 1 + scores[1:].argmax()]
    return FittedModel(lambda X_new: X_new @ coefficients, np.flatnonzero(coefficients).tolist())


PEERS = {
    peer.__name__.removeprefix("fit_"): peer
    for peer in (
        fit_lasso,
        fit_lasso_auc,
        fit_ridge,
        ridge_auc,
        fit_forest,
        fit_f_test,
        fit_stability,
        fit_cox_lasso,
        fit_cox_ridge,
    )
}


def _fit_peer(method: str, training: Samples, seed: int) -> FittedModel:
    scaler = make_pipeline(SimpleImputer(strategy="median", keep_empty_features=True), StandardScaler())
    model = PEERS[method](scaler.fit_transform(training.X.to_numpy()), training.outcome, seed)
    columns = training.X.columns
    return FittedModel(
        lambda X_new: model.predict(scaler.transform(X_new.reindex(columns=columns).to_numpy())), model.panel
    )


def _fit_enns(training: Samples, seed: int) -> dict[str, FittedModel]:
    """Fit ENNS at three panel sizes. If it has hidden layers, ``linear`` is a ridge on the same panel."""
    X, outcome = training

    def wrap_model(fit_result: FitResult) -> FittedModel:
        names = X.columns[fit_result.panel]
        return FittedModel(
            lambda X_new: fit_result.predict(X_new.reindex(columns=names).to_numpy()),
            fit_result.panel.tolist(),
            fit_result.has_hidden_layers,
        )

    default_fit = fitting.fit_enns(X, outcome, MethodSettings(seed=seed))
    models = {
        "enns": wrap_model(default_fit),
        "enns_5": wrap_model(fitting.refit_with_panel_size(default_fit, X, outcome, SHORT_PANEL)),
        "enns_all": wrap_model(fitting.refit_with_panel_size(default_fit, X, outcome, "all")),
    }
    models["linear"] = models["enns"]
    if models["enns"].hidden_layers:
        peer = "cox_ridge" if outcome.task == "survival" else "ridge"
        models["linear"] = _fit_peer(peer, Samples(X.iloc[:, default_fit.panel], outcome), seed)
    return models


def _fit_release(python: Path, training: Samples, seed: int) -> dict[str, FittedModel]:
    """Fit the release installed in the interpreter ``python``, at the same three panel sizes."""
    X, outcome = training
    sizes = {"release": None, "release_5": SHORT_PANEL, "release_all": "all"}

    def wrap_model(estimator_index: int, panel: list[int]) -> FittedModel:
        names = X.columns[panel]
        return FittedModel(
            lambda X_new: send_request(
                python, "predict", estimator_index, X_new.reindex(columns=names).to_numpy()
            ),
            panel,
        )

    models = send_request(
        python, "fit", X, outcome.labels, outcome.task, outcome.groups, seed, [*sizes.values()]
    )
    return {name: wrap_model(*model) for name, model in zip(sizes, models, strict=True)}


def _fit_estimator(training: Samples, seed: int) -> FittedModel:
    """Fit the public estimator on raw values. It log-transforms skewed columns itself."""
    X, outcome = training
    model = ESTIMATORS_BY_TASK[outcome.task](random_state=seed).fit(X, outcome.labels, groups=outcome.groups)
    return FittedModel(_get_predict_function(model), model.panel_.tolist(), not model.linear_)


def fit_models(
    method: str, training: Samples, seed: int, preprocessing: str = "logged", release: Path | None = None
) -> dict[str, FittedModel]:
    """Fit ``method`` and return its models by name. Their ``predict`` takes a DataFrame.

    With ``preprocessing="auto"``, the pipeline's default preprocessing is first fitted on ``training``.
    """
    if method == "unbagged":
        with MECHANISMS["bootstraps in the reference"].disable():
            models = fit_models("enns", training, seed, preprocessing)
        return {name.replace("enns", method): model for name, model in models.items() if name in TITLES}
    if method == "release":
        return _fit_release(release, training, seed)
    if (method, preprocessing) == ("enns", "raw"):
        return {method: _fit_estimator(training, seed)}
    if preprocessing != "auto":
        return _fit_enns(training, seed) if method == "enns" else {method: _fit_peer(method, training, seed)}
    preprocessor = Preprocessor().fit(training.X, training.outcome)
    training = training.subset(preprocessor.training_rows_)
    feature_indices = training.X.columns.get_indexer(preprocessor.feature_names_out_)

    def add_preprocessing(model: FittedModel) -> FittedModel:
        def predict(X_new: pd.DataFrame) -> np.ndarray:
            return model.predict(preprocessor.transform(X_new))

        panel = None if model.panel is None else feature_indices[model.panel].tolist()
        return FittedModel(predict, panel, model.hidden_layers)

    models = fit_models(method, Samples(preprocessor.transform(training.X), training.outcome), seed)
    return {name: add_preprocessing(model) for name, model in models.items()}
