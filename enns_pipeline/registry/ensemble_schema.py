"""The stored form of an ``Ensemble``. Every key is a string literal, as in ``schemas``."""

import numpy as np
from numpy.typing import NDArray

from ..nn.ensemble import Ensemble
from ..nn.shape import Shape
from ..nn.terms import LinearFallback, StoredKernel, WideTerm
from ..stats.scaling import Scaler
from ..utils.typing import Record


def export_ensemble(ensemble: Ensemble) -> tuple[Record, dict[str, NDArray]]:
    """Return the JSON record and the arrays of ``ensemble``, without its held-out outputs."""
    shape, scaler = ensemble.shape, ensemble.scaler
    record = {
        "shape": {
            "inputs": shape.inputs,
            "hidden": list(shape.hidden),
            "outputs": shape.outputs,
            "skip": shape.skip,
            "activation": shape.activation,
        },
        "task": ensemble.task,
        "target_center": ensemble.target_center,
        "target_scale": ensemble.target_scale,
        "l1_penalty": ensemble.l1_penalty,
        "linear": ensemble.linear,
        "epochs": ensemble.epochs,
        "device": ensemble.device,
        "network_weight": ensemble.network_weight,
    }
    arrays: dict[str, NDArray] = {
        "parameters": ensemble.parameters,
        "median": scaler.median,
        "center": scaler.center,
        "scale": scaler.scale,
        "low": scaler.low,
        "high": scaler.high,
        "log_offset": scaler.log_offset,
    }
    if (fallback := ensemble.fallback) is not None:
        arrays |= {"fallback.whitening": fallback.whitening, "fallback.slopes": fallback.coefficients}
    if (wide := ensemble.wide) is not None:
        if wide.kernel is not None:
            raise ValueError("A kernel holds training rows, which the current format does not store.")
        arrays |= {"slopes": wide.coefficients, "tanh_slopes": wide.tanh_coefficients}
    return record, arrays


def restore_ensemble(record: Record, arrays: dict[str, NDArray]) -> Ensemble:
    """Invert ``export_ensemble``. The keys that formats 1 to 3 lack have defaults."""
    shape = record["shape"]
    fallback = None
    if "fallback.whitening" in arrays:
        fallback = LinearFallback(arrays["fallback.whitening"], arrays["fallback.slopes"])
    return Ensemble(
        shape=Shape(
            inputs=shape["inputs"],
            hidden=tuple(shape["hidden"]),
            outputs=shape["outputs"],
            skip=shape["skip"],
            activation=shape.get("activation", "relu"),
        ),
        parameters=arrays["parameters"],
        scaler=Scaler(
            median=arrays["median"],
            center=arrays["center"],
            scale=arrays["scale"],
            low=arrays["low"],
            high=arrays["high"],
            log_offset=arrays["log_offset"],
        ),
        task=record["task"],
        target_center=record["target_center"],
        target_scale=record["target_scale"],
        l1_penalty=record["l1_penalty"],
        linear=record["linear"],
        epochs=record["epochs"],
        device=record["device"],
        network_weight=record.get("network_weight"),
        fallback=fallback,
        wide=_restore_wide_term(arrays) if "slopes" in arrays else None,
    )


def _restore_wide_term(arrays: dict[str, NDArray]) -> WideTerm:
    kernel = None
    if "kernel_rows" in arrays and arrays["kernel_rows"].size:
        kernel = StoredKernel(
            arrays["kernel_rows"], arrays["kernel_weights"], arrays["bandwidth"], arrays.get("kernel_scales")
        )
    coefficients = arrays["slopes"]
    return WideTerm(coefficients, arrays.get("tanh_slopes", np.empty((0, *coefficients.shape))), kernel)
