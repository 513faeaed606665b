"""Source files in a model's lineage."""

import hashlib
import json

from enns_pipeline import load_model

from ..workspace import build_flags, make_table


def test_lineage_omits_directories_but_predict_protects_source_files(workspace):
    frame = make_table(1)
    matrix_path = workspace.write_csv("secret-trial/matrix.csv", frame.drop(columns="label"))
    sheet_path = workspace.write_csv("secret-trial/sheet.csv", frame[["sample", "label"]])
    workspace.run(matrix_path, "--labels", sheet_path, "--target", "label", *build_flags())
    lineage = json.loads(workspace.invoke_cli("models", "matrix", "--json").stdout)["versions"][0]["lineage"]
    assert lineage["sources"] == ["matrix.csv", "sheet.csv"]
    assert lineage["checksums"] == [
        hashlib.sha256(path.read_bytes()).hexdigest() for path in (matrix_path, sheet_path)
    ]
    stored_paths = [path for path in workspace.glob_store("cohorts/matrix/[mr]*/v1/**/*") if path.is_file()]
    assert {"manifest.json", "report.html"} <= {path.name for path in stored_paths}
    assert not [path.name for path in stored_paths if b"secret-trial" in path.read_bytes()]

    new_path = workspace.write_csv("new.csv", make_table(2).drop(columns="label"))
    for output in (matrix_path, sheet_path.rename(sheet_path.with_name("renamed.csv"))):
        assert (
            "would overwrite an input"
            in workspace.invoke_cli("predict", "matrix", new_path, "-o", output).stderr
        )


def test_feature_groups_keep_cohort_name_and_omit_directory(workspace):
    matrix_path = workspace.write_csv("secret-trial/matrix.csv", make_table(1))
    mapping_path = matrix_path.with_name("genes.tsv")
    mapping_path.write_text("g3\tTP53\ng4\tTP53\n")
    for group_flags in ([], ["--feature-groups", mapping_path]):
        workspace.run(matrix_path, "--target", "label", *group_flags, *build_flags(n_features=3))
    versions = json.loads(workspace.invoke_cli("models", "matrix", "--json").stdout)["versions"]
    assert [version["lineage"]["sources"] for version in versions] == [
        ["matrix.csv"],
        ["matrix.csv", "genes.tsv"],
    ]
    assert set(load_model("matrix", 2)[-1].get_feature_names_out()) == {"g3", "g4", "g7"}
    stored_paths = [path for path in workspace.glob_store("cohorts/matrix/[mr]*/v2/**/*") if path.is_file()]
    assert not [path.name for path in stored_paths if b"secret-trial" in path.read_bytes()]
