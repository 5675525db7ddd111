"""The arrays that the report draws of a lens, small enough to keep for thousands."""

import numpy as np

from lensh0.fit.posterior import products
from lensh0.fit.stages import PixelFit
from lensh0.inputs.observation import Observation
from lensh0.network.features.quick_fit import Sketch
from lensh0.network.features.stamps import SIDE
from lensh0.outputs.outcome import Panel

_LARGEST = 6e4  # that a 16-bit float holds


def _small(image: np.ndarray) -> np.ndarray:
    return image.clip(-_LARGEST, _LARGEST).astype(np.float16)


def image_panel(cutout: Observation) -> Panel:
    """Of an image that has no model."""
    return Panel(_small(cutout.image), None, cutout.positions, cutout.pixel_scale)


def sketch_panel(sketch: Sketch) -> Panel:
    """Of the stamp that the network saw, and its sketch."""
    stamp, unit = sketch.stamp, max(1, sketch.stamp.data.max() / _LARGEST)
    pulls = np.where(np.isinf(stamp.variance), np.nan, sketch.residual / np.sqrt(sketch.variance))
    image, model = stamp.data / unit, (stamp.data - sketch.residual) / unit
    image, pulls, model = (_small(each.reshape(SIDE, SIDE)) for each in (image, pulls, model))
    positions = sketch.places.view(float).reshape(-1, 2) * stamp.scale
    return Panel(image, pulls, positions, stamp.scale, model=model)


def fit_panel(fit: PixelFit, i: int) -> Panel:
    """Of band i of a fit."""
    cutout, band, p = fit.cutouts[i], fit.lens.bands[i], fit.lens.parameters
    host, host_scale = products.host_image(fit.lens, i)
    psf, unit = products.psf_image(fit.lens, i), max(1, cutout.image.max() / _LARGEST)
    centres = [galaxy.centre for galaxy in band.galaxies[1:]]
    return Panel(
        _small(cutout.image / unit),
        _small(products.residuals(fit, i)),
        cutout.positions,
        cutout.pixel_scale,
        title=cutout.name if len(fit.cutouts) > 1 else "",
        model=_small(band.imaging.square(fit.optimum.renderings[i].total) / unit),
        host=_small(1e3 * host / np.abs(host).max()),
        psf=_small(1e3 * psf / psf.max()),
        host_scale=host_scale,
        companions=np.array([p[block] for block in centres]).reshape(-1, 2),
        stars=np.array([p[block][:2] for block in band.stars]).reshape(-1, 2),
    )
