"""Small synthetic cohorts and an isolated workspace in which to run them."""

import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import dagster as dg
import numpy as np
import pandas as pd
import yaml
from click.testing import CliRunner
from enns_pipeline.assets.definitions import defs
from enns_pipeline.assets.instance import open_instance

from enns_pipeline.cli.main import main
from enns_pipeline.pipeline.operations import load_operations

ENNS_EXECUTABLE = str(Path(sys.executable).with_name("enns"))
FAST_SETTINGS = {
    "n_bootstraps": 10,
    "n_features": 2,
    "max_epochs": 30,
    "n_networks": 1,
    "folds": 2,
    "baselines": "none",
    "panel_sizes": "none",
}
TRAINING_ASSETS = ["source_files", "validated_matrix", "selection_set", "l1_network", "evaluation_report"]


def build_flags(**overrides):
    settings = {name: value for name, value in (FAST_SETTINGS | overrides).items() if value is not None}
    return [
        argument
        for name, value in settings.items()
        for argument in (f"--{name.replace('_', '-')}", str(value))
    ]


def make_table(seed=0, row_count=60, feature_count=20, signal=2.0):
    """Return a classification table whose label depends on g3 and g7."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((row_count, feature_count)).round(4)).add_prefix("g")
    score = signal * (frame["g3"] - frame["g7"]) + rng.standard_normal(row_count)
    frame.insert(0, "sample", [f"s{seed}_{row}" for row in range(row_count)])
    return frame.assign(label=np.where(score > score.median(), "case", "control"))


def wait_until(condition, description, timeout=240):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {description}"
        time.sleep(0.3)
    return result


@dataclass
class Workspace:
    """A directory that contains an ``ENNS_HOME`` and an ``ENNS_DATA``."""

    root: Path

    @property
    def home(self):
        return self.root / "home"

    @property
    def data_directory(self):
        return self.root / "data"

    @property
    def environment(self):
        return {
            **os.environ,
            "ENNS_HOME": str(self.home),
            "ENNS_DATA": str(self.data_directory),
            "ENNS_STORE": "",
        }

    def activate(self, monkeypatch):
        for name in ("ENNS_HOME", "ENNS_DATA", "ENNS_STORE"):
            monkeypatch.setenv(name, self.environment[name])
        return self

    def write_csv(self, name, frame):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        frame.to_csv(path, index=False)
        return path

    def write_cohort(self, name, frame, **settings):
        self.write_csv(f"data/{name}/matrix.csv", frame)
        self.write_cohort_yaml(name, **settings)

    def write_cohort_yaml(self, name, **settings):
        (self.data_directory / name / "cohort.yaml").write_text(
            yaml.safe_dump({"target": "label", **FAST_SETTINGS, **settings})
        )

    def write_operations_yaml(self, **operations):
        self.home.mkdir(exist_ok=True)
        (self.home / "operations.yaml").write_text(yaml.safe_dump(operations))

    def invoke_cli(self, *arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    def run(self, *arguments):
        result = self.invoke_cli("run", *arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    def open_instance(self):
        return open_instance(load_operations())

    def materialize(self, assets, partition=None, config=None, tags=None):
        """Materialize ``assets`` through the implicit global asset job, as the UI does."""
        keys = [dg.AssetKey(name) for name in assets]
        with self.open_instance() as instance:
            return (
                defs()
                .resolve_implicit_global_asset_job_def()
                .get_subset(asset_selection=set(keys))
                .execute_in_process(
                    {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}, **(config or {})},
                    instance,
                    partition_key=partition,
                    tags=tags,
                    raise_on_error=False,
                )
            )

    def evaluate_schedule(self):
        """Evaluate one tick of the retraining schedule and return its run requests."""
        repository = defs().get_repository_def()
        with (
            self.open_instance() as instance,
            dg.build_schedule_context(instance, repository_def=repository) as context,
        ):
            return repository.get_schedule_def("retrain_changed").evaluate_tick(context).run_requests

    def get_last_run_steps(self):
        with self.open_instance() as instance:
            run_id = instance.get_runs(limit=1)[0].run_id
            return [step.step_key for step in instance.get_run_step_stats(run_id)]

    def get_last_run_checks(self):
        with self.open_instance() as instance:
            event_type = dg.DagsterEventType.ASSET_CHECK_EVALUATION
            entries = instance.all_logs(instance.get_runs(limit=1)[0].run_id, of_type=event_type)
        checks = [entry.dagster_event.event_specific_data for entry in entries]
        return {check.check_name: check for check in checks}

    def glob_store(self, pattern):
        return sorted((self.home / "store").glob(pattern))


def get_partition_keys(run_requests):
    return [request.partition_key for request in run_requests]


def get_failure_message(result):
    return result.get_step_failure_events()[0].step_failure_data.user_failure_data.description


def get_latest_materialization(instance, asset, partition):
    records_filter = dg.AssetRecordsFilter(dg.AssetKey(asset), asset_partitions=[partition])
    return instance.fetch_materializations(records_filter, limit=1).records[0].asset_materialization
