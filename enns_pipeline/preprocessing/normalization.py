"""The normalization of one matrix, and its blockwise application to a table.

``normalization_rules`` selects and fits the steps for each value kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..config import PreprocessSettings
from ..config.inputs import VALUE_KIND_LABELS
from ..stats.affine import AffineTransform
from ..utils.exceptions import EnnsError
from ..utils.formatting import format_count, format_list, quote_name, quote_shell_argument
from .size_factors import LevelModel, MedianRatioScaler, TotalCountScaler

MILLION = 1e6
BLOCK_VALUES = 2**20
MIN_BLOCK_ROWS = 16
EXPLICIT_TRANSFORMS = {
    "log": "log2(x + 1)",
    "cpm": "counts per million",
    "log-cpm": "log2(counts per million + 1)",
}
#: Sentinel for a value below the limit of detection, both before and after normalization.
UNDETECTED = -np.inf
#: Sentinel for a value above the range of its assay, for which no number was reported.
SATURATED = np.inf


@dataclass(frozen=True, eq=False)
class Normalization:
    """The fitted normalization of one matrix.

    The steps, in order: scale each sample with ``size_scaler``, clip at ``floor``, take
    log2(x + ``offset``) or apply ``log_floors``, negate, subtract ``levels`` and apply ``affine``. None or
    False skips a step.
    """

    source: str
    columns: NDArray[np.bool_]
    kind: str
    """The value kind, or the name of an explicit transform."""
    floor: float | None = None
    size_scaler: TotalCountScaler | MedianRatioScaler | None = None
    offset: float | None = None
    sizes_optional: bool = False
    n_signed: int = 0
    """Number of the matrix's features that are excluded from ``columns`` for having negative values."""
    reason: str = ""
    zeros_undetected: bool = False
    negated: bool = False
    """Set for Ct values: one cycle less means twice the amount, so -Ct is a log2 amount."""
    levels: LevelModel | None = None
    empty_is_missing: bool = True
    """Whether a sample without a size factor becomes missing. In formats 1 and 2 it becomes zeros."""
    affine: AffineTransform | None = None
    """Maps one cohort's values to the scale of another."""
    log_floors: NDArray[np.float64] | None = None
    """For measurements: a skewed feature becomes log2(max(x, its floor)). NaN for the other features."""

    @classmethod
    def from_transform(
        cls, transform: str, source: str, columns: NDArray[np.bool_], count_fractions: NDArray | None
    ) -> Self:
        """Build the normalization for one of the ``EXPLICIT_TRANSFORMS``."""
        size_scaler = None if count_fractions is None else TotalCountScaler(count_fractions, MILLION)
        offset = 1.0 if "log" in transform else None
        return cls(source, columns, transform, 0.0, size_scaler, offset, empty_is_missing=False)

    @property
    def has_steps(self) -> bool:
        steps = (self.floor, self.log_floors, self.levels, self.affine)
        return self.negated or any(step is not None for step in steps)

    @property
    def is_log2(self) -> bool:
        """Whether differences in all features are known to be log2 fold changes."""
        return self.offset is not None or self.negated

    @property
    def log2_mask(self) -> NDArray[np.bool_]:
        """Mask over the matrix's columns of the features whose differences are log2 fold changes."""
        if self.log_floors is None:
            return np.full(self.columns.sum(), self.is_log2)
        return ~np.isnan(self.log_floors)

    @property
    def reference_mask(self) -> NDArray[np.bool_]:
        """Mask over the matrix's columns of the features that are required to normalize a sample."""
        scaling = self.levels or (None if self.sizes_optional else self.size_scaler)
        return scaling.reference_mask if scaling else np.zeros(self.columns.sum(), dtype=bool)

    @property
    def sole_housekeeping_mask(self) -> NDArray[np.bool_] | None:
        """Mask of a single housekeeping feature, which normalizes to a constant up to rounding error."""
        model = self._level_model
        if model and model.uses_housekeeping and model.reference_mask.sum() == 1:
            return model.reference_mask
        return None

    @property
    def _level_model(self) -> LevelModel | None:
        return self.size_scaler.levels if isinstance(self.size_scaler, MedianRatioScaler) else self.levels

    def adapt_to_features(self, present: NDArray[np.bool_], names: NDArray) -> tuple[Self, str | None]:
        """Return the normalization for samples that have only the ``present`` features, and any warning.

        ``present`` and ``names`` cover all training features. Raises ``EnnsError`` if required reference
        features are absent.
        """
        scaling = self.levels or self.size_scaler
        missing_description = scaling.describe_missing_references(present[self.columns]) if scaling else None
        if missing_description is None:
            return self, None
        unscaled = replace(self, size_scaler=None, levels=None)
        location = f" in {quote_name(self.source)}" if self.source else ""
        is_absent = self.kind not in EXPLICIT_TRANSFORMS and not present[self.columns].any()
        if is_absent or (self.kind == "abundances" and not self.levels):
            return unscaled, None
        if self.sizes_optional and not self.levels:
            return unscaled, (
                f"Library sizes{location} cannot be estimated, as these samples have "
                f"{missing_description}. They are assumed to equal those in training. If they do not, "
                "give the whole count table."
            )
        if self.kind in EXPLICIT_TRANSFORMS:
            raise EnnsError(
                f"The model needs counts per million{location}, but these samples have "
                f"{missing_description}. Give the whole count table. A model trained without --transform "
                "needs only a few reference features."
            )
        missing_names = names[self.columns][self.reference_mask & ~present[self.columns]]
        advice = (
            f"Add {', '.join(map(quote_name, missing_names))}."
            if len(missing_names) <= 50
            else "Give the whole count table."
        )
        quantity = "library sizes" if self.size_scaler else "the level of each sample"
        raise EnnsError(
            f"The model needs {quantity}{location}, but these samples have {missing_description}. {advice}"
        )

    def apply(self, values: NDArray) -> NDArray:
        """Normalize ``values``, which hold only this matrix's columns, in place and return them.

        Undetected cells keep the ``UNDETECTED`` sentinel, unless a pseudocount lets them count as zero.
        """
        undetected = values <= 0 if self.zeros_undetected else values == UNDETECTED
        undetected_as_zero = self.offset is not None and self.offset > 0 and self.empty_is_missing
        values[undetected] = 0 if undetected_as_zero else np.nan
        if self.size_scaler is not None:
            # Only new samples can be negative. A background-corrected value below zero means no signal.
            np.maximum(values, 0, out=values)
            multipliers = self.size_scaler.compute_multipliers(values)
            values *= self._fill_missing_multipliers(multipliers, values)[:, None]
        if self.floor is not None:
            np.maximum(values, self.floor, out=values)
        if self.offset is not None:
            values += self.offset
            np.log2(values, out=values)
        if self.log_floors is not None:
            log2_mask = self.log2_mask
            skewed_values, floors = values[:, log2_mask], self.log_floors[log2_mask]
            clipped_values = np.maximum(skewed_values, floors)
            values[:, log2_mask] = np.log2(clipped_values)
        if self.negated:
            np.negative(values, out=values)
        if self.levels is not None:
            levels = self.levels.compute_levels(values[:, self.levels.reference_mask])
            values -= levels[:, None].astype(values.dtype)
        if (constant_mask := self.sole_housekeeping_mask) is not None:
            values[:, constant_mask] = 0
        if self.affine is not None:
            values[:] = self.affine.apply(values)
        if not undetected_as_zero:
            values[undetected] = UNDETECTED
        return values

    def _fill_missing_multipliers(self, multipliers: NDArray, values: NDArray) -> NDArray:
        """Assume the typical depth for a sample that has counts, but none in the reference features."""
        is_missing = np.isnan(multipliers)
        if self.empty_is_missing:
            multipliers[is_missing] = np.where((values[is_missing] > 0).any(axis=1), 1.0, np.nan)
        else:
            multipliers[is_missing] = isinstance(self.size_scaler, MedianRatioScaler)
        return multipliers

    def format_expression(self, variable: str, feature_index: int | None = None) -> str:
        """Format the steps as a formula in ``variable``.

        The per-feature steps are included only with ``feature_index``, an index into all features.
        """
        if feature_index is not None:
            column_index = self.columns[:feature_index].sum()
            if self.log_floors is not None and self.log2_mask[column_index]:
                variable = f"log2(max({variable}, {self.log_floors[column_index]:.6g}))"
            if self.affine is not None:
                scale, shift = self.affine.take(column_index)
                sign = "-+"[int(shift >= 0)]
                return f"({self.format_expression(variable)}) * {scale:.7g} {sign} {abs(shift):.7g}"
        if self.kind in ("cpm", "log-cpm") and self.size_scaler is not None:
            variable = f"CPM({variable})"
        elif self.size_scaler is not None:
            variable = f"{variable} / size factor"
        if self.floor:
            variable = f"max({variable}, {self.floor:.6g})"
        if self.offset is not None:
            variable = f"log2({variable} + {self.offset:g})" if self.offset else f"log2({variable})"
        if self.negated:
            variable = f"-{variable}"
        return f"{variable} - level" if self.levels else variable

    def describe(self, names: NDArray) -> str:
        """Describe the value kind and the steps in sentences. ``names`` covers all training features."""
        subject = f"The values of {quote_name(self.source)}" if self.source else "The values"
        if self.kind in EXPLICIT_TRANSFORMS:
            return f"{subject} were transformed to {EXPLICIT_TRANSFORMS[self.kind]}."
        kind = {str(key): name for key, name in VALUE_KIND_LABELS.items()}[self.kind]
        if self.reason.startswith("since"):
            sentences = [f"{subject} were recognised as {kind}, {self.reason} (--values corrects this)."]
        else:
            sentences = [f"{subject} are {', '.join(filter(None, (kind, self.reason)))}."]
        if self.log_floors is not None:
            skewed_names = names[self.columns][self.log2_mask]
            sentences.append(
                f"Log2 was taken of {format_count(len(skewed_names), 'skewed feature')}: "
                f"{format_list(skewed_names)}."
            )
        if replace(self, log_floors=None).has_steps:
            sentences.append(f"They were transformed to {self.format_expression('x')}.")
        elif self.log_floors is None:
            sentences.append("They were used as they are.")
        if self.negated:
            sentences.append("Higher thus means more, and a difference of 1 is twofold.")
        if self.zeros_undetected:
            sentences.append("A zero counts as undetected.")
        sentences += self._describe_scaling(names[self.columns])
        if self.n_signed:
            features = format_count(self.n_signed, "feature")
            sentences.append(f"Not transformed because of negative values: {features}.")
        return " ".join(sentences)

    def _describe_scaling(self, names: NDArray) -> list[str]:
        levels = self._level_model
        scaling = levels or self.size_scaler
        if scaling is None:
            return []
        features = format_count(int(scaling.reference_mask.sum()), "reference feature")
        if levels is None:
            assert isinstance(self.size_scaler, TotalCountScaler)
            scope = "" if scaling.reference_mask.all() else f" in {features}"
            power = (
                "" if self.size_scaler.exponent == 1 else f", to the power of {self.size_scaler.exponent:g}"
            )
            target_total = self.size_scaler.target_total
            return [f"A sample's size factor is its total{scope} over {target_total:,.7g}{power}."]
        average = "median"
        if levels.uses_housekeeping:
            average = "geometric mean" if self.size_scaler else "mean"
            features = f"the housekeeping features {', '.join(map(quote_name, names[levels.reference_mask]))}"
        quantity, measure = (
            ("size factor", "ratios to") if self.size_scaler else ("level", "differences from")
        )
        return [f"A sample's {quantity} is the {average} of its {measure} the training means in {features}."]

    def export_state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Return the JSON metadata and the arrays under their stored keys."""
        metadata: dict[str, Any] = {
            "source": self.source,
            "kind": self.kind,
            "reason": self.reason,
            "floor": self.floor,
            "offset": self.offset,
            "sizes_optional": self.sizes_optional,
            "n_signed": self.n_signed,
            "zeros_undetected": self.zeros_undetected,
            "negated": self.negated,
            "empty_is_missing": self.empty_is_missing,
        }
        arrays: dict[str, NDArray] = {"columns": self.columns}
        if self.size_scaler is not None:
            arrays["profile"] = self.size_scaler.profile
        if isinstance(self.size_scaler, TotalCountScaler):
            metadata["totals"] = [
                self.size_scaler.target_total,
                self.size_scaler.min_count_fraction,
                self.size_scaler.exponent,
            ]
        if self.levels is not None:
            arrays["levels"] = self.levels.profile
        if self.log_floors is not None:
            arrays["log_floors"] = self.log_floors
        if self.affine is not None:
            arrays |= self.affine.to_arrays()
        metadata["housekeeping"] = bool(self._level_model and self._level_model.uses_housekeeping)
        return metadata, arrays

    @classmethod
    def restore_state(cls, metadata: dict[str, Any], arrays: dict[str, NDArray]) -> Self:
        """Invert ``export_state``."""
        uses_housekeeping = metadata["housekeeping"]
        size_scaler: TotalCountScaler | MedianRatioScaler | None = None
        if "totals" in metadata:
            target_total, min_fraction, exponent = metadata["totals"]
            size_scaler = TotalCountScaler(
                arrays["profile"],
                target_total=target_total,
                min_count_fraction=min_fraction,
                exponent=exponent,
            )
        elif "profile" in arrays:
            size_scaler = MedianRatioScaler(LevelModel(arrays["profile"], uses_housekeeping))
        levels = LevelModel(arrays["levels"], uses_housekeeping) if "levels" in arrays else None
        affine = AffineTransform.from_arrays(arrays) if "scale" in arrays else None
        return cls(
            columns=arrays["columns"],
            size_scaler=size_scaler,
            levels=levels,
            affine=affine,
            log_floors=arrays.get("log_floors"),
            source=metadata["source"],
            kind=metadata["kind"],
            reason=metadata["reason"],
            floor=metadata["floor"],
            offset=metadata["offset"],
            sizes_optional=metadata["sizes_optional"],
            n_signed=metadata["n_signed"],
            zeros_undetected=metadata["zeros_undetected"],
            negated=metadata["negated"],
            empty_is_missing=metadata["empty_is_missing"],
        )


def apply_normalizations(
    raw: NDArray,
    steps: Sequence[Normalization],
    zero_as_missing: NDArray[np.bool_],
    input_indices: NDArray[np.int64] | None = None,
    output_indices: NDArray[np.int64] | None = None,
) -> NDArray:
    """Apply ``steps`` to ``raw`` in blocks of rows, so that only the result is allocated at full size.

    ``input_indices`` gives each training feature's column in ``raw``, or -1 if it is absent. By default
    ``raw`` has all training features in order. ``output_indices`` selects the training features to return.
    """
    n_features = len(zero_as_missing)
    output_indices = np.arange(n_features) if output_indices is None else output_indices
    result = np.empty((len(raw), len(output_indices)), raw.dtype)
    block_rows = max(BLOCK_VALUES // n_features, MIN_BLOCK_ROWS)
    for start in range(0, len(raw), block_rows):
        block = np.array(raw[start : start + block_rows], order="C")
        if input_indices is not None:
            block = np.pad(block, ((0, 0), (0, 1)), constant_values=np.nan).take(input_indices, axis=1)
        zero_mask = (block == 0) & zero_as_missing if zero_as_missing.any() else None
        for step in steps:
            columns = mask_to_indexer(step.columns)
            block[:, columns] = step.apply(block[:, columns])
        if zero_mask is not None:
            block[zero_mask] = np.nan
        result[start : start + block_rows] = (
            block if len(output_indices) == n_features else block.take(output_indices, axis=1)
        )
    return result


def mask_to_indexer(mask: NDArray[np.bool_]) -> slice | NDArray[np.int64]:
    """Convert ``mask`` to indices, or to a slice if they are contiguous, since slicing does not copy."""
    indices = np.flatnonzero(mask)
    return slice(indices[0], indices[-1] + 1) if len(indices) and np.ptp(indices) < len(indices) else indices


def to_float_array(X: pd.DataFrame) -> np.ndarray:
    """Convert ``X`` to floats, with NaN for saturated cells. float32 is preserved to save memory."""
    values = X.to_numpy(dtype=np.float32 if set(X.dtypes) == {np.dtype(np.float32)} else np.float64)
    return np.where(values == SATURATED, np.nan, values) if _has_saturated(values) else values


def find_saturated_cells(X: pd.DataFrame) -> np.ndarray | None:
    """Return the mask of the ``SATURATED`` cells, or None if there are none."""
    values = X.to_numpy()
    return values == SATURATED if _has_saturated(values) else None


def check_non_negative_values(
    X: pd.DataFrame, measured_mask: np.ndarray, settings: PreprocessSettings
) -> None:
    """Raise ``EnnsError`` if an explicit transform is set and a measured feature has a negative value."""
    if settings.transform not in EXPLICIT_TRANSFORMS:
        return
    values = X.to_numpy()
    negative = (values < 0) & (values > UNDETECTED) & measured_mask
    if negative.any():
        row, column = np.unravel_index(negative.argmax(), negative.shape)
        raise EnnsError(
            f"--transform {settings.transform} needs values of zero or more, but feature "
            f"{quote_name(X.columns[column])} is {X.iat[row, column]:g} in sample "
            f"{quote_name(X.index[row])}. The values may be transformed already: leave the option out, "
            "or if that column is not a measurement, pass "
            f"--covariates {quote_shell_argument(X.columns[column])}."
        )


def _has_saturated(values: np.ndarray) -> bool:
    return bool(values.size) and np.fmax.reduce(values, axis=None) == SATURATED
