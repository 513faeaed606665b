"""`make cluster`: the training job on two Celery workers, with Redis, Postgres and S3 on loopback."""

import json
import shutil
import signal
import socket
import threading
from contextlib import contextmanager, suppress
from importlib.resources import files

import dagster as dg
import pandas as pd
import psutil
import pytest
from dagster_graphql import DagsterGraphQLClient

from enns_pipeline.simulate import make_effect_problem

from ..workspace import Workspace
from .local_s3 import BUCKET, serve_s3
from .machines import BIN_DIRECTORY, start_local_cluster
from .processes import find_free_port, start_process, terminate_process_group, wait_until
from .services import list_missing_programs

pytestmark = pytest.mark.cluster

SETTINGS = {
    "n_bootstraps": 20,
    "n_features": 5,
    "max_features": 8,
    "max_epochs": 30,
    "n_networks": 1,
    "folds": 2,
    "baselines": [],
    "panel_sizes": [],
}
RUN_TIMEOUT_SECONDS = 400
COHORT = "both"


class WriteBlocker:
    """Blocks matching writes to the store, so that a worker can be killed in the middle of a step."""

    def __init__(self):
        self.events_by_parts = {}

    def block_writes(self, *parts):
        """Block writes to paths that contain all ``parts``. Return the events ``(reached, released)``."""
        reached, released = self.events_by_parts[parts] = threading.Event(), threading.Event()
        return reached, released

    def before_write(self, path):
        for parts, (reached, released) in list(self.events_by_parts.items()):
            if all(part in path for part in parts):
                reached.set()
                released.wait(RUN_TIMEOUT_SECONDS)


@pytest.fixture(scope="module")
def write_blocker():
    return WriteBlocker()


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    """A workspace whose cohort ``COHORT`` is a pool of two untrained members."""
    directory = tmp_path_factory.mktemp("cluster")
    problem = make_effect_problem("linear", seed=0, n=100, p=30)
    table = pd.DataFrame(problem.X).add_prefix("gene").rename(index="s{}".format).assign(y=problem.y)
    specs = {
        "early": {"target": "y"},
        "late": {"target": "y"},
        COHORT: {"pool": ["early", "late"], **SETTINGS},
    }
    for name, spec in specs.items():
        (directory / "data" / name).mkdir(parents=True)
        (directory / "data" / name / "cohort.yaml").write_text(json.dumps(spec))
    table[:50].to_csv(directory / "data/early/values.csv", index_label="sample")
    table[50:].to_csv(directory / "data/late/values.csv", index_label="sample")
    return directory


@pytest.fixture(scope="module")
def cluster(directory, write_blocker):
    if missing_programs := list_missing_programs():
        pytest.fail(
            f"{', '.join(missing_programs)} not found: apt-get install redis-server postgresql", pytrace=False
        )
    # Stop the servers on SIGTERM, as on SIGINT.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        serve_s3(write_blocker.before_write) as s3_variables,
        start_local_cluster(directory, {**s3_variables, "ENNS_STORE": f"s3://{BUCKET}/store"}) as cluster,
    ):
        yield cluster
    signal.signal(signal.SIGTERM, previous_handler)


