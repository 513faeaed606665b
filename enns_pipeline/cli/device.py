"""``enns device``: compare a fit on a GPU with the same fit on the CPU."""

import time
from typing import Any, NamedTuple

import click
import numpy as np

from ..simulate import Simulation, make_teacher_problem
from .output import print_line, print_table

INFORMATIVE_FEATURE_COUNT = 10
TEST_SAMPLE_COUNT = 1000
WARM_UP_SIZE = 100


class TimedFit(NamedTuple):
    seconds: float
    panel: set[int]
    predictions: np.ndarray


@click.command()
@click.argument("name", type=click.Choice(["auto", "cpu", "cuda", "mps"]), default="auto")
@click.option(
    "--samples",
    type=click.IntRange(min=WARM_UP_SIZE),
    default=1000,
    show_default=True,
    help="Number of training samples.",
)
@click.option(
    "--features",
    type=click.IntRange(min=WARM_UP_SIZE),
    default=10_000,
    show_default=True,
    help="Number of features.",
)
def device(name: str, samples: int, features: int) -> None:
    """Compare a device with the CPU in results and fit time.

    Fits one simulated cohort on both. Different rounding can change the sampler's draws as a different seed
    does, so a third fit with another seed shows the size of a harmless difference. Set --samples and
    --features to the size of your table.
    """
    from ..utils.devices import resolve_device

    device_type = resolve_device(name, flop_count=np.inf).type
    simulation = make_teacher_problem(0, INFORMATIVE_FEATURE_COUNT, n=samples + TEST_SAMPLE_COUNT, p=features)
    cpu_fit = _time_fit(simulation, device="cpu", random_state=0)
    device_fit = _time_fit(simulation, device=device_type, random_state=0)
    reseeded_fit = _time_fit(simulation, device="cpu", random_state=1)
    fits = {
        "cpu": cpu_fit,
        device_type if device_type != "cpu" else "cpu again": device_fit,
        "cpu, other seed": reseeded_fit,
    }
    y_test = simulation.y[-TEST_SAMPLE_COUNT:]
    rows = [
        [
            label,
            f"{fit.seconds:.1f}",
            str(len(fit.panel)),
            str(len(fit.panel & cpu_fit.panel)),
            f"{1 - np.mean((fit.predictions - y_test) ** 2) / y_test.var():.3f}",
            f"{np.std(fit.predictions - cpu_fit.predictions) / y_test.std():.3f}",
        ]
        for label, fit in fits.items()
    ]
    print_table(["Device", "Seconds", "Panel", "Shared", "R²", "Difference"], rows)
    print_line("")
    print_line(
        f"Shared features are also in the first panel. R² is measured on {TEST_SAMPLE_COUNT:,} new samples."
    )
    print_line(
        "Difference is the deviation from the first row's predictions, in standard deviations of the label."
    )
    if device_type == "cpu":
        print_line("No GPU was used. Specify one, as in `enns device cuda` or `enns device mps`.")
    else:
        time_ratio = device_fit.seconds / cpu_fit.seconds
        print_line(f"The fit on {device_type} took {time_ratio:.2f} times as long as on the CPU.")


def _time_fit(simulation: Simulation, **parameters: Any) -> TimedFit:
    from ..estimators.enns import ENNSRegressor

    X, y = simulation.X[:-TEST_SAMPLE_COUNT], simulation.y[:-TEST_SAMPLE_COUNT]
    # Warm up, so that loading the device's kernels on first use is not timed.
    ENNSRegressor(**parameters).fit(X[:WARM_UP_SIZE, :WARM_UP_SIZE], y[:WARM_UP_SIZE])
    start_time = time.perf_counter()
    model = ENNSRegressor(**parameters).fit(X, y)
    seconds = time.perf_counter() - start_time
    return TimedFit(seconds, set(model.panel_.tolist()), model.predict(simulation.X[-TEST_SAMPLE_COUNT:]))
