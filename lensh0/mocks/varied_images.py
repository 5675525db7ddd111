"""Mock images over many cameras, quick enough to train a network on.

Each departure from the paper's lenses is drawn on its own, and some mocks have none: multipoles,
satellites, lens light in two parts and off the mass's centre, irregular hosts, dust, supernovae,
stars, hot pixels, cosmic rays, masks, saturation, correlated noise, rough noise maps and positions,
and wrong PSFs. docs/network.md gives the shares.

A source's offset and size grow as gamma - 1, and its flux as the square of that. How large or
bright a ring looks then says nothing of gamma, so no belief about sources can leak into H0.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator
from scipy import ndimage

from helpers.compilation import f4
from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.settings import Settings
from helpers.simulation.instrument import ORBIT, Instrument, flux
from helpers.simulation.quadrature import Grid
from lensh0.inputs.observation import Observation
from lensh0.mocks.cameras import CAMERAS, FINE, MockCamera, mock_camera
from lensh0.mocks.draws import in_annulus, log_uniform, shape
from lensh0.mocks.observations import (
    DELAY_ERROR,
    H0,
    mock_observation,
    through_kappa_ext,
    true_delays,
)
from lensh0.mocks.rendering import Renderer, Sersic, add_cosmic_rays
from lensh0.mocks.varied_lenses import MockMass, mock_mass
from lensh0.model import whole_lens as whole
from lensh0.model.point_images import add_point, coefficients

_SHALLOW_SLOPES = (1.35, 1.5)  # the two ranges of an odd gamma
_STEEP_SLOPES = (2.55, 2.85)
_SHARING = 16  # consecutive mocks with one camera
_FINEST = 1 / 19  # pixel over theta_E; finer cameras are drawn already binned


class MockPopulation(Settings):
    """The population. Each share is of all the mocks."""

    cameras: dict[str, float] = {
        "hst_infrared": 0.5, "hst_optical": 0.14, "jwst_short": 0.12, "jwst_long": 0.14,
        "ground": 0.1,
    }  # fmt: skip
    gamma: Distribution = Distribution(mean=2.0, std=0.15, low=1.3, high=2.7)
    theta_E: tuple[float, float] = (0.33, 2.8)  # arcsec; half of the lenses have 1.1 ± 0.15
    satellites: float = Field(default=0.14, ge=0, le=1)
    two_deflectors: float = Field(default=0.06, ge=0, le=1)
    odd_slopes: float = Field(default=0.05, ge=0, le=1)  # with gamma beyond the prior, for the flag
    supernovae: float = Field(default=0.12, ge=0, le=1)

    @field_validator("cameras")
    @classmethod
    def _known(cls, shares: dict[str, float]) -> dict[str, float]:
        if not shares or shares.keys() - CAMERAS.keys() or min(shares.values()) <= 0:
            raise ValueError(f"give positive shares to some of {', '.join(CAMERAS)}")
        return shares

    @field_validator("theta_E")
    @classmethod
    def _ordered(cls, limits: tuple[float, float]) -> tuple[float, float]:
        if not 0.2 <= limits[0] <= limits[1]:
            raise ValueError("give the least, 0.2 or more, and then the greatest")
        return limits


class Truth(NamedTuple):
    """What made a mock, in the frame of its image."""

    model: np.ndarray  # as in `whole_lens`
    fermat: np.ndarray  # (k,) arcsec^2, in the order of the observation's positions
    odd_slope: bool
    camera: str


class _Campaign(NamedTuple):
    """What consecutive mocks share."""

    name: str
    camera: MockCamera
    radius: float  # arcsec
    roughness: float  # the chance of each departure that shows in the light


@lru_cache(maxsize=2)
def _campaign(settings: str, seed: int, number: int) -> _Campaign:
    """One campaign of a series, for a population's `settings` as JSON."""
    population = MockPopulation.model_validate_json(settings)
    rng = np.random.default_rng([seed, number, 1])
    shares = np.array(list(population.cameras.values()))
    name = str(rng.choice(list(population.cameras), p=shares / shares.sum()))
    radius = rng.normal(1.1, 0.13) if rng.uniform() < 0.5 else log_uniform(rng, *population.theta_E)
    radius = float(np.clip(radius, *population.theta_E))
    roughness = 0.15 if rng.uniform() < 0.45 else 0.8
    psf_error = log_uniform(rng, 0.15, 2.0)
    if rng.uniform() >= roughness + 0.1:
        psf_error = 0.0
    return _Campaign(name, mock_camera(name, _FINEST * radius, psf_error, rng), radius, roughness)


