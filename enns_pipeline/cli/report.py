"""``enns report``: open or export a stored report."""

import tempfile
import webbrowser
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..utils.exceptions import EnnsError
from .output import print_line, version_option

if TYPE_CHECKING:
    from ..registry.store.core import Artifact


@click.command()
@click.argument("cohort")
@version_option
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIRECTORY",
    help="Copy the page, its tables and its figures into this new or empty directory.",
)
@click.option(
    "--include-samples",
    is_flag=True,
    help="Also give the ids of single samples, and the table of their labels and predictions.",
)
@click.option("--no-open", is_flag=True, help="Only print the page's path.")
def report(
    cohort: str, version_number: int | None, output: Path | None, include_samples: bool, no_open: bool
) -> None:
    """Open a cohort's report in the browser.

    COHORT is a name that `enns models` lists. The report holds no sample id and no table by sample, unless
    --include-samples is given. A report in a bucket is downloaded first.
    """
    from ..pipeline import report_store
    from ..registry.model_registry import ModelRegistry
    from ..registry.store import layout
    from ..registry.store.core import open_store

    store = open_store()
    registry = ModelRegistry(store, cohort)
    newest, current = registry.require_version_numbers()[-1], registry.get_current_number()
    version_number = registry.get_version(version_number or current or newest).number
    if version_number == current != newest:
        print_line(
            f"This is the current version, {version_number}. For the newest, add --version {newest}.",
            err=True,
        )
    key = layout.build_report_key(cohort, version_number)
    recovery_hint = "Run the cohort again to create it."
    if not store.has_artifact(key):
        raise EnnsError(f"Version {version_number} of {cohort} has no report. {recovery_hint}")
    artifact = store.read_artifact(key, recovery_hint)
    files = _read_files(artifact)
    needs_copy = "://" in store.url
    if include_samples:
        try:
            artifact = report_store.read_sample_files(store, key, recovery_hint)
        except KeyError:
            raise EnnsError(
                f"The sample data of version {version_number} of {cohort} were removed from the store. "
                f"{recovery_hint}"
            ) from None
        files |= _read_files(artifact)
    elif report_store.is_legacy_report(artifact):
        from ..report.legacy import redact_legacy_report

        files, needs_copy = redact_legacy_report(files), True
    if output is None and needs_copy:
        output = Path(tempfile.mkdtemp(prefix="enns-report-"))
    page_path = (
        Path(artifact.get_path("report.html"))
        if output is None
        else _copy_files(files, output) / "report.html"
    )
    click.echo(page_path)
    if not no_open and not webbrowser.open(page_path.as_uri()):
        print_line(
            "No browser could be started. The page is self-contained: copy it to a machine with a browser.",
            err=True,
        )


def _read_files(artifact: Artifact) -> dict[str, bytes]:
    return {name: artifact.read_file(name) for name in artifact.file_names}


def _copy_files(files: dict[str, bytes], output_directory: Path) -> Path:
    try:
        output_directory.mkdir(parents=True, exist_ok=True)
        if any(output_directory.iterdir()):
            raise EnnsError(
                f"{output_directory} is not empty. Pass a new directory, so that no file is overwritten."
            )
        for name, content in files.items():
            (output_directory / name).write_bytes(content)
    except OSError as error:
        raise EnnsError(
            f"Cannot write to {output_directory}: {error.strerror}. Pass a different --output."
        ) from None
    return output_directory.resolve()
