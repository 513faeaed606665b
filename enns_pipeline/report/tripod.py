"""The TRIPOD+AI checklist: paraphrased items, and the answers that a run or a validation provides."""

from collections.abc import Mapping

from ..metrics import METRICS
from ..utils.formatting import format_count, format_interval, format_number, join_words, quote_in_prose
from ..utils.typing import Record
from .decision_analysis import (
    format_calibration_estimate,
    format_sample_size_statement,
    format_subgroup_statement,
    format_threshold_methods,
)
from .rendering import render_page
from .views import OutcomeView

CHECKLIST_FILE = "tripod-ai.html"

CHECKLIST_ITEMS = {
    "1": "A title that names the kind of study, the people and the outcome",
    "2": "An abstract that follows the statement's list for abstracts",
    "3a": "The clinical question, why a model is needed, and the models that exist",
    "3b": "Whom the model is for, who would use it, and at which point of care",
    "3c": "Known inequalities of health between groups of these people",
    "4": "The aims: to develop a model, to evaluate one, or both",
    "5a": "Where the data come from, and how well they represent the people in question",
    "5b": "When the samples were collected, and when follow-up ended",
    "6a": "The setting, with the number and locations of the centres",
    "6b": "Who could take part",
    "6c": "Any treatments, and how the analysis dealt with them",
    "7": "How the data were checked and prepared, and whether alike for all groups",
    "8a": "The outcome and its time horizon, why it was chosen, and how and when it was established",
    "8b": "Who judged the outcome, where that takes judgement",
    "8c": "Whether those judges were blind to the predictors",
    "9a": "The candidate predictors, and any choice among them before modelling",
    "9b": "How and when each predictor was measured, and with what blinding",
    "9c": "Who judged the predictors, where that takes judgement",
    "10": "How the size of the study came about, and why it is enough",
    "11": "What was done about missing values, and why any data were left out",
    "12a": "Which data served to develop the model, and which to evaluate it",
    "12b": "How the predictors were transformed or scaled",
    "12c": "The kind of model and why, each step of building and tuning it, and its internal validation",
    "12d": "How differences between centres or other clusters were handled and measured",
    "12e": "The measures and plots by which the model was judged, and why these",
    "12f": "Any recalibration or other updating that followed an evaluation",
    "12g": "In an evaluation, how the predictions were computed",
    "13": "Anything done about unequal classes, why, and any recalibration after it",
    "14": "Anything done to make or check that the model is fair",
    "15": "What the model outputs, and why and how any threshold was chosen",
    "16": "How the data of development and of evaluation differ",
    "17": "Ethical approval, and consent",
    "18a": "Funding, and the funders' part",
    "18b": "The authors' competing interests",
    "18c": "Where the protocol is, or that there was none",
    "18d": "The study's registration, or that there was none",
    "18e": "How others can get the data",
    "18f": "How others can get the code",
    "19": "The part that patients and the public had, or that they had none",
    "20a": "The flow of participants, with the numbers that had the outcome",
    "20b": "The participants' characteristics, overall and by source",
    "20c": "In an evaluation, how predictors and outcome compare with those of development",
    "21": "The numbers of participants and events in each analysis",
    "22": "The whole model, so that others can apply it, and any limits on access to it or its reuse",
    "23a": "Performance with confidence intervals, also in important subgroups",
    "23b": "How performance varies between clusters, if that was examined",
    "24": "The results of any updating",
    "25": "What the results mean, beside earlier work and with regard to fairness",
    "26": "The limitations, and what they do to bias, uncertainty and generality",
    "27a": "What to do in practice with poor or missing inputs",
    "27b": "What users must do, and what skill that takes",
    "27c": "The next steps of research",
}
# A run answers these items in full. The authors must complete all others, at least with their rationale.
_FULLY_ANSWERED_ITEMS = {"12a", "12b", "12d", "12f", "12g", "21", "23a", "23b", "24"}
_INPUT_HANDLING_ANSWER = (
    "enns predict imputes missing values as in training, rejects a file that lacks a feature of the panel, "
    "and warns of another scale. With --explain it marks samples that are unlike the training ones."
)


