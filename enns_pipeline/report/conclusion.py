"""The headline and statements that open the report. They claim only what an interval or a test supports."""

from ..evaluation.intervals import Interval, is_above, is_below
from ..io.design_factor import FINDING_ROLES
from ..utils.formatting import (
    format_bounds,
    format_count,
    format_number,
    format_p_value,
    format_probability,
    join_words,
    quote_in_prose,
)
from ..utils.typing import Record
from .decision_analysis import (
    build_decision_statements,
    format_matrix_statement,
    format_sample_size_statement,
)
from .labels import format_metric_inline, get_reported_metric
from .pool import format_pool_statement
from .views import OutcomeView

MAX_LISTED_FEATURES = 3
BASELINE_LABELS = {"lasso": "the lasso", "ridge": "ridge", "forest": "the random forest", "dnp": "single DNP"}
_UNEVALUATED_STATEMENTS = [
    "With so few samples, it cannot be determined which features act, given all the others.",
    "No prediction can be evaluated at this sample size: too few samples can be held out to distinguish a "
    "good model from chance. So no panel and no score is given.",
]


def build_conclusion(contents: Record, view: OutcomeView, caveat: str = "") -> Record:
    """Return the conclusion's ``outcome``, ``headline`` and ``statements``.

    The first three statements cover the associations, the signals and the panel. ``caveat`` is appended to
    the headline as in ``build_headline``.
    """
    outcome, headline = build_headline(contents, view, caveat)
    if contents["evaluation"]["judged"]:
        statements = _build_model_statements(contents, view)
    else:
        statements = [
            *_UNEVALUATED_STATEMENTS,
            format_sample_size_statement(contents["evaluation"]["use"]["validation_size"]),
        ]
    return {
        "outcome": outcome,
        "headline": headline,
        "statements": [_format_associations_statement(contents), *statements],
    }


def build_headline(contents: Record, view: OutcomeView, caveat: str = "") -> tuple[str, str]:
    """Return the outcome ("found", "partial" or "nothing") and the report's first sentence.

    The sentence covers the associations, the signals and the panel. ``caveat`` is a clause that qualifies a
    finding, such as "3 of the 40 associations remain after ...", and lowers the outcome to "partial".
    """
    outcome, sentence = (
        _build_evaluated_headline(contents, view)
        if contents["evaluation"]["judged"]
        else _build_unevaluated_headline(contents, view)
    )
    sentence = sentence[0].upper() + sentence[1:]
    if caveat and outcome != "nothing":
        outcome, sentence = "partial", f"{sentence}; but {caveat}"
    if design_sentence := _format_design_findings(contents, view):
        sentence = f"{design_sentence} {sentence.replace('Nothing was found', 'Nothing else was found', 1)}"
        outcome = "partial" if outcome == "nothing" else outcome
    return outcome, f"{sentence}."


def classify_gain(gain: Interval) -> str:
    """Return "ahead", "behind" or "level", by where the interval of ``gain`` lies relative to zero."""
    return "ahead" if is_above(gain) else "behind" if is_below(gain) else "level"


def format_feature_names(features: list[str], max_items: int = MAX_LISTED_FEATURES) -> str:
    remainder = [f"{len(features) - max_items} more"] if len(features) > max_items else []
    return join_words([*map(quote_in_prose, features[:max_items]), *remainder])


def format_score_with_interval(score: Interval, metric: str) -> str:
    bounds = format_bounds(score, metric)
    return format_number(score["value"], metric) + (f" (95% interval {bounds})" if bounds else "")


def format_added_value_statement(forced_score: Interval, gain: Interval, metric: str) -> str:
    """State the score of the forced features alone and the ``gain`` from adding the others."""
    score = format_number(forced_score["value"], metric)
    text = f"The forced features alone reach {format_metric_inline(metric)} {score}"
    if gain["low"] == gain["high"] == 0:
        return f"{text}, and no other feature added anything."
    amount = format_number(gain["value"], metric, signed=True)
    return f"{text}; the others add {amount} ({format_bounds(gain, metric)})."


def _build_model_statements(contents: Record, view: OutcomeView) -> list[str]:
    evaluation = contents["evaluation"]
    scores, gains = evaluation["scores"], evaluation["gains"]
    metric = get_reported_metric(scores["enns"], view)
    optional_statements = [
        _format_sites_statement(evaluation, view),
        format_pool_statement(contents["pool"]) if contents["pool"] else "",
        *build_decision_statements(
            evaluation["use"], contents["threshold"], scores["enns"], view, evaluation["predicts"]
        ),
        format_added_value_statement(scores["forced"][metric], gains["forced"][metric], metric)
        if "forced" in gains
        else "",
        format_matrix_statement(contents["matrices"]) if evaluation["predicts"] else "",
        _format_baselines_statement(evaluation, view),
        _format_permutation_statement(evaluation),
    ]
    return [
        _format_signals_statement(contents),
        _format_panel_statement(contents, view) + _format_reference_statement(contents),
        *filter(None, optional_statements),
    ]


