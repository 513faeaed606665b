"""Validation of the Celery executor's configuration."""

import socket
from importlib import metadata

import pytest

pytest.importorskip("dagster_celery")

from enns_pipeline.assets.cluster import (
    build_celery_app,
    build_celery_executor,
    build_worker_app,
    require_broker,
)

from enns_pipeline.utils.exceptions import EnnsError

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("build", [build_celery_executor, build_worker_app])
def test_dagster_version_unsupported_by_dagster_celery_is_rejected(build, monkeypatch):
    get_version = metadata.version
    monkeypatch.setattr(
        metadata, "version", lambda name: "1.99.0" if name == "dagster" else get_version(name)
    )
    with pytest.raises(EnnsError, match=r"requires dagster==1\.13\.\d+, but dagster 1\.99\.0 is installed"):
        build({"broker": "memory://"})


def test_missing_broker_is_rejected():
    with pytest.raises(EnnsError, match="Celery needs a broker"):
        build_celery_executor({})


def test_unset_environment_variable_is_reported(monkeypatch):
    monkeypatch.delenv("ENNS_REDIS_URL", raising=False)
    with pytest.raises(EnnsError, match=r"ENNS_REDIS_URL.*is not set"):
        build_celery_executor({"broker": {"env": "ENNS_REDIS_URL"}})


def test_result_backend_defaults_to_broker():
    assert build_celery_app({"broker": "redis://127.0.0.1/3"}).conf.result_backend == "redis://127.0.0.1/3"


def test_unreachable_broker_error_omits_password():
    with socket.socket() as non_listening_socket:
        non_listening_socket.bind(("127.0.0.1", 0))
        url = f"redis://:secret@127.0.0.1:{non_listening_socket.getsockname()[1]}/0"
        with pytest.raises(EnnsError, match="Cannot reach the Celery broker redis://") as exc_info:
            require_broker(build_celery_app({"broker": url}))
    assert "secret" not in str(exc_info.value)
