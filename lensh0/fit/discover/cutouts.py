"""The part of an image that is fitted, with its bad pixels masked and a PSF to start from."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import ndimage

from helpers.failure import LensFailure
from helpers.simulation.psf import f160w
from lensh0.fit.solve.noise import saturated_pixels, sharp_pixels
from lensh0.inputs.cutouts import crop, resample
from lensh0.inputs.observation import Observation
from lensh0.model.image_data import ImageData

_FIELD = 9.6  # arcsec that are fitted if the image has them, to take in close neighbours
_BEYOND = 0.8  # arcsec of sky that are needed beyond the outermost quasar
_USUAL_SIDE, MAX_SIDE = 240, 400  # pixels; a lens that needs more than the second is binned
_SPACE_FWHM = 0.4  # arcsec; wider quasars blend with their host, and cannot give their own PSF
_MOFFAT = 2.5  # beta


def as_complex(points: np.ndarray) -> np.ndarray:
    """x + iy of points (..., 2)."""
    return np.asarray(points, float) @ np.array([1, 1j])


def fitted_cutout(observation: Observation) -> Observation:
    """A square about the lens, in the image's own pixels unless those would exceed MAX_SIDE."""
    scale, places = observation.pixel_scale, observation.positions
    middle = (places.max(0) + places.min(0)) / 2
    needed = 2 * (1.2 * np.hypot(*(places - middle).T).max() + _BEYOND)
    extent = np.array(observation.image.shape[::-1]) * scale
    side = min(max(min(_FIELD, _USUAL_SIDE * scale), needed), extent.max())
    room = np.maximum(extent - side, 0) / 2
    if side / scale > MAX_SIDE + 0.5:
        factor = int(np.ceil(side / scale / MAX_SIDE))
        size = round(side / scale / factor)
        return resample(observation, factor * scale, size, middle.clip(-room, room))
    return crop(observation, side, middle.clip(-room, room))


def searched_cutout(observation: Observation) -> Observation:
    """The middle of an image, in which its quasars are sought."""
    side = min(max(observation.image.shape), _FIELD / observation.pixel_scale, MAX_SIDE)
    return crop(observation, side * observation.pixel_scale, np.zeros(2))


def quasar_light(imaging: ImageData, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A linear fit of point sources near `places` (k,), each on a smooth pedestal.

    Returns their image (pixels,), their fluxes (k,), and a robust chi-square of their cores.
    """
    nudge, k = 0.2 * imaging.scale, len(places)
    layers = imaging.spread_points(np.r_[places, places + nudge, places + 1j * nudge])
    images = imaging.convolve(layers, imaging.transfer).astype(float)
    offsets = imaging.places - places[:, None]
    near = np.abs(offsets) < max(2 * imaging.fwhm, 0.2)
    used = near.any(0) & np.isfinite(imaging.variance)
    nearest = np.abs(offsets).argmin(0) == np.arange(k)[:, None]
    basis = np.concatenate([images, nearest, nearest * offsets.real, nearest * offsets.imag])
    weight = (imaging.variance + (0.1 * imaging.data) ** 2)[used] ** -0.5
    amounts = np.linalg.lstsq((basis[:, used] * weight).T, imaging.data[used] * weight, 1e-8)[0]
    pulls = (imaging.data[used] - amounts @ basis[:, used]) * weight
    light, fluxes = amounts[: 3 * k] @ images, amounts[: 3 * k].reshape(3, k).sum(0)
    return light, fluxes, float(np.log1p(pulls**2).mean()) if used.any() else 0.0


def guessed_psf(cutout: Observation) -> np.ndarray:
    """HST's F160W PSF or a Moffat profile, whichever fits the quasars' cores best."""
    scale, places = cutout.pixel_scale, as_complex(cutout.positions)
    half = min(round(3 / scale), len(cutout.image) // 2)
    fine = (np.arange(3 * (2 * half + 1)) - (3 * half + 1)) / 3  # pixels
    kernels = [np.array(f160w(scale))] if 0.03 < scale < 0.14 else []
    for fwhm in np.geomspace(1, max(1.5 / scale, 6), 16):
        profile = (
            1 + 4 * (2 ** (1 / _MOFFAT) - 1) * (fine**2 + fine[:, None] ** 2) / fwhm**2
        ) ** -_MOFFAT
        kernels.append(ndimage.uniform_filter(profile, 3)[1::3, 1::3])
    misfits = []
    for kernel in kernels:
        imaging = ImageData(cutout.image, cutout.noise, kernel / kernel.sum(), scale)
        peak = ndimage.maximum_filter(cutout.image, 3).ravel()[
            imaging.pixel_at(places.real, places.imag)
        ]
        light = quasar_light(imaging, places)[0]
        near = (np.abs(imaging.places - places[:, None]) < max(0.4, 5 * scale)).any(0)
        rough = ndimage.laplace(imaging.square(imaging.data - light)).ravel()
        misfits.append(np.abs(rough[near & np.isfinite(imaging.variance)]).sum() / peak.sum())
    best = kernels[int(np.argmin(misfits))]
    return best / best.sum()


def masked(imaging: ImageData, bad: np.ndarray) -> ImageData:
    """With some more pixels (pixels,) left out. Their values become their neighbours' median."""
    other = copy(imaging)
    other.variance = np.where(bad, np.inf, imaging.variance)
    other.data = np.where(
        bad, ndimage.median_filter(imaging.square(imaging.data), 5).ravel(), imaging.data
    )
    return other


def too_wide_to_guess(fwhm: float) -> str:
    """Why a PSF that was guessed from quasars this wide, in arcsec, is in doubt; or nothing."""
    doubt = f'the quasars are {fwhm:.1f}" wide, as in ground-based seeing; give a psf'
    return doubt * bool(fwhm > _SPACE_FWHM)


def imaging_of(observation: Observation) -> tuple[ImageData, Observation]:
    """The imaging of the fitted cutout, and that cutout."""
    cutout = fitted_cutout(observation)
    if cutout.psf is None:
        cutout = replace(cutout, psf=guessed_psf(cutout))
    imaging = ImageData(cutout.image, cutout.noise, np.asarray(cutout.psf), cutout.pixel_scale)
    if observation.psf is None and (doubt := too_wide_to_guess(imaging.fwhm)):
        cutout = replace(cutout, doubts=(*cutout.doubts, doubt))
    places = as_complex(cutout.positions)
    cores = (np.abs(imaging.places - places[:, None]) < 1.5 * imaging.fwhm).any(0)
    pulls = imaging.square(imaging.data / np.sqrt(imaging.variance))
    smooth = 3 * ndimage.uniform_filter(pulls, 3).ravel()
    if smooth[cores].max() - np.percentile(smooth, 25) < 5:
        raise LensFailure("there is no light above the noise at any quasar's position")
    sharp = sharp_pixels(imaging, imaging.data, imaging.variance) & ~cores
    imaging = masked(imaging, sharp)
    return masked(imaging, saturated_pixels(imaging)), cutout
