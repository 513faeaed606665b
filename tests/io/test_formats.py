"""Readers for binary formats and structured text formats."""

import gzip
import struct
import sys
from datetime import datetime
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import io, sparse

from enns_pipeline import EnnsError
from enns_pipeline.validation.checks import collect_findings


def write_gct(genes, name="a.gct"):
    body = genes.T.rename_axis("Name")
    body.insert(0, "Description", "a gene, 5' end")
    Path(name).write_text(f"#1.2\n{genes.shape[1]}\t{len(genes)}\n" + body.to_csv(sep="\t"))


def write_series(table, genes, characteristics):
    rows = [["!Series_title", "A study"], ["!Sample_title", *("title " + table.index)]]
    rows += [["!Sample_geo_accession", *table.index]]
    rows += [["!Sample_characteristics_ch1", *cells] for cells in characteristics]
    preamble = "".join("\t".join([row[0], *(f'"{cell}"' for cell in row[1:])]) + "\n" for row in rows)
    body = genes.T.rename_axis("ID_REF").to_csv(sep="\t")
    text = f"{preamble}!series_matrix_table_begin\n{body}!series_matrix_table_end\n"
    Path("series.txt").write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", lambda t, name: t.to_parquet(name)),
        ("unnamed_index.parquet", lambda t, name: t.rename_axis(None).to_parquet(name)),
        ("transposed.parquet", lambda t, name: t.T.astype(str).to_parquet(name)),
        ("a.feather", lambda t, name: t.reset_index().to_feather(name)),
        ("a.xlsx", lambda t, name: t.to_excel(name)),
        ("indented.xlsx", lambda t, name: t.T.to_excel(name, startrow=3, startcol=2)),
        ("a.sav", lambda t, name: pyreadstat.write_sav(t.reset_index(), name)),
        ("a.dta", lambda t, name: t.astype({"label": "category"}).to_stata(name, version=118)),
        ("a.xpt", lambda t, name: pyreadstat.write_xport(t.reset_index(), name)),
        ("text.xls", lambda t, name: t.to_csv(name, sep="\t")),
        ("a.csv.zip", lambda t, name: t.to_csv(name)),
    ],
)
def test_format_has_reference_fingerprint(name, write, table, reference_cohort, read_input):
    write(table, name)
    assert read_input(name).fingerprint == reference_cohort.fingerprint


def test_workbook_may_contain_matrix_and_sample_sheet(table, genes, reference_cohort, read_input):
    with pd.ExcelWriter("a.xlsx") as writer:
        table[["label"]].assign(age=1, sex="f", bmi=2).iloc[::-1].to_excel(writer, sheet_name="Samples")
        genes.T.to_excel(writer, sheet_name="Counts")
    with pytest.raises(EnnsError, match=r"several sheets: 'Samples'.*'Counts'.*--sheet"):
        read_input("a.xlsx")
    with pytest.raises(EnnsError, match=r"no sheet 'Cuonts'. Did you mean 'Counts'"):
        read_input("a.xlsx", sheet="Cuonts")
    assert read_input("a.xlsx", sheet="2", labels_sheet="samples").digest == reference_cohort.digest


def test_workbook_readme_sheet_is_skipped(table, reference_cohort, read_input):
    with pd.ExcelWriter("a.xlsx") as writer:
        pd.DataFrame({"About": ["Supplementary table 1"]}).to_excel(writer, sheet_name="Readme")
        table.to_excel(writer, sheet_name="Data")
    assert read_input("a.xlsx").digest == reference_cohort.digest


def test_workbook_gene_name_stored_as_date_warns(table, read_input):
    table.rename(columns={"g1": datetime(2020, 9, 2)}).T.to_excel("a.xlsx")
    [finding] = collect_findings(read_input("a.xlsx"))
    assert "turned into a date: '2020-09-02'" in finding.message


