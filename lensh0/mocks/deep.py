"""Mock quads as deep as the real ones, with second sources, second deflectors, dust or twists.

Every one also has multipoles, an irregular host, lens light in three parts, correlated noise, and a
PSF that is only a guess. Its delays and kappa_ext are nearly exact, so that the lens model alone
sets the uncertainty of H0. The observation lists none of the parts.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from helpers.compilation import f4
from helpers.files import InputError
from helpers.simulation.prior import LABELS
from helpers.simulation.psf import Optics, f160w
from lensh0.inputs.observation import Observation
from lensh0.mocks.draws import in_annulus, log_uniform, shape
from lensh0.mocks.mock_lens import Images, MockLens, draw_main_deflector, parameters_of
from lensh0.mocks.observations import H0, mock_observation, true_delays
from lensh0.mocks.rendering import Renderer, Sersic, with_correlated_noise
from lensh0.model.cored import cored_fields, cored_terms
from lensh0.model.deflectors import HOST, POWER_LAW, Deflector, Deflectors, source_block
from lensh0.model.file_keys import nearest
from lensh0.model.mass import Fields, MassPart, PowerLaw
from lensh0.model.parameters import Parameters

Part = Literal["second_source", "pair", "dust", "twist"]
PARTS: tuple[Part, ...] = get_args(Part)
_CHANCE = 0.35  # of each part, where they are mixed
_FIELD = 5.0  # arcsec
_F160W_SCALE = 0.06  # arcsec; finer pixels get a PSF that is sharper in proportion
_SKY_NOISE = 0.105  # e-/s over a square arcsec
_EXPOSURE = 4000.0  # s
_DELAY_ERROR = 0.05  # days
_KAPPA_ERROR = 0.002
_TWIST, _FLATTENING = 0.2, 0.08  # rms changes of the angle (rad) and axis ratio, centre to edge
_DISCS = 0.5  # the share of the lanes of dust that follow the major axis
_CENTRAL = 0.3  # magnification below which an image is a central one
_CLOSEST = 0.3  # arcsec between two images, so that the PSF parts them


@dataclass(frozen=True)
class _TwistedPowerLaw(MassPart):
    """A power law of cored ellipsoids, whose ellipticity changes by `change` from inside to out."""

    change: complex

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        theta_E, gamma, e1, e2 = values[0].tolist()

        def profile(radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean = (theta_E / radii) ** (gamma - 1)
            return (3 - gamma) / 2 * mean, mean

        amounts, cores = cored_terms(profile, 0.01, 20)
        shapes = complex(e1, e2) + self.change * (1 / (1 + (0.5 * theta_E / cores) ** 2) - 0.5)
        terms = zip(amounts[:, None, None], cores[:, None, None], shapes[:, None], strict=True)
        fields = [cored_fields(z, amount, core, e, True) for amount, core, e in terms]
        alpha, potential, kappa, shear = np.sum(fields, 0)
        return Fields(alpha, potential.real, kappa.real, shear, [])


def _twisted(e: complex, rng: Generator) -> complex:
    """The ellipticity e1 + i e2 of a galaxy's outskirts, whose centre has `e`."""
    q = np.clip((1 - abs(e)) / (1 + abs(e)) + rng.normal(0, _FLATTENING), 0.35, 1)
    return complex((1 - q) / (1 + q) * np.exp(1j * (np.angle(e) + 2 * rng.normal(0, _TWIST))))


def _draw_lens(rng: Generator, parts: Collection[Part]) -> MockLens:
    """The main deflector and the host, with the twist, pair or second source among `parts`."""
    z_lens, z_source = rng.uniform(0.3, 0.8), rng.uniform(1.2, 2.8)
    theta_E = rng.uniform(0.85, 1.35)
    gamma = rng.normal(2, 0.12)
    e = shape(rng, 0.75)
    shear = in_annulus(rng, 0, 0.08)
    outer_e = _twisted(e, rng)  # drawn for every lens, so that a twist changes nothing else
    profile = _TwistedPowerLaw(POWER_LAW, outer_e - e) if "twist" in parts else PowerLaw(POWER_LAW)
    main, blocks = draw_main_deflector(rng, profile, 0j, theta_E, gamma, e, shear)
    members = [main]
    if "pair" in parts:
        place = in_annulus(rng, 0.35, 0.8) * theta_E
        second_e = shape(rng, 0.75)
        blocks["G1"] = {"x": place.real, "y": place.imag}
        blocks["G1 mass"] = {
            "theta_E": rng.uniform(0.2, 0.4),
            "gamma": rng.normal(2, 0.05),
            "e1": second_e.real,
            "e2": second_e.imag,
        }
        members.append(Deflector("G1", (PowerLaw("G1 mass"),), name="G1"))
    mass = Deflectors(tuple(members), z_lens, z_source)
    if "second_source" in parts:
        ratio = mass.ratio_at(log_uniform(rng, z_lens + 0.4, 4.5))
        blocks[source_block("S2")] = {"x": 0, "y": 0, "ratio": ratio}
        mass = replace(mass, sources=("S2",))
    lens = MockLens(mass, parameters_of(blocks)).with_source(HOST, in_annulus(rng, 0.02, 0.2))
    for name in mass.sources:
        lens = lens.with_source(name, in_annulus(rng, 0.15, 0.55))
    return lens


