"""Progress messages on standard error, with an estimate of the remaining time."""

import sys
import time

from ..utils.formatting import format_duration

# Typical fraction of the total fit time that has elapsed when each step starts.
STEP_START_FRACTIONS = {
    "associations": 0.0,
    "screening": 0.1,
    "bootstraps": 0.4,
    "signals": 0.5,
    "reference": 0.63,
    "network": 0.67,
}


class ProgressReporter:
    """Progress callback that prints one line at the start of each step."""

    def __init__(self, name: str, work_fraction: float = 1.0) -> None:
        """``work_fraction`` is the fraction of a full fit that the estimator performs."""
        self._name = name
        self._work_fraction = work_fraction
        self._start_time = time.monotonic()
        self._step = ""

    def __call__(self, step: str) -> None:
        if step != self._step:
            self._step = step
            elapsed = time.monotonic() - self._start_time
            line = f"{self._name}: {step}"
            if STEP_START_FRACTIONS[step]:
                remaining = elapsed * (self._work_fraction / STEP_START_FRACTIONS[step] - 1)
                line += f", after {format_duration(elapsed)}; about {format_duration(remaining)} left"
            print(line, file=sys.stderr, flush=True)
