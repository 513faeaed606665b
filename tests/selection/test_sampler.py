"""Tests of the Gibbs sampler and the principal components against exact computations."""

import math
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import linalg, special

from enns_pipeline import simulate
from enns_pipeline.selection import components as components_module
from enns_pipeline.selection.components import PrincipalComponents
from enns_pipeline.selection.hyperparameters import HYPERPARAMETERS
from enns_pipeline.selection.matrix import FeatureMatrix
from enns_pipeline.selection.posterior import gibbs
from enns_pipeline.selection.posterior import model as model_module
from enns_pipeline.selection.posterior.model import MixedModel
from enns_pipeline.selection.posterior.predictive import compute_posterior_mean
from enns_pipeline.selection.posterior.probit import LatentResponse
from enns_pipeline.selection.posterior.sampling import Posterior
from enns_pipeline.selection.posterior.signals import compute_probability_lower_bound
from enns_pipeline.stats.linear_algebra import compute_orthonormal_basis

RATIOS = (0.0, 0.4, 6.0)
LOG_ODDS = np.array([-1.0, -1.5, 0.0])


def build_feature_matrix(X):
    return FeatureMatrix(X, False, torch.device("cpu"), 64)


def build_uniform_weights(features):
    return np.ones(features.n_features, dtype=np.float32)


def compute_exact_posterior(values, response, scale, rows):
    """Return inclusion probabilities and mean coefficients given ``rows``, by enumerating all models."""
    contrasts = linalg.null_space(np.ones((1, len(rows))))
    x, y = values[:, rows] @ contrasts, response[:, rows] @ contrasts
    inclusion_masks, coefficients, log_weights = [], [], []
    for ratio, effects in product(
        RATIOS, product([None, *HYPERPARAMETERS.effect_size_prior], repeat=len(LOG_ODDS))
    ):
        included_effects = {index: effect for index, effect in enumerate(effects) if effect}
        variances, log_prior = np.full(len(x), ratio / scale), math.lgamma(len(included_effects) + 1)
        for index, (size, probability) in included_effects.items():
            variances[index] += size * (1 + ratio) / values.shape[1]
            log_prior += LOG_ODDS[index] + math.log(probability)
        covariance = np.eye(len(rows) - 1) + (x.T * variances) @ x
        solved = np.linalg.solve(covariance, y.T).T
        deviance = np.linalg.slogdet(covariance)[1] + (len(rows) - 1) * np.log((solved * y).sum())
        inclusion_masks.append([effect is not None for effect in effects])
        coefficients.append(solved @ x.T * variances)
        log_weights.append(log_prior - len(y) / 2 * deviance)
    weights = special.softmax(log_weights)
    return weights @ np.array(inclusion_masks), np.tensordot(weights, coefficients, 1)


