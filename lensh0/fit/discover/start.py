"""A first model, from the quasars' positions and the light between them."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from helpers.failure import LensFailure
from helpers.simulation.prior import LABELS, Prior
from lensh0.fit.discover.cutouts import as_complex, quasar_light
from lensh0.fit.priors import MULTIPOLES, normal_priors
from lensh0.fit.solve.noise import loose_variance
from lensh0.inputs.observation import Observation
from lensh0.model.band import BLUR, Band
from lensh0.model.deflectors import CENTRE, POWER_LAW, SHEAR, SOURCE, Deflector, Deflectors
from lensh0.model.host import HOST_OFFSET
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import MassPart, Multipole, PowerLaw, Shear
from lensh0.model.parameters import Parameter, Parameters, position

ROUGH = 0.02  # arcsec between the quasars and the model's images, while the fit is rough
_ELONGATION = 0.18  # ellipticity of the other starts
_FRAME_MISFIT = 0.1  # arcsec rms by which two bands' catalogued positions may disagree


def flux_prior(flux: float) -> Parameter:
    """Of ln flux: within a factor of some twenty of a first estimate, in e-/s."""
    return Parameter(np.log(flux), 3.0, np.log(flux) - 9, np.log(flux) + 7)


def fit_positions(
    mass: Deflectors,
    p: Parameters,
    quasars: np.ndarray,
    centre_error: float = 0.01,
    miss_error: float = 0.005,
) -> Parameters:
    """The least change of the mass that traces `quasars` (k,) to one source. The slope stays.

    The errors, of the lens's centre and of where the rays land, are in arcsec.
    """
    rows = np.r_[tuple(p.rows[block] for block in mass.blocks)]
    start, std = p.values.copy(), p.priors[1].copy()
    for member in mass.members:
        std[p.rows[member.centre]] = 1e-4
        for part in member.parts if member.centre != CENTRE else ():
            std[p.rows[part.block]] *= 0.3
    std[p.rows[CENTRE]], std[p.row(POWER_LAW, "gamma")] = centre_error, 1e-3
    for _ in range(12):
        rays = mass.trace(p, quasars[None], {})
        slopes = np.array([rays.derivatives[row] * np.ones_like(rays.miss) for row in rows])[:, 0]
        slopes = np.c_[slopes.real, slopes.imag] * std[rows, None] / miss_error
        miss = np.r_[rays.miss[0].real, rays.miss[0].imag] / miss_error
        pull = -slopes @ miss - ((p.values - start) / std)[rows]
        step = np.linalg.solve(slopes @ slopes.T + np.eye(len(rows)), pull)
        values = p.values.copy()
        values[rows] += std[rows] * step / max(1, np.abs(step).max() / 2)
        p = p.at(values)
        if np.abs(step).max() < 0.003:
            break
    return p


def main_lens(
    centre: complex, quasars: np.ndarray, prior: Prior, multipoles: bool
) -> tuple[Deflector, Parameters]:
    """A round lens at `centre`, as large as the ring of `quasars` (k,), with its priors."""
    normal, radius = normal_priors(prior), float(np.abs(quasars - centre).mean())
    p = Parameters().add(CENTRE, **position(centre, 0.3)).add(SOURCE, **position(0j, 3.0))
    p = p.add(POWER_LAW, theta_E=Parameter(radius, radius, 0.05, 20), **normal["mass"])
    p = p.add(SHEAR, **normal["shear"])
    parts: list[MassPart] = [PowerLaw(POWER_LAW), Shear(SHEAR)]
    for order, share in MULTIPOLES.items() if multipoles else ():
        parts.append(Multipole(f"multipole {order}", order))
        p = p.add(parts[-1].block, **dict.fromkeys("ab", Parameter(0, share * radius)))
    return Deflector(CENTRE, tuple(parts)), p


def between(places: np.ndarray, quasars: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """How likely the lens of 2 or 4 quasars is at each of some `places`, from 0 to 1.

    Four images surround it at similar distances. Two have it near their line, and nearer the
    fainter.
    """
    if len(quasars) == 4:
        offsets = quasars[:, None] - places + 1e-9
        radii = np.abs(offsets)
        lopsided = np.abs((offsets / radii).mean(0))
        pulls = np.hypot(np.log(radii).std(0) / 0.25, (lopsided - 0.5).clip(0) / 0.08)
    else:
        bright, faint = quasars[np.argsort(-fluxes)]
        along = (places - bright) / (faint - bright)
        pulls = np.hypot(np.maximum(np.abs(along.real - 0.62) - 0.2, 0) / 0.08, along.imag / 0.12)
    return np.exp(-(pulls**2) / 2)


def nearest_peak(imaging: ImageData, light: np.ndarray, chances: np.ndarray) -> complex:
    """The brightest place beside the one that has most `light` times `chances`, each (pixels,)."""
    best = imaging.places[np.argmax(light * chances)]
    near = np.abs(imaging.places - best) < max(0.12, 0.75 * imaging.fwhm)
    return complex(imaging.places[np.argmax(light * near)])


def lens_centre(imaging: ImageData, quasars: np.ndarray, prior: Prior) -> complex:
    """The brightest light that is not the quasars', near where their positions put a lens."""
    light, fluxes, _ = quasar_light(imaging, quasars)
    chances = between(imaging.places, quasars, fluxes)
    if len(quasars) == 4:  # a lens model says more, unless a companion has moved the images
        deflector, p = main_lens(complex(imaging.places[chances.argmax()]), quasars, prior, False)
        expected = fit_positions(Deflectors((deflector,)), p, quasars, 1.0).point(CENTRE)
        pulls = np.abs(imaging.places - expected) / (0.17 * np.abs(quasars - expected).mean())
        chances *= 0.25 + np.exp(-(pulls**2) / 2)
    # Under a quasar the rest of the light is unknown, and counts for little.
    rest = (imaging.data - light).clip(0) - 0.15 * np.abs(light)
    rest = imaging.filled(rest, rise=0.3)  # a masked core is still the peak
    width = max(0.08, 0.5 * imaging.fwhm) / imaging.scale
    smooth = ndimage.gaussian_filter(rest, width).ravel().clip(0)
    return nearest_peak(imaging, smooth + imaging.sky_variance**0.5, chances)


