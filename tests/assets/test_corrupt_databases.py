"""Corrupt SQLite files of the Dagster instance."""

import json

import pytest

from enns_pipeline import EnnsError


@pytest.mark.parametrize(
    ("name", "retained_fraction"), [("runs.db", 0), ("index.db", 0.5), ("schedules.db", 0)]
)
def test_corrupt_database_is_named_and_can_be_deleted(name, retained_fraction, trained_workspace):
    (path,) = trained_workspace.home.rglob(name)
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * retained_fraction)] + b"garbage!" * 20)
    with pytest.raises(EnnsError) as error_info, trained_workspace.open_instance():
        pass
    assert f"run history: {path}. Stop `enns ui`, delete" in str(error_info.value)
    path.unlink()
    with trained_workspace.open_instance() as instance:
        assert instance.get_runs_count() == (name != "runs.db")


@pytest.mark.parametrize("uses_variable", [False, True])
def test_corrupt_database_under_custom_base_dir_is_named(
    uses_variable, trained_workspace, tmp_path, monkeypatch
):
    monkeypatch.setenv("HISTORY_DIRECTORY", str(tmp_path / "custom"))
    base_dir = {"env": "HISTORY_DIRECTORY"} if uses_variable else str(tmp_path / "custom")
    config = {"storage": {"sqlite": {"base_dir": base_dir}}}
    (trained_workspace.home / "dagster/dagster.yaml").write_text(json.dumps(config))
    path = tmp_path / "custom/history/runs.db"
    path.parent.mkdir(parents=True)
    for corrupt_path in (path, tmp_path / "custom/Thumbs.db"):
        corrupt_path.write_bytes(b"garbage!" * 20)
    with pytest.raises(EnnsError) as error_info, trained_workspace.open_instance():
        pass
    assert f"run history: {path}. Stop `enns ui`, delete" in str(error_info.value)


def test_unrelated_error_is_not_attributed_to_corrupt_database(trained_workspace):
    (trained_workspace.home / "dagster/history/runs/00000000-0000-0000-0000-000000000000.db").write_bytes(
        b"garbage!" * 20
    )
    with pytest.raises(EnnsError, match=r"^No labels\.$"), trained_workspace.open_instance():
        raise EnnsError("No labels.")
