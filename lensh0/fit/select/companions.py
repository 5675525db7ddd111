"""Put other galaxies and stars into a model, and give the galaxies their mass.

Each object has one name, which its mass and its light in every band share.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import count

import numpy as np

from lensh0.fit.prepare.first_mass import fit_positions
from lensh0.fit.priors import COMPANION_SCATTER, COMPANION_SHAPE, COMPANION_SLOPE, GROUP
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.start import flux_prior
from lensh0.model.deflectors import CENTRE, POWER_LAW, Deflector
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import Halo, MassPart, Multipole, PowerLaw, Sphere
from lensh0.model.parameters import Parameter, Parameters, position

_FIRST_MASS = 0.005  # arcsec of theta_E with which a companion starts, for the fit to raise
_LEAST_ELLIPSOID = 0.01  # arcsec of theta_E; its deflection has no derivative at zero
# A companion is elliptical if its theta_E exceeds this share of the main lens's, and it lies within
# this many of the main lens's Einstein radii.
_MASSIVE, _NEAR = 0.12, 2.0
SMALL = 0.2  # of the theta_E that an object's light suggests, below which its mass is in doubt
_STELLAR = 0.2  # half-light radius over the PSF's FWHM, below which an object is a star


def new_name(lens: Lens, letter: str, reserved: Iterable[str] = ()) -> str:
    """The first of `letter`1, `letter`2, ... that no object has, and that is not `reserved`."""
    taken = {*reserved, *(member.name for member in lens.mass.members), *lens.mass.sources}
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
    return lens.replace(parameters=lens.parameters.without(*gone), mass=mass)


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


def mass_from_light(lens: Lens, galaxy: Galaxy, i: int = 0) -> Parameter:
    """The prior of a companion's theta_E, which goes as the root of its flux (Faber & Jackson)."""
    ratio = flux_of(lens, galaxy) / flux_of(lens, lens.bands[i].galaxies[0])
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
    return lens.replace(parameters=p, mass=mass)


def with_mass_of(lens: Lens, i: int, galaxy: Galaxy, probability: float) -> Lens:
    """With a sphere at a galaxy of band i, which has any mass with a prior `probability`."""
    centre, p = galaxy.centre, lens.parameters
    if i:  # the mass lies in the first band's frame
        place = lens.bands[i].to_lens_frame(p, np.array([p.point(centre)]))[0].item()
        p = p.add(centre := f"{galaxy.name} centre", **position(place, 0.01))
    prior = mass_from_light(lens, galaxy, i)
    return with_mass(lens.replace(parameters=p), galaxy.name, centre, prior, None, probability)


def _with_part(lens: Lens, name: str, part: MassPart, p: Parameters) -> Lens:
    members = (replace(x, parts=(part,)) if x.name == name else x for x in lens.mass.members)
    mass = replace(lens.mass, members=tuple(members))
    return lens.replace(parameters=p, mass=mass)


def as_ellipsoid(lens: Lens, name: str) -> Lens:
    """With a companion's sphere as an elliptical power law, which starts out the same."""
    p, block, e = lens.parameters, f"{name} mass", Parameter(0, 0.15, -0.55, 0.55)
    radius = p.blocks[block]["theta_E"]
    radius = radius._replace(low=max(radius.low, _LEAST_ELLIPSOID))
    p = p.add(block, theta_E=radius, gamma=COMPANION_SLOPE, e1=e, e2=e)
    return _with_part(lens, name, PowerLaw(block), p)


def as_halo(lens: Lens, name: str) -> Lens:
    """With a companion's sphere replaced by the NFW halo of a typical group."""
    block = f"{name} mass"
    return _with_part(lens, name, Halo(block), lens.parameters.without(block).add(block, **GROUP))


def massive(lens: Lens) -> list[Deflector]:
    """The galaxies near the ring whose mass is a good share of the main lens's."""
    p, radius, found = lens.parameters, lens.parameters.get(POWER_LAW, "theta_E"), []
    for member in lens.mass.members[1:]:
        block = member.parts[0].block
        near = abs(p.point(member.centre) - p.point(CENTRE)) < _NEAR * radius
        if near and light_of(lens, member.name) and "theta_E" in p.blocks[block]:
            own = min(p.get(block, "theta_E"), 2 * p.blocks[block]["theta_E"].mean)
            found += [member] * bool(own > _MASSIVE * radius)
    return found


def with_ellipsoids(lens: Lens, kept: Iterable[str]) -> Lens:
    """With the `massive` spheres as ellipsoids, except those named in `kept`."""
    for member in massive(lens):
        if isinstance(member.parts[0], Sphere) and member.name not in kept:
            lens = as_ellipsoid(lens, member.name)
    return lens


def as_heavy_as_bright(lens: Lens, names: Collection[str]) -> Lens | None:
    """Another start for a fit that has left one of some companions much lighter than it looks.

    A mass that grows from nothing can stay there, once the main lens has moved to stand in for it.
    So it gets what its light suggests, and the main lens goes back to its own light.
    """
    p, radius = lens.parameters, lens.parameters.get(POWER_LAW, "theta_E")
    for member in (each for each in lens.mass.members if each.name in names):
        block = member.parts[0].block
        expected = p.blocks[block]["theta_E"].mean
        if expected > max(_MASSIVE * radius, 2 * p.get(block, "theta_E")):
            p = p.set(block, theta_E=expected)
    if p is lens.parameters:
        return None
    centre = p.point(lens.bands[0].galaxies[0].centre)
    p = p.set(CENTRE, x=centre.real, y=centre.imag)
    for part in lens.mass.members[0].parts:
        p = p.set(part.block, a=0, b=0) if isinstance(part, Multipole) else p
    p = p.at(np.where(p.free, p.values, lens.parameters.values))
    return lens.replace(parameters=fit_positions(lens.mass, p, lens.quasars()))


def is_weighed_by_light(lens: Lens, member: Deflector) -> bool:
    """Whether a companion's light gives the prior of its theta_E."""
    return bool(light_of(lens, member.name)) and "theta_E" not in lens.priors.get(member.name, {})


def reweighed(lens: Lens) -> Lens:
    """With the default priors of the companions' masses and shapes following their light."""
    p = lens.parameters
    for member in lens.mass.members[1:]:
        if galaxy := light_of(lens, member.name):
            block, own = member.parts[0].block, lens.priors.get(member.name, {})
            wanted = {"theta_E": mass_from_light(lens, galaxy)[:2]}
            wanted |= {x: (p.get(galaxy.profiles[0], x), COMPANION_SHAPE) for x in ("e1", "e2")}
            for key in wanted.keys() & p.blocks[block].keys() - own.keys():
                p = p.add(block, **{key: Parameter(*wanted[key], *p.blocks[block][key][2:])})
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
