"""The variance with which the fit weighs each pixel: the observer's, raised where it must be.

Every step is a continuous function of the residuals, so that no small change of the image can
switch a term on or off.
"""

import numpy as np
from scipy import ndimage, special

from lensh0.fit.solve.evidence import DECISIVE
from lensh0.fit.solve.normal_equations import LinearTerms
from lensh0.model.band import Band, Rendering
from lensh0.model.host import HostPixels
from lensh0.model.linear_blocks import probing_pattern

_CORRELATED = 2.0  # pixels that share one error of the model
_OUTLIER = 4.0  # sigma beyond which a pixel loses weight
_PROBE_PERIOD = 6  # pixels between two that share a probe


def _large_scale_variance(pulls: np.ndarray) -> float:
    """The variance of unit residuals (n, n) over patches, if it is clearly above 1; else 1."""
    good = ndimage.minimum_filter(pulls != 0, 4, mode="constant")
    patches = 4 * ndimage.uniform_filter(pulls, 4, mode="constant")[good]
    variance = float(np.median(patches**2)) / 0.455 if good.any() else 1  # chi-square's median
    significance = (variance - 1) * np.sqrt(good.sum() + 1) / 5
    return 1 + max(variance - 1, 0) * float(special.expit(2 * (significance - 4)))


def leverage(terms: LinearTerms, rows: np.ndarray | float = 1.0) -> np.ndarray:
    """The share (pixels,) of each pixel's noise that the linear terms follow.

    It is found by fitting fixed combs of pixels. `rows` (terms, 1) is 1 for the terms that count.
    """
    side = round(terms.dense.shape[1] ** 0.5)
    classes, signs = (pattern.ravel() for pattern in probing_pattern(side, _PROBE_PERIOD))
    probes = (classes == np.arange(_PROBE_PERIOD**2)[:, None]) * signs.astype(float)
    fitted = terms.images(rows * terms.covariance_times(terms.project_roughly(probes)))
    return (probes * fitted).sum(0)


def source_leverage(band: Band, terms: LinearTerms) -> np.ndarray:
    """The `leverage` of the sources' pixels, as weights on a layer that sum to 1."""
    chosen = np.zeros((len(band.prior_std), 1))
    for _, rows in band.terms(HostPixels):
        chosen[rows] = 1
    layer = band.imaging.as_layers(leverage(terms, chosen) + 1e-9)[0]
    return ndimage.gaussian_filter(layer, 1) / layer.sum()


def _excess_variance(band: Band, rendering: Rendering, kept: np.ndarray, final: bool) -> np.ndarray:
    """The variance (pixels,) that grows with the light, as far as the evidence asks for any.

    The variance is fitted as a sum of shapes with positive weights, of which the observer's map is
    the first.
    """
    imaging = band.imaging
    good = np.isfinite(imaging.variance)
    stated, share = imaging.variance[good], kept[good]
    galaxies = np.abs(rendering.galaxies[good])
    host = np.abs(rendering.host[good])
    points = np.abs(rendering.points[good])
    # Uneven drizzle coverage displaces each pixel a little, which matters where the image is steep.
    image = rendering.total if final else rendering.total - rendering.host
    steepness = np.square(np.gradient(imaging.square(image))).sum(0).ravel()[good]
    shapes = np.array([stated, steepness, galaxies**2, host**2, points**2, points]) + 1e-30
    shapes /= (shapes / stated).mean(1, keepdims=True)
    squares = (imaging.data - rendering.total)[good] ** 2
    squares = np.minimum(squares, 25 * np.maximum(band.variance[good], (0.1 * points) ** 2))

    level = (squares / stated).sum() / share.sum() + 1e-6
    weights = np.full(len(shapes), level / len(shapes))
    for _ in range(100):  # to the most likely weights; reweighted least squares can oscillate
        variance = weights @ shapes + 1e-3 * stated
        weights *= shapes @ (squares / variance**2) / (shapes @ (share / variance))
    scaled = level * stated  # the rival: the observer's map times one factor
    gain = (share * np.log(scaled / variance) + squares / scaled - squares / variance).sum() / 2
    if not final:
        weights[3] = 0  # that of the host's light
    excess = np.zeros_like(imaging.variance)
    excess[good] = weights[1] * shapes[1] + _CORRELATED * weights[2:] @ shapes[2:]
    return excess * special.expit(gain - DECISIVE)


def fitted_variance(band: Band, rendering: Rendering, kept: np.ndarray, final: bool) -> np.ndarray:
    """The observer's variance (pixels,), raised by any that grows with the light of each part.

    `kept` is one minus the `leverage`. Drizzled pixels scatter less than their map says, but are
    correlated. So the map is never scaled down, and it is scaled up by what patches of pixels show.
    Until it is `final`, it takes up nothing that a better host might explain.
    """
    imaging = band.imaging
    residual = imaging.data - rendering.total
    excess = _excess_variance(band, rendering, kept, final)
    pulls = residual / np.sqrt(imaging.variance + excess)
    of_outliers = (residual / _OUTLIER) ** 2
    if not final:
        pulls[rendering.host > np.median(rendering.host)] = 0
        of_outliers /= 3
    scale = _large_scale_variance(imaging.square(pulls))
    return np.maximum(imaging.variance * scale + excess, of_outliers)
