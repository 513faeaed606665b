"""The CSV and RNK files written alongside the report page."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..evaluation.intervals import UNDEFINED_INTERVAL
from ..utils.escaping import encode_csv
from ..utils.typing import Record
from .labels import get_model_labels
from .pool import build_transfer_table
from .views import OutcomeView

_SIGNAL_COLUMNS = ["signal", "probability", "feature", "inclusion", "nonlinear", "folds"]


def build_table_files(
    contents: Record, votes: pd.DataFrame, associations: pd.DataFrame | None, view: OutcomeView
) -> dict[str, bytes]:
    """Return the encoded tables by file name."""
    evaluation = contents["evaluation"]
    frames = {
        "signals.csv": _build_signal_table(contents["signals"]),
        "panel.csv": _build_panel_table(contents["panel"]),
        "features.csv": _build_feature_table(contents["features"], list(votes.columns)),
        "votes.csv": votes,
        "scores.csv": _build_score_table(evaluation, view),
        "preprocessing.csv": _build_preprocessing_table(contents["preprocessing"]),
    }
    if contents["pool"]:
        frames["cohorts.csv"] = build_transfer_table(contents["pool"])
    if contents["explanations"]:
        frames["explanations.csv"] = pd.DataFrame(contents["explanations"]).convert_dtypes()
    if curve := evaluation["use"]["decision_curve"]:
        frames["net-benefit.csv"] = pd.DataFrame(curve).rename(columns={"thresholds": "threshold"})
    if not evaluation["judged"]:
        frames |= {name: frames[name].head(0) for name in ("votes.csv", "scores.csv")}
    files = {name: encode_csv(frame) for name, frame in frames.items()}
    if subgroups := evaluation["use"]["subgroups"]:
        files["subgroups.csv"] = encode_subgroups(subgroups)
    if associations is not None:
        files["associations.csv"] = encode_csv(_downcast_associations(associations))
        files["associations.rnk"] = encode_rnk(associations["statistic"])
    return files


def encode_rnk(statistics: pd.Series) -> bytes:
    """Encode ``statistics`` in GSEA's RNK format: "name<TAB>score" lines in descending order.

    The format has no quoting, so unsafe characters in names are replaced by underscores.
    """
    ranked = statistics[np.isfinite(statistics)].sort_values(ascending=False, kind="stable")
    # A leading "#" starts a comment, and a spreadsheet treats a leading "=" as a formula.
    names = pc.replace_substring_regex(
        pa.array(ranked.index, pa.string()), r'[\x00-\x1f\x7f"]|^[#=+@ -]', "_"
    )
    lines = pc.binary_join_element_wise(names, pa.array(ranked.to_numpy(np.float32)).cast(pa.string()), "\t")
    return "\n".join([*lines.to_pylist(), ""]).encode()


def _downcast_associations(table: pd.DataFrame) -> pd.DataFrame:
    """Cast to float32, which halves the file size. Only p- and q-values need the range of float64."""
    float_columns = table.select_dtypes(np.float64).columns.difference(
        ["p_value", "q_value", "detection_q_value"]
    )
    return table.astype(dict.fromkeys(float_columns, np.float32)).reset_index()


def _build_signal_table(signals: list[Record]) -> pd.DataFrame:
    rows = [
        [number, signal["probability"], feature, inclusion, signal["nonlinear"], signal["folds"]]
        for number, signal in enumerate(signals, 1)
        for feature, inclusion in zip(signal["features"], signal["inclusion"], strict=True)
    ]
    return pd.DataFrame(rows, columns=_SIGNAL_COLUMNS)


def _build_panel_table(panel: list[Record]) -> pd.DataFrame:
    return pd.DataFrame(
        panel, columns=None if panel else ["feature", "direction", "weight", "signal", "q_value"]
    )


def _build_feature_table(features: list[Record], vote_columns: list[str]) -> pd.DataFrame:
    rows = [
        [
            *(row[column] for column in vote_columns),
            row["folds_in_panel"],
            row["folds_confirmed"],
            *((row["importance"] or UNDEFINED_INTERVAL)[key] for key in UNDEFINED_INTERVAL),
            " | ".join(proxy["feature"] for proxy in row["stand_ins"]),
        ]
        for row in features
    ]
    fold_columns = ["folds_in_panel", "folds_confirmed", "importance", "importance_low", "importance_high"]
    return pd.DataFrame(rows, columns=[*vote_columns, *fold_columns, "stand_ins"])


def _build_score_table(evaluation: Record, view: OutcomeView) -> pd.DataFrame:
    rows = [
        [
            model,
            metric,
            *(evaluation["scores"][model][metric][key] for key in UNDEFINED_INTERVAL),
            *(
                evaluation["gains"].get(model, {}).get(metric, UNDEFINED_INTERVAL)[key]
                for key in UNDEFINED_INTERVAL
            ),
        ]
        for model in get_model_labels(evaluation, view)
        for metric in evaluation["metrics"]
    ]
    gains = ["enns_gain", "enns_gain_low", "enns_gain_high"]
    return pd.DataFrame(rows, columns=["model", "metric", *UNDEFINED_INTERVAL, *gains])


def encode_subgroups(columns: list[Record]) -> bytes:
    rows = [
        {
            "column": column["column"],
            "subgroup": group["level"],
            "n": group["n"],
            "measure": column["metric"] if measure == "score" else f"calibration_{measure}",
            **group[measure],
            "p_value_of_difference": p_value,
        }
        for column in columns
        for group in column["groups"]
        for measure, p_value in column["p_values"].items()
    ]
    return encode_csv(pd.DataFrame(rows))


def encode_predictions(evaluation: Record, view: OutcomeView) -> bytes:
    """Return the CSV table of each sample's held-out predictions. It is not to be shared."""
    frames = [
        pd.DataFrame(
            {
                "sample": evaluation["held_out"]["samples"],
                "repeat": repeat,
                "fold": np.asarray(prediction.folds) + 1,
                **view.outcome.to_observed_columns(),
                **view.scorer.build_prediction_columns(prediction),
            }
        )
        for repeat, prediction in enumerate(view.repeats, 1)
    ]
    table = pd.concat(frames).rename(columns={"prediction": "predicted"})
    return encode_csv(table if evaluation["judged"] else table.head(0))


def _build_preprocessing_table(preprocessing: Record) -> pd.DataFrame:
    actions = ("dropped_constant", "dropped_missing", "dropped_inconsistent", "imputed")
    rows = [(name, action) for action in actions for name in preprocessing[action]]
    return pd.DataFrame(rows, columns=["feature", "action"])
