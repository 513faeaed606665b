"""Tests of ``enns report``."""

import json
import shutil
import webbrowser
from pathlib import Path

import pytest
from click.testing import CliRunner

from enns_pipeline.cli.report import report
from enns_pipeline.pipeline.report_store import build_sample_files_key
from enns_pipeline.registry.store import layout
from enns_pipeline.registry.store.core import open_store
from enns_pipeline.utils.exceptions import EnnsError

FILES = {"report.html": b"<p>page</p>", "scores.csv": b"model\r\n"}


@pytest.fixture
def opened_urls(tmp_path, monkeypatch):
    """Record the URLs passed to the browser. Of the two stored cohorts, only "status" has a report."""
    shutil.copytree(Path(__file__).parents[1] / "registry/formats/1/store", tmp_path / "store")
    monkeypatch.setenv("ENNS_STORE", str(tmp_path / "store"))
    open_store().write_artifact(layout.build_report_key("status", 1), FILES)
    urls = []
    monkeypatch.setattr(webbrowser, "open", lambda url: urls.append(url) or True)
    return urls


def invoke_report(*arguments):
    return CliRunner().invoke(report, list(map(str, arguments)), catch_exceptions=False)


def test_report_opens_page_and_prints_path(opened_urls):
    page = Path(invoke_report("status").stdout.strip())
    assert (page.read_bytes(), opened_urls) == (FILES["report.html"], [page.as_uri()])


def test_report_copies_all_files_and_rejects_nonempty_directory(opened_urls, tmp_path):
    invoke_report("status", "--no-open", "-o", tmp_path / "paper")
    assert {path.name: path.read_bytes() for path in (tmp_path / "paper").iterdir()} == FILES
    with pytest.raises(EnnsError, match="is not empty"):
        invoke_report("status", "-o", tmp_path / "paper")
    assert opened_urls == []


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["level"], "has no report. Run the cohort again"),
        (["statsu"], "Did you mean 'status'"),
        (["status", "--version", 4], "has no version 4"),
    ],
)
def test_missing_report_raises_error(opened_urls, arguments, expected_message):
    with pytest.raises(EnnsError, match=expected_message):
        invoke_report(*arguments)


def test_sample_files_are_exported_only_on_request(opened_urls, tmp_path):
    with pytest.raises(EnnsError, match="sample data of version 1 of status were removed"):
        invoke_report("status", "--include-samples")
    sample_files = {"report.html": b"<p>S1</p>", "predictions.csv": b"sample\r\nS1\r\n"}
    open_store().write_artifact(build_sample_files_key(layout.build_report_key("status", 1)), sample_files)
    for flags, expected in (([], FILES), (["--include-samples"], FILES | sample_files)):
        output_directory = tmp_path / f"export{len(flags)}"
        invoke_report("status", "-o", output_directory, *flags)
        assert {path.name: path.read_bytes() for path in output_directory.iterdir()} == expected


def test_legacy_report_is_redacted_without_changing_store(opened_urls):
    contents = {"cohort": {"target": "y", "classes": None}, "evaluation": {"held_out": {"samples": ["S1"]}}}
    files = {
        "report.html": b"<p>Bad: 'S1'.</p>",
        "report.json": json.dumps(contents).encode(),
        "predictions.csv": b"sample\r\nS1\r\n",
    }
    open_store().write_artifact(layout.build_report_key("level", 1), files)
    page = Path(invoke_report("level").stdout.strip())
    assert page.read_bytes() == b"<p>Bad: [withheld].</p>"
    assert not [path for path in page.parent.iterdir() if b"S1" in path.read_bytes()]
    shutil.rmtree(page.parent)
    stored_page = Path(invoke_report("level", "--include-samples").stdout.strip())
    assert stored_page.read_bytes() == files["report.html"]
