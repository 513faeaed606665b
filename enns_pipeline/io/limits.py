"""Size limits above which a file is rejected, so that it cannot exhaust memory."""

from ..utils.exceptions import EnnsError

MAX_ROWS_OR_COLUMNS = 2_000_000
MAX_LONG_TABLE_ROWS = 50_000_000
MAX_CELLS = 500_000_000
MAX_SAMPLES = 100_000
MAX_BYTES = 8 * 2**30
#: Mostly-zero tables compress about 100-fold. The ratio is checked only above ``RATIO_CHECK_MIN_BYTES``.
MAX_COMPRESSION_RATIO = 300
RATIO_CHECK_MIN_BYTES = 64 * 2**20


def is_within_limits(n_rows: int, n_columns: int) -> bool:
    return max(n_rows, n_columns) <= MAX_ROWS_OR_COLUMNS and n_rows * n_columns <= MAX_CELLS


def check_shape(source: str, n_rows: int, n_columns: int, is_long: bool = False) -> None:
    """Raise if the shape exceeds the limits. With ``is_long``, ``MAX_LONG_TABLE_ROWS`` rows are allowed."""
    if is_long and n_rows <= MAX_LONG_TABLE_ROWS and n_rows * n_columns <= MAX_CELLS:
        return
    if not is_within_limits(n_rows, n_columns):
        raise EnnsError(
            f"{source} has at least {n_rows:,} rows and {n_columns:,} columns; the limit is "
            f"{MAX_ROWS_OR_COLUMNS:,} of either and {MAX_CELLS:,} cells. Keep fewer features or samples."
            + (
                " For a long table, pass --shape long."
                if n_columns > 2 and not is_long and n_rows > MAX_ROWS_OR_COLUMNS
                else ""
            )
        )


def check_size(source: str, decompressed_size: int, compressed_size: int | None = None) -> None:
    """Raise if ``decompressed_size`` exceeds ``MAX_BYTES`` or the compression ratio is implausible."""
    if decompressed_size > MAX_BYTES:
        raise EnnsError(
            f"{source} holds more than the limit of {MAX_BYTES // 2**30} GB. Keep fewer features or samples."
        )
    if compressed_size is not None and decompressed_size > max(
        RATIO_CHECK_MIN_BYTES, MAX_COMPRESSION_RATIO * compressed_size
    ):
        raise EnnsError(
            f"{source} decompresses to more than the limit of {MAX_COMPRESSION_RATIO} times its size, which "
            "no measured table does. If it is one, decompress it yourself."
        )
