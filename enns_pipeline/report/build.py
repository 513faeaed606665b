"""Assembly of the report files from the final model and its evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from ..config import Settings
from ..evaluation.decision_analysis import build_threshold_record
from ..evaluation.feature_status import build_status_table, count_associated_features
from ..fitting.result import FitResult
from ..io.cohort import Cohort
from ..io.findings import Finding
from ..preprocessing.description import describe_preprocessing
from ..preprocessing.preprocessor import Preprocessor
from ..preprocessing.training_set import adapt_to_cohort
from ..utils.escaping import encode_csv
from ..utils.parallel import submit_task
from ..utils.typing import Record
from ..validation.checks import collect_findings
from . import reproducibility, results
from .caveats import collect_caveats
from .conclusion import build_conclusion
from .documents import DocumentRenderer
from .explanations import ExplanationSummary
from .feature_table import FeatureTable, build_feature_frame
from .markdown import build_markdown_sections
from .methods import build_methods_sections
from .plots import sections
from .plots.associations import plot_volcano
from .plots.base import Plot, use_plot_style
from .plots.scores import plot_decision_curve
from .pool import build_pool_record, plot_effects_by_cohort
from .privacy import PREDICTIONS_FILE, SampleRedactor
from .rendering import encode_data_uri
from .tables import build_table_files, encode_predictions
from .views import create_outcome_view

REPORT_FORMAT_VERSION = 1
SUMMARY_KEYS = (
    "n_associated",
    "signals",
    "selected",
    "panel_size",
    "panel",
    "confirmed",
    "metrics",
    "reference_features",
    "threshold",
    "matrices",
)


@dataclass(frozen=True)
class Report:
    """The output files of a run and the summaries that the CLI and the UI display."""

    files: dict[str, bytes]
    """The files that can be shared: they hold no sample id and no table by sample."""
    sample_files: dict[str, bytes]
    """For the owner only: the table of predictions, and the unredacted versions of ``files``."""
    summary: Record
    """Associations, signals, panel and held-out ``metrics``, for the run's JSON output."""
    conclusion: str
    warnings: list[str]
    """For the owner only, since they name samples."""
    markdown: dict[str, str]
    """Markdown sections for the Dagster UI, by name."""


