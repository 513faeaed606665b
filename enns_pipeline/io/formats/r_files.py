"""Reader for R ``.rds`` and ``.RData`` files: matrices, data frames and Bioconductor containers.

Only the requested objects are converted, and no R code is executed.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from ...config.inputs import FileSettings
from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list, format_suggestion, quote_name, quote_shell_argument
from ..limits import check_shape
from ..names import clean_text
from ..table import Table, find_name_indices
from .decoding import read_decompressed
from .frames import build_metadata_table, build_table, format_cell, make_default_feature_names
from .input_file import InputFile
from .optional_dependencies import import_optional
from .workspace import build_table_from_variables, find_label_vector

_LATIN1_FLAG = 4
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS_PER_UNIT = {"Date": 86_400, "POSIXct": 1}
_NUMERIC_TYPES = ("INT", "REAL", "LGL")
_MAX_LIST_DEPTH = 3

type OptionalNames = list[str] | None


@dataclass(frozen=True)
class RObject:
    """A lazy view of an R object."""

    #: A node of the tree returned by ``rdata.parser``.
    node: Any

    @classmethod
    def from_node(cls, node: Any) -> RObject:
        return cls(node.referenced_object or node)

    @property
    def type_name(self) -> str:
        return str(self.node.info.type.name)

    @cached_property
    def slots(self) -> dict[str, RObject]:
        """The object's attributes, which include the slots of an S4 object."""
        return dict(_iter_pairlist(self.node.attributes))

    @property
    def classes(self) -> list[str]:
        return self.get_slot_texts("class") or []

    @property
    def members(self) -> dict[str, RObject]:
        return dict(self.items)

    @property
    def items(self) -> list[tuple[str, RObject]]:
        """The (name, object) pairs of a list, environment, data frame or workspace. Names may repeat."""
        if self.type_name == "LIST":
            return list(_iter_pairlist(self.node))
        if self.type_name == "ENV":
            frames = [self.node.value.frame, *(self.node.value.hash_table.value or ())]
            return [pair for frame in frames for pair in _iter_pairlist(frame)]
        if self.type_name == "VEC":
            names = self.get_slot_texts("names") or [""] * len(self.node.value)
            numbered = enumerate(zip(names, self.node.value, strict=True), 1)
            return [(name or str(number), RObject.from_node(node)) for number, (name, node) in numbered]
        # Bioconductor containers wrap their contents in one of these slots.
        wrapped = next(
            (self.slots[slot] for slot in ("listData", "data", ".xData") if slot in self.slots), None
        )
        return wrapped.items if wrapped else []

    @property
    def shape(self) -> tuple[int, int] | None:
        """The shape of a matrix or data frame, or None for any other object."""
        if self.is_frame:
            columns = list(self.members.values())
            widths = [(column.shape or (0, 1))[1] for column in columns]
            return ((columns[0].shape or (len(columns[0].cells),))[0], sum(widths)) if columns else None
        sizes = self.slots.get("Dim" if self._is_sparse else "dim")
        if sizes is None or len(sizes.node.value) != 2 or not (self.is_vector or self._is_sparse):
            return None
        return int(sizes.node.value[0]), int(sizes.node.value[1])

    @property
    def is_frame(self) -> bool:
        return bool({"data.frame", "DFrame", "DataFrame", "AnnotatedDataFrame"} & set(self.classes))

    @property
    def is_vector(self) -> bool:
        return self.type_name in (*_NUMERIC_TYPES, "STR")

    @property
    def row_names(self) -> OptionalNames:
        """The row names of a data frame, or None if they are R's automatic row numbers."""
        if "data" in self.slots:
            return self.slots["data"].row_names
        names = self.slots.get("row.names") or self.slots.get("rownames")
        is_numbered = names is None or not names.is_vector or np.ma.is_masked(names.node.value)
        return None if names is None or is_numbered else names.texts

    @property
    def dimnames(self) -> tuple[OptionalNames, OptionalNames]:
        """The row and column names of a matrix."""
        slot = self.slots.get("dimnames") or self.slots.get("Dimnames")
        axes = [RObject.from_node(node) for node in slot.node.value] if slot else []
        rows, columns = [axis.texts if axis.is_vector else None for axis in axes] or (None, None)
        return rows, columns

    @property
    def cells(self) -> Any:
        """The vector as a numeric array, or as a list for strings, factors, logicals and dates."""
        if self.type_name == "STR":
            return [_decode_string(char) for char in self.node.value]
        if not self.is_vector:
            return []
        numbers, levels = self.numbers, self.get_slot_texts("levels")
        seconds_per_unit = next(
            (_SECONDS_PER_UNIT[name] for name in self.classes if name in _SECONDS_PER_UNIT), None
        )
        if levels is not None or self.type_name == "LGL":
            labels = ["FALSE", "TRUE"] if levels is None else ["", *levels]
            return [None if np.isnan(code) else labels[int(code)] for code in numbers]
        if seconds_per_unit:
            return [
                _EPOCH + timedelta(seconds=n * seconds_per_unit) if np.isfinite(n) else None for n in numbers
            ]
        return numbers

    @property
    def numbers(self) -> np.ndarray:
        if "integer64" in self.classes:
            # bit64 stores the bits of an int64 in each double, with the minimum as NA.
            integers = np.ma.getdata(self.node.value).astype(np.float64).view(np.int64)
            return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)
        # R's NA is a signaling NaN, which triggers warnings in arithmetic. Replace it with a quiet NaN.
        numbers = np.ma.filled(np.ma.asarray(self.node.value).astype(np.float64), np.nan)
        numbers[np.isnan(numbers)] = np.nan
        return np.asarray(numbers)

    @property
    def texts(self) -> list[str]:
        return [clean_text(format_cell(cell)) for cell in self.cells]

    def get_slot_texts(self, slot: str) -> OptionalNames:
        return self.slots[slot].texts if slot in self.slots and self.slots[slot].is_vector else None

    def to_matrix(self, source: str) -> np.ndarray:
        """Return the matrix as a dense array: float64, or object dtype for a character matrix."""
        # Deferred to keep scipy.sparse out of module import time.
        from scipy.sparse import csc_array

        shape = self.shape or (0, 0)
        check_shape(source, *shape)
        if self._is_sparse:
            parts = (self.slots["x"].numbers, self.slots["i"].node.value, self.slots["p"].node.value)
            sparse = csc_array(parts, shape)
            sparse.check_format()
            return np.asarray(sparse.toarray())
        cells = self.numbers if self.type_name in _NUMERIC_TYPES else np.array(self.cells, dtype=object)
        return cells.reshape(shape, order="F")

    @property
    def _is_sparse(self) -> bool:
        return "dgCMatrix" in self.classes


