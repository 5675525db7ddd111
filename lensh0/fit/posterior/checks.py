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
from lensh0.model.image_data import as_complex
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


def _pixels(optimum: Optimum, i: int, cutout: Observation) -> Iterator[Flag]:
    lens, image = optimum.lens, optimum.renderings[i].total
    band, p, imaging = lens.bands[i], lens.parameters, lens.bands[i].imaging
    where = f" in {cutout.name!r}" if i else ""
    yield from (Flag("image", f"in {cutout.name!r}, " * bool(i) + each) for each in cutout.doubts)
    offsets = np.abs(lens.quasars(i) - as_complex(cutout.positions))
    for label, block, offset in zip(LABELS, band.quasars, offsets, strict=False):
        row = p.row(block, "flux")
        if not i and p.values[row] < _MIN_DETECTION * optimum.covariance[row, row] ** 0.5:
            yield Flag("no quasar", f"no quasar is detected at {label}; check its position")
        elif offset > MAX_OFFSET:
            yield Flag("misplaced", f'quasar {label} lies {offset:.2f}" from its position{where}')
    pulls = (imaging.data - image) / np.sqrt(imaging.variance + (_TOLERANCE * image) ** 2)
    for block in band.stars.values():  # what a star leaves says nothing of the lens
        pulls[np.abs(imaging.places - p.point(block)) < 3 * imaging.fwhm] = 0
    width = max(1.0, 0.42 * imaging.fwhm / imaging.scale)
    smooth = ndimage.gaussian_filter(imaging.square(pulls), width).ravel() * 2 * np.pi**0.5 * width
    # Far from the ring, only light that could be a galaxy of some mass matters.
    flux = (
        ndimage.gaussian_filter(imaging.square(imaging.data - image), 2 * width).ravel()
        * 16
        * np.pi
        * width**2
    )
    far = np.abs(imaging.places - p.point(band.galaxies[0].centre)) > 1.5 * p.get(
        POWER_LAW, "theta_E"
    )
    matters = ~far | (np.abs(flux) > _FAINT * optimum.renderings[i].galaxies.sum())
    good, peak = np.isfinite(imaging.variance), np.abs(smooth * matters).argmax()
    blob = abs(smooth[peak]) / max(1, 1.48 * np.median(np.abs(smooth[good])))
    if blob > _MAX_BLOB:
        z = imaging.places[peak] + complex(*cutout.origin)
        yield Flag(
            "unexplained light",
            f'the model misses light by {blob:.0f} sigma at ({z.real:.1f}", {z.imag:.1f}"){where}; '
            "mask it, or list it as a companion",
        )
    elif (chi2 := np.mean(pulls[good] ** 2)) > _MAX_CHI2:
        message = f"the model does not fit the pixels{where} (reduced chi-square {chi2:.1f})"
        yield Flag("poor fit", f"{message}; check the noise map")


def _mass(optimum: Optimum, last_move: float) -> Iterator[Flag]:
    lens, p = optimum.lens, optimum.lens.parameters
    radius = p.get(POWER_LAW, "theta_E")
    for part in lens.mass.members[0].parts:
        if isinstance(part, Multipole) and (share := np.hypot(*p[part.block]) / radius) > _WARPED:
            yield Flag(
                "multipoles",
                f"the multipole of order {part.order} is {share:.0%} of theta_E, far more than any "
                "galaxy's; look for mass that the model lacks, or for a wrong PSF",
            )
    if (miss := lens.mass.near_images(p, lens.quasars()[None]).miss.std() / 2**0.5) > _MAX_MISS:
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
    pixels = (flag for i, cutout in enumerate(cutouts) for flag in _pixels(optimum, i, cutout))
    limits = _limits(optimum, complex(*cutouts[0].origin))
    return (*limits, *_mass(optimum, last_move), *pixels)
