"""Files as the archives serve them give the clean lens, and contradictions give both values."""

import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from helpers.files import InputError
from lensh0.inputs.observation import load

pytestmark = pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")

JANSKY = 3631 * 10 ** (-0.4 * 25.9463)  # of 1 e-/s
MJY_SR = JANSKY / 1e6 / np.radians(0.08 / 3600) ** 2
PHOTFLAM = JANSKY * 1e-23 * 2.99792458e18 / 15369.0**2
TAN = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -0.5},
    **{"CRPIX1": 32.5, "CRPIX2": 32.5, "CD1_1": -0.08 / 3600, "CD2_2": 0.08 / 3600},
}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_0_2": 3e-5, "B_1_1": 1e-5}
POSITIONS = np.array([[0.8, 0.4], [-0.6, -0.2]])


def on_sky(wcs, centre=(31.5, 31.5)):
    """The cells that give the quasars in RA and Dec, in place of x, y and the scale."""
    (ra_a, dec_a), (ra_b, dec_b) = wcs.all_pix2world(POSITIONS / 0.08 + centre, 0)
    cells = {"ra_A": ra_a, "dec_A": dec_a, "ra_B": ra_b, "dec_B": dec_b}
    return cells | dict.fromkeys(("x_A", "y_A", "x_B", "y_B", "pixel_scale"), "")


@pytest.fixture
def read(entry):
    """Load lens.fits, with no noise column unless the cells give one."""
    return lambda **cells: load(entry(**{"image": "lens.fits", "noise": ""} | cells))


def assert_clean(lens, scene, noise=2e-3):
    assert_allclose(lens.image, scene[0], rtol=2e-3)
    assert_allclose(lens.noise, scene[1], rtol=noise)
    assert_allclose(lens.positions, POSITIONS, atol=2e-3)
    assert lens.doubts == ()


@pytest.mark.parametrize(
    ("factor", "cards"),
    [
        (MJY_SR, {"BUNIT": "MJy/sr"}),
        (MJY_SR, {"BUNIT": "MJY/SR"}),
        (JANSKY, {"BUNIT": "Jy/pixel"}),
        (JANSKY * 1e3, {"BUNIT": "mJy"}),
        (JANSKY * 1e6, {"BUNIT": "microJansky"}),
        (JANSKY * 1e6 / 0.08**2, {"BUNIT": "uJy arcsec-2"}),
        (JANSKY * 1e8, {"BUNIT": "10.0*nanoJansky"}),
        (JANSKY * 1e9, {"BUNIT": "nJy", "MAGZERO": 31.4}),
        (JANSKY / 3.631e-6, {"BUNIT": "nanomaggies"}),
        (JANSKY / 3.631e-6, {"BUNIT": "nmgy"}),
        (PHOTFLAM, {"BUNIT": "erg/s/cm2/Angstrom", "PHOTPLAM": 15369.0}),
        (PHOTFLAM * 1e17, {"BUNIT": "1e-17 erg/s/cm^2/AA", "PHOTPLAM": 15369.0}),
        (0.5, {"PHOTFLAM": 2 * PHOTFLAM, "PHOTPLAM": 15369.0, "PHOTZPT": -21.1}),
        (900, {"BUNIT": "ELECTRONS", "EXPTIME": 900, "PHOTFLAM": PHOTFLAM, "PHOTPLAM": 15369.0}),
        (0.1, {"BUNIT": "ADU/s", "MAGZERO": 23.4463}),
        (100, {"BUNIT": "ADU", "MAGZPT": 30.9463}),
        (1000, {"BUNIT": "counts", "EXPTIME": 1000, "MAGZERO": 33.4463}),
        (1e4, {"BUNIT": "counts", "EXPTIME": 1e4, "ZEROPT": 25.9463}),
        (10, {"FLUXMAG0": 10 ** (0.4 * 28.4463)}),
        (1, {"BUNIT": "electrons per second"}),
        (1, {"BUNIT": "e-/sec/pix"}),
        (1, {"BUNIT": "ct.s-1"}),
    ],
)
def test_flux_units(read, product, scene, factor, cards):
    product("lens.fits", cards, SCI=factor * scene[0], ERR=factor * scene[1])
    assert_clean(read(), scene)


