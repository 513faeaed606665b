"""Bootstraps of the default method: stage-wise searches with a ridge regression at each stage.

The posterior assigns an effect to the single feature that best fits the training rows. The bootstraps
distribute it over the features that would have fitted other samples of the same size, which makes a panel
transfer to other cohorts. They also supply the votes and the initial states of the Gibbs chains.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..stats.linear_algebra import Vectors, project_out
from ..utils.typing import Record
from .hyperparameters import HYPERPARAMETERS
from .problem import SelectionProblem
from .reference import LinearFit
from .screening.result import ScreeningResult
from .screening.score_tests import convert_to_z_score

COVARIATE_RIDGE = 1e-3


def run_bootstrap_searches(
    problem: SelectionProblem,
    screening: ScreeningResult,
    row_counts: NDArray,
    generators: Sequence[np.random.Generator],
    n_selections: int,
) -> list[Record]:
    """Select ``n_selections`` features for each row of ``row_counts``.

    Each returned record holds the features in order of entry and their coefficients. A candidate's score is
    the squared z-score of its gradient at the stage fit plus twice the log of its prior weight. A feature
    with a nonlinear effect in the screening uses its screening score, reweighted by the bootstrap's row
    counts, if that is larger.
    """
    features = problem.features
    fit_indices = np.arange(len(row_counts))
    row_weights = (row_counts * problem.datafit.host_sample_weight).astype(np.float32)
    row_weights *= features.n_rows / row_weights.sum(1, keepdims=True)
    prior_scores = 2 * np.log(problem.prior_weights)
    excluded_indices = np.flatnonzero(~problem.get_candidate_mask())
    screened_features, screened_scores = _reweight_screening_scores(screening, row_counts)

    ridges = _IncrementalRidge(problem, row_weights, n_selections)
    selected_indices = np.empty((len(row_counts), 0), dtype=np.int64)
    for stage in np.array_split(
        np.arange(n_selections), min(HYPERPARAMETERS.n_bootstrap_stages, max(n_selections, 1))
    ):
        scores = _compute_squared_z_scores(problem, ridges.compute_residual(), row_weights, generators)
        scores += prior_scores
        bootstrap_scores = scores[:, screened_features]
        scores[:, screened_features] = np.maximum(bootstrap_scores, screened_scores)
        scores[:, excluded_indices] = -np.inf
        scores[fit_indices[:, None], selected_indices] = -np.inf
        entering = np.empty((len(row_counts), len(stage)), dtype=np.int64)
        for entering_indices in entering.T:
            entering_indices[:] = scores.argmax(1)
            scores[fit_indices, entering_indices] = -np.inf
        selected_indices = np.hstack([selected_indices, entering])
        ridges.add_inputs(features.take_array(entering.ravel()).reshape(*entering.shape, features.n_rows))
    coefficients = ridges.compute_coefficients()[:, :, len(problem.covariate_basis) :]
    return [
        {"picks": fit_selections.tolist(), "slopes": fit_coefficients.tolist()}
        for fit_selections, fit_coefficients in zip(selected_indices, coefficients, strict=True)
    ]


def average_bootstrap_fits(
    problem: SelectionProblem, records: Sequence[Record], row_counts: NDArray
) -> LinearFit:
    """Average the bootstrap fits (Breiman 1996). The held-out predictions are out-of-bag predictions."""
    n_outputs = len(problem.null_residual)
    coefficients = np.zeros((n_outputs, problem.features.n_features), dtype=np.float32)
    fitted = np.zeros_like(problem.null_residual)
    out_of_bag = np.zeros_like(fitted)
    for record, draw_counts in zip(records, row_counts, strict=True):
        selected_indices = record["picks"]
        fit_coefficients = np.array(record["slopes"], dtype=np.float32).reshape(
            n_outputs, len(selected_indices)
        )
        prediction = project_out(
            fit_coefficients @ problem.features.take_array(selected_indices), problem.covariate_basis
        )
        coefficients[:, selected_indices] += fit_coefficients
        fitted += prediction
        out_of_bag += prediction * (draw_counts == 0)
    out_of_bag_counts = np.maximum((row_counts == 0).sum(0), 1).astype(np.float32)
    return LinearFit(coefficients / len(records), fitted / len(records), out_of_bag / out_of_bag_counts)


def _compute_squared_z_scores(
    problem: SelectionProblem,
    residual: Vectors,
    row_weights: Vectors,
    generators: Sequence[np.random.Generator],
) -> Vectors:
    """Return squared z-scores of shape (n_fits, n_features).

    With several outputs each fit scores one random contrast, so the cost is independent of the class count.
    """
    if residual.shape[1] > 1:
        contrasts = np.stack([rng.standard_normal(residual.shape[1], dtype=np.float32) for rng in generators])
        residual = contrasts[:, None] @ residual
    gradient = residual[:, 0] * row_weights
    gradient /= np.sqrt((gradient * residual[:, 0]).sum(1, keepdims=True) + 1e-12)
    z_scores = problem.features.compute_low_precision_products(gradient)
    return np.square(z_scores, out=z_scores)


def _reweight_screening_scores(screening: ScreeningResult, row_counts: NDArray) -> tuple[list[int], NDArray]:
    """Return the active features that a linear test misses, and their squared z-scores in each bootstrap."""
    active = [
        entry
        for entry in screening.active
        if screening.has_network_gain or entry.nonlinear or entry.entered_by_group
    ]
    row_contributions = np.array([entry.row_contributions for entry in active]).reshape(
        -1, row_counts.shape[1]
    )
    reweighting = row_counts @ row_contributions.T / row_counts.mean(1, keepdims=True)
    z_scores = convert_to_z_score(np.array([entry.minus_log_p for entry in active]))
    return [entry.feature for entry in active], np.square(np.maximum(reweighting * z_scores, 0))


class _IncrementalRidge:
    """Batch of ridge regressions, one for each row of ``row_weights``, to which inputs can be appended.

    The covariates are the first inputs and have a negligible penalty.
    """

    def __init__(self, problem: SelectionProblem, row_weights: Vectors, n_selections: int) -> None:
        n_fits, n_rows = row_weights.shape
        self._response = problem.null_residual
        self._row_weights = row_weights
        self._n_inputs = 0
        self._ridge = np.repeat(
            [COVARIATE_RIDGE, HYPERPARAMETERS.stage_ridge], [len(problem.covariate_basis), n_selections]
        )
        n_inputs = len(self._ridge)
        self._design = np.empty((n_fits, n_inputs, n_rows), dtype=np.float32)
        self._gram = np.empty((n_fits, n_inputs, n_inputs))
        self._cross = np.empty((n_fits, n_inputs, len(self._response)))
        self.add_inputs(problem.covariate_basis[None] * n_rows**0.5)

    def add_inputs(self, inputs: Vectors) -> None:
        new_inputs = slice(self._n_inputs, self._n_inputs + inputs.shape[1])
        self._n_inputs = new_inputs.stop
        self._design[:, new_inputs] = inputs
        weighted = self._design[:, new_inputs] * self._row_weights[:, None]
        products = weighted @ self._design[:, : self._n_inputs].mT
        self._gram[:, new_inputs, : self._n_inputs] = products
        self._gram[:, : self._n_inputs, new_inputs] = products.mT
        self._cross[:, new_inputs] = weighted @ self._response.T

    def compute_coefficients(self) -> Vectors:
        """Return coefficients of shape (n_fits, n_outputs, n_inputs)."""
        used_inputs = slice(self._n_inputs)
        penalized_gram = self._gram[:, used_inputs, used_inputs] + np.diag(self._ridge[used_inputs])
        return np.linalg.solve(penalized_gram, self._cross[:, used_inputs]).mT.astype(np.float32)

    def compute_residual(self) -> Vectors:
        return self._response - self.compute_coefficients() @ self._design[:, : self._n_inputs]
