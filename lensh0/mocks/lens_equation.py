"""Newton's method on the lens equation, for the mocks' masses beyond a power law with shear."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Iterate(NamedTuple):
    """The lens mapping at n trial image positions. Points are x + iy."""

    miss: np.ndarray  # (n,) arcsec from the source, in the source plane
    step: np.ndarray  # (n,) arcsec in the image plane, which cancels the miss to first order
    magnification: np.ndarray  # (n,), negative at saddles
    fermat: np.ndarray  # (n,) arcsec^2


def newton(
    evaluate: Callable[[np.ndarray], Iterate],
    start: np.ndarray,
    steps: int,
    longest: float,
    tolerance: float = 0.0,
) -> tuple[np.ndarray, Iterate]:
    """Positions (n,) after at most `steps` from `start` (n,), and the last evaluation.

    No step is longer than `longest` arcsec. It stops once every miss is below `tolerance` arcsec.
    """
    z = start
    for _ in range(steps):
        last = evaluate(z)
        if np.abs(last.miss).max(initial=0) < tolerance:
            break
        length = np.hypot(last.step.real, last.step.imag)
        z = z + last.step * np.minimum(1, longest / (length + 1e-30))
    return z, last
