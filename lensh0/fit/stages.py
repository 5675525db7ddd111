"""The pixel fit of one lens, from a first guess to its posterior. A part is added when needed."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from helpers.failure import LensFailure
from helpers.simulation.prior import Prior
from helpers.simulation.render import depth_for
from lensh0.fit import priors
from lensh0.fit.discover import companions, start
from lensh0.fit.discover.basis import with_freedom
from lensh0.fit.discover.cutouts import imaging_of
from lensh0.fit.discover.quasars import in_arrival_order, with_quasars
from lensh0.fit.discover.rough import (
    best_start,
    rough_fit,
    with_envelopes,
    with_objects,
    with_spikes,
)
from lensh0.fit.posterior.checks import Flag, flags_of
from lensh0.fit.posterior.laplace import FitPosterior, posterior_at
from lensh0.fit.solve.evidence import DECISIVE, best_ties, best_widths
from lensh0.fit.solve.linear import Equations, linearise
from lensh0.fit.solve.optimise import Optimum, optimise
from lensh0.fit.solve.rounds import Brief, full_fit
from lensh0.fit.solve.second_family import composite_fit
from lensh0.inputs.observation import Observation
from lensh0.model.binned_image_data import BinnedImageData
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.image_data import ImageData
from lensh0.model.lens import EXACT, Lens

log = logging.getLogger(__name__)
# Reduced chi-squares, of the rough fit and the last, below which Sersic galaxies may be enough.
_WORTH_A_TRY, _NEARLY_FITS = 8.0, 1.3


@dataclass(frozen=True, eq=False)
class PixelFit:
    """The outcome of a fit, in the frame of its first cutout."""

    optimum: Optimum
    posterior: FitPosterior
    cutouts: tuple[Observation, ...]  # one for each band
    flags: tuple[Flag, ...]  # why it should not be trusted
    log_evidence: float = 0.0  # over that of the power law

    @property
    def lens(self) -> Lens:
        """The best model."""
        return self.optimum.lens


def _sampled_for_host(lens: Lens) -> Lens:
    """With a quadrature as fine as each band's host needs, which grows with its signal to noise."""
    for i, band in enumerate(lens.bands):
        sky = band.imaging.sky_variance**0.5
        flux = np.exp(lens.parameters.get(band.host, "ln_flux"))
        lens = lens.with_band(i, depth=min(depth_for(0.013 * flux / sky), 5))
    return lens


def _rigid(lens: Lens, ties: tuple[float, float]) -> Optimum | None:
    """The fit of Sersic galaxies and the given PSF, unless the evidence asks for more."""
    for i, band in enumerate(lens.bands):
        lens = lens.with_band(i, variance=band.imaging.variance)
    optimum = optimise(lens.replace(astrometry=max(ties[0], 1e-3)), 5, tolerance=3)
    if optimum.chi2 > 1.1 * _NEARLY_FITS:
        return None
    lens = _sampled_for_host(optimum.lens.replace(astrometry=ties[0], misalignment=ties[1]))
    optimum = optimise(lens, 15, tolerance=0.003)
    loose = best_ties(optimum.equations, *ties, DECISIVE)
    if (loose.astrometry, loose.misalignment) != ties:
        optimum = optimise(loose, 25, tolerance=0.003)
    log.debug("rigid: chi2 %.2f, shortfall %.3f", optimum.chi2, optimum.shortfall)
    if optimum.chi2 > _NEARLY_FITS:
        return None
    free = with_freedom(optimum.lens, optimum.renderings, few=True)
    terms = linearise(free, optimum.renderings)
    equations = Equations.of(free, optimum.renderings, terms)
    gain = sum(best_widths(equations, i, own, 8, False, False)[1] for i, own in enumerate(terms))
    log.debug("linear terms gain %.1f", gain)
    return optimum if gain < DECISIVE else None


