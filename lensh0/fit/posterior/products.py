"""What a fitted lens looks like: its residuals, ring, host, PSF, critical curves and caustics."""

import contourpy
import numpy as np

from helpers.compilation import f4
from helpers.simulation.quadrature import Samples
from lensh0.fit.select.sources import seen_at
from lensh0.fit.stages import PixelFit
from lensh0.model.deflectors import CENTRE, POWER_LAW, SOURCE, inverse_magnification
from lensh0.model.host import HOST_OFFSET
from lensh0.model.lens import Lens
from lensh0.model.light import sersic_flux

CORE = 0.25  # arcsec about a quasar
_HOST_SIDE = 64
_CURVE_STEPS = 16  # nodes of the grid on which critical curves are found, in one Einstein radius
_CURVE_NODES = (48, 200)  # the fewest and the most along a side of that grid
_FEWEST_VERTICES = 8  # a shorter critical curve only circles a node beside a singular centre


def residuals(fit: PixelFit, i: int) -> np.ndarray:
    """Band i's (n, n), in sigmas of the observer's noise map. NaN where the observer masked."""
    cutout = fit.cutouts[i]
    model = fit.optimum.renderings[i].total.reshape(cutout.image.shape)
    return np.where(np.isfinite(cutout.noise), (cutout.image - model) / cutout.noise, np.nan)


def image_maps(fit: PixelFit, i: int) -> dict[str, np.ndarray]:
    """Band i's "model", "residual" and "ring", each (n, n) in e-/s.

    The residual is the data minus the model. The ring is the data minus the lens galaxy, the
    companions, the point sources and the sky. Both are NaN where the observer masked. A lens
    with dust also has "dust", its optical depth.
    """
    cutout, rendering = fit.cutouts[i], fit.optimum.renderings[i]
    model = rendering.total.reshape(cutout.image.shape)
    host = rendering.host.reshape(cutout.image.shape)
    residual = np.where(np.isfinite(cutout.noise), cutout.image - model, np.nan)
    maps = {"model": model, "residual": residual, "ring": residual + host}
    band = fit.lens.bands[i]
    if band.dust:
        maps["dust"] = band.imaging.without_margin(band.optical_depth(fit.lens.parameters)[0])
    return maps


def left_out(fit: PixelFit, i: int) -> np.ndarray:
    """Whether the observer or the fit masked each of band i's pixels, (n, n)."""
    band, noise = fit.lens.bands[i], fit.cutouts[i].noise
    return ~np.isfinite(noise + (band.variance + band.imaging.variance).reshape(noise.shape))


def labelled_objects(lens: Lens, i: int) -> list[tuple[str, bool, complex]]:
    """Band i's companions, sources and stars: label, whether a star, and x + iy in arcsec.

    Positions are measured from the centre of that band's cutout. A source's is that of one image.
    """
    band, p = lens.bands[i], lens.parameters
    galaxies = [(galaxy.name, False, p.point(galaxy.centre)) for galaxy in band.galaxies[1:]]
    galaxies += [(name, False, seen_at(lens, i, name)) for name in band.sources]
    return galaxies + [(name, True, p.point(block)) for name, block in band.stars.items()]


def source_position(lens: Lens) -> complex:
    """The point source's unlensed x + iy, in arcsec from the centre of the first band's cutout."""
    return lens.parameters.point(CENTRE) + lens.parameters.point(SOURCE)


def critical_curves(lens: Lens, i: int) -> tuple[np.ndarray, np.ndarray]:
    """The critical curves within band i's cutout, and their caustics, each as x + iy (n,).

    The curves are the zeros of the determinant of the lens mapping, in arcsec from the cutout's
    centre. The caustics are in arcsec from the point source, along the axes of the first band.
    A NaN ends each curve.
    """
    band, p = lens.bands[i], lens.parameters
    half = band.imaging.size * band.imaging.scale / 2
    nodes = np.clip(2 * half * _CURVE_STEPS / p.get(POWER_LAW, "theta_E"), *_CURVE_NODES)
    axis = np.linspace(-half, half, round(nodes))
    grid = band.to_lens_frame(p, (axis + 1j * axis[:, None]).reshape(1, -1))[0]
    with np.errstate(all="ignore"):
        rays = lens.mass.near_images(p, grid.astype(np.complex64))
        determinant = inverse_magnification(rays.derivatives).reshape(len(axis), -1)
    contours = contourpy.contour_generator(axis, axis, np.ma.masked_invalid(determinant))
    lines = [np.asarray(line) @ [1, 1j] for line in contours.lines(0)]
    lines = [np.r_[line, np.nan] for line in lines if len(line) >= _FEWEST_VERTICES]
    curves = np.concatenate([np.empty(0, complex), *lines])
    drawn = np.isfinite(curves)
    caustics = curves.copy()
    caustics[drawn] = lens.mass.trace(p, band.to_lens_frame(p, curves[drawn][None])[0]).miss[0]
    gap = complex(np.nan, np.nan)
    return np.where(drawn, curves, gap), np.where(drawn, caustics, gap)


def chi2_outside_cores(fit: PixelFit) -> float:
    """The mean squared residual of all bands, further than CORE from every quasar.

    Pixels that the fit itself left out, such as cosmic rays, count too.
    """
    far = []
    for i, band in enumerate(fit.lens.bands):
        distance = np.abs(band.imaging.places - fit.lens.quasars(i)[:, None]).min(0)
        far.append(residuals(fit, i).ravel()[distance > CORE])
    return float(np.nanmean(np.concatenate(far) ** 2))


def host_image(lens: Lens, i: int) -> tuple[np.ndarray, float]:
    """The host in e-/s/arcsec^2 about the point source, and its pixels' side in arcsec."""
    band, p = lens.bands[i], lens.parameters
    scale = 1.6 * p.get(POWER_LAW, "theta_E") / _HOST_SIDE
    axis = ((np.arange(_HOST_SIDE) - (_HOST_SIDE - 1) / 2) * scale).astype(f4)
    x, y = np.tile(axis, _HOST_SIDE), np.repeat(axis, _HOST_SIDE)
    offset = p.point(HOST_OFFSET) if HOST_OFFSET in p.blocks else 0j
    points = Samples(x, y, x - offset.real, y - offset.imag, np.ones_like(x), scale / 6)
    image = sersic_flux(p[band.host], points)
    for block, rows in band.host_pixels():
        block.add_brightness(
            band.coefficients[rows], points.source_x, points.source_y, p, image[None]
        )
    return image.reshape(_HOST_SIDE, _HOST_SIDE), scale


def psf_image(lens: Lens, i: int) -> np.ndarray:
    """The quasars' mean PSF, as an odd kernel of up to 61 pixels a side."""
    band, imaging = lens.bands[i], lens.bands[i].imaging
    middle = imaging.size // 2
    places = np.full(len(band.quasars), imaging.axis[middle] * (1 + 1j))
    image = imaging.convolve(imaging.spread_points(places[:1]), band.transfers()[0])[0]
    flux = sum(lens.parameters.get(block, "flux") for block in band.quasars)
    half = min(30, imaging.size - 1 - middle)
    near = slice(middle - half, middle + half + 1)
    return imaging.square(image + band.quasar_pixels(places).sum(0) / flux)[near, near]
