"""Mock quads as deep as the real ones, with second sources, second deflectors, dust or twists.

Every one also has multipoles, an irregular host, lens light in three parts, correlated noise, and a
PSF that is only a guess. Its delays and kappa_ext are nearly exact, so that the lens model alone
sets the uncertainty of H0. The observation lists none of the parts.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from helpers.files import InputError
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.simulation.prior import LABELS
from helpers.simulation.psf import Optics, f160w
from lensh0.inputs.observation import Observation
from lensh0.mocks.draws import in_annulus, log_uniform, shape
from lensh0.mocks.realistic import H0, noticed_images
from lensh0.mocks.rendering import Renderer, Sersic
from lensh0.model.cored import cored_fields, cored_terms
from lensh0.model.deflectors import (
    CENTRE,
    HOST,
    POWER_LAW,
    SHEAR,
    SOURCE,
    Deflector,
    Deflectors,
    source_block,
)
from lensh0.model.file import nearest
from lensh0.model.mass import Fields, MassPart, Multipole, PowerLaw, Shear
from lensh0.model.parameters import Parameter, Parameters

Part = Literal["second_source", "pair", "dust", "twist"]
PARTS: tuple[Part, ...] = get_args(Part)
_CHANCE = 0.35  # of each part, where they are mixed
_FIELD = 5.0  # arcsec
_F160W_SCALE = 0.06  # arcsec; finer pixels get a PSF that is sharper in proportion
_SKY_NOISE, _EXPOSURE = 0.105, 4000.0  # e-/s over a square arcsec, and s
_DELAY_ERROR, _KAPPA_ERROR = 0.05, 0.002
_TWIST, _FLATTENING = 0.2, 0.08  # rms changes of the angle (rad) and axis ratio, centre to edge
_DISCS = 0.5  # the share of the lanes of dust that follow the major axis
_CENTRAL = 0.3  # magnification below which an image is a central one

Generator = np.random.Generator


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
        alpha, potential, kappa, shear = np.sum([cored_fields(z, *x, True) for x in terms], 0)
        return Fields(alpha, potential.real, kappa.real, shear, [])


def _twisted(e: complex, rng: Generator) -> complex:
    """The ellipticity e1 + i e2 of a galaxy's outskirts, whose centre has `e`."""
    q = np.clip((1 - abs(e)) / (1 + abs(e)) + rng.normal(0, _FLATTENING), 0.35, 1)
    return complex((1 - q) / (1 + q) * np.exp(1j * (np.angle(e) + 2 * rng.normal(0, _TWIST))))


def _mass(rng: Generator, parts: Collection[Part]) -> tuple[Deflectors, Parameters]:
    z_lens, z_source = rng.uniform(0.3, 0.8), rng.uniform(1.2, 2.8)
    radius, gamma = rng.uniform(0.85, 1.35), rng.normal(2, 0.12)
    e, shear = shape(rng, 0.75), in_annulus(rng, 0, 0.08)
    change = (_twisted(e, rng) - e) * ("twist" in parts)
    blocks: dict[str, dict[str, float]] = {
        CENTRE: {"x": 0, "y": 0},
        SOURCE: {"x": 0, "y": 0},
        POWER_LAW: {"theta_E": radius, "gamma": gamma, "e1": e.real, "e2": e.imag},
        SHEAR: {"gamma1": shear.real, "gamma2": shear.imag},
        "third": dict(zip("ab", rng.normal(0, 0.005 * radius, 2), strict=True)),
        "fourth": dict(zip("ab", rng.normal(0, 0.01 * radius, 2), strict=True)),
    }
    main = _TwistedPowerLaw(POWER_LAW, change) if change else PowerLaw(POWER_LAW)
    members = [
        Deflector(CENTRE, (main, Shear(SHEAR), Multipole("third", 3), Multipole("fourth", 4)))
    ]
    if "pair" in parts:
        place, second = in_annulus(rng, 0.35, 0.8) * radius, shape(rng, 0.75)
        own = {"theta_E": rng.uniform(0.2, 0.4), "gamma": rng.normal(2, 0.05)}
        blocks["G1"] = {"x": place.real, "y": place.imag}
        blocks["G1 mass"] = own | {"e1": second.real, "e2": second.imag}
        members.append(Deflector("G1", (PowerLaw("G1 mass"),), name="G1"))
    mass = Deflectors(tuple(members), z_lens, z_source)
    if "second_source" in parts:
        ratio = mass.ratio_at(log_uniform(rng, z_lens + 0.4, 4.5))
        blocks[source_block("S2")] = {"x": 0, "y": 0, "ratio": ratio}
        mass = replace(mass, sources=("S2",))
    p = Parameters()
    for block, named in blocks.items():
        p = p.add(block, **{name: Parameter(float(value), 1) for name, value in named.items()})
    ring = radius * np.exp(2j * np.pi * np.arange(24) / 24)
    for name, (near, far) in ((HOST, (0.02, 0.2)), *((x, (0.15, 0.55)) for x in mass.sources)):
        place = mass.towards(name).trace(p, ring[None]).miss.mean()
        place += in_annulus(rng, near, far) * radius * (gamma - 1)
        p = p.set(source_block(name), x=place.real, y=place.imag)
    return mass, p


