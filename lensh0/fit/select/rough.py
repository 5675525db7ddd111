"""The rough fit: Sersic galaxies under wide errors, from several starts and with more parts."""

import logging

import numpy as np

from lensh0.fit.priors import HAS_MASS
from lensh0.fit.select import companions, sources, start
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.rough_noise import loose_variance, opened_variance
from lensh0.fit.select.search import Findings
from lensh0.fit.select.spikes import spike_kernel
from lensh0.fit.solve.optimise import Optimum, optimise, penalty
from lensh0.model.file import Model
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
SETTLED = 0.003  # arcsec between the quasars and the model's images, after the first steps
_FITS = 1.15  # reduced chi-square below which a rough fit needs no other start and no spikes
_BETTER_START = 20.0  # gain in chi-square for which another start is preferred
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


def with_spikes(optimum: Optimum, i: int) -> Optimum:
    """With any diffraction spikes added to band i's PSF."""
    band = optimum.lens.bands[i]
    if optimum.chi2 < _FITS or (spikes := spike_kernel(band, optimum.renderings[i])) is None:
        return optimum
    imaging = band.imaging.with_kernel(band.imaging.kernel + spikes)
    return rough_fit(optimum.lens.with_band(i, imaging=imaging), 1, 2)


def misfit(optimum: Optimum, i: int = 0) -> float:
    """-2 ln posterior of band i, with errors that do not depend on the model."""
    lens, imaging = optimum.lens, optimum.lens.bands[i].imaging
    allowed = imaging.variance + (0.02 * imaging.data) ** 2
    squares = (imaging.data - optimum.renderings[i].total) ** 2 / allowed
    return float(9 * np.log1p(squares / 9).sum()) + penalty(lens)


def best_start(optimum: Optimum, supernova: bool) -> Optimum:
    """The best of a one-band rough fit and of fits from other starts, if it leaves much unfitted.

    Two images say little of the mass's shape, and a supernova little of where its host is.
    """
    if optimum.chi2 < _FITS or len(optimum.lens.bands[0].quasars) == 4:
        return optimum
    trials = [rough_fit(lens, 2, 5) for lens in start.other_starts(optimum.lens, supernova)]
    gains = misfit(optimum) - np.array([misfit(each) for each in trials])
    log.debug("other starts gain %s", gains.round())
    return trials[gains.argmax()] if gains.max() > _BETTER_START else optimum


def _classified(lens: Lens, i: int, found: dict[str, Blob], listed: list[str]) -> Lens:
    """With the objects `found` in band i as stars if they are points, and else as galaxies.

    Galaxies get a mass, whose prior follows from their light. While there is one band, those that
    were found earlier may still turn out to be stars.
    """
    for galaxy in lens.bands[i].galaxies[1:]:
        settled = i or galaxy.name in listed or len(lens.bands) > 1
        if galaxy.name not in found and settled:
            continue
        if companions.is_star(lens, i, galaxy):
            place, flux = lens.parameters.point(galaxy.centre), companions.flux_of(lens, galaxy)
            lens = companions.without_galaxy(lens, i, galaxy)
            lens = companions.with_star(
                lens, i, companions.new_name(lens, "P", listed), place, flux
            )
        elif galaxy.name in found:
            chance = HAS_MASS["galaxy" if found[galaxy.name].clear else "blend"]
            lens = companions.with_mass_of(lens, i, galaxy, chance)
    return lens


def with_findings(optimum: Optimum, i: int, found: Findings, model: Model) -> Optimum:
    """A rough fit again, with what a search has `found` in band i."""
    lens, names = optimum.lens, dict[str, Blob]()
    log.debug("adding %s", found)
    if found.source:
        name = companions.new_name(lens, "S", [*model.names, "S1"])  # the host is the first
        lens = sources.with_source(lens, i, name, found.source)
    for blob in found.blobs:
        names[name := companions.new_name(lens, "C", model.names)] = blob
        lens = companions.with_galaxy(lens, i, name, blob)
    variance = opened_variance(lens.bands[i], optimum.renderings[i])
    lens = rough_fit(lens.with_band(i, variance=variance), 1, 6).lens
    lens = _classified(companions.reweighed(lens), i, names, model.names)
    optimum = rough_fit(lens, 2, 6)
    resolved = [name for name, blob in names.items() if blob.width]  # a point may be a star
    if heavy := companions.as_heavy_as_bright(optimum.lens, resolved):
        other = rough_fit(heavy.with_band(i, variance=variance), 3, 6)
        gain = misfit(optimum, i) - misfit(other, i)
        log.debug("a start with the masses that the light suggests gains %.0f", gain)
        optimum = other if gain > _BETTER_START else optimum
    lens = _classified(optimum.lens, i, {}, model.names)
    return optimum if lens is optimum.lens else rough_fit(lens)


def with_envelopes(optimum: Optimum) -> Optimum:
    """With a second profile of lens light in the bands that have one, where that fits better."""
    for i, band in enumerate(optimum.lens.bands):
        if len(band.galaxies[0].profiles) == 1:
            before = optimise(optimum.lens, 3, tolerance=1)
            after = optimise(start.with_envelope(before.lens, i), 6, tolerance=1)
            optimum = after if after.cost < before.cost - _SECOND_PROFILE else before
    return optimum
