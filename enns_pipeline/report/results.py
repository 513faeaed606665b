"""Tables and JSON records of a run's results: associations, signals, panel, formula and votes."""

from typing import Any

import numpy as np
import pandas as pd

from ..evaluation.feature_status import get_top_feature_indices
from ..evaluation.importance import tile_with_replacements
from ..fitting.result import FitResult, build_panel_table
from ..io.cohort import Cohort
from ..preprocessing.preprocessor import Preprocessor
from ..selection.result import SelectionResult
from ..utils.formatting import to_single_line
from ..utils.typing import Record
from .views import OutcomeView

MAX_TOP_ASSOCIATIONS = 50
MIN_TOP_ASSOCIATIONS = 5
FORMULA_NUMBER_FORMAT = ".7g"
MAX_EFFECT_CURVES = 6
MAX_PARTIAL_DEPENDENCE_ROWS = 200
CURVE_QUANTILES = np.linspace(0.02, 0.98, 25)


def to_feature_records(table: pd.DataFrame) -> list[Record]:
    """Convert rows to JSON records, with the index as ``feature`` and None for NaN and infinity."""
    table = table.replace([np.inf, -np.inf], np.nan).rename_axis("feature").reset_index()
    return table.astype(object).where(table.notna(), None).to_dict("records")


def build_association_table(
    associations: pd.DataFrame,
    fit: FitResult,
    statuses: pd.DataFrame,
    is_log_scale: pd.Series,
    view: OutcomeView,
) -> pd.DataFrame:
    """Return the tested features, indexed by name and sorted by p-value, then by absolute statistic."""
    features = associations.index
    signal = statuses["signal"].reindex(features, fill_value=0)
    table = associations.assign(
        **view.compute_ratios(associations, is_log_scale[features].to_numpy()),
        associated=associations["q_value"] <= fit.settings.fdr,
        signal=signal.astype("Int64").mask(signal == 0),
        in_panel=statuses["in_panel"].reindex(features, fill_value=False) & (not fit.uses_all_features),
    )
    p_values = table["p_value"].to_numpy()
    order = np.lexsort((-table["statistic"].abs().to_numpy(), p_values))
    return table.iloc[order[: np.isfinite(p_values).sum()]]


def build_associations_record(table: pd.DataFrame, view: OutcomeView, fdr: float) -> Record:
    """Return the counts of associated features and the top rows of ``table``."""
    associated = table[table["associated"]]
    linear_statistics = associated["statistic"][~associated["nonlinear"]]
    top_rows = table.head(int(np.clip(len(associated), MIN_TOP_ASSOCIATIONS, MAX_TOP_ASSOCIATIONS)))
    unequally_detected = table[~table["associated"] & (table["detection_q_value"] <= fdr)]
    unequally_detected = unequally_detected.sort_values("detection_q_value")[
        ["detection", "detection_q_value"]
    ]
    return {
        "effect": view.outcome.build_contrast().effect_description,
        "n_tested": len(table),
        "n_negative": int((linear_statistics < 0).sum()),
        "n_positive": int((linear_statistics > 0).sum()),
        "n_nonlinear": int(associated["nonlinear"].sum()),
        "n_by_detection": int(associated["by_detection"].sum()),
        "n_censored": int(associated["censored"].sum()),
        "n_with_holes": int((table["detection"] != "").sum()),
        "n_detected_unequally": len(unequally_detected),
        "detected_unequally": to_feature_records(unequally_detected.head(MAX_TOP_ASSOCIATIONS)),
        "leading": [
            row | {"direction": view.describe_direction(row)} for row in to_feature_records(top_rows)
        ],
    }


def build_signal_records(fit: FitResult, evaluation: Record) -> list[Record]:
    """Return one record for each signal.

    ``folds`` is the number of folds whose training samples gave a signal that shares a feature with it.
    """
    records = []
    for signal in fit.selection.signals:
        names = fit.get_feature_names(signal.features)
        is_in_fold = (
            any(set(names) & set(fold_signal) for fold_signal in fold["signals"])
            for fold in evaluation["folds"]
        )
        records.append(
            {
                "features": names,
                "probability": _to_finite_or_none(signal.probability),
                "inclusion": [
                    _to_finite_or_none(probability) for probability in signal.inclusion_probabilities
                ],
                "together": fit.get_feature_names(signal.lead_features) if signal.n_leads > 1 else [],
                "nonlinear": bool(signal.nonlinear),
                "folds": sum(is_in_fold),
            }
        )
    return records


def build_panel_record(
    fit: FitResult, associations: pd.DataFrame | None, preprocessor: Preprocessor, view: OutcomeView
) -> Record:
    """Return the panel's rows, its formula if the model is linear, and the reference features.

    Weights are signed to refer to ``view.prediction_label``. With one weight for each class, ``weight`` is
    the largest.
    """
    panel_table = build_panel_table(fit).head(len(get_top_feature_indices(fit)))
    panel_table["q_value"] = (
        np.nan if associations is None else associations["q_value"].reindex(panel_table.index)
    )
    table = panel_table[["direction", "weight", "signal", "q_value"]].astype(np.float64)
    table[["direction", "weight"]] *= view.weight_sign
    table = table.astype({"direction": "Int64", "signal": "Int64"})
    class_weights = panel_table.filter(regex="^weight_")
    if class_weights.size:
        class_weights = class_weights.iloc[:, view.outcome.display_order]
        favored_class = class_weights.dropna().idxmax(axis=1).astype(str).str.removeprefix("weight_")
        table = table.assign(weight=class_weights.max(axis=1), favours=favored_class).join(class_weights)
    formula = None
    if fit.model.linear and len(panel_table) and not fit.uses_all_features:
        formula, terms = build_formula(fit, panel_table, preprocessor, view)
        table = table.join(terms)
    references = preprocessor.get_reference_features(fit.get_feature_names(fit.panel))
    return {"panel": to_feature_records(table), "formula": formula, "reference_features": references}