def read_r(file: InputFile) -> Table:
    """Read the object named by ``settings.sheet_name``, or else the only plausible table in the file."""
    source, settings, target = file.name, file.settings, file.target
    try:
        objects = dict(_flatten_objects(_parse_objects(read_decompressed(file.path), source)))
    except (NotImplementedError, KeyError) as error:
        raise EnnsError(
            f"{source} is not an R file of a kind that is read ({error}). In R, save only the table with "
            "saveRDS(), or export it with write.csv()."
        ) from None
    name = _select_object(objects, source, settings, target, file.is_sample_sheet)
    r_object = objects[name]
    vectors = {
        key: list(value.cells) for key, value in objects.items() if value.is_vector and not value.shape
    }
    class_name = (r_object.classes or ["matrix"])[0]
    description = f"{source}: R, {class_name}" + (f" {quote_name(name)}" if name != source else "")
    if _get_assays(r_object):
        return _read_experiment(
            r_object,
            source,
            settings,
            None if settings.sheet_name == name else settings.sheet_name,
            description,
        )
    if r_object.is_frame:
        columns, row_names = _get_frame_columns(r_object, source), r_object.row_names
    else:
        values, (row_names, header) = r_object.to_matrix(source), r_object.dimnames
        has_labels = len(vectors.get(find_label_vector(vectors, target) or "", ())) in values.shape
        if values.dtype != object and (has_labels or not (row_names or header)):
            table = build_table_from_variables(
                source, name, values, vectors, settings, target, file.n_features, (row_names, header)
            )
            return table.add_notes(f"{description}, with the file's vectors as the sample sheet.")
        columns = _split_matrix_columns(values, header)
    columns = [("", row_names), *columns] if row_names else columns
    names, cells = zip(*columns, strict=True)
    return build_table(source, names, cells, settings).add_notes(f"{description}.")


