"""Whether a pixel fit can be trusted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from helpers.simulation.prior import LABELS
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.user_priors import addresses, column_name, to_file
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.image_data import SIGMA_PER_FWHM, as_complex
from lensh0.model.mass import Multipole

_TOLERANCE = 0.1  # share of a pixel's light that the model may miss
_MAX_CHI2, _MAX_BLOB, _MIN_DETECTION = 3.0, 7.0, 3.0
_FAINT = 0.02  # of the lens galaxy's flux
MAX_OFFSET = 0.25  # arcsec between a quasar and its place in the catalogue
# The rms error of the deflection, in arcsec along each axis, that substructure cannot explain. The
# delays depend on this error (Birrer & Treu 2019), and an image moves by its stretch times as much.
_MAX_MISS = 0.01
# Nearly any lens can make two images. An astrometric tolerance as loose as this, in arcsec, marks a
# wrong optimum.
_LOOSE_DOUBLE = 0.012
_UNSETTLED = 0.5  # sigma by which gamma or a Fermat potential still moves
_SLOPES = (1.65, 2.55)
_WARPED = 0.1  # a multipole's amplitude over theta_E, which is some ten times the usual
_PRESSED = 1.0  # sigma by which the best value would pass a user's limit


class Flag(NamedTuple):
    """One reason for distrust."""

    code: str
    message: str


def _quasars(optimum: Optimum, i: int, cutout: Observation) -> Iterator[Flag]:
    """Those of band i that are missing, or lie far from their listed positions."""
    lens = optimum.lens
    offsets = np.abs(lens.quasars(i) - as_complex(cutout.positions))
    for label, block, offset in zip(LABELS, lens.bands[i].quasars, offsets, strict=False):
        row = lens.parameters.row(block, "flux")
        flux, error = lens.parameters.values[row], optimum.covariance[row, row] ** 0.5
        if i == 0 and flux < _MIN_DETECTION * error:
            yield Flag("no quasar", f"no quasar is detected at {label}; check its position")
        elif offset > MAX_OFFSET:
            message = f'quasar {label} lies {offset:.2f}" from its position{_in_band(i, cutout)}'
            yield Flag("misplaced", message)


def _in_band(i: int, cutout: Observation) -> str:
    """The words that name a further band in a message."""
    return f" in {cutout.name!r}" if i else ""


def _worst_blob(optimum: Optimum, i: int, pulls: np.ndarray) -> tuple[complex, float]:
    """Where band i's `pulls` (pixels,) have their highest peak in arcsec, and its sigmas."""
    p, band, rendering = optimum.lens.parameters, optimum.lens.bands[i], optimum.renderings[i]
    imaging = band.imaging
    width = max(1.0, SIGMA_PER_FWHM * imaging.fwhm / imaging.scale)  # pixels
    smooth = ndimage.gaussian_filter(imaging.square(pulls), width).ravel() * 2 * np.pi**0.5 * width
    # Far from the ring, only light that could be a galaxy of some mass matters.
    residual = imaging.square(imaging.data - rendering.total)
    flux = ndimage.gaussian_filter(residual, 2 * width).ravel() * 16 * np.pi * width**2
    distance = np.abs(imaging.places - p.point(band.galaxies[0].centre))
    near = distance <= 1.5 * p.get(POWER_LAW, "theta_E")
    bright = np.abs(flux) > _FAINT * rendering.galaxies.sum()
    peak = np.abs(smooth * (near | bright)).argmax()
    scatter = 1.48 * np.median(np.abs(smooth[np.isfinite(imaging.variance)]))
    return imaging.places[peak], abs(smooth[peak]) / max(1, scatter)


def _residuals(optimum: Optimum, i: int, cutout: Observation) -> Iterator[Flag]:
    """Light in band i that the model misses, at one place or everywhere."""
    p, band = optimum.lens.parameters, optimum.lens.bands[i]
    imaging, image = band.imaging, optimum.renderings[i].total
    pulls = (imaging.data - image) / np.sqrt(imaging.variance + (_TOLERANCE * image) ** 2)
    for block in band.stars.values():  # what a star leaves says nothing of the lens
        pulls[np.abs(imaging.places - p.point(block)) < 3 * imaging.fwhm] = 0
    place, sigmas = _worst_blob(optimum, i, pulls)
    chi2 = np.mean(pulls[np.isfinite(imaging.variance)] ** 2)
    where = _in_band(i, cutout)
    if sigmas > _MAX_BLOB:
        z = place + complex(*cutout.origin)
        yield Flag(
            "unexplained light",
            f'the model misses light by {sigmas:.0f} sigma at ({z.real:.1f}", {z.imag:.1f}")'
            f"{where}; mask it, or list it as a companion",
        )
    elif chi2 > _MAX_CHI2:
        message = f"the model does not fit the pixels{where} (reduced chi-square {chi2:.1f})"
        yield Flag("poor fit", f"{message}; check the noise map")


