"""Type aliases for arrays and JSON records, and the protocol of checkpoint stores."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

type FloatArray = NDArray[np.float64]
type IntArray = NDArray[np.int64]
type Record = dict[str, Any]


class RecordStore(Protocol):
    """JSON records under slash-separated keys, in which resumable work stores its completed parts.

    Keys include the settings and the seed. The store must separate data versions and code versions. A plain
    ``dict`` satisfies the protocol.
    """

    def __contains__(self, key: str, /) -> bool: ...

    def __getitem__(self, key: str, /) -> Record: ...

    def __setitem__(self, key: str, record: Record, /) -> None: ...
