"""Mock lenses that break all of the paper's assumptions at once, for testing the fit.

Each has multipoles, two components of lens light off the mass's centre, a satellite, a listed
neighbour at its own redshift, a host with a bulge, a disc and clumps, a star, hot pixels, cosmic
rays, correlated noise and a PSF that is only a guess. Some are supernovae, and some saturate.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import ellipticity
from helpers.simulation.instrument import ORBIT, Instrument, flux
from helpers.simulation.prior import kappa_factor
from helpers.simulation.psf import Optics, f160w
from lensh0.inputs.observation import Companion, Observation
from lensh0.mocks.draws import in_annulus
from lensh0.mocks.lens_equation import Iterate, newton
from lensh0.mocks.rendering import Renderer, Sersic, add_cosmic_rays
from lensh0.model.deflectors import (
    CENTRE,
    POWER_LAW,
    SHEAR,
    SOURCE,
    Deflector,
    Deflectors,
    inverse_magnification,
    newton_step,
)
from lensh0.model.mass import Multipole, PowerLaw, Shear, Sphere
from lensh0.model.parameters import Parameter, Parameters

H0 = 70.0
_SIZE, _SCALE = 72, 0.08  # pixels, arcsec
_DELAY_ERROR, _KAPPA_ERROR = 0.25, 0.025
_FAINTEST = 0.05  # magnification of an image that would be noticed
_CLUMPS = 12

Generator = np.random.Generator


def _shape(rng: Generator, q: float) -> complex:
    ratio, angle = np.clip(rng.normal(q, 0.13), 0.35, 1), np.array(rng.uniform(0, np.pi))
    return complex(*ellipticity(ratio, angle))


def _mass(rng: Generator) -> tuple[Deflectors, Parameters]:
    z_lens, z_source = rng.uniform(0.3, 0.8), rng.uniform(1.4, 2.8)
    radius, e, shear = rng.uniform(0.8, 1.5), _shape(rng, 0.75), in_annulus(rng, 0, 0.08)
    centre, satellite, neighbour = (
        in_annulus(rng, 0, 0.1),
        in_annulus(rng, 0.6, 2.4),
        in_annulus(rng, 4.5, 8),
    )
    gamma = rng.normal(2, 0.12)
    values: dict[str, dict[str, Any]] = {
        CENTRE: {"x": centre.real, "y": centre.imag},
        SOURCE: {"x": 0, "y": 0},
        POWER_LAW: {"theta_E": radius, "gamma": gamma, "e1": e.real, "e2": e.imag},
        SHEAR: {"gamma1": shear.real, "gamma2": shear.imag},
        "third": dict(zip("ab", rng.normal(0, 0.005 * radius, 2), strict=True)),
        "fourth": dict(zip("ab", rng.normal(0, 0.01 * radius, 2), strict=True)),
        "satellite": {"x": satellite.real, "y": satellite.imag},
        "satellite's mass": {"theta_E": rng.uniform(0.05, 0.17) * radius},
        "neighbour": {"x": neighbour.real, "y": neighbour.imag},
        "neighbour's mass": {"theta_E": rng.uniform(0.3, 0.8)},
    }
    p = Parameters()
    for block, named in values.items():
        p = p.add(block, **{name: Parameter(float(value), 1) for name, value in named.items()})
    main = (PowerLaw(POWER_LAW), Shear(SHEAR), Multipole("third", 3), Multipole("fourth", 4))
    members = (
        Deflector(CENTRE, main),
        Deflector("satellite", (Sphere("satellite's mass"),)),
        Deflector("neighbour", (Sphere("neighbour's mass"),), rng.uniform(0.2, 1.1)),
    )
    mass = Deflectors(members, z_lens, z_source)
    ring = centre + radius * np.exp(2j * np.pi * np.arange(24) / 24)
    source = mass.trace(p, ring[None]).miss.mean() + in_annulus(rng, 0.03, 0.25) * radius * (
        gamma - 1
    )
    return mass, p.set(SOURCE, x=source.real, y=source.imag)


def noticed_images(mass: Deflectors, p: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, magnifications and Fermat potentials (k,) of every image that would be noticed."""
    axis = np.linspace(-2.6, 2.6, 131)
    lattice = (axis + 1j * axis[:, None]).reshape(1, -1)
    start = lattice[np.abs(mass.trace(p, lattice).miss) < 0.08]

    def evaluate(z: np.ndarray) -> Iterate:
        miss, derivatives, fermat = mass.near_images(p, z[None])
        step, inverse = newton_step(miss, derivatives), inverse_magnification(derivatives)
        return Iterate(miss[0], step[0], 1 / inverse[0], fermat[0])

    z, (_, step, mu, fermat) = newton(evaluate, start, 25, 0.05)
    found = np.flatnonzero((np.abs(step) < 1e-8) & (np.abs(mu) > _FAINTEST))
    found = found[np.unique(fermat[found].round(6), return_index=True)[1]]
    return z[found], np.abs(mu[found]), fermat[found]


