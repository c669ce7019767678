"""Names for the array types that the estimator passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# The fields of a named tuple, as `each[:]` gives them. They pass from Python into a kernel in half the time.
Fields = tuple[Any, ...]
