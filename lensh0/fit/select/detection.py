"""Find the light in a fit's residuals that is neither lensed nor the quasars'."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lensh0.fit.select.leftover import Leftover
from lensh0.fit.select.rough_noise import rough_errors
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import inverse_magnification
from lensh0.model.image_data import SIGMA_PER_FWHM, ImageData
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
_DETECTION = 6.0  # sigma, with the model's own errors counted as noise
_FAINTEST = 0.003  # of the lens galaxy's flux, for a blob that is not clear of the ring
_CONFIRMED = 5.5  # sigma, with the host and the PSF free
_CANDIDATES, _AT_A_TIME = 16, 3
_RIDGE = (4.0, 0.5)  # a distance in a blob's widths, and the share of its height that a ridge keeps
_KNOT_OFFSET = 0.08  # arcsec by which a rough mass may part the sources of two images


class Blob(NamedTuple):
    """Unlensed light that the model lacks."""

    place: complex  # arcsec, in its band's frame
    width: float  # of a Gaussian, arcsec; 0 for a point
    flux: float  # e-/s
    clear: bool = True  # whether it outshines everything else there


def _peaks(band: Band, r: Rendering) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the residuals stand out at the PSF's scale or a few times that, best first.

    Returns the places (n,) in arcsec, the significances, and the heights in e-/s.
    """
    imaging, good = band.imaging, np.isfinite(band.imaging.variance)
    residual = imaging.square(np.where(good, imaging.data - r.total, 0))
    variance = imaging.square(np.where(good, imaging.variance, imaging.sky_variance))
    score, errors = np.zeros_like(residual), imaging.square(rough_errors(r))
    for sigma in np.array([1.1, 0.45]) * imaging.fwhm / imaging.scale:
        near, around = (ndimage.gaussian_filter(residual, n * sigma) for n in (1, 3))
        noise = ndimage.gaussian_filter(
            variance / (4 * np.pi * sigma**2) + errors / _DETECTION, sigma
        )
        score = np.maximum(score, np.minimum(near, near - around) / np.sqrt(noise))
    peaks = np.flatnonzero((score == ndimage.maximum_filter(score, 5)) & (score > _DETECTION / 2))
    peaks, weights = peaks[np.argsort(-score.ravel()[peaks])], residual.clip(0) ** 2 + 1e-30
    moments = [
        ndimage.uniform_filter(weights * each, 3).ravel()[peaks]
        for each in (1, imaging.square(imaging.places))
    ]
    return moments[1] / moments[0], score.ravel()[peaks], (near - around).ravel()[peaks]


def _new_peaks(lens: Lens, i: int, r: Rendering) -> Iterator[complex]:
    """The clear peaks of band i's residuals that are neither known nor images of one another."""
    band, p = lens.bands[i], lens.parameters
    places, scores, heights = _peaks(band, r)
    rays = lens.mass.near_images(p, band.to_lens_frame(p, places[None])[0])
    # A resolved knot is as bright in all its images; an unresolved one follows the magnification.
    mu = np.abs(inverse_magnification(rays.derivatives)[0]).clip(0.1) ** -0.7
    ratios = (heights / mu)[:, None] / (heights / mu)
    paired = (np.abs(rays.miss - rays.miss.T) < _KNOT_OFFSET) & (ratios > 0.45) & (ratios < 2.2)
    paired &= np.abs(places - places[:, None]) > 0.3
    centres = (*band.quasars, *band.stars.values(), *(galaxy.centre for galaxy in band.galaxies))
    apart = np.abs(places[:, None] - [p.point(block) for block in centres]).min(1)
    new = (apart > max(1.2 * band.imaging.fwhm, 0.2)) & (scores > _DETECTION)
    yield from places[new & ~paired.any(1)][:_CANDIDATES].tolist()


def _layer(imaging: ImageData, place: complex, width: float) -> np.ndarray:
    """That of a Gaussian of unit flux. Its place and its width are in arcsec."""
    point = imaging.spread_points(np.array([place]))[0]
    return ndimage.gaussian_filter(point, width / imaging.scale, mode="constant")


