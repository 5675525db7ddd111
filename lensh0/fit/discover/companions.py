"""Put other galaxies and stars into a model, and give the galaxies their mass.

Each object has one name, which its mass and its light in every band share.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count

import numpy as np

from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.start import flux_prior
from lensh0.fit.priors import COMPANION_SCATTER
from lensh0.model.deflectors import POWER_LAW, Deflector
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import Sphere
from lensh0.model.parameters import Parameter, position

_FIRST_MASS = 0.005  # arcsec of theta_E with which a companion starts, for the fit to raise
_STELLAR = 0.2  # half-light radius over the PSF's FWHM, below which an object is a star


def new_name(lens: Lens, letter: str, reserved: Iterable[str] = ()) -> str:
    """The first of `letter`1, `letter`2, ... that no object has, and that is not `reserved`."""
    taken = {*reserved, *(member.name for member in lens.mass.members)}
    for band in lens.bands:
        taken |= {*band.stars, *(galaxy.name for galaxy in band.galaxies)}
    return next(name for n in count(1) if (name := f"{letter}{n}") not in taken)


def light_of(lens: Lens, name: str) -> Galaxy | None:
    """The first band's galaxy of that name, if it has one."""
    return next((each for each in lens.bands[0].galaxies if each.name == name), None)


def with_galaxy(lens: Lens, i: int, name: str, blob: Blob) -> Lens:
    """With a Sersic galaxy in band i, as yet without mass."""
    band = lens.bands[i]
    galaxy = Galaxy(f"{band.name} {name} centre", (f"{band.name} {name} light",), name)
    if galaxy in band.galaxies:
        raise ValueError(f"{band.name} already has a galaxy {name!r}")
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
    """With a point source in band i, at `place` in arcsec and of `flux` in e-/s."""
    block = f"{lens.bands[i].name} {name} star"
    p = lens.parameters.add(block, **position(place, 0.1, 0.4), flux=Parameter(flux, 10 * flux))
    return lens.replace(parameters=p).with_band(i, stars={**lens.bands[i].stars, name: block})


def without_star(lens: Lens, name: str) -> Lens:
    """With a point source of the first band taken out."""
    stars = dict(lens.bands[0].stars)
    return lens.replace(parameters=lens.parameters.without(stars.pop(name))).with_band(
        0, stars=stars
    )


def without_mass(lens: Lens, name: str) -> Lens:
    """With a companion left as light alone."""
    gone = [part.block for each in lens.mass.members if each.name == name for part in each.parts]
    mass = replace(lens.mass, members=tuple(d for d in lens.mass.members if d.name != name))
    return lens.replace(parameters=lens.parameters.without(*gone), mass=mass, log_det_gradient=None)


def without_galaxy(lens: Lens, i: int, galaxy: Galaxy) -> Lens:
    """With a galaxy's light taken out of band i, and out of the first band its mass too."""
    lens = lens if i else without_mass(lens, galaxy.name)
    p = lens.parameters.without(galaxy.centre, *galaxy.profiles)
    galaxies = tuple(each for each in lens.bands[i].galaxies if each != galaxy)
    return lens.replace(parameters=p).with_band(i, galaxies=galaxies)


def flux_of(lens: Lens, galaxy: Galaxy) -> float:
    """Its total flux in e-/s."""
    return float(sum(np.exp(lens.parameters.get(each, "ln_flux")) for each in galaxy.profiles))


def radius_of(lens: Lens, galaxy: Galaxy) -> float:
    """A companion's half-light radius in arcsec."""
    return float(np.exp(lens.parameters.get(galaxy.profiles[0], "ln_R")))


def is_star(lens: Lens, i: int, galaxy: Galaxy) -> bool:
    """Whether a fitted galaxy is too small to be told from a point."""
    return radius_of(lens, galaxy) < _STELLAR * lens.bands[i].imaging.fwhm


def mass_from_light(lens: Lens, galaxy: Galaxy) -> Parameter:
    """The prior of a companion's theta_E, which goes as the root of its flux (Faber & Jackson)."""
    ratio = flux_of(lens, galaxy) / flux_of(lens, lens.bands[0].galaxies[0])
    expected = lens.parameters.get(POWER_LAW, "theta_E") * min(ratio, 4) ** 0.5
    return Parameter(expected, COMPANION_SCATTER * expected, 0)


def with_mass(
    lens: Lens,
    name: str,
    centre: str,
    prior: Parameter,
    redshift: float | None = None,
    probability: float = 1.0,
) -> Lens:
    """With an isothermal sphere at the block `centre`, whose theta_E in arcsec has a `prior`.

    `probability` is the prior chance that the object has any mass.
    """
    sphere = Sphere(f"{name} mass")
    p = lens.parameters.add(sphere.block, theta_E=prior).set(sphere.block, theta_E=_FIRST_MASS)
    member = Deflector(centre, (sphere,), redshift, name, probability)
    mass = replace(lens.mass, members=(*lens.mass.members, member))
    return lens.replace(parameters=p, mass=mass, log_det_gradient=None)


def reweighed(lens: Lens) -> Lens:
    """With the default priors of the companions' masses brought up to date with their light."""
    p = lens.parameters
    for member in lens.mass.members[1:]:
        galaxy = light_of(lens, member.name)
        if galaxy and "theta_E" not in lens.priors.get(member.name, {}):
            p = p.add(member.parts[0].block, theta_E=mass_from_light(lens, galaxy))
    return lens.replace(parameters=p)


def in_band(lens: Lens, i: int) -> Lens:
    """With the light of the first band's companions in band i too, where it covers them."""
    first, band = lens.bands[0], lens.bands[i]
    colour = flux_of(lens, band.galaxies[0]) / flux_of(lens, first.galaxies[0])
    for galaxy in first.galaxies[1:]:
        place = band.from_lens_frame(lens.parameters, lens.parameters.point(galaxy.centre))
        if max(abs(place.real), abs(place.imag)) < band.imaging.axis[-1]:
            blob = Blob(place, radius_of(lens, galaxy) / 1.2, colour * flux_of(lens, galaxy))
            lens = with_galaxy(lens, i, galaxy.name, blob)
    return lens
