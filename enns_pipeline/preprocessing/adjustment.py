"""Sample properties derived from a matrix, and their removal from the features for ``--adjust``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..config.preprocessing import SampleProperty
from ..stats.linear_algebra import compute_truncated_svd
from ..utils.exceptions import EnnsError
from ..utils.typing import FloatArray
from .normalization import EXPLICIT_TRANSFORMS, Normalization
from .normalization_rules import COUNT_KINDS

MAX_COMPONENTS = 10
MAX_MARKERS = 20_000
#: A singular value must exceed the Marchenko-Pastur bound for independent markers by this factor.
MIN_NOISE_RATIO = 1.05
#: New samples must have this fraction of the features that a property is computed from.
MIN_PRESENT_FRACTION = 0.9
PROPERTY_NAMES: dict[SampleProperty, str] = {
    "depth": "sequencing depth",
    "missing": "the share of missing values",
    "ancestry": "ancestry",
}
_PROPERTY_KINDS = {"depth": (*COUNT_KINDS, *EXPLICIT_TRANSFORMS), "ancestry": ("genotypes",)}


def has_property(kind: str, name: SampleProperty) -> bool:
    """Return whether the property ``name`` can be computed from values of this ``kind``."""
    return kind in _PROPERTY_KINDS.get(name, (kind,))


@dataclass(frozen=True, eq=False)
class PropertyModel:
    """Computes each sample's sequencing depth, missing fraction or ancestry from one matrix."""

    name: SampleProperty
    columns: NDArray[np.int64]
    #: For ancestry only: the marker means, and the loadings of shape (n_markers, n_components).
    means: FloatArray
    loadings: FloatArray
    zeros_undetected: bool = False

    @classmethod
    def fit(cls, name: SampleProperty, raw: NDArray, normalization: Normalization) -> Self:
        """Fit on the raw values of all features. Only ancestry has parameters: principal components."""
        columns = np.flatnonzero(normalization.columns)
        if name != "ancestry":
            return cls(name, columns, np.empty(0), np.empty((0, 0)), normalization.zeros_undetected)
        columns = columns[:: len(columns) // MAX_MARKERS + 1]
        measured = np.isfinite(raw[:, columns])
        means = raw[:, columns].sum(axis=0, where=measured) / measured.sum(axis=0).clip(1)
        deviations = np.where(measured, raw[:, columns] - means, 0).astype(np.float32)
        stds = np.sqrt(np.square(deviations).mean(axis=0))
        stds[stds == 0] = np.inf
        max_components = max(min(MAX_COMPONENTS, len(raw) // 10, len(columns) // 10), 1)
        singular_values, components = compute_truncated_svd(deviations / stds, max_components)
        noise_bound = np.sqrt(len(raw)) + np.sqrt(np.isfinite(stds).sum())
        n_components = max(int((singular_values > MIN_NOISE_RATIO * noise_bound).sum()), 1)
        loadings = components[:n_components].T / stds[:, None]
        return cls(name, columns, means.astype(np.float64), np.array(loadings, np.float64, order="C"))

    def transform(self, raw: NDArray) -> FloatArray:
        """Return the property, of shape (n_samples, n_variables), from the raw values of all features."""
        values = raw if len(self.columns) == raw.shape[1] else raw[:, self.columns]
        if self.name == "depth":
            return np.log2(
                1 + values.sum(axis=1, where=(values > 0) & np.isfinite(values), dtype=np.float64)
            )[:, None]
        if self.name == "missing":
            missing_mask = ~np.isfinite(values)
            if self.zeros_undetected:
                missing_mask |= values == 0
            return np.count_nonzero(missing_mask, axis=1)[:, None] / values.shape[1]
        return np.where(np.isfinite(values), values - self.means.astype(values.dtype), 0) @ self.loadings


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Subtracts each feature's linear regression on the properties, as in EIGENSTRAT (Price et al. 2006)."""

    properties: list[PropertyModel]
    centers: FloatArray
    coefficients: FloatArray
    """Of shape (n_variables, n_features_out)."""

    @classmethod
    def fit(
        cls, properties: list[PropertyModel], raw: NDArray, values: NDArray, unadjusted_mask: NDArray
    ) -> Self:
        """Regress the output features ``values``. Those in ``unadjusted_mask`` get zero coefficients."""
        variables = compute_property_values(properties, raw)
        centers = variables.mean(axis=0)
        return cls(properties, centers, fit_feature_regressions(variables - centers, values, unadjusted_mask))

    @property
    def columns(self) -> NDArray[np.int64]:
        return np.unique(np.concatenate([model.columns for model in self.properties]))

    def apply(self, values: NDArray, raw: NDArray) -> None:
        """Subtract the fitted regression from ``values`` in place."""
        deviations = compute_property_values(self.properties, raw) - self.centers
        values -= deviations.astype(values.dtype) @ self.coefficients.astype(values.dtype)

    def check_required_features(self, present: NDArray[np.bool_]) -> None:
        """Raise ``EnnsError`` if too few of the features that a property needs are ``present``."""
        for model in self.properties:
            if (fraction := present[model.columns].mean()) < MIN_PRESENT_FRACTION:
                raise EnnsError(
                    f"The model was trained with --adjust {model.name}, which needs the whole table, but "
                    f"these samples have only {fraction:.0%} of its features. Give the whole table."
                )


def fit_feature_regressions(
    centered_variables: FloatArray, values: NDArray, unadjusted_mask: NDArray
) -> FloatArray:
    """Return the least-squares coefficients, (n_variables, n_features), with zeros in ``unadjusted_mask``."""
    measured = ~np.isnan(values)
    means = values.sum(axis=0, where=measured) / measured.sum(axis=0).clip(1)
    deviations = np.where(measured, values - means.astype(values.dtype), 0)
    coefficients = np.linalg.pinv(centered_variables).astype(values.dtype) @ deviations
    # Mean imputation attenuates the coefficients by the missing fraction.
    return np.where(unadjusted_mask, 0.0, coefficients / measured.mean(axis=0).clip(1e-6))


def fit_property_models(
    names: Sequence[SampleProperty], raw: NDArray, normalizations: Sequence[Normalization]
) -> list[PropertyModel]:
    """Fit each property for every matrix that supports it: depth needs counts, ancestry genotypes."""
    properties = []
    for name in dict.fromkeys(names):
        eligible = [matrix for matrix in normalizations if has_property(matrix.kind, name)]
        if not eligible:
            kind = "counts" if name == "depth" else "genotypes"
            raise EnnsError(
                f"--adjust {name} needs {kind}, and no matrix holds them. Leave it out, or pass "
                f"--values {kind} if one does."
            )
        properties += [PropertyModel.fit(name, raw, matrix) for matrix in eligible]
    return properties


def compute_property_values(properties: list[PropertyModel], raw: NDArray) -> FloatArray:
    """Return the variables of all ``properties``, of shape (n_samples, n_variables)."""
    return np.column_stack([np.empty((len(raw), 0)), *(model.transform(raw) for model in properties)])