def build_report(
    name: str,
    cohort: Cohort,
    settings: Settings,
    *,
    fit: FitResult,
    associations: pd.DataFrame | None,
    preprocessor: Preprocessor,
    evaluation: Record,
    findings: Sequence[Finding] | None = None,
    gate_notice: str | None = None,
    version: int | None = None,
    created: str | None = None,
) -> Report:
    """Build the report page, plots and tables of a run.

    ``fit`` and ``preprocessor`` are the final model, fitted on all rows of ``cohort``. If ``findings`` is
    None, the input checks are run here. ``version`` and the ISO timestamp ``created`` identify the model.
    ``gate_notice`` says why the model did not become current.
    """
    final_preprocessor = preprocessor
    preprocessor = adapt_to_cohort(final_preprocessor, cohort)
    X = preprocessor.transform(cohort.marked_features)
    view = create_outcome_view(evaluation, cohort.target)
    statuses, is_log_scale = build_status_table(fit, associations), preprocessor.get_log2_mask()
    is_evaluated = evaluation["judged"]
    if not is_evaluated:
        statuses = statuses.assign(in_panel=False, signal=0)
        statuses.loc[statuses["status"] != "forced", "status"] = "not selected"
    votes = results.build_vote_table(fit.selection, statuses)
    votes_with_signals = votes.assign(signal=statuses["signal"].to_numpy()[votes.index])
    fit_metadata = fit.to_metadata()
    has_associations = associations is not None
    association_table = (
        results.build_association_table(associations, fit, statuses, is_log_scale, view)
        if has_associations
        else None
    )
    contents = {
        "format": REPORT_FORMAT_VERSION,
        "cohort": _build_cohort_record(name, cohort),
        "model": {"version": version, "created": created},
        "gate_notice": gate_notice,
        "design": [factor.to_record() for factor in cohort.design],
        "metrics": evaluation["metrics"],
        "n_associated": count_associated_features(associations, fit),
        "associations": results.build_associations_record(association_table, view, settings.fdr)
        if has_associations
        else None,
        "signals": results.build_signal_records(fit, evaluation),
        **results.build_panel_record(fit, associations, final_preprocessor, view),
        **_build_model_record(fit, X, votes, evaluation, settings, fit_metadata),
        "threshold": build_threshold_record(fit, view.outcome) if is_evaluated else None,
        "matrices": _build_matrix_records(evaluation, fit, cohort),
        "pool": build_pool_record(cohort.pool, evaluation, view) if cohort.pool and is_evaluated else None,
        "preprocessing": _build_preprocessing_record(preprocessor),
        "settings": reproducibility.dump_portable_settings(settings),
        "versions": reproducibility.get_software_versions(),
        "evaluation": evaluation,
    }
    if not is_evaluated:
        contents = _clear_model_results(contents)
    contents["panel_size"] = (
        len(contents["selected"])
        if fit.uses_all_features
        else len(set(results.map_to_source_columns(contents["selected"], cohort)))
    )
    unimputed_X = (
        preprocessor.transform_without_imputation(cohort.marked_features) if preprocessor.n_imputed_ else X
    )
    with use_plot_style():
        # The confounder analysis scans the whole table, so it runs in a thread while plotting holds the GIL.
        wait_for_explanations = submit_task(
            partial(
                ExplanationSummary.from_cohort,
                cohort,
                settings,
                associations,
                contents["signals"],
                is_evaluated,
            )
        )
        volcano = plot_volcano(association_table, view, settings.fdr, bool(is_log_scale.all()))
        plots = _render_plots(
            volcano={"volcano": volcano.plot if volcano else None},
            associations=sections.build_association_plots(contents, association_table, cohort, view),
            signals=sections.build_signal_plots(contents, unimputed_X, view),
            scores=sections.build_score_plots(evaluation, view) if is_evaluated else {},
            pool={
                "forests": plot_effects_by_cohort(association_table, cohort.pool.member_names)
                if cohort.pool and has_associations
                else None
            },
            use={"decision-curve": plot_decision_curve(evaluation["use"]["decision_curve"])},
        )
        comparison_png = plots["scores"]["comparison"].to_png() if is_evaluated else None
        explanations = wait_for_explanations()
        plots |= _render_plots(
            panel=sections.build_panel_plots(
                contents,
                votes_with_signals,
                association_table,
                unimputed_X,
                view,
                explanations.color_mappings,
            ),
            samples=sections.build_sample_plots(
                X, [view.build_color_mapping(), *explanations.color_mappings]
            ),
        )
    figure_files = {
        f"figure-{key}.svg": plot.svg for section in plots.values() for key, plot in section.items()
    }
    contents["explanations"] = explanations.records
    findings = collect_findings(cohort, settings) if findings is None else findings
    warnings = collect_caveats(contents, explanations.merge_warnings(findings, cohort))
    conclusion: Record = build_conclusion(contents, view, explanations.headline_caveat) | {
        "warnings": warnings
    }
    contents = {"verdict": conclusion, **contents}
    redactor = SampleRedactor.from_cohort(cohort)
    shared_contents = redactor.redact_record(contents)
    markdown = build_markdown_sections(shared_contents, view)
    if comparison_png:
        markdown["plot"] = f"![ENNS and the baselines]({encode_data_uri(comparison_png, '.png')})"
    files = build_table_files(contents, votes, association_table, view) | figure_files
    if cohort.pool is not None:
        files["lost-features.csv"] = encode_csv(cohort.pool.dropped_features)
    predictions = {PREDICTIONS_FILE: encode_predictions(evaluation, view)}
    feature_frame = build_feature_frame(contents, cohort, association_table, votes_with_signals, view)
    renderer = DocumentRenderer(
        view,
        plots,
        FeatureTable.from_frame(feature_frame, volcano),
        partial(build_methods_sections, fit_metadata=fit_metadata, view=view, outcome=cohort.outcome),
    )
    return Report(
        files=files | renderer.render_documents(shared_contents, files, redactor),
        sample_files=predictions | renderer.render_documents(contents, files | predictions),
        summary={key: contents[key] for key in SUMMARY_KEYS}
        | {"use": evaluation["use"], "pool": contents["pool"]},
        conclusion="\n".join([conclusion["headline"], *conclusion["statements"]]),
        warnings=warnings,
        markdown=markdown,
    )


