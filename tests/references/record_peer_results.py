"""Record the results of scikit-survival and dcurves on the tests' inputs, in peer_results.json.

These packages require older versions of scikit-learn and pandas than the project, so the tests do not install
them. When an input changes, run from the checkout:

    make .venv/peers/installed
    .venv/peers/bin/python -m pip install --no-deps dcurves lifelines autograd autograd-gamma
    PYTHONPATH=tests .venv/peers/bin/python tests/references/record_peer_results.py
"""

import json
from importlib.metadata import version
from pathlib import Path

import dcurves
import numpy as np
import pandas as pd
from evaluation.test_decision_analysis import simulate_decision_case
from metrics.test_competing_risks import simulate_competing_risks
from metrics.test_survival import make_prediction, simulate_survival
from sksurv import metrics, nonparametric
from sksurv.linear_model.coxph import BreslowEstimator

from enns_pipeline.evaluation.decision_analysis import RISK_THRESHOLDS
from enns_pipeline.metrics import build_scorer


def compute_c_index(outcome, risk, rows=slice(None)):
    return metrics.concordance_index_censored(outcome.events[rows], outcome.values[rows], risk[rows])[0]


def compute_survival_scores():
    outcome, risk = simulate_survival()
    y, survival = outcome.labels, make_prediction(outcome, risk).outputs[:, 2:]
    return {
        "c_index": compute_c_index(outcome, risk),
        "uno_c": metrics.concordance_index_ipcw(y, y, risk, tau=outcome.times[-1])[0],
        "time_auc": metrics.cumulative_dynamic_auc(y, y, risk, outcome.horizons)[1],
        "integrated_brier": metrics.integrated_brier_score(y, y, survival, outcome.times),
    }


def compute_tied_times():
    outcome, risk = simulate_survival(digits=0)
    curves = BreslowEstimator().fit(risk, outcome.events, outcome.values).get_survival_function(risk[:3])
    return {"c_index": compute_c_index(outcome, risk), "survival": [curve([0, 1.5, 2]) for curve in curves]}


def compute_kaplan_meier():
    outcome, _ = simulate_survival(digits=1)
    estimator = nonparametric.kaplan_meier_estimator
    times, survival, bounds = estimator(outcome.events, outcome.values, conf_type="log-log")
    _, censoring = estimator(outcome.events, outcome.values, reverse=True)
    return {"times": times, "survival": survival, "interval": bounds[:, 5], "censoring": censoring}


def compute_repeated_rows_c_index():
    repeat_counts = np.random.default_rng(1).integers(1, 4, 40)
    return compute_c_index(*simulate_survival(40), np.repeat(np.arange(40), repeat_counts))


def compute_cumulative_incidence():
    outcome, _, _ = simulate_competing_risks(300, 0)
    times, incidence, bounds = nonparametric.cumulative_incidence_competing_risks(
        np.array(outcome.to_observed_columns()["event"]), outcome.values.round(2), conf_type="log-log"
    )
    return {"times": times, "incidence": incidence[1], "interval": bounds[1, :, 50]}


def compute_net_benefit(task, **outcome_arguments):
    outcome, prediction = simulate_decision_case(task)
    table = pd.DataFrame(outcome.to_observed_columns()).astype(float)
    table["enns"] = build_scorer(outcome).compute_calibration_data(prediction.outputs).predicted
    thresholds = RISK_THRESHOLDS[4:60:10].tolist()
    curves = dcurves.dca(table, modelnames=["enns"], thresholds=thresholds, **outcome_arguments)
    net_benefit = curves.set_index("model")["net_benefit"]
    return {"thresholds": thresholds, "enns": net_benefit["enns"], "treat_all": net_benefit["all"]}


if __name__ == "__main__":
    results = {
        "versions": {name: version(name) for name in ("scikit-survival", "dcurves")},
        "survival_scores": compute_survival_scores(),
        "tied_times": compute_tied_times(),
        "kaplan_meier": compute_kaplan_meier(),
        "repeated_rows_c_index": compute_repeated_rows_c_index(),
        "cumulative_incidence": compute_cumulative_incidence(),
        "net_benefit": {
            "classification": compute_net_benefit("classification", outcome="observed"),
            "survival": compute_net_benefit(
                "survival", outcome="event", time_to_outcome_col="observed", time=0.5
            ),
        },
    }
    text = json.dumps(results, indent=1, default=lambda array: array.tolist())
    Path(__file__).with_name("peer_results.json").write_text(text + "\n", encoding="utf-8")
