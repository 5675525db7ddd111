"""Put other galaxies and stars into a model, and give the galaxies their mass."""

from dataclasses import replace

import numpy as np

from helpers.failure import LensFailure
from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.start import fit_positions, flux_prior
from lensh0.fit.priors import COMPANION_SCATTER
from lensh0.fit.solve.optimise import Optimum
from lensh0.inputs.observation import Companion
from lensh0.model.deflectors import POWER_LAW, Deflector
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import Sphere
from lensh0.model.parameters import Parameter, position

FOUND = "object"  # in the names of those that the catalogue does not list
_NEGLIGIBLE = 0.015  # arcsec of theta_E
_WINGS = 1.3  # arcsec beyond the image's edge from which a listed galaxy's light may reach in
_STELLAR = 0.2  # half-light radius over the PSF's FWHM, below which an object is a star
_LISTED_ERROR = 0.3  # of a listed Einstein radius that comes without an error


def with_galaxy(lens: Lens, i: int, name: str, blob: Blob) -> Lens:
    """With a Sersic galaxy in band i, as yet without mass."""
    band = lens.bands[i]
    galaxy = Galaxy(f"{band.name} {name} centre", (f"{band.name} {name} light",))
    radius, e = max(1.2 * blob.width, 0.25 * band.imaging.fwhm), Parameter(0, 0.15, -0.6, 0.6)
    growth = 40 if blob.clear else 4  # else it would spread to take up the errors of the ring
    p = lens.parameters.add(galaxy.centre, **position(blob.place, 0.1, 0.4)).add(
        galaxy.profiles[0],
        ln_R=Parameter(
            np.log(radius), 1.0, np.log(0.03 * band.imaging.fwhm), np.log(growth**0.7 * radius)
        ),
        ln_n=Parameter(np.log(2), 0.5, np.log(0.5), np.log(6)),
        e1=e,
        e2=e,
        ln_flux=flux_prior(blob.flux)._replace(high=np.log(growth * blob.flux)),
    )
    return lens.replace(parameters=p).with_band(i, galaxies=(*band.galaxies, galaxy))


def with_star(lens: Lens, i: int, name: str, place: complex, flux: float) -> Lens:
    """With a point source in band i."""
    block = f"{name} star"
    p = lens.parameters.add(block, **position(place, 0.1, 0.4), flux=Parameter(flux, 10 * flux))
    return lens.replace(parameters=p).with_band(i, stars=(*lens.bands[i].stars, block))


def without_star(lens: Lens, i: int, block: str) -> Lens:
    """With a point source of band i taken out."""
    others = tuple(each for each in lens.bands[i].stars if each != block)
    return lens.replace(parameters=lens.parameters.without(block)).with_band(i, stars=others)


def without_galaxy(lens: Lens, i: int, galaxy: Galaxy) -> Lens:
    """With a galaxy's light, and any mass that it has, taken out."""
    gone = [d for d in lens.mass.members if d.centre == galaxy.centre]
    p = lens.parameters.without(galaxy.centre, *galaxy.profiles, *(d.parts[0].block for d in gone))
    mass = replace(lens.mass, members=tuple(d for d in lens.mass.members if d not in gone))
    galaxies = tuple(each for each in lens.bands[i].galaxies if each != galaxy)
    return lens.replace(parameters=p, mass=mass).with_band(i, galaxies=galaxies)


def without_empty_masses(lens: Lens, optimum: Optimum) -> Lens:
    """With those objects left as light alone for which `optimum` rules out a galaxy's mass."""
    p, gone = lens.parameters, []
    for member in lens.mass.members[1:]:
        row = p.rows[member.parts[0].block].start
        most = p.values[row] + optimum.covariance[row, row] ** 0.5
        if FOUND in member.centre and most < max(0.2 * p.priors[0, row], _NEGLIGIBLE):
            gone.append(member)
    mass = replace(lens.mass, members=tuple(d for d in lens.mass.members if d not in gone))
    return lens.replace(
        parameters=p.without(*(d.parts[0].block for d in gone)), mass=mass, tilt=None
    )


def flux_of(lens: Lens, galaxy: Galaxy) -> float:
    """Its total flux in e-/s."""
    return float(sum(np.exp(lens.parameters.get(each, "ln_flux")) for each in galaxy.profiles))


def is_star(lens: Lens, i: int, galaxy: Galaxy) -> bool:
    """Whether a fitted galaxy is too small to be told from a point."""
    radius = np.exp(lens.parameters.get(galaxy.profiles[0], "ln_R"))
    return bool(radius < _STELLAR * lens.bands[i].imaging.fwhm)


