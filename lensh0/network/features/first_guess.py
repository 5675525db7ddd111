"""Where the quick fit starts: the lens galaxy's peak, and a mass that fits the quasars' places."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from helpers.compilation import compiled
from helpers.lensing import model as m
from lensh0.model import whole_lens as whole
from lensh0.network.features.least_squares import normal_equations
from lensh0.network.features.light_basis import (
    SKY,
    Blur,
    lattice_of,
    round_blobs,
    source_grid,
    source_plane,
)
from lensh0.network.features.stamps import PLACES, SIDE, Stamp

N_MASS = whole.SATELLITE_X  # the parameters that the quick fit fits
_MOST_MAGNIFIED = 15.0  # along either axis, so that an image near a critical curve stays usable
_COARSE = lattice_of(0.13, 0.1, 0.6)  # over the ring's radius
# Each parameter's normal prior: its mean, its width, and the power of the ring's radius in both.
_MASS_PRIOR = np.array(
    [
        (0, 1, 1),  # x
        (0, 1, 1),  # y
        (0.3, 0.12, 1),  # the source's radius, which the quick fit does not use
        (0, 0.06, 0),  # gamma1
        (0, 0.06, 0),  # gamma2
        (0, 0.14, 0),  # e1
        (0, 0.14, 0),  # e2
        (0, 1, 1),  # the source's x
        (0, 1, 1),  # the source's y
        (0.95, 0.5, 1),  # theta_E
        (2, 0.15, 0),  # gamma
        (0, 0.005, 1),  # the third multipole
        (0, 0.005, 1),
        (0, 0.01, 1),  # the fourth multipole
        (0, 0.01, 1),
    ]
)


@lru_cache(maxsize=16)
def _smoothing(sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(SIDE, dtype=np.float32), sigma, 0, truncate=3)


def smoothed(flat: np.ndarray, sigma: float) -> Any:
    """A flat image, blurred by a Gaussian of `sigma` pixels."""
    matrix = _smoothing(sigma)
    return (matrix @ flat.reshape(SIDE, SIDE) @ matrix.T).ravel()


def peak_height(flat: np.ndarray, sigma: float) -> Any:
    """The height of a peak of width `sigma` with each pixel's least curvature; 0 on a ridge."""
    along_y, along_x = np.gradient(flat.reshape(SIDE, SIDE))
    yy, xy = np.gradient(along_y)
    xx = np.gradient(along_x, axis=1)
    return (-(xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)).ravel() * 4 * sigma**2


