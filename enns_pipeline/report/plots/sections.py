"""Selection of the plots in each section of the report."""

import pandas as pd

from ...io.cohort import Cohort
from ...utils.typing import Record
from ..views import OutcomeView
from . import associations, model, samples, scores
from .base import ColorMapping, Plot

MAX_TOP_FEATURE_PLOTS = 6

type PlotsByName = dict[str, Plot | None]


def build_association_plots(
    contents: Record, table: pd.DataFrame | None, cohort: Cohort, view: OutcomeView
) -> PlotsByName:
    # Only associated features are plotted, since the best of many null features also looks convincing.
    if table is None or not (count := min(contents["n_associated"], MAX_TOP_FEATURE_PLOTS)):
        return {}
    return {"values": associations.plot_top_features(cohort.features[table.index[:count]], view)}


def build_signal_plots(contents: Record, X: pd.DataFrame, view: OutcomeView) -> PlotsByName:
    pairs = contents["interactions"]["pairs"]
    return {"pairs": model.plot_interactions(pairs, X, view.build_color_mapping()) if pairs else None}


def build_panel_plots(
    contents: Record,
    votes: pd.DataFrame,
    association_table: pd.DataFrame | None,
    X: pd.DataFrame,
    view: OutcomeView,
    extra_color_mappings: list[ColorMapping],
) -> PlotsByName:
    names, selection = [row["feature"] for row in contents["panel"]], contents["selection"]
    plots: PlotsByName = {}
    if len(names) > 1:
        plots["heatmap"] = samples.plot_heatmap(
            X[names], [view.build_color_mapping(), *extra_color_mappings[:1]]
        )
    if contents["effects"] and not contents["network"]["linear"]:
        plots["effects"] = model.plot_partial_dependence(contents["effects"], X, view)
    if names and association_table is not None:
        plots |= view.build_panel_plots(association_table.reindex(names))
    if names and (votes["status"] != "forced").any():
        settings = contents["settings"]
        has_fixed_size = settings["method"] == "paper" or isinstance(settings["n_features"], int)
        plots["votes"] = model.plot_votes(
            votes,
            selection["n_bootstraps"],
            selection["vote_threshold"] if contents["settings"]["method"] == "paper" else None,
            has_fixed_size,
        )
    if names and contents["evaluation"]["by_size"]:
        plots["size"] = scores.plot_score_by_panel_size(
            contents["evaluation"], view, len(contents["selected"])
        )
    return plots


def build_score_plots(evaluation: Record, view: OutcomeView) -> PlotsByName:
    test = evaluation["permutation_test"]
    plots = view.build_held_out_plots() | {
        "permutations": scores.plot_permutation_test(test, view) if test else None
    }
    return {"comparison": scores.plot_model_comparison(evaluation, view), **plots}


def build_sample_plots(X: pd.DataFrame, color_mappings: list[ColorMapping]) -> PlotsByName:
    return {"components": samples.plot_principal_components(X, color_mappings)} if X.shape[1] > 1 else {}
