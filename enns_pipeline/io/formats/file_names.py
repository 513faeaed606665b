"""File name helpers: format suffixes, stems and companion files."""

from collections.abc import Collection
from itertools import product
from pathlib import Path

COMPRESSION_SUFFIXES = (".gz", ".bgz", ".bz2", ".xz", ".zst", ".zip")
_NON_DATA_PREFIXES = (".", "~$", "readme", "license", "notes.", "manifest.")


def _strip_compression_suffix(path: Path) -> Path:
    return Path(path.stem) if path.suffix.lower() in COMPRESSION_SUFFIXES else path


def get_format_suffix(path: Path) -> str:
    """Return the lowercase suffix before any compression suffix: ``.csv`` for ``counts.CSV.gz``."""
    return _strip_compression_suffix(path).suffix.lower()


def get_stem(path: Path) -> str:
    """Return the name without format and compression suffixes: ``counts`` for ``counts.CSV.gz``."""
    return _strip_compression_suffix(path).stem


def is_data_file(path: Path, suffixes: Collection[str]) -> bool:
    """Return whether ``path`` is a file with one of ``suffixes``, and not a hidden, lock or readme file."""
    return (
        get_format_suffix(path) in suffixes
        and not path.name.lower().startswith(_NON_DATA_PREFIXES)
        and path.is_file()
    )


def find_companion_files(path: Path) -> list[Path]:
    """Return the existing files that contain the feature and sample names of a .mtx or .bed file."""
    if get_format_suffix(path) == ".bed":
        return [candidate for suffix in (".bim", ".fam") if (candidate := path.with_suffix(suffix)).is_file()]
    if get_format_suffix(path) != ".mtx":
        return []
    stem = get_stem(path)
    prefixes = [stem.removesuffix("matrix"), f"{stem}_", f"{stem}.", ""]
    companions = []
    for base_names in (("features", "genes"), ("barcodes",)):
        names = product(prefixes, base_names, (".tsv", ".txt"), ("", ".gz"))
        companions += [candidate for name in names if (candidate := path.with_name("".join(name))).is_file()][
            :1
        ]
    return companions
