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
    classes, signs = (each.ravel() for each in probing_pattern(side, _PROBE_PERIOD))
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


def fitted_variance(band: Band, rendering: Rendering, kept: np.ndarray, final: bool) -> np.ndarray:
    """The observer's variance (pixels,), raised by any that grows with the light of each part.

    `kept` is one minus the `leverage`. Drizzled pixels scatter less than their map says, but are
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
    excess[good] = weights[1] * terms[1] + _CORRELATED * weights[2:] @ terms[2:]
    excess *= special.expit(gain - DECISIVE)
    counted = final | (r.host <= np.median(r.host))
    scale = _large_scale_variance(imaging.square(counted * residual / np.sqrt(stated + excess)))
    return np.maximum(stated * scale + excess, (residual / _OUTLIER) ** 2 / (1 if final else 3))
