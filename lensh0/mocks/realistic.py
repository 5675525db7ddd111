"""Mock lenses that break all of the paper's assumptions at once, for testing the fit.

Each has multipoles, two components of lens light off the mass's centre, a satellite, a listed
neighbour at its own redshift, a host with a bulge, a disc and clumps, a star, hot pixels, cosmic
rays, correlated noise and a PSF that is only a guess. Some are supernovae, and some saturate.
"""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from helpers.compilation import f4
from helpers.lensing.model import ellipticity
from helpers.simulation.instrument import ORBIT, Instrument, flux
from helpers.simulation.psf import Optics, f160w
from lensh0.inputs.observation import Companion, Observation
from lensh0.mocks.draws import in_annulus
from lensh0.mocks.mock_lens import Images, MockLens, draw_main_deflector, parameters_of
from lensh0.mocks.observations import (
    DELAY_ERROR,
    H0,
    mock_observation,
    through_kappa_ext,
    true_delays,
)
from lensh0.mocks.rendering import Renderer, Sersic, add_cosmic_rays, with_correlated_noise
from lensh0.model.deflectors import CENTRE, HOST, POWER_LAW, Deflector, Deflectors
from lensh0.model.mass import PowerLaw, Sphere
from lensh0.model.parameters import Parameters

_SIZE = 72  # pixels
_SCALE = 0.08  # arcsec
_CLOSEST = 0.25  # arcsec between two images, so that the PSF parts them
_CLUMPS = 12  # in a host
_HOT_PIXELS = 8
_SUPERNOVAE = 0.15  # the share of the lenses
_SATURATED = 0.15  # the share of the images
_NEIGHBOUR_ERROR = 0.07  # arcsec, of the theta_E that the catalogue lists


def _shape(rng: Generator, q: float) -> complex:
    """e1 + i e2, for an axis ratio drawn about q and clipped to 0.35 to 1, and any angle."""
    ratio = np.clip(rng.normal(q, 0.13), 0.35, 1)
    return complex(*ellipticity(ratio, np.array(rng.uniform(0, np.pi))))


def _draw_lens(rng: Generator) -> MockLens:
    """The main deflector, a satellite, a neighbour at its own redshift, and the source."""
    z_lens, z_source = rng.uniform(0.3, 0.8), rng.uniform(1.4, 2.8)
    theta_E = rng.uniform(0.8, 1.5)
    e = _shape(rng, 0.75)
    shear = in_annulus(rng, 0, 0.08)
    centre = in_annulus(rng, 0, 0.1)
    satellite = in_annulus(rng, 0.6, 2.4)
    neighbour = in_annulus(rng, 4.5, 8)
    gamma = rng.normal(2, 0.12)
    main, blocks = draw_main_deflector(rng, PowerLaw(POWER_LAW), centre, theta_E, gamma, e, shear)
    blocks["satellite"] = {"x": satellite.real, "y": satellite.imag}
    blocks["satellite's mass"] = {"theta_E": rng.uniform(0.05, 0.17) * theta_E}
    blocks["neighbour"] = {"x": neighbour.real, "y": neighbour.imag}
    blocks["neighbour's mass"] = {"theta_E": rng.uniform(0.3, 0.8)}
    members = (
        main,
        Deflector("satellite", (Sphere("satellite's mass"),)),
        Deflector("neighbour", (Sphere("neighbour's mass"),), rng.uniform(0.2, 1.1)),
    )
    lens = MockLens(Deflectors(members, z_lens, z_source), parameters_of(blocks))
    return lens.with_source(HOST, in_annulus(rng, 0.03, 0.25))


def _draw_double_or_quad(rng: Generator) -> tuple[MockLens, Images]:
    while True:
        lens = _draw_lens(rng)
        images = lens.images()
        if images.is_double_or_quad and images.closest_pair > _CLOSEST:
            return lens, images


def _host(renderer: Renderer, lens: MockLens, offset: complex, rng: Generator) -> np.ndarray:
    """The layer of a bulge, a disc and clumps, `offset` arcsec from the point source."""
    total = flux(rng.uniform(20.5, 23.5))
    radius = rng.uniform(0.2, 0.45)
    bulge, disc, clumps = total * rng.dirichlet([3, 6, 1.5])
    points = lens.source_points(renderer, offset=offset)
    light = Sersic(bulge, 0.35 * radius, rng.uniform(2, 4), _shape(rng, 0.8)).light(points)
    light += Sersic(disc, radius, 1, _shape(rng, 0.6)).light(points)
    for share in clumps * rng.dirichlet(np.ones(_CLUMPS)):
        clump = in_annulus(rng, 0.3, 1.5) * radius
        width = rng.uniform(0.025, 0.07)
        squares = (points.source_x - clump.real) ** 2 + (points.source_y - clump.imag) ** 2
        light += share / (2 * np.pi * width**2) * np.exp(-squares / (2 * width**2)) * points.area
    return renderer.layer(points, light)