def _parse_objects(data: bytes, source: str) -> dict[str, RObject]:
    """Return the objects of a workspace by name, or the single object of an ``.rds`` file."""
    parser = import_optional("rdata.parser", source)
    # rdata warns whenever it is not given the file's suffix.
    with warnings.catch_warnings(action="ignore"):
        root = RObject.from_node(parser.parse_data(data).object)
    return root.members if data.startswith(b"RD") else {source: root}


def _iter_pairlist(node: Any) -> Iterator[tuple[str, RObject]]:
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            name = _decode_string(RObject.from_node(node.tag).node.value) or ""
            yield name, RObject.from_node(node.value[0])
        node = node.value[1]


def _decode_string(char: Any) -> str | None:
    if char.value is None:
        return None
    try:
        return str(char.value.decode("latin-1" if char.info.gp & _LATIN1_FLAG else "utf-8"))
    except UnicodeDecodeError:
        return str(char.value.decode("cp1252", errors="replace"))


def _flatten_objects(objects: dict[str, RObject], depth: int = 0) -> Iterator[tuple[str, RObject]]:
    """Yield (name, object) pairs, expanding plain lists to their members."""
    for name, value in objects.items():
        if value.type_name == "VEC" and not value.is_frame and depth < _MAX_LIST_DEPTH:
            for key, member in _flatten_objects(value.members, depth + 1):
                yield (key if len(objects) == 1 else f"{name}${key}"), member
        else:
            yield name, value


def _get_assays(value: RObject) -> dict[str, RObject]:
    """Return the assay matrices of an ExpressionSet or SummarizedExperiment, with ``exprs`` first."""
    container = value.slots.get("assayData") or value.slots.get("assays")
    members = container.members if container else {}
    # Old SummarizedExperiment versions store the assay list in an environment.
    members = members[".->data"].members if ".->data" in members else members
    return {
        name: members[name]
        for name in sorted(members, key=lambda name: name != "exprs")
        if members[name].shape
    }


def _select_object(
    objects: dict[str, RObject],
    source: str,
    settings: FileSettings,
    target: str | None,
    is_sample_sheet: bool,
) -> str:
    """Return the name of the object to read. Raise if there is none or the choice is ambiguous."""
    shapes = {name: next(iter(_get_assays(value).values()), value).shape for name, value in objects.items()}
    sizes = {name: math.prod(shape) for name, shape in shapes.items() if shape}
    if not sizes:
        class_names = [(value.classes or [value.type_name.lower()])[0] for value in objects.values()]
        raise EnnsError(
            f"{source} is an R file without a matrix, data frame, ExpressionSet or SummarizedExperiment; it "
            f"holds {format_list(class_names)}. In R, save the table with saveRDS()."
        )
    if settings.sheet_name in sizes:
        return str(settings.sheet_name)
    if settings.sheet_name is not None:
        if experiments := [name for name in sizes if _get_assays(objects[name])]:
            return next(
                (name for name in experiments if settings.sheet_name in _get_assays(objects[name])),
                experiments[0],
            )
        raise EnnsError(
            f"{source} has no table {quote_name(settings.sheet_name)}."
            f"{format_suggestion(settings.sheet_name, sizes)} It holds {format_list(sizes, 20)}."
        )
    sizes = {name: size for name, size in sizes.items() if name != settings.labels_sheet} or sizes
    target_tables = [
        name for name in sizes if target and find_name_indices(target, list(objects[name].members))
    ]
    if is_sample_sheet and len(target_tables) == 1:
        return target_tables[0]
    largest = max(sizes, key=sizes.__getitem__)
    if target_tables and largest not in target_tables and not settings.labels_sheet:
        raise EnnsError(
            f"{source} holds the target in {quote_name(target_tables[0])}, apart from the values. Pass "
            f"--sheet {quote_shell_argument(largest)} --labels-sheet "
            f"{quote_shell_argument(target_tables[0])}."
        )
    if sum(10 * size > sizes[largest] for size in sizes.values()) > 1:
        raise EnnsError(
            f"{source} holds the tables {format_list(sizes, 20)}. Name the matrix, as in --sheet "
            f"{quote_shell_argument(largest)}, and a sample sheet with --labels-sheet."
        )
    return largest


