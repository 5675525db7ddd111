"""The sides of a pixel, however a header with no celestial WCS states them."""

import numpy as np
import pytest

from helpers.files import InputError
from lensh0.inputs.observation import load

TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
NO_PROJECTION = {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}


def matrix_cards(name, matrix):
    return {f"{name}{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(matrix)}


def headers(width, height):
    """Ways to state pixels of this width and height in arcsec."""
    sides = np.diag([-width, height])
    degrees = {"CDELT1": -width / 3600, "CDELT2": height / 3600}
    one_scale = {"CDELT1": 1 / 3600, "CDELT2": 1 / 3600}
    return {
        "CDELT": degrees,
        "CROTA": degrees | {"CROTA2": 40.0},
        "arcsec": {"CDELT1": width, "CDELT2": height, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
        "two units": degrees | {"CUNIT1": "DEGREE", "CDELT2": 1000 * height, "CUNIT2": "mas"},
        "unusable WCS": degrees | NO_PROJECTION,
        "CD": {"CD1_1": -width / 3600, "CD2_2": height / 3600},
        "turned CD": matrix_cards("CD", TURN @ sides / 3600),
        "swapped CD": {"CD2_1": width / 3600, "CD1_2": height / 3600},
        "CD beside an idle CDELT": matrix_cards("CD", sides / 3600) | {"CDELT1": 1, "CDELT2": 1},
        "PC": matrix_cards("PC", TURN @ sides / 3600),
        "PC and CDELT": matrix_cards("PC", TURN @ sides) | one_scale,
        "PIXSCAL": {"PIXSCAL1": width, "PIXSCAL2": height},
        "SECPIX": {"SECPIX1": width, "SECPIX2": height},
        "XPIXSCAL": {"XPIXSCAL": width, "YPIXSCAL": height},
    }


WAYS = list(headers(1, 1))


@pytest.fixture
def read(entry, product, scene):
    """Load a lens whose image, or whose PSF, has these cards."""

    def loaded(image_cards=None, psf_cards=None, **cells):
        image = product("lens.fits", SCI=(scene[0], image_cards or {}), ERR=scene[1])
        psf = product("psf.fits", (scene[2], psf_cards or {}))
        return load(entry(image=image, noise="", psf=psf, **cells))

    return loaded


@pytest.mark.parametrize("given", ["", 0.08])
@pytest.mark.parametrize("way", WAYS)
def test_oblong_pixels_are_refused_with_both_sides(read, way, given):
    with pytest.raises(InputError, match='lens.fits.*oblong.*0.0846" x 0.0756"'):
        read(headers(0.0846, 0.0756)[way], pixel_scale=given)


@pytest.mark.parametrize("given", ["", 1])
@pytest.mark.parametrize("way", WAYS)
def test_a_psf_with_oblong_pixels_is_refused(read, way, given):
    with pytest.raises(InputError, match='psf.fits.*oblong.*0.0846" x 0.0756"'):
        read(psf_cards=headers(0.0846, 0.0756)[way], psf_oversampling=given)


@pytest.mark.parametrize("way", WAYS)
def test_nearly_square_pixels_keep_their_area(read, way):
    lens = read(headers(0.0803, 0.0797)[way], pixel_scale="")
    assert lens.pixel_scale == pytest.approx(0.08, rel=1e-4)


@pytest.mark.parametrize("name", ["CD", "PC"])
def test_skewed_pixels_are_refused_with_their_angle(read, name):
    angle = np.radians(80)
    matrix = 0.08 / 3600 * np.array([[1, np.cos(angle)], [0, np.sin(angle)]])
    with pytest.raises(InputError, match='skewed.*0.08" x 0.08".* 80 degrees'):
        read(matrix_cards(name, matrix))


@pytest.mark.parametrize("units", [{}, {"CUNIT1": "mm", "CUNIT2": "mm"}])
def test_oblong_pixels_are_refused_though_their_unit_is_not_known(read, units):
    with pytest.raises(InputError, match="oblong.*0.846 x 0.756"):
        read({"CDELT1": 0.846, "CDELT2": 0.756} | units)


@pytest.mark.parametrize("card", ["CDELT1", "CDELT2", "CD1_1", "CD2_2"])
def test_one_side_alone_stands_for_both(read, card):
    assert read({card: 0.08 / 3600}, pixel_scale="").pixel_scale == pytest.approx(0.08)
