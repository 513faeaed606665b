"""Entry point of the ``enns`` command."""

import codecs
import io
import os
import sys
from collections import Counter
from importlib import import_module
from typing import Any

import click

from ..utils.exceptions import EnnsError
from ..utils.gc_threshold import raise_gc_threshold

# Each is a module of this package that defines a click command of the same name.
COMMANDS = (
    "run",
    "pool",
    "report",
    "check",
    "predict",
    "validate",
    "export",
    "models",
    "backfill",
    "prune",
    "device",
    "ui",
    "example",
)
ENCODING_ERROR_HANDLER = "enns_plain"
ASCII_REPLACEMENTS = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "x",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{PLUS-MINUS SIGN}": "+/-",
    "\N{SUPERSCRIPT TWO}": "2",
    "\N{MIDDLE DOT}": "*",
}


class LazyGroup(click.Group):
    """Group that imports commands on demand and prints an ``EnnsError`` without a traceback."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        install_encoding_fallback()
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module(f".{cmd_name}", __package__), cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, command_args = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            check_repeated_flags(click.Context(command, ctx, name), command_args)
        return name, command, command_args

    def invoke(self, ctx: click.Context) -> Any:
        raise_gc_threshold()
        set_blas_thread_timeout()
        try:
            return super().invoke(ctx)
        except EnnsError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=LazyGroup)
@click.version_option(package_name="enns-pipeline")
def main() -> None:
    """Find the few features that matter in a wide table, and how well they predict."""


def check_repeated_flags(ctx: click.Context, args: list[str]) -> None:
    """Raise ``UsageError`` if ``args`` repeat a single-valued flag. Click would keep its last value."""
    _, _, parameters = ctx.command.make_parser(ctx).parse_args(list(args))
    for parameter, count in Counter(parameters).items():
        if count > 1 and not parameter.multiple:
            flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
            raise click.UsageError(f"{flags} is given {count} times, but takes one value. Give it once.", ctx)


def set_blas_thread_timeout() -> None:
    """Shorten OpenBLAS's busy-wait after each matrix product, which occupies cores that the folds need."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # log2 of the timeout in CPU cycles.


def install_encoding_fallback() -> None:
    """Prevent encoding errors on stdout and stderr, which use a code page when redirected on Windows."""
    codecs.register_error(ENCODING_ERROR_HANDLER, _replace_with_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=ENCODING_ERROR_HANDLER)


def _replace_with_ascii(error: UnicodeError) -> tuple[str, int]:
    """Replace symbols by ASCII equivalents, and escape other characters so that names stay distinct."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    unencodable = error.object[error.start : error.end]
    return "".join(ASCII_REPLACEMENTS.get(char) or ascii(char)[1:-1] for char in unencodable), error.end
