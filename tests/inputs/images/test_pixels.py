"""Pixels that are no data, PSFs that are not the image's, and the newer archives' files."""

import json
from dataclasses import replace
from pathlib import Path

import hypothesis
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from typer.testing import CliRunner

import lensh0
from helpers.files import InputError
from lensh0.analysis.batch import Analysis, analyse
from lensh0.cli import app
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.images.cutouts import resample
from lensh0.inputs.images.kernels import rescaled_kernel
from lensh0.inputs.images.masks import padding
from lensh0.inputs.images.quasars import quasar_doubts
from lensh0.inputs.observation import load
from lensh0.network import posterior

EXAMPLE = Path(__file__).parents[3] / "data/example"
NETWORK = Analysis(method="bnn")
Y, X = np.mgrid[:64, :64]


def wcs(degrees=0.0, mirrored=False, ra=150.0):
    turn, scale = np.radians(degrees), 0.08 / 3600
    matrix = scale * np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    matrix[:, 0] *= -1 if mirrored else 1
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": 2.0}
    cards |= {"CRPIX1": 32.5, "CRPIX2": 32.5}
    return cards | {f"CD{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(matrix)}


def oblong(size, degrees, x=0.0, y=0.0):
    axis = np.arange(size) - (size - 1) / 2
    z = (axis - x + 1j * (axis[:, None] - y)) * np.exp(-1j * np.radians(degrees))
    kernel = np.exp(-0.5 * ((z.real / 2) ** 2 + (z.imag / 1.3) ** 2))
    return kernel / kernel.sum()


@pytest.fixture
def read(entry, product, scene):
    """Load the scene, or other extensions in its place, with some cells changed."""

    def lens(primary=None, cells=None, **extensions):
        file = product("lens.fits", primary, **({"SCI": scene[0], "ERR": scene[1]} | extensions))
        return load(entry(image=file, noise="", **cells or {}))

    return lens


@pytest.fixture(scope="module")
def example():
    rows = pd.read_csv(EXAMPLE / "catalogue.csv")
    return [lensh0.observation(row, folder=EXAMPLE) for _, row in rows.iterrows()]


@pytest.mark.parametrize("value", [0, -999])
@pytest.mark.parametrize("blank", [X + Y / 2 < 20, Y == 63, np.hypot(X - 50, Y - 10) < 3])
def test_padding_is_masked_and_named(read, scene, blank, value):
    lens = read(SCI=np.where(blank, value, scene[0]))
    assert (np.isinf(lens.noise) == blank).all() and f"{blank.sum()} pixels" in lens.assumed[
        "padding"
    ]


@given(st.floats(0.05, 300), st.integers(0, 99))
@hypothesis.example(0.25, 0)
@hypothesis.example(0.05, 1)
def test_whole_counts_are_no_padding(mean, seed):
    assert not padding(np.random.default_rng(seed).poisson(mean, (64, 64)) * 1.0).any()


@pytest.mark.parametrize("sky", [0, 20, 300, -30])
def test_sky_is_removed_from_a_small_cutout(example, sky):
    for clean in example:
        noise = clean.noise.min()
        lens = lensh0.observation(
            clean.image + sky * noise, clean.noise, None, 0.08, clean.positions
        )
        assert ("sky" in lens.assumed) == bool(sky)
        assert abs(np.mean(lens.image - clean.image)) < 3 * noise
    given = lensh0.observation(clean.image + 1, clean.noise, None, 0.08, sky_level=1)
    assert_allclose(given.image, clean.image, atol=1e-6)


def test_dithered_zeros_of_a_compressed_weight_map_are_zeros(entry, product, scene, tmp_path):
    weights = np.where(
        X < 14, 0, scene[1] ** -2 * np.random.default_rng(0).normal(1, 0.03, X.shape)
    )
    packed = fits.CompImageHDU(weights.astype("f4"), quantize_method=1, dither_seed=1)
    packed.writeto(tmp_path / "w.fits.fz")
    assert (fits.getdata(tmp_path / "w.fits.fz") < 0).mean() > 0.05
    lens = load(entry(image=product("a.fits", (scene[0], {})), noise="", weight="w.fits.fz"))
    assert np.isinf(lens.noise[X < 14]).all() and np.isinf(lens.noise[X >= 14]).mean() < 0.01


@pytest.mark.parametrize(
    "primary, name, cards, harmless, bad",
    [
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, "DQ", {}, 16 + 512, 256),
        ({}, "MASK", {"MSKN0000": "COSMIC_RAY", "MSKM0000": 4, "MSKN0001": "DETECTED"}, 2, 4),
        ({}, "MASK", {"HIERARCH MP_UNMASKED_NAN": 3, "HIERARCH MP_DETECTED": 5}, 32, 8),
    ],
)
def test_newer_bit_masks(read, primary, name, cards, harmless, bad):
    flags = np.where(X == 3, bad, harmless).astype("i4")
    assert (np.isinf(read(primary, **{name: (flags, cards)}).noise) == (X == 3)).all()


