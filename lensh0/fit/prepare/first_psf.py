"""The quasars' light without a lens model, and a PSF for an image that comes with none."""

import numpy as np
from scipy import ndimage

from helpers.simulation.psf import f160w
from lensh0.inputs.observation import Observation
from lensh0.model.image_data import ImageData, as_complex

_SPACE_FWHM = 0.4  # arcsec; wider quasars blend with their host, and cannot give their own PSF
_MOFFAT = 2.5  # beta


def quasar_light(imaging: ImageData, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A linear fit of point sources near `places` (k,), each on a smooth pedestal.

    Returns their image (pixels,), their fluxes (k,), and a robust chi-square of their cores.
    """
    k = len(places)
    nudge = 0.2 * imaging.scale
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
    light = amounts[: 3 * k] @ images
    fluxes = amounts[: 3 * k].reshape(3, k).sum(0)
    return light, fluxes, float(np.log1p(pulls**2).mean()) if used.any() else 0.0


def _moffat(fwhm: float, half: int) -> np.ndarray:
    """A kernel that reaches `half` pixels from its centre, averaged over 3 x 3 points in each."""
    fine = (np.arange(3 * (2 * half + 1)) - (3 * half + 1)) / 3  # pixels, as is `fwhm`
    squares = fine**2 + fine[:, None] ** 2
    profile = (1 + 4 * (2 ** (1 / _MOFFAT) - 1) * squares / fwhm**2) ** -_MOFFAT
    return ndimage.uniform_filter(profile, 3)[1::3, 1::3]


def _roughness(cutout: Observation, kernel: np.ndarray) -> float:
    """Of the residuals about the quasars, once they are fitted with this PSF of unit sum."""
    imaging = ImageData(cutout.image, cutout.noise, kernel, cutout.pixel_scale)
    places = as_complex(cutout.positions)
    residual = imaging.data - quasar_light(imaging, places)[0]
    curvature = ndimage.laplace(imaging.square(residual)).ravel()
    near = (np.abs(imaging.places - places[:, None]) < max(0.4, 5 * imaging.scale)).any(0)
    maxima = ndimage.maximum_filter(cutout.image, 3).ravel()
    peaks = maxima[imaging.pixel_at(places.real, places.imag)]
    return np.abs(curvature[near & np.isfinite(imaging.variance)]).sum() / peaks.sum()


def guessed_psf(cutout: Observation) -> np.ndarray:
    """HST's F160W PSF or a Moffat profile, whichever fits the quasars' cores best."""
    scale = cutout.pixel_scale
    half = min(round(3 / scale), len(cutout.image) // 2)
    kernels = [np.array(f160w(scale))] if 0.03 < scale < 0.14 else []
    kernels += [_moffat(fwhm, half) for fwhm in np.geomspace(1, max(1.5 / scale, 6), 16)]
    kernels = [kernel / kernel.sum() for kernel in kernels]
    return kernels[int(np.argmin([_roughness(cutout, kernel) for kernel in kernels]))]


def too_wide_to_guess(fwhm: float) -> str:
    """Why a PSF that was guessed from quasars this wide, in arcsec, is in doubt; or nothing."""
    if fwhm > _SPACE_FWHM:
        return f'the quasars are {fwhm:.1f}" wide, as in ground-based seeing; give a psf'
    return ""
