"""The rough fit: Sersic galaxies under wide errors, with the other objects of the field added."""

import logging

import numpy as np

from lensh0.fit.discover import companions, detection, sources, start
from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.masks import masked, sharp_pixels
from lensh0.fit.discover.rough_noise import loose_variance, opened_variance
from lensh0.fit.discover.search import Findings, rough_leftover
from lensh0.fit.discover.spikes import spike_kernel
from lensh0.fit.priors import HAS_MASS
from lensh0.fit.solve.optimise import Optimum, optimise, penalty
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import source_block
from lensh0.model.file import Model
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
SETTLED = 0.003  # arcsec between the quasars and the model's images, after the first steps
_SEARCHES = 5  # of one band, each after what the last one found has been fitted
_FITS = 1.15  # reduced chi-square below which a rough fit needs no other start and no spikes
_BETTER_START = 20.0  # gain in chi-square for which another start is preferred
_FURTHER_SOURCE = 100.0  # gain in chi-square for which a further source is tried in pixels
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


def _misfit(optimum: Optimum, i: int = 0) -> float:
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
    gains = _misfit(optimum) - np.array([_misfit(each) for each in trials])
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
        gain = _misfit(optimum, i) - _misfit(other, i)
        log.debug("a start with the masses that the light suggests gains %.0f", gain)
        optimum = other if gain > _BETTER_START else optimum
    lens = _classified(optimum.lens, i, {}, model.names)
    return optimum if lens is optimum.lens else rough_fit(lens)


def _with_source(
    optimum: Optimum, i: int, model: Model, starts: list[sources.Arcs], blobs: list[Blob]
) -> Optimum | None:
    """The best rough fit from some `starts` of a source, if that is real and no part of the host.

    If a galaxy explains more, the fit gets that instead: the best clear one that the source leaves,
    or else the best of band i's `blobs`, provided that the ring gives it much mass.
    """
    trials = (with_findings(optimum, i, Findings(source=arcs), model) for arcs in starts)
    other = min(trials, key=lambda each: _misfit(each, i))
    name, gain = other.lens.mass.sources[-1], _misfit(optimum, i) - _misfit(other, i)
    log.debug("the source gains %.0f", gain)
    row = other.lens.parameters.row(source_block(name), "ratio")
    ratio = other.lens.parameters.values[row]
    if gain < _FURTHER_SOURCE or sources.is_part_of_host(other.lens, name, ratio, 0):
        return None
    # A missing deflector bends the ring into false sources, so it is found first.
    left = [x for x in detection.candidates(other.lens, i, other.renderings[i]) if x.clear]
    for blob in dict.fromkeys([*left[:1], *blobs[:1]]):
        galaxy = with_findings(optimum, i, Findings((blob,)), model)
        log.debug("%s gains %.0f", blob, _misfit(optimum, i) - _misfit(galaxy, i))
        if _misfit(galaxy, i) < _misfit(other, i):
            deflects = len(companions.massive(galaxy.lens)) > len(companions.massive(optimum.lens))
            if deflects or blob in left:
                return galaxy
            if not starts[0].gain:  # nothing else speaks for this source
                return None
    leftover = rough_leftover(other, i)
    if not starts[0].gain and sources.at_hosts_distance(*leftover.estimate(row)):
        return None  # a lone peak there is a knot of the host, which its pixels will take up
    return other if sources.is_confirmed(leftover, name) else None


def with_objects(
    optimum: Optimum, i: int, cutout: Observation, model: Model
) -> tuple[Optimum, list[Blob]]:
    """Add what stands out clearly in band i, which is `cutout`, and return the blobs in doubt.

    Nothing is added if the `model` forbids the search.
    """
    lens, supernova, doubtful = optimum.lens, cutout.source == "supernova", list[Blob]()
    if not i and any(companions.is_weighed_by_light(lens, x) for x in lens.mass.members[1:]):
        optimum = best_start(with_findings(optimum, 0, Findings(), model), supernova)
    rejected = list[sources.Arcs]()
    for n in range(_SEARCHES):
        optimum = _cleaned(optimum, i)
        if not model.search:
            break
        band, better = (optimum.lens, i, optimum.renderings[i]), None
        doubtful = detection.candidates(*band)
        # A source comes first, or its images would pass for galaxies.
        for starts in sources.guesses(optimum, i, detection.notable_peaks(*band)):
            if not any(map(starts[0].resemble, rejected)):
                if better := _with_source(optimum, i, model, starts, doubtful):
                    break
                rejected.append(starts[0])
        if not better and any(blob.clear for blob in doubtful):
            sure, doubtful, _ = detection.confirmed(rough_leftover(optimum, i), doubtful, False)
            better = with_findings(optimum, i, Findings(tuple(sure)), model) if sure else None
        if not better:
            break
        optimum = better if n or i else best_start(better, supernova)
    return optimum, doubtful


def with_envelopes(optimum: Optimum) -> Optimum:
    """With a second profile of lens light in the bands that have one, where that fits better."""
    for i, band in enumerate(optimum.lens.bands):
        if len(band.galaxies[0].profiles) == 1:
            before = optimise(optimum.lens, 3, tolerance=1)
            after = optimise(start.with_envelope(before.lens, i), 6, tolerance=1)
            optimum = after if after.cost < before.cost - _SECOND_PROFILE else before
    return optimum
