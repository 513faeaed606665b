"""``enns ui`` with its daemon, driven in headless Chromium. The tests share one server and run in order."""

import json
import shutil
import signal
import socket
import subprocess
import urllib.request
from contextlib import suppress
from urllib.parse import urljoin

import dagster as dg
import pandas as pd
import psutil
import pytest

from ..workspace import (
    ENNS_EXECUTABLE,
    FAST_SETTINGS,
    TRAINING_ASSETS,
    Workspace,
    get_latest_materialization,
    make_table,
    wait_until,
)
from .port_forwarding import forward_port
from .ui_state import get_check_statuses, get_stale_status

sync_api = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")

OFFLINE_CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Without a GPU, one spinner occupies a core.
STATIC_STYLE = "*, *::before, *::after { animation: none !important; transition: none !important }"
NAVIGATION_SCRIPT = """path => {
    history.pushState({}, "", path);
    dispatchEvent(new PopStateEvent("popstate", {state: {}}));
}"""
JOB_PATH = "/locations/enns_pipeline.assets.definitions/jobs/train_cohort"
BACKFILL_COHORTS = ("two", "three", "broken")
ALL_ASSETS = {*TRAINING_ASSETS, "bootstrap_selection", "external_validation", "feature_replication"}


@pytest.fixture(scope="module")
def workspace(session_run, tmp_path_factory):
    """Commands have run "one", which has changed since, "two", "three" and the invalid "broken"."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        workspace = Workspace(tmp_path_factory.mktemp("ui home")).activate(monkeypatch)
        shutil.copytree(session_run[0].root, workspace.root, dirs_exist_ok=True)
        workspace.write_cohort("two", make_table(2))
        workspace.write_cohort("three", make_table(3))
        workspace.write_cohort("broken", make_table(4), target="outcome")
        assert "1 of 3 cohorts failed" in workspace.invoke_cli("backfill", *BACKFILL_COHORTS).stderr
        workspace.write_cohort("one", pd.concat([make_table(1), make_table(5)]))
        workspace.write_csv("data/dropped.csv", make_table(6))
        workspace.write_cohort("my study", make_table(7))
        workspace.write_operations_yaml(
            sensor={"interval_seconds": 15, "settle_seconds": 0, "rerun_changed": False},
            schedule={"cron": "* * * * *"},
        )
        yield workspace


@pytest.fixture(scope="module")
def instance(workspace):
    with workspace.open_instance() as instance:
        yield instance


@pytest.fixture(scope="module")
def port(server):
    return int(server.args[-1])


@pytest.fixture(scope="module")
def server(workspace):
    """The server process, started with SIGINT ignored, as by ``enns ui &`` in a script."""
    with socket.create_server(("127.0.0.1", 0)) as probe_socket:
        port = probe_socket.getsockname()[1]
    log_path = workspace.root / "ui.log"
    command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", ENNS_EXECUTABLE, "ui", "--port", str(port)]
    with log_path.open("w") as output:
        server = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)

    def is_responding():
        assert server.poll() is None, log_path.read_text()
        with suppress(OSError):
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/server_info", timeout=120).status == 200

    try:
        wait_until(is_responding, "the web server")
        listening_addresses = [
            connection.laddr.ip
            for process in [server, *server.children(recursive=True)]
            for connection in process.net_connections("tcp")
            if connection.status == psutil.CONN_LISTEN
        ]
        assert set(listening_addresses) == {"127.0.0.1"}
        yield server
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [server, *server.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        server.wait()


@pytest.fixture(scope="module")
def page(port):
    """One page, which reaches the server through another port, as with ``ssh -L``."""
    with forward_port(port) as local_port, sync_api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE_CHROMIUM_FLAGS)
        url = f"http://127.0.0.1:{local_port}"
        context = chromium.new_context(base_url=url, viewport={"width": 1600, "height": 900})
        context.set_default_timeout(120_000)
        yield context.new_page()
        chromium.close()


def navigate(page, path):
    """Open ``path`` without reloading the application, which costs seconds of processor time."""
    if page.url == "about:blank":
        page.goto(path)
        page.add_style_tag(content=STATIC_STYLE)
    else:
        page.evaluate(NAVIGATION_SCRIPT, path)


def select_partitions(page, *partitions):
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("Select a partition or create one").first.click()
    for key in partitions:
        page.get_by_role("menuitem", name=f"{key} {key}", exact=True).click()
    dialog.get_by_text("Launch runs to").click()


def wait_until_saved(page, text):
    """Wait until ``text`` is in local storage, from which the launchpad launches. It lags behind typing."""
    wait_until(lambda: text in page.evaluate("JSON.stringify(localStorage)"), f"the launchpad to hold {text}")


def enter_config(page, settings):
    page.locator(".CodeMirror").first.click()
    page.keyboard.press("ControlOrMeta+A")
    flow_mapping = json.dumps(settings).replace('"', "")
    page.keyboard.insert_text(f"resources: {{settings: {{config: {flow_mapping}}}}}")
    wait_until_saved(page, flow_mapping)


def wait_for_run(instance, tags):
    """Return the first finished run that has ``tags``."""
    statuses = [dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE]
    runs_filter = dg.RunsFilter(tags=tags, statuses=statuses)
    return wait_until(lambda: instance.get_runs(runs_filter), f"a run with {tags}", timeout=600)[-1]


def test_lineage_shows_all_assets_and_launches_backfill(page, instance):
    navigate(page, "/asset-groups")
    for name in ALL_ASSETS:
        page.get_by_text(name, exact=True).first.wait_for()
    # With bootstrap_selection, each cohort would take three runs, each of them in a new process.
    page.locator(".CodeMirror").first.click()
    page.keyboard.insert_text(" or ".join(f'key:"{name}"' for name in TRAINING_ASSETS))
    page.keyboard.press("Enter")
    page.get_by_text("feature_replication", exact=True).first.wait_for(state="detached")
    page.get_by_role("button", name="Materialize all").click()
    select_partitions(page, *BACKFILL_COHORTS)
    page.get_by_role("button", name="Launch backfill").click()
    # The daemon polls backfills every 30 s, so a later test waits for this one to finish.
    (backfill,) = wait_until(instance.get_backfills, "the backfill")
    assert {key.to_user_string() for key in backfill.asset_selection} == set(TRAINING_ASSETS)


def test_evaluation_report_shows_summary_and_panel_and_opens_report(page):
    navigate(page, "/assets/evaluation_report?view=partitions&partition=two")
    page.get_by_text("and a panel of 2 predicts it").first.wait_for()
    page.get_by_role("cell", name="g7", exact=True).first.wait_for()
    with page.context.expect_page() as popup:
        page.get_by_role("link", name="/reports/two/v1").click()
    with popup.value as report_page:
        report_page.get_by_text("and a panel of 2 predicts it").first.wait_for()
        assert report_page.url == urljoin(page.url, "/reports/two/v1")


def test_ui_says_why_inputs_are_not_cohorts(page, instance):
    source_key = dg.AssetKey("source_files")
    (record,) = wait_until(lambda: instance.fetch_observations(source_key, limit=2).records, "the sensor")
    navigate(page, f"/assets/source_files?view=events&time={int(record.timestamp * 1000)}")
    page.get_by_text("'my study' cannot name a cohort").first.wait_for()
    navigate(page, "/assets/source_files?view=partitions&partition=dropped")
    page.get_by_role("cell", name="The table 'dropped.csv' needs a target").wait_for()


def test_launchpad_rejects_invalid_setting_and_starts_dropped_table(page, instance):
    navigate(page, f"{JOB_PATH}/playground")

    def select_cohort():
        # The list opens only once the page has finished loading.
        page.locator(".CodeMirror").first.click()
        page.get_by_placeholder("Partition").click()
        with suppress(sync_api.TimeoutError):
            page.get_by_role("menuitem", name="dropped").click(timeout=5000)
            return True

    wait_until(select_cohort, "the list of cohorts")
    wait_until_saved(page, "dagster/partition")
    tags = {"dagster/partition": "dropped"}
    enter_config(page, {"n_features": "five"})
    page.get_by_role("button", name="Launch Run").click()
    page.get_by_text("Invalid setting n_features='five'").first.wait_for()
    assert not instance.get_runs(dg.RunsFilter(tags=tags))
    page.get_by_role("dialog").get_by_role("button", name="OK").click()
    enter_config(
        page, FAST_SETTINGS | {"target": "label", "n_features": 3, "baselines": [], "panel_sizes": []}
    )
    page.get_by_role("button", name="Launch Run").click()
    wait_until(lambda: instance.get_runs(dg.RunsFilter(tags=tags)), "the launch")
    page.goto("about:blank")  # The run's page would occupy a core.
    assert wait_for_run(instance, tags).is_success
    assert get_latest_materialization(instance, "l1_network", "dropped").metadata["features"].value == 3
    assert {get_stale_status(instance, name, "dropped") for name in TRAINING_ASSETS} == {"FRESH"}


def test_scheduled_tick_retrains_changed_cohort(instance):
    run = wait_for_run(instance, {"dagster/schedule_name": "retrain_changed"})
    assert (run.tags["dagster/partition"], run.is_success) == ("one", True)
    metadata = get_latest_materialization(instance, "evaluation_report", "one").metadata
    assert metadata["report"].value == "/reports/one/v2"


def test_second_server_on_same_port_is_rejected(workspace, port):
    assert f"Cannot serve on port {port}" in workspace.invoke_cli("ui", "--port", port).stderr


def test_backfill_trains_valid_cohorts_and_shows_error_of_broken_one(page, instance):
    def get_finished_backfill():
        (backfill,) = instance.get_backfills()
        return backfill.status.value.startswith("COMPLETED") and backfill

    backfill = wait_until(get_finished_backfill, "the backfill to end", timeout=900)
    runs = instance.get_runs(dg.RunsFilter(tags={"dagster/backfill": backfill.backfill_id}))
    materialized_assets = {
        run.tags["dagster/partition"]: {
            entry.dagster_event.asset_key.to_user_string()
            for entry in instance.all_logs(run.run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION)
        }
        for run in runs
    }
    assert materialized_assets == {
        "two": set(TRAINING_ASSETS),
        "three": set(TRAINING_ASSETS),
        "broken": {"source_files"},
    }
    (failed_run,) = (run for run in runs if not run.is_success)
    assert wait_for_run(instance, {"enns/failed_run": failed_run.run_id}).is_success
    assert sorted(get_check_statuses(instance, "broken").values()) == ["FAILED", *["SKIPPED"] * 7]
    navigate(page, f"/runs/{failed_run.run_id}")
    page.get_by_text("'outcome'").first.wait_for()
    page.goto("about:blank")


def test_cached_bootstraps_are_fresh_after_backfill(instance):
    partition_key = dg.MultiPartitionKey({"cohort": "two", "bootstrap": "9"})
    wait_until(
        lambda: get_stale_status(instance, "bootstrap_selection", partition_key) == "FRESH", "the sensor"
    )
    assert get_stale_status(instance, "selection_set", "two") == "FRESH"


def test_interrupt_stops_server_and_descendants_without_traceback(server, workspace):
    children, log_path = server.children(recursive=True), workspace.root / "ui.log"
    log_offset = len(log_path.read_text())
    # A terminal sends Ctrl-C to every process of the job.
    for process in [server, *children]:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGINT)
    assert server.wait(120) == 0
    assert len(children) > 2
    assert not [child for child in children if is_running(child)]
    assert "Traceback" not in log_path.read_text()[log_offset:]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