def _on_a_ridge(imaging: ImageData, r: Rendering, place: complex, width: float) -> bool:
    """Whether a peak of the residuals goes on to both sides, as a spike or an arc does."""
    sigma, edge = np.hypot(width, SIGMA_PER_FWHM * imaging.fwhm), imaging.axis[-1]
    smooth = ndimage.gaussian_filter(imaging.square(imaging.data - r.total), sigma / imaging.scale)
    sides = place + _RIDGE[0] * sigma * np.exp(2j * np.pi * np.arange(24) / 24).reshape(2, -1)
    heights = imaging.interpolate(smooth, np.r_[place, sides.ravel()])
    inside = np.maximum(np.abs(sides.real), np.abs(sides.imag)) < edge
    lower = np.where(inside, heights[1:].reshape(sides.shape), np.inf).min(0)
    return bool(lower[inside.any(0)].max(initial=0) > _RIDGE[1] * heights[0])


def _blob_at(band: Band, r: Rendering, place: complex) -> Blob:
    """The Gaussian that fits the residuals at a place best."""
    imaging, widths = band.imaging, np.array([0, 0.4, 1, 2.5]) * band.imaging.fwhm
    layers = np.array([_layer(imaging, place, width) for width in widths])
    images = imaging.convolve(layers, r.scene.transfer)
    weighted = images / (imaging.variance + rough_errors(r) + (0.1 * (imaging.data - r.total)) ** 2)
    pulls, norms = weighted @ (imaging.data - r.total), (weighted * images).sum(1) + 1e-30
    best = int(np.argmax(pulls / np.sqrt(norms)))
    flux, peak = float(pulls[best] / norms[best]), images[best].argmax()
    clear = (
        flux * images[best, peak] > 3 * (r.host + r.points)[peak]
        and pulls[best] > 15 * norms[best] ** 0.5
    )
    width = float(widths[best])
    return Blob(place, width, flux, bool(clear) and not _on_a_ridge(imaging, r, place, width))


def candidates(lens: Lens, i: int, r: Rendering) -> list[Blob]:
    """The peaks of band i's residuals that may be unlensed objects, best first."""
    band, found = lens.bands[i], list[Blob]()
    for place in _new_peaks(lens, i, r):
        if is_new(place, found, band):
            found.append(_blob_at(band, r, place))
    return [blob for blob in found if blob.clear or blob.flux > _least_flux(r) / 5]


def is_new(place: complex, blobs: list[Blob], band: Band) -> bool:
    """Whether a place in a band lies apart from all of some blobs."""
    return all(abs(place - x.place) > 2 * x.width + 1.5 * band.imaging.fwhm for x in blobs)


def _least_flux(r: Rendering) -> float:
    return float(_FAINTEST * r.galaxies.sum())


def notable_peaks(lens: Lens, i: int, r: Rendering) -> list[complex]:
    """Where band i's residuals have a peak of note, be it lensed or not; best first."""
    places, scores, _ = _peaks(lens.bands[i], r)
    blobs = (_blob_at(lens.bands[i], r, z) for z in places[scores > _DETECTION][:_CANDIDATES])
    return [blob.place for blob in blobs if blob.clear or blob.flux > _least_flux(r)]


def confirmed(
    leftover: Leftover, blobs: list[Blob], blends: bool
) -> tuple[list[Blob], list[Blob], float]:
    """The `blobs` that neither a host in pixels nor a free PSF explains.

    A knot in the host is stretched along the ring and imaged more than once, and a speckle of the
    PSF shows beside every quasar. A companion does neither. Returns the sure ones, those that are
    in doubt, and the chi-square that the best sure one gains. Only clear ones are sure, unless
    `blends` is set.
    """
    if not (blobs := [blob for blob in blobs if blob.flux > 0]):
        return [], [], 0.0
    imaging, r = leftover.band.imaging, leftover.rendering
    layers = np.array([blob.flux * _layer(imaging, blob.place, blob.width) for blob in blobs])
    amounts, errors = leftover.amounts(imaging.convolve(layers, r.scene.transfer))
    for blob, amount, error in zip(blobs, amounts, errors, strict=True):
        log.debug("%s: kept %.2f, %.1f sigma", blob, amount, amount / error)
    real = (amounts > _CONFIRMED * errors) & ((amounts > 0.35) | (amounts > 20 * errors))
    bright = amounts * [blob.flux for blob in blobs] > _least_flux(r)
    real &= [blob.clear for blob in blobs] | (bright & blends)
    order = np.argsort(-amounts / errors)
    sure = [blobs[j] for j in order if real[j]][:_AT_A_TIME]
    doubtful = [blobs[j] for j in order if amounts[j] > 2.5 * errors[j] and blobs[j] not in sure]
    return sure, doubtful, float(np.max((amounts / errors) ** 2 * real))
