"""What keeps one step of the optimiser from magnifying rounding errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.simulation.quadrature import Grid
from lensh0.fit.solve.optimise import newton_step
from lensh0.model.light import sersic_flux, sersic_jacobian, smoothed, unlensed_samples
from lensh0.model.parameters import Parameter, Parameters


@given(st.integers(0, 2**32))
def test_a_step_is_the_best_within_the_limits(seed):
    """Karush, Kuhn and Tucker's conditions hold, for parameters of very different sizes."""
    rng = np.random.default_rng(seed)
    sizes, root = 10 ** rng.uniform(-4, 4, 6), rng.normal(size=(8, 6))
    hessian, gradient = root.T @ root / sizes / sizes[:, None], 5 * rng.normal(size=6) / sizes
    priors = {f"p{i}": Parameter(0, x, -x, np.inf if i < 2 else x) for i, x in enumerate(sizes)}
    step = newton_step(hessian, gradient, Parameters().add("block", **priors))[0]
    downhill, step = (gradient - hessian @ step) * sizes, step / sizes
    assert step.min() > -1 - 1e-9 and step[2:].max() < 1 + 1e-9
    held = np.isclose(step, -1) | (np.isclose(step, 1) & (np.arange(6) > 1))
    assert downhill[~held] == pytest.approx(0, abs=1e-6)
    assert (downhill[held] * step[held] > -1e-6).all()


def test_moving_a_cusp_does_not_seem_to_change_its_flux():
    compact = np.array([np.log(0.08), np.log(6), 0.1, 0, 0])

    def ripple(samples):
        """The largest derivative of the total flux with x, per arcsec, at some places."""
        every = (samples(complex(x, 0.3 * x)) for x in np.linspace(0, 0.01, 23))
        return max(abs(sersic_flux(compact, p) @ sersic_jacobian(compact, p)[0]) for p in every)

    plain = ripple(lambda centre: unlensed_samples(centre, Grid(), 4))
    assert ripple(lambda centre: smoothed(unlensed_samples(centre, Grid(), 6))) < plain / 10