def _rough(
    imagings: tuple[ImageData, ...],
    cutouts: tuple[Observation, ...],
    prior: Prior,
    multipoles: bool,
) -> tuple[Optimum, Brief]:
    """Every band and every object, fitted roughly."""
    first, ties = (
        cutouts[0],
        (priors.ASTROMETRY, priors.MISALIGNMENT) if multipoles else (EXACT, EXACT),
    )
    lens = start.first_model(imagings[0], first, prior, multipoles, max(ties[1], 0.01))
    lens = start.with_envelope(lens, 0) if multipoles else lens
    for companion in first.companions:
        lens = companions.with_listed(lens, companion)
    # A Sersic profile in place of a real host would pull the slope astray.
    slope = lens.parameters.blocks[POWER_LAW]["gamma"]
    optimum = rough_fit(start.with_slope(lens, slope._replace(std=1e-3)), 3)
    optimum = best_start(with_spikes(optimum, 0), first.source == "supernova")
    optimum, doubtful = with_objects(optimum, 0, first)
    for i in range(1, len(imagings)):
        lens = start.with_band(optimum.lens, imagings[i], cutouts[i], first.handedness, prior)
        lens = companions.in_band(start.with_envelope(lens, i) if multipoles else lens, i)
        optimum = with_objects(with_spikes(rough_fit(lens), i), i, cutouts[i])[0]
    return optimum, Brief(
        slope,
        ties,
        priors.HOST_CENTRE if multipoles else priors.PAPER_HOST_CENTRE,
        first.companions,
        doubtful,
    )


def fit_pixels(
    observation: Observation, prior: Prior, multipoles: bool, rng: np.random.Generator
) -> PixelFit:
    """Fit all the bands of a lens, under the `prior` of a population or `priors.BROAD`.

    Without `multipoles` the lens is a perfect ellipsoid, on which its light is centred and whose
    images the quasars mark exactly, unless the pixels show otherwise.

    A lens without positions gets those of the quasars in its image, in order of arrival.
    """
    # The caller has the files' doubts. Those that arise from here on become flags.
    first, *others = (replace(each, doubts=()) for each in (observation, *observation.bands))
    if unlabelled := not len(first.positions):
        first = with_quasars(first)
    imagings, cutouts = zip(*map(imaging_of, (first, *others)), strict=True)
    try:
        with np.errstate(all="ignore"):
            optimum, brief = _rough(imagings, cutouts, prior, multipoles)
            simple = len(imagings) == 1 and len(optimum.lens.bands[0].galaxies) == 1
            rigid = None
            if simple and optimum.chi2 < _WORTH_A_TRY:
                lens = start.with_slope(start.without_blur(optimum.lens), brief.slope)
                rigid = _rigid(lens, brief.ties) or _rigid(
                    lens.with_band(0, imaging=BinnedImageData(lens.bands[0].imaging)), brief.ties
                )
            if rigid:
                optimum, scatter = rigid, 0 * rigid.covariance
            else:
                optimum = with_envelopes(optimum)
                optimum = optimum._replace(lens=_sampled_for_host(start.without_blur(optimum.lens)))
                optimum, scatter = full_fit(optimum, brief, rng)
            if unlabelled:
                optimum = optimum._replace(lens=in_arrival_order(optimum.lens))
                places = optimum.lens.quasars()
                cutouts = (replace(cutouts[0], positions=np.c_[places.real, places.imag]),)
            posterior = posterior_at(optimum, scatter, prior, rng)
    except np.linalg.LinAlgError as error:
        raise LensFailure("the pixel fit broke down: no lens model resembles this image") from error
    return PixelFit(optimum, posterior, cutouts, flags_of(optimum, cutouts))


def refit_as_composite(fit: PixelFit, rng: np.random.Generator) -> PixelFit:
    """A finished fit, with stars in a halo in place of its power law."""
    try:
        with np.errstate(all="ignore"):
            optimum, scatter, gain = composite_fit(fit.optimum)
            posterior = posterior_at(optimum, scatter, fit.posterior.prior, rng)
    except np.linalg.LinAlgError as error:
        raise LensFailure("the fit of stars in a halo broke down") from error
    return PixelFit(optimum, posterior, fit.cutouts, flags_of(optimum, fit.cutouts), gain)
