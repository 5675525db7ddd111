"""Mock images over many cameras, quick enough to train a network on.

Each departure from the paper's lenses is drawn on its own, and some mocks have none: multipoles,
satellites, lens light in two parts and off the mass's centre, irregular hosts, dust, supernovae,
stars, hot pixels, cosmic rays, masks, saturation, correlated noise, rough noise maps and positions,
and wrong PSFs. docs/network.md gives the shares.

A source's offset and size grow as gamma - 1, and its flux as the square of that. How large or
bright a ring looks then says nothing of gamma, so no belief about sources can leak into H0.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, field_validator
from scipy import ndimage

from helpers.compilation import f4
from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.settings import Settings
from helpers.simulation.instrument import ORBIT, Instrument, flux
from helpers.simulation.prior import kappa_factor
from helpers.simulation.quadrature import Grid
from lensh0.inputs.observation import Observation
from lensh0.mocks.cameras import CAMERAS, FINE, MockCamera, mock_camera
from lensh0.mocks.draws import in_annulus, log_uniform, shape
from lensh0.mocks.rendering import Renderer, Sersic, add_cosmic_rays
from lensh0.mocks.varied_lenses import MockMass, mock_mass
from lensh0.model import whole_lens as whole
from lensh0.model.point_images import add_point, coefficients

H0 = 70.0
ODD_SLOPES = ((1.35, 1.5), (2.55, 2.85))
_SHARING = 16  # consecutive mocks with one camera
_FINEST = 1 / 19  # pixel over theta_E; finer cameras are drawn already binned
_DELAY_ERROR, _KAPPA_ERROR = 0.25, 0.025

Generator = np.random.Generator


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
    odd_slopes: float = Field(default=0.05, ge=0, le=1)  # with gamma in ODD_SLOPES, for the flag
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


class _Run(NamedTuple):
    """What consecutive mocks share."""

    name: str
    camera: MockCamera
    radius: float  # arcsec
    roughness: float  # the chance of each departure that shows in the light


@lru_cache(maxsize=2)
def _run(settings: str, seed: int, number: int) -> _Run:
    population, rng = (
        MockPopulation.model_validate_json(settings),
        np.random.default_rng([seed, number, 1]),
    )
    shares = np.array(list(population.cameras.values()))
    name = str(rng.choice(list(population.cameras), p=shares / shares.sum()))
    radius = rng.normal(1.1, 0.13) if rng.uniform() < 0.5 else log_uniform(rng, *population.theta_E)
    radius = float(np.clip(radius, *population.theta_E))
    roughness = 0.15 if rng.uniform() < 0.45 else 0.8
    wrong = log_uniform(rng, 0.15, 2.0) * (rng.uniform() < roughness + 0.1)
    return _Run(name, mock_camera(name, _FINEST * radius, wrong, rng), radius, roughness)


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
    radius, rough = model[m.THETA_E], rng.uniform() < roughness
    size, e = radius * rng.lognormal(np.log(0.75), 0.25 + 0.15 * rough), shape(rng, 0.85)
    if rng.uniform() < roughness:  # the light follows the mass, roughly
        e = complex(model[m.E1], model[m.E2]) * rng.uniform(0.5, 1.1) + shape(rng, 0.95, 0.08)
        e *= min(1, 0.55 / abs(e))
    offset = rng.normal(0, 0.018 * radius, 2) * (rng.uniform() < (0.9 if rough else 0.25))
    if rough:
        inner, twist = rng.uniform(0.15, 0.6), shape(rng, 0.85, 0.17)
        core = size * rng.uniform(0.15, 0.45), rng.uniform(1.5, 4.5), 0.6 * e + 0.7 * twist
        envelope = Sersic((1 - inner) * total, 1.4 * size, rng.uniform(0.8, 3), e)
        profiles = [Sersic(inner * total, *core), envelope]
    else:
        profiles = [Sersic(total, size, np.clip(rng.normal(3.2, 0.7), 1, 6), e)]
    layer = renderer.galaxy(complex(*(model[:2] + offset)), *profiles, depth=4)
    if rough and rng.uniform() < 0.6:
        length = max(radius * log_uniform(rng, 0.2, 0.8) / renderer.grid.pixel_scale, 1.5)
        layer *= np.exp(log_uniform(rng, 0.005, 0.08) * _ripples(rng, len(layer), length))
    if ratio := model[whole.SATELLITE] / radius:
        own = size * ratio**0.7 * rng.lognormal(0, 0.35), rng.uniform(1, 4), shape(rng, 0.8)
        dwarf = Sersic(total * ratio**2 * rng.lognormal(0, 0.6), *own)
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
    radius, irregular = model[m.R_SOURCE], rng.uniform() < roughness
    offset += complex(*rng.normal(0, 0.012, 2)) * (irregular and rng.uniform() < 0.5)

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
    reach, clump_size = rng.uniform(0.8, 2.4), radius * log_uniform(rng, 0.06, 0.25)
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


def _points(rng: Generator, sources: Any, camera: MockCamera, size: int, smear: float) -> Any:
    """The image of (place, flux) pairs, each smeared by its own few tenths of a pixel."""
    image = np.zeros((size, size), f4)
    for place, amount in sources:
        pixel = np.array([place.real, place.imag]) / camera.pixel_scale
        phase = np.rint(((pixel + (size - 1) / 2 + 0.5) % 1 - 0.5) * FINE).astype(int)
        kernel = camera.kernel(*phase)
        if smear:
            kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, smear, 2))
        add_point(coefficients(kernel), *(pixel - phase / FINE), amount, image)
    return image


def _observed(rng: Generator, clean: np.ndarray, run: _Run) -> tuple[np.ndarray, np.ndarray]:
    """An image with noise and defects, and the noise map that the observer has."""
    time, size = ORBIT * run.camera.orbits * rng.lognormal(0, 0.3), len(clean)
    instrument = Instrument(pixel_scale=run.camera.pixel_scale, exposure_time=time)
    noise, draw = np.sqrt(instrument.variance(clean)), rng.standard_normal(clean.shape)
    correlated, mistaken, dirty, masked = (
        rng.uniform(size=4) < run.roughness * np.r_[1, 1, 0.5, 0.3]
    )
    if correlated:
        draw = ndimage.gaussian_filter(draw, rng.uniform(0.3, 0.7))
    image, sky_noise = clean + noise * draw, noise.min()
    if mistaken:
        image += sky_noise * rng.normal(0, 0.7)
        noise = np.hypot(
            sky_noise, np.sqrt((noise**2 - sky_noise**2).clip(0)) * rng.lognormal(0, 0.3)
        )
        noise *= rng.lognormal(0, 0.2)
    if dirty or rng.uniform() < 0.06:
        lengths = [1] * rng.integers(1, 20) + [*rng.integers(2, 9, rng.integers(4))]
        add_cosmic_rays(image, lengths, sky_noise, (10, 1000), rng)
    axis = np.arange(size)
    for _ in range(rng.integers(1, 4) * masked):
        x, y = rng.uniform(0, size, 2)
        noise[np.hypot(axis - x, axis[:, None] - y) < size * rng.uniform(0.01, 0.09)] = np.inf
    if rng.uniform() < 0.1 * run.roughness:  # saturation, which half of the observers mask
        level = image.max() * rng.uniform(0.3, 0.8)
        noise[(image > level) & (rng.uniform() < 0.5)] = np.inf
        image = np.minimum(image, level)
    return np.where(np.isinf(noise), 0, image), noise


def _framed(rng: Generator, mass: MockMass, scale: float) -> tuple[MockMass, int]:
    """The lens, moved off the image's centre, and the image's side in pixels."""
    shift = complex(*rng.normal(0, 0.07 * mass.model[m.THETA_E], 2))
    model, places = mass.model.copy(), mass.places + shift
    for x in (m.X, whole.SATELLITE_X):
        model[x : x + 2] += shift.real, shift.imag
    radius = np.abs(places - places[:, None]).max() / 2
    half = max(radius * min(rng.uniform(1.35, 4), 2.4), 1.2 * np.abs(places.view(float)).max())
    return mass._replace(model=model, places=places), max(2 * round(half / scale), 26)


def _mass(rng: Generator, population: MockPopulation, run: _Run) -> tuple[MockMass, bool, float]:
    """A lens, whether its slope is odd, and the factor on its source plane's lengths."""
    radius, rough = run.radius, rng.uniform() < run.roughness
    odd, kind = rng.uniform() < population.odd_slopes, rng.uniform()
    companion = log_uniform(rng, 0.015, 0.28) * (kind < population.satellites)
    if 1 - kind < population.two_deflectors:
        companion = rng.uniform(0.3, 1)
    if odd:
        gamma = rng.uniform(*ODD_SLOPES[rng.uniform() < 0.8])
    else:
        gamma = population.gamma.sample(1, rng)[0]
    # A faint ring shows an odd slope only to one who knows the sources, as in a simulation. So the
    # flag may use their size and flux in smooth mocks, and must do without in rough ones.
    stretch = 1.0 if odd and not rough else gamma - 1
    mass = mock_mass(rng, radius * rng.lognormal(0, 0.06), gamma, stretch, companion)
    size = rng.normal(0.35, 0.065) if rng.uniform() < 0.4 else rng.lognormal(np.log(0.28), 0.45)
    size *= log_uniform(rng, 0.3, 1) if rough and rng.uniform() < 0.3 else 1
    mass.model[m.R_SOURCE] = stretch * np.clip(size * (radius / 1.1) ** 0.5, 0.04, radius)
    return mass, odd, stretch