def _host(
    renderer: Renderer, mass: Deflectors, p: Parameters, offset: complex, rng: Generator
) -> np.ndarray:
    """The layer of a bulge, a disc and clumps, `offset` arcsec from the point source."""
    total, radius = flux(rng.uniform(20.5, 23.5)), rng.uniform(0.2, 0.45)
    shares = total * rng.dirichlet([3, 6, 1.5])
    points = renderer.host_points(lambda z: mass.trace(p, z[None]).miss[0] - offset)
    light = Sersic(shares[0], 0.35 * radius, rng.uniform(2, 4), _shape(rng, 0.8)).light(points)
    light += Sersic(shares[1], radius, 1, _shape(rng, 0.6)).light(points)
    for share in shares[2] * rng.dirichlet(np.ones(_CLUMPS)):
        clump, width = in_annulus(rng, 0.3, 1.5) * radius, rng.uniform(0.025, 0.07)
        squares = (points.source_x - clump.real) ** 2 + (points.source_y - clump.imag) ** 2
        light += share / (2 * np.pi * width**2) * np.exp(-squares / (2 * width**2)) * points.area
    return renderer.layer(points, light)


def _foreground(renderer: Renderer, p: Parameters, rng: Generator) -> np.ndarray:
    """The layer of the lens galaxy and its satellite."""
    total, radius, inner = (
        flux(rng.uniform(17.3, 19.3)),
        rng.uniform(0.6, 1.3),
        rng.uniform(0.2, 0.5),
    )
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
    image = clean + noise * ndimage.gaussian_filter(rng.standard_normal(clean.shape), 0.4)
    lengths = [1] * 8 + [*rng.integers(3, 8, 2)]  # hot pixels, then cosmic rays
    add_cosmic_rays(image, lengths, noise.min(), (10**1.3, 10**2.7), rng)
    if rng.uniform() < 0.15:
        image = np.minimum(image, 0.45 * image.max())
    return image, noise


def mock_sky(seed: int, number: int) -> tuple[Observation, dict[str, float]]:
    """One lens of a series, as an observer has it, and the truth. H0 is 70 and Omega_m 0.3."""
    rng = np.random.default_rng([seed, number])
    while True:
        mass, p = _mass(rng)
        places, mu, fermat = noticed_images(mass, p)
        gaps = np.abs(places - places[:, None]) + np.eye(len(places))
        if len(places) in (2, 4) and mu.min() > 0.3 and gaps.min() > 0.25:
            break
    true = Optics(angle=rng.uniform(0, np.pi)).disturbed(rng, 1.0)
    renderer = Renderer.precise(_SIZE, _SCALE, np.array(f160w(_SCALE, true)))
    supernova = rng.uniform() < 0.15
    layer = _foreground(renderer, p, rng)
    layer += _host(renderer, mass, p, in_annulus(rng, 0.05, 0.35) * supernova, rng)
    fluxes = flux(rng.uniform(20.5, 22.5)) * mu * rng.lognormal(0, 0.15, len(mu))
    sources = np.r_[
        places + rng.normal(0, 0.001, (len(mu), 2)) @ [1, 1j], in_annulus(rng, 2.2, 2.8)
    ]
    for unit, amount in zip(
        renderer.point_sources(sources), [*fluxes, flux(rng.uniform(20.5, 23))], strict=True
    ):
        layer += f4(amount) * ndimage.gaussian_filter(unit, rng.uniform(0, 0.35, 2))  # drizzling
    image, noise = _observed(renderer.image(layer), rng)
    ddt, k = float(time_delay_distance(mass.z_lens, mass.z_source, H0)), len(places)
    delays = DAYS_PER_MPC_ARCSEC2 * ddt * (fermat[1:] - fermat[0])
    measured = delays / rng.normal(*kappa_factor(0, _KAPPA_ERROR)) + rng.normal(
        0, _DELAY_ERROR, k - 1
    )
    x, y = p["neighbour"].round(2).tolist()
    listed = Companion(
        "G1", (x, y), p["neighbour's mass"][0] + rng.normal(0, 0.07), 0.07, mass.members[2].redshift
    )
    observation = Observation(
        f"sky{number:05d}",
        mass.z_lens,
        mass.z_source,
        image,
        noise,
        np.array(f160w(_SCALE, true.disturbed(rng, 0.5))),
        _SCALE,
        np.c_[places.real, places.imag].round(2),
        measured,
        _DELAY_ERROR**2 * np.eye(k - 1),
        kappa_ext=0.0,
        kappa_ext_err=_KAPPA_ERROR,
        companions=(listed,),
        source="supernova" if supernova else "quasar",
    )
    truth = dict(zip(p.blocks[POWER_LAW], p[POWER_LAW].tolist(), strict=True))
    truth |= dict(
        zip(("x_G1", "y_G1", "theta_E_G1"), [*p["satellite"], *p["satellite's mass"]], strict=True)
    )
    return observation, truth | {"ddt": ddt}
