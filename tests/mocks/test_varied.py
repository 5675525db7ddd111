"""The varied mocks, on which the network for real telescopes is trained."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from lenstronomy.LensModel.lens_model import LensModel

from helpers.lensing.model import THETA_E, lenstronomy_kwargs
from lensh0.mocks.cameras import CAMERAS, mock_camera
from lensh0.mocks.varied_images import MockPopulation, varied_mock
from lensh0.mocks.varied_lenses import images_near
from lensh0.model import whole_lens as whole
from lensh0.model.mass import Multipole
from lensh0.network.features.stamps import PLACES, RING


def in_lenstronomy(model):
    paper = lenstronomy_kwargs(model[: whole.A3])
    names, arguments = paper["lens_model_list"], paper["kwargs_lens"]
    for order, first in ((3, whole.A3), (4, whole.A4)):
        name, own = Multipole("", order).lenstronomy(model[first : first + 2], complex(*model[:2]))
        names.append(name)
        arguments.append(own)
    x, y, radius = model[whole.SATELLITE_X :]
    arguments.append({"theta_E": radius, "center_x": x, "center_y": y})
    return LensModel([*names, "SIS"]), arguments, complex(paper["source_x"], paper["source_y"])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_mocks_images_and_potentials_are_lenstronomys(number):
    lens, truth = varied_mock(0, number, MockPopulation(satellites=0.6))
    peer, arguments, source = in_lenstronomy(truth.model)
    z, mu, fermat = images_near(truth.model, lens.positions @ [1, 1j])
    assume(np.isfinite(mu).all())  # the observer's rough positions may lie across a critical curve
    x, y = peer.ray_shooting(z.real, z.imag, arguments)
    assert np.abs(x + 1j * y - source).max() < 1e-6
    assert mu == pytest.approx(peer.magnification(z.real, z.imag, arguments), rel=1e-4)
    theirs = peer.fermat_potential(z.real, z.imag, arguments, source.real, source.imag)
    assert fermat - fermat[0] == pytest.approx(theirs - theirs[0], abs=1e-6)
    points = (PLACES[::37] / RING * truth.model[THETA_E]).astype(np.complex64)
    u, v = whole.shoot_rays(truth.model, points.real.copy(), points.imag.copy())
    assert np.abs(u + 1j * v - whole.follow(truth.model, points.astype(complex))[0]).max() < 1e-3


def test_a_mock_depends_on_its_seed_and_number_alone():
    first = varied_mock(3, 17)[0].image
    for seed, number in ((3, 500), (4, 17), (5, 17)):  # enough to push its camera out of the cache
        varied_mock(seed, number)
    assert np.array_equal(varied_mock(3, 17)[0].image, first)
    assert not np.array_equal(varied_mock(4, 17)[0].image, first)


@pytest.mark.parametrize("name", CAMERAS)
def test_a_guessed_psf_is_wrong_only_when_asked(name):
    right, wrong = (mock_camera(name, 0, x, np.random.default_rng(1)) for x in (0, 1))
    assert right.guess == pytest.approx(right.kernel() / right.kernel().sum())
    assert wrong.guess.sum() == pytest.approx(1)
    assert 0 < abs(wrong.guess.max() / right.guess.max() - 1) < 0.5
