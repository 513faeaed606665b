"""``enns models``: list, promote and roll back model versions."""

from collections.abc import Iterator
from typing import Any

import click

from ..utils.formatting import format_list, quote_name
from .output import VersionNumber, json_option, print_json, print_line, print_table

PREVIOUS_VERSION = 0
MAX_LISTED_NAMES = 8


@click.command()
@click.argument("cohort", required=False)
@click.option(
    "--promote", type=VersionNumber(), help="Make this version current, regardless of the gate's decision."
)
@click.option(
    "--rollback",
    type=VersionNumber(),
    is_flag=False,
    flag_value=PREVIOUS_VERSION,
    metavar="[N]",
    help="Roll back to the previously current version, or to version N.",
)
@json_option
def models(cohort: str | None, promote: int | None, rollback: int | None, as_json: bool) -> None:
    """List model versions, or set the current version.

    Without COHORT it lists every cohort; with it, also each version's changes and decisions. --json
    adds each version's features and lineage.
    """
    from ..pipeline.notifications import notify_decision
    from ..registry.model_registry import ModelRegistry
    from ..registry.store.core import open_store
    from ..registry.store.layout import list_cohort_names
    from ..registry.version_history import describe_versions

    store = open_store()
    requested_numbers = [number for number in (promote, rollback) if number is not None]
    if requested_numbers:
        if cohort is None or len(requested_numbers) > 1:
            raise click.UsageError("Use `enns models COHORT --promote N` or `enns models COHORT --rollback`.")
        registry = ModelRegistry(store, cohort)
        decision = (
            registry.roll_back()
            if rollback == PREVIOUS_VERSION
            else registry.promote_version(requested_numbers[0])
        )
        print_line(decision.reason, err=as_json)
        notify_decision(cohort, decision)
    listings = [
        describe_versions(ModelRegistry(store, name))
        for name in (list_cohort_names(store) if cohort is None else [cohort])
    ]
    if as_json:
        print_json({"cohorts": listings} if cohort is None else listings[0])
    elif listings:
        _print_versions(listings, with_details=cohort is not None)
    else:
        print_line(f"There is no model in {store.url} yet. Train one with `enns run`.")


def _print_versions(listings: list[dict[str, Any]], with_details: bool) -> None:
    from ..registry.decision_log import format_timestamp

    header = [
        "Cohort",
        "Version",
        "State",
        "Created (UTC)",
        "Samples",
        "Associated",
        "Signals",
        "Panel",
        "Held-out scores (95% interval)",
        "Changed",
    ]
    rows = [
        [listing["cohort"], *_format_version_row(version)]
        for listing in listings
        for version in listing["versions"]
    ]
    print_table(header, rows)
    for listing in listings:
        decisions = [decision for version in listing["versions"] for decision in version["decisions"]]
        decision_lines = [
            f"{format_timestamp(decision['time'])}  {decision['reason']}"
            for decision in sorted(decisions, key=lambda decision: decision["time"])
        ]
        for lines in (list(_iter_change_lines(listing["versions"])), decision_lines):
            if with_details and lines:
                for line in ("", *lines):
                    print_line(line)
        for message in listing["damaged"]:
            print_line(f"Warning: {message}", err=True)


def _format_version_row(version: Any) -> list[str]:
    from ..registry.decision_log import format_timestamp

    if not version["intact"]:
        return [str(version["version"]), "current, damaged" if version["current"] else "damaged", *[""] * 7]
    return [
        str(version["version"]),
        _get_version_state(version),
        format_timestamp(version["created"]),
        str(version["n_samples"]),
        "" if version["n_associated"] is None else str(version["n_associated"]),
        str(len(version["signals"])),
        str(version["panel_size"]),
        ", ".join(_iter_scores(version)),
        _summarize_changes(version["changes"]) if version["changes"] else "",
    ]


def _iter_scores(version: dict[str, Any]) -> Iterator[str]:
    from ..metrics import SCORERS

    metrics = version.get("metrics", {})
    for name in SCORERS[version["task"]].select_headline_metrics(metrics):
        if metrics.get(name) is not None:
            low, high = version.get("intervals", {}).get(name, (None, None))
            yield f"{name} {metrics[name]:.3g}" + ("" if low is None else f" ({low:.3g} to {high:.3g})")


def _get_version_state(version: dict[str, Any]) -> str:
    if version["current"]:
        return "current"
    if not version["decisions"]:
        return "not evaluated"
    submissions = [decision for decision in version["decisions"] if decision["by"] != "trial"]
    if not submissions:
        return "trial"
    return "replaced" if submissions[-1]["passed"] else "refused"


def _summarize_changes(changes: dict[str, Any]) -> str:
    added_count, removed_count = (len(changes["panel"][key]) for key in ("added", "removed"))
    parts = [f"panel +{added_count} -{removed_count}"] if added_count or removed_count else []
    return ", ".join([*parts, *(part for part in ("data", "code") if changes[part]), *changes["settings"]])


def _iter_change_lines(versions: list[dict[str, Any]]) -> Iterator[str]:
    versions_by_number = {version["version"]: version for version in versions}
    for version in versions:
        if not (changes := version.get("changes")):
            continue
        yield f"Version {version['version']}, since version {changes['since']}:"
        yield f"  Panel: {'; '.join(_iter_name_changes(changes['panel'])) or 'unchanged'}"
        data_changes = "; ".join(_iter_data_changes(versions_by_number[changes["since"]], version))
        other_changes = "other values, labels or annotations" if changes["data"] else "unchanged"
        yield f"  Data: {data_changes or other_changes}"
        if settings := changes["settings"]:
            yield "  Settings: " + "; ".join(
                f"{name} from {old} to {new}" for name, (old, new) in settings.items()
            )


def _iter_data_changes(previous: dict[str, Any], version: dict[str, Any]) -> Iterator[str]:
    if version["changes"]["n_samples"]:
        yield f"from {previous['n_samples']:,} to {version['n_samples']:,} samples"
    if (old_counts := previous.get("classes")) and (new_counts := version.get("classes")):
        for label in old_counts | new_counts:
            if difference := new_counts.get(label, 0) - old_counts.get(label, 0):
                yield f"{quote_name(label)} {difference:+,}"
    yield from _iter_name_changes(version["changes"]["features"])


def _iter_name_changes(names_by_change: dict[str, list[str]]) -> Iterator[str]:
    for change, names in names_by_change.items():
        if names:
            yield f"{change} {format_list(names, MAX_LISTED_NAMES)}"
