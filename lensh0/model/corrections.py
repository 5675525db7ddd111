"""Smooth corrections to the PSF and to the galaxies' light, which every flexible band has."""

import math

import numpy as np
import torch
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from lensh0.model.band import Band
from lensh0.model.image_data import SIGMA_PER_FWHM, ImageData, as_complex
from lensh0.model.light import Galaxy, sersic_flux, unlensed_samples
from lensh0.model.linear_blocks import Layers, LinearBlock
from lensh0.model.parameters import Parameters
from lensh0.model.psf_corrections import PsfModes, PsfPixels

_CORE_TERMS = 180  # about the most bumps in the PSF's core
# Finite differences of the orders 0 to 4, and the orders along x and y that blur a point source.
_STENCILS = [[1.0], [-0.5, 0, 0.5], [1, -2, 1], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]
_BLUR_ORDERS = [(0, 2), (1, 1), (2, 0), (0, 3), (1, 2), (2, 1), (3, 0), (4, 0), (2, 2), (0, 4)]


def psf_envelope(imaging: ImageData) -> np.ndarray:
    """The PSF's local level (k, k), continued by the wings of an Airy pattern."""
    axis = np.arange(len(imaging.kernel)) - len(imaging.kernel) // 2
    width = imaging.fwhm / imaging.scale
    wings = 0.02 * width / (np.hypot(axis, axis[:, None]) + width) ** 3
    return np.hypot(ndimage.gaussian_filter(np.abs(imaging.kernel), 0.6), wings)


def _width_changes(imaging: ImageData) -> torch.Tensor:
    """Changes (3, ...) of the transfer function with the PSF's second moments xx, xy and yy."""
    size = len(imaging.transfer)
    kx = 2 * math.pi * torch.fft.rfftfreq(size)
    ky = 2 * math.pi * torch.fft.fftfreq(size)[:, None]
    mixed = kx * ky * (kx.abs() < 3.14) * (ky.abs() < 3.14)  # the Nyquist frequency has no sign
    taylor = torch.stack(torch.broadcast_tensors(kx * kx / 2, mixed, ky * ky / 2))
    sigma = SIGMA_PER_FWHM * (imaging.fwhm / imaging.scale)  # pixels
    return -(sigma**2) * taylor * imaging.transfer


