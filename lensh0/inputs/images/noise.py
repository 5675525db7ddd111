"""An image's noise: from a map of errors, variances, weights or exposures, or from its pixels.

Everything here is in the unit of the image's file.
"""

import re
from dataclasses import dataclass

import numpy as np
from astropy.stats import sigma_clipped_stats
from scipy import ndimage

from helpers.files import InputError
from lensh0.inputs.images.fitsfiles import Plane, Window
from lensh0.inputs.images.flux import Flux, stated_unit
from lensh0.inputs.images.source import NOISE_ROLES

_LAG = 3  # pixels: drizzling correlates closer neighbours
_POWERS = {"noise": 1, "variance": 2, "weight": -2}  # of σ
_KINDS = {
    "noise": "1σ errors",
    "variance": "variances",
    "weight": "inverse variances",
    "exposure_map": "exposures",
}
_UNCERTAINTY_TYPES = {  # the UTYPE card of astropy's CCDData
    "StdDevUncertainty": "noise",
    "VarianceUncertainty": "variance",
    "InverseVariance": "weight",
}
_CREDIBLE = (0.2, 3.0)  # the background's scatter over the map's σ; drizzling lowers it
_MATCHING = (0.6, 1.25)  # the same, for a map of weights to count as absolute
_DITHER = 0.15  # the most that compression moves a zero, over the map's usual value
_RUBIN = (
    ". Rubin's cutout service leaves the variance out, unless it is asked for a masked image "
    "(cutout-sync-maskedimage)"
)


@dataclass(frozen=True, eq=False)
class Noise:
    """σ of each pixel, (ny, nx), where it comes from, and any reason to doubt it."""

    sigma: np.ndarray
    description: str
    doubt: str = ""


