import numpy as np
import pytest
from scipy import ndimage

from helpers.simulation.instrument import Instrument
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.psf import DETECTOR_PIXEL, f160w
from helpers.simulation.render import render
from lensh0.mocks.drizzle import _drizzle, observe_drizzled

LENSES = draw_lenses(Prior(), 12, seed=2)


def test_drizzling_conserves_flux_and_correlates_the_noise():
    sample, psfs = observe_drizzled(LENSES[:3])
    assert sample.images.sum((1, 2)) == pytest.approx(render(LENSES[:3]).sum((1, 2)), rel=0.02)
    assert psfs.max((1, 2)) == pytest.approx(f160w().max(), rel=0.25)
    sample, _ = observe_drizzled(LENSES[:6].assign(mag_light=40, mag_source=40, mag_quasar=40))
    pulls = sample.images / sample.noise
    assert pulls.std() < 0.7
    assert pulls.reshape(-1, 8, 8, 8, 8).sum((2, 4)).std() / 8 == pytest.approx(1, abs=0.15)


def test_the_resampling_keeps_a_galaxys_flux_and_place(gaussian):
    """Without the optics, whose coma does move the light."""
    step, instrument = DETECTOR_PIXEL / 4, Instrument()
    x, y = 0.5, -0.3  # arcsec
    sky = gaussian((174, 174), 0.3 / step, x / step, y / step)
    image = _drizzle(sky, instrument.size, instrument, np.random.default_rng(0), noisy=False)
    place = np.subtract(ndimage.center_of_mass(image), (instrument.size - 1) / 2)
    assert image.sum() == pytest.approx(1, abs=0.005)
    assert place * instrument.pixel_scale == pytest.approx([y, x], abs=0.003)
