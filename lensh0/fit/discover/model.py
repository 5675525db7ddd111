"""The first step of a fit: find what the image holds, and choose the parts that describe it.

Every part of the model is chosen here. What comes out is one fixed model.
"""

import logging
from collections.abc import Sequence

import numpy as np

from helpers.simulation.prior import Prior
from helpers.simulation.render import depth_for
from lensh0.fit import priors
from lensh0.fit.discover import companions, detection, rough, sources, start, weighing
from lensh0.fit.discover.basis import on_new_basis, with_basis, with_free_grid
from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.dust import Dust, sought_dust
from lensh0.fit.discover.first_mass import fit_positions
from lensh0.fit.discover.frames import with_band
from lensh0.fit.discover.leftover import Leftover
from lensh0.fit.discover.listed import with_listed, with_listed_sources
from lensh0.fit.discover.rough_noise import first_variance
from lensh0.fit.discover.search import Findings, findings
from lensh0.fit.solve import rounds
from lensh0.fit.solve.evidence import DECISIVE, best_regularisation, best_tolerances
from lensh0.fit.solve.linear import Equations, LinearTerms, linearise
from lensh0.fit.solve.optimise import Optimum, optimise
from lensh0.fit.user_priors import with_settings, with_tolerances
from lensh0.inputs.observation import Observation
from lensh0.model.binned_image_data import BinnedImageData
from lensh0.model.deflectors import MAIN, POWER_LAW, source_block
from lensh0.model.file import Model
from lensh0.model.host import HOST_OFFSET
from lensh0.model.image_data import ImageData
from lensh0.model.lens import EXACT, Lens
from lensh0.model.parameters import Parameter, position

log = logging.getLogger(__name__)
# Reduced chi-squares, of the rough fit and the last, below which Sersic galaxies may be enough.
_WORTH_A_TRY, _NEARLY_FITS = 8.0, 1.3
_REVISIONS = 2  # the most times that a trial of the flexible model is repeated
_HELD = 1e-3  # the standard deviation of gamma while it is held


def _sampled_for_host(lens: Lens) -> Lens:
    """With a quadrature as fine as each band's host needs, which grows with its signal to noise."""
    for i, band in enumerate(lens.bands):
        sky = band.imaging.sky_variance**0.5
        flux = np.exp(lens.parameters.get(band.host, "ln_flux"))
        lens = lens.with_band(i, depth=min(depth_for(0.013 * flux / sky), 5))
    return lens


def _rough(
    imagings: Sequence[ImageData],
    cutouts: Sequence[Observation],
    prior: Prior,
    multipoles: bool,
    model: Model,
) -> tuple[Optimum, Parameter, list[list[Blob]]]:
    """Every band and object fitted roughly; the prior of gamma; each band's blobs in doubt.

    A Sersic profile in place of a real host would pull the slope astray, so gamma is held.
    """
    first, misalignment = cutouts[0], priors.MISALIGNMENT if multipoles else 0.01
    lens = start.first_model(imagings[0], first, prior, multipoles, misalignment)
    if settings := model.settings(MAIN):
        lens = with_settings(lens, MAIN, settings, complex(*first.origin), model.where)
    lens = start.with_envelope(lens, 0) if multipoles else lens
    lens = with_listed(lens, 0, model, first)
    if settings:
        lens = lens.replace(parameters=fit_positions(lens.mass, lens.parameters, lens.quasars()))
    slope, gamma = (
        lens.parameters.blocks[POWER_LAW]["gamma"],
        lens.parameters.get(POWER_LAW, "gamma"),
    )
    held = slope._replace(mean=gamma, std=min(slope.std, _HELD))
    optimum = rough.with_spikes(rough.rough_fit(start.with_slope(lens, held), 3), 0)
    optimum = rough.best_start(optimum, first.source == "supernova")
    optimum = with_listed_sources(optimum, model, first)
    optimum, blobs = rough.with_objects(optimum, 0, first, model)
    doubtful = [blobs]
    for i in range(1, len(imagings)):
        lens = with_band(optimum.lens, imagings[i], cutouts[i], first.handedness, prior)
        lens = companions.in_band(start.with_envelope(lens, i) if multipoles else lens, i)
        lens = sources.in_band(lens, i)
        optimum = rough.with_spikes(rough.rough_fit(with_listed(lens, i, model, cutouts[i])), i)
        optimum, blobs = rough.with_objects(optimum, i, cutouts[i], model)
        doubtful.append(blobs)
    return optimum, slope, doubtful


def _rigid(lens: Lens) -> Lens | None:
    """The fit of Sersic galaxies and the given PSF, unless the evidence asks for more."""
    tight = {"astrometry": lens.astrometry, "misalignment": lens.misalignment}
    loose = {"astrometry": max(lens.astrometry, 1e-3), "misalignment": max(lens.misalignment, 0.01)}
    lens = lens.with_band(0, variance=lens.bands[0].imaging.variance)
    optimum = optimise(lens.replace(**loose), 5, tolerance=3)
    if optimum.chi2 > 1.1 * _NEARLY_FITS:
        return None
    optimum = optimise(_sampled_for_host(optimum.lens.replace(**tight)), 15, tolerance=0.003)
    best = best_tolerances(optimum.equations, DECISIVE)
    if any(value > 1.5 * tight[name] for name, value in best.items()):
        optimum = optimise(optimum.lens.replace(**best), 25, tolerance=0.003)
    log.debug("rigid: chi2 %.2f, remaining chi2 %.3f", optimum.chi2, optimum.remaining_chi2)
    if optimum.chi2 > _NEARLY_FITS:
        return None
    free = with_basis(optimum.lens, optimum.renderings, few=True)
    terms = linearise(free, optimum.renderings)
    equations = Equations.of(free, optimum.renderings, terms)
    gain = best_regularisation(equations, 0, terms[0], 8, local=False, floors=False)[1]
    log.debug("linear terms gain %.1f", gain)
    return optimum.lens if gain < DECISIVE else None


