"""The association table, which combines each feature's tests into one p-value and one q-value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray
from scipy import special

from ...outcomes import Outcome
from .counts import CountMatrix, run_count_tests
from .design import AssociationDesign
from .detection import DetectionResult, format_detection_counts
from .inference import MIN_FEATURES_FOR_MODERATION
from .influence import MIN_UNITS_FOR_RETEST
from .meta_analysis import run_meta_analysis
from .value_tests import run_value_tests, supports_nonlinear_test

# Fractions of a feature's error rate for these tests. The linear test gets the remainder.
NONLINEAR_ALPHA_FRACTION = 0.1
DETECTION_ALPHA_FRACTION = 0.3
# Values are missing not at random if detection changes with the effect at this significance level.
CENSORING_ALPHA = 0.05
NUMERIC_COLUMNS = ("effect", "low", "high", "p_value", "q_value", "statistic", "sd", "detection_q_value")


def compute_associations(
    X: NDArray,
    outcome: Outcome,
    forced: Sequence[int] = (),
    fdr: float = 0.05,
    *,
    covariates: NDArray | None = None,
    counts: Sequence[CountMatrix] = (),
    censored: NDArray[np.bool_] | None = None,
    across_sites: bool = False,
) -> pd.DataFrame:
    """Test each feature for independence of the outcome, given the forced features and the site.

    A feature has up to three tests: linear dependence and nonlinear dependence of its measured values, and
    dependence of its detection. They are combined by a weighted Bonferroni correction,
    p = min(p_linear / 0.6, p_nonlinear / 0.1, p_detection / 0.3), where the linear test inherits the weight
    of any test that does not apply. q-values follow Benjamini and Hochberg. Ordered classes are tested for a
    trend, and any other difference between them counts as nonlinear.

    Parameters
    ----------
    X : ndarray of shape (n_samples, n_features)
        The values, with NaN where nothing was measured.
    outcome : Outcome
        The outcome, with its groups and sites, if any.
    forced : sequence of int
        Indices of the columns that every test is adjusted for.
    fdr : float
        The largest q-value at which a feature is marked as ``nonlinear`` or ``by_detection``.
    covariates : ndarray of shape (n_samples, n_variables), optional
        Further variables that every test is adjusted for.
    counts : sequence of CountMatrix
        Raw counts, which are tested instead of the corresponding columns of ``X``.
    censored : ndarray of bool of shape (n_features,), optional
        Mask of the features whose missing values are known to be beyond a limit of detection.
    across_sites : bool
        Whether the linear test and the effect come from ``run_meta_analysis``, whose columns are then added.

    Returns
    -------
    DataFrame
        One row per column of ``X``, with NaN for features that are forced, constant or untestable.

        - ``effect``: as defined by ``outcome.build_contrast()``, with the 95% interval ``low`` to ``high``.
        - ``statistic``: the signed z-score of the linear test, or of detection if that is the strongest.
        - ``sd``: the feature's standard deviation.
        - ``nonlinear``, ``by_detection``: whether the association's strongest evidence is of that kind.
        - ``n_measured``: the number of samples that the effect is estimated from.
        - ``detection``: the detection counts by class, as text.
        - ``censored``: whether a limit of detection biases the effect.
        - ``detection_q_value``: of the detection test only, not adjusted for sample or batch patterns.
        - ``contrast``: with three or more classes, the two that the effect compares.
    """
    missing = np.isnan(X)
    table = pd.DataFrame(np.nan, pd.RangeIndex(X.shape[1]), NUMERIC_COLUMNS)
    table = table.assign(nonlinear=False, by_detection=False, censored=False)
    table = table.assign(n_measured=len(X) - missing.sum(axis=0), detection="")
    if len(outcome.build_contrast().levels) > 2:
        table["contrast"] = ""
    all_covariates = X[:, list(forced)]
    all_covariates = all_covariates if covariates is None else np.column_stack([all_covariates, covariates])
    design = AssociationDesign.from_outcome(outcome, all_covariates, across_sites)
    if design is None:
        return table
    unforced_mask = ~np.isin(np.arange(X.shape[1]), forced)
    value_results = _run_measurement_tests(X, unforced_mask, design, counts)
    table.update(value_results)
    table = table.join(
        value_results.drop(columns=[*table.columns, "z_linear", "z_nonlinear"], errors="ignore")
    )
    missing &= unforced_mask
    detection = DetectionResult.from_missing_mask(missing, design)

    z_linear = value_results["z_linear"].to_numpy()
    weighted_p_values = _compute_weighted_p_values(
        z_linear, value_results["z_nonlinear"].to_numpy(), detection.z
    )
    strongest_test = np.nan_to_num(weighted_p_values, nan=np.inf).argmin(axis=0)
    p_values = np.fmin.reduce(weighted_p_values).clip(max=1)
    tested = np.isfinite(p_values)
    table["p_value"] = p_values
    table.loc[tested, "q_value"] = scipy.stats.false_discovery_control(p_values[tested])
    significant = table["q_value"].to_numpy() <= fdr
    table["nonlinear"] = significant & (strongest_test == 1)
    table["by_detection"] = significant & (strongest_test == 2)
    table["statistic"] = np.where(strongest_test == 2, detection.z, z_linear)

    has_missing = np.isfinite(detection.z)
    table.loc[has_missing, "detection"] = format_detection_counts(~missing[:, has_missing], design)
    unadjusted_detection = (
        DetectionResult.from_missing_mask(missing, design, adjust_for_patterns=False)
        if detection.patterns.size
        else detection
    )
    table["detection_q_value"] = unadjusted_detection.q_values
    depends_on_outcome = detection.p_values < CENSORING_ALPHA
    biases_effect = depends_on_outcome & ((detection.z * z_linear > 0) | (detection.q_values <= fdr))
    table["censored"] = has_missing & (biases_effect if censored is None else biases_effect | censored)
    return table


def compute_association_p_values(
    X: NDArray, feature_mask: NDArray[np.bool_], design: AssociationDesign, counts: Sequence[CountMatrix] = ()
) -> NDArray:
    """Return the p-values of ``compute_associations`` for ``feature_mask`` only, and NaN elsewhere.

    This is much faster than computing the whole table.
    """
    masked_counts = [
        matrix.take(feature_mask[matrix.columns]) for matrix in counts if feature_mask[matrix.columns].any()
    ]
    value_results = _run_measurement_tests(X, feature_mask, design, masked_counts, estimate_effects=False)
    z_detection = DetectionResult.from_missing_mask(np.isnan(X), design, feature_mask).z
    weighted_p_values = _compute_weighted_p_values(
        value_results["z_linear"].to_numpy(), value_results["z_nonlinear"].to_numpy(), z_detection
    )
    return np.fmin.reduce(weighted_p_values).clip(max=1)


def describe_association_method(
    outcome: Outcome,
    n_tested: int,
    n_forced: int = 0,
    has_missing_values: bool = False,
    has_counts: bool = False,
) -> str:
    """Describe the tests of ``compute_associations`` on ``n_tested`` features, for a methods section."""
    contrast = outcome.build_contrast()
    test = contrast.test_name
    if n_tested >= MIN_FEATURES_FOR_MODERATION and contrast.is_regression:
        test = f"moderated {test}"
    adjusted = ["the forced features"] * (n_forced > 0) + ["site"] * bool(outcome.site_codes.any())
    clauses = [
        f"Each feature was tested for association by a {test}".replace("a F", "an F"),
        " of its measured values" if has_missing_values else "",
        f" adjusted for {' and '.join(adjusted)}" if adjusted else "",
        ", with separate variances within and between groups" if outcome.units.is_grouped else "",
        ", and for nonlinear dependence with a tenth of the error rate"
        if supports_nonlinear_test(outcome)
        else "",
        "; q-values are Benjamini and Hochberg's.",
    ]
    if outcome.units.n_units >= MIN_UNITS_FOR_RETEST:
        unit = "group" if outcome.units.is_grouped else "sample"
        clauses.append(
            f" Where one {unit} with an extreme label or extreme values supported an association, the test "
            "was repeated without it and the larger p-value was kept; the effects include it."
        )
    if has_missing_values:
        clauses.append(
            " Where values were missing, three tenths of the error rate went to a score test of detection, "
            "adjusted for any patterns of missing values that many features shared."
        )
    if has_counts:
        clauses.append(" Counts were tested as their expected logarithms at one common depth")
        clauses.append(
            ", with variances moderated towards their trend over the mean, and their fold changes come "
            "from a quasi-likelihood negative binomial model."
            if contrast.is_regression
            else "."
        )
    return "".join(clauses)


def _run_measurement_tests(
    X: NDArray,
    feature_mask: NDArray[np.bool_],
    design: AssociationDesign,
    counts: Sequence[CountMatrix],
    estimate_effects: bool = True,
) -> pd.DataFrame:
    """Return one row per column of ``X``, with NaN if its measured values cannot be tested."""
    non_count_mask = feature_mask.copy()
    for matrix in counts:
        non_count_mask[matrix.columns] = False
    tables = [run_value_tests(X, np.flatnonzero(non_count_mask), design, estimate_effects)]
    tables += [run_count_tests(matrix, design, estimate_effects) for matrix in counts]
    empty_table = pd.DataFrame(columns=["z_linear", "z_nonlinear"], dtype=np.float64)
    table = pd.concat([result for result in tables if len(result)] or [empty_table])
    table = table[feature_mask[table.index.to_numpy(np.int64)]].reindex(range(X.shape[1]))
    if design.across_sites:
        pooled = run_meta_analysis(X, np.flatnonzero(feature_mask), design, estimate_effects)
        table = table.drop(columns=pooled.columns, errors="ignore").join(pooled)
    if design.nominal_design is not None:
        z_nominal = _run_measurement_tests(
            X, feature_mask, design.nominal_design, counts, estimate_effects=False
        )["z_linear"]
        # The two tests for a departure from the trend share the nonlinear test's error rate.
        p_shape = 4 * special.ndtr(-np.fmax(table["z_nonlinear"], z_nominal.abs()))
        table["z_nonlinear"] = -special.ndtri(p_shape.clip(upper=1) / 2)
    return table


def _compute_weighted_p_values(z_linear: NDArray, z_nonlinear: NDArray, z_detection: NDArray) -> NDArray:
    """Return each p-value divided by its fraction of the error rate, of shape (3, n_features)."""
    nonlinear_weight = NONLINEAR_ALPHA_FRACTION * np.isfinite(z_nonlinear)
    detection_weight = DETECTION_ALPHA_FRACTION * np.isfinite(z_detection)
    weights = np.array([1 - nonlinear_weight - detection_weight, nonlinear_weight, detection_weight])
    p_values = 2 * special.ndtr(-np.abs([z_linear, z_nonlinear, z_detection]))
    return p_values / np.where(weights > 0, weights, np.nan)