def _mass(optimum: Optimum, last_move: float) -> Iterator[Flag]:
    """A mass that is unlike any galaxy's, that misses the quasars, or that still moves."""
    lens, p = optimum.lens, optimum.lens.parameters
    radius = p.get(POWER_LAW, "theta_E")
    for part in lens.mass.members[0].parts:
        if not isinstance(part, Multipole):
            continue
        share = np.hypot(*p[part.block]) / radius
        if share > _WARPED:
            yield Flag(
                "multipoles",
                f"the multipole of order {part.order} is {share:.0%} of theta_E, far more than any "
                "galaxy's; look for mass that the model lacks, or for a wrong PSF",
            )
    miss = lens.mass.near_images(p, lens.quasars()[None]).miss.std() / 2**0.5
    if miss > _MAX_MISS:
        yield Flag(
            "astrometry",
            f"the mass that fits the ring sends the quasars to sources {1000 * miss:.0f} mas "
            "apart; look for a companion that the model lacks",
        )
    elif (
        len(lens.quasars()) == 2
        and "astrometry" in lens.least_tolerances
        and lens.astrometry >= _LOOSE_DOUBLE
    ):
        yield Flag(
            "astrometry",
            "the ring and the two quasars ask for different masses, which a double cannot "
            "settle; look for a companion that the model lacks",
        )
    if max(last_move, optimum.remaining_chi2**0.5 / 3) > _UNSETTLED:
        yield Flag("not converged", "the fit did not converge; try a model file with fewer objects")


def _limits(optimum: Optimum, origin: complex) -> Iterator[Flag]:
    """The limits of the model file that hold a parameter away from what the pixels ask for."""
    lens = optimum.lens
    beyond = optimum.outward * np.diag(optimum.covariance) ** 0.5  # sigmas, were it set free
    for name, priors in lens.priors.items():
        for key, prior in priors.items():
            row = lens.parameters.row(*addresses(lens, name)[key])
            side, limit = ("upper", prior.high) if beyond[row] > 0 else ("lower", prior.low)
            if limit is None or prior.std == 0 or (key, limit) == ("theta_E", 0):
                continue  # it has no such limit, or it is fixed, or it cannot be negative
            value = to_file(key, lens.parameters.values[row] + optimum.step[row], origin)
            if abs(beyond[row]) > _PRESSED and np.isclose(value, limit, atol=1e-4):
                yield Flag(
                    "limit",
                    f"{column_name(name, key)} presses against the model file's {side} limit of "
                    f"{limit:g}, which then decides H0; widen that prior",
                )


def unusual_slope(gamma: float) -> str:
    """A reason for distrust if the posterior's mean slope is unlike any galaxy lens's; else ""."""
    if _SLOPES[0] < gamma < _SLOPES[1]:
        return ""
    return (
        f"gamma is {gamma:.2f}, outside the {_SLOPES[0]} to {_SLOPES[1]} of single galaxies; "
        "a group, dust or a wrong PSF can cause this"
    )


def flags_of(
    optimum: Optimum, cutouts: Sequence[Observation], last_move: float = 0.0
) -> tuple[Flag, ...]:
    """Every way in which the model fails to describe a lens, whose bands are `cutouts`.

    `last_move` is that of its `Solution`.
    """
    flags = [*_limits(optimum, complex(*cutouts[0].origin)), *_mass(optimum, last_move)]
    for i, cutout in enumerate(cutouts):
        for doubt in cutout.doubts:
            flags.append(Flag("image", f"in {cutout.name!r}, {doubt}" if i else doubt))
        flags += _quasars(optimum, i, cutout)
        flags += _residuals(optimum, i, cutout)
    return tuple(flags)