@pytest.mark.parametrize("codes", [("0", "1"), ("1", "2"), ("normal", "tumör"), ("n", "t")])
def test_gct_takes_labels_by_position_from_companion_cls(codes, genes, reference_cohort, read_input):
    write_gct(genes)
    Path("a.cls").write_text("24 2 1\n# normal tumör\n" + " ".join(codes * 12), encoding="utf-8")
    assert read_input("a.gct", target=None).digest == reference_cohort.digest


def test_numeric_cls_gives_regression_target(genes, read_input):
    genes.T.to_csv("a.csv")
    Path("y.cls").write_text("#numeric\n#dose\n" + " ".join(map(str, genes.g1)))
    cohort = read_input("a.csv", target=None, labels="y.cls")
    assert (cohort.task, cohort.target, cohort.labels.tolist()) == ("regression", "dose", genes.g1.tolist())


def test_gct_1_3_includes_labels(table, reference_cohort, read_input):
    Path("a.gct").write_text("#1.3\n30\t24\t0\t1\n" + table.T.to_csv(sep="\t"), encoding="utf-8")
    assert read_input("a.gct").digest == reference_cohort.digest


def test_gct_and_cls_reject_wrong_counts(genes, read_input):
    write_gct(genes)
    Path("a.cls").write_text("22 2 1\n# a b\n" + "0 1 " * 11)
    with pytest.raises(EnnsError, match=r"a.cls has 22 labels, but a.gct has 24 samples"):
        read_input("a.gct", target=None)
    Path("a.gct").write_text("\n".join(Path("a.gct").read_text().splitlines()[:-1]))
    with pytest.raises(EnnsError, match=r"announces 30 features.*truncated"):
        read_input("a.gct", target=None)


@pytest.mark.parametrize("target", ["disease state", "disease state:ch1", "!Sample_characteristics_ch1"])
def test_geo_characteristic_is_selected_by_key_or_row_name(
    target, table, genes, reference_cohort, read_input
):
    write_series(table, genes, ["disease state: " + table.label, ["age: 50"] * 24])
    assert read_input("series.txt", target=target).digest == reference_cohort.digest


def test_geo_shifted_characteristics_are_grouped_by_key(table, genes, reference_cohort, read_input):
    states = ("state: " + table.label).tolist()
    write_series(table, genes, [[states[0], *["age: 50"] * 23], ["", *states[1:]]])
    assert read_input("series.txt", target="state").digest == reference_cohort.digest
    with pytest.raises(EnnsError, match=r"No target.*'state' \(12 'normal', 12 'tumör'\)"):
        read_input("series.txt", target=None)


def test_geo_series_without_values_is_valid_sample_sheet(table, genes, reference_cohort, read_input):
    write_series(table, genes.iloc[:, :0], ["label: " + table.label])
    with pytest.raises(EnnsError, match=r"holds no values.*--labels"):
        read_input("series.txt")
    genes.set_axis("title " + genes.index).T.to_csv("counts.csv")
    assert read_input("counts.csv", labels="series.txt").digest == reference_cohort.digest


