"""From a rough fit to a model with sources in pixels, a free PSF, and any dust."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from helpers.simulation.render import depth_for
from lensh0.fit import priors
from lensh0.fit.select import companions, detection, rough, sources, start, weighing
from lensh0.fit.select.basis import on_new_basis, with_free_grid
from lensh0.fit.select.central import with_central_images
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.dust_search import Lane, sought_dust, with_dust
from lensh0.fit.select.leftover import Leftover
from lensh0.fit.select.rough_noise import first_variance
from lensh0.fit.select.search import Findings, findings
from lensh0.fit.solve import rounds
from lensh0.fit.solve.evidence import DECISIVE
from lensh0.fit.solve.normal_equations import LinearTerms, linearise
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.file import Model
from lensh0.model.host import HOST_OFFSET
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

_REVISIONS = 2  # the most times that a trial of the flexible model is repeated
_MASSIVE = 0.01  # of the lens galaxy's flux: a satellite with about a tenth of its Einstein radius
_LIKELY = 2.0  # ln evidence for which a lane is modelled; dust that hardly shows can bias the mass


def sampled_for_host(lens: Lens, rigid: bool = False) -> Lens:
    """With a quadrature as fine as each band's host needs, which grows with its signal to noise.

    A `rigid` model has no pixels that could make up for the core that its Sersic host is given.
    """
    for i, band in enumerate(lens.bands):
        sky = band.imaging.sky_variance**0.5
        flux = np.exp(lens.parameters.get(band.host, "ln_flux"))
        lens = lens.with_band(i, depth=min(depth_for(0.013 * flux / sky), 5) + 2 * rigid)
    return lens


def _tried(
    optimum: Optimum, slope: Parameter, model: Model, multipoles: bool
) -> tuple[Optimum, list[LinearTerms]]:
    """From a rough fit to one with trial terms for the sources, the PSF and the light.

    gamma is held until the noise at the quasars is known.
    """
    lens = sampled_for_host(start.without_blur(optimum.lens))
    if HOST_OFFSET not in lens.parameters.blocks:
        std = priors.HOST_CENTRE if multipoles else priors.PAPER_HOST_CENTRE
        lens = lens.replace(parameters=lens.parameters.add(HOST_OFFSET, **position(0j, std)))
    for i, (band, r) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
        lens = lens.with_band(i, variance=first_variance(band, r))
    optimum, terms = on_new_basis(_following_light(lens, model), optimum.renderings, local=False)
    lens = start.with_slope(rounds.with_noise(optimum, terms, final=False), slope)
    terms.clear()  # they are large
    return on_new_basis(_following_light(lens, model), optimum.renderings)


def _following_light(lens: Lens, model: Model) -> Lens:
    """With the companions' shapes and priors brought up to date with their light."""
    given = [name for name, own in model.section("deflectors").items() if "kind" in own]
    return companions.reweighed(companions.with_ellipsoids(lens, given))


class _Search(NamedTuple):
    """What a trial's residuals show. Findings follow the number of their band."""

    shown: list[tuple[int, Findings]]  # even with patches of dust free
    rivals: list[tuple[int, Findings]]  # doubtful galaxies that could take the place of dust
    doubtful: list[list[Blob]]  # in each band
    lane: Lane | None  # of dust, if the lens has one
    dust_gain: float  # in ln evidence


