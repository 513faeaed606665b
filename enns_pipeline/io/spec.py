"""Resolve a cohort's name, settings and input files from ``cohort.yaml`` and command-line flags."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

import yaml

from ..config import ComputeSettings, InputSettings, Settings
from ..config.inputs import PATH_SETTINGS
from ..utils.exceptions import EnnsError
from ..utils.formatting import escape_control_characters, format_suggestion, quote_name
from .formats.file_names import find_companion_files, get_format_suffix, get_stem, is_data_file
from .formats.registry import get_matrix_suffixes
from .vendors.profiles import VENDOR_PROFILES

_MAX_SAMPLE_DIRECTORY_DEPTH = 2
SPEC_FILE = "cohort.yaml"
MAX_COHORT_NAME_BYTES = 100
_COHORT_NAME = re.compile(r"[^\W_][\w.-]*")
#: In a longer file list, the sample sheet is assumed to come from a shell wildcard and is not a matrix.
_MAX_FILES_WITH_SHEET = 4
_YAML_NULLS = ("", "~", "null")


class CohortSpec(NamedTuple):
    name: str
    settings: Settings
    #: Directory against which relative paths in ``settings`` are resolved.
    base_directory: Path
    #: The cohort directory; None for files named on the command line.
    directory: Path | None


def find_data_files(directory: Path, *excluded_paths: Path | None) -> list[Path]:
    """Return the data files in ``directory``.

    The first non-empty result is used: per-sample vendor files, tables in common formats, tables in other
    formats, then per-sample vendor files in subdirectories.
    """
    excluded = {path.resolve() for path in excluded_paths if path}
    entries = sorted(path for path in directory.iterdir() if path.resolve() not in excluded)
    companions = {companion for path in entries for companion in find_companion_files(path)}
    entries = [path for path in entries if path not in companions]
    tables, uncommon_tables = (
        [path for path in entries if is_data_file(path, get_matrix_suffixes(is_common))]
        for is_common in (True, False)
    )
    nested_files = (
        _find_sample_files(directory, "*/" * depth) for depth in range(1, _MAX_SAMPLE_DIRECTORY_DEPTH + 1)
    )
    return (
        _find_sample_files(directory, "") or tables or uncommon_tables or next(filter(None, nested_files), [])
    )


def get_data_directory() -> Path:
    return Path(os.environ.get("ENNS_DATA") or "data").expanduser().absolute()


def check_cohort_name(name: str) -> str:
    """Return ``name``, or raise ``EnnsError`` if it is not a valid directory name in the store."""
    if (
        not _COHORT_NAME.fullmatch(name)
        or ".." in name
        or name.endswith(".")
        or len(name.encode()) > MAX_COHORT_NAME_BYTES
    ):
        raise EnnsError(
            f"{quote_name(name)} cannot name a cohort. Use up to {MAX_COHORT_NAME_BYTES} letters, digits, "
            "'_', '-' and single dots, starting with a letter or digit."
        )
    return name


def derive_cohort_name(path: str | Path) -> str:
    """Derive a valid cohort name from a file name."""
    stem = unicodedata.normalize("NFC", get_stem(Path(path)))
    name = re.sub(r"\.{2,}|[^\w.-]+", "_", stem).encode()[:MAX_COHORT_NAME_BYTES].decode(errors="ignore")
    return name.strip("._-") or "cohort"


def list_source_paths(settings: InputSettings, base_directory: Path) -> list[Path]:
    """Return the paths of all files that are opened to read the cohort."""
    metadata_paths = (
        find_labels_path(settings, base_directory),
        get_feature_groups_path(settings, base_directory),
    )
    matrices = list_matrix_paths(settings, base_directory)
    companions = [companion for path in matrices for companion in find_companion_files(path)]
    return list(dict.fromkeys([*matrices, *companions, *filter(None, metadata_paths)]))


def list_matrix_paths(settings: InputSettings, base_directory: Path) -> list[Path]:
    """Return the matrix paths, expanding directories and excluding auxiliary files matched by a wildcard."""
    sheet_path = base_directory / Path(settings.labels).expanduser() if settings.labels else None
    mapping_path, paths = get_feature_groups_path(settings, base_directory), []
    for path in (base_directory / Path(file).expanduser() for file in settings.files):
        is_directory = os.path.isdir(path)  # noqa: PTH112
        paths += (find_data_files(path, sheet_path, mapping_path) or [path]) if is_directory else [path]
    if mapping_path:
        paths = [path for path in paths if path.resolve() != mapping_path.resolve()]
        if settings.files and not paths:
            raise EnnsError(
                f"--feature-groups names the only matrix, {mapping_path.name}. Name the mapping file."
            )
    companions = {companion for path in paths for companion in find_companion_files(path)}
    return [
        path
        for path in paths
        if path not in companions and (path != sheet_path or len(paths) <= _MAX_FILES_WITH_SHEET)
    ]


def find_labels_path(settings: InputSettings, base_directory: Path) -> Path | None:
    """Return the ``--labels`` path, else the workbook of ``--labels-sheet``, else a sibling CLS file."""
    if settings.labels:
        return base_directory / Path(settings.labels).expanduser()
    for matrix in list_matrix_paths(settings, base_directory)[:1]:
        if settings.labels_sheet:
            return matrix
        if settings.target is None or get_format_suffix(matrix) == ".gct":
            cls_paths = (
                matrix.parent / (get_stem(matrix) + suffix) for suffix in (".cls", ".CLS", ".cls.gz")
            )
            return next(filter(os.path.isfile, cls_paths), None)
    return None


def get_feature_groups_path(settings: InputSettings, base_directory: Path) -> Path | None:
    return base_directory / Path(settings.feature_groups).expanduser() if settings.feature_groups else None


def resolve_path_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Resolve path flags against the working directory, so the cohort directory does not affect them."""
    paths = {name: Path(flags[name]).expanduser().absolute() for name in PATH_SETTINGS if flags.get(name)}
    return {**flags, **{name: str(path) for name, path in paths.items()}}


