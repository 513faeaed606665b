"""The methods paragraph, for use in a paper. Every sentence is derived from what the run recorded."""

import re
from collections.abc import Iterator

from ..evaluation.fold_spec import N_TREES
from ..outcomes import Outcome
from ..preprocessing.normalization_rules import COUNT_KINDS
from ..selection.hyperparameters import HYPERPARAMETERS
from ..stats.associations import describe_association_method
from ..utils.formatting import format_count, join_words, quote_in_prose
from ..utils.typing import Record
from .decision_analysis import format_threshold_methods
from .views import OutcomeView

_FLAG_CLAUSE = re.compile(r" \([^()]*--[a-z][^()]*\)|, as --[a-z-]+ says")
_QUOTED_NAME = re.compile(r"(?<![^\s(])'(.+?)'(?![^\s.,;:)])")
_NETWORK_TRAINING_LABELS = {
    "l1": "soft-thresholded weights",
    "plain": "no penalty",
    "l1_loss": "an l1 penalty in the loss",
    "dropout_bagging": "dropout bagging",
    "stagewise": "stage-wise training",
}


def build_methods_sections(
    contents: Record, fit_metadata: Record, view: OutcomeView, outcome: Outcome
) -> dict[str, str]:
    """Return the text of each part of the methods paragraph, by name.

    ``fit_metadata`` describes the final model's fit. ``outcome`` supplies the groups and sites.
    """
    sections = {
        "data": _describe_data(contents, view),
        "associations": _describe_associations(contents, outcome),
    }
    if contents["evaluation"]["judged"]:
        sections |= {
            "selection": _describe_selection(contents, fit_metadata, outcome),
            "model": _describe_model(contents, fit_metadata, view),
            "evaluation": _describe_cross_validation(contents, view),
            "use": _describe_decision_analysis(contents),
        }
    sections["software"] = _describe_software(contents)
    return {name: " ".join(sentences) for name, sentences in sections.items()}


def _to_paper_style(message: str) -> str:
    """Remove the advice on flags from a terminal ``message``, and quote its names typographically."""
    return _QUOTED_NAME.sub(r"“\1”", _FLAG_CLAUSE.sub("", message))


def _format_panel_size(contents: Record) -> str:
    size, term_count = format_count(contents["panel_size"], "feature"), len(contents["selected"])
    if term_count == contents["panel_size"]:
        return size
    return f"{size} ({term_count} terms, with one for each level of a category)"


def _describe_data(contents: Record, view: OutcomeView) -> Iterator[str]:
    cohort, preprocessing, labels = contents["cohort"], contents["preprocessing"], view.format_label_counts()
    yield (
        f"The cohort had {format_count(cohort['n_samples'], 'sample')}{f' ({labels})' if labels else ''} and "
        f"{format_count(cohort['n_features'], 'feature')}."
    )
    if members := contents["settings"]["pool"]:
        yield (
            f"It pooled {format_count(len(members), 'cohort')}, each a site. Each was normalised separately "
            "and then aligned, without its labels, to the cohorts that a model was trained on, by shifts "
            "and scales that were shrunk across features as in ComBat. Linear associations were estimated "
            "in each cohort and combined by DerSimonian and Laird's random-effects model. Features whose "
            "effects were heterogeneous (p < 0.01) and not significant overall (p > 0.05) in the training "
            "cohorts were left out of the model. In a held-out cohort, a panel feature got less weight where "
            "its correlations with other features differed from those in training beyond chance."
        )
    # The summary lists dropped features by name, whereas a paper needs only the counts below.
    yield from (
        _to_paper_style(line)
        for line in preprocessing["summary"]
        if not line.startswith(("Dropped", "No feature"))
    )
    reasons = {
        "constant": preprocessing["dropped_constant"],
        f"missing in over {contents['settings']['max_missing']:.0%} of the samples": preprocessing[
            "dropped_missing"
        ],
    }
    if dropped := [f"{reason} ({len(names):,})" for reason, names in reasons.items() if names]:
        yield f"Features that were {join_words(dropped, 'or')} were left out of the model."
    if contents["settings"]["method"] != "paper" and (count := len(view.outcome.find_outliers())):
        yield f"For fitting, {format_count(count, 'extreme label')} had to be winsorised."
    if contents["design"]:
        yield "The study design was inferred from all samples before training."
        yield from (_to_paper_style(factor["description"]) for factor in contents["design"])
    if view.methods_note:
        yield view.methods_note
    if forced := _get_forced_features(contents):
        yield f"Every model was made to include {join_words([*map(quote_in_prose, forced)])}."


