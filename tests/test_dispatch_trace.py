"""Tests that a fit, traced on the CPU, uses no operation that MPS lacks or that varies between CUDA runs."""

import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import enns_pipeline
from enns_pipeline import DNPSelector, ENNSClassifier, ENNSRegressor, SparseNetRegressor

PACKAGE_DIRECTORY = str(Path(enns_pipeline.__file__).parent)
UNSUPPORTED_OPERATIONS = {
    **dict.fromkeys(["_linalg_eigh", "linalg_qr"], "has no MPS kernel in torch 2.10"),
    **dict.fromkeys(["index_add", "cumsum"], "is not deterministic on CUDA"),
}


def collect_tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


class HostOperationTracker(TorchFunctionMode):
    """Mark tensors that are on the host whatever the fit's device.

    These are created by ``.cpu()`` or ``device="cpu"``, or computed only from such tensors.
    """

    is_host_operation = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, inputs = kwargs or {}, collect_tensors(args, kwargs)
        # The fit's device is always passed as a torch.device, never as a string.
        to_device = any(isinstance(value, torch.device) for value in (*args, *kwargs.values()))
        to_host = function is torch.Tensor.cpu or (not to_device and kwargs.get("device") == "cpu")
        from_host = bool(inputs) and all(getattr(tensor, "on_host", False) for tensor in inputs)
        self.is_host_operation = to_host or (from_host and not to_device)
        result = function(*args, **kwargs)
        if function in (torch.Tensor.cpu, torch.Tensor.to):
            result = result.detach()  # On the CPU, a transfer returns the same tensor object.
        for tensor in collect_tensors(result):
            tensor.on_host = self.is_host_operation
        self.is_host_operation = False
        return result


class DispatchTrace(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.violations, self.host_tracker = set(), HostOperationTracker()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if self.host_tracker.is_host_operation:
            return result
        name = operation.overloadpacket.__name__.removesuffix("_")
        if name in UNSUPPORTED_OPERATIONS:
            self._record_violation(f"{name} {UNSUPPORTED_OPERATIONS[name]}")
        if any(tensor.numel() == 0 for tensor in collect_tensors(args, kwargs, result)):
            self._record_violation(f"{name} involves an empty tensor, which can crash MPS")
        return result

    def _record_violation(self, violation):
        frames = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
        file, line = next(
            (location for location in frames if location[0].startswith(PACKAGE_DIRECTORY)), ("", 0)
        )
        self.violations.add(f"{file.removeprefix(PACKAGE_DIRECTORY)}:{line}: {violation}")


rng = np.random.default_rng(0)
X = rng.standard_normal((120, 30))
Y_NUMERIC = 2 * X[:, 0] + 2 * X[:, 1] * X[:, 2] + 0.3 * rng.standard_normal(120)
Y_CLASSES = np.digitize(Y_NUMERIC, [-1, 1])
NETWORK_PARAMS = {"max_epochs": 3, "n_networks": 1}
ENNS_PARAMS = {"n_bootstraps": 4, **NETWORK_PARAMS}
FIT_CASES = {
    "numbers": (ENNSRegressor(**ENNS_PARAMS), Y_NUMERIC, {}),
    "two classes": (ENNSClassifier(**ENNS_PARAMS), Y_NUMERIC > 0, {}),
    "three classes": (ENNSClassifier(4, class_weight="balanced", **ENNS_PARAMS), Y_CLASSES, {}),
    "groups, forced": (ENNSRegressor(forced=[5], **ENNS_PARAMS), Y_NUMERIC, {"groups": np.arange(120) // 2}),
    "noise": (ENNSRegressor(**ENNS_PARAMS), rng.standard_normal(120), {}),
    "paper": (ENNSRegressor(2, method="paper", sparsity=50, **ENNS_PARAMS), Y_NUMERIC, {}),
    "DNP": (DNPSelector(2), Y_NUMERIC > 0, {}),
    **{
        network: (SparseNetRegressor(network=network, **NETWORK_PARAMS), Y_NUMERIC, {})
        for network in ("l1", "plain", "l1_loss", "dropout_bagging", "stagewise")
    },
}


@pytest.mark.parametrize("case", FIT_CASES)
@pytest.mark.usefixtures("short_dnp_stages")
def test_fit_dispatches_only_supported_operations(case):
    estimator, y, fit_params = FIT_CASES[case]
    column_count = 4 if isinstance(estimator, SparseNetRegressor) else None
    with DispatchTrace() as trace, trace.host_tracker:
        estimator.set_params(device="cpu").fit(X[:, :column_count], y, **fit_params)
    assert not trace.violations, "\n".join(sorted(trace.violations))


def test_trace_detects_each_violation_type():
    with DispatchTrace() as trace, trace.host_tracker:
        torch.linalg.eigh(torch.eye(2)).eigenvalues.cumsum(0)
        torch.baddbmm(torch.ones(1, 2, 2), torch.ones(1, 2, 0), torch.ones(1, 0, 2))
    for violation in ("eigh", "cumsum is not", "baddbmm involves an empty"):
        assert any(violation in message for message in trace.violations), violation


def test_trace_ignores_host_tensors_until_moved_to_device():
    with DispatchTrace() as trace, trace.host_tracker:
        solution = torch.linalg.eigh(torch.eye(2).cpu() + torch.ones(2, device="cpu")).eigenvalues
        assert not trace.violations
        solution.to(torch.device("cpu")).cumsum(0)
    assert len(trace.violations) == 1
