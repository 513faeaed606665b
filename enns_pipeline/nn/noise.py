"""Input noise for training, which keeps a network from relying on small differences between its inputs."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .training import BATCH_ROWS

BUFFER_ROWS = 2048


def generate_input_noise(
    inputs: Tensor, noise_std: Tensor | float, rng: np.random.Generator
) -> Iterator[Tensor]:
    """Yield normal noise for a batch of ``inputs``, without end.

    Each item is a random window of one buffer, which is cheaper than new draws and the same on any device.
    """
    n_inputs, n_rows = inputs.shape[-2], min(inputs.shape[-1], BATCH_ROWS)
    buffer = inputs.new_tensor(rng.standard_normal((n_inputs, BUFFER_ROWS), dtype=np.float32))
    while True:
        start = rng.integers(BUFFER_ROWS - n_rows)
        yield noise_std * buffer[:, start : start + n_rows]