def _tried(
    optimum: Optimum, slope: Parameter, model: Model, multipoles: bool
) -> tuple[Optimum, list[LinearTerms]]:
    """From a rough fit to one with trial terms for the sources, the PSF and the light.

    gamma is held until the noise at the quasars is known.
    """
    lens = _sampled_for_host(start.without_blur(optimum.lens))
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


def _searched(
    trial: Optimum, terms: list[LinearTerms], doubtful: list[list[Blob]], model: Model
) -> tuple[list[tuple[int, Findings]], list[float]]:
    """What a trial's residuals show in each band, after its number; and the angles of any dust.

    Objects and sources must show with that dust free. `doubtful` holds each band's blobs that are
    in doubt, and is brought up to date.
    """
    shown, dusts, wanted = [], [], model.content.get("dust", model.search)
    for i, (band, r) in enumerate(zip(trial.lens.bands, trial.renderings, strict=True)):
        leftover = Leftover(trial.equations, i, r, terms[i])
        dusts.append(sought_dust(leftover) if wanted else Dust(0.0, None))
        if model.search:
            new = detection.candidates(trial.lens, i, r)
            blobs = doubtful[i] + [x for x in new if detection.is_new(x.place, doubtful[i], band)]
            found, doubtful[i] = findings(dusts[i].leftover or leftover, blobs)
            shown += [(i, found)] * bool(found)
    dusty = model.content.get("dust", any(each.leftover for each in dusts))
    return shown, [each.angle for each in dusts if dusty]


def _flexible(
    first: Optimum, slope: Parameter, doubtful: list[list[Blob]], model: Model, multipoles: bool
) -> Lens:
    """From a rough fit to a model with a host in pixels and corrections to the PSF.

    Which linear terms the pixels can measure, and which objects there are, shows only once the ring
    is fitted well. So trial terms are fitted first. If they leave something that the model lacks,
    the rough fit gets it, and the trial is repeated.
    """
    optimum, terms = _tried(first, slope, model, multipoles)
    for left in reversed(range(_REVISIONS + 1)):
        shown, angles = _searched(optimum, terms, doubtful, model)
        if not shown or not left:
            break
        terms.clear()
        first = rough.with_findings(first, *shown[0], model)
        optimum, terms = _tried(first, slope, model, multipoles)
    if angles:
        lens = rounds.with_noise(optimum, terms, final=False)
        for i, angle in enumerate(angles):
            lens = lens.with_band(i, dust_angle=angle)
        terms.clear()
        optimum, terms = on_new_basis(lens, optimum.renderings)
    lens = with_free_grid(rounds.with_noise(optimum, terms, final=False))
    terms.clear()
    optimum, terms = rounds.one_round(lens, lens.render(jacobian=True))
    if model.search and (heavier := weighing.with_weighed(optimum.lens, terms, doubtful[0])):
        optimum = rounds.descend(heavier, heavier.render(jacobian=True), terms)
    lens = rounds.with_noise(optimum, terms, final=False)
    lens = weighing.without_empty_masses(lens, optimum, model.names)
    terms.clear()
    for name in lens.mass.sources:
        row = optimum.lens.parameters.row(source_block(name), "ratio")
        ratio = optimum.lens.parameters.values[row], optimum.covariance[row, row] ** 0.5
        if name not in model.names and sources.is_part_of_host(lens, name, *ratio):
            lens = sources.without_source(lens, name)
    optimum, terms = on_new_basis(_following_light(lens, model), optimum.renderings)
    return with_free_grid(rounds.with_noise(optimum, terms))


def discover(
    imagings: Sequence[ImageData],
    cutouts: Sequence[Observation],
    prior: Prior,
    multipoles: bool,
    model: Model,
) -> Lens:
    """The lens of some bands, with the parts that `model` lists and those that the pixels ask for.

    Its parameters lie near their best values. `model` already holds the catalogue's companions.
    """
    optimum, slope, doubtful = _rough(imagings, cutouts, prior, multipoles, model)
    least = {"astrometry": priors.ASTROMETRY, "misalignment": priors.MISALIGNMENT}
    lens = with_tolerances(
        optimum.lens,
        least if multipoles else dict.fromkeys(least, EXACT),
        model,
    )
    alone = len(imagings) == len(lens.bands[0].galaxies) == len(lens.bands[0].lensed) == 1
    if alone and not model.content.get("dust") and optimum.chi2 < _WORTH_A_TRY:
        plain = start.with_slope(start.without_blur(lens), slope)
        binned = BinnedImageData(plain.bands[0].imaging)
        if rigid := _rigid(plain) or _rigid(plain.with_band(0, imaging=binned)):
            return rigid
    loose = {name: getattr(optimum.lens, name) for name in lens.least_tolerances}
    optimum = rough.with_envelopes(optimum._replace(lens=lens.replace(**loose)))
    return _flexible(optimum, slope, doubtful, model, multipoles)
