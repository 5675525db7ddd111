"""The model image of a lens, and its analytic Jacobian."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import digamma

from helpers.compilation import f4
from helpers.lensing import model as m
from helpers.lensing.derivatives import ray_derivatives
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid, Samples
from helpers.simulation.rays import sersic, sersic_constants
from helpers.simulation.render import depth_for, unlensed
from lensh0.model import flexibility as flex
from lensh0.model.layout import HOST, LIGHT, MODEL, SKY, blocks

_MASS = slice(m.GAMMA1, m.GAMMA + 1)
_NUDGE = 1e-3  # arcsec


class Pixels(NamedTuple):
    """A square cutout in e-/s."""

    image: np.ndarray  # (n, n)
    noise: np.ndarray  # (n, n) 1 sigma; infinite at masked pixels
    psf: np.ndarray  # odd, centred, of unit sum, at the pixel scale
    pixel_scale: float = 0.08  # arcsec


class Rendering(NamedTuple):
    """Flattened images in e-/s."""

    total: np.ndarray  # (pixels,)
    parts: np.ndarray  # (3, pixels): lens light, host, quasars
    jacobian: np.ndarray  # (free parameters, pixels); empty unless asked for


def _log_derivatives(shape: np.ndarray, points: Samples) -> list[np.ndarray]:
    """Of a unit-flux Sersic profile's logarithm, with x, y, R, n, e1 and e2."""
    radius, n, e1, e2 = map(float, shape[:4])
    x, y, roundness = points.source_x, points.source_y, 1 - e1**2 - e2**2
    b = sersic_constants(shape)[0]
    wx, wy = (1 - e1) * x - e2 * y, (1 + e1) * y - e2 * x
    w2 = (wx**2 + wy**2) / roundness
    r2 = w2 + float(points.core) ** 2
    log_r = 0.5 * np.log(r2 / radius**2)
    power = np.exp(log_r / n)
    outward = (-b / n / roundness) * power / r2
    peak = float(2 * np.log(b) + 2 * n * 1.9992 / b - 1 / n - 2 * digamma(2 * n))
    return [
        outward * ((1 - e1) * wx - e2 * wy),
        outward * ((1 + e1) * wy - e2 * wx),
        (b / n * power - 2) / radius,
        peak + power * (b / n**2 * log_r - 1.9992),
        outward * (wy * y - wx * x + e1 * w2),
        outward * (e2 * w2 - wx * y - wy * x),
    ]


