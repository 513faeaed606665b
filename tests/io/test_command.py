"""Test ``enns check`` and the resolution of cohorts from flags and ``cohort.yaml``."""

import subprocess
import sys
from pathlib import Path

import click
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.cli.check import check
from enns_pipeline.cli.options import add_settings_options
from enns_pipeline.config import Settings
from enns_pipeline.io import spec


@pytest.fixture
def cohort_directory(table, genes):
    cohort_directory = Path("data/study").absolute()
    cohort_directory.mkdir(parents=True)
    genes.T.to_csv(cohort_directory / "counts.csv")
    table[["label"]].to_csv(cohort_directory / "samples.csv")
    (cohort_directory / "cohort.yaml").write_text("labels: samples.csv\ntarget: label\n")
    return cohort_directory


def test_check_json_writes_object_to_stdout_and_summary_to_stderr(reference_cohort, enns, check_json):
    assert check_json("table.csv", "--target", "label") == {
        "task": "classification",
        "n_samples": 24,
        "n_features": 30,
        "classes": {"normal": 12, "tumör": 12},
        "digest": reference_cohort.digest,
        "target": "label",
        "positive_class": "tumör",
        "design": [],
        "roles": {"sample id": ["sample"], "target": ["label"], "numeric": list(reference_cohort.features)},
        "warnings": [],
    }
    assert "samples in rows" in enns("check", "table.csv", "--target", "label", "--json").stderr


def test_check_summary_lists_positive_class_filters_and_warnings(table, enns):
    table.assign(g1=0, g2=None, **{"[red]\x9bleak": (table.label == "normal") + table.g3 / 20}).to_csv(
        "a.csv"
    )
    output = enns("check", "a.csv", "--target", "label").stdout
    assert "Positive class  'tumör'" in output
    assert "Dropped 1 feature as constant" in output
    assert "Dropped 1 feature from the model as missing" in output
    assert r"! '[red]\x9bleak' nearly equals the label" in output


def test_check_does_not_import_torch_dagster_or_sklearn(reference_cohort):
    script = (
        "import sys; from enns_pipeline.cli.main import main;"
        "main(['check', 'table.csv', '--target', 'label'], standalone_mode=False);"
        "sys.exit(' '.join({'torch', 'dagster', 'sklearn'} & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")


def test_check_has_flag_for_every_setting(enns):
    assert set(Settings.model_fields) - {parameter.name for parameter in check.params} == {"files", "pool"}
    assert "Selection:\n  --max-features" in enns("check", "--help").stdout


def test_flags_and_cohort_yaml_give_equal_settings(cohort_directory):
    @click.command()
    @add_settings_options(Settings)
    def load_flag_settings(flags):
        return spec.load_settings(cohort_directory, flags)

    flags = (
        "--method paper --hidden-sizes 8,4 --class-weight no=2,yes=1 --positive-class no --drop _* --seed 3"
    )
    flags += " --keep-samples stage=1,2 --zero-as-missing --panel-sizes none"
    flag_settings = load_flag_settings(flags.split(), standalone_mode=False)
    with (cohort_directory / "cohort.yaml").open("a") as file:
        file.write("method: paper\nhidden-sizes: [8, 4]\nclass_weight: {no: 2, yes: 1}\npositive_class: no\n")
        file.write(
            "drop: _*\nseed: 3\nkeep_samples: {stage: [1, 2]}\nzero_as_missing: true\npanel_sizes: []\n"
        )
    assert spec.load_settings(cohort_directory) == flag_settings
    assert (flag_settings.hidden_sizes, flag_settings.positive_class) == ((8, 4), "no")
    assert load_flag_settings(["--seed", "0"], standalone_mode=False) == flag_settings.model_copy(
        update={"seed": 0}
    )


@pytest.mark.parametrize("source", ["study", "data/study", "data/study/cohort.yaml"])
def test_resolve_cohort_accepts_name_directory_or_yaml_path(
    source, cohort_directory, reference_cohort, check_json
):
    assert check_json(source)["digest"] == reference_cohort.digest
    resolved = spec.resolve_cohort([source], {})
    assert resolved.name == "study"
    assert spec.list_source_paths(resolved.settings, cohort_directory) == [
        cohort_directory / "counts.csv",
        cohort_directory / "samples.csv",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("target: a\ntraget: b", "line 2: 'traget' is not a setting. Did you mean 'target'"),
        ("drop: a\ndrop: b", "line 2: 'drop' is given twice"),
        ("drop: *x", "line 1 is not valid YAML"),
        ("target: !Sample_title", "put '!Sample_title' in quotes"),
        ("- a", "must hold 'key: value' lines"),
        ("n_features: many", "n_features='many'"),
    ],
)
def test_load_settings_reports_invalid_yaml(text, message, cohort_directory):
    (cohort_directory / "cohort.yaml").write_text(text)
    with pytest.raises(EnnsError, match=f"cohort.yaml.*{message}"):
        spec.load_settings(cohort_directory)


@pytest.mark.parametrize(
    "name", ["../up", "/etc", "a/b", "a\\b", "..", ".hidden", "", "a|b", "a\n", "x" * 300]
)
def test_check_rejects_unsafe_cohort_name(name, reference_cohort, enns):
    result = enns("check", "table.csv", "--target", "label", "--name", name)
    assert (result.exit_code, "cannot name a cohort" in result.stderr) == (1, True)


def test_derive_cohort_name_sanitizes_file_name():
    files = ("My data (2).CSV.gz", "(...).csv", "é.v2.tsv", "counts.tsv.zst")
    assert [spec.check_cohort_name(spec.derive_cohort_name(file)) for file in files] == [
        "My_data_2",
        "cohort",
        "é.v2",
        "counts",
    ]


def test_example_writes_readable_cohorts_and_preserves_edits(check_json, enns):
    assert enns("example", "pd_speech", "permeability_qsar").exit_code == 0
    speech, permeability = check_json("pd_speech"), check_json("permeability_qsar")
    assert (speech["n_features"], speech["classes"]) == (751, {"PD": 188, "control": 64})
    assert [permeability[key] for key in ("task", "n_samples", "n_features")] == ["regression", 165, 1107]
    Path("data/pd_speech/cohort.yaml").write_text("target: gender")
    assert "Kept" in enns("example", "pd_speech").stdout
    assert spec.load_settings(Path("data/pd_speech")).target == "gender"


def test_check_summary_shows_automatic_transform(table, genes, enns):
    (10 ** (genes + 5)).assign(label=table.label).to_csv("a.csv")
    lines = enns("check", "a.csv", "--target", "label").stdout.splitlines()
    assert "log2" in next(line for line in lines if line.startswith("Transform"))


@pytest.mark.parametrize(
    ("arguments", "expected_flag"),
    [
        ("check a.csv --target a --target=b", "--target"),
        ("check a.csv --exact-ids --no-exact-ids", "--exact-ids / --no-exact-ids"),
        ("run a.csv --labels a.csv --labels b.csv", "--labels"),
        ("predict study a.csv -o a.csv --output b.csv", "--output"),
    ],
)
def test_repeated_flag_is_rejected(arguments, expected_flag, enns):
    result = enns(*arguments.split())
    assert result.exit_code == 2
    assert expected_flag in result.stderr
    assert "is given 2 times" in result.stderr
