import numpy as np
import pytest

from helpers.bnn import polar
from helpers.bnn.network import load_network
from helpers.failure import LensFailure


def image_with(pixel):
    """One flat image with this value at its centre, where it sets the centre of the frame."""
    images = np.ones((1, polar.SIZE, polar.SIZE))
    images[0, 32, 32] = pixel
    return images


@pytest.fixture(scope="module")
def network():
    return load_network("A2")


@pytest.mark.parametrize("pixel", [np.nan, np.inf, -np.inf, 1e30, -1e30, 1e300])
def test_a_pixel_that_cannot_be_computed_with_fails_its_lens(network, pixel):
    with pytest.raises(LensFailure, match="mask that pixel"):
        polar.polar_views(image_with(pixel), True)
    with pytest.raises(LensFailure, match="mask that pixel"):
        network.predict(image_with(pixel))


@pytest.mark.parametrize("factor", [0, 1e-30, 4e14, -4e14])
def test_every_image_that_is_accepted_has_a_finite_view(factor):
    for array in polar.polar_views(factor * image_with(2), True):
        assert np.isfinite(array).all()


@pytest.mark.parametrize("shape", [(1, 32, 32), (64, 64), (1, 64, 65)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match="of shape"):
        polar.polar_views(np.ones(shape), True)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e30])
def test_the_kernel_itself_reads_only_within_the_image(value):
    image = np.ones((polar.SIZE, polar.SIZE), np.float32)
    rays, radii = np.array([1, 1j]), np.array([0.5, value])
    for centre in (0j, complex(value, 0), complex(0, value)):
        found = polar._unwrap(image, centre, rays, radii)
        assert (np.isnan(found) | np.isclose(found, 1)).all()
