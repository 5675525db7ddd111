"""Sersic galaxies and point sources, and the points at which their light is sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from helpers.compilation import f4
from helpers.lensing import model as paper
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid, Samples
from helpers.simulation.rays import sersic, sersic_constants

SERSIC = ("ln_R", "ln_n", "e1", "e2", "ln_flux")  # R in arcsec, and the flux in e-/s


class Galaxy(NamedTuple):
    """Unlensed light: the blocks of its centre, and of its concentric Sersic profiles."""

    centre: str
    profiles: tuple[str, ...]
    name: str = "main"  # as in the model file; a deflector and its light share it


def sersic_flux(values: np.ndarray, points: Samples) -> np.ndarray:
    """The flux (n,) in e-/s of each point of a quadrature, for the parameters SERSIC."""
    ln_radius, ln_index, e1, e2, ln_flux = values
    shape = np.array([np.exp(ln_radius), np.exp(ln_index), e1, e2])
    brightness = sersic(shape, points.source_x, points.source_y, points.core)
    return brightness * points.area * f4(np.exp(ln_flux))


def sersic_jacobian(values: np.ndarray, points: Samples) -> list[np.ndarray]:
    """Derivatives (n,) of the brightness's logarithm, with x, y and then each of SERSIC."""
    ln_radius, ln_index, e1, e2, _ = values.tolist()
    radius, n = float(np.exp(ln_radius)), float(np.exp(ln_index))
    b = sersic_constants(np.array([radius, n]))[0]
    roundness = 1 - e1**2 - e2**2
    x, y = points.source_x, points.source_y
    wx, wy = (1 - e1) * x - e2 * y, (1 + e1) * y - e2 * x
    w2 = (wx**2 + wy**2) / roundness
    r2 = w2 + float(points.core) ** 2
    log_r = 0.5 * np.log(r2 / radius**2)
    power = np.exp(log_r / n)
    outward = (-b / n / roundness) * power / r2
    # d ln(central brightness) / dn at a fixed flux, with b = 1.9992 n - 0.3271.
    peak = float(2 * np.log(b) + 2 * n * 1.9992 / b - 1 / n - 2 * digamma(2 * n))
    return [
        outward * ((1 - e1) * wx - e2 * wy),
        outward * ((1 + e1) * wy - e2 * wx),
        b / n * power - 2,
        n * peak + power * (b / n * log_r - 1.9992 * n),
        outward * (wy * y - wx * x + e1 * w2),
        outward * (e2 * w2 - wx * y - wy * x),
        np.ones_like(x),
    ]


def point_layers(places: np.ndarray, grid: Grid) -> np.ndarray:
    """Layers (k, side, side) of point sources of unit flux at x + iy (k,), in arcsec."""
    layers = quadrature.blank(grid, len(places))
    for layer, place in zip(layers, places, strict=True):
        quadrature.spread_point(place.real, place.imag, 1.0, grid, layer)
    return layers


def smoothed(points: Samples) -> Samples:
    """With a core that the finest lattice resolves, which costs the accuracy of two lattices.

    Otherwise a cusp's flux ripples as it moves between the samples. That hardly shows in an image,
    but it can dominate the derivatives, and a fit then magnifies its own rounding errors.
    """
    return points._replace(core=4 * points.core)


def unlensed_samples(centre: complex, grid: Grid, depth: int = 6) -> Samples:
    """The quadrature of a galaxy at `centre` (arcsec), with `depth` finer lattices at its cusp."""
    model = np.zeros(len(paper.PARAMETERS))
    model[[paper.X, paper.Y]] = centre.real, centre.imag
    return quadrature.sample(model, grid, depth)


def lensed_samples(land: Callable[[np.ndarray], np.ndarray], grid: Grid, depth: int) -> Samples:
    """The quadrature of a lensed galaxy, refined wherever its centre is imaged.

    `land` takes complex points on the sky to their offsets from the galaxy's centre, in arcsec.
    """
    step = grid.pixel_scale / grid.samples
    n = (grid.size + 2 * grid.margin - 1) * grid.samples + 1
    axis = ((np.arange(n) - (n - 1) / 2) * step).astype(f4)
    x, y = np.tile(axis, n), np.repeat(axis, n)
    levels = []
    for level in range(depth + 1):
        z = np.empty(len(x), np.complex64)
        z.real, z.imag = x, y
        source = land(z)
        points = (x, y, source.real.copy(), source.imag.copy())
        area = quadrature.areas(points, grid.window, step, level == 0, level == depth)
        levels.append((*points, area))
        if level < depth:
            x, y = quadrature.children(points, grid.window, step)
            step /= 2
    x, y, source_x, source_y, area = map(np.concatenate, zip(*levels, strict=True))
    return Samples(x, y, source_x, source_y, area, step / 6)
