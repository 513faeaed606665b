"""Plain-text descriptions of a fitted preprocessor."""

from ..utils.formatting import format_count, format_list, join_words
from .adjustment import PROPERTY_NAMES
from .normalization import EXPLICIT_TRANSFORMS
from .preprocessor import Preprocessor


def describe_preprocessing(preprocessor: Preprocessor) -> list[str]:
    """Return sentences on the normalization, the dropped features and the imputation."""
    return [*describe_normalization(preprocessor), *describe_missing_values(preprocessor)]


def describe_normalization(preprocessor: Preprocessor) -> list[str]:
    """Return sentences on the normalization and the adjustment."""
    settings = preprocessor.get_settings()
    lines = ["Zeros were read as missing."] if settings.zero_as_missing else []
    if settings.transform in EXPLICIT_TRANSFORMS:
        lines.append(f"Values were transformed to {EXPLICIT_TRANSFORMS[settings.transform]}.")
    else:
        lines += [matrix.describe(preprocessor.feature_names_in_) for matrix in preprocessor.normalizations_]
    if settings.adjust:
        names = join_words([PROPERTY_NAMES[name] for name in dict.fromkeys(settings.adjust)])
        lines.append(f"The tests and the model's features were adjusted for {names}.")
    return lines


def describe_missing_values(preprocessor: Preprocessor) -> list[str]:
    """Return sentences on the dropped features and the imputed values."""
    dropped_by_reason = {
        "as constant": preprocessor.dropped_constant_,
        f"from the model as missing in over {preprocessor.get_settings().max_missing:.0%} of the samples": (
            preprocessor.dropped_missing_
        ),
        "from the model for an effect that only some of the cohorts show": preprocessor.dropped_inconsistent_,
    }
    lines = [
        f"Dropped {format_count(len(names), 'feature')} {reason}: {format_list(names)}."
        for reason, names in dropped_by_reason.items()
        if names
    ]
    if preprocessor.n_undetected_:
        lines.append(
            f"For the model only, {format_count(preprocessor.n_undetected_, 'undetected value')} took the "
            "feature's lowest measured amount minus one standard deviation."
        )
    if n_median_imputed := preprocessor.n_imputed_ - preprocessor.n_undetected_:
        lines.append(
            f"For predictions, {format_count(n_median_imputed, 'missing value')} took the training median."
        )
    return lines or ["No feature was dropped and no value imputed."]
