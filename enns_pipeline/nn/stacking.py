"""Stack a linear model with networks, weighted by their held-out loss (Breiman 1996).

The inputs were selected on all rows, so every held-out loss here is optimistic. The networks are therefore
compared with a ridge on the same folds, which has the same bias, and the linear model takes its weight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..config import NetworkSettings
from ..outcomes.datafit import Datafit
from ..outcomes.glm import fit_glm
from .ensemble import Ensemble
from .gates import GatedEnsemble
from .module import NetworkEnsemble
from .noise import generate_input_noise
from .optimizers import Adam
from .penalties import Penalty
from .ridge import N_FOLDS, compute_weighted_losses, select_ridge
from .shape import Shape
from .terms import LinearFallback
from .training import Trainer, ValidationSet, train_with_early_stopping
from .variants import VARIANTS, Variant

# Added to the eigenvalues of the correlation matrix.
WHITENING_RIDGE = 1e-6
# With fewer rows, the directions of low variance mostly reflect the noise for which inputs were selected.
MIN_ROWS_PER_WHITENED_INPUT = 4
# The linear fallback begins at this multiple of the largest whitened norm of a training row.
MAX_NORM_FACTOR = 2.0
# A penalty this strong ignores the directions of low variance.
FALLBACK_RIDGE_PER_ROW = 0.3
INITIAL_OUTPUT_SCALE = 0.1
# Stacking weights are multiples of the reciprocal.
N_STACKING_ROUNDS = 10
# Held-out gain over the ridge, in standard errors and in log-likelihood, below which the model stays linear.
MIN_GAIN_Z = 2.5
MIN_LOG_LIKELIHOOD_GAIN = 5.0


class NetworkStacker:
    """Trains networks on the scaled ``inputs``, (n_inputs, n_rows), that are in ``input_mask``."""

    def __init__(
        self,
        inputs: Tensor,
        datafit: Datafit,
        settings: NetworkSettings,
        rng: np.random.Generator,
        input_mask: NDArray[np.bool_],
        n_unpenalized: int | None = None,
    ) -> None:
        self._input_mask = input_mask
        self._inputs = inputs * datafit.to_tensor(input_mask[:, None])
        self._datafit = datafit
        self._settings = settings
        self._rng = rng
        self._n_unpenalized = len(inputs) if n_unpenalized is None else min(n_unpenalized, len(inputs))
        n_networks = settings.resolved_networks
        repeats = [datafit.outcome.units.make_fold_masks(rng, N_FOLDS) for _ in range(n_networks)]
        self.ridge, self._ridge_output = select_ridge(self._inputs, datafit, datafit.to_tensor(repeats[0]))
        residual = datafit.compute_gradient(self._ridge_output, datafit.sample_weight)
        self._dispersion = datafit.loss.estimate_dispersion(residual)
        self._member_masks = datafit.to_tensor(np.concatenate(repeats)[:n_networks])

    def stack_with(self, linear_model: Ensemble, variants: Sequence[Variant] = VARIANTS) -> Ensemble:
        """Return ``linear_model`` stacked with networks, or alone if they do not predict clearly better.

        An explicit ``l1_penalty`` asks for networks, so they get the whole weight. If none of ``variants``
        suits the inputs, all that do are trained.
        """
        variants = self._filter_variants(variants) or self._filter_variants(VARIANTS)
        transforms = torch.stack([self._build_input_transform(variant) for variant in variants])
        network, epochs = self._train_variants(variants, transforms)
        held_out = torch.cat([self._ridge_output[None], self._predict_held_out(network)])
        is_requested = self._settings.l1_penalty is not None
        weights, has_clear_gain = self._select_weights(held_out, include_linear=not is_requested)
        if not is_requested and not has_clear_gain:
            return replace(linear_model, epochs=epochs)

        intercepts, coefficients = linear_model.compute_linear_path()
        coefficients = np.column_stack([intercepts, coefficients])
        whitened_indices = [index for index in np.flatnonzero(weights[1:]) if variants[index].whitened]
        main_variant = variants[weights[1:].argmax()]
        return replace(
            linear_model,
            shape=network.shape,
            parameters=self._merge_members(network, weights, coefficients),
            l1_penalty=self._get_l1_penalty(main_variant),
            linear=False,
            epochs=epochs,
            network_weight=float(weights[1:].sum()),
            fallback=self._fit_fallback(transforms[whitened_indices[0]]) if whitened_indices else None,
            held_out=np.tensordot(weights, held_out.cpu().numpy(), 1),
            main_variant=main_variant,
        )

    def _filter_variants(self, variants: Sequence[Variant]) -> list[Variant]:
        can_whiten = self._input_mask.sum() * MIN_ROWS_PER_WHITENED_INPUT <= self._datafit.n_rows
        return [
            variant
            for variant in variants
            if (self._n_unpenalized or not variant.unpenalized_only) and (can_whiten or not variant.whitened)
        ]

    def _fit_fallback(self, whitening: Tensor) -> LinearFallback:
        datafit = self._datafit
        max_norm = torch.linalg.vector_norm(whitening @ self._inputs, dim=0).max()
        ridge = FALLBACK_RIDGE_PER_ROW * datafit.n_rows
        (coefficients,) = fit_glm(self._inputs, datafit, datafit.sample_weight[None], ridge).cpu().numpy()
        return LinearFallback((whitening / (MAX_NORM_FACTOR * max_norm)).cpu().numpy(), coefficients)

    def _get_l1_penalty(self, variant: Variant) -> float:
        l1_penalty = self._settings.l1_penalty
        return (
            variant.l1_level * self._dispersion / self._datafit.n_rows**0.5
            if l1_penalty is None
            else l1_penalty
        )

    def _build_input_transform(self, variant: Variant) -> Tensor:
        """Return the matrix that maps the scaled values to the inputs of ``variant``.

        It has a row for each input in ``input_mask``.
        """
        selection = np.eye(len(self._inputs))[self._input_mask]
        if variant.whitened:
            values = self._inputs.cpu().double()[np.flatnonzero(self._input_mask).tolist()]
            variances, axes = torch.linalg.eigh(values @ values.T / values.shape[1])
            scales = (variances.clamp_min(0) + WHITENING_RIDGE).rsqrt()
            # A direction that is constant in training carries no information.
            scales *= variances > WHITENING_RIDGE * 1e-3
            return self._datafit.to_tensor((axes * scales).T.numpy() @ selection)
        n_used = self._n_unpenalized if variant.unpenalized_only else len(self._inputs)
        return self._datafit.to_tensor(selection * (np.arange(len(self._inputs)) < n_used))

    def _train_variants(self, variants: list[Variant], transforms: Tensor) -> tuple[NetworkEnsemble, int]:
        """Train all variants as one batch. The returned networks take the scaled values themselves."""
        datafit, settings = self._datafit, self._settings
        group_size = len(self._member_masks)

        def expand_to_members(values: list[float]) -> Tensor:
            return datafit.to_tensor(values).repeat_interleave(group_size)[:, None, None]

        transforms = transforms.repeat_interleave(group_size, 0)
        inputs = transforms @ self._inputs
        validation = ValidationSet(inputs, datafit, self._member_masks.repeat(len(variants), 1))
        shape = Shape(inputs.shape[1], settings.hidden_sizes, datafit.n_outputs, True, "silu")
        initial = NetworkEnsemble.create_xavier(shape, self._rng.spawn(group_size), inputs.device)
        network = GatedEnsemble.from_network(NetworkEnsemble(shape, initial.values.repeat(len(variants), 1)))
        weights, biases, skip = network.layers
        assert skip is not None
        linear_fits = fit_glm(inputs, datafit, validation.training_weights, self.ridge)
        biases[-1].copy_(linear_fits[:, :, :1])
        skip.copy_(linear_fits[:, :, 1:])
        weights[-1].mul_(INITIAL_OUTPUT_SCALE)

        ridge, l1 = torch.zeros_like(network.values), torch.zeros_like(network.values)
        ridge_layers = network.split_layers(ridge)
        assert ridge_layers.skip is not None
        for block in (*ridge_layers.weights, ridge_layers.skip):
            block.copy_(
                expand_to_members([variant.ridge * self._dispersion / datafit.n_rows for variant in variants])
            )
        for block in network.split_layers(l1).weights:
            block.copy_(expand_to_members([self._get_l1_penalty(variant) for variant in variants]))
        network.get_gates(l1).copy_(
            expand_to_members(
                [variant.gate_penalty * self._dispersion / datafit.n_rows for variant in variants]
            )[:, 0]
        )
        trainer = Trainer(
            network,
            inputs,
            datafit,
            validation.training_weights,
            Adam(network.values, settings.resolved_learning_rate),
            Penalty(ridge=ridge, proximal_l1=l1),
            input_noise=generate_input_noise(
                inputs, expand_to_members([variant.noise_std for variant in variants]), self._rng
            ),
        )
        early_stopping_epochs = settings.resolve_early_stopping_epochs(trainer.n_batches)
        epochs = train_with_early_stopping(
            trainer, validation, settings.max_epochs, early_stopping_epochs, group_size, average_weights=True
        )
        return network.fold_gates().transform_inputs(transforms), epochs

    def _predict_held_out(self, network: NetworkEnsemble) -> Tensor:
        """Return each variant's held-out outputs, with the ridge's for rows that none holds out."""
        outputs = network.predict(self._inputs).unflatten(0, (-1, len(self._member_masks)))
        counts = self._member_masks.sum(0)
        return torch.where(
            counts > 0, (outputs * self._member_masks[:, None]).sum(1) / counts, self._ridge_output
        )

    def _select_weights(self, held_out: Tensor, include_linear: bool) -> tuple[NDArray[np.float64], bool]:
        """Return weights for ``held_out``, which starts with the ridge, and whether the gain is clear.

        Each round adds the candidate that most lowers the loss of the mean (Caruana et al. 2004).
        """
        counts = held_out.new_zeros(len(held_out))
        total = torch.zeros_like(held_out[0])
        first_index = int(not include_linear)
        for round_number in range(1, N_STACKING_ROUNDS + 1):
            losses = compute_weighted_losses(
                self._datafit, (total + held_out[first_index:]) / round_number
            ).sum(1)
            best_index = first_index + losses.argmin(0, keepdim=True)
            counts[best_index] += 1
            total += held_out[best_index][0]
        ridge_losses, stack_losses = compute_weighted_losses(
            self._datafit, torch.stack([held_out[0], total / N_STACKING_ROUNDS])
        )
        gains = ridge_losses - stack_losses
        gain_z = (
            gains.mean() / gains.std(correction=0).clamp_min(1e-6) * self._datafit.outcome.units.n_units**0.5
        )
        is_large = gains.sum() > MIN_LOG_LIKELIHOOD_GAIN * self._dispersion
        *host_counts, has_clear_gain = torch.cat([counts, (is_large & (gain_z > MIN_GAIN_Z))[None]]).tolist()
        return np.divide(host_counts, N_STACKING_ROUNDS), bool(has_clear_gain)

    def _merge_members(
        self, network: NetworkEnsemble, weights: NDArray, linear_coefficients: NDArray
    ) -> NDArray:
        """Return the parameters of members whose mean output is the stack, without the unused variants."""
        group_size = len(self._member_masks)
        member_weights = np.repeat(weights[1:], group_size)
        merged = NetworkEnsemble(network.shape, network.values.cpu()[np.flatnonzero(member_weights).tolist()])
        factors = merged.values.new_tensor(member_weights[member_weights > 0] * merged.n_members / group_size)
        layer_weights, biases, skip = merged.layers
        assert skip is not None
        for block in (layer_weights[-1], biases[-1], skip):
            block.mul_(factors[:, None, None])
        # The inputs that the networks do not take keep their whole linear effect.
        linear_term = merged.values.new_tensor(
            np.where([True, *self._input_mask], weights[0], 1) * linear_coefficients
        )
        biases[-1].add_(linear_term[:, :1])
        skip.add_(linear_term[:, 1:])
        return merged.values.numpy()