def _draw_quad(rng: Generator, parts: Collection[Part]) -> tuple[MockLens, Images, Images]:
    """A lens with four separate images well inside the field, all its images, and those four."""
    while True:
        lens = _draw_lens(rng, parts)
        images = lens.images()
        quad = images.brighter_than(_CENTRAL)
        if len(quad.places) != 4:
            continue
        if quad.closest_pair > _CLOSEST and np.abs(quad.places).max() < 0.4 * _FIELD:
            return lens, images, quad


def _mottling(rng: Generator, x: np.ndarray, y: np.ndarray, size: float) -> np.ndarray:
    """A normal field of unit variance at points in arcsec, with structure from `size` upwards."""
    cells = 128
    noise = rng.standard_normal((2, cells, cells))
    field = sum(ndimage.gaussian_filter(noise[k], 2 * 3**k, mode="wrap") * 3**k for k in (0, 1))
    at = np.array([y, x]) * 2 / size
    return ndimage.map_coordinates(field / np.std(field), at, order=1, mode="grid-wrap")


def _source(
    renderer: Renderer, lens: MockLens, name: str, flux: float, radius: float, rng: Generator
) -> np.ndarray:
    """The layer of a bulge in a mottled disc, of `flux` e-/s and `radius` arcsec before lensing."""
    points = lens.source_points(renderer, name)
    bulge = rng.uniform()
    disc = Sersic((1 - bulge / 2) * flux, radius, rng.uniform(0.7, 1.3), shape(rng, 0.65))
    mottling = _mottling(rng, points.source_x, points.source_y, 0.15 * radius)
    light = disc.light(points) * np.exp(rng.uniform(0.2, 0.6) * mottling)
    core = Sersic(bulge / 2 * flux, 0.4 * radius, rng.uniform(1.5, 4), shape(rng, 0.8))
    return renderer.layer(points, light + core.light(points))


def _galaxies(renderer: Renderer, lens: MockLens, rng: Generator) -> np.ndarray:
    """The layer of the lens galaxy, whose shape follows its mass's, and of a second deflector."""
    mass, p = lens
    total = log_uniform(rng, 150, 700)  # e-/s
    radius = rng.uniform(0.6, 1.2)
    e = complex(*p[POWER_LAW][2:]) + complex(*rng.normal(0, 0.03, 2))
    twist = getattr(mass.members[0].parts[0], "change", 0) + complex(*rng.normal(0, 0.02, 2))
    fluxes = total * rng.dirichlet([4, 10, 10])
    profiles = (
        Sersic(flux, size * radius, rng.uniform(1, 2.5), e + turn * twist)
        for flux, size, turn in zip(fluxes, (0.18, 0.6, 1.9), (-0.5, 0, 0.5), strict=True)
    )
    layer = renderer.galaxy(complex(*rng.normal(0, 0.012, 2)), *profiles)
    if mass.member("G1"):
        theta_E, _, e1, e2 = p["G1 mass"]
        flux = total * (theta_E / p[POWER_LAW][0]) ** 2 * rng.lognormal(0, 0.4)
        e = complex(e1, e2) + complex(*rng.normal(0, 0.03, 2))
        light = Sersic(flux, rng.uniform(0.15, 0.45), rng.uniform(2, 4), e)
        layer += renderer.galaxy(p.point("G1"), light)
    return layer