@pytest.fixture(scope="module")
def local_result(directory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        return Workspace(directory).activate(monkeypatch).run(COHORT)


@pytest.fixture(scope="module")
def instance(cluster):
    """The Dagster instance on Postgres, as the UI would read it."""
    cluster.set_up_machine("observer")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("ENNS_POSTGRES_URL", cluster.variables["ENNS_POSTGRES_URL"])
        with dg.DagsterInstance.from_config(str(cluster.directory / "observer/dagster")) as instance:
            yield instance


@contextmanager
def start_backfill(cluster, name, **variables):
    """Start ``enns backfill`` on ``COHORT``, with its output in the files ``name``.json and ``name``.log."""
    command = [BIN_DIRECTORY / "enns", "backfill", COHORT, "--json"]
    options = {"env": cluster.set_up_machine("launcher") | variables, "cwd": cluster.directory}
    with (
        (cluster.directory / f"{name}.json").open("wb") as output,
        start_process(command, cluster.get_log_path(name), stdout=output, **options) as process,
    ):
        yield process


def list_step_assignments(instance):
    """Return ``(step_key, worker_name)`` for each step of the latest run that a worker started."""
    (run,) = instance.get_runs(limit=1)
    return [
        (entry.step_key, worker.value.removesuffix("@localhost"))
        for entry in instance.all_logs(run.run_id, of_type=dg.DagsterEventType.ENGINE_EVENT)
        if (worker := entry.dagster_event.engine_event_data.metadata.get("Celery worker"))
    ]


@pytest.fixture(scope="module")
def backfill(cluster, instance, write_blocker):
    """The result and the step assignments of a backfill during which both workers are killed."""

    def find_step_worker(step):
        return cluster.workers[[worker for key, worker in list_step_assignments(instance) if step in key][-1]]

    log_path = cluster.get_log_path("backfill")
    bootstrap_reached, bootstrap_released = write_blocker.block_writes(f"/{COHORT}/", "/round-0-5.json")
    model_reached, model_released = write_blocker.block_writes(f"/{COHORT}/models/", "estimator.safetensors")
    with start_backfill(cluster, "backfill") as process:
        # Kill a whole worker machine after a few bootstraps are stored.
        wait_until(bootstrap_reached.is_set, process, log_path)
        terminate_process_group(find_step_worker("run_bootstraps[0_"))
        bootstrap_released.set()
        # Kill the other worker's task process with a model half stored, as the OOM killer would.
        wait_until(model_reached.is_set, process, log_path)
        for child in psutil.Process(find_step_worker("l1_network").pid).children():
            child.kill()
        model_released.set()
        assert process.wait(RUN_TIMEOUT_SECONDS) == 0, log_path.read_text()
    output = json.loads((cluster.directory / "backfill.json").read_text())
    return output["succeeded"][COHORT], list_step_assignments(instance)


def test_backfill_on_two_workers_matches_local_run(backfill, local_result):
    result, assignments = backfill
    assert local_result["confirmed"]
    for key in ("selected", "confirmed", "metrics"):
        assert result[key] == local_result[key]
    assert result["model"] == f"s3://{BUCKET}/store/cohorts/{COHORT}/models/v1"
    assert {worker for _, worker in assignments} == {"first", "second"}


def test_pool_has_steps_for_its_folds_and_its_members(backfill):
    result, assignments = backfill
    assert [member["n_samples"] for member in result["pool"]["members"]] == [50, 50]
    assert set(result["pool"]["transfer"]) == {"early", "late"}
    assert sum("run_folds" in step for step, _ in assignments) == 4


def test_steps_of_killed_workers_are_resubmitted(backfill, cluster, instance):
    log = cluster.get_log_path("backfill").read_text()
    assert "The worker of step selection_set.run_bootstraps" in log
    assert "The worker of step l1_network was lost" in log
    assert all(run.is_finished for run in instance.get_runs())
    assert not instance.event_log_storage.get_concurrency_run_ids()


# DagsterGraphQLClient itself passes a deprecated argument to gql.
@pytest.mark.filterwarnings("ignore:Using variable_values and operation_name:DeprecationWarning")
def test_run_launched_from_ui_executes_on_workers(backfill, cluster, instance, directory):
    port, log_path = find_free_port(), directory / "ui.log"

    def is_listening():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    command = [BIN_DIRECTORY / "enns", "ui", "--port", port]
    # The sensor would train the members if it watched their directory.
    environment = cluster.set_up_machine("launcher") | {"ENNS_DATA": str(directory / "empty")}
    with start_process(command, log_path, env=environment, cwd=directory) as server:
        wait_until(is_listening, server, log_path)
        run_id = DagsterGraphQLClient("127.0.0.1", port).submit_job_execution(
            "train_cohort", tags={"dagster/partition": COHORT}, asset_selection=["source_files"]
        )
        wait_until(lambda: instance.get_run_by_id(run_id).is_finished, server, log_path)
    assert instance.get_run_by_id(run_id).is_success, log_path.read_text()
    assert [step for step, _ in list_step_assignments(instance)] == ["source_files"]


def test_workers_reject_run_with_different_stage_versions(cluster, directory):
    package = directory / "edited/enns_pipeline"
    shutil.copytree(files("enns_pipeline"), package)
    shutil.copytree(files("enns_pipeline.assets"), package / "assets", dirs_exist_ok=True)
    with (package / "pipeline/stage_versions.py").open("a") as module_file:
        module_file.write('STAGE_VERSIONS["selection"] += 1\n')
    with start_backfill(cluster, "other-code", PYTHONPATH=str(package.parent)) as process:
        assert process.wait(RUN_TIMEOUT_SECONDS) == 1
    failures = json.loads((directory / "other-code.json").read_text())["failed"]
    assert "Install the same enns-pipeline on every machine" in failures[COHORT]
