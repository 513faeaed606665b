"""Workspace fixtures shared by the tests of the pipeline, the Dagster assets and the command line."""

import shutil
from functools import cache

import pytest

from .workspace import Workspace, make_table


@cache
def _run_shared_cohort(base_directory):
    """Cached, because each ``conftest.py`` that imports ``session_run`` gets a separate fixture instance."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        workspace = Workspace(base_directory / "session_run").activate(monkeypatch)
        workspace.write_cohort("one", make_table(1))
        return workspace, workspace.run("one")


@pytest.fixture(scope="session")
def session_run(tmp_path_factory):
    """The workspace and JSON result of one run of the cohort "one". Tests must modify only copies."""
    return _run_shared_cohort(tmp_path_factory.getbasetemp())


@pytest.fixture
def session_run_result(session_run):
    return session_run[1]


@pytest.fixture
def trained_workspace(session_run, tmp_path, monkeypatch):
    """A copy of the workspace of ``session_run``."""
    shutil.copytree(session_run[0].root, tmp_path, dirs_exist_ok=True)
    return Workspace(tmp_path).activate(monkeypatch)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    return Workspace(tmp_path).activate(monkeypatch)
