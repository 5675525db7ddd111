"""Small hand-made lenses, files and outcomes, which the tests of several folders share."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import erf

from helpers.h0.likelihood import from_gaussians
from lensh0.analysis.outcome import Outcome, Panel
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


@pytest.fixture(scope="session")
def fitted(gaussian):
    """A double's outcome with all that a pixel fit gives, made by hand."""

    def band():
        ring, host = gaussian((40, 40), 2, 8, 4), gaussian((16, 16), 2, 3, 0)
        model, psf = ring + gaussian((40, 40), 4), gaussian((9, 9), 1.3)
        residual = np.random.default_rng(0).normal(0, 1e-4, model.shape)
        residual[0, 0] = np.nan
        maps = {"model": model, "residual": residual, "ring": ring + residual, "host": host}
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 50)).view(float).reshape(-1, 2)
        return Panel(
            model + np.nan_to_num(residual),
            residual / 1e-4,
            np.array([[0.8, 0.4], [-0.6, -0.2]]),
            0.1,
            **{"model": model, "host": host, "psf": psf, "host_scale": 0.05, "band": "F814W"},
            companions=np.array([[1.0, -1.5], [9.0, 0.0]]),
            stars=np.array([[-1.6, 0.8]]),
            labels=("G1", "G2", "star 1"),
            maps=maps | {"psf": psf, "mask": np.isnan(residual)},
            critical_curves=0.7 * circle,
            caustics=0.1 * circle,
        )

    def make(name="lens", seed=0, panel=True):
        rng = np.random.default_rng(seed)
        gamma = rng.normal(2.05, 0.04, 600)
        ddt = 2700 / (gamma - 1) * 1.05 + rng.normal(0, 50, 600)
        weight = np.full(600, 1 / 600)
        samples = {"gamma": gamma, "ddt": ddt, "weight": weight}
        samples |= {"family": np.full(600, "power-law"), "variant": np.full(600, "baseline")}
        keys = ("variant", "weight", "gamma", "gamma_std", "ddt", "ddt_std")
        variants = [
            ("baseline", 0.75, 2.05, 0.04, 2700, 110),
            ("finer host grid", 0.25, 2.02, 0.05, 2781, 120),
        ]
        companion = {"name": "G1", "x": 1.0, "y": -1.5, "z": np.nan, "listed": True}
        return Outcome(
            name,
            "ok",
            likelihood=from_gaussians(ddt, np.full(600, 30.0), weight, (0.5, 2.0), gamma=gamma),
            mean=np.array([0, 0, 0.05, 0.02, 0.03, 0.01, 0.1, 0.1, 0.3, 0.7, 2.05]),
            std=np.full(11, 0.04),
            details={"q": 0.8, "q_std": 0.012, "shear": 0.05, "shear_std": 0.0034}
            | {"mu_A": 3.5, "mu_A_std": 0.21, "mu_B": -1.4, "mu_B_std": 0.11}
            | {"fermat_B": -0.3, "fermat_B_std": 0.015},
            panel=band() if panel else None,
            delays=np.array([[-21.5], [0.25]]),
            method="fit",
            pixel_scale=0.1,
            samples=samples,
            systematics=tuple(
                {"family": "power-law"} | dict(zip(keys, row, strict=True)) for row in variants
            ),
            companions=(companion | {"theta_E": 0.21, "theta_E_std": 0.032},),
            model_file="format_version: 1\nsolution: any.npz\ndeflectors:\n  main: {e1: 0}\n",
            solution=rng.integers(256, size=50, dtype=np.uint8),
        )

    return make
