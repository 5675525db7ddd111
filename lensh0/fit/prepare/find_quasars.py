"""Find the quasars of an image that comes without their positions.

Every pair and every four of its compact sources is tried as the images of one quasar. A choice
pays for sources that are not points, for a lens that cannot make them with their fluxes, and for
the bright points that it leaves unexplained. The costs are roughly -2 ln probability.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from helpers.failure import LensFailure
from lensh0.fit.prepare import first_mass
from lensh0.fit.prepare.bad_pixels import masked, saturated_pixels, sharp_pixels
from lensh0.fit.prepare.compact_sources import Peaks, find_peaks
from lensh0.fit.prepare.first_psf import guessed_psf
from lensh0.fit.prepare.fitted_pixels import searched_cutout
from lensh0.fit.priors import BROAD
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import CENTRE, POWER_LAW, Deflectors, inverse_magnification
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens
from lensh0.model.psf_corrections import QuasarPixels

log = logging.getLogger(__name__)
_BRIGHTEST = 7  # sources that may be quasars
_RADII = (0.15, 6.0)  # arcsec between the lens and an image
_POSITION_ERROR = 0.02  # of theta_E: how far companions and multipoles move the rays
_FLUX_ERROR = 0.5  # in ln flux, from microlensing, dust and variability
_UNEXPLAINED = 22.0  # cost of leaving out a bright point beside the ring
_POINT = 0.25  # share of a source's flux in its point, below which it looks like a galaxy
_EXTENDED = 12.0  # cost of an image that does
_WRONG_PARITY = 10.0  # cost of images of which not half are saddles
_BLEND = 6.0  # cost of an image that blends with another
_SURE, _WORST = 5.0, 45.0  # a sure choice's least lead over the next, and its highest cost


class _Choice(NamedTuple):
    """Some compact sources, taken for the images of one quasar."""

    cost: float
    places: np.ndarray  # (k,) of the images, x + iy in arcsec

    def differs(self, other: "_Choice", fwhm: float) -> bool:
        gaps = np.abs(self.places - other.places[:, None])
        return len(self.places) != len(other.places) or gaps.min(0).max() > fwhm


def _lens_cost(places: np.ndarray, fluxes: np.ndarray, centre: complex, blur: float) -> float:
    """Of an isothermal lens that gives images (k,) their fluxes. `blur` is their error, arcsec."""
    deflector, p = first_mass.main_lens(centre, places, BROAD, False)
    mass = Deflectors((deflector,))
    radius = float(np.abs(places - centre).mean())
    error = np.hypot(_POSITION_ERROR * radius, blur)
    p = first_mass.fit_positions(mass, p, places, 0.03, error)
    rays = mass.near_images(p, places[None])
    mean, std = p.priors[:2]
    pulls = np.r_[(p.values - mean) / std, np.abs(rays.miss[0]) / error]
    inverse = inverse_magnification(rays.derivatives)[0]
    ratios = np.log(fluxes * np.hypot(inverse, 0.05))
    pulls = np.r_[pulls, (ratios - np.median(ratios)) / _FLUX_ERROR]
    shift = abs(p.point(CENTRE) - centre) / 0.03
    cost = 9 * np.log1p(np.r_[pulls, shift] ** 2 / 9).sum()
    if not np.sum(inverse < -0.03) <= len(places) / 2 <= np.sum(inverse < 0.03):
        cost += _WRONG_PARITY
    return float(cost) if p.get(POWER_LAW, "theta_E") > _RADII[0] else np.inf


def _surround(places: np.ndarray, centre: complex) -> bool:
    """Whether images (k,) lie about a centre as a lens's could."""
    radii = np.abs(places - centre)
    lopsided = abs(((places - centre) / (radii + 1e-9)).mean())
    alike = radii.max() < (3.5 if len(places) == 4 else 9) * radii.min()
    return bool(alike and lopsided < 0.65 and _RADII[0] < radii.min() < radii.max() < _RADII[1])


def _galaxy_light(imaging: ImageData, peaks: Peaks) -> np.ndarray:
    """Smooth light (pixels,) that is not the point sources', over the sky's noise."""
    fluxes = np.where(peaks.pointlike > _POINT, peaks.totals, 0)
    layer = np.tensordot(fluxes, imaging.spread_points(peaks.places), 1)
    points = imaging.square(imaging.convolve(layer[None].astype("f4"), imaging.transfer)[0])
    width = max(0.08, 0.5 * imaging.fwhm) / imaging.scale
    rest = imaging.square(imaging.data - np.percentile(imaging.data, 10)) - points
    rest -= 0.5 * ndimage.gaussian_filter(points, 1.5 * width)  # what a wrong PSF may leave
    return ndimage.gaussian_filter(rest, width).ravel().clip(0) / imaging.sky_variance**0.5 + 1


def _unexplained_cost(
    peaks: Peaks, weights: np.ndarray, chosen: list[int], centre: complex, fwhm: float
) -> float:
    """Of the bright points near the ring that are neither `chosen` nor the lens at `centre`.

    `weights` (n,) are the fluxes of the peaks, as far as those are points. `fwhm` is in arcsec.
    """
    rest = np.setdiff1d(np.arange(len(peaks.places)), chosen)
    distance = np.abs(peaks.places[rest] - centre)
    ring = np.abs(peaks.places[chosen] - centre).max()
    brightness = weights[rest] / (weights[rest] + 0.15 * np.median(weights[chosen]))
    is_lens = (distance < max(fwhm, 0.15)) & (peaks.pointlike[rest] < 2 * _POINT)
    brightness[is_lens] = 0
    return _UNEXPLAINED * (brightness / (1 + (distance / max(1.6 * ring, 3)) ** 4)).sum()