def _background(image: np.ndarray, good: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The fainter half of the good pixels as a mask, and the second differences there, (2, n).

    Lens light fills a cutout. Second differences across `lag` pixels cancel it where it is smooth,
    and are scaled to keep the variance of the noise. Exact zeros are padding.
    """
    usable = good & ndimage.maximum_filter(image != 0, 3)
    usable = ndimage.minimum_filter(usable, 2 * lag + 1, mode="constant")
    if np.count_nonzero(usable) >= 50:
        level = ndimage.uniform_filter(image, 4 * _LAG + 1)
        faint = usable & (level <= np.median(level[usable]))
    else:
        faint = np.zeros_like(usable)
    stencil = np.zeros(2 * lag + 1)
    stencil[::lag] = np.array([1, -2, 1]) / np.sqrt(6)
    return faint, np.array([ndimage.correlate1d(image, stencil, axis)[faint] for axis in (0, 1)])


def estimate_noise(
    image: np.ndarray, good: np.ndarray, exposure_time: float, depth: np.ndarray | None = None
) -> np.ndarray:
    """The 1σ map, (ny, nx) in e-/s, of a sky-subtracted `image` in e-/s exposed for seconds.

    σ² = (background + max(image, 0) / exposure_time) / depth. The background's variance is measured
    in the `good` pixels. `depth`, (ny, nx), is each pixel's share of the exposure time.
    """
    depth = np.ones_like(image) if depth is None else depth
    poisson = np.maximum(image, 0) / exposure_time
    faint, differences = _background(image, good, _LAG)
    if not faint.any():
        raise InputError("too few good pixels to estimate the noise; give a noise or weight map")
    variance = sigma_clipped_stats(differences * np.sqrt(depth[faint]), sigma=4)[2] ** 2
    if not variance > 0:
        raise InputError("the image has no background noise to measure; give a noise map")
    return np.sqrt((max(variance - poisson[faint].mean(), variance / 10) + poisson) / depth)


def _scatter(image: np.ndarray, good: np.ndarray, sigma: np.ndarray, lag: int = _LAG) -> float:
    """The background's scatter in units of `sigma`, or NaN if it cannot be measured."""
    faint, differences = _background(image, good, lag)
    if not faint.any():
        return np.nan
    scatter = float(1.4826 * np.median(np.abs(differences / sigma[faint])))
    return scatter if scatter > 0 else np.nan


def _is_outside(scatter: float, limits: tuple[float, float]) -> bool:
    """False for a scatter of NaN."""
    return scatter < limits[0] or scatter > limits[1]


def _kind(plane: Plane, column: str) -> str:
    """What a map holds, as one of NOISE_ROLES. The file knows better than the catalogue."""
    kinds = {_UNCERTAINTY_TYPES.get(str(plane.card("UTYPE")))}
    if plane.card("UTYPE") is None and plane.role in NOISE_ROLES:
        kinds.add(plane.role)
    _, power = _unit(plane, column)
    by_unit = {2: "variance", -2: "weight", 0: "exposure_map"}.get(power)
    if by_unit == "exposure_map":  # a kind of weight
        kinds.discard("weight")
    found = sorted(kind for kind in {*kinds, by_unit} if kind)
    if len(found) > 1:
        raise InputError(
            f"{plane.source}: BUNIT = {plane.card('BUNIT')!r} is that of {_KINDS[str(by_unit)]}, "
            f"but {plane.label} is named as something else; correct the wrong one"
        )
    return found[0] if found else column


def _unit(plane: Plane, column: str) -> tuple:
    """As `stated_unit`, but weights often have a word or two in BUNIT."""
    try:
        return stated_unit(plane)
    except InputError:
        if column in ("weight", "exposure_map"):
            return None, 1
        raise


def _lacks_photon_noise(image: np.ndarray, good: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the image has bright sources, and the weights do not dip at them."""
    values = image[good]
    low, median = np.percentile(values, [16, 50])
    bright = good & (image >= np.percentile(values, 99.8))
    has_sources = np.median(image[bright]) - median > 15 * (median - low)
    return bool(has_sources and np.median(weights[bright]) > 0.7 * np.median(weights[good]))


def _without_dither(values: np.ndarray) -> np.ndarray:
    """A map with 0 where lossy compression has left values of either sign, far below the real ones.

    The most negative value shows how far the zeros were moved.
    """
    finite = values[np.isfinite(values)]
    reach = -1.5 * finite.min(initial=0)
    real = finite[finite > reach]
    if reach == 0 or not real.size or reach > _DITHER * np.median(real):
        return values
    void = ndimage.binary_propagation(values < 0, np.ones((3, 3)), np.abs(values) <= reach)
    return np.where(void, 0, values)


def read_noise(
    flux: Flux,
    column: str,
    plane: Plane | None,
    window: Window,
    image: np.ndarray,
    good: np.ndarray,
) -> Noise:
    """The noise of `image`, (ny, nx), which is 0 outside its `good` pixels.

    `plane` is the map in the catalogue's `column`, or None. σ is NaN where the map has no value.
    """
    if plane is None:
        return _estimated(flux, image, good, None, "no map")
    values = _without_dither(plane.read(window))
    kind = _kind(plane, column)
    if np.mean(values < 0) > 0.1:
        raise InputError(f"{plane.source}: many pixels are negative, so it is not a {column} map")
    values = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    good = good & np.isfinite(values)
    if not good.any():
        return Noise(values, plane.label)
    if kind == "exposure_map":
        return _estimated(flux, image, good, values, f"exposures in {plane.label}", in_seconds=True)
    sigma = values ** (1 / _POWERS[kind])
    unit, power = _unit(plane, column)
    if kind != "weight" or power == -2:  # the BUNIT of weights is often a copy of the image's
        sigma = sigma * flux.ratio(plane, unit)
    description = f"{_KINDS[kind]} in {plane.label}"
    if kind == "weight" and _lacks_photon_noise(image, good, values):
        if errors := plane.sibling("noise", "variance"):
            return read_noise(flux, errors.role, errors, window, image, good)
        return _completed(flux, plane, image, good, sigma)
    return Noise(sigma, description, _disagreement(plane, kind, image, good, sigma, values))


def _estimated(
    flux: Flux,
    image: np.ndarray,
    good: np.ndarray,
    exposures: np.ndarray | None,
    origin: str,
    in_seconds: bool = False,
) -> Noise:
    """Noise from the image itself. `exposures`, (ny, nx), need only be relative."""
    typical = None if exposures is None else float(np.median(exposures[good]))
    electrons = flux.electrons()
    if electrons is None and in_seconds:
        electrons = flux.electrons(typical)
    if electrons is None:
        cards = (flux.plane.card(key) for key in ("TELESCOP", "INSTRUME", "DATAMODL", "BUNIT"))
        is_rubin = re.search("lsst|rubin|simonyi|njy", " ".join(map(str, cards)), re.IGNORECASE)
        raise InputError(
            f"{flux.plane.source}: no noise level; give noise, variance or weight or, for an image "
            f"in electrons, exposure_time{_RUBIN if is_rubin else ''}"
        )
    depth = None if exposures is None else exposures / typical
    try:
        sigma = estimate_noise(image, good, electrons, depth)
    except InputError as error:
        raise InputError(f"{flux.plane.source}: {error}") from error
    return Noise(sigma, f"{origin}: background measured in the image, plus photon noise")


def _completed(
    flux: Flux, plane: Plane, image: np.ndarray, good: np.ndarray, sigma: np.ndarray
) -> Noise:
    """Noise from weights that ignore the sources: exposures, or the background's 1/σ².

    AstroDrizzle writes either as WHT, so the background's own scatter has to tell them apart.
    """
    scatter = _scatter(image, good, sigma)
    depth = (np.median(sigma[good]) / sigma) ** 2
    absolute = not _is_outside(scatter, _MATCHING)
    electrons = flux.electrons()
    if electrons is None:
        doubt = (
            f"the background's scatter is {scatter:.2g} times what {plane.label} gives as an "
            "inverse variance, so it looks like an exposure map; give exposure_time, or give it "
            "as exposure_map"
        )
        description = f"inverse variances in {plane.label}, which lack the sources' photon noise"
        return Noise(sigma, description, "" if absolute else doubt)
    if not absolute:
        return _estimated(flux, image, good, depth, f"{plane.label} is an exposure map")
    total = np.sqrt(sigma**2 + np.maximum(image, 0) / (electrons * depth))
    return Noise(total, f"inverse variances in {plane.label}, plus photon noise")


def _disagreement(
    plane: Plane,
    kind: str,
    image: np.ndarray,
    good: np.ndarray,
    sigma: np.ndarray,
    values: np.ndarray,
) -> str:
    """Whether the map is far from the background's scatter, and what it may hold instead."""
    scatter = _scatter(image, good, sigma)
    if scatter > _CREDIBLE[1]:  # in a small field the lens's own structure adds to the scatter
        scatter = min(scatter, _scatter(image, good, sigma, lag=1))
    if not _is_outside(scatter, _CREDIBLE):
        return ""
    advice = "check its unit"
    for other, power in _POWERS.items():
        if 0.5 < _scatter(image, good, values ** (1 / power)) < 2:
            advice = f"it seems to hold {_KINDS[other]}, which belong in the column {other}"
    return (
        f"the background's scatter is {scatter:.2g} times the noise that {plane.label} gives as "
        f"{_KINDS[kind]}; {advice}"
    )
