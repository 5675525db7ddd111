"""The numba decorators of every compiled kernel."""

from typing import Any

import numpy as np
from numba import njit

compiled: Any = njit(cache=True, nogil=True, error_model="numpy")
# These two may reorder floating-point sums, so that the compiler can use vector instructions.
vectorised: Any = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
inlined: Any = njit(inline="always", fastmath=True, error_model="numpy")
f4: Any = np.float32