@pytest.mark.parametrize(
    ("column", "name", "power", "cards"),
    [
        ("variance", "MAP", 2, {}),
        ("noise", "VARIANCE", 2, {}),
        ("noise", "MAP", 2, {"BUNIT": "electron2 / s2"}),
        ("noise", "MAP", 2, {"EXTTYPE": "VARIANCE"}),
        ("noise", "INVVAR", -2, {"BUNIT": "1/(electron/s)^2"}),
        ("variance", "RMS", 1, {}),
        ("weight", "ERR", 1, {}),
    ],
)
def test_a_map_is_read_as_what_it_says_it_is(read, product, scene, column, name, power, cards):
    product("lens.fits", (scene[0], {}))
    assert_clean(read(**{column: product("m.fits", **{name: (scene[1] ** power, cards)})}), scene)


def test_a_map_may_have_another_unit_than_its_image(read, product, scene):
    variance = (JANSKY * 1e9 * scene[1]) ** 2, {"BUNIT": "nJy**2"}
    product("lens.fits", SCI=(MJY_SR * scene[0], {"BUNIT": "MJy/sr"}), VAR=variance)
    assert_clean(read(), scene)


@pytest.mark.parametrize(("power", "column"), [(2, "variance"), (-2, "weight")])
def test_an_unlabelled_map_of_the_wrong_kind_is_doubted(read, product, scene, power, column):
    product("lens.fits", (scene[0], {}))
    (doubt,) = read(noise=product("m.fits", (scene[1] ** power, {}))).doubts
    assert f"belong in the column {column}" in doubt


@pytest.mark.parametrize("weight", [2000.0, 780.0, 4e6, 0.01**-2])
def test_drizzled_weights_of_any_kind_gain_the_photon_noise(read, product, scene, weight):
    cards = {"TELESCOP": "HST", "EXPTIME": 2000.0, "NDRIZIM": 4}
    flat = np.full((64, 64), weight), {"BUNIT": "UNITLESS"}
    product("lens.fits", cards, SCI=scene[0], WHT=flat, CTX=np.ones((64, 64), "i4"))
    assert_clean(read(), scene, noise=0.15)


def test_an_exposure_map_sets_the_depth_of_each_pixel(read, product, scene):
    seconds = np.where(np.arange(64) < 8, 500.0, 2000.0) * np.ones((64, 1))
    extra = np.random.default_rng(3).normal(0, scene[1] * np.sqrt(2000 / seconds - 1))
    product("lens.fits", (scene[0] + extra, {}))
    lens = read(exposure_map=product("m.fits", (seconds, {})))
    ratio = lens.noise / scene[1]
    assert (np.median(ratio[:, :8]), np.median(ratio[:, 8:])) == pytest.approx((2, 1), rel=0.08)
    assert "looks like an exposure map" in read(weight="m.fits").doubts[0]