def _foreground(renderer: Renderer, p: Parameters, rng: Generator) -> np.ndarray:
    """The layer of the lens galaxy and its satellite."""
    total = flux(rng.uniform(17.3, 19.3))
    radius = rng.uniform(0.6, 1.3)
    inner = rng.uniform(0.2, 0.5)  # the bulge's share
    bulge = Sersic(inner * total, 0.3 * radius, rng.uniform(1.5, 4), _shape(rng, 0.85))
    envelope = Sersic((1 - inner) * total, 1.3 * radius, rng.uniform(1, 2.5), _shape(rng, 0.75))
    layer = renderer.galaxy(p.point(CENTRE) + complex(*rng.normal(0, 0.02, 2)), bulge, envelope)
    ratio = p["satellite's mass"][0] / p.get(POWER_LAW, "theta_E") * rng.lognormal(0, 0.3)
    dwarf = Sersic(total * ratio**2, rng.uniform(0.08, 0.25), rng.uniform(1, 4), _shape(rng, 0.8))
    return layer + renderer.galaxy(p.point("satellite"), dwarf)


def _observed(clean: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """An image (n, n) with correlated noise and defects, and its noise map."""
    instrument = Instrument(exposure_time=ORBIT * 2 ** rng.uniform(-1, 1))
    noise = np.sqrt(instrument.variance(clean))
    image = with_correlated_noise(clean, noise, rng)
    lengths = [1] * _HOT_PIXELS + [*rng.integers(3, 8, 2)]  # the last two are cosmic rays
    add_cosmic_rays(image, lengths, noise.min(), (10**1.3, 10**2.7), rng)
    if rng.uniform() < _SATURATED:
        image = np.minimum(image, 0.45 * image.max())
    return image, noise


def _add_point_sources(
    layer: np.ndarray, renderer: Renderer, images: Images, rng: Generator
) -> None:
    """Add the lensed images and one star, each blurred in its own way, as drizzling does."""
    places, fluxes = images.as_seen(flux(rng.uniform(20.5, 22.5)), rng)
    places = np.append(places, in_annulus(rng, 2.2, 2.8))
    fluxes = np.append(fluxes, flux(rng.uniform(20.5, 23)))
    for point, amount in zip(renderer.point_sources(places), fluxes, strict=True):
        layer += f4(amount) * ndimage.gaussian_filter(point, rng.uniform(0, 0.35, 2))


def _listed_neighbour(lens: MockLens, rng: Generator) -> Companion:
    x, y = lens.parameters["neighbour"].round(2).tolist()
    theta_E = lens.parameters["neighbour's mass"][0] + rng.normal(0, _NEIGHBOUR_ERROR)
    return Companion("G1", (x, y), theta_E, _NEIGHBOUR_ERROR, lens.mass.members[2].redshift)


def mock_sky(seed: int, number: int) -> tuple[Observation, dict[str, float]]:
    """One lens of a series, as an observer has it, and the truth. H0 is 70 and Omega_m 0.3."""
    rng = np.random.default_rng([seed, number])
    lens, images = _draw_double_or_quad(rng)

    optics = Optics(angle=rng.uniform(0, np.pi)).disturbed(rng, 1.0)
    renderer = Renderer.precise(_SIZE, _SCALE, np.array(f160w(_SCALE, optics)))
    supernova = rng.uniform() < _SUPERNOVAE
    layer = _foreground(renderer, lens.parameters, rng)
    offset = in_annulus(rng, 0.05, 0.35)
    layer += _host(renderer, lens, offset if supernova else 0j, rng)
    _add_point_sources(layer, renderer, images, rng)
    image, noise = _observed(renderer.image(layer), rng)

    redshifts = lens.mass.z_lens, lens.mass.z_source
    ddt, delays = true_delays(redshifts, images.fermat, H0)
    observation = mock_observation(
        f"sky{number:05d}",
        redshifts,
        delays=rng.normal(through_kappa_ext(delays, rng), DELAY_ERROR),
        companions=(_listed_neighbour(lens, rng),),
        image=image,
        noise=noise,
        psf=np.array(f160w(_SCALE, optics.disturbed(rng, 0.5))),
        pixel_scale=_SCALE,
        positions=images.listed_positions,
        source="supernova" if supernova else "quasar",
    )
    truth = lens.truth({POWER_LAW: "", "satellite": "_G1", "satellite's mass": "_G1"})
    return observation, truth | {"ddt": ddt}