def _ripples(rng: Generator, side: int, length: float) -> np.ndarray:
    """A random field (side, side) of unit variance, correlated over `length` pixels."""
    nodes = np.arange(-length, side + length, length)
    weights = np.exp(-0.5 * ((np.arange(side)[:, None] - nodes) / (0.7 * length)) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights @ rng.normal(size=(len(nodes),) * 2) @ weights.T


def _foreground(
    rng: Generator, model: np.ndarray, total: float, renderer: Renderer, roughness: float
) -> np.ndarray:
    """The layer of the lens galaxy and its satellite."""
    radius = model[m.THETA_E]
    rough = rng.uniform() < roughness
    size = radius * rng.lognormal(np.log(0.75), 0.4 if rough else 0.25)
    e = shape(rng, 0.85)
    if rng.uniform() < roughness:  # the light follows the mass, roughly
        e = complex(model[m.E1], model[m.E2]) * rng.uniform(0.5, 1.1) + shape(rng, 0.95, 0.08)
        e *= min(1, 0.55 / abs(e))
    offset = rng.normal(0, 0.018 * radius, 2)
    if rng.uniform() >= (0.9 if rough else 0.25):
        offset[:] = 0
    if rough:
        inner = rng.uniform(0.15, 0.6)  # the core's share
        core_e = 0.6 * e + 0.7 * shape(rng, 0.85, 0.17)
        profiles = [
            Sersic(inner * total, size * rng.uniform(0.15, 0.45), rng.uniform(1.5, 4.5), core_e),
            Sersic((1 - inner) * total, 1.4 * size, rng.uniform(0.8, 3), e),
        ]
    else:
        profiles = [Sersic(total, size, np.clip(rng.normal(3.2, 0.7), 1, 6), e)]
    layer = renderer.galaxy(complex(*(model[:2] + offset)), *profiles, depth=4)
    if rough and rng.uniform() < 0.6:
        length = max(radius * log_uniform(rng, 0.2, 0.8) / renderer.grid.pixel_scale, 1.5)
        layer *= np.exp(log_uniform(rng, 0.005, 0.08) * _ripples(rng, len(layer), length))
    if model[whole.SATELLITE]:
        ratio = model[whole.SATELLITE] / radius
        dwarf = Sersic(
            radius=size * ratio**0.7 * rng.lognormal(0, 0.35),
            n=rng.uniform(1, 4),
            ellipticity=shape(rng, 0.8),
            flux=total * ratio**2 * rng.lognormal(0, 0.6),
        )
        centre = complex(*model[whole.SATELLITE_X : whole.SATELLITE])
        layer += renderer.galaxy(centre, dwarf, depth=3)
    return layer


def _host(
    rng: Generator,
    model: np.ndarray,
    total: float,
    offset: complex,
    renderer: Renderer,
    roughness: float,
) -> np.ndarray:
    """The layer of a Sersic host, or of a bulge, a disc and clumps, `offset` from the quasar."""
    radius = model[m.R_SOURCE]
    irregular = rng.uniform() < roughness
    off_centre = complex(*rng.normal(0, 0.012, 2))
    if irregular and rng.uniform() < 0.5:
        offset += off_centre

    def trace(z: np.ndarray) -> np.ndarray:
        u, v = whole.shoot_rays(model, z.real.astype(f4), z.imag.astype(f4))
        return u + 1j * v - np.complex64(offset)

    points = renderer.host_points(trace, 3)
    if not irregular:
        index = np.clip(rng.normal(2.9, 0.8), 0.7, 5.5)
        return renderer.layer(points, Sersic(total, radius, index, shape(rng, 0.63)).light(points))
    bulge, disc, clumps = total * rng.dirichlet([1.5, 4, 2])
    size = radius * rng.uniform(0.2, 0.5)
    light = Sersic(bulge, size, rng.uniform(1.5, 4), shape(rng, 0.8)).light(points)
    smooth = Sersic(disc, radius, rng.uniform(0.7, 1.5), shape(rng, 0.6, 0.2)).light(points)
    u, v = points.source_x, points.source_y
    arms = f4(rng.choice([1, 2, 2, 3])) * np.arctan2(v, u) + f4(rng.uniform(0, 2 * np.pi))
    arms += f4(rng.normal(0, 1.5)) * np.log((u * u + v * v) / f4(radius**2) + f4(0.1))
    light += smooth * (1 + f4(rng.uniform(0, 0.6)) * np.cos(arms))
    reach = rng.uniform(0.8, 2.4)
    clump_size = radius * log_uniform(rng, 0.06, 0.25)
    for share in clumps * rng.dirichlet(np.ones(rng.integers(2, 16))):
        clump = radius * in_annulus(rng, 0.2, reach)
        width = max(clump_size * rng.uniform(0.7, 1.4), 0.25 * renderer.grid.pixel_scale)
        about = points._replace(source_x=u - f4(clump.real), source_y=v - f4(clump.imag), core=0.0)
        light += Sersic(share, 1.18 * width, 0.5).light(about)  # a Gaussian of this width
    layer = renderer.layer(points, light)
    if rng.uniform() < 0.25:  # dust in the lens
        length = max(model[m.THETA_E] * rng.uniform(0.2, 0.7) / renderer.grid.pixel_scale, 1.5)
        layer *= np.exp(log_uniform(rng, 0.03, 0.3) * _ripples(rng, len(layer), length))
    return layer


def _points(
    rng: Generator,
    sources: list[tuple[complex, float]],
    camera: MockCamera,
    size: int,
    smear: float,
) -> np.ndarray:
    """The image (size, size) of (place, flux) pairs, each smeared by up to `smear` pixels."""
    image = np.zeros((size, size), f4)
    for place, amount in sources:
        pixel = np.array([place.real, place.imag]) / camera.pixel_scale
        phase = np.rint(((pixel + (size - 1) / 2 + 0.5) % 1 - 0.5) * FINE).astype(int)
        kernel = camera.kernel(*phase)
        if smear:
            kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, smear, 2))
        add_point(coefficients(kernel), *(pixel - phase / FINE), amount, image)
    return image