def _render_plots(**plots_by_section: sections.PlotsByName) -> dict[str, dict[str, Plot]]:
    """Drop missing plots and cache the SVG of the rest. Must be called inside ``use_plot_style``."""
    return {
        section: {name: plot for name, plot in plots.items() if plot and any((plot.svg, plot.narrow_svg))}
        for section, plots in plots_by_section.items()
    }


def _clear_model_results(contents: Record) -> Record:
    """Remove the panel and signals, which would be mistaken for findings without an evaluation."""
    empty_lists: Record = {name: [] for name in ("signals", "panel", "selected", "confirmed", "effects")}
    empty_lists["reference_features"] = []
    return (
        contents | empty_lists | {"formula": None, "interactions": {"pairs": [], "searched": 0, "total": 0}}
    )


def _build_cohort_record(name: str, cohort: Cohort) -> Record:
    return {
        "name": name,
        "task": cohort.task,
        "target": cohort.target,
        "n_samples": cohort.features.shape[0],
        "n_features": cohort.features.shape[1],
        "classes": cohort.classes,
        "digest": cohort.digest,
        "notes": list(cohort.notes),
    }


def _build_model_record(
    fit: FitResult,
    X: pd.DataFrame,
    votes: pd.DataFrame,
    evaluation: Record,
    settings: Settings,
    fit_metadata: Record,
) -> Record:
    selection = fit.selection
    layers = [
        {"layer": name, "zero_share": float(zero_fraction)}
        for name, zero_fraction in fit.model.compute_layer_sparsity().items()
    ]
    return {
        "selected": X.columns[fit.panel].tolist(),
        "confirmed": votes["feature"][votes["status"] == "confirmed"].tolist(),
        "features": results.build_feature_records(votes, selection, evaluation),
        "interactions": results.build_interactions_record(selection, X.columns),
        "effects": results.compute_partial_dependence(fit, X),
        "selection": {
            "n_bootstraps": settings.resolved_bootstraps,
            "vote_threshold": float(selection.vote_threshold),
        },
        "network": {
            "zero_share": float(fit.model.compute_sparsity()),
            "layers": layers,
            "linear": bool(fit.model.linear),
            "trained": fit_metadata["network_trained"],
            "hidden_layers": fit_metadata["hidden_layers"],
            "device": str(fit.model.device),
        },
    }


def _build_matrix_records(evaluation: Record, fit: FitResult, cohort: Cohort) -> list[Record]:
    panel = set(results.map_to_source_columns(fit.get_feature_names(fit.panel), cohort))
    return [
        row | {"n_in_panel": sum(name.startswith(f"{row['matrix']}:") for name in panel)}
        for row in evaluation["matrices"]
    ]


def _build_preprocessing_record(preprocessor: Preprocessor) -> Record:
    return {
        "summary": describe_preprocessing(preprocessor),
        "kinds": {normalization.source: normalization.kind for normalization in preprocessor.normalizations_},
        "n_kept": len(preprocessor.feature_names_out_),
        "dropped_constant": preprocessor.dropped_constant_,
        "dropped_missing": preprocessor.dropped_missing_,
        "dropped_inconsistent": preprocessor.dropped_inconsistent_,
        "imputed": preprocessor.imputed_features_,
        "n_imputed_values": preprocessor.n_imputed_,
    }
