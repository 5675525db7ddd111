"""The first step of a fit: find what the image holds, and choose the parts that describe it.

Every part of the model is chosen here. What comes out is one fixed model.
"""

import logging
from collections.abc import Sequence

from helpers.simulation.prior import Prior
from lensh0.fit import priors
from lensh0.fit.prepare.first_mass import fit_positions
from lensh0.fit.select import companions, rough, sources, start
from lensh0.fit.select.basis import with_basis
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.flexible import flexible, sampled_for_host
from lensh0.fit.select.further_bands import with_band
from lensh0.fit.select.listed import with_listed, with_listed_sources
from lensh0.fit.select.objects import with_objects
from lensh0.fit.solve.evidence import DECISIVE, best_regularisation, best_tolerances
from lensh0.fit.solve.normal_equations import Equations, linearise
from lensh0.fit.solve.optimise import Optimum, optimise
from lensh0.fit.user_priors import with_settings, with_tolerances
from lensh0.inputs.observation import Observation
from lensh0.model.binned_image_data import BinnedImageData
from lensh0.model.deflectors import MAIN, POWER_LAW
from lensh0.model.file import Model
from lensh0.model.image_data import ImageData
from lensh0.model.lens import EXACT, Lens
from lensh0.model.parameters import Parameter

log = logging.getLogger(__name__)
# Reduced chi-squares, of the rough fit and the last, below which Sersic galaxies may be enough.
_WORTH_A_TRY, _NEARLY_FITS = 8.0, 1.3
_HELD = 1e-3  # the standard deviation of gamma while it is held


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
    optimum, blobs = with_objects(optimum, 0, first, model)
    doubtful = [blobs]
    for i in range(1, len(imagings)):
        lens = with_band(optimum.lens, imagings[i], cutouts[i], first.handedness, prior)
        lens = companions.in_band(start.with_envelope(lens, i) if multipoles else lens, i)
        lens = sources.in_band(lens, i)
        optimum = rough.with_spikes(rough.rough_fit(with_listed(lens, i, model, cutouts[i])), i)
        optimum, blobs = with_objects(optimum, i, cutouts[i], model)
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
    optimum = optimise(sampled_for_host(optimum.lens.replace(**tight), True), 15, tolerance=0.003)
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
    return flexible(optimum, slope, doubtful, model, multipoles)
