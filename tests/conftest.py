import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

# Tests run in parallel, and torch's threads busy-wait when they share a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption(
        "--gpu", action="store_true", help='require a GPU, and let device="auto" use it in every fit'
    )


def pytest_configure(config):
    if config.getoption("--gpu"):
        from enns_pipeline.utils import devices

        devices.resolve_device("cuda")
        devices.MIN_GPU_FLOPS_PER_CORE = 0


def pytest_collection_modifyitems(items):
    """Schedule the UI tests first: they take longest and mostly wait, so other tests overlap with them."""
    items.sort(key=lambda item: item.path.name != "test_ui.py")


@pytest.fixture(scope="session")
def public_data_directory():
    directory = Path(os.environ.get("ENNS_PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not directory.is_dir():
        pytest.skip("the public cohorts are absent; set ENNS_PUBLIC_DATA to their directory")
    return directory


@pytest.fixture(scope="session")
def peer_results():
    """Results of scikit-survival and dcurves, recorded by references/record_peer_results.py."""
    return json.loads((Path(__file__).parent / "references" / "peer_results.json").read_bytes())


@pytest.fixture
def short_dnp_stages(monkeypatch):
    """Train each DNP stage for fewer epochs at a larger learning rate."""
    from enns_pipeline.selection import dnp

    hyperparameters = replace(dnp.HYPERPARAMETERS, dnp_stage_epochs=5, dnp_learning_rate=0.02)
    monkeypatch.setattr(dnp, "HYPERPARAMETERS", hyperparameters)


@pytest.fixture(scope="session", autouse=True)
def _isolated_home(tmp_path_factory):
    os.environ["ENNS_HOME"] = str(tmp_path_factory.mktemp("home"))
