"""The variance with which the fit weighs each pixel: the observer's, raised where it must be."""

import numpy as np
from scipy import ndimage

from lensh0.fit.solve.evidence import DECISIVE
from lensh0.fit.solve.linear import LinearTerms
from lensh0.model.band import Band, Rendering
from lensh0.model.image_data import ImageData

_CORRELATED = 2.0  # pixels that share one error of the model
_OUTLIER = 4.0  # sigma beyond which a pixel loses weight
_PROBES = 16


def sharp_pixels(imaging: ImageData, image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Which pixels (pixels,) stand out too sharply to have come through the PSF.

    As in van Dokkum (2001), a pixel's excess over its neighbours' median is set against the
    structure that survives that median. `image` and `variance` are flat.
    """

    def contrast(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = ndimage.median_filter(array, 3)
        return array - near, near - ndimage.minimum_filter(near, 3)

    middle = len(imaging.kernel) // 2
    peak, rest = contrast(imaging.kernel[middle - 4 : middle + 5, middle - 4 : middle + 5])
    limit, sigma = max(3 * peak[4, 4] / rest[4, 4], 3), imaging.square(np.sqrt(variance))
    excess, structure = contrast(imaging.square(image))
    sharp = (np.abs(excess) > 6 * sigma) & (np.abs(excess) > limit * structure)
    beside = (excess > 4 * sigma) & (excess > structure)
    return ndimage.binary_propagation(sharp, np.ones((3, 3)), sharp | beside).ravel()


def saturated_pixels(imaging: ImageData) -> np.ndarray:
    """Which pixels (pixels,) lie on or beside a flat top at the image's highest level."""
    image, good = imaging.square(imaging.data), imaging.square(np.isfinite(imaging.variance))
    top = good & (image > 0.985 * image.max()) & (image**2 > 400 * imaging.square(imaging.variance))
    if top.sum() < 4 or imaging.fwhm > 8 * imaging.scale and top.sum() < 12:
        return np.zeros(image.size, bool)
    return ndimage.binary_dilation(top).ravel()


def rough_errors(r: Rendering) -> np.ndarray:
    """The variance (pixels,) that Sersic galaxies and the observer's PSF may well leave."""
    return (0.02 * r.galaxies) ** 2 + (0.08 * r.host) ** 2 + (0.15 * r.points) ** 2


def loose_variance(band: Band, r: Rendering | None = None) -> np.ndarray:
    """For a rough fit. Once there is a model, the pixels that it cannot explain lose weight."""
    imaging = band.imaging
    if r is None:
        return (
            imaging.variance
            + (0.05 * ndimage.uniform_filter(imaging.square(imaging.data), 3).ravel()) ** 2
        )
    return imaging.variance + rough_errors(r) / 2 + (imaging.data - r.total) ** 2 / 9


def opened_variance(band: Band, r: Rendering) -> np.ndarray:
    """For a rough fit with new objects, under which the outliers must count again."""
    return band.imaging.variance + rough_errors(r) / 2 + (0.1 * (band.imaging.data - r.total)) ** 2


def first_variance(band: Band, r: Rendering) -> np.ndarray:
    """For the first fit of the linear terms, which are to explain nearly all of the residuals."""
    allowed = band.imaging.variance + (0.04 * r.points) ** 2 + (0.005 * r.total) ** 2
    return np.maximum(allowed, (band.imaging.data - r.total) ** 2 / 100)


def _large_scale_variance(pulls: np.ndarray) -> float:
    """The variance of unit residuals (n, n) over patches, if it is clearly above 1; else 1."""
    good = ndimage.minimum_filter(pulls != 0, 4, mode="constant")
    patches = 4 * ndimage.uniform_filter(pulls, 4, mode="constant")[good]
    variance = float(np.median(patches**2)) / 0.455 if good.any() else 1  # chi-square's median
    return variance if variance > 1 + 20 / np.sqrt(good.sum() + 1) else 1.0


def unfitted_share(terms: LinearTerms, rng: np.random.Generator) -> np.ndarray:
    """The share (pixels,) of each pixel's variance that the linear terms leave in the residuals.

    It is one minus the leverage, and is estimated by fitting draws of noise and prior.
    """
    noise = rng.choice([-1.0, 1.0], (_PROBES, terms.dense.shape[1]))
    pull = terms.widths[:, None] * terms.project(noise)
    pull += rng.standard_normal(pull.shape)
    fitted = terms.widths[:, None] * terms.half_solve(terms.half_solve(pull), True)
    return ((noise - terms.images(fitted)) ** 2).mean(0).clip(0.05, 1)


def fitted_variance(band: Band, rendering: Rendering, kept: np.ndarray, final: bool) -> np.ndarray:
    """The observer's variance (pixels,), raised by any that grows with the light of each part.

    `kept` is the `unfitted_share`. Drizzled pixels scatter less than their map says, but are
    correlated. So the map is never scaled down, and it is scaled up by what patches of pixels show.
    Until it is `final`, it takes up nothing that a better host might explain.
    """
    imaging, r = band.imaging, rendering
    stated, residual = imaging.variance, imaging.data - r.total
    good = np.isfinite(stated)
    light, host, points = (np.abs(part[good]) for part in (r.galaxies, r.host, r.points))
    # Uneven drizzle coverage displaces each pixel a little, which matters where the image is steep.
    steepness = (
        np.square(np.gradient(imaging.square(r.total - r.host * (not final)))).sum(0).ravel()[good]
    )
    terms = np.array([stated[good], steepness, light**2, host**2, points**2, points]) + 1e-30
    terms /= (terms / stated[good]).mean(1, keepdims=True)
    squares, share = residual[good] ** 2, kept[good]
    squares = np.minimum(squares, 25 * np.maximum(band.variance[good], (0.1 * points) ** 2))
    level = (squares / stated[good]).sum() / share.sum() + 1e-6
    plain, weights = level * stated[good], np.full(len(terms), level / len(terms))
    for _ in range(100):  # to the most likely weights; reweighted least squares can oscillate
        variance = weights @ terms + 1e-3 * stated[good]
        weights *= terms @ (squares / variance**2) / (terms @ (share / variance))
    gain = (share * np.log(plain / variance) + squares / plain - squares / variance).sum() / 2
    excess = np.zeros_like(stated)
    weights[3] *= final
    if gain > DECISIVE:
        excess[good] = weights[1] * terms[1] + _CORRELATED * weights[2:] @ terms[2:]
    counted = final | (r.host <= np.median(r.host))
    scale = _large_scale_variance(imaging.square(counted * residual / np.sqrt(stated + excess)))
    return np.maximum(stated * scale + excess, (residual / _OUTLIER) ** 2 / (1 if final else 3))
