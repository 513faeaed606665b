"""Batched Cox models for association tests, each with one feature and the covariates."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..utils.optimize import solve_newton
from ..utils.typing import FloatArray, IntArray
from .contrasts import Contrast, LikelihoodResult

MAX_ITERATIONS = 12
# The step size and the tolerance are measured as the change in a row's log hazard.
MAX_STEP_SIZE = 3.0
CONVERGENCE_TOLERANCE = 0.02
# Keeps the information invertible when covariates are collinear.
MIN_INFORMATION_EIGENVALUE = 1e-4


class _Stratum(NamedTuple):
    """Rows of one site sorted by descending time, so that every risk set is a prefix."""

    rows: NDArray[np.int64]
    event_indices: NDArray[np.int64]
    last_at_risk: NDArray[np.int64]
    first_event_at_risk: NDArray[np.int64]

    @classmethod
    def from_rows(cls, rows: NDArray[np.int64], times: FloatArray, events: NDArray[np.bool_]) -> Self:
        rows = rows[np.argsort(-times[rows], kind="stable")]
        event_indices = np.flatnonzero(events[rows])
        last_at_risk = np.searchsorted(-times[rows], -times[rows[event_indices]], "right") - 1
        return cls(rows, event_indices, last_at_risk, last_at_risk.searchsorted(np.arange(len(rows))))

    def sum_over_risk_sets(self, values: NDArray) -> NDArray:
        """Return, for each event, the sum of ``values`` over the rows at risk."""
        return values.cumsum(-1).take(self.last_at_risk, -1)

    def sum_over_events(self, values: NDArray) -> NDArray:
        """Return, for each row, the sum of ``values`` over the events at which it was at risk."""
        sums = np.zeros((*values.shape[:-1], len(self.event_indices) + 1), values.dtype)
        np.cumsum(values[..., ::-1], -1, out=sums[..., -2::-1])
        return sums.take(self.first_event_at_risk, -1)


class _Derivatives(NamedTuple):
    score: FloatArray
    covariance: FloatArray
    row_scores: FloatArray | None

    @property
    def newton_step(self) -> FloatArray:
        return (self.covariance @ self.score[..., None])[..., 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardContrast(Contrast):
    """Cox partial likelihood stratified by site, with Breslow's method for ties.

    ``regressors`` holds the martingale residuals of the covariate-only model. Their dot product with a
    feature is its score.
    """

    strata: list[_Stratum]
    covariates: FloatArray
    null_coefficients: FloatArray

    is_regression: ClassVar[bool] = False

    @classmethod
    def from_survival(
        cls, times: FloatArray, events: NDArray[np.bool_], sites: NDArray[np.int64]
    ) -> Contrast:
        strata = [
            _Stratum.from_rows(np.flatnonzero(sites == site), times, events) for site in np.unique(sites)
        ]
        empty_design = np.empty((0, len(times)))
        return cls(
            "log hazard ratio per unit of the feature",
            empty_design,
            strata=[stratum for stratum in strata if len(stratum.event_indices)],
            covariates=empty_design,
            null_coefficients=np.empty(0),
        ).adjust_for_covariates(empty_design)

    @property
    def test_name(self) -> str:
        return "Cox score test"

    def adjust_for_covariates(self, covariates: FloatArray) -> Contrast:
        n_rows = covariates.shape[1]
        coefficients, residuals = np.zeros((1, len(covariates))), np.zeros(n_rows)
        if len(covariates):
            observed = np.ones((1, n_rows), dtype=bool)
            derivatives = self._compute_derivatives(covariates[None], observed, coefficients)
            coefficients = self._solve_newton(covariates[None], observed, coefficients, derivatives)[0]
        ratios = np.exp(coefficients[0] @ covariates)
        for stratum in self.strata:
            stratum_ratios = ratios[stratum.rows]
            residuals[stratum.rows] = -stratum_ratios * stratum.sum_over_events(
                1 / stratum.sum_over_risk_sets(stratum_ratios)
            )
            residuals[stratum.rows[stratum.event_indices]] += 1
        return replace(
            self, regressors=residuals[None], covariates=covariates, null_coefficients=coefficients[0]
        )

    def fit_likelihood(
        self, features: NDArray, observed: NDArray[np.bool_], groups: NDArray | None, estimate_effects: bool
    ) -> LikelihoodResult:
        """Compute the score test U / √I and, if ``estimate_effects``, the maximum likelihood estimate.

        If the maximum does not exist, as when no carrier of a rare feature has an event, Peto's estimate U /
        I is used. With ``groups``, the standard error is the larger of the model-based one and the sandwich
        estimate of Lin and Wei.
        """
        inputs = np.empty((len(features), 1 + len(self.covariates), features.shape[1]), features.dtype)
        inputs[:, 0], inputs[:, 1:] = features, self.covariates
        initial = np.r_[0.0, self.null_coefficients][None]
        initial_derivatives = self._compute_derivatives(inputs, observed, initial)
        coefficients, variance = (
            initial + initial_derivatives.newton_step,
            initial_derivatives.covariance[:, 0, 0],
        )
        score_z = coefficients[:, 0] / np.sqrt(variance)
        if estimate_effects:
            estimates, covariance, converged = self._solve_newton(
                inputs, observed, initial, initial_derivatives
            )
            coefficients[converged] = estimates[converged]
            variance = np.where(converged, covariance[:, 0, 0], variance)
        if estimate_effects and groups is not None:
            final_derivatives = self._compute_derivatives(
                inputs, observed, np.where(converged[:, None], estimates, initial), with_row_scores=True
            )
            assert final_derivatives.row_scores is not None
            influence = (final_derivatives.covariance[:, :1] @ final_derivatives.row_scores)[:, 0]
            group_influence = np.zeros((groups.max() + 1, len(features)))
            np.add.at(group_influence, groups, influence.T)
            variance = np.maximum(variance, np.square(group_influence).sum(0))
        return LikelihoodResult(score_z, coefficients[:, 0], np.sqrt(variance))

    def _solve_newton(
        self,
        inputs: NDArray,
        observed: NDArray[np.bool_],
        initial_coefficients: FloatArray,
        initial_derivatives: _Derivatives,
    ) -> tuple[FloatArray, FloatArray, NDArray[np.bool_]]:
        """Return the coefficients, their covariance and the mask of converged fits."""
        initial = np.repeat(initial_coefficients, len(inputs), axis=0)
        covariance = initial_derivatives.covariance.copy()
        max_abs_inputs = np.abs(inputs).max(-1)

        def compute_step(coefficients: FloatArray, active: IntArray) -> tuple[FloatArray, FloatArray]:
            derivatives = initial_derivatives
            if coefficients is not initial:
                active_observed = observed if len(observed) == 1 else observed[active]
                derivatives = self._compute_derivatives(inputs[active], active_observed, coefficients)
            covariance[active], step = derivatives.covariance, derivatives.newton_step
            return step, np.abs(step * max_abs_inputs[active]).max(-1)

        coefficients, converged = solve_newton(
            compute_step,
            initial,
            max_iterations=MAX_ITERATIONS,
            max_step_size=MAX_STEP_SIZE,
            tolerance=CONVERGENCE_TOLERANCE,
        )
        return coefficients, covariance, converged

    def _compute_derivatives(
        self,
        inputs: NDArray,
        observed: NDArray[np.bool_],
        coefficients: FloatArray,
        with_row_scores: bool = False,
    ) -> _Derivatives:
        """Return the score and the inverse information for ``inputs`` of shape (fits, inputs, rows).

        ``observed`` and ``coefficients`` may have a single row, which is broadcast to all fits.
        """
        n_fits, n_inputs, _ = inputs.shape
        score, information = np.zeros((n_fits, n_inputs)), np.zeros((n_fits, n_inputs, n_inputs))
        row_scores = np.zeros(inputs.shape) if with_row_scores else None
        for stratum in self.strata:
            values, is_observed = inputs.take(stratum.rows, -1), observed[:, None, stratum.rows]
            log_ratios = coefficients[:, None].astype(values.dtype) @ values[: len(coefficients)]
            ratios = np.exp(log_ratios.clip(-30, 30)) * is_observed
            at_risk = np.maximum(stratum.sum_over_risk_sets(ratios), 1e-20)
            observed_events = is_observed[..., stratum.event_indices]
            means = stratum.sum_over_risk_sets(ratios * values) / at_risk * observed_events
            increments = observed_events / at_risk
            weighted_values = values * (ratios * stratum.sum_over_events(increments))
            schoenfeld_residuals = values.take(stratum.event_indices, -1) * observed_events - means
            score += schoenfeld_residuals.sum(-1)
            information += weighted_values @ values.mT - means @ means.mT
            if row_scores is not None:
                row_scores[..., stratum.rows] = (
                    ratios * stratum.sum_over_events(means * increments) - weighted_values
                )
                row_scores[..., stratum.rows[stratum.event_indices]] += schoenfeld_residuals
        # Rounding errors can make a zero eigenvalue slightly negative.
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        return _Derivatives(
            score,
            (eigenvectors / np.maximum(eigenvalues, MIN_INFORMATION_EIGENVALUE)[:, None]) @ eigenvectors.mT,
            row_scores,
        )
