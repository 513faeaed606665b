"""The calibration of a score to the link scale, against scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from enns_pipeline.fitting.calibration import FORCED_RIDGE, SCORE_SCALE_PRIOR, calibrate_score
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.outcomes.datafit import Datafit


@pytest.mark.parametrize("prevalence", [0.5, 0.07])
def test_strong_score_with_forced_features_reaches_the_posterior_mode(prevalence):
    rng = np.random.default_rng(0)
    score = rng.normal(size=1500)
    score = (score - score.mean()) / score.std()
    forced = rng.normal(size=(4, 1500)) + 0.7 * score
    latent = 8 * score + 0.3 * forced.sum(0) + rng.normal(size=1500)
    y = latent > np.quantile(latent, 1 - prevalence)

    calibration = calibrate_score(Datafit(parse_outcome(y)), score[None], forced)

    # Scaling a column by s divides its ridge by s².
    scales = np.array([SCORE_SCALE_PRIOR, *[FORCED_RIDGE**-0.5] * 4])
    reference = LogisticRegression(alpha=1, tol=1e-8).fit(np.vstack([score, forced]).T * scales, y)
    coefficients = np.append(calibration.scaling, calibration.forced_coefficients)
    assert coefficients == pytest.approx(reference.coef_[0] * scales, rel=0.02, abs=0.02)
    assert calibration.intercepts[0] == pytest.approx(reference.intercept_, rel=0.02, abs=0.02)