def _format_associations_statement(contents: Record) -> str:
    associations, count = contents["associations"], contents["n_associated"]
    fdr_clause = f"at a false discovery rate of {contents['settings']['fdr']:.3g}"
    if associations is None or not associations["n_tested"]:
        return "No feature was tested individually."
    verb = "are" if count > 1 else "is"
    predicate = f"of {format_count(associations['n_tested'], 'feature')} {verb} associated {fdr_clause}"
    if not count:
        return f"None {predicate}."
    top_features = [row["feature"] for row in associations["leading"][: min(count, MAX_LISTED_FEATURES)]]
    if count == 1:
        top_row = associations["leading"][0]
        direction = top_row["detection"] if top_row["by_detection"] else top_row["direction"]
        return f"1 {predicate}: {quote_in_prose(top_features[0])}, {direction}."
    separator = ", led by" if count > MAX_LISTED_FEATURES else ":"
    text = f"{count:,} {predicate}{separator} {format_feature_names(top_features)}."
    if associations["n_by_detection"]:
        text += f" For {associations['n_by_detection']:,}, the evidence is how often they were detected."
    return text


def _format_signals_statement(contents: Record) -> str:
    signals = contents["signals"]
    if not signals:
        if (contents["n_associated"] or 0) > 1:
            return "No signal stands out: these samples cannot determine which associated features act."
        return "No signal was found: no feature was shown to act given all the others."
    if signals[0]["probability"] is None:
        return f"The vote chose {format_feature_names([signal['features'][0] for signal in signals])}."

    remainder = [f"{len(signals) - MAX_LISTED_FEATURES} more"] if len(signals) > MAX_LISTED_FEATURES else []
    subject = "1 signal stands" if len(signals) == 1 else f"{len(signals)} separate signals stand"
    listing = join_words([*map(_format_signal, signals[:MAX_LISTED_FEATURES]), *remainder])
    return f"{subject} out given all other features: {listing}."


def _format_signal(signal: Record) -> str:
    probability = format_probability(signal["probability"])
    if interacting := signal.get("together"):
        return f"{' with '.join(map(quote_in_prose, interacting))} ({probability})"
    text, *proxies = map(quote_in_prose, signal["features"])
    if proxies:
        text += f" or {proxies[0]}" if len(proxies) == 1 else f" or one of {len(proxies)} like it"
    return f"{text} ({probability})"


def _format_panel_statement(contents: Record, view: OutcomeView) -> str:
    evaluation, panel_size = contents["evaluation"], contents["panel_size"]
    scores = evaluation["scores"]
    metric = get_reported_metric(scores["enns"], view)
    score = f"{format_metric_inline(metric)} {format_score_with_interval(scores['enns'][metric], metric)}"
    test_set = "held-out sites" if evaluation["design"]["by_site"] else "held-out samples"
    model = f"A panel of {format_count(panel_size, 'feature')}"
    if contents["settings"]["n_features"] == "all":
        model = f"The model on all {format_count(panel_size, 'feature')}"
    if not panel_size:
        return (
            f"No feature was selected, so the model predicts {view.null_prediction_label} for every sample."
        )
    if not evaluation["predicts"]:
        return (
            f"{model} was not shown to beat chance in {test_set}, with {score}; "
            "a weak effect is not ruled out."
        )
    if "all" not in scores:
        return f"{model} reaches {score} in {test_set}."
    all_features_score = format_number(scores["all"][metric]["value"], metric)
    return f"{model} reaches {score} in {test_set}, against {all_features_score} with all features."


def _format_reference_statement(contents: Record) -> str:
    count = len(contents["reference_features"])
    if not (count and contents["panel_size"]) or contents["settings"]["n_features"] == "all":
        return ""
    return f" To normalise a sample, {format_count(count, 'reference feature')} must be measured too."


def _format_sites_statement(evaluation: Record, view: OutcomeView) -> str:
    scores = evaluation["scores"]["enns"]
    metric = get_reported_metric(scores, view)
    pair = next((pair for pair in evaluation["sites"] if pair["within"] == metric), None)
    if pair is None:
        return ""
    within, pooled = scores[metric]["value"], scores[pair["pooled"]]["value"]
    text = f"That is within each site; with the sites pooled it is {format_number(pooled, metric)}"
    if not pair["offsets_matter"]:
        return f"{text}."
    if pooled > within:
        return f"{text}, which is optimistic: the sites' offsets make the difference."
    return f"{text}: the sites' offsets make the difference, so a new site needs its own baseline."


def _format_baselines_statement(evaluation: Record, view: OutcomeView) -> str:
    gains, scores = evaluation["gains"], evaluation["scores"]
    metric = get_reported_metric(scores["enns"], view)
    baselines = [key for key in BASELINE_LABELS if key in gains]
    if baselines and not evaluation["better_than_chance"]:
        labels = [BASELINE_LABELS[key] for key in baselines]
        return f"No baseline was shown to beat chance either: {join_words(labels, 'or')}."
    # A lead is claimed only if ENNS beats chance, since the baseline may be worse than chance.
    verbs = {
        "ahead": "is ahead of" if evaluation["predicts"] else "",
        "level": "cannot be distinguished from",
        "behind": "is behind",
    }
    clauses = []
    for comparison, verb in verbs.items():
        names = [
            f"{BASELINE_LABELS[key]} ({format_number(scores[key][metric]['value'], metric)})"
            for key in baselines
            if classify_gain(gains[key][evaluation["primary"]]) == comparison
        ]
        clauses += [f"{verb} {join_words(names)}"] if verb and names else []
    return f"ENNS {', and '.join(clauses)}." if clauses else ""


