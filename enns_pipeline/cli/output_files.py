"""Validation and atomic writing of the file that ``--output`` names."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..utils.exceptions import EnnsError

if TYPE_CHECKING:
    from ..registry.versions import ModelVersion


def validate_output_path(
    output: str, example_name: str, inputs: Sequence[str], version: ModelVersion
) -> None:
    """Raise ``EnnsError`` if ``output`` is a directory, one of ``inputs``, or a file of ``version``."""
    path = Path(output)
    if path.is_dir() or output.endswith(("/", os.sep)):
        raise EnnsError(f"{path} is a directory. Set --output to a file, such as {path / example_name}.")
    is_input = path.exists() and any(Path(file).exists() and path.samefile(file) for file in inputs)
    if is_input or version.lineage.has_source(path):
        raise EnnsError(f"--output {path} would overwrite an input file. Pass a different path.")
    if path.resolve().is_relative_to(Path(version.path).resolve()):
        raise EnnsError(
            f"--output {path} is inside the stored model, which is immutable. Pass a different path."
        )


def write_atomically(output: Path, data: bytes) -> None:
    """Write ``data`` through a temporary file, so that a failed write leaves an existing file intact."""
    try:
        if output.exists() and not output.is_file():  # A pipe or a device cannot be replaced.
            output.write_bytes(data)
            return
        target_path = output.resolve()
        target_path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path = target_path.with_name(f".enns-{os.getpid()}.part")
        try:
            temporary_path.write_bytes(data)
            temporary_path.replace(target_path)
        finally:
            temporary_path.unlink(missing_ok=True)
    except OSError as error:
        raise EnnsError(f"Cannot write {output}: {error.strerror}. Pass a different --output.") from None
