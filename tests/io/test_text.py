"""Delimited text: dialects, encodings, compression, number formats and chunked reading."""

import csv
import unicodedata
import zipfile
from compression import bz2, gzip, lzma, zstd
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enns_pipeline import EnnsError
from enns_pipeline.io.formats import decoding, delimited, input_file
from enns_pipeline.io.formats.numbers import NumberFormat


def format_as_r_table(frame, sep=" "):
    return frame.to_csv(sep=sep, index_label=False, quoting=csv.QUOTE_NONNUMERIC)


VARIANTS = {
    "byte-order mark": lambda t: t.to_csv().encode("utf-8-sig"),
    "UTF-16": lambda t: t.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.to_csv().encode("utf-16-be"),
    "cp1252": lambda t: t.to_csv().encode("cp1252"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t.to_csv()),
    "Windows line ends": lambda t: t.to_csv(lineterminator="\r\n"),
    "old Mac line ends": lambda t: t.to_csv(lineterminator="\r"),
    "no last line end": lambda t: t.to_csv().rstrip(),
    "semicolons and decimal commas": lambda t: t.map(lambda v: str(v).replace(".", ",")).to_csv(sep=";"),
    "tabs and decimal commas": lambda t: t.map(lambda v: str(v).replace(".", ",")).to_csv(sep="\t"),
    "quoted decimal commas": lambda t: t.map(lambda v: str(v).replace(".", ",")).to_csv(),
    "pipes": lambda t: t.to_csv(sep="|"),
    "aligned by spaces": lambda t: t.reset_index().to_string(index=False),
    "R's write.table": format_as_r_table,
    "R's write.table with tabs": lambda t: format_as_r_table(t, "\t"),
    "all quoted": lambda t: t.to_csv(quoting=csv.QUOTE_ALL),
    "title": lambda t: "Study of tumours, 2020\n\n" + t.to_csv(),
    "padded title": lambda t: "Study" + "," * len(t.columns) + "\n" + t.to_csv(),
    "comments": lambda t: "# made by a, b; c\n# version 2\n" + t.to_csv() + "# end\n",
    "header behind a hash": lambda t: "# biom\n#" + t.to_csv(sep="\t"),
    "Excel's sep line": lambda t: "sep=;\n" + t.to_csv(sep=";"),
    "empty rows": lambda t: t.to_csv().replace("\n", "\n  \n", 3) + ",,,\n\n",
    "spaces after commas": lambda t: t.to_csv().replace(",", ", "),
    "delimiter ends every line": lambda t: t.to_csv().replace("\n", ",\n"),
    "delimiter ends only the rows": lambda t: t.to_csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "typographic minus": lambda t: t.to_csv().replace("-", "\u2212"),
    "labels in other case": lambda t: t.to_csv().replace("normal", " NORMAL ", 2),
    "row of totals": lambda t: t.to_csv() + "Total" + ",1" * len(t.columns) + "\n",
    "shuffled": lambda t: t.iloc[::-1, ::-1].to_csv(),
    "gzip": lambda t: gzip.compress(t.to_csv().encode()),
    "bzip2": lambda t: bz2.compress(t.to_csv().encode()),
    "xz": lambda t: lzma.compress(t.to_csv().encode()),
    "zstd": lambda t: zstd.compress(t.to_csv().encode()),
}


