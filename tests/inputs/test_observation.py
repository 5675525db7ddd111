import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from helpers.files import InputError
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.images.fitsfiles import open_fits
from lensh0.inputs.images.kernels import centred_kernel, core_centre
from lensh0.inputs.images.noise import estimate_noise
from lensh0.inputs.observation import load

WCS = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 60.0},
    **{"CRPIX1": 21.0, "CRPIX2": 15.5, "CDELT1": -0.05 / 3600, "CDELT2": 0.05 / 3600},
}


@pytest.fixture
def save(tmp_path):
    def write(name, data, **cards):
        fits.writeto(tmp_path / name, data, fits.Header(cards), overwrite=True)
        return name

    return write


def test_gzip_and_zero_point(entry, pixels, save):
    lens = load(entry(image=save("a.fits.gz", pixels[None]), zero_point=25.9463 - 2.5))
    assert lens.image.dtype == np.float64 and lens.psf is None
    assert_allclose(lens.image, 10 * pixels)
    assert_allclose(lens.noise, 1)
    assert_array_equal(lens.positions, [[0.8, 0.4], [-0.6, -0.2]])
    assert_array_equal(lens.origin, [0, 0])


def test_extensions_by_role_and_counts(entry, pixels, tmp_path):
    arrays = {"WHT": np.full(pixels.shape, 1 / 400), "SCI": 100 * pixels, "ERR": 0 * pixels + 10}
    primary = fits.PrimaryHDU(header=fits.Header({"BUNIT": "ELECTRONS", "EXPTIME": 100}))
    hdus = [primary, *(fits.ImageHDU(data, name=name) for name, data in arrays.items())]
    fits.HDUList(hdus).writeto(tmp_path / "m.fits")
    for cells, sigma in [
        ({"noise": "m.fits"}, 0.1),
        ({"noise": "m.fits[3]", "image": "m.fits[sci, 1]"}, 0.1),
        ({"noise": "", "weight": "m.fits"}, 0.2),
    ]:
        lens = load(entry(**{"image": "m.fits"} | cells))
        assert_allclose(lens.image, pixels)
        assert_allclose(lens.noise, sigma)
    with pytest.raises(InputError, match="exposure_time is 50 s but the header's EXPTIME is 100"):
        load(entry(image="m.fits", exposure_time=50))
    with pytest.raises(InputError, match=r"the file has \[1\] WHT, \[2\] SCI"):
        load(entry(image="m.fits[FLUX]"))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("ELECTRONS/S", 1), ("e-/s", 1), ("electron s**-1", 1), ("cps", 1), ("COUNTS", 0.1)],
)
def test_units(entry, pixels, save, unit, factor):
    lens = load(entry(image=save("a.fits", pixels, BUNIT=unit), exposure_time=10))
    assert_allclose(lens.image, factor * pixels)
    assert_allclose(lens.noise, factor * 0.1)


