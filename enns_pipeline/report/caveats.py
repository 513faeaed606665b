"""Caveats that limit a run's findings. Each is reported once, and only if it applies."""

from collections.abc import Iterator

from ..evaluation.intervals import is_above, is_below
from ..utils.formatting import join_words, to_single_line
from ..utils.typing import Record
from .conclusion import BASELINE_LABELS, format_feature_names
from .decision_analysis import format_miscalibration_warning

MIN_STABILITY = 0.4
MIN_BRIER_GAIN = 0.02
MIN_TESTED_FEATURES, MAX_ASSOCIATED_FRACTION = 1000, 2 / 3
"""Tables with fewer features are often prefiltered for differential ones, so the check skips them."""


def collect_caveats(contents: Record, findings: list[str]) -> list[str]:
    """Return the unique caveats as single lines, starting with the input checks' ``findings``."""
    caveats = [*findings, *_iter_association_caveats(contents)]
    if contents["evaluation"]["judged"]:
        caveats += [
            *_iter_selection_caveats(contents),
            *_iter_score_caveats(contents),
            *contents["evaluation"]["notes"],
        ]
    return list(dict.fromkeys(map(to_single_line, caveats)))


def _iter_association_caveats(contents: Record) -> Iterator[str]:
    n_tested = contents["associations"]["n_tested"] if contents["associations"] else 0
    if n_tested >= MIN_TESTED_FEATURES and contents["n_associated"] > MAX_ASSOCIATED_FRACTION * n_tested:
        yield (
            "Most features are associated. A batch or a normalisation that is correlated with the outcome "
            "would have the same effect: check the principal components."
        )


def _iter_selection_caveats(contents: Record) -> Iterator[str]:
    evaluation, interactions, settings = (
        contents["evaluation"],
        contents["interactions"],
        contents["settings"],
    )
    stability = evaluation["stability"]["panel"]
    has_panel = contents["selected"] and settings["n_features"] != "all"
    if has_panel and evaluation["predicts"] and stability is not None and stability < MIN_STABILITY:
        yield (
            f"The panel varies widely between folds (stability {stability:z.2f} of 1): other samples would "
            "give another list that may predict as well."
        )
    half_fold_count = len(evaluation["folds"]) / 2
    if unstable_features := [
        signal["features"][0] for signal in contents["signals"] if signal["folds"] < half_fold_count
    ]:
        template = "signal of {} was" if len(unstable_features) == 1 else "signals of {} were"
        subject = template.format(format_feature_names(unstable_features, 5))
        yield f"The {subject} found in fewer than half of the folds, and may not replicate."
    if settings["method"] == "paper" and contents["signals"]:
        yield "The published method's vote has no error control: noise features can be selected."
    if 0 < interactions["searched"] < interactions["total"]:
        yield (
            f"Only {interactions['searched']:,} of {interactions['total']:,} pairs were searched for "
            "interactions."
        )


def _iter_score_caveats(contents: Record) -> Iterator[str]:
    evaluation, all_features_label = contents["evaluation"], "ENNS on all features (--n-features all)"
    model_labels = {"all": all_features_label, **BASELINE_LABELS}
    predictive_models = [model_labels[key] for key in model_labels if key in evaluation["better_than_chance"]]
    if predictive_models and not evaluation["predicts"]:
        yield (
            f"There may be an effect that the model missed: {join_words(predictive_models)} did better "
            "than chance."
        )
    gain_over_all = evaluation["gains"].get("all")
    if evaluation["predicts"] and gain_over_all and is_below(gain_over_all[evaluation["primary"]]):
        yield f"The short panel costs accuracy. If you only want to predict, use {all_features_label}."
    if evaluation["predicts"] and not contents["selected"]:
        yield "The scores are those of the folds' models. The final model is empty: do not use it."
    accuracy_gain = evaluation["gains"]["constant"].get("balanced_accuracy")
    if evaluation["predicts"] and accuracy_gain and not is_above(accuracy_gain):
        yield "The model ranks samples, but its predicted classes are not shown to beat the majority class."
    for metric in ("brier", "integrated_brier"):
        gain, null_score = (
            evaluation["gains"]["constant"].get(metric),
            evaluation["scores"]["constant"].get(metric),
        )
        if evaluation["predicts"] and gain and gain["value"] < MIN_BRIER_GAIN * null_score["value"]:
            yield "The model ranks samples, but its probabilities are hardly better than constant ones."
    if evaluation["predicts"] and (
        warning := format_miscalibration_warning(evaluation["use"]["calibration"])
    ):
        yield warning
    if contents["network"]["hidden_layers"] and not evaluation["hidden_layers"]["used"]:
        yield "The final model uses hidden layers, but no fold's did: the scores are of linear models."
    if (test := evaluation["permutation_test"]) and not test["decisive"]:
        yield "With fewer than 19 permutations, the p-value cannot reach 0.05."
