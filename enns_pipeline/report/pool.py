"""Report content for pooled cohorts: members, held-out scores and per-cohort effects."""

import numpy as np
import pandas as pd

from ..io.pool import Pool
from ..stats.associations.meta_analysis import CRITICAL_Z, SITE_EFFECT_PREFIX, SITE_ERROR_PREFIX
from ..utils.formatting import format_count, format_number, quote_in_prose
from ..utils.typing import Record
from .labels import format_metric_inline
from .plots.base import (
    BLUE,
    LIGHT_GRAY,
    TEXT_COLOR,
    Plot,
    create_subplot_grid,
    draw_row_labels,
    estimate_text_width,
    truncate_label,
)
from .views import OutcomeView

MAX_FOREST_PLOTS = 6
ROW_HEIGHT = 0.17


def build_pool_record(pool: Pool, evaluation: Record, view: OutcomeView) -> Record:
    """Return each member's held-out scores and the scores of models trained on a single member."""
    scores = evaluation["pool"]["members"]
    metrics = [name for name in view.scorer.primary_metrics if name in scores[pool.member_names[0]]["scores"]]
    return {
        "metrics": metrics,
        "members": [
            {
                "name": member.name,
                "n_features": member.n_features,
                "values": member.value_description,
                **scores[member.name],
            }
            for member in pool.members
        ],
        "transfer": evaluation["pool"]["transfer"],
        "n_lost": len(pool.dropped_features),
    }


def format_pool_statement(record: Record) -> str:
    metric = record["metrics"][0]
    scores = {member["name"]: member["scores"][metric]["value"] for member in record["members"]}
    sorted_scores = sorted((value, name) for name, value in scores.items() if value is not None)
    text = f"Each of the {format_count(len(scores), 'cohort')} was held out, and aligned without its labels"
    if not sorted_scores:
        return f"{text}."
    low, high = (
        f"{format_number(value, metric)} in {quote_in_prose(name)}"
        for value, name in (sorted_scores[0], sorted_scores[-1])
    )
    return f"{text}: {format_metric_inline(metric)} ranges from {low} to {high}."


def build_transfer_table(record: Record) -> pd.DataFrame:
    """Return each member's scores when trained on all other members, and on each single member."""
    rows = [
        ["all others", member["name"], metric, *(score[key] for key in ("value", "low", "high"))]
        for member in record["members"]
        for metric, score in member["scores"].items()
    ]
    rows += [
        [trained_on, scored_on, metric, value, None, None]
        for trained_on, targets in record["transfer"].items()
        for scored_on, scores in targets.items()
        for metric, value in scores.items()
    ]
    return pd.DataFrame(rows, columns=["trained_on", "scored_on", "metric", "value", "low", "high"])


def plot_effects_by_cohort(table: pd.DataFrame, members: list[str]) -> Plot | None:
    """Draw forest plots of the strongest associations that have an effect estimate."""
    table = table[table["associated"] & table["effect"].notna()].head(MAX_FOREST_PLOTS)
    members = [name for name in members if SITE_EFFECT_PREFIX + name in table]
    if table.empty or not members:
        return None
    names = [*(truncate_label(name, 18) for name in members), "pooled"]
    figure, subplots = create_subplot_grid(
        len(table),
        0.95 + ROW_HEIGHT * len(names),
        2,
        title_height=0.2,
        left=estimate_text_width(names) + 0.15,
    )
    for axes, (feature, row) in zip(subplots, table.iterrows(), strict=True):
        effects = row[[SITE_EFFECT_PREFIX + name for name in members]].to_numpy(np.float64)
        half_widths = CRITICAL_Z * row[[SITE_ERROR_PREFIX + name for name in members]].to_numpy(np.float64)
        axes.axvline(0, color=LIGHT_GRAY, linestyle="--")
        axes.hlines(
            range(len(members)), effects - half_widths, effects + half_widths, colors=BLUE, linewidth=1.2
        )
        axes.plot(effects, range(len(members)), "s", color=BLUE, markersize=4)
        diamond = [row["low"], row["effect"], row["high"], row["effect"]]
        axes.fill(diamond, len(members) + np.array([0, -0.3, 0, 0.3]), color=TEXT_COLOR)
        draw_row_labels(axes, names)
        axes.locator_params(axis="x", nbins=4)
        heterogeneity_label = f", I² {row['i_squared']:.0%}" if np.isfinite(row["i_squared"]) else ""
        axes.set_title(truncate_label(feature, 24) + heterogeneity_label, loc="left", weight="bold", size=8.5)
    caption = (
        "Each cohort's effect on the pool's common scale with its 95% interval, and the random-effects "
        "estimate. I² is the fraction of the variation between cohorts that is beyond chance."
    )
    return Plot("The leading features in each cohort", caption, figure)