def _get_forced_features(contents: Record) -> list[str]:
    return [row["feature"] for row in contents["features"] if row["status"] == "forced"]


def _describe_associations(contents: Record, outcome: Outcome) -> Iterator[str]:
    if contents["associations"] and (n_tested := contents["associations"]["n_tested"]):
        yield describe_association_method(
            outcome,
            n_tested,
            len(_get_forced_features(contents)),
            has_missing_values=contents["associations"]["n_with_holes"] > 0,
            has_counts=any(kind in COUNT_KINDS for kind in contents["preprocessing"]["kinds"].values()),
        )


def _describe_selection(contents: Record, fit_metadata: Record, outcome: Outcome) -> Iterator[str]:
    settings, bootstraps = (
        contents["settings"],
        format_count(contents["selection"]["n_bootstraps"], "bootstrap"),
    )
    if settings["class_weight"]:
        weights = settings["class_weight"]
        listing = (
            ""
            if weights == "balanced"
            else join_words([f"{quote_in_prose(label)} {weight:g}" for label, weight in weights.items()])
        )
        yield f"Classes were weighted {f'({listing})' if listing else 'to count equally'} in every fit."
    if settings["feature_groups"]:
        yield "Features that a given mapping assigns to one group were selected together."
    if not fit_metadata["sampler"]:
        resamples = format_count(contents["selection"]["n_bootstraps"], "resample")
        yield (
            "Features were selected by ensemble neural network selection (ENNS) as published: in each round, "
            f"deep neural pursuit was run on {resamples}, and features with a vote share of at least "
            f"{contents['selection']['vote_threshold']:.0%} entered."
        )
        return
    searched, total = fit_metadata["pairs_searched"], fit_metadata["pairs_total"]
    scope = "all" if searched >= total else f"{searched:,} of the"
    interaction_clause = (
        f", and {scope} {format_count(total, 'pair')} were scanned for interactions" if searched else ""
    )
    site_clause = " and site" if len(set(outcome.site_codes)) > 1 else ""
    yield (
        "Selection used the adaptive variant of ensemble neural network selection (ENNS). Features were "
        "screened in stages by score tests on the residuals of cross-fitted neural networks, given the "
        f"features already entered{site_clause}{interaction_clause}."
    )
    yield (
        "Signals, sets of correlated features of which at least one acts, were sought with a spike-and-slab "
        "Gibbs sampler that allows for a dense background, and reported where the posterior probability, "
        f"less twice its Monte Carlo error, reached {HYPERPARAMETERS.min_signal_probability:g}."
    )
    if (error := fit_metadata["sampling_error"]) is not None:
        chain_count = HYPERPARAMETERS.n_chains
        yield f"Between its {chain_count} chains, that error was at most {error:.2f} for any feature."
    if fit_metadata.get("probit_sampled"):
        yield "An equal number of chains used a probit likelihood, and both kinds were weighted equally."
    yield (
        f"Each of {bootstraps} was searched in stages by ridge-penalised linear fits, whose selections "
        "counted as votes."
    )
    if fit_metadata["weights"] == "reference" or fit_metadata["size"] in ("projection", "signals"):
        component_labels = {
            "bootstraps": "the mean of these fits",
            "posterior": "the sampler's posterior mean",
            "tanh": "a ridge regression on bounded linear and quadratic terms",
        }
        component_weights = {
            key: weight for key, weight in fit_metadata["reference_weights"].items() if weight >= 0.005
        }
        stacked = join_words(
            [
                f"{text} ({component_weights[key]:.0%})"
                for key, text in component_labels.items()
                if key in component_weights
            ]
        )
        yield f"A reference model on all features stacked {stacked}, weighted by out-of-sample error."


