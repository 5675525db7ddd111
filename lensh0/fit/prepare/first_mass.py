"""Where the lens galaxy is, and a mass that gives the quasars' positions."""

import numpy as np
from scipy import ndimage

from helpers.simulation.prior import Prior
from lensh0.fit.prepare.first_psf import quasar_light
from lensh0.fit.priors import MULTIPOLES, normal_priors
from lensh0.model.deflectors import CENTRE, POWER_LAW, SHEAR, SOURCE, Deflector, Deflectors
from lensh0.model.image_data import ImageData
from lensh0.model.mass import MassPart, Multipole, PowerLaw, Shear
from lensh0.model.parameters import Parameter, Parameters, position


def fit_positions(
    mass: Deflectors,
    p: Parameters,
    quasars: np.ndarray,
    centre_error: float = 0.01,
    miss_error: float = 0.005,
) -> Parameters:
    """The least change of the mass that traces `quasars` (k,) to one source. The slope stays.

    The errors, of the lens's centre and of where the rays land, are in arcsec.
    """
    rows = mass.rows(p)
    start = p.values.copy()
    # How far each parameter may move: the companions stay put, and change their masses little.
    std = p.priors[1].copy()
    for companion in mass.members[1:]:
        std[p.rows[companion.centre]] = 1e-4
        for part in companion.parts:
            std[p.rows[part.block]] *= 0.3
    std[p.rows[CENTRE]] = centre_error
    std[p.row(POWER_LAW, "gamma")] = 1e-3
    std = np.where(p.free, std, p.priors[1])
    for _ in range(12):
        rays = mass.trace(p, quasars[None], {})
        jacobian = np.array([rays.derivatives[row] * np.ones_like(rays.miss) for row in rows])[:, 0]
        jacobian = np.c_[jacobian.real, jacobian.imag] * std[rows, None] / miss_error
        miss = np.r_[rays.miss[0].real, rays.miss[0].imag] / miss_error
        gradient = -jacobian @ miss - ((p.values - start) / std)[rows]
        step = np.linalg.solve(jacobian @ jacobian.T + np.eye(len(rows)), gradient)
        values = p.values.copy()
        values[rows] += std[rows] * step / max(1, np.abs(step).max() / 2)
        p = p.at(values)
        if np.abs(step).max() < 0.003:
            break
    return p


def main_lens(
    centre: complex, quasars: np.ndarray, prior: Prior, multipoles: bool
) -> tuple[Deflector, Parameters]:
    """A round lens at `centre`, as large as the ring of `quasars` (k,), with its priors."""
    normal = normal_priors(prior)
    radius = float(np.abs(quasars - centre).mean())
    p = Parameters().add(CENTRE, **position(centre, 0.3)).add(SOURCE, **position(0j, 3.0))
    p = p.add(POWER_LAW, theta_E=Parameter(radius, radius, 0.05, 20), **normal["mass"])
    p = p.add(SHEAR, **normal["shear"])
    parts: list[MassPart] = [PowerLaw(POWER_LAW), Shear(SHEAR)]
    if multipoles:
        for order, share in MULTIPOLES.items():
            parts.append(Multipole(f"multipole {order}", order))
            amplitude = Parameter(0, share * radius)
            p = p.add(parts[-1].block, a=amplitude, b=amplitude)
    return Deflector(CENTRE, tuple(parts)), p


def between(places: np.ndarray, quasars: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """How likely the lens of 2 or 4 quasars is at each of some `places`, from 0 to 1.

    Four images surround it at similar distances. Two have it near their line, and nearer the
    fainter.
    """
    if len(quasars) == 4:
        offsets = quasars[:, None] - places + 1e-9
        radii = np.abs(offsets)
        lopsided = np.abs((offsets / radii).mean(0))
        pulls = np.hypot(np.log(radii).std(0) / 0.25, (lopsided - 0.5).clip(0) / 0.08)
    else:
        bright, faint = quasars[np.argsort(-fluxes)]
        along = (places - bright) / (faint - bright)
        pulls = np.hypot(np.maximum(np.abs(along.real - 0.62) - 0.2, 0) / 0.08, along.imag / 0.12)
    return np.exp(-(pulls**2) / 2)


def nearest_peak(imaging: ImageData, light: np.ndarray, chances: np.ndarray) -> complex:
    """The brightest place beside the one that has most `light` times `chances`, each (pixels,)."""
    best = imaging.places[np.argmax(light * chances)]
    near = np.abs(imaging.places - best) < max(0.12, 0.75 * imaging.fwhm)
    return complex(imaging.places[np.argmax(light * near)])


def lens_centre(imaging: ImageData, quasars: np.ndarray, prior: Prior) -> complex:
    """The brightest light that is not the quasars', near where their positions put a lens."""
    light, fluxes, _ = quasar_light(imaging, quasars)
    chances = between(imaging.places, quasars, fluxes)
    if len(quasars) == 4:  # a lens model says more, unless a companion has moved the images
        deflector, p = main_lens(complex(imaging.places[chances.argmax()]), quasars, prior, False)
        expected = fit_positions(Deflectors((deflector,)), p, quasars, 1.0).point(CENTRE)
        pulls = np.abs(imaging.places - expected) / (0.17 * np.abs(quasars - expected).mean())
        chances *= 0.25 + np.exp(-(pulls**2) / 2)
    # Under a quasar the rest of the light is unknown, and counts for little.
    rest = (imaging.data - light).clip(0) - 0.15 * np.abs(light)
    rest = imaging.filled(rest, rise=0.3)  # a masked core is still the peak
    width = max(0.08, 0.5 * imaging.fwhm) / imaging.scale
    smooth = ndimage.gaussian_filter(rest, width).ravel().clip(0)
    return nearest_peak(imaging, smooth + imaging.sky_variance**0.5, chances)
