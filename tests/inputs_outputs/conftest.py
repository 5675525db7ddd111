import csv

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import erf

from lensh0.inputs.catalogue import read_catalogue

DOUBLE = {
    "name": "lens",
    "image": "image.fits",
    "noise": "noise.fits",
    "z_lens": 0.5,
    "z_source": 2.0,
    "pixel_scale": 0.08,
    **{"x_A": 0.8, "y_A": 0.4, "x_B": -0.6, "y_B": -0.2, "dt_B": -21.5, "dt_err_B": 0.25},
}


@pytest.fixture(scope="session")
def gaussian():
    """A unit-flux Gaussian integrated over pixels; lengths are pixels from the array's centre."""

    def draw(shape, sigma, x=0.0, y=0.0):
        rows, columns = (
            np.diff(erf((np.arange(n + 1) - n / 2 - centre) / (sigma * 2**0.5))) / 2
            for n, centre in zip(shape, (y, x), strict=True)
        )
        return np.outer(rows, columns)

    return draw


@pytest.fixture
def pixels(tmp_path):
    """The pixels of image.fits, 41 wide and 30 high, written beside a noise.fits of 0.1."""
    image = np.random.default_rng(0).normal(1, 0.1, (30, 41))
    fits.writeto(tmp_path / "image.fits", image)
    fits.writeto(tmp_path / "noise.fits", np.full(image.shape, 0.1))
    return image


@pytest.fixture
def catalogue(tmp_path):
    """Write a catalogue with a row for each set of changes to a valid double."""

    def write(*changes):
        rows = [DOUBLE | change for change in changes]
        path = tmp_path / "catalogue.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list({key: None for row in rows for key in row}))
            writer.writeheader()
            writer.writerows(rows)
        return path

    return write


@pytest.fixture
def entry(catalogue):
    """The entry of a valid double with some cells changed."""
    return lambda **changes: read_catalogue(catalogue(changes))[0]


@pytest.fixture(scope="session")
def scene(gaussian):
    """A lens in e-/s, exposed for 2000 s, as 64 x 64 pixels of 0.08": image, noise and PSF."""
    light = 100 * gaussian((64, 64), 5)
    for label in "AB":
        light += 150 * gaussian((64, 64), 1.3, *(DOUBLE[f"{k}_{label}"] / 0.08 for k in "xy"))
    noise = np.sqrt(0.01**2 + light / 2000)
    return np.random.default_rng(2).normal(light, noise), noise, gaussian((21, 21), 1.3)


@pytest.fixture
def product(tmp_path):
    """Write a FITS file from the primary cards and NAME=array or NAME=(array, cards)."""

    def write(file, primary=None, **extensions):
        data, cards = primary if isinstance(primary, tuple) else (None, primary or {})
        hdus = [fits.PrimaryHDU(data, fits.Header(cards))]
        for name, content in extensions.items():
            data, cards = content if isinstance(content, tuple) else (content, {})
            hdus.append(fits.ImageHDU(data, fits.Header(cards), name))
        fits.HDUList(hdus).writeto(tmp_path / file, overwrite=True)
        return file

    return write