class ImageModel:
    """Renders parameter vectors, laid out as in `layout`, onto the grid of one cutout.

    `active` names the flexible blocks in use. The others count as zero.
    """

    def __init__(self, pixels: Pixels, n_images: int) -> None:
        scale = pixels.pixel_scale
        self.grid = Grid(len(pixels.image), scale, max(2, round(scale / 0.04)), round(0.64 / scale))
        self.psf, self.psf_bases = flex.psf_bases(pixels.psf, self.grid)
        size = len(self.psf)
        self.shifts = torch.stack([flex.derivative(o, size, 1 / scale) for o in ((1, 0), (0, 1))])
        self.shapes = torch.stack(
            [flex.derivative(orders, size, 0.08 / scale) for orders in flex.QUASAR_ORDERS]
        )
        self.flexible = {
            **{name: len(basis) for name, basis in self.psf_bases.items()},
            "quasar_shapes": n_images * len(self.shapes),
            "host_field": flex.HOST_TERMS,
            "light_field": flex.LIGHT_TERMS,
        }
        self.blocks = blocks(n_images, self.flexible)
        self.n_rigid = self.blocks["positions"].stop
        self.size = self.n_rigid + sum(self.flexible.values())

    def free(self, active: Collection[str]) -> np.ndarray:
        """Indices of the parameters in use, in the order of the Jacobian's rows."""
        used = [self.blocks[name] for name in self.flexible if name in active]
        return np.r_[(slice(0, self.n_rigid), *used)]

    def _spectra(self, layers: np.ndarray) -> torch.Tensor:
        return torch.fft.rfft2(torch.from_numpy(layers), (len(self.psf),) * 2)

    def _spread(self, points: Samples, fluxes: list[np.ndarray], quick: bool) -> torch.Tensor:
        layers, grid = quadrature.blank(self.grid, len(fluxes)), self.grid._replace(quick=quick)
        for layer, values in zip(layers, fluxes, strict=True):
            quadrature.spread(points, values.astype(f4), grid, layer)
        return self._spectra(layers)

    def _images(self, spectra: torch.Tensor) -> np.ndarray:
        return quadrature.to_pixels(spectra, self.grid).reshape(len(spectra), -1).numpy()

    def _points(self, places: np.ndarray) -> torch.Tensor:
        layers = quadrature.blank(self.grid, len(places))
        for layer, place in zip(layers, places, strict=True):
            quadrature.spread_point(place[0], place[1], 1.0, self.grid, layer)
        return self._spectra(layers)

    def _light(self, x: np.ndarray, active: Collection[str], jacobian: bool) -> tuple:
        """The lens light's spectrum, and those of its derivatives."""
        shape, total = x[LIGHT], np.exp(x[LIGHT][4])
        points = quadrature.sample(unlensed(x[MODEL]), self.grid, 6)
        flux = (
            sersic(shape, points.source_x, points.source_y, points.core) * points.area * f4(total)
        )
        factors = _log_derivatives(shape, points)[2:] if jacobian else []
        if "light_field" in active:
            basis = flex.light_basis(points.source_x, points.source_y)
            flux *= np.exp((x[self.blocks["light_field"]].astype(f4) @ basis).clip(-9, 9))
            factors += list(basis) * jacobian
        spectra = self._spread(points, [flux, *(flux * factor for factor in factors)], False)
        return spectra[0], spectra[1:5], spectra[5:]

    def _host(self, x: np.ndarray, active: Collection[str], jacobian: bool, depth: int) -> tuple:
        """The host's spectrum, and those of its derivatives with R to gamma, n to e2, the field."""
        shape, total = np.r_[x[m.R_SOURCE], x[HOST]], np.exp(x[HOST][3])
        points = quadrature.sample(x[MODEL], self.grid, depth)
        sx, sy = points.source_x, points.source_y
        flux = sersic(shape, sx, sy, points.core) * points.area * f4(total)
        field = flex.HostField(sx, sy, shape[0]) if "host_field" in active else None
        if field:
            value, field_x, field_y = field.evaluate(x[self.blocks["host_field"]])
            flux *= np.exp(value.clip(-9, 9))
        spectrum = self._spread(points, [flux], False)[0]
        if not jacobian:
            return spectrum, None, None
        along_x, along_y, radius, *rest = _log_derivatives(shape, points)
        if field:
            along_x, along_y = along_x + field_x, along_y + field_y
            radius = radius - (sx * field_x + sy * field_y) / f4(shape[0])
        rays = ray_derivatives(x[MODEL], points.x, points.y)[_MASS]
        factors = [radius, *(ray.real * along_x + ray.imag * along_y for ray in rays), *rest]
        factors += field.basis() if field else []
        spectra = self._spread(points, [flux * factor for factor in factors], True)
        return spectrum, spectra[:12], spectra[12:]

    def render(
        self, x: np.ndarray, active: Collection[str] = (), jacobian: bool = False, depth: int = 0
    ) -> Rendering:
        """The image at x. `depth` fixes the host's quadrature, which else follows its flux."""
        light, d_light, light_field = self._light(x, active, jacobian)
        host, d_host, host_field = self._host(x, active, jacobian, depth or self.depth(x))
        flux = torch.from_numpy(x[self.blocks["flux"]].astype(f4))[:, None, None]
        places = x[self.blocks["positions"]].reshape(-1, 2)
        quasars = points = self._points(places)
        shaping = torch.ones(1)

        def combined(name: str, basis: torch.Tensor) -> torch.Tensor:
            weights = torch.from_numpy(x[self.blocks[name]].astype(f4)).reshape(-1, len(basis))
            return torch.view_as_complex(torch.tensordot(weights, torch.view_as_real(basis), 1))

        if "quasar_shapes" in active:
            shaping = 1 + combined("quasar_shapes", self.shapes)
            quasars = points * shaping
        psf_blocks = {name: basis for name, basis in self.psf_bases.items() if name in active}
        psf = self.psf + sum(combined(name, basis)[0] for name, basis in psf_blocks.items())
        scene = torch.stack([light, host, (flux * quasars).sum(0)])
        parts = self._images(scene * psf)
        total = parts.sum(0, dtype=float) + x[SKY]
        if not jacobian:
            return Rendering(total, parts, np.empty((0, len(total))))
        # Differences, since a Fourier shift is inexact for a PSF that the pixels undersample.
        nudges = [self._points(places + d) - self._points(places - d) for d in _NUDGE * np.eye(2)]
        moved = torch.stack([flux * shaping * nudge / (2 * _NUDGE) for nudge in nudges], 1)
        rigid = [(light + host) * self.shifts, d_host, host[None], d_light, light[None]]
        rows = [self._images(spectra * psf) for spectra in (*rigid, quasars, moved.flatten(0, 1))]
        rows.insert(len(rigid), np.ones((1, len(total))))
        rows += [self._images(basis * scene.sum(0)) for basis in psf_blocks.values()]
        if "quasar_shapes" in active:
            rows += [self._images(self.shapes * quasar) for quasar in flux * points * psf]
        rows += [self._images(field * psf) for field in (host_field, light_field) if len(field)]
        return Rendering(total, parts, np.concatenate(rows, dtype=float))

    @staticmethod
    def depth(x: np.ndarray) -> int:
        """The quadrature that the host at x needs."""
        return depth_for(2 * np.exp(x[HOST][3]))
