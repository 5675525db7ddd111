"""The rough fit: Sersic galaxies under wide errors, with the other objects of the field added."""

import logging

import numpy as np

from lensh0.fit import companions, detection, noise, start
from lensh0.fit.cutouts import masked
from lensh0.fit.detection import Blob
from lensh0.fit.optimise import Optimum, optimise
from lensh0.inputs.observation import Companion
from lensh0.model.deflectors import CENTRE, POWER_LAW
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
SETTLED = 0.003  # arcsec between the quasars and the model's images, after the first steps
_SEARCHES = 2  # for companions, each after the last one's have been fitted
_OUTSIDE = 1.5  # Einstein radii, beyond which a compact object is likelier a star than a satellite
_SECOND_PROFILE = 30.0  # gain in chi-square for which the lens light gets another component


def rough_fit(lens: Lens, passes: int = 2, steps: int = 4) -> Optimum:
    """Fit with wide errors, and let pixels that the model cannot explain lose their weight."""
    for _ in range(passes):
        optimum = optimise(lens, steps, tolerance=3)
        lens = optimum.lens.replace(astrometry=SETTLED)
        for i, (band, rendering) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
            lens = lens.with_band(i, variance=noise.loose_variance(band, rendering))
        if optimum.shortfall < 3 and optimum.chi2 < 3:
            break
    return optimum._replace(lens=lens)


def _cleaned(optimum: Optimum, i: int) -> Optimum:
    """With the hot pixels and cosmic rays masked that show in band i's residuals."""
    band, r = optimum.lens.bands[i], optimum.renderings[i]
    allowed = band.camera.variance + (0.02 * r.total) ** 2 + (0.1 * r.points) ** 2
    bad = noise.sharp_pixels(band.camera, band.camera.data - r.total, allowed)
    changes = {"camera": masked(band.camera, bad), "variance": np.where(bad, np.inf, band.variance)}
    return optimum._replace(lens=optimum.lens.with_band(i, **changes))


def with_objects(
    optimum: Optimum, i: int, listed: tuple[Companion, ...] = ()
) -> tuple[Optimum, list[Blob]]:
    """Add band i's galaxies and stars, and return the blobs that are in doubt.

    The galaxies of the first band get mass, and so do those `listed` without one.
    """
    redshifts = {companions.centre_of(optimum.lens, each): each.z for each in listed}
    for search in range(_SEARCHES):
        optimum = _cleaned(optimum, i)
        lens, (blobs, doubtful) = optimum.lens, detection.find_blobs(optimum, i)
        massive = {member.centre for member in lens.mass.members}
        if not blobs and set(redshifts) <= massive:
            break
        for j, blob in enumerate(blobs):
            log.debug("found %s", blob)
            lens = companions.with_galaxy(lens, i, f"{companions.FOUND} {search}.{j}", blob)
        variance = noise.opened_variance(lens.bands[i], optimum.renderings[i])
        lens = rough_fit(lens.with_band(i, variance=variance), 1, 6).lens
        for galaxy in lens.bands[i].galaxies[1:]:
            p = lens.parameters
            apart = abs(p.point(galaxy.centre) - p.point(CENTRE)) / p.get(POWER_LAW, "theta_E")
            # A star that had not yet shrunk to a point in the last search gets a second look.
            star = companions.is_star(lens, i, galaxy) and galaxy.centre not in redshifts
            if galaxy.centre in massive and not (star and apart > _OUTSIDE):
                continue
            if star:
                place, flux = lens.parameters.point(galaxy.centre), companions.flux_of(lens, galaxy)
                lens = companions.without_galaxy(lens, i, galaxy)
                lens = companions.with_star(lens, i, galaxy.centre, place, flux)
            elif not i:
                prior = companions.mass_from_light(lens, galaxy)
                lens = companions.with_mass(
                    lens, galaxy.centre, prior, redshifts.get(galaxy.centre)
                )
        optimum = rough_fit(lens, 2, 6)
    return optimum, doubtful


def with_envelopes(optimum: Optimum) -> Optimum:
    """With a second profile of lens light in the bands that have one, where that fits better."""
    for i, band in enumerate(optimum.lens.bands):
        if len(band.galaxies[0].profiles) == 1:
            before = optimise(optimum.lens, 3, tolerance=1)
            after = optimise(start.with_envelope(before.lens, i), 6, tolerance=1)
            optimum = after if after.cost < before.cost - _SECOND_PROFILE else before
    return optimum
