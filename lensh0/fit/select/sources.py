"""Find further lensed galaxies, and put them into a model.

Such a galaxy has its own ratio of distances. The residuals are traced to the source plane of every
ratio, and a source shows where they pile up from both sides of the lens.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lensh0.fit.priors import RATIO, RATIO_TOLERANCE
from lensh0.fit.select.leftover import Leftover
from lensh0.fit.select.rough_noise import rough_errors
from lensh0.fit.select.start import flux_prior
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import CENTRE, HOST, POWER_LAW, SOURCE, source_block
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

log = logging.getLogger(__name__)
_RATIOS = (0.45, 1.55)  # the range that is searched
_STARTS = (0.8, 1.2)  # the ratios from which a source with one known image is fitted
_REACH = 2.2  # Einstein radii, within which that image must lie
_HELD_SLOPE = 1.1  # factor by which a fitted ratio may be too high while gamma is held
_SIZES = (1, 2, 4)  # the widths that are tried, over the least
_MOST = 2  # sources besides the host, beyond which none is sought
_PROPOSALS = 6  # peaks of the search that are measured
_ONE_IMAGE = 0.7  # Einstein radii about the best image, beyond which the others lie
_DETECTION = 4.0  # sigma, of the images besides the best one
_MISMATCH = 3.0  # the most by which their surface brightness may differ from that one's
_MEASURED_RATIO = 0.05  # its largest uncertainty; a galaxy with one image leaves it open
_FAINTEST = 0.015  # of the host's lensed flux
_TOUCHING = 1.3  # sums of two half-light radii, within which two sources may be one galaxy
_IN_LINE = 0.08  # Einstein radii from the quasar, in the source plane
_OUTSKIRTS = 0.3  # the most of a host's flux that its Sersic profile misses there
_BROADEST = 0.4  # half-light radius, in Einstein radii
_APART = 2.0  # sigma by which a source that blends with the host must differ from it in its ratio


class Arcs(NamedTuple):
    """The images of a round Gaussian source."""

    place: complex  # of one image, arcsec in the mass's frame
    ratio: float
    width: float  # arcsec
    flux: float  # e-/s, before lensing
    gain: float = 0.0  # in chi-square; zero if only one image is known

    def resemble(self, other: "Arcs") -> bool:
        """Whether two searches have found the same source."""
        near = abs(self.place - other.place) < 2 * (self.width + other.width)
        return near and abs(self.ratio - other.ratio) < _MEASURED_RATIO


class _Proposal(NamedTuple):
    """A round Gaussian source that may be there."""

    score: float  # the chi-square that both sides of the lens gain over the better one alone
    ratio: float
    centre: complex  # arcsec from the lens's centre
    width: float  # arcsec


def _rays(lens: Lens, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """The pixels (pixels,) from the lens's centre, and their deflections for the quasar; arcsec."""
    p = lens.parameters
    z = band.to_lens_frame(p, band.imaging.places)[0]
    landed = lens.mass.trace(p, z[None].astype(np.complex64)).miss[0] + p.point(SOURCE)
    return z - p.point(CENTRE), z - p.point(CENTRE) - landed


def _proposals(
    lens: Lens, i: int, r: Rendering, ratios: np.ndarray, through: complex | None = None
) -> list[_Proposal]:
    """The best source in band i's residuals at each of some `ratios`.

    With `through`, a place in the band in arcsec, the source must have an image there.
    """
    band, radius = lens.bands[i], lens.parameters.get(POWER_LAW, "theta_E")
    imaging, (z, alpha), weight = band.imaging, _rays(lens, band), _weights(band, r)
    cell = _least_width(band, radius)
    matched = imaging.correlate(((imaging.data - r.total) * weight)[None], imaging.transfer)[0]
    matched = imaging.without_margin(ndimage.gaussian_filter(matched, 0.7)).ravel()
    middle = np.mean(alpha[np.abs(np.abs(z) / radius - 1) < 0.2])  # which neighbours add
    half, found = round(1.3 * radius / cell), []
    side = 2 * half + 1
    pixel = None if through is None else imaging.pixel_at(through.real, through.imag)
    for ratio in ratios.tolist():
        landed = z - ratio * (alpha - middle)
        column, row = (np.rint(x / cell).astype(int) + half for x in (landed.real, landed.imag))
        inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < side)
        index = ((((z.conj() * landed).real < 0) * side + row) * side + column)[inside]
        sums = [np.bincount(index, x[inside], 2 * side**2) for x in (matched, weight)]
        options = []
        for size in _SIZES:
            pull, precision = (
                2 * np.pi * s**2 * ndimage.gaussian_filter(x.reshape(2, side, side), (0, s, s))
                for x, s in zip(sums, (size, size / 2**0.5), strict=True)
            )
            precision *= size / np.hypot(size, 0.6 * imaging.fwhm / cell)  # what the PSF leaves
            precision += 0.3 / imaging.sky_variance  # of a side that has no image
            score = pull.sum(0).clip(0) ** 2 / precision.sum(0) - (pull**2 / precision).max(0)
            at = np.unravel_index(score.argmax(), score.shape)
            if pixel is not None:
                at = np.clip(row[pixel], 0, side - 1), np.clip(column[pixel], 0, side - 1)
            place = cell * complex(at[1] - half, at[0] - half) - ratio * middle
            options.append(_Proposal(float(score[at]), ratio, place, size * cell))
        found.append(max(options, key=lambda each: each.score))
    return found


