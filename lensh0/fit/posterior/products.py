"""What a fitted lens looks like: its residuals, its host unlensed, and its PSF."""

import numpy as np

from helpers.compilation import f4
from helpers.simulation.quadrature import Samples
from lensh0.fit.stages import PixelFit
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HOST_OFFSET, HostPixels
from lensh0.model.lens import Lens
from lensh0.model.light import sersic_flux

CORE = 0.25  # arcsec about a quasar
_HOST_SIDE = 64


def residuals(fit: PixelFit, i: int) -> np.ndarray:
    """Band i's (n, n), in sigmas of the observer's noise map. NaN where the observer masked."""
    cutout = fit.cutouts[i]
    model = fit.optimum.renderings[i].total.reshape(cutout.image.shape)
    return np.where(np.isfinite(cutout.noise), (cutout.image - model) / cutout.noise, np.nan)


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
    for block, rows in band.terms(HostPixels):
        image += block.brightness(band.coefficients[rows], points.source_x, points.source_y, p)[0]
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