@pytest.mark.parametrize("to_storage", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_h5ad_reads_dense_and_sparse_matrices(to_storage, table, genes, reference_cohort, read_input):
    values = to_storage(genes.to_numpy(np.float32))
    obs = table[["label"]].assign(n_counts=range(24))
    anndata.AnnData(values, obs, pd.DataFrame(index=genes.columns), layers={"twice": 2 * values}).write(
        "a.h5ad"
    )
    assert read_input("a.h5ad").digest == reference_cohort.digest
    np.testing.assert_allclose(read_input("a.h5ad", sheet="twice").features, 2 * genes, rtol=1e-6)


def test_missing_extra_error_gives_install_command(read_input, monkeypatch):
    Path("a.h5ad").write_bytes(b"\x89HDF")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(EnnsError, match="pip install anndata h5py"):
        read_input("a.h5ad")


@pytest.mark.parametrize("to_storage", [np.asarray, np.transpose, sparse.csc_matrix])
def test_mat_matrix_is_oriented_by_label_count(to_storage, genes, read_input):
    io.savemat("a.mat", {"X": to_storage(genes.to_numpy()), "Y": np.array([[-1], [1]] * 12)})
    cohort = read_input("a.mat", target=None)
    np.testing.assert_array_equal(cohort.features, genes)
    assert cohort.classes == {"-1": 12, "1": 12}


def test_mat_reads_sample_and_feature_names(table, genes, reference_cohort, read_input):
    cells = {"label": table.label, "genes": genes.columns, "samples": genes.index}
    io.savemat("a.mat", {"data": genes.to_numpy(), **{key: np.array(v, object) for key, v in cells.items()}})
    assert read_input("a.mat").fingerprint == reference_cohort.fingerprint


def test_mat_square_matrix_requires_samples_in(genes, read_input):
    io.savemat("a.mat", {"X": genes.to_numpy()[:, :24], "Y": [0, 1] * 12})
    with pytest.raises(EnnsError, match="--samples-in"):
        read_input("a.mat", target=None)
    assert read_input("a.mat", target=None, samples_in="rows").features.x2.tolist() == genes.g2.tolist()


def test_mat_7_3_matrix_is_transposed(table, genes, read_input):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["X"] = genes.to_numpy().T
        for label in set(table.label):
            file[f"#refs#/{label}"] = np.array([[ord(letter)] for letter in label], np.uint16)
            file[f"#refs#/{label}"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("Y", data=[[file[f"#refs#/{y}"].ref for y in table.label]], dtype=h5py.ref_dtype)
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    cohort = read_input("a.mat", target="Y")
    np.testing.assert_array_equal(cohort.features, genes)
    assert cohort.labels.tolist() == table.label.tolist()


def test_mat_7_3_struct_is_expanded(genes, read_input):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["study/X"], file["study/Y"] = genes.to_numpy().T, [[0.0, 1.0] * 12]
        file["study"].attrs["MATLAB_class"] = np.bytes_("struct")
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(read_input("a.mat", target=None).features, genes)


def test_mat_object_is_skipped(genes, read_input):
    def pack_element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    io.savemat("a.mat", {"X": genes.to_numpy(), "Y": [0, 1] * 12})
    handle = (
        pack_element(6, struct.pack("<II", 13, 0))
        + pack_element(5, struct.pack("<ii", 1, 1))
        + pack_element(1, b"")
    )
    names = b"".join(pack_element(1, name) for name in (b"notes", b"MCOS", b"string"))
    opaque = (
        pack_element(6, struct.pack("<II", 17, 0))
        + names
        + pack_element(14, handle + pack_element(6, bytes(4)))
    )
    Path("a.mat").write_bytes(Path("a.mat").read_bytes() + pack_element(14, opaque))
    np.testing.assert_array_equal(read_input("a.mat", target=None).features, genes)


def test_h5ad_before_0_7_reads_categories(table, genes, reference_cohort, read_input):
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = genes.to_numpy()
        file["obs"] = np.rec.fromarrays(
            [table.index.to_numpy("S8"), np.int8([0, 1] * 12)], names="index,label"
        )
        file["var"] = np.rec.fromarrays([genes.columns.to_numpy("S8")], names="index")
        file["uns/label_categories"] = np.array(["normal", "tumör"], h5py.string_dtype())
    assert read_input("a.h5ad").fingerprint == reference_cohort.fingerprint


def test_geo_bare_key_selects_varying_channel(table, genes, reference_cohort, read_input):
    def write_channels(channel_1, channel_2):
        write_series(table, genes, ["tissue: " + channel_1, "tissue: " + channel_2])
        before, _, after = Path("series.txt").read_text(encoding="utf-8").rpartition("_ch1")
        Path("series.txt").write_text(f"{before}_ch2{after}", encoding="utf-8")

    write_channels(pd.Series(["pool"] * 24), table.label)
    assert (
        read_input("series.txt", target="tissue").digest
        == read_input("series.txt", target="tissue:ch2").digest
        == reference_cohort.digest
    )
    write_channels(table.label[::-1], table.label)
    with pytest.raises(EnnsError, match=r"'tissue:ch1' .*'tissue:ch2'"):
        read_input("series.txt", target="tissue")


def test_soft_family_stacks_sample_tables(table, genes, reference_cohort, read_input):
    text = "^SERIES = GSE1\n^PLATFORM = GPL1\n!platform_table_begin\nID\ng1\n!platform_table_end\n"
    for sample, values in genes.iterrows():
        text += f"^SAMPLE = {sample}\n!Sample_characteristics_ch1 = label: {table.label[sample]}\n"
        body = values.sample(frac=1, random_state=len(text)).to_csv(sep="\t", header=False)
        text += f"#VALUE = log2\n!sample_table_begin\nID_REF\tVALUE\n{body}!sample_table_end\n"
    Path("a.soft").write_text(text, encoding="utf-8")
    assert read_input("a.soft").digest == reference_cohort.digest
    Path("a.soft").write_text(text[:-30], encoding="utf-8")
    with pytest.raises(EnnsError, match="truncated SOFT file"):
        read_input("a.soft")


def test_ambiguous_cls_codes_suggest_cls_order(genes, read_input, follow_advice):
    write_gct(genes)
    Path("a.cls").write_text("24 2 1\n# b a\n" + "1 1 0 " * 8)
    assert read_input("a.gct", target=None).classes == {"a": 16, "b": 8}
    assert follow_advice("a.gct", after="was taken. Pass")["classes"] == {"a": 8, "b": 16}


def test_gct_1_3_reads_minus_666_as_missing(table, read_input):
    table.iloc[0, 0], table.iloc[1, 1] = "-666", -666
    Path("a.gct").write_text("#1.3\n30\t24\t0\t1\n" + table.T.to_csv(sep="\t"), encoding="utf-8")
    assert np.argwhere(read_input("a.gct").features.isna()).tolist() == [[0, 0]]


def test_workbook_size_ignores_distant_formatted_cell(table, reference_cohort, read_input):
    with pd.ExcelWriter("a.xlsx") as writer:
        table.to_excel(writer)
        writer.sheets["Sheet1"]["XFD1048576"].number_format = "0.0"
    assert read_input("a.xlsx").digest == reference_cohort.digest


def test_arff_reads_quoted_and_sparse_rows(read_input):
    head = "% notes\n@RELATION r\n@attribute 'a b' real\n@attribute c numeric\n"
    head += "@attribute y {no,'yes, very'}\n@data\n"
    Path("a.arff").write_text(head + "1.5, ?, 'yes, very'\n% more\n{1 2}\n{0 3, 2 'yes, very'}\n4,5,no\n")
    cohort = read_input("a.arff", target=None)
    np.testing.assert_array_equal(cohort.features[["a b", "c"]], [[1.5, np.nan], [0, 2], [3, 0], [4, 5]])
    assert cohort.labels.tolist() == ["yes, very", "no"] * 2


@pytest.mark.parametrize(
    ("name", "content", "format_name"),
    [
        ("a.fq.gz", gzip.compress(b"@r1\n" + b"ACGT" * 9, mtime=0), "a file of reads"),
        ("a.pgen", b"\x6c\x1b\x10\xff\xfe", "a PLINK 2 or BGEN file"),
        ("a.loom", b"\x89HDF\r\n\x1a\n\0\0", "an HDF5 file"),
        ("a.qza", b"PK\x03\x04\0\0", "a QIIME 2 artifact"),
        ("a.tar", b"GSM1.txt" + bytes(500), "an archive"),
    ],
)
def test_unsupported_format_error_names_format(name, content, format_name, read_input):
    Path(name).write_bytes(content)
    with pytest.raises(EnnsError, match=f"{name} is {format_name}, a format that is not read"):
        read_input(name)
