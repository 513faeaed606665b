import pytest
import torch
from click.testing import CliRunner

from enns_pipeline import EnnsError, ENNSRegressor, ENNSSelector, simulate
from enns_pipeline.cli.main import main
from enns_pipeline.utils.devices import map_blocks

GPU_AVAILABLE = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
DATA = simulate.make_effect_problem("xor", 0, n=400, p=700)


@pytest.mark.parametrize("device", list(GPU_AVAILABLE))
def test_unavailable_device_error_names_alternatives(device):
    if GPU_AVAILABLE[device]:
        pytest.skip(f"{device} is present")
    with pytest.raises(EnnsError, match=f"'{device}' was asked for.*'auto' or 'cpu'"):
        ENNSSelector(device=device).fit(DATA.X, DATA.y)


@pytest.mark.parametrize("device", list(GPU_AVAILABLE))
@pytest.mark.parametrize(("method", "kind"), [("adaptive", "xor"), ("paper", "linear")])
def test_gpu_fit_recovers_true_features(device, method, kind):
    if not GPU_AVAILABLE[device]:
        pytest.skip(f"no {device} device")
    data = simulate.make_effect_problem(kind, 0, n=400, p=700)
    model = ENNSRegressor(4, method=method, device=device).fit(data.X, data.y)
    assert (model.device_, set(model.panel_)) == (device, set(data.true_features))


def test_auto_fits_small_table_on_cpu(pytestconfig):
    if pytestconfig.getoption("--gpu"):
        pytest.skip("--gpu moves every fit to the GPU")
    assert ENNSSelector(n_bootstraps=5).fit(DATA.X[:50, :20], DATA.y[:50]).device_ == "cpu"


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.usefixtures("short_dnp_stages")
def test_fit_allocates_no_tensor_on_default_device(method):
    """With 'meta' as the default, a tensor that ignores the chosen device breaks the fit, as on a GPU."""
    expected = ENNSRegressor(4, method=method, max_epochs=3, device="cpu").fit(DATA.X, DATA.y).panel_
    with torch.device("meta"):
        panel = ENNSRegressor(4, method=method, max_epochs=3, device="cpu").fit(DATA.X, DATA.y).panel_
    assert panel.tolist() == expected.tolist()


def test_small_memory_limit_recovers_interaction_pairs():
    assert set(ENNSSelector(4, memory_mb=1).fit(DATA.X, DATA.y).panel_) == set(DATA.true_features)


def test_map_blocks_halves_block_size_when_out_of_memory():
    def process_block(block):
        if block.stop - block.start > 3:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return list(range(10))[block]

    assert map_blocks(10, 8, process_block) == [[0, 1], [2, 3], [4, 5], [6, 7], [8, 9]]


def test_map_blocks_reports_out_of_memory_at_block_size_one():
    with pytest.raises(EnnsError, match="Out of memory at block_size=1"):
        map_blocks(4, 4, lambda _: torch.empty(2**60, dtype=torch.uint8))


def test_map_blocks_propagates_other_errors():
    with pytest.raises(RuntimeError, match="size"):
        map_blocks(4, 4, lambda _: torch.zeros(2) + torch.zeros(3))


def test_device_command_on_cpu_is_reproducible_and_reports_no_gpu():
    result = CliRunner().invoke(main, ["device", "cpu", "--samples", "150", "--features", "100"])
    assert result.exit_code == 0, result.output
    first, repeated, reseeded = (line.split()[-4:] for line in result.output.splitlines()[1:4])
    assert repeated == first
    assert first[0] == first[1] != "0"
    assert float(repeated[-1]) == 0 < float(reseeded[-1])
    assert "No GPU was used" in result.output