@pytest.mark.parametrize("kind", [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_ccddata(read, scene, tmp_path, kind):
    errors = StdDevUncertainty(scene[1], unit="electron/s").represent_as(kind)
    mask = np.arange(64 * 64).reshape(64, 64) == 70
    CCDData(scene[0], errors, mask, unit="electron/s", psf=scene[2]).write(tmp_path / "lens.fits")
    lens = read()
    assert_allclose(lens.noise, np.where(mask, np.inf, scene[1]))
    assert_allclose(lens.psf, scene[2], atol=1e-9)


def test_jwst_errors_come_before_its_relative_weights(read, product, scene):
    unit = {"BUNIT": "MJy/sr", "PIXAR_SR": np.radians(0.08 / 3600) ** 2}
    science, errors = (MJY_SR * scene[0], TAN | unit), (MJY_SR * scene[1], unit)
    others = {"CON": np.ones((1, 64, 64), "i4"), "WHT": 0 * scene[0] + 7, "VAR_RNOISE": scene[1]}
    product("lens.fits", {"TELESCOP": "JWST"}, SCI=science, ERR=errors, **others)
    assert_clean(read(pixel_scale=""), scene)
    assert_clean(read(weight="lens.fits"), scene)


@pytest.mark.parametrize(
    ("primary", "name", "cards", "cells", "harmless", "bad"),
    [
        ({}, "MASK", {"MP_SAT": 1, "HIERARCH MP_DETECTED": 5}, {}, 32, 2),
        ({}, "MASK", {"HIERARCH MP_NO_DATA": 8, "HIERARCH MP_INEXACT_PSF": 0}, {}, 1, 256),
        ({"TELESCOP": "JWST"}, "DQ", {}, {}, 4, 1),
        ({"TELESCOP": "HST"}, "DQ", {}, {}, 64, 256),
        ({"TELESCOP": "Euclid"}, "FLG", {}, {}, 2**18, 1),
        ({}, "MASK", {}, {"mask_bits": 6}, 9, 4),
    ],
)
def test_only_bad_bits_mask(read, product, scene, primary, name, cards, cells, harmless, bad):
    flags = np.where(scene[0] > 0.05, harmless, 0).astype("i4")
    flags[30, 31] |= bad
    product("lens.fits", primary, IMAGE=scene[0], VARIANCE=scene[1] ** 2, **{name: (flags, cards)})
    assert np.argwhere(np.isinf(read(**cells).noise)).tolist() == [[30, 31]]


def test_a_mask_over_the_lens_is_refused(read, product, scene):
    product("lens.fits", SCI=scene[0], ERR=scene[1], MASK=32 * (scene[0] > 0.05).astype("i2"))
    with pytest.raises(InputError, match="between the quasars.*mask_bits"):
        read()


@pytest.mark.parametrize(("top", "cards"), [(5, {}), (np.inf, {"SATURATE": 5})])
def test_saturated_pixels_are_masked(read, product, scene, top, cards):
    product("lens.fits", cards, SCI=scene[0].clip(max=top), ERR=scene[1])
    assert (np.isinf(read().noise) == (scene[0] >= 5)).all()


@pytest.mark.parametrize(
    ("samples", "cards"),
    [
        (2, {"OVERSAMP": 2}),
        (2.5, {"PIXELSCL": 0.032, "OVERSAMP": 4}),
        (4, TAN | {"CD1_1": -0.02 / 3600, "CD2_2": 0.02 / 3600}),
    ],
)
def test_a_psf_at_the_sampling_of_its_header(read, product, scene, gaussian, samples, cards):
    product("lens.fits", SCI=scene[0], ERR=scene[1])
    psf = read(psf=product("psf.fits", (gaussian((60, 60), 1.3 * samples), cards))).psf
    assert_allclose(psf, gaussian(psf.shape, 1.3), atol=1e-4)


def test_an_inherited_wcs_and_sexagesimal_positions(read, product, scene):
    product("lens.fits", TAN, SCI=(scene[0], {"INHERIT": True}), ERR=scene[1])
    cells = on_sky(WCS(fits.Header(TAN)))
    for label, separator in (("A", ":"), ("B", " ")):
        place = SkyCoord(cells[f"ra_{label}"], cells[f"dec_{label}"], unit="deg")
        cells[f"ra_{label}"] = place.ra.to_string(u.hour, sep=separator, precision=5)
        cells[f"dec_{label}"] = place.dec.to_string(sep=separator, precision=4)
    assert cells["dec_A"].startswith("-0:29")
    assert_clean(lens := read(**cells), scene)
    assert lens.handedness == -1
    product("lens.fits", SCI=(scene[0], TAN | {"CD1_1": 0.08 / 3600}), ERR=scene[1])
    assert read().handedness == 1


@pytest.mark.parametrize("applies", [False, True])
def test_sip_terms_apply_only_where_the_header_says_so(read, product, scene, applies):
    far = TAN | {"CRPIX2": -100.0}
    cards = far | SIP | ({"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"} if applies else {})
    product("lens.fits", SCI=(scene[0], cards), ERR=scene[1])
    assert_clean(read(**on_sky(WCS(fits.Header(cards if applies else far)))), scene)


def test_distortion_tables(read, product, scene, tmp_path):
    wcs = WCS(fits.Header(TAN))
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(np.full((4, 4), shift, "f4"), (1, 1), (1, 1), (20, 20))
        for shift in (1.5, -2)
    )
    hdus = wcs.to_fits()
    hdus[0].data = scene[0]
    hdus.writeto(tmp_path / "lens.fits")
    assert_clean(read(noise=product("noise.fits", (scene[1], {})), **on_sky(wcs)), scene)


def test_of_a_mosaic_only_the_cutout_is_read(entry, scene, tmp_path):
    side, corner = 40_000, (30_000, 1_000)  # 6.4 GB, of which the disk holds only the lens's rows
    header = fits.PrimaryHDU(np.zeros((2, 2), "f4"), fits.Header(TAN | {"EXPTIME": 2000})).header
    header["NAXIS1"] = header["NAXIS2"] = side
    patch = np.random.default_rng(0).normal(0, 0.01, (464, 464))
    patch[200:264, 200:264] = scene[0]
    with (tmp_path / "lens.fits").open("wb") as file:
        start = file.write(header.tostring().encode())
        file.truncate(start + -(-4 * side**2 // 2880) * 2880)
        for row, values in enumerate(patch + 0.5, corner[1] - 200):
            file.seek(start + 4 * (row * side + corner[0] - 200))
            file.write(values.astype(">f4").tobytes())
    wcs, centre = WCS(fits.Header(TAN)), np.add(corner, 31.5)
    ((ra, dec),) = wcs.all_pix2world([centre], 0)
    for cells in (on_sky(wcs, centre), {"ra": ra, "dec": dec}):
        row = entry(image="lens.fits", noise="", **cells)
        tracemalloc.start()
        lens, _ = load(row), row.fingerprint()
        assert tracemalloc.get_traced_memory()[1] < 50e6
        tracemalloc.stop()
        pixels = (lens.positions + lens.origin) / 0.08 + (side - 1) / 2
        assert_allclose(pixels, POSITIONS / 0.08 + centre, atol=2)  # the scale varies a little
        x, y = np.rint(lens.positions[0] / 0.08 + (375 - 1) / 2 - (41.5, 36.5)).astype(int)
        assert_allclose(lens.image[y : y + 64, x : x + 64], scene[0], atol=2e-3)


def test_a_tile_compressed_mosaic(read, scene, tmp_path):
    arrays = {"SCI": np.pad(scene[0], 250), "ERR": np.pad(scene[1], 250)}
    hdus = [
        fits.CompImageHDU(a, name=k, compression_type="GZIP_1", quantize_level=0)
        for k, a in arrays.items()
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "lens.fits")
    lens = read()
    assert lens.image.shape == (375, 375) and lens.image.sum() == pytest.approx(scene[0].sum())
    assert_allclose(lens.positions + lens.origin, POSITIONS)


@pytest.mark.parametrize(
    ("cards", "cells", "cause"),
    [
        (TAN, {"pixel_scale": 0.079}, 'pixel_scale gives pixels of 0.079" but the WCS gives 0.08"'),
        ({"PIXSCALE": 0.05}, {}, '0.08" but PIXSCALE gives 0.05"'),
        (TAN | {"PIXAR_A2": 0.01}, {"pixel_scale": ""}, '0.08" but PIXAR_A2 gives 0.1"'),
        (TAN | {"CD2_2": 0.09 / 3600}, {}, "oblong"),
        ({"MAGZERO": 23.9}, {"zero_point": 25}, "25.000 but the header's MAGZERO gives 23.900"),
        ({"BUNIT": "nJy"}, {"zero_point": 25}, "25.000 but the header's BUNIT gives 31.400"),
        ({"BUNIT": "nJy", "ZP": 27}, {}, "31.400 but the header's ZP gives 27.000"),
        ({"BUNIT": "ADU/s"}, {}, "has no zero point"),
        ({"BUNIT": "nJy2"}, {}, "not that of an image"),
        ({}, {"image": "lens.fits[ERR]"}, "is named as a noise"),
        ({}, {"mask": "lens.fits[ERR]"}, "is named as a noise, not a mask"),
        ({}, {"psf": "psf.fits"}, "PIXELSCL gives the PSF 1 samples .* but OVERSAMP gives 2"),
        (
            TAN,
            {"ra_A": 150, "dec_A": -0.5, "ra_B": 150, "dec_B": -0.5004},
            r'x and y put B at \(-1.40", -0.60"\) from A, but RA and Dec at \(-?0.00", -1.44"\)',
        ),
    ],
)
def test_a_contradiction_gives_both_values(read, product, scene, cards, cells, cause):
    product("lens.fits", SCI=(scene[0], cards), ERR=scene[1])
    product("psf.fits", (scene[2], {"OVERSAMP": 2, "PIXELSCL": 0.08}))
    with pytest.raises(InputError, match=cause):
        read(**cells)


@pytest.mark.parametrize(
    "cards",
    [
        {"NAXIS": 2 * 10**9},
        {"NAXIS1": -5},
        {"NAXIS2": 10**9},
        {"PCOUNT": 10**11},
        {"TFIELDS": 10**9},
        {"WCSAXES": 10**5},
        {"A_ORDER": 10**5},
        {"ZNAXIS1": 10**5, "ZTILE2": 10**5},
    ],
)
def test_an_enormous_size_in_any_header_is_refused(read, product, scene, tmp_path, cards):
    product("lens.fits", SCI=scene[0], ERR=scene[1])
    header = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 2, "NAXIS2": 2} | cards
    with (tmp_path / "lens.fits").open("ab") as file:
        file.write(fits.Header(header).tostring().encode() + bytes(2880))
    with pytest.raises(InputError, match="lens.fits: .*header declares"):
        read()


CARDS = [*TAN, *SIP, "BUNIT", "EXPTIME", "MAGZERO", "FLUXMAG0", "PHOTFLAM", "PHOTPLAM", "PHOTFNU"]
CARDS += ["GAIN", "MP_BAD", "UTYPE", "OVERSAMP", "PSF_SAMP", "PIXELSCL", "SATURATE", "INHERIT"]
CARDS += ["EXTVER", "EXTTYPE", "NDRIZIM", "CPDIS1", "CUNIT1", "RADESYS", "EQUINOX"]
VALUES = [0, -1, 2, 0.5, 1e-300, 1e300, True, None, "", "x", "0 Jy", "mag(AB)", "1e99 Jy", "ADU"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 4), st.dictionaries(st.sampled_from(CARDS), st.sampled_from(VALUES), max_size=3)
)
def test_any_cards_give_sound_pixels_or_name_the_file(read, product, scene, tmp_path, index, cards):
    others = {"WHT": 0 * scene[1] + 1e4, "MASK": np.eye(64, dtype="i2"), "PSF": scene[2]}
    product("lens.fits", {"EXPTIME": 2000}, SCI=(scene[0], TAN), **others)
    with fits.open(tmp_path / "lens.fits", mode="update", output_verify="ignore") as hdus:
        hdus[index].header.update(cards)
    try:
        lens = read()
    except InputError as error:
        assert "lens.fits" in str(error)
    else:
        assert np.isfinite(lens.image).all() and lens.image.any() and (lens.noise > 0).all()
        assert lens.psf.sum() == pytest.approx(1)
