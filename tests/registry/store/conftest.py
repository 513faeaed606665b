import uuid

import pytest

from enns_pipeline.registry.store.core import open_store


@pytest.fixture(scope="module")
def bucket():
    s3fs = pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    from ...cluster.local_s3 import BUCKET, serve_s3

    with serve_s3() as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        # Checked before the first request, so that none can leave this machine.
        assert s3fs.S3FileSystem().connect().meta.endpoint_url == variables["AWS_ENDPOINT_URL"]
        yield f"s3://{BUCKET}"
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def local_store(tmp_path):
    return open_store(str(tmp_path / "store"))


@pytest.fixture(params=["local", "s3"])
def store(request):
    if request.param == "local":
        return request.getfixturevalue("local_store")
    return open_store(f"{request.getfixturevalue('bucket')}/{uuid.uuid4().hex}")
