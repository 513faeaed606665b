"""Local suppression of Dagster's warnings about features that are not final."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import dagster as dg


@contextmanager
def ignore_api_warnings() -> Iterator[None]:
    """Partitioned checks are in preview. Data versions and the bootstraps' partition mapping are in beta."""
    with warnings.catch_warnings():
        for category in (dg.PreviewWarning, dg.BetaWarning):
            warnings.simplefilter("ignore", category)
        # Dagster itself calls this function when it stores a check evaluation that was not planned.
        warnings.filterwarnings("ignore", r".*utcfromtimestamp", DeprecationWarning)
        yield
