"""A first model of one band, with typical galaxies, and other starts for it."""

from collections.abc import Iterator

import numpy as np

from helpers.simulation.prior import LABELS, Prior
from lensh0.fit.prepare.first_mass import fit_positions, lens_centre, main_lens
from lensh0.fit.priors import normal_priors
from lensh0.fit.select.rough_noise import loose_variance
from lensh0.inputs.observation import Observation
from lensh0.model.band import BLUR, Band
from lensh0.model.deflectors import POWER_LAW, SHEAR, Deflectors
from lensh0.model.host import HOST_OFFSET
from lensh0.model.image_data import ImageData, as_complex
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.parameters import Parameter, Parameters, position

ROUGH = 0.02  # arcsec between the quasars and the model's images, while the fit is rough
_ELONGATION = 0.18  # ellipticity of the other starts


def flux_prior(flux: float) -> Parameter:
    """Of ln flux: within a factor of some twenty of a first estimate, in e-/s."""
    return Parameter(np.log(flux), 3.0, np.log(flux) - 9, np.log(flux) + 7)


def new_band(
    name: str, p: Parameters, imaging: ImageData, quasars: np.ndarray, centre: complex, prior: Prior
) -> tuple[Band, Parameters]:
    """A band with point sources at `quasars` (k,) and a lens galaxy at `centre`, in arcsec."""
    normal, level = normal_priors(prior), flux_prior(float(np.abs(imaging.data).sum()) / 10)
    blocks = tuple(f"{name} quasar {label}" for label in LABELS[: len(quasars)])
    galaxy = Galaxy(f"{name} light centre", (f"{name} light",))
    band = Band(name, imaging, imaging.variance, blocks, (galaxy,), f"{name} host", f"{name} sky")
    total = float(np.abs(imaging.data).sum())
    for block, place in zip(blocks, quasars, strict=True):
        p = p.add(block, **position(place, 0.3, 0.5), flux=Parameter(0, 100 * total))
    p = p.add(galaxy.centre, **position(centre, 0.1, 0.4))
    p = p.add(galaxy.profiles[0], **normal["light"], ln_flux=level)
    largest = np.log(max(0.8 * np.abs(quasars - centre).mean(), 0.7))  # or it passes for lens light
    p = p.add(band.host, **normal["host"], ln_flux=level).add(
        band.host, ln_R=normal["host"]["ln_R"]._replace(high=largest)
    )
    # If the quasars are wider than their PSF, the host would else shrink to mend them.
    p = p.add(f"{name} {BLUR}", variance=Parameter(0, 0.5, 0, 4))
    p = p.add(band.sky, level=Parameter(0, total), beyond=Parameter(1, 0.5, 0.01, 3))
    return band, p


def with_fluxes(lens: Lens, i: int) -> tuple[Lens, float]:
    """Band i with the fluxes that suit its pixels, and the robust chi-square that they leave."""
    p, band = lens.parameters, lens.bands[i]
    r, imaging = band.render(p, lens.mass), band.imaging
    units = imaging.convolve(imaging.spread_points(lens.quasars(i)), imaging.transfer)
    images = np.array([r.galaxies, r.host, *units, np.ones(len(r.total))])
    variance = loose = loose_variance(band)
    for _ in range(3):
        weighted = images / variance
        amounts = np.linalg.lstsq(weighted @ images.T, weighted @ imaging.data)[0]
        squares = (imaging.data - amounts @ images) ** 2
        variance = loose + squares / 9
    lights = [(block, amounts[0]) for galaxy in band.galaxies for block in galaxy.profiles]
    for block, amount in (*lights, (band.host, amounts[1])):
        flux = np.exp(p.get(block, "ln_flux")) * max(amount, 1e-3)
        p = p.add(block, ln_flux=flux_prior(flux)).set(block, ln_flux=np.log(flux))
    for block, flux in zip(band.quasars, amounts[2:], strict=False):
        p = p.set(block, flux=max(flux, 1e-3 * np.abs(amounts[2:-1]).max()))
    lens = lens.replace(parameters=p.set(band.sky, level=amounts[-1]))
    return lens.with_band(i, variance=variance), float(np.log1p(squares / loose / 9).sum())