def _observed(
    rng: Generator, clean: np.ndarray, campaign: _Campaign
) -> tuple[np.ndarray, np.ndarray]:
    """An image with noise and defects, and the noise map that the observer has."""
    size = len(clean)
    time = ORBIT * campaign.camera.orbits * rng.lognormal(0, 0.3)
    instrument = Instrument(pixel_scale=campaign.camera.pixel_scale, exposure_time=time)
    noise = np.sqrt(instrument.variance(clean))
    draw = rng.standard_normal(clean.shape)
    chances = campaign.roughness * np.array([1, 1, 0.5, 0.3])
    correlated, mistaken, dirty, masked = rng.uniform(size=4) < chances
    if correlated:
        draw = ndimage.gaussian_filter(draw, rng.uniform(0.3, 0.7))
    image = clean + noise * draw
    sky_noise = noise.min()
    if mistaken:  # the sky's level, the gain and the noise map's scale are all a little wrong
        image += sky_noise * rng.normal(0, 0.7)
        photon_noise = np.sqrt((noise**2 - sky_noise**2).clip(0))
        noise = np.hypot(sky_noise, photon_noise * rng.lognormal(0, 0.3))
        noise *= rng.lognormal(0, 0.2)
    if dirty or rng.uniform() < 0.06:
        lengths = [1] * rng.integers(1, 20) + [*rng.integers(2, 9, rng.integers(4))]
        add_cosmic_rays(image, lengths, sky_noise, (10, 1000), rng)
    axis = np.arange(size)
    n_holes = rng.integers(1, 4)
    for _ in range(n_holes if masked else 0):
        x, y = rng.uniform(0, size, 2)
        noise[np.hypot(axis - x, axis[:, None] - y) < size * rng.uniform(0.01, 0.09)] = np.inf
    if rng.uniform() < 0.1 * campaign.roughness:  # saturation, which half of the observers mask
        level = image.max() * rng.uniform(0.3, 0.8)
        if rng.uniform() < 0.5:
            noise[image > level] = np.inf
        image = np.minimum(image, level)
    return np.where(np.isinf(noise), 0, image), noise


def _framed(rng: Generator, mass: MockMass, scale: float) -> tuple[MockMass, int]:
    """The lens, moved off the image's centre, and the image's side in pixels."""
    shift = complex(*rng.normal(0, 0.07 * mass.model[m.THETA_E], 2))
    model = mass.model.copy()
    places = mass.places + shift
    for x in (m.X, whole.SATELLITE_X):
        model[x : x + 2] += shift.real, shift.imag
    radius = np.abs(places - places[:, None]).max() / 2
    half = max(radius * min(rng.uniform(1.35, 4), 2.4), 1.2 * np.abs(places.view(float)).max())
    return mass._replace(model=model, places=places), max(2 * round(half / scale), 26)


