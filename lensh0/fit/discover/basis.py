"""Which linear terms a band gets: those that its pixels can measure, up to a budget."""

import math

import numpy as np
import torch
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from lensh0.fit.discover.cutouts import as_complex
from lensh0.fit.solve.noise import first_variance
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HostPixels, SourceGrid, SourceScale, collect
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens
from lensh0.model.light import sersic_flux, unlensed_samples
from lensh0.model.linear import Layers, LinearBlock
from lensh0.model.psf import PsfModes, PsfPixels, QuasarPixels

START = 0.05  # of `typical`: the width of a new block's prior
_DENSE_VALUES = 6e7  # in the host's images of one lens, at 8 bytes each
_HOST_TERMS, _SPECKLE_TERMS, _CORE_TERMS = 1500, (1200, 800), 180
_SPIKE = 15.0  # the most by which a spike outshines the PSF's envelope
_UNDERSAMPLED = 2.6  # the PSF's FWHM in pixels
_SCALE_RAYS = 300
_FEW = 0.07  # of those budgets, for a first look
_HOST_CONTRAST, _PSF_ERROR = 0.12, 0.04  # expected, for deciding which terms can be measured


def _best(score: np.ndarray, least: float, most: float) -> np.ndarray:
    """Which scores are above `least`, and among the `most` highest."""
    return score > max(least, np.sort(score, None)[::-1][min(int(most), score.size - 1)])


def _envelope(imaging: ImageData) -> np.ndarray:
    """The PSF's local level (k, k), continued by the wings of an Airy pattern."""
    axis = np.arange(len(imaging.kernel)) - len(imaging.kernel) // 2
    width = imaging.fwhm / imaging.scale
    wings = 0.02 * width / (np.hypot(axis, axis[:, None]) + width) ** 3
    return np.hypot(ndimage.gaussian_filter(np.abs(imaging.kernel), 0.6), wings)