def _weights(band: Band, r: Rendering) -> np.ndarray:
    """Inverse variances (pixels,), which allow for the errors of a rough model."""
    return 1 / (band.imaging.variance + rough_errors(r))


def _least_width(band: Band, radius: float) -> float:
    """Of a source that is sought, in arcsec, behind a lens of Einstein `radius`."""
    return max(band.imaging.scale, 0.035 * radius)


def _ratios(lens: Lens, band: Band) -> np.ndarray:
    """The ratios that are tried: so close that their rings lie within a source's width."""
    radius = lens.parameters.get(POWER_LAW, "theta_E")
    return np.arange(*_RATIOS, 0.7 * _least_width(band, radius) / radius)


def _best_image(lens: Lens, band: Band, signal: np.ndarray) -> np.ndarray:
    """Which pixels (pixels,) belong to the image of a source that has the most `signal`."""
    places = band.imaging.places
    peak = places[ndimage.gaussian_filter(band.imaging.square(signal), 2).argmax()]
    return np.abs(places - peak) < _ONE_IMAGE * lens.parameters.get(POWER_LAW, "theta_E")


def _measured(
    lens: Lens, band: Band, r: Rendering, proposal: _Proposal, leftover: Leftover | None
) -> Arcs | None:
    """A proposed source, if its other images are as bright as the best one makes them.

    The best image alone could be a companion. With a `leftover`, the others must also survive the
    flexible model.
    """
    (z, alpha), (_, ratio, centre, width), imaging = _rays(lens, band), proposal, band.imaging
    light = np.exp(-(np.abs(z - ratio * alpha - centre) ** 2) / (2 * width**2))
    light *= imaging.scale**2 / (2 * np.pi * width**2)
    weight, residual = _weights(band, r), imaging.data - r.total
    near = _best_image(lens, band, light * residual * weight)
    images = imaging.convolve(imaging.as_layers(light * np.array([near, ~near])), r.scene.transfer)
    precision, pull = (images * weight) @ images.T, (images * weight) @ residual
    if not (flux := pull[0] / (precision[0, 0] + 1e-30)) > 0:
        return None
    precision, pull = leftover.measure(images) if leftover else (precision, pull)
    covariance = np.linalg.inv(flux**2 * precision + np.eye(2) / _MISMATCH**2)
    others, error = flux * (covariance @ pull)[1], abs(covariance[1, 1]) ** 0.5
    place = complex(z[np.argmax(light * near)]) + lens.parameters.point(CENTRE)
    arcs = Arcs(place, ratio, width, float(flux), float(flux**2 * pull @ covariance @ pull))
    share = flux * images.sum() / r.host.sum()
    log.debug("%s: others %.2f +- %.2f, share %.3f", arcs, others, error, share)
    seen = max(_DETECTION * error, 1 / _MISMATCH) < others < _MISMATCH
    return arcs if seen and share > _FAINTEST else None