def test_bad_pixels_are_masked(entry, pixels, save):
    weight, mask = np.full(pixels.shape, 4.0), np.zeros(pixels.shape, dtype=np.int16)
    pixels[0, 1], weight[2, 3], weight[4, 5], mask[6, 7] = np.nan, 0, np.nan, 8
    cells = {"image": pixels, "weight": weight, "mask": mask}
    lens = load(entry(noise="", **{role: save(f"{role}.fits", a) for role, a in cells.items()}))
    bad = [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert (
        np.argwhere(np.isinf(lens.noise)).tolist() == np.argwhere(lens.image == 0).tolist() == bad
    )
    assert lens.noise[0, 0] == 0.5


def test_scale_and_positions_from_the_wcs(entry, pixels, save):
    sky = {"ra_A": 10 + 1 / 3600, "dec_A": 60, "ra_B": 10, "dec_B": 60 + 0.6 / 3600}
    blank = dict.fromkeys(("x_A", "y_A", "x_B", "y_B", "pixel_scale"), "")
    lens = load(entry(image=save("a.fits", pixels, **WCS), **sky, **blank))
    assert lens.pixel_scale == 0.05
    assert_allclose(lens.positions, [[-0.5, 0], [0, 0.6]], atol=1e-5)


@pytest.mark.parametrize(
    ("cells", "cards", "cause"),
    [
        ({"z_lens": 3}, {}, "z_source"),
        ({"psf": "absent.fits"}, {}, "absent.fits: no such file"),
        ({"noise": "catalogue.csv"}, {}, "not a FITS file"),
        ({"noise": "image.fits"}, {}, "the noise is the image itself"),
        ({"noise": "small.fits"}, {}, "the noise has 6 x 5 pixels, the image 41 x 30"),
        ({"mask": "noise.fits"}, {}, "every pixel"),
        ({"image": "cube.fits"}, {}, "expected a 2-D image"),
        ({"noise": ""}, {}, "no noise level"),
        ({"y_A": 1.3}, {}, "image A .* lies outside"),
        ({"pixel_scale": ""}, {}, "no celestial WCS"),
        ({"pixel_scale": ""}, WCS | {"CDELT2": 0.1 / 3600}, "oblong"),
        ({}, {"BUNIT": "Jy/beam"}, "unknown flux unit"),
        ({}, {"BUNIT": "counts"}, "give exposure_time"),
    ],
)
def test_errors_name_the_row_and_the_cause(entry, pixels, save, cells, cards, cause):
    save("image.fits", pixels, **cards)
    save("small.fits", np.ones((5, 6)))
    save("cube.fits", np.ones((3, 5, 6)))
    with pytest.raises(InputError, match=f"catalogue.csv, row 2: .*{cause}"):
        load(entry(**cells))


def test_oversized_files_are_refused_unread(entry, pixels, tmp_path):
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 2, "NAXIS1": 10**5, "NAXIS2": 10**5}
    header = fits.Header(cards).tostring().encode()
    (tmp_path / "image.fits").write_bytes(header)
    with pytest.raises(InputError, match="declares 100000 x 100000 values"):
        load(entry())
    endless = header.replace(b"END     ", b"COMMENT ") + b"COMMENT ".ljust(80) * 150_000
    (tmp_path / "image.fits").write_bytes(endless)
    with pytest.raises(InputError, match="headers have no end"):
        load(entry())
    bomb = gzip.compress(header + bytes(2**21))
    for content in (bomb, bomb + gzip.compress(b"small last member")):
        (tmp_path / "bomb.gz").write_bytes(content)
        with pytest.raises(InputError, match="1 MB"), open_fits(tmp_path / "bomb.gz", 2**20):
            pass


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1100), st.binary(max_size=4), st.integers(0, 30000))
def test_damaged_files_load_or_name_themselves(entry, pixels, save, tmp_path, at, junk, length):
    path = tmp_path / save("image.fits", pixels, **WCS)
    data = path.read_bytes()
    path.write_bytes((data[:at] + junk + data[at + len(junk) :])[:length])
    try:
        assert_array_equal(load(entry(pixel_scale="")).image, pixels)
    except InputError as error:
        assert "image.fits" in str(error)


def test_noise_estimate_sees_through_lens_light(gaussian):
    light = 300 * gaussian((80, 80), 20) + 100 * gaussian((80, 80), 1.2, 12, 5)
    truth = np.sqrt(0.005**2 + light / 2000)
    image = np.random.default_rng(1).normal(light, truth)
    noise = estimate_noise(image, np.ones(image.shape, dtype=bool), 2000)
    assert np.median(noise / truth) == pytest.approx(1, abs=0.05)
    assert noise.max() == pytest.approx(truth.max(), rel=0.02)


def test_kernels_on_a_pixel_are_only_cropped(gaussian):
    kernel = gaussian((21, 21), 1.2, 0.1)
    assert_allclose(centred_kernel(7 * kernel), kernel / kernel.sum(), rtol=1e-12)
    kernel = gaussian((21, 25), 1.2, -4, 2)
    assert_allclose(centred_kernel(kernel), kernel[4:, :17] / kernel[4:, :17].sum(), rtol=1e-12)


@pytest.mark.parametrize(("size", "x", "y"), [(20, 0, 0), (21, 0.3, -1.4)])
def test_kernels_between_pixels_are_shifted_without_blur(gaussian, size, x, y):
    kernel = centred_kernel(gaussian((size, size), 1.3, x, y))
    assert len(kernel) % 2 == 1
    assert_allclose(kernel, gaussian(kernel.shape, 1.3), atol=0.003 * kernel.max())


@pytest.mark.parametrize("value", [np.nan, 0, -1, 1])
def test_kernels_without_a_core_are_refused(value):
    with pytest.raises(InputError, match="the PSF has"):
        centred_kernel(np.full((5, 5), value, dtype=float))


def test_public_catalogues(reference):
    (real,) = map(load, read_catalogue(reference / "pg1115/catalogue.csv"))
    assert (real.pixel_scale, real.image.shape, real.psf.shape) == (0.05, (120, 120), (67, 67))
    assert real.image.max() == pytest.approx(20.8215 * 10 ** (0.4 * 2.0463), rel=1e-5)
    assert_array_equal(real.delays, [9.9, np.nan, 18.8])
    mocks = read_catalogue(reference / "drizzled/catalogue.csv")
    assert [mock.error for mock in mocks] == [None] * 16
    psf = load(mocks[0]).psf
    assert_allclose(core_centre(psf), [38, 38], atol=0.1)
    assert psf.shape == (77, 77) and psf[38, 38] == pytest.approx(0.105, abs=0.001)
    rung0 = map(load, read_catalogue(reference / "tdlmc/rung0.csv"))
    assert [(len(lens.positions), len(lens.psf)) for lens in rung0] == [(4, 99), (2, 99)]