def _lane(rng: Generator, side: int, scale: float, p: Parameters) -> np.ndarray:
    """The optical depth (side, side) of a patchy lane that crosses the ring.

    Half of the lanes are discs along the galaxy's major axis, where they dim the saddle images.
    """
    radius, _, e1, e2 = p[POWER_LAW]
    axis = (np.arange(side) - (side - 1) / 2) * scale
    angle = rng.uniform(0, 2 * np.pi)
    offset = rng.uniform(0, 0.8)  # from the centre, over theta_E
    if rng.uniform() < _DISCS:
        angle = np.arctan2(e2, e1) / 2 + rng.normal(0, 0.1)
        offset /= 8
    z = (axis + 1j * axis[:, None]) * np.exp(-1j * angle)
    across = (z.imag - offset * radius) / rng.uniform(0.1, 0.3)
    depth = np.exp(-(across**2 + (z.real / (1.2 * radius)) ** 2) / 2)
    depth *= np.exp(0.4 * _mottling(rng, z.real, z.imag, 0.08) - 0.08)
    return (rng.uniform(0.3, 0.9) * depth).astype(f4)


def _extended_light(renderer: Renderer, lens: MockLens, dusty: bool, rng: Generator) -> np.ndarray:
    """The layer of the sources and the lens galaxies. Dust hides all behind it, and some stars."""
    host_flux = log_uniform(rng, 8, 50)  # e-/s
    lensed = _source(renderer, lens, HOST, host_flux, rng.uniform(0.12, 0.35), rng)
    for name in lens.mass.sources:
        flux = host_flux * log_uniform(rng, 0.1, 0.7)
        lensed += _source(renderer, lens, name, flux, rng.uniform(0.06, 0.18), rng)
    galaxies = _galaxies(renderer, lens, rng)
    if dusty:
        passed = np.exp(-_lane(rng, len(lensed), renderer.grid.pixel_scale, lens.parameters))
        behind_dust = rng.uniform(0.3, 0.7)  # the share of the galaxies' light
        lensed = lensed * passed
        galaxies = galaxies * (1 + behind_dust * (passed - 1))
    return lensed + galaxies


def deep_mock(
    seed: int, number: int, parts: Collection[Part] | None = None, pixel_scale: float = _F160W_SCALE
) -> tuple[Observation, dict[str, float]]:
    """One quad of a series, as an observer has it, and the truth. H0 is 70 and Omega_m 0.3.

    Args:
        seed, number: of the series, and of the lens within it.
        parts: which of PARTS it has. By default each is there by chance.
        pixel_scale: arcsec. The default resembles HST's F160W, and 0.03 JWST.
    """
    rng = np.random.default_rng([seed, number])
    by_chance = [part for part in PARTS if rng.uniform() < _CHANCE]
    if parts is None:
        parts = by_chance
    lens, images, quad = _draw_quad(rng, parts)

    optics = Optics(angle=rng.uniform(0, np.pi), drop=0.5).disturbed(rng, 0.7)
    size = round(_FIELD / pixel_scale)
    renderer = Renderer.precise(size, pixel_scale, np.array(f160w(_F160W_SCALE, optics)))
    layer = _extended_light(renderer, lens, "dust" in parts, rng)
    places, fluxes = images.as_seen(log_uniform(rng, 15, 70), rng)
    clean = renderer.image(layer + np.tensordot(fluxes, renderer.point_sources(places), 1))
    noise = np.sqrt((_SKY_NOISE * pixel_scale) ** 2 + clean.clip(0) / _EXPOSURE)

    redshifts = lens.mass.z_lens, lens.mass.z_source
    ddt, delays = true_delays(redshifts, quad.fermat, H0)
    observation = mock_observation(
        f"deep{number:05d}",
        redshifts,
        image=with_correlated_noise(clean, noise, rng),
        noise=noise,
        psf=np.array(f160w(_F160W_SCALE, optics.disturbed(rng, 0.4))),
        pixel_scale=pixel_scale,
        positions=quad.listed_positions,
        delays=delays * rng.normal(1, _KAPPA_ERROR) + rng.normal(0, _DELAY_ERROR, 3),
        delay_error=_DELAY_ERROR,
        kappa_error=_KAPPA_ERROR,
    )
    truth = {"ddt": ddt} | {part: float(part in parts) for part in PARTS}
    for label, potential in zip(LABELS[1:], quad.fermat[1:], strict=True):
        truth[f"fermat_{label}"] = potential - quad.fermat[0]
    truth |= lens.truth({POWER_LAW: "", "G1": "_G1", "G1 mass": "_G1", "S2 source": "_S2"})
    return observation, truth


def parts_named(text: str) -> tuple[Part, ...] | None:
    """The parts in a list such as "pair,dust". "mixed" gives None, and "none" no part."""
    if text == "mixed":
        return None
    if text == "none":
        return ()
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in PARTS:
            raise InputError(
                f"--deep: {name!r} is not known; the nearest valid one is "
                f"{nearest(name, PARTS)!r}, and the choices are mixed, none, or a list of "
                + ", ".join(PARTS)
            )
    return tuple(part for part in PARTS if part in names)
