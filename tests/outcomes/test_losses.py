import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit
from enns_pipeline.outcomes.glm import fit_glm


def fit_coefficients(X, outcome):
    datafit = Datafit(outcome)
    return fit_glm(datafit.to_tensor(X.T), datafit, datafit.sample_weight[None], 1e-6)[0, 0].numpy()


@pytest.mark.parametrize("n_sites", [1, 3])
def test_stratified_cox_with_ties_matches_statsmodels(n_sites):
    rng = np.random.default_rng(0)
    sites = np.arange(200) % n_sites
    X = rng.normal(size=(200, 3)) + sites[:, None]
    times = np.exp(2 * sites - X @ [1, -0.5, 0]) * rng.exponential(size=200)
    censoring_times = rng.exponential(9, 200)
    y = pd.DataFrame(
        {"event": times < censoring_times, "time": np.ceil(4 * np.minimum(times, censoring_times))}
    )

    actual = fit_coefficients(X, parse_outcome(y).replace_design(sites=sites))[1:]

    reference = sm.PHReg(y["time"], X, y["event"], strata=sites, ties="breslow").fit()
    assert actual == pytest.approx(reference.params, abs=0.01)


def test_negative_binomial_matches_statsmodels():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = rng.poisson(np.exp(2 + X @ [0.8, -0.5, 0]) * rng.gamma(2, 0.5, 200))
    outcome = parse_outcome(y, "count")

    actual = fit_coefficients(X, outcome)

    reference = sm.GLM(y, sm.add_constant(X), sm.families.NegativeBinomial(alpha=1 / outcome.loss.size)).fit()
    assert actual == pytest.approx(reference.params - [np.log(y.mean()), 0, 0, 0], abs=1e-3)


@pytest.mark.parametrize("task", ["count", "survival"])
def test_overconfident_output_has_higher_loss_than_null_model(task):
    rng = np.random.default_rng(0)
    score = rng.normal(size=80)
    times = pd.DataFrame({"event": True, "time": np.exp(-score) * rng.exponential(size=80)})
    datafit = Datafit(parse_outcome(rng.poisson(np.exp(1 + score)) if task == "count" else times, task))
    outputs = datafit.to_tensor(np.array([0, 12, 100])[:, None, None] * score)
    null_loss, *overconfident_losses = datafit.compute_row_losses(
        outputs, datafit.sample_weight.expand(3, -1)
    ).sum(1)
    assert min(overconfident_losses) > null_loss


def test_importing_outcomes_does_not_import_torch():
    code = "import sys, enns_pipeline.outcomes; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
