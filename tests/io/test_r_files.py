"""Files that R wrote, by r_files/make.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError

FILES = Path(__file__).with_name("r_files")


@pytest.fixture
def expected():
    values = (np.arange(1, 41) * 37 % 101).reshape(8, 5).astype(float)
    values[2, 1] = np.nan
    samples = pd.Index([f"K0{number}" for number in range(1, 9)], name="sample")
    pd.DataFrame({"group": ["tumör", "normal"] * 4}, samples).to_csv("sheet.csv")
    return pd.DataFrame(values, samples, [f"G{number}" for number in range(1, 6)])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("matrix.rds", {"labels": "sheet.csv"}),
        ("sparse.rds", {"labels": "sheet.csv"}),
        ("matrix.rds", {"labels": str(FILES / "eset.rds")}),
        ("frame.rds", {}),
        ("eset.rds", {}),
        ("experiment.rds", {}),
        ("ranged.RData", {}),
        ("two.RData", {"labels_sheet": "pheno"}),
        ("list.rda", {}),
    ],
)
def test_each_kind_of_object_gives_the_same_cohort(name, settings, expected, read_input):
    cohort = read_input(str(FILES / name), target="group", **settings)
    pd.testing.assert_frame_equal(cohort.features, expected)
    assert cohort.labels.tolist() == ["tumör", "normal"] * 4


@pytest.mark.parametrize("name", ["eset.rds", "experiment.rds", "ranged.RData"])
def test_sample_and_feature_data_can_be_named(name, read_input):
    cohort = read_input(str(FILES / name), target="group", covariates=("age",), feature_column=("symbol",))
    assert list(cohort.features) == ["SYM1", "SYM2", "SYM3", "SYM4", "SYM5", "age"]


def test_another_assay_can_be_named(expected, read_input):
    np.testing.assert_array_equal(
        read_input(str(FILES / "experiment.rds"), target="group", sheet="twice").features, 2 * expected
    )


def test_a_workspace_says_how_to_name_its_tables(follow_advice, read_input):
    assert follow_advice(FILES / "two.RData", "--target", "group", after="Pass")["n_features"] == 5
    with pytest.raises(EnnsError, match="an R file without a matrix"):
        read_input(str(FILES / "no_table.rds"))
