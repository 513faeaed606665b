"""Count the torch calls of a fit, a fold or a full run, and the time spent in calls large enough for a GPU.

Usage: ``python -I torch_calls.py fit|fold|run DIRECTORY``, with a cohort from ``commands.write_cohort``.
``fold`` needs a release with this module layout. It uses one thread, and prints JSON on its last line.
"""

import json
import os
import sys
import time
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

LARGE_SECONDS = 2e-4
# On a GPU, each of these synchronizes and copies to the host.
HOST_COPY_FUNCTIONS = {"cpu", "item", "tolist", "__bool__", "__int__", "__float__"}
INPUT_SETTINGS = {"labels": "labels.csv", "target": "y", "samples_in": "columns"}


class CallCounter(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = 0
        self.host_copies = 0
        self.large_seconds = 0.0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        start = time.thread_time()
        result = function(*args, **(kwargs or {}))
        seconds = time.thread_time() - start
        # Attribute access, such as ``shape``, is not counted.
        self.calls += function.__name__ != "__get__"
        self.host_copies += function.__name__ in HOST_COPY_FUNCTIONS
        self.large_seconds += seconds if seconds > LARGE_SECONDS else 0
        return result


def prepare_fit(directory):
    import pandas as pd

    from enns_pipeline import ENNSRegressor

    X = pd.read_feather(directory / "matrix.feather").set_index("feature").to_numpy().T.copy()
    y = pd.read_csv(directory / "labels.csv")["y"].to_numpy()
    # Warm up, so that lazy imports are not timed.
    ENNSRegressor().fit(X[:100, :20], y[:100])
    return lambda: ENNSRegressor(device="cpu").fit(X, y)


def prepare_fold(directory):
    from enns_pipeline.config import ComputeSettings, Settings
    from enns_pipeline.evaluation.cross_validation import CrossValidation
    from enns_pipeline.io.reader import read_cohort

    settings = Settings.from_values(files=["matrix.feather"], **INPUT_SETTINGS)
    evaluation = CrossValidation(read_cohort(settings, directory), settings, ComputeSettings(threads=1))
    return lambda: evaluation.ensure_folds(evaluation.list_folds()[:1])


def prepare_run(directory):
    from enns_pipeline.cli.main import main

    os.chdir(directory)
    flags = [
        token for name, value in INPUT_SETTINGS.items() for token in (f"--{name.replace('_', '-')}", value)
    ]
    return lambda: main(["run", "matrix.feather", *flags, "--threads", "1"], standalone_mode=False)


def main():
    torch.set_num_threads(1)
    workload = {"fit": prepare_fit, "fold": prepare_fold, "run": prepare_run}[sys.argv[1]](Path(sys.argv[2]))
    start = time.thread_time()
    with CallCounter() as counter:
        workload()
    large_fraction = counter.large_seconds / (time.thread_time() - start)
    print(
        json.dumps(
            {"calls": counter.calls, "host_copies": counter.host_copies, "large_share": large_fraction}
        )
    )


if __name__ == "__main__":
    main()