def _describe_model(contents: Record, fit_metadata: Record, view: OutcomeView) -> Iterator[str]:
    settings, size = contents["settings"], _format_panel_size(contents)
    if fit_metadata["weights"] == "none":
        yield "No feature entered the panel, so no model was fitted."
        return
    yield {
        "all": "The final model is this reference, calibrated on its out-of-sample predictions.",
        "fixed": f"The panel's size was fixed in advance at {size}.",
        "projection": f"The panel of {size} holds any signals, and as many further features as are needed to "
        f"reproduce the reference to within {fit_metadata['panel_tolerance']:g} of the outcome's variance.",
        "signals": f"The reference was not shown to add to the panel of {size}, which was not grown further.",
        "cross-validation": f"The panel's size, {size}, was chosen by inner cross-validation.",
    }[fit_metadata["size"]]
    if fit_metadata["nonlinear"] and fit_metadata["size"] != "all":
        yield (
            "As effects were nonlinear, the candidates for the panel were ordered by backward elimination "
            "with gated neural networks on subsamples."
        )
    if fit_metadata["weights"] == "reference" and fit_metadata["size"] != "all":
        yield "Its linear weights were projected from the reference, and calibrated out of sample."
    layers = f"hidden layers of {join_words([str(width) for width in settings['hidden_sizes']])} units"
    if fit_metadata["hidden_layers"]:
        penalty = "" if fit_metadata["l1_penalty"] is None else f", penalty {fit_metadata['l1_penalty']:.2g}"
        network_count = fit_metadata["n_networks"]
        networks = (
            "a neural network" if network_count == 1 else f"an ensemble of {network_count} neural networks"
        )
        subject = "The model is" if fit_metadata["network_weight"] is None else "The model includes"
        training_label = _NETWORK_TRAINING_LABELS[settings["network"]]
        yield f"{subject} {networks} with {layers} ({training_label}{penalty})."
        if (network_weight := fit_metadata["network_weight"]) is not None:
            inputs = ", including some on whitened inputs," if fit_metadata["whitened"] else ""
            yield f"Stacked with the linear model, they{inputs} have a weight of {network_weight:.0%}."
    elif fit_metadata["size"] != "all":
        model_clause = (
            "is linear"
            if fit_metadata["weights"] == "reference"
            else f"is a ridge-penalised {view.linear_model_name}"
        )
        network_clause = (
            f"; {layers} were tried, and did not clearly improve it"
            if fit_metadata["network_trained"]
            else ""
        )
        yield f"The model {model_clause}{network_clause}."


def _describe_cross_validation(contents: Record, view: OutcomeView) -> Iterator[str]:
    evaluation = contents["evaluation"]
    design, test = evaluation["design"], evaluation["permutation_test"]
    scheme = f"stratified {design['folds']}-fold cross-validation"
    if design["by_site"]:
        scheme = f"holding out each of {design['folds']} sites in turn"
    if design["repeats"] > 1:
        scheme += f", averaged over {design['repeats']} repeats"
    if design["groups"]:
        scheme += f", with none of the {design['groups']} groups split between folds"
    yield (
        f"Scores come from {scheme}, in which every step from the preprocessing on was redone on the "
        "training samples of each fold."
    )
    if evaluation["sites"] or design["by_site"]:
        yield view.within_sites_note
    scores = evaluation["scores"]
    penalized = [name for name in ("lasso", "ridge") if name in scores]
    baselines = {
        "all": "ENNS's model on all features",
        next(
            iter(penalized), ""
        ): f"{join_words(penalized)} regression, fitted by {view.baseline_solver_label} "
        "and tuned on the training samples",
        "forest": f"a random forest of {N_TREES} trees",
        "dnp": "one run of deep neural pursuit (DNP)",
        "forced": "the forced features alone",
        "constant": f"a prediction of {view.null_prediction_label}",
    }
    listing = "; ".join(text for key, text in baselines.items() if key in scores)
    yield f"The following were scored on the same folds: {listing}."
    yield evaluation["interval_method"]
    if test:
        yield f"The cross-validation was rerun on {format_count(len(test['shuffled']), 'label permutation')}."


def _describe_decision_analysis(contents: Record) -> Iterator[str]:
    decision_analysis = contents["evaluation"]["use"]
    if contents["threshold"]:
        yield f"{format_threshold_methods(contents['threshold'])} Each fold learned its own."
    if decision_analysis["calibration"]["slope"]["value"] is not None:
        curve = ", and net benefit by a decision curve" if decision_analysis["decision_curve"] else ""
        yield f"Calibration was measured by its slope and intercept in the held-out predictions{curve}."
    if decision_analysis["subgroups"]:
        columns = join_words([quote_in_prose(column["column"]) for column in decision_analysis["subgroups"]])
        yield f"The subgroups of {columns} were compared by Cochran's Q, with Holm's correction."
    if contents["matrices"]:
        yield "The cross-validation was repeated on each matrix alone, and without each."


def _describe_software(contents: Record) -> Iterator[str]:
    versions = join_words([f"{name} {version}" for name, version in contents["versions"].items()])
    seed, digest = contents["settings"]["seed"], contents["cohort"]["digest"]
    yield f"The seed was {seed}, and the input's digest {digest}."
    yield f"The software used was {versions}."
