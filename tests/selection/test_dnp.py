"""Tests for deep neural pursuit and the published voting algorithm."""

from dataclasses import replace

import numpy as np
import pytest

from enns_pipeline import DNPSelector, ENNSRegressor, ENNSSelector, simulate
from enns_pipeline.config import ComputeSettings, SelectionSettings, Settings
from enns_pipeline.outcomes import parse_outcome
from enns_pipeline.selection import dnp
from enns_pipeline.selection.dnp import run_dnp
from enns_pipeline.selection.factory import create_search
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS
from enns_pipeline.selection.problem import SelectionProblem

from .plain_dnp import run_reference_dnp


@pytest.fixture(scope="module")
def linear_data():
    return simulate.make_effect_problem("linear", 0, n=300, p=200)


@pytest.mark.parametrize(
    ("n_classes", "options"),
    [
        (0, {}),
        (2, {"selection_hidden_sizes": (8,), "norm_order": 1}),
        (3, {"selection_hidden_sizes": (12, 8, 6), "norm_order": 3.5, "n_dropouts": 2}),
    ],
)
def test_run_dnp_matches_autograd_reference(linear_data, n_classes, options, monkeypatch):
    # With more steps, rounding flips some ReLU activations and the two implementations diverge.
    monkeypatch.setattr(dnp, "HYPERPARAMETERS", replace(HYPERPARAMETERS, dnp_stage_epochs=2))
    y = linear_data.y.argsort().argsort() * n_classes // len(linear_data.y) if n_classes else linear_data.y
    settings = SelectionSettings(method="paper", **options)
    task = "classification" if n_classes else "regression"
    problem = SelectionProblem.from_data(
        linear_data.X, parse_outcome(y, task), settings, compute=ComputeSettings(device="cpu")
    )
    counts = [
        problem.outcome.units.draw_subsample_counts(np.random.default_rng(seed), 0.7) for seed in range(3)
    ]
    X, target = problem.features.take(range(200)).T, problem.datafit.target.T

    actual = run_dnp(
        problem, problem.datafit.to_tensor(counts), [problem.spawn_rng(seed) for seed in range(3)], (), 6, 0.7
    )

    expected = [
        run_reference_dnp(X, target, counts[seed], problem.spawn_rng(seed), 6, settings, bool(n_classes))
        for seed in range(3)
    ]
    assert actual == expected
    # The last selections are noise features, so they match only if the gradients match.
    assert len({tuple(selected_indices[4:]) for selected_indices in actual}) == 3


@pytest.mark.usefixtures("short_dnp_stages")
def test_dnp_selector_orders_forced_features_first(linear_data):
    noise_feature = next(column for column in range(200) if column not in linear_data.true_features)
    panel = DNPSelector(5, forced=[noise_feature]).fit(linear_data.X, linear_data.y).panel_
    assert panel[0] == noise_feature
    assert set(panel[1:3]) == set(linear_data.true_features[:2])
    assert set(panel[1:]) == set(linear_data.true_features)


def test_paper_method_results_on_fixed_seed(linear_data):
    X, y = linear_data.X, linear_data.y
    model = ENNSRegressor(5, method="paper").fit(X[:100], y[:100])
    assert model.panel_.tolist() == [183, 106, 140, 168, 177]
    assert model.vote_share_[model.panel_].tolist() == [1.0, 1.0, 0.9, 0.4, 0.4]
    assert model.selection_.entry_round[model.panel_].tolist() == [1, 1, 1, 1, 2]
    assert model.layer_sparsity_ == {"hidden 1": 0.5, "hidden 2": 0.5, "output": 0.5}
    np.testing.assert_allclose(model.predict(X[100:103]), [0.360, 0.723, 1.138], atol=0.01)


def test_paper_method_truncates_to_highest_vote_counts(linear_data):
    selector = ENNSSelector(2, method="paper", vote_threshold=0.1, bootstrap_size=0.2).fit(
        linear_data.X[:140], linear_data.y[:140]
    )
    assert (selector.vote_share_ >= 0.1).sum() > 2
    assert selector.confirmed_.sum() == 2
    assert selector.vote_share_[selector.confirmed_].min() >= selector.vote_share_[~selector.confirmed_].max()


def create_paper_search(X, y, **options):
    settings = SelectionSettings(method="paper", **options)
    return create_search(SelectionProblem.from_data(X, parse_outcome(y), settings, compute=ComputeSettings()))


@pytest.mark.usefixtures("short_dnp_stages")
def test_later_round_equals_search_without_accepted_columns():
    X = np.random.default_rng(0).normal(size=(100, 50))
    y = 3 * X[:, -1] + X[:, :-1].mean(1)
    search = create_paper_search(X, y, n_features=3, vote_threshold=1)
    actual = [record["picks"] for record in search.ensure_bootstraps(1, range(10))]

    reduced_problem = create_paper_search(X[:, :-1], y).problem
    row_counts, generators = search._draw_bootstraps(1, range(10))
    assert actual == run_dnp(
        reduced_problem, reduced_problem.datafit.to_tensor(row_counts), generators, (), 2
    )


def test_search_ends_after_max_empty_rounds_and_fills_panel():
    X = np.random.default_rng(0).normal(size=(100, 200))
    search = create_paper_search(X[:, 1:], X[:, 0], n_features=1, vote_threshold=1)
    selection = search.run()
    assert not selection.confirmed
    assert len(search.records) == HYPERPARAMETERS.max_empty_rounds * search.n_bootstraps
    assert selection.vote_fraction[selection.ranking[0]] == selection.vote_fraction.max()


@pytest.mark.parametrize(("size", "row_count", "has_repeats"), [(None, 210, False), (1, 300, True)])
def test_bootstrap_size_below_one_draws_subsamples(linear_data, size, row_count, has_repeats):
    search = create_paper_search(linear_data.X, linear_data.y, bootstrap_size=size)
    row_counts, _ = search._draw_bootstraps(0, range(3))
    assert row_counts.sum(1).tolist() == [row_count] * 3
    assert (row_counts.max() > 1) == has_repeats


def test_defaults_depend_on_method_and_explicit_settings_apply():
    def resolve_settings(**options):
        settings = Settings.from_values(**options)
        return (
            settings.resolved_dropout_rate,
            settings.resolved_selection_hidden_sizes,
            settings.layer_percentiles,
            "dnp" in settings.resolved_baselines,
        )

    assert resolve_settings() == (0.3, (32, 16), None, False)
    assert resolve_settings(method="paper") == (0.5, (50,), [50, 50, 50], True)
    assert resolve_settings(
        method="paper", dropout_rate=0, selection_hidden_sizes=(8,), l1_penalty=0, baselines=()
    ) == (0, (8,), None, False)