def find_source(lens: Lens, i: int, r: Rendering, leftover: Leftover | None = None) -> Arcs | None:
    """The further source that explains most of band i's residuals, or of their `leftover`."""
    if len(lens.mass.sources) >= _MOST:
        return None
    found = _proposals(lens, i, r, _ratios(lens, lens.bands[i]))
    scores = np.array([each.score for each in found])
    peaks = (scores == ndimage.maximum_filter1d(scores, 3)) & (scores > _DETECTION**2 / 4)
    if not leftover:  # a Sersic host leaves its own knots
        p, step = lens.parameters, found[1].ratio - found[0].ratio
        reach = _TOUCHING * np.exp(p.get(lens.bands[i].host, "ln_R"))
        peaks &= [abs(x.ratio - 1) > step or abs(x.centre - p.point(SOURCE)) > reach for x in found]
    order = [j for j in np.argsort(-scores) if peaks[j]][:_PROPOSALS]
    measured = (_measured(lens, lens.bands[i], r, found[j], leftover) for j in order)
    return max(filter(None, measured), key=lambda arcs: arcs.gain, default=None)


def arcs_through(optimum: Optimum, i: int, place: complex, ratio: float | None) -> Arcs:
    """The source that has an image at a `place` in band i, with the best ratio if none."""
    lens, band, r = optimum.lens, optimum.lens.bands[i], optimum.renderings[i]
    imaging, ratios = band.imaging, _ratios(lens, band) if ratio is None else np.array([ratio])
    best = max(_proposals(lens, i, r, ratios, place), key=lambda each: each.score)
    height = (imaging.data - r.total)[np.abs(imaging.places - place) < imaging.fwhm].mean()
    height = max(height, imaging.sky_variance**0.5) / imaging.scale**2
    place = complex(band.to_lens_frame(lens.parameters, np.array([place]))[0].item())
    return Arcs(place, best.ratio, best.width, float(2 * np.pi * best.width**2 * height))


def guesses(optimum: Optimum, i: int, peaks: list[complex]) -> Iterator[list[Arcs]]:
    """Sets of starts for the rough fit of a further source, given band i's residual `peaks`.

    First comes the source whose images pile up. But the mass and the lens's light may have moved
    to hide all its images except one. So the best peak near the ring follows, as a source in front
    of the host and as one behind it.
    """
    lens, p = optimum.lens, optimum.lens.parameters
    if not peaks or len(lens.mass.sources) >= _MOST:
        return
    if arcs := find_source(lens, i, optimum.renderings[i]):
        yield [arcs]
    centre, reach = p.point(lens.bands[i].galaxies[0].centre), _REACH * p.get(POWER_LAW, "theta_E")
    for place in [z for z in peaks if abs(z - centre) < reach][:1]:
        yield [arcs_through(optimum, i, place, ratio) for ratio in _STARTS]


def ratio_prior(lens: Lens, redshift: float | None) -> Parameter:
    """Of a source's ratio of distances, which its `redshift` nearly fixes if it has one."""
    if redshift is None or not np.isfinite(lens.mass.z_lens + lens.mass.z_source):
        return RATIO
    ratio, (least, sheet) = lens.mass.ratio_at(redshift), RATIO_TOLERANCE
    return Parameter(ratio, float(np.hypot(least, sheet * ratio * (ratio - 1))), 0.01, 10)


def with_source(lens: Lens, i: int, name: str, arcs: Arcs, prior: Parameter = RATIO) -> Lens:
    """With a Sersic source in every band, whose `arcs` are those of band i."""
    block, mass = source_block(name), replace(lens.mass, sources=(*lens.mass.sources, name))
    p = lens.parameters.add(block, **position(0j, 3.0), ratio=prior).set(block, ratio=arcs.ratio)
    place = complex(mass.towards(name).trace(p, np.array([[arcs.place]])).miss.item())
    p = p.add(block, **position(place, 1.0)).set(block, x=place.real, y=place.imag)
    lens = lens.replace(parameters=p, mass=mass)
    share = arcs.flux / np.exp(p.get(lens.bands[i].host, "ln_flux"))
    for j in range(len(lens.bands)):
        lens = _with_profile(lens, j, name, 1.2 * arcs.width, share)
    return lens


def _with_profile(lens: Lens, i: int, name: str, radius: float, share: float) -> Lens:
    """With a source's light in band i: its `radius` in arcsec and its `share` of the host's."""
    band, e = lens.bands[i], Parameter(0, 0.2, -0.6, 0.6)
    p = lens.parameters.add(
        block := f"{band.name} {name} light",
        ln_R=Parameter(np.log(radius), 0.6, np.log(0.01), np.log(4 * radius)),
        ln_n=Parameter(0, 0.5, np.log(0.4), np.log(5)),
        e1=e,
        e2=e,
        ln_flux=flux_prior(share * np.exp(lens.parameters.get(band.host, "ln_flux"))),
    )
    return lens.replace(parameters=p).with_band(i, sources={**band.sources, name: block})


