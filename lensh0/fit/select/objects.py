"""Add the other objects of a band to a rough fit: stars, galaxies and further sources.

Each is tried in a fit of its own, since each can pass for another in the residuals.
"""

import logging
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from lensh0.fit.prepare.bad_pixels import masked, sharp_pixels
from lensh0.fit.select import companions, detection, sources
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.rough import best_start, misfit, with_findings
from lensh0.fit.select.search import Findings, rough_leftover
from lensh0.fit.solve.optimise import Optimum
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import source_block
from lensh0.model.file import Model

log = logging.getLogger(__name__)
_SEARCHES = 5  # of one band, each after what the last one found has been fitted
_FURTHER_SOURCE = 100.0  # gain in chi-square for which a further source is tried in pixels
_RIVALS = 4  # blobs that are tried as satellites before a source is accepted
_WEIGHED = 5.0  # sigma of a satellite's mass, with the host and the PSF free
_AGREEMENT = 2.0  # the largest factor between its masses under a Sersic host and a free one

Trial = Callable[[Findings], Optimum]  # the rough fit with something added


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


def _bends_the_ring(before: Optimum, after: Optimum, i: int) -> bool:
    """Whether the galaxy that one rough fit adds to another has a mass that band i measures.

    A knot of the host or a fault of the PSF can look like a galaxy, but gets no mass, or one that
    depends on how free the host is.
    """
    if len(after.lens.mass.members) <= len(before.lens.mass.members):
        return False
    p = after.lens.parameters
    row = p.row(after.lens.mass.members[-1].parts[0].block, "theta_E")
    if p.values[row] < companions.SMALL * p.priors[0, row]:
        return False
    mass, std = rough_leftover(after, i).estimate(row)
    log.debug("it weighs %.3f, and with a free host %.3f +- %.3f", p.values[row], mass, std)
    return bool(mass > _WEIGHED * std and abs(np.log(mass / p.values[row])) < np.log(_AGREEMENT))


def _with_satellite(optimum: Optimum, i: int, trial: Trial, blobs: list[Blob]) -> Optimum | None:
    """The rough fit with the first of band i's `blobs` that bends the ring, if any does."""
    galaxies = (trial(Findings((blob,))) for blob in blobs)
    return next((each for each in galaxies if _bends_the_ring(optimum, each, i)), None)


def _with_source(
    optimum: Optimum, i: int, trial: Trial, starts: list[sources.Arcs], blobs: list[Blob]
) -> Optimum | None:
    """The best rough fit from some `starts` of a source, if that is real and no part of the host.

    A missing deflector bends the ring into false sources. So the fit may get a galaxy instead: the
    best clear one that the source leaves, or one of the best of band i's `blobs` that has mass.
    """
    other = min((trial(Findings(source=arcs)) for arcs in starts), key=lambda x: misfit(x, i))
    name, gain = other.lens.mass.sources[-1], misfit(optimum, i) - misfit(other, i)
    log.debug("the source gains %.0f", gain)
    row = other.lens.parameters.row(source_block(name), "ratio")
    ratio = other.lens.parameters.values[row]
    if gain < _FURTHER_SOURCE or sources.is_part_of_host(other.lens, name, ratio, 0):
        return None
    band = other.lens.bands[i]
    left = [x for x in detection.candidates(other.lens, i, other.renderings[i]) if x.clear][:1]
    others = [x for x in blobs if detection.is_new(x.place, left, band)][:1]
    for blob in (*left, *others):
        galaxy = trial(Findings((blob,)))
        log.debug("%s gains %.0f", blob, misfit(optimum, i) - misfit(galaxy, i))
        better = misfit(galaxy, i) < misfit(other, i)
        heavy = len(companions.massive(galaxy.lens)) > len(companions.massive(optimum.lens))
        if (better and (heavy or blob in left)) or _bends_the_ring(optimum, galaxy, i):
            return galaxy
        if better and not starts[0].gain:  # nothing else speaks for this source
            return None
    leftover = rough_leftover(other, i)
    if not starts[0].gain and sources.at_hosts_distance(*leftover.estimate(row)):
        return None  # a lone peak there is a knot of the host, which its pixels will take up
    if not sources.is_confirmed(leftover, name):
        return None
    untried = [x for x in blobs[:_RIVALS] if detection.is_new(x.place, left + others, band)]
    return _with_satellite(optimum, i, trial, untried) or other


def with_objects(
    optimum: Optimum, i: int, cutout: Observation, model: Model
) -> tuple[Optimum, list[Blob]]:
    """Add what band i, which is `cutout`, shows beyond doubt, and return the blobs in doubt.

    A blob that blends with the ring is added only for its mass. Nothing is added if the `model`
    forbids the search.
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
        trial = cache(partial(with_findings, optimum, i, model=model))
        doubtful = blobs = detection.candidates(*band)
        # A source comes first, or its images would pass for galaxies.
        for starts in sources.guesses(optimum, i, detection.notable_peaks(*band)):
            if not any(map(starts[0].resemble, rejected)):
                if better := _with_source(optimum, i, trial, starts, blobs):
                    break
                rejected.append(starts[0])
        if not better and any(blob.clear for blob in blobs):
            sure, doubtful, _ = detection.confirmed(rough_leftover(optimum, i), blobs, False)
            better = trial(Findings(tuple(sure))) if sure else None
        if not (better := better or _with_satellite(optimum, i, trial, blobs[:1])):
            break
        optimum = better if n or i else best_start(better, supernova)
    return optimum, doubtful
