"""Find the light in a rough fit's residuals that is neither lensed nor the quasars'."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lensh0.fit.discover.basis import with_basis
from lensh0.fit.discover.rough_noise import first_variance, rough_errors
from lensh0.fit.solve.evidence import best_regularisation
from lensh0.fit.solve.linear import Equations, inverse, linearise
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import inverse_magnification
from lensh0.model.lens import Lens
from lensh0.model.linear import Layers

log = logging.getLogger(__name__)
_DETECTION = 6.0  # sigma, with the model's own errors counted as noise
_FAINTEST = 0.003  # of the lens galaxy's flux, for a blob that is not clear of the ring
_CONFIRMED = 5.5  # sigma, with the host and the PSF free
_CANDIDATES, _AT_A_TIME = 16, 3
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


def _candidates(lens: Lens, i: int, r: Rendering) -> Iterator[complex]:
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


def _blob_at(band: Band, r: Rendering, place: complex) -> tuple[Blob, np.ndarray]:
    """The Gaussian that fits the residuals at a place best, and its layer at unit flux."""
    imaging, widths = band.imaging, np.array([0, 0.4, 1, 2.5]) * band.imaging.fwhm
    point = imaging.spread_points(np.array([place]))[0]
    layers = np.array(
        [ndimage.gaussian_filter(point, w / imaging.scale, mode="constant") for w in widths]
    )
    images = imaging.convolve(layers, r.scene.transfer)
    weighted = images / (imaging.variance + rough_errors(r) + (0.1 * (imaging.data - r.total)) ** 2)
    pulls, norms = weighted @ (imaging.data - r.total), (weighted * images).sum(1) + 1e-30
    best = int(np.argmax(pulls / np.sqrt(norms)))
    flux, peak = float(pulls[best] / norms[best]), images[best].argmax()
    clear = (
        flux * images[best, peak] > 3 * (r.host + r.points)[peak]
        and pulls[best] > 15 * norms[best] ** 0.5
    )
    return Blob(place, float(widths[best]), flux, bool(clear)), layers[best]


def find_blobs(optimum: Optimum, i: int) -> tuple[list[Blob], list[Blob]]:
    """The peaks of band i's residuals that neither a host in pixels nor a free PSF explains.

    A knot in the host is stretched along the ring and imaged more than once, and a speckle of the
    PSF shows beside every quasar. A companion does neither. Returns the sure ones, and then those
    that are in doubt.
    """
    lens, r, found = optimum.lens, optimum.renderings[i], list[tuple[Blob, np.ndarray]]()
    band = lens.bands[i]
    for place in _candidates(lens, i, r):
        if all(abs(place - b.place) > 2 * b.width + 1.5 * band.imaging.fwhm for b, _ in found):
            found.append(_blob_at(band, r, place))
    least = _FAINTEST * r.galaxies.sum()
    if not any(blob.clear or blob.flux > least for blob, _ in found):
        return [], [blob for blob, _ in found if blob.flux > least / 5]
    found = [(blob, layer) for blob, layer in found if blob.flux > 0]
    fluxes, n = np.array([blob.flux for blob, _ in found]), len(found)
    lens = lens.with_band(i, variance=first_variance(band, r))
    free = with_basis(lens, optimum.renderings, only=i).bands[i]
    candidates = Layers("candidates", 4 * fluxes, None, np.array([layer for _, layer in found]))
    blocks, std = (candidates, *free.blocks), np.r_[fluxes, free.prior_std]
    lens = lens.with_band(i, blocks=blocks, prior_std=std, coefficients=0 * std)
    terms = linearise(lens, optimum.renderings)
    std = best_regularisation(Equations.of(lens, optimum.renderings, terms), i, terms[i], 5, False)[
        0
    ]
    std[:n] = 2 * fluxes
    lens, terms[i] = lens.with_band(i, prior_std=std), terms[i].with_prior(std)
    equations = Equations.of(lens, optimum.renderings, terms)
    (hessian, gradient), own = equations.constrained(), equations.bands[i]
    covariance = inverse(hessian)[0]
    amounts = own.step(terms[i], covariance @ gradient)[:n]
    roots = terms[i].half_solve(np.eye(len(std), n) * std[:n])
    through = own.reduced[:, :-1].T @ roots
    errors = np.sqrt(
        (roots**2).sum(0) + (through * (covariance[np.ix_(own.rows, own.rows)] @ through)).sum(0)
    )
    for (blob, _), amount, error in zip(found, amounts, errors, strict=True):
        log.debug(
            "%.2f %.2f: flux %.1f, kept %.2f, %.1f sigma",
            blob.place.real,
            blob.place.imag,
            blob.flux,
            amount / blob.flux,
            amount / error,
        )
    # A missed companion biases H0. A false one costs little: the ring then rules its mass out.
    real = (amounts > _CONFIRMED * errors) & ((amounts > 0.35 * fluxes) | (amounts > 20 * errors))
    real &= [blob.clear for blob, _ in found] | (fluxes > least)
    order = np.argsort(-amounts / errors)
    sure = [found[j][0] for j in order if real[j]][:_AT_A_TIME]
    likely = (amounts > 2.5 * errors) & (fluxes > least / 5)
    return sure, [found[j][0] for j in order if likely[j] and found[j][0] not in sure]
