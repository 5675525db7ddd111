"""The masses of the varied mocks: power laws with multipoles and satellites, and their images."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from helpers.failure import LensFailure
from helpers.lensing import model as m
from helpers.lensing.solver import solve
from lensh0.mocks.draws import in_annulus, shape
from lensh0.mocks.lens_equation import Iterate, newton
from lensh0.model import whole_lens as whole

_QUADS = 0.55  # they are favoured, as they are among the lenses that people study
_ATTEMPTS = 20_000


class MockMass(NamedTuple):
    """A lens centred near 0, with lengths in arcsec, and its k images in order of arrival."""

    model: np.ndarray  # as in `whole_lens`
    places: np.ndarray  # (k,) x + iy
    magnifications: np.ndarray  # (k,)
    fermat: np.ndarray  # (k,)


def images_near(model: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images of a `whole_lens` vector that are nearest to `start` (k,), x + iy in arcsec.

    Returns their positions, signed magnifications and Fermat potentials (arcsec^2), each (k,).
    All are NaN if any image is not found.
    """

    def evaluate(z: np.ndarray) -> Iterate:
        miss, fermat, kappa, shear = whole.follow(model, z)
        step = np.array([m.newton_step(*image) for image in zip(miss, kappa, shear, strict=True)])
        return Iterate(miss, step, 1 / ((1 - kappa) ** 2 - np.abs(shear) ** 2), fermat)

    longest = 0.1 * model[m.THETA_E]
    tolerance = 1e-8 * longest
    places, last = newton(evaluate, start, 20, longest, tolerance)
    if np.abs(last.miss).max() < tolerance:
        return places, last.magnification, last.fermat
    missing = np.full(len(start), np.nan)
    return missing.astype(complex), missing, missing


def _candidate(
    rng: Generator, radius: float, gamma: float, stretch: float, aligned: bool
) -> np.ndarray:
    """A power law with shear. An `aligned` source is as near the centre as the paper's are."""
    model = np.zeros(whole.SIZE)
    e = shape(rng, 0.72, 0.17)
    strength = rng.uniform(0, 0.06) if rng.uniform() < 0.55 else rng.lognormal(np.log(0.07), 0.7)
    shear = min(strength, 0.4) * np.exp(2j * np.pi * rng.uniform())
    if aligned:
        source = complex(*rng.uniform(-0.19, 0.19, 2))
    else:
        source = in_annulus(rng, 0, rng.uniform(0.25, 0.65))
    source = source * radius * stretch
    model[[m.GAMMA1, m.GAMMA2]] = shear.real, shear.imag
    model[[m.E1, m.E2]] = e.real, e.imag
    model[[m.SOURCE_X, m.SOURCE_Y]] = source.real, source.imag
    model[[m.THETA_E, m.GAMMA]] = radius, gamma
    return model


def _add_companion(model: np.ndarray, rng: Generator, radius: float, ratio: float) -> None:
    """Add a sphere of `ratio` times the main theta_E, and keep the ring about where it was."""
    nearest, furthest = (0.25, 0.8) if ratio > 0.3 else (0.45, 2.3)
    place = radius * in_annulus(rng, nearest, furthest)
    if abs(place) < radius:
        model[m.THETA_E] /= 1 + ratio
    model[whole.SATELLITE_X :] = place.real, place.imag, ratio * model[m.THETA_E]
    ring = radius * np.exp(2j * np.pi * np.arange(16) / 16) - place
    deflection = model[whole.SATELLITE] * (ring / np.abs(ring)).mean()
    model[[m.SOURCE_X, m.SOURCE_Y]] -= deflection.real, deflection.imag


def mock_mass(
    rng: Generator, radius: float, gamma: float, stretch: float, companion: float
) -> MockMass:
    """A double or quad with theta_E near `radius`, and a source plane `stretch` times as wide.

    `companion` is a second deflector's theta_E over the first's. Above 0.3 it lies inside the ring.
    """
    aligned, multipoles, quad = rng.uniform(size=3) < (0.5, 0.8, _QUADS)
    for _ in range(_ATTEMPTS):
        model = _candidate(rng, radius, gamma, stretch, aligned)
        images = solve(model[: whole.A3])
        k = int(images.number[0])
        if k != (4 if quad else 2):
            continue
        if multipoles:
            model[whole.A3 : whole.SATELLITE_X] = radius * rng.normal(0, [0.005, 0.005, 0.01, 0.01])
        if companion:
            _add_companion(model, rng, radius, companion)
        places, mu, fermat = images_near(model, images.positions[0, :k] @ [1, 1j])
        gaps = np.abs(places - places[:, None]) + radius * np.eye(k)
        if gaps.min() > 0.12 * radius and np.abs(mu).min() > 0.15 and np.sign(mu).sum() == 0:
            order = np.argsort(fermat)
            return MockMass(model, places[order], np.abs(mu[order]), fermat[order])
    raise LensFailure(f"no {'quad' if quad else 'double'} was found with gamma = {gamma:.2f}")
