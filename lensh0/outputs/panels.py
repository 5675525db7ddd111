"""The arrays that the report draws of a lens, small enough to keep for thousands."""

import numpy as np

from lensh0.fit.posterior import products
from lensh0.fit.stages import PixelFit
from lensh0.inputs.observation import Observation
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.features.stamps import SIDE
from lensh0.outputs.outcome import Panel

_LARGEST = 6e4  # that a 16-bit float holds


def _small(image: np.ndarray) -> np.ndarray:
    return image.clip(-_LARGEST, _LARGEST).astype(np.float16)


def image_panel(cutout: Observation) -> Panel:
    """Of an image that has no model."""
    return Panel(_small(cutout.image), None, cutout.positions, cutout.pixel_scale)


def quick_fit_panel(fit: QuickFit) -> Panel:
    """Of the stamp that the network saw, and its quick fit."""
    stamp, unit = fit.stamp, max(1, fit.stamp.data.max() / _LARGEST)
    pulls = np.where(np.isinf(stamp.variance), np.nan, fit.residual / np.sqrt(fit.variance))
    image, model = stamp.data / unit, (stamp.data - fit.residual) / unit
    image, pulls, model = (_small(each.reshape(SIDE, SIDE)) for each in (image, pulls, model))
    positions = fit.places.view(float).reshape(-1, 2) * stamp.scale
    return Panel(image, pulls, positions, stamp.scale, model=model)


def _points(places: list[complex] | np.ndarray) -> np.ndarray:
    """Points x + iy (n,) as (n, 2)."""
    return np.column_stack([np.real(places), np.imag(places)])


def fit_panel(fit: PixelFit, i: int) -> Panel:
    """Of band i of a fit, with all that the lens's FITS file holds of that band."""
    cutout, first, lens = fit.cutouts[i], fit.cutouts[0], fit.lens
    host, host_scale = products.host_image(lens, i)
    psf, unit = products.psf_image(lens, i), max(1, cutout.image.max() / _LARGEST)
    maps = products.image_maps(fit, i) | {"host": host, "psf": psf}
    maps = {name: image.astype(np.float32) for name, image in maps.items()}
    objects = sorted(products.labelled_objects(lens, i), key=lambda each: each[1])
    critical, caustics = products.critical_curves(lens, i)
    source = products.source_position(lens) + complex(*first.origin)
    return Panel(
        _small(cutout.image / unit),
        _small(products.residuals(fit, i)),
        cutout.positions,
        cutout.pixel_scale,
        title=cutout.name if len(fit.cutouts) > 1 else "",
        model=_small(maps["model"] / unit),
        host=_small(1e3 * host / np.abs(host).max()),
        psf=_small(1e3 * psf / psf.max()),
        host_scale=host_scale,
        companions=_points([place for _, is_star, place in objects if not is_star]),
        stars=_points([place for _, is_star, place in objects if is_star]),
        maps=maps | {"mask": products.left_out(fit, i)},
        band=cutout.name,
        labels=tuple(label for label, _, _ in objects),
        critical_curves=_points(critical).astype(np.float32),
        caustics=_points(caustics).astype(np.float32),
        frame=cutout.frame,
        origin=(float(cutout.origin[0]), float(cutout.origin[1])),
        host_frame=first.frame,
        host_origin=(source.real, source.imag),
    )