def resolve_cohort(sources: Sequence[str], flags: Mapping[str, Any], name: str | None = None) -> CohortSpec:
    """Resolve command-line arguments to a ``CohortSpec``; ``flags`` override ``cohort.yaml``."""
    flags = resolve_path_flags(flags)
    directory = _find_cohort_directory(sources[0]) if len(sources) == 1 else None
    if directory is not None:
        settings = load_settings(directory, flags)
        name = _derive_name_from_directory(directory) if name is None else name
        return CohortSpec(check_cohort_name(name), settings, directory, directory)
    files = [str(_resolve_existing_file(source)) for source in sources]
    files = [file for file in files if file != flags.get("feature_groups")] or files
    if len(files) > 1 and "labels" not in flags:
        flags.update(labels=next((file for file in files if get_format_suffix(Path(file)) == ".cls"), None))
        files = [file for file in files if file != flags["labels"]]
    settings = Settings.from_values(**{**flags, "files": files})
    return CohortSpec(
        check_cohort_name(derive_cohort_name(files[0]) if name is None else name), settings, Path.cwd(), None
    )


def load_settings(directory: Path, flags: Mapping[str, Any] | None = None) -> Settings:
    """Load the settings of a cohort directory. Without ``files``, every data file in it is a matrix."""
    file_values = {key: value for key, value in _read_spec(directory).items() if key in Settings.model_fields}
    try:
        Settings.from_values(**file_values)
    except EnnsError as error:
        raise EnnsError(f"{directory / SPEC_FILE}: {error}") from None
    values = {**file_values, **(flags or {})}
    if not (values.get("files") or values.get("pool")):
        values["files"] = _list_matrix_files(
            directory, *map(values.get, PATH_SETTINGS), file_values.get("feature_groups")
        )
    return Settings.from_values(**values)


def load_compute_settings(directory: Path) -> dict[str, Any]:
    """Load the device, thread and memory settings of a cohort directory."""
    file_values = {
        key: value for key, value in _read_spec(directory).items() if key in ComputeSettings.model_fields
    }
    try:
        return ComputeSettings.from_values(**file_values).model_dump(exclude_unset=True)
    except EnnsError as error:
        raise EnnsError(f"{directory / SPEC_FILE}: {error}") from None


def get_item_type(annotation: Any) -> Any:
    """Return the item type of a tuple annotation, or None for any other annotation."""
    for option in (annotation, *get_args(annotation)):
        if get_origin(option) is tuple:
            return get_args(option)[0]
    return None


def split_list(text: str) -> list[str]:
    """Split ``text`` at commas and whitespace; ``none`` gives an empty list."""
    return [] if text.strip().lower() == "none" else text.replace(",", " ").split()


def _find_sample_files(directory: Path, glob_prefix: str) -> list[Path]:
    for vendor in (
        vendor for vendor in VENDOR_PROFILES if vendor.shape == "per-sample" and vendor.file_pattern
    ):
        paths = [
            path
            for compression_suffix in ("", ".gz")
            for path in directory.glob(glob_prefix + vendor.file_pattern + compression_suffix)
        ]
        if paths := [path for path in paths if not path.name.startswith(".")]:
            return sorted(paths)
    return []


def _derive_name_from_directory(directory: Path) -> str:
    return (
        directory.name
        if _COHORT_NAME.fullmatch(directory.name)
        else derive_cohort_name(directory.name + ".csv")
    )