def _mass(
    rng: Generator, population: MockPopulation, campaign: _Campaign
) -> tuple[MockMass, bool, float]:
    """A lens, whether its slope is odd, and the factor on its source plane's lengths."""
    radius = campaign.radius
    rough = rng.uniform() < campaign.roughness
    odd = rng.uniform() < population.odd_slopes
    kind = rng.uniform()
    companion = log_uniform(rng, 0.015, 0.28)  # its theta_E over the main lens's
    if 1 - kind < population.two_deflectors:
        companion = rng.uniform(0.3, 1)
    elif kind >= population.satellites:
        companion = 0.0
    if odd:
        slopes = _STEEP_SLOPES if rng.uniform() < 0.8 else _SHALLOW_SLOPES
        gamma = rng.uniform(*slopes)
    else:
        gamma = population.gamma.sample(1, rng)[0]
    # A faint ring shows an odd slope only to one who knows the sources, as in a simulation. So the
    # flag may use their size and flux in smooth mocks, and must do without in rough ones.
    stretch = 1.0 if odd and not rough else gamma - 1
    mass = mock_mass(rng, radius * rng.lognormal(0, 0.06), gamma, stretch, companion)
    size = rng.normal(0.35, 0.065) if rng.uniform() < 0.4 else rng.lognormal(np.log(0.28), 0.45)
    if rough and rng.uniform() < 0.3:
        size *= log_uniform(rng, 0.3, 1)
    mass.model[m.R_SOURCE] = stretch * np.clip(size * (radius / 1.1) ** 0.5, 0.04, radius)
    return mass, odd, stretch


def _clean_image(
    rng: Generator,
    population: MockPopulation,
    campaign: _Campaign,
    mass: MockMass,
    stretch: float,
    size: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The noiseless image (size, size), its point images' places (k,), and if it is a supernova."""
    camera, roughness = campaign.camera, campaign.roughness
    model = mass.model
    k = len(mass.places)
    renderer = Renderer(Grid(size, camera.pixel_scale, margin=4, quick=True), camera.kernel())
    if rng.uniform() < roughness + 0.15:
        magnitudes = rng.uniform((17, 19.5, 17.5), (22, 25, 23))
    else:  # the paper's
        magnitudes = rng.uniform((17, 20, 20), (19, 25, 22.5))
    galaxy, host, quasar = flux(magnitudes) * np.array([1, stretch**2, stretch**2])
    supernova = bool(rng.uniform() < population.supernovae)
    offset = in_annulus(rng, 0, 1.3) * model[m.R_SOURCE]
    layer = _foreground(rng, model, galaxy, renderer, roughness)
    layer += _host(rng, model, host, offset if supernova else 0j, renderer, roughness)

    microlensing = rng.uniform(0.1, 0.5) if rng.uniform() < roughness + 0.1 else 0.1
    astrometry = rng.choice([0, 0.002, 0.006], p=[0.3, 0.55, 0.15]) * model[m.THETA_E]
    places = mass.places + rng.normal(0, astrometry, (k, 2)) @ [1, 1j]
    fluxes = quasar * mass.magnifications * rng.lognormal(0, microlensing, k)
    sources = list(zip(places, fluxes, strict=True))
    for _ in range(rng.poisson(0.2)):
        star = in_annulus(rng, 0.6, 2.6) * model[m.THETA_E]
        sources.append((star, flux(rng.uniform(18.5, 24))))
    smear = 0.42 if rng.uniform() < roughness else 0.0
    return renderer.image(layer) + _points(rng, sources, camera, size, smear), places, supernova


def varied_mock(
    seed: int, number: int, population: MockPopulation | None = None
) -> tuple[Observation, Truth]:
    """One lens of a series, as an observer has it, and the truth. H0 is 70 and Omega_m 0.3."""
    population = population or MockPopulation()
    rng = np.random.default_rng([seed, number])
    campaign = _campaign(population.model_dump_json(), seed, number // _SHARING)
    mass, odd, stretch = _mass(rng, population, campaign)
    mass, size = _framed(rng, mass, campaign.camera.pixel_scale)
    clean, places, supernova = _clean_image(rng, population, campaign, mass, stretch, size)
    image, noise = _observed(rng, clean, campaign)

    redshifts = rng.uniform(0.3, 0.8), rng.uniform(1.4, 2.8)
    delays = through_kappa_ext(true_delays(redshifts, mass.fermat, H0)[1], rng)
    position_error = log_uniform(rng, 0.003, 0.03) * min(campaign.radius, 1)  # arcsec
    observation = mock_observation(
        f"varied{number:06d}",
        redshifts,
        image=image,
        noise=noise,
        psf=campaign.camera.guess,
        pixel_scale=campaign.camera.pixel_scale,
        positions=rng.normal(np.c_[places.real, places.imag], position_error),
        delays=rng.normal(delays, DELAY_ERROR),
        source="supernova" if supernova else "quasar",
    )
    return observation, Truth(mass.model, mass.fermat, odd, campaign.name)