def in_band(lens: Lens, i: int) -> Lens:
    """With the first band's further sources in band i too."""
    p, first = lens.parameters, lens.bands[0]
    for name, block in first.sources.items():
        share = np.exp(p.get(block, "ln_flux") - p.get(first.host, "ln_flux"))
        lens = _with_profile(lens, i, name, np.exp(p.get(block, "ln_R")), share)
    return lens


def without_source(lens: Lens, name: str) -> Lens:
    """With a further source taken out. Any linear terms must then be chosen anew."""
    gone = [source_block(name), *(band.sources[name] for band in lens.bands)]
    for i, band in enumerate(lens.bands):
        lens = lens.with_band(i, sources={k: x for k, x in band.sources.items() if k != name})
    mass = replace(lens.mass, sources=tuple(each for each in lens.mass.sources if each != name))
    return lens.replace(parameters=lens.parameters.without(*gone), mass=mass)


def at_hosts_distance(ratio: float, std: float) -> bool:
    """Whether a source's ratio of distances, uncertain by `std`, cannot be told from the host's."""
    return bool(abs(ratio - 1) < _APART * np.hypot(std, RATIO_TOLERANCE[0]))


def is_part_of_host(lens: Lens, name: str, ratio: float, std: float) -> bool:
    """Whether a source touches the host, and a fitted `ratio` ± `std` is the host's too.

    So is one as broad as the ring, or a faint one in line with the quasar, whose ring runs beside
    the host's. Either stands for the outskirts of the host or of the PSF.
    """
    p, band = lens.parameters, lens.bands[0]
    centre, quasar, radius = p.point(source_block(name)), p.point(SOURCE), p[POWER_LAW][0]
    share = np.exp(p.get(band.sources[name], "ln_flux") - p.get(band.host, "ln_flux"))
    in_line = min(abs(centre - quasar), abs(centre - ratio * quasar)) < _IN_LINE * radius
    log.debug("%s has %.2f of the host's flux; in line: %s", name, share, in_line)
    broad = np.exp(p.get(band.sources[name], "ln_R")) > _BROADEST * radius
    if broad or (in_line and share < _OUTSKIRTS):
        return True
    reach = sum(np.exp(p.get(band.lensed[each], "ln_R")) for each in (HOST, name))
    distance = abs(centre - quasar)
    log.debug("%s: ratio %.3f +- %.3f, %.2f of %.2f arcsec off", name, ratio, std, distance, reach)
    return at_hosts_distance(ratio, std) and distance < _TOUCHING * reach


def is_confirmed(leftover: Leftover, name: str) -> bool:
    """Whether a fitted source stands apart from the host, and a second image of it is needed."""
    lens, band, r = leftover.lens, leftover.band, leftover.rendering
    ratio, std = leftover.estimate(lens.parameters.row(source_block(name), "ratio"))
    rays, fluxes, imaging = r.scene.rays[name], r.source_fluxes[name], band.imaging
    image = imaging.convolve(imaging.spread(rays, [fluxes.copy()]), r.scene.transfer)[0]
    others = image * ~_best_image(lens, band, image**2 / band.variance)
    (change,), (error,) = leftover.amounts(others[None])
    log.debug("%s: its other images are %.2f +- %.2f as bright", name, 1 + change, error)
    seen = max(_DETECTION * error, 0.5) < 1 + change < 2
    possible = _RATIOS[0] < ratio < _HELD_SLOPE * _RATIOS[1] and std < _MEASURED_RATIO
    return seen and possible and not is_part_of_host(lens, name, ratio, std)


def seen_at(lens: Lens, i: int, name: str) -> complex:
    """Where a further source's outermost image lies in band i, in arcsec."""
    band, p = lens.bands[i], lens.parameters
    z = band.to_lens_frame(p, band.imaging.places)[0]
    miss = np.abs(lens.mass.towards(name).trace(p, z[None]).miss[0])
    near = miss <= max(miss.min(), band.imaging.scale)
    return complex(band.imaging.places[np.argmax(near * np.abs(z - p.point(CENTRE)))])