def _read_experiment(
    value: RObject, source: str, settings: FileSettings, assay: str | None, description: str
) -> Table:
    assays, slots = _get_assays(value), value.slots
    assay = assay or next(iter(assays))
    if assay not in assays:
        raise EnnsError(
            f"{source} has no assay {quote_name(assay)}. Pass --sheet with one of {format_list(assays)}."
        )
    values, features, ids = _read_assay(assays[assay], source)
    sample_data = slots.get("phenoData") or slots["colData"]
    feature_data, names = _get_feature_data(value)
    features, ids = (
        names or features or make_default_feature_names(values.shape[1]),
        sample_data.row_names or ids,
    )
    alternatives_hint = f" (--sheet chooses among {format_list(assays)})" if len(assays) > 1 else ""
    return Table(
        source,
        features,
        values.astype(np.float64, copy=False),
        is_transposed=True,
        has_samples_in_rows=True,
        ids=ids,
        annotation=build_metadata_table(source, dict(_get_frame_columns(sample_data, source)), settings, ids),
        feature_sheet=build_metadata_table(source, dict(_get_frame_columns(feature_data, source)), settings),
        notes=(
            f"{description}, assay {quote_name(assay)}{alternatives_hint}, with its sample data as the "
            "sample sheet.",
        ),
    )


def _read_assay(assay: RObject, source: str) -> tuple[np.ndarray, OptionalNames, OptionalNames]:
    """Return the values, of shape (n_samples, n_features), the feature names and the sample names."""
    if not assay.is_frame:
        return assay.to_matrix(source).T, *assay.dimnames
    check_shape(source, *(assay.shape or (0, 0)))
    columns = [
        (name, cells) for name, cells in _get_frame_columns(assay, source) if isinstance(cells, np.ndarray)
    ]
    return np.array([cells for _, cells in columns]), assay.row_names, [name for name, _ in columns]


def _get_feature_data(value: RObject) -> tuple[RObject, OptionalNames]:
    """Return the feature annotation frame and the feature names of an experiment."""
    if "featureData" in value.slots:
        return value.slots["featureData"], value.slots["featureData"].row_names
    container = value.slots.get("rowRanges", value)
    ranges = container.slots.get("ranges") or container.slots.get("partitioning") or container
    return container.slots["elementMetadata"], ranges.get_slot_texts("NAMES")


def _get_frame_columns(frame: RObject, source: str) -> list[tuple[str, Any]]:
    """Return the (name, cells) columns of ``frame``, expanding matrix columns and skipping list columns."""
    columns: list[tuple[str, Any]] = []
    for name, column in frame.items:
        if column.is_vector and column.shape:
            matrix_columns = _split_matrix_columns(column.to_matrix(source), column.dimnames[1])
            columns += [
                (f"{name}.{key}" if len(matrix_columns) > 1 else name, cells) for key, cells in matrix_columns
            ]
        elif column.is_vector:
            columns.append((name, column.cells))
    return columns


def _split_matrix_columns(values: np.ndarray, header: OptionalNames) -> list[tuple[str, Any]]:
    columns = values.T.tolist() if values.dtype == object else values.T
    return list(zip(header or make_default_feature_names(values.shape[1]), columns, strict=True))
