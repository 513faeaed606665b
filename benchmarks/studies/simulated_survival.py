"""Feature recovery and false discoveries on simulated survival outcomes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from enns_pipeline import simulate
from enns_pipeline.config import MethodSettings
from enns_pipeline.fitting.fit import fit_enns
from enns_pipeline.metrics import build_scorer
from enns_pipeline.outcomes import parse_outcome

from ..harness import BenchmarkRunner, Scores, format_mean_and_error, format_results_table, get_column
from ..problems import N_FEATURES, N_SAMPLES, make_problem
from ..selector import fit_selector

HAZARDS = {"teacher s=5": "regression s=5", "teacher s=10": "regression s=10", "even": "even", "xor": "xor"}
NULLS = ("noise", "censoring by a feature")
CENSORED_FRACTION = 0.4
# Standard deviation of a teacher's log hazard. The even and xor effects have the same by construction.
LOG_HAZARD_STD = 1.2
NEW_SAMPLES = 500
TRIALS = 10


def simulate_survival_labels(
    log_hazard: np.ndarray, seed: int, log_censoring: np.ndarray | float = 0.0
) -> pd.DataFrame:
    """Draw exponential event and censoring times, scaled so that ``CENSORED_FRACTION`` is censored."""
    # A separate stream, because ``default_rng(seed)`` generates the features.
    event, censoring = np.random.default_rng([seed, 1]).exponential(size=(2, len(log_hazard)))
    event, censoring = event / np.exp(log_hazard), censoring / np.exp(log_censoring)
    censoring *= np.quantile(event / censoring, 1 - CENSORED_FRACTION)
    return pd.DataFrame({"event": event <= censoring, "time": np.minimum(event, censoring)})


def compute_log_hazard(name: str, data: simulate.Simulation) -> np.ndarray:
    if name in simulate.EFFECTS:
        return simulate.EFFECTS[name][1](data.X[:, data.true_features].T)
    return LOG_HAZARD_STD * (data.y - data.y.mean()) / data.y.std()


def select_by_cox_lasso(X: np.ndarray, labels: pd.DataFrame, k: int) -> list[int]:
    """Return the first ``k`` features on the Cox lasso path, extending the path only as needed."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    X, y = ((X - X.mean(axis=0)) / X.std(axis=0)).astype(float), labels.to_records(index=False)
    for min_ratio in (0.5, 0.25, 0.1, 0.02):
        path = (
            CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=15, alpha_min_ratio=min_ratio, tol=1e-5)
            .fit(X, y)
            .coef_
        )
        entered = np.flatnonzero(path.any(axis=1))
        if len(entered) >= k:
            break
    step = (path[entered] != 0).argmax(axis=1)
    return entered[np.lexsort((-np.abs(path[entered, step]), step))][:k].tolist()


def run_hazard_trial(method: str, name: str, seed: int) -> Scores:
    data = make_problem(HAZARDS[name], seed, N_SAMPLES, N_FEATURES)
    labels, s = simulate_survival_labels(compute_log_hazard(name, data), seed), len(data.true_features)
    if method == "cox_lasso":
        return {"found": data.count_true_features(select_by_cox_lasso(data.X, labels, s))}
    selector = fit_selector(data.X, labels, random_state=seed)
    n_true = data.count_true_features(np.flatnonzero(selector.confirmed_))
    n_recovered = data.count_true_features(np.argsort(selector.ranking_)[:s])
    return {"found": n_recovered, "true": n_true, "false": selector.confirmed_.sum() - n_true}


def run_null_trial(method: str, name: str, seed: int) -> Scores:
    X = simulate.make_design_matrix(np.random.default_rng(seed), N_SAMPLES + NEW_SAMPLES, N_FEATURES)
    outcome = parse_outcome(
        simulate_survival_labels(np.zeros(len(X)), seed, 0.0 if name == "noise" else 2 * X[:, 0])
    )
    train, test = np.split(np.arange(len(X)), [N_SAMPLES])
    training = pd.DataFrame(X[train]).add_prefix("x")
    model = fit_enns(training, outcome.take_rows(train), MethodSettings(seed=seed))
    risk = model.predict(X[test][:, model.panel])
    return {
        "confirmed": len(model.selection.confirmed),
        "c_index": build_scorer(outcome.take_rows(test)).compute_c_index(risk),
    }


def run_simulated_survival(runner: BenchmarkRunner) -> Iterator[str]:
    seeds, rows = runner.get_seeds(TRIALS), []
    for name in HAZARDS:
        enns, peer = (
            runner.run_trials(run_hazard_trial, method, name, count=TRIALS)
            for method in ("enns", "cox_lasso")
        )
        values = (
            get_column(enns, "found"),
            get_column(peer, "found"),
            get_column(enns, "true"),
            get_column(enns, "false"),
        )
        rows.append([name, *map(format_mean_and_error, values)])
    header = ["Log hazard", "ENNS, defaults", "Cox lasso", "ENNS confirms: true", "ENNS confirms: false"]
    yield format_results_table("Survival: true features among the best s", header, rows, seeds)
    nulls = {name: runner.run_trials(run_null_trial, "enns", name, count=TRIALS) for name in NULLS}
    rows = [
        [
            name,
            format_mean_and_error(get_column(trials, "confirmed")),
            format_mean_and_error(get_column(trials, "c_index"), 3),
        ]
        for name, trials in nulls.items()
    ]
    yield format_results_table(
        "Survival without any effect", ["Problem", "Confirmed", "C-index on new samples"], rows, seeds
    )
