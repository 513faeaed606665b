"""Fit the final model on a panel: a linear model, a stack of it with networks, or one of the paper's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..config import NetworkSettings
from ..outcomes.datafit import Datafit
from ..stats.scaling import Scaler
from ..utils.exceptions import EnnsError
from .ensemble import Ensemble, split_layers
from .published import fit_published_network
from .ridge import fit_ridge
from .shape import Shape
from .stacking import NetworkStacker
from .variants import VARIANTS, Variant

NETWORK_STREAM = 2000


def fit_ensemble(
    X: NDArray,
    datafit: Datafit,
    settings: NetworkSettings,
    *,
    n_unpenalized: int | None = None,
    linear_model: Ensemble | None = None,
    network_mask: NDArray[np.bool_] | None = None,
    variants: Sequence[Variant] = VARIANTS,
) -> Ensemble:
    """Fit a model on all columns of ``X``, of shape (n_rows, n_inputs).

    The columns after the first ``n_unpenalized`` are weakly supported, and are clipped. If the model
    has a linear path, that is ``linear_model`` or else a ridge on the labels, and it is stacked with networks
    of ``variants`` on the columns in ``network_mask``, by default all.
    """
    is_adaptive = settings.method == "adaptive"
    network_mask = np.ones(X.shape[1], dtype=bool) if network_mask is None else network_mask
    if linear_model is None:
        scaler = Scaler.fit(X, n_unpenalized if is_adaptive else None, bounded=is_adaptive)
    elif network_mask.any():
        scaler = linear_model.scaler
    else:
        return linear_model
    if not X.shape[1]:
        intercepts = datafit.compute_null_output(datafit.sample_weight[None])[0].cpu().numpy()
        return build_linear_ensemble(intercepts, scaler, datafit, settings.hidden_sizes)
    inputs = datafit.to_tensor(scaler.transform(X))
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(NETWORK_STREAM,)))
    if settings.has_linear_path:
        stacker = None
        if network_mask.any():
            stacker = NetworkStacker(inputs, datafit, settings, rng, network_mask, n_unpenalized)
        if linear_model is None:
            ridge = stacker.ridge if stacker and network_mask.all() else None
            coefficients = fit_ridge(inputs, datafit, rng, ridge)
            linear_model = build_linear_ensemble(coefficients, scaler, datafit, settings.hidden_sizes)
        model = stacker.stack_with(linear_model, variants) if stacker else linear_model
    else:
        fit = fit_published_network(inputs, datafit, settings, rng)
        model = _build_ensemble(fit.network.shape, fit.network.values.cpu().numpy(), scaler, datafit)
        model = replace(model, l1_penalty=fit.l1_penalty, linear=False, epochs=fit.epochs)
    if not np.isfinite(model.parameters).all():
        raise EnnsError(
            f"Training diverged at learning_rate={settings.resolved_learning_rate}. Use a smaller one."
        )
    return model


def build_linear_ensemble(
    coefficients: NDArray, scaler: Scaler, datafit: Datafit, hidden_sizes: tuple[int, ...]
) -> Ensemble:
    """Build a model with zero hidden weights. ``coefficients`` has shape (n_outputs, 1 + n_inputs)."""
    shape = Shape(coefficients.shape[1] - 1, hidden_sizes, datafit.n_outputs, skip=True)
    parameters = np.zeros((1, shape.size), np.float32)
    _, biases, skip = split_layers(shape, parameters)
    assert skip is not None
    biases[-1][:] = coefficients[:, :1]
    skip[:] = coefficients[:, 1:]
    return _build_ensemble(shape, parameters, scaler, datafit)


def _build_ensemble(shape: Shape, parameters: NDArray, scaler: Scaler, datafit: Datafit) -> Ensemble:
    outcome = datafit.outcome
    device = datafit.sample_weight.device.type
    return Ensemble(
        shape, parameters, scaler, outcome.task, *outcome.scaling, None, linear=True, epochs=0, device=device
    )
