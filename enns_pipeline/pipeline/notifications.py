"""Webhook notifications of failures, refusals and promotions.

A payload has no error message and no gate reason, since those can quote sample ids, labels and values.
"""

import base64
import json
import logging
import threading
import urllib.request
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from http.client import HTTPException
from typing import Any, Literal
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit

from ..registry.decision_log import PromotionDecision, get_utc_timestamp
from ..utils.exceptions import EnnsError
from .operations import load_operations

TIMEOUT_SECONDS = 3.0

logger = logging.getLogger(__name__)


def notify_decision(cohort: str, decision: PromotionDecision) -> None:
    """Post a promotion or a refusal. A trial that was not submitted for promotion posts nothing."""
    if decision.by == "trial":
        return
    rule = "manual" if decision.by == "hand" else decision.rule
    details = {"version": decision.version, "current_version": decision.current, "rule": rule}
    if decision.passed:
        _notify("promotion", cohort, f"version {decision.version} is now current.", details)
    else:
        _notify("refusal", cohort, f"version {decision.version} was not promoted ({rule}).", details)


def notify_failure(cohort: str | None, run_id: str | None = None) -> None:
    """Post the failure of a run. ``cohort`` is None if the run has no cohort partition."""
    _notify("failure", cohort, "a run failed.", {"run_id": run_id})


@contextmanager
def notify_on_failure(cohort: str) -> Iterator[None]:
    """Post a failure if the block raises an exception. An interrupt is not a failure."""
    try:
        yield
    except Exception:
        notify_failure(cohort)
        raise


def _notify(
    event: Literal["failure", "refusal", "promotion"], cohort: str | None, text: str, details: dict[str, Any]
) -> None:
    try:
        webhook_url = load_operations().notifications.webhook_url
    except EnnsError as error:
        logger.warning("The %s notification was not sent. %s", event, error)
        return
    if webhook_url is None:
        return
    text = f"ENNS cohort {cohort}: {text}" if cohort else f"ENNS: {text}"
    payload = {"event": event, "cohort": cohort, **details, "time": get_utc_timestamp(), "text": text}
    if cause := _post_with_deadline(webhook_url.get_secret_value(), payload):
        logger.warning("The %s notification was not delivered to webhook_url: %s.", event, cause)


def _post_with_deadline(url: str, payload: dict[str, Any]) -> str | None:
    """Run ``_post_json`` for at most ``TIMEOUT_SECONDS``.

    A socket timeout bounds neither name resolution nor a response that arrives byte by byte.
    """
    result: Future[str | None] = Future()
    threading.Thread(target=lambda: result.set_result(_post_json(url, payload)), daemon=True).start()
    try:
        return result.result(TIMEOUT_SECONDS)
    except TimeoutError:
        return f"no response within {TIMEOUT_SECONDS:g} s"


def _post_json(url: str, payload: dict[str, Any]) -> str | None:
    """Post ``payload`` and return None, or the cause of a failure without any part of ``url``."""
    parts = urlsplit(url)
    credentials, _, host = parts.netloc.rpartition("@")
    headers = {"Content-Type": "application/json", "User-Agent": "enns-pipeline"}
    if credentials:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(credentials).encode()).decode()}"
    request = urllib.request.Request(
        parts._replace(netloc=host).geturl(), json.dumps(payload).encode(), headers
    )
    try:
        urllib.request.build_opener(_RejectRedirects).open(request, timeout=2 * TIMEOUT_SECONDS).close()
    except HTTPError as error:
        error.close()
        return f"HTTP status {error.code}"
    except (OSError, HTTPException, ValueError) as error:
        # Only the type is reported, since the message can contain the URL.
        cause = getattr(error, "reason", None)
        return type(cause if isinstance(cause, Exception) else error).__name__
    return None


class _RejectRedirects(urllib.request.HTTPRedirectHandler):
    """Treats a redirect as an error. The default handler would repeat it as a GET without the payload."""

    def redirect_request(self, *_arguments: Any, **_keywords: Any) -> None:
        return None
