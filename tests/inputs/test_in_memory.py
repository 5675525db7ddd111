"""`lensh0.observation` gives what the same lens gives as a row of a catalogue."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import lensh0
from lensh0.inputs.observation import load

POSITIONS = [[0.8, 0.4], [-0.6, -0.2]]
KNOWN = {"z_lens": 0.5, "z_source": 2.0, "dt_B": -21.5, "dt_err_B": 0.25}
IMAGE = np.random.default_rng(0).normal(1, 0.1, (30, 41))


def assert_same(found, expected):
    for field in fields(found):
        if field.name not in ("assumed", "frame"):
            np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name))


def test_arrays_hdus_and_rows_give_the_catalogues_lens(pixels, entry, tmp_path):
    expected, noise = load(entry()), np.full(pixels.shape, 0.1)
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(pixels, name="SCI"), fits.ImageHDU(noise, name="ERR")]
    data = CCDData(pixels, unit="electron/s", uncertainty=StdDevUncertainty(noise))
    forms = [(pixels, noise), (pixels, 0.1), (fits.HDUList(hdus), None), hdus[1:], (data, None)]
    for image, sigma in [*forms, (tmp_path / "image.fits", tmp_path / "noise.fits")]:
        found = lensh0.observation(image, sigma, None, 0.08, POSITIONS, name="lens", **KNOWN)
        assert_same(found, expected)
    table = pd.read_csv(tmp_path / "catalogue.csv").assign(psf=np.nan, remark="unused")
    for row in (table, table.iloc[0], table.iloc[0].to_dict()):
        assert_same(lensh0.observation(row, folder=tmp_path), expected)
    assert repr(found) == "<Observation 'lens', 41 × 30 pixels of 0.08″, 2 quasar images, 1 delay>"


def test_units_masks_and_keywords_are_applied(pixels, catalogue, tmp_path):
    masked = np.ma.masked_array(pixels, pixels == pixels[0, 0])
    row = pd.read_csv(catalogue({})).iloc[0]
    changes = {"dt_B": 48 * u.h, "pixel_scale": 80 * u.mas, "positions": POSITIONS[::-1] * u.arcsec}
    lens = lensh0.observation(row, folder=tmp_path, **changes)
    assert (lens.delays[0], lens.pixel_scale) == pytest.approx((2, 0.08))
    assert lens.positions.tolist() == POSITIONS[::-1]
    lens = lensh0.observation(masked, 0.1, pixel_scale=0.08, mask=pixels == pixels[3, 4])
    assert np.argwhere(np.isinf(lens.noise)).tolist() == [[0, 0], [3, 4]]


def test_a_table_brings_a_lenss_bands(pixels, catalogue, tmp_path):
    band = {"name": "blue", "band_of": "lens", "image": "blue.fits"} | dict.fromkeys(KNOWN, "")
    fits.writeto(tmp_path / "blue.fits", 2 * pixels)
    table = pd.read_csv(catalogue({}, band, {"name": "other"}))
    assert [x.name for x in lensh0.observation(table[:2], folder=tmp_path).bands] == ["blue"]
    with pytest.raises(lensh0.InputError, match="the rows hold 2 lenses"):
        lensh0.observation(table, folder=tmp_path)
    with pytest.raises(lensh0.InputError, match="row 1.*red.fits"):
        lensh0.observation(table[:2].assign(image=["image.fits", "red.fits"]), folder=tmp_path)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"noise": np.ones((3, 3))}, "noise.*3 x 3"),
        ({"noise": object()}, "noise is no array"),
        ({"pixel_scale": None}, "pixel_scale"),
        ({"pixel_scale": 1 * u.kg}, "pixel_scale is in kg"),
        ({"positions": np.zeros((3, 2))}, r"shape \(3, 2\)"),
        ({"x_A": 1.0}, "positions or x_A"),
        ({"z_lens": [1, 2]}, "z_lens must be a number"),
        ({"zero_piont": 25}, "zero_point"),
        ({"colour": 1}, "'colour' is not a column"),
    ],
)
def test_a_mistake_is_named(changes, cause):
    given = {"noise": 0.1, "pixel_scale": 0.08, "positions": POSITIONS}
    with pytest.raises(lensh0.InputError, match=f"^observation.*{cause}"):
        lensh0.observation(IMAGE, **given | changes)


ARRAYS = arrays(st.sampled_from([float, int, bool, complex]), array_shapes(min_dims=0, max_side=4))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("key", ["image", "noise", "psf", "positions", "z_lens", "mask", "model"])
@given(value=st.none() | st.floats() | st.text(max_size=5) | st.lists(st.floats()) | ARRAYS)
def test_any_value_gives_an_observation_or_an_input_error(key, value):
    given = {"image": IMAGE, "noise": 0.1, "pixel_scale": 0.08, key: value}
    try:
        lens = lensh0.observation(**given)
    except lensh0.InputError as error:
        assert str(error).startswith("observation")
    else:
        assert lens.image.ndim == 2 and np.isfinite(lens.image).all() and (lens.noise > 0).all()