def mass_from_light(lens: Lens, galaxy: Galaxy) -> Parameter:
    """The prior of a companion's theta_E, which goes as the root of its flux (Faber & Jackson)."""
    ratio = flux_of(lens, galaxy) / flux_of(lens, lens.bands[0].galaxies[0])
    expected = lens.parameters.get(POWER_LAW, "theta_E") * min(ratio, 4) ** 0.5
    return Parameter(expected, COMPANION_SCATTER * expected, 0)


def with_mass(lens: Lens, centre: str, prior: Parameter, redshift: float | None = None) -> Lens:
    """With an isothermal sphere at the block `centre`. It starts light, for the fit to raise."""
    sphere = Sphere(centre.replace("centre", "mass"))
    p = lens.parameters.add(sphere.block, theta_E=prior).set(sphere.block, theta_E=_NEGLIGIBLE / 3)
    mass = replace(lens.mass, members=(*lens.mass.members, Deflector(centre, (sphere,), redshift)))
    return lens.replace(parameters=p, mass=mass)


def listed_prior(companion: Companion) -> Parameter | None:
    """Of its theta_E, if the catalogue gives that."""
    if companion.theta_E is None:
        return None
    error = (
        _LISTED_ERROR * companion.theta_E
        if companion.theta_E_err is None
        else companion.theta_E_err
    )
    return Parameter(companion.theta_E, max(error, 1e-4), 0)


def centre_of(lens: Lens, companion: Companion) -> str:
    """The block of a listed companion's position."""
    return f"{lens.bands[0].name} {companion.label} centre"


def with_listed(lens: Lens, companion: Companion) -> Lens:
    """With a companion of the catalogue: its light if the image shows it, and any stated mass."""
    imaging, place, prior = (
        lens.bands[0].imaging,
        complex(*companion.position),
        listed_prior(companion),
    )
    centre = centre_of(lens, companion)
    beyond = max(abs(place.real), abs(place.imag)) - imaging.axis[-1]
    if beyond < (3 * imaging.scale if prior is None else _WINGS):
        near = np.abs(imaging.places - place) < 0.4 + 2 * max(beyond, 0)
        flux = max(np.abs(imaging.data[near] - np.median(imaging.data)).sum(), 1e-9)
        lens = with_galaxy(lens, 0, companion.label, Blob(place, 0.2 + max(beyond, 0) / 3, flux))
        if beyond > 0:  # its outskirts say little of where it is
            lens = lens.replace(
                parameters=lens.parameters.add(centre, **position(place, 0.01, 0.02))
            )
    elif prior is None:
        raise LensFailure(
            f"companion {companion.label} lies outside the fitted field, so its light cannot give "
            f"its mass; give theta_E_{companion.label}"
        )
    else:
        lens = lens.replace(parameters=lens.parameters.add(centre, **position(place, 0.01)))
    if prior is None:
        return lens
    lens = with_mass(lens, centre, prior, companion.z)
    p = lens.parameters.set(lens.mass.members[-1].parts[0].block, theta_E=prior.mean)
    return lens.replace(parameters=fit_positions(lens.mass, p, lens.quasars()))


def reweighed(lens: Lens, listed: tuple[Companion, ...]) -> Lens:
    """With the priors of the companions' masses brought up to date with their fitted light."""
    stated = {centre_of(lens, c) for c in listed if c.theta_E is not None}
    p, massive = lens.parameters, {d.centre: d.parts[0].block for d in lens.mass.members}
    for galaxy in lens.bands[0].galaxies[1:]:
        if galaxy.centre in massive.keys() - stated:
            p = p.add(massive[galaxy.centre], theta_E=mass_from_light(lens, galaxy))
    return lens.replace(parameters=p)


def in_band(lens: Lens, i: int) -> Lens:
    """With the light of the first band's companions in band i too, where it covers them."""
    first, band = lens.bands[0], lens.bands[i]
    colour = flux_of(lens, band.galaxies[0]) / flux_of(lens, first.galaxies[0])
    for n, galaxy in enumerate(first.galaxies[1:]):
        place = band.from_lens_frame(lens.parameters, lens.parameters.point(galaxy.centre))
        if max(abs(place.real), abs(place.imag)) < band.imaging.axis[-1]:
            width = np.exp(lens.parameters.get(galaxy.profiles[0], "ln_R")) / 1.2
            lens = with_galaxy(
                lens, i, f"companion {n}", Blob(place, width, colour * flux_of(lens, galaxy))
            )
    return lens