def test_euclids_flag_file_and_zero_point(read, product):
    flags = product("flag.fits", ((2**24 + (X == 3)).astype("i4"), {"TELESCOP": "Euclid"}))
    lens = read({"MAGZEROP": 24.57}, {"mask": flags})
    assert (np.isinf(lens.noise) == (X == 3)).all() and "24.570" in lens.assumed["flux"]
    assert "not VISZP = 24.5" in read({"VISZP": 24.5}).assumed["zero point"]


def test_rubins_psf_is_that_of_the_lenss_cell(read, entry, gaussian, tmp_path):
    cells = np.array(
        [[gaussian((21, 21), 1.1 + 0.1 * i + 0.2 * j) for j in (0, 1)] for i in (0, 1)]
    )
    assert_allclose(read(PSF=cells).psf, cells[1, 1], atol=1e-6)  # the quasars' mean is at (33, 33)
    box = {"y": {"start": 900, "stop": 1200}, "x": {"start": 0, "stop": 300}}
    tree = {"image": {"yx0": [1040, 100]}, "psf": {"bounds": {"bbox": box}}}
    column = fits.Column("JSON", "PB()", array=[np.frombuffer(json.dumps(tree).encode(), "u1")])
    with fits.open(tmp_path / "lens.fits", mode="append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns([column], name="JSON"))
    assert_allclose(load(entry(image="lens.fits", noise="")).psf, cells[1, 0], atol=1e-6)


def test_files_that_lack_something_say_how_to_get_it(entry, product, scene, tmp_path):
    with pytest.raises(InputError, match="Rubin's cutout service.*masked image"):
        load(entry(image=product("a.fits", IMAGE=(scene[0], {"BUNIT": "nJy"})), noise=""))
    (tmp_path / "roman.asdf").write_bytes(b"#ASDF 1.0.0\n#ASDF_STANDARD 1.5.0\n\xd3BLK\x81\x8d")
    for attempt in (
        lambda: load(entry(image="roman.asdf")),
        lambda: lensh0.check(tmp_path / "roman.asdf"),
    ):
        with pytest.raises(InputError, match="an ASDF file.*convert it to FITS"):
            attempt()


def test_one_image_takes_its_cells_as_options(product, scene, tmp_path, monkeypatch):
    def check(*options):
        return CliRunner().invoke(app, ["check", "a.fits", *options], catch_exceptions=False).output

    monkeypatch.chdir(tmp_path)
    for name, array in zip(("a", "noise", "psf"), scene, strict=True):
        product(f"{name}.fits", (array, {}))
    assert "give --pixel-scale" in check()
    assert "give --noise or, for an image in electrons, --exposure-time" in check(
        "--pixel-scale", "0.08"
    )
    assert "1 of 1 lenses are ready" in check("--pixel-scale", "0.08", "--exposure-time", "2000")
    cells = {"pixel_scale": 0.08, "noise": "noise.fits", "psf": "psf.fits"}
    (lens,) = lensh0.infer("a.fits", "out", method="bnn", workers=1, **cells).outcomes
    assert "noise.fits" in lens.assumed["noise"] and "psf.fits" in lens.assumed["PSF"]
    assert lensh0.check("out/catalogue.csv").lenses[0].assumed.items() >= lens.assumed.items()
    with pytest.raises(InputError, match="--psf is for one image"):
        lensh0.check("out/catalogue.csv", psf="psf.fits")


def test_ds9_regions_on_the_image_and_on_the_sky(read, scene, tmp_path):
    ra, dec = WCS(fits.Header(wcs(30))).pixel_to_world_values(50, 10)
    disc, box = np.hypot(X - 50, Y - 10) < 4.5, (abs(X - 5) < 2) & (abs(Y - 55) < 3)
    for text, expected in [
        ("# Region file format: DS9\nphysical\ncircle(51,11,4.5)\nbox(6,56,3,5,0)", disc | box),
        (f'icrs\ncircle({ra:.8f},{dec:.8f},0.36") # color=red', disc),
        ("image\ncircle(51,11,4.5)\n-circle(51,11,0.5)", disc & ((X != 50) | (Y != 10))),
    ]:
        (tmp_path / "m.reg").write_text(text)
        lens = read(cells={"mask": "m.reg"}, SCI=(scene[0], wcs(30)), DQ=1 * (X == 63))
        assert (np.isinf(lens.noise) == expected | (X == 63)).all()
    for text in (
        "image\ncircle(1,2)",
        "image\ncircle(5,5,1)\npanda(9,9,0,90,1,1,2,1)",
        "circle(5,5,1)",
    ):
        (tmp_path / "m.reg").write_text(text)
        with pytest.raises(InputError, match="m.reg"):
            read(cells={"mask": "m.reg"})


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("shape", ["ellipse", "box"])
def test_a_region_on_the_sky_keeps_its_angle(read, scene, tmp_path, shape, mirrored):
    cards = wcs(30, mirrored)
    sky = WCS(fits.Header(cards)).pixel_to_world(X, Y)
    centre = sky[12, 48]
    east, north = (offset.arcsec for offset in centre.spherical_offsets_to(sky))
    turned = (-east + 1j * north) * np.exp(-1j * np.radians(25))  # DS9 counts from west to north
    along, across = turned.real / 0.9, turned.imag / 0.3
    if shape == "ellipse":
        sizes, expected = '0.9",0.3"', np.hypot(along, across) < 1
    else:
        sizes, expected = '1.8",0.6"', np.maximum(abs(along), abs(across)) < 1
    (tmp_path / "m.reg").write_text(f"icrs\n{shape}({centre.ra.deg},{centre.dec.deg},{sizes},25)")
    lens = read(cells={"mask": "m.reg"}, SCI=(scene[0], cards))
    assert np.count_nonzero(np.isinf(lens.noise) != expected) == 0


@pytest.mark.parametrize(
    "cards, angle, doubted",
    [
        (wcs(90), 110, False),
        (wcs(40), -20, False),
        (wcs(mirrored=True), 160, False),
        (wcs(90, ra=0), 110, False),
        (wcs(90), 20, False),  # a WCS that the quasars contradict
        ({}, 110, True),
    ],
)
def test_a_psf_follows_its_wcs_and_is_held_against_the_quasars(read, cards, angle, doubted):
    light = 300 * (oblong(64, 20, 10, 5) + oblong(64, 20, -7.5, -2.5))
    image = np.random.default_rng(0).normal(light, 0.01), wcs()
    lens = read(SCI=image, PSF=(oblong(31, angle), cards))
    assert ["elongated in different" in x for x in quasar_doubts(lens)] == [True] * doubted
    assert doubted or np.abs(lens.psf - oblong(31, 20)).max() < 1e-4


def test_a_turned_noise_map_is_refused(read, scene):
    with pytest.raises(InputError, match="the noise's WCS is turned by 90 degrees"):
        read(SCI=(scene[0], wcs()), ERR=(scene[1], wcs(90)))


@pytest.mark.parametrize(
    "cards, cells, effective",
    [
        ({"PSF_SAMP": 1 / 3}, {}, True),
        ({"PSF_SAMP": 1 / 3}, {"psf_kind": "optical"}, False),
        ({"OVERSAMP": 3}, {"psf_kind": "effective"}, True),
        ({}, {"psf_oversampling": 3}, False),
    ],
)
def test_a_kernel_includes_the_pixel_once(read, gaussian, cards, cells, effective):
    fine = gaussian((63, 63), 3 * 0.68)  # 1.6 pixels FWHM
    psf = read(cells=cells, PSF=(ndimage.uniform_filter(fine, 3) if effective else fine, cards)).psf
    assert_allclose(psf, gaussian(psf.shape, 0.68), atol=1e-4)


def test_a_psf_of_the_wrong_width_is_mended_or_flagged(example):
    for lens in example:
        assert not quasar_doubts(lens)
        for step, doubt in ((0.4, "as wide as the quasars"), (3, "times as wide as the PSF")):
            (found,) = quasar_doubts(replace(lens, psf=rescaled_kernel(lens.psf, step)))
            assert doubt in found
    fine = rescaled_kernel(lens.psf, 1 / 3)
    mended = lensh0.observation(
        lens.image, lens.noise, fine, 0.08, lens.positions, psf_kind="optical"
    )
    assert "3 times as wide" in mended.assumed["PSF sampling"]
    assert_allclose(mended.psf, lens.psf, atol=1e-4)


def test_a_quad_that_is_listed_as_a_double_is_flagged(example):
    quad = example[2]
    double = replace(quad, positions=quad.positions[[0, 3]], delays=quad.delays[2:])
    (outcome,) = analyse([replace(double, delay_covariance=np.eye(1))], NETWORK, workers=1)
    assert outcome.status == "flagged" and "seems to be a quad" in outcome.reason


def test_the_network_bins_very_fine_pixels(example, monkeypatch):
    fine = resample(example[2], 0.01, 501)
    sizes, stamp_of = [], posterior.stamp_of
    monkeypatch.setattr(
        posterior, "stamp_of", lambda x, k: sizes.append(x.image.size) or stamp_of(x, k)
    )
    coarse, found = analyse([example[2], fine], NETWORK, workers=1)
    assert sizes[-1] == 167**2 and np.abs(found.mean - coarse.mean)[:2].max() < 0.005
    assert (np.abs(found.mean - coarse.mean) < 2 * coarse.std).all()


@pytest.mark.long
def test_no_good_lens_of_other_people_is_doubted_or_changed(reference):
    tables = [*reference.glob("real/[obt]*.csv"), *reference.glob("[hl]*/*/catalogue.csv")]
    tables += [reference / "drizzled/catalogue.csv", reference / "real/sample.csv"]
    entries = [x for table in tables for x in read_catalogue(table)[:16]]
    changed = set()
    for lens in (load(entry) for entry in entries if not entry.band_of):
        assert not quasar_doubts(lens), lens.name
        changed |= {
            (lens.name, x) for x in lens.assumed if x.endswith(("sky", "padding", "sampling"))
        }
    assert changed == {("J0405", "PSF sampling")}  # whose kernel is twice as wide as its quasars
