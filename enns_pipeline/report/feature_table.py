"""The page's table of every feature, and its encoding for ``templates/features.js``."""

import base64
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from ..io.cohort import Cohort
from ..utils.escaping import UNSAFE_CELL_PATTERN
from ..utils.membership import compute_membership_mask
from ..utils.typing import Record
from .plots.associations import MIN_P_VALUE, Volcano
from .results import MAX_TOP_ASSOCIATIONS, map_to_source_columns, to_feature_records
from .views import OutcomeView

_RATIO_COLUMNS = [
    f"{name}{suffix}" for name in ("fold_change", "hazard_ratio") for suffix in ("", "_low", "_high")
]
_NUMERIC_COLUMNS = ["effect", "low", "high", *_RATIO_COLUMNS, "p_value", "q_value"]
_DOUBLE_PRECISION_COLUMNS = ("p_value", "q_value")
_DISPLAY_ONLY_COLUMNS = ("trend", "volcano_x")
#: The columns that have few distinct values, and so are shorter as codes.
_CODED_COLUMNS = ("signal", "vote_share", "panel_rank")


@dataclass(frozen=True)
class FeatureTable:
    """What the template needs: the leading rows for print, and all rows as JSON for the script."""

    columns: list[str]
    row_count: int
    leading_rows: list[Record]
    has_censored_rows: bool
    payload: Markup

    @classmethod
    def from_frame(cls, table: pd.DataFrame, volcano: Volcano | None) -> Self:
        """Encode the result of ``build_feature_frame``, whose first rows are the dots of ``volcano``."""
        if volcano:
            table = table.assign(
                volcano_x=np.pad(volcano.x, (0, len(table) - len(volcano.x)), constant_values=np.nan)
            )
        data = {
            "columns": {
                "feature": table.index.tolist(),
                **{key: _encode_column(table[key]) for key in table},
            },
            "csvColumns": ["feature", *table.columns.difference(_DISPLAY_ONLY_COLUMNS, sort=False)],
            "unsafeCellPattern": UNSAFE_CELL_PATTERN,
            "volcano": volcano and {"frames": volcano.frames, "minPValue": MIN_P_VALUE},
        }
        return cls(
            table.columns.tolist(),
            len(table),
            to_feature_records(table.head(MAX_TOP_ASSOCIATIONS)),
            bool(table["censored"].any()),
            htmlsafe_json_dumps(data, separators=(",", ":"), allow_nan=False),
        )


def build_feature_frame(
    contents: Record,
    cohort: Cohort,
    associations: pd.DataFrame | None,
    votes: pd.DataFrame,
    view: OutcomeView,
) -> pd.DataFrame:
    """Return one row for each feature: those of the ``associations`` table in its order, then the rest."""
    lost_features = pd.Index(
        [] if cohort.pool is None else cohort.pool.dropped_features["feature"], dtype=str
    )
    names = cohort.features.columns.append(lost_features)
    if associations is None or associations.empty:
        tested = pd.DataFrame(np.nan, names[:0], ["effect", "low", "high", "p_value", "q_value"])
    else:
        tested = _describe_associations(associations, view)
    untested_names = names[tested.index.get_indexer(names) < 0].unique()
    descriptions = np.select(
        [
            compute_membership_mask(untested_names, contents["preprocessing"]["dropped_constant"]),
            compute_membership_mask(untested_names, lost_features),
        ],
        ["not tested: constant", "not tested: missing from a cohort"],
        "not tested",
    )
    untested = pd.DataFrame(
        {
            "association": descriptions,
            "associated": False,
            "trend": "muted",
            "censored": False,
            "detection": "",
        },
        untested_names,
    )
    table = pd.concat([tested, untested])
    table["associated"], table["censored"] = table["associated"].astype(bool), table["censored"].astype(bool)
    if not contents["evaluation"]["judged"]:
        return table
    votes = votes.set_index("feature").reindex(table.index)
    table["signal"] = votes["signal"].where(votes["signal"] > 0)
    table["vote_share"] = votes["vote_share"].where(votes["status"] != "forced")
    if contents["settings"]["n_features"] != "all":
        # The levels of a category are one measurement, so they share a rank.
        source_columns = pd.Index(map_to_source_columns(contents["selected"], cohort))
        table["panel_rank"] = pd.Series(source_columns.factorize()[0] + 1, contents["selected"])
    return table


def _describe_associations(table: pd.DataFrame, view: OutcomeView) -> pd.DataFrame:
    is_associated = table["associated"].to_numpy()
    cases = table[is_associated].filter(["nonlinear", "by_detection", "contrast"])
    cases["statistic"] = table["statistic"][is_associated] > 0
    case_codes = cases.groupby(list(cases), sort=False, dropna=False).ngroup().to_numpy()
    case_descriptions = [
        view.describe_direction(case) + (", by detection" if case["by_detection"] and view.directions else "")
        for case in cases.drop_duplicates().to_dict("records")
    ]
    descriptions = np.full(len(table), "not associated", dtype=object)
    descriptions[is_associated] = np.array(case_descriptions, dtype=object)[case_codes]
    has_sign = ~table["nonlinear"].to_numpy() & (view.directions is not None)
    trends = np.select(
        [~is_associated, ~has_sign, table["statistic"].to_numpy() > 0], ["muted", "", "up"], "down"
    )
    # The counts by class are long and nearly unique, so only associated features keep them.
    detection = table["detection"].copy()
    is_abridged = ~is_associated & (detection != "")
    detection[is_abridged] = "detected in " + table["n_measured"][is_abridged].astype(str)
    columns = {"association": descriptions, "associated": is_associated, **table.filter(_NUMERIC_COLUMNS)}
    return pd.DataFrame(
        columns
        | {"censored": table["censored"] & table["effect"].notna(), "detection": detection, "trend": trends}
    )


def _encode_column(column: pd.Series) -> Record:
    """Return ``levels`` and ``codes`` (-1 if missing), or little-endian floats as base64 ``data``."""
    if column.dtype.kind != "f" or column.name in _CODED_COLUMNS:
        codes, levels = column.factorize()
        return {"levels": levels.tolist(), "codes": codes.tolist()}
    byte_count = 8 if column.name in _DOUBLE_PRECISION_COLUMNS else 4
    values = column.where(np.isfinite(column)).to_numpy(f"<f{byte_count}")
    return {"bits": 8 * byte_count, "data": base64.b64encode(values.tobytes()).decode()}