def _psf_modes(imaging: ImageData) -> list[LinearBlock]:
    """The PSF's width, and broad changes of its wings."""
    kernel, width, size = imaging.kernel, imaging.fwhm / imaging.scale, len(imaging.transfer)
    kx, ky = 2 * math.pi * torch.fft.rfftfreq(size), 2 * math.pi * torch.fft.fftfreq(size)[:, None]
    taylor = torch.stack(torch.broadcast_tensors(kx * kx / 2, kx * ky, ky * ky / 2))
    blurs = -((0.42 * width) ** 2) * taylor * imaging.transfer
    axis = np.arange(len(kernel)) - len(kernel) // 2
    radius, angle = np.hypot(axis, axis[:, None]) + 1e-2, np.arctan2(axis[:, None], axis)
    harmonics = [1, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    envelope, wings = _envelope(imaging), []
    for r in 2.2 * width * 2.0 ** np.arange(5):
        ring = np.exp(-3 * np.log(radius / r) ** 2) * envelope
        wings += [ring * h for h in harmonics[: 5 if r < 10 * width else 1] if r < axis[-1]]
    # Spikes and rings that are turned, stretched or of another contrast.
    outer, (along_y, along_x) = 1 / (1 + (2 * width / radius) ** 4), np.gradient(kernel)
    wings.append(outer * (axis * along_y - axis[:, None] * along_x) / 2)
    wings.append(outer * (axis * along_x + axis[:, None] * along_y) / 2)
    wings.append(3 * outer * (kernel - ndimage.gaussian_filter(kernel, 0.6 * width)))
    if imaging.given_half < axis[-1]:  # the light beyond a small kernel's edge
        beyond = np.maximum(np.abs(axis), np.abs(axis[:, None])) > imaging.given_half
        wings += [20 * beyond * envelope * (imaging.given_half / radius) ** n for n in (0, 1)]
    changes = np.array(wings)
    changes -= kernel * changes.sum((1, 2), keepdims=True)
    return [
        PsfModes("PSF width", np.ones(3), None, blurs),
        PsfModes("PSF of the galaxies", np.ones(3), None, blurs, galaxies_only=True),
        PsfModes(
            "PSF wings", np.ones(len(wings)), None, quadrature.transfer(changes, imaging.grid)
        ),
    ]


def _psf_pixels(imaging: ImageData, few: bool) -> tuple[list[LinearBlock], float]:
    """The PSF's core in pixels and its rings in broader bumps; and the core's radius in pixels."""
    envelope, width = _envelope(imaging), imaging.fwhm / imaging.scale
    half, fine = len(envelope) // 2, max(1, int(width / 2.2))
    core = min((1.7 if few else 3) * width, fine * math.sqrt(_CORE_TERMS / math.pi), half)
    blocks: list[LinearBlock] = []
    coarse = ("PSF rings", max(round(width), 2 * fine), 0.8 * core, min(2 * core, half))
    for name, step, inner, outer in (("PSF core", fine, 0, core), coarse)[: 1 if few else 2]:
        axis = step * np.arange(-int(outer // step), outer // step + 1).astype(int)
        offsets = np.array(
            [(x, y) for y in axis for x in axis if inner <= math.hypot(x, y) <= outer]
        )
        if not len(offsets):
            continue
        bump = np.zeros_like(envelope)
        bump[half, half] = 1
        bump = ndimage.gaussian_filter(bump, 0.55 * step if step > 1 else 0.4)
        typical = step**2 * ndimage.uniform_filter(envelope, step)[tuple(half + offsets.T[::-1])]
        transfer = quadrature.transfer(bump, imaging.grid)
        blocks.append(
            PsfPixels(name, typical, offsets / (2 * step), transfer, imaging.transfer, offsets)
        )
    return blocks, core


def _point_blurs(band: Band, r: Rendering) -> LinearBlock:
    """Derivatives of each point source's image: drizzling and interpolation blur each one anew."""
    imaging, sources, layers = band.imaging, r.scene.quasars, []
    stencils = [[1.0], [-0.5, 0, 0.5], [1, -2, 1], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]
    orders = [(a, n - a) for n in (2, 3) for a in range(n + 1)] + [(4, 0), (2, 2), (0, 4)]
    for unit, flux in zip(
        imaging.spread_points(as_complex(sources[:, :2])), sources[:, 2], strict=True
    ):
        for a, b in orders:
            layer = ndimage.correlate1d(ndimage.correlate1d(unit, stencils[a], 1), stencils[b], 0)
            layers.append(layer * f4(flux / (math.factorial(a) * math.factorial(b))))
    return Layers("point blurs", np.ones(len(layers)), None, np.array(layers))


def _psf_level(imaging: ImageData, side: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The PSF's envelope at the nodes of a grid about its centre, and their radii in pixels."""
    nodes, envelope = (np.indices((side, side)) - side // 2) * spacing, _envelope(imaging)
    values = ndimage.map_coordinates(envelope, nodes + len(envelope) // 2, order=1, mode="nearest")
    return values, np.hypot(*nodes)


def _quasar_cores(band: Band, fluxes: dict[int, float]) -> list[LinearBlock]:
    """Each quasar's own core, and for an undersampled PSF what is finer than its pixels."""
    width = band.imaging.fwhm / band.imaging.scale
    step = max(1, int(width / 2.2))
    typical, radius = _psf_level(band.imaging, 2 * math.ceil(1.1 * width / step) + 3, step)
    used = radius <= max(1.1 * width, 1.5)
    blocks: list[LinearBlock] = [
        QuasarPixels("quasar cores", typical[used], None, used, step, {k: flux})
        for k, flux in fluxes.items()
    ]
    if width < _UNDERSAMPLED:
        typical, radius = _psf_level(band.imaging, 4 * math.ceil(1.5 * width) + 1, 0.5)
        nodes = np.argwhere(used := radius <= 1.5 * width)
        smoothing = np.exp(-0.5 * ((nodes[:, None] - nodes) ** 2).sum(-1))
        mixing = np.eye(len(nodes)) - smoothing / smoothing.sum(1, keepdims=True)
        blocks.append(
            QuasarPixels("PSF half pixels", typical[used], None, used, 0.5, fluxes, mixing)
        )
    return blocks


def _speckles(band: Band, r: Rendering, fluxes: dict[int, float], core: float) -> list[LinearBlock]:
    """Fine and coarse pixels of the PSF's wings, where they are bright or the quasars need them."""
    imaging, blocks, variance = band.imaging, list[LinearBlock](), first_variance(band, r)
    residual = imaging.data - r.total
    for block, rows in band.terms(QuasarPixels):
        if block.name == "PSF speckles":
            for k, flux in block.fluxes.items():
                residual = residual + flux * block.image(
                    imaging, block.table(band.coefficients[rows]), *r.scene.quasars[k, :2]
                )
    maps = [imaging.square(each) for each in (1 / variance, residual / variance)]
    for step, budget in zip((1.0, 2.0), _SPECKLE_TERMS, strict=True):
        side = 2 * int(0.6 * imaging.size / step) + 1
        typical, radius = _psf_level(imaging, side, step)
        sums = [step**2 * ndimage.uniform_filter(each, int(step), mode="constant") for each in maps]
        weights, pulls = np.zeros((2, len(fluxes), side, side))
        for k, flux in fluxes.items():
            centre = (r.scene.quasars[k, 1::-1] - imaging.axis[0]) / imaging.scale + (step - 1) / 2
            at = (np.indices((side, side)) - side // 2) * step + centre[:, None, None]
            weights[k], pulls[k] = (
                flux**n * ndimage.map_coordinates(m, at, order=1)
                for n, m in zip((2, 1), sums, strict=True)
            )
        reach = np.sqrt(weights.sum(0)) + 1e-30  # the signal to noise of a unit coefficient
        seen = pulls.sum(0) / reach
        if not band.blocks:  # while the host is rough, only what shows without any one quasar
            seen = np.abs(
                (pulls.sum(0) - pulls) / np.sqrt(np.abs(weights.sum(0) - weights) + 1e-30)
            ).min(0)
        elif step == 1:
            seen -= ndimage.gaussian_filter(seen, 1.0)
        seen = np.sqrt((ndimage.gaussian_filter(seen**2, 1.2) - 1).clip(0))
        score = np.hypot(_PSF_ERROR / step * typical * reach, seen) * (radius > core)
        if (used := _best(score, 1.0, budget)).any():
            typical, places = (
                np.minimum(np.hypot(typical, 2 * seen / reach), _SPIKE * typical)[used],
                np.argwhere(used) / 2.0,
            )
            blocks.append(QuasarPixels("PSF speckles", typical, places, used, step, fluxes))
    return blocks


def _light_patterns(lens: Lens, band: Band, few: bool) -> list[LinearBlock]:
    """Changes with radius in each galaxy's profile and shape, and a tilt of the sky."""
    imaging, p, blocks = band.imaging, lens.parameters, list[LinearBlock]()
    for galaxy in band.galaxies[: 1 if few else None]:
        main = galaxy is band.galaxies[0]
        points = unlensed_samples(p.point(galaxy.centre), imaging.grid, 4)
        flux = sum(sersic_flux(p[profile], points) for profile in galaxy.profiles)
        z = points.source_x + 1j * points.source_y
        radius, fluxes = np.abs(z) + f4(1e-3), []
        orders = (2,) if few or not main else (1, 2, 3, 4)
        waves = [
            part for m in orders for part in (((z / radius) ** m).real, ((z / radius) ** m).imag)
        ]
        outer = imaging.size * imaging.scale / 2 if main else 1.0
        n = math.ceil(math.log(2 * outer / imaging.fwhm) / (0.55 if main and not few else 0.9))
        radii = np.geomspace(imaging.fwhm / 2, outer, max(n, 1) + 1)
        for r in radii:
            ring = flux * np.exp(-((np.log(radius / f4(r)) / f4(np.log(radii[1] / radii[0]))) ** 2))
            fluxes.append([ring.copy(), *(ring * wave for wave in waves)])
        round_ = imaging.spread(points, [ring[0] for ring in fluxes])
        shaped = imaging.spread(points, [each for ring in fluxes for each in ring[1:]])
        blocks.append(Layers("light profile", np.ones(len(round_)), None, round_))
        places = np.repeat(np.arange(len(radii)), len(waves))[:, None] / np.array([1.2, np.inf])
        blocks.append(Layers("light shape", np.ones(len(shaped)), places, shaped))
    if not few:
        axis = np.linspace(-1, 1, quadrature.blank(imaging.grid, 1).shape[-1], dtype=f4)
        x, y = np.meshgrid(axis, axis)
        noise = imaging.sky_variance**0.5
        blocks.append(Layers("sky", np.full(3, 5 * noise), None, np.array([x, y, x * y])))
    return blocks


def _source_scale(lens: Lens, band: Band, r: Rendering) -> SourceScale:
    """From the rays through the brightest eighth of the ring."""
    p, imaging = lens.parameters, band.imaging
    weight = np.abs(r.host) / np.sqrt(imaging.variance + (0.1 * r.total) ** 2) + 1e-30
    ring = np.argsort(-weight)[: imaging.size**2 // 8 : max(1, imaging.size**2 // 8 // _SCALE_RAYS)]
    return SourceScale(lens.mass, p, band.to_lens_frame(p, imaging.places[ring])[0], weight[ring])


def _host_pixels(lens: Lens, band: Band, r: Rendering, few: bool) -> list[LinearBlock]:
    """Grids from coarse to fine, with the nodes where the host is bright or poorly fitted."""
    imaging, p, rays = band.imaging, lens.parameters, r.scene.rays
    pixel = imaging.pixel_at(rays.x, rays.y)
    inside = np.maximum(np.abs(rays.x), np.abs(rays.y)) < imaging.axis[-1]
    weight = rays.area * inside / first_variance(band, r)[pixel]
    residual = (imaging.data - r.total)[pixel] / imaging.scale**2
    values = np.array([rays.area, r.host_flux, weight, weight * residual], f4)
    reach, scale = max(p.get(POWER_LAW, "theta_E"), 0.8), _source_scale(lens, band, r)
    learnt = [band.widths[rows] / block.typical for block, rows in band.terms(HostPixels)]
    contrast = (
        np.clip(2 * np.median(np.concatenate(learnt)), 0.04, 0.3) if learnt else _HOST_CONTRAST
    )
    levels: list[tuple[SourceGrid, np.ndarray, np.ndarray]] = []
    spacing = (0.4 if few else 0.2) * max(imaging.fwhm, 1.5 * imaging.scale)
    while spacing < 0.45 * reach or not levels:
        side = 2 * math.ceil(reach / spacing) + 3
        grid = SourceGrid(spacing, side, scale)
        sums = collect(side, *grid.locate(rays.source_x, rays.source_y, p), values)
        area, flux, weights, pull = sums
        brightness = np.sqrt(ndimage.gaussian_filter((flux / (area.clip(0) + 1e-12)) ** 2, 0.7))
        # The signal to noise of a unit coefficient, of which the PSF takes a share.
        sharp = np.sqrt(weights.clip(0) * 0.3) * imaging.scale + 1e-30
        along = np.maximum(area / (2.5 * spacing), spacing)  # a node's images are arcs this long
        shares = [length / np.hypot(length, 0.9 * imaging.fwhm) for length in (spacing, along)]
        sensitivity = sharp * np.sqrt(shares[0] * shares[1])
        seen = pull / (weights.clip(0) + 1e-30) * sharp * (area > 0.1 * spacing**2)
        seen = np.sqrt((ndimage.gaussian_filter(seen**2, 0.8) - 0.5).clip(0)) * bool(band.blocks)
        score = np.hypot(contrast * brightness * sensitivity, seen * sensitivity / sharp)
        nodes = np.indices((side, side)) - side // 2
        score *= (np.hypot(*nodes) * spacing < reach) & (area > 0.05 * spacing**2)
        levels.append((grid, score, np.hypot(brightness, np.minimum(seen, 10) / sharp)))
        spacing *= 2
    budget = min(
        _HOST_TERMS, imaging.size**2 / 5, _DENSE_VALUES / sum(b.imaging.size**2 for b in lens.bands)
    )
    scores = np.concatenate([score.ravel() for _, score, _ in levels])
    chosen = _best(scores, 0.7, _FEW * _HOST_TERMS if few else budget)
    least, blocks = scores[chosen].min(initial=np.inf), list[LinearBlock]()
    for grid, score, typical in levels:
        if (used := score >= least).any():
            blocks.append(HostPixels("host", typical[used], np.argwhere(used) / 1.5, grid, used))
    return blocks


def with_freedom(
    lens: Lens, renderings: list[Rendering], few: bool = False, only: int | None = None
) -> Lens:
    """The lens with linear terms that suit its present fit. With `few`, only the main ones.

    A block that a band already has keeps its coefficients and widths, unless its terms depend on
    the fit, as the host's do. `only` names one band, and leaves the others alone.
    """
    for i, (band, r) in enumerate(zip(lens.bands, renderings, strict=True)):
        if only not in (None, i):
            continue
        kept = {b: rows for b, rows in band.terms(PsfModes, PsfPixels, Layers)}
        pixels, core = _psf_pixels(band.imaging, few)
        blocks = list(kept) or [
            *_psf_modes(band.imaging),
            *pixels,
            _point_blurs(band, r),
            *_light_patterns(lens, band, few),
        ]
        blocks += _host_pixels(lens, band, r, few)
        if not few:
            fluxes = dict(enumerate(r.scene.quasars[: len(band.quasars), 2].tolist()))
            blocks += _quasar_cores(band, fluxes) + _speckles(band, r, fluxes, core)
        start = 2 * START if band.blocks else START
        widths = [band.widths[kept[b]] if b in kept else start * b.typical for b in blocks]
        values = [band.coefficients[kept[b]] if b in kept else 0 * b.typical for b in blocks]
        lens = lens.with_band(
            i,
            blocks=tuple(blocks),
            widths=np.concatenate(widths),
            coefficients=np.concatenate(values),
        )
    return lens
