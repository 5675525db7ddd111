import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from lensh0.cosmology.splines import cubic_spline


@pytest.mark.parametrize("n", [5, 25, 400])
def test_splines_are_scipys_within_the_grid_and_just_beyond_it(n):
    rng = np.random.default_rng(0)
    grid, step = np.linspace(2, 6, n, retstep=True)
    curves = rng.normal(size=(3, n))
    points = np.r_[grid, 2 - step, 6 + step, rng.uniform(2, 6, n + 2)].reshape(2, -1)
    expected = CubicSpline(grid, curves, axis=1)(points)
    assert cubic_spline(grid, curves, points) == pytest.approx(expected, abs=1e-10)
    assert cubic_spline(grid, curves[0], points) == pytest.approx(expected[0], abs=1e-10)
