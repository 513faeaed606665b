"""Tests of scripts/ensure-venv.sh, which every make target runs first."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")

SCRIPT = Path(__file__).parents[1] / "scripts" / "ensure-venv.sh"
VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"


@pytest.fixture
def bin_directory(tmp_path):
    """The only directory on the script's PATH. Its python3 has another version than the required one."""
    (tmp_path / ".python-version").write_text(f"{VERSION}\n")
    directory = tmp_path / "bin"
    directory.mkdir()
    (directory / "tr").symlink_to(shutil.which("tr"))
    write_mismatched_interpreter(directory / "python3")
    return directory


@pytest.fixture
def stale_marker(tmp_path):
    """A file inside a .venv of another Python version."""
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    write_mismatched_interpreter(tmp_path / ".venv" / "bin" / "python")
    marker = tmp_path / ".venv" / "installed"
    marker.touch()
    return marker


def write_mismatched_interpreter(path):
    """Write an interpreter that runs the code given with -c, and reports version 3.99."""
    path.write_text(
        f"#!{sys.executable}\n"
        "import sys\n"
        "sys.version_info, sys.argv = (3, 99, 0), sys.argv[2:]\n"
        "exec(sys.argv[0])\n"
    )
    path.chmod(0o755)


def run_script(bin_directory, *arguments):
    return subprocess.run(
        [shutil.which("sh"), SCRIPT, ".venv", *arguments],
        cwd=bin_directory.parent,
        env={"PATH": str(bin_directory)},
        capture_output=True,
        text=True,
    )


def test_stale_environment_is_rebuilt_once(bin_directory, stale_marker, tmp_path):
    (bin_directory / f"python{VERSION}").symlink_to(Path(sys.executable).resolve())

    assert run_script(bin_directory).returncode == 0
    assert not stale_marker.exists()
    pip_version = subprocess.check_output([tmp_path / ".venv" / "bin" / "pip", "--version"], text=True)
    assert f"(python {VERSION})" in pip_version

    stale_marker.touch()
    assert run_script(bin_directory).returncode == 0
    assert stale_marker.exists()


def test_missing_interpreter_prints_one_line_and_keeps_the_environment(bin_directory, stale_marker):
    result = run_script(bin_directory)
    (message,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert f"uv python install {VERSION}" in message
    assert stale_marker.exists()


def test_explicit_interpreter_of_another_version_is_rejected(bin_directory, stale_marker):
    result = run_script(bin_directory, "python3")
    assert result.returncode == 1
    assert f"PYTHON=python3 is not Python {VERSION}" in result.stderr
    assert stale_marker.exists()
