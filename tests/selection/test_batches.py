"""Features that enter or leave the active set together, and the bound that this puts on the screening."""

import numpy as np
import pytest

from enns_pipeline.config import ComputeSettings, SelectionSettings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection.problem import SelectionProblem
from enns_pipeline.selection.screening.batches import select_jointly_removable, select_jointly_significant
from enns_pipeline.selection.screening.directions import compute_score_directions
from enns_pipeline.selection.screening.networks import CrossFittedNetworks
from enns_pipeline.selection.screening.stepwise import StepwiseScreener

N_ROWS = 2000


def draw_normal(seed, count):
    return np.random.default_rng(seed).standard_normal((count, N_ROWS), dtype=np.float32)


def test_proxy_does_not_enter_with_its_feature():
    first, second, noise = draw_normal(0, 3)
    values = np.stack([first, first + 0.5 * noise, second + 0.5 * first])
    directions = compute_score_directions((first + second)[None], values[:0], values[:0])
    assert select_jointly_significant(values, np.array([9.0, 8.0, 7.0]), directions, 3) == [0, 2]


def test_independent_features_are_removed_together():
    assert select_jointly_removable(draw_normal(0, 6), 4) == [0, 1, 2, 3]


@pytest.mark.parametrize("noise_std", [0, 0.1])
@pytest.mark.parametrize("copy_count", [2, 5, 20])
def test_one_of_several_copies_stays(copy_count, noise_std):
    values = draw_normal(0, 1) + noise_std * draw_normal(1, copy_count)
    assert 1 <= len(select_jointly_removable(values, copy_count)) < copy_count


def test_dense_signal_needs_few_network_fits(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((400, 300)), np.arange(400) % 8
    X[:, :150] += rng.normal(0, 0.6, (8, 150))[y]
    input_counts, fit = [], CrossFittedNetworks.fit

    def record_fit(networks, features):
        input_counts.append(len(features))
        fit(networks, features)

    monkeypatch.setattr(CrossFittedNetworks, "fit", record_fit)
    problem = SelectionProblem.from_data(
        X, parse_outcome(y.astype(str)), SelectionSettings(), compute=ComputeSettings(device="cpu")
    )
    result = StepwiseScreener(problem).run()
    assert len(input_counts) <= 16
    assert max(input_counts) >= 25
    assert len(result.significant) >= 10
    assert max(result.significant) < 150
