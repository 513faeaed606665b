"""Prediction models on the link scale: the panel model, and the reference model on all features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..config import MethodSettings
from ..nn.ensemble import Ensemble
from ..nn.fitting import build_linear_ensemble, fit_ensemble
from ..nn.terms import WideTerm
from ..nn.variants import VARIANTS, Variant
from ..outcomes.datafit import Datafit
from ..selection.hyperparameters import HYPERPARAMETERS
from ..selection.problem import compute_covariate_basis, compute_prior_weights
from ..selection.projection import compute_projected_coefficients
from ..selection.result import ReferenceModel, SelectionResult
from ..stats.columns import make_column_blocks
from ..stats.linear_algebra import Vectors, compute_orthonormal_basis, normalize_rows, project_out
from ..stats.scaling import Scaler
from .calibration import calibrate_score
from .result import WeightSource
from .training_data import TrainingData

# Below this stacking weight the reference model's tanh term is dropped, so that the model stays linear.
MIN_TANH_WEIGHT = 0.02


def fit_panel_model(
    training: TrainingData,
    selection: SelectionResult,
    panel_size: int,
    variants: Sequence[Variant] = VARIANTS,
) -> tuple[Ensemble, WeightSource]:
    """Fit a model on the first ``panel_size`` features of the ranking. Also return its weight source.

    The linear model of a panel of signals is fitted to the labels, because signals are few and well
    supported. Further features were selected from thousands for their fit to these labels, so a longer panel
    gets the projection of the reference model instead. Networks of ``variants``, if any, are stacked with the
    linear model.
    """
    panel = selection.ranking[:panel_size]
    values = training.X[:, panel]
    projected_model = None
    weight_source: WeightSource = "labels" if panel_size else "none"
    if selection.reference and training.settings.has_linear_path and panel_size > selection.n_unpenalized:
        projected_model = fit_projected_model(values, training.datafit, selection, training.settings)
        weight_source = "reference"
    # A network would fit the noise for which an unsupported feature was selected, on held-out rows too.
    is_supported = np.isin(panel, [*selection.ranking[: selection.n_unpenalized], *selection.supported])
    is_supported |= training.settings.l1_penalty is not None and not is_supported.any()
    model = fit_ensemble(
        values,
        training.datafit,
        training.settings,
        n_unpenalized=selection.n_unpenalized,
        linear_model=projected_model,
        network_mask=is_supported & bool(variants),
        variants=variants,
    )
    return model, weight_source


def fit_all_features_model(
    training: TrainingData, selection: SelectionResult, panel_model: Ensemble | None = None
) -> Ensemble:
    """Fit the calibrated reference model, stacked with ``panel_model`` if that has networks.

    The default is a model of the signals.
    """
    if panel_model is None:
        panel_model, _ = fit_panel_model(training, selection, selection.n_unpenalized)
    return fit_calibrated_reference(
        training, selection, None if panel_model.held_out is None else panel_model
    )


def fit_projected_model(
    values: NDArray, datafit: Datafit, selection: SelectionResult, settings: MethodSettings
) -> Ensemble:
    """Return the linear model of the panel's ``values`` that approximates the reference model."""
    reference = selection.reference
    assert reference is not None
    n_forced = len(selection.forced)
    scaler = Scaler.fit(values, selection.n_unpenalized if selection.nonlinear else n_forced, bounded=True)
    scaled = scaler.transform(values)
    forced, selected_values = np.split(scaled, [n_forced])
    covariates = compute_covariate_basis(datafit.outcome, forced)
    projected_coefficients = compute_projected_coefficients(
        reference, datafit.outcome, selection.ranking[n_forced : len(scaled)], selected_values, covariates
    )
    calibration = calibrate_score(
        datafit,
        _simulate_held_out_score(reference, projected_coefficients @ selected_values, covariates, datafit),
        forced,
    )
    coefficients = np.hstack(
        [
            calibration.intercepts,
            calibration.forced_coefficients,
            calibration.scaling @ projected_coefficients,
        ]
    )
    return build_linear_ensemble(coefficients, scaler, datafit, settings.hidden_sizes)