@pytest.mark.parametrize(("seed", "n_outputs", "block_size"), [(0, 1, 1), (1, 1, 3), (2, 2, 1)])
def test_gibbs_posterior_matches_exact_enumeration(seed, n_outputs, block_size, monkeypatch):
    monkeypatch.setattr(gibbs, "HYPERPARAMETERS", replace(HYPERPARAMETERS, sweeps_per_round=60))
    rng, n = np.random.default_rng(seed), 30
    X = simulate.make_low_rank_matrix(rng, n, 60)
    X[:, 1] = X[:, 0] + 0.4 * X[:, 0].std() * rng.normal(size=n)
    features, constant = build_feature_matrix(X), np.full((1, n), n**-0.5, dtype=np.float32)
    values = features.take_array(range(60))
    noisy = np.float32(0.8 * values[0] + 0.4 * values[2] + rng.normal(size=(n_outputs, n)))
    response = compute_orthonormal_basis(noisy, constant) * n**0.5
    components = PrincipalComponents.from_covariance(
        features.compute_gram(build_uniform_weights(features)), constant
    )
    model = MixedModel(values[:3], response, components, RATIOS)
    draws = gibbs.run_gibbs_sampler(model, LOG_ODDS, [[0], []] * 40, 3, rng)
    blocks = np.split(np.arange(n), n // block_size)
    problem = SimpleNamespace(
        features=features,
        prior_weights=build_uniform_weights(features),
        held_out_blocks=blocks if block_size > 1 else None,
    )
    mean = compute_posterior_mean(
        problem, Posterior(np.arange(3), values[:3], model, LOG_ODDS, draws), response
    )

    expected_inclusion, expected_coefficients = compute_exact_posterior(
        values, response, components.scale, np.arange(n)
    )
    assert ((expected_inclusion > 0.1) & (expected_inclusion < 0.9)).sum() >= 2
    np.testing.assert_allclose(draws.inclusion_mask.mean((0, 1)), expected_inclusion, atol=0.03)
    np.testing.assert_allclose(mean.coefficients, expected_coefficients, atol=0.015)
    np.testing.assert_allclose(mean.fitted, expected_coefficients @ values, atol=0.04)
    for rows in blocks[:3]:
        training_rows = np.delete(np.arange(n), rows)
        expected_held_out = (
            compute_exact_posterior(values, response, components.scale, training_rows)[1] @ values
        )
        expected_held_out += (response - expected_held_out)[:, training_rows].mean(1, keepdims=True)
        np.testing.assert_allclose(mean.held_out[:, rows], expected_held_out[:, rows], atol=0.06)


def build_binary_model(rng, ratios, row_count=10):
    """Return a mixed model of three candidate features, the values of all 60 features, and the labels."""
    features = build_feature_matrix(simulate.make_low_rank_matrix(rng, row_count, 60))
    values = features.take_array(range(60))
    constant = np.full((1, row_count), row_count**-0.5, dtype=np.float32)
    labels = values[0] + 0.7 * values[2] > 0.2
    components = PrincipalComponents.from_covariance(
        features.compute_gram(build_uniform_weights(features)), constant
    )
    response = compute_orthonormal_basis(np.float32([labels]), constant) * row_count**0.5
    return MixedModel(values[:3], response, components, ratios), values, labels


def estimate_probit_inclusion(values, labels, scale, sizes, ratios, rng, n_draws=300_000):
    """Estimate inclusion probabilities by importance sampling from the prior, with a uniform intercept."""
    n = len(labels)
    inclusion_masks = np.array(list(product([False, True], repeat=len(LOG_ODDS))))
    included = rng.choice(
        inclusion_masks,
        n_draws,
        p=special.softmax(special.gammaln(inclusion_masks.sum(1) + 1) + inclusion_masks @ LOG_ODDS),
    )
    ratio = rng.choice(ratios, (n_draws, 1))
    variances = included * rng.choice(sizes, included.shape) * (1 + ratio) / n
    sparse = (variances**0.5 * rng.normal(size=included.shape)) @ values[:3]
    dense = (ratio / scale) ** 0.5 * rng.normal(size=(n_draws, n)) @ np.linalg.qr(values, mode="r")
    means = rng.uniform(-6, 6, (n_draws, 1)) + sparse + dense
    return special.softmax(special.log_ndtr(np.where(labels, means, -means)).sum(1)) @ included


@pytest.mark.parametrize("seed", range(2))
def test_probit_sampler_matches_importance_sampling(seed, monkeypatch):
    sizes, ratios = (4.0, 25.0), (0.0, 1.5)
    for module in (gibbs, model_module):
        monkeypatch.setattr(
            module,
            "HYPERPARAMETERS",
            replace(HYPERPARAMETERS, sweeps_per_round=100, effect_size_prior=[(size, 0.5) for size in sizes]),
        )
    rng = np.random.default_rng(seed)
    model, values, labels = build_binary_model(rng, ratios)
    least_squares = gibbs.run_gibbs_sampler(model, LOG_ODDS, [[0], []] * 40, 3, rng)
    draws = gibbs.run_probit_sampler(model, LOG_ODDS, labels, least_squares, rng)
    expected = estimate_probit_inclusion(values, labels, model.components.scale, sizes, ratios, rng)
    assert np.abs(least_squares.inclusion_mask.mean((0, 1)) - expected).max() > 0.05
    np.testing.assert_allclose(draws.inclusion_mask.mean((0, 1)), expected, atol=0.03)


class ZeroExponentialGenerator(np.random.Generator):
    def standard_exponential(self, size, dtype):
        return np.zeros(size, dtype)


def test_latent_response_is_finite_for_large_mean_and_zero_exponential_draw(monkeypatch):
    rng = ZeroExponentialGenerator(np.random.PCG64(0))
    model, _, labels = build_binary_model(rng, (0.0, 1.5))
    states = gibbs.run_gibbs_sampler(model, LOG_ODDS, [[0], []], 3, rng).states.take([0])
    latent = LatentResponse(model, labels, 1, rng)
    monkeypatch.setattr(latent, "_draw_mean", lambda *_: np.float32([np.where(labels, 40, -40)]))
    assert np.isfinite(latent.sample_response(states).total_squares).all()


def test_probability_lower_bound_penalizes_chain_disagreement():
    converged = np.ones((8, 20), dtype=bool)
    stuck_chain, scattered = converged.copy(), converged.copy()
    stuck_chain[:, 0] = scattered[range(8), range(8)] = False
    assert 0.99 < compute_probability_lower_bound(converged) < 1
    assert (
        compute_probability_lower_bound(stuck_chain)
        < 0.87
        < compute_probability_lower_bound(scattered)
        < 0.95
    )


def compute_approximate_and_exact_components(X):
    features = build_feature_matrix(X)
    covariates = np.linalg.qr(np.column_stack([np.ones(len(X)), np.arange(len(X)) % 2]))[0].T.astype(
        np.float32
    )
    weights = np.linspace(0.5, 1.5, features.n_features, dtype=np.float32)
    exact = PrincipalComponents.from_covariance(features.compute_gram(weights), covariates)
    return PrincipalComponents.from_subspace_iteration(features, weights, covariates), exact


def test_subspace_iteration_is_exact_for_narrow_table():
    rng = np.random.default_rng(0)
    approximate, exact = compute_approximate_and_exact_components(simulate.make_low_rank_matrix(rng, 200, 30))
    vectors = rng.standard_normal((3, 200), dtype=np.float32)
    assert approximate.scale == pytest.approx(exact.scale, rel=1e-4)
    for ratio in (0.4, 30):
        np.testing.assert_allclose(approximate.solve(vectors, ratio), exact.solve(vectors, ratio), atol=5e-3)
        assert approximate.compute_log_determinant(ratio) == pytest.approx(
            exact.compute_log_determinant(ratio), rel=1e-3
        )


def test_subspace_iteration_preserves_leading_components_and_total_variance(monkeypatch):
    monkeypatch.setattr(components_module, "HYPERPARAMETERS", replace(HYPERPARAMETERS, max_components=30))
    approximate, exact = compute_approximate_and_exact_components(
        simulate.make_low_rank_matrix(np.random.default_rng(0), 200, 1000)
    )
    np.testing.assert_allclose(approximate.variances[-8:], exact.variances[-8:], rtol=0.01)
    assert np.abs((approximate.axes[-8:] * exact.axes[-8:]).sum(1)).min() > 0.99
    assert approximate.variances.sum() + approximate.remaining_variance * (198 - 30) == pytest.approx(
        exact.variances.sum(), rel=1e-3
    )
    assert approximate.compute_log_determinant(1.5) == pytest.approx(
        exact.compute_log_determinant(1.5), rel=0.05
    )