def _mottling(rng: Generator, x: np.ndarray, y: np.ndarray, size: float) -> np.ndarray:
    """A normal field of unit variance at points in arcsec, with structure from `size` upwards."""
    cells = 128
    noise = rng.standard_normal((2, cells, cells))
    field = sum(ndimage.gaussian_filter(noise[k], 2 * 3**k, mode="wrap") * 3**k for k in (0, 1))
    at = np.array([y, x]) * 2 / size
    return ndimage.map_coordinates(field / np.std(field), at, order=1, mode="grid-wrap")


def _source(
    renderer: Renderer, mass: Deflectors, p: Parameters, flux: float, radius: float, rng: Generator
) -> np.ndarray:
    """The layer of a bulge in a mottled disc, of `flux` e-/s and `radius` arcsec before lensing."""
    points, bulge = renderer.host_points(lambda z: mass.trace(p, z[None]).miss[0]), rng.uniform()
    disc = Sersic((1 - bulge / 2) * flux, radius, rng.uniform(0.7, 1.3), shape(rng, 0.65))
    mottling = _mottling(rng, points.source_x, points.source_y, 0.15 * radius)
    light = disc.light(points) * np.exp(rng.uniform(0.2, 0.6) * mottling)
    core = Sersic(bulge / 2 * flux, 0.4 * radius, rng.uniform(1.5, 4), shape(rng, 0.8))
    return renderer.layer(points, light + core.light(points))


def _galaxies(renderer: Renderer, mass: Deflectors, p: Parameters, rng: Generator) -> np.ndarray:
    """The layer of the lens galaxy, whose shape follows its mass's, and of a second deflector."""
    total, radius = log_uniform(rng, 150, 700), rng.uniform(0.6, 1.2)
    e = complex(*p[POWER_LAW][2:]) + complex(*rng.normal(0, 0.03, 2))
    change = getattr(mass.members[0].parts[0], "change", 0) + complex(*rng.normal(0, 0.02, 2))
    shares = total * rng.dirichlet([4, 10, 10])
    profiles = (
        Sersic(share, size * radius, rng.uniform(1, 2.5), e + side * change)
        for share, size, side in zip(shares, (0.18, 0.6, 1.9), (-0.5, 0, 0.5), strict=True)
    )
    layer = renderer.galaxy(complex(*rng.normal(0, 0.012, 2)), *profiles)
    if mass.member("G1"):
        theta_E, _, *own = p["G1 mass"]
        flux = total * (theta_E / p[POWER_LAW][0]) ** 2 * rng.lognormal(0, 0.4)
        e = complex(*own + rng.normal(0, 0.03, 2))
        light = Sersic(flux, rng.uniform(0.15, 0.45), rng.uniform(2, 4), e)
        layer += renderer.galaxy(p.point("G1"), light)
    return layer


