"""One band of a lens: its light, PSF and frame, rendered with analytic derivatives.

All bands share the mass, whose frame is the first band's. Each has its own light.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from helpers.compilation import f4
from helpers.simulation.quadrature import Samples
from lensh0.model.deflectors import HOST, Deflectors, Derivatives, add_derivatives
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
_LENS_DEPTH, _COMPANION_DEPTH = 8, 6  # finer lattices at a galaxy's cusp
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


class _Light(NamedTuple):
    """Extended light before the PSF, as layers (side, side) in e-/s."""

    layer: np.ndarray
    derivatives: Derivatives  # empty unless asked for


def _total(lights: Iterable[_Light]) -> _Light:
    layer: Any = 0
    derivatives: Derivatives = {}
    for light in lights:
        layer = layer + light.layer
        add_derivatives(derivatives, light.derivatives.items())
    return _Light(layer, derivatives)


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
            rows = slice(start, start + len(block.typical))
            start = rows.stop
            if not kinds or isinstance(block, kinds):
                yield block, rows

    @property
    def lensed(self) -> dict[str, str]:
        """The blocks of the Sersic profiles of the host and the further sources, by name."""
        return {HOST: self.host, **self.sources}

    @property
    def point_sources(self) -> tuple[str, ...]:
        """The blocks of the quasars, and then of the stars."""
        return (*self.quasars, *self.stars.values())

    def host_pixels(self, source: str = HOST) -> list[tuple[HostPixels, slice]]:
        """The `terms` of one source's pixels."""
        return [(block, rows) for block, rows in self.terms(HostPixels) if block.source == source]

    def to_lens_frame(self, p: Parameters, z: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        """Points of this band in the mass's frame, and their derivatives with the frame's block."""
        if self.frame is None:
            return z, {}
        x, y, angle, ln_scale = p[self.frame].tolist()
        turned = complex(np.exp(ln_scale + 1j * angle)) * (z.conj() if self.mirrored else z)
        derivatives = enumerate((1, 1j, 1j * turned, turned), p.rows[self.frame].start)
        return turned + complex(x, y), dict(derivatives)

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
        places, by_frame = self.to_lens_frame(p, axis + 1j * axis[:, None])
        tau, derivatives = self.dust.optical_depth(p, self.name, places, vary)
        if vary:
            for row, move in by_frame.items():
                moved = self.dust.optical_depth(p, self.name, places + _NUDGE * move)[0]
                derivatives[row] = (moved - tau) / f4(_NUDGE)
        return tau, derivatives

    def _at_edge(self, p: Parameters, points: Samples) -> tuple[Samples, np.ndarray]:
        """Points weighted by the share of the light beyond the image that is there.

        Also returns the derivative of ln(weight) with that share. Many simulators have no light
        beyond the image for the PSF to bring in, and in real images it is only extrapolated.
        """
        share = f4(p.get(self.sky, "beyond"))
        edge = f4(self.imaging.size / 2)  # pixels from the centre
        outward = np.maximum(np.abs(points.x), np.abs(points.y)) / f4(self.imaging.scale) - edge
        outside = (outward * f4(self.imaging.grid.samples) + f4(0.5)).clip(0, 1)
        weight = 1 + (share - 1) * outside
        return points._replace(area=points.area * weight), outside / weight

    def _spread(
        self, points: Samples, flux: np.ndarray, derivatives: Derivatives, quick: bool = False
    ) -> _Light:
        """The layers of the flux (n,) at a quadrature's points, and of its derivatives."""
        layer, *others = self.imaging.spread(points, [flux, *derivatives.values()], quick)
        return _Light(layer, dict(zip(derivatives, others, strict=True)))

    def _galaxy(self, p: Parameters, galaxy: Galaxy, vary: bool) -> _Light:
        """The light of an unlensed galaxy."""
        depth = _LENS_DEPTH if galaxy is self.galaxies[0] else _COMPANION_DEPTH
        points = unlensed_samples(p.point(galaxy.centre), self.imaging.grid, depth)
        points, by_beyond = self._at_edge(p, smoothed(points))
        total = np.zeros_like(points.area)
        derivatives: Derivatives = {}
        for profile in galaxy.profiles:
            flux = sersic_flux(p[profile], points)
            total += flux
            if vary:
                by_x, by_y, *by_shape = (flux * by for by in sersic_jacobian(p[profile], points))
                add_derivatives(derivatives, enumerate((-by_x, -by_y), p.rows[galaxy.centre].start))
                derivatives.update(enumerate(by_shape, p.rows[profile].start))
        if vary:
            derivatives[p.row(self.sky, "beyond")] = total * by_beyond
        return self._spread(points, total, derivatives)

    def through_rays(
        self, p: Parameters, mass: Deflectors, rays: Samples, fixed: Any, growing: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each parameter's row, and the derivative with it of a quantity at each of n rays.

        The quantity's gradient (2, n) in the source plane has a `fixed` part, and a `growing` part
        that belongs to the source's pixels, whose grids grow with the source plane.
        """
        along_x, along_y = fixed[0] + growing[0], fixed[1] + growing[1]
        sky, by_frame = self.to_lens_frame(p, rays.x + 1j * rays.y)
        derivatives, by_place = mass.pull_back(p, sky, along_x + np.complex64(1j) * along_y)
        for row, move in by_frame.items():
            derivatives[row] = (by_place.conj() * move).real
        if has_offset(mass, p):
            derivatives.update(enumerate((-along_x, -along_y), p.rows[HOST_OFFSET].start))
        if HOST_GRID in p.blocks:
            derivatives[p.rows[HOST_GRID].start] = np.zeros_like(along_x)
        blocks = [block for block, _ in self.host_pixels(mass.target)]
        if not blocks:
            yield from derivatives.items()
            return
        growth = blocks[0].grid.scale.rates(p)  # which all the grids of one source share
        outward = growing[0] * rays.source_x + growing[1] * rays.source_y
        for row, derivative in derivatives.items():
            yield row, derivative - f4(growth[row]) * outward

    def _source(
        self, p: Parameters, mass: Deflectors, vary: bool
    ) -> tuple[_Light, Samples, np.ndarray]:
        """The lensed light of the target of `mass`, its n rays, and their fluxes (n,) in e-/s."""
        offset = p.point(HOST_OFFSET) if has_offset(mass, p) else 0j
        profile = self.lensed[mass.target]

        def land(z: np.ndarray) -> np.ndarray:
            return mass.trace(p, self.to_lens_frame(p, z[None])[0]).miss[0] - offset

        rays = lensed_samples(land, self.imaging.grid, self.depth)
        rays, by_beyond = self._at_edge(p, smoothed(rays))
        smooth = sersic_flux(p[profile], rays)
        pixels = np.zeros((3 if vary else 1, len(smooth)), f4)  # their flux, and its gradient
        for block, rows in self.host_pixels(mass.target):
            block.add_brightness(self.coefficients[rows], rays.source_x, rays.source_y, p, pixels)
        pixels *= rays.area
        flux = smooth + pixels[0]
        derivatives: Derivatives = {}
        if vary:
            by_x, by_y, *by_shape = (smooth * by for by in sersic_jacobian(p[profile], rays))
            derivatives.update(enumerate(by_shape, p.rows[profile].start))
            derivatives[p.row(self.sky, "beyond")] = flux * by_beyond
            derivatives.update(self.through_rays(p, mass, rays, (by_x, by_y), pixels[1:]))
        return self._spread(rays, flux.copy(), derivatives, quick=True), rays, flux

    def _through_dust(
        self, p: Parameters, galaxies: _Light, host: _Light, vary: bool
    ) -> tuple[_Light, _Light, np.ndarray]:
        """The unlensed and the lensed light as the dust dims them, and the layer of exp(-tau).

        The derivatives with the dust's own parameters are counted with the unlensed light.
        """
        tau, tau_derivatives = self.optical_depth(p, vary)
        transmission = np.exp(-tau)
        behind = f4(p.get(DUST, "behind"))
        dimming = 1 + behind * (transmission - 1)
        of_galaxies = {row: layer * dimming for row, layer in galaxies.derivatives.items()}
        of_host = {row: layer * transmission for row, layer in host.derivatives.items()}
        transmitted = transmission * (host.layer + behind * galaxies.layer)
        for row, derivative in tau_derivatives.items():
            of_galaxies[row] = -transmitted * derivative
        of_galaxies[p.row(DUST, "behind")] = galaxies.layer * (transmission - 1)
        return (
            _Light(galaxies.layer * dimming, of_galaxies),
            _Light(host.layer * transmission, of_host),
            transmission,
        )

    def transfers(self) -> tuple[Any, Any]:
        """The PSF's transfer functions for point sources and for extended light."""
        shared = self.imaging.transfer
        extra: Any = 0
        for block, rows in self.terms(PsfModes, PsfPixels):
            if isinstance(block, PsfModes) and block.galaxies_only:
                extra = extra + block.change(self.coefficients[rows])
            else:
                shared = shared + block.change(self.coefficients[rows])
        return shared, shared + extra

    def host_images(self, models: Iterable[Parameters], mass: Deflectors) -> np.ndarray:
        """Images (n, pixels) of the lensed host alone, for n sets of parameters."""
        layers = np.array([self._source(p, mass, vary=False)[0].layer for p in models])
        return self.imaging.convolve(layers, self.transfers()[1])

    def quasar_pixels(self, places: np.ndarray) -> np.ndarray:
        """What `QuasarPixels` add to the images (k, pixels) of the point sources at `places`."""
        images = np.zeros((len(places), self.imaging.size**2))
        for block, rows in self.terms(QuasarPixels):
            table = block.table(self.coefficients[rows])
            for k, flux in block.fluxes.items():
                images[k] += flux * block.image(self.imaging, table, places[k].real, places[k].imag)
        return images

    def _point_jacobian(self, p: Parameters, sources: np.ndarray, transfer: Any) -> Derivatives:
        """Derivatives (pixels,) with the x, y and flux of the point `sources` (k, 3)."""
        imaging = self.imaging
        places, fluxes = sources[:, 0] + 1j * sources[:, 1], sources[:, 2]
        x_rows = np.array([p.rows[block].start for block in self.point_sources])
        corrections = self.quasar_pixels(places)
        images: Derivatives = {}
        for axis, nudge in enumerate((_NUDGE, 1j * _NUDGE)):
            layers = imaging.spread_points(places + nudge) - imaging.spread_points(places - nudge)
            change = imaging.convolve(layers, transfer) * fluxes[:, None] / 2
            change += self.quasar_pixels(places + nudge) - corrections
            images.update(zip(x_rows + axis, change / _NUDGE, strict=True))
        by_flux = imaging.convolve(imaging.spread_points(places), transfer)
        images.update(zip(x_rows + 2, by_flux, strict=True))
        return images

    def render(self, p: Parameters, mass: Deflectors, jacobian: bool = False) -> Rendering:
        """The model image, and if asked its derivatives with the nonlinear parameters."""
        imaging = self.imaging
        # The light before the PSF.
        galaxies = _total(self._galaxy(p, galaxy, jacobian) for galaxy in self.galaxies)
        lensed, rays, source_fluxes = {}, {}, {}
        for name in self.lensed:
            towards = mass.towards(name)
            lensed[name], rays[name], source_fluxes[name] = self._source(p, towards, jacobian)
        host = _total(lensed.values())
        transmission = None
        if self.dust:
            galaxies, host, transmission = self._through_dust(p, galaxies, host, jacobian)
        unlensed = galaxies.layer
        for block, rows in self.terms(Layers):
            unlensed = unlensed + np.tensordot(self.coefficients[rows].astype(f4), block.layers, 1)
        sources = np.array([p[block] for block in self.point_sources])
        places = sources[:, 0] + 1j * sources[:, 1]
        point_layer = np.tensordot(sources[:, 2], imaging.spread_points(places), 1)

        # Through the PSF.
        point_psf, extended_psf = self.transfers()
        blur = p.rows.get(f"{self.name} {BLUR}")
        softening = (float(p.values[blur.start]) * imaging.blur_rate).exp() if blur else 1
        point_psf = point_psf * softening
        spectra = imaging.spectra(np.array([unlensed, host.layer, point_layer], f4))
        galaxy_image, host_image = imaging.pixels(spectra[:2] * extended_psf).astype(float)
        point_spectrum = spectra[2:] * point_psf
        point_image = imaging.pixels(point_spectrum)[0] + self.quasar_pixels(places).sum(0)
        total = galaxy_image + host_image + point_image + p.get(self.sky, "level")

        images: Derivatives = {}
        if jacobian:
            layers = np.array([*galaxies.derivatives.values(), *host.derivatives.values()])
            varied = [*galaxies.derivatives, *host.derivatives]
            convolved = imaging.convolve(layers, extended_psf)
            add_derivatives(images, zip(varied, convolved, strict=True))
            images[p.row(self.sky, "level")] = np.ones(len(total))
            if blur:
                images[blur.start] = imaging.pixels(point_spectrum * imaging.blur_rate)[0]
            images |= self._point_jacobian(p, sources, point_psf)
        scene = Scene(
            rays=rays,
            galaxies=spectra[0] + spectra[1],
            points=spectra[2] * softening,
            transfer=extended_psf,
            quasars=sources,
            parameters=p,
            layers=(host.layer, unlensed),
            transmission=transmission,
        )
        return Rendering(
            total=total,
            galaxies=galaxy_image,
            host=host_image,
            points=point_image,
            scene=scene,
            source_fluxes=source_fluxes,
            rows=np.array(list(images), int),
            jacobian=np.array(list(images.values()), float),
        )
