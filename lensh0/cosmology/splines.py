"""Cubic splines on an even grid.

They are those of `scipy.interpolate.CubicSpline`, whose import would add a quarter to a short run.
"""

import numpy as np
from scipy.linalg import solve_banded


def _curvatures(values: np.ndarray) -> np.ndarray:
    """The second derivatives (n, ...) of the not-a-knot spline through `values` (n >= 5, ...).

    They are per step of the grid squared, and obey M[i-1] + 4 M[i] + M[i+1] = 6 d[i], where d is
    the values' second difference. One cubic spans the first two steps, so there M[1] = d[1]; and
    likewise at the other end.
    """
    differences = np.diff(values, 2, axis=0)
    bands = np.tile([[1.0], [4.0], [1.0]], len(differences))
    bands[1, [0, -1]] = 6
    bands[0, 1] = bands[2, -2] = 0
    inner = solve_banded((1, 1), bands, 6 * differences)
    return np.concatenate([[2 * inner[0] - inner[1]], inner, [2 * inner[-1] - inner[-2]]])


def cubic_spline(grid: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate `values` (n,) or (curves, n), on an even `grid` (n,), to `points` of any shape.

    Returns an array of the points' shape, with the axis of the curves before it.
    """
    curvatures = _curvatures(values.T).T
    places = (points - grid[0]) * ((len(grid) - 1) / (grid[-1] - grid[0]))
    below = places.astype(int).clip(0, len(grid) - 2)
    share = places - below
    # Each step's cubic in that share, by Horner's rule.
    cubic = np.diff(curvatures) / 6
    quadratic = curvatures[..., :-1] / 2
    linear = np.diff(values) - quadratic - cubic
    result = cubic.take(below, -1)
    for coefficients in (quadratic, linear, values):
        result *= share
        result += coefficients.take(below, -1)
    return result
