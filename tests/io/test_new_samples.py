"""Test reading new samples with the layout of a training cohort."""

import numpy as np
import pandas as pd
import pytest
from scipy import io

from enns_pipeline import EnnsError
from enns_pipeline.config import InputSettings
from enns_pipeline.io.cohort import CohortLayout
from enns_pipeline.io.new_samples import build_new_sample_settings, read_new_samples


@pytest.fixture
def read_with_layout(tmp_path):
    def read_with_layout(training, *files, labeled=False, **flags):
        layout = CohortLayout.from_record(training.layout.to_record())
        return read_new_samples(
            build_new_sample_settings(InputSettings(), files, flags), tmp_path, layout, labeled
        )

    return read_with_layout


@pytest.mark.parametrize("n_samples", [1, 24])
@pytest.mark.parametrize("transposed", [False, True])
def test_features_match_by_name_in_either_orientation(
    transposed, n_samples, genes, reference_cohort, read_with_layout
):
    new_samples = genes.iloc[:n_samples, :0:-1].rename(columns={"g5": "G5"}).assign(extra=1.5)
    (new_samples.T if transposed else new_samples).to_csv("new.csv")
    pd.testing.assert_frame_equal(
        read_with_layout(reference_cohort, "new.csv").features, genes.iloc[:n_samples, 1:]
    )


def test_unlabeled_samples_are_dropped_only_if_labeled_is_set(table, reference_cohort, read_with_layout):
    table.assign(label=[None, *["TUMÖR"] * 23]).to_csv("new.csv")
    assert len(read_with_layout(reference_cohort, "new.csv").features) == 24
    assert read_with_layout(reference_cohort, "new.csv", labeled=True).classes == {"tumör": 23}


def test_categorical_columns_use_training_encoding(table, genes, read_table, read_with_layout):
    training = read_table(table.assign(sex=list("fmm") * 8))
    genes.iloc[:3].to_csv("new.csv")
    pd.DataFrame({"sex": ["x", "M", "M"]}, genes.index[2::-1]).to_csv("sheet.csv")
    cohort = read_with_layout(training, "new.csv", labels="sheet.csv")
    np.testing.assert_array_equal(cohort.features["sex=m"], [1, 1, np.nan])
    assert "unseen in training, read as missing: 'x'" in cohort.notes[-1]


def test_matrices_match_sources_regardless_of_file_name(table, genes, read_input, read_with_layout):
    table.iloc[:, :11].to_csv("rna.csv")
    (genes.iloc[:, 5:] + 1).to_csv("protein.csv")
    training = read_input("rna.csv", "protein.csv")
    (genes.iloc[:, 5:] + 1).T.to_csv("first.csv")
    genes.iloc[:, :10].to_csv("second.csv")
    pd.testing.assert_frame_equal(
        read_with_layout(training, "first.csv", "second.csv").features, training.features
    )


def test_unnamed_matrix_is_oriented_by_feature_count(genes, read_input, read_with_layout):
    io.savemat("a.mat", {"X": genes.to_numpy(), "Y": [0, 1] * 12})
    io.savemat("new.mat", {"X": genes.to_numpy()[:5].T})
    np.testing.assert_array_equal(
        read_with_layout(read_input("a.mat", target=None), "new.mat").features, genes[:5]
    )


@pytest.mark.parametrize(
    ("modify_table", "message"),
    [
        (lambda table: table.add_prefix("other ").assign(label=table.label), "none of the model's features"),
        (lambda table: table.drop(columns="label"), "The target 'label' is not in new.csv"),
        (lambda table: table.assign(label="third"), r"line 2.*not 'third'.*--drop-samples"),
    ],
)
def test_incompatible_file_raises(modify_table, message, table, reference_cohort, read_with_layout):
    modify_table(table).to_csv("new.csv")
    with pytest.raises(EnnsError, match=message):
        read_with_layout(reference_cohort, "new.csv", labeled=True)
