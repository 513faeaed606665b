"""Single trials of the paper's experiments. ``enns`` is the default method."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import accuracy_score, balanced_accuracy_score, root_mean_squared_error
from sklearn.model_selection import train_test_split

from enns_pipeline import DNPSelector, ENNSClassifier, ENNSRegressor, SparseNetClassifier, SparseNetRegressor
from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.evaluation.lasso import tune_lasso
from enns_pipeline.evaluation.linear import LinearProblem
from enns_pipeline.outcomes import infer_task, parse_outcome
from enns_pipeline.selection import dnp
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.screening.stepwise import StepwiseScreener

from .. import peers
from ..harness import Scores
from ..selector import fit_selector, fit_without_associations
from .generators import N_SAMPLES, NEW_SAMPLES, SimulationDesign
from .torch_network import TorchNetwork

# "no penalty" is TorchNetwork, since the library always starts from Xavier weights.
NETWORKS = {
    "Xavier weights": "plain",
    "l1 in the loss": "l1_loss",
    "soft-thresholding": "l1",
    "stage-wise": "stagewise",
    "dropout bagging": "dropout_bagging",
}


def score_next_selection(method: str, design: SimulationDesign, seed: int) -> Scores:
    """Return whether the next selected feature is true, for each number of true features already included."""
    data = design.simulate(seed)
    settings = SelectionSettings(method="paper" if method == "paper" else "adaptive", seed=seed)
    base = SelectionProblem.from_data(
        data.X, parse_outcome(data.y, design.task), settings, compute=ComputeSettings()
    )
    order = np.random.default_rng(seed).permutation(data.true_features).tolist()
    scores = {}
    for n_included in range(design.s):
        problem = SelectionProblem(base.features, base.datafit, order[:n_included], settings)
        if method == "paper":
            selected = dnp.run_dnp(problem, base.datafit.sample_weight[None], [problem.spawn_rng()], (), 1)[
                0
            ][0]
        else:
            evidence = StepwiseScreener(problem).score_features([])[0].minus_log_p
            selected = int(np.where(problem.get_candidate_mask(), evidence, -1).argmax())
        scores[str(n_included)] = float(selected in data.true_features)
    return scores


def _score_predictions(task: str, y: np.ndarray, predicted: np.ndarray) -> Scores:
    if task == "regression":
        error = root_mean_squared_error(y, predicted)
        return {"score": error, "correlated_score": error}
    # The paper's AUCs are close to its accuracies, which suggests AUCs of predicted classes.
    return {"score": accuracy_score(y, predicted), "correlated_score": balanced_accuracy_score(y, predicted)}


def select_and_predict(method: str, design: SimulationDesign, seed: int) -> Scores:
    """Score selection and prediction. As in the paper, all methods but the default receive ``design.s``."""
    data = design.simulate(seed, n=N_SAMPLES + NEW_SAMPLES)
    X, y = data.X[:N_SAMPLES], data.y[:N_SAMPLES]
    scores = {}
    if method == "lasso":
        top_features = confirmed = peers.select_by_lasso(X, y, design.s)
    elif method == "dnp":
        top_features = confirmed = DNPSelector(design.s, random_state=seed).fit(X, y).panel_
    else:
        options = {"method": "paper", "n_features": design.s} if method == "paper" else {}
        if design.weight_mean:
            # The paper does not predict on these designs.
            model = fit_selector(X, y, random_state=seed, **options)
        else:
            estimator = ENNSRegressor if design.task == "regression" else ENNSClassifier
            model = fit_without_associations(estimator(random_state=seed, **options), X, y)
            scores = _score_predictions(design.task, data.y[N_SAMPLES:], model.predict(data.X[N_SAMPLES:]))
        top_features = np.argsort(model.ranking_)[: design.s]
        confirmed = np.flatnonzero(model.confirmed_)
    n_false = len(confirmed) - data.count_true_features(confirmed)
    return {
        "found": data.count_true_features(top_features),
        "false_percent": 100 * n_false / max(len(confirmed), 1),
        **scores,
    }


def score_on_true_features(method: str, estimator: str, design: SimulationDesign, seed: int) -> Scores:
    data = design.simulate(seed, n=N_SAMPLES + NEW_SAMPLES, p=design.s)
    network = SparseNetRegressor if design.task == "regression" else SparseNetClassifier
    model: Any
    if method == "enns":
        model = network(random_state=seed)
    elif estimator in NETWORKS:
        model = network(method="paper", network=NETWORKS[estimator], random_state=seed)
    else:
        model = TorchNetwork(seed)
    model.fit(data.X[:N_SAMPLES], data.y[:N_SAMPLES])
    return _score_predictions(design.task, data.y[N_SAMPLES:], model.predict(data.X[N_SAMPLES:]))


class Split(NamedTuple):
    """The training and test rows of a real cohort. Classes are 0 and 1."""

    X: np.ndarray
    X_new: np.ndarray
    y: np.ndarray
    y_new: np.ndarray
    is_regression: bool
    seed: int

    @classmethod
    def from_cohort(cls, X: np.ndarray, y: np.ndarray, n_test: int, seed: int) -> Split:
        is_regression = infer_task(y) == "regression"
        if not is_regression:
            y = np.unique(y, return_inverse=True)[1]
        strata = None if is_regression else y
        return cls(
            *train_test_split(X, y, test_size=n_test, random_state=seed, stratify=strata),
            is_regression,
            seed,
        )

    def score(self, predicted: np.ndarray) -> float:
        """Return the mean squared error or the accuracy."""
        return np.mean((predicted - self.y_new) ** 2 if self.is_regression else predicted == self.y_new)


def score_real_split(method: str, split: Split, size: int) -> Scores:
    """Score ``method`` on ``split``. Only the paper's method receives the published panel ``size``."""
    if method == "lasso":
        lasso = LinearProblem(split.X, parse_outcome(split.y), seed=split.seed).fit(tune_lasso)
        predicted = lasso.predict(split.X_new)
        if not split.is_regression:
            predicted = predicted.argmax(axis=1)
        return {"score": split.score(predicted), "size": int(lasso.tuned_fit.coefficients.any(dim=0).sum())}
    options = {"method": "paper", "n_features": size} if method == "paper" else {}
    estimator = ENNSRegressor if split.is_regression else ENNSClassifier
    model = fit_without_associations(estimator(random_state=split.seed, **options), split.X, split.y)
    return {"score": split.score(model.predict(split.X_new)), "size": len(model.panel_)}