def _find_cohort_directory(source: str) -> Path | None:
    path = Path(os.path.abspath(os.path.expanduser(source)))  # noqa: PTH100, PTH111 (keeps links, folds "..")
    if os.path.isfile(path):  # noqa: PTH113
        return path.parent if path.name == SPEC_FILE else None
    named_paths = [get_data_directory() / source] if _COHORT_NAME.fullmatch(source) else []
    return next(filter(os.path.isdir, [*named_paths, path]), None)


def _resolve_existing_file(source: str) -> Path:
    path = Path(os.path.expanduser(source)).absolute()  # noqa: PTH111
    if os.path.exists(path):  # noqa: PTH110
        return path
    directories = [
        directory
        for directory in (path.parent, get_data_directory())
        if os.access(directory, os.R_OK | os.X_OK)
    ]
    entry_names = [
        entry.name for directory in directories if directory.is_dir() for entry in directory.iterdir()
    ]
    raise EnnsError(
        f"There is no file '{escape_control_characters(source)}', and no cohort of that name in "
        f"{get_data_directory()}." + (format_suggestion(path.name, entry_names) or " Check the path.")
    )


def _list_matrix_files(directory: Path, *excluded_files: str | None) -> list[str]:
    files = [
        path.relative_to(directory).as_posix()
        for path in find_data_files(directory, *(directory / file for file in excluded_files if file))
    ]
    if not files:
        raise EnnsError(
            f"{directory} holds no matrix. Copy one there, or list it under 'files' in {SPEC_FILE}."
        )
    return files


def _read_spec(directory: Path) -> dict[str, Any]:
    path = directory / SPEC_FILE
    if not directory.is_dir():
        raise EnnsError(f"There is no cohort directory {directory}. Check the name.")
    if not path.exists():
        if (directory / "cohort.yml").exists():
            raise EnnsError(f"{directory}: rename cohort.yml to {SPEC_FILE}.")
        return {}
    valid_keys = [*Settings.model_fields, *ComputeSettings.model_fields]
    values: dict[str, Any] = {}
    for key_node, value_node in _parse_yaml_entries(path):
        key, location = str(key_node.value).replace("-", "_"), f"{path}, line {key_node.start_mark.line + 1}"
        if key not in valid_keys:
            advice = format_suggestion(key, valid_keys) or " The keys are the flags of 'enns run --help'."
            if key == "name":
                advice = " A cohort is named after its directory."
            raise EnnsError(f"{location}: {quote_name(key_node.value)} is not a setting.{advice}")
        if key in values:
            raise EnnsError(
                f"{location}: {quote_name(key)} is given twice. Keep one; a list holds several values."
            )
        values[key] = _coerce_setting_value(key, _convert_yaml_node(value_node))
    return {key: value for key, value in values.items() if value is not None}


def _parse_yaml_entries(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    # Nodes keep scalars as strings, so the class "no" and the column "1.10" are not coerced.
    try:
        root = yaml.compose(path.read_bytes(), Loader=yaml.BaseLoader)
    except OSError as error:
        raise EnnsError(f"{path} cannot be read: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        location = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise EnnsError(
            f"{location} is not valid YAML ({getattr(error, 'problem', None) or 'not UTF-8 text'}). "
            "Write 'key: value' lines, and quote values that start with * or !."
        ) from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise EnnsError(f"{path} must hold 'key: value' lines, such as 'target: diagnosis'.")
    entries = root.value if root else []
    for _, value in entries:
        if value.tag.startswith("!"):
            raise EnnsError(
                f"{path}, line {value.start_mark.line + 1}: put {quote_name(value.tag)} in quotes."
            )
    return entries


def _convert_yaml_node(node: yaml.Node, depth: int = 0) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return None if depth == 0 and node.style is None and node.value in _YAML_NULLS else node.value
    if depth > 1:
        return None
    if isinstance(node, yaml.SequenceNode):
        return [_convert_yaml_node(item, depth + 1) for item in node.value]
    return {str(key.value): _convert_yaml_node(value, depth + 1) for key, value in node.value}


def _coerce_setting_value(key: str, value: Any) -> Any:
    """Expand YAML shorthand: a scalar for a list, and a mapping for ``KEY=VALUE`` entries."""
    if key in ("keep_samples", "drop_samples", "values") and isinstance(value, dict):
        values_by_column = {
            column: items if isinstance(items, list) else [items] for column, items in value.items()
        }
        return [f"{column}={','.join(map(str, items))}" for column, items in values_by_column.items()]
    if key == "map_label" and isinstance(value, dict):
        return [f"{old}={new}" for old, new in value.items()]
    field = Settings.model_fields.get(key)
    if field and isinstance(value, str) and (item_type := get_item_type(field.annotation)):
        return [value] if item_type is str else split_list(value)
    return value
