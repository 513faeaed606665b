"""Readers for sparse text formats: Matrix Market and libsvm."""

import io
from pathlib import Path

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ..limits import check_shape
from ..names import clean_text
from ..table import Table
from .decoding import normalize_text, read_decompressed
from .file_names import find_companion_files
from .frames import build_metadata_table, make_default_feature_names
from .input_file import InputFile

LIBSVM_TARGET = "label"


def read_matrix_market(file: InputFile) -> Table:
    """Read a Matrix Market file, with names from its companion features and barcodes files."""
    # Deferred so that libsvm files do not pay for the import.
    from scipy.io import mminfo, mmread

    data, path, settings = file.text, file.path, file.settings
    companions = find_companion_files(path)
    if len(companions) < 2:
        raise EnnsError(
            f"{path.name} is a Matrix Market file, which holds no names. Put barcodes.tsv (one sample per "
            "line) and features.tsv or genes.tsv beside it, with the same prefix, as Cell Ranger does."
        )
    (features, feature_notes), (barcodes, barcode_notes) = (
        _read_name_file(companion, settings) for companion in companions
    )
    shape = mminfo(io.BytesIO(data))[:2]
    check_shape(path.name, *shape)
    is_transposed = shape == (len(features), len(barcodes))
    if not is_transposed and shape != (len(barcodes), len(features)):
        raise EnnsError(
            f"{path.name} is a Matrix Market file of {shape[0]:,} x {shape[1]:,}, but {companions[0].name} "
            f"has {len(features):,} lines and {companions[1].name} {len(barcodes):,}. Use the files made "
            "with it, without headers."
        )
    matrix = mmread(io.BytesIO(data), spmatrix=False)
    values = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64)
    columns = map(list, zip(*features, strict=False))
    return Table(
        path.name,
        [row[0] for row in features],
        values.T if is_transposed else values,
        is_transposed=is_transposed,
        has_samples_in_rows=True,
        ids=[row[0] for row in barcodes],
        feature_sheet=build_metadata_table(
            path.name,
            dict(zip(("feature_id", "feature_name", "feature_type"), columns, strict=False)),
            settings,
        ),
        notes=(
            f"{path.name}: Matrix Market, with the names in "
            f"{' and '.join(companion.name for companion in companions)}.",
        ),
    ).add_notes(*feature_notes, *barcode_notes)


def read_libsvm(file: InputFile) -> Table:
    """Read a libsvm file, naming the feature with index ``i`` ``x<i>``."""
    # Deferred so that Matrix Market files do not load scikit-learn.
    from sklearn.datasets import load_svmlight_file

    data, source, settings = file.text, file.name, file.settings
    # Index 0 is rare, but whether a file uses it must not shift the other features' names.
    matrix, labels = load_svmlight_file(io.BytesIO(data), zero_based=True)
    first_index = int(not (matrix.indices == 0).any())
    # A file of new samples may omit the model's last features.
    matrix.resize(matrix.shape[0], max(matrix.shape[1], (file.n_features or 0) + first_index))
    check_shape(source, *matrix.shape)
    return Table(
        source,
        ["x0", *make_default_feature_names(matrix.shape[1] - 1)][first_index:],
        matrix[:, first_index:].toarray(),
        has_samples_in_rows=True,
        annotation=build_metadata_table(source, {LIBSVM_TARGET: labels}, settings),
        default_target=LIBSVM_TARGET,
        notes=(f"{source}: libsvm, with omitted values read as zero and index 1 named 'x1'.",),
    )


def _read_name_file(path: Path, settings: FileSettings) -> tuple[list[list[str]], list[str]]:
    """Return the tab-separated rows of ``path``, and a note if a code page was assumed."""
    data, notes = normalize_text(read_decompressed(path), path.name, settings.encoding)
    lines = [line for line in data.decode().split("\n") if line.strip()]
    return [[clean_text(cell) for cell in line.split("\t")] for line in lines], notes
