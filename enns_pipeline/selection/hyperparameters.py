"""Hyperparameters of the selection. The same values apply to all data sets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SelectionHyperparameters:
    """Selection hyperparameters, grouped by the step that uses them."""

    # Deep neural pursuit and the published vote, with the values of the authors' code
    dnp_stage_epochs: int = 50
    dnp_learning_rate: float = 0.005
    dnp_adam_betas: tuple[float, float] = (0.9, 0.999)
    dnp_batch_rows: int = 100
    #: The search ends after this many rounds, in total, that accept no feature.
    max_empty_rounds: int = 5

    # Screening networks
    network_folds: int = 5
    network_steps: int = 48
    network_learning_rate: float = 0.03
    #: Ridge penalties on the summed loss, so that the networks shrink to their linear path in small cohorts.
    weight_ridge: float = 6.0
    linear_ridge: float = 1.0
    #: Scale of the random weights added at each stage, which reactivates units zeroed by the ridge penalty.
    reinitialization_scale: float = 0.5
    #: Held-out gain, in standard errors, above which the networks outperform a linear fit.
    nonlinear_gain_z: float = 2.5
    #: Gain that suffices if a nonlinear score test is significant.
    supporting_gain_z: float = 0.5
    #: No gain is required if the linear test's -log p is below this fraction of the feature's -log p.
    negligible_linear_fraction: float = 0.15

    # Score tests and their fractions of the significance level. The linear test receives the remainder.
    interaction_alpha_fraction: float = 0.33
    product_alpha_fraction: float = 0.07
    #: Pairs of (number of rank cosines, fraction).
    shape_alpha_fractions: tuple[tuple[int, float], ...] = ((2, 0.11), (5, 0.03), (12, 0.03))
    max_interaction_features: int = 12
    max_product_features: int = 4
    #: Rows required for each direction (degree of freedom) beyond the linear one.
    rows_per_direction: int = 15
    #: Squared z-score above which a rank cosine of an active feature is a shape that the networks missed.
    missed_shape_threshold: float = 6.0
    #: Tolerance (1 - R²) below which a feature is treated as a function of the active set.
    min_tolerance: float = 0.004
    #: Genomic control: given enough features, the median statistic inflates a test's null distribution. The
    #: inflation is capped because in some tables most features carry signal.
    min_features_for_calibration: int = 100
    max_inflation: float = 1.5
    #: An effect is nonlinear if its -log p exceeds factor * (-log p of the linear test) + offset.
    nonlinear_factor: float = 2.0
    nonlinear_offset: float = 5.0
    #: Expected number of null features above the shortlist threshold.
    shortlist_false_positives: float = 4.0
    #: Maximum number of shortlisted features that are checked for influential rows.
    max_shortlisted_features: int = 100
    #: For a true effect, the squared row contributions to the score sum to about this value / n_rows.
    expected_concentration: float = 3.0
    #: Ratio of empirical to null variance above which a score is penalized.
    max_variance_ratio: float = 2.0

    # Stepwise screening. If no candidate is significant, the best enter provisionally, because one may reveal
    # others.
    #: Expected number of null features above the threshold of provisional entry.
    provisional_false_positives: float = 0.5
    max_provisional_stages: int = 2
    #: Minimum tolerance on the other active features to stay provisional. Below it, significance is required.
    min_provisional_tolerance: float = 0.8
    #: A false pair adds two false features, and pairs share the significance level with single features.
    pair_penalty_factor: float = 4.0
    #: Cap on the multiplicity correction for repeated stages, because late stages are nearly identical.
    max_stage_multiplicity: int = 5
    #: Maximum correlation between features that enter in one early stage. Above it, one may be a proxy.
    max_entry_correlation: float = 0.2
    #: After this many stages, correlated features enter together if they are significant given each other.
    #: The active set then at most doubles in a stage.
    n_strict_stages: int = 2
    units_per_active_feature: int = 4
    max_forward_stages: int = 8
    #: No backward step follows this many retests of single features. Each step retests all active ones.
    max_retests: int = 55
    #: Features are removed together if their estimated coefficients have this tolerance on each other.
    min_removal_tolerance: float = 0.95

    # Pair scan
    #: The scan uses the rows with this fraction of the squared residual. Its shortlist is tested on all rows.
    scanned_residual_fraction: float = 0.72
    max_shortlisted_pairs: int = 256
    max_scanned_outputs: int = 3
    #: Probability of reporting any pair among features with purely additive effects.
    interaction_alpha: float = 0.01

    # Posterior
    #: Number of features that may have a sparse effect or enter a panel.
    candidate_pool_size: int = 500
    #: Maximum number of sparse effects in addition to one for each significant screening feature.
    n_extra_slots: int = 8
    #: Pairs of (prior variance of an effect as a squared z-score, prior probability). Smaller effects are
    #: left to the dense term, because in a slot they would turn noise into signals.
    effect_size_prior: tuple[tuple[float, float], ...] = ((25.0, 0.5), (400.0, 0.5))
    #: Grid of ratios of dense-term variance to noise variance, with a uniform prior.
    dense_variance_ratios: tuple[float, ...] = (0.0, 0.1, 0.4, 1.5, 6.0, 30.0)
    #: Maximum ratio per feature. Without it, the dense term would absorb sparse effects in narrow tables.
    max_dense_ratio_per_feature: float = 0.1
    #: Lower bound on the feature count in the prior odds, which keeps the prior strict in narrow tables.
    min_prior_feature_count: int = 30
    n_chains: int = 20
    #: Rounds are repeated until all inclusion probabilities are within ``max_monte_carlo_error``.
    sweeps_per_round: int = 8
    max_sampling_rounds: int = 4
    max_monte_carlo_error: float = 0.03
    #: Further rounds must fit into this many steps, of which a sweep has one for each slot.
    max_sampling_steps: int = 600
    #: Candidates with a lower inclusion probability during burn-in are dropped from the chains.
    min_burn_in_probability: float = 5e-4

    # Signals
    #: Target probability of a credible set, minimum correlation with its lead feature, and maximum size.
    credible_set_coverage: float = 0.99
    credible_set_purity: float = 0.5
    max_credible_set_size: int = 25
    #: Minimum probability of a credible set that is reported as a signal.
    min_signal_probability: float = 0.75
    #: With nonlinear effects the posterior depends on the screening's networks, and so on the seed. A signal
    #: then has at least this error probability, unless its -log p is this multiple of log(n_features / fdr).
    screening_error_probability: float = 0.04
    decisive_evidence_factor: float = 2.5
    #: Correlation at which features are duplicates. A q-value refers to a feature or its duplicates.
    duplicate_correlation: float = 0.98

    # Bootstraps and vote
    n_bootstrap_stages: int = 3
    #: Several features enter at each stage, so that correlated features all receive votes.
    selections_per_stage: int = 8
    #: Cap on the selected fraction. Without it, every feature of a narrow table would receive every vote.
    max_selected_fraction: float = 0.2
    #: Ridge penalty on the summed loss. It is strong because the posterior supplies the unshrunk effects.
    stage_ridge: float = 120.0
    proxy_correlation: float = 0.7
    #: Correlation above which a feature is a proxy even without votes, being practically indistinguishable.
    near_duplicate_correlation: float = 0.9

    # Vote of the gated networks
    vote_pool_size: int = 160
    vote_stage_steps: int = 30
    #: Fraction of the features that each stage retains, until fewer than ``vote_min_features`` would remain.
    vote_retained_fraction: float = 0.8
    vote_min_features: int = 5
    #: Penalties on the summed loss.
    vote_ridge: float = 1.0
    vote_gate_penalty: float = 2.0
    vote_noise_std: float = 0.3

    # Reference model and projection
    #: Above this row count, principal components are approximated and the kernel term is omitted.
    max_exact_rows: int = 1500
    max_components: int = 512
    #: Prior variances of the coefficients of tanh(x), tanh(x)² and so on, relative to each other.
    tanh_power_weights: tuple[float, ...] = (1.0, 0.5)
    #: Maximum number of blocks in which groups are held out.
    max_group_folds: int = 50
    #: Strength, in rows, of the prior that the base models have equal stacking weights.
    stacking_prior_sample_size: float = 30.0
    #: Expected number of null features that pass the marginal test for inputs of the final networks.
    network_false_positives: float = 0.25
    #: Weight of the correlation matrix in the projection metric. The identity has the remaining weight.
    correlation_weight: float = 0.65
    #: Maximum weight of held-out predictions, versus fitted values, in the target of the projection.
    max_projection_held_out_weight: float = 0.7
    #: Weight of held-out predictions, versus fitted values, in the target that determines the panel size.
    held_out_weight: float = 0.7

    @property
    def linear_alpha_fraction(self) -> float:
        """Fraction of the significance level that remains for the linear test."""
        return (
            1
            - self.interaction_alpha_fraction
            - self.product_alpha_fraction
            - sum(fraction for _, fraction in self.shape_alpha_fractions)
        )

    @property
    def max_cosines(self) -> int:
        """Number of cosines in the largest shape test."""
        return max(n_cosines for n_cosines, _ in self.shape_alpha_fractions)


HYPERPARAMETERS = SelectionHyperparameters()