def render_checklist(cohort: str, model: Record, kind: str, answers: Mapping[str, str]) -> bytes:
    """Render the checklist with ``answers`` by item number.

    ``model`` has the model's ``version`` and the time it was ``created``. ``kind`` is "run" or "validation".
    """
    rows = []
    for item, description in CHECKLIST_ITEMS.items():
        answer = answers.get(item, "")
        if not answer:
            action = "authors to write"
        else:
            action = "" if item in _FULLY_ANSWERED_ITEMS else "authors to complete"
        rows.append({"item": item, "description": description, "answer": answer, "action": action})
    return render_page("checklist.html", cohort=cohort, model=model, kind=kind, rows=rows)


def build_run_answers(contents: Record, methods: Mapping[str, str], view: OutcomeView) -> dict[str, str]:
    """Return a run's answers by item number. ``methods`` is from ``build_methods_sections``."""
    cohort, evaluation, preprocessing = contents["cohort"], contents["evaluation"], contents["preprocessing"]
    sample_size_statement = format_sample_size_statement(evaluation["use"]["validation_size"])
    answers = {
        "7": " ".join(cohort["notes"]),
        "8a": _describe_outcome(view),
        "9a": f"The candidates were the {format_count(cohort['n_features'], 'feature')} that were read.",
        "10": f"There were {_describe_samples(view)}. {sample_size_statement}",
        "11": (
            f"{format_count(preprocessing['n_imputed_values'], 'missing value')} had to be imputed, and "
            f"{format_count(len(preprocessing['dropped_missing']), 'feature')} dropped as mostly missing."
        ),
        "12b": " ".join(preprocessing["summary"]),
        "18f": f"{methods['software']} The settings are in settings.yaml.",
        "20a": f"The analysis had {_describe_samples(view)}.",
        "26": " ".join(contents["verdict"]["warnings"]),
    }
    if not evaluation["judged"]:
        return answers | {"23a": "The samples were too few to evaluate any prediction."}
    folds = evaluation["folds"]
    return (
        answers
        | _build_score_answers(evaluation["scores"]["enns"], evaluation["use"], view)
        | {
            "4": "A model was developed, and validated internally by cross-validation.",
            "12a": f"The final model was fitted on all samples. {methods['evaluation']}",
            "12c": f"{methods['selection']} {methods['model']} Item 12a has the internal validation.",
            **_build_cluster_answers(evaluation, view),
            "12f": "No model was updated after its evaluation.",
            "12g": "Each sample was predicted by the fold that held it out.",
            "13": _describe_class_imbalance(contents["settings"]["class_weight"], view),
            "15": _describe_model_output(contents["threshold"], view),
            "21": (
                f"The final model had {_describe_samples(view)}. Each fold trained on "
                f"{_format_size_range([fold['n_training'] for fold in folds])} and was scored on "
                f"{_format_size_range([fold['n_held_out'] for fold in folds])}."
            ),
            "22": _describe_model_specification(contents),
            "24": "No model was updated.",
            "25": contents["verdict"]["headline"],
            "27a": _INPUT_HANDLING_ANSWER,
            "27c": sample_size_statement,
        }
    )


def build_validation_answers(record: Record, headline: str, view: OutcomeView) -> dict[str, str]:
    """Return a validation's answers by item number."""
    model = f"version {record['version']} of {quote_in_prose(record['cohort'])}"
    warnings = {
        check: " ".join(warning["message"] for warning in record["warnings"] if warning["check"] == check)
        for check in ("same_scale", "same_distribution", "features_present")
    }
    answers = {
        "4": f"An existing model, {model}, was evaluated on other samples.",
        "7": " ".join(record["notes"]),
        "8a": _describe_outcome(view),
        "11": f"Missing values were imputed as in training. {warnings['features_present']}",
        "12a": f"These served only to evaluate; {record['n_shared_samples']} were in training too.",
        "12b": "As in training, with the stored preprocessing.",
        "12g": f"By enns validate, with {model}.",
        "15": _describe_model_output(record["threshold"], view),
        "20a": f"The analysis had {_describe_samples(view)}.",
        "20c": f"{warnings['same_scale']} {warnings['same_distribution']}".strip(),
        "21": f"The evaluation had {_describe_samples(view)}.",
        "25": headline,
        "26": " ".join(warning["message"] for warning in record["warnings"]),
        "27a": _INPUT_HANDLING_ANSWER,
    }
    if record["use"] is None:
        return answers
    sample_size_statement = format_sample_size_statement(record["use"]["validation_size"])
    answers["10"] = f"There were {_describe_samples(view)}. {sample_size_statement}"
    return answers | _build_score_answers(record["without_shared"]["scores"], record["use"], view)


