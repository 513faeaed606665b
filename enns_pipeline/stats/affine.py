"""Per-feature affine transforms."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..utils.typing import FloatArray


class AffineTransform(NamedTuple):
    """The map ``x * scale + shift``, with one scale and one shift per feature."""

    scale: FloatArray
    shift: FloatArray

    def to_arrays(self) -> dict[str, NDArray]:
        """Return the arrays under their stored names."""
        return {"scale": self.scale, "shift": self.shift}

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        """Invert ``to_arrays``."""
        return cls(scale=arrays["scale"], shift=arrays["shift"])

    def apply(self, values: NDArray) -> NDArray:
        """Return the transformed ``values``, in their original dtype."""
        return values * self.scale.astype(values.dtype) + self.shift.astype(values.dtype)

    def take(self, columns: NDArray | np.integer) -> AffineTransform:
        return AffineTransform(self.scale[columns], self.shift[columns])

    def compose(self, other: AffineTransform) -> AffineTransform:
        """Return the transform that applies ``self`` first and ``other`` second."""
        return AffineTransform(self.scale * other.scale, self.shift * other.scale + other.shift)

    def invert(self) -> AffineTransform:
        return AffineTransform(1 / self.scale, -self.shift / self.scale)