def _choices(imaging: ImageData, peaks: Peaks, blends: int) -> Iterator[_Choice]:
    """Every plausible set of images. It has the last of the peaks if there are `blends`."""
    light = _galaxy_light(imaging, peaks)
    extended = ((1 - peaks.pointlike / (2 * _POINT)).clip(0) / 0.7) ** 2
    weights = peaks.totals * (1 - extended).clip(0.02) * (peaks.significance > 1)
    candidates = [j for j in np.argsort(-weights)[:_BRIGHTEST] if weights[j] > 0]
    for images in (*combinations(candidates, 2), *combinations(candidates, 4)):
        chosen = list(images)
        if blends and (len(chosen) == 2 or len(peaks.places) - 1 not in chosen):
            continue
        places, fluxes = peaks.places[chosen], peaks.totals[chosen]
        if fluxes.max() > 300 * fluxes.min() or weights[chosen].max() < weights.max() / 50:
            continue
        chances = first_mass.between(imaging.places, places, fluxes)
        centre = first_mass.nearest_peak(imaging, light, chances)
        if not _surround(places, centre):
            continue
        cost = _lens_cost(places, fluxes, centre, 0.15 * imaging.fwhm)
        cost += _EXTENDED * extended[chosen].sum() + _BLEND * blends
        cost += _unexplained_cost(peaks, weights, chosen, centre, imaging.fwhm)
        # The lens is likeliest to be the brightest galaxy, but four images need none.
        dimmer = light.max() / light[imaging.pixel_at(centre.real, centre.imag)]
        cost += 6 * np.log(min(dimmer, 3) if len(chosen) == 4 else dimmer)
        yield _Choice(float(cost), places)


def _sharpest_peak(cutout: Observation) -> np.ndarray:
    """x and y (1, 2) in arcsec of the sharpest peak that is no hot pixel."""
    smooth = ndimage.median_filter(cutout.image, 2)
    peak = np.zeros(smooth.shape, bool)
    peak.flat[np.argmax(smooth - ndimage.gaussian_filter(smooth, 2))] = True
    near = ndimage.binary_dilation(peak, iterations=2)
    row, column = np.unravel_index(np.argmax(cutout.image * near), smooth.shape)
    return (np.array([[column, row]]) - (len(smooth) - 1) / 2) * cutout.pixel_scale


def _imaging_without_positions(cutout: Observation) -> ImageData:
    """A cutout's pixels with their masks and a PSF, before its quasars are known."""
    psf = cutout.psf
    if psf is None:
        psf = guessed_psf(replace(cutout, positions=_sharpest_peak(cutout)))
    imaging = ImageData(cutout.image, cutout.noise, psf, cutout.pixel_scale)
    alone = ndimage.median_filter(cutout.image, 3).ravel() < 0.1 * imaging.data  # no sharp core
    imaging = masked(imaging, alone & sharp_pixels(imaging, imaging.data, imaging.variance))
    return masked(imaging, saturated_pixels(imaging))


def with_quasars(observation: Observation) -> Observation:
    """The observation with the positions of two or four quasars, in no particular order.

    Its `doubts` say if another choice is nearly as good. Raises LensFailure if there is none.
    """
    cutout = searched_cutout(observation)
    imaging = _imaging_without_positions(cutout)
    choices: list[_Choice] = []
    for blends, peaks in enumerate(find_peaks(imaging)):
        choices += _choices(imaging, peaks, blends)
    choices.sort(key=lambda choice: choice.cost)
    log.debug("best choices of quasars: %s", choices[:3])
    advice = "give their positions x_A, y_A, ... in a catalogue"
    if not choices:
        raise LensFailure(f"no two or four point sources look like a lensed quasar; {advice}")
    best = choices[0]
    n = len(best.places)
    places = best.places + complex(*(cutout.origin - observation.origin))
    rivals = [choice for choice in choices if choice.cost < best.cost + _SURE]
    doubts = list(observation.doubts)
    if best.cost > _WORST:
        doubts.append(f"the {n} quasars that were found hardly suit one lens; {advice}")
    elif any(rival.differs(best, imaging.fwhm) for rival in rivals):
        doubts.append(
            f"other sources could as well be the quasars as the {n} that were chosen; {advice}"
        )
    return replace(
        observation,
        positions=np.c_[places.real, places.imag],
        delays=np.full(n - 1, np.nan),
        delay_covariance=np.eye(n - 1),
        assumed=observation.assumed | {"quasars": f"{n} found, and labelled in order of arrival"},
        doubts=tuple(doubts),
    )


def in_arrival_order(lens: Lens) -> Lens:
    """A one-band model with its quasars listed from the first to arrive to the last."""
    band = lens.bands[0]
    fermat = lens.mass.near_images(lens.parameters, lens.quasars()[None]).fermat[0]
    order = np.argsort(fermat).tolist()
    blocks = []
    for block in band.blocks:
        if isinstance(block, QuasarPixels):
            fluxes = {order.index(k): flux for k, flux in block.fluxes.items()}
            block = replace(block, fluxes=fluxes)
        blocks.append(block)
    return lens.with_band(0, quasars=tuple(band.quasars[k] for k in order), blocks=tuple(blocks))