def _describe_samples(view: OutcomeView) -> str:
    labels = view.format_label_counts()
    return format_count(view.outcome.n_rows, "sample") + (f" ({labels})" if labels else "")


def _format_size_range(sizes: list[int]) -> str:
    return (
        format_count(max(sizes), "sample")
        if min(sizes) == max(sizes)
        else f"{min(sizes):,} to {max(sizes):,} samples"
    )


def _describe_outcome(view: OutcomeView) -> str:
    horizon = view.outcome.label_encoding.get("horizon")
    text = f"The model predicts {view.outcome.prediction_noun} from the column {quote_in_prose(view.target)}"
    return f"{text}{f', with a horizon of {horizon:g}' if horizon else ''}. {view.methods_note}".strip()


def _build_score_answers(scores: Record, decision_analysis: Record, view: OutcomeView) -> dict[str, str]:
    defined_scores = {name: score for name, score in scores.items() if score["value"] is not None}
    estimates = [
        f"{METRICS[name].label} {format_interval(score, name)}" for name, score in defined_scores.items()
    ]
    calibration = {
        name: interval
        for name, interval in decision_analysis["calibration"].items()
        if interval["value"] is not None
    }
    estimates += [
        f"calibration {name} {format_calibration_estimate(interval)}"
        for name, interval in calibration.items()
    ]
    measures = [METRICS[name].label for name in defined_scores] + [
        f"calibration {name}" for name in calibration
    ]
    measures += ["a decision curve"] * (decision_analysis["decision_curve"] is not None)
    subgroup_estimates = [
        f"{quote_in_prose(column['column'])} {quote_in_prose(group['level'])}: "
        f"{format_interval(group['score'], column['metric'])}"
        for column in decision_analysis["subgroups"]
        for group in column["groups"]
        if not group["too_small"]
    ]
    subgroup_sentence = (
        f" {METRICS[decision_analysis['subgroups'][0]['metric']].label} in {'; '.join(subgroup_estimates)}."
        if subgroup_estimates
        else ""
    )
    return {
        "12e": f"{'; '.join(measures)}.",
        "14": format_subgroup_statement(decision_analysis["subgroups"]),
        "23a": f"With 95% intervals: {'; '.join(estimates)}.{subgroup_sentence}",
    }


def _build_cluster_answers(evaluation: Record, view: OutcomeView) -> dict[str, str]:
    design, metric = evaluation["design"], view.scorer.select_reported_metric(evaluation["scores"]["enns"])
    groups = (
        f" None of the {design['groups']} groups was split in any resampling." if design["groups"] else ""
    )
    if not design["by_site"]:
        return {"12d": f"No sites were held out.{groups}", "23b": "It was not examined by site."}
    by_site = [
        f"{quote_in_prose(fold['site'])} {format_number(fold['scores'][metric], metric)}"
        for fold in evaluation["folds"]
    ]
    return {
        "12d": f"Each of {design['folds']} sites was held out in turn. {view.within_sites_note}{groups}",
        "23b": f"{METRICS[metric].label} by held-out site: {join_words(by_site)}.",
    }


def _describe_class_imbalance(class_weight: object, view: OutcomeView) -> str:
    if not view.outcome.class_names:
        return "The outcome has no classes."
    if class_weight:
        return (
            "The classes were weighted in every fit, and the probabilities were not recalibrated afterwards."
        )
    return "The classes were neither weighted nor balanced by resampling."


def _describe_model_output(threshold: Record | None, view: OutcomeView) -> str:
    text, label_encoding = f"The model gives the {view.prediction_label}.", view.outcome.label_encoding
    if threshold or not label_encoding.get("positive_class"):
        return f"{text} {format_threshold_methods(threshold)}".strip()
    last_class_threshold = label_encoding["class_threshold"]
    value = last_class_threshold if view.weight_sign > 0 else 1 - last_class_threshold
    return (
        f"{text} That class is predicted above {value:.3g}, a threshold that was not learned from the data."
    )


def _describe_model_specification(contents: Record) -> str:
    if not contents["selected"]:
        return "No feature was selected, so there is no model to give."
    usage_clause = "The stored version can be applied with enns predict"
    if contents["formula"]:
        return f"The report gives the formula, and panel.csv its coefficients. {usage_clause}."
    return (
        "The model has no short formula; panel.csv lists its features. "
        f"{usage_clause}, and must be shared in full."
    )
