"""Whether the network's answer can be trusted. Each check yields its reasons for doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from helpers.failure import LensFailure
from helpers.lensing import model as m
from helpers.simulation.prior import LABELS
from lensh0.fit.posterior.checks import MAX_OFFSET, unusual_slope
from lensh0.mocks.varied_images import MockPopulation
from lensh0.network.features.first_guess import image_terms, smoothed
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.features.stamps import PLACES
from lensh0.network.resnet import Chances

_QUASAR, _GALAXY = 2.0, 5.0  # sigma at which each counts as detected
_MAX_MISS = 0.01  # rms between the quasars and the model's images, over the ring's radius
_TOLERANCES = {"galaxy": 0.1, "host": 0.25, "quasars": 0.3, "others": 0.5}  # shares of the light
_MAX_CHI2 = 3.0  # reduced, with those tolerances
_MAX_BLOB = 14.0  # sigma of one patch of residuals
_RESOLVED = 1.5  # the ring's diameter over the PSF's FWHM
_FLATTEST = 0.3  # the least axis ratio in the training set
_MOST_SHEAR = 0.4  # in the training set
_MAX_CHANCES = Chances(odd_slope=0.15, two_deflectors=0.05, companion=0.35, lost=0.05)
ODD_SLOPE = "the pixels suit a slope beyond the network's prior"
_DOUBTS = (
    ODD_SLOPE,
    "the lens may be two galaxies",
    "a second galaxy of some mass seems to lie near the ring",
    "the network's first fit of the pixels seems to have gone astray",
)


def _detections(fit: QuickFit) -> Iterator[str]:
    equations, stamp = fit.equations, fit.stamp
    picks = np.eye(len(equations.pull))[equations.where["quasars"]]
    errors = np.linalg.norm(
        linalg.solve_triangular(equations.solve()[1], picks.T, lower=True), axis=0
    )
    found = fit.blocks["quasars"].values > _QUASAR * errors
    # A faint quasar may hide in the core of its host, but then that is seen in its place.
    lensed = (fit.parts["host"] + fit.parts["quasars"] + fit.residual) / fit.variance
    for label, seen, place in zip(LABELS, found, fit.places, strict=False):
        psf = fit.blur.point(place)[0]
        hidden = found.any() and psf @ lensed > _GALAXY * np.sqrt(psf**2 @ (1 / fit.variance))
        if not seen and not hidden:
            yield f"no quasar is detected at {label}; check its position"
    galaxy, ring = (
        np.sum(light * np.abs(light) / fit.variance) > _GALAXY**2
        for light in (fit.parts["galaxy"], fit.parts["host"])
    )
    if not galaxy and not (ring and len(found) == 4):
        yield "no lens galaxy is detected between the quasars"
    if 2 * stamp.radius < _RESOLVED * stamp.fwhm:
        yield "the quasars are too close together for this PSF"


class Misfit(NamedTuple):
    """The quick fit's residuals at the ring, over the noise and a generous share of the light."""

    chi2: float  # reduced
    blob: float  # the largest patch, in sigma
    place: complex  # of that patch, in the stamp
    miss: float  # rms between the quasars and the quick fit's images, over the ring's radius


def misfit_of(fit: QuickFit) -> Misfit:
    """Over the pixels within 1.6 theta_E of the lens. Raises LensFailure if all are masked."""
    stamp, model, parts = fit.stamp, fit.model, fit.parts
    near = np.abs(PLACES - complex(*model[:2])) < 1.6 * model[m.THETA_E] + stamp.fwhm
    near &= np.isfinite(stamp.variance)
    if not near.any():
        raise LensFailure("the lens seems to lie where the image is masked")
    allowed = sum((share * parts[name]) ** 2 for name, share in _TOLERANCES.items())
    allowed += smoothed(0.15 * (parts["quasars"] + parts["others"]), 1.5) ** 2
    pulls = (fit.residual / np.sqrt(stamp.variance + allowed)).clip(-8, 8)
    width = max(1.3, 0.42 * stamp.fwhm)
    smooth = np.abs(smoothed(pulls, width)) * 2 * np.pi**0.5 * width * near
    return Misfit(
        float(np.mean(pulls[near] ** 2)),
        float(smooth.max() / max(1, 1.48 * np.median(smooth[near]))),
        complex(PLACES[smooth.argmax()]),
        float(np.sqrt(np.mean(image_terms(model, fit.places, fit.steps)[0] ** 2)) / stamp.radius),
    )


def _residuals(fit: QuickFit, origin: complex) -> Iterator[str]:
    stamp = fit.stamp
    chi2, blob, place, miss = misfit_of(fit)
    if chi2 > _MAX_CHI2:
        yield f"one power law does not fit the pixels (reduced chi-square {chi2:.1f})"
    elif blob > _MAX_BLOB:
        z = place * stamp.scale + stamp.centre + origin
        yield f'one power law misses light by {blob:.0f} sigma at ({z.real:.1f}", {z.imag:.1f}")'
    if miss > _MAX_MISS:
        mas = 1000 * miss * stamp.radius * stamp.scale
        yield f"one power law misses the quasars' positions by {mas:.0f} mas"


def pixel_doubts(fit: QuickFit, listed: np.ndarray, origin: complex) -> Iterator[str]:
    """What the quick fit leaves unexplained. `listed` (k,) are the catalogue's places, in arcsec.

    `origin` is added to the places that are named.
    """
    stamp = fit.stamp
    offsets = np.abs(fit.places * stamp.scale + stamp.centre - listed)
    for label, offset in zip(LABELS, offsets, strict=False):
        if offset > MAX_OFFSET:
            yield f'quasar {label} lies {offset:.2f}" from its position'
    yield from _detections(fit)
    yield from _residuals(fit, origin)


def prior_doubts(mean: np.ndarray, chances: Chances, population: MockPopulation) -> Iterator[str]:
    """Whether a model (11,) lies beyond the training set, or the network thinks that it may."""
    for chance, most, doubt in zip(chances, _MAX_CHANCES, _DOUBTS, strict=True):
        if chance > most:
            yield f"{doubt} (probability {chance:.2f})"
    e = np.hypot(mean[m.E1], mean[m.E2])
    low, high = population.theta_E
    for name, value, least, most in (
        ("theta_E", mean[m.THETA_E], 0.9 * low, high),
        ("q", (1 - e) / (1 + e), 0.9 * _FLATTEST, 1),
        ("shear", np.hypot(mean[m.GAMMA1], mean[m.GAMMA2]), 0, _MOST_SHEAR),
    ):
        if not least <= value <= most:
            yield f"{name} is {value:.3f}, outside the network's range of {least:.2f} to {most:.2f}"
    yield unusual_slope(mean[m.GAMMA])
