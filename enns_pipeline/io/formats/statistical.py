"""Readers for SPSS, Stata and SAS data sets. Value labels replace their codes."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...utils.formatting import format_list
from ..limits import check_shape, check_size
from ..names import number_to_text
from ..table import Table
from .file_names import get_format_suffix
from .frames import build_table_from_frame
from .input_file import InputFile
from .optional_dependencies import import_optional

#: Maps each labeled column to its labels by code.
type ValueLabels = Mapping[str, Mapping[Any, str]]

#: Value labels that denote a missing response.
_NO_ANSWER = (
    r"(?i)missing.*|refus(ed|al).*|(don'?t|do not) know|dk|unknown|no (answer|response|data)|n/?a"
    r"|not (applicable|asked|answered|available|measured|done|known)"
)


def read_spss(file: InputFile) -> Table:
    check_size(file.name, file.path.stat().st_size)
    pyreadstat = import_optional("pyreadstat", file.name)
    _, metadata = pyreadstat.read_sav(str(file.path), metadataonly=True)
    check_shape(file.name, metadata.number_rows or 0, metadata.number_columns)
    frame, metadata = pyreadstat.read_sav(str(file.path))
    return _apply_value_labels(file, "SPSS", frame, metadata.variable_value_labels)


def read_stata(file: InputFile) -> Table:
    check_size(file.name, file.path.stat().st_size)
    # pandas emits a warning for each column that it inserts into a wide frame.
    with warnings.catch_warnings(action="ignore"), pd.read_stata(file.path, iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        label_sets = reader.value_labels()
        # pandas has no public API for the label set that each column uses.
        set_names = dict(zip(frame.columns, reader._lbllist, strict=True))
    labels = {column: label_sets[name] for column, name in set_names.items() if name in label_sets}
    return _apply_value_labels(file, "Stata", frame, labels)


def read_sas(file: InputFile) -> Table:
    check_size(file.name, file.path.stat().st_size)
    pyreadstat = import_optional("pyreadstat", file.name)
    read = pyreadstat.read_xport if get_format_suffix(file.path) == ".xpt" else pyreadstat.read_sas7bdat
    return _apply_value_labels(file, "SAS", read(str(file.path))[0], {})


def _apply_value_labels(file: InputFile, program: str, frame: pd.DataFrame, labels: ValueLabels) -> Table:
    """Build a table from ``frame``, replacing codes with their value ``labels``.

    A partly labeled column stays numeric unless it has exactly two codes. In such columns, codes labeled as a
    missing response become NaN.
    """
    check_shape(file.name, *frame.shape)
    numeric_columns, masked_columns = [], []
    for name, label_by_code in labels.items():
        codes = frame[name]
        code_labels = codes.map(label_by_code).astype(object)
        is_unlabeled = codes.notna() & code_labels.isna()
        if not is_unlabeled.any():
            frame[name] = code_labels
            continue
        is_missing = code_labels.fillna("").astype(str).str.fullmatch(_NO_ANSWER)
        if is_missing.any():
            masked_columns.append(name)
        if codes[~is_missing].nunique() == 2 and code_labels[~is_missing].notna().any():
            # Two distinct codes are two classes, even if only one of them has a label.
            code_texts = codes.map(
                lambda code: number_to_text(code) if isinstance(code, float) else str(code)
            )
            frame[name] = code_labels.where(~is_unlabeled, code_texts).mask(is_missing)
        else:
            frame[name] = codes.mask(is_missing)
            numeric_columns.append(name)
    table = build_table_from_frame(file.name, frame, file.settings).add_notes(
        f"{file.name}: {program} data set."
    )
    if numeric_columns:
        table = table.add_notes(
            f"Only some values have a label in {format_list(numeric_columns)}, so the numbers are kept."
        )
    if masked_columns:
        table = table.add_notes(
            f"In {format_list(masked_columns)}, codes that are labelled as no answer are missing."
        )
    return table
