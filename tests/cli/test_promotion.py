"""Trials, refusals and their notifications, through the commands and the Dagster assets."""

import base64
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from enns_pipeline.pipeline import notifications
from enns_pipeline.pipeline.operations import load_operations
from enns_pipeline.utils.exceptions import EnnsError

from ..workspace import TRAINING_ASSETS, get_latest_materialization, get_partition_keys, make_table

SECRET = "T0KEN-s3cret"


class WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.payloads.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.authorization = self.headers["Authorization"]
        if self.server.status is None:
            self.server.closing.wait()
            return
        self.send_response(self.server.status)
        self.send_header("Location", "/moved")
        self.end_headers()

    def log_message(self, *_arguments):
        pass


@pytest.fixture
def webhook(trained_workspace, monkeypatch):
    """A local server that ``operations.yaml`` names. With ``status=None`` it does not respond."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), WebhookHandler) as server:
        server.payloads, server.status, server.closing = [], 204, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://user:{SECRET}@127.0.0.1:{server.server_port}/hooks/{SECRET}"
        trained_workspace.write_operations_yaml(notifications={"webhook_url": url})
        yield server
        server.closing.set()
        server.shutdown()


def list_events(webhook):
    return [(payload["event"], payload["cohort"], payload.get("version")) for payload in webhook.payloads]


def test_trial_becomes_current_only_with_promote(trained_workspace, webhook):
    with (trained_workspace.data_directory / "one" / "matrix.csv").open("a") as file:
        file.write("\n")
    trial = trained_workspace.run("one", "--class-threshold", 0.4)
    assert (trial["version"], trial["current_version"], trial["gate"]["status"]) == (2, 1, "trial")
    assert trained_workspace.get_last_run_checks()["promotion_gate"].passed
    assert "Version 2 is a trial" in Path(trial["report"]).read_text()
    assert not webhook.payloads
    # The changed file has not been trained with the cohort's own settings.
    assert get_partition_keys(trained_workspace.evaluate_schedule()) == ["one"]

    config = {"resources": {"settings": {"config": {"class_threshold": 0.4, "promote": True}}}}
    assert trained_workspace.materialize(["l1_network", "evaluation_report"], "one", config).success
    assert list_events(webhook) == [("promotion", "one", 2)]
    assert "is a trial" not in Path(trial["report"]).read_text()
    assert not trained_workspace.evaluate_schedule()

    backfill = trained_workspace.invoke_cli("backfill", "--json")
    assert backfill.exit_code == 0
    assert json.loads(backfill.stdout)["succeeded"]["one"]["current_version"] == 2
    assert len(webhook.payloads) == 1

    result = json.loads(backfill.stdout)["succeeded"]["one"]
    listing = json.loads(trained_workspace.invoke_cli("models", "one", "--json").stdout)
    assert listing["versions"][0]["intervals"] == result["intervals"]
    low, high = result["intervals"]["auc"]
    assert f"({low:.3g} to {high:.3g})" in trained_workspace.invoke_cli("models").stdout


def test_refusal_is_visible_and_posted_once(trained_workspace, webhook):
    trained_workspace.write_cohort("one", make_table(1).assign(label=make_table(2)["label"]))
    result = trained_workspace.invoke_cli("backfill", "--json")
    output = json.loads(result.stdout)
    assert (result.exit_code, output["failed"]) == (3, {})
    assert "Version 2 was not promoted" in output["refused"]["one"]
    assert output["succeeded"]["one"]["current_version"] == 1
    assert "Version 2 was not promoted" in Path(output["succeeded"]["one"]["report"]).read_text()
    check = trained_workspace.get_last_run_checks()["promotion_gate"]
    assert (check.passed, check.description) == (False, output["refused"]["one"])
    with trained_workspace.open_instance() as instance:
        metadata = get_latest_materialization(instance, "evaluation_report", "one").metadata
    assert (metadata["promotion"].value, metadata["promotion reason"].value) == ("refused", check.description)

    assert trained_workspace.run("one", "--promote")["gate"]["status"] == "refused"
    trained_workspace.invoke_cli("models", "one", "--promote", 2)
    assert list_events(webhook) == [("refusal", "one", 2), ("promotion", "one", 2)]
    assert [payload["rule"] for payload in webhook.payloads] == ["no_skill", "manual"]
    assert webhook.authorization == f"Basic {base64.b64encode(f'user:{SECRET}'.encode()).decode()}"


def test_failure_is_posted_once_without_its_message(trained_workspace, webhook):
    trained_workspace.write_cohort("one", make_table(1).assign(label="MRN-4711"))
    assert "MRN-4711" in trained_workspace.invoke_cli("backfill").stdout
    assert not trained_workspace.materialize(TRAINING_ASSETS, "one").success
    assert list_events(webhook) == [("failure", "one", None)] * 2
    assert "MRN-4711" not in json.dumps(webhook.payloads)


@pytest.mark.parametrize(
    ("status", "expected"), [(500, "HTTP status 500"), (302, "HTTP status 302"), (None, "no response within")]
)
def test_failing_webhook_logs_warning_without_url(webhook, monkeypatch, caplog, status, expected):
    webhook.status = status
    if status is None:
        monkeypatch.setattr(notifications, "TIMEOUT_SECONDS", 0.1)
    notifications.notify_failure("one")
    assert expected in caplog.text
    assert SECRET not in caplog.text


def test_closed_webhook_port_does_not_fail_promotion(trained_workspace, monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as bound_socket:
        bound_socket.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{bound_socket.getsockname()[1]}/{SECRET}"
        trained_workspace.write_operations_yaml(notifications={"webhook_url": url})
        result = trained_workspace.invoke_cli("models", "one", "--promote", 1)
    assert result.exit_code == 0
    assert "ConnectionRefusedError" in caplog.text
    assert SECRET not in caplog.text + result.output


@pytest.mark.parametrize(
    "text",
    [
        f"notifications: {{webhook_url: 'ftp://127.0.0.1/{SECRET}'}}",
        f"notifications: {{webhook_url: 'http://127.0.0.1:{SECRET}/'}}",
        f"notifications: {{webhook_url:http://127.0.0.1/{SECRET}}}",
        f"notifications: {{webhook_url: http://127.0.0.1/{SECRET}",
    ],
)
def test_invalid_webhook_setting_is_reported_without_url(workspace, text):
    workspace.write_operations_yaml()
    (workspace.home / "operations.yaml").write_text(text)
    with pytest.raises(EnnsError, match=r"webhook_url|line 1") as error:
        load_operations()
    assert SECRET not in str(error.value)
