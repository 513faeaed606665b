"""Time large fits on a CUDA GPU and on two CPU cores of the same machine. Both use the same two cores."""

import argparse

import psutil
import torch

from enns_pipeline import ENNSRegressor, ENNSSelector

from .commands import GIGA
from .harness import FIRST_SEED, format_results_table
from .kernels import measure_seconds
from .problems import make_problem

# Title, estimator, its parameters and the shape of the table.
WORKLOADS = (
    ("`ENNSRegressor`", ENNSRegressor, {}, (200, 5000)),
    ("`ENNSRegressor`", ENNSRegressor, {}, (1000, 10_000)),
    ("`ENNSRegressor`", ENNSRegressor, {}, (2000, 50_000)),
    (
        '`ENNSSelector(10, method="paper", n_bootstraps=100)`',
        ENNSSelector,
        {"n_features": 10, "method": "paper", "n_bootstraps": 100},
        (1000, 10_000),
    ),
)


def time_workload(estimator_class: type, parameters: dict, shape: tuple[int, int]) -> list[str]:
    """Return the table cells of one workload. A small fit first loads each device's libraries."""
    data = make_problem("regression s=10", FIRST_SEED, *shape)

    def time_fit(device: str) -> float:
        warm_up_parameters = parameters | {"n_features": 2, "n_bootstraps": 10}
        estimator_class(device=device, **warm_up_parameters).fit(data.X[:100, :100], data.y[:100])
        return measure_seconds(lambda: estimator_class(device=device, **parameters).fit(data.X, data.y))

    torch.cuda.reset_peak_memory_stats()
    gpu_seconds, cpu_seconds = time_fit("cuda"), time_fit("cpu")
    peak_gigabytes = torch.cuda.max_memory_allocated() / GIGA
    return [
        f"{cpu_seconds:.1f} s",
        f"{gpu_seconds:.1f} s",
        f"{cpu_seconds / gpu_seconds:.1f}",
        f"{peak_gigabytes:.2f} GB",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.parse_args()
    if not torch.cuda.is_available():
        raise SystemExit(f"torch {torch.__version__} finds no CUDA GPU.")
    process = psutil.Process()
    process.cpu_affinity(process.cpu_affinity()[:2])
    rows = [
        [title, f"{shape[0]:,} x {shape[1]:,}", *time_workload(estimator_class, parameters, shape)]
        for title, estimator_class, parameters, shape in WORKLOADS
    ]
    header = ["Fit", "Table", "Two cores", "GPU", "Speedup", "Peak GPU memory"]
    print(format_results_table(f"{torch.cuda.get_device_name()}, torch {torch.__version__}", header, rows))


if __name__ == "__main__":
    main()
