"""Plain-text and JSON output, and the options shared by the commands that use stored models."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import click

from ..io.findings import Finding
from ..utils.formatting import escape_control_characters


class VersionNumber(click.ParamType):
    """A model version, written as ``3`` or ``v3``."""

    name = "N"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        digits = str(value).removeprefix("v")
        if not digits.isdecimal():
            self.fail(
                f"{value!r} is not a version; pass a number that `enns models COHORT` lists.", param, ctx
            )
        return int(digits)


version_option = click.option(
    "--version", "version_number", type=VersionNumber(), help="The model's version. Default: the current one."
)
impute_option = click.option(
    "--impute-missing", is_flag=True, help="Impute training medians for model features missing from the file."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def print_line(text: str, err: bool = False) -> None:
    click.echo(escape_control_characters(text), err=err)


def print_json(value: dict[str, Any]) -> None:
    click.echo(json.dumps(value, indent=2))


def print_warnings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        print_line(f"Warning: {finding.message}", err=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    escaped_rows = [[escape_control_characters(cell) for cell in row] for row in (header, *rows)]
    for line in align_columns(escaped_rows):
        click.echo(line)


def align_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return one line per row, with the cells left-aligned in columns two spaces apart."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths, strict=True)).rstrip() for row in rows]
