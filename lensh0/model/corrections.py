"""Smooth corrections to the PSF and to the galaxies' light, which every flexible band has."""

import math

import numpy as np
import torch
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from lensh0.model.band import Band
from lensh0.model.image_data import ImageData, as_complex
from lensh0.model.light import sersic_flux, unlensed_samples
from lensh0.model.linear_blocks import Layers, LinearBlock
from lensh0.model.parameters import Parameters
from lensh0.model.psf_corrections import PsfModes, PsfPixels

_CORE_TERMS = 180


def psf_envelope(imaging: ImageData) -> np.ndarray:
    """The PSF's local level (k, k), continued by the wings of an Airy pattern."""
    axis = np.arange(len(imaging.kernel)) - len(imaging.kernel) // 2
    width = imaging.fwhm / imaging.scale
    wings = 0.02 * width / (np.hypot(axis, axis[:, None]) + width) ** 3
    return np.hypot(ndimage.gaussian_filter(np.abs(imaging.kernel), 0.6), wings)


def _psf_modes(imaging: ImageData) -> list[LinearBlock]:
    """The PSF's width, and broad changes of its wings."""
    kernel, width, size = imaging.kernel, imaging.fwhm / imaging.scale, len(imaging.transfer)
    kx, ky = 2 * math.pi * torch.fft.rfftfreq(size), 2 * math.pi * torch.fft.fftfreq(size)[:, None]
    mixed = kx * ky * (kx.abs() < 3.14) * (ky.abs() < 3.14)  # the Nyquist frequency has no sign
    taylor = torch.stack(torch.broadcast_tensors(kx * kx / 2, mixed, ky * ky / 2))
    blurs = -((0.42 * width) ** 2) * taylor * imaging.transfer
    axis = np.arange(len(kernel)) - len(kernel) // 2
    radius, angle = np.hypot(axis, axis[:, None]) + 1e-2, np.arctan2(axis[:, None], axis)
    harmonics = [1, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    envelope, wings = psf_envelope(imaging), []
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
    envelope, width = psf_envelope(imaging), imaging.fwhm / imaging.scale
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
        level = ndimage.gaussian_filter(envelope, ((step**2 - 1) / 12) ** 0.5)  # a cell's mean
        typical = step**2 * level[tuple(half + offsets.T[::-1])]
        transfer = quadrature.transfer(bump, imaging.grid)
        blocks.append(
            PsfPixels(name, typical, offsets / (2 * step), transfer, imaging.transfer, offsets)
        )
    return blocks, core


def _point_blurs(band: Band, p: Parameters) -> LinearBlock:
    """Derivatives of each point source's image: drizzling and interpolation blur each one anew."""
    imaging, layers = band.imaging, []
    sources = np.array([p[block] for block in (*band.quasars, *band.stars.values())])
    stencils = [[1.0], [-0.5, 0, 0.5], [1, -2, 1], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]
    orders = [(a, n - a) for n in (2, 3) for a in range(n + 1)] + [(4, 0), (2, 2), (0, 4)]
    for unit, flux in zip(
        imaging.spread_points(as_complex(sources[:, :2])), sources[:, 2], strict=True
    ):
        for a, b in orders:
            layer = ndimage.correlate1d(ndimage.correlate1d(unit, stencils[a], 1), stencils[b], 0)
            layers.append(layer * f4(flux / (math.factorial(a) * math.factorial(b))))
    return Layers("point blurs", np.ones(len(layers)), None, np.array(layers))


def _light_patterns(band: Band, p: Parameters, few: bool) -> list[LinearBlock]:
    """Changes with radius in each galaxy's profile and shape, and a tilt of the sky."""
    imaging, blocks = band.imaging, list[LinearBlock]()
    for galaxy in band.galaxies[: 1 if few else None]:
        main = galaxy is band.galaxies[0]
        points = unlensed_samples(p.point(galaxy.centre), imaging.grid, 4)
        flux = sum(sersic_flux(p[profile], points) for profile in galaxy.profiles)
        z = points.source_x + 1j * points.source_y
        radius, fluxes = np.abs(z) + f4(1e-3), []
        orders = (2,) if few or not main else (1, 2, 3, 4)
        harmonics = [
            part for m in orders for part in (((z / radius) ** m).real, ((z / radius) ** m).imag)
        ]
        outer = imaging.size * imaging.scale / 2 if main else 1.0
        n = math.ceil(math.log(2 * outer / imaging.fwhm) / (0.55 if main and not few else 0.9))
        radii = np.geomspace(imaging.fwhm / 2, outer, max(n, 1) + 1)
        for r in radii:
            ring = flux * np.exp(-((np.log(radius / f4(r)) / f4(np.log(radii[1] / radii[0]))) ** 2))
            fluxes.append([ring.copy(), *(ring * each for each in harmonics)])
        round_ = imaging.spread(points, [ring[0] for ring in fluxes])
        shaped = imaging.spread(points, [each for ring in fluxes for each in ring[1:]])
        blocks.append(Layers("light profile", np.ones(len(round_)), None, round_))
        places = np.repeat(np.arange(len(radii)), len(harmonics))[:, None] / np.array([1.2, np.inf])
        blocks.append(Layers("light shape", np.ones(len(shaped)), places, shaped))
    if not few:
        axis = np.linspace(-1, 1, quadrature.blank(imaging.grid, 1).shape[-1], dtype=f4)
        x, y = np.meshgrid(axis, axis)
        noise = imaging.sky_variance**0.5
        blocks.append(Layers("sky", np.full(3, 5 * noise), None, np.array([x, y, x * y])))
    return blocks


def smooth_blocks(band: Band, p: Parameters, few: bool = False) -> tuple[list[LinearBlock], float]:
    """A band's corrections about the parameters `p`; and the radius of the PSF's core in pixels.

    With `few`, only the main ones.
    """
    pixels, core = _psf_pixels(band.imaging, few)
    blurs = _point_blurs(band, p)
    return [*_psf_modes(band.imaging), *pixels, blurs, *_light_patterns(band, p, few)], core