def _lane(rng: Generator, side: int, scale: float, p: Parameters) -> np.ndarray:
    """The optical depth (side, side) of a patchy lane that crosses the ring.

    Half of the lanes are discs along the galaxy's major axis, where they dim the saddle images.
    """
    radius, _, e1, e2 = p[POWER_LAW]
    axis = (np.arange(side) - (side - 1) / 2) * scale
    angle, offset = rng.uniform(0, 2 * np.pi), rng.uniform(0, 0.8)
    if rng.uniform() < _DISCS:
        angle, offset = np.arctan2(e2, e1) / 2 + rng.normal(0, 0.1), offset / 8
    z = (axis + 1j * axis[:, None]) * np.exp(-1j * angle)
    across = (z.imag - offset * radius) / rng.uniform(0.1, 0.3)
    depth = np.exp(-(across**2 + (z.real / (1.2 * radius)) ** 2) / 2)
    depth *= np.exp(0.4 * _mottling(rng, z.real, z.imag, 0.08) - 0.08)
    return (rng.uniform(0.3, 0.9) * depth).astype(f4)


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
    parts = by_chance if parts is None else parts
    while True:
        mass, p = _mass(rng, parts)
        everywhere, mu, fermat = noticed_images(mass, p)
        places, fermat = everywhere[mu > _CENTRAL], fermat[mu > _CENTRAL]
        gaps = np.abs(places - places[:, None]) + np.eye(len(places))
        if len(places) == 4 and gaps.min() > 0.3 and np.abs(places).max() < 0.4 * _FIELD:
            break
    true = Optics(angle=rng.uniform(0, np.pi), drop=0.5).disturbed(rng, 0.7)
    size = round(_FIELD / pixel_scale)
    renderer = Renderer.precise(size, pixel_scale, np.array(f160w(_F160W_SCALE, true)))
    flux = log_uniform(rng, 8, 50)
    lensed = _source(renderer, mass, p, flux, rng.uniform(0.12, 0.35), rng)
    for name in mass.sources:
        own = flux * log_uniform(rng, 0.1, 0.7)
        lensed += _source(renderer, mass.towards(name), p, own, rng.uniform(0.06, 0.18), rng)
    galaxies = _galaxies(renderer, mass, p, rng)
    if "dust" in parts:
        through = np.exp(-_lane(rng, len(lensed), pixel_scale, p))
        lensed, galaxies = lensed * through, galaxies * (1 + rng.uniform(0.3, 0.7) * (through - 1))
    fluxes = log_uniform(rng, 15, 70) * mu * rng.lognormal(0, 0.15, len(mu))
    displaced = everywhere + rng.normal(0, 0.001, (len(mu), 2)) @ [1, 1j]
    points = np.tensordot(fluxes, renderer.point_sources(displaced), 1)
    clean = renderer.image(lensed + galaxies + points)
    noise = np.sqrt((_SKY_NOISE * pixel_scale) ** 2 + clean.clip(0) / _EXPOSURE)
    ddt = float(time_delay_distance(mass.z_lens, mass.z_source, H0))
    delays = DAYS_PER_MPC_ARCSEC2 * ddt * (fermat[1:] - fermat[0])
    observation = Observation(
        f"deep{number:05d}",
        mass.z_lens,
        mass.z_source,
        clean + noise * ndimage.gaussian_filter(rng.standard_normal(clean.shape), 0.4),
        noise,
        np.array(f160w(_F160W_SCALE, true.disturbed(rng, 0.4))),
        pixel_scale,
        np.c_[places.real, places.imag].round(2),
        delays * rng.normal(1, _KAPPA_ERROR) + rng.normal(0, _DELAY_ERROR, 3),
        _DELAY_ERROR**2 * np.eye(3),
        kappa_ext=0.0,
        kappa_ext_err=_KAPPA_ERROR,
    )
    truth = {"ddt": ddt} | {part: float(part in parts) for part in PARTS}
    truth |= {
        f"fermat_{x}": each - fermat[0] for x, each in zip(LABELS[1:], fermat[1:], strict=True)
    }
    for block, end in ((POWER_LAW, ""), ("G1", "_G1"), ("G1 mass", "_G1"), ("S2 source", "_S2")):
        truth |= {key + end: p.get(block, key) for key in p.blocks.get(block, ())}
    return observation, truth


def parts_named(text: str) -> tuple[Part, ...] | None:
    """The parts in a list such as "pair,dust". "mixed" gives None, and "none" no part."""
    if text in ("mixed", "none"):
        return None if text == "mixed" else ()
    names = [name.strip() for name in text.split(",")]
    for name in set(names) - set(PARTS):
        raise InputError(
            f"--deep: {name!r} is not known; the nearest valid one is {nearest(name, PARTS)!r}, "
            f"and the choices are mixed, none, or a list of {', '.join(PARTS)}"
        )
    return tuple(part for part in PARTS if part in names)
