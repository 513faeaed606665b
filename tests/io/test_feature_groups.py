"""Test reading the ``--feature-groups`` mapping file."""

import gzip
from dataclasses import replace
from pathlib import Path

import pytest

from enns_pipeline import EnnsError
from enns_pipeline.io.cohort import Cohort
from enns_pipeline.io.reader import read_cohort
from enns_pipeline.io.spec import list_source_paths, resolve_cohort

EXPECTED_GROUPS = {"g1": "A", "g2": "A", "g7": "007"}


@pytest.fixture
def read_with_mapping(table, read_table):
    def read_with_mapping(text):
        Path("map.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(table, feature_groups="map.txt")

    return read_with_mapping


@pytest.mark.parametrize(
    "text",
    [
        "g1,A\ng2,A\ng7,007",
        "# made by hand\nprobe id\tgene, or pathway\ng7\t007\ng1\tA\nG2\tA\ng3\t\ng4\tNA\n",
        '\ufeff"feature";"group"\r\n"g1";"A"\r\n"g2";"A"\r\n\r\n"g7";"007"\r\n',
        "g1   A\ng2   A\ng2   A\ng7 007\n",
        gzip.compress(b"g1|A\ng2|A\ng7|007\n", mtime=0),
    ],
)
def test_mapping_accepts_any_delimited_text(read_with_mapping, text):
    assert read_with_mapping(text).feature_groups == EXPECTED_GROUPS


def test_mapping_note_counts_grouped_and_ignored_names(read_with_mapping):
    assert (
        "map.txt puts 2 of 30 features into 1 group. Its first line, 'probe', was taken as a header. "
        "Ignored 1 name that no feature has: 'g99'."
    ) in read_with_mapping("probe,gene\ng1,A\ng2,A\ng99,B\n").notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g1,A\ng2,A\ng1,B\n", "line 3: 'g1' is in both 'A' and 'B'"),
        ("A,g1\nA,g2\n", "Swap its columns"),
        ("x,A\ny,A\n", "names none of the features, whose names include 'g1'"),
        ("g1\ng2\n", "no second column"),
        ("g1,A\ng2,A,B\n", "line 2 has 3 cells"),
        ("g1,\ng2,\n", "gives no feature a group"),
        ("\n", "is empty"),
    ],
)
def test_invalid_mapping_error_names_cause(read_with_mapping, text, message):
    with pytest.raises(EnnsError, match=f"map.txt.*{message}"):
        read_with_mapping(text)


def test_mapping_path_must_exist_and_differ_from_matrix(table, read_table):
    with pytest.raises(EnnsError, match="There is no file"):
        read_table(table, feature_groups="absent.txt")
    with pytest.raises(EnnsError, match="names the only matrix"):
        read_table(table, feature_groups="table.csv")


def test_indicators_of_categorical_column_form_single_group(table, read_table, read_with_mapping):
    table["stage"], table["sex"] = ["I", "II", "III"] * 8, ["f", "f", "m", "m"] * 6
    levels = ["stage=I", "stage=II", "stage=III"]
    assert read_table(table).feature_groups == dict.fromkeys(levels, "stage")
    assert read_with_mapping("stage,A\nsex,A\n").feature_groups == dict.fromkeys([*levels, "sex=m"], "A")
    colliding_groups = read_with_mapping("g1,stage\n").feature_groups
    assert colliding_groups["g1"] != colliding_groups["stage=I"] == colliding_groups["stage=III"]


def test_unprefixed_name_matches_in_every_matrix(table, genes, read_input):
    table.to_csv("rna.csv")
    genes.to_csv("protein.csv")
    Path("map.txt").write_text("g1,A\nrna:g2,A\n")
    cohort = read_input("rna.csv", "protein.csv", feature_groups="map.txt")
    assert set(cohort.feature_groups) == {"rna:g1", "protein:g1", "rna:g2"}


def test_groups_round_trip_and_affect_fingerprint_but_not_digest(reference_cohort, read_with_mapping):
    cohort = read_with_mapping("g1,A\ng2,A\ng7,007")
    restored = Cohort.from_frames(*cohort.to_frames())
    assert (restored.feature_groups, restored.fingerprint) == (EXPECTED_GROUPS, cohort.fingerprint)
    assert cohort.digest == reference_cohort.digest
    assert cohort.fingerprint != reference_cohort.fingerprint == replace(cohort, mapped_groups={}).fingerprint
    assert "feature_groups" not in reference_cohort.to_frames()[1]


@pytest.mark.parametrize("sources", [["study"], ["study/groups.csv", "study/matrix.csv"]])
def test_mapping_is_source_path_but_not_matrix(table, sources, tmp_path):
    Path("study").mkdir()
    table.to_csv("study/matrix.csv")
    Path("study/groups.csv").write_text("g1,A\ng2,A\ng7,007")
    Path("study/cohort.yaml").write_text("target: label\nfeature-groups: groups.csv\n")
    flags = {"target": "label", "feature_groups": "study/groups.csv"} if len(sources) > 1 else {}
    spec = resolve_cohort(sources, flags)
    assert spec.name != "groups"
    assert [path.name for path in list_source_paths(spec.settings, spec.base_directory)] == [
        "matrix.csv",
        "groups.csv",
    ]
    assert read_cohort(spec.settings, spec.base_directory).feature_groups == EXPECTED_GROUPS


def test_check_summary_includes_mapping_note(table, enns):
    table.to_csv("table.csv")
    Path("map.txt").write_text("g1,A\ng2,A\n")
    result = enns("check", "table.csv", "--target", "label", "--feature-groups", "map.txt")
    assert "map.txt puts 2 of 30 features into 1 group." in result.stdout