def varied_mock(
    seed: int, number: int, population: MockPopulation | None = None
) -> tuple[Observation, Truth]:
    """One lens of a series, as an observer has it, and the truth. H0 is 70 and Omega_m 0.3."""
    population, rng = population or MockPopulation(), np.random.default_rng([seed, number])
    run = _run(population.model_dump_json(), seed, number // _SHARING)
    camera, scale, roughness = run.camera, run.camera.pixel_scale, run.roughness
    mass, odd, stretch = _mass(rng, population, run)
    mass, size = _framed(rng, mass, scale)
    model, k = mass.model, len(mass.places)
    renderer = Renderer(Grid(size, scale, margin=4, quick=True), camera.kernel())
    wide = rng.uniform() < roughness + 0.15
    limits = ((17, 19.5, 17.5), (22, 25, 23)) if wide else ((17, 20, 20), (19, 25, 22.5))
    galaxy, host, quasar = flux(rng.uniform(*limits)) * np.array([1, stretch**2, stretch**2])
    supernova = bool(rng.uniform() < population.supernovae)
    offset = in_annulus(rng, 0, 1.3) * model[m.R_SOURCE] * supernova
    layer = _foreground(rng, model, galaxy, renderer, roughness)
    layer += _host(rng, model, host, offset, renderer, roughness)
    microlensing = rng.uniform(0.1, 0.5) if rng.uniform() < roughness + 0.1 else 0.1
    astrometry = rng.choice([0, 0.002, 0.006], p=[0.3, 0.55, 0.15]) * model[m.THETA_E]
    seen = mass.places + rng.normal(0, astrometry, (k, 2)) @ [1, 1j]
    sources = [
        *zip(seen, quasar * mass.magnifications * rng.lognormal(0, microlensing, k), strict=True)
    ]
    for _ in range(rng.poisson(0.2)):
        star = in_annulus(rng, 0.6, 2.6) * model[m.THETA_E]
        sources.append((star, flux(rng.uniform(18.5, 24))))
    smear = 0.42 * (rng.uniform() < roughness)
    clean = renderer.image(layer) + _points(rng, sources, camera, size, smear)
    image, noise = _observed(rng, clean, run)
    z_lens, z_source = rng.uniform(0.3, 0.8), rng.uniform(1.4, 2.8)
    delays = DAYS_PER_MPC_ARCSEC2 * float(time_delay_distance(z_lens, z_source, H0)) * mass.fermat
    delays = (delays[1:] - delays[0]) / rng.normal(*kappa_factor(0, _KAPPA_ERROR))
    jitter = rng.normal(0, log_uniform(rng, 0.003, 0.03) * min(run.radius, 1), (k, 2))
    observation = Observation(
        f"varied{number:06d}",
        z_lens,
        z_source,
        image,
        noise,
        camera.guess,
        scale,
        np.c_[seen.real, seen.imag] + jitter,
        rng.normal(delays, _DELAY_ERROR),
        _DELAY_ERROR**2 * np.eye(k - 1),
        kappa_ext=0.0,
        kappa_ext_err=_KAPPA_ERROR,
        source="supernova" if supernova else "quasar",
    )
    return observation, Truth(model, mass.fermat, odd, run.name)