def _searched(
    trial: Optimum, terms: list[LinearTerms], doubtful: list[list[Blob]], model: Model
) -> _Search:
    """Search every band of a trial, in which some blobs are already `doubtful`."""
    shown, rivals, dusts, doubtful = [], [], [], list(doubtful)
    if not model.search and not model.content.get("dust"):
        return _Search([], [], doubtful, None, 0.0)
    for i, (band, r) in enumerate(zip(trial.lens.bands, trial.renderings, strict=True)):
        dusts.append(sought_dust(Leftover(trial.equations, i, r, terms[i])))
        if model.search:
            new = detection.candidates(trial.lens, i, r)
            blobs = doubtful[i] + [x for x in new if detection.is_new(x.place, doubtful[i], band)]
            found, doubtful[i] = findings(dusts[i].leftover, blobs)
            shown += [(i, found)] * bool(found)
            brightest = max(doubtful[i], key=lambda blob: blob.flux, default=Blob(0j, 0, 0))
            if dusts[i].gain > DECISIVE and brightest.flux > _MASSIVE * r.galaxies.sum():
                rivals.append((i, Findings((brightest,))))
    lane = max((x.lane for x in dusts if x.lane), key=lambda x: x.evidence, default=None)
    lane = lane if lane and model.content.get("dust", lane.evidence > _LIKELY) else None
    return _Search(shown, rivals, doubtful, lane, sum(each.gain for each in dusts))


def _revised(
    first: Optimum, slope: Parameter, doubtful: list[list[Blob]], model: Model, multipoles: bool
) -> tuple[Optimum, list[LinearTerms], _Search]:
    """A trial of the flexible model, which is repeated with whatever it shows to be lacking.

    A satellite on the ring bends it, which patches of dust can imitate. So a galaxy that dust would
    explain away is tried too, and kept if it leaves the dust less than half of its evidence.
    """
    optimum, terms = _tried(first, slope, model, multipoles)
    search = _searched(optimum, terms, doubtful, model)
    for _ in range(_REVISIONS):
        if not (additions := search.shown or search.rivals):
            break
        terms.clear()
        revised = rough.with_findings(first, *additions[0], model)
        other, terms = _tried(revised, slope, model, multipoles)
        again = _searched(other, terms, search.doubtful, model)
        if not search.shown and again.dust_gain > search.dust_gain / 2:
            terms.clear()
            break
        first, optimum, search = revised, other, again
    if search.lane:
        terms.clear()
        first = rough.rough_fit(with_dust(first.lens, search.lane))
        optimum, terms = _tried(first, slope, model, multipoles)
    return optimum, terms or linearise(optimum.lens, optimum.renderings), search


def _false_sources(trial: Optimum, terms: list[LinearTerms], model: Model) -> list[str]:
    """The found sources that no band of a trial needs."""
    pairs = enumerate(zip(trial.renderings, terms, strict=True))
    bands = [Leftover(trial.equations, i, *pair) for i, pair in pairs]
    found = (name for name in trial.lens.mass.sources if name not in model.names)
    return [name for name in found if not any(sources.is_confirmed(x, name) for x in bands)]


def flexible(
    first: Optimum, slope: Parameter, doubtful: list[list[Blob]], model: Model, multipoles: bool
) -> Lens:
    """From a rough fit to a model with a host in pixels and corrections to the PSF.

    Which linear terms the pixels can measure, and which objects there are, shows only once the ring
    is fitted well. So trial terms are fitted first.
    """
    optimum, terms, search = _revised(first, slope, doubtful, model, multipoles)
    blobs = [blob for i, found in search.shown if not i for blob in found.blobs]
    blobs += search.doubtful[0]
    lens = with_free_grid(rounds.with_noise(optimum, terms, final=False))
    terms.clear()
    optimum, terms = rounds.one_round(lens, lens.render(jacobian=True))
    false = _false_sources(optimum, terms, model)
    if model.search and (heavier := weighing.with_weighed(optimum.lens, terms, blobs)):
        optimum = rounds.descend(heavier, heavier.render(jacobian=True), terms)
    lens = rounds.with_noise(optimum, terms, final=False)
    lens = weighing.without_empty_masses(lens, optimum, model.names)
    terms.clear()
    lens = reduce(sources.without_source, false, lens)
    lens = with_central_images(lens, model.names) if model.search else lens
    optimum, terms = on_new_basis(_following_light(lens, model), optimum.renderings)
    return with_free_grid(rounds.with_noise(optimum, terms))
