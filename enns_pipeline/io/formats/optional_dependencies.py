"""Import of the optional dependencies that only some formats need."""

from importlib import import_module
from types import ModuleType

from ...utils.exceptions import EnnsError

#: For each extra, the distribution name by import name.
_EXTRAS = {
    "hdf5": {"anndata": "anndata", "h5py": "h5py"},
    "formats": {"rdata": "rdata", "pyreadstat": "pyreadstat"},
    "biom": {"biom": "biom-format"},
    "genotypes": {"cyvcf2": "cyvcf2", "bed_reader": "bed-reader"},
}


def import_optional(name: str, source: str) -> ModuleType:
    """Import the module ``name``, or raise an ``EnnsError`` with the command that installs its extra."""
    try:
        return import_module(name)
    except ImportError:
        extra = next(extra for extra, packages in _EXTRAS.items() if name.partition(".")[0] in packages)
        raise EnnsError(
            f"Reading {source} needs the '{extra}' extra. Install it with: pip install "
            f"{' '.join(_EXTRAS[extra].values())} (or, in a checkout, pip install '.[{extra}]')"
        ) from None