def mass_prior(radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Means and widths (N_MASS,) for a ring of this radius in pixels."""
    means, widths, powers = _MASS_PRIOR.T.copy()
    return means * radius**powers, widths * radius**powers


@compiled
def image_terms(model: np.ndarray, places: np.ndarray, steps: np.ndarray) -> tuple:
    """The lens equation and the Fermat potentials at `places` (k,), and their derivatives.

    Returns the offsets (2k,) of the places from the model's images, x and y in turn, and their
    derivatives (2k, N_MASS + 2k) with the mass and the places; the potentials (k,) and their
    derivatives (k, N_MASS); and the magnifications (k,), which are limited.
    """
    k = len(places)
    miss, fermat, kappa, shear = whole.follow(model, places)
    jacobian = np.zeros((k, N_MASS + 2 * k), np.complex128)
    fermat_jacobian = np.zeros((k, N_MASS))
    for j in range(N_MASS):
        if steps[j]:
            moved = model.copy()
            moved[j] += 1e-3 * steps[j]
            other = whole.follow(moved, places)
            jacobian[:, j] = (other[0] - miss) / (1e-3 * steps[j])
            fermat_jacobian[:, j] = (other[1] - fermat) / (1e-3 * steps[j])
    offsets = np.empty(2 * k)
    rows = np.empty((2 * k, N_MASS + 2 * k))
    mu = np.empty(k)
    for i in range(k):
        jacobian[i, N_MASS + 2 * i] = 1 - kappa[i] - shear[i]
        jacobian[i, N_MASS + 2 * i + 1] = 1j * (1 - kappa[i] + shear[i])
        back = np.exp(-0.5j * np.angle(shear[i]))  # into the frame in which the mapping is diagonal
        along = 1 / np.hypot(1 - kappa[i] - abs(shear[i]), 1 / _MOST_MAGNIFIED)
        across = 1 / np.hypot(1 - kappa[i] + abs(shear[i]), 1 / _MOST_MAGNIFIED)
        offsets[2 * i] = along * (miss[i] * back).real
        offsets[2 * i + 1] = across * (miss[i] * back).imag
        rows[2 * i] = along * (jacobian[i] * back).real
        rows[2 * i + 1] = across * (jacobian[i] * back).imag
        mu[i] = along * across
    return offsets, rows, fermat, fermat_jacobian, mu


def _centre_prior(places: np.ndarray, radius: float) -> Any:
    """ln of the chance (pixels,) that the lens lies at each pixel, from the images' geometry."""
    if len(places) == 2:
        offsets = (PLACES - places.mean()) * 2 / (places[0] - places[1])
        return -0.5 * ((offsets.real / 0.45) ** 2 + (offsets.imag / 0.27) ** 2)
    design = np.c_[2 * places.real, 2 * places.imag, np.ones(len(places))]
    circle = complex(*np.linalg.lstsq(design, np.abs(places) ** 2)[0][:2]) - places.mean()
    centre = places.mean() + 0.6 * circle * min(1, radius / (abs(circle) + 1e-9))
    return -0.5 * (np.abs(PLACES - centre) / (0.25 * radius)) ** 2


def quasars_and_galaxy(stamp: Stamp, blur: Blur) -> tuple[np.ndarray, np.ndarray, complex]:
    """The quasars' places (k,), a first image of them (pixels,), and the lens galaxy's place."""
    places = stamp.places.copy()
    k = len(places)
    variance = stamp.variance + (0.1 * stamp.data) ** 2
    for _ in range(2):
        distances = np.abs(PLACES - places[:, None].astype(np.complex64))
        used = np.flatnonzero(distances.min(0) < 1.3 * stamp.fwhm + 0.5)
        terms = np.concatenate([blur.point(place)[:3] for place in places])
        design = np.r_[terms[:, used], distances[:, used].argmin(0) == np.arange(k)[:, None]]
        weighted = design.astype(float) / variance[used]
        normal = weighted @ design.T
        normal += np.diag(1e-6 * np.diag(normal) + 1e-12)
        amounts = np.linalg.solve(normal, weighted @ stamp.data[used])[: 3 * k]
        flux, dx, dy = amounts.reshape(k, 3).T
        step = np.where(flux > 0, (dx + 1j * dy) / (np.abs(flux) + 1e-9), 0)
        places += step / np.maximum(1, np.abs(step) / (0.4 * stamp.fwhm))
    light = amounts.astype(np.float32) @ terms
    return places, light, _galaxy(stamp, places, light)


def _galaxy(stamp: Stamp, places: np.ndarray, quasars: np.ndarray) -> complex:
    """The likeliest peak beside the quasars' light. An arc is a ridge, and no peak."""
    good = np.isfinite(stamp.variance).astype(np.float32)
    sigma = max(1.0, 0.35 * stamp.fwhm)
    rest = smoothed((stamp.data - quasars) * good, sigma) / (smoothed(good, sigma) + 1e-3)
    doubt = 0.1 * smoothed(np.abs(quasars), 1.5 * sigma)
    height = (peak_height(rest, sigma) + 0.1 * rest).clip(0) + 0.3
    score = np.log(height**3 / (height**2 + doubt**2)) + _centre_prior(places, stamp.radius)
    score[np.abs(PLACES - places[:, None]).min(0) < 0.17 * stamp.radius] -= 5
    near = np.abs(PLACES - PLACES[score.argmax()]) < 1.5
    weights = np.exp(3 * (score[near] - score.max()))
    return complex(weights @ PLACES[near] / weights.sum())


def mass_from_places(places: np.ndarray, centre: complex, steps: np.ndarray, radius: float) -> Any:
    """A `whole_lens` vector near `centre` whose images lie near `places`."""
    means, widths = mass_prior(radius)
    means[:2] = centre.real, centre.imag
    widths[:2] = 0.04 * radius
    widths[m.GAMMA] = 0.01
    from_centre = places - centre
    theta_E = np.abs(from_centre).mean()
    source = (from_centre - theta_E * from_centre / (np.abs(from_centre) + 1e-9)).mean()
    means[m.THETA_E] = theta_E
    means[[m.SOURCE_X, m.SOURCE_Y]] = source.real, source.imag
    model = np.r_[means, 0, 0, 0]
    for slack in (0.1, 0.05, 0.02, 0.01):
        offsets, rows = image_terms(model, places, steps)[:2]
        rows = rows[:, :N_MASS] / (slack * radius)
        offsets = offsets / (slack * radius)
        pull = (means - model[:N_MASS]) / widths**2 - offsets @ rows
        model[:N_MASS] += np.linalg.solve(rows.T @ rows + np.diag(widths**-2), pull)
        keep_physical(model, radius)
    return model


def host_place(stamp: Stamp, blur: Blur, model: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where (2,) a supernova's host is brightest, from a linear fit of a coarse lattice."""
    lattice = _COARSE * stamp.radius
    n = len(lattice)
    host = source_grid(*source_plane(model), lattice, np.zeros(n))[2:]
    galaxy = round_blobs(complex(*model[:2]), tuple(np.geomspace(0.04, 2.6, 10) * stamp.radius))
    points = (blur.point(place)[:3] for place in places)
    design = np.concatenate([blur(np.r_[host, galaxy]), *points, SKY, stamp.data[None]])
    normal, pull = normal_equations(design, 1 / (stamp.variance + (0.1 * stamp.data) ** 2), False)
    precision = np.diag(normal)[:n].copy()
    normal += np.diag(np.r_[0.1 * precision, np.zeros(len(pull) - n)] + 1e-9)
    brightness = np.linalg.solve(normal, pull)[:n] * precision**0.25 / lattice[:, 2]
    return np.average(lattice[:, :2], 0, brightness.clip(0) ** 4 + 1e-9)


@compiled
def keep_physical(model: np.ndarray, radius: float) -> None:
    """Move a mass, in place, to where the lens model's equations hold."""
    model[m.GAMMA] = min(max(model[m.GAMMA], 1.25), 2.85)
    model[m.THETA_E] = max(model[m.THETA_E], 0.2 * radius)
    for first in (m.E1, m.GAMMA1):
        model[first : first + 2] /= max(1, np.hypot(model[first], model[first + 1]) / 0.6)