def build_formula(
    fit: FitResult, panel_table: pd.DataFrame, preprocessor: Preprocessor, view: OutcomeView
) -> tuple[str, pd.DataFrame]:
    """Express a linear model as a formula on the values of the input file.

    Also return a table with each feature's coefficients, its ``term`` as an expression in x, and the term's
    value if x is missing or undetected.
    """
    intercepts, coefficients = (view.weight_sign * part for part in fit.compute_coefficients())
    blocks = []
    for link, intercept, row in zip(view.link_labels, intercepts, coefficients, strict=True):
        lines = [f"{to_single_line(link)} = {intercept:{FORMULA_NUMBER_FORMAT}}"]
        for coefficient, (name, entry) in zip(row, panel_table.iterrows(), strict=True):
            term = _format_term(preprocessor, name, entry, f"[{to_single_line(name)}]")
            if coefficient:
                sign = "+" if coefficient > 0 else "-"
                lines.append(f"  {sign} {abs(coefficient):{FORMULA_NUMBER_FORMAT}} * {term}")
        blocks.append("\n".join(lines))
    coefficient_columns = (
        ["coefficient"]
        if len(coefficients) == 1
        else [f"coefficient_{label}" for label in view.outcome.class_names]
    )
    imputer = preprocessor.imputer_
    terms = {
        **dict(zip(coefficient_columns, coefficients, strict=True)),
        "term": [_format_term(preprocessor, name, entry, "x") for name, entry in panel_table.iterrows()],
        "term_if_missing": np.where(
            imputer.missing_is_undetected, imputer.undetected_fill_values, imputer.medians
        )[fit.panel],
        "term_if_undetected": imputer.undetected_fill_values[fit.panel],
    }
    return "\n\n".join(blocks), pd.DataFrame(terms, panel_table.index)


def map_to_source_columns(features: list[str], cohort: Cohort) -> list[str]:
    """Return the input column of each of ``features``. The levels of a category all come from one."""
    columns = {f"{name}={level}": name for name, levels in cohort.encodings.items() for level in levels}
    return [columns.get(feature, feature) for feature in features]


def build_vote_table(selection: SelectionResult, statuses: pd.DataFrame) -> pd.DataFrame:
    """Return the votes of every feature that entered selection, in rank order, indexed by column."""
    table = pd.DataFrame(
        {
            "feature": statuses.index,
            "status": statuses["status"].to_numpy(),
            "in_panel": statuses["in_panel"].to_numpy(),
            "vote_share": selection.vote_fraction,
            "vote_share_with_stand_ins": selection.proxy_vote_fraction,
            "q_value": selection.q_value,
            "entry_round": selection.entry_round,
        }
    ).iloc[selection.ranking]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table


def build_feature_records(
    votes: pd.DataFrame, selection: SelectionResult, evaluation: Record
) -> list[Record]:
    """Return the panel's and the confirmed features, with their proxies and per-fold statistics."""
    reported = votes[votes["status"] != "not selected"]
    rows = reported.astype(object).where(reported.notna(), None).to_dict("index")
    for column, row in rows.items():
        fold_statistics = evaluation["features"].get(row["feature"], {})
        row["stand_ins"] = [
            {"feature": votes.at[proxy.feature, "feature"], "correlation": float(proxy.correlation)}
            for proxy in selection.proxies
            if proxy.selected_feature == column
        ]
        row["folds_in_panel"] = fold_statistics.get("in_panel", 0)
        feature_and_proxies = {row["feature"], *(proxy["feature"] for proxy in row["stand_ins"])}
        row["folds_confirmed"] = sum(
            not feature_and_proxies.isdisjoint(fold["confirmed"]) for fold in evaluation["folds"]
        )
        row["importance"] = fold_statistics.get("importance")
    return list(rows.values())


def build_interactions_record(selection: SelectionResult, feature_names: pd.Index) -> Record:
    pairs = [
        {"first": feature_names[pair.first], "second": feature_names[pair.second], "z": float(pair.z)}
        for pair in selection.pairs
    ]
    return {"pairs": pairs, "searched": int(selection.pairs_searched), "total": int(selection.pairs_total)}


def compute_partial_dependence(fit: FitResult, X: pd.DataFrame) -> list[Record]:
    """Return the partial dependence curves of the first ``MAX_EFFECT_CURVES`` panel features.

    A curve is the mean prediction when the feature is set to each grid value in all samples.
    """
    if fit.uses_all_features:
        return []
    panel = X.iloc[:, fit.panel]
    values = panel.to_numpy(np.float64)
    background_rows = values[:: -(-len(values) // MAX_PARTIAL_DEPENDENCE_ROWS)]
    curves = []
    for column, name in enumerate(panel.columns[:MAX_EFFECT_CURVES]):
        grid = np.unique(np.quantile(values[:, column], CURVE_QUANTILES, method="nearest"))
        if len(grid) < 2:
            grid = np.unique(values[:, column])
        outputs = np.asarray(fit.predict(tile_with_replacements(background_rows, column, grid)), np.float64)
        means = outputs.reshape(len(grid), len(background_rows), -1).mean(axis=1)
        curves.append({"feature": name, "values": grid.tolist(), "mean_prediction": means.tolist()})
    return curves


def _to_finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _format_term(preprocessor: Preprocessor, name: Any, entry: pd.Series, variable: str) -> str:
    expression = preprocessor.format_expression(name, variable)
    low, high = (format(entry[key], FORMULA_NUMBER_FORMAT) for key in ("clip_low", "clip_high"))
    return f"clip({expression}, {low}, {high})"