def fit_calibrated_reference(
    training: TrainingData, selection: SelectionResult, panel_model: Ensemble | None
) -> Ensemble:
    """Calibrate the reference model to the link scale. Its inputs are in ranking order.

    ``panel_model``, a network on a prefix of the ranking, is stacked with it if given.
    """
    X = training.X
    datafit = training.datafit
    reference = selection.reference
    assert reference is not None
    order = np.array(selection.ranking)
    n_forced = len(selection.forced)
    leading_scaler = panel_model.scaler if panel_model else Scaler.fit(X[:, selection.forced], bounded=True)
    scaler = Scaler.fit(X, 0, bounded=True).take(order).replace_leading_columns(leading_scaler)
    forced = scaler.take(np.arange(n_forced)).transform(X[:, selection.forced])
    wide_term, tanh_score = _build_wide_term(training, reference, scaler, order)

    # The reference's predictions are adjusted for the covariates. Add that component back.
    score = reference.linear_weight * reference.out_of_bag
    covariates = compute_covariate_basis(datafit.outcome, forced)
    if len(covariates) > 1:
        scaled = scaler.take(order.argsort()).transform(X, np.float32)
        fitted = reference.linear_weight * reference.coefficients.astype(np.float32) @ scaled
        score = score + fitted @ covariates.T @ covariates
    score = score + tanh_score

    calibration = calibrate_score(datafit, score, forced)
    wide_term = wide_term.transform_outputs(calibration.scaling)
    wide_term.coefficients[:, :n_forced] = calibration.forced_coefficients
    model = build_linear_ensemble(calibration.intercepts, scaler, datafit, hidden_sizes=(1,))
    model = replace(model, wide=wide_term, linear=wide_term.is_linear)
    if panel_model is None or panel_model.held_out is None:
        return model

    held_out = calibration.intercepts + calibration.forced_coefficients @ forced + calibration.scaling @ score
    # If the panel extends past the unpenalized features, selection bias favors the network, so cap its
    # weight.
    max_weight = 1.0 if panel_model.shape.inputs <= selection.n_unpenalized else 0.5
    network_weight = _fit_network_weight(datafit, panel_model.held_out, held_out, max_weight)
    if not network_weight:
        return model
    network = panel_model.rescale_networks(network_weight, (1 - network_weight) * calibration.intercepts)
    return replace(
        network,
        scaler=scaler,
        wide=wide_term.transform_outputs((1 - network_weight) * np.eye(datafit.n_outputs)),
    )


def _simulate_held_out_score(
    reference: ReferenceModel, score: NDArray, covariates: Vectors, datafit: Datafit
) -> NDArray:
    """Simulate the panel's ``score`` on new rows, because its in-sample values are optimistic.

    A projection s that retains the fraction k of the variance of a prediction t has correlation √k with t. So
    does √k·t + √(1 - k)·noise, and the reference provides held-out predictions for t.
    """
    adjusted = project_out(score, covariates)
    retained_fraction = (adjusted * reference.target).sum() / max(np.square(reference.target).sum(), 1e-12)
    retained_fraction = np.clip(retained_fraction, 0.0, 1.0)
    # The noise must not fit the labels by chance.
    excluded_directions = np.vstack(
        [covariates, normalize_rows(reference.out_of_bag), normalize_rows(datafit.compute_null_gradient())]
    )
    noise = project_out(
        np.random.default_rng(0).standard_normal(score.shape), compute_orthonormal_basis(excluded_directions)
    )
    # Give the noise the same covariance between outputs as the score.
    variances, axes = np.linalg.eigh(adjusted @ adjusted.T)
    noise = (axes * np.sqrt(variances.clip(0))) @ axes.T @ noise
    signal_term = retained_fraction**0.5 * _scale_to_unit_norm(reference.out_of_bag)
    noise_term = (1 - retained_fraction) ** 0.5 * _scale_to_unit_norm(noise)
    return score - adjusted + np.linalg.norm(adjusted) * (signal_term + noise_term)


def _scale_to_unit_norm(values: NDArray) -> NDArray:
    return values / max(float(np.linalg.norm(values)), 1e-12)


def _build_wide_term(
    training: TrainingData, reference: ReferenceModel, scaler: Scaler, order: NDArray
) -> tuple[WideTerm, NDArray | float]:
    """Return the uncalibrated terms of ``reference``, and the held-out output of its tanh term."""
    coefficients = reference.linear_weight * reference.coefficients[:, order]
    if reference.weights["tanh"] < MIN_TANH_WEIGHT:
        return WideTerm(coefficients, np.empty((0, *coefficients.shape))), 0.0
    prior_weights = compute_prior_weights(training.matrix_ids, len(order))[order]
    dual_weights = reference.kernel_weights.astype(np.float32)
    tanh_coefficients = np.empty((len(HYPERPARAMETERS.tanh_power_weights), *coefficients.shape), np.float32)
    held_out = reference.kernel_out_of_bag - reference.kernel_fitted
    # In blocks, because each power of the whole table would take as much memory as the table.
    for block in make_column_blocks(len(training.X), len(order)):
        block_scaler = scaler.take(np.arange(len(order))[block])
        bounded = np.tanh(block_scaler.transform(training.X[:, order[block]], np.float32))
        for index, power_weight in enumerate(HYPERPARAMETERS.tanh_power_weights):
            basis = bounded ** (index + 1)
            block_coefficients = power_weight * prior_weights[block] * (dual_weights @ basis.T)
            tanh_coefficients[index, :, block] = block_coefficients
            held_out = held_out + block_coefficients @ basis
    return WideTerm(coefficients, tanh_coefficients), held_out


def _fit_network_weight(
    datafit: Datafit, network_output: NDArray, reference_output: NDArray, max_weight: float
) -> float:
    """Return the network's weight in the mixture of the two held-out outputs that minimizes the loss."""
    weights = np.linspace(0, max_weight, 11)[:, None, None]
    mixtures = datafit.to_tensor(weights * network_output + (1 - weights) * reference_output)
    losses = datafit.compute_row_losses(mixtures, datafit.sample_weight) @ datafit.sample_weight
    return float(weights[int(losses.argmin()), 0, 0])
