"""Membership tests between long lists of feature names."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def compute_membership_mask(names: Iterable[object], members: Iterable[object]) -> NDArray[np.bool_]:
    """Return whether each of ``names`` is in ``members``.

    On Arrow strings, ``Index.isin`` converts the members one at a time, which takes 30 times as long.
    """
    return pd.Index(names, dtype=object).isin(pd.Index(members, dtype=object))