def _new_band(
    name: str, p: Parameters, imaging: ImageData, quasars: np.ndarray, centre: complex, prior: Prior
) -> tuple[Band, Parameters]:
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


def _with_fluxes(lens: Lens, i: int) -> tuple[Lens, float]:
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
    band, p = _new_band(
        "band 1", fit_positions(mass, p, quasars, 0.03), imaging, quasars, centre, prior
    )
    lens = Lens(p, mass, (band,), ROUGH, misalignment)
    if cutout.source != "supernova":
        return _with_fluxes(lens, 0)[0]
    return _with_host_placed(lens.replace(parameters=p.add(HOST_OFFSET, **position(0j, 0.3))))


def _with_host_placed(lens: Lens) -> Lens:
    """With a supernova's host at the best of some places about it."""
    rings = ((0, 1), (0.12, 6), (0.25, 10), (0.42, 12))  # radius in arcsec, and number
    offsets = [r * np.exp(2j * np.pi * k / n) for r, n in rings for k in range(n)]
    trials = (lens.parameters.set(HOST_OFFSET, x=z.real, y=z.imag) for z in offsets)
    fits = (_with_fluxes(lens.replace(parameters=p), 0) for p in trials)
    return min(fits, key=lambda pair: pair[1])[0]


def other_starts(lens: Lens, supernova: bool) -> Iterator[Lens]:
    """A one-band model with its mass elongated in each of four directions, and a typical host."""
    host = lens.bands[0].host
    typical = {name: each.mean for name, each in lens.parameters.blocks[host].items()}
    for e in _ELONGATION * 1j ** np.arange(4):
        p = lens.parameters.set(POWER_LAW, e1=e.real, e2=e.imag).set(SHEAR, gamma1=0, gamma2=0)
        p = fit_positions(lens.mass, p.set(host, **typical), lens.quasars())
        trial = lens.replace(parameters=p, astrometry=ROUGH)
        yield _with_host_placed(trial) if supernova else _with_fluxes(trial, 0)[0]


def _frame(own: np.ndarray, first: np.ndarray, mirrored: bool) -> tuple[complex, complex, float]:
    """Turn and shift that take points `own` to `first`, and the rms that they leave."""
    own = own.conj() if mirrored else own
    turn = np.vdot(own - own.mean(), first - first.mean())
    turn /= abs(turn)
    shift = first.mean() - turn * own.mean()
    return turn, shift, float(np.sqrt(np.mean(np.abs(turn * own + shift - first) ** 2)))


def with_band(
    lens: Lens, imaging: ImageData, cutout: Observation, handedness: int, prior: Prior
) -> Lens:
    """With one more band, whose frame follows from the quasars. `handedness` is the first's."""
    own, first, p = as_complex(cutout.positions), lens.quasars(), lens.parameters
    centre, name = p.point(lens.bands[0].galaxies[0].centre), f"band {len(lens.bands) + 1}"
    if len(own) == 4:
        mirrored = _frame(own, first, True)[2] < _frame(own, first, False)[2]
    elif handedness and cutout.handedness:
        mirrored = handedness != cutout.handedness
    else:  # two points do not tell a mirror image, but with the lens galaxy they may
        three = np.r_[own, lens_centre(imaging, own, prior)], np.r_[first, centre]
        mirrored = _frame(*three, True)[2] < _frame(*three, False)[2] - 0.02
    turn, shift, misfit = _frame(own, first, mirrored)
    if misfit > _FRAME_MISFIT:
        raise LensFailure(
            f'the quasars of band {cutout.name!r} miss those of the first by {misfit:.2f}" however '
            "it is turned; check its labels and its pixel scale"
        )
    frame = {"angle": Parameter(float(np.angle(turn)), 0.03), "ln_scale": Parameter(0, 0.003)}
    p = p.add(f"{name} frame", **position(shift, 0.1), **frame)
    centre = (centre - shift) / turn
    band, p = _new_band(name, p, imaging, own, centre.conjugate() if mirrored else centre, prior)
    p = p.set(
        band.host, **dict(zip(("ln_R", "ln_n", "e1", "e2"), p[lens.bands[0].host], strict=False))
    )
    lens = lens.replace(parameters=p, bands=(*lens.bands, band))
    i = len(lens.bands) - 1
    return _with_fluxes(lens.with_band(i, frame=f"{name} frame", mirrored=mirrored), i)[0]
