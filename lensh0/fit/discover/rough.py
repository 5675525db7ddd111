"""The rough fit: Sersic galaxies under wide errors, with the other objects of the field added."""

import logging

import numpy as np

from lensh0.fit.discover import companions, detection, start
from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.masks import masked, sharp_pixels
from lensh0.fit.discover.rough_noise import loose_variance, opened_variance
from lensh0.fit.discover.spikes import spike_kernel
from lensh0.fit.priors import HAS_MASS
from lensh0.fit.solve.optimise import Optimum, optimise, penalty
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.file import Model
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
SETTLED = 0.003  # arcsec between the quasars and the model's images, after the first steps
_SEARCHES = 2  # for companions, each after the last one's have been fitted
_FITS = 1.15  # reduced chi-square below which a rough fit needs no other start and no spikes
_BETTER_START = 20.0  # gain in chi-square for which another start is preferred
_RING_WIDTH = 0.35  # Einstein radii on either side
_SECOND_PROFILE = 30.0  # gain in chi-square for which the lens light gets another component


def rough_fit(lens: Lens, passes: int = 2, steps: int = 4) -> Optimum:
    """Fit with wide errors, and let pixels that the model cannot explain lose their weight."""
    for _ in range(passes):
        optimum = optimise(lens, steps, tolerance=3)
        lens = optimum.lens.replace(astrometry=SETTLED)
        for i, (band, rendering) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
            lens = lens.with_band(i, variance=loose_variance(band, rendering))
        if optimum.remaining_chi2 < 3 and optimum.chi2 < 3:
            break
    return optimum._replace(lens=lens)


def _cleaned(optimum: Optimum, i: int) -> Optimum:
    """With the hot pixels and cosmic rays masked that show in band i's residuals."""
    band, r = optimum.lens.bands[i], optimum.renderings[i]
    allowed = band.imaging.variance + (0.02 * r.total) ** 2 + (0.1 * r.points) ** 2
    bad = sharp_pixels(band.imaging, band.imaging.data - r.total, allowed)
    changes = {
        "imaging": masked(band.imaging, bad),
        "variance": np.where(bad, np.inf, band.variance),
    }
    return optimum._replace(lens=optimum.lens.with_band(i, **changes))


def with_spikes(optimum: Optimum, i: int) -> Optimum:
    """With any diffraction spikes added to band i's PSF."""
    band = optimum.lens.bands[i]
    if optimum.chi2 < _FITS or (spikes := spike_kernel(band, optimum.renderings[i])) is None:
        return optimum
    imaging = band.imaging.with_kernel(band.imaging.kernel + spikes)
    return rough_fit(optimum.lens.with_band(i, imaging=imaging), 1, 2)


def _misfit(optimum: Optimum) -> float:
    """-2 ln posterior of the first band, with errors that do not depend on the model."""
    lens, imaging = optimum.lens, optimum.lens.bands[0].imaging
    allowed = imaging.variance + (0.02 * imaging.data) ** 2
    squares = (imaging.data - optimum.renderings[0].total) ** 2 / allowed
    return float(9 * np.log1p(squares / 9).sum()) + penalty(lens)


def best_start(optimum: Optimum, supernova: bool) -> Optimum:
    """The best of a one-band rough fit and of fits from other starts, if it leaves much unfitted.

    Two images say little of the mass's shape, and a supernova little of where its host is.
    """
    if optimum.chi2 < _FITS or len(optimum.lens.bands[0].quasars) == 4:
        return optimum
    trials = [rough_fit(lens, 2, 5) for lens in start.other_starts(optimum.lens, supernova)]
    gains = _misfit(optimum) - np.array([_misfit(each) for each in trials])
    log.debug("other starts gain %s", gains.round())
    return trials[gains.argmax()] if gains.max() > _BETTER_START else optimum


def _off_the_ring(lens: Lens, i: int, blob: Blob) -> bool:
    p = lens.parameters
    radius = abs(blob.place - p.point(lens.bands[i].galaxies[0].centre))
    return abs(radius / p.get(POWER_LAW, "theta_E") - 1) > _RING_WIDTH


def _classified(lens: Lens, i: int, found: dict[str, Blob], listed: list[str]) -> Lens:
    """With the objects `found` in band i as stars if they are points, and else as galaxies.

    The first band's galaxies get a mass, whose prior follows from their light.
    """
    for galaxy in lens.bands[i].galaxies[1:]:
        if galaxy.name not in found:
            continue
        if companions.is_star(lens, i, galaxy):
            place, flux = lens.parameters.point(galaxy.centre), companions.flux_of(lens, galaxy)
            lens = companions.without_galaxy(lens, i, galaxy)
            lens = companions.with_star(
                lens, i, companions.new_name(lens, "P", listed), place, flux
            )
        elif not i and not lens.mass.member(galaxy.name):
            prior = companions.mass_from_light(lens, galaxy)
            chance = HAS_MASS["galaxy" if found[galaxy.name].clear else "blend"]
            lens = companions.with_mass(lens, galaxy.name, galaxy.centre, prior, None, chance)
    return lens


def with_objects(
    optimum: Optimum, i: int, cutout: Observation, model: Model
) -> tuple[Optimum, list[Blob]]:
    """Add the galaxies and stars of band i, which is `cutout`, and return the blobs in doubt.

    None is added if the `model` forbids the search.
    """
    lens, searches, found = optimum.lens, 0, dict[str, Blob]()
    unweighed = not i and any(
        "theta_E" not in lens.priors.get(x.name, {}) for x in lens.mass.members[1:]
    )
    while searches < _SEARCHES:
        optimum = _cleaned(optimum, i)
        blobs, doubtful = detection.find_blobs(optimum, i) if model.search else ([], [])
        if not blobs and not unweighed:
            break
        # A galaxy that the model lacks bends the ring, and leaves false blobs there.
        lens, first = optimum.lens, not found and not i
        apart = [blob for blob in blobs if _off_the_ring(lens, i, blob)]
        if first and 0 < len(apart) < len(blobs):
            blobs = apart
        else:
            searches += 1
        for blob in blobs:
            log.debug("found %s", blob)
            found[name := companions.new_name(lens, "C", model.names)] = blob
            lens = companions.with_galaxy(lens, i, name, blob)
        variance = opened_variance(lens.bands[i], optimum.renderings[i])
        lens = rough_fit(lens.with_band(i, variance=variance), 1, 6).lens
        lens, unweighed = _classified(companions.reweighed(lens), i, found, model.names), False
        optimum = rough_fit(lens, 2, 6)
        if first:
            optimum = best_start(optimum, cutout.source == "supernova")
    return optimum, doubtful


def with_envelopes(optimum: Optimum) -> Optimum:
    """With a second profile of lens light in the bands that have one, where that fits better."""
    for i, band in enumerate(optimum.lens.bands):
        if len(band.galaxies[0].profiles) == 1:
            before = optimise(optimum.lens, 3, tolerance=1)
            after = optimise(start.with_envelope(before.lens, i), 6, tolerance=1)
            optimum = after if after.cost < before.cost - _SECOND_PROFILE else before
    return optimum