def without_blur(lens: Lens) -> Lens:
    """Without the rough fit's one correction of the PSF."""
    blocks = (f"{band.name} {BLUR}" for band in lens.bands)
    return lens.replace(parameters=lens.parameters.without(*blocks))


def with_slope(lens: Lens, prior: Parameter) -> Lens:
    """With another prior on gamma."""
    return lens.replace(parameters=lens.parameters.add(POWER_LAW, gamma=prior))


def with_envelope(lens: Lens, i: int) -> Lens:
    """With the lens galaxy of band i split into an inner and an outer Sersic profile."""
    p, (galaxy, *others) = lens.parameters, lens.bands[i].galaxies
    inner, outer = galaxy.profiles[0], f"{galaxy.profiles[0]} envelope"
    ln_radius, ln_index, e1, e2, ln_flux = p[inner]
    p = p.add(
        inner,
        **{
            name: each._replace(std=max(each.std, 0.7))
            for name, each in p.blocks[inner].items()
            if name.startswith("ln")
        },
    )
    p = p.add(outer, **p.blocks[inner])
    p = p.set(inner, ln_R=ln_radius - 0.9, ln_n=ln_index - 0.2, ln_flux=ln_flux - 1.0)
    p = p.set(outer, ln_R=ln_radius + 0.3, ln_n=ln_index - 0.8, e1=e1, e2=e2, ln_flux=ln_flux - 0.5)
    galaxies = (galaxy._replace(profiles=(inner, outer)), *others)
    return lens.replace(parameters=p).with_band(i, galaxies=galaxies)


def first_model(
    imaging: ImageData, cutout: Observation, prior: Prior, multipoles: bool, misalignment: float
) -> Lens:
    """One band, with typical galaxies and a mass that gives the quasars' positions."""
    quasars = as_complex(cutout.positions)
    centre = lens_centre(imaging, quasars, prior)
    deflector, p = main_lens(centre, quasars, prior, multipoles)
    mass = Deflectors((deflector,), cutout.z_lens, cutout.z_source)
    band, p = new_band(
        "band 1", fit_positions(mass, p, quasars, 0.03), imaging, quasars, centre, prior
    )
    lens = Lens(p, mass, (band,), ROUGH, misalignment)
    if cutout.source != "supernova":
        return with_fluxes(lens, 0)[0]
    return _with_host_placed(lens.replace(parameters=p.add(HOST_OFFSET, **position(0j, 0.3))))


def _with_host_placed(lens: Lens) -> Lens:
    """With a supernova's host at the best of some places about it."""
    rings = ((0, 1), (0.12, 6), (0.25, 10), (0.42, 12))  # radius in arcsec, and number
    offsets = [r * np.exp(2j * np.pi * k / n) for r, n in rings for k in range(n)]
    trials = (lens.parameters.set(HOST_OFFSET, x=z.real, y=z.imag) for z in offsets)
    fits = (with_fluxes(lens.replace(parameters=p), 0) for p in trials)
    return min(fits, key=lambda pair: pair[1])[0]


def other_starts(lens: Lens, supernova: bool) -> Iterator[Lens]:
    """A one-band model with its mass elongated in each of four directions, and a typical host."""
    host = lens.bands[0].host
    typical = {name: each.mean for name, each in lens.parameters.blocks[host].items()}
    for e in _ELONGATION * 1j ** np.arange(4):
        p = lens.parameters.set(POWER_LAW, e1=e.real, e2=e.imag).set(SHEAR, gamma1=0, gamma2=0)
        p = p.at(np.where(p.free, p.set(host, **typical).values, p.priors[0]))
        p = fit_positions(lens.mass, p, lens.quasars())
        trial = lens.replace(parameters=p, astrometry=ROUGH)
        yield _with_host_placed(trial) if supernova else with_fluxes(trial, 0)[0]
