"""One band of a lens: its light, PSF and frame, rendered with analytic derivatives.

All bands share the mass, whose frame is the first band's. Each has its own light.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from helpers.compilation import f4
from helpers.simulation.quadrature import Samples
from lensh0.model.deflectors import HOST, Deflectors, Derivatives
from lensh0.model.dust import DUST, DustLane
from lensh0.model.host import HOST_GRID, HOST_OFFSET, HostPixels, has_offset
from lensh0.model.image_data import ImageData
from lensh0.model.light import (
    Galaxy,
    lensed_samples,
    sersic_flux,
    sersic_jacobian,
    smoothed,
    unlensed_samples,
)
from lensh0.model.linear_blocks import Layers, LinearBlock, Scene
from lensh0.model.parameters import Parameters
from lensh0.model.psf_corrections import PsfModes, PsfPixels, QuasarPixels

BLUR = "quasar blur"  # after a band's name: variance added to the point sources' PSF, over its own
_NUDGE = 1e-3  # arcsec, for derivatives with a position


class Rendering(NamedTuple):
    """Flat images (pixels,) in e-/s, as they are seen through any dust."""

    total: np.ndarray
    galaxies: np.ndarray  # unlensed
    host: np.ndarray  # with the further sources
    points: np.ndarray  # quasars and stars
    scene: Scene
    source_fluxes: Mapping[str, np.ndarray]  # at each of scene.rays
    rows: np.ndarray  # (m,) the parameters that the image depends on
    jacobian: np.ndarray  # (m, pixels); empty unless asked for


@dataclass(frozen=True, eq=False)
class Band:
    """The strings name blocks of parameters. A point source's block holds x, y and flux."""

    name: str
    imaging: ImageData
    variance: np.ndarray  # (pixels,) with which the fit weighs the residuals
    quasars: tuple[str, ...]
    galaxies: tuple[Galaxy, ...]  # the lens galaxy comes first
    host: str
    sky: str
    stars: Mapping[str, str] = field(default_factory=dict)  # their blocks, by name
    sources: Mapping[str, str] = field(default_factory=dict)  # further ones' profiles, by name
    frame: str | None = None  # x, y, angle and ln scale, from this band to the first
    mirrored: bool = False
    dust: DustLane | None = None
    depth: int = 2  # finer lattices at the host's cusp
    blocks: tuple[LinearBlock, ...] = ()
    basis_at: Parameters | None = None  # the parameters at which those blocks were chosen
    prior_std: np.ndarray = field(default_factory=lambda: np.empty(0))  # of every linear term
    coefficients: np.ndarray = field(default_factory=lambda: np.empty(0))

    def terms(self, *kinds: type) -> Iterator[tuple[Any, slice]]:
        """The linear blocks of some kinds, or all, each with its place among the coefficients."""
        start = 0
        for block in self.blocks:
            rows = slice(start, start := start + len(block.typical))
            if not kinds or isinstance(block, kinds):
                yield block, rows

    @property
    def lensed(self) -> dict[str, str]:
        """The blocks of the Sersic profiles of the host and the further sources, by name."""
        return {HOST: self.host, **self.sources}

    def host_pixels(self, source: str = HOST) -> list[tuple[HostPixels, slice]]:
        """The `terms` of one source's pixels."""
        return [(block, rows) for block, rows in self.terms(HostPixels) if block.source == source]

    def to_lens_frame(self, p: Parameters, z: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        """Points of this band in the mass's frame, and their derivatives with the frame's block."""
        if self.frame is None:
            return z, {}
        x, y, angle, ln_scale = p[self.frame].tolist()
        turned = complex(np.exp(ln_scale + 1j * angle)) * (z.conj() if self.mirrored else z)
        seeds = enumerate((1, 1j, 1j * turned, turned), p.rows[self.frame].start)
        return turned + complex(x, y), dict(seeds)

    def from_lens_frame(self, p: Parameters, z: complex) -> complex:
        """The inverse of `to_lens_frame`."""
        if self.frame is None:
            return z
        x, y, angle, ln_scale = p[self.frame].tolist()
        turned = (z - complex(x, y)) / complex(np.exp(ln_scale + 1j * angle))
        return turned.conjugate() if self.mirrored else turned

    def optical_depth(
        self, p: Parameters, vary: bool = False
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The layer of the dust's optical depth, and if asked the layers of its derivatives."""
        assert self.dust
        axis = self.imaging.layer_axis
        places, seeds = self.to_lens_frame(p, axis + 1j * axis[:, None])
        tau, rates = self.dust.optical_depth(p, self.name, places, vary)
        for row, move in seeds.items() if vary else ():
            moved = self.dust.optical_depth(p, self.name, places + _NUDGE * move)[0]
            rates[row] = (moved - tau) / f4(_NUDGE)
        return tau, rates

    def _at_edge(self, p: Parameters, points: Samples) -> tuple[Samples, np.ndarray]:
        """Points weighted by the share of the light beyond the image that is there.

        Also returns the derivative of ln(weight) with that share. Many simulators have no light
        beyond the image for the PSF to bring in, and in real images it is only extrapolated.
        """
        share, edge = f4(p.get(self.sky, "beyond")), f4(self.imaging.size / 2)
        outward = np.maximum(np.abs(points.x), np.abs(points.y)) / f4(self.imaging.scale) - edge
        outside = (outward * f4(self.imaging.grid.samples) + f4(0.5)).clip(0, 1)
        weight = 1 + (share - 1) * outside
        return points._replace(area=points.area * weight), outside / weight

    def _galaxies(self, p: Parameters, vary: bool) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The layer of all unlensed galaxies, and the layers of its derivatives."""
        total: Any = 0
        changes: dict[int, np.ndarray] = {}
        for galaxy in self.galaxies:
            depth = 8 if galaxy is self.galaxies[0] else 6
            points = unlensed_samples(p.point(galaxy.centre), self.imaging.grid, depth)
            points, beyond = self._at_edge(p, smoothed(points))
            x, light = p.rows[galaxy.centre].start, np.zeros_like(points.area)
            fluxes: Derivatives = {}
            for profile in galaxy.profiles:
                light += (flux := sersic_flux(p[profile], points))
                if vary:
                    along_x, along_y, *rest = (
                        flux * s for s in sersic_jacobian(p[profile], points)
                    )
                    fluxes[x], fluxes[x + 1] = (
                        fluxes.get(x, 0) - along_x,
                        fluxes.get(x + 1, 0) - along_y,
                    )
                    fluxes.update(enumerate(rest, p.rows[profile].start))
            if vary:
                fluxes[p.row(self.sky, "beyond")] = light * beyond
            layer, *others = self.imaging.spread(points, [light, *fluxes.values()])
            total = total + layer
            for row, other in zip(fluxes, others, strict=True):
                changes[row] = changes.get(row, 0) + other
        return total, changes

    def through_rays(
        self, p: Parameters, mass: Deflectors, rays: Samples, fixed: Any, growing: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each parameter's row, and the derivative with it of a quantity at each of n rays.

        The quantity's gradient (2, n) in the source plane has a `fixed` part, and a `growing` part
        that belongs to the source's pixels, whose grids grow with the source plane.
        """
        along_x, along_y = fixed[0] + growing[0], fixed[1] + growing[1]
        outward = growing[0] * rays.source_x + growing[1] * rays.source_y
        rates = next((x.grid.scale.rates(p) for x, _ in self.host_pixels(mass.target)), None)
        sky, seeds = self.to_lens_frame(p, rays.x + 1j * rays.y)
        changes, by_place = mass.pull_back(p, sky, along_x + np.complex64(1j) * along_y)
        changes |= {row: (by_place.conj() * move).real for row, move in seeds.items()}
        if has_offset(mass, p):
            changes.update(enumerate((-along_x, -along_y), p.rows[HOST_OFFSET].start))
        if HOST_GRID in p.blocks:
            changes[p.rows[HOST_GRID].start] = 0 * along_x
        for row, change in changes.items():
            yield row, change if rates is None else change - f4(rates[row]) * outward

    def _source(self, p: Parameters, mass: Deflectors, vary: bool) -> tuple:
        """The layer of the target of `mass`, those of its derivatives, its rays and fluxes."""
        offset = p.point(HOST_OFFSET) if has_offset(mass, p) else 0j
        profile = self.lensed[mass.target]

        def land(z: np.ndarray) -> np.ndarray:
            return mass.trace(p, self.to_lens_frame(p, z[None])[0]).miss[0] - offset

        points = lensed_samples(land, self.imaging.grid, self.depth)
        points, beyond = self._at_edge(p, smoothed(points))
        x, y = points.source_x, points.source_y
        smooth, pixels = sersic_flux(p[profile], points), np.zeros((1 + 2 * vary, len(x)), f4)
        for block, rows in self.host_pixels(mass.target):
            block.add_brightness(self.coefficients[rows], x, y, p, pixels)
        pixels *= points.area
        flux = smooth + pixels[0]
        fluxes: Derivatives = {}
        if vary:
            along_x, along_y, *rest = (smooth * s for s in sersic_jacobian(p[profile], points))
            fluxes.update(enumerate(rest, p.rows[profile].start))
            fluxes[p.row(self.sky, "beyond")] = flux * beyond
            fluxes.update(self.through_rays(p, mass, points, (along_x, along_y), pixels[1:]))
        layer, *others = self.imaging.spread(points, [flux.copy(), *fluxes.values()], quick=True)
        return layer, dict(zip(fluxes, others, strict=True)), points, flux

    def transfers(self) -> tuple[Any, Any]:
        """The PSF's transfer functions for point sources and for extended light."""
        shared, extra = self.imaging.transfer, 0
        for block, rows in self.terms(PsfModes, PsfPixels):
            if getattr(block, "galaxies_only", False):
                extra = extra + block.change(self.coefficients[rows])
            else:
                shared = shared + block.change(self.coefficients[rows])
        return shared, shared + extra

    def host_images(self, models: Iterable[Parameters], mass: Deflectors) -> np.ndarray:
        """Images (n, pixels) of the lensed host alone, for n sets of parameters."""
        layers = np.array([self._source(p, mass, False)[0] for p in models])
        return self.imaging.convolve(layers, self.transfers()[1])

    def quasar_pixels(self, places: np.ndarray) -> np.ndarray:
        """What `QuasarPixels` add to the images (k, pixels) of the point sources at `places`."""
        images = np.zeros((len(places), self.imaging.size**2))
        for block, rows in self.terms(QuasarPixels):
            table = block.table(self.coefficients[rows])
            for k, flux in block.fluxes.items():
                images[k] += flux * block.image(self.imaging, table, places[k].real, places[k].imag)
        return images

    def render(self, p: Parameters, mass: Deflectors, jacobian: bool = False) -> Rendering:
        """The model image, and if asked its derivatives with the nonlinear parameters."""
        imaging, (sharp, blurred) = self.imaging, self.transfers()
        blur = p.rows.get(f"{self.name} {BLUR}")
        softening = (float(p.values[blur.start]) * imaging.blur_rate).exp() if blur else 1
        sharp = sharp * softening
        galaxies, changes = self._galaxies(p, jacobian)
        host: Any = 0
        host_changes, rays, source_fluxes = dict[int, np.ndarray](), {}, {}
        for name in self.lensed:
            layer, own, rays[name], source_fluxes[name] = self._source(
                p, mass.towards(name), jacobian
            )
            host = host + layer
            host_changes |= {row: host_changes.get(row, 0) + x for row, x in own.items()}
        transmission = None
        if self.dust:
            (tau, rates), behind = self.optical_depth(p, jacobian), f4(p.get(DUST, "behind"))
            transmission = np.exp(-tau)
            dimming = 1 + behind * (transmission - 1)
            changes = {row: x * dimming for row, x in changes.items()}
            host_changes = {row: x * transmission for row, x in host_changes.items()}
            seen = transmission * (host + behind * galaxies)
            changes |= {row: -seen * rate for row, rate in rates.items()}
            changes[p.row(DUST, "behind")] = galaxies * (transmission - 1)
            host, galaxies = host * transmission, galaxies * dimming
        for block, span in self.terms(Layers):
            galaxies = galaxies + np.tensordot(self.coefficients[span].astype(f4), block.layers, 1)
        sources = np.array([p[block] for block in (*self.quasars, *self.stars.values())])
        places, fluxes = sources[:, 0] + 1j * sources[:, 1], sources[:, 2]
        units, fine = imaging.spread_points(places), self.quasar_pixels(places)
        spectra = imaging.spectra(np.array([galaxies, host, np.tensordot(fluxes, units, 1)], f4))
        extended = imaging.pixels(spectra[:2] * blurred).astype(float)
        points = imaging.pixels(spectra[2:] * sharp)[0] + fine.sum(0)
        total = extended.sum(0) + points + p.get(self.sky, "level")
        light = spectra[0] + spectra[1], spectra[2] * softening
        scene = Scene(rays, *light, blurred, sources, p, (host, galaxies), transmission)
        images: dict[int, np.ndarray] = {}
        if jacobian:
            layers = np.array([*changes.values(), *host_changes.values()])
            for row, image in zip(
                [*changes, *host_changes], imaging.convolve(layers, blurred), strict=True
            ):
                images[row] = images.get(row, 0) + image
            images[p.row(self.sky, "level")] = np.ones(len(total))
            if blur:
                images[blur.start] = imaging.pixels(spectra[2:] * sharp * imaging.blur_rate)[0]
            firsts = np.array(
                [p.rows[block].start for block in (*self.quasars, *self.stars.values())]
            )
            for axis, nudge in enumerate((_NUDGE, 1j * _NUDGE)):
                layers = imaging.spread_points(places + nudge) - imaging.spread_points(
                    places - nudge
                )
                moved = imaging.convolve(layers, sharp) * fluxes[:, None] / 2
                moved += self.quasar_pixels(places + nudge) - fine
                images.update(zip(firsts + axis, moved / _NUDGE, strict=True))
            images.update(zip(firsts + 2, imaging.convolve(units, sharp), strict=True))
        rows, matrix = np.array(list(images), int), np.array(list(images.values()), float)
        return Rendering(
            total, extended[0], extended[1], points, scene, source_fluxes, rows, matrix
        )
