"""Layout detection: a generated table is read back exactly from instrument and core facility layouts."""

import csv
import os
import random
from datetime import date, datetime, time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

N_LAYOUTS = int(os.environ.get("ENNS_TEST_LAYOUTS", "150"))


def write_rows(rows, name="a.csv", delimiter=",", decimal=".", padded=True):
    if name.endswith("xlsx"):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append([None if cell == "" else cell for cell in row])
        workbook.save(name)
        return name
    width = max(map(len, rows)) if padded else 0
    with open(name, "w", newline="", encoding="utf-8") as file:  # noqa: PTH123
        for row in rows:
            cells = [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
            csv.writer(file, delimiter=delimiter).writerow(cells + [""] * (width - len(row)))
    return name


class LayoutGenerator:
    """A random data set, with methods that arrange it as the rows of different file layouts."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        n_samples, n_features = 2 * self.rng.randint(3, 8), self.rng.randint(4, 14)
        self.values = np.random.default_rng(seed).lognormal(4, 1, (n_samples, n_features)).round(2)
        self.ids = [f"S{number + 1:02}" for number in range(n_samples)]
        self.labels = ["case", "control"] * (n_samples // 2)
        name_template = self.rng.choice(["met {}", "IL{}", "PC aa C3{}:1"])
        self.features = [name_template.format(number) for number in range(n_features)]
        self.sample_metadata = {
            "Run day": [1 + number // 4 for number in range(n_samples)],
            "Amount": [80 + 7 * number % 23 for number in range(n_samples)],
            "Matrix": ["plasma"] * n_samples,
        }
        self.feature_metadata = {
            "Pathway": [self.rng.choice(["lipid", "sugar"]) for _ in self.features],
            "Mass": [100.25 + 11 * number for number in range(n_features)],
            "Score": [0.5 + number / 64 for number in range(n_features)],
        }

    def sample_items(self, metadata, min_count=0):
        names = self.rng.sample(sorted(metadata), self.rng.randint(min_count, len(metadata)))
        return {name: metadata[name] for name in names}

    def build_table(self, leading_columns, values, header, metadata_rows, location):
        """Return table rows with ``leading_columns``, and ``metadata_rows`` placed at ``location``."""
        padding = [""] * (len(leading_columns) - 1)
        labeled_rows = [
            [name, *padding, *cells] if location == "first" else [*padding, name, *cells]
            for name, cells in metadata_rows
        ]
        header_rows = [[*leading_columns, *header]]
        body = [
            [*leading_cells, *row]
            for *leading_cells, row in zip(*leading_columns.values(), values.tolist(), strict=True)
        ]
        return (header_rows + labeled_rows if location == "below" else labeled_rows + header_rows) + body

    def build_samples_in_columns(self):
        metadata_rows = [*self.sample_items(self.sample_metadata).items(), ("Group", self.labels)]
        self.rng.shuffle(metadata_rows)
        leading_columns = {"Compound": self.features, **self.sample_items(self.feature_metadata, 2)}
        location = self.rng.choice(["corner", "first", "below"])
        header = (
            self.rng.choice([self.ids, self.labels, [""] * len(self.ids)])
            if location != "below"
            else self.ids
        )
        if header is not self.ids and self.rng.random() < 0.7:
            metadata_rows.insert(self.rng.randint(0, len(metadata_rows)), ("Sample name", self.ids))
        return self.build_table(leading_columns, self.values.T, header, metadata_rows, location)

    def build_samples_in_rows(self):
        leading_columns = {
            "Sample": self.ids,
            "Group": self.labels,
            **self.sample_items(self.sample_metadata, 1),
        }
        metadata_rows = [("Class", self.feature_metadata["Pathway"]), ("LOD", self.feature_metadata["Score"])]
        location = self.rng.choice(["corner", "below"])
        return self.build_table(
            leading_columns, self.values, self.features, metadata_rows[: self.rng.randint(1, 2)], location
        )

    def build_plain_table(self, values, rows=slice(None)):
        cells = list(zip(self.ids, self.labels, values.tolist(), strict=True))[rows]
        return [["Sample", "Group", *self.features], *([name, label, *row] for name, label, row in cells)]

    def build_sections(self):
        tables = [("Result", self.values), ("Median", self.values * 3), ("Count", self.values.round() + 50)]
        self.rng.shuffle(tables)
        rows = [["Program", "reader"], [], ["Lot", "Temperature", "Volts"], ["Z1", 25.5, 80.25]]
        for title, values in tables:
            rows += [
                [],
                self.rng.choice([["DataType:", title], [f"[{title}]"]]),
                *self.build_plain_table(values),
            ]
        return rows

    def build_stacked_plates(self):
        first, second = (
            self.build_plain_table(self.values, slice(4)),
            self.build_plain_table(self.values, slice(4, None)),
        )
        return [["Plate 1"], *first, [], ["Plate 2"], *second]

    def build_replicate_wells(self):
        rows = [["Well", "Sample", "Group", *self.features]]
        for step in (-0.25, 0.25):
            rows += [
                [f"{'AB'[step > 0]}{n + 1}", *row]
                for n, row in enumerate(self.build_plain_table(self.values + step)[1:])
            ]
        return rows

    def build_long_replicate_wells(self):
        rows = [["Well", "Sample Name", "Group", "Target Name", "Ct"]]
        for (sample, feature), value in np.ndenumerate(self.values):
            names = [self.ids[sample], self.labels[sample], self.features[feature]]
            rows += [[len(rows) + n, *names, float(value + step)] for n, step in enumerate((-0.25, 0, 0.25))]
        return rows

    def write_random_variant(self, rows):
        """Write ``rows`` with a random title, notes, empty rows, letter case, delimiter and decimal mark."""
        rng = self.rng
        if rng.random() < 0.3:
            rows.insert(len(rows) - 2, [])
        if rng.random() < 0.4:
            rows = [["Results of the study"], *[[]] * rng.randint(0, 2), *rows]
        if rng.random() < 0.3:
            rows += [[], ["Exported by the core facility"]]
        if rng.random() < 0.3:
            names = {"Group", "Sample", "Compound", "Well", "Sample Name", "Target Name", "Ct", "Mass", "LOD"}
            transform = rng.choice([str.upper, str.lower])
            rows = [[transform(cell) if cell in names else cell for cell in row] for row in rows]
        if rng.random() < 0.2:
            indent = [""] * rng.randint(0, 1)
            return write_rows([indent + row for row in rows], "a.xlsx")
        delimiter, decimal = rng.choice([",.", "\t.", ";,", "\t,", ";."])
        return write_rows(rows, "a.txt", delimiter, decimal, padded=rng.random() < 0.5)


LAYOUTS = [
    LayoutGenerator.build_samples_in_columns,
    LayoutGenerator.build_samples_in_columns,
    LayoutGenerator.build_samples_in_rows,
    LayoutGenerator.build_sections,
    LayoutGenerator.build_stacked_plates,
    LayoutGenerator.build_replicate_wells,
    LayoutGenerator.build_long_replicate_wells,
]


@pytest.mark.parametrize("seed", range(N_LAYOUTS))
def test_random_layout_is_read_exactly(seed, read_input):
    generator = LayoutGenerator(seed)
    cohort = read_input(
        generator.write_random_variant(LAYOUTS[seed % len(LAYOUTS)](generator)), target="Group"
    )
    assert list(cohort.features.columns) == generator.features
    np.testing.assert_allclose(cohort.features, generator.values)
    assert cohort.labels.tolist() == generator.labels
    assert not cohort.has_ids or list(cohort.features.index) == generator.ids


@pytest.fixture
def generator():
    return LayoutGenerator(0)


@pytest.fixture
def sheet(generator):
    pd.DataFrame({"sample": generator.ids, "label": generator.labels}).to_csv("y.csv", index=False)
    return "y.csv"


def test_sample_sheet_ids_match_any_metadata_row(generator, sheet, read_input):
    leading_columns = {"Compound": generator.features, "Pathway": generator.feature_metadata["Pathway"]}
    files = [f"run{number * 7}" for number in range(len(generator.ids))]
    rows = generator.build_table(
        leading_columns, generator.values.T, files, [("Client id", generator.ids)], "corner"
    )
    cohort = read_input(write_rows(rows), labels=sheet)
    np.testing.assert_array_equal(cohort.features, generator.values)
    assert cohort.labels.tolist() == generator.labels


def test_merged_cells_above_header_name_groups_and_blocks(generator, read_input):
    n_samples = len(generator.ids)
    half = [""] * (n_samples // 2 - 1)
    blocks = ["", "", "Normalised", *[""] * (n_samples - 1), "Raw"]
    groups = ["", "", *["ill", *half, "well", *half] * 2]
    body = [
        [name, 1.5, *row, *(2 * row)]
        for name, row in zip(generator.features, generator.values.T, strict=True)
    ]
    write_rows([blocks, groups, ["Compound", "m/z", *generator.ids * 2], *body])
    cohort = read_input("a.csv", target="line 2")
    np.testing.assert_array_equal(cohort.features, generator.values)
    assert cohort.classes == {"ill": n_samples // 2, "well": n_samples // 2}
    np.testing.assert_array_equal(
        read_input("a.csv", target="line 2", value_column="raw").features, 2 * generator.values
    )


def test_unit_row_does_not_drop_preceding_feature(generator, read_input):
    header, *body = generator.build_plain_table(generator.values)
    cohort = read_input(
        write_rows([header, ["", "", "", *["pg/ml"] * (len(header) - 3)], *body]), target="Group"
    )
    np.testing.assert_array_equal(cohort.features, generator.values)


def test_first_feature_without_annotation_is_retained(generator, sheet, read_input):
    leading_columns = {
        "Symbol": ["", *generator.features[1:]],
        "Entrez": range(700, 700 + len(generator.features)),
    }
    cohort = read_input(
        write_rows(generator.build_table(leading_columns, generator.values.T, generator.ids, [], "corner")),
        labels=sheet,
    )
    np.testing.assert_array_equal(cohort.features, generator.values)


@pytest.mark.parametrize("first_column", ["S01", "3", "C"])
def test_header_line_and_first_column_locate_data(first_column, generator, read_input):
    metadata_rows = [
        ["note", "Group", *generator.labels],
        ["more", "Weight", *generator.sample_metadata["Amount"]],
    ]
    leading_columns = {"Compound": generator.features, "Score": generator.feature_metadata["Score"]}
    write_rows(
        metadata_rows
        + generator.build_table(leading_columns, generator.values.T, generator.ids, [], "corner")
    )
    cohort = read_input("a.csv", target="Group", header_line=3, first_column=first_column)
    np.testing.assert_array_equal(cohort.features.loc[generator.ids, generator.features], generator.values)
    assert (cohort.features.shape, list(cohort.descriptors)) == (generator.values.shape, ["Weight"])


def test_ms_dial_drops_blanks_and_class_averages(generator, read_input):
    n_samples = len(generator.ids)
    metadata_rows = [
        ("Class", [*generator.labels, "case", "case", "case"]),
        ("File type", [*["Sample"] * n_samples, "Blank", "NA", "NA"]),
        ("Batch ID", [*[1] * n_samples, 1, "Average", "Stdev"]),
    ]
    leading_columns = {"Alignment ID": range(len(generator.features)), "Metabolite name": generator.features}
    leading_columns["MS/MS spectrum"] = ["55.1:20 60.2:7"] * len(generator.features)
    values = np.vstack([generator.values, generator.values[:3] + 1]).T
    write_rows(
        generator.build_table(
            leading_columns, values, [*generator.ids, "b1", "case", "case"], metadata_rows, "corner"
        ),
        delimiter="\t",
    )
    np.testing.assert_array_equal(read_input("a.csv", target="Class").features, generator.values)


def test_workbook_converts_date_formatted_counts_but_not_real_dates(generator, read_input):
    rows = generator.build_plain_table(generator.values)
    rows[1][2], rows[2][3], rows[3][4] = date(1905, 8, 24), datetime(1900, 1, 7), time(0)
    drawn = ["Drawn", *(date(2020, 1, day + 1) for day in range(len(generator.ids)))]
    rows = [[*row, day] for row, day in zip(rows, drawn, strict=True)]
    expected = generator.values.copy()
    expected[0, 0], expected[1, 1], expected[2, 2] = 2063, 7, 0
    for name, cells in (("a.xlsx", rows), ("b.xlsx", list(zip(*rows, strict=True)))):
        np.testing.assert_array_equal(read_input(write_rows(cells, name), target="Group").features, expected)


def test_unnamed_peaks_are_named_by_mass_and_retention_time(generator, read_input):
    n_features = len(generator.features)
    leading_columns = {
        "Split": ["pos"] * n_features,
        "Mass": generator.feature_metadata["Mass"],
        "RT": [1.5] * n_features,
    }
    rows = generator.build_table(
        leading_columns, generator.values.T, generator.ids, [("Group", generator.labels)], "corner"
    )
    assert list(read_input(write_rows(rows), target="Group").features.columns[:2]) == [
        "100.25_1.5",
        "111.25_1.5",
    ]


def test_summary_section_is_not_selected_as_results(generator, read_input):
    summary = [["Median"], *generator.build_plain_table(generator.values, slice(1))]
    summary[1][0], summary[2][0] = "Statistic", "all"
    cohort = read_input(
        write_rows([*generator.build_plain_table(generator.values), [], *summary]), target="Group"
    )
    np.testing.assert_array_equal(cohort.features, generator.values)


def test_repeated_injections_are_averaged_or_warn(generator, read_input):
    leading_columns = {"Compound": generator.features, "Pathway": generator.feature_metadata["Pathway"]}
    values = np.vstack([generator.values - 1, generator.values + 1]).T
    numbers = list(range(1, 2 * len(generator.ids) + 1))
    metadata_rows = [("Group", generator.labels * 2), ("Injection order", numbers)]
    cohort = read_input(
        write_rows(
            generator.build_table(leading_columns, values, generator.ids * 2, metadata_rows, "corner")
        ),
        target="Group",
    )
    np.testing.assert_allclose(cohort.features, generator.values)
    metadata_rows[1] = ("File", [f"run{number}" for number in numbers])
    write_rows(generator.build_table(leading_columns, values, generator.ids * 2, metadata_rows, "corner"))
    assert read_input("a.csv", target="Group").descriptors["header id"] == generator.ids * 2
    assert read_input("a.csv", target="Group", group="header id").groups.tolist() == generator.ids * 2


def test_text_converts_date_formatted_counts_but_not_birth_dates(generator, read_input):
    header, *body = generator.build_plain_table(generator.values)
    body[0][2], body[1][2] = "1905-08-24", "24/08/1905"
    rows = [[*header, "Born"], *([*row, f"19{20 + number}-01-15"] for number, row in enumerate(body))]
    features = read_input(write_rows(rows), target="Group").features
    assert (list(features), features.iloc[:2, 0].tolist()) == (generator.features, [2063, 2063])


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_annotation_columns_on_the_right_are_detected(name, generator, read_input):
    rows = [[*generator.labels, "Group", "", ""], [*generator.sample_metadata["Amount"], "Weight", "", ""]]
    rows.append([*generator.ids, "Score", "Pathway", "Compound"])
    annotations = zip(
        generator.feature_metadata["Score"],
        generator.feature_metadata["Pathway"],
        generator.features,
        strict=True,
    )
    rows += [
        [*values, *annotation]
        for values, annotation in zip(generator.values.T.tolist(), annotations, strict=True)
    ]
    expected = pd.DataFrame(generator.values, pd.Index(generator.ids, name="sample"), generator.features)
    pd.testing.assert_frame_equal(read_input(write_rows(rows, name), target="Group").features, expected)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    "transform",
    [
        lambda rows: [row for row in rows if any(row)],
        lambda rows: [*rows[:4], [*rows[4], "Remarks"], *([*row, "checked"] for row in rows[5:])],
        lambda rows: [[number, *row] for number, row in enumerate(rows)],
    ],
    ids=["no empty rows", "a column of remarks", "numbered lines"],
)
def test_sections_are_detected_without_empty_rows(transform, name, read_input):
    directory = Path(__file__).with_name("exports") / "luminex"
    rows = list(csv.reader((directory / "plate.csv").read_text().splitlines()))
    rows = [[float(cell) if cell[:1].isdigit() and "." in cell else cell for cell in row] for row in rows]
    sheet = {"labels": str(directory / "sheet.csv"), "target": "group"}
    assert (
        read_input(write_rows(transform(rows), name), **sheet).digest
        == read_input(str(directory / "plate.csv"), **sheet).digest
    )


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_analyte_sections_are_joined_as_long_table(name, generator, sheet, read_input):
    rows = [["Summary Report"], []]
    for number, (feature, areas) in enumerate(
        zip(generator.features, generator.values.T.tolist(), strict=True)
    ):
        rows += [[f"Compound {number + 1}:  {feature}"], [], ["#", "Name", "Type", "RT", "Area"]]
        rows += [
            [index + 1, generator.ids[index], "Analyte", number + index / 64, area]
            for index, area in enumerate(areas)
        ]
        rows.append([])
    features = read_input(write_rows(rows, name), labels=sheet).features
    assert features.columns.tolist() == generator.features
    np.testing.assert_allclose(features, generator.values)


def test_two_row_header_joins_analyte_and_quantity_names(generator, read_input):
    rows = [["Sample", "", *(cell for name in generator.features for cell in (f"{name} Results", ""))]]
    rows.append(["Name", "label", *["RT", "Area"] * len(generator.features)])
    for sample, label, areas in zip(generator.ids, generator.labels, generator.values.tolist(), strict=True):
        rows.append([sample, label, *(cell for area in areas for cell in (3 + area / 1e4, area))])
    features = read_input(write_rows(rows)).features
    assert features.columns.tolist() == [f"{name} Area" for name in generator.features]
    np.testing.assert_allclose(features, generator.values)


def test_qpcr_chip_reads_two_row_header_and_ct_999(generator, sheet, read_input):
    generator.values[0, 1] = 999
    rows = [["Chamber", "Sample", "Sample", "FAM", "FAM", "Ct", "Ct"]]
    rows.append(["ID", "Name", "Type", "Name", "Type", "Value", "Quality"])
    for (row, column), ct in np.ndenumerate(generator.values):
        rows.append(
            [
                f"S{row}-A{column}",
                generator.ids[row],
                "Unknown",
                generator.features[column],
                "Test",
                ct,
                ct % 1,
            ]
        )
    cohort = read_input(write_rows(rows), labels=sheet, header_line=2)
    np.testing.assert_allclose(cohort.features, np.where(generator.values == 999, np.nan, generator.values))
    assert np.argwhere(cohort.undetected).tolist() == [[0, 1]]
