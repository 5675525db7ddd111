"""The same scenes by lenstronomy and scipy, finely sampled: the check of our own renderer."""

from typing import Any

import numpy as np
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_model import ImageModel
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.PointSource.point_source import PointSource
from lenstronomy.Util.simulation_util import data_configure_simple
from scipy import ndimage, signal

from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs
from helpers.simulation.instrument import Instrument, flux
from helpers.simulation.prior import LABELS

_MARGIN = 8  # pixels of sky beyond each edge
_LENS = LensModel(["EPL_NUMBA", "SHEAR"])
_SERSIC = LightModel(["SERSIC_ELLIPSE"])


def lenstronomy_scene(lens: Any) -> dict[str, list[dict[str, float]]]:
    """lenstronomy's kwargs_lens, kwargs_source and kwargs_lens_light of a `draw_lenses` row."""
    mass = lenstronomy_kwargs(np.array([lens[name] for name in PARAMETERS]))
    scene = {"kwargs_lens": mass["kwargs_lens"]}
    for key, part, centre in (
        ("kwargs_source", "source", (mass["source_x"], mass["source_y"])),
        ("kwargs_lens_light", "light", (lens["center_x"], lens["center_y"])),
    ):
        galaxy = {"R_sersic": lens[f"R_{part}"], "n_sersic": lens[f"n_{part}"], "amp": 1.0}
        galaxy |= {"e1": lens[f"e1_{part}"], "e2": lens[f"e2_{part}"]}
        galaxy |= {"center_x": centre[0], "center_y": centre[1]}
        scene[key] = [galaxy | {"amp": flux(lens[f"mag_{part}"]) / _SERSIC.total_flux([galaxy])[0]}]
    return scene


def _square(axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y (n^2,) of the square lattice with this `axis` (n,)."""
    x, y = np.meshgrid(axis, axis)
    return x.ravel(), y.ravel()


def render_with_lenstronomy(
    lens: Any, instrument: Instrument | None = None, samples: int = 5, cusp: int = 15
) -> np.ndarray:
    """A noiseless image (size, size) in e-/s of a `draw_lenses` row without clumps.

    Each pixel has samples^2 cells, and each cell near a cusp has cusp^2 points. `samples` is odd.
    """
    instrument = instrument or Instrument()
    scale, size = instrument.pixel_scale, instrument.size
    kernel = instrument.kernels()[0]
    scene = lenstronomy_scene(lens)
    labels = LABELS[: int(lens["n_images"])]
    step = scale / samples  # arcsec between the n cells of a side
    n = (size + 2 * _MARGIN) * samples

    def brightness(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        source = _LENS.ray_shooting(x, y, scene["kwargs_lens"])
        host = _SERSIC.surface_brightness(*source, scene["kwargs_source"])
        return host + _SERSIC.surface_brightness(x, y, scene["kwargs_lens_light"])

    x, y = _square((np.arange(n) - (n - 1) / 2) * step)
    sky = brightness(x, y)
    cusps = [(lens[f"x_{label}"], lens[f"y_{label}"]) for label in labels]
    cusps.append((lens["center_x"], lens["center_y"]))
    near = np.any([(x - a) ** 2 + (y - b) ** 2 < (4 * step) ** 2 for a, b in cusps], axis=0)
    dx, dy = _square(((np.arange(cusp) + 0.5) / cusp - 0.5) * step)
    points = (x[near, None] + dx).ravel(), (y[near, None] + dy).ravel()
    sky[near] = brightness(*points).reshape(-1, cusp**2).mean(1)
    # The kernel already holds the pixel's response, so the image is read at the pixels' centres.
    fine = ndimage.zoom(kernel, ((len(kernel) - 1) * samples + 1) / len(kernel), order=5)
    centres = slice(_MARGIN * samples + samples // 2, -_MARGIN * samples, samples)
    image = signal.fftconvolve(sky.reshape(n, n) * step**2, fine, "same")[centres, centres]
    for k in labels:
        place = np.array([lens[f"y_{k}"], lens[f"x_{k}"]])[:, None, None] / scale
        within = np.indices(image.shape) - (size - len(kernel)) / 2 - place
        total = flux(lens["mag_quasar"]) * abs(lens[f"mu_{k}"]) * lens[f"microlensing_{k}"]
        image += total * ndimage.map_coordinates(kernel, within, order=5)
    return image


def render_with_image_model(lens: Any, instrument: Instrument, samples: int = 9) -> np.ndarray:
    """The same by lenstronomy's `ImageModel` alone, with samples^2 points in every pixel."""
    x, y, mu, microlensing = (
        np.array([lens[f"{name}_{label}"] for label in LABELS[: int(lens["n_images"])]])
        for name in ("x", "y", "mu", "microlensing")
    )
    fluxes = flux(lens["mag_quasar"]) * np.abs(mu) * microlensing
    data = ImageData(**data_configure_simple(instrument.size, instrument.pixel_scale, 1.0, 1.0))
    parts = (PSF("PIXEL", kernel_point_source=instrument.kernels()[0]), _LENS, _SERSIC, _SERSIC)
    numerics = {"supersampling_factor": samples}
    model = ImageModel(data, *parts, PointSource(["UNLENSED"]), kwargs_numerics=numerics)
    quasars = [{"ra_image": x, "dec_image": y, "point_amp": fluxes}]
    return model.image(**lenstronomy_scene(lens), kwargs_ps=quasars)
