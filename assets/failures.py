"""Conversion of an ``EnnsError`` to a Dagster failure without retries, and notification of failed runs."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any

import dagster as dg

from enns_pipeline.pipeline.notifications import notify_failure
from enns_pipeline.registry.store import layout
from enns_pipeline.registry.store.core import Store, open_store
from enns_pipeline.utils.exceptions import EnnsError

from .partitions import get_run_cohort
from .setting_keys import replace_flags_with_keys


def build_failure(error: EnnsError) -> dg.Failure:
    return dg.Failure(replace_flags_with_keys(str(error)), allow_retries=False)


def raise_as_dagster_failure(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate the function of an op or an asset, whose first parameter is its context."""

    @wraps(compute)
    def iter_events(context: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        with _convert_errors(context.run.run_id):
            yield from compute(context, *args, **kwargs)

    @wraps(compute)
    def compute_output(context: Any, *args: Any, **kwargs: Any) -> Any:
        with _convert_errors(context.run.run_id):
            return compute(context, *args, **kwargs)

    return iter_events if inspect.isgeneratorfunction(compute) else compute_output


def find_command_line_message(store: Store, run_id: str) -> str | None:
    """Return the message of the run's error with its flags, if they were replaced by keys for the UI."""
    with suppress(KeyError):
        return store.read_json(_build_message_key(run_id))
    return None


def notify_run_failure(run: dg.DagsterRun) -> None:
    """Post the failure of ``run`` to the webhook, unless another step or sensor has posted it."""
    with suppress(EnnsError):  # An unwritable store may be the cause of the failure.
        if not open_store().write_artifact(layout.build_run_key(run.run_id, "failure-notified"), {}):
            return
    notify_failure(get_run_cohort(run), run.run_id)


@contextmanager
def _convert_errors(run_id: str) -> Iterator[None]:
    try:
        yield
    except EnnsError as error:
        failure = build_failure(error)
        if failure.description != str(error):
            with suppress(EnnsError):  # An unwritable store must not replace the original error.
                open_store().write_json(_build_message_key(run_id), str(error))
        raise failure from None


def _build_message_key(run_id: str) -> str:
    return layout.build_run_key(run_id, "error.json")