@pytest.mark.parametrize("transposed", [False, True], ids=["rows", "columns"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_text_variant_has_reference_digest(variant, transposed, table, reference_cohort, read_input):
    content = VARIANTS[variant](table.T.rename_axis(index="gene", columns=None) if transposed else table)
    Path("variant.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    cohort = read_input("variant.txt")
    assert cohort.digest == reference_cohort.digest
    assert sorted(cohort.features.index) == sorted(table.index)


@pytest.mark.parametrize(
    "transform",
    [
        lambda t: t.assign(g1=t.g1.where(t.index != "s3", 0.001 + t.g1)),
        lambda t: t.assign(g1=t.g1.where(t.index != "s3")),
        lambda t: t.assign(label=t.label.to_numpy()[::-1]),
        lambda t: t.rename(columns={"g1": "g2", "g2": "g1"}),
        lambda t: t.rename(columns={"g1": "other"}),
    ],
)
def test_digest_depends_on_values_labels_and_names(transform, table, reference_cohort, read_table):
    assert read_table(transform(table)).digest != reference_cohort.digest


def test_fingerprint_depends_on_column_order_but_digest_does_not(table, reference_cohort, read_table):
    reordered = read_table(table.iloc[:, ::-1])
    assert reordered.digest == reference_cohort.digest
    assert reordered.fingerprint != reference_cohort.fingerprint


@pytest.mark.parametrize(
    "token", ["", "NA", "n/a", "NaN", "null", "#N/A", "#DIV/0!", "-", ".", "?", "Filtered"]
)
def test_default_missing_token_is_nan(token, table, read_table):
    table["g2"] = [token, *table.g2[1:]]
    assert np.argwhere(read_table(table).features.isna()).tolist() == [[0, 1]]


def test_missing_setting_adds_tokens(table, read_table):
    table["g2"] = ["<LOD", -999, *table.g2[2:]]
    assert (
        read_table(table, missing=("<lod", "-999")).features.g2.isna().tolist() == [True] * 2 + [False] * 22
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1\u00a0234,5", 1234.5), ("1.234.567", 1234567), ("+5.", 5)],
)
def test_parse_cell_reads_unambiguous_number_with_either_decimal_mark(text, value):
    assert [NumberFormat(decimal).parse_cell(text)[0] for decimal in ".,"] == [value, value]


def test_ambiguous_separator_requires_decimal_flag(table, read_input):
    table.iloc[:, 1:] = table.iloc[:, 1:].abs().clip(upper=8) + 1
    table.to_csv("a.tsv", sep="\t", decimal=",", float_format="%.3f")
    with pytest.raises(EnnsError, match=r"a.tsv, line 2.*ambiguous.*--decimal comma"):
        read_input("a.tsv")
    assert read_input("a.tsv", decimal="comma").features.iat[0, 0] == 1.126
    assert read_input("a.tsv", decimal="point").features.iat[0, 0] == 1126


def test_point_grouped_counts_require_decimal_flag(table, read_input):
    counts = (table.iloc[:, 1:].abs() * 1000).astype(int).map(lambda count: f"{count:,}".replace(",", "."))
    counts.assign(label=table.label).to_csv("a.csv", sep=";")
    with pytest.raises(EnnsError, match="--decimal"):
        read_input("a.csv")
    assert read_input("a.csv", decimal="comma").features.max().max() > 2000


def test_non_western_code_page_requires_encoding(table, read_input):
    table.assign(label=["норма", "опухоль"] * 12).to_csv("a.csv", encoding="cp1251")
    with pytest.raises(EnnsError, match=r"a.csv, line 2: .*not UTF-8.*--encoding"):
        read_input("a.csv")
    assert read_input("a.csv", encoding="cp1251").classes == {"норма": 12, "опухоль": 12}


def test_normalize_text_rejects_mixed_encodings():
    data = "id,label\ns1,contrôle\n".encode("cp1252") + "s2,contrôle\n".encode()
    with pytest.raises(EnnsError, match=r"a.csv, line 3: .*not UTF-8 throughout"):
        decoding.normalize_text(data, "a.csv", None)


@pytest.mark.parametrize("name", ["µg", "°C", "Größe", "São Paulo", "décédé"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_normalize_text_decodes_non_ascii_name_at_end_of_large_table(name, encoding):
    text = "value,name\n" + "1.5,a\n" * 50_000 + f"2.5,{name}"
    data, notes = decoding.normalize_text(text.encode(encoding), "a.csv", None)
    assert (data.decode(), bool(notes)) == (text + "\n", encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
def test_encoding_setting_applies_only_to_non_unicode_data(encoding):
    text = "label,опухоль\n"
    assert decoding.normalize_text(text.encode(encoding), "a.csv", "cp1251") == (text.encode(), [])


@pytest.mark.parametrize("name", ["a", "a.csv", "a.csv.gz", "a.csv.zst", "a.zip"])
@pytest.mark.parametrize("variant", ["all quoted", "gzip", "bzip2", "xz", "zstd", "zip"])
def test_compression_is_detected_from_content(variant, name, table, reference_cohort, read_input):
    if variant == "zip":
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("a.csv", table.to_csv())
    else:
        content = VARIANTS[variant](table)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_input(name).digest == reference_cohort.digest


def test_quoted_cell_may_contain_delimiter_and_newline(table, read_table):
    table = table.rename(columns={"g1": 'a,"b"'}).assign(label=["one,\ntwo", "three"] * 12)
    cohort = read_table(table)
    assert cohort.features.columns[0] == 'a,"b"'
    assert cohort.classes == {"one, two": 12, "three": 12}


def test_consecutive_spaces_enclose_missing_value(table, read_input):
    table.iloc[1:, 3] = np.nan
    table.to_csv("a.txt", sep=" ")
    np.testing.assert_array_equal(read_input("a.txt").features, table.iloc[:, 1:])


def test_block_parsing_preserves_row_order(table, reference_cohort, read_input, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 500)
    assert read_input("table.csv").fingerprint == reference_cohort.fingerprint


def test_header_line_and_delimiter_override_detection(table, reference_cohort, read_input):
    Path("a.csv").write_text(table.iloc[:3].to_csv() + table.to_csv(sep=";"), encoding="utf-8")
    assert read_input("a.csv", header_line=5, delimiter="semicolon").digest == reference_cohort.digest


@pytest.mark.parametrize("prefix", [",,", "unit,-,"])
def test_unit_row_below_header_is_not_a_sample(table, reference_cohort, read_input, prefix):
    header, *rows = table.to_csv().splitlines()
    Path("a.csv").write_text("\n".join([header, prefix + ",".join(["mg/L"] * 30), *rows]), encoding="utf-8")
    assert read_input("a.csv").digest == reference_cohort.digest


def test_wide_table_is_found_below_many_title_lines(table, read_input):
    wide = table.iloc[:8].rename(columns=lambda name: name if name == "label" else name + "x" * 8000)
    Path("a.txt").write_text("key: a, b\n" * 12 + format_as_r_table(wide, "\t"), encoding="utf-8")
    np.testing.assert_array_equal(read_input("a.txt").features, wide.iloc[:, 1:])


@pytest.mark.parametrize(
    "variant", ["Windows line ends", "no last line end", "all quoted", "cp1252", "title"]
)
def test_chunked_reading_preserves_values_and_line_numbers(
    variant, table, reference_cohort, read_input, monkeypatch
):
    monkeypatch.setattr(input_file, "HEAD_BYTES", 2000)
    monkeypatch.setattr(input_file, "CHUNK_BYTES", 700)

    def write_variant(frame):
        content = VARIANTS[variant](frame)
        Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())

    write_variant(table)
    assert (input_file.split_large_file(Path("a.csv")) is None) == (variant == "cp1252")
    assert read_input("a.csv").fingerprint == reference_cohort.fingerprint
    write_variant(table.assign(g2=[*table.g2[:-1], "oops"]))
    with pytest.raises(EnnsError, match=f"line {25 + 2 * (variant == 'title')}, column 'g2', sample 's24'"):
        read_input("a.csv")


@pytest.mark.parametrize("transposed", [False, True])
def test_space_separated_decimal_commas_are_detected(transposed, read_input):
    cells = {
        "label": ["wild type", "KO"] * 2,
        "a": ["0,5", "NA", "0,0", "0,0"],
        "b": ["0,0", "NA", "1,5", "0,0"],
    }
    frame = pd.DataFrame(cells, pd.Index([f"s {number}" for number in range(4)], name="sample"))
    (frame.T if transposed else frame).to_csv("a.txt", sep=" ")
    np.testing.assert_array_equal(read_input("a.txt").features.b, [0, np.nan, 1.5, 0])
