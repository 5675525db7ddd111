"""Lens galaxies beyond the paper's: with dispersions, a mass sheet, or stars in a halo."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2
from helpers.settings import Settings
from helpers.simulation.instrument import Instrument, flux
from helpers.simulation.prior import LABELS
from lensh0.mocks.mock_lens import MockLens, parameters_of
from lensh0.mocks.rendering import Renderer, Sersic
from lensh0.model.composite import Composite
from lensh0.model.deflectors import CENTRE, POWER_LAW, SHEAR, SOURCE, Deflector, Deflectors
from lensh0.model.mass import Shear


class Galaxies(Settings):
    """What the simulated lens galaxies have besides the paper's power law."""

    mass: Literal["power-law", "composite"] = "power-law"
    mass_sheet: float = Field(default=1.0, ge=0.3, le=2)  # the mean of lambda
    mass_sheet_scatter: float = Field(default=0.0, ge=0, le=0.3)
    dispersion_error: float | None = Field(default=None, ge=0.002, le=0.3)  # a share of sigma_v
    anisotropy: float = Field(default=0.0, ge=-1, le=0.8)  # a constant beta
    aperture: float = Field(default=1.0, ge=0.01, le=60)  # side of the square aperture, arcsec
    seeing: float = Field(default=0.7, ge=0, le=10)  # FWHM, arcsec


def _sersic(lens: Any, part: str) -> Sersic:
    radius, n, e1, e2 = (float(lens[f"{name}_{part}"]) for name in ("R", "n", "e1", "e2"))
    return Sersic(float(flux(lens[f"mag_{part}"])), radius, n, complex(e1, e2))


def composite_of(lens: Any) -> tuple[Composite, np.ndarray]:
    """The mass of a row that has `r_s`, and its parameters (5,)."""
    values = [*(lens[name] for name in ("theta_E", "gamma", "e1", "e2")), np.log(lens["r_s"])]
    total, radius, n, e = _sersic(lens, "light")
    return Composite(POWER_LAW, ((radius, n, e.real, e.imag, total),)), np.array(values, float)


def _mock_lens(lens: Any) -> MockLens:
    """A row that has `r_s`, as a lens that can be traced."""
    part, values = composite_of(lens)
    blocks = {
        CENTRE: {"x": lens["center_x"], "y": lens["center_y"]},
        SOURCE: {"x": lens["source_x"], "y": lens["source_y"]},
        POWER_LAW: dict(zip(("theta_E", "gamma", "e1", "e2", "ln_r_s"), values, strict=True)),
        SHEAR: {name: lens[name] for name in ("gamma1", "gamma2")},
    }
    return MockLens(Deflectors((Deflector(CENTRE, (part, Shear(SHEAR))),)), parameters_of(blocks))


def as_composite(lens: dict[str, Any], delay_error: float, rng: np.random.Generator) -> dict:
    """A row of `draw_lenses` with stars in a halo, and so with other images and delays.

    The halo holds 25 to 60% of the mass within the ring, which sets gamma. A source that has
    neither two images nor four is moved.
    """
    lens = lens | {"r_s": lens["theta_E"] * rng.uniform(4, 10)}
    part, values = composite_of(lens)
    dark = rng.uniform(0.25, 0.6)
    lens["gamma"] = float(np.dot(part.slope_range(values), [dark, 1 - dark]))
    lens["dark_fraction"] = dark
    images = _mock_lens(lens).images()
    while not images.is_double_or_quad:
        source = rng.normal([lens["source_x"], lens["source_y"]], 0.03)
        lens["source_x"], lens["source_y"] = 0.9 * source
        images = _mock_lens(lens).images()
    places, mu, fermat = images
    lens["n_images"] = len(places)
    padded = np.full((4, len(LABELS)), np.nan)
    padded[:, : len(places)] = places.real, places.imag, mu, fermat
    for label, (x, y, magnification, potential) in zip(LABELS, padded.T, strict=True):
        microlensing = rng.normal(1, 0.1)
        lens[f"x_{label}"], lens[f"y_{label}"] = x, y
        lens[f"mu_{label}"] = magnification
        lens[f"fermat_{label}"] = potential
        lens[f"microlensing_{label}"] = microlensing if np.isfinite(x) else np.nan
        if label != LABELS[0]:
            delay = DAYS_PER_MPC_ARCSEC2 * lens["ddt"] * (potential - fermat[0])
            lens[f"dt_{label}"] = delay
            lens[f"dt_measured_{label}"] = rng.normal((1 - lens["kappa_ext"]) * delay, delay_error)
    return lens


def _rendered(lens: Any, renderer: Renderer) -> np.ndarray:
    labels = LABELS[: int(lens["n_images"])]
    places = np.array([complex(lens[f"x_{label}"], lens[f"y_{label}"]) for label in labels])
    gains = np.array([lens[f"mu_{label}"] * lens[f"microlensing_{label}"] for label in labels])
    layer = np.tensordot(flux(lens["mag_quasar"]) * gains, renderer.point_sources(places), 1)
    points = _mock_lens(lens).source_points(renderer)
    layer += renderer.layer(points, _sersic(lens, "source").light(points))
    layer += renderer.galaxy(complex(lens["center_x"], lens["center_y"]), _sersic(lens, "light"))
    return renderer.image(layer)


def render_composites(lenses: pd.DataFrame, instrument: Instrument) -> np.ndarray:
    """Noiseless images (n, size, size) in e-/s of rows from `as_composite`."""
    kernels = instrument.kernels()
    images = []
    for lens in lenses.to_dict("records"):
        kernel = kernels[int(lens["seed"]) % len(kernels)]
        renderer = Renderer.precise(instrument.size, instrument.pixel_scale, kernel)
        images.append(_rendered(lens, renderer))
    return np.array(images)
