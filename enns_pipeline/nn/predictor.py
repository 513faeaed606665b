"""A fitted model as a differentiable torch module."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..outcomes.counts import MAX_LOG_RATIO
from ..utils.exceptions import EnnsError
from .ensemble import Ensemble
from .module import NetworkEnsemble


class Predictor(torch.nn.Module):
    """A fitted model with its log transform, imputation, clipping and scaling, in double precision.

    Parameters
    ----------
    ensemble : Ensemble
        The model. It is copied, so training this module does not change it.

    Attributes
    ----------
    networks : NetworkEnsemble
        The networks and their linear path, which hold the trainable parameters.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        if ensemble.wide is not None and ensemble.wide.kernel is not None:
            raise EnnsError(
                "This model has the kernel term of an earlier release. Retrain it to use to_torch."
            )
        self.networks = NetworkEnsemble(ensemble.shape, _to_double(ensemble.parameters))
        self._task = ensemble.task
        self._target_scaling = (ensemble.target_center, ensemble.target_scale)
        self._averages_outputs = ensemble.network_weight is not None
        arrays = {name: values[:, None] for name, values in vars(ensemble.scaler).items()}
        for prefix, term in (("fallback", ensemble.fallback), ("wide", ensemble.wide)):
            fields = vars(term) if term else {}
            arrays |= {f"{prefix}_{name}": values for name, values in fields.items() if values is not None}
        for name, values in arrays.items():
            self.register_buffer(name, _to_double(values))

    def forward(self, X: Tensor) -> Tensor:
        """Predict from the panel's values.

        Parameters
        ----------
        X : Tensor of shape (n_samples, n_panel_features)
            Unscaled values in the order of the panel. NaN is replaced by the training median.

        Returns
        -------
        Tensor of shape (n_samples,) or (n_samples, n_classes)
            Means, log hazard ratios or class probabilities, in the floating-point type of ``X``.
        """
        buffers = dict(self.named_buffers())
        if X.ndim != 2 or X.shape[1] != len(buffers["center"]):
            raise EnnsError(f"X has shape {tuple(X.shape)}; expected (n_samples, {len(buffers['center'])}).")
        scaled = _scale_values(X.T.to(buffers["center"].dtype), buffers)
        inputs = scaled[: self.networks.shape.inputs]
        outputs = self.networks(inputs)
        if self._averages_outputs:
            outputs = outputs.mean(0, keepdim=True)
        if (coefficients := buffers.get("fallback_coefficients")) is not None:
            linear_output = coefficients[:, :1] + coefficients[:, 1:] @ inputs
            squared_norms = (buffers["fallback_whitening"] @ inputs).square().sum(0)
            outputs = linear_output + (outputs - linear_output) / squared_norms.clamp_min(1) ** 2
        if (coefficients := buffers.get("wide_coefficients")) is not None:
            outputs = outputs + coefficients @ scaled
            for power, tanh_coefficients in enumerate(buffers["wide_tanh_coefficients"], 1):
                outputs = outputs + tanh_coefficients @ scaled.tanh() ** power
        predictions = self._apply_inverse_link(outputs)
        return predictions.to(X.dtype) if X.is_floating_point() else predictions

    def _apply_inverse_link(self, outputs: Tensor) -> Tensor:
        center, scale = self._target_scaling
        match self._task:
            case "classification":
                if outputs.shape[1] == 1:
                    outputs = torch.cat([torch.zeros_like(outputs), outputs], dim=1)
                return outputs.softmax(1).mean(0).T
            case "count":
                return outputs.clamp_max(MAX_LOG_RATIO).exp().mean(0)[0] * scale
            case _:
                return outputs.mean(0)[0] * scale + center


def _to_double(values: NDArray) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _scale_values(values: Tensor, buffers: dict[str, Tensor]) -> Tensor:
    """Apply ``Scaler.transform``. No branch computes NaN, which would spread to the gradient."""
    missing_mask = values.isnan()
    values = values.masked_fill(missing_mask, 0)
    has_log = ~buffers["log_offset"].isnan()
    logged = (values.clamp_min(0) + buffers["log_offset"].nan_to_num(1)).log2()
    values = torch.where(missing_mask, buffers["median"], torch.where(has_log, logged, values))
    return (values.clamp(buffers["low"], buffers["high"]) - buffers["center"]) / buffers["scale"]
