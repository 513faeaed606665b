"""Random-effects meta-analysis of each feature's effect across sites (DerSimonian and Laird 1986)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ...outcomes import Outcome, parse_outcome
from ...utils.typing import FloatArray
from .design import AssociationDesign
from .value_tests import CONFIDENCE_LEVEL, run_value_tests

CRITICAL_Z = float(special.ndtri((1 + CONFIDENCE_LEVEL) / 2))
#: Prefixes of the columns that hold each site's effect and standard error.
SITE_EFFECT_PREFIX, SITE_ERROR_PREFIX = "effect in ", "error in "
HETEROGENEITY_ALPHA = 0.01
POOLED_EFFECT_ALPHA = 0.05


def run_meta_analysis(
    X: NDArray, columns: NDArray[np.int64], design: AssociationDesign, estimate_effects: bool
) -> pd.DataFrame:
    """Return one row per column of ``X``: ``z_linear``, the ``effect``, its interval and heterogeneity.

    With weights w = 1 / error², Q = Σ w·(effect - weighted mean)² tests for heterogeneity. The sites' true
    effects have the variance τ² = (Q - k + 1) / (Σw - Σw² / Σw), and I² = (Q - k + 1) / Q. The pooled effect
    is the mean with weights 1 / (error² + τ²). With three or more classes, each is compared with the rest,
    and the strongest comparison is reported with Bonferroni's correction.
    """
    outcome = design.outcome
    classes = design.contrast.levels
    if len(classes) <= 2:
        return _pool_site_effects(X, columns, outcome, design, estimate_effects)
    tables = []
    for name in classes:
        one_vs_rest = parse_outcome(outcome.labels.astype(str) == name).replace_design(
            outcome.groups, outcome.sites
        )
        table = _pool_site_effects(X, columns, one_vs_rest, design, estimate_effects)
        tables.append(table.assign(contrast=f"{name} minus the rest"))
    strongest = np.nan_to_num([table["z_linear"].abs() for table in tables]).argmax(axis=0)
    table = pd.concat(
        [class_table[strongest == index] for index, class_table in enumerate(tables)]
    ).sort_index()
    p_values = (2 * len(classes) * special.ndtr(-table["z_linear"].abs())).clip(1e-300, 1)
    return table.assign(z_linear=-special.ndtri(p_values / 2))


def find_inconsistent_features(
    X: NDArray, columns: NDArray[np.int64], design: AssociationDesign
) -> NDArray[np.bool_]:
    """Return the mask of the features with significant heterogeneity and no significant pooled effect."""
    table = run_meta_analysis(X, columns, design, estimate_effects=False)
    p_values = 2 * special.ndtr(-table["z_linear"].abs())
    return (
        (table["heterogeneity_p_value"] < HETEROGENEITY_ALPHA) & (p_values > POOLED_EFFECT_ALPHA)
    ).to_numpy()


def _pool_site_effects(
    X: NDArray,
    columns: NDArray[np.int64],
    outcome: Outcome,
    design: AssociationDesign,
    estimate_effects: bool,
) -> pd.DataFrame:
    estimates_by_site = {}
    for site, rows in _iter_site_rows(outcome):
        site_design = AssociationDesign.from_outcome(
            replace(outcome.take_rows(rows), sites=None), design.covariates[rows]
        )
        table = pd.DataFrame()
        if site_design is not None:
            table = run_value_tests(X[rows], columns, site_design, estimate_effects, include_nonlinear=False)
        table = table.reindex(range(X.shape[1]), columns=["effect", "low", "high", "z_linear"])
        # The test is corrected for long tails and the interval is not, so use the larger implied error.
        test_error = table["effect"].abs() / table["z_linear"].abs().clip(lower=1)
        estimates_by_site[site] = (
            table["effect"],
            np.fmax((table["high"] - table["low"]) / (2 * CRITICAL_Z), test_error),
        )
    effects, errors = (
        np.array(estimates, dtype=np.float64) for estimates in zip(*estimates_by_site.values(), strict=True)
    )
    result_columns = _fit_random_effects(effects, errors)
    for site, effect, error in zip(estimates_by_site, effects, errors, strict=True):
        result_columns |= {SITE_EFFECT_PREFIX + site: effect, SITE_ERROR_PREFIX + site: error}
    return pd.DataFrame(result_columns)


def _fit_random_effects(effects: FloatArray, standard_errors: FloatArray) -> dict[str, FloatArray]:
    """Pool arrays of shape (n_sites, n_features), which are NaN where a site has no estimate."""
    has_estimate = np.isfinite(effects) & (standard_errors > 0)
    effects = np.where(has_estimate, effects, 0)
    variances = np.where(has_estimate, standard_errors**2, np.inf)
    df = has_estimate.sum(axis=0) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = 1 / variances
        total_weight = weights.sum(axis=0)
        q = (weights * (effects - (weights * effects).sum(axis=0) / total_weight) ** 2).sum(axis=0)
        excess = np.where(df > 0, q - df, 0).clip(0)
        moment_estimate = excess / (total_weight - np.square(weights).sum(axis=0) / total_weight)
        tau_squared = np.where(excess > 0, moment_estimate, 0)
        weights = 1 / (variances + tau_squared)
        effect = (weights * effects).sum(axis=0) / weights.sum(axis=0)
        error = weights.sum(axis=0) ** -0.5
        return {
            "effect": effect,
            "low": effect - CRITICAL_Z * error,
            "high": effect + CRITICAL_Z * error,
            "z_linear": effect / error,
            "n_cohorts": df + 1.0,
            "tau": np.where(df > 0, np.sqrt(tau_squared), np.nan),
            "i_squared": np.where(df > 0, excess / q, np.nan),
            "heterogeneity_p_value": np.where(df > 0, special.chdtrc(df, q), np.nan),
        }


def _iter_site_rows(outcome: Outcome) -> Iterator[tuple[str, NDArray[np.int64]]]:
    """Yield the name and rows of each site with over two rows. A subject counts only in its first site."""
    assert outcome.sites is not None
    units = outcome.unit_codes
    first_rows = np.unique(units, return_index=True)[1]
    in_first_site = outcome.sites == outcome.sites[first_rows][np.unique(units, return_inverse=True)[1]]
    for site in dict.fromkeys(outcome.sites.tolist()):
        if len(rows := np.flatnonzero(in_first_site & (outcome.sites == site))) > 2:
            yield str(site), rows
