"""Consistency of pyproject.toml with the source tree and the pinned versions."""

import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.version import Version

REPOSITORY_ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((REPOSITORY_ROOT / "pyproject.toml").read_text())
SETUPTOOLS = PYPROJECT["tool"]["setuptools"]


def get_package_name(directory):
    parts = directory.relative_to(REPOSITORY_ROOT).parts
    return ".".join(("enns_pipeline", *parts) if parts[0] == "assets" else parts)


def list_source_files():
    paths = (
        path
        for source_root in SETUPTOOLS["package-dir"].values()
        for path in (REPOSITORY_ROOT / source_root).rglob("[!.]*")
    )
    return [path for path in paths if path.is_file() and "__pycache__" not in path.parts]


def test_pyproject_declares_every_package():
    """The list is maintained manually, since setuptools cannot discover ``assets/`` under another name."""
    expected = {get_package_name(path.parent) for path in list_source_files() if path.suffix == ".py"}
    assert expected == set(SETUPTOOLS["packages"])


def test_non_python_files_are_package_data():
    package_data_files = {
        path
        for module in list_source_files()
        if module.name == "__init__.py"
        for pattern in SETUPTOOLS["package-data"]["*"]
        for path in module.parent.glob(pattern)
    }
    assert {path for path in list_source_files() if path.suffix != ".py"} <= package_data_files


def read_pinned_versions(file_name):
    lines = (REPOSITORY_ROOT / file_name).read_text().splitlines()
    return dict(line.split("==") for line in lines if not line.startswith("#"))


def test_requires_python_allows_only_the_pinned_minor_version():
    supported = SpecifierSet(PYPROJECT["project"]["requires-python"])
    pinned_version = (REPOSITORY_ROOT / ".python-version").read_text().strip()
    assert list(supported.filter(f"3.{minor}" for minor in range(30))) == [pinned_version]


def test_lower_bounds_match_the_tested_minor_versions():
    pinned_versions = read_pinned_versions("constraints.txt")
    # A pin would make pip replace an installed CPU build of torch.
    assert "torch" not in pinned_versions
    for requirement in map(Requirement, PYPROJECT["project"]["dependencies"]):
        if requirement.name != "torch":
            (bound,) = (
                Version(clause.version) for clause in requirement.specifier if clause.operator == ">="
            )
            pinned = Version(pinned_versions[requirement.name])
            assert (bound.major, bound.minor) == (pinned.major, pinned.minor), requirement


def test_repository_has_no_symbolic_links():
    """On Windows, git checks a link out as a text file that holds its target's name."""
    if not (REPOSITORY_ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    listing = subprocess.check_output(["git", "ls-files", "--stage"], cwd=REPOSITORY_ROOT, text=True)
    assert not [line for line in listing.splitlines() if line.startswith("120000")]