def _format_permutation_statement(evaluation: Record) -> str:
    test = evaluation["permutation_test"]
    if test is None:
        return ""
    permutations = format_count(len(test["shuffled"]), "permutation")
    text = f"Against {permutations} of the labels, p = {format_p_value(test['p_value'])}."
    if "enns" in evaluation["better_than_chance"] and not evaluation["predicts"]:
        text += " The test does not support the interval, so no prediction is claimed."
    return text


def _format_design_findings(contents: Record, view: OutcomeView) -> str:
    """State that the samples' level or ancestry is associated with the outcome, or return "" if not."""
    names = [
        ("overall level" if factor["role"] == "level" else factor["role"])
        + (f" of {factor['matrix']}" if factor["matrix"] else "")
        for factor in contents["design"]
        if factor["role"] in FINDING_ROLES
    ]
    if not names:
        return ""
    scores = {
        row["candidate"]: f" ({format_metric_inline(metric)} {format_number(row['score_alone'], metric)})"
        for row in contents["explanations"]
        if row["kind"] in FINDING_ROLES and row["score_alone"] is not None and (metric := row["metric"])
    }
    findings = [name + scores.get(name, "") for name in names]
    verb, pronoun = ("is", "it") if len(findings) == 1 else ("are", "them")
    return (
        f"The samples' {join_words(findings)} {verb} associated with {view.outcome_label}, and features are "
        f"tested given {pronoun}."
    )


def _build_evaluated_headline(contents: Record, view: OutcomeView) -> tuple[str, str]:
    evaluation = contents["evaluation"]
    # The published method's vote has no error control, so its selections do not count as findings.
    n_signals = sum(signal["probability"] is not None for signal in contents["signals"])
    has_features = bool(contents["n_associated"] or n_signals)
    is_predictive, panel_clause = _build_panel_clause(contents, view)
    if not (has_features or is_predictive):
        if evaluation["predicts"]:
            return (
                "nothing",
                f"nothing was found beyond the forced features, which predict {view.outcome_label}",
            )
        return "nothing", f"nothing was found that is associated with {view.outcome_label} or predicts it"
    signals_clause = "1 signal stands out" if n_signals == 1 else f"{n_signals} separate signals stand out"
    if not n_signals:
        voted_count = len(contents["signals"])
        signals_clause = f"the vote chose {voted_count}" if voted_count else "no signal stands out"
    outcome, conjunction = ("found", "and") if has_features and is_predictive else ("partial", "but")
    associations_clause = _format_associations_clause(contents, view)
    return outcome, f"{associations_clause}, {signals_clause}, {conjunction} {panel_clause}"


def _build_unevaluated_headline(contents: Record, view: OutcomeView) -> tuple[str, str]:
    size = format_count(view.outcome.n_units, view.outcome.unit_name)
    outcome, conjunction = ("partial", "but") if contents["n_associated"] else ("nothing", "and")
    associations_clause = _format_associations_clause(contents, view)
    return outcome, f"{associations_clause}, {conjunction} no prediction can be evaluated with these {size}"


def _format_associations_clause(contents: Record, view: OutcomeView) -> str:
    count = contents["n_associated"] or 0
    if count > 1:
        return f"{count:,} features are individually associated with {view.outcome_label}"
    return f"{count or 'no'} feature is individually associated with {view.outcome_label}"


def _build_panel_clause(contents: Record, view: OutcomeView) -> tuple[bool, str]:
    """Return whether the panel predicts beyond any forced features, and the clause that states it."""
    evaluation, size = contents["evaluation"], contents["panel_size"]
    if not evaluation["predicts"]:
        return False, "no panel was shown to predict it"
    if not size:
        return False, "the panel is empty"
    metric = get_reported_metric(evaluation["scores"]["enns"], view)
    panel = (
        "the model on all features" if contents["settings"]["n_features"] == "all" else f"a panel of {size}"
    )
    if "forced" not in evaluation["gains"]:
        score = format_number(evaluation["scores"]["enns"][metric]["value"], metric)
        return True, f"{panel} predicts it ({format_metric_inline(metric)} {score})"
    gain = evaluation["gains"]["forced"][metric]
    amount = f"{format_number(gain['value'], metric)} ({format_bounds(gain, metric)})"
    if is_above(gain):
        return True, f"{panel} adds {amount} to the forced features' {format_metric_inline(metric)}"
    if gain["low"] == gain["high"] == 0:
        return False, f"{panel} was not shown to add to the forced features"
    return (
        False,
        f"{panel} was not shown to add to the forced features: {format_metric_inline(metric)} gains {amount}",
    )