def _wing_changes(imaging: ImageData) -> np.ndarray:
    """Broad changes (n, k, k) of the PSF's wings, which keep its sum."""
    kernel, envelope = imaging.kernel, psf_envelope(imaging)
    width = imaging.fwhm / imaging.scale  # lengths are in pixels
    axis = np.arange(len(kernel)) - len(kernel) // 2
    radius = np.hypot(axis, axis[:, None]) + 1e-2
    angle = np.arctan2(axis[:, None], axis)
    harmonics = [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    wings = []
    for ring_radius in 2.2 * width * 2.0 ** np.arange(5):
        if ring_radius >= axis[-1]:
            break
        ring = np.exp(-3 * np.log(radius / ring_radius) ** 2) * envelope
        wings.append(ring)
        if ring_radius < 10 * width:
            wings += [ring * harmonic for harmonic in harmonics]
    # Spikes and rings that are turned, stretched or of another contrast.
    outer = 1 / (1 + (2 * width / radius) ** 4)
    along_y, along_x = np.gradient(kernel)
    wings.append(outer * (axis * along_y - axis[:, None] * along_x) / 2)
    wings.append(outer * (axis * along_x + axis[:, None] * along_y) / 2)
    wings.append(3 * outer * (kernel - ndimage.gaussian_filter(kernel, 0.6 * width)))
    if imaging.given_half < axis[-1]:  # the light beyond a small kernel's edge
        beyond = np.maximum(np.abs(axis), np.abs(axis[:, None])) > imaging.given_half
        wings += [20 * beyond * envelope * (imaging.given_half / radius) ** n for n in (0, 1)]
    changes = np.array(wings)
    return changes - kernel * changes.sum((1, 2), keepdims=True)


def _psf_modes(imaging: ImageData) -> list[LinearBlock]:
    """The PSF's width, and broad changes of its wings."""
    widths = _width_changes(imaging)
    wings = quadrature.transfer(_wing_changes(imaging), imaging.grid)
    return [
        PsfModes("PSF width", np.ones(3), None, widths),
        PsfModes("PSF of the galaxies", np.ones(3), None, widths, galaxies_only=True),
        PsfModes("PSF wings", np.ones(len(wings)), None, wings),
    ]


def _psf_bumps(
    imaging: ImageData, name: str, step: int, inner: float, outer: float
) -> list[LinearBlock]:
    """A block of bumps `step` apart between two radii, all in pixels; or none if none fit in."""
    axis = step * np.arange(-int(outer // step), outer // step + 1).astype(int)
    offsets = np.array([(x, y) for y in axis for x in axis if inner <= math.hypot(x, y) <= outer])
    if len(offsets) == 0:
        return []
    envelope = psf_envelope(imaging)
    half = len(envelope) // 2
    bump = np.zeros_like(envelope)
    bump[half, half] = 1
    bump = ndimage.gaussian_filter(bump, 0.55 * step if step > 1 else 0.4)
    level = ndimage.gaussian_filter(envelope, ((step**2 - 1) / 12) ** 0.5)  # a cell's mean
    typical = step**2 * level[half + offsets[:, 1], half + offsets[:, 0]]
    transfer = quadrature.transfer(bump, imaging.grid)
    return [PsfPixels(name, typical, offsets / (2 * step), transfer, imaging.transfer, offsets)]


def _psf_pixels(imaging: ImageData, few: bool) -> tuple[list[LinearBlock], float]:
    """The PSF's core in pixels and its rings in broader bumps; and the core's radius in pixels."""
    width = imaging.fwhm / imaging.scale
    half = len(imaging.kernel) // 2
    fine = max(1, int(width / 2.2))
    core = min((1.7 if few else 3) * width, fine * math.sqrt(_CORE_TERMS / math.pi), half)
    blocks = _psf_bumps(imaging, "PSF core", fine, 0, core)
    if not few:
        coarse = max(round(width), 2 * fine)
        blocks += _psf_bumps(imaging, "PSF rings", coarse, 0.8 * core, min(2 * core, half))
    return blocks, core


def _point_blurs(band: Band, p: Parameters) -> LinearBlock:
    """Derivatives of each point source's image: drizzling and interpolation blur each one anew."""
    sources = np.array([p[block] for block in band.point_sources])
    units = band.imaging.spread_points(as_complex(sources[:, :2]))
    layers = []
    for unit, flux in zip(units, sources[:, 2], strict=True):
        for x_order, y_order in _BLUR_ORDERS:
            layer = ndimage.correlate1d(unit, _STENCILS[x_order], axis=1)
            layer = ndimage.correlate1d(layer, _STENCILS[y_order], axis=0)
            layers.append(layer * f4(flux / (math.factorial(x_order) * math.factorial(y_order))))
    return Layers("point blurs", np.ones(len(layers)), None, np.array(layers))


def _galaxy_patterns(band: Band, galaxy: Galaxy, p: Parameters, few: bool) -> list[LinearBlock]:
    """Changes with radius in a galaxy's profile, and in its shape."""
    imaging = band.imaging
    is_lens = galaxy is band.galaxies[0]
    outer = imaging.size * imaging.scale / 2 if is_lens else 1.0  # arcsec
    if is_lens and not few:
        orders, ln_spacing = [1, 2, 3, 4], 0.55
    else:
        orders, ln_spacing = [2], 0.9
    intervals = max(math.ceil(math.log(2 * outer / imaging.fwhm) / ln_spacing), 1)
    radii = np.geomspace(imaging.fwhm / 2, outer, intervals + 1)
    ln_width = f4(np.log(radii[1] / radii[0]))

    points = unlensed_samples(p.point(galaxy.centre), imaging.grid, 4)
    flux = sum(sersic_flux(p[profile], points) for profile in galaxy.profiles)
    z = points.source_x + 1j * points.source_y
    radius = np.abs(z) + f4(1e-3)
    waves = [(z / radius) ** order for order in orders]
    harmonics = [part for wave in waves for part in (wave.real, wave.imag)]
    rings = [flux * np.exp(-((np.log(radius / f4(r)) / ln_width) ** 2)) for r in radii]
    shapes = imaging.spread(points, [ring * harmonic for ring in rings for harmonic in harmonics])
    profiles = imaging.spread(points, rings)  # last, since it overwrites them
    # The shapes of neighbouring rings share their regularisation.
    ring_numbers = np.repeat(np.arange(len(radii)), len(harmonics))
    places = np.c_[ring_numbers / 1.2, np.zeros(len(shapes))]
    return [
        Layers("light profile", np.ones(len(profiles)), None, profiles),
        Layers("light shape", np.ones(len(shapes)), places, shapes),
    ]


def _sky_tilt(imaging: ImageData) -> LinearBlock:
    """The terms x, y and xy of the sky's level."""
    axis = np.linspace(-1, 1, len(imaging.layer_axis), dtype=f4)
    x, y = np.meshgrid(axis, axis)
    noise = imaging.sky_variance**0.5
    return Layers("sky", np.full(3, 5 * noise), None, np.array([x, y, x * y]))


def smooth_blocks(band: Band, p: Parameters, few: bool = False) -> tuple[list[LinearBlock], float]:
    """A band's corrections about the parameters `p`; and the radius of the PSF's core in pixels.

    With `few`, only the main ones.
    """
    pixels, core = _psf_pixels(band.imaging, few)
    blocks = [*_psf_modes(band.imaging), *pixels, _point_blurs(band, p)]
    galaxies = band.galaxies[:1] if few else band.galaxies
    for galaxy in galaxies:
        blocks += _galaxy_patterns(band, galaxy, p, few)
    if not few:
        blocks.append(_sky_tilt(band.imaging))
    return blocks, core
